# %% [markdown]
# # From RNA-seq counts to a corrected table
#
# Three lung cancer cell lines were each sequenced by two protocols. We have four pools of cells for every line and
# protocol, and we swap two labels, as happens in a lab. With your own files, start at
# `wo.read("counts.tsv", samples="sheet.xlsx")`.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import wrapomics as wo

adata = wo.datasets.cell_lines()
true_lines = adata.obs["cell_line"].copy()
adata.obs.loc[["H1975 Drop-seq 2", "HCC827 Drop-seq 3"], "cell_line"] = ["HCC827", "H1975"]
adata.to_df().iloc[:3, :6]

# %% [markdown]
# ## Check everything at once
#
# `wo.scan` takes raw counts, and says what it found. `result.write("results")` would save a report to open in a
# browser.

# %%
result = wo.scan(adata, batch="protocol", condition="cell_line")
print(result)

# %% [markdown]
# ## Look at the samples
#
# `result.adata` has the normalised log values, and every result. In the heat map, similar samples form red blocks, and
# the two mislabelled samples show as stripes.

# %%
wo.pl.sample_correlation(result.adata)
wo.get.sample_problems(result.adata)

# %% [markdown]
# ## Correct the sheet, and then the batches
#
# Correct the labels first, since the correction relies on them to tell biology from batch.

# %%
adata.obs["cell_line"] = true_lines
wo.pp.prepare(adata)
wo.pp.correct_batches(adata, "protocol", condition="cell_line")

wo.tl.pca(adata, n_comps=3, transform="huber", key_added="before")
wo.tl.pca(adata, n_comps=3, transform="huber", key_added="after", layer="corrected")
figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
for row, color in zip(axes, ("protocol", "cell_line"), strict=True):
    for ax, key in zip(row, ("before", "after"), strict=True):
        wo.pl.sample_pca(adata, color, key=key, ax=ax, show=False).set_title(f"{key} correction")

# %% [markdown]
# Before the correction, the samples separate by protocol. After it, each cell line forms one cluster. Save the table
# with genes in rows, or everything with `wo.write(adata, "study.h5ad")`.

# %%
with tempfile.TemporaryDirectory() as folder:
    adata.to_df("corrected").T.to_csv(Path(folder, "corrected.tsv"), sep="\t")
adata.to_df("corrected").T.iloc[:4, :4].round(2)

# %% [markdown]
# ## Interpreting the results
#
# The corrected table is for plots, clustering and correlations. Give DESeq2 or limma the raw counts, with the protocol
# in the design, as [the next tutorial](1b_gene_list.py) does. A test on corrected values would overstate its evidence.
# These pools also come from one culture each, so they are closer than real replicates would be.

# %% [markdown]
# # From a file to a volcano plot
#
# In this tutorial the scan finds two swapped labels, we correct them in the exported design, and limma finds the
# differentially expressed genes. It needs R with limma. We start from two files, as you would: the counts of two lung
# cancer cell lines, each sequenced by two protocols, and a sheet in which we swap two labels.

# %%
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wrapomics as wo

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
lines = wo.datasets.cell_lines()
lines = lines[(lines.obs["cell_line"] != "H2228") & ~lines.obs_names.str.endswith("4")]
lines.to_df().T.astype(int).to_csv(folder / "counts.tsv", sep="\t")
sheet = lines.obs.astype(str)
sheet.loc[["H1975 Drop-seq 2", "HCC827 CEL-seq2 3"], "cell_line"] = ["HCC827", "H1975"]
sheet.to_csv(folder / "sheet.tsv", sep="\t", index_label="sample")

# %% [markdown]
# ## Scan, and look at the design

# %%
result = wo.scan(folder / "counts.tsv", folder / "sheet.tsv", batch="protocol", condition="cell_line")
result.write(folder / "results")
print(result.verdict)
wo.get.design(result.adata)

# %% [markdown]
# The labels are as we gave them, and every sample is in use. The column `suggested_cell_line` has the labels that the
# data supports.
#
# ## Export, and test
#
# In a terminal, this is `wrapomics export results -o test`, and then `Rscript test/differential.R`.


# %%
def run(*command):
    print(subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout)


run(sys.executable, "-m", "wrapomics", "export", "results", "-o", "test")
run("Rscript", "test/differential.R")
as_given = pd.read_csv(folder / "test/differential.tsv", sep="\t")

# %% [markdown]
# ## Decide, and test again
#
# Check the two samples in the lab's records. If they were swapped, copy the suggested labels over the given ones, in a
# spreadsheet or as here. To leave a sample out instead, set its `use` to `FALSE`.

# %%
design = pd.read_csv(folder / "test/design.tsv", sep="\t", dtype=str)
design["cell_line"] = design["suggested_cell_line"]
design.to_csv(folder / "test/design.tsv", sep="\t", index=False)
run("Rscript", "test/differential.R")
mended = pd.read_csv(folder / "test/differential.tsv", sep="\t")
mended.head()

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
axes[0].set_ylabel("−log10 p")
for ax, table, title in zip(axes, (as_given, mended), ("Labels as given", "Labels corrected"), strict=True):
    is_hit = table["adj.P.Val"] < 0.05
    colors = np.where(is_hit, np.where(table["logFC"] > 0, "tab:red", "tab:blue"), "lightgrey")
    ax.scatter(table["logFC"], -np.log10(table["P.Value"]), s=4, c=colors, linewidths=0)
    ax.set(title=f"{title}: {is_hit.sum():,} genes at 5% FDR", xlabel=f"log2 fold change, {table['comparison'][0]}")

# %% [markdown]
# ## Write the methods section
#
# The script has added the test, and our change of the labels, to `methods.txt`.

# %%
print((folder / "test/methods.txt").read_text())

# %% [markdown]
# These pools come from one culture each, so they are closer than real replicates would be, and the p-values smaller.
# [The manual](../differential.md) says how pairs, several groups and confounded batches are tested.

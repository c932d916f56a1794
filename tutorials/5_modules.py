# %% [markdown]
# # Find modules and relate them to traits
#
# A *module* is a set of genes that rise and fall together. We look for them in the bladder data. A batch effect would
# make modules too, so we remove it first, and we keep the 5,000 probes that vary most.

# %%
import tempfile
from pathlib import Path

import numpy as np

import wrapomics as wo

adata = wo.datasets.bladder()
wo.pp.correct_batches(adata, "batch", condition="cancer", key_added=None)  # replaces .X
adata = adata[:, adata.to_df().std().nlargest(5000).index].copy()
wo.tl.modules(adata, signed=True)
adata.var["modules"].value_counts(dropna=False).to_dict()

# %% [markdown]
# ## Modules against traits
#
# Each module is summarised by its *eigengene*, one number for each sample. Here it is correlated with every kind of
# tissue: normal, a biopsy near a tumour, or a superficial (sTCC) or muscle-invasive (mTCC) tumour.

# %%
wo.pl.module_traits(adata, "outcome")
traits = wo.get.module_traits(adata, "outcome")
traits.head()

# %% [markdown]
# ## One module
#
# We take the module that is highest in invasive tumours. Its *hubs* are the genes that follow the eigengene most
# closely.

# %%
name = traits[traits["trait"] == "outcome: mTCC"].nlargest(1, "r")["module"].item()
wo.pl.module(adata, name, groupby="outcome")
wo.get.hub_genes(adata, 5).query("module == @name")

# %% [markdown]
# ## Check whether the modules are reproducible
#
# A module's *stability* is the overlap of its genes with those that it gets in random halves of the samples. Below 0.5
# it is marked as unstable, and only its hubs should be reported.

# %%
wo.get.module_stability(adata).round(2)

# %% [markdown]
# The stronger test is a second cohort. Here two of the five batches stand in for one, with the values as they were
# measured. To show a module that is lost, we shuffle the values of each gene of `M3` there. The two cohorts need no
# batch correction, because correlations are computed within each.

# %%
measured = wo.datasets.bladder()[:, adata.var_names]
is_second = measured.obs["batch"].astype(int).isin([1, 5])
first, second = measured[~is_second].copy(), measured[is_second].copy()
wo.tl.modules(first, signed=True)
lost = (first.var["modules"] == "M3").to_numpy()
second.X[:, lost] = np.random.default_rng(0).permuted(second.X[:, lost], axis=0)

wo.tl.modules(second, reference=first)
wo.pl.module_preservation(second)
wo.get.module_preservation(second)[["verdict", "density_reference", "density", "q", "hub_corr", "reason"]]

# %% [markdown]
# ## Export the modules
#
# `nodes.tsv` and `edges.tsv` are for Cytoscape, and `modules.gmt` for enrichment tools.

# %%
with tempfile.TemporaryDirectory() as folder:
    wo.write_modules(adata, folder, min_corr=0.7)
    print(sorted(path.name for path in Path(folder).iterdir()))

# %% [markdown]
# ## Interpreting the results
#
# Genes of a module need not regulate each other. Many modules of a tissue are simply its cell types, whose shares
# differ between samples. With 57 samples, the hubs would mostly recur in another cohort, and the genes at a module's
# edge would not. The correction kept the differences between the tissues on purpose, so these p-values are too small:
# confirm a finding on new samples.

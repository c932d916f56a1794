# %% [markdown]
# # Check donors in a single-cell study
#
# The cells of one donor are alike, so they are not independent replicates. The donor is the sample, and each cell type
# is a study of its own. We start from the raw counts of 7,811 blood cells of 40 donors of the OneK1K cohort.

# %%
import matplotlib.pyplot as plt
import numpy as np

import wrapomics as wo

cells = wo.datasets.blood_donors()
cells.obs.groupby(["donor", "cell_type"], observed=False).size().unstack().describe().round()

# %% [markdown]
# Some donors have over 100 cells of a type, and others none. A sum of a dozen cells is noisy, which the checks must not
# mistake for a failed sample.
#
# ## One scan for all cell types
#
# On the command line this is `wrapomics scan cells.h5ad --pseudobulk donor --cell-type cell_type`. The result's `write`
# makes a report, whose map of donors × types leads to each type's pictures.

# %%
result = wo.scan(cells, pseudobulk="donor", cell_type="cell_type")
print(result)

# %% [markdown]
# No donor has to be left out. The sex labels could not be checked, because these 1,000 genes include too few sex
# markers. `result.adata` has the sums, with each one's number of flagged genes.

# %%
result.adata.obs.nlargest(4, "outliers_n_flagged")[["n_cells", "qc_distance", "outliers_n_flagged"]]

# %% [markdown]
# ## From a donor to the genes
#
# To go on with one type, sum the cells and take its rows. They are an ordinary table of counts. Here are the naive and
# central memory CD4 T cells, which every donor has.

# %%
sums = wo.get.pseudobulk(cells, "donor", "cell_type")
t_cells = sums[sums.obs["cell_type"] == "cd4nc"].copy()
wo.tl.outliers(t_cells, fdr=0.05)
flagged = wo.get.flagged_cells(t_cells)
flagged.head()

# %%
gene, donor = flagged.loc[0, "variable"], t_cells.obs.loc[flagged.loc[0, "sample"], "donor"]
wo.pl.observed_expected(t_cells, gene)

# %% [markdown]
# A sum cannot say whether all of a donor's cells have more of a gene, or a few have very much. So go back to the cells
# before you report one.

# %%
own = cells[(cells.obs["donor"] == donor) & (cells.obs["cell_type"] == "cd4nc"), gene].X.toarray().ravel()
_, ax = plt.subplots(figsize=(5, 2.5))
ax.plot(np.sort(own), "o", markersize=3)
ax.set(xlabel=f"{donor}'s T cells, in order", ylabel="count", title=gene)
plt.show()

# %% [markdown]
# All the counts come from one cell, so it is likely a doublet or a cell with a wrong label, rather than a trait of the
# donor. Removing such cells is the job of scanpy's own quality control.
#
# ## A batch effect in one type
#
# These donors have no batches, so we make one. Every second donor's B cells lose half of their counts of 60 common
# genes. A test of all cells together would miss that.

# %%
rng = np.random.default_rng(0)
cells.obs["run"] = np.where(cells.obs["donor"].cat.codes % 2, "second", "first")
counts = cells.X.toarray().astype(int)
genes = rng.choice(np.argsort(-counts.sum(axis=0))[:300], 60, replace=False)
spoiled = np.ix_((cells.obs["run"] == "second") & (cells.obs["cell_type"] == "bmem"), genes)
counts[spoiled] = rng.binomial(counts[spoiled], 0.5)
cells.X = counts
wo.scan(cells, pseudobulk="donor", cell_type="cell_type", batch="run")

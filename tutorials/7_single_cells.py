# %% [markdown]
# # Find contaminated cells and gene programmes
#
# We start from the raw UMI counts of 3,774 blood cells, which were sorted into ten types. First comes scanpy's usual
# pipeline. It keeps no copy of the counts, and wrapomics needs none: it recovers them from the logs.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import stats

import wrapomics as wo

blood = wo.datasets.blood_cells()
sc.pp.calculate_qc_metrics(blood, percent_top=None, inplace=True)
sc.pp.normalize_total(blood, target_sum=1e4)
sc.pp.log1p(blood)
sc.pp.highly_variable_genes(blood, n_top_genes=2000)
sc.pp.pca(blood, n_comps=20)
sc.pp.neighbors(blood)
sc.tl.umap(blood)

# %% [markdown]
# ## Flag unexpected counts
#
# FastDDC predicts each count from the cell's depth and from the genes that correlate with it. Each cell gets a score
# for how surprising its counts are, compared with cells of similar depth. So no cluster is flagged as a whole.

# %%
wo.tl.fastddc(blood)
sc.pl.umap(blood, color=["lineage", "log1p_total_counts", "ddc_score"], wspace=0.3)
blood.obs.groupby("lineage", observed=True)["ddc_outlier"].agg(cells="size", flagged="sum")

# %% [markdown]
# The cellmap shows the flagged cells, and puts the genes that come together in them side by side.

# %%
wo.pl.cellmap(blood, groupby="lineage")

# %% [markdown]
# Among the CD34+ progenitors, two cells carry platelets' RNA (PPBP, PF4), one a red cell's (HBB), one is a plasma cell
# (IGJ, TNFRSF17), and two are early B cells (DNTT, VPREB3). So a flag means that a count is rare, not that it is wrong.
# The monocytes' flags are on single genes that have nothing in common, which suggests a technical artefact rather than
# biology.

# %%
flagged = wo.get.flagged_cells(blood)
flagged[flagged["variable"].isin(["HBB", "PPBP", "PF4"])].head()

# %% [markdown]
# `pp.wrap` pulls such counts back to their predictions. It leaves the markers of a real population, such as LYZ in
# monocytes and GNLY in NK cells.

# %%
wo.pp.wrap(blood)
before, after = (blood[:, ["HBB", "PPBP", "LYZ", "GNLY"]].to_df(layer) for layer in (None, "wrapped"))
pd.DataFrame({"highest": before.max(), "wrapped": after.max(), "cells changed": (before != after).sum()}).round(1)

# %% [markdown]
# The rest of this tutorial stays among the 687 progenitors.

# %%
cells = blood[blood.obs["cell_type"] == "CD34+"].copy()
cells.layers["counts"] = wo.datasets.blood_cells()[cells.obs_names].X.copy()
sc.pp.pca(cells, n_comps=20)
sc.pp.neighbors(cells)
sc.tl.umap(cells)

# %% [markdown]
# ## False correlations in log-normalised data
#
# To count false correlations, we need data without any true ones. So we draw new counts for the 500 most counted genes,
# each at its average rate and at the cells' real depths. No two genes are related. In a second copy, 4 of the 687 cells
# get foreign counts in 100 genes, as from a doublet or a burst neighbour.

# %%
rng = np.random.default_rng(0)
depth = cells.obs["total_counts"].to_numpy()
rates = np.sort(np.ravel(cells.layers["counts"].sum(axis=0)))[-500:] / depth.sum()
unrelated = rng.poisson(np.outer(depth, rng.permutation(rates)))
contaminated = unrelated.copy()
contaminated[:4, :100] += 60

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, title, counts in zip(axes, ("unrelated genes", "with 4 bad cells"), (unrelated, contaminated), strict=True):
    results = {
        "Pearson of logs": wo.corr(
            np.log1p(1e4 * counts / depth[:, None]), kind="none", transform="pearson", pvalues=True
        ),
        "wrapomics": wo.corr(counts, depth=depth, pvalues=True),
    }
    for name, result in results.items():
        r, p = (values[np.triu_indices(500, 1)] for values in result)
        n_false = (stats.false_discovery_control(p) < 0.05).sum()
        ax.hist(r, np.linspace(-0.3, 0.5, 81), histtype="step", log=True, label=f"{name}: {n_false:,} significant")
    ax.set(title=title, xlabel="correlation", ylim=(0.7, 4e5))
    ax.legend(frameon=False)
axes[0].set_ylabel("pairs of genes")
plt.show()

# %% [markdown]
# Normalising does not remove depth: a deep cell detects more of any two genes. And a few cells that are high in many
# genes tie all of those together. wrapomics compares each count with what its cell's depth predicts, and wraps it.
#
# In the real counts of those genes, the two disagree on many pairs.

# %%
common = cells[:, np.argsort(np.ravel(cells.layers["counts"].sum(axis=0)))[-500:]]
tests = {
    "significant by Pearson of logs": wo.corr(common.X, kind="none", transform="pearson", pvalues=True),
    "by wrapomics": wo.corr(common.layers["counts"], depth=depth, pvalues=True),
}
calls = pd.DataFrame({name: test.pvalue[np.triu_indices(500, 1)] for name, test in tests.items()})
calls.apply(stats.false_discovery_control).lt(0.05).value_counts().unstack()

# %% [markdown]
# ## Find gene programmes
#
# All genes can take part, because the full correlation matrix is never formed. Those in fewer than 10 cells get the
# status `rare`. A gene joins a module by a test, and not by a threshold, since correlations of counts are small.

# %%
wo.tl.modules(cells, signed=True, min_size=15)
hubs = wo.get.hub_genes(cells, 6).groupby("module", observed=True)["variable"].agg(list)
pd.DataFrame({"genes": cells.var["modules"].value_counts(), "hubs": hubs.map(", ".join)})

# %% [markdown]
# Each cell has a score for each module, in `obs`, so scanpy can draw it.

# %%
sc.pl.umap(
    cells,
    color=[f"modules_{name}" for name in hubs.index[:6]],
    title=[f"{name}: {', '.join(genes[:3])}" for name, genes in hubs.iloc[:6].items()],
    cmap="RdBu_r",
    vmin=-3,
    vmax=3,
    ncols=3,
)

# %% [markdown]
# The modules show the fates that progenitors are heading for, the cell cycle (MCM2), and monocytes that slipped through
# the sort (FCN1). HDC, which makes histamine, marks the way to basophils and mast cells. Here is its module, with the
# cells in the order of their scores.

# %%
wo.pl.module(cells, cells.var.loc["HDC", "modules"], n_genes=20)

# %% [markdown]
# ## Many donors
#
# With several types or donors, their differences would be the strongest modules. `within` takes them out, so that a
# module is what varies among the cells of one type in one donor. The scores still show how the groups differ.
#
# Cells of one donor are alike, so a trait of donors is tested over donors. We take the monocytes of 40 people.

# %%
donors = wo.datasets.blood_donors()
monocytes = donors[donors.obs["cell_type"] == "monoc"].copy()
wo.tl.modules(monocytes, within="donor", min_size=15)
traits = wo.get.module_traits(monocytes, "age", subject_key="donor")
scores = monocytes.obsm["modules"]
traits.assign(p_over_cells=[stats.pearsonr(scores[name], monocytes.obs["age"]).pvalue for name in traits["module"]])

# %% [markdown]
# ## Interpreting the results
#
# The last column is what a test over cells would have claimed. Over the 40 donors, no module follows age.
#
# A module says that its genes vary together in these cells, beyond depth and the groups. Biology that goes with depth,
# such as cell size, is removed along with it, and a population of one or two cells in a hundred is taken for outliers.
# Doublets, ambient RNA and the integration of batches are jobs for other tools.

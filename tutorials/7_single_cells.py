# %% [markdown]
# # Does wrapping protect a single-cell analysis?
#
# We take scanpy's 700 blood cells, multiply 2% of the non-zero values by 10, and run the usual workflow with and
# without one more step.

# %%
import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc

import wrapomics as wo

source = sc.datasets.pbmc68k_reduced()
clean = anndata.AnnData(source.raw.X.copy(), obs=source.obs[["bulk_labels"]].copy())
damaged = clean.copy()
damaged.X.data[np.random.default_rng(0).random(damaged.X.nnz) < 0.02] *= 10


def workflow(adata, wrap):
    adata = adata.copy()
    if wrap:
        wo.pp.wrap(adata, key_added=None)  # replaces .X, which stays sparse
    sc.pp.scale(adata, zero_center=False)
    sc.pp.pca(adata, n_comps=30)
    sc.pp.neighbors(adata, n_neighbors=15)
    sc.tl.umap(adata)
    return adata


def agreement(adata):
    """The share of cells whose neighbours mostly have their own label."""
    labels = pd.get_dummies(adata.obs["bulk_labels"]).to_numpy(float)
    return np.mean(((adata.obsp["distances"] > 0) @ labels).argmax(axis=1) == labels.argmax(axis=1))


runs = {
    f"{name}, {'wrapped' if wrap else 'as it is'}": workflow(adata, wrap)
    for name, adata in (("clean", clean), ("damaged", damaged))
    for wrap in (False, True)
}

# %%
figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
for ax, (name, adata) in zip(axes, runs.items(), strict=True):
    title = f"{name}: {agreement(adata):.2f}"
    sc.pl.umap(adata, color="bulk_labels", title=title, legend_loc="none", size=25, ax=ax, show=False)

# %% [markdown]
# Each title gives the share of cells that their neighbours would label correctly. Damage lowers it, and wrapping
# wins most of that back. Most genes here are mostly zeros. They keep their zeros, and their other values are wrapped
# on their own, which the status `nonzero` records.

# %%
runs["damaged, wrapped"].var["wrapped_status"].value_counts()

# %% [markdown]
# ## When not to wrap
#
# Wrapping cannot tell an error from a small group that really differs. Here is a gene that is high in 3% of cells.

# %%
marker = pd.Series(np.random.default_rng(0).normal(1, 0.3, 700))
marker[:21] += 4
print(f"Its mean in the rare cells is {marker[:21].mean():.1f}, and after wrapping {marker.wrap()[:21].mean():.1f}.")

# %% [markdown]
# So do not wrap when you look for rare populations or their markers. Do not wrap Pearson residuals or scaled counts
# either: their zeros form a tight bulk, and every real signal lies far from it. `var["wrapped_rejected"]` gives the
# share of each gene's values that went to the centre, and `pp.wrap` warns if many genes lose over a quarter.
#
# ## FastDDC on pseudobulk
#
# FastDDC needs genes that are mostly not zero, so we average the cells of each sample first. These cells have one
# donor. We deal them out to 14 samples, and triple 40 genes in one.

# %%
sample = pd.Categorical(np.random.default_rng(0).permutation(700) % 14).rename_categories("sample {}".format)
bulk = anndata.AnnData(np.expm1(clean.to_df()).groupby(sample, observed=True).mean())
bulk.X[3, np.argsort(-bulk.X.mean(axis=0))[:40]] *= 3
sc.pp.log1p(bulk)
wo.tl.fastddc(bulk, calibrated=True, fdr=0.05)
wo.pl.cellmap(bulk, n_vars=50)

# %% [markdown]
# ## What this does and does not mean
#
# Wrapping limits what single values can do to an embedding, at little cost on clean data. It does not remove
# doublets, ambient RNA or batch effects. Use the wrapped values for PCA and neighbours, and the original ones for
# markers and differential expression.

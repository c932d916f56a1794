# %% [markdown]
# # Which genes form a network?
#
# ## Co-expression
#
# We simulate 8 modules of 40 genes, and damage 3% of the values. Each gene is then linked to its 10 most correlated
# genes, if the correlation is at least 0.5.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.csgraph import connected_components

import wrapomics as wo

adata = wo.datasets.simulate(80, 320, n_modules=8, outliers=0.03, shift=12)
module = adata.var["module"].to_numpy()
for transform in ("pearson", "wrap"):
    wo.tl.coexpression(adata, k=10, min_corr=0.5, transform=transform)
    graph = adata.varp["coexpression"].tocoo()
    right, groups = np.mean(module[graph.row] == module[graph.col]), connected_components(graph)[0]
    print(f"{transform}: {graph.nnz} links, {right:.0%} within a module; connected groups: {groups}")

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
for ax, transform in zip(axes, ("pearson", "wrap"), strict=True):
    wo.pl.corr(adata, var_names=adata.var_names[:64], transform=transform, ax=ax, show=False)
    ax.set_title(transform)

# %% [markdown]
# `tl.coexpression` never forms the whole correlation matrix, so it works on any number of genes.
#
# ## Direct links, by the graphical lasso
#
# In a chain, where each gene drives the next, distant genes correlate too. The inverse of the covariance is zero for
# all but the direct links, and the graphical lasso estimates it as a sparse matrix.

# %%
rng = np.random.default_rng(0)
chain = rng.standard_normal((300, 20))
for j in range(1, 20):
    chain[:, j] = 0.7 * chain[:, j - 1] + 0.7 * chain[:, j]
chain[rng.random(chain.shape) < 0.03] = 12

figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for ax, transform in zip(axes, ("pearson", "wrap"), strict=True):
    precision = wo.precision(chain, alpha=0.15, standardize=True, transform=transform)
    scale = np.sqrt(np.diag(precision))
    image = ax.imshow(np.eye(20) - precision / np.outer(scale, scale), cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    ax.set(title=transform, xticks=range(0, 20, 5), yticks=range(0, 20, 5), xlabel="gene")
_ = figure.colorbar(image, label="partial correlation")

# %% [markdown]
# ## What this does and does not mean
#
# A link says that two genes vary together in most samples. It does not say that one regulates the other, and a batch
# effect or a mix of cell types links thousands of genes: test for those first. The graphical lasso removes only what
# the measured genes explain, and its graph depends on `alpha`, so try several.

# %% [markdown]
# # Compute robust correlations with pandas
#
# A few unusual rows can hide a correlation, or create a false one. This tutorial shows both, and needs only pandas.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wrapomics as wo

stars = wo.datasets.stars()
stars.corr().round(2)

# %% [markdown]
# Pearson's correlation suggests that hotter stars are slightly dimmer. Importing wrapomics gave every frame a `.wrap`
# accessor, whose robust correlation shows the opposite.

# %%
stars.wrap.corr().round(2)

# %%
wo.pl.scatter(stars, "log.Te", "log.light")

# %% [markdown]
# Four red giants, at the upper left, turn the classical ellipse around. Wrapping moves their temperatures to the
# centre. Values within 1.5 robust standard deviations of the centre stay exactly as they were. Those a little further
# out, which are 13% of normal values, move slightly inwards. Robust distances rank the giants first.

# %%
distances = stars.wrap.mahalanobis().rename("distance")
stars.join(stars.wrap().add_suffix(", wrapped")).join(distances).nlargest(7, "distance").round(2)

# %% [markdown]
# ## Genes against a trait
#
# We simulate 80 patients and 2,000 genes, 50 of which follow age. Then two patients' ages are typed as months, and
# 1% of the expression values are damaged.

# %%
data = wo.datasets.simulate(80, 2000, outliers=0.01, shift=12)
genes, related = data.to_df(), data.var["module"] == 0
signal = data.to_df("clean").loc[:, related].mean(axis=1)
age = (55 + 10 * signal + np.random.default_rng(0).normal(0, 5, 80)).rename("age")
age.iloc[:2] *= 12

r, p = genes.wrap.corrwith(age, pvalues=True)
found = pd.DataFrame({"Pearson": genes.corrwith(age), "wrapped": r})
found.apply(lambda column: related[column.abs().nlargest(50).index].sum()).rename("true genes in the top 50")

# %%
ax = found.plot.scatter("Pearson", "wrapped", c=np.where(related, "#c7222a", "#b0b0b0"), s=8, figsize=(5, 4))
ax.set_title("Correlation with age; red genes truly follow it")
pd.DataFrame({"r": r, "p": p}).nsmallest(5, "p")

# %% [markdown]
# ## Find direct links with the graphical lasso
#
# In a chain, where each gene drives the next, distant genes correlate too. The inverse of the covariance is zero for
# all but the direct links, and the graphical lasso estimates it as a sparse matrix. We damage 3% of the values.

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
# ## Interpreting the results
#
# The wrapped correlation describes the majority of the rows. It does not say that the others are errors: the giants
# were measured correctly, and are another kind of star. On clean data it is slightly closer to 0 than Pearson's. It
# measures only linear relations, whereas `wo.dcor` detects any dependence. The p-values are not adjusted for testing
# 2,000 genes. The graphical lasso removes only what the measured genes explain, and its graph depends on `alpha`, so
# try several.

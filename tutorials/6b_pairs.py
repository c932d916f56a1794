# %% [markdown]
# # Correlate genes with lipids, and build a network
#
# We have two tables of the same 40 mice: the expression of 120 genes in the liver, and the shares of 21 fatty acids
# there (Martin et al. 2007). Half of the mice lack PPARα, which switches on the burning of fat, and each genotype was
# fed five diets. The study is small, and its genes were chosen for their part in metabolism. The same calls also work
# for 20,000 genes.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wrapomics as wo

genes, lipids = wo.datasets.nutrimouse()
pd.crosstab(genes.obs["genotype"], genes.obs["diet"])

# %% [markdown]
# ## Test every pair
#
# The tables are joined by the names of their samples. Each gene `a` is tested with each fatty acid `b`, and the result
# lists the pairs that pass a false discovery rate of 5% among all that were tested. The fatty acids
# add up to 100%, so they are recognised as shares, and taken as logs.

# %%
plain = wo.get.pairs(genes, lipids)
print(f"{len(plain)} of {plain.attrs['tested']:,} pairs")
plain.head(3)

# %% [markdown]
# ## Adjust for the design
#
# Plot the strongest pair before you trust it. The knockouts are low in both, and that alone makes a correlation. With
# `covariates`, the question is whether the two go together among mice of the same genotype and diet. Batch and age
# would be named in the same way.

# %%
design = ["genotype", "diet"]
left, right = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")[1]
a, b = plain.loc[0, ["a", "b"]]
wo.pl.scatter(genes, a, b, other=lipids, groupby="genotype", ax=left, show=False)
wo.pl.scatter(genes, a, b, other=lipids, groupby="genotype", covariates=design, ax=right)

# %%
given = wo.get.pairs(genes, lipids, covariates=design)
print(f"{len(given)} pairs")
given.head()

# %% [markdown]
# A row of the table is all that `pl.scatter` needs. It looks up the same covariates, and draws the residuals.

# %%
wo.pl.scatter(genes, given.iloc[0], other=lipids, groupby="diet")

# %% [markdown]
# Covariates have additive effects, so an interaction of diet and genotype can still create correlations. `within`
# removes that too, because it compares only the four mice that share both. No pair passes then. So the edges above come
# largely from how the two genotypes respond to the diets, and less from differences between single mice.

# %%
strict = wo.get.pairs(genes, lipids, within=design)
print(f"{len(strict)} pairs")

# %% [markdown]
# ## What differs between the genotypes?
#
# `between` tests whether a pair's correlation differs between two groups. A gene that is merely lower in the knockouts
# does not count. This takes more samples than a correlation does, and with 20 mice a group, no pair of a gene and a
# fatty acid passes. Among the genes, a few do.

# %%
print(f"{len(wo.get.pairs(genes, lipids, between='genotype'))} pairs of a gene and a fatty acid")
rewired = wo.get.pairs(genes, between="genotype")
rewired.head()

# %% [markdown]
# All these pairs include HMG-CoA reductase, an enzyme of cholesterol synthesis. It correlates negatively with the
# targets of PPARα in normal mice, and positively in the knockouts. The diets contribute to this, since no pair passes
# once we adjust for them.

# %%
wo.pl.scatter(genes, rewired.iloc[0])

# %% [markdown]
# ## The network
#
# A table of pairs is a list of edges. Here are the pairs that remain after adjusting for the design, with red for
# positive correlations.

# %%
ax = plt.subplots(figsize=(6, 5), layout="constrained")[1]
places = {}
for side, column in enumerate("ab"):
    names = given.sort_values("b")[column].unique()
    for name, height in zip(names, np.linspace(1, 0, len(names)), strict=True):
        places[name] = (side, height)
        ax.text(1.04 * side - 0.02, height, name, ha="left" if side else "right", va="center")
for edge in given.itertuples():
    ax.plot(*np.transpose([places[edge.a], places[edge.b]]), color="#c7222a" if edge.r > 0 else "#2166ac")
ax.set_axis_off()

# %% [markdown]
# For Cytoscape, call the two ends `source` and `target`, and choose *File > Import > Network from File*. The other
# columns become attributes of the edges, so that `r` can set their colour.

# %%
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "network.tsv"
    given.rename(columns={"a": "source", "b": "target"}).to_csv(path, sep="\t", index=False, float_format="%.3g")
    print(*path.read_text().splitlines()[:4], sep="\n")

# %% [markdown]
# ## Interpreting the results
#
# An edge says that two variables vary together beyond what the covariates explain, and not that one acts on the other.
# The fatty acids are shares of a total, so more of one is less of the others, and some negative edges mirror positive
# ones. A pair that is not listed may still be real: 40 mice show only strong correlations.

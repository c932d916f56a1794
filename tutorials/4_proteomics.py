# %% [markdown]
# # Fill missing values in a proteomics table
#
# This is MaxQuant's `proteinGroups.txt` for three conditions with three replicates each, as `wo.read` reads it. It
# takes the LFQ intensities, and knows that 0 means not measured. `pp.prepare` says what it does next.

# %%
import matplotlib.pyplot as plt
import numpy as np

import wrapomics as wo

adata = wo.datasets.protein_groups()
wo.pp.prepare(adata)
print(*adata.uns["prepare"]["steps"], sep="\n")

# %% [markdown]
# ## Check the samples first
#
# About three quarters of the values are missing. Two samples lie a little far from their replicates.

# %%
wo.tl.sample_qc(adata, "condition")
wo.pl.sample_qc(adata)
print(*wo.get.sample_problems(adata)["evidence"], sep="\n")

# %% [markdown]
# ## Fill the missing values
#
# We keep only the proteins that have at least two values in some condition. A value can be missing at random, or
# because it was below the detection limit. `pp.fillna` decides from the data which applies.

# %%
seen = adata.to_df().notna().groupby(adata.obs["condition"], observed=True).sum()
adata = adata[:, seen.max() >= 2].copy()
wo.pp.fillna(adata, condition="condition")
{name: adata.uns["filled"][name] for name in ("gaps", "n_filled", "n_left")}

# %%
is_gap, filled = np.isnan(adata.X), adata.layers["filled"]
figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.hist([filled[~is_gap], filled[is_gap]], 50, stacked=True, color=["#8c8c8c", "#2166ac"], label=["measured", "filled"])
ax.set(xlabel="log2 intensity", ylabel="values")
_ = ax.legend(frameon=False)

# %% [markdown]
# The missing values were taken to be below a detection limit, so the filled values are low. Measured values are
# unchanged. Here are proteins that were seen in every wild-type sample and in no control. They keep their difference.

# %%
only_bound = (seen.loc["WT"] == 3) & (seen.loc["Control"] == 0)
table = adata.to_df("filled").set_axis(adata.var["Gene names"], axis=1).loc[:, only_bound[adata.var_names].to_numpy()]
table.T.nlargest(5, "WT_1").round(1)

# %% [markdown]
# ## Interpreting the results
#
# A filled value is an expectation. It lets you cluster, and shows the direction of a change, but it is not a
# measurement. A t test that counts it as one overstates its evidence. Report for each hit how many of its values were
# filled.

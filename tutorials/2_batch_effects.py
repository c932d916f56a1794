# %% [markdown]
# # Find and correct batch effects
#
# ## A small batch
#
# The paper's example has 12,600 genes in 136 prostate samples. FastDDC predicts each value from correlated genes,
# and flags those that are far off. It is not told where the samples came from.

# %%
import pandas as pd

import wrapomics as wo

try:
    prostate = wo.datasets.prostate()
except OSError as error:
    print(f"Skipping the prostate data. {error}")
else:
    wo.tl.fastddc(prostate)
    print(pd.crosstab(prostate.obs["split"], prostate.obs["ddc_outlier"]))
    wo.pl.cellmap(prostate, groupby="split")

# %% [markdown]
# Red values are higher than predicted, and blue ones lower. The 34 samples of the test set, at the bottom, were
# measured by another laboratory, and all but one are flagged.
#
# ## Batches that overlap with biology
#
# Flags reveal a batch only if it holds a minority of the samples. The bladder data has a second difficulty: its batches
# contain different tissues.

# %%
bladder = wo.datasets.bladder()
pd.crosstab(bladder.obs["batch"], bladder.obs["cancer"])

# %% [markdown]
# So a difference between batches might be a difference between tissues. With `condition`, the test compares only
# samples of the same tissue. It looks at flags and at the variance of the clipped values.

# %%
wo.tl.batch_effects(bladder, "batch", condition="cancer")
wo.pl.batch_effects(bladder)

# %%
before = bladder.uns["batch_effects"]
before["batches"][["n_samples", "flagged_share", "variance_share", "pvalue_adjusted"]].round(4)

# %% [markdown]
# ## Correct, and test again
#
# The correction removes each batch's shift and scale, as ComBat does, but with estimates that resist outliers.
# `condition` protects the differences between the tissues.

# %%
wo.pp.correct_batches(bladder, "batch", condition="cancer")
wo.tl.batch_effects(bladder, "batch", condition="cancer", layer="corrected")
wo.pl.batch_effects(bladder)

# %%
columns = ["pvalue", "variance_share", "variance_share_by_chance"]
pd.DataFrame([before, bladder.uns["batch_effects"]], ["before", "after"], columns).round(4)

# %% [markdown]
# ## Interpreting the results
#
# A small p-value says that the batches differ in a way that the tissues do not explain. It does not say that the cause
# is technical: a patient trait that you did not name would look the same. If no tissue occurs in two batches, then
# batch and biology cannot be separated, and the test says so.
#
# The second test is not independent evidence. The correction used the labels to make the batch means equal, so the
# variance share falls even below chance. It shows that the shifts are gone, and not that the biology is intact.

# %% [markdown]
# # Can I trust the flags with 12 samples?
#
# Not those of the published method, which judges each sample by a fit that has seen it. Here is clean data, where
# 1% of the cells should be flagged.

# %%
import numpy as np
import pandas as pd

import wrapomics as wo

clean = wo.datasets.simulate(12, 2000, outliers=0).to_df()
for calibrated in (False, True):
    share = (clean.wrap.fastddc(calibrated=calibrated).flags != 0).mean(axis=None)
    print(f"calibrated={calibrated}: {share:.1%} flagged")

# %% [markdown]
# ## Flags with a false discovery rate
#
# Now 1% of the cells are moved by 5 standard deviations, and 5% are missing. We keep four samples aside for later.

# %%
data = wo.datasets.simulate(16, 2000, outliers=0.01, shift=5, missing=0.05)
study, later = data[:12].copy(), data[12:].copy()
wo.tl.fastddc(study, calibrated=True, fdr=0.05)
wo.get.flagged_cells(study).head()

# %%
flagged, planted = study.layers["ddc_flags"].toarray() != 0, study.layers["planted"] != 0
pd.crosstab(planted.ravel(), flagged.ravel(), rownames=["planted"], colnames=["flagged"])

# %%
wo.pl.cellmap(study, n_vars=40)

# %% [markdown]
# ## Imputation
#
# `pp.impute` puts the predictions in place of flagged and missing cells, in a new layer.

# %%
wo.pp.impute(study)
gaps, truth = np.isnan(study.X), study.layers["clean"]
for name, guess in (("the gene's median", np.nanmedian(study.X, axis=0)), ("FastDDC", study.layers["imputed"])):
    print(f"Error in the gaps with {name}: {np.sqrt(np.nanmean((guess - truth)[gaps] ** 2)):.2f}")

# %% [markdown]
# ## New samples against a reference
#
# The stored model judges later samples without changing. We scramble one, as if its genes had been mislabelled.

# %%
later.X[2] = np.random.default_rng(0).permutation(later.X[2])
wo.tl.fastddc(later, reference=study)
later.obs[["ddc_n_flagged", "ddc_score", "ddc_pvalue", "ddc_outlier"]]

# %% [markdown]
# ## What this does and does not mean
#
# Calibrated p-values hold for roughly normal data, such as log expression of well-measured genes. Real data has
# heavier tails, so expect more flags than the nominal rate, and read a flag as "unusual", not as "wrong". Imputed
# values carry no new information: a test that counts them as measurements will be too confident. And gaps that mean
# "below detection" are filled in too high.

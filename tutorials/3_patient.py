# %% [markdown]
# # Find a patient's aberrant genes
#
# We have the log expression of 57 bladder samples, and keep one tumour back as a new patient. Raw counts would do as
# well. Each value is compared with what the other samples and the correlated genes predict for it. The tissue is a
# covariate, so that what all tumours share is expected.

# %%
import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData

import wrapomics as wo

bladder = wo.datasets.bladder()
is_new = bladder.obs_names == "GSM71052.CEL"
cohort, patient = bladder[~is_new].copy(), bladder[is_new].copy()
wo.tl.outliers(cohort, condition="cancer")
calls = wo.get.flagged_cells(cohort, key="outliers")
calls.head()

# %% [markdown]
# Plot a gene before you trust its flag. Here is the strongest outlier among the genes that are flagged in only one
# sample. The last panel is a Q-Q plot of all p-values. Most follow the line that is expected by chance, and the
# outliers rise above it.

# %%
gene = calls["variable"].drop_duplicates(keep=False).iloc[0]
figure, axes = plt.subplots(1, 3, figsize=(15, 4.4), layout="constrained")
wo.pl.observed_expected(cohort, gene, ax=axes[0], show=False)
wo.pl.gene_rank(cohort, gene, ax=axes[1], show=False)
_ = wo.pl.qq(cohort, ax=axes[2], show=False)

# %% [markdown]
# A gene that is flagged in several samples often marks a small group that the sheet does not name, such as the few
# women among these patients. Add such a trait to the covariates if you know it.

# %%
cohort.var["outliers_n_flagged"].nlargest(5)

# %% [markdown]
# ## A new patient
#
# The cohort's AnnData contains the fitted model, also after you save it with `wo.write`. So a new sample needs no new
# fit.

# %%
wo.tl.outliers(patient, reference=cohort)
wo.pl.volcano(patient, "GSM71052.CEL")

# %% [markdown]
# ## Raw counts with batch effects
#
# A clinic has raw counts, and each patient is sequenced to another depth and in one of several runs. We simulate 60
# controls in three runs, and a patient of the second run who has lost most of one gene. The cohort is prepared,
# corrected and fitted once.

# %%
rng = np.random.default_rng(0)
runs = np.arange(61) % 3
means = rng.lognormal(5, 1, 2000) * rng.lognormal(0, 0.3, (3, 2000))[runs] * rng.lognormal(0, 0.4, (61, 1))
means[60, 7] /= 8
counts = AnnData(rng.negative_binomial(40, 40 / (40 + means)).astype(float))
counts.obs["run"] = np.array(["run 2", "run 3", "run 1"])[runs]
counts.var_names = [f"gene{at}" for at in range(2000)]
controls, patient = counts[:60].copy(), counts[60:].copy()

wo.pp.prepare(controls)
wo.pp.correct_batches(controls, "run")
wo.tl.outliers(controls, layer="corrected")

# %% [markdown]
# Each step then takes `reference=`. Nothing is fitted again, so the controls stay as they were, and the patient's
# result does not depend on who else was measured that day.

# %%
wo.pp.prepare(patient, reference=controls)
wo.pp.correct_batches(patient, reference=controls)
wo.tl.outliers(patient, reference=controls)
wo.get.flagged_cells(patient)

# %% [markdown]
# A run that is not in the cohort is corrected if you pass at least three of its samples together. A single sample is
# left uncorrected, with a warning. [The manual](../references.md) shows the same steps on the command line.

# %% [markdown]
# ## Interpreting the results
#
# A flag says that a value is unusual, and not why: an amplified gene, another tissue in the biopsy and a bad probe look
# alike. About one clean sample in twenty gets a flag, since the false discovery rate is 5% within each sample.
# `obs["outliers_noise"]` says how well a sample is predicted. Where it is well above 1, only large changes can be
# found. With under about 20 samples, true changes rank high, but seldom reach significance.

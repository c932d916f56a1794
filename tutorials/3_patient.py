# %% [markdown]
# # Which gene is aberrant in this patient?
#
# We simulate the raw counts of 60 samples and 3,000 genes, with unlike depths, hidden factors, and a gene that only men
# express. In one sample, a gene has lost one of its two copies. In another, which we keep back, a gene is raised
# fourfold.

# %%
import anndata
import matplotlib.pyplot as plt
import numpy as np

import wrapomics as wo

rng = np.random.default_rng(0)
logs = (
    rng.normal(5.5, 1.2, 3000) + rng.normal(0, 0.3, (60, 1)) + rng.normal(0, 0.2, (60, 5)) @ rng.normal(size=(5, 3000))
)
logs[:, 1] += 7 - logs[:, 1].mean()
logs[::2, 0] = -3
logs[20, 1] -= np.log(2)
logs[59, 2] += np.log(4)
adata = anndata.AnnData(rng.poisson(np.exp(logs + rng.normal(0, 0.1, logs.shape))).astype(float))
adata.obs_names = [f"sample {i}" for i in range(60)]
adata.var_names = [f"gene {j}" for j in range(3000)]
adata.obs["sex"] = ["female", "male"] * 30
cohort, patient = adata[:59].copy(), adata[59:].copy()

# %%
wo.tl.outliers(cohort, covariates="sex")
wo.get.flagged_cells(cohort, key="outliers").head()

# %% [markdown]
# The hidden factors move this gene by more than the lost copy does. Against its prediction, it stands out.

# %%
figure, axes = plt.subplots(1, 3, figsize=(15, 4.4), layout="constrained")
wo.pl.observed_expected(cohort, "gene 1", ax=axes[0], show=False)
wo.pl.gene_rank(cohort, "gene 1", ax=axes[1], show=False)
wo.pl.qq(cohort, ax=axes[2], show=False)

# %% [markdown]
# ## A new patient
#
# The cohort holds its model, also after `wo.write`. A new sample needs no new fit.

# %%
wo.tl.outliers(patient, reference=cohort)
wo.pl.volcano(patient, "sample 59")

# %% [markdown]
# About one clean sample in twenty gets a call, since the false discovery rate is 5% within each sample. `cohort.obs`
# has each sample's `outliers_noise`. Where that is well above 1, only large changes can be found.

"""On clean data, the robust statistics agree with the classical ones."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from battery.catalogue import null_study
from scipy import stats

import wrapomics as wo

SIZES = [24, 301, pytest.param(5000, marks=pytest.mark.slow)]


def with_batch_effects(n, d=200, gaps=0.0, size=1.0):
    """Return a study, and the batches' shift of each value."""
    adata = null_study(n, d, gaps)
    rng = np.random.default_rng(1)
    shifts = rng.normal(0, size, (5, d))[adata.obs["run"].astype(int)]
    adata.X += shifts + (adata.obs[["sex"]] == "f").to_numpy() * rng.normal(size=d)
    return adata, shifts


def indicators(adata, *names):
    return pd.get_dummies(adata.obs[list(names)], drop_first=True, dtype=float)


@pytest.mark.parametrize("n", SIZES)
def test_correction_is_combats(n):
    adata, _ = with_batch_effects(n)
    wo.pp.correct_batches(adata, "run", "sex")
    adata.obs = adata.obs.join(indicators(adata, "sex"))
    combat = sc.pp.combat(adata, "run", covariates=["sex_m"], inplace=False)
    assert np.std(adata.layers["corrected"] - combat) < 0.05 + 1 / np.sqrt(n) < np.std(adata.X - combat) / 2


@pytest.mark.parametrize("gaps", [0, 0.6, 0.75, 0.9])
@pytest.mark.parametrize("n", [60, *SIZES[1:]])
def test_a_large_shift_is_removed_despite_gaps(n, gaps, quiet):
    adata, shifts = with_batch_effects(n, gaps=gaps, size=5)
    wo.pp.correct_batches(adata, "run")
    has_values = np.isfinite(adata.X).any(axis=0)
    shifts = np.where(np.isnan(adata.X), np.nan, shifts)[:, has_values]
    shifts -= np.nanmean(shifts, axis=0)
    left = shifts + (adata.layers["corrected"] - adata.X)[:, has_values]
    assert abs(np.nansum(left * shifts)) < 0.03 * np.nansum(shifts**2)


@pytest.mark.parametrize("n", SIZES)
def test_outliers_among_independent_genes_are_the_residuals_of_least_squares(n):
    adata, _ = with_batch_effects(n)
    wo.tl.outliers(adata, covariates=["run", "sex", "age"])
    X = np.column_stack([np.ones(n), indicators(adata, "run", "sex"), adata.obs["age"]])
    basis = np.linalg.qr(X)[0]
    z = (adata.X - basis @ (basis.T @ adata.X)) / np.sqrt(1 - (basis**2).sum(axis=1, keepdims=True))
    assert np.sqrt(np.mean((adata.layers["outliers_residuals"] - z) ** 2)) < 0.25


@pytest.mark.parametrize("n", SIZES[:2])
def test_shares_of_variance_are_those_of_anova(n):
    adata, _ = with_batch_effects(n, size=0.5)
    wo.tl.batch_effects(adata, "run", n_permutations=9)
    wo.tl.associations(adata, "run", n_permutations=9)
    groups = [adata.X[rows] for rows in adata.obs.groupby("run").indices.values()]
    f = stats.f_oneway(*groups).statistic * (len(groups) - 1) / (n - len(groups))
    shares = adata.uns["batch_effects"]["variance_share"], *adata.uns["associations"]["columns"]["variance_share"]
    assert shares == pytest.approx([np.mean(f / (1 + f))] * 2, rel=0.2)


def test_the_shift_that_the_batch_test_reports_is_not_diluted_by_gaps(quiet):
    adata = null_study(200, gaps=0.7)
    adata.obs["run"] = ["a", "b"] * 100
    adata.X[1::2] += 1.5
    wo.tl.batch_effects(adata, "run", n_permutations=9)
    assert adata.varm["batch_effects_shifts"][:, 1].mean() == pytest.approx(1.5, abs=0.1)

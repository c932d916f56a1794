"""Factors, signs and degrees of freedom of the statistics on a study, against answers that are derived another way."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import special, stats

import wrapomics as wo
from wrapomics._correction.drift import _LENGTHS, _VARIANCE_RATIOS, _drift_in_batch
from wrapomics._correction.shifts import _log_scales
from wrapomics._design.regression import Trait, overlaps
from wrapomics._outliers.detection_limit import DetectionLimit, Observations
from wrapomics._outliers.variances import LeftOut, Trend
from wrapomics._sample_qc.quality import _nearest_in_shot_noise
from wrapomics._values.value_scale import ValueScale


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("df", [3, 10])
def test_log_scales_have_the_moments_of_a_log_chi(df):
    log, variance = _log_scales(np.ones(1), np.full(1, df), np.ones(1, bool))
    close(log, [-(special.digamma(df / 2) - np.log(df / 2)) / 2], 1e-3)
    close(variance, [special.polygamma(1, df / 2) / 4], 1e-3)


def test_a_small_batch_is_as_noisy_as_the_others_after_correction(rng):
    run = np.repeat([0, 1, 2], [40, 40, 3])
    adata = anndata.AnnData(
        rng.normal(size=(83, 3000)) + rng.normal(0, 5, (3, 3000))[run], obs={"run": run.astype(str)}
    )
    wo.pp.correct_batches(adata, "run")
    deviations = adata.layers["corrected"] - adata.layers["corrected"].mean(axis=0)
    assert deviations[80:].std() / deviations[:80].std() == pytest.approx(1, abs=0.06)


def test_a_drift_is_the_mean_of_its_gaussian_process(rng):
    """Curves from one of the candidates, which the shared prior should then find."""
    at = np.linspace(0, 1, 40)
    centring = np.eye(40) - 1 / 40
    kernel = centring @ (_VARIANCE_RATIOS[1] * np.exp(-(((at[:, None] - at) / _LENGTHS[2]) ** 2) / 2)) @ centring
    Z = rng.multivariate_normal(np.zeros(40), kernel + np.eye(40), 3000)
    expected, curves = Z @ np.linalg.solve(kernel + np.eye(40), kernel), _drift_in_batch(Z, at, np.ones(40, bool))
    assert np.std(curves - expected) < 0.06 * expected.std()


def test_a_batchs_shift_is_the_difference_of_means_and_no_pvalue_is_zero(rng):
    adata = anndata.AnnData(rng.uniform(size=(40, 50)), obs={"run": ["a"] * 25 + ["b"] * 15})
    adata.X[25:] += 0.3
    wo.tl.batch_effects(adata, "run", n_permutations=99)
    wo.tl.associations(adata, "run", n_permutations=99)
    close(adata.varm["batch_effects_shifts"][:, 1], adata.X[25:].mean(axis=0) - adata.X[:25].mean(axis=0), 1e-6)
    assert adata.uns["associations"]["columns"].loc["run", "pvalue"] == 1 / 100


def test_the_overlap_of_columns_is_kruskal_and_walliss(rng):
    groups = np.repeat(list("abcd"), 8)
    values = rng.normal(size=32) + (groups == "a")
    shares, pvalues = overlaps([Trait.of(pd.Series(values)), Trait.of(pd.Series(groups))])
    test = stats.kruskal(*values.reshape(4, 8))
    assert pvalues[0, 1] == pytest.approx(test.pvalue)
    assert shares[0, 1] == pytest.approx(1 - (1 - test.statistic / 31) * 31 / 28)


def test_an_unrelated_gene_joins_some_module_once_in_twenty_and_eigengenes_have_unit_variance(rng):
    X = np.repeat(rng.normal(size=(40, 6)), 150, axis=1) + rng.normal(0, 0.4, (40, 900))
    result = wo.modules(np.hstack([X, rng.normal(size=(40, 1500))]), min_membership=0)
    assert 0.03 < result.labels[900:].notna().mean() < 0.08
    close(result.eigengenes.std(), np.ones(6), 2e-3)


def test_new_samples_keep_their_level_in_a_small_cohort(rng):
    """A new sample's error is larger than a residual, most of all in a small group."""
    group = np.repeat(["a", "b"], [3, 17])
    result = wo.outliers(rng.normal(size=(20, 3000)), condition=group)
    new = result.apply(rng.normal(size=(20, 3000)), condition=["a"] * 10 + ["b"] * 10)
    assert new.noise[:10].mean() / new.noise[10:].mean() == pytest.approx(np.sqrt((1 + 1 / 3) / (1 + 1 / 17)), abs=0.03)
    model = result.model._model
    variances = model.covariance.predict(np.zeros((3000, 2)), np.eye(3)[[0, 0]], np.array([0, 0.5]))[0].variances
    close(variances[:, 1] / variances[:, 0], np.full(3000, 1.5), 1e-4)


def test_variables_of_unlike_units_borrow_no_degrees_of_freedom(rng):
    """Without its mean and the judged value, a variable of ten values has eight."""
    result = wo.outliers(rng.normal(size=(10, 2000)) * np.exp(rng.normal(0, 3, 2000)))
    assert result.model._model.variances.typical_df == pytest.approx(8, abs=0.5)
    assert (result.pvalues < 0.001).mean() < 0.0016


def test_shrunk_variances_are_smyths():
    cells = LeftOut(sums=np.array([12.0]), df=np.array([4.0]), log_total=np.zeros(1), features=np.ones((1, 1)))
    close(Trend(6.0, 0.0, np.log([2.0])).shrunk(cells), [(6 * 2 + 4 * 3) / (6 + 4)])


def test_a_value_below_a_sharp_limit_is_the_mean_of_a_truncated_t():
    limit = DetectionLimit(random_share=0, softness=1e-9, common_limit=9, spread=1, variable_limits=np.empty(0))
    filled = limit.expected_values(Observations(np.full(1, np.nan), np.full(1, 10.0), np.full(1, 4.0)), np.full(1, 9.0))
    close(filled, [stats.t(3, 10, 2).expect(ub=9, conditional=True)], 1e-6)


def test_shot_noise_is_that_of_poisson_counts(rng):
    scale, depth = ValueScale.bare("counts", 4.0), np.full(1, 2.0)
    logs = scale.to_logs(rng.poisson(200, 100_000), depth)
    assert scale.shot_noise(logs.mean(keepdims=True), depth)[0] == pytest.approx(logs.var(), rel=0.03)


def test_two_draws_of_one_library_differ_by_shot_noise(rng):
    counts = rng.poisson(rng.uniform(100, 1000, (5000, 1)) * [1, 3, 1]).astype(float)
    close(_nearest_in_shot_noise(counts)[1], [1, 1, 1], 0.05)


def test_equal_libraries_have_a_depth_of_one(rng):
    adata = anndata.AnnData(np.tile(rng.integers(20, 500, 300), (4, 1)).astype(float))
    wo.pp.prepare(adata, kind="counts")
    close(adata.obs["prepare_depth"], np.ones(4))


def test_samples_of_small_and_large_groups_are_equally_far(rng, quiet):
    adata = anndata.AnnData(rng.normal(size=(42, 3000)), obs={"group": [*"aaabbbcccddd", *"e" * 30]})
    wo.tl.sample_qc(adata, "group")
    assert adata.obs["qc_distance"][:12].mean() / adata.obs["qc_distance"][12:].mean() == pytest.approx(1, abs=0.05)

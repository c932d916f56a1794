import pickle

import anndata
import numpy as np
import pytest
from helpers import close, dense, modules, same, with_zeros
from scipy import sparse, stats
from sklearn.metrics import average_precision_score

import wrapomics as wo


def clean(n, d=500, seed=0, **options):
    return wo.datasets.simulate(n, d, outliers=0, rng=seed, **options).X


def calibrated(X, **options):
    return wo.fastddc(X, calibrated=True, **options)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("loading", [0, 0.85])
@pytest.mark.parametrize("n", [6, 12, 30, 120])
@pytest.mark.slow
def test_clean_cells_are_flagged_at_the_promised_rate(n, loading, missing, quiet):
    results = [calibrated(clean(n, 1000, seed, loading=loading, missing=missing)) for seed in range(max(60 // n, 1))]
    flagged = sum((result.flags != 0).sum() for result in results)
    assert 0.007 <= flagged / sum(np.isfinite(result.pvalues).sum() for result in results) <= 0.014


@pytest.mark.parametrize(("n", "shift", "share", "least"), [(60, 4, 0.25, 0.8), (400, 4, 0.5, 0.7), (30, 8, 0.75, 0.9)])
def test_the_values_of_one_fault_do_not_hide_each_other_or_accuse_their_neighbours(n, shift, share, least):
    rng = np.random.default_rng(100)
    X = rng.normal(size=(n, 20)).repeat(20, axis=1) + 0.6 * rng.normal(size=(n, 400))
    is_hit, rows = np.arange(200) % 20 < 20 * share, max(n // 30, 2)
    X[:rows, :200] += shift * is_hit
    flags = wo.fastddc(X).flags
    assert (flags[:rows, :200][:, is_hit] == 1).mean() > least
    assert (flags[:rows, :200][:, ~is_hit] != 0).mean() < 0.05
    assert (flags[rows:] != 0).mean() < 0.014


def test_a_whole_module_that_is_high_in_one_sample_is_as_predicted():
    rng = np.random.default_rng(100)
    factors = rng.normal(size=(200, 20))
    factors[0] = 4
    assert (wo.fastddc(factors.repeat(20, axis=1) + 0.6 * rng.normal(size=(200, 400))).flags[0] != 0).mean() < 0.05


def test_variables_in_other_units_keep_the_rate_and_one_unlike_the_rest_is_not_flagged_whole():
    X = clean(20, 2000)
    assert 0.007 <= (calibrated(X * np.geomspace(1e-9, 1e9, 2000)).flags != 0).mean() <= 0.014
    X[:, :20] *= 50
    assert (calibrated(X).flags[:, :20] != 0).mean() < 0.04


@pytest.mark.slow
def test_a_false_discovery_rate_seldom_flags_clean_data():
    assert sum(calibrated(clean(12, seed=seed), fdr=0.05).flags.any() for seed in range(30)) <= 3


@pytest.mark.parametrize(("n", "least"), [(12, 0.65), (20, 0.85), (30, 0.95)])
def test_planted_outliers_rank_first(n, least):
    data = wo.datasets.simulate(n, 2000)
    assert average_precision_score(data.layers["planted"].ravel() != 0, -calibrated(data.X).pvalues.ravel()) >= least


def test_flags_follow_the_pvalues_which_reach_far_down():
    X = modules(30, 300, missing=0.05)
    X[0, 0] = 1e300
    result, controlled = calibrated(X, quantile=0.95), calibrated(X, fdr=0.1)
    same(np.isnan(result.pvalues), np.isnan(X))
    same(result.flags != 0, result.pvalues < 0.05)
    assert 0 < result.pvalues[0, 0] < 1e-100
    seen = ~np.isnan(X)
    same(controlled.flags[seen] != 0, stats.false_discovery_control(result.pvalues[seen]) <= 0.1)
    same(np.sign(X - result.predicted)[result.flags != 0], result.flags[result.flags != 0])
    assert np.isfinite(result.imputed).all()


def test_new_rows_keep_the_rate_even_without_their_neighbours():
    X = clean(420, 1000)
    model = pickle.loads(pickle.dumps(calibrated(X[:20]).model))
    assert 0.005 <= (model.apply(X[20:]).flags != 0).mean() <= 0.014
    X[20:, 20:] = np.nan  # one gene of each module is left
    assert (model.apply(X[20:]).flags[:, :20] != 0).mean() <= 0.03


def test_rows_get_pvalues():
    pvalues = np.concatenate([calibrated(clean(40, 300, seed)).row_pvalues for seed in range(15)])
    assert 0.02 <= (pvalues < 0.05).mean() <= 0.08
    X = clean(20)
    X[4] = np.random.default_rng(0).normal(size=500)
    result = calibrated(X, fdr=0.05)
    assert np.flatnonzero(result.row_flags).tolist() == [4]
    assert result.row_pvalues[4] < 1e-3


def test_it_is_seeded_and_the_same_for_any_container_unit_or_thread_count(quiet):
    X = with_zeros()
    X[:, 5], X[7, 1:] = X[:, 4], np.nan
    expected = calibrated(X)
    ok = expected.status == "ok"
    assert np.isnan(expected.pvalues[:, ~ok]).all()
    assert np.isfinite(expected.residuals[8:, ok]).all()
    same(calibrated(X, n_jobs=1).pvalues, expected.pvalues)
    close(dense(calibrated(sparse.csr_array(X)).pvalues)[:, ok], expected.pvalues[:, ok])
    close(calibrated(X * 1e-15).residuals, expected.residuals, 1e-5)
    assert not np.array_equal(calibrated(X, rng=1).pvalues, expected.pvalues, equal_nan=True)


@pytest.mark.parametrize("shape", [(4, 1), (4, 30), (5, 2), (400, 3)])
def test_small_shapes_give_pvalues(shape):
    assert (calibrated(clean(*shape)).pvalues > 0).all()


def test_rows_outside_the_sample_are_judged_as_new():
    result = calibrated(clean(3000, 100), fit_rows=400)
    assert 0.007 <= (result.flags != 0).mean() <= 0.014


def test_what_cannot_be_calibrated_is_refused():
    with pytest.raises(ValueError, match="calibrated=True"):
        wo.fastddc(clean(60), calibrated=False, fdr=0.05)
    with pytest.raises(ValueError, match="at least 4"):
        calibrated(clean(3))


def test_a_stored_fit_lists_p_and_q_and_judges_new_samples(tmp_path):
    data = wo.datasets.simulate(40, 200)
    adata, new = data[:30].copy(), data[30:].copy()
    wo.tl.fastddc(adata, calibrated=True)
    table, pvalues = wo.get.flagged_cells(adata), adata.layers["ddc_pvalues"].ravel()
    close(table["q"], np.sort(stats.false_discovery_control(pvalues))[: len(table)])
    close(table["p"], np.sort(pvalues)[: len(table)])
    adata.write_h5ad(tmp_path / "fit.h5ad")
    wo.tl.fastddc(new, reference=anndata.read_h5ad(tmp_path / "fit.h5ad"))
    expected = adata.to_df().wrap.fastddc(calibrated=True).model.apply(new.to_df())
    close(new.layers["ddc_pvalues"], expected.pvalues)
    close(new.obs["ddc_pvalue"], expected.row_pvalues)
    wo.tl.fastddc(data, calibrated=True)
    with pytest.warns(wo.WrapomicsWarning, match="calibrated"):
        wo.tl.fastddc(data, calibrated=False)
    assert "ddc_pvalues" not in data.layers
    assert "ddc_pvalue" not in data.obs


@pytest.mark.slow
def test_it_finds_the_prostate_test_set(prostate):
    flagged = calibrated(prostate.X).row_flags
    assert flagged[102:].sum() >= 33
    assert flagged[:102].sum() <= 2

"""A correction stays in range, and says what it left alone."""

import anndata
import numpy as np
import pytest
from helpers import close, peak_bytes, same

import wrapomics as wo
from wrapomics._correction import drift
from wrapomics._correction import fitting as correction
from wrapomics._correction.shifts import shrunk


def study(X, run, **columns):
    return anndata.AnnData(X, obs={"run": np.asarray(run).astype(str), **columns})


def corrected(adata, match, *args):
    with pytest.warns(wo.WrapomicsWarning, match=match):
        wo.pp.correct_batches(adata, "run", *args)
    return adata.layers["corrected"]


def shifted(n=36, d=300, batches=3, noise=0.3):
    rng = np.random.default_rng(0)
    run = np.arange(n) % batches
    return rng.uniform(3, 12, d) + rng.normal(0, noise, (n, d)) + rng.normal(0, 0.7, (batches, d))[run], run


def test_a_batch_of_zeros_is_left_and_the_others_are_corrected():
    X, run = shifted()
    X[run == 2, :20] = 0
    adata = study(X, run)
    values = corrected(adata, "In 20 of 300 variables .* lowest value")
    same(values[run == 2, :20], X[run == 2, :20])
    assert abs(values[run == 0].mean(axis=0) - values[run == 1].mean(axis=0)).max() < 0.15
    assert adata.var["corrected_status"].value_counts().to_dict() == {"corrected": 280, "partly": 20}


def test_a_gene_that_is_off_in_one_group_is_corrected_in_the_other():
    X, run = shifted()
    is_off = np.arange(36) < 21
    X[is_off, :5] = 0
    values = corrected(study(X, run, off=is_off), "In 5 of 300", "off")[:, :5]
    assert not values[is_off].any()
    assert values[~is_off].std(axis=0).max() < 0.45 < X[~is_off, :5].std(axis=0).max()


def test_zeros_for_not_detected_stay_zeros_and_count_as_gaps(quiet):
    X, run = shifted()
    X += 18
    is_lost = X + np.random.default_rng(1).normal(0, 0.5, X.shape) < 23
    values = corrected(study(np.where(is_lost, 0, X), run), "zeros far below all else")
    with_gaps = wo.pp.correct_batches(study(np.where(is_lost, np.nan, X), run), "run", copy=True).layers["corrected"]
    close(values, np.nan_to_num(with_gaps))


def test_a_quiet_batch_does_not_magnify_its_outlier():
    X, run = shifted(noise=1)
    X[run == 0] = X[run == 0].mean(axis=0) + np.random.default_rng(1).normal(0, 0.01, (12, 300))
    X[0] += 6 * (np.arange(300) < 5)
    values = wo.pp.correct_batches(study(X, run), "run", copy=True).layers["corrected"]
    assert abs(values - X).max() < 6


def test_an_empty_library_is_named_and_left():
    X, run = shifted()
    X[4] = 0
    assert not corrected(study(X, run), "Sample '4' has one value throughout")[4].any()


def test_gaps_that_confound_a_variable_are_named():
    X, run = shifted(batches=2)
    is_case = np.arange(36) < 18
    X[is_case == run, 7] = np.nan
    same(corrected(study(X, run, case=is_case), r"1 of 300 variables \('7'\).* gaps hide", "case")[:, 7], X[:, 7])


@pytest.mark.parametrize("n_wrong", [1, 300])
def test_a_result_far_out_of_range_is_not_written(monkeypatch, n_wrong):
    estimate = correction.estimate_effects

    def faulty(*args):
        effects = estimate(*args)
        effects.shifts[:n_wrong] = 1e6
        return effects

    monkeypatch.setattr(correction, "estimate_effects", faulty)
    adata = study(*shifted())
    if n_wrong == 1:
        same(corrected(adata, "far outside their range")[:, 0], adata.X[:, 0])
    else:
        with pytest.raises(ValueError, match="300 of 300 variables far outside"):
            wo.pp.correct_batches(adata, "run")
        assert "corrected" not in adata.layers


def test_shrinkage_is_close_to_the_rule_that_knows_the_prior():
    rng = np.random.default_rng(0)
    variances = np.tile([0.25, 1, 4], (20_000, 1))
    truth = rng.normal(2, 1, variances.shape)
    estimates = rng.normal(truth, np.sqrt(variances))
    best = 2 + (estimates - 2) / (1 + variances)
    errors = [((each - truth) ** 2).mean(axis=0) for each in (shrunk(estimates, variances)[0], best)]
    assert (errors[0] < 1.2 * errors[1]).all()


@pytest.mark.parametrize("length", drift._LENGTHS)
def test_the_basis_of_the_curves_gives_the_gaussian_kernel(length):
    positions = np.random.default_rng(0).random(200)
    features = drift._curve_basis(positions, length)
    close(features @ features.T, np.exp(-((positions[:, None] - positions) ** 2) / (2 * length**2)), 1e-8)


@pytest.mark.parametrize("gaps", [0, 0.7])
def test_the_drift_of_a_long_run_is_removed_in_little_memory(gaps):
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((8000, 10)) < gaps, np.nan, rng.normal(size=(8000, 10)))
    adata = study(noise + np.sin(np.linspace(0, 6, 8000))[:, None], np.zeros(8000), at=np.arange(8000))
    assert peak_bytes(lambda: wo.pp.correct_batches(adata, "run", order="at")) < 8 * 8000**2 / 5
    assert np.nanstd(adata.layers["corrected"] - noise) < 0.1

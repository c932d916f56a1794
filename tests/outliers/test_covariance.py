"""The shortcuts of the sample-side model, against explicit refits."""

import tracemalloc

import numpy as np
import pytest
from helpers import close
from scipy import linalg, optimize, stats

import wrapomics as wo
from wrapomics._kernels.linear import regress_leaving_out
from wrapomics._outliers import covariance
from wrapomics._outliers.covariance import _NOISE_LEVELS, _Eigensystem
from wrapomics._outliers.tails import _histogram
from wrapomics._outliers.variances import LeftOut, _deviance
from wrapomics._stats import row_quantiles
from wrapomics._values.value_scale import _upper_tails


@pytest.mark.parametrize("gap_share", [0, 0.3])
def test_a_prediction_is_that_of_a_fit_without_its_cell_and_variable(gap_share):
    rng = np.random.default_rng(0)
    d, n = 15, 10
    Y = rng.standard_normal((d, 2)) @ rng.standard_normal((2, n)) + rng.standard_normal((d, n))
    design = np.column_stack([np.ones(n), rng.standard_normal(n)])
    is_gap = rng.random((d, n)) < gap_share
    contrasts = linalg.null_space(design.T)
    S_all = contrasts.T @ Y.T @ Y @ contrasts / d
    system = _Eigensystem(Y.T @ Y / d, contrasts, d, has_gaps=True)
    prediction, _, noise, mean_variance = system.predict(Y, is_gap, np.ones(d, bool))
    for j, i in np.ndindex(d, n):
        level, mix = int(noise[j]), noise[j] % 1
        low, high = (np.linalg.inv(S_all + each * np.eye(n - 2)) for each in _NOISE_LEVELS[[level, min(level + 1, 7)]])
        own = contrasts.T @ Y[j]
        S = contrasts @ (np.linalg.inv((1 - mix) * low + mix * high) - np.outer(own, own) / d) @ contrasts.T
        # A very wide prior on the design's coefficients stands for a flat one.
        S += 1e7 * _NOISE_LEVELS[level] * design @ design.T
        known = ~is_gap[j] & (np.arange(n) != i)
        weights = np.linalg.solve(S[np.ix_(known, known)], S[known, i])
        assert prediction.values[j, i] == pytest.approx(weights @ Y[j, known], abs=1e-3)
        assert prediction.variances[j, i] * mean_variance[j] == pytest.approx(S[i, i] - weights @ S[known, i], rel=1e-3)


def test_the_weights_of_the_neighbours_are_a_nonnegative_ridge_without_the_cell():
    rng = np.random.default_rng(0)
    Y, A, B = rng.standard_normal((3, 20, 9))
    Y[:, 0] = np.nan
    prior, fitted = np.array([0.1, 0.3]), np.empty_like(Y)
    regress_leaving_out(Y, A, B, prior, 4.0, fitted, np.empty((20, 2)))
    for j, i in np.ndindex(Y.shape):
        kept = np.setdiff1d(np.arange(1, 9), i)
        X = np.column_stack([A[j], B[j]])
        weights = optimize.nnls(np.vstack([X[kept], 2 * np.eye(2)]), np.append(Y[j, kept], 2 * prior))[0]
        assert fitted[j, i] == pytest.approx(X[i] @ weights)


def test_the_gradient_of_the_trend_is_the_numerical_one():
    rng = np.random.default_rng(0)
    cells = LeftOut(rng.chisquare(5, 50), np.full(50, 5.0), rng.standard_normal(50), rng.standard_normal((50, 2)))
    squares, at = rng.chisquare(1, 50), np.array([0.2, -0.1, 1.0, 0.4, 0.1, -0.3])
    given = squares, rng.dirichlet(np.ones(50)), cells
    close(_deviance(at, *given)[1], optimize.approx_fprime(at, lambda x: _deviance(x, *given)[0]), 1e-5)


@pytest.mark.parametrize("quantile", [0, 0.5, 0.8, 1])
@pytest.mark.parametrize(("shape", "gap_share"), [((30, 12), 0.3), ((30, 12), 0), ((40, 7000), 0.3)])
def test_row_quantiles_are_numpys(quantile, shape, gap_share):
    rng = np.random.default_rng(0)
    X = np.where(rng.random(shape) < gap_share, np.nan, rng.standard_normal(shape))
    close(row_quantiles(X, quantile), np.nanquantile(X, quantile, axis=1))


def test_products_in_float32_give_the_scores_of_float64(monkeypatch):
    X = wo.datasets.simulate(20, 400).X.astype(float)
    single = wo.outliers(X).residuals
    monkeypatch.setattr(covariance, "_MAX_SQUARED_WEIGHT", 0)
    assert 0 < np.quantile(abs(single - wo.outliers(X).residuals), 0.99) < 1e-4


def test_the_tails_of_high_counts_are_scipys():
    counts, mean, size = np.array([[0, 3, 40, 2e5], [0.1, 0.2, 9, 1e5], [0.5, 100, 4, 80]])
    law = stats.nbinom(size, size / (size + mean))
    assert _upper_tails(counts, mean, size) == pytest.approx(law.sf(counts) + law.pmf(counts) / 2, rel=1e-7, abs=0)


def test_a_samples_histograms_are_numpys():
    t = (np.random.default_rng(0).standard_t(2, 200) + 1).astype(np.float32)
    centre, counts = _histogram(np.sort(np.append(t, np.float32([np.nan] * 9))))
    edges = [*np.arange(17) / 4, np.inf]
    assert centre == pytest.approx(np.median(t) / 2)
    assert counts.tolist() == [np.histogram(side * (t - centre), edges)[0].tolist() for side in (-1, 1)]


@pytest.mark.slow
def test_a_large_table_takes_little_memory_and_gives_the_same_on_any_threads():
    X = np.random.default_rng(0).negative_binomial(5, 0.02, (330, 6000)).astype(np.float32)
    several = wo.outliers(X, fit_rows=300, n_jobs=3)
    tracemalloc.start()
    try:
        one = wo.outliers(X, fit_rows=300, n_jobs=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.array_equal(one.residuals, several.residuals)
    assert peak < 65 * X.size

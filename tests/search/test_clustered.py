"""The clustered search of wide tables' folds, against all the correlations."""

import numpy as np
import pytest

import wrapomics as wo
from wrapomics._kernels.tiles import aligned_empty, padded
from wrapomics._search import clustered
from wrapomics._search.choosing import find_neighbors
from wrapomics._search.exact import DenseCorrelation


@pytest.fixture(autouse=True)
def _small_clusters(monkeypatch):
    monkeypatch.setattr(clustered, "_CLUSTER_SIZE", 32)


def _modules(n, count, size, loading):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (count * size, 1))
    return signs * loading * np.repeat(rng.normal(size=(count, n)), size, axis=0) + rng.normal(size=(count * size, n))


def _search(Y):
    centred = Y - Y.mean(axis=1, keepdims=True)
    vectors = aligned_empty((len(Y), padded(Y.shape[1])), np.float64)
    vectors[:, : Y.shape[1]] = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9)
    return find_neighbors(DenseCorrelation(vectors, Y.shape[1]), 4, 0.5, "clustered", 0)


def _true_neighbors(Y):
    r = abs(np.corrcoef(Y))
    np.fill_diagonal(r, 0)
    best = np.argsort(-r, axis=1)[:, :4]
    return np.where(np.take_along_axis(r, best, axis=1) >= 0.5, best, -1)


def test_it_finds_the_members_of_modules_of_either_sign():
    Y = _modules(60, 30, 100, 1.5)
    found = _search(Y)
    assert found.search != "exact"
    assert (found.neighbors == _true_neighbors(Y)).mean() > 0.97
    assert (found.correlations < 0).mean() == pytest.approx(0.5, abs=0.05)


def test_tiny_unrelated_modules_end_in_the_exact_search():
    Y = _modules(120, 1500, 3, 1.2)
    found = _search(Y)
    assert found.search == "exact"
    np.testing.assert_array_equal(found.neighbors, _true_neighbors(Y))


def test_copies_and_constant_variables_leave_clusters_empty():
    Y = np.vstack([np.tile(np.arange(20.0) ** 2, (1200, 1)), np.zeros((300, 20))])
    found = _search(Y)
    np.testing.assert_allclose(found.correlations[:1200], 1)
    assert (found.neighbors[1200:] == -1).all()


@pytest.mark.parametrize("detect", [wo.outliers, lambda X, **jobs: wo.fastddc(X, calibrated=True, **jobs)])
@pytest.mark.parametrize(("n", "least"), [(40, 0.98), (10, 0.85)])  # ten samples are searched in blocks
def test_residuals_change_little_and_do_not_depend_on_threads(detect, n, least, monkeypatch):
    X = wo.datasets.simulate(n, 2500).X
    exact = detect(X).residuals
    monkeypatch.setattr("wrapomics._ddc.cross_fitting._EXACT_FOLDS_UP_TO", 1000)
    one, two = (detect(X, n_jobs=jobs).residuals for jobs in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, exact)
    assert np.corrcoef(one.ravel(), exact.ravel())[0, 1] > least

"""The clustered search, which serves annoy and wide tables' folds, against all the correlations."""

import numpy as np
import pytest
from helpers import unit_vectors

import wrapomics as wo
from wrapomics._search import clustered
from wrapomics._search.choosing import find_neighbors
from wrapomics._search.exact import DenseCorrelation


@pytest.fixture(autouse=True)
def _short_lists(monkeypatch):
    monkeypatch.setattr(clustered, "_FIRST_LENGTH", 50)
    monkeypatch.setattr(clustered, "_SHORTEST", 300)
    monkeypatch.setattr(clustered, "_LONGEST", 600)


@pytest.fixture
def compared(monkeypatch):
    """The numbers of pairs in the calls that compare variables."""
    counts, offer = [], DenseCorrelation.offer

    def counting(self, best, lineup, span, is_tried, is_listed):
        for group, own in enumerate(is_tried, span.start):
            counts.append(sum(lineup.groups == group) * len(lineup.variables(own)))
        offer(self, best, lineup, span, is_tried, is_listed)

    monkeypatch.setattr(DenseCorrelation, "offer", counting)
    return counts


def _modules(n, count, size, loading):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (count * size, 1))
    return signs * loading * np.repeat(rng.normal(size=(count, n)), size, axis=0) + rng.normal(size=(count * size, n))


def _search(Y, search="clustered"):
    return find_neighbors(unit_vectors(Y), 4, 0.5, search, 0)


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


def test_lists_grow_until_they_hold_tiny_unrelated_modules():
    Y = _modules(120, 1500, 3, 1.2)
    found, true = _search(Y), _true_neighbors(Y)
    recall = (found.neighbors[:, None] == true[:, :, None]).any(axis=2)[true >= 0].mean()
    assert recall > 0.87
    assert found.recall == pytest.approx(recall, abs=0.03)


@pytest.mark.parametrize(("search", "length"), [("clustered", 300), ("annoy", 600)])
def test_lists_do_not_grow_for_chance_neighbours(search, length, compared):
    d = 6000
    found = _search(_modules(30, d, 1, 0), search)
    assert (found.neighbors >= 0).mean() > 0.5
    assert 0.8 * length < sum(compared) / d - 512 < 1.5 * length  # 512 variables are searched exactly


def test_no_neighbour_comes_twice_although_both_lists_hold_the_pair():
    found = find_neighbors(unit_vectors(_modules(25, 4, 700, 0.8)), 60, 0.3, "clustered", 0)
    assert (found.neighbors >= 0).mean() > 0.95
    assert all(len({j, *row[row >= 0]}) == 1 + sum(row >= 0) for j, row in enumerate(found.neighbors))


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
    for name in ("_EXACT_FOLDS_UP_TO", "_SHARED_BLOCK"):
        monkeypatch.setattr(f"wrapomics._ddc.cross_fitting.{name}", 1000)
    one, two = (detect(X, n_jobs=jobs).residuals for jobs in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, exact)
    assert np.corrcoef(one.ravel(), exact.ravel())[0, 1] > least

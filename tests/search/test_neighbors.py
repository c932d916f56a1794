import sys
import types

import naive
import numpy as np
import pandas as pd
import pytest
from helpers import close, modules, peak_bytes, same, true_recall, unit_vectors
from scipy import sparse

import wrapomics as wo
from wrapomics._search.choosing import find_neighbors


def best_of(r, k):
    return np.argsort(-abs(r - np.diag(np.diag(r))), axis=1, kind="stable")[:, :k]


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_exact_search_equals_brute_force_across_tiles(missing):
    X = modules(40, 1100, missing=missing) * np.resize([1, -1, 1], 1100)
    r = pd.DataFrame(naive.psi(naive.z_scores(X))).corr().to_numpy()
    found = wo.neighbors(X, k=7)
    close(found.correlations, np.take_along_axis(r, best_of(r, 7), axis=1), 1e-5)
    close(found.correlations, np.take_along_axis(r, found.indices, axis=1), 1e-5)
    assert (found.search, found.recall) == ("exact", 1)


@pytest.mark.parametrize("k", [1, 13, 253, 400])
def test_short_and_long_lists_hold_the_strongest(k):
    X = modules(40, 700)
    same(wo.neighbors(X, k=k).indices, best_of(wo.corr(X), k))


@pytest.mark.parametrize("missing", [0, 0.1])
def test_annoy_finds_negative_neighbours_with_their_true_correlations(missing):
    X = modules(80, 2500, n_modules=50, missing=missing) * np.random.default_rng(0).choice([-1, 1], 2500)
    found, exact = wo.neighbors(X, k=20), wo.neighbors(X, k=20, search="exact")
    assert found.search == "annoy"
    assert true_recall(found, exact) > 0.97
    assert 0.4 < (found.correlations < 0).mean() < 0.6
    agree = found.indices == exact.indices
    same(found.correlations[agree], exact.correlations[agree])
    assert all(len({j, *row}) == 21 for j, row in enumerate(found.indices))


@pytest.mark.parametrize("d", [2, 3, 17])
def test_annoy_copes_with_few_variables(d):
    X = modules(60, d)
    same(wo.neighbors(X, search="annoy").indices, wo.neighbors(X, search="exact").indices)


def test_annoy_finds_the_best_among_unrelated_variables_and_knows_its_recall():
    X = modules(200, 5000, loading=0)
    found, exact = wo.neighbors(X, k=10), wo.neighbors(X, k=10, search="exact")
    strongest = abs(exact.correlations[:, 0]) >= np.quantile(abs(exact.correlations[:, 0]), 0.6)
    assert found.search == "annoy"
    assert found.recall == pytest.approx((found.indices == exact.indices)[strongest, 0].mean(), abs=0.03)
    assert found.recall > 0.96


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "noise"), [(5, 1), (41, 0.03)])
def test_the_screen_loses_none_of_the_neighbours_that_16_bits_cannot_tell_apart(n, noise, dtype, monkeypatch):
    monkeypatch.setattr("wrapomics._search.exact._SCREENED_FROM", 0)
    rng = np.random.default_rng(0)
    Y = rng.normal(size=n) + noise * rng.normal(size=(1500, n))
    r = np.corrcoef(Y)
    found = find_neighbors(unit_vectors(Y, dtype), 9, 0.5, "exact", 0)
    close(abs(found.correlations), abs(np.take_along_axis(r, best_of(r, 9), axis=1)), 3e-7)
    close(found.correlations, np.take_along_axis(r, found.neighbors, axis=1), 3e-7)


@pytest.mark.parametrize("fault", ["could not be imported", "returns one neighbour"])
def test_a_broken_annoy_ends_in_the_exact_search(fault, monkeypatch):
    import annoy

    class Lonely(annoy.AnnoyIndex):
        def get_nns_by_item(self, item, *args, **options):
            return [item]

    monkeypatch.setitem(sys.modules, "annoy", None if "imported" in fault else types.SimpleNamespace(AnnoyIndex=Lonely))
    X = modules()
    with pytest.warns(wo.WrapomicsWarning, match=fault):
        result = wo.fastddc(X, search="annoy")
    assert result.model.search == "exact"
    same(result.residuals, wo.fastddc(X, search="exact").residuals)


def test_a_constant_has_no_neighbours_and_is_none(quiet):
    X = modules(60, 5)
    X[:, 1] = 3
    found = wo.neighbors(X)
    assert found.indices.shape == (5, 4)
    assert (found.indices[1] == -1).all()
    assert np.isnan(found.correlations[1]).all()
    assert 1 not in found.indices


def test_the_exact_search_holds_no_square_matrix():
    X = modules(20, 10_000).astype(np.float32)
    assert peak_bytes(lambda: wo.neighbors(X, k=5, search="exact")) < 10_000**2 / 4


def test_a_large_sparse_matrix_is_searched_in_blocks(quiet):
    X = sparse.random_array((2500, 1100), density=0.03, format="csr", rng=0)
    close(wo.neighbors(X, k=3).correlations, wo.neighbors(X.toarray(), k=3).correlations, 1e-6)

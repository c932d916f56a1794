"""The order that puts correlated variables together."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wrapomics._kernels.linkage import linkage_order


@pytest.mark.parametrize("seed", range(5))
def test_each_connected_component_is_one_stretch(seed):
    rng, d, modules = np.random.default_rng(seed), 2000, 40
    neighbors = (np.arange(d)[:, None] + modules * rng.integers(1, d // modules, (d, 2))) % d
    neighbors[rng.random((d, 2)) < 0.4] = -1
    order = linkage_order(neighbors, np.where(neighbors < 0, np.nan, rng.uniform(-1, 1, (d, 2))))
    rows, places = np.nonzero(neighbors >= 0)
    edges = sparse.coo_matrix((np.ones(len(rows)), (rows, neighbors[rows, places])), shape=(d, d))
    count, labels = connected_components(edges, directed=False)
    assert np.array_equal(np.sort(order), np.arange(d))
    assert np.count_nonzero(np.diff(labels[order])) == count - 1


def test_weak_pairs_do_not_mix_large_modules():
    rng, d, modules = np.random.default_rng(0), 2000, 10
    neighbors = np.column_stack([rng.integers(0, d, d), (np.arange(d) + modules) % d])
    order = linkage_order(neighbors, np.tile([0.2, -0.9], (d, 1)))
    assert np.count_nonzero(np.diff(order % modules)) == modules - 1


@pytest.mark.parametrize("shape", [(0, 2), (3, 0), (3, 2)])
def test_variables_without_neighbours_keep_their_order(shape):
    assert linkage_order(np.full(shape, -1), np.zeros(shape)).tolist() == list(range(shape[0]))

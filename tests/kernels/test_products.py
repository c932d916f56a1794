"""The products of 16-bit integers, against NumPy's in float64."""

import numpy as np
import pytest

from wrapomics._kernels.products import ALL_BINS, BINS, UNIT, count_products, exact_products, find_products, rounded


def unit_columns(n, d, seed):
    values = np.random.default_rng(seed).normal(size=(n, d))
    values[:, -1] = -values[:, 0]
    return values / np.linalg.norm(values, axis=0)


@pytest.mark.parametrize("room", [0, 1100, 10**4])
@pytest.mark.parametrize(("n", "d", "others"), [(1, 2, None), (5, 33, None), (101, 100, 3), (2000, 64, 65)])
def test_all_pairs_are_counted_and_found_within_the_error(n, d, others, room):
    A = unit_columns(n, d, 0)
    B = A if others is None else unit_columns(n, others, 1)
    left, right = rounded(A), None if others is None else rounded(B)
    counted = count_products(left, right, np.arange(ALL_BINS) % 500 < 200, room)
    counts = counted.counts
    is_pair = np.triu(np.ones((d, d), bool), 1) if others is None else np.ones((d, others), bool)
    r = A.T @ B
    rough = np.floor(A.T * UNIT + 0.5) @ np.floor(B * UNIT + 0.5) / UNIT**2
    assert abs(rough - r).max() <= 1.001 * (left.error + (right or left).error) + 1e-15
    bins = (abs(rough * UNIT**2).round().astype("f4") * np.float32(BINS / UNIT**2)).astype(int)
    np.testing.assert_array_equal(counts[1:], np.bincount(bins[is_pair], minlength=len(counts))[1:])

    for is_wanted in (np.random.default_rng(2).random(len(counts)) < share for share in (0, 0.1, 1)):
        places = find_products(left, right, counted, is_wanted)
        assert sorted(map(tuple, places.T)) == list(map(tuple, np.argwhere(is_pair & is_wanted[bins])))
        np.testing.assert_allclose(exact_products(left.rows, (right or left).rows, places), r[*places], atol=1e-14)

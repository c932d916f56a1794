import naive
import numpy as np
import pytest
from helpers import close, same

import wrapomics as wo
from wrapomics._kernels.compiling import Out, kernel
from wrapomics._kernels.elementwise import ColumnRules, ElementwiseMap
from wrapomics._kernels.lanes import LANES, put
from wrapomics._kernels.moments import block_moments, pooled
from wrapomics._kernels.tiles import median, new_tiles, sort


@kernel
def sort_tile(tile: "Out", n: int):
    sort(tile, n)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_network_sorts_any_length(dtype):
    rng = np.random.default_rng(0)
    for n in [*range(300), 511, 512, 513, 1000, 2049, 4097, 20_001]:
        tile = new_tiles(1, n, dtype)[0]
        tile[:n] = rng.normal(size=(n, LANES)).round(2)
        tile[:n][rng.random((n, LANES)) < 0.05] = np.inf
        expected = np.sort(tile[:n], axis=0)
        sort_tile(tile, n)
        same(tile[:n], expected)


@kernel
def median_of_tile(tile: "Out", n: int, out: "Out"):
    middle, count = median(tile, n)
    put(out, 0, middle)
    put(out, 1, count)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_median_skips_any_number_of_gaps(dtype):
    rng = np.random.default_rng(0)
    for n in [*range(1, 140), 257, 1000]:
        values = rng.normal(size=(n, LANES)).round(1).astype(dtype)
        values[1:][rng.random((n - 1, LANES)) < np.linspace(0, 0.9, LANES)] = np.nan
        tile, out = new_tiles(2, max(n, 2), dtype)
        tile[:n] = np.where(np.isnan(values), rng.choice([np.nan, np.inf, -np.inf], values.shape), values)
        median_of_tile(tile, n, out)
        same(out[:2], [np.nanmedian(values, axis=0), (~np.isnan(values)).sum(axis=0)])


def test_psi_in_float32_is_as_accurate_as_float32():
    z = np.linspace(-6, 6, 12_000, dtype=np.float32).reshape(-1, 20)
    rules = ColumnRules(loc=np.zeros(20), scale=1.0, centre=0.0, multiplier=1.0, fill=0.0, zero=0.0).stacked()
    for transform in (wo.transforms.Wrap(), wo.transforms.Wrap(1, 6), wo.transforms.Sigmoid()):
        close(ElementwiseMap(transform._psi_params, rules).dense(z), transform.psi(z.astype(np.float64)), 1e-6)


def test_a_kernel_refuses_an_output_that_it_would_misaddress():
    with pytest.raises(ValueError, match="contiguous"):
        sort_tile(np.zeros((4, 32))[:, ::2], 3)


def test_vector_tanh_is_as_accurate_as_numpys():
    z = np.concatenate([np.linspace(-25, 25, 20_001), np.geomspace(1e-200, 1, 200), [np.inf, -np.inf]])
    np.testing.assert_allclose(wo.transforms.Sigmoid().psi(z), np.tanh(z), rtol=2e-14)


def test_psi_matches_the_papers_constants():
    z = np.linspace(-6, 6, 1201)
    close(wo.transforms.Wrap().psi(z), naive.psi(z), 1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_pooled_moments_equal_those_of_the_whole(unit):
    X = np.random.default_rng(0).normal(5, 2, (100, 19))
    X[:40, 3] = X[7, 0] = np.nan
    found = pooled([block_moments(part * unit) for part in np.split(X, [30, 31, 80])])
    close(found.mean / unit, np.nanmean(X, axis=0))
    close(found.sd / unit, np.nanstd(X, axis=0, ddof=1))

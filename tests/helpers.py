"""Data and comparisons that many tests use."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import wrapomics as wo


def reference(name, **options):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv", **{"index_col": 0, **options})


def modules(n=60, d=40, rng=0, **options):
    return wo.datasets.simulate(n, d, **{"n_modules": max(d // 10, 1), "shift": 6, "rng": rng, **options}).X


def with_zeros(n=120, d=36, rng=0):
    """Variables from no zeros to nothing else, and a discrete one."""
    generator = np.random.default_rng(rng)
    X = (modules(n, d, rng) + 8) * (generator.random((n, d)) >= np.clip(np.linspace(-0.7, 1, d), 0, 1))
    X[:, 3] = generator.integers(0, 3, n)
    return X


def dense(values):
    if hasattr(values, "compute"):
        values = values.compute()
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def close(actual, expected, tolerance=1e-9):
    actual, expected = dense(actual), dense(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def same(actual, expected):
    assert dense(actual).shape == dense(expected).shape
    np.testing.assert_array_equal(dense(actual), dense(expected))


def peak_bytes(function):
    function()  # compiling allocates too
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def unit_vectors(Y, dtype=np.float64):
    """Pearson's correlation of the rows of Y, in the form that a search takes."""
    from wrapomics._kernels.tiles import aligned_empty, padded
    from wrapomics._search.exact import DenseCorrelation

    centred = Y - Y.mean(axis=1, keepdims=True)
    vectors = aligned_empty((len(Y), padded(Y.shape[1])), dtype)
    vectors[:, : Y.shape[1]] = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9)
    return DenseCorrelation(vectors, Y.shape[1])


def true_recall(found, exact):
    strong = abs(exact.correlations) >= 0.5
    hits = sum(
        np.isin(row[mask], other).sum() for row, mask, other in zip(exact.indices, strong, found.indices, strict=True)
    )
    return hits / strong.sum()


def counts(n, d, rng=0, factors=0):
    """Negative binomial counts, with unlike depths and dispersions, and perhaps factors that all genes share."""
    generator = np.random.default_rng(rng)
    means = np.exp(generator.normal(5, 1.3, d))
    dispersions = (0.03 + 1 / means) * np.exp(generator.normal(0, 0.4, d))
    shared = 0.3 * generator.standard_normal((n, factors)) @ generator.standard_normal((factors, d))
    expected = means * np.exp(shared + generator.normal(0, 0.3, (n, 1)))
    return generator.negative_binomial(1 / dispersions, 1 / (1 + dispersions * expected))


def cells(n=1500, d=120, level=0.0, module=0, seed=0):
    """Counts of unequal depth, and those depths. The first ``module`` genes share a factor."""
    rng = np.random.default_rng(seed)
    depth = np.exp(rng.normal(0, 0.6, n))
    logs = rng.uniform(level - 1.5, level + 1.5, d) + rng.normal(0, 0.4, (n, d))
    logs[:, :module] += 0.7 * rng.normal(size=(n, 1))
    return rng.poisson(depth[:, None] * np.exp(logs)).astype(float), depth

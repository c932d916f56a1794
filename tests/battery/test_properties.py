"""Invariances, on seeded random data."""

import warnings

import numpy as np
from helpers import close, modules, same, with_zeros
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import wrapomics as wo

seeds = st.integers(0, 10**6)
tables = st.builds(modules, st.integers(12, 70), st.integers(2, 40), seeds, missing=st.sampled_from([0, 0.05]))
scales = st.sampled_from(["mcd", "mad", "biweight"])


def quietly(test):
    def run(*args, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wo.WrapomicsWarning)
            return test(*args, **options)

    return run


wrap, corr, cov, fastddc, ddc = map(quietly, (wo.wrap, wo.corr, wo.cov, wo.fastddc, wo.ddc))


@given(tables, seeds, scales)
def test_shifts_scales_and_sign_flips_carry_through(X, seed, scale):
    rng, d = np.random.default_rng(seed), X.shape[1]
    sign = rng.choice([-1, 1], d)
    factor = sign * 10 ** rng.uniform(-6, 6, d)
    shift = factor * rng.normal(0, 50, d)
    Y = X * factor + shift
    close((wrap(Y, scale=scale) - shift) / factor, wrap(X, scale=scale), 1e-8)
    close(corr(Y, scale=scale), corr(X, scale=scale) * np.outer(sign, sign), 1e-8)
    for method in (fastddc, ddc):  # by default, whether a variable is positive bears on its transform
        close(method(Y, calibrated=False).residuals, method(X, calibrated=False).residuals * sign, 1e-6)


@given(tables, seeds)
def test_reordering_rows_and_columns_reorders_the_results(X, seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(X.shape[0]), rng.permutation(X.shape[1])
    Y = X[rows][:, columns]
    same(wrap(Y), wrap(X)[rows][:, columns])
    close(corr(Y), corr(X)[columns][:, columns])
    close(fastddc(Y).residuals, fastddc(X).residuals[rows][:, columns], 1e-7)


@given(st.integers(25, 90), seeds, st.sampled_from(["auto", "value", "keep", "missing"]), scales)
def test_sparse_equals_dense(n, seed, zeros, scale):
    X = with_zeros(n, 20, seed)
    for call in (wrap, cov, lambda *args, **options: fastddc(*args, **options).flags):
        close(call(sparse.csr_array(X), zeros=zeros, scale=scale), call(X, zeros=zeros, scale=scale))


@given(tables, st.sampled_from(sorted(wo.transforms._BY_NAME)))
def test_correlation_matrices_are_positive_semidefinite(X, transform):
    r = corr(X, transform=transform, pairwise=False)
    same(r, r.T)
    same(np.diag(r), np.ones(len(r)))
    assert abs(r).max() <= 1
    assert np.linalg.eigvalsh(r).min() > -1e-10

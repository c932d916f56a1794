"""Values and containers that have tripped up other tools."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, dense, modules, same, with_zeros
from scipy import sparse

import wrapomics as wo

CALLS = {
    "loc_scale": lambda X: np.array(wo.loc_scale(X)),
    "wrap": wo.wrap,
    "corr": wo.corr,
    "cov": wo.cov,
    "neighbors": lambda X: wo.neighbors(X, k=4).correlations,
    "fastddc": lambda X: wo.fastddc(X).imputed,
    "ddc": lambda X: wo.ddc(X).imputed,
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e300), (np.float64, -1.7e308), (np.float32, 1e38)])
def test_one_absurd_cell_is_just_an_outlier(call, dtype, huge):
    X, Y = (modules().astype(dtype) / 100 for _ in range(2))
    X[3, 5], Y[3, 5] = huge, np.copysign(1e6, huge)
    close(call(X), call(Y), 1e-6)
    assert wo.fastddc(X).flags[3, 5] == np.sign(huge)


@pytest.mark.parametrize(("factor", "shift"), [(1e-15, 0), (1e-200, 0), (1e200, 0), (1, 1e9)])
def test_units_do_not_matter(factor, shift):
    X = modules()
    close(wo.corr(X * factor + shift), wo.corr(X), 1e-5)
    for method in (wo.fastddc, wo.ddc):
        same(method(X * factor + shift).flags, method(X).flags)


@pytest.mark.parametrize("n", [3, 7, 10, 49, 1000])
def test_a_constant_has_nan_correlations_and_harms_no_other(n, quiet):
    X = modules(n, 5)
    r = wo.corr(np.column_stack([np.full(n, 0.1), X]))
    assert np.isnan(r[0]).all()
    assert np.isnan(r[:, 0]).all()
    close(r[1:, 1:], wo.corr(X))
    assert not wo.cov(np.column_stack([np.full(n, 0.1), X]))[0].any()


def test_a_small_study_full_of_ties_gets_one_summary():
    X = np.random.default_rng(0).poisson(2, (8, 300))
    with pytest.warns(wo.WrapomicsWarning, match=r"discrete.*no_spread") as caught:
        wrapped = wo.wrap(X)
    assert len(caught) == 1
    assert np.isfinite(wrapped).all()


@pytest.mark.parametrize("method", [wo.fastddc, wo.ddc])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_of_columns_and_rows_leave_ordinary_residuals(method, dtype):
    X = modules(100, 4, loading=0, outliers=0)
    X = np.column_stack([X, X[:, 0], -X[:, 1], 3 * X[:, 2] + 7])[[0, *range(100)]].astype(dtype)
    assert abs(method(X).residuals).max() < 5


@pytest.mark.parametrize("call", [wo.wrap, lambda X: wo.fastddc(X).residuals])
def test_infinities_and_empty_lines_are_missing_and_counted(call):
    X = modules()
    X[1:3, 0], X[5], X[:, 7] = -np.inf, np.nan, np.nan
    with pytest.warns(wo.WrapomicsWarning, match=r"1 missing.*2 infinite values.*1 row with nothing") as caught:
        found = call(X)
    assert len(caught) == 1
    with pytest.warns(wo.WrapomicsWarning):
        same(found, call(np.where(np.isinf(X), np.nan, X)))


@every_call
@pytest.mark.parametrize("shape", [(0, 4), (1, 4), (2, 4), (9, 0)])
def test_too_little_data_is_an_error_that_says_what_is_needed(call, shape):
    with pytest.raises(ValueError, match=r"At least 3 rows.*1 column"):
        call(np.ones(shape))


def test_no_usable_column():
    with pytest.raises(ValueError, match=r"at least one numeric variable.*3 discrete"):
        wo.fastddc(np.ones((20, 3)))


def test_one_column_and_a_vector_agree():
    x = modules(60, 1)
    same(wo.wrap(x[:, 0]), wo.wrap(x)[:, 0])
    same(wo.loc_scale(x[:, 0]), np.ravel(wo.loc_scale(x)))
    same(wo.corr(x[:, 0]), [[1.0]])
    loc, scale = wo.loc_scale(x)
    close(wo.fastddc(x[:, 0], calibrated=False).residuals, ((x - loc) / scale)[:, 0])


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.float16])
def test_long_narrow_vectors_equal_their_float_copy(dtype):
    X = np.random.default_rng(0).integers(0, 256, (70_000, 2)).astype(dtype)
    same(wo.wrap(X), wo.wrap(X.astype(float)))
    same(wo.corr(X), wo.corr(X.astype(float)))


@pytest.mark.parametrize("call", [wo.corr, wo.cov])
def test_a_million_variables_are_refused_with_the_remedy(call):
    with pytest.raises(ValueError, match=r"8.0 TB.*neighbors"):
        call(np.broadcast_to(1.0, (5, 1_000_000)))


def _read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def _untidy(X):
    """Unsorted and duplicate entries, stored zeros, and 64-bit indices."""
    n, d = X.shape
    data = np.hstack([X[:, ::-1] / 2, X / 2]).ravel()
    indices = np.tile(np.r_[np.arange(d)[::-1], np.arange(d)], n)
    return sparse.csr_array((data, indices.astype(np.int64), np.arange(n + 1, dtype=np.int64) * 2 * d), shape=X.shape)


def _stored_zeros(X):
    matrix = sparse.csr_matrix(X + 1e3)
    matrix.data[:] = X.ravel()
    return matrix


CONTAINERS = {
    "read-only": _read_only,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda X: X.astype(">f8"),
    "masked": lambda X: np.ma.masked_equal(np.nan_to_num(X, nan=-666), -666),
    "lists": lambda X: X.tolist(),
    "objects": lambda X: X.astype(object),
    "frame": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Float64"),
    "arrow": lambda X: pd.DataFrame(X).astype("float64[pyarrow]"),
    "object frame": lambda X: pd.DataFrame(X).astype("Float64").astype(object),
    "untidy": _untidy,
    "stored zeros": _stored_zeros,
    **{
        kind.__name__: kind
        for kind in (sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, sparse.coo_array)
    },
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_answer_and_is_left_alone(container, quiet):
    import pickle

    X = with_zeros()
    X[5, 1] = np.nan
    given = container(X)
    parts = [getattr(given, name) for name in ("data", "indices")] if hasattr(given, "indptr") else X
    before = pickle.dumps(parts)
    for call in CALLS.values():
        found = call(given)
        close(found.astype(float) if isinstance(found, pd.DataFrame) else found, call(X))
    assert pickle.dumps(parts) == before
    if sparse.issparse(given):
        assert type(wo.wrap(given)) is type(given)
    if isinstance(given, np.ndarray):
        same(np.ma.filled(given, np.nan).astype(float), X)


@every_call
def test_float32_stays_float32(call):
    assert dense(call(modules().astype(np.float32))).dtype == np.float32

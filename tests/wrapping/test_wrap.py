import naive
import numpy as np
import pandas as pd
import pytest
from helpers import close, dense, modules, peak_bytes, same, with_zeros
from scipy import integrate, sparse, stats

import wrapomics as wo


def statuses(X, **options):
    from anndata import AnnData

    return wo.pp.wrap(AnnData(X), copy=True, **options).var["wrapped_status"].tolist()


@pytest.mark.parametrize("method", ["mcd", "mad", "biweight"])
@pytest.mark.parametrize("n", [9, 16, 57, 700])
def test_estimates_equal_the_formulas_with_uneven_gaps(method, n, quiet):
    rng = np.random.default_rng(n)
    X = rng.standard_t(3, (n, 37))
    X[4:][rng.random((n - 4, 37)) < np.linspace(0, 0.95, 37)] = np.nan
    close(np.transpose(wo.loc_scale(X, scale=method)), [naive.loc_scale(x, method) for x in X.T], 1e-6)


def test_tied_half_samples_are_averaged():
    X = np.random.default_rng(0).integers(0, 25, (30, 50)).astype(float)
    close(np.transpose(wo.loc_scale(X)), [naive.loc_scale(x) for x in X.T], 1e-6)


def test_the_centre_comes_back_bit_for_bit_and_the_rest_follows_psi():
    X = modules() * 3.7 + 11
    (loc, scale), wrapped = wo.loc_scale(X), wo.wrap(X)
    z = (X - loc) / scale
    same(wrapped[abs(z) < 1.499], X[abs(z) < 1.499])
    close(wrapped, loc + scale * naive.psi(z), 1e-6)


@pytest.mark.parametrize(("b", "c"), [(1.3, 4), (0.1, 0.5), (2, 2.1), (1, 12), (3, 1e4)])
def test_constants_solve_their_equations_for_any_corners(b, c):
    transform = wo.transforms.Wrap(b, c)
    q1, q2 = transform._psi_params[3:]
    edges = {"a": 0, "b": min(c, 9), "points": [b]}
    A = 2 * integrate.quad(lambda z: transform.psi(z) ** 2 * stats.norm.pdf(z), **edges)[0]
    B = 2 * integrate.quad(lambda z: transform._derivative(z) * stats.norm.pdf(z), **edges)[0]
    assert q2 == pytest.approx(q1 * B / (2 * A), rel=1e-6)
    assert transform.psi(b + 1e-10) == pytest.approx(b)


def test_a_missing_cell_becomes_the_centre_or_stays_missing():
    X = modules(missing=0.1)
    gaps = np.isnan(X)
    close(wo.wrap(X)[gaps], np.broadcast_to(wo.loc_scale(X)[0], X.shape)[gaps])
    same(np.isnan(wo.wrap(X, keep_missing=True)), gaps)


def test_each_variable_gets_the_first_status_that_fits_in_one_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(5, 1, (40, 7))
    X[2:, 1], X[:, 2], X[:25, 3], X[:25, 4], X[:34, 5], X[:, 6] = np.nan, np.arange(40) % 3, 0, 7, 0, 0.1
    assert_warned = pytest.warns(wo.WrapomicsWarning, match="5 of 7 variables.*1 missing.*2 discrete.*2 no_spread")
    with assert_warned as caught:
        wrapped = wo.wrap(X)
    assert [warning.filename for warning in caught] == [__file__]
    same(wrapped[:, [1, 2, 4, 5, 6]], X[:, [1, 2, 4, 5, 6]])
    with pytest.warns(wo.WrapomicsWarning):
        assert statuses(X) == ["ok", "missing", "discrete", "nonzero", "no_spread", "no_spread", "discrete"]


def test_rounding_noise_is_no_spread(quiet):
    x = 0.3 + np.spacing(0.3) * np.random.default_rng(0).integers(-2, 3, (50, 1))
    assert statuses(x) == ["no_spread"]
    assert np.isnan(wo.corr(x)).all()


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_the_rules_for_zeros(container, quiet):
    x = np.random.default_rng(0).normal(10, 1, 100)
    x[-1] = 500
    X = np.column_stack([np.r_[np.zeros(70), x[70:]], np.r_[np.zeros(20), x[20:]]])
    alone = [np.r_[np.zeros(zeros), wo.wrap(x[zeros:])] for zeros in (70, 20)]
    wrapped = {rule: dense(wo.wrap(container(X), zeros=rule)) for rule in ("auto", "value", "keep", "missing")}
    close(wrapped["auto"][:, 0], alone[0])
    close(wrapped["auto"][:20, 1], np.full(20, naive.loc_scale(X[:, 1])[0]), 1e-6)
    same(wrapped["value"][:, 0], X[:, 0])
    close(wrapped["keep"], np.transpose(alone))
    close(wrapped["missing"], wo.wrap(np.where(X == 0, np.nan, X)))


def test_tall_data_is_fitted_on_a_seeded_sample_and_wrapped_throughout():
    X = modules(3000, 5, shift=100)
    sampled = wo.loc_scale(X, fit_rows=500)
    same(sampled, wo.loc_scale(sparse.csc_array(X), fit_rows=500))
    assert not np.array_equal(sampled, wo.loc_scale(X, fit_rows=500, rng=1))
    close(sampled, wo.loc_scale(X, fit_rows=None), 0.2)
    assert abs(wo.wrap(X, fit_rows=500)).max() < 2


def test_wrapping_a_real_group_away_is_reported():
    X = modules(100, 20)
    X[:35] += 30
    with pytest.warns(wo.WrapomicsWarning, match="In 20 variables, over a quarter"):
        wo.wrap(X)


def test_sparse_data_is_never_dense_as_a_whole(quiet):
    X = sparse.random_array((8000, 3000), density=0.005, format="csr", rng=0)
    assert peak_bytes(lambda: wo.wrap(X)) < 8000 * 3000
    assert wo.wrap(X).nnz == X.nnz


def test_sparse_parts_join_up(quiet):
    X = np.tile(with_zeros(700), (1, 200))
    close(wo.wrap(sparse.csr_matrix(X)), wo.wrap(X))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"b": 4, "c": 2}, ValueError, "0 < b < c"),
        ({"b": 0}, ValueError, "0 < b < c"),
        ({"c": np.inf}, ValueError, "huber"),
        ({"b": np.nan}, ValueError, "b must"),
        ({"b": "1"}, TypeError, "b must be a number"),
        ({"scale": "sd"}, ValueError, "'mcd', 'mad', 'biweight'"),
        ({"zeros": True}, ValueError, "zeros must be one of"),
        ({"transform": "tanh"}, ValueError, "'sigmoid'"),
        ({"transform": "huber", "c": 3}, ValueError, "no constant c"),
        ({"transform": wo.transforms.Wrap(), "b": 1}, ValueError, "own constants"),
        ({"fit_rows": 2}, ValueError, "at least 3"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"rng": "seed"}, TypeError, "rng"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        wo.wrap(modules(), **options)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.ones((4, 4, 4)), ValueError, "3 dimensions"),
        (np.ones((5, 2), complex), TypeError, "real numbers"),
        (np.array([["a", "b"]] * 4), TypeError, "real numbers"),
        ([[1, 2], [3]], TypeError, "rectangular"),
        (None, TypeError, "NoneType"),
        (pd.DataFrame({"a": list("1234")}), ValueError, "to_numeric"),
        (wo.datasets.simulate(5, 5), TypeError, "wrapomics.pp"),
    ],
)
def test_bad_data_is_named(data, error, message):
    with pytest.raises(error, match=message):
        wo.wrap(data)


def test_c_alone_may_lie_below_the_b_of_single_cells():
    from anndata import AnnData

    X = np.random.default_rng(0).normal(size=(200, 3))
    expected = wo.wrap(X, transform=wo.transforms.Wrap(1.5, 2.5))
    same(wo.wrap(X, c=2.5), expected)
    same(wo.pp.wrap(AnnData(X), c=2.5, copy=True).layers["wrapped"], expected)
    close(wo.estimators.WrapTransformer(c=2.5).fit_transform(X), expected)

"""The rank of a design, and the robust regression on it."""

import numpy as np
import pytest
from helpers import close
from scipy import optimize

from wrapomics._design.matrix import ColumnSpace
from wrapomics._design.regression import UNINFORMED_VARIANCE, ObservedDesign, robust_regression


def design_of(n, rng):
    """An intercept, all indicators of two and of three groups, and a quantity twice: rank 5 of 8 columns."""
    age = rng.normal(size=n)
    groups = [np.eye(size)[rng.permutation(np.arange(n) % size)] for size in (2, 3)]
    return np.column_stack([np.ones(n), *groups, age, age.astype(np.float32)])


def regress(Y, X, **options):
    return robust_regression(Y, ObservedDesign(ColumnSpace.of(X), np.isnan(Y)), **options)


def test_the_rank_is_right_at_every_size():
    rng = np.random.default_rng(0)
    for n in np.geomspace(12, 50_000, 60).astype(int):
        space = ColumnSpace.of(design_of(n, rng))
        assert space.rank == 5
        assert abs(space.from_coordinates).max() < 10


def test_a_group_of_one_keeps_its_rank_among_many():
    assert ColumnSpace.of(np.column_stack([np.ones(10**6), np.arange(10**6) == 0])).rank == 2


def test_contrasts_complete_the_basis():
    space = ColumnSpace.of(design_of(30, np.random.default_rng(0)))
    whole = np.hstack([space.basis, space.contrasts()])
    close(whole @ whole.T, np.eye(30))


@pytest.mark.parametrize("gaps", [0, 0.3, 0.9])
@pytest.mark.parametrize("n", [200, 5000])
def test_bounded_noise_gives_least_squares(n, gaps):
    rng = np.random.default_rng(0)
    X = design_of(n, rng)
    Y = rng.normal(0, 20, (6, 8)) @ X.T + rng.choice([-1, 1], (6, n))
    Y[rng.random(Y.shape) < gaps] = np.nan
    for y, coefficients in zip(Y, regress(Y, X).coefficients, strict=True):
        seen = ~np.isnan(y)
        close(X[seen] @ coefficients, X[seen] @ np.linalg.lstsq(X[seen], y[seen], rcond=1e-5)[0], 0.02)


def test_heavy_tails_give_hubers_estimate():
    rng = np.random.default_rng(0)
    X = design_of(400, rng)
    Y = rng.normal(0, 5, (4, 8)) @ X.T + rng.standard_t(2, (4, 400))
    fit = regress(Y, X)
    for y, residuals, scale in zip(Y, fit.residuals, fit.scale, strict=True):
        best = optimize.least_squares(lambda b, y=y: y - X[:, 1:-1] @ b, np.zeros(6), loss="huber", f_scale=2 * scale)
        assert abs(best.fun - residuals).max() < 0.05 * scale


@pytest.mark.parametrize("size", [10, 100, 900])
def test_an_outlier_does_not_pull_a_far_group_of_three(size):
    X = np.column_stack([np.ones(40), np.arange(40) < 3])
    Y = np.random.default_rng(0).normal(size=(50, 40)) + 30 * X[:, 1]
    Y[:, 0] += size
    assert np.median(abs(regress(Y, X, wrapping_width=1.7).coefficients[:, 1] - 30)) < 1


def test_variances_are_those_of_least_squares_and_huge_without_values():
    X = np.column_stack([np.ones(12), np.eye(3)[np.arange(12) % 3]])
    is_gap = np.zeros((3, 12), bool)
    is_gap[1, [0, 3, 6]] = is_gap[2, ::3] = True
    space = ColumnSpace.of(X)
    first_less_second = np.tile(space.from_coordinates @ [[0], [1], [-1], [0]], (3, 1, 1))
    variances = ObservedDesign(space, is_gap).variances(first_less_second)[:, 0]
    close(variances[:2], [1 / 4 + 1 / 4, 1 + 1 / 4], 1e-6)
    assert variances[2] > UNINFORMED_VARIANCE


def test_left_out_fits_are_those_of_refitting():
    rng = np.random.default_rng(0)
    X = design_of(30, rng)[:, :-1]
    y = np.where(np.arange(30) % 4 == 1, np.nan, rng.normal(size=30))
    others = [~np.isnan(y) & (np.arange(30) != at) for at in range(30)]
    expected = [X[at] @ np.linalg.lstsq(X[seen], y[seen], rcond=1e-5)[0] for at, seen in enumerate(others)]
    close(ObservedDesign(ColumnSpace.of(X), np.isnan(y)[None]).left_out_fits(y[None])[0], expected, 1e-6)

import numpy as np
import pytest
from helpers import close
from scipy import stats

import wrapomics as wo
from wrapomics import theory

INF = np.inf
PRINTED = [
    (0, 100, INF, INF, 1), (50, 40.5, 1.57, INF, 0.798), (20.6, 91.2, 3.14, INF, 0.977), (12.4, 100, INF, INF, 1),
    (16.3, 95.0, 3.34, INF, 0.987), (20.7, 88.9, 2.57, INF, 0.971), (28.3, 86.6, 2.73, INF, 0.965),
    (23.5, 95.0, 3.34, INF, 0.987), (29.2, 88.9, 2.57, INF, 0.971), (25.1, 89.0, 3.16, 4, 0.971),
    (28.1, 84.4, 2.79, 4, 0.958),
]  # fmt: skip
RHO = np.array([-1, -0.9, 0, 0.3, 0.7, 0.99, 0.99999, 1])


def test_table_2_to_its_printed_digits_but_for_four_roundings():
    table = theory.table().to_numpy() * [100, 100, 1, 1, 1]
    rounded = np.column_stack([column.round(digits) for column, digits in zip(table.T, (1, 1, 2, 1, 3), strict=True)])
    differences = {(i, j): rounded[i, j] for i, j in np.argwhere(rounded != PRINTED).tolist()}
    assert differences == {(4, 1): 94.9, (7, 1): 94.9, (9, 2): 3.17, (10, 4): 0.959}


def test_hubers_efficiency_in_closed_form():
    b = stats.norm.ppf(0.95)
    A = 0.9 - 2 * b * stats.norm.pdf(b) + 0.1 * b**2
    assert theory.efficiency(transform="huber", b=b) == pytest.approx((0.81 / A) ** 2, rel=1e-12)


@pytest.mark.parametrize(
    ("transform", "expected"),
    [("quadrant", 2 / np.pi * np.arcsin(RHO)), ("spearman", 6 / np.pi * np.arcsin(RHO / 2)), ("normal_scores", RHO)],
)
def test_xi_and_its_inverse_match_the_known_formulas(transform, expected):
    close(theory.xi(RHO, transform=transform), expected, 1e-8)
    close(theory.xi_inverse(expected, transform=transform), RHO, 1e-7)


@pytest.mark.parametrize("transform", ["wrap", "huber", "sigmoid", "truncated_normal_scores"])
def test_xi_is_what_the_estimator_tends_to(transform):
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 200_000)
    assert wo.corr(X, transform=transform)[0, 1] == pytest.approx(theory.xi(0.7, transform=transform), abs=0.004)
    assert wo.corr(X, transform=transform, consistent=True)[0, 1] == pytest.approx(0.7, abs=0.004)
    close(theory.xi_inverse(theory.xi(RHO, transform=transform), transform=transform), RHO, 1e-6)


def test_influence_at_any_rho_matches_the_quadrant_formula():
    expected = (np.array([1, -1]) - 2 / np.pi * np.arcsin(0.6)) * np.pi / 2 * np.sqrt(1 - 0.6**2)
    close(theory.influence([2, -3], 1, rho=0.6, transform="quadrant"), expected, 1e-8)


def test_wrapping_attains_its_change_of_variance_bound_along_the_fold():
    close(theory.change_of_variance([1.6, 2.5, 3.9]), np.full(3, 2 * 4.1517212), 1e-6)
    assert theory.change_of_variance(5) == 2


@pytest.mark.parametrize("transform", ["spearman", "normal_scores", "huber"])
def test_maximum_bias_is_reached_by_the_worst_outliers(transform):
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 200_000)
    far = np.linspace(50, 99, 10_000)
    X[:20_000] = np.column_stack([np.r_[far, -far], np.r_[-far, far]])
    # The theory takes the scale as known.
    r = np.corrcoef(X.clip(-1.5, 1.5).T) if transform == "huber" else wo.corr(X, transform=transform)
    down = theory.max_bias(0.1, rho=0.5, transform=transform).down
    assert r[0, 1] - theory.xi(0.5, transform=transform) == pytest.approx(down, abs=0.005)


def test_an_unbounded_transform_breaks_down_at_once():
    close(theory.max_bias([0, 1e-6], rho=0.3, transform="pearson"), [[0, 0.7], [0, -1.3]])


def test_impossible_arguments_are_named():
    with pytest.raises(ValueError, match="rho must lie between -1 and 1"):
        theory.xi(1.5)
    with pytest.raises(ValueError, match="eps must lie between 0 and 1"):
        theory.max_bias(-0.1)

import numpy as np
import pandas as pd
import pytest
from helpers import close, modules
from sklearn.covariance import graphical_lasso

import wrapomics as wo


def test_precision_inverts_the_covariance_in_any_units():
    X = modules(100, 8) * np.geomspace(1e-6, 1e6, 8)
    close(wo.precision(X) * np.outer(*[wo.loc_scale(X)[1]] * 2), np.linalg.inv(wo.corr(X)))


@pytest.mark.parametrize("n", [20, 200])
def test_the_lasso_is_scikit_learns_also_with_more_variables_than_samples(n):
    X = modules(n, 30)
    close(wo.precision(X, alpha=0.3), graphical_lasso(wo.cov(X), 0.3, enet_tol=1e-8, max_iter=500)[1], 1e-3)
    close(wo.precision(X * 10, alpha=0.3, standardize=True) * 100, wo.precision(X, alpha=0.3, standardize=True), 1e-4)


@pytest.mark.parametrize("call", [wo.precision, wo.mahalanobis])
def test_a_singular_covariance_names_its_cause_and_remedy(call):
    X = modules(60, 5)
    with pytest.raises(ValueError, match=r"singular.*only 20 samples.*alpha"):
        call(modules(20, 30))
    with pytest.raises(ValueError, match=r"singular.*combinations.*alpha"):
        call(X[:, [0, 1, 2, 0]])
    with pytest.raises(ValueError, match=r"singular.*constant.*'flat'"):
        call(pd.DataFrame(X).assign(flat=1.0))


def test_the_giants_stand_out_only_by_robust_distance():
    stars = wo.datasets.stars()
    distances, cutoff = stars.wrap.mahalanobis(return_cutoff=True)
    giants = [10, 19, 29, 33]
    assert distances[giants].min() > 3 * cutoff > 1.5 * distances.drop(giants).max()
    assert stars.wrap.mahalanobis(transform="pearson").max() < 1.1 * cutoff


def test_a_row_with_gaps_is_measured_on_what_it_has():
    X = modules(80, 5, missing=0.1)
    X[0, 0] = 1e300
    gaps, covariance = X - wo.wrap(X).mean(axis=0), wo.cov(X)
    distances = wo.mahalanobis(X)
    assert 1e299 < distances[0] < np.inf
    for gap, distance in zip(gaps[1:], distances[1:], strict=True):
        seen = np.isfinite(gap)
        assert distance**2 == pytest.approx(gap[seen] @ np.linalg.solve(covariance[seen][:, seen], gap[seen]))

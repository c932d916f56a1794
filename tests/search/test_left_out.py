"""The search that serves all leave-one-out folds, against a regression and all correlations for each fold."""

import numpy as np
import pytest

from wrapomics._search.exact import left_out_candidates


def _residuals(Y, design):
    return Y - Y @ np.linalg.pinv(design).T @ design.T


@pytest.mark.parametrize(("n", "d", "groups"), [(5, 2, 1), (5, 17, 1), (8, 700, 2), (12, 2500, 4)])
@pytest.mark.parametrize("min_corr", [0.0, 0.5, 0.95])
def test_the_candidates_hold_each_folds_true_neighbours(n, d, groups, min_corr):
    rng = np.random.default_rng(d)
    Y, design = rng.standard_t(3, (d, n)), np.eye(groups)[np.arange(n) % groups]
    k = min(30, d - 1)
    found = left_out_candidates(_residuals(Y, design), np.diag(design @ np.linalg.pinv(design)), k, min_corr)
    for fold in range(n):
        r = abs(np.corrcoef(_residuals(np.delete(Y, fold, axis=1), np.delete(design, fold, axis=0))))
        np.fill_diagonal(r, -1)
        offered = np.where(found[fold] >= 0, np.take_along_axis(r, found[fold], axis=1), -1)
        ours, true = (-np.sort(-values, axis=1)[:, :k] for values in (offered, r))
        np.testing.assert_allclose(ours[true >= min_corr], true[true >= min_corr], atol=1e-4)


def test_a_variable_that_varies_in_the_left_out_sample_alone_has_no_neighbours_there():
    Y = np.random.default_rng(0).normal(size=(200, 8))
    Y[0] = np.arange(8) == 3
    found = left_out_candidates(Y - Y.mean(axis=1, keepdims=True), np.full(8, 1 / 8), 10, 0.5)
    assert (found[3, 0] == -1).all()
    assert not (found[3] == 0).any()
    assert (found[2, 0] > 0).any()

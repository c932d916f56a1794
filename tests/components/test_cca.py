import numpy as np
import pytest
from helpers import close, modules
from scipy import linalg

import wrapomics as wo


def test_canonical_correlations_solve_the_eigenproblem():
    X = modules(200, 9, n_modules=2) * np.arange(1, 10)
    C, fit = wo.cov(X), wo.cca(X[:, :5], X[:, 5:])
    squares = linalg.eigvalsh(C[5:, :5] @ np.linalg.solve(C[:5, :5], C[:5, 5:]), C[5:, 5:])[::-1]
    close(fit.correlations, np.sqrt(squares))
    close(fit.x_weights.T @ C[:5, 5:] @ fit.y_weights, np.diag(fit.correlations))
    close(fit.y_scores, (X - wo.wrap(X).mean(axis=0))[:, 5:] @ fit.y_weights)


def test_canonical_correlation_needs_a_ridge_when_wide():
    X = modules(20, 40)
    with pytest.raises(ValueError, match=r"singular.*ridge"):
        wo.cca(X[:, :30], X[:, 30:])
    assert wo.cca(X[:, :30], X[:, 30:], ridge=0.3, n_comps=2).x_scores.shape == (20, 2)
    with pytest.raises(ValueError, match="at most 10"):
        wo.cca(X[:, :30], X[:, 30:], n_comps=11)

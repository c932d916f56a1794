"""The eigensolver agrees with the singular value decomposition."""

import numpy as np
import pytest
from helpers import close

from wrapomics._eigen import block_lanczos, leading_eigenpairs, principal_axes


@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (3, 2, 2), (8, 200, 5), (300, 150, 4)])
def test_each_route_gives_the_singular_vectors(n, d, k):
    X = np.random.default_rng(0).normal(size=(n, d))
    _, singular, axes = np.linalg.svd(X, full_matrices=False)
    direct = leading_eigenpairs(X.T @ X, k)
    iterated = block_lanczos(lambda vectors: X.T @ (X @ vectors), d, k, 0, 1e-10)
    for values, _ in (direct, iterated):
        close(values, singular[:k] ** 2, 1e-8)
    for vectors in (direct[1], iterated[1], principal_axes(X, k)):
        close(abs(axes[:k] @ vectors), np.eye(k), 1e-6)


def test_a_singular_matrix_has_no_negative_eigenvalue():
    X = np.random.default_rng(0).normal(size=(2, 30))
    assert leading_eigenpairs(X.T @ X, 30)[0].min() == 0

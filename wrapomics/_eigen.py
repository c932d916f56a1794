"""The leading eigenvalues and eigenvectors of a Gram matrix, which give every method its principal components."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from ._runtime.messages import warn
from ._runtime.parallel import progress_bar

# The sizes of block Lanczos, which affect only its speed.
_MAX_PASSES = 300
_EXTRA_VECTORS = 8  # in a block, beyond the k that are wanted
_BLOCKS_KEPT = 8  # before a restart
BLOCKS_AFTER_RESTART = 3


def leading_eigenpairs(gram: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``k`` largest eigenvalues of a Gram matrix, from the largest down, and their eigenvectors as columns.

    An eigenvalue that rounding made negative is 0.
    """
    values, vectors = eigh(gram, subset_by_index=(len(gram) - k, len(gram) - 1))
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def principal_axes(centred: np.ndarray, k: int) -> np.ndarray:
    """Return the first ``k`` principal axes of some rows as columns, from the Gram matrix of the shorter side."""
    if len(centred) >= centred.shape[1]:
        return leading_eigenpairs(centred.T @ centred, k)[1]
    return np.asarray(np.linalg.qr(centred.T @ leading_eigenpairs(centred @ centred.T, k)[1])[0])


def positive_signs(vectors: np.ndarray) -> np.ndarray:
    """Return the signs that make each column's largest entry positive, as in scikit-learn."""
    return np.where(vectors.max(axis=0) >= -vectors.min(axis=0), 1.0, -1.0)


def block_lanczos(
    multiply: Callable[[np.ndarray], np.ndarray], d: int, k: int, seed: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `leading_eigenpairs` of a d x d Gram matrix that is never formed, but which ``multiply`` applies.

    It works on blocks of vectors, with thick restarts. ARPACK would take one vector for each pass over the data, and a
    pass may mean reading a disk.
    """
    width = min(k + _EXTRA_VECTORS, d)
    basis = images = np.empty((d, 0))
    new = np.random.default_rng(seed).standard_normal((d, width))
    with progress_bar("Principal components", _MAX_PASSES) as advance:
        for _ in range(_MAX_PASSES):
            new = new[:, : d - basis.shape[1]]
            for _again in range(2):  # a second orthogonalisation removes what rounding left of the first
                new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
            basis = np.hstack([basis, new])
            images = np.hstack([images, multiply(new)])
            values, weights = leading_eigenpairs(basis.T @ images, basis.shape[1])
            vectors = basis @ weights[:, :width]
            new = images @ weights[:, :width] - vectors * values[:width]
            errors = np.linalg.norm(new, axis=0)
            if errors[:k].max() <= tolerance * values[0] or basis.shape[1] == d:
                break
            new = new[:, errors > 0.1 * tolerance * values[0]]
            if basis.shape[1] >= _BLOCKS_KEPT * width:
                basis = basis @ weights[:, : BLOCKS_AFTER_RESTART * width]
                images = images @ weights[:, : BLOCKS_AFTER_RESTART * width]
            advance()
        else:
            warn(
                f"The components converged only to {errors[:k].max() / values[0]:.0e}: their variances are nearly tied."
            )
    return values[:k], vectors[:, :k]

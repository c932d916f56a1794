"""Kernels of the robust regression on a design, for variables in rows that have gaps."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, helper, kernel


@helper
def _invert_in_place(A: Out) -> None:
    """Invert a positive definite matrix by Gauss-Jordan elimination, which needs no pivoting for these."""
    size = len(A)
    for k in range(size):
        pivot_row = A[k]
        inverse_pivot = 1.0 / pivot_row[k]
        pivot_row[k] = 1.0
        for b in range(size):
            pivot_row[b] *= inverse_pivot
        for a in range(size):
            if a != k:
                row = A[a]
                factor = row[k]
                row[k] = 0.0
                for b in range(size):
                    row[b] -= factor * pivot_row[b]


@kernel
def invert_observed_grams(basis: In, is_gap: In, ridge: float, out: Out) -> None:
    """Set ``out[j]`` to the inverse of BᵀB + ridge I, for those rows B of an orthonormal basis where j has values."""
    n, rank = basis.shape
    for j in range(len(is_gap)):
        n_gaps = 0
        for i in range(n):
            n_gaps += is_gap[j, i]
        subtracts_gaps = 2 * n_gaps < n  # from the identity, where that is less work than adding the observed rows
        gram = out[j]
        gram[:] = 0.0
        for a in range(rank):
            gram[a, a] = ridge + subtracts_gaps
        for i in range(n):
            if is_gap[j, i] == subtracts_gaps:
                row = basis[i]
                for a in range(rank):
                    factor = -row[a] if subtracts_gaps else row[a]
                    target = gram[a]
                    for b in range(rank):
                        target[b] += factor * row[b]
        _invert_in_place(gram)


@kernel
def _clip_rows(R: In, cutoffs: In, out: Out) -> None:
    for j in range(len(R)):
        row, target, cutoff = R[j], out[j], cutoffs[j]
        for i in range(len(row)):
            value = row[i] if row[i] == row[i] else 0.0
            value = value if value < cutoff else cutoff
            target[i] = value if value > -cutoff else -cutoff


def clipped_rows(R: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Return Huber's function of each row, with its own cutoff. Gaps become 0."""
    out = np.empty(R.shape)
    _clip_rows(R, cutoffs, out)
    return out

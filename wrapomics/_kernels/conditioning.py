"""Condition a normal vector on its observed entries, for each variable of the cohort model.

A variable's values y over the n samples have the precision matrix Q = P + gain u uᵀ, where P is shared by many
variables and u is the variable's own vector. With G its gaps, their conditional mean is y_G - Q_GG⁻¹ (Qy)_G, and their
covariance Q_GG⁻¹. The observed values then have the precision Q - Q_·G Q_GG⁻¹ Q_G·.
"""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, helper, kernel

# Added to the diagonal of Q_GG, as a share of it. Gaps that no observed value informs then get a huge variance.
_RIDGE = 1e-7
_ROUND = 16  # values that a vectorised loop takes at once; a remainder would be taken one by one


def new_scratch(n: int, most_gaps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Allocate the scratch space of `condition_on_observed`, for rows of n values."""
    return np.empty(n + 1, np.int64), np.empty((most_gaps, n + most_gaps + _ROUND)), np.empty((2, n + most_gaps))


@helper
def _subtract_earlier_rows(rows: Out, a: int, gap: int, width: int) -> None:
    """Take from row a each earlier row, times that row's entry in the column ``gap``. Four at a time save stores."""
    row = rows[a]
    for b in range(0, a - 3, 4):
        r0, r1, r2, r3 = rows[b], rows[b + 1], rows[b + 2], rows[b + 3]
        c0, c1, c2, c3 = r0[gap], r1[gap], r2[gap], r3[gap]
        for i in range(width):
            row[i] -= (c0 * r0[i] + c1 * r1[i]) + (c2 * r2[i] + c3 * r3[i])
    for b in range(a - a % 4, a):
        r0, c0 = rows[b], rows[b, gap]
        for i in range(width):
            row[i] -= c0 * r0[i]


@helper
def _eliminate(P: In, u: In, gain: float, gaps: Out, m: int, rows: Out) -> None:
    """Set ``rows[:m]`` to L⁻¹ Q_G· followed by L⁻¹, where L is the Cholesky factor of Q_GG."""
    n = len(u)
    for a in range(m):
        row = rows[a]
        shared = P[gaps[a]]
        own = gain * u[gaps[a]]
        for i in range(n):
            row[i] = shared[i] + own * u[i]
        row[n:] = 0.0
        row[n + a] = 1.0
        ridge = _RIDGE * row[gaps[a]]
        width = n + a + _ROUND - (n + a) % _ROUND
        _subtract_earlier_rows(rows, a, gaps[a], width)
        inverse_pivot = 1.0 / math.sqrt(max(row[gaps[a]], 0.0) + ridge)
        for i in range(width):
            row[i] *= inverse_pivot


@kernel
def condition_on_observed(
    P: In, U: In, gains: In, is_gap: In, gaps: Out, rows: Out, work: Out, Y: Out, gradient: Out, diagonal: Out
) -> None:
    """Fill the gaps of each row of Y, of shape (d, n), by their conditional means.

    On entry, ``gradient`` is Qy and ``diagonal`` is that of Q. On return they are those of the observed values alone,
    and in a gap they are 0 and the inverse of its conditional variance. ``gaps``, ``rows`` and ``work`` come from
    `new_scratch`.
    """
    n = Y.shape[1]
    change = work[0]  # Q_·G Q_GG⁻¹ (Qy)_G, followed by Q_GG⁻¹ (Qy)_G
    squares = work[1]  # the diagonal of Q_·G Q_GG⁻¹ Q_G·, followed by that of Q_GG⁻¹
    for j in range(len(Y)):
        m = 0
        for i in range(n):
            gaps[m] = i
            m += is_gap[j, i]
        _eliminate(P, U[j], gains[j], gaps, m, rows)
        work[:] = 0.0
        for a in range(m):
            row = rows[a]
            step = (gradient[j, gaps[a]] - change[gaps[a]]) * row[n + a]
            for i in range(n + a + 1):
                change[i] += step * row[i]
                squares[i] += row[i] * row[i]
        for i in range(n):
            gradient[j, i] -= change[i]
            diagonal[j, i] -= squares[i]
        for a in range(m):
            Y[j, gaps[a]] -= change[n + a]
            gradient[j, gaps[a]] = 0.0
            diagonal[j, gaps[a]] = 1.0 / squares[n + a]

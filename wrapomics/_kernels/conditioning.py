"""Condition a normal vector on its observed entries, for each variable of the cohort model.

A variable's values y over the n samples have the precision matrix Q = P + gain u uᵀ, where P is shared by many
variables and u is the variable's own vector. With G its gaps, their conditional mean is y_G - Q_GG⁻¹ (Qy)_G, and their
covariance Q_GG⁻¹. The observed values then have the precision Q - Q_·G Q_GG⁻¹ Q_G·.
"""

from __future__ import annotations

import math

from .compiling import In, Out, helper, kernel

# Added to the diagonal of Q_GG, as a share of it. Gaps that no observed value informs then get a huge variance.
_RIDGE = 1e-7


@helper
def _subtract_multiple(target: Out, source: Out, multiple: float) -> None:
    for i in range(len(target)):
        target[i] -= multiple * source[i]


@helper
def _eliminate(P: In, u: In, gain: float, gaps: Out, m: int, rows: Out) -> None:
    """Set ``rows[:m]`` to L⁻¹ Q_G·, where L is the Cholesky factor of Q_GG. Its columns G then hold Lᵀ."""
    for a in range(m):
        row = rows[a]
        shared = P[gaps[a]]
        own = gain * u[gaps[a]]
        for i in range(len(row)):
            row[i] = shared[i] + own * u[i]
        ridge = _RIDGE * row[gaps[a]]
        for b in range(a):
            _subtract_multiple(row, rows[b], rows[b, gaps[a]])
        pivot = math.sqrt(max(row[gaps[a]], 0.0) + ridge)
        inverse_pivot = 1.0 / pivot
        for i in range(len(row)):
            row[i] *= inverse_pivot
        row[gaps[a]] = pivot


@helper
def _solve_upper(rows: Out, gaps: Out, last: int, x: Out) -> None:
    """Replace ``x[:last + 1]`` by the solution of Lᵀ z = x, in the leading rows and columns of L."""
    for a in range(last, -1, -1):
        total = x[a]
        for b in range(a + 1, last + 1):
            total -= rows[a, gaps[b]] * x[b]
        x[a] = total / rows[a, gaps[a]]


@kernel
def condition_on_observed(
    P: In, U: In, gains: In, is_gap: In, gaps: Out, rows: Out, work: Out, Y: Out, gradient: Out, diagonal: Out
) -> None:
    """Fill the gaps of each row of Y, of shape (d, n), by their conditional means.

    On entry, ``gradient`` is Qy and ``diagonal`` is that of Q. On return they are those of the observed values alone,
    and in a gap they are 0 and the inverse of its conditional variance. ``gaps``, ``rows`` and ``work`` are scratch
    space, of the shapes (n + 1,), (most gaps, n) and (2, n).
    """
    step = work[0]
    column = work[1]
    for j in range(len(Y)):
        m = 0
        for i in range(Y.shape[1]):
            gaps[m] = i
            m += is_gap[j, i]
        _eliminate(P, U[j], gains[j], gaps, m, rows)
        for a in range(m):
            step[a] = gradient[j, gaps[a]] / rows[a, gaps[a]]
            _subtract_multiple(gradient[j], rows[a], step[a])
            for i in range(Y.shape[1]):
                diagonal[j, i] -= rows[a, i] * rows[a, i]
        _solve_upper(rows, gaps, m - 1, step)
        for a in range(m):
            Y[j, gaps[a]] -= step[a]
            gradient[j, gaps[a]] = 0.0
            diagonal[j, gaps[a]] = 0.0
        for a in range(m):  # the variances are the row sums of squares of the inverse of Lᵀ
            for b in range(a + 1):
                column[b] = b == a
            _solve_upper(rows, gaps, a, column)
            for b in range(a + 1):
                diagonal[j, gaps[b]] += column[b] * column[b]
        for a in range(m):
            diagonal[j, gaps[a]] = 1.0 / diagonal[j, gaps[a]]

"""Kernels of linear models on variables with gaps: regressions, conditional means and sums within groups."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, StridedIn, helper, intp, kernel
from .lanes import LANES, doubles, get_raw, lane, lane_sum, load, put, singles, where
from .scales import MAD_FACTOR, scale_step
from .tiles import median, new_tiles, read_tile

# ------------------------------------------------------------------------------
# Kernels of the robust regression on a design, for variables in rows that have gaps.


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


# ------------------------------------------------------------------------------
# Condition a normal vector on its observed entries, for each variable in the model of `outliers`.
#
# A variable's values y over the n samples have the precision matrix Q = P + gain u uᵀ, where P mixes two matrices
# that many variables share, and u is the variable's own vector. With G its gaps, their conditional mean is
# y_G - Q_GG⁻¹ (Qy)_G, and their covariance Q_GG⁻¹. The observed values then have the precision Q - Q_·G Q_GG⁻¹ Q_G·.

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
def _eliminate(P: In, mix: float, u: In, gain: float, gaps: Out, m: int, rows: Out) -> None:
    """Set ``rows[:m]`` to L⁻¹ Q_G· followed by L⁻¹, where L is the Cholesky factor of Q_GG."""
    n = len(u)
    for a in range(m):
        row = rows[a]
        first, second = P[0, gaps[a]], P[len(P) - 1, gaps[a]]
        own = gain * u[gaps[a]]
        for i in range(n):
            row[i] = first[i] + mix * (second[i] - first[i]) + own * u[i]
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
    P: In,
    mixes: In,
    U: In,
    gains: In,
    is_gap: In,
    gaps: Out,
    rows: Out,
    work: Out,
    Y: Out,
    gradient: Out,
    diagonal: Out,
) -> None:
    """Fill the gaps of each row of Y, of shape (d, n), by their conditional means.

    On entry, ``gradient`` is Qy and ``diagonal`` is that of Q. On return they are those of the observed values alone,
    and in a gap they are 0 and the inverse of its conditional variance. ``gaps``, ``rows`` and ``work`` come from
    `new_scratch`. P holds one or two matrices, and ``mixes`` each row's share of the last.
    """
    n = Y.shape[1]
    change = work[0]  # Q_·G Q_GG⁻¹ (Qy)_G, followed by Q_GG⁻¹ (Qy)_G
    squares = work[1]  # the diagonal of Q_·G Q_GG⁻¹ Q_G·, followed by that of Q_GG⁻¹
    for j in range(len(Y)):
        m = 0
        for i in range(n):
            gaps[m] = i
            m += is_gap[j, i]
        _eliminate(P, mixes[j], U[j], gains[j], gaps, m, rows)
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


# ------------------------------------------------------------------------------
# Scales and leave-one-out regressions for `outliers`. Arrays have a variable in each row, and NaN in the gaps.

_SCALE_STEPS = 3  # M-steps from the median; not tuned


@kernel
def _capped_root_mean_squares(R: StridedIn, square_cap: float, mean_capped: float, tiles: Out, out: Out) -> None:
    n = R.shape[1]
    tile = tiles[0]
    for first in range(0, len(R), LANES):
        read_tile(R.T, intp(0), n, first, tile)
        for i in range(n):
            put(tile, i, abs(get_raw(tile, i)))
        deviation, count = median(tile, n)
        scale = MAD_FACTOR * doubles(deviation)
        for _ in range(_SCALE_STEPS):
            scale = scale_step(tile, n, doubles(count), doubles(0.0), scale, square_cap, mean_capped)
        for at in range(min(LANES, len(R) - first)):
            out[first + at] = lane(scale, at)


def capped_root_mean_squares(R: np.ndarray, square_cap: float, mean_capped: float) -> np.ndarray:
    """Return each row's scale about 0, by M-steps from the median with ρ(z) = min(z², ``square_cap``)."""
    out = np.empty(len(R))
    _capped_root_mean_squares(R, square_cap, mean_capped, new_tiles(1, R.shape[1], R.dtype), out)
    return out


@helper
def _nonnegative_solution(aa: float, ab: float, bb: float, ay: float, by: float) -> tuple[float, float]:
    """Return the two coefficients, neither negative, of least squares with these sums of products."""
    determinant = aa * bb - ab * ab
    first = (bb * ay - ab * by) / determinant
    second = (aa * by - ab * ay) / determinant
    if first >= 0 and second >= 0:
        return first, second
    first = max(ay / aa, 0.0)
    second = max(by / bb, 0.0)
    return (first, 0.0) if first * ay >= second * by else (0.0, second)


@kernel
def regress_leaving_out(Y: In, A: In, B: In, prior: In, prior_weight: float, fitted: Out, coefficients: Out) -> None:
    """Regress each row of Y on those of A and B, with coefficients that are not negative and shrunk to ``prior``.

    Each value of ``fitted`` is from a regression without that sample. ``coefficients``, of shape (d, 2), are from all.
    """
    for j in range(len(Y)):
        aa = bb = prior_weight
        ab = 0.0
        ay = prior_weight * prior[0]
        by = prior_weight * prior[1]
        for i in range(Y.shape[1]):
            y, a, b = np.float64(Y[j, i]), np.float64(A[j, i]), np.float64(B[j, i])
            if y == y:
                aa, ab, bb, ay, by = aa + a * a, ab + a * b, bb + b * b, ay + a * y, by + b * y
        coefficients[j, 0], coefficients[j, 1] = _nonnegative_solution(aa, ab, bb, ay, by)
        for i in range(Y.shape[1]):
            y, a, b = np.float64(Y[j, i]), np.float64(A[j, i]), np.float64(B[j, i])
            first, second = coefficients[j, 0], coefficients[j, 1]
            if y == y:
                first, second = _nonnegative_solution(aa - a * a, ab - a * b, bb - b * b, ay - a * y, by - b * y)
            fitted[j, i] = first * a + second * b


# ------------------------------------------------------------------------------
# Sums within groups, under many labellings of the same samples.


@kernel
def within_sums(gram: In, labellings: In, out: Out) -> None:
    """Set ``out[t, g]`` to the sum of ``gram[i, j]`` over all i and j that labelling t puts in group g.

    Both inputs are float32, with rows padded to whole vectors. ``gram`` holds the upper triangle of a
    symmetric matrix, doubled off the diagonal.
    """
    for i in range(len(gram)):
        for t in range(len(labellings)):
            total = singles(0.0)
            for j in range(i - i % LANES, gram.shape[1], LANES):
                total = where(load(labellings, t, j) == labellings[t, i], total + load(gram, i, j), total)
            out[t, int(labellings[t, i])] += lane_sum(total)

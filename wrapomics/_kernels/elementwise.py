"""The ψ functions, and the map that applies one to every value of a matrix."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, helper, inlined, intp, kernel
from .lanes import (
    LANES,
    Vector,
    copysign,
    greater,
    is_single,
    lane,
    lesser,
    like,
    load,
    muladd,
    prefetch,
    store,
    where,
    with_lane,
)
from .tiles import aligned_empty

# ------------------------------------------------------------------------------
# The ψ functions, each defined here and nowhere else.
#
# Wrapping, from section 3 of the paper, is z for |z| <= b, q1 tanh(q2 (c - |z|)) sign(z) for b < |z| < c, and 0 beyond.

IDENTITY = 0.0
WRAP = 1.0
HUBER = 2.0
SIGMOID = 3.0

# (kind, b, c, q1, q2). Every ψ is the identity up to b, and beyond c it is 0.
PsiParams: TypeAlias = tuple[float, float, float, float, float]
IDENTITY_PARAMS: PsiParams = (IDENTITY, math.inf, math.inf, 0.0, 0.0)


_DIRECT_TANH_LIMIT = 2.5  # the default wrapping needs tanh up to 2.16


@inlined
def _tanh(x: Vector, small: bool) -> Vector:
    """Return tanh of x >= 0, to a few units in the last place. The C library's does not vectorise."""
    y = x if small else lesser(x, 20.0) * 0.125
    square = y * y
    # Lambert's continued fraction gives tanh(y) as a ratio of polynomials. It is cut after seven or twelve terms.
    if is_single(x):
        numerator = y * muladd(muladd(square + 378.0, square, 17325.0), square, 135135.0) * (1 / 135135)
        denominator = muladd(muladd(muladd(square, 28 / 135135, 3150 / 135135), square, 62370 / 135135), square, 1.0)
    else:
        numerator = muladd(square, 78.0, 75075.0)
        numerator = muladd(numerator, square, 18378360.0)
        numerator = muladd(numerator, square, 1571349780.0)
        numerator = muladd(numerator, square, 45831035250.0)
        numerator = y * muladd(numerator, square, 316234143225.0)
        denominator = muladd(square + 3003.0, square, 1351350.0)
        denominator = muladd(denominator, square, 192972780.0)
        denominator = muladd(denominator, square, 9820936125.0)
        denominator = muladd(denominator, square, 151242416325.0)
        denominator = muladd(denominator, square, 316234143225.0)
    if not small:
        for _ in range(3):  # tanh(2y) = 2 tanh(y) / (1 + tanh(y)²)
            doubled = (numerator + numerator) * denominator
            denominator = muladd(numerator, numerator, denominator * denominator)
            numerator = doubled
    return numerator / denominator


@inlined
def psi_tail(z: Vector, psi_params: PsiParams) -> Vector:
    """Return ψ(z) for |z| > b, and any number nearer to 0, where ψ is the identity. The kind is not `IDENTITY`."""
    kind, b, c, q1, q2 = psi_params
    if kind == HUBER:
        return copysign(like(z, b), z)
    x = q2 * greater(c - abs(z), 0.0) if kind == WRAP else abs(z)
    return copysign(q1 * _tanh(x, (kind == WRAP) & (q2 * (c - b) < _DIRECT_TANH_LIMIT)), z)


# ------------------------------------------------------------------------------
# Apply ψ to every value. The one formula of `ColumnRules` gives wrapped values, ψ-scores and z-scores.

# What a zero is, in a column.
ZERO_IS_VALUE = 0.0
ZERO_STAYS = 1.0
ZERO_IS_MISSING = 2.0

# The values of a row that are mapped together. Their rules stay in the first-level cache. In a row that is not
# contiguous, each value is in a cache line of its own, and only a few such lines stay for the next row.
_STRETCH = 128
_STRIDED_STRETCH = 32


class ColumnRules(NamedTuple):
    """How each column is mapped: x becomes ``(loc + scale * ψ((x - loc) / scale) - centre) * multiplier``.

    Each field has one entry for each column, or is a number for all. Where ``scale`` is NaN, ψ is skipped.
    """

    loc: np.ndarray | float
    scale: np.ndarray | float
    centre: np.ndarray | float
    multiplier: np.ndarray | float
    fill: np.ndarray | float  # the result for a missing value
    zero: np.ndarray | float  # ZERO_IS_VALUE, ZERO_STAYS or ZERO_IS_MISSING

    def stacked(self) -> np.ndarray:
        """Return the fields as the rows of one float64 array, which is how the kernels take them."""
        out = np.empty((len(self), *np.broadcast(*self).shape))
        for at, field in enumerate(self):
            out[at] = field
        return out


_N_FIELDS = len(ColumnRules._fields)
# The rows of the kernels' scratch array, which has a column for each value of a stretch. The rules' fields come first.
_LOC, _SCALE, _CENTRE, _MULTIPLIER, _FILL, _ZERO, _INVERSE_SCALE, _FOR_ZERO, _VALUES, _TAILS = range(10)


def _scratch(dtype: np.dtype) -> np.ndarray:
    """Allocate the scratch array. Its precision is that of the arithmetic."""
    work = aligned_empty((_TAILS + 1, _STRETCH + LANES), dtype)
    work[:] = 1
    return work


def _largest(out: np.ndarray) -> float:
    return float(np.finfo(out.dtype).max)


@inlined
def _within(x: Vector, largest: float) -> Vector:
    """Keep results within ±``largest``, since an overflow must not pass for a gap."""
    return greater(lesser(x, largest), -largest)


@helper
def _derive_rules(work: Out, width: int, largest: float) -> None:
    """Add the inverse scales. Turn the rule for zeros into a value to look for, 0 or NaN, and the result for it."""
    for j in range(0, width, LANES):
        zero = load(work, _ZERO, j)
        staying = _within((0.0 - load(work, _CENTRE, j)) * load(work, _MULTIPLIER, j), largest)
        store(work, _INVERSE_SCALE, j, 1.0 / load(work, _SCALE, j))
        store(work, _FOR_ZERO, j, where(zero == ZERO_STAYS, staying, load(work, _FILL, j)))
        store(work, _ZERO, j, where(zero == ZERO_IS_VALUE, like(zero, np.nan), 0.0))


@inlined
def _map_stretch(work: Out, width: int, psi_params: PsiParams, largest: float) -> None:
    """Map the values in the scratch array by its rules. Processors overlap two short loops better than a long one."""
    b = np.inf if psi_params[0] == IDENTITY else psi_params[1]
    for j in range(0, 0 if psi_params[0] == IDENTITY else width, LANES):
        z = (load(work, _VALUES, j) - load(work, _LOC, j)) * load(work, _INVERSE_SCALE, j)
        store(work, _TAILS, j, psi_tail(z, psi_params))
    for j in range(0, width, LANES):
        x, loc, centre = load(work, _VALUES, j), load(work, _LOC, j), load(work, _CENTRE, j)
        moved = muladd(load(work, _SCALE, j), load(work, _TAILS, j), loc - centre)
        result = where(abs((x - loc) * load(work, _INVERSE_SCALE, j)) > b, moved, x - centre)
        result = _within(result * load(work, _MULTIPLIER, j), largest)
        result = where(x == load(work, _ZERO, j), load(work, _FOR_ZERO, j), result)
        store(work, _VALUES, j, where(abs(x) < np.inf, result, load(work, _FILL, j)))


@inlined
def _read_stretch(X: StridedIn, i: int, left: int, width: int, work: Out, row: int) -> None:
    """Copy ``X[i, left:left + width]`` to a row of the scratch array."""
    whole = width - width % LANES
    for j in range(0, whole, LANES):
        if X.strides[1] == X.itemsize:
            store(work, row, j, load(X, i, left + j))
        else:
            values = load(work, row, j)
            for at in range(LANES):
                values = with_lane(values, at, X[np.uintp(i), np.uintp(left + j + at)])
            store(work, row, j, values)
    for j in range(whole, width):
        work[row, j] = X[i, left + j]


@inlined
def _write_stretch(work: Out, out: StridedOut, i: int, left: int, width: int) -> None:
    """Copy the mapped values to ``out[i, left:left + width]``."""
    whole = width - width % LANES
    for j in range(0, whole, LANES):
        values = load(work, _VALUES, j)
        if out.strides[1] == out.itemsize:
            store(out, i, left + j, values)
        else:
            for at in range(LANES):
                out[np.uintp(i), np.uintp(left + j + at)] = lane(values, at)
    for j in range(whole, width):
        out[i, left + j] = work[_VALUES, j]


@kernel
def _map_dense(
    X: StridedIn, rules: StridedIn, psi_params: PsiParams, largest: float, work: Out, out: StridedOut
) -> None:
    """Map X into ``out``, both of shape (n, d), by ``rules``, of shape (6, d)."""
    stretch = _STRETCH if X.strides[1] == X.itemsize and out.strides[1] == out.itemsize else _STRIDED_STRETCH
    for left in range(0, X.shape[1], stretch):
        width = min(stretch, X.shape[1] - left)
        for field in range(_N_FIELDS):
            _read_stretch(rules, field, left, width, work, field)
        _derive_rules(work, width, largest)
        for i in range(X.shape[0]):
            _read_stretch(X, i, left, width, work, intp(_VALUES))
            for j in range(left, left + width, LANES):  # a wrong address does no harm
                prefetch(X, i + 1, j)
                prefetch(out, i + 1, j)
            _map_stretch(work, width, psi_params, largest)
            _write_stretch(work, out, i, left, width)


@kernel
def _map_stored(values: In, columns: In, rules: In, psi_params: PsiParams, largest: float, work: Out, out: Out) -> None:
    """Map the stored ``values`` of a sparse matrix into ``out``, by ``rules``, of shape (d, 6)."""
    for start in range(0, len(values), _STRETCH):
        width = min(_STRETCH, len(values) - start)
        for j in range(width):
            work[_VALUES, j] = values[np.uintp(start + j)]
            for field in range(_N_FIELDS):
                work[field, j] = rules[np.uintp(columns[np.uintp(start + j)]), field]
        _derive_rules(work, width, largest)
        _map_stretch(work, width, psi_params, largest)
        for j in range(width):
            out[np.uintp(start + j)] = work[_VALUES, j]


class ElementwiseMap(NamedTuple):
    """A fitted elementwise transformation: ψ, and the fields of `ColumnRules` as the rows of an array."""

    psi_params: PsiParams
    rules: np.ndarray

    def columns(self, chosen: slice | np.ndarray) -> ElementwiseMap:
        """Return the same map for some of the columns."""
        return ElementwiseMap(self.psi_params, self.rules[:, chosen])

    def filled(self, fill: np.ndarray) -> ElementwiseMap:
        """Return the same map with other results for missing values."""
        return ElementwiseMap(self.psi_params, np.array(ColumnRules(*self.rules)._replace(fill=fill)))

    def dense(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Map a block. Either array may have any layout and precision. If both are float32, so is the arithmetic."""
        out = np.empty_like(X) if out is None else out
        _map_dense(X, self.rules, self.psi_params, _largest(out), _scratch(np.result_type(X, out)), out)
        return out

    def stored(self, values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """Map the stored values of a sparse matrix, given the column of each."""
        _map_stored(
            values, columns, self.rules.T, self.psi_params, _largest(out), _scratch(np.result_type(values, out)), out
        )


def linear_map(
    centre: np.ndarray, multiplier: np.ndarray, fill: float = np.nan, zero: float = ZERO_IS_VALUE
) -> ElementwiseMap:
    """Return the map from x to ``(x - centre) * multiplier``, with no ψ."""
    rules = ColumnRules(loc=centre, scale=np.nan, centre=centre, multiplier=multiplier, fill=fill, zero=zero)
    return ElementwiseMap(IDENTITY_PARAMS, rules.stacked())


def evaluate_psi(z: np.ndarray, psi_params: PsiParams) -> np.ndarray:
    """Return ψ(z) for a float64 array of any shape. At ±inf it gives ψ's limits."""
    if psi_params[0] == IDENTITY:
        return z.copy()
    rules = ColumnRules(loc=np.zeros(LANES), scale=1.0, centre=0.0, multiplier=1.0, fill=np.nan, zero=ZERO_IS_VALUE)
    finite = np.clip(z, -1e300, 1e300)  # the kernel would take ±inf for missing
    rows = np.resize(finite, (math.ceil(z.size / LANES), LANES))
    mapped = ElementwiseMap(psi_params, rules.stacked()).dense(rows)
    return mapped.ravel()[: z.size].reshape(z.shape)

"""Apply ψ to every cell. The one formula of `ColumnRules` gives wrapped values, ψ-scores and z-scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .compiling import In, Out, StridedIn, StridedOut, inlined, intp, kernel
from .lanes import LANES, Vector, doubles, get, greater, lesser, load, put, store, where
from .psi import IDENTITY, PsiParams, psi
from .tiles import new_tiles, read_tile, write_tile

# What a zero is, in a column.
ZERO_IS_VALUE = 0.0
ZERO_STAYS = 1.0
ZERO_IS_MISSING = 2.0

# Rows mapped together. Where rows are contiguous, they are few enough for the processor to prefetch each as a stream.
_ROWS = 64
_CONTIGUOUS_ROWS = 8


class ColumnRules(NamedTuple):
    """How each column is mapped: x becomes ``(loc + scale * ψ((x - loc) / scale) - centre) * multiplier``.

    Each field has one entry for each column, or is a number for all. Where ``scale`` is NaN, ψ is skipped.
    """

    loc: np.ndarray | float
    scale: np.ndarray | float
    centre: np.ndarray | float
    multiplier: np.ndarray | float
    fill: np.ndarray | float  # the result for a missing cell
    zero: np.ndarray | float  # ZERO_IS_VALUE, ZERO_STAYS or ZERO_IS_MISSING

    def stacked(self) -> np.ndarray:
        """Return the fields as the rows of one float64 array, which is how the kernels take them."""
        return np.array(np.broadcast_arrays(*self), dtype=np.float64)


_N_FIELDS = len(ColumnRules._fields)


@inlined
def _load_rules(rule: Out) -> tuple[Vector, ...]:
    """Load the fields of `ColumnRules`, and the inverse scale, as vectors that can stay in registers."""
    return get(rule, 0), get(rule, 1), get(rule, 2), get(rule, 3), get(rule, 4), get(rule, 5), 1.0 / get(rule, 1)


@inlined
def _apply(x: Vector, rule: tuple[Vector, ...], psi_params: PsiParams, largest: float) -> Vector:
    """Map 16 cells by their columns' rules, and keep the results within ±``largest``."""
    loc, scale, centre, multiplier, fill, zero, inverse_scale = rule
    z = (x - loc) * inverse_scale
    beyond_b = (abs(z) > psi_params[1]) & ((x != 0.0) | (zero != ZERO_STAYS))
    result = x - centre
    if psi_params[0] != IDENTITY:
        result = where(beyond_b, (loc - centre) + scale * psi(z, psi_params), result)
    result = greater(lesser(result * multiplier, largest), -largest)  # an overflow must not pass for a gap
    return where((abs(x) < np.inf) & ((x != 0.0) | (zero != ZERO_IS_MISSING)), result, fill)


@kernel
def _map_dense(X: StridedIn, rules: StridedIn, psi_params: PsiParams, tiles: Out, out: StridedOut) -> None:
    """Map X into ``out``, both of shape (n, d), by ``rules``, of shape (6, d)."""
    x = tiles[0]
    largest = np.float64(np.finfo(out.dtype).max)
    contiguous = X.strides[1] == X.itemsize and out.strides[1] == out.itemsize
    height = _CONTIGUOUS_ROWS if contiguous else _ROWS
    for top in range(0, X.shape[0], height):
        n = min(height, X.shape[0] - top)
        for left in range(0, X.shape[1], LANES):
            read_tile(rules, intp(0), intp(_N_FIELDS), left, tiles[1])
            rule = _load_rules(tiles[1])
            if contiguous and left + LANES <= X.shape[1]:
                for i in range(top, top + n):
                    store(out, i, left, _apply(doubles(load(X, i, left)), rule, psi_params, largest))
            else:
                read_tile(X, top, n, left, x)
                for i in range(n):
                    put(x, i, _apply(get(x, i), rule, psi_params, largest))
                write_tile(x, top, n, left, out)


@kernel
def _map_stored(values: In, columns: In, rules: In, psi_params: PsiParams, tiles: Out, out: Out) -> None:
    """Map the stored ``values`` of a sparse matrix into ``out``, by ``rules``, of shape (d, 6)."""
    x = tiles[0]
    rule = tiles[1]
    for start in range(0, len(values), _ROWS * LANES):
        size = min(_ROWS * LANES, len(values) - start)
        for first in range(0, size, LANES):
            width = min(LANES, size - first)
            for at in range(width):
                x[0, at] = values[np.uintp(start + first + at)]
                column = np.uintp(columns[np.uintp(start + first + at)])
                for field in range(_N_FIELDS):
                    rule[field, at] = rules[column, field]
            put(x, 0, _apply(get(x, 0), _load_rules(rule), psi_params, np.float64(np.finfo(out.dtype).max)))
            for at in range(width):
                out[np.uintp(start + first + at)] = x[0, at]


class ElementwiseMap(NamedTuple):
    """A fitted cell-by-cell transformation: ψ, and the fields of `ColumnRules` as the rows of an array."""

    psi_params: PsiParams
    rules: np.ndarray

    def columns(self, chosen: slice | np.ndarray) -> ElementwiseMap:
        """Return the same map for some of the columns."""
        return ElementwiseMap(self.psi_params, self.rules[:, chosen])

    def filled(self, fill: np.ndarray) -> ElementwiseMap:
        """Return the same map with other values for missing cells."""
        return ElementwiseMap(self.psi_params, np.array(ColumnRules(*self.rules)._replace(fill=fill)))

    def dense(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Map a block. Either array may have any layout, and either precision."""
        out = np.empty_like(X) if out is None else out
        _map_dense(X, self.rules, self.psi_params, new_tiles(2, _ROWS, np.float64), out)
        return out

    def stored(self, values: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """Map the stored values of a sparse matrix, given the column of each."""
        _map_stored(values, columns, self.rules.T, self.psi_params, new_tiles(2, _N_FIELDS, np.float64), out)


def evaluate_psi(z: np.ndarray, psi_params: PsiParams) -> np.ndarray:
    """Return ψ(z) for a float64 array of any shape. At ±inf it gives ψ's limits."""
    if psi_params[0] == IDENTITY:
        return z.copy()
    rules = ColumnRules(loc=np.zeros(LANES), scale=1.0, centre=0.0, multiplier=1.0, fill=np.nan, zero=ZERO_IS_VALUE)
    finite = np.clip(z, -1e300, 1e300)  # the kernel would take ±inf for missing
    rows = np.resize(finite, (math.ceil(z.size / LANES), LANES))
    mapped = ElementwiseMap(psi_params, rules.stacked()).dense(rows)
    return mapped.ravel()[: z.size].reshape(z.shape)

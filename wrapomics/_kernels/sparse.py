"""Passes over the stored values of CSR and CSC matrices."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, StridedIn, inlined, kernel
from .lanes import LANES, Vector, load, muladd, singles, store

# ------------------------------------------------------------------------------
# Check, compress and transpose the counts of single cells. Rows are cells.

FRACTION, NOT_A_COUNT = 1, 2  # the bits of what `tally_rows` returns


@kernel
def compress_rows(block: StridedIn, starts: Out, genes: Out, counts: Out) -> None:
    """Write a dense block as CSR. ``genes`` and ``counts`` need one place more than there are values other than 0."""
    at = 0
    for i in range(block.shape[0]):
        starts[i] = at
        for j in range(block.shape[1]):
            genes[at], counts[at] = j, block[i, j]
            at += block[i, j] != 0
    starts[block.shape[0]] = at


@kernel
def tally_rows(starts: In, genes: In, counts: In, is_read: In, is_used: In, totals: Out, by_gene: Out) -> int:
    """Sum each row of a CSR matrix over the genes that are read, and return the faults of their values.

    ``by_gene`` adds up, over the cells that are used, each gene's number of cells, its counts, and the totals of the
    cells that have it.
    """
    faults = 0
    for i in range(len(totals)):
        total = 0.0
        for at in range(starts[i], starts[i + 1]):
            j, count = np.uintp(genes[at]), counts[at]
            if is_read[j]:
                faults |= FRACTION * (count != np.floor(count)) | NOT_A_COUNT * (not 0 <= count < math.inf)
                total += count
                by_gene[j, 0] += is_used[i] and count > 0
                by_gene[j, 1] += is_used[i] * count
        totals[i] = total
        for at in range(starts[i], starts[i + 1]):
            by_gene[np.uintp(genes[at]), 2] += total * (is_used[i] and counts[at] > 0)
    return faults


@kernel
def count_by_column(starts: In, genes: In, counts: In, rows: In, columns: In, out: Out) -> None:
    """Add to ``out[columns[gene] + 1]`` the number of these ``rows`` of a CSR matrix that have the gene."""
    for i in rows:
        for at in range(starts[i], starts[i + 1]):
            out[np.uintp(columns[np.uintp(genes[at])] + 1)] += counts[at] > 0


@kernel
def transpose_rows(
    starts: In, genes: In, counts: In, rows: In, columns: In, ends: Out, out_rows: Out, out_counts: Out
) -> None:
    """Copy these ``rows`` of a CSR matrix to CSC, with each gene in ``columns[gene]``, or left out if that is -1.

    ``ends`` has the columns' starts, and is moved on to their ends.
    """
    for place in range(len(rows)):
        for at in range(starts[rows[place]], starts[rows[place] + 1]):
            column = columns[np.uintp(genes[at])]
            if column >= 0 and counts[at] > 0:
                to = np.uintp(ends[column])
                out_rows[to], out_counts[to] = place, counts[at]
                ends[column] += 1


# ------------------------------------------------------------------------------
# Add the rows of a sparse matrix to the sums of their groups.


@kernel
def add_rows(starts: In, columns: In, values: In, groups: In, rows: In, sums: Out) -> bool:
    """Add these rows of a CSR matrix to ``sums[group]``, unless that is -1. Returns whether they hold counts."""
    are_counts = True
    for row in rows:
        group = groups[row]
        for at in range(starts[row], starts[row + 1]):
            value = values[at]
            are_counts &= (value >= 0) & (value - np.floor(value) == 0)
            if group >= 0:
                sums[group, columns[at]] += value
    return are_counts


# ------------------------------------------------------------------------------
# Sums over the rows of CSC matrices of float32: the products of their columns, and the powers of their values.

STRIP = 8 * LANES  # columns whose sums stay in registers


@inlined
def _add(out: Out, j: int, vector: int, value: Vector) -> None:
    store(out, j, vector * LANES, load(out, j, vector * LANES) + value)


@kernel
def add_products(
    strip_starts: In, strip_rows: In, strip_values: In, starts: In, rows: In, values: In, tile: Out, out: Out
) -> None:
    """Add to ``out[j, k]`` the product of column j of one matrix with column k of a strip of up to `STRIP` columns.

    The strip is spread out in ``tile``, which has a row of `STRIP` zeros for each row, and is left so. The work is one
    row of the tile for each stored value of the first matrix, so that should be the sparser one.
    """
    for k in range(len(strip_starts) - 1):
        for at in range(strip_starts[k], strip_starts[k + 1]):
            tile[np.uintp(strip_rows[at]), k] = strip_values[at]
    for j in range(len(starts) - 1):
        if starts[j] == starts[j + 1]:
            continue
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = singles(0.0)
        for at in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            i, value = rows[at], singles(values[at])
            s0 = muladd(value, load(tile, i, 0), s0)
            s1 = muladd(value, load(tile, i, LANES), s1)
            s2 = muladd(value, load(tile, i, 2 * LANES), s2)
            s3 = muladd(value, load(tile, i, 3 * LANES), s3)
            s4 = muladd(value, load(tile, i, 4 * LANES), s4)
            s5 = muladd(value, load(tile, i, 5 * LANES), s5)
            s6 = muladd(value, load(tile, i, 6 * LANES), s6)
            s7 = muladd(value, load(tile, i, 7 * LANES), s7)
        _add(out, j, 0, s0)
        _add(out, j, 1, s1)
        _add(out, j, 2, s2)
        _add(out, j, 3, s3)
        _add(out, j, 4, s4)
        _add(out, j, 5, s5)
        _add(out, j, 6, s6)
        _add(out, j, 7, s7)
    for k in range(len(strip_starts) - 1):
        for at in range(strip_starts[k], strip_starts[k + 1]):
            tile[np.uintp(strip_rows[at]), k] = 0


@kernel
def add_powers(starts: In, rows: In, values: In, bins: In, out: Out) -> None:
    """Add to ``out[j, bin]`` the first four powers of column j's values in the rows of that bin."""
    for j in range(len(starts) - 1):
        for at in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
            value, sums = np.float64(values[at]), out[j, np.uintp(bins[np.uintp(rows[at])])]
            square = value * value
            sums[0] += value
            sums[1] += square
            sums[2] += square * value
            sums[3] += square * square

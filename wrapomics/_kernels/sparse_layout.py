"""Check, compress and transpose the counts of single cells. Rows are cells."""

from __future__ import annotations

import math

import numpy as np

from .compiling import In, Out, StridedIn, kernel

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

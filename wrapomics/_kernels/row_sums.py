"""Add the rows of a sparse matrix to the sums of their groups."""

from __future__ import annotations

import numpy as np

from .compiling import In, Out, kernel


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

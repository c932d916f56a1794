"""Put the cells of each group in bins of like depth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

# These are empirical. `python -m benchmarks cells` measures the resulting error rates and precision.
_CELLS_PER_BIN = 40
_MAX_BINS_OF_GROUP = 64
_FEW_BINS, _MIN_CELLS_PER_BIN = 8, 10  # a small group gets smaller bins, since wide ones make p-values too small
# To bound the tables of bins, many groups get no more than `_FEW_BINS`, and very many no smaller ones. Arbitrary.
_MAX_BINS, _MAX_SMALL_BINS = 1024, 16_384


class Bins(NamedTuple):
    """The bins are numbered by group, and within a group by depth. The last three have an entry for each."""

    of_cell: np.ndarray  # -1 for a cell that is left out
    factors: np.ndarray  # for each cell; they bring its counts to the depth of its bin
    depths: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray


def bin_cells(depths: np.ndarray, groups: np.ndarray) -> Bins:
    """Bin the cells that have a group. Those of equal depth share a bin, so the order of the cells does not matter."""
    used = np.flatnonzero(groups >= 0)
    _, groups, sizes = np.unique(groups[used], return_inverse=True, return_counts=True)
    if sizes.max() < 3:
        raise ValueError("within must name groups of cells, such as types or donors, but none of these has 3 cells.")
    most = np.clip(_MAX_BINS // len(sizes), _FEW_BINS, _MAX_BINS_OF_GROUP)
    small_bins = np.minimum(sizes // _MIN_CELLS_PER_BIN, min(_FEW_BINS, _MAX_SMALL_BINS // len(sizes)))
    n_bins = np.clip(np.maximum(sizes // _CELLS_PER_BIN, small_bins), 1, most)
    ranks = pd.Series(depths[used]).groupby(groups).rank(method="min").to_numpy(np.intp) - 1
    codes = groups * most + ranks * n_bins[groups] // sizes[groups]
    codes, bins, bin_sizes = np.unique(codes, return_inverse=True, return_counts=True)
    bin_depths = np.bincount(bins, depths[used]) / bin_sizes
    of_cell, factors = np.full(len(depths), -1), np.zeros(len(depths))
    of_cell[used], factors[used] = bins, bin_depths[bins] / depths[used]
    return Bins(of_cell, factors, bin_depths, codes // most, bin_sizes)

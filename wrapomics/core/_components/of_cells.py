"""Bring the counts of single cells to a scale on which principal components are types and states, and not depth.

Logs do not do that: the mean log of a small count rises with the depth. A count over its depth has the same mean at any
depth, and zeros stay zeros. Wrapping would fold the markers of a minority back to the centre, so the values are capped.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._matrix import Matrix, as_matrix
from ..._runtime.messages import warn_once
from .._counts.census import take_census
from .._counts.finding import CellCounts
from .._counts.layout import by_cell
from .._scaling.options import StandardizeOptions
from .._scaling.status import Status

# Chosen on pbmc_facs, by the purity of the cells' neighbours, with a planted rare type and with foreign counts.
_CAPPED_SHARE = 0.005  # of the cells, at most
_DEVIATIONS, _EXTRA_COUNTS = 3.0, 0.5  # so far above its mean, no count is capped
_DISPERSION = 0.1  # of the noise
_EXTRA_VARIANCE = 0.05  # it keeps the noise of the rarest genes from weighing as much as that of the others


class _Rules(NamedTuple):
    """For each gene, its cap, its rate at the typical depth, and its weight."""

    cap: np.ndarray
    rate: np.ndarray
    weight: np.ndarray


def _capped(part: Matrix, span: slice, sizes: np.ndarray, rules: _Rules) -> sparse.csr_matrix:
    starts, genes, counts = by_cell(part)
    genes, counts, size = genes[: starts[-1]], counts[: starts[-1]], np.repeat(sizes[span], np.diff(starts))
    mean = rules.rate[genes] * size
    ordinary = mean + _DEVIATIONS * np.sqrt(mean + _DISPERSION * mean**2) + _EXTRA_COUNTS
    values = np.fmin(counts, np.maximum(ordinary, rules.cap[genes] * size)) / size * rules.weight[genes]
    return sparse.csr_matrix((values.astype(part.dtype), genes.copy(), starts), shape=part.shape)


def _capped_part(part: Matrix, span: slice, **options: Any) -> tuple[dict[str, Any], None]:
    return {"values": _capped(part, span, **options)}, None


def _caps_and_rates(part: Matrix, _: slice) -> np.ndarray:
    block, n = part.dense_dropping_zeros()[0], part.shape[0]
    at = max(len(block) - max(int(_CAPPED_SHARE * n), 2), 0)
    cap = np.partition(block, at, axis=0)[at]
    return np.array([cap, np.minimum(block, cap).sum(axis=0, dtype=np.float64) / n])


def capped_rates(cells: CellCounts, scaling: StandardizeOptions) -> Matrix:
    """Return the counts over the depths, capped and weighted. They are sparse, and lazy if the counts are.

    A gene is divided by the geometric mean of its standard deviation and that of its noise.
    """
    matrix = cells.matrix.for_rows()
    matrix.labels = cells.matrix.labels
    census, d = take_census(matrix, cells.depth, None), matrix.shape[1]
    sizes = np.where(census.depths > 0, census.depths / np.median(census.depths[census.depths > 0]), 1)
    sample, rows = matrix.sample(scaling.fit_rows, scaling.seed)
    of_sample = partial(_capped, sample.loaded(), slice(None), sizes[rows])
    is_used = (census.status == Status.ok).astype(float)
    plain = as_matrix(of_sample(_Rules(np.full(d, np.inf), np.zeros(d), is_used)))
    caps, rates = np.concatenate(plain.by_columns(_caps_and_rates), axis=1)
    rules = _Rules(caps, rates, is_used)
    values = of_sample(rules)
    mean, square = (np.bincount(values.indices, values.data**power, d) / len(rows) for power in (1, 2))
    noise = mean * np.mean(1 / sizes) + _DISPERSION * mean**2 + _EXTRA_VARIANCE
    rules = rules._replace(weight=is_used * (noise * np.maximum(square - mean**2, noise)) ** -0.25)
    warn_once([note for note in census.notes if not note.startswith("Left out")])
    capped = as_matrix(matrix.map_rows(partial(_capped_part, sizes=sizes, rules=rules), summarise=False)[0]["values"])
    capped.labels = matrix.labels
    return capped

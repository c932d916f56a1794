"""Choose a search, and fall back on the exact one if annoy does not work.

The genes of single cells are always searched exactly, and what is found gets p-values.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from .._counts.correlation import is_panel, panel_notes
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation, fill_symmetric, permutation_pvalues
from .._kernels.neighbors import push_columns, push_rows
from .._kernels.sparse import STRIP
from .._matrix import Matrix
from .._runtime.memory import check_memory
from .._runtime.messages import option_text, warn, warn_once
from .._runtime.parallel import parallel_map, serial_blas, spans
from .._types import SearchMethod
from .approximate import UnusableAnnoyError, annoy_axes
from .clustered import beyond_chance, search_clusters
from .exact import (
    SPARE_CANDIDATES,
    BestCandidates,
    DenseCorrelation,
    PairwiseCorrelation,
    Search,
    rank_candidates,
    search_all_pairs,
)

_ANNOY_ABOVE = 2_000  # variables; this is what ``search="auto"`` is documented to do
_GATHERED_VALUES = 2**20  # in one thread's task


class KNNResult(NamedTuple):
    """Each variable's neighbours, strongest first. Places left over hold -1 and NaN."""

    neighbors: np.ndarray
    correlations: np.ndarray
    search: SearchMethod
    recall: float


def find_neighbors(
    correlation: PairwiseCorrelation,
    k: int,
    min_corr: float,
    search: Search,
    seed: int,
    tickets: np.ndarray | None = None,
) -> KNNResult:
    """Find, for each variable, the ``k`` others of largest |r| among those that reach ``min_corr``.

    ``tickets`` are for `search_clusters`.
    """
    d = correlation.d
    k = min(k, max(d - 1, 0))
    if k == 0:
        return KNNResult(np.empty((d, 0), np.int32), np.empty((d, 0)), "exact", 1.0)
    check_memory(d * k * 28, f"Keeping {k:,} neighbours for each of {d:,} variables", "Lower k.")
    if isinstance(search, np.ndarray):
        return KNNResult(*rank_candidates(search, correlation, k, min_corr), search="exact", recall=1.0)
    with serial_blas:
        if isinstance(correlation, DenseCorrelation) and search == "clustered":
            wanted_from = max(min_corr, beyond_chance(correlation))
            best, recall = search_clusters(correlation, k, min_corr, wanted_from, seed, tickets=tickets)
            return KNNResult(*rank_candidates(best, correlation, k, min_corr), "auto", recall)
        if isinstance(correlation, DenseCorrelation) and (search == "annoy" or (search == "auto" and d > _ANNOY_ABOVE)):
            try:
                best, recall = search_clusters(correlation, k, min_corr, min_corr, seed, annoy_axes)
                return KNNResult(*rank_candidates(best, correlation, k, min_corr), "annoy", recall)
            except UnusableAnnoyError as error:
                remedy = f"Pass {option_text('search', 'exact')} to go straight to it."
                warn(f"Used the exact search, because {error}. {remedy}")
        best = search_all_pairs(correlation, k + SPARE_CANDIDATES, min_corr)
        return KNNResult(*rank_candidates(best, correlation, k, min_corr), search="exact", recall=1.0)


def checked_correlation(matrix: Matrix, options: CountOptions) -> CountCorrelation:
    """Score the counts, and raise unless two genes can be correlated."""
    correlation = CountCorrelation(matrix, options)
    if correlation.n_usable < 2:
        raise ValueError(" ".join(["Fewer than two genes can be correlated.", *correlation.notes()]))
    return correlation


def search_notes(search: SearchMethod) -> list[str]:
    """Return a sentence if annoy was asked for."""
    return ["Used the exact search, because annoy would need the counts dense."] if search == "annoy" else []


def strongest(
    correlation: CountCorrelation, k: int, min_corr: float, *, positive: bool = False, whole: np.ndarray | None = None
) -> KNNResult:
    """Find each gene's ``k`` strongest correlations, or its strongest ``positive`` ones. ``whole`` gets all of them."""
    d = correlation.d
    k = min(k, d - 1)
    check_memory(d * k * 40, f"Keeping {k:,} neighbours for each of {d:,} genes", "Lower k.")
    best, lock = BestCandidates(d, k, min_corr), threading.Lock()

    def offer(strip: slice, r: np.ndarray) -> None:
        width = strip.stop - strip.start
        if whole is not None:
            fill_symmetric(whole, strip, r)
        padded = np.zeros((len(r), STRIP), np.float32)
        padded[:, :width] = np.maximum(r, 0) if positive else r
        with lock:
            push_rows(
                padded, strip.start + np.arange(len(r)), np.arange(strip.start, strip.stop), best.keys, best.thresholds
            )
            push_columns(padded[width:], width, strip.stop, strip.start, best.keys, best.thresholds)

    correlation.for_strips(offer)
    neighbors, r = best.neighbors(slice(None)), best.correlations(slice(None))
    is_real = (neighbors >= 0) & (r != 0) & (abs(r) >= min_corr)
    return KNNResult(np.where(is_real, neighbors, -1), np.where(is_real, r, np.nan), "exact", 1.0)


def neighbor_pvalues(correlation: CountCorrelation, knn: KNNResult) -> np.ndarray:
    """Test each gene's correlations with its neighbours. The p-values do not allow for their being the strongest."""
    tables, pvalues = correlation.moments.tables, np.empty(knn.neighbors.shape)

    def test(span: slice) -> None:
        cumulants = tables[:, knn.neighbors[span]] @ tables[:, span, :, None]
        pvalues[span] = permutation_pvalues(knn.correlations[span], cumulants[..., 0])

    parallel_map(test, spans(correlation.d, max(_GATHERED_VALUES // (knn.neighbors.shape[1] * tables.shape[2]), 1)))
    return pvalues


def _in_order(correlation: CountCorrelation, values: np.ndarray, k: int, fill: float) -> np.ndarray:
    """Return a table with a row for every gene of the data, and room for ``k`` neighbours."""
    d = len(correlation.status)
    out = np.full((d, min(k, d - 1)), fill, values.dtype)
    out[correlation.genes, : values.shape[1]] = values
    return out


def in_order(correlation: CountCorrelation, knn: KNNResult, k: int) -> KNNResult:
    """Number the genes and their neighbours as the data does."""
    positions = np.append(correlation.genes, -1).astype(np.int32)[knn.neighbors]
    r = _in_order(correlation, knn.correlations, k, np.nan)
    return knn._replace(neighbors=_in_order(correlation, positions, k, -1), correlations=r)


def count_neighbors(
    matrix: Matrix, options: CountOptions, k: int, min_corr: float, search: SearchMethod
) -> tuple[KNNResult, np.ndarray, np.ndarray]:
    """Search all pairs of genes, in all cells. Return each gene's neighbours, their p-values, and its status."""
    with serial_blas:
        correlation = checked_correlation(matrix, options)
        whole = np.empty((correlation.d,) * 2, np.float32) if is_panel(correlation) else None
        knn = strongest(correlation, k, min_corr, whole=whole)
        pvalues = _in_order(correlation, neighbor_pvalues(correlation, knn), k, np.nan)
        depth_notes = [] if whole is None else panel_notes(correlation, whole)
    warn_once(correlation.notes() + depth_notes + search_notes(search))
    return in_order(correlation, knn, k), pvalues, correlation.status

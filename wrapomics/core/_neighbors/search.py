"""Choose a search, and fall back on the exact one if another fails or recalls too little."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._runtime.memory import check_memory
from ..._runtime.messages import option_text, warn
from ..._runtime.parallel import serial_blas
from ..._types import SearchMethod
from .approximate import UnusableAnnoyError, search_with_annoy
from .clustered import clustered_candidates, recall_beyond_chance
from .exact import SPARE_CANDIDATES, rank_candidates, search_all_pairs
from .measures import DenseCorrelation, PairwiseCorrelation, Search

_ANNOY_ABOVE = 2_000  # variables; this is what ``search="auto"`` is documented to do
_MIN_RECALL = 0.9  # below this, over one true neighbour in ten is missing, and the exact search takes over
_MIN_CANDIDATES = 50  # with shorter lists, neighbours' neighbours lead nowhere


class KNNResult(NamedTuple):
    """Each variable's neighbours, strongest first. Places left over hold -1 and NaN."""

    neighbors: np.ndarray
    correlations: np.ndarray
    search: SearchMethod
    recall: float


def find_neighbors(correlation: PairwiseCorrelation, k: int, min_corr: float, search: Search, seed: int) -> KNNResult:
    """Find, for each variable, the ``k`` others of largest |r| among those that reach ``min_corr``."""
    d = correlation.d
    k = min(k, max(correlation.d - 1, 0))
    if k == 0:
        return KNNResult(np.empty((d, 0), np.int32), np.empty((d, 0)), "exact", 1.0)
    check_memory(d * k * 28, f"Keeping {k:,} neighbours for each of {d:,} variables", "Lower k.")
    if isinstance(search, np.ndarray):
        return KNNResult(*rank_candidates(search, correlation, k, min_corr), search="exact", recall=1.0)
    with serial_blas:
        if search == "clustered" and isinstance(correlation, DenseCorrelation) and correlation.complete:
            candidates = clustered_candidates(correlation, k + SPARE_CANDIDATES, min_corr, seed)
            if (recall := recall_beyond_chance(correlation, candidates, min_corr, seed)) >= _MIN_RECALL:
                return KNNResult(*rank_candidates(candidates, correlation, k, min_corr), "auto", recall)
        if isinstance(correlation, DenseCorrelation) and (search == "annoy" or (search == "auto" and d > _ANNOY_ABOVE)):
            try:
                best, recall = search_with_annoy(
                    correlation, k, max(k + SPARE_CANDIDATES, _MIN_CANDIDATES), min_corr, seed
                )
                if recall >= _MIN_RECALL:
                    return KNNResult(*rank_candidates(best, correlation, k, min_corr), "annoy", recall)
                reason = f"annoy reached a recall of only {recall:.2f}"
                del best
            except UnusableAnnoyError as error:
                reason = str(error)
            warn(
                f"Used the exact search, because {reason}. Pass {option_text('search', 'exact')} to go straight to it."
            )
        best = search_all_pairs(correlation, k + SPARE_CANDIDATES, min_corr)
        return KNNResult(*rank_candidates(best, correlation, k, min_corr), search="exact", recall=1.0)

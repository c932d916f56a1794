"""Choose a search, and fall back on the exact one when annoy will not do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._runtime.memory import require_memory
from ..._runtime.notices import warn
from ..._runtime.parallel import serial_blas
from .approximate import UnusableAnnoyError, search_with_annoy
from .exact import SPARE, finish, search_all_pairs
from .measures import Measure, Profiles

SEARCHES = ("auto", "annoy", "exact")
_ANNOY_ABOVE = 2_000
_LEAST_RECALL = 0.9
_SMALLEST_GRAPH = 50  # with shorter lists, neighbours' neighbours lead nowhere


class Found(NamedTuple):
    """Each variable's neighbours, strongest first. Places left over hold -1 and NaN."""

    neighbors: np.ndarray
    correlations: np.ndarray
    search: str
    recall: float


def find_neighbors(measure: Measure, k: int, floor: float, search: str, seed: int) -> Found:
    """For each variable, the ``k`` others of largest |r| that reach ``floor``."""
    d, k = measure.d, min(k, max(measure.d - 1, 0))
    if k == 0:
        return Found(np.empty((d, 0), np.int32), np.empty((d, 0)), "exact", 1.0)
    require_memory(d * k * 28, f"Keeping {k:,} neighbours for each of {d:,} variables", "Lower k.")
    with serial_blas:
        if isinstance(measure, Profiles) and (search == "annoy" or (search == "auto" and d > _ANNOY_ABOVE)):
            try:
                best, recall = search_with_annoy(measure, k, max(k + SPARE, _SMALLEST_GRAPH), floor, seed)
                if recall >= _LEAST_RECALL:
                    return Found(*finish(best, measure, k, floor), "annoy", recall)
                trouble = f"annoy reached a recall of only {recall:.2f}"
                del best
            except UnusableAnnoyError as error:
                trouble = str(error)
            warn(f"Used the exact search, because {trouble}. Pass search='exact' to go straight to it.")
        return Found(*finish(search_all_pairs(measure, k + SPARE, floor), measure, k, floor), "exact", 1.0)

"""How well modules keep their genes when those are assigned anew in halves of the samples (Hennig 2007)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime.messages import counted, listed, worded
from ..._runtime.parallel import parallel_map, spans
from .eigengenes import Genes, unit_rows
from .finding import sizes_of
from .model import module_names
from .options import ModuleOptions

STABLE_FROM = 0.5  # Hennig calls a cluster dissolved if its Jaccard index is below this
_SPLITS = 5  # into two halves; with so many, a module's stability moves by about 0.03 with the seed
_MAX_STEPS = 6  # of assigning the genes and moving the eigengenes, in each half
_SETTLED = 0.005  # the share of the genes that changed their module in the last step
_MAX_VALUES = 2**25  # that are resampled, which take 128 MB. Larger data gives a sample, and seems less stable
_MIN_HALF = 3  # samples, for a correlation
_BLOCK_GENES = 4096  # a block; arbitrary, and it changes no result


class Stability(NamedTuple):
    """Each module's mean Jaccard index, and each gene's share of the halves in which it stays in its module."""

    of_modules: np.ndarray
    of_genes: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, resampled: Sequence[np.ndarray]) -> Stability:
        """Compare the modules with their labels in each half. Without a half, all is NaN."""
        sizes = sizes_of(labels)
        if not len(resampled):
            return cls(np.full(len(sizes), np.nan), np.full(len(labels), np.nan))
        indices = []
        for other in resampled:
            shared = sizes_of(np.where(other == labels, labels, -1), len(sizes))
            indices.append(shared / (sizes + sizes_of(other, len(sizes)) - shared))
        stays = np.mean([other == labels for other in resampled], axis=0)
        return cls(np.mean(indices, axis=0), np.where(labels >= 0, stays, np.nan))


def stability_table(stability: np.ndarray, sizes: np.ndarray) -> pd.DataFrame:
    """Return a row for each module."""
    table = {"n_genes": sizes, "stability": stability, "stable": stability >= STABLE_FROM}
    return pd.DataFrame(table, module_names(len(stability)).rename("module"))


def stability_notes(stability: np.ndarray) -> list[str]:
    """Return a sentence on the modules that are not stable."""
    unstable = module_names(len(stability))[stability < STABLE_FROM]
    if len(unstable) == 0:
        return []
    where = worded(python="get.module_stability, or the result's stability", command_line="the list of modules")
    return [
        f"{len(unstable):,} of {counted(len(stability), 'module')} {'is' if len(unstable) == 1 else 'are'} unstable: "
        f"{listed(unstable, 8)}. Their lists of genes change much in halves of the samples, so trust only their hubs. "
        f"See {where}."
    ]


def _reassigned(values: np.ndarray, labels: np.ndarray, weights: np.ndarray, options: ModuleOptions) -> np.ndarray:
    """Let genes, in rows of length 1, move to their closest eigengene, and the eigengenes follow, until they settle."""
    count = labels.max() + 1
    for _ in range(_MAX_STEPS):
        members = np.flatnonzero(labels >= 0)
        loadings = sparse.csr_array((weights[members], (labels[members], members)), shape=(count, len(values)))
        eigengenes = unit_rows(loadings @ values)
        before, labels, weights = labels, np.empty_like(labels), np.empty_like(weights)
        for span in spans(len(values), _BLOCK_GENES):
            r = values[span] @ eigengenes.T
            labels[span] = closest = (r if options.signed else abs(r)).argmax(axis=1)
            weights[span] = r[np.arange(len(r)), closest]
        labels[(weights if options.signed else abs(weights)) < options.min_membership] = -1
        if np.mean(labels != before) <= _SETTLED:
            break
    return labels


def resampled_stability(genes: Genes, labels: np.ndarray, membership: np.ndarray, options: ModuleOptions) -> Stability:
    """Measure the stability of the modules among their own genes, in complementary halves of the samples."""
    members, rng = np.flatnonzero(labels >= 0), np.random.default_rng(options.scaling.seed)
    if len(members) == 0 or genes.n < 2 * _MIN_HALF:
        return Stability.of(labels, [])
    n = min(genes.n, max(_MAX_VALUES // len(members), 2 * _MIN_HALF))
    values = genes.values(labels >= 0, np.sort(rng.permutation(genes.n)[:n]))
    halves = [half for _ in range(_SPLITS) for half in np.array_split(rng.permutation(n), 2)]

    def assign(half: np.ndarray) -> np.ndarray:
        own = values.take(half, axis=1)
        own -= own.mean(axis=1, keepdims=True)
        resampled = np.full(len(labels), -1)
        resampled[members] = _reassigned(
            unit_rows(own), labels[members], membership[members].astype(np.float32), options
        )
        return resampled

    return Stability.of(labels, parallel_map(assign, halves))

"""The sizes of the differences between batches, by a one-way analysis of variance within strata.

For values that are centred within strata, let S be a batch's sum and m its size. The sum of squares between batches is
Σ S² / m, and the batch's shift is S over its `BatchDesign.information`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.elementwise import ElementwiseMap
from ..._matrix import Matrix
from ..._runtime.memory import check_memory
from ...transforms import Huber
from .._scaling.transformed import TransformedData, mapped
from .design import BatchDesign

# Wrapping would erase a small batch's shift. For sizes of effects, values are only capped, at this many deviations.
CAP = 5.0


class AnovaSums(NamedTuple):
    """Sums of values that are centred within strata."""

    sums: np.ndarray  # batches x variables
    total: np.ndarray  # each variable's sum of squares


def _part_sums(part: Matrix, span: slice, design: BatchDesign, maps: list[ElementwiseMap]) -> np.ndarray:
    """Return, for each map of these rows, the sums by batch, the sums by stratum and the sum of squares, stacked."""
    batches = design.batches[:, span]
    strata = design.strata[:, span]
    known = design.batch[span] >= 0
    blocks = (mapped(part, mapping) for mapping in maps)
    return np.array([np.vstack([batches @ x, strata @ x, np.square(x[known]).sum(axis=0)]) for x in blocks])


def anova_sums(transformed: TransformedData, design: BatchDesign) -> tuple[AnovaSums, AnovaSums, np.ndarray]:
    """Sum the data by batch, in one pass.

    Returns the sums of the wrapped columns scaled to length 1, the sums of the z-scores capped at `CAP`, and each
    variable's scale, which turns those z-scores into the data's units.
    """
    fit = transformed.fit
    batches, strata = design.counts.shape
    check_memory(
        (batches + strata) * transformed.matrix.shape[1] * 96,
        f"Sums for {batches:,} batches and {strata:,} strata",
        "Check that these are the right columns, or use fewer variables.",
    )
    unit = np.where(transformed.varies, transformed.sigma, 0.0)
    capped = replace(fit, scaling=replace(fit.scaling, transform=Huber(CAP))).elementwise_map(
        keep_missing=False,
        centre=transformed.mean,
        multiplier=transformed.varies / np.where(unit > 0, unit, 1),
        unfilled=0.0,
    )
    add = partial(_part_sums, design=design, maps=[transformed.unit_length_map(keep_missing=False), capped])

    def centre(sums: np.ndarray) -> AnovaSums:
        means = sums[batches:-1] / design.stratum_sizes[:, None]
        total = sums[-1] - (means * sums[batches:-1]).sum(axis=0)
        return AnovaSums(sums[:batches] - design.counts @ means, np.where(total > 1e-10 * sums[-1], total, 0))

    wrapped, raw = map(centre, transformed.matrix.sum_rows(add, "Comparing batches"))
    # A gap enters the sums as the mean, which shrinks a shift by the share of values that are observed.
    return wrapped, raw, unit * transformed.matrix.shape[0] / np.maximum(transformed.observed, 1)


class VariableEffects(NamedTuple):
    """Each variable's batch effects. A variable that does not vary has NaN, and -1 as its batch."""

    share: np.ndarray  # of the variance within strata that lies between batches
    batch: np.ndarray  # the one that differs most
    shift: np.ndarray  # of that batch
    shifts: np.ndarray  # variables x batches: each batch against the other samples of its strata


def variable_effects(capped: AnovaSums, unit: np.ndarray, design: BatchDesign) -> VariableEffects:
    """Estimate each variable's batch effects, within strata.

    The batch that is reported has the largest standardised shift. Two batches always tie; the smaller is then reported,
    or the later one if they are equal in size.
    """
    known = (capped.total > 0) & design.information.any()
    information = np.where(design.information > 0, design.information, np.nan)[:, None]
    shifts = np.where(known, capped.sums / information * unit, np.nan).T
    strength = np.nan_to_num(capped.sums**2 / information)
    tie_order = np.lexsort((-np.arange(len(information)), design.sizes, design.information == 0))
    is_strongest = strength[tie_order] >= (1 - 1e-6) * strength.max(axis=0)
    worst = tie_order[np.argmax(is_strongest, axis=0)]
    share = (1 / design.sizes) @ capped.sums**2 / np.where(known, capped.total, np.nan)
    worst_shift = shifts[np.arange(len(worst)), worst]
    return VariableEffects(share=share, batch=np.where(known, worst, -1), shift=worst_shift, shifts=shifts)

"""Flag the counts of single cells, and wrap them about their predictions, so that a population keeps its markers."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from .._counts.census import tally
from .._counts.finding import CellCounts, Units
from .._matrix import Matrix, as_matrix
from .._runtime.messages import counted, listed, warn_once
from .._scaling.standardize import StandardizeOptions, Status
from .._stats import fdr_threshold
from .._types import Values
from ..transforms import Wrap
from .assessing import Detection
from .count_model import CountModel, Judged, fit_count_model, typical_surprise
from .options import DDCOptions

_FLAGGED_LAYERS = ("fingerprints", "replacements")  # the flagged counts, and their predictions
# These are rules of thumb. Cell types differ by less than this factor in their typical gene's share of the depth.
_OTHER_UNIT, _SAMPLED_CELLS, _TELLING_COUNT, _TELLING_GENES = 2.0, 2000, 30, 20


def judged_part(part: Matrix, span: slice, model: CountModel, depths: np.ndarray | None) -> Judged:
    """Judge a part of the cells. Without ``depths``, they are the row sums."""
    if depths is not None:
        return model.judge(part, depths[span])
    return model.judge(part, tally(part).totals if part.shape[0] else np.empty(0))


def normal_scores(pvalues: np.ndarray) -> np.ndarray:
    """Return the residuals, which have these p-values if they are taken for two-sided normal scores."""
    return np.asarray(-ndtri(pvalues / 2))


def _layer(judged: Judged, chosen: np.ndarray, values: np.ndarray, d: int) -> sparse.csr_matrix:
    """Return a matrix that has ``values`` at the ``chosen`` ones of the judged counts."""
    starts = np.searchsorted(chosen, judged.starts)
    return sparse.csr_matrix((values, judged.genes[chosen], starts), shape=(len(starts) - 1, d))


def _flag_part(
    part: Matrix, span: slice, model: CountModel, depths: np.ndarray | None, level: float, wanted: Collection[str]
) -> tuple[dict[str, Any], tuple[np.ndarray, ...]]:
    judged, d = judged_part(part, span, model, depths), part.shape[1]
    flagged = np.flatnonzero(judged.pvalues < level)
    of_flagged = partial(_layer, judged, flagged, d=d)
    flags = of_flagged(np.ones(len(flagged), np.int8))
    layers = {name: flags for name in ("flags", "sparse_flags") if name in wanted}
    if "residuals" in wanted:
        tested = np.flatnonzero(judged.pvalues < 1)
        layers["residuals"] = _layer(judged, tested, normal_scores(judged.pvalues[tested]), d)
        layers["pvalues"] = sparse.csr_matrix((judged.pvalues, judged.genes, judged.starts), part.shape, copy=True)
    if "replacements" in wanted or "imputed" in wanted:
        layers["replacements"] = of_flagged(judged.means[flagged])
        layers["fingerprints"] = of_flagged(judged.counts[flagged])
    if "predicted" in wanted:
        several = np.flatnonzero(judged.counts > 1)
        layers["predicted"] = _layer(judged, several, judged.means[several], d)
    counts = np.bincount(flags.indices, minlength=d)
    return layers, (judged.surprise(), judged.depths, np.diff(judged.starts), np.diff(flags.indptr), counts)


def _small_pvalues(part: Matrix, span: slice, model: CountModel, depths: np.ndarray | None) -> tuple[np.ndarray, int]:
    pvalues = judged_part(part, span, model, depths).pvalues
    return pvalues[pvalues <= model.params["fdr"]], len(pvalues)


def flag_counts(matrix: Matrix, depths: np.ndarray | None, model: CountModel, wanted: Collection[str]) -> Detection:
    """Flag the counts of every cell, as `flag_values` does other values. Without ``depths``, they are the row sums."""
    level = 1 - model.params["quantile"]
    if model.params.get("fdr") is not None:
        small, tests = zip(
            *matrix.by_rows(partial(_small_pvalues, model=model, depths=depths), "P-values"), strict=True
        )
        level = fdr_threshold(np.concatenate(small).astype(np.float64), sum(tests), model.params["fdr"])
    flag = partial(_flag_part, model=model, depths=depths, level=level, wanted=wanted)
    layers, summaries = matrix.map_rows(flag, "Flagging")
    *of_cells, of_genes = zip(*summaries, strict=True)
    surprise, own_depths, observed, flagged = map(np.concatenate, of_cells)
    return Detection(
        model=model,
        cutoff=float(normal_scores(np.array(level))),
        matrices=layers,
        infinite=0,
        zero_rows=[],
        variable_flagged=np.sum(of_genes, axis=0),
        outlyingness=surprise,
        row_observed=observed,
        row_flagged=flagged,
        row_checksums=None,
        row_depths=own_depths,
    )


def detect_counts(counts: CellCounts, options: DDCOptions, wanted: Collection[str]) -> Detection:
    """Fit a model to the counts of cells, and flag them by it."""
    model, rows = fit_count_model(counts.matrix, counts.depth, options)
    found = flag_counts(counts.matrix, counts.depth, model, wanted)
    warn_once(_empty_notes(found, counts.matrix))
    assert found.row_depths is not None
    typical = typical_surprise(found.outlyingness[rows], found.row_depths[rows])
    return replace(found, model=replace(model, typical_surprise=typical))


def _empty_notes(found: Detection, matrix: Matrix) -> list[str]:
    names = matrix.labels.row_names(np.flatnonzero(found.row_observed == 0))
    note = f"{counted(len(names), 'cell')} without a count in these genes, and so without a score: {listed(names, 3)}."
    return [note] if names else []


def _rate_ratio(counts: CellCounts, model: CountModel) -> float:
    """Return the typical gene's rate in some new cells over that in the fit, or 1 if too few counts tell it."""
    sample, rows = counts.matrix.sample(_SAMPLED_CELLS, 0)
    totals, _, sums, _ = tally(sample.loaded())
    expected = model.rate * (totals if counts.depth is None else counts.depth[rows]).sum()
    is_telling = (model.status == Status.ok) & (np.fmax(expected, sums) > _TELLING_COUNT)
    return float(np.median(sums[is_telling] / expected[is_telling])) if is_telling.sum() >= _TELLING_GENES else 1.0


def apply_count_model(counts: CellCounts, model: CountModel, wanted: Collection[str], notes: list[str]) -> Detection:
    """Flag new cells. If their depths are in another unit than the fit's, as over other genes, that is allowed for."""
    if (ratio := _rate_ratio(counts, model)) > 0 and not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
        model = model.for_depth_unit(ratio)
    found = flag_counts(counts.matrix, counts.depth, model, wanted)
    warn_once(notes + _empty_notes(found, counts.matrix))
    return found


def _imputed_part(part: Matrix, _: slice, old: Matrix, means: Matrix, units: Units) -> Values:
    rows, genes, counts = old.nonzero_entries()
    return units.replaced(part, rows, genes, counts, means.at(rows, genes).round())


def imputed_counts(matrix: Matrix, units: Units, flagged: Matrix, predictions: Matrix) -> Values:
    """Return the matrix that was made of the counts, with rounded predictions in place of the ``flagged`` counts."""
    return matrix.map_parts(partial(_imputed_part, units=units), "Imputing", beside=[flagged, predictions])


def with_imputed(found: Detection, matrix: Matrix, units: Units) -> Detection:
    """Add the `imputed_counts` to a detection's matrices."""
    layers = dict(found.matrices)
    layers["imputed"] = imputed_counts(matrix, units, *(as_matrix(layers.pop(name)) for name in _FLAGGED_LAYERS))
    return replace(found, matrices=layers)


# In normal scores of a count's p-value. From pbmc_facs, in which this changes 0.2% of the counts above 0.
_B, _C = 3.0, 5.0


def kind_for_wrapping(kind: str, scaling: StandardizeOptions, b: float | None, c: float | None) -> str:
    """Return the ``kind`` by which cells are looked for. It is "none" if the options ask for the values as they are."""
    is_plain = isinstance(scaling.transform, Wrap) and scaling.scale == scaling.zeros == "auto"
    is_own_object = b is None and c is None and scaling.transform != Wrap()
    return "auto" if is_plain and not is_own_object and kind in {"auto", "counts"} else "none"


def cell_wrap(b: float | None, c: float | None) -> Wrap:
    """Return the wrapping function for cells."""
    return Wrap(_B if b is None else b, _C if c is None else c)


def _wrap_part(
    part: Matrix, span: slice, counts: Matrix, model: CountModel, depths: np.ndarray | None, wrap: Wrap, units: Units
) -> tuple[dict[str, Any], np.ndarray]:
    judged = judged_part(counts, span, model, depths)
    far = np.flatnonzero(judged.pvalues < 2 * ndtr(-wrap.b))
    z, own, means = normal_scores(judged.pvalues[far].astype(np.float64)), judged.counts[far], judged.means[far]
    rows, genes = np.searchsorted(judged.starts, far, side="right") - 1, judged.genes[far]
    wrapped = (means + (own - means) * wrap.psi(z) / z).round()
    changed = wrapped != own
    tallies = [np.bincount(genes[chosen], minlength=part.shape[1]) for chosen in (changed, z > wrap.c)]
    values = units.replaced(part, rows[changed], genes[changed], own[changed], wrapped[changed])
    return {"values": values}, np.array(tallies)


class WrappedCells(NamedTuple):
    """The wrapped values, the model, and for each gene the shares of the cells that changed and that lay beyond c."""

    values: Values
    model: CountModel
    changed: np.ndarray
    rejected: np.ndarray


def wrap_by_model(matrix: Matrix, counts: CellCounts, units: Units, wrap: Wrap, model: CountModel) -> WrappedCells:
    """Pull the surprising counts towards their predictions, and change the ``matrix`` to match."""
    of_part = partial(_wrap_part, model=model, depths=counts.depth, wrap=wrap, units=units)
    values, tallies = matrix.map_rows(of_part, "Wrapping", beside=[counts.matrix])
    changed, rejected = np.sum(tallies, axis=0) / matrix.shape[0]
    return WrappedCells(values["values"], model, changed, rejected)


def wrap_cells(
    matrix: Matrix, counts: CellCounts, units: Units, wrap: Wrap, scaling: StandardizeOptions
) -> WrappedCells:
    """Fit a model to the counts, and `wrap_by_model`."""
    model = fit_count_model(counts.matrix, counts.depth, DDCOptions(scaling=scaling))[0]
    return wrap_by_model(matrix, counts, units, wrap, model)

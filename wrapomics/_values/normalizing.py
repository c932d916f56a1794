"""Bring counts and intensities to a scale on which deviations are roughly normal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from .._matrix import Matrix
from .._runtime.checks import one_of
from .._runtime.messages import counted, listed, option_text, warn, worded
from .._schema import Part, stored
from .._stats import row_quantiles
from .._types import DataKind, Values
from .evidence import MIN_ASSAY_VARIABLES, ValueSample
from .kinds import BETA_MARGIN, Decision, base_name, decide, m_values, plainly_need_nothing
from .single_cells import form_of_cells, look_like_cells
from .skew import are_codes

# Estimate each sample's depth, by comparing it with the typical values of a cohort.


def median_ratios(block: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return each row's median ratio to the ``reference`` values, which is its depth as DESeq estimates it, or 0."""
    return np.nan_to_num(row_quantiles(np.where(np.isfinite(block), block / reference, np.nan), 0.5))


def _part_ratios(part: Matrix, _: slice, reference: np.ndarray, zeros_count: bool) -> np.ndarray:
    block = part.dense()
    return median_ratios(block if zeros_count else np.where(block > 0, block, np.nan), reference)


@dataclass(frozen=True, kw_only=True)
class DepthModel(Part):
    """What a sample of depth 1 looks like."""

    typical: np.ndarray = stored("var")  # each variable's value
    is_reference: np.ndarray = stored("var")  # whether it takes part in the median ratio
    total: float  # of the counts of all variables; 0 for intensities

    def restricted(self, chosen: np.ndarray) -> Self:
        """Return the model for data that has only some of the variables."""
        share = self.typical[chosen].sum() / self.typical.sum() if self.total else 0.0
        return replace(self.variables(chosen), total=self.total * share)

    def depths(self, matrix: Matrix, totals: np.ndarray | None) -> np.ndarray:
        """Return each row's median ratio to the typical values. Where that fails, counts go by their ``totals``."""
        depths = np.zeros(matrix.shape[0]) if totals is None else totals / self.total
        if len(chosen := np.flatnonzero(self.is_reference)):
            of_part = partial(_part_ratios, reference=self.typical[chosen], zeros_count=totals is not None)
            ratios = np.concatenate(list(matrix.columns(chosen).by_rows(of_part)))
            depths = np.where(ratios > 0, ratios, depths)
        return np.where(depths > 0, depths, 1.0)


MIN_MEAN_COUNT = 10  # of a well-counted gene; DESeq2 and edgeR advise filters near this
# Of the genes that are seen, the share that is well counted. Below the first no weak gene is dropped, and from the
# second all are. Not tuned; bulk RNA-seq has 0.35 or more, and sums of few cells 0.01 to 0.3.
_DEEP_SHARES = (0.2, 0.25)
_MIN_SEEN = 3  # samples or cells that have a gene; scanpy's tutorials use this for cells
# A gene is switched on in a sample that has so many counts of it, and so many times the others' mean. Not tuned
_SWITCHED_COUNT, _SWITCHED_FOLD = 50, 10
_MAX_SWITCHED = 0.1  # of the genes that are kept anyway; in a microbiome, most taxa are of a few samples
_MIN_REFERENCE_GENES = 100  # well-counted genes, for a median ratio to replace the total count as depth
MIN_REFERENCE_VARIABLES = MIN_ASSAY_VARIABLES  # for any depth
_REFERENCE_ROWS = 200  # a sample, for speed
MIN_REFERENCE_PRESENCE = 0.9  # the share of the samples in which such a gene is seen


class Prepared(NamedTuple):
    """The prepared ``values`` of the ``kept`` variables, what they were found to be, the steps in words, and depths."""

    values: Values
    kept: np.ndarray
    found: Decision
    steps: list[str]
    depth: np.ndarray | None = None
    pseudo_count: float = 1.0
    depth_model: DepthModel | None = None

    @property
    def kind(self) -> str:
        """The kind that is recorded."""
        return self.found.kind


def check_counts(values: np.ndarray, option: str) -> None:
    """Raise if a count is negative, and name the ``option`` that sets the kind of values."""
    if (values < 0).any():
        raise ValueError(
            f"Counts cannot be negative, and some of these values are. Say what they are with {option_text(option)}."
        )


def _totals(part: Matrix, _: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's total, and for each column its number of positive counts and its summed share of the totals."""
    block = np.nan_to_num(part.dense(), posinf=0, neginf=0)
    check_counts(block, worded(python="kind", command_line="prepare"))
    totals = block.sum(axis=1, dtype=np.float64)
    return totals, np.array([(block > 0).sum(axis=0), (block / np.maximum(totals, 1)[:, None]).sum(axis=0)])


def count_totals(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the `_totals` of all rows, and warn of those without a count."""
    per_row, per_column = zip(*matrix.by_rows(_totals, "Counting"), strict=True)
    totals = np.concatenate(per_row)
    if totals.any() and (empty := matrix.labels.row_names(np.flatnonzero(totals == 0))):
        warn(f"{counted(len(empty), 'sample')} without a single count: {listed(empty)}. Leave such samples out.")
    return totals, np.sum(per_column, axis=0)


def log_values(block: np.ndarray, depth: np.ndarray | None, pseudo_count: float) -> np.ndarray:
    """Return log2(1 + x / pseudo_count), or without one log2(x), after dividing each row by its ``depth`` if given."""
    with np.errstate(all="ignore"):
        block = block if depth is None else block / depth[:, None].astype(block.dtype)
        if pseudo_count:
            return np.where(block >= 0, np.log2(1 + block / pseudo_count), np.nan)
        return np.asarray(np.log2(np.where(block > 0, block, np.nan)))


def _log_part(part: Matrix, span: slice, depth: np.ndarray | None, pseudo_count: float) -> Values:
    logs = log_values(part.dense(), None if depth is None else depth[span], pseudo_count)
    return part.embed(logs, np.arange(part.shape[1]), 0)


def _log(matrix: Matrix, depth: np.ndarray | None, pseudo_count: float) -> Values:
    """Return the `log_values` of a matrix, in its own kind of container."""
    return matrix.map_parts(partial(_log_part, depth=depth, pseudo_count=pseudo_count), "Preparing")


def _changed_part(part: Matrix, _: slice, found: Decision) -> Values:
    block = part.dense()
    block = m_values(block) if found.what == "betas" else np.where(block == 0, np.nan, block)
    return part.embed(block, np.arange(part.shape[1]), 0)


def _without_depth(matrix: Matrix, found: Decision) -> Values:
    """Return betas as M-values, logs with NaN for zeros that are gaps, and other values as they are."""
    if found.what != "betas" and not found.zeros_are_gaps:
        return matrix.as_input_type(matrix.values)
    return matrix.map_parts(partial(_changed_part, found=found), "Preparing")


def base_note(base: float, reason: str) -> str:
    """Return a sentence on the base of logs, with the ``reason`` for it if it is more than assumed."""
    if reason:
        return f"Took the logs for {base_name(base)}, because {reason}."
    option = worded(python="kind", command_line="prepare")
    return (
        f"Assumed that the logs are log2. If not, pass {option_text(option, 'ln')} or {option_text(option, 'log10')}."
    )


def _steps_without_depth(found: Decision) -> list[str]:
    if found.what == "betas":
        return [
            f"Took the values for methylation betas, because {found.reason}.",
            f"Took M-values, log2(x / (1 - x)), with x kept between {BETA_MARGIN} and {1 - BETA_MARGIN}.",
        ]
    verb = "Took the values for plain measures" if found.what == "measures" else "Left the values as they are"
    steps = [f"{verb}, because {found.reason}."]
    steps += [base_note(found.base, found.base_reason)] * (found.what == "logs" and found.base_reason != found.reason)
    return steps + ["Took the zeros for gaps, as they lie far below all other values."] * found.zeros_are_gaps


def count_depths(totals: np.ndarray, per_gene: np.ndarray) -> DepthModel:
    """Return the genes' means at the typical depth, and choose the well-counted ones, from the `count_totals`."""
    seen, shares = per_gene
    typical = float(np.median(totals[totals > 0])) if totals.any() else 1.0
    mean = shares / len(totals) * typical
    is_reference = (mean >= MIN_MEAN_COUNT) & (seen >= MIN_REFERENCE_PRESENCE * len(totals))
    is_reference &= is_reference.sum() >= _MIN_REFERENCE_GENES
    return DepthModel(typical=mean, is_reference=is_reference, total=typical)


def switched_on(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return which `plain_counts` stand out, in genes with these means that are too weak or rare for the filter."""
    return np.asarray(counts >= np.clip(_SWITCHED_FOLD * means, _SWITCHED_COUNT, _SWITCHED_FOLD * MIN_MEAN_COUNT))


def plain_counts(block: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return counts at the typical depth, but do not scale up those of a shallow sample, which would be noise."""
    return np.asarray(np.nan_to_num(block, posinf=0, neginf=0) / np.maximum(depths, 1)[:, None])


def _peaks(part: Matrix, span: slice, depths: np.ndarray) -> np.ndarray:
    return np.asarray(plain_counts(part.dense(), depths[span]).max(axis=0, initial=0))


def _switched_genes(matrix: Matrix, kept: np.ndarray, means: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the genes besides those ``kept`` that are `switched_on` in some sample; of many, only the highest."""
    others = np.setdiff1d(np.arange(matrix.shape[1]), kept)
    if not len(others):
        return others
    peaks = np.max(list(matrix.columns(others).by_rows(partial(_peaks, depths=depths))), axis=0)
    peaks = np.where(switched_on(peaks, means[others] - peaks / len(depths)), peaks, 0)
    most = math.ceil(_MAX_SWITCHED * len(kept))
    return np.asarray(others[peaks > (np.sort(peaks)[-most - 1] if len(peaks) > most else 0)])


def _least_mean(means: np.ndarray, is_seen_enough: np.ndarray) -> float:
    """Return the mean count that a gene needs. It rises gradually with the depth, so that no one gene decides it."""
    dropped = np.interp((means >= MIN_MEAN_COUNT).sum() / max(int((means > 0).sum()), 1), _DEEP_SHARES, (0, 1))
    weak = means[is_seen_enough & (means < MIN_MEAN_COUNT)]
    return float(f"{np.quantile(np.append(weak, [0, MIN_MEAN_COUNT]), dropped):.2g}")


def _prepare_counts(matrix: Matrix, found: Decision, steps: list[str], are_cells: bool) -> Prepared:
    """Drop the genes that have few counts in every sample, divide by depth, and take log2(1 + x)."""
    n, d = matrix.shape
    totals, per_gene = count_totals(matrix)
    model = count_depths(totals, per_gene)
    seen, mean, is_reference = per_gene[0], model.typical, model.is_reference
    least = _MIN_SEEN if are_cells else max(_MIN_SEEN, n // 10)
    least_mean = 0 if are_cells else _least_mean(mean, seen >= least)
    kept = np.flatnonzero((seen >= least) & (mean >= least_mean))
    rule = f"seen in at least {least:,} {'cells' if are_cells else 'samples'}"
    if least_mean:
        rule += f" with a mean count of at least {least_mean:g}"
    if len(kept) == 0:
        raise ValueError(
            f"These look like counts, but no gene is {rule}. If they are not counts, say so with "
            f"{option_text(worded(python='kind', command_line='prepare'))}."
        )
    depth = model.depths(matrix, totals)
    switched = kept[:0] if are_cells else _switched_genes(matrix, kept, mean, depth)
    more = f", and {len(switched):,} more that only a few samples have switched on" * bool(len(switched))
    steps.append(f"Kept the {len(kept):,} of {counted(d, 'gene')} that are {rule}{more}.")
    kept = np.union1d(kept, switched)

    how = f"median ratio to the mean of {is_reference.sum():,} well-counted genes"
    steps += [f"Divided each sample by its depth: its {how if is_reference.any() else 'total count'}."]
    logs = _log(matrix.columns(kept), depth, 1.0)
    return Prepared(logs, kept, found, [*steps, "Took log2(1 + x)."], depth, 1.0, model)


def intensity_depths(matrix: Matrix, pseudo_count: float) -> DepthModel | None:
    """Return the medians of the variables that are most often seen, or None if those are too few."""
    block = matrix.sample(_REFERENCE_ROWS, 0)[0].dense()
    block = np.where(np.isfinite(block) & (block > 0), block, np.nan)
    typical = row_quantiles(block.T, 0.5)
    presence = (~np.isnan(block)).mean(axis=0)
    is_reference = (presence >= min(MIN_REFERENCE_PRESENCE, np.quantile(presence, 0.75))) & (typical > pseudo_count)
    if is_reference.sum() < MIN_REFERENCE_VARIABLES:
        return None
    return DepthModel(typical=typical, is_reference=is_reference, total=0.0)


def prepare(
    matrix: Matrix,
    kind: str,
    *,
    names: pd.Index | None = None,
    said: str | None = None,
    zeros_are_gaps: bool = False,
    as_bulk: bool = False,
) -> Prepared:
    """Transform the values as their ``kind`` requires. With ``"auto"``, they or what the format ``said`` decide.

    With ``as_bulk``, single cells too keep only the genes that a model of bulk samples can use.
    """
    sample = ValueSample.of(matrix, names)
    everything = np.arange(matrix.shape[1])
    found = decide(sample, kind, said)
    kind, reason = found.kind, found.reason
    if kind in {"none", "betas"}:
        return Prepared(_without_depth(matrix, found), everything, found, _steps_without_depth(found))
    steps = [f"Took the values for {'raw counts' if kind == 'counts' else 'linear intensities'}, because {reason}."]
    if kind == "counts":
        return _prepare_counts(matrix, found, steps, not as_bulk and look_like_cells(matrix))
    pseudo_count = 0.0 if zeros_are_gaps else sample.pseudo_count()
    model = intensity_depths(matrix, pseudo_count)
    depth = None if model is None else model.depths(matrix, None)
    if depth is not None:
        steps.append("Aligned the samples: divided each by its median ratio to the variables' medians.")
    if pseudo_count:
        steps.append("Took log2(1 + x)." if pseudo_count == 1 else f"Took log2(1 + {1 / pseudo_count:,.0f} x).")
    else:
        steps.append("Took log2(x)." + ("" if (sample.values > 0).all() else " Values of 0 or less count as missing."))
    return Prepared(_log(matrix, depth, pseudo_count), everything, found, steps, depth, pseudo_count, model)


def prepare_like(
    matrix: Matrix, kept: np.ndarray, found: Decision, pseudo_count: float, model: DepthModel | None, places: np.ndarray
) -> Prepared:
    """Prepare the variables ``kept`` as those of a cohort were, each sample on its own.

    ``places`` has the column of each of the model's variables, or -1.
    """
    if found.kind in {"none", "betas"}:
        return Prepared(_without_depth(matrix.take(kept), found), kept, found, [])
    depth = None
    if model is not None:
        present = np.flatnonzero(places >= 0)
        present = present[np.argsort(places[present])]
        own, measured = model.restricted(present), matrix.columns(places[present])
        has, needs = (
            int((each.is_reference if model.is_reference.any() else each.typical > 0).sum()) for each in (own, model)
        )
        if has < min(needs, MIN_REFERENCE_VARIABLES):
            raise ValueError(
                f"The new data has only {has:,} of the {counted(needs, 'variable')} that tell a sample's depth in the "
                "reference. Pass all that were measured, and select afterwards."
            )
        measured.labels = replace(measured.labels, sample_names=matrix.labels.sample_names)
        totals = count_totals(measured)[0] if found.kind == "counts" else None
        if totals is not None and not totals.any():
            raise ValueError("The new data has no count in any of the reference's genes, as an empty library does.")
        depth = own.depths(measured, totals)
    return Prepared(_log(matrix.take(kept), depth, pseudo_count), kept, found, [], depth, pseudo_count)


def with_blanks(of_samples: Prepared, matrix: Matrix, is_blank: np.ndarray) -> Prepared:
    """Return all rows, prepared as the samples were, but with the blanks at the depth at which they were measured."""
    if of_samples.kind in {"none", "betas"}:
        return of_samples._replace(values=_without_depth(matrix.take(of_samples.kept), of_samples.found))
    depth = None
    if of_samples.depth is not None:
        depth = np.ones(len(is_blank))
        depth[~is_blank] = of_samples.depth
    return of_samples._replace(values=_log(matrix.take(of_samples.kept), depth, of_samples.pseudo_count), depth=depth)


# Bring any matrix to the scale on which it is analysed, and keep its shape and labels.

_SAMPLED_ROWS = 200  # a sample, for speed


@dataclass(frozen=True, kw_only=True)
class Preparation(DepthModel):
    """How values are changed before an analysis, as `pp.prepare` would."""

    kind: str  # "counts" or "intensities", which get logs, or "none" for logs whose zeros are gaps
    pseudo_count: float
    is_code: np.ndarray = stored("var")  # such as a 0/1 label beside the genes, which stays as it is

    def apply(self, matrix: Matrix) -> Matrix:
        """Change samples that have the fitted variables, each on its own. The result has the labels of the input."""
        values = matrix.map_parts(partial(_analysed_part, preparation=self), "Preparing")
        return matrix.like(values).with_labels(matrix.labels)

    def for_variables(self, places: np.ndarray) -> Preparation:
        """Return the preparation of other variables, given each one's place among the fitted ones, or -1."""
        with_unknown: dict[str, Any] = {name: np.pad(own, (0, 1)) for name, own in self.per_variable().items()}
        return replace(self, **with_unknown).restricted(places)

    def row_depths(self, part: Matrix) -> np.ndarray:
        """Return the depths of a part of the rows."""
        block = part.dense()
        totals = np.where(np.isfinite(block), block, 0).sum(axis=1, dtype=np.float64) if self.total else None
        return self.depths(part, totals)


def _analysed_part(part: Matrix, _: slice, preparation: Preparation) -> Values:
    block = given = part.dense()
    if preparation.kind == "none":
        block = np.where(block == 0, np.nan, block)
    elif len(block):
        block = log_values(block, preparation.row_depths(part), preparation.pseudo_count)
    if preparation.is_code.any():
        block = np.where(preparation.is_code, given, block)
    return part.embed(block, np.arange(part.shape[1]), 0)


def _restored_part(part: Matrix, _: slice, changed: Matrix, preparation: Preparation) -> Values:
    block, logs, added = part.dense(), changed.dense(), preparation.pseudo_count
    if len(block):
        depths = preparation.row_depths(part)
        values = ((np.exp2(logs) - 1) * added if added else np.exp2(logs)) * depths[:, None].astype(block.dtype)
        block = np.where(logs == log_values(block, depths, added), block, np.maximum(values, 0))
        block = np.where(preparation.is_code, logs, block)
    return part.embed(block, np.arange(part.shape[1]), 0)


def restored(matrix: Matrix, changed: Values, preparation: Preparation | None) -> Values:
    """Return a new version of the analysed values in the units of ``matrix``. Unchanged ones come back bit for bit."""
    if preparation is None or preparation.kind == "none":
        return changed
    return matrix.map_parts(partial(_restored_part, preparation=preparation), beside=[matrix.like(changed)])


class Analysed(NamedTuple):
    """The matrix to analyse, and how it was made from the input, unless it is the input."""

    matrix: Matrix
    preparation: Preparation | None = None

    @property
    def kind(self) -> str:
        """What the values were taken for, to be recorded: ``"counts"``, ``"intensities"`` or ``"none"``."""
        return "none" if self.preparation is None else self.preparation.kind

    @property
    def description(self) -> str:
        """The same in words, or nothing if the values were not changed."""
        return "" if self.preparation is None else self.kind.replace("none", "logs with zeros for gaps")


def analysed(matrix: Matrix, kind: str = "auto") -> Analysed:
    """Return bulk counts and intensities as logs corrected for depth, and logs with NaN for zeros that are gaps.

    Anything else is returned as it is: single cells too, and all values if ``kind`` is ``"none"``.
    """
    if (
        one_of("kind", kind, get_args(DataKind)) == "none"
        or 0 in matrix.shape
        or (kind == "auto" and plainly_need_nothing(matrix))
    ):
        return Analysed(matrix)
    sample = ValueSample.of(matrix)
    found = decide(sample, kind)
    if found.what not in {"counts", "intensities"} and not found.zeros_are_gaps:
        return Analysed(matrix)
    if kind == "auto" and form_of_cells(matrix):
        return Analysed(matrix)
    model, pseudo_count = None, 0.0
    if found.what == "counts":
        model, pseudo_count = count_depths(*count_totals(matrix)), 1.0
    elif found.what == "intensities":
        pseudo_count = sample.pseudo_count()
        model = intensity_depths(matrix, pseudo_count)
    if model is None:
        model = DepthModel(typical=np.zeros(matrix.shape[1]), is_reference=np.zeros(matrix.shape[1], bool), total=0.0)
    is_code = are_codes(matrix.sample(_SAMPLED_ROWS, 0)[0].dense().T, found.what)
    preparation = Preparation(**model.to_state(), kind=found.kind, pseudo_count=pseudo_count, is_code=is_code)
    return Analysed(preparation.apply(matrix), preparation)

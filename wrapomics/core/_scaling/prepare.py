"""Bring counts and intensities to a scale on which deviations are roughly normal."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, option_text
from .._quantiles import row_quantiles

_SAMPLED_CELLS = 2**22
_SAMPLED_VARIABLES = 20_000

# These are rules of thumb. The user is told which kind they chose, and can override it.
_MAX_NEGATIVE_SHARE = 0.01  # background correction leaves a few negative intensities
_MAX_SMALL_COUNT = 1000  # a tenth of the positive counts lie below this, and of whole-numbered intensities hardly any
_MIN_GENOTYPE_DENSITY = 0.25  # small whole numbers that are non-zero more often than this are not single-cell counts
_LARGEST_LOG = 100  # logarithms and percentages do not exceed this
# The 99th percentile of intensities is this many times their median. If all are below `_LARGEST_LOG`, it must be the
# larger multiple, and also `_MIN_SMALL_VALUE_RANGE` times their 10th percentile.
_MIN_SKEW = 4
_MIN_SMALL_VALUE_SKEW = 50
_MIN_SMALL_VALUE_RANGE = 1000
MIN_MEAN_COUNT = 10  # of a well-counted gene; DESeq2 and edgeR advise filters near this
_MIN_REFERENCE_GENES = 100  # well-counted genes, for a median ratio to replace the total count as depth
MIN_REFERENCE_PRESENCE = 0.9  # the share of the samples in which such a gene is seen


class Prepared(NamedTuple):
    """The prepared ``values`` of the ``kept`` variables, their kind, the steps in words, and the samples' depths."""

    values: Any
    kept: np.ndarray
    kind: str
    steps: list[str]
    depth: np.ndarray | None = None


def sample_values(matrix: Matrix) -> np.ndarray:
    """Return the finite values of a seeded sample of the cells."""
    n, d = matrix.shape
    columns = np.unique(np.linspace(0, d - 1, min(d, _SAMPLED_VARIABLES)).astype(int))
    values = matrix.columns(columns).sample(max(_SAMPLED_CELLS // len(columns), min(n, 3)), 0)[0].dense()
    return np.asarray(values[np.isfinite(values)])


def detect_kind(values: np.ndarray, proteomics: bool) -> tuple[str, str]:
    """Guess whether the values are counts, intensities or neither. Returns the kind and the reason."""
    positive = values[values > 0]
    if len(positive) == 0 or (values < 0).mean() > _MAX_NEGATIVE_SHARE:
        return "none", "many are negative or zero"
    low, middle, high = np.quantile(positive, [0.1, 0.5, 0.99])
    if not proteomics and values.min() >= 0 and (values == values.round()).all():
        if positive.max() < MIN_MEAN_COUNT and (values > 0).mean() > _MIN_GENOTYPE_DENSITY:
            return "none", "they are a few whole numbers, as genotypes or scores are"
        if low < _MAX_SMALL_COUNT:
            return "counts", "they are whole numbers, many of them small"
    large_and_skewed = positive.max() > _LARGEST_LOG and (proteomics or high > _MIN_SKEW * middle)
    very_skewed = high > _MIN_SMALL_VALUE_SKEW * middle and high > _MIN_SMALL_VALUE_RANGE * low
    if large_and_skewed or very_skewed:
        return "intensities", "they are positive and strongly skewed"
    return "none", "they are not skewed as counts and linear intensities are"


def zeros_are_measured(values: np.ndarray) -> bool:
    """Whether the smallest intensities run down to the zeros, as in TPM. Zeros far below the rest are gaps."""
    positive = values[values > 0]
    return bool((values == 0).any() and len(positive) and positive.min() <= 1 < positive.max() / 10)


def check_counts(values: np.ndarray, option: str) -> None:
    """Raise if a count is negative, and name the ``option`` that sets the kind of values."""
    if (values < 0).any():
        raise ValueError(
            f"Counts cannot be negative, and some of these values are. Say what they are with {option_text(option)}."
        )


def _totals(part: Matrix, _: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's total, and for each column its number of positive counts and its summed share of the totals."""
    block = np.nan_to_num(part.dense(), posinf=0, neginf=0)
    check_counts(block, "prepare")
    totals = block.sum(axis=1, dtype=np.float64)
    return totals, np.array([(block > 0).sum(axis=0), (block / np.maximum(totals, 1)[:, None]).sum(axis=0)])


def median_ratios(block: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return each row's median ratio to the ``reference`` values, which is its depth as DESeq estimates it, or 0."""
    return np.nan_to_num(row_quantiles(np.where(np.isfinite(block), block / reference, np.nan), 0.5))


def _median_ratios(part: Matrix, _: slice, reference: np.ndarray) -> np.ndarray:
    return median_ratios(part.dense(), reference)


def _log_part(part: Matrix, span: slice, depth: np.ndarray | None, shifted: bool) -> tuple[dict[str, Any], None]:
    block = part.dense()
    with np.errstate(all="ignore"):
        block = block if depth is None else block / depth[span, None].astype(block.dtype)
        logs = (
            np.where(block >= 0, np.log2(1 + block), np.nan) if shifted else np.log2(np.where(block > 0, block, np.nan))
        )
    return {"values": part.embed(logs, np.arange(part.shape[1]), 0)}, None


def _log(matrix: Matrix, depth: np.ndarray | None, *, shifted: bool) -> Any:
    """Return log2(x), or if ``shifted`` log2(1 + x), after dividing each row by its ``depth`` if given."""
    return matrix.map_rows(partial(_log_part, depth=depth, shifted=shifted), "Preparing", summarise=False)[0]["values"]


def _prepare_counts(matrix: Matrix, steps: list[str]) -> Prepared:
    """Drop the genes with few counts, divide by depth, and take log2(1 + x)."""
    n, d = matrix.shape
    per_row, per_column = zip(*matrix.by_rows(_totals, "Counting"), strict=True)
    totals = np.concatenate(per_row)
    seen, shares = np.sum(per_column, axis=0)
    typical = float(np.median(totals[totals > 0])) if totals.any() else 1.0
    mean = shares / n * typical
    least = max(3, n // 10)
    deep = (mean >= MIN_MEAN_COUNT).sum() >= (seen > 0).sum() / 4
    kept = np.flatnonzero((seen >= least) & (mean >= MIN_MEAN_COUNT * deep))
    rule = f"seen in at least {least:,} samples"
    if deep:
        rule += f" with a mean count of at least {MIN_MEAN_COUNT}"
    if len(kept) == 0:
        raise ValueError(
            f"These look like counts, but no gene is {rule}. If they are not counts, say so with "
            f"{option_text('prepare')}."
        )
    steps.append(f"Kept the {len(kept):,} of {counted(d, 'gene')} that are {rule}.")

    depth = totals / typical
    how = "total count"
    reference_genes = np.flatnonzero((mean >= MIN_MEAN_COUNT) & (seen >= MIN_REFERENCE_PRESENCE * n))
    if len(reference_genes) >= _MIN_REFERENCE_GENES:
        of_part = partial(_median_ratios, reference=mean[reference_genes])
        ratios = np.concatenate(list(matrix.columns(reference_genes).by_rows(of_part)))
        depth = np.where(ratios > 0, ratios, depth)
        how = f"median ratio to the mean of {len(reference_genes):,} well-counted genes"
    depth = np.where(depth > 0, depth, 1)
    steps += [f"Divided each sample by its depth: its {how}.", "Took log2(1 + x)."]
    return Prepared(_log(matrix.columns(kept), depth, shifted=True), kept, "counts", steps, depth)


def prepare(matrix: Matrix, kind: str, *, proteomics: bool = False) -> Prepared:
    """Transform the values as their ``kind`` requires, or with ``"auto"`` as they seem to require."""
    values = sample_values(matrix)
    everything = np.arange(matrix.shape[1])
    reason = "you said so"
    if kind == "auto":
        kind, reason = detect_kind(values, proteomics)
    if kind == "none":
        return Prepared(
            matrix.as_input_type(matrix.values), everything, kind, [f"Left the values as they are, because {reason}."]
        )
    steps = [f"Took the values for {'raw counts' if kind == 'counts' else 'linear intensities'}, because {reason}."]
    if kind == "counts":
        return _prepare_counts(matrix, steps)
    shifted = not proteomics and zeros_are_measured(values)
    gaps = "" if shifted or (values > 0).all() else " Values of 0 or less count as missing."
    steps.append("Took log2(1 + x)." if shifted else "Took log2(x)." + gaps)
    return Prepared(_log(matrix, None, shifted=shifted), everything, kind, steps)

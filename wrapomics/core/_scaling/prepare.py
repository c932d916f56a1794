"""Bring counts and intensities to a scale on which deviations are roughly normal."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._matrix import Matrix
from ..._runtime.messages import counted, option_text

KINDS = ("auto", "counts", "intensities", "none")
_SAMPLED_CELLS = 2**22
# a mean count, and how many genes must reach it to set the depth
_MIN_MEAN_COUNT = 10
_MIN_REFERENCE_GENES = 100
_LARGEST_LOG = 100  # and percentage


class Prepared(NamedTuple):
    """The prepared ``values`` of the ``kept`` variables, their kind, the steps in words, and the samples' depths."""

    values: Any
    kept: np.ndarray
    kind: str
    steps: list[str]
    depth: np.ndarray | None = None


def _sample_values(matrix: Matrix) -> np.ndarray:
    """Return the finite values of a seeded sample of the cells."""
    n, d = matrix.shape
    columns = np.unique(np.linspace(0, d - 1, min(d, 20_000)).astype(int))
    values = matrix.columns(columns).sample(max(_SAMPLED_CELLS // len(columns), min(n, 3)), 0)[0].dense()
    return np.asarray(values[np.isfinite(values)])


def _detect_kind(values: np.ndarray, proteomics: bool) -> tuple[str, str]:
    """Guess whether the values are counts, intensities or neither. Returns the kind and the reason."""
    positive = values[values > 0]
    if len(positive) == 0 or (values < 0).mean() > 0.01:
        return "none", "many are negative or zero"
    low, middle, high = np.quantile(positive, [0.1, 0.5, 0.99])
    if not proteomics and values.min() >= 0 and (values == values.round()).all():
        if positive.max() < _MIN_MEAN_COUNT and (values > 0).mean() > 0.25:
            return "none", "they are a few whole numbers, as genotypes or scores are"
        if low < 1000:
            return "counts", "they are whole numbers, many of them small"
    if (positive.max() > _LARGEST_LOG and (proteomics or high > 4 * middle)) or (
        high > 50 * middle and high > 1e3 * low
    ):
        return "intensities", "they are positive and strongly skewed"
    return "none", "they are not skewed as counts and linear intensities are"


def _totals(part: Matrix, _: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's total, and for each column its number of positive counts and its summed share of the totals."""
    block = np.nan_to_num(part.dense(), posinf=0, neginf=0)
    if (block < 0).any():
        raise ValueError(
            f"Counts cannot be negative, and some of these values are. Say what they are with {option_text('prepare')}."
        )
    totals = block.sum(axis=1, dtype=np.float64)
    return totals, np.array([(block > 0).sum(axis=0), (block / np.maximum(totals, 1)[:, None]).sum(axis=0)])


def _median_ratios(part: Matrix, _: slice, reference: np.ndarray) -> np.ndarray:
    """Return each row's median ratio to the ``reference`` means, which is its depth as DESeq estimates it."""
    return np.asarray(np.ma.median(np.ma.masked_invalid(part.dense() / reference), axis=1).filled(0))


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
    (seen, shares) = np.sum(per_column, axis=0)
    typical = float(np.median(totals[totals > 0])) if totals.any() else 1.0
    mean = shares / n * typical
    least = max(3, n // 10)
    deep = (mean >= _MIN_MEAN_COUNT).sum() >= (seen > 0).sum() / 4
    kept = np.flatnonzero((seen >= least) & (mean >= _MIN_MEAN_COUNT * deep))
    rule = f"seen in at least {least:,} samples" + f" with a mean count of at least {_MIN_MEAN_COUNT}" * bool(deep)
    if len(kept) == 0:
        raise ValueError(
            f"These look like counts, but no gene is {rule}. If they are not counts, say so with "
            f"{option_text('prepare')}."
        )
    steps.append(f"Kept the {len(kept):,} of {counted(d, 'gene')} that are {rule}.")

    depth = totals / typical
    how = "total count"
    if len(reference_genes := np.flatnonzero((mean >= _MIN_MEAN_COUNT) & (seen >= 0.9 * n))) >= _MIN_REFERENCE_GENES:
        ratios = np.concatenate(
            list(matrix.columns(reference_genes).by_rows(partial(_median_ratios, reference=mean[reference_genes])))
        )
        depth = np.where(ratios > 0, ratios, depth)
        how = f"median ratio to the mean of {len(reference_genes):,} well-counted genes"
    depth = np.where(depth > 0, depth, 1)
    steps += [f"Divided each sample by its depth: its {how}.", "Took log2(1 + x)."]
    return Prepared(_log(matrix.columns(kept), depth, shifted=True), kept, "counts", steps, depth)


def prepare(matrix: Matrix, kind: str, *, proteomics: bool = False) -> Prepared:
    """Transform the values as their ``kind`` requires, or with ``"auto"`` as they seem to require."""
    values = _sample_values(matrix)
    everything = np.arange(matrix.shape[1])
    reason = "you said so"
    if kind == "auto":
        kind, reason = _detect_kind(values, proteomics)
    if kind == "none":
        return Prepared(
            matrix.as_input_type(matrix.values), everything, kind, [f"Left the values as they are, because {reason}."]
        )
    steps = [f"Took the values for {'raw counts' if kind == 'counts' else 'linear intensities'}, because {reason}."]
    if kind == "counts":
        return _prepare_counts(matrix, steps)
    # Zeros that the smallest values run down to are measurements, as in TPM. Far below the rest, they are gaps.
    positive = values[values > 0]
    shifted = bool(
        not proteomics and (values == 0).any() and len(positive) and positive.min() <= 1 < positive.max() / 10
    )
    gaps = "" if shifted or (values > 0).all() else " Values of 0 or less count as missing."
    steps.append("Took log2(1 + x)." if shifted else "Took log2(x)." + gaps)
    return Prepared(_log(matrix, None, shifted=shifted), everything, kind, steps)

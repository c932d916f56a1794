"""Apply a fitted model to the rows of a matrix, in parts: residuals, flags, predictions and row scores."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._kernels.ddc import add_outlyingness
from .._matrix import Matrix, sparse_values
from .._new_data import scale_notes
from .._runtime.messages import warn_once
from .._runtime.parallel import parallel_map, serial_blas
from .._scaling.standardize import gap_notes, is_all_zero, zero_row_notes
from .._stats import fdr_threshold, normal_cutoff, two_sided_pvalues
from .calibrated import CalibratedModel
from .count_model import CountModel
from .model import Model, variable_spans

_CHECKED_ROWS = 200  # of new data, to check its scale
_CHECKSUM_CAP = 10  # in z-scores; a gap counts as minus this. It is part of the stored format.


class _PartSummary(NamedTuple):
    """What is kept of one part of the rows, besides its matrices."""

    outlyingness: np.ndarray
    row_observed: np.ndarray
    row_flagged: np.ndarray
    row_checksums: np.ndarray
    variable_flagged: np.ndarray
    infinite: int
    row_is_zero: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Detection:
    """A model's results for a matrix. ``matrices`` are those that were asked for, by name."""

    model: Model | CountModel
    cutoff: float
    matrices: dict[str, Any]
    infinite: int
    zero_rows: list[Any]  # the names of the samples whose analysed values are all 0
    variable_flagged: np.ndarray
    outlyingness: np.ndarray
    row_observed: np.ndarray
    row_flagged: np.ndarray
    row_checksums: np.ndarray | None
    row_depths: np.ndarray | None = None  # of single cells, which are compared by them
    row_fdr: float | None = None  # a flagged row must also be a discovery at this rate, if the model is calibrated

    @cached_property
    def row_scores(self) -> np.ndarray:
        """Each row's standardised outlyingness; NaN for a row with no residual."""
        return self.model.row_scores(
            self.outlyingness, self.row_observed if self.row_depths is None else self.row_depths
        )

    @property
    def row_pvalues(self) -> np.ndarray | None:
        """Each row's upper-tail p-value, or None if the model is not calibrated."""
        return ndtr(-self.row_scores) if self.model.params["calibrated"] else None

    @property
    def row_cutoff(self) -> float:
        """Rows that score above this are flagged."""
        fdr = self.model.params.get("fdr")
        pvalues, rate = self.row_pvalues, fdr or self.row_fdr
        if rate is None or pvalues is None:
            return self.model.cutoff
        cutoff = -float(ndtri(fdr_threshold(pvalues, int((~np.isnan(pvalues)).sum()), rate)))
        return cutoff if fdr else max(cutoff, self.model.cutoff)

    @property
    def row_flags(self) -> np.ndarray:
        """Whether each row deviates as a whole."""
        return np.asarray(self.row_scores > self.row_cutoff)

    def notes(self) -> list[str]:
        """Return sentences on infinite values, and on rows that are empty or all zeros."""
        notes = gap_notes(self.infinite, int((self.row_observed == 0).sum()))
        return notes + zero_row_notes(self.zero_rows)


def check_ddc_memory(matrix: Matrix, usable: int, wanted: Collection[str], calibrated: bool) -> None:
    """Raise if the ``wanted`` matrices cannot fit in memory, given the number of ``usable`` variables."""
    results = len({"residuals", "predicted", "imputed"} & set(wanted)) + (calibrated and "residuals" in wanted)
    matrix.check_result_memory(results, usable)


def _checksums(Z: np.ndarray, n: int) -> np.ndarray:
    """Return each sample's mean clipped z-score, which shows later changes and ignores the order of the variables."""

    def add(span: slice) -> np.ndarray:
        return np.asarray(np.fmax(np.minimum(Z[span, :n], _CHECKSUM_CAP), -_CHECKSUM_CAP).sum(axis=0, dtype=np.float64))

    return np.asarray(np.sum(parallel_map(add, variable_spans(Z)), axis=0) / len(Z))


def row_checksums(part: Matrix, model: Model) -> np.ndarray:
    """Compute `Detection.row_checksums` anew for a part of the rows."""
    return _checksums(model.z_scores(part)[0], part.shape[0])


def _row_sums(R: np.ndarray) -> np.ndarray:
    """Return each sample's sum of erf(|r| / √2) and its number of residuals, as an array of shape (2, n)."""

    def add(span: slice) -> np.ndarray:
        sums = np.zeros((2, R.shape[1]))
        add_outlyingness(R[span], sums[0], sums[1])
        return sums

    return np.sum(parallel_map(add, variable_spans(R)), axis=0)


def _small_pvalues(part: Matrix, span: slice, model: Model) -> tuple[np.ndarray, int]:
    """Return those p-values of a part that lie below the false discovery rate, and the number of all its p-values."""
    R = model.compact.predict(model.z_scores(part)[0], span).R
    return two_sided_pvalues(R[abs(R) >= normal_cutoff(1 - model.params["fdr"])]), int((R == R).sum())


def _cutoff(matrix: Matrix, model: Model) -> float:
    """Return the size of residual beyond which a value is flagged. With ``fdr`` this takes a pass over the data."""
    if model.params.get("fdr") is None:
        return model.cutoff
    small, tests = zip(*matrix.by_rows(partial(_small_pvalues, model=model), "P-values"), strict=True)
    return -float(ndtri(fdr_threshold(np.concatenate(small), sum(tests), model.params["fdr"]) / 2))


def _prediction_matrices(
    part: Matrix, P: np.ndarray, is_replaced: np.ndarray, usable: np.ndarray, wanted: Collection[str]
) -> dict[str, Any]:
    """Return those ``wanted`` matrices that hold predictions, given P in the data's units."""
    n, d = part.shape
    matrices = {}
    if "predicted" in wanted:
        matrices["predicted"] = part.embed(P.T, usable, np.nan)
    if "imputed" in wanted:
        places = np.flatnonzero(is_replaced)
        variables, rows = np.divmod(places, max(n, 1))
        matrices["imputed"] = part.replace_values(rows, usable[variables], P.ravel()[places])
    if "replacements" in wanted:
        replacements = sparse_values(P.T, is_replaced.T, usable, d)
        replacements.data[replacements.data == 0] = np.finfo(P.dtype).tiny  # a stored zero might be dropped later
        matrices["replacements"] = replacements
    return matrices


def _flag_part(
    part: Matrix, span: slice, model: Model, cutoff: float, wanted: Collection[str]
) -> tuple[dict[str, Any], _PartSummary]:
    """Flag one part of the rows. Returns the ``wanted`` matrices, of the part's shape and kind, and a summary."""
    n, d = part.shape
    usable = model.usable
    data, compact = part.columns(usable), model.compact
    Z, depths = model.z_scores(part)
    P, R = compact.predict(Z, span)
    flags = (cutoff < R).view(np.int8) - (-cutoff > R).view(np.int8)
    is_flagged = flags != 0
    total, observed = _row_sums(R)
    row_is_zero = is_all_zero(data)
    if row_is_zero.any():  # where zeros were only taken for gaps, an empty library is not to be invented
        row_is_zero &= (observed > 0) | (compact.rescaling is not None) & (data.dense() == 0).any(axis=1)

    matrices = {}
    if "residuals" in wanted:
        matrices["residuals"] = part.embed(R.T, usable, np.nan)
        if isinstance(model, CalibratedModel):
            matrices["pvalues"] = part.embed(two_sided_pvalues(R).T, usable, np.nan)
    if "flags" in wanted:
        matrices["flags"] = part.embed(flags.T, usable, 0)
    if "sparse_flags" in wanted:
        matrices["sparse_flags"] = sparse_values(flags.T, is_flagged.T, usable, d)
    if not {"predicted", "imputed", "replacements"}.isdisjoint(wanted):
        P *= compact.scale[:, None]
        P += compact.loc[:, None]
        if compact.rescaling is not None:
            P = compact.rescaling.restored(P, depths)
        is_replaced = is_flagged | (np.isnan(R) & ~(row_is_zero & (observed == 0)))
        matrices |= _prediction_matrices(part, P, is_replaced, usable, wanted)

    has_gaps = (observed < len(usable)).any()
    with np.errstate(invalid="ignore"):
        outlyingness = total / observed
    summary = _PartSummary(
        outlyingness=outlyingness,
        row_observed=observed,
        row_flagged=is_flagged.sum(axis=0),
        row_checksums=_checksums(Z, n),
        variable_flagged=is_flagged.sum(axis=1),
        infinite=int(np.isinf(data.dense()).sum()) if has_gaps else 0,
        row_is_zero=row_is_zero,
    )
    return matrices, summary


def flag_values(matrix: Matrix, model: Model, wanted: Collection[str]) -> Detection:
    """Flag the values of every row, and keep the ``wanted`` matrices.

    These may be ``residuals`` (with ``pvalues`` if calibrated), ``flags``, ``sparse_flags``, ``predicted``, ``imputed``
    and ``replacements``, which are the predictions of the flagged and missing values alone.
    """
    check_ddc_memory(matrix, len(model.usable), wanted, isinstance(model, CalibratedModel))
    with serial_blas:
        cutoff = _cutoff(matrix, model)
        matrices, summaries = matrix.map_rows(
            partial(_flag_part, model=model, cutoff=cutoff, wanted=wanted), "Flagging"
        )

    variable_flagged = np.zeros(matrix.shape[1], np.int64)
    variable_flagged[model.usable] = np.sum([part.variable_flagged for part in summaries], axis=0)
    return Detection(
        model=model,
        cutoff=cutoff,
        matrices=matrices,
        zero_rows=matrix.labels.row_names(np.flatnonzero(np.concatenate([part.row_is_zero for part in summaries]))),
        infinite=sum(part.infinite for part in summaries),
        variable_flagged=variable_flagged,
        outlyingness=np.concatenate([part.outlyingness for part in summaries]),
        row_observed=np.concatenate([part.row_observed for part in summaries]),
        row_flagged=np.concatenate([part.row_flagged for part in summaries]),
        row_checksums=np.concatenate([part.row_checksums for part in summaries]),
    )


def apply_model(matrix: Matrix, model: Model, wanted: Collection[str], notes: list[str]) -> Detection:
    """Flag new rows, and issue one warning with ``notes`` and any on their gaps."""
    detection = flag_values(matrix, model, wanted)
    first, _, zeros = model.rescaled(matrix.rows(slice(0, _CHECKED_ROWS)).loaded())
    drift = scale_notes(first, np.arange(len(model.usable)), model.compact.loc, model.compact.scale, zeros)
    warn_once(drift + notes + detection.notes())
    return detection

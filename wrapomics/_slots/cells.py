"""The flagged cells of a stored fit, beside the values that they were found in."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._matrix import Matrix
from ..core._cells.assessing import row_checksums
from ..core._pvalues import qvalues
from .ddc import StoredFit

_CHECKED_ROWS = 2000
_MAX_PVALUES_READ = 2**26
_CHANGED = (
    "The values have changed since DDC was run on them, so its flags no longer describe them. "
    "Run wrapomics.tl.fastddc again, or keep the analysed values in a layer."
)


def is_current(fit: StoredFit) -> bool:
    """Whether the analysed variables are all there, with the values that they had."""
    if fit.lost:
        return False
    sample, rows = fit.data().sample(_CHECKED_ROWS, 0)
    now = np.concatenate(list(sample.by_rows(partial(row_checksums, model=fit.model()))))
    return bool(np.allclose(now, fit.obs("checksum")[rows], rtol=0, atol=1e-5))


def _flagged_in_part(
    data: Matrix, span: slice, flags: Matrix, replacements: Matrix, *others: Matrix
) -> tuple[np.ndarray, ...]:
    rows, columns, signs = flags.nonzero_entries()
    values = data.at(rows, columns)
    predicted = replacements.at(rows, columns)
    if not (np.sign(values - predicted) * signs >= 0).all():
        raise ValueError(_CHANGED)
    return (rows + span.start, columns, signs, values, predicted, *(other.at(rows, columns) for other in others))


def collect_flagged(fit: StoredFit, *layers: str) -> list[np.ndarray]:
    """Row, column, flag, value and prediction of each flagged cell, and then its entry in ``layers``."""
    beside = [fit.layer(suffix) for suffix in ("flags", "replacements", *layers)]
    parts = fit.data().by_rows(_flagged_in_part, "Collecting flags", beside=beside)
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _stored_pvalues(pvalues: Matrix, _: slice) -> np.ndarray:
    values = pvalues.nonzero_entries()[2]
    return np.asarray(values[values > 0], np.float64)


def flagged_qvalues(fit: StoredFit, pvalues: np.ndarray) -> np.ndarray:
    """The q-values of the flagged cells, among all cells.

    Flagged cells have the smallest p-values. In a very large matrix the others are counted but not
    read, which can only leave a q-value too high.
    """
    layer = fit.layer("pvalues")
    tests = int(fit.obs("n_observed").sum())
    if tests > _MAX_PVALUES_READ or len(pvalues) == 0:
        return qvalues(pvalues.astype(np.float64), tests)
    everything = np.sort(np.concatenate(list(layer.by_rows(_stored_pvalues))))
    return np.asarray(qvalues(everything)[np.searchsorted(everything, pvalues)])


def _impute_part(data: Matrix, span: slice, flags: Matrix, replacements: Matrix) -> tuple[dict[str, Any], None]:
    _flagged_in_part(data, span, flags, replacements)
    return {"imputed": data.replace_cells(*replacements.nonzero_entries())}, None


def imputed(fit: StoredFit) -> Any:
    """The analysed matrix, with predictions in place of flagged and missing cells."""
    data = fit.data()
    data.check_result_memory(1, 0)
    beside = [fit.layer("flags"), fit.layer("replacements")]
    return data.as_input_type(data.map_rows(_impute_part, "Imputing", beside=beside, summarise=False)[0]["imputed"])


def _count_part(flags: Matrix, _: slice) -> np.ndarray:
    return np.bincount(flags.nonzero_entries()[1], minlength=flags.shape[1])


def count_flags(flags: Matrix) -> np.ndarray:
    """The number of flags in each column."""
    return flags.sum_rows(_count_part)


def flags_per_variable(fit: StoredFit) -> np.ndarray:
    """Counted anew, since samples may have been removed, unless that means reading a whole store."""
    flags = fit.layer("flags")
    if not flags.in_memory and flags.shape[0] == fit.entry["n_obs"]:
        return fit.var("n_flagged")
    return count_flags(flags)

"""The flagged cells of a stored fit, beside the values that they were found in."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._matrix import Matrix
from .ddc import StoredFit


def _flagged_in_part(
    data: Matrix, span: slice, flags: Matrix, replacements: Matrix, *others: Matrix
) -> tuple[np.ndarray, ...]:
    rows, columns, signs = flags.entries()
    values, predicted = data.at(rows, columns), replacements.at(rows, columns)
    if not (np.sign(values - predicted) * signs >= 0).all():
        raise ValueError(
            "The values have changed since DDC was run on them, so its flags no longer describe them. "
            "Run wrapomics.tl.fastddc again, or keep the analysed values in a layer."
        )
    return (rows + span.start, columns, signs, values, predicted, *(other.at(rows, columns) for other in others))


def flagged(fit: StoredFit, *layers: str) -> list[np.ndarray]:
    """Row, column, flag, value and prediction of each flagged cell, and then its entry in ``layers``."""
    beside = [fit.layer(suffix) for suffix in ("flags", "replacements", *layers)]
    parts = fit.data().by_rows(_flagged_in_part, "Collecting flags", beside=beside)
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _impute_part(data: Matrix, span: slice, flags: Matrix, replacements: Matrix) -> tuple[dict[str, Any], None]:
    _flagged_in_part(data, span, flags, replacements)
    return {"imputed": data.overlay(*replacements.entries())}, None


def imputed(fit: StoredFit) -> Any:
    """The analysed matrix, with predictions in place of flagged and missing cells."""
    data = fit.data()
    data.require_room(1, 0)
    beside = [fit.layer("flags"), fit.layer("replacements")]
    return data.restored(data.map_rows(_impute_part, "Imputing", beside=beside, summarise=False)[0]["imputed"])


def _count_part(flags: Matrix, _: slice) -> np.ndarray:
    return np.bincount(flags.entries()[1], minlength=flags.shape[1])


def count_flags(flags: Matrix) -> np.ndarray:
    """The number of flags in each column."""
    return flags.sum_rows(_count_part)


def flags_per_variable(fit: StoredFit) -> np.ndarray:
    """Counted anew, since samples may have been removed, unless that means reading a whole store."""
    flags = fit.layer("flags")
    if not flags.in_memory and flags.shape[0] == fit.entry["n_obs"]:
        return fit.var("n_flagged")
    return count_flags(flags)

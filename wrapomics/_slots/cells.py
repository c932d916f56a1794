"""Read the flagged cells of a stored fit, beside the values that they were found in."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._matrix import Matrix
from ..core._pvalues import qvalues
from .ddc import StoredFit

_MAX_PVALUES_READ = 2**26  # half a gigabyte as float64


def _flagged_in_part(data: Matrix, span: slice, flags: Matrix, *others: Matrix) -> tuple[np.ndarray, ...]:
    """Return the rows and columns of the flags in one part, and the entries of ``data`` and ``others`` there."""
    rows, columns, _ = flags.nonzero_entries()
    return (rows + span.start, columns, *(matrix.at(rows, columns) for matrix in (data, *others)))


def collect_flagged(fit: StoredFit, layers: dict[str, str]) -> dict[str, np.ndarray]:
    """Return the ``row``, ``column`` and ``value`` of every flagged cell, and its entries in the fit's ``layers``.

    ``layers`` maps each name in the result to the suffix of a layer.
    """
    beside = [fit.layer(suffix) for suffix in ("flags", *layers.values())]
    parts = fit.data().by_rows(_flagged_in_part, "Collecting flags", beside=beside)
    columns = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return dict(zip(("row", "column", "value", *layers), columns, strict=True))


def _stored_pvalues(pvalues: Matrix, span: slice) -> np.ndarray:
    """Return the p-values in one part, without the NaN or 0 of cells that have none."""
    _, _, values = pvalues.nonzero_entries()
    return np.asarray(values[values > 0], np.float64)


def flagged_qvalues(fit: StoredFit, pvalues: np.ndarray) -> np.ndarray:
    """Return the q-values of the flagged cells, whose ``pvalues`` are given, among all the cells.

    Flagged cells have the smallest p-values. In a very large matrix the others are counted but not
    read, which can only leave a q-value too high.
    """
    layer = fit.layer("pvalues")
    n_tests = int(fit.obs("n_observed").sum())
    if n_tests > _MAX_PVALUES_READ or len(pvalues) == 0:
        return qvalues(pvalues.astype(np.float64), n_tests)
    all_pvalues = np.sort(np.concatenate(list(layer.by_rows(_stored_pvalues))))
    return np.asarray(qvalues(all_pvalues)[np.searchsorted(all_pvalues, pvalues)])


def _impute_part(data: Matrix, _: slice, replacements: Matrix) -> tuple[dict[str, Any], None]:
    return {"imputed": data.replace_cells(*replacements.nonzero_entries())}, None


def imputed(fit: StoredFit) -> Any:
    """Return the analysed matrix with predictions in place of flagged and missing cells, in its own container."""
    data = fit.data()
    data.check_result_memory(1, 0)
    matrices, _ = data.map_rows(_impute_part, "Imputing", beside=[fit.layer("replacements")], summarise=False)
    return data.as_input_type(matrices["imputed"])


def _count_part(flags: Matrix, span: slice) -> np.ndarray:
    _, columns, _ = flags.nonzero_entries()
    return np.bincount(columns, minlength=flags.shape[1])


def count_flags(flags: Matrix) -> np.ndarray:
    """Return the number of flags in each column."""
    return flags.sum_rows(_count_part)


def flags_per_variable(fit: StoredFit) -> np.ndarray:
    """Return each variable's number of flags among the samples that are still there.

    They are counted anew, unless no sample was removed and counting would read a whole store from disk.
    """
    flags = fit.layer("flags")
    if not flags.in_memory and flags.shape[0] == fit.entry["n_obs"]:
        return fit.var("n_flagged")
    return count_flags(flags)

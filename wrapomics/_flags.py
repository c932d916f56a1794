"""Read the flagged values of a stored result of DDC or of `tl.outliers`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ._ddc.slots import StoredFit
from ._matrix import Matrix
from ._outliers.slots import StoredOutliers
from ._stats import qvalues
from ._store.reading import check_anndata, stored_method
from ._store.result import IfStale, StoredResult


def stored_flags(adata: AnnData, key: str | None, *, if_stale: IfStale) -> StoredFit | StoredOutliers:
    """Return the result of either method that flags values.

    Without a key, that is DDC's, unless only `tl.outliers` has run or a scan reported that result's flags.
    """
    check_anndata(adata)
    if key is None:
        has_ddc = "ddc" in adata.uns and not (
            stored_method(adata, "ddc") and adata.uns["ddc"].get("only_scored_samples")
        )
        key = "outliers" if stored_method(adata, "outliers") == "outliers" and not has_ddc else "ddc"
    is_outliers = stored_method(adata, key) == "outliers" or (key == "outliers" and key not in adata.uns)
    if is_outliers:
        return StoredOutliers.of(adata, key).checked(if_stale)
    return StoredFit.of(adata, key).checked(if_stale).on_all_variables()


_MAX_PVALUES_READ = 2**26  # half a gigabyte as float64
# Each column's name, and the suffix of the layer that it comes from.
_DDC_COLUMNS = {"predicted": "replacements", "residual": "residuals"}
_OUTLIER_COLUMNS = {
    "predicted": "predicted",
    "residual": "residuals",
    "p": "pvalues",
    "q": "qvalues",
    "log2_fold_change": "log2_fold_changes",
}


def _flagged_in_part(data: Matrix, span: slice, flags: Matrix, *others: Matrix) -> tuple[np.ndarray, ...]:
    """Return the rows and columns of the flags in one part, and the entries of ``data`` and ``others`` there."""
    rows, columns, _ = flags.nonzero_entries()
    return (rows + span.start, columns, *(matrix.at(rows, columns) for matrix in (data, *others)))


def _collect_flagged(fit: StoredResult, layers: dict[str, str]) -> dict[str, np.ndarray]:
    """Return the ``row``, ``column`` and ``value`` of every flagged value, and its entries in the fit's ``layers``.

    ``layers`` maps each name in the result to the suffix of a layer.
    """
    beside = [fit.layer(suffix) for suffix in ("flags", *layers.values())]
    of_cells = isinstance(fit, StoredFit) and fit.of_cells
    parts = (fit.layer("fingerprints") if of_cells else fit.data()).by_rows(
        _flagged_in_part, "Collecting flags", beside=beside
    )
    columns = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return dict(zip(("row", "column", "value", *layers), columns, strict=True))


def stored_pvalues(pvalues: Matrix, span: slice) -> np.ndarray:
    """Return the p-values in one part, without the NaN or 0 of values that have none."""
    _, _, values = pvalues.nonzero_entries()
    return np.asarray(values[values > 0], np.float64)


def _flagged_qvalues(fit: StoredFit, pvalues: np.ndarray) -> np.ndarray:
    """Return the q-values of the flagged values, whose ``pvalues`` are given, among all the values.

    Flagged values have the smallest p-values. In a very large matrix the others are counted but not
    read, which can only leave a q-value too high.
    """
    layer = fit.layer("pvalues")
    n_tests = int(fit.obs("n_observed").sum())
    if n_tests > _MAX_PVALUES_READ or len(pvalues) == 0:
        return qvalues(pvalues.astype(np.float64), n_tests)
    all_pvalues = np.sort(np.concatenate(list(layer.by_rows(stored_pvalues))))
    return np.asarray(qvalues(all_pvalues)[np.searchsorted(all_pvalues, pvalues)])


def flagged_table(fit: StoredFit | StoredOutliers) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the table of `get.flagged_cells`, and the positions of each value's sample and variable."""
    if isinstance(fit, StoredOutliers):
        found = _collect_flagged(fit, _OUTLIER_COLUMNS)
    elif fit.params["calibrated"]:
        found = _collect_flagged(fit, _DDC_COLUMNS | {"p": "pvalues"})
        found["q"] = _flagged_qvalues(fit, found["p"])
    else:
        found = _collect_flagged(fit, _DDC_COLUMNS)
    order = np.lexsort((found["column"], found["row"], -abs(found["residual"])))
    found = {name: values[order] for name, values in found.items()}
    rows, columns = found.pop("row"), found.pop("column")
    names = {"sample": fit.adata.obs_names[rows], "variable": fit.adata.var_names[columns]}
    return pd.DataFrame(names | found), rows, columns


def _count_part(flags: Matrix, span: slice) -> np.ndarray:
    _, columns, _ = flags.nonzero_entries()
    return np.bincount(columns, minlength=flags.shape[1])


def count_flags(flags: Matrix) -> np.ndarray:
    """Return the number of flags in each column."""
    return flags.sum_rows(_count_part)


def flags_per_variable(fit: StoredResult) -> np.ndarray:
    """Return each variable's number of flags among the samples that are still there.

    They are counted anew, unless no sample was removed and counting would read a whole store from disk.
    """
    flags = fit.layer("flags")
    if not flags.in_memory and flags.shape[0] == fit.entry["n_obs"]:
        return fit.var("n_flagged")
    return count_flags(flags)

"""Decide which stored fit a call uses, on which matrix, and whether that fit is stale."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from anndata import AnnData

from .._counts.slots import counts_again, units_of
from .._matrix import Matrix, is_lazy
from .._runtime.messages import warn
from .._store.reading import check_anndata
from .._store.result import StoredResult
from .._store.staleness import Fingerprinter, matrix_name
from .._types import Values
from .assessing import row_checksums
from .count_assessing import imputed_counts
from .slots import StoredFit

DEFAULT_KEY = "ddc"
_CHECKSUM_TOLERANCE = 1e-5  # in z-scores; it allows for a change between float32 and float64
_RESIDUAL_TOLERANCE = 1e-3  # likewise, in residual scales


class _DefaultKey(str):
    """The default key, as an object that can be told from the same key when a user names it."""

    __slots__ = ()


DEFAULT_FLAGS = _DefaultKey(DEFAULT_KEY)


class StaleFitError(ValueError):
    """The values have changed since a stored fit was made on them."""


class FitSelection(NamedTuple):
    """The outcome of `select_fit`."""

    fit: StoredFit | None  # the stored fit of that matrix, if there is one
    layer: str | None  # the matrix to work on; None for ``.X``
    is_stale: bool = False  # whether the stored fit no longer describes that matrix


def _flagged_values_agree(
    data: Matrix, _: slice, flags: Matrix, replacements: Matrix, residuals: Matrix, *, unit: np.ndarray | None
) -> bool:
    """Return whether each flagged value in these rows still lies its residual times ``unit`` from its prediction.

    Without a ``unit``, only the side is compared.
    """
    rows, columns, signs = flags.nonzero_entries()
    errors = data.at(rows, columns) - replacements.at(rows, columns)
    if unit is None:
        return bool((np.sign(errors) * signs >= 0).all())
    tolerance = _RESIDUAL_TOLERANCE
    return np.allclose(errors / unit[columns], residuals.at(rows, columns), rtol=tolerance, atol=tolerance)


def _changed_without_fingerprints(fit: StoredFit) -> bool:
    """Check a fit that has no fingerprints: by its rows' checksums, or if genes are gone by its flagged cells."""
    if not fit.lost:
        checksums = np.concatenate(list(fit.data().by_rows(partial(row_checksums, model=fit.bulk_model()))))
        return not np.allclose(checksums, fit.obs("checksum"), rtol=0, atol=_CHECKSUM_TOLERANCE)
    unit = (
        None
        if fit.params["calibrated"] or "pseudo_count" in fit.entry
        else fit.var("scale") * fit.var("residual_scale")
    )
    beside = [fit.layer(suffix) for suffix in ("flags", "replacements", "residuals")]
    if not all(fit.data().by_rows(partial(_flagged_values_agree, unit=unit), beside=beside)):
        return True
    if unit is None:
        warn(
            f"The fit in uns[{fit.key!r}] has lost genes and has no layer of fingerprints, so a change of the values "
            "could go unnoticed. If you have changed them, run the fit again."
        )
    return False


def _flagged_counts_agree(counts: Matrix, _: slice, flagged: Matrix) -> bool:
    rows, genes, values = flagged.nonzero_entries()
    return np.array_equal(counts.at(rows, genes), values)


def _counts_changed(fit: StoredFit) -> bool:
    """Check a fit of cells by its flagged counts. If the pipeline has left no way to the counts, it still holds."""
    try:
        counts = counts_again(fit.adata, {name: value for name, value in fit.params.items() if value is not None})
    except ValueError:
        return False
    return not all(counts.by_rows(_flagged_counts_agree, beside=[fit.layer("fingerprints")]))


def _values_changed(fit: StoredFit) -> bool:
    """Return whether the analysed values differ from those that the fit was made on."""
    if fit.of_cells:
        return fit.params["counts_form"] == "counts" and _counts_changed(fit)
    if not fit.has_layer("fingerprints"):
        return _changed_without_fingerprints(fit)
    usable = np.flatnonzero(fit.var("status") == "ok")
    fingerprinter = Fingerprinter(usable, fit.var("loc")[usable], fit.var("scale")[usable])
    return not fingerprinter.matches(fit.data(), fit.layer("fingerprints"))


def _is_quick_to_check(fit: StoredResult, evidence: str) -> bool:
    """Return whether the analysed matrix and the layer that shows its changes are there, and in memory."""
    layer = fit.params.get("layer")
    values = fit.adata.X if layer is None else fit.adata.layers.get(layer)
    if values is None or is_lazy(values) or not fit.has_layer(evidence):
        return False
    return fit.layer(evidence).in_memory


def report_stale(fit: StoredResult, if_stale: str, evidence: str, values_changed: Callable[[], bool]) -> None:
    """Raise or warn, as ``if_stale`` says, if the values have changed since the fit."""
    name = matrix_name(fit.params.get("layer"))
    changed = f"The values in adata.{name} have changed since the fit in uns[{fit.key!r}] was made"
    if if_stale == "raise" and values_changed():
        raise StaleFitError(
            f"{changed}, so its flags no longer describe them. Run wrapomics.tl.{fit.params['method']} again, or keep "
            "the analysed values in a layer."
        )
    if if_stale == "warn" and _is_quick_to_check(fit, evidence) and values_changed():
        warn(f"{changed}. The plot shows the fit of the earlier values.")


def select_fit(
    adata: AnnData,
    key: str,
    *,
    if_stale: Literal["raise", "refit", "warn", "use"],
    layer: str | None = None,
    can_fit: bool = False,
) -> FitSelection:
    """Choose the fit and the matrix for a function that builds on a stored fit.

    Parameters
    ----------
    adata, key
        The data, and the ``key_added`` of the fit.
    if_stale
        What to do if the values have changed since the fit. With ``"refit"``, a fit that has lost variables is stale
        too, since its counts for each sample include them. ``"warn"`` is for plots, which show no values, and does
        not read data on disk. ``"use"`` checks nothing.
    layer
        The layer that the user named. A fit of another matrix is not used.
    can_fit
        Whether the caller can make a fit. If so, there need be none under the default key.
    """
    check_anndata(adata)
    if can_fit and key == DEFAULT_KEY and key not in adata.uns:
        return FitSelection(None, layer)
    fit = StoredFit.of(adata, key)
    fitted_layer = fit.params.get("layer")
    if layer is not None and layer != fitted_layer:
        return FitSelection(None, layer)
    if if_stale == "refit":
        return FitSelection(fit, fitted_layer, is_stale=fit.lost > 0 or _values_changed(fit))
    report_stale(fit, if_stale, "fingerprints", partial(_values_changed, fit))
    return FitSelection(fit, fitted_layer)


def stored_fit(adata: AnnData, key: str, *, if_stale: Literal["raise", "warn", "use"]) -> StoredFit:
    """Return the fit that `select_fit` chooses, for a caller that cannot make one of its own."""
    fit = select_fit(adata, key, if_stale=if_stale).fit
    assert fit is not None
    return fit


def _impute_part(data: Matrix, _: slice, replacements: Matrix) -> tuple[dict[str, Any], None]:
    rows, columns, values = replacements.nonzero_entries()
    values = np.where(values == np.finfo(values.dtype).tiny, 0, values)  # that is how a prediction of 0 is stored
    return {"imputed": data.replace_cells(rows, columns, values)}, None


def imputed(fit: StoredFit) -> Values:
    """Return the analysed matrix with predictions in place of flagged and missing cells, in its own container."""
    data = fit.data()
    data.check_result_memory(1, 0)
    if fit.of_cells:
        flagged, predictions = fit.layer("fingerprints"), fit.layer("replacements")
        return data.as_input_type(imputed_counts(data, units_of(fit.adata, data), flagged, predictions))
    matrices, _ = data.map_rows(_impute_part, "Imputing", beside=[fit.layer("replacements")], summarise=False)
    return data.as_input_type(matrices["imputed"])

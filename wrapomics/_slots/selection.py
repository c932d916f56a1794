"""Decide which stored DDC fit a call uses, on which matrix, and whether that fit is stale."""

from __future__ import annotations

from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from anndata import AnnData

from .._matrix import Matrix
from ..core._cells.assessing import row_checksums
from .ddc import StoredFit
from .reading import check_anndata

DEFAULT_KEY = "ddc"
_CHECKED_ROWS = 2000
_CHECKSUM_TOLERANCE = 1e-5  # in z-scores; it allows for a change between float32 and float64


class StaleFitError(ValueError):
    """The values have changed since a stored fit was made on them."""


class FitSelection(NamedTuple):
    """The outcome of `select_fit`."""

    fit: StoredFit | None  # None if the caller must make a fit of its own
    layer: str | None  # the matrix to work on; None for ``.X``
    is_stale: bool = False  # whether the stored fit no longer describes that matrix


def _signs_agree(data: Matrix, _: slice, flags: Matrix, replacements: Matrix) -> bool:
    """Return whether each flagged value in these rows still lies on the flagged side of its prediction."""
    rows, columns, signs = flags.nonzero_entries()
    errors = data.at(rows, columns) - replacements.at(rows, columns)
    return bool((np.sign(errors) * signs >= 0).all())


def _values_changed(fit: StoredFit) -> bool:
    """Return whether the analysed values differ from those that the fit was made on."""
    if fit.lost:  # the rows' checksums are over all the analysed variables
        beside = [fit.layer("flags"), fit.layer("replacements")]
        return not all(fit.data().by_rows(_signs_agree, beside=beside))
    sample, rows = fit.data().sample(_CHECKED_ROWS, 0)
    checksums = np.concatenate(list(sample.by_rows(partial(row_checksums, model=fit.model()))))
    return not np.allclose(checksums, fit.obs("checksum")[rows], rtol=0, atol=_CHECKSUM_TOLERANCE)


def select_fit(
    adata: AnnData,
    key: str,
    *,
    if_stale: Literal["raise", "refit", "use"],
    layer: str | None = None,
    can_fit: bool = False,
    has_own_options: bool = False,
) -> FitSelection:
    """Choose the fit and the matrix for a function that builds on DDC.

    Parameters
    ----------
    adata, key
        The data, and the ``key_added`` of the fit.
    if_stale
        What to do if the values have changed since the fit. With ``"refit"``, a fit that has lost variables is stale
        too, since its counts for each sample include them.
    layer
        The layer that the user named. A fit of another matrix is not used.
    can_fit
        Whether the caller can make a fit. If so, there need be none under the default key.
    has_own_options
        Whether the user gave options for a new fit, so that the stored one is not used.
    """
    check_anndata(adata)
    if has_own_options or (can_fit and key == DEFAULT_KEY and key not in adata.uns):
        return FitSelection(None, layer)
    fit = StoredFit.of(adata, key)
    fitted_layer = fit.params.get("layer")
    if layer is not None and layer != fitted_layer:
        return FitSelection(None, layer)
    if if_stale == "refit":
        return FitSelection(fit, fitted_layer, is_stale=fit.lost > 0 or _values_changed(fit))
    if if_stale == "raise" and _values_changed(fit):
        raise StaleFitError(
            "The values have changed since DDC was run on them, so its flags no longer describe them. "
            "Run wrapomics.tl.fastddc again, or keep the analysed values in a layer."
        )
    return FitSelection(fit, fitted_layer)


def stored_fit(adata: AnnData, key: str, *, if_stale: Literal["raise", "use"]) -> StoredFit:
    """Return the fit that `select_fit` chooses, for a caller that cannot make one of its own."""
    fit = select_fit(adata, key, if_stale=if_stale).fit
    assert fit is not None
    return fit

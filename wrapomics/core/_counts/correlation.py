"""The matrices of all correlations of counts, and of their p-values."""

from __future__ import annotations

import numpy as np

from ..._matrix import Matrix
from ..._runtime.memory import check_memory
from ..._runtime.parallel import parallel_map, serial_blas, spans
from .._scaling.status import Status
from .depth import is_panel, panel_notes
from .layout import columns_of
from .moments import permutation_pvalues
from .options import CountOptions
from .products import CountCorrelation, fill_symmetric

_BYTES_PER_PAIR = 16  # for a result, and for the same before its genes are put back in order
_GENES_PER_TASK = 128  # a block; arbitrary, and it changes no result


def _in_order(values: np.ndarray, correlation: CountCorrelation, diagonal: float) -> np.ndarray:
    """Put the genes back in the order of the data, with NaN for those that have no correlations."""
    d = len(correlation.status)
    usable = np.flatnonzero(correlation.status == Status.ok)
    places = columns_of(correlation.genes, d).astype(np.intp)
    out = np.full((d, d), np.nan, values.dtype)

    def fill(span: slice) -> None:
        rows = values[places[usable[span]]].take(places, axis=1)
        out[usable[span]] = np.where(correlation.status == Status.ok, rows, np.nan)

    parallel_map(fill, spans(len(usable), _GENES_PER_TASK))
    out[usable, usable] = diagonal
    return out


def correlate_counts(
    matrix: Matrix, options: CountOptions, *, test: bool
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Return the correlations of all genes, their p-values if ``test`` is set, and notes for the user."""
    d = matrix.shape[1]
    remedy = "Keep fewer genes and pass the depth of all, or use neighbors."
    check_memory(d * d * _BYTES_PER_PAIR * (1 + test), f"Correlating {d:,} genes", remedy)
    with serial_blas:
        correlation = CountCorrelation(matrix, options)
        moments = correlation.moments
        r = np.empty((correlation.d,) * 2, matrix.dtype)
        pvalues = np.empty(r.shape) if test else None

        def keep(strip: slice, own: np.ndarray) -> None:
            fill_symmetric(r, strip, own)
            if pvalues is not None:
                cumulants = moments.columns(slice(strip.start, None)).cumulants(moments.columns(strip))
                fill_symmetric(pvalues, strip, permutation_pvalues(own, cumulants))

        correlation.for_strips(keep)
        notes = correlation.notes() + (panel_notes(correlation, r) if is_panel(correlation) else [])
    return _in_order(r, correlation, 1), None if pvalues is None else _in_order(pvalues, correlation, 0), notes

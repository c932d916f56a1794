"""`pp.correct_batches`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.checks import condition_or, name_list, one_name
from .._runtime.memory import check_memory
from .._runtime.messages import option_text, warn_once
from .._runtime.parallel import running
from .._slots.controls import pooled_qcs, recognised_blanks
from .._slots.outliers import read_covariates
from .._slots.preparing import unlogged_notes
from .._slots.reading import column, read_matrix
from .._slots.writing import check_free_key, check_writable, record, write_matrix
from ..core._batches.correction import Outcome, Run
from ..core._batches.correction import correct_batches as correct
from ..core._linear.columns import is_quantity, quantity_notes, run_order
from ..core._normalize.single_cells import look_like_cells
from ..core._outliers.training import variable_major

_BYTES_PER_CELL = 96  # a dozen copies in float64; a generous guess
_FOR_CELLS = (
    "The rows look like single cells. This method is for bulk samples, and leaves most genes of cells as they are. "
    "Integrating cells is the job of Harmony or scVI."
)


def _sheet(adata: AnnData, columns: dict[str, pd.Series], is_control: np.ndarray) -> pd.DataFrame:
    """Return the columns as covariates. Controls often have no condition, so their gaps are a group or the median."""
    table = pd.DataFrame({name: own.array for name, own in columns.items()}, adata.obs_names)
    for name, own in table.items():
        if (is_gap := own.isna().to_numpy() & is_control).any():
            table[name] = (
                own.mask(is_gap, own.median()) if is_quantity(own) else own.astype(object).mask(is_gap, "control")
            )
    return read_covariates(adata, table if columns else [])


@fill_docstring
def correct_batches(
    adata: AnnData,
    batch_key: str | None = None,
    keep: str | Sequence[str] | None = None,
    order: str | None = None,
    *,
    condition: str | Sequence[str] | None = None,
    qc: str | None = None,
    layer: str | None = None,
    key_added: str | None = "corrected",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Remove each batch's shift and scale from log values, as ComBat does, but with estimates that resist outliers.

    Gaps stay gaps, and outliers stay visible. Use the result for plots, clustering and correlations. A differential
    test should get the uncorrected values and the batch as a covariate, since it cannot know what was estimated here.

    Parameters
    ----------
    {adata}
    batch_key
        The column of ``obs`` that names each sample's batch. A single run needs only ``order``.
    keep
        ``condition``, by position.
    order
        The column with each sample's place or time in the run. A smooth drift along it is removed within each batch.
    condition
        One or more columns of ``obs`` whose effects are biology. Numbers are quantities, and all else names groups.
    qc
        The pooled QC samples, which the drift is fitted to: a Boolean column, a label, or a word in their names. The
        default is those that are called "QC" or "pool", and ``""`` is none. Where they are too few, or do not span a
        batch's run, the drift is fitted to all its samples, and a warning says so.
    {layer}
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes the dense ``layers["corrected"]``; ``varm["corrected_shifts"]`` and ``_scales``;
    ``var["corrected_status"]``, which says why a variable was left alone; and ``uns["corrected"]``, with the
    ``batches`` in their order, and among its ``params`` the ``qc`` that was used.

    See Also
    --------
    wrapomics.tl.batch_effects : Test whether there is anything to remove.

    References
    ----------
    Johnson, W. E., Li, C. and Rabinovic, A. (2007). Adjusting batch effects in microarray expression data using
    empirical Bayes methods. Biostatistics 8(1), 118-127.

    Examples
    --------
    >>> adata = wo.datasets.simulate(40, 300, outliers=0)
    >>> adata.obs["run"] = ["a", "b"] * 20
    >>> adata.X[::2] += np.linspace(-3, 3, 300)
    >>> wo.pp.correct_batches(adata, "run")
    >>> corrected = adata.layers["corrected"]
    >>> bool(abs(corrected[::2].mean(axis=0) - corrected[1::2].mean(axis=0)).max() < 0.5)
    True
    """
    keep = condition_or(condition, "keep", keep)
    for option, given in {"batch_key": batch_key, "order": order, "qc": qc}.items():
        one_name(option, given)
    matrix = read_matrix(adata, layer)
    name = check_free_key(adata, "corrected" if key_added is None else key_added, "correct_batches")
    check_writable(adata, copy, key_added or layer)
    n, d = matrix.shape
    cell_notes = [_FOR_CELLS] if look_like_cells(matrix) else []
    check_memory(
        n * d * _BYTES_PER_CELL,
        f"Correcting {n:,} x {d:,} values",
        _FOR_CELLS if cell_notes else "Keep fewer variables.",
    )
    if batch_key is None and order is None:
        raise ValueError(f"Name the batches, or for the drift of a single run its {option_text('order')}.")
    if qc is not None and order is None:
        raise ValueError(f"{option_text('qc')} serves to estimate drift, so it needs {option_text('order')}.")
    qcs, blanks = pooled_qcs(adata, qc), recognised_blanks(adata, matrix)[0]
    is_qc, is_blank = (np.zeros(n, bool) if each is None else each.is_control for each in (qcs, blanks))
    labels = pd.Series(["run"] * n) if batch_key is None else column(adata, "obs", batch_key)
    batch = _sheet(adata, {batch_key or "run": labels}, is_blank).iloc[:, 0]
    kept = biology = _sheet(adata, {each: column(adata, "obs", each) for each in name_list(keep)}, is_qc | is_blank)
    run, qc = None, None if order is None or qcs is None else qcs.name
    if order is not None:
        places = _sheet(adata, {order: pd.Series(run_order(column(adata, "obs", order)))}, is_blank)[order].to_numpy()
        run = Run(places, None if qc is None else is_qc)
        kept = biology if qc is None else biology.assign(**{f"{qc} (QC)": is_qc})
    with running(n_jobs, progress):
        result = correct(variable_major(matrix), matrix.labels, batch, kept, run, is_blank)
        warn_once((cell_notes or unlogged_notes(matrix)) + quantity_notes(biology) + result.notes + result.qc_notes)
    params = {"method": "correct_batches", "batch_key": batch_key, "keep": list(biology.columns) or None}
    entry = record(params | {"order": order, "qc": qc, "layer": layer}, batches=np.array(result.batches, dtype=object))
    varm = {f"{name}_shifts": result.shifts, f"{name}_scales": result.scales}
    outcomes = pd.Categorical.from_codes(result.outcomes, [each.name for each in Outcome]).remove_unused_categories()
    values = result.values.T.astype(matrix.dtype, order="C")
    return write_matrix(
        adata, copy, key_added or layer, values, uns={name: entry}, varm=varm, var={f"{name}_status": outcomes}
    )

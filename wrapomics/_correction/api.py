"""`pp.correct_batches`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._columns import decisions
from .._design.study import StudyDesign, distinct_names
from .._docs import fill_docstring
from .._matrix import Matrix
from .._prepare.reference import key_in_reference, new_values
from .._prepare.slots import check_correctable, kind_to_assume
from .._runtime.memory import check_memory
from .._runtime.messages import listed, option_text, warn_once, worded
from .._runtime.parallel import running
from .._store.reading import read_matrix
from .._store.writing import check_free_key, check_writable, write_matrix
from .._types import DataKind
from .._values.single_cells import form_of_cells, look_like_cells
from .fitting import fit_correction, label_list
from .model import Corrected
from .slots import (
    StoredCorrection,
    are_hidden_factors,
    correction_slots,
    design_for_new_samples,
    design_params,
    read_samples,
)

if TYPE_CHECKING:
    from anndata import AnnData

_DEFAULT_KEY = "corrected"
_COPIES = 8  # of the values; a correction without drift holds about five
_FOR_CELLS = (
    "The rows look like single cells. This method is for bulk samples, and leaves most genes of cells as they are. "
    "Integrating cells is the job of Harmony or scVI."
)
_OTHER_DEPTH = (
    "The new samples were prepared at {:.2g} times the reference's depth, and a correction does not mend that. Prepare "
    "them with pp.prepare(reference=)."
)


def _checked_matrix(adata: AnnData, layer: str | None, kind: str) -> tuple[Matrix, list[str]]:
    """Return the values if they fit in memory and can be corrected, and a sentence if they are single cells."""
    matrix = read_matrix(adata, layer)
    n, d = matrix.shape
    are_cells = look_like_cells(matrix)
    if are_cells and kind == "auto" and form_of_cells(matrix):
        raise ValueError(f"{_FOR_CELLS} Sum them by donor first, or pass {option_text('kind', 'none')} to go on.")
    advice = _FOR_CELLS if are_cells else "Keep fewer variables."
    check_memory(n * d * _COPIES * matrix.dtype.itemsize, f"Correcting {n:,} x {d:,} values", advice)
    if not are_cells:
        check_correctable(matrix, kind)
    return matrix, [_FOR_CELLS] * are_cells


def _fitted(
    adata: AnnData, matrix: Matrix, design: StudyDesign, reference_batches: list[object]
) -> tuple[Corrected, dict[str, Any]]:
    """Fit a correction, and return it with its options."""
    if not design.batches and design.order is None and not design.remove:
        raise ValueError(
            f"Name the batches, or for the drift of a single run its {option_text('order')}, or quantities to "
            f"{option_text('remove')}."
        )
    if design.qc is not None and design.order is None:
        raise ValueError(f"{option_text('qc')} serves to estimate drift, so it needs {option_text('order')}.")
    samples, design = read_samples(adata, matrix, design)
    if not samples.batches.shape[1] and not samples.quantities.shape[1]:
        raise ValueError(f"There is nothing to remove, as obsm[{design.remove[0]!r}] has no column.")
    result = fit_correction(np.ascontiguousarray(matrix.dense().T), matrix.labels, samples, reference_batches)
    params = design_params(design) | {
        "reference_batch": [str(label) for label in reference_batches] or None,
        "hidden": are_hidden_factors(adata, design.remove) or None,
    }
    return result, params | decisions(samples.keep[[str(name) for name in design.conditions]])


def _applied(
    adata: AnnData, matrix: Matrix, given: StudyDesign, stored: StoredCorrection
) -> tuple[Corrected, dict[str, Any], np.ndarray]:
    """Apply a stored correction. Returns it, its options, and the positions of the variables that it has."""
    design = design_for_new_samples(given, stored.design)
    needed = replace(design, remove=()) if stored.params.get("hidden") else design
    if absent := [name for name in (*design.batches, *filter(None, [design.order])) if name not in adata.obs.columns]:
        where = worded(python="in obs", command_line="in a sheet, with --samples")
        raise ValueError(f"The reference's correction needs {listed(absent)} of the new samples. Give that {where}.")
    result, places = stored.apply(matrix, read_samples(adata, matrix, needed, stored.model)[0])
    return result, stored.params | design_params(design) | {"reference": True}, places


@fill_docstring
def correct_batches(
    adata: AnnData,
    batch_key: str | Sequence[str] | None = None,
    condition: str | Sequence[str] | None = None,
    order: str | None = None,
    *,
    qc: str | None = None,
    remove: str | Sequence[str] | None = None,
    reference_batch: object = None,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    kind: DataKind = "auto",
    layer: str | None = None,
    key_added: str | None = _DEFAULT_KEY,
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
        The column of ``obs`` that names each sample's batch, or several whose effects add up, such as site and kit.
        A single run needs only ``order``.
    condition
        One or more columns of ``obs`` whose effects are biology. :ref:`Each is groups or a quantity
        <groups-or-a-quantity>`, which ``params`` records.
    order
        The column with each sample's place or time in the run. A smooth drift along it is removed within each batch
        of the first column.
    qc
        The pooled QC samples, which the drift is fitted to: a Boolean column, a label, or a word in their names. The
        default is those that are called "QC" or "pool", and ``""`` is none. Where they are too few, or do not span a
        batch's run, the drift is fitted to all its samples, and a warning says so.
    remove
        Quantities whose linear effects are removed too: columns of ``obs``, such as RNA integrity, or a key of
        ``obsm``, such as ``"hidden_factors"``. Those leave the effects of their own covariates.
    reference_batch
        The label of a batch that keeps its level and scale, and that the others are moved to. Several columns of
        batches need a label for each. What ``remove`` names is removed from it too.
    reference
        Fit nothing, and apply the correction stored in this AnnData. Genes are matched by name, and the columns are by
        default the reference's. A sample of a fitted batch is corrected on its own. A new batch is moved to the
        reference if it has three samples, and else left as it is, with a warning.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"corrected"``.
    kind
        Raw counts and linear intensities are refused, as they need :func:`wrapomics.pp.prepare` first, and so
        are single cells. ``"none"`` corrects any values as they are.
    {layer}
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes the dense ``layers["corrected"]``; ``varm["corrected_shifts"]`` and ``_scales``;
    ``var["corrected_status"]``, which says why a variable was left alone; and ``uns["corrected"]``, with the
    ``batches`` in their order, the fit, and among its ``params`` the ``qc`` that was used. With ``remove``,
    ``varm["corrected_slopes"]`` has the effect of a standard deviation of each quantity.

    See Also
    --------
    wrapomics.tl.batch_effects : Test whether there is anything to remove.
    wrapomics.estimators.BatchCorrector : The same in a pipeline, under cross-validation.

    Notes
    -----
    The data is loaded into memory. An empty library and a batch of one sample are left as they are. With ``reference``,
    a sample of a new biological group is shifted but not rescaled, so that a fit on controls preserves a disease's
    effect. A reference with ``order`` is refused if a batch has lost over a quarter of its samples since the fit.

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
    design = StudyDesign(
        batches=distinct_names("batch_key", batch_key),
        conditions=distinct_names("condition", condition),
        remove=distinct_names("remove", remove),
        order=order,
        qc=qc,
    )
    name = check_free_key(adata, _DEFAULT_KEY if key_added is None else key_added, "correct_batches")
    stored, places, notes = None, None, list[str]()
    if reference is not None:
        changed = ["reference_batch"] * (reference_batch is not None)
        key = key_in_reference(reference, (reference_key, name, _DEFAULT_KEY), changed, None)
        stored = StoredCorrection.of(reference, key)
        layer, shift, notes = new_values(adata, stored, layer)
        notes = ([_OTHER_DEPTH.format(2**shift)] if shift else notes) + stored.place_notes(key_added)
    check_writable(adata, copy, key_added or layer)
    matrix, doubts = _checked_matrix(adata, layer, kind_to_assume(adata, layer, kind) if stored is None else "none")
    with running(n_jobs, progress):
        if stored is None:
            result, params = _fitted(adata, matrix, design, label_list(reference_batch))
        else:
            result, params, places = _applied(adata, matrix, design, stored)
    warn_once(doubts + notes + result.notes)
    params |= {"layer": layer, "in_place": key_added is None or None}
    values = result.values.T.astype(matrix.dtype, order="C")
    return write_matrix(
        adata, copy, key_added or layer, values, **correction_slots(adata, result, name, params, places)
    )

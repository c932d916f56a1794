"""`pp.wrap`."""

from __future__ import annotations

from typing import Any, TypeAlias

from anndata import AnnData

from .._docs import fill_docstring
from .._matrix import Matrix
from .._runtime.messages import warn_once
from .._runtime.parallel import running
from .._slots.counts import FoundCounts, counts_of, units_of
from .._slots.reading import read_matrix
from .._slots.wrapped import matrix_name
from .._slots.writing import (
    check_free_key,
    check_writable,
    record,
    source_params,
    status_column,
    write_matrix,
)
from .._types import Covariates, DataKind, ScaleMethod, Seed, Values, VariableMask, ZeroPolicy
from ..core._fastddc.count_wrapping import cell_wrap, wrap_cells
from ..core._normalize.analysed import analysed, restored
from ..core._scaling.options import FIT_ROWS, StandardizeOptions
from ..core._scaling.transformed import fit_transform
from ..transforms import TransformLike, Wrap

_Wrapped: TypeAlias = tuple[Values, dict[str, Any], dict[str, Any]]  # the values, the columns of var, the params


def _of_samples(matrix: Matrix, kind: DataKind, scaling: StandardizeOptions, keep_missing: bool) -> _Wrapped:
    found = analysed(matrix, kind)
    transformed = fit_transform(found.matrix, scaling)
    fit, values = transformed.fit, restored(matrix, transformed.values(keep_missing=keep_missing), found.preparation)
    warn_once(fit.notes(matrix.labels))
    var = {"loc": transformed.loc, "scale": fit.scale, "status": status_column(fit.status)}
    return values, var | {"changed": fit.changed, "rejected": fit.rejected}, {"kind": found.kind}


def _of_cells(adata: AnnData, matrix: Matrix, found: FoundCounts, wrap: Wrap, scaling: StandardizeOptions) -> _Wrapped:
    values, model, changed, rejected = wrap_cells(
        matrix, found.counts, units_of(adata, matrix, found.is_corrected), wrap, scaling
    )
    var = {"loc": model.loc, "scale": model.scale, "status": status_column(model.status)}
    return (
        values,
        var | {"changed": changed, "rejected": rejected},
        found.params | {"kind": "cells", "b": wrap.b, "c": wrap.c},
    )


@fill_docstring
def wrap(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str | None = "wrapped",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    keep_missing: bool = False,
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Pull each variable's outliers back towards its centre, into a new layer.

    ``.X`` is left alone, because FastDDC must see the original values.

    In single cells, each count is wrapped about what FastDDC predicts for it. That pulls in what is foreign to a few
    cells, and leaves the markers of a population whole. The counts are found at any stage of scanpy's pipeline, and
    the result is in the units of the matrix that was read. ``b`` and ``c`` are then normal scores, by default 3 and 5.

    Parameters
    ----------
    {adata, layer, mask_var}
    key_added
        The layer to write, and the prefix of all else. ``None`` replaces the matrix that was
        read, and uses the prefix ``"wrapped"``.
    {analysed_kind, depth, transform, b, c, scale, zeros, keep_missing, fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes ``layers["wrapped"]``, ``uns["wrapped"]``, and in ``var``
    ``wrapped_loc``, ``_scale``, ``_status``, ``_changed`` (the share of values beyond ``b``) and
    ``_rejected`` (the share beyond ``c``). Raw counts and intensities are wrapped as logs corrected for depth, which
    ``var`` describes, and come back in their own units.

    See Also
    --------
    wrapomics.wrap : The same for a matrix.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(shift=50)
    >>> wo.pp.wrap(adata)
    >>> bool(adata.X.max() > 45), bool(adata.layers["wrapped"].max() < 3)
    (True, True)
    """
    scaling = StandardizeOptions.among(locals())
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, "wrapped" if key_added is None else key_added, "wrap")
    target = key_added or layer
    check_writable(adata, copy, target)
    with running(n_jobs, progress):
        of_cells = cell_wrap(scaling, b, c)
        if of_cells and (found := counts_of(adata, layer, mask_var, "auto" if kind == "counts" else kind, depth)):
            values, var, chosen = _of_cells(adata, matrix, found, of_cells, scaling)
        else:
            values, var, chosen = _of_samples(matrix, kind, scaling, keep_missing)

    earlier = adata.uns.get(key)
    matrices = {matrix_name(target), *(earlier.get("matrices", []) if isinstance(earlier, dict) else [])}
    params = {
        "method": "wrap",
        **scaling.params(),
        **source_params(layer, mask_var),
        "keep_missing": bool(keep_missing),
        **chosen,
    }
    return write_matrix(
        adata,
        copy,
        target,
        matrix.as_input_type(values),
        var={f"{key}_{name}": own for name, own in var.items()},
        uns={key: record(params, matrices=sorted(matrices))},
    )

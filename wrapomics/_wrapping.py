"""Location, scale and the wrapped data: `loc_scale`, `wrap` and `pp.wrap`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._counts.finding import Units, cell_counts
from ._counts.slots import FoundCounts, counts_of, units_of
from ._ddc.count_assessing import cell_wrap, kind_for_wrapping, wrap_cells
from ._defaults import ScalingDefaults
from ._docs import exported_as, fill_docstring
from ._matrix import Matrix, as_matrix
from ._runtime.messages import warn_once
from ._runtime.parallel import running
from ._scaling.standardize import STATUS_NAMES, StandardizeOptions, is_treated
from ._scaling.transformed import fit_transform
from ._schema import Part, stored
from ._store.reading import matrix_name, read_matrix
from ._store.result import slots_of
from ._store.writing import check_free_key, check_writable, source_params, write_matrix
from ._types import (
    Container,
    Covariates,
    Data,
    DataKind,
    DenseInput,
    FrameOrArray,
    OnDiskMatrix,
    ScaleMethod,
    Seed,
    SeriesOrArray,
    Values,
    VariableMask,
    ZeroPolicy,
)
from ._values.normalizing import analysed, restored
from .transforms import TransformLike, Wrap

if TYPE_CHECKING:
    from anndata import AnnData


@fill_docstring
def loc_scale(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[SeriesOrArray, SeriesOrArray]:
    """Estimate each variable's robust location and scale.

    Parameters
    ----------
    {X, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    ``(loc, scale)``, each of shape ``(n_vars,)``: arrays, series for a frame, or numbers for a vector. Both are NaN
    for a variable with under 3 values. Where the rule for zeros applies, they describe the non-zero values.

    See Also
    --------
    wrap : Apply the transform that these estimates standardise for.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> loc, scale = wo.loc_scale([9.8, 10.1, 10.0, 10.3, 9.6, 500.0])
    >>> print(f"{loc:.2f} ± {scale:.2f}")
    9.96 ± 0.40
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        transformed = fit_transform(matrix, scaling)
    warn_once(transformed.fit.notes(matrix.labels))
    locations = matrix.labels.per_variable(transformed.loc.astype(matrix.dtype), "loc")
    scales = matrix.labels.per_variable(transformed.fit.scale.astype(matrix.dtype), "scale")
    return locations, scales


@fill_docstring
def wrap(
    X: Container | DenseInput | OnDiskMatrix,
    *,
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    keep_missing: bool = False,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Container:
    """Pull each variable's outliers back towards its centre.

    A value x with the robust z-score z becomes ``loc + scale * ψ(z)``. If ``|z|`` is at most ``b``, it comes back bit
    for bit, which holds for 87% of normal values. Further out it is folded inwards, and beyond ``c`` it becomes the
    centre. Variables that cannot be standardised stay as they are, and one warning counts them. Raw counts and
    intensities are wrapped as logs corrected for depth, and come back in their own units. In single cells, only
    the counts that are foreign to a cell are pulled in, as in :func:`wrapomics.pp.wrap`.

    Parameters
    ----------
    {X, analysed_kind, depth, transform, b, c, scale, zeros, keep_missing, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The wrapped data, with the shape, labels and kind of container of ``X``.

    See Also
    --------
    corr : The correlations of the wrapped variables.
    wrapomics.pp.wrap : The same for an AnnData.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> wo.wrap([9.8, 10.1, 10.0, 10.3, 9.6, 500.0]).round(2)
    array([ 9.8 , 10.1 , 10.  , 10.3 ,  9.6 ,  9.96])
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        if counts := cell_counts(matrix, kind_for_wrapping(kind, scaling, b, c), depth):
            values = wrap_cells(matrix, counts, Units.of(matrix), cell_wrap(b, c), scaling).values
            return matrix.labels.data(matrix.as_input_type(values), np.zeros(matrix.shape[1], bool))
        wrapped = _of_samples(matrix, kind, scaling, keep_missing)
    return matrix.labels.data(matrix.as_input_type(wrapped.values), ~is_treated(wrapped.status))


@dataclass(frozen=True, kw_only=True)
class _Wrapped(Part):
    """The wrapped values, the options that the data decided, and what `pp.wrap` stores of each variable."""

    values: Values
    params: dict[str, Any]
    loc: np.ndarray = stored("var")
    scale: np.ndarray = stored("var")
    status: np.ndarray = stored("var", categories=STATUS_NAMES)
    changed: np.ndarray = stored("var")
    rejected: np.ndarray = stored("var")


def _of_samples(matrix: Matrix, kind: DataKind, scaling: StandardizeOptions, keep_missing: bool) -> _Wrapped:
    found = analysed(matrix, kind)
    transformed = fit_transform(found.matrix, scaling)
    fit, values = transformed.fit, restored(matrix, transformed.values(keep_missing=keep_missing), found.preparation)
    warn_once(fit.notes(matrix.labels))
    var = {"scale": fit.scale, "status": fit.status, "changed": fit.changed, "rejected": fit.rejected}
    return _Wrapped(values=values, params={"kind": found.kind}, loc=transformed.loc, **var)


def _of_cells(adata: AnnData, matrix: Matrix, found: FoundCounts, wrap: Wrap, scaling: StandardizeOptions) -> _Wrapped:
    units = units_of(adata, matrix, found.is_corrected)
    values, model, changed, rejected = wrap_cells(matrix, found.counts, units, wrap, scaling)
    var = {"loc": model.loc, "scale": model.scale, "status": model.status, "changed": changed, "rejected": rejected}
    return _Wrapped(values=values, params=found.params | {"kind": "cells", "b": wrap.b, "c": wrap.c}, **var)


@exported_as("pp")
@fill_docstring
def pp_wrap(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str | None = "wrapped",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    keep_missing: bool = False,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = read_matrix(adata, layer, mask_var)
    key = check_free_key(adata, "wrapped" if key_added is None else key_added, "wrap")
    target = key_added or layer
    check_writable(adata, copy, target)
    with running(n_jobs, progress):
        if found := counts_of(adata, layer, mask_var, kind_for_wrapping(kind, scaling, b, c), depth):
            wrapped = _of_cells(adata, matrix, found, cell_wrap(b, c), scaling)
        else:
            wrapped = _of_samples(matrix, kind, scaling, keep_missing)

    earlier = adata.uns.get(key)
    matrices = {matrix_name(target), *(earlier.get("matrices", []) if isinstance(earlier, dict) else [])}
    params = {
        "method": "wrap",
        **scaling.params(),
        **source_params(layer, mask_var),
        "keep_missing": bool(keep_missing),
        **wrapped.params,
    }
    slots = slots_of(key, params, wrapped, uns={"matrices": sorted(matrices)})
    return write_matrix(adata, copy, target, matrix.as_input_type(wrapped.values), **slots)

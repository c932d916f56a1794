"""`fastddc` and `ddc` on matrices and on an AnnData, and `pp.impute`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack, overload

import pandas as pd
from numpy.typing import NDArray

from .._docs import exported_as, fill_docstring
from .._keywords import RunKeywords, ScaleKeywords, TransformKeywords
from .._matrix import as_matrix
from .._runtime.messages import listed
from .._runtime.parallel import running
from .._scaling.standardize import FIT_ROWS
from .._store.reading import check_anndata, read_matrix, stored_method
from .._store.writing import (
    check_copyable,
    check_free_key,
    check_key,
    check_not_own_input,
    check_writable,
    record,
    write,
    write_matrix,
)
from .._types import (
    Covariates,
    DataKind,
    DenseInput,
    FrameOrSeries,
    LazyMatrix,
    MatrixLike,
    OnDiskMatrix,
    ScaleMethod,
    SearchMethod,
    Seed,
    SparseOrLazy,
    VariableMask,
    ZeroPolicy,
)
from ..transforms import TransformLike
from .options import Calibration, DDCOptions
from .result import RETURNED, DDCResult, detect_any, labelled_result
from .slots import LAYERS, ddc_slots, detect_in, usable_fit

if TYPE_CHECKING:
    from anndata import AnnData


class _DDCFitKeywords(ScaleKeywords, total=False):
    k: int
    min_corr: float
    quantile: float
    calibrated: Calibration
    kind: DataKind
    depth: Covariates | None


class DDCKeywords(_DDCFitKeywords, RunKeywords, total=False):
    """The options of `ddc`."""


class FastDDCFitKeywords(_DDCFitKeywords, TransformKeywords, total=False):
    """The options of a fit by FastDDC."""

    fdr: float | None
    search: SearchMethod


class FastDDCKeywords(FastDDCFitKeywords, RunKeywords, total=False):
    """The options of `fastddc`."""


def _run(
    X: MatrixLike, options: DDCOptions, depth: Covariates | None, n_jobs: int | None, progress: bool | None
) -> DDCResult:
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        return labelled_result(detect_any(matrix, options, RETURNED, depth), matrix)


@overload
def fastddc(X: FrameOrSeries, **options: Unpack[FastDDCKeywords]) -> DDCResult[FrameOrSeries, pd.Series]: ...
@overload
def fastddc(X: DenseInput, **options: Unpack[FastDDCKeywords]) -> DDCResult[NDArray[Any], NDArray[Any]]: ...
@overload
def fastddc(X: SparseOrLazy, **options: Unpack[FastDDCKeywords]) -> DDCResult[SparseOrLazy, NDArray[Any]]: ...
@overload
def fastddc(X: OnDiskMatrix, **options: Unpack[FastDDCKeywords]) -> DDCResult[LazyMatrix, NDArray[Any]]: ...


@fill_docstring
def fastddc(
    X: MatrixLike,
    *,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    fdr: float | None = None,
    search: SearchMethod = "auto",
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult:
    """Flag the cells and the rows that deviate from what correlated variables predict.

    A cell is one entry of the matrix. Pass the original values, not wrapped ones.

    Parameters
    ----------
    {X, k, min_corr, quantile, calibrated, ddc_kind, depth, fdr, search, transform, b, c, scale, zeros, fit_rows}
    {rng, n_jobs, progress}

    Returns
    -------
    Residuals, flags, predictions, row scores and the model, as a :class:`DDCResult`.

    See Also
    --------
    ddc : The classic method, for up to a few thousand variables.
    wrapomics.tl.fastddc : The same for an AnnData.
    wrapomics.pl.cellmap : Draw the result.

    References
    ----------
    {wrapping_paper, ddc_paper}

    Examples
    --------
    >>> data = wo.datasets.simulate(n_obs=100, n_vars=200, shift=6)
    >>> result = wo.fastddc(data.X)
    >>> planted = data.layers["planted"]
    >>> bool((result.flags == planted)[planted != 0].mean() > 0.99)
    True
    """
    options = DDCOptions.among(locals())
    return _run(X, options, depth, n_jobs, progress)


@overload
def ddc(X: FrameOrSeries, **options: Unpack[DDCKeywords]) -> DDCResult[FrameOrSeries, pd.Series]: ...
@overload
def ddc(X: DenseInput, **options: Unpack[DDCKeywords]) -> DDCResult[NDArray[Any], NDArray[Any]]: ...
@overload
def ddc(X: SparseOrLazy, **options: Unpack[DDCKeywords]) -> DDCResult[SparseOrLazy, NDArray[Any]]: ...
@overload
def ddc(X: OnDiskMatrix, **options: Unpack[DDCKeywords]) -> DDCResult[LazyMatrix, NDArray[Any]]: ...


@fill_docstring
def ddc(
    X: MatrixLike,
    *,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    scale: ScaleMethod = "biweight",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult:
    """Flag deviating cells and rows by classic DetectDeviatingCells.

    It sorts twice for every pair of variables, so beyond a few thousand use :func:`fastddc`.

    Parameters
    ----------
    {X, k, min_corr, quantile, calibrated, ddc_kind, depth, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    Residuals, flags, predictions, row scores and the model, as a :class:`DDCResult`.

    See Also
    --------
    fastddc : The same with wrapped correlations, for wide data.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> result = wo.ddc(wo.datasets.stars())
    >>> result.flags.loc[[10, 19, 29, 33], "log.Te"].tolist()  # the four giants are too cool
    [-1, -1, -1, -1]
    """
    options = DDCOptions.among(locals(), "ddc")
    return _run(X, options, depth, n_jobs, progress)


def _detect_and_store(
    adata: AnnData, options: DDCOptions, key: str, layer: str | None, copy: bool, **source: Any
) -> AnnData | None:
    """Run DDC, and write its slots under the key. ``source`` has the other arguments of `detect_in`."""
    check_anndata(adata)
    check_free_key(adata, key, options.method)
    check_not_own_input(layer, key, options.method)
    check_copyable(adata, copy)
    detection, read = detect_in(adata, options, LAYERS, key, layer, **source)
    return write(adata, copy, **ddc_slots(detection, read_matrix(adata, read["layer"]), key, read))


@exported_as("tl")
@fill_docstring
def tl_fastddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "ddc",
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    fdr: float | None = None,
    search: SearchMethod = "auto",
    transform: TransformLike = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = "auto",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Flag the values and the samples that deviate from what correlated genes predict.

    Run it on original values, such as counts or log expression, and not on wrapped ones.

    In single cells it finds the counts at any stage of scanpy's pipeline, and flags those that are too high for the
    cell's depth and its other genes. The layers are then sparse, and ``min_corr`` and ``search`` do not apply.

    Parameters
    ----------
    {adata, layer, mask_var}
    key_added
        The prefix of all that is written.
    reference
        Fit nothing, and judge ``adata`` by the model stored in this AnnData. Genes are matched by
        name, and those that ``adata`` lacks count as missing. ``layer`` defaults to the reference's.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"ddc"``.
    {k, min_corr, quantile, calibrated, ddc_kind, depth, fdr, search, transform, b, c, scale, zeros, fit_rows, rng}
    {n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes the layers ``ddc_residuals``, ``ddc_flags``, ``ddc_replacements`` and
    ``ddc_fingerprints``; in ``obs``, ``ddc_score``, ``_outlier`` and ``_n_flagged``; in ``var``,
    ``ddc_n_flagged``, ``_status`` and the model; ``varp["ddc_correlations"]`` and ``_slopes``; and
    ``uns["ddc"]``, with ``search`` and ``recall``. If calibrated, also ``layers["ddc_pvalues"]``
    and ``obs["ddc_pvalue"]``.

    See Also
    --------
    wrapomics.get.flagged_cells : List the flags.
    wrapomics.pl.cellmap : Draw them.
    wrapomics.pp.impute : Replace flagged and missing values.

    References
    ----------
    {wrapping_paper, ddc_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=300)
    >>> adata.X[7] = np.random.default_rng(1).normal(scale=2, size=300)
    >>> wo.tl.fastddc(adata)
    >>> adata.obs["ddc_score"].idxmax()
    's7'
    """
    options = DDCOptions.among(locals())
    with running(n_jobs, progress):
        return _detect_and_store(
            adata,
            options,
            key_added,
            layer,
            copy,
            mask_var=mask_var,
            depth=depth,
            reference=reference,
            reference_key=reference_key,
        )


@exported_as("tl")
@fill_docstring
def tl_ddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = "ddc",
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: Calibration = "auto",
    kind: DataKind = "auto",
    depth: Covariates | None = None,
    scale: ScaleMethod = "biweight",
    zeros: ZeroPolicy = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Flag deviating values and samples by classic DetectDeviatingCells, for up to a few thousand variables.

    Parameters
    ----------
    {adata, layer, mask_var}
    key_added, reference, reference_key
        As for :func:`fastddc`.
    {k, min_corr, quantile, calibrated, ddc_kind, depth, scale, zeros, fit_rows, rng, n_jobs, progress, copy}

    Returns
    -------
    ``None``, or the copy. Writes what :func:`fastddc` writes.

    See Also
    --------
    fastddc : The same with wrapped correlations, for wide data.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=50)
    >>> adata.X[3, 5] = 40
    >>> wo.tl.ddc(adata)
    >>> int(adata.layers["ddc_flags"][3, 5])
    1
    """
    options = DDCOptions.among(locals(), "ddc")
    with running(n_jobs, progress):
        return _detect_and_store(
            adata,
            options,
            key_added,
            layer,
            copy,
            mask_var=mask_var,
            depth=depth,
            reference=reference,
            reference_key=reference_key,
        )


class ImputeKeywords(FastDDCFitKeywords, total=False):
    """The options of `tl.fastddc` that `pp.impute` passes on."""

    mask_var: VariableMask | None
    reference: AnnData | None
    reference_key: str | None


def _impute_by_new_fit(
    adata: AnnData, key: str, layer: str | None, options: ImputeKeywords
) -> tuple[Any, dict[str, Any]]:
    """Run FastDDC without storing it. Returns the imputed values and the options of the fit."""
    if unknown := options.keys() - ImputeKeywords.__annotations__.keys():
        raise TypeError(f"impute() got an unexpected keyword argument {listed(unknown)}.")
    given = {name: options.get(name) for name in ("depth", "mask_var", "reference", "reference_key")}
    detection, source = detect_in(adata, DDCOptions.among(options), ["imputed"], key, layer, **given)  # type: ignore[arg-type]
    values = read_matrix(adata, source["layer"]).as_input_type(detection.matrices["imputed"])
    return values, detection.model.params | source


@fill_docstring
def impute(
    adata: AnnData,
    *,
    layer: str | None = None,
    key: str = "ddc",
    key_added: str | None = "imputed",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    **options: Unpack[ImputeKeywords],
) -> AnnData | None:
    """Replace flagged and missing cells by their predictions, into a new layer.

    It uses the fit stored under ``key``. If there is none, or it is of another layer, or you give
    ``options``, it runs FastDDC and keeps only the imputed values. Variables that DDC sets aside,
    such as codes, stay as they are, gaps included.

    Parameters
    ----------
    {adata}
    layer
        The layer to impute. The default is the matrix of the stored fit, or else ``.X``.
    key
        The ``key_added`` of the fit.
    key_added
        The layer to write. ``None`` replaces the matrix that was read.
    {n_jobs, progress, copy}
    **options
        Passed to :func:`wrapomics.tl.fastddc`.

    Returns
    -------
    ``None``, or the copy. Writes ``layers["imputed"]`` and ``uns["imputed"]``. If another result has that name in
    ``uns``, it stays, and ``_imputed`` is added to the name of this one.

    See Also
    --------
    wrapomics.tl.fastddc : Make and store the fit.

    References
    ----------
    {ddc_paper}

    Examples
    --------
    >>> adata = wo.datasets.simulate(missing=0.05)
    >>> wo.pp.impute(adata)
    >>> bool(np.isnan(adata.X).any()), bool(np.isnan(adata.layers["imputed"]).any())
    (True, False)
    """
    name = "imputed" if key_added is None else check_key(key_added)
    check_anndata(adata)
    if stored_method(adata, name) not in {None, "impute"}:
        name += "_imputed"
    with running(n_jobs, progress):
        fit = usable_fit(adata, key, layer)
        layer = layer if fit is None else fit.params.get("layer")
        check_writable(adata, copy, key_added or layer)
        if fit is None or options:
            values, params = _impute_by_new_fit(adata, key, layer, options)
        else:
            values = fit.checked("raise").imputed()
            params = fit.params
    return write_matrix(
        adata, copy, key_added or params.get("layer"), values, uns={name: record(params | {"method": "impute"})}
    )

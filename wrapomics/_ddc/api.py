"""`fastddc` and `ddc` on matrices and on an AnnData, and `pp.impute`."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from .._defaults import ScalingDefaults
from .._docs import exported_as, fill_docstring
from .._matrix import as_matrix
from .._runtime.messages import listed
from .._runtime.parallel import running
from .._scaling.standardize import StandardizeOptions
from .._store.reading import check_anndata, read_matrix, stored_method
from .._store.writing import check_free_key, check_key, check_writable, record, write, write_matrix
from .._types import (
    Covariates,
    Data,
    DataKind,
    FrameOrArray,
    MatrixLike,
    ScaleMethod,
    SearchMethod,
    Seed,
    SeriesOrArray,
    Values,
    VariableMask,
    ZeroPolicy,
)
from ..transforms import TransformLike
from .options import CLASSIC_SCALE, Calibration, DDCOptions
from .result import RETURNED, DDCResult, detect_any, labelled_result
from .slots import DEFAULT_KEY, LAYERS, ddc_slots, detect_in, usable_fit

if TYPE_CHECKING:
    from anndata import AnnData


def _run(
    X: MatrixLike, options: DDCOptions, depth: Covariates | None, n_jobs: int | None, progress: bool | None
) -> DDCResult:
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        return labelled_result(detect_any(matrix, options, RETURNED, depth), matrix)


@fill_docstring
def fastddc(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    k: int = DDCOptions.k,
    min_corr: float = DDCOptions.min_corr,
    quantile: float = DDCOptions.quantile,
    calibrated: Calibration = DDCOptions.calibrated,
    kind: DataKind = DDCOptions.kind,
    depth: Covariates | None = None,
    fdr: float | None = DDCOptions.fdr,
    search: SearchMethod = DDCOptions.search,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult[FrameOrArray, SeriesOrArray]:
    """Flag the values and the rows that deviate from what correlated variables predict.

    Pass the original values, not wrapped ones.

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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    options = DDCOptions("fastddc", scaling, k, min_corr, quantile, calibrated, kind, fdr, search)
    return _run(X, options, depth, n_jobs, progress)


@fill_docstring
def ddc(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    k: int = DDCOptions.k,
    min_corr: float = DDCOptions.min_corr,
    quantile: float = DDCOptions.quantile,
    calibrated: Calibration = DDCOptions.calibrated,
    kind: DataKind = DDCOptions.kind,
    depth: Covariates | None = None,
    scale: ScaleMethod = CLASSIC_SCALE,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DDCResult[FrameOrArray, SeriesOrArray]:
    """Flag deviating values and rows by classic DetectDeviatingCells.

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
    scaling = StandardizeOptions.checked(scale=scale, zeros=zeros, fit_rows=fit_rows, rng=rng)
    options = DDCOptions("ddc", scaling, k, min_corr, quantile, calibrated, kind)
    return _run(X, options, depth, n_jobs, progress)


def _detect_and_store(
    adata: AnnData,
    options: DDCOptions,
    key: str,
    layer: str | None,
    mask_var: VariableMask | None,
    depth: Covariates | None,
    reference: AnnData | None,
    reference_key: str | None,
    copy: bool,
) -> AnnData | None:
    """Run DDC, and write its slots under the key."""
    check_free_key(adata, key, options.method, copy, layer)
    detection, read = detect_in(adata, options, LAYERS, key, layer, mask_var, depth, reference, reference_key)
    return write(adata, copy, **ddc_slots(detection, read_matrix(adata, read["layer"]), key, read))


@exported_as("tl")
@fill_docstring
def tl_fastddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = DEFAULT_KEY,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = DDCOptions.k,
    min_corr: float = DDCOptions.min_corr,
    quantile: float = DDCOptions.quantile,
    calibrated: Calibration = DDCOptions.calibrated,
    kind: DataKind = DDCOptions.kind,
    depth: Covariates | None = None,
    fdr: float | None = DDCOptions.fdr,
    search: SearchMethod = DDCOptions.search,
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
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
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    options = DDCOptions("fastddc", scaling, k, min_corr, quantile, calibrated, kind, fdr, search)
    with running(n_jobs, progress):
        return _detect_and_store(adata, options, key_added, layer, mask_var, depth, reference, reference_key, copy)


@exported_as("tl")
@fill_docstring
def tl_ddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: VariableMask | None = None,
    key_added: str = DEFAULT_KEY,
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = DDCOptions.k,
    min_corr: float = DDCOptions.min_corr,
    quantile: float = DDCOptions.quantile,
    calibrated: Calibration = DDCOptions.calibrated,
    kind: DataKind = DDCOptions.kind,
    depth: Covariates | None = None,
    scale: ScaleMethod = CLASSIC_SCALE,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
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
    scaling = StandardizeOptions.checked(scale=scale, zeros=zeros, fit_rows=fit_rows, rng=rng)
    options = DDCOptions("ddc", scaling, k, min_corr, quantile, calibrated, kind)
    with running(n_jobs, progress):
        return _detect_and_store(adata, options, key_added, layer, mask_var, depth, reference, reference_key, copy)


def _impute_by_new_fit(
    adata: AnnData, key: str, layer: str | None, options: dict[str, Any]
) -> tuple[Values, dict[str, Any]]:
    """Run FastDDC without storing it. Returns the imputed values and the options of the fit."""
    if unknown := options.keys() - inspect.signature(tl_fastddc).parameters.keys():
        raise TypeError(f"impute() got an unexpected keyword argument {listed(unknown)}.")
    source = {name: options.pop(name, None) for name in ("mask_var", "depth", "reference", "reference_key")}
    scaling = {
        name: options.pop(name) for name in options.keys() & inspect.signature(StandardizeOptions.checked).parameters
    }
    checked = DDCOptions("fastddc", StandardizeOptions.checked(**scaling), **options)
    detection, source = detect_in(adata, checked, ["imputed"], key, layer, **source)
    values = read_matrix(adata, source["layer"]).as_input_type(detection.matrices["imputed"])
    return values, detection.model.params | source


@fill_docstring
def impute(
    adata: AnnData,
    *,
    layer: str | None = None,
    key: str = DEFAULT_KEY,
    key_added: str | None = "imputed",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
    **options: object,
) -> AnnData | None:
    """Replace flagged and missing values by their predictions, into a new layer.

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
            values = fit.checked("raise").on_all_variables().imputed()
            params = fit.params
    return write_matrix(
        adata, copy, key_added or params.get("layer"), values, uns={name: record(params | {"method": "impute"})}
    )

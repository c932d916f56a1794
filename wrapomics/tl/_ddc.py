"""`tl.fastddc` and `tl.ddc`."""

from __future__ import annotations

from anndata import AnnData

from .._docs import fill_docstring
from .._runtime.parallel import running
from .._slots.ddc import LAYERS, ddc_slots
from .._slots.detecting import DDCRequest, detect_in
from .._slots.reading import check_anndata, read_matrix
from .._slots.writing import check_copyable, check_free_key, check_not_own_input, write
from .._types import Covariates, DataKind, ScaleMethod, SearchMethod, Seed, VariableMask, ZeroPolicy
from ..core._fastddc.options import Calibration, DDCOptions
from ..core._scaling.options import FIT_ROWS
from ..transforms import TransformLike


def _detect_and_store(adata: AnnData, request: DDCRequest, copy: bool) -> AnnData | None:
    """Run DDC, and write its slots under the request's key."""
    check_anndata(adata)
    check_free_key(adata, request.key, request.options.method)
    check_not_own_input(request.layer, request.key, request.options.method)
    check_copyable(adata, copy)
    detection, source = detect_in(adata, request, LAYERS)
    matrix = read_matrix(adata, source["layer"])
    return write(adata, copy, **ddc_slots(detection, matrix, request.key, source))


@fill_docstring
def fastddc(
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
    request = DDCRequest(
        options=options,
        depth=depth,
        layer=layer,
        mask_var=mask_var,
        key=key_added,
        reference=reference,
        reference_key=reference_key,
    )
    with running(n_jobs, progress):
        return _detect_and_store(adata, request, copy)


@fill_docstring
def ddc(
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
    request = DDCRequest(
        options=options,
        depth=depth,
        layer=layer,
        mask_var=mask_var,
        key=key_added,
        reference=reference,
        reference_key=reference_key,
    )
    with running(n_jobs, progress):
        return _detect_and_store(adata, request, copy)

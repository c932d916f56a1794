"""`tl.fastddc` and `tl.ddc`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._docs import shared_options
from .._matrix import Matrix
from .._runtime.checks import Seed
from .._runtime.parallel import running
from .._slots.ddc import LAYERS, StoredFit, ddc_slots
from .._slots.reading import check_anndata, read_matrix
from .._slots.wrapped import check_not_wrapped
from .._slots.writing import check_copyable, check_key, source_params, write
from ..core._cells.assessing import Detection, apply_model
from ..core._cells.detecting import detect
from ..core._cells.fitting import DDCOptions
from ..core._cells.matching import align_by_name
from ..core._scaling.standardize import FIT_ROWS, StandardizeOptions
from ..transforms import Transform

_NOT_OF_THE_FIT = {"adata", "layer", "key_added", "reference", "reference_key", "n_jobs", "progress", "copy"}


def _refuse_fit_options(function: Callable[..., Any], given: dict[str, Any]) -> None:
    """The reference fixes the fit, so an option of the fit would be ignored without a word."""
    parameters = inspect.signature(function).parameters
    changed = [
        name
        for name, parameter in parameters.items()
        if name not in _NOT_OF_THE_FIT and not np.array_equal(given[name], parameter.default)
    ]
    if changed:
        raise ValueError(
            f"With reference=, the stored model decides {', '.join(changed)}. Set it when you fit the reference."
        )


def _against(reference: AnnData, key: str, matrix: Matrix) -> Detection:
    fit = StoredFit.of(reference, key)
    model, notes = align_by_name(fit.model(), reference.var_names, matrix.labels.columns, fit.lost)
    return apply_model(matrix, replace(model, params=model.params | {"reference": True}), LAYERS, notes)


def _run(function: Callable[..., Any], given: dict[str, Any], options: DDCOptions) -> AnnData | None:
    """``given`` holds the arguments of the public ``function``."""
    adata = given["adata"]
    layer = given["layer"]
    reference = given["reference"]
    matrix = read_matrix(adata, layer, given["mask_var"])
    key = check_key(given["key_added"])
    check_copyable(adata, given["copy"])
    with running(given["n_jobs"], given["progress"]):
        check_not_wrapped(adata, matrix, layer)
        if reference is None:
            detection = detect(matrix, options, LAYERS)
        else:
            check_anndata(reference, "reference")
            _refuse_fit_options(function, given)
            detection = _against(reference, given["reference_key"] or (key if key in reference.uns else "ddc"), matrix)
    return write(adata, given["copy"], **ddc_slots(detection, key, source_params(layer, given["mask_var"])))


@shared_options
def fastddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: Any = None,
    key_added: str = "ddc",
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    calibrated: bool = False,
    fdr: float | None = None,
    search: str = "auto",
    transform: str | Transform = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: str = "mcd",
    zeros: str = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Flag the values and the samples that deviate from what correlated genes predict.

    Run it on original values, such as log expression, and not on wrapped ones.

    Parameters
    ----------
    key_added
        The prefix of all that is written.
    reference
        Fit nothing, and judge ``adata`` by the model stored in this AnnData. Genes are matched by
        name, and those that ``adata`` lacks count as missing.
    reference_key
        The reference's ``key_added``. The default is ours if it has that, and else ``"ddc"``.
    {options}

    Returns
    -------
    ``None``, or the copy. Writes the layers ``ddc_residuals``, ``ddc_flags`` and
    ``ddc_replacements``; in ``obs``, ``ddc_score``, ``_outlier`` and ``_n_flagged``; in ``var``,
    ``ddc_n_flagged``, ``_status`` and the model; ``varp["ddc_correlations"]`` and ``_slopes``; and
    ``uns["ddc"]``, with ``search`` and ``recall``. With ``calibrated``, also ``layers["ddc_pvalues"]``
    and ``obs["ddc_pvalue"]``.

    Examples
    --------
    >>> adata = wo.datasets.simulate(n_vars=300)
    >>> adata.X[7] = np.random.default_rng(1).normal(scale=2, size=300)
    >>> wo.tl.fastddc(adata)
    >>> adata.obs["ddc_score"].idxmax()
    's7'
    """
    given = dict(locals())
    scaling = StandardizeOptions.of(transform, b, c, scale, zeros, fit_rows, rng)
    return _run(fastddc, given, DDCOptions.fast(scaling, k, min_corr, quantile, search, calibrated, fdr))


@shared_options
def ddc(
    adata: AnnData,
    *,
    layer: str | None = None,
    mask_var: Any = None,
    key_added: str = "ddc",
    reference: AnnData | None = None,
    reference_key: str | None = None,
    k: int = 100,
    min_corr: float = 0.5,
    quantile: float = 0.99,
    scale: str = "biweight",
    zeros: str = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Classic DetectDeviatingCells, for up to a few thousand variables.

    Parameters
    ----------
    key_added, reference, reference_key
        As for :func:`fastddc`.
    {options}

    Returns
    -------
    ``None``, or the copy. Writes what :func:`fastddc` writes.
    """
    given = dict(locals())
    scaling = StandardizeOptions.of("wrap", None, None, scale, zeros, fit_rows, rng)
    return _run(ddc, given, DDCOptions(scaling, k, min_corr, quantile, None))

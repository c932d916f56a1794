"""The keyword arguments of public functions, as types.

They describe ``**options`` where a method or an overload passes its keywords on to a function that spells them out.
A test keeps each class in step with that function's signature.
"""

from __future__ import annotations

from typing import TypedDict

from anndata import AnnData

from ._types import (
    Covariates,
    DataKind,
    GapKind,
    PowerFamily,
    ProjectedRows,
    ScaleMethod,
    SearchMethod,
    Seed,
    VariableMask,
    ZeroPolicy,
)
from .transforms import TransformLike


class RunKeywords(TypedDict, total=False):
    """The options that every long computation takes."""

    n_jobs: int | None
    progress: bool | None


class TransformKeywords(TypedDict, total=False):
    """The options that choose a transform, which are all that `theory.xi` takes."""

    transform: TransformLike
    b: float | None
    c: float | None


class _ScaleKeywords(TypedDict, total=False):
    scale: ScaleMethod
    zeros: ZeroPolicy
    fit_rows: int | None
    rng: Seed


class StandardizeKeywords(TransformKeywords, _ScaleKeywords, RunKeywords, total=False):
    """The options of `loc_scale` and `cov`."""


class WrapKeywords(StandardizeKeywords, total=False):
    """The options of `wrap`."""

    keep_missing: bool


class CorrKeywords(StandardizeKeywords, total=False):
    """The options of `corr`, except ``pvalues``, which changes what is returned."""

    pairwise: bool
    consistent: bool


class PrecisionKeywords(StandardizeKeywords, total=False):
    """The options of `precision`."""

    alpha: float | None
    standardize: bool


class MahalanobisKeywords(PrecisionKeywords, total=False):
    """The options of `mahalanobis`, except ``return_cutoff``, which changes what is returned."""

    quantile: float


class DcorKeywords(TransformKeywords, RunKeywords, total=False):
    """The options of `dcor`."""


class DcorTestKeywords(DcorKeywords, total=False):
    """The options of `dcor_test`."""

    n_permutations: int
    rng: Seed


class CCAKeywords(StandardizeKeywords, total=False):
    """The options of `cca`."""

    n_comps: int | None
    ridge: float


class PCAKeywords(StandardizeKeywords, total=False):
    """The options of `pca`."""

    n_comps: int | None
    scores: ProjectedRows


class MaskKeywords(TypedDict, total=False):
    """The options of `PCAResult.mask`."""

    quantile: float
    cutoff: float | None
    n_jobs: int | None


class NeighborsKeywords(StandardizeKeywords, total=False):
    """The options of `neighbors`."""

    k: int
    search: SearchMethod


class _DDCFitKeywords(_ScaleKeywords, total=False):
    k: int
    min_corr: float
    quantile: float


class DDCKeywords(_DDCFitKeywords, RunKeywords, total=False):
    """The options of `ddc`."""


class _FastDDCFitKeywords(_DDCFitKeywords, TransformKeywords, total=False):
    calibrated: bool
    fdr: float | None
    search: SearchMethod


class FastDDCKeywords(_FastDDCFitKeywords, RunKeywords, total=False):
    """The options of `fastddc`."""


class ImputeKeywords(_FastDDCFitKeywords, total=False):
    """The options of `tl.fastddc` that `pp.impute` passes on."""

    mask_var: VariableMask | None
    reference: AnnData | None
    reference_key: str | None


class _CohortKeywords(RunKeywords, total=False):
    kind: DataKind
    covariates: Covariates | None
    fit_rows: int | None
    rng: Seed


class OutliersKeywords(_CohortKeywords, total=False):
    """The options of `outliers`."""

    fdr: float


class FillnaKeywords(_CohortKeywords, total=False):
    """The options of `fillna`."""

    gaps: GapKind


class ApplyKeywords(RunKeywords, total=False):
    """The options of `OutlierModel.apply`."""

    covariates: Covariates | None
    fdr: float | None


class PowerKeywords(RunKeywords, total=False):
    """The options of `power_transform`."""

    family: PowerFamily


class CellMCDKeywords(RunKeywords, total=False):
    """The options of `cellmcd`."""

    support: float
    quantile: float


class MacroPCAKeywords(CellMCDKeywords, total=False):
    """The options of `macropca`."""

    n_comps: int | None
    standardize: bool
    rng: Seed

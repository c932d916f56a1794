"""`macropca`: its options and its result, and the steps from the user's table to the fit and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from .._components.fitting import component_names, number_of_components
from .._ddc.assessing import Detection
from .._ddc.fitting import NoUsableVariableError
from .._ddc.model import Model
from .._ddc.options import CellwiseOptions, DDCOptions
from .._ddc.rescaling import Reading, Rescaling, rescaled_values
from .._ddc.result import detect_quietly
from .._docs import fill_docstring
from .._matrix import Matrix, as_matrix
from .._new_data import new_rows
from .._runtime.checks import as_seed
from .._runtime.messages import counted, warn_once
from .._runtime.parallel import running, serial_blas
from .._scaling.standardize import (
    MIN_VALUES,
    StandardizeOptions,
    Standardizer,
    Status,
    fit_robust,
    gap_notes,
    status_note,
)
from .._scaling.transformed import loaded_values, widened, with_values
from .._schema import Pickled, labelled, stored
from .._types import (
    Data,
    DataKind,
    FloatArray,
    FrameOrArray,
    MatrixLike,
    Seed,
    SeriesOrArray,
    TableT,
    VectorT,
    ZeroPolicy,
)
from .._values.evidence import MANY_VARIABLES
from .fitting import WANTED, Cleaned, Judgement, MacroModel, fit_components, orthogonal_cutoff

Standardizing: TypeAlias = bool | Literal["auto"]

_UNLIKE_SCALES = 10  # plain measures whose scales span this factor are in unlike units; a rule of thumb
_CLASSIC_DDC_UP_TO = 750  # variables; beyond this, its sorts for every pair cost more than all the rest
_DEFAULT_COMPONENTS = 10  # the most that the paper considers
_LARGEST_VALUE = 1e100  # so that squares do not overflow


@dataclass(frozen=True, kw_only=True)
class MacroPCAOptions(CellwiseOptions):
    """The checked options of a fit. The data's shape limits ``n_comps``, so `number_of_components` checks that."""

    n_comps: int | None = None
    standardize: Standardizing = "auto"
    support: float = 0.5
    rng: Seed = 0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MacroPCAResult(Pickled, Generic[TableT, VectorT]):
    """The result of :func:`macropca`. Variables that were left out have loadings of 0, and no flags.

    Attributes
    ----------
    scores
        The samples' coordinates, from their values that do not deviate.
    loadings
        The components, as orthonormal columns. With ``standardize``, they are of the standardised variables.
    mean
        The robust centre.
    explained_variance
        The robust variance along each component.
    explained_variance_ratio
        The same, as a share of the sum of all the components' and the residuals' variances.
    orthogonal_distances
        Each row's distance from the components' subspace. A value counts for at most 2.58 of its residual scales.
    score_distances
        Each row's robust distance from the centre within that subspace.
    row_flags
        Whether each row lies beyond the cutoff of the orthogonal distances, so that the components do not describe it.
    flags
        1 where a value is far higher than the components give, -1 where it is far lower, and else 0.
    cell_residuals
        What the components leave of each value, in robust standard deviations; NaN in the gaps.
    imputed
        The data, with the components' predictions in place of flagged and missing values. Codes stay as they are.
    cutoffs
        The limits of the score distances and of the orthogonal distances.
    """

    scores: TableT = stored("obsm")
    loadings: TableT = stored("varm")
    mean: VectorT = stored("var")
    explained_variance: FloatArray
    explained_variance_ratio: FloatArray
    orthogonal_distances: VectorT = stored("obs", "orthogonal_distance")
    score_distances: VectorT = stored("obs", "score_distance")
    row_flags: VectorT = stored("obs", "outlier")
    flags: TableT = stored("layers")
    cell_residuals: TableT = stored("layers")
    imputed: TableT
    cutoffs: tuple[float, float]
    _model: MacroModel = stored(part=MacroModel)
    _columns: pd.Index | None = stored()

    __module__ = "wrapomics"

    def __repr__(self) -> str:
        components = counted(len(self.explained_variance), "component")
        values, rows = (int(np.count_nonzero(np.asarray(flags))) for flags in (self.flags, self.row_flags))
        return f"MacroPCAResult({components}: {counted(values, 'value')} and {counted(rows, 'row')} flagged)"

    @property
    def standardized(self) -> bool:
        """Whether each variable was divided by its scale."""
        return self._model.standardized

    def apply(self, X_new: Data[FrameOrArray, SeriesOrArray]) -> MacroPCAResult[FrameOrArray, SeriesOrArray]:
        """Judge new rows, with every fitted quantity held fixed.

        Parameters
        ----------
        X_new
            Rows of the fitted variables. A vector is one row, unless the fitted data was a vector.

        Returns
        -------
        The result for those rows.
        """
        d, of_vector = len(np.asarray(self.loadings)), np.asarray(self.flags).ndim == 1
        matrix = new_rows(X_new, self._columns, d, self._model.used, of_vector=of_vector)
        return apply_macropca(self._model, matrix)

    def residuals(self, X: Data[FrameOrArray, SeriesOrArray]) -> FrameOrArray:
        """Compute the standardised residuals of rows, as :meth:`apply` does.

        Parameters
        ----------
        X
            Rows of the fitted variables.

        Returns
        -------
        The residuals, of the shape of ``X``.
        """
        return self.apply(X).cell_residuals

    def mask(self, X: MatrixLike) -> pd.DataFrame | np.ndarray:
        """Mark the values of rows that :meth:`apply` flags.

        Parameters
        ----------
        X
            Rows of the fitted variables.

        Returns
        -------
        Booleans of the shape of ``X``.
        """
        return self.apply(X).flags != 0


def _values(
    matrix: Matrix, used: np.ndarray, rescaling: Rescaling | None, zeros: ZeroPolicy
) -> tuple[np.ndarray, np.ndarray]:
    values, depths = rescaled_values(matrix, used, rescaling, zeros)
    return np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE), depths


def _result_of(model: MacroModel, matrix: Matrix, judged: Judgement, depths: np.ndarray) -> MacroPCAResult:
    used, d, dtype = model.used, matrix.shape[1], matrix.dtype
    fitted = judged.fitted if model.rescaling is None else model.rescaling.restored(judged.fitted.T, depths).T
    largest = np.finfo(dtype).max
    is_kept = (judged.flags == 0) & ~np.isnan(judged.residuals)
    is_kept[:, model.codes] = True
    result: MacroPCAResult = MacroPCAResult(
        scores=judged.scores.astype(dtype),
        loadings=widened(model.loadings.T, used, d, 0).T.astype(dtype),
        mean=widened(model.mean * model.unit, used, d, np.nan),
        explained_variance=model.variance,
        explained_variance_ratio=model.variance / model.total_variance,
        orthogonal_distances=judged.orthogonal_distances,
        score_distances=judged.score_distances,
        row_flags=judged.orthogonal_distances > model.orthogonal_cutoff,
        flags=widened(judged.flags, used, d, 0),
        cell_residuals=widened(judged.residuals.clip(-largest, largest), used, d, np.nan).astype(dtype),
        imputed=with_values(matrix, np.where(is_kept, loaded_values(matrix, used), fitted), used),
        cutoffs=(model.score_cutoff, model.orthogonal_cutoff),
        _model=model,
        _columns=matrix.labels.columns,
    )
    dense = as_matrix(result.imputed)  # with the input's labels
    return labelled(result, dense, component_names(len(model.variance)))


def apply_macropca(model: MacroModel, matrix: Matrix) -> MacroPCAResult:
    """Judge the rows of a matrix by a fitted model."""
    values, depths = _values(matrix, model.used, model.rescaling, model.zeros)
    with serial_blas:
        return _result_of(model, matrix, model.judge(model.cleaned(values)), depths)


def _have_unlike_units(fit: Standardizer, reading: Reading) -> bool:
    scales = fit.scale[fit.status == Status.ok]
    return (
        reading.what == "measures" and 0 < len(scales) < MANY_VARIABLES and scales.max() > _UNLIKE_SCALES * scales.min()
    )


def _first_ddc(values: np.ndarray, scaling: StandardizeOptions, quantile: float, calibrated: bool) -> Detection | None:
    """Find the deviating values that the components must not see, if DDC can analyse any variable."""
    n, d = values.shape
    options = DDCOptions(
        method="ddc" if d <= _CLASSIC_DDC_UP_TO and not calibrated else "fastddc",
        calibrated="auto" if calibrated and n > MIN_VALUES else False,
        kind="none",
        scaling=scaling,
        quantile=quantile,
        search="exact",
    )
    try:
        return detect_quietly(as_matrix(values), options, WANTED)[0]
    except NoUsableVariableError:
        return None


def fit_macropca(matrix: Matrix, options: MacroPCAOptions) -> MacroPCAResult:
    """Fit the components, and judge the same rows."""
    support, quantile, calibrated = float(options.support), float(options.quantile), options.calibrated
    kind = options.kind_for(matrix)
    scaling = StandardizeOptions(scale="biweight", zeros="value", fit_rows=None, seed=as_seed(options.rng))
    fit = fit_robust(matrix, scaling)
    reading = Reading.of(matrix, kind, "auto")
    standardize = _have_unlike_units(fit, reading) if options.standardize == "auto" else bool(options.standardize)
    is_left_out = np.isin(fit.status, [Status.non_numeric, Status.missing]) | (standardize & (fit.status != Status.ok))
    used = np.flatnonzero(~is_left_out)
    if len(used) == 0:
        raise ValueError("No variable is numeric, with at least 3 values and, for standardize=True, a spread.")
    n, d = matrix.shape[0], len(used)
    most = d // 2 if calibrated else d - 1  # with more, the residuals cannot tell which value of a row is off
    default = max(min(_DEFAULT_COMPONENTS, n // 5, most), 1)
    k = default if options.n_comps is None else number_of_components(options.n_comps, n, d)
    notes = status_note(fit.status * is_left_out, matrix.labels, "left out") + gap_notes(fit.infinite, fit.empty_rows)
    rescaling, status = reading.rescaling(as_matrix(loaded_values(matrix, used)))
    values, depths = _values(matrix, used, rescaling, reading.zeros)
    bulk = fit_robust(as_matrix(values), scaling)
    unit = np.where(bulk.scale > 0, bulk.scale, 1) if standardize else np.ones(d)
    if rescaling is not None and rescaling.kind != "measures" and not standardize:
        unit = np.log(2) / rescaling.unit  # so that the components are those of log2
    values /= unit
    if (detection := _first_ddc(values, scaling, quantile, calibrated)) is None:
        notes.append("DDC can analyse no variable, so deviating values take part in the fit.")
    rows = Cleaned.of(values, detection, np.nan_to_num(bulk.loc) / unit)
    with serial_blas:
        mean, loadings, variance, scale, errors = fit_components(
            rows, k, support, quantile, scaling.seed, calibrated=calibrated
        )
        model = MacroModel(
            ddc=None if detection is None else cast(Model, detection.model),
            used=used,
            unit=unit,
            mean=mean,
            loadings=loadings,
            variance=variance,
            total_variance=float(variance.sum() + np.square(scale).sum()),
            residual_scale=scale,
            orthogonal_cutoff=np.inf,
            quantile=quantile,
            n_rows=n * calibrated,
            rescaling=rescaling,
            zeros=reading.zeros,
            codes=np.flatnonzero(status),
            standardized=standardize,
        )
        judged = model.judge(rows, errors)
    cutoff = orthogonal_cutoff(judged.orthogonal_distances, quantile, scale, model.n_rows)
    warn_once(notes)
    return _result_of(replace(model, orthogonal_cutoff=cutoff), matrix, judged, depths)


@fill_docstring
def macropca(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    n_comps: int | None = MacroPCAOptions.n_comps,
    standardize: Standardizing = MacroPCAOptions.standardize,
    support: float = MacroPCAOptions.support,
    quantile: float = MacroPCAOptions.quantile,
    calibrated: bool = MacroPCAOptions.calibrated,
    kind: DataKind = MacroPCAOptions.kind,
    rng: Seed = MacroPCAOptions.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> MacroPCAResult[FrameOrArray, SeriesOrArray]:
    """Find principal components that withstand gaps, deviating values and deviating rows at once.

    It is slower than :func:`pca`, which looks at one variable at a time, and it loads the data into memory.

    Parameters
    ----------
    {X}
    n_comps
        The number of components; by default 10, but at most a fifth of the rows and half of the variables.
    standardize
        Divide each variable by its robust scale first. ``"auto"`` does so for plain measures in unlike units.
    support
        The least share of the rows that are taken to be good, from 0.5 to 1.
    {quantile}
    calibrated
        Judge each row by components that were fitted without it, so that the flags keep their rate. ``False`` is the
        method as published, on the values as they are.
    {ddc_kind, rng, n_jobs, progress}

    Returns
    -------
    The components, with the distances of the rows and the flags of the values, as a :class:`MacroPCAResult`.

    See Also
    --------
    wrapomics.pl.outlier_map : Draw both distances.
    wrapomics.pl.cellmap : Draw the residuals.

    References
    ----------
    Hubert, M., Rousseeuw, P. J. and Van den Bossche, W. (2019). MacroPCA: an all-in-one PCA method allowing for missing
    values as well as cellwise and rowwise outliers. Technometrics 61(4), 459-473.

    Examples
    --------
    >>> X = wo.datasets.simulate(80, 40, n_modules=2, shift=8, missing=0.1).X
    >>> X[5] = np.random.default_rng(1).normal(size=40) * 1.5
    >>> int(wo.macropca(X, n_comps=2).orthogonal_distances.argmax())
    5
    """
    options = MacroPCAOptions(
        n_comps=n_comps,
        standardize=standardize,
        support=support,
        quantile=quantile,
        calibrated=calibrated,
        kind=kind,
        rng=rng,
    )
    with running(n_jobs, progress):
        return fit_macropca(as_matrix(X), options)

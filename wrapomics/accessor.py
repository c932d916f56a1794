"""The pandas ``.wrap`` accessor, which importing wrapomics registers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast

import pandas as pd

from ._cellmcd import CellMCDResult, cellmcd
from ._components.cca import CCAResult, cca
from ._components.pca import PCAResult, pca
from ._correlation.api import corr, cov
from ._correlation.distance import DcorResult, dcor, dcor_test
from ._correlation.estimating import PairOptions
from ._correlation.precision import mahalanobis, precision
from ._ddc.api import ddc, fastddc
from ._ddc.result import DDCResult
from ._defaults import ScalingDefaults
from ._docs import forwards_pair_to, forwards_to, with_options_of
from ._frame_arguments import (
    changed_options,
    correlate_with,
    in_each_group,
    is_left_to_pandas,
    numeric_columns,
    split_columns,
    with_columns_back,
    with_method,
    with_min_periods,
)
from ._macropca.api import MacroPCAResult, macropca
from ._modules.api import modules
from ._modules.result import Modules
from ._neighbors import Neighbors, neighbors
from ._outliers.api import fillna, outliers
from ._outliers.result import OutlierResult
from ._pairs.api import pairs
from ._power_transform import PowerResult, power_transform
from ._runtime.checks import one_of
from ._types import (
    Correlations,
    CorrMethod,
    CountsKind,
    Covariates,
    Distances,
    Labelled,
    MatrixLike,
    Pairwise,
    SampleGroups,
    ScaleMethod,
    Seed,
    VariableNames,
    ZeroPolicy,
)
from ._wrapping import loc_scale, wrap
from .transforms import TransformLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

__all__ = ["FrameAccessor", "GroupByAccessor", "SeriesAccessor"]

_Data = TypeVar("_Data", bound=Labelled)
_corr, _fastddc = corr, fastddc  # for use in a class body, after a method has taken the name


class _Accessor(Generic[_Data]):
    def __init__(self, data: _Data) -> None:
        self._data = data

    @forwards_to(wrap)
    def __call__(self, **options: Any) -> _Data:
        """Pull each variable's outliers back towards its centre."""
        if isinstance(self._data, pd.Series):
            return cast(_Data, wrap(self._data, **options))
        wrapped = wrap(split_columns(self._data, options, "depth"), **options)
        return cast(_Data, with_columns_back(wrapped, self._data))

    @forwards_to(power_transform)
    def power_transform(self, **options: Any) -> PowerResult[_Data, Any]:
        """Make the bulk of each skewed column normal."""
        return power_transform(self._data, **options)

    @forwards_pair_to(dcor)
    def dcor(self, other: MatrixLike, **options: Any) -> float:
        """Compute the robust distance correlation with other variables."""
        return dcor(self._data, other, **options)

    @forwards_pair_to(dcor_test)
    def dcor_test(self, other: MatrixLike, **options: Any) -> DcorResult:
        """Test for independence from other variables."""
        return dcor_test(self._data, other, **options)


class FrameAccessor(_Accessor[pd.DataFrame]):
    """The methods of ``df.wrap``. Calling it wraps the frame.

    Examples
    --------
    >>> wo.datasets.stars().wrap.corr().round(2)
               log.Te  log.light
    log.Te       1.00       0.57
    log.light    0.57       1.00
    """

    @forwards_to(loc_scale)
    def loc_scale(self, **options: Any) -> tuple[pd.Series, pd.Series]:
        """Estimate each column's robust location and scale."""
        return loc_scale(self._data, **options)

    @with_options_of(corr)
    def corr(
        self,
        method: CorrMethod | None = None,
        min_periods: int | None = None,
        numeric_only: bool = False,
        *,
        kind: CountsKind = "auto",
        depth: Covariates | None = None,
        within: Covariates | None = None,
        covariates: Covariates | None = None,
        transform: TransformLike = ScalingDefaults.transform,
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = ScalingDefaults.scale,
        zeros: ZeroPolicy = ScalingDefaults.zeros,
        pairwise: Pairwise = PairOptions.pairwise,
        consistent: bool = PairOptions.consistent,
        pvalues: bool = PairOptions.pvalues,
        fit_rows: int | None = ScalingDefaults.fit_rows,
        rng: Seed = ScalingDefaults.rng,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Correlations:
        """Compute the robust correlations of the columns."""
        options = changed_options(
            {"kind": kind, "depth": depth, "within": within, "covariates": covariates}
            | {"pairwise": pairwise, "consistent": consistent}
            | {"transform": transform, "b": b, "c": c, "scale": scale, "zeros": zeros, "fit_rows": fit_rows}
            | {"pvalues": pvalues, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        )
        if is_left_to_pandas(method, options):
            return self._data.corr(method, min_periods or 1, numeric_only)
        frame = numeric_columns(split_columns(self._data, options, "depth", "within", "covariates"), numeric_only)
        return corr(frame, **with_method(method, min_periods, options))

    @with_options_of(_corr)
    def corrwith(
        self,
        other: MatrixLike,
        axis: Literal[0, 1, "index", "columns"] = 0,
        drop: bool = False,
        method: CorrMethod | None = None,
        numeric_only: bool = False,
        *,
        min_periods: int | None = None,
        kind: CountsKind = "auto",
        depth: Covariates | None = None,
        within: Covariates | None = None,
        covariates: Covariates | None = None,
        transform: TransformLike = ScalingDefaults.transform,
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = ScalingDefaults.scale,
        zeros: ZeroPolicy = ScalingDefaults.zeros,
        pairwise: Pairwise = PairOptions.pairwise,
        consistent: bool = PairOptions.consistent,
        pvalues: bool = PairOptions.pvalues,
        fit_rows: int | None = ScalingDefaults.fit_rows,
        rng: Seed = ScalingDefaults.rng,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Correlations:
        """Correlate every column with a series, or with the column of the same name in another frame.

        For all columns of one frame with all of another, use :func:`wrapomics.corr`.

        Parameters
        ----------
        axis
            As in pandas, 1 or ``"columns"`` correlates the rows instead.
        drop
            As in pandas, leave out the names that only one frame has. Otherwise they get NaN.

        Returns
        -------
        A series, or with ``pvalues`` a :class:`~wrapomics.CorrResult` of two.
        """
        options = changed_options(
            {"kind": kind, "depth": depth, "within": within, "covariates": covariates}
            | {"pairwise": pairwise, "consistent": consistent}
            | {"transform": transform, "b": b, "c": c, "scale": scale, "zeros": zeros, "fit_rows": fit_rows}
            | {"pvalues": pvalues, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        )
        if is_left_to_pandas(method, options):
            least = {} if min_periods is None else {"min_periods": min_periods}
            return self._data.corrwith(other, axis, drop, method, numeric_only, **least)
        frame = numeric_columns(split_columns(self._data, options, "depth", "within", "covariates"), numeric_only)
        if isinstance(other, pd.DataFrame):
            other = numeric_columns(other, numeric_only)
        if one_of("axis", str(axis), ("0", "1", "index", "columns")) in {"1", "columns"}:
            frame, other = frame.T, other.T if isinstance(other, pd.DataFrame) else other
        return correlate_with(frame, other, drop, with_method(method, min_periods, options))

    @with_options_of(cov)
    def cov(self, *, min_periods: int | None = None, numeric_only: bool = False, **options: Any) -> pd.DataFrame:
        """Compute the robust covariances of the columns."""
        frame = numeric_columns(self._data, numeric_only)
        return with_min_periods(cov(frame, **options), min_periods, frame)

    @forwards_to(precision)
    def precision(self, **options: Any) -> pd.DataFrame:
        """Invert the robust covariance of the columns."""
        return precision(self._data, **options)

    @forwards_to(mahalanobis)
    def mahalanobis(self, **options: Any) -> Distances:
        """Compute each row's robust distance from the centre."""
        return mahalanobis(self._data, **options)

    @forwards_pair_to(cca)
    def cca(self, other: Labelled, **options: Any) -> CCAResult[pd.DataFrame]:
        """Find the combinations of these columns and of another frame's that correlate most."""
        return cca(self._data, other, **options)

    @forwards_to(pca)
    def pca(self, **options: Any) -> PCAResult[pd.DataFrame, pd.Series]:
        """Find the principal components of the wrapped columns."""
        return pca(self._data, **options)

    @forwards_to(macropca)
    def macropca(self, **options: Any) -> MacroPCAResult[pd.DataFrame, pd.Series]:
        """Find principal components that withstand gaps, deviating values and deviating rows."""
        return macropca(self._data, **options)

    @forwards_to(cellmcd)
    def cellmcd(self, **options: Any) -> CellMCDResult[pd.DataFrame, pd.Series]:
        """Estimate a covariance that withstands deviating values, from at least five rows for each column."""
        return cellmcd(self._data, **options)

    @forwards_to(neighbors)
    def neighbors(self, **options: Any) -> Neighbors[pd.DataFrame]:
        """Find each column's most correlated columns."""
        return neighbors(split_columns(self._data, options, "depth", "within", "covariates"), **options)

    @with_options_of(pairs)
    def pairs(self, other: MatrixLike | None = None, **options: Any) -> pd.DataFrame:
        """List the most significant pairs of columns, or of a column and one of another frame."""
        return pairs(split_columns(self._data, options, "depth", "within", "covariates", "between"), other, **options)

    @forwards_to(modules)
    def modules(self, **options: Any) -> Modules:
        """Find modules of correlated columns."""
        return modules(split_columns(self._data, options, "depth", "within", "covariates"), **options)

    @forwards_to(outliers)
    def outliers(self, **options: Any) -> OutlierResult[pd.DataFrame, pd.Series]:
        """Test every value against what the other rows and the correlated columns predict.

        ``condition`` and ``covariates`` may also name columns, which the result then lacks.

        Returns
        -------
        P-values, q-values, flags, predictions, fold changes and the model.
        """
        frame = split_columns(self._data, options, "condition", "covariates")
        return outliers(frame, **options)

    @forwards_to(fillna)
    def fillna(self, **options: Any) -> pd.DataFrame:
        """Fill the gaps of the numeric columns by their predictions, and change nothing else.

        ``condition`` and ``covariates`` may also name columns, which stay as they are.

        Returns
        -------
        A new frame with the same labels.
        """
        frame = split_columns(self._data, options, "condition", "covariates")
        return with_columns_back(fillna(frame, **options), self._data)

    @forwards_to(fastddc)
    def fastddc(self, **options: Any) -> DDCResult[pd.DataFrame, pd.Series]:
        """Flag deviating values and rows by FastDDC."""
        return fastddc(split_columns(self._data, options, "depth"), **options)

    @forwards_to(ddc)
    def ddc(self, **options: Any) -> DDCResult[pd.DataFrame, pd.Series]:
        """Flag deviating values and rows by classic DDC."""
        return ddc(split_columns(self._data, options, "depth"), **options)

    @forwards_to(_fastddc)
    def impute(self, **options: Any) -> pd.DataFrame:
        """Replace flagged and missing values by the predictions of :func:`wrapomics.fastddc`.

        Returns
        -------
        A new frame with the same labels.
        """
        return with_columns_back(self.fastddc(**options).imputed, self._data)

    @with_options_of(_fastddc)
    def cellmap(
        self,
        *,
        var_names: VariableNames | None = None,
        n_vars: int = 100,
        groupby: SampleGroups | None = None,
        ax: Axes | None = None,
        show: bool | None = None,
        **options: Any,
    ) -> Axes | None:
        """Run FastDDC, and draw it as :func:`wrapomics.pl.cellmap` does.

        Parameters
        ----------
        var_names
            The columns to show, in order: names, or a Boolean mask.
        n_vars
            Without ``var_names``, show this many columns, those with the most flags.
        groupby
            Order and label the rows by this column, which is then not analysed, or by a label for each row.

        Returns
        -------
        The axes, unless the figure is shown.
        """
        from . import pl  # matplotlib takes a second to import

        frame = self._data
        labels = groupby
        if groupby is not None and pd.api.types.is_hashable(groupby):
            if groupby not in frame.columns:
                raise ValueError(f"The frame has no column {groupby!r} to group by.")
            labels = frame[groupby]
            frame = frame.drop(columns=[groupby])
        result = fastddc(split_columns(frame, options, "depth"), **options)
        return pl.cellmap(result, var_names=var_names, n_vars=n_vars, groupby=labels, ax=ax, show=show)


class SeriesAccessor(_Accessor[pd.Series]):
    """The methods of ``series.wrap``. Calling it wraps the series.

    Examples
    --------
    >>> pd.Series([9.8, 10.1, 10.0, 10.3, 9.6, 500.0]).wrap().round(2).tolist()
    [9.8, 10.1, 10.0, 10.3, 9.6, 9.96]
    """

    @forwards_to(loc_scale)
    def loc_scale(self, **options: Any) -> tuple[float, float]:
        """Estimate the robust location and scale."""
        return loc_scale(self._data, **options)

    @with_options_of(corr)
    def corr(
        self,
        other: MatrixLike,
        method: CorrMethod | None = None,
        min_periods: int | None = None,
        *,
        kind: CountsKind = "auto",
        depth: Covariates | None = None,
        within: Covariates | None = None,
        covariates: Covariates | None = None,
        transform: TransformLike = ScalingDefaults.transform,
        b: float | None = None,
        c: float | None = None,
        scale: ScaleMethod = ScalingDefaults.scale,
        zeros: ZeroPolicy = ScalingDefaults.zeros,
        pairwise: Pairwise = PairOptions.pairwise,
        consistent: bool = PairOptions.consistent,
        pvalues: bool = PairOptions.pvalues,
        fit_rows: int | None = ScalingDefaults.fit_rows,
        rng: Seed = ScalingDefaults.rng,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Correlations:
        """Compute the robust correlation with another series."""
        options = changed_options(
            {"kind": kind, "depth": depth, "within": within, "covariates": covariates}
            | {"pairwise": pairwise, "consistent": consistent}
            | {"transform": transform, "b": b, "c": c, "scale": scale, "zeros": zeros, "fit_rows": fit_rows}
            | {"pvalues": pvalues, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        )
        if is_left_to_pandas(method, options):
            return self._data.corr(other, method, min_periods)
        return corr(self._data, other, **with_method(method, min_periods, options))


class GroupByAccessor:
    """The methods of ``df.groupby(...).wrap``. Each runs in every group, and the results are joined as in pandas.

    A group of under 3 rows gets NaN.

    Examples
    --------
    >>> stars = wo.datasets.stars()
    >>> stars.groupby(stars.index % 2).wrap.corr().shape
    (4, 2)
    """

    def __init__(self, groups: DataFrameGroupBy | SeriesGroupBy) -> None:
        self._groups = groups

    def corr(self, *arguments: object, **options: object) -> pd.DataFrame | pd.Series:
        """Compute the robust correlations in each group.

        Parameters
        ----------
        *arguments, **options
            Passed to :meth:`FrameAccessor.corr`, or for a series to :meth:`SeriesAccessor.corr`.

        Returns
        -------
        The groups' results, one below the other.
        """
        return in_each_group(self._groups, "corr", arguments, options)

    def corrwith(self, *arguments: object, **options: object) -> pd.DataFrame | pd.Series:
        """Correlate every column with a series, or with its namesake in another frame, in each group.

        Parameters
        ----------
        *arguments, **options
            Passed to :meth:`FrameAccessor.corrwith`.

        Returns
        -------
        A row for each group.
        """
        return in_each_group(self._groups, "corrwith", arguments, options)

    def cov(self, **options: object) -> pd.DataFrame | pd.Series:
        """Compute the robust covariances in each group.

        Parameters
        ----------
        **options
            Passed to :meth:`FrameAccessor.cov`.

        Returns
        -------
        The groups' matrices, one below the other.
        """
        return in_each_group(self._groups, "cov", (), options)

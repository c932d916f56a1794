"""The pandas ``.wrap`` accessor, which importing wrapomics registers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Generic, Literal, Unpack, overload

import numpy as np
import pandas as pd

from . import _neighbors, pl
from . import _wrapping as _wrap
from ._cellmcd import CellMCDKeywords, CellMCDResult, cellmcd
from ._components import cca as _cca
from ._components import pca as _pca
from ._components.cca import CCAKeywords
from ._components.pca import PCAKeywords
from ._correlation import api as _corr
from ._correlation import distance as _dcor
from ._correlation import precision as _precision
from ._correlation.api import CorrKeywords, CorrResult
from ._correlation.distance import DcorKeywords, DcorTestKeywords
from ._correlation.precision import MahalanobisKeywords, PrecisionKeywords
from ._ddc import api as _ddc
from ._ddc.api import DDCKeywords, FastDDCKeywords
from ._ddc.result import DDCResult
from ._docs import fill_docstring, passes_options_to
from ._frame_arguments import (
    correlate_with,
    in_each_group,
    is_left_to_pandas,
    numeric_columns,
    split_cell_columns,
    split_covariates,
    with_method,
    with_min_periods,
)
from ._keywords import CountKeywords, StandardizeKeywords, ValueKeywords
from ._macropca.api import MacroPCAKeywords, MacroPCAResult, macropca
from ._modules.api import modules
from ._modules.finding import MIN_MEMBERSHIP
from ._modules.result import Modules
from ._neighbors import NeighborsKeywords
from ._outliers import api as _outliers
from ._outliers.api import FillnaKeywords, OutliersKeywords
from ._outliers.result import OutlierResult
from ._power_transform import PowerKeywords, PowerResult, power_transform
from ._runtime.checks import one_of
from ._types import (
    CorrMethod,
    FrameOrSeries,
    Labelled,
    MatrixLike,
    SampleGroups,
    SearchMethod,
    StatisticResult,
    VariableNames,
)
from ._wrapping import WrapKeywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

__all__ = ["FrameAccessor", "GroupByAccessor", "SeriesAccessor"]


class _Accessor(Generic[FrameOrSeries]):
    def __init__(self, data: FrameOrSeries) -> None:
        self._data = data

    @passes_options_to(_wrap.wrap)
    def __call__(self, **options: Unpack[WrapKeywords]) -> FrameOrSeries:
        """Pull each variable's outliers back towards its centre."""
        return _wrap.wrap(self._data, **options)

    @passes_options_to(power_transform)
    def power_transform(self, **options: Unpack[PowerKeywords]) -> PowerResult[FrameOrSeries, Any]:
        """Make the bulk of each skewed column normal."""
        return power_transform(self._data, **options)

    @passes_options_to(_dcor.dcor)
    def dcor(self, other: MatrixLike, **options: Unpack[DcorKeywords]) -> float:
        """Compute the robust distance correlation with other variables.

        Parameters
        ----------
        other
            Other variables of the same samples.
        """
        return _dcor.dcor(self._data, other, **options)

    @passes_options_to(_dcor.dcor_test)
    def dcor_test(self, other: MatrixLike, **options: Unpack[DcorTestKeywords]) -> _dcor.DcorResult:
        """Test for independence from other variables.

        Parameters
        ----------
        other
            Other variables of the same samples.
        """
        return _dcor.dcor_test(self._data, other, **options)


class FrameAccessor(_Accessor[pd.DataFrame]):
    """The methods of ``df.wrap``. Calling it wraps the frame.

    Examples
    --------
    >>> wo.datasets.stars().wrap.corr().round(2)
               log.Te  log.light
    log.Te       1.00       0.57
    log.light    0.57       1.00
    """

    @passes_options_to(_wrap.loc_scale)
    def loc_scale(self, **options: Unpack[StandardizeKeywords]) -> tuple[pd.Series, pd.Series]:
        """Estimate each column's robust location and scale."""
        return _wrap.loc_scale(self._data, **options)

    @overload
    def corr(
        self,
        method: CorrMethod | None = ...,
        min_periods: int | None = ...,
        numeric_only: bool = ...,
        *,
        pvalues: Literal[False] = ...,
        **options: Unpack[CorrKeywords],
    ) -> pd.DataFrame: ...
    @overload
    def corr(
        self,
        method: CorrMethod | None = ...,
        min_periods: int | None = ...,
        numeric_only: bool = ...,
        *,
        pvalues: Literal[True],
        **options: Unpack[CorrKeywords],
    ) -> CorrResult[pd.DataFrame]: ...
    @passes_options_to(_corr.corr)
    def corr(
        self,
        method: CorrMethod | None = None,
        min_periods: int | None = None,
        numeric_only: bool = False,
        *,
        pvalues: bool = False,
        **options: Unpack[CorrKeywords],
    ) -> StatisticResult | CorrResult:
        """Compute the robust correlations of the columns.

        Parameters
        ----------
        {method, min_periods, numeric_only}
        pvalues
            Also test each pair for independence.
        """
        if is_left_to_pandas(method, pvalues, options):
            return self._data.corr(method, min_periods or 1, numeric_only)
        frame = numeric_columns(split_cell_columns(self._data, options), numeric_only)
        return _corr.corr(frame, pvalues=pvalues, **with_method(method, min_periods, options))

    @fill_docstring
    def corrwith(
        self,
        other: MatrixLike,
        axis: Literal[0, 1, "index", "columns"] = 0,
        drop: bool = False,
        method: CorrMethod | None = None,
        numeric_only: bool = False,
        *,
        min_periods: int | None = None,
        pvalues: bool = False,
        **options: Unpack[CorrKeywords],
    ) -> StatisticResult | CorrResult:
        """Correlate every column with a series, or with the column of the same name in another frame.

        For all columns of one frame with all of another, use :func:`wrapomics.corr`.

        Parameters
        ----------
        other
            Other variables of the same samples. Rows are matched by label.
        axis
            As in pandas, 1 or ``"columns"`` correlates the rows instead.
        drop
            As in pandas, leave out the names that only one frame has. Otherwise they get NaN.
        {method, numeric_only, min_periods}
        pvalues
            Also test each pair for independence.
        **options
            Passed to :func:`wrapomics.corr`.

        Returns
        -------
        A series, or with ``pvalues`` a :class:`~wrapomics.CorrResult` of two.
        """
        if is_left_to_pandas(method, pvalues, options):
            least = {} if min_periods is None else {"min_periods": min_periods}
            return self._data.corrwith(other, axis, drop, method, numeric_only, **least)
        frame = numeric_columns(self._data, numeric_only)
        if isinstance(other, pd.DataFrame):
            other = numeric_columns(other, numeric_only)
        if one_of("axis", str(axis), ("0", "1", "index", "columns")) in {"1", "columns"}:
            frame, other = frame.T, other.T if isinstance(other, pd.DataFrame) else other
        return correlate_with(frame, other, drop, pvalues, with_method(method, min_periods, options))

    @passes_options_to(_corr.cov)
    def cov(
        self, *, min_periods: int | None = None, numeric_only: bool = False, **options: Unpack[ValueKeywords]
    ) -> pd.DataFrame:
        """Compute the robust covariances of the columns.

        Parameters
        ----------
        {min_periods, numeric_only}
        """
        frame = numeric_columns(self._data, numeric_only)
        return with_min_periods(_corr.cov(frame, **options), min_periods, frame)

    @passes_options_to(_precision.precision)
    def precision(self, **options: Unpack[PrecisionKeywords]) -> pd.DataFrame:
        """Invert the robust covariance of the columns."""
        return _precision.precision(self._data, **options)

    @passes_options_to(_precision.mahalanobis)
    def mahalanobis(
        self, *, return_cutoff: bool = False, **options: Unpack[MahalanobisKeywords]
    ) -> pd.Series | tuple[pd.Series, float]:
        """Compute each row's robust distance from the centre.

        Parameters
        ----------
        return_cutoff
            Also return the distance beyond which a row is an outlier.
        """
        if return_cutoff:
            return _precision.mahalanobis(self._data, return_cutoff=True, **options)
        return _precision.mahalanobis(self._data, **options)

    @passes_options_to(_cca.cca)
    def cca(self, other: Labelled, **options: Unpack[CCAKeywords]) -> _cca.CCAResult[pd.DataFrame]:
        """Find the combinations of these columns and of another frame's that correlate most.

        Parameters
        ----------
        other
            Other variables of the same samples.
        """
        return _cca.cca(self._data, other, **options)

    @passes_options_to(_pca.pca)
    def pca(self, **options: Unpack[PCAKeywords]) -> _pca.PCAResult[pd.DataFrame, pd.Series]:
        """Find the principal components of the wrapped columns."""
        return _pca.pca(self._data, **options)

    @passes_options_to(macropca)
    def macropca(self, **options: Unpack[MacroPCAKeywords]) -> MacroPCAResult[pd.DataFrame, pd.Series]:
        """Find principal components that withstand gaps, deviating cells and deviating rows."""
        return macropca(self._data, **options)

    @passes_options_to(cellmcd)
    def cellmcd(self, **options: Unpack[CellMCDKeywords]) -> CellMCDResult[pd.DataFrame, pd.Series]:
        """Estimate a covariance that withstands deviating cells, from at least five rows for each column."""
        return cellmcd(self._data, **options)

    @passes_options_to(_neighbors.neighbors)
    def neighbors(self, **options: Unpack[NeighborsKeywords]) -> _neighbors.Neighbors[pd.DataFrame]:
        """Find each column's most correlated columns."""
        return _neighbors.neighbors(split_cell_columns(self._data, options), **options)

    @passes_options_to(modules)
    def modules(
        self,
        *,
        signed: bool = False,
        min_size: int = 30,
        resolution: float = 1.0,
        merge_corr: float = 0.85,
        min_membership: float = MIN_MEMBERSHIP,
        k: int = 30,
        search: SearchMethod = "exact",
        **options: Unpack[CountKeywords],
    ) -> Modules:
        """Find modules of correlated columns.

        Parameters
        ----------
        {signed, min_size, resolution, merge_corr, min_membership, k, search}
        """
        own = {name: value for name, value in locals().items() if name not in {"self", "options"}}
        return modules(split_cell_columns(self._data, options), **own, **options)

    def outliers(self, **options: Unpack[OutliersKeywords]) -> OutlierResult[pd.DataFrame, pd.Series]:
        """Test every value against what the other rows and the correlated columns predict.

        Parameters
        ----------
        **options
            Passed to :func:`wrapomics.outliers`. ``condition`` and ``covariates`` may also
            name columns, which the result then lacks.

        Returns
        -------
        P-values, q-values, flags, predictions, fold changes and the model.
        """
        frame = split_covariates(self._data, options)
        return _outliers.outliers(frame, **options)

    def fillna(self, **options: Unpack[FillnaKeywords]) -> pd.DataFrame:
        """Fill the gaps of the numeric columns by their predictions, and change nothing else.

        Parameters
        ----------
        **options
            Passed to :func:`wrapomics.fillna`. ``condition`` and ``covariates`` may also
            name columns, which stay as they are.

        Returns
        -------
        A new frame with the same labels.
        """
        frame = split_covariates(self._data, options)
        filled = _outliers.fillna(frame, **options)
        for position in np.flatnonzero(~self._data.columns.isin(frame.columns)):
            filled.insert(
                position, self._data.columns[position], self._data.iloc[:, position].array, allow_duplicates=True
            )
        return filled

    @passes_options_to(_ddc.fastddc)
    def fastddc(self, **options: Unpack[FastDDCKeywords]) -> DDCResult[pd.DataFrame, pd.Series]:
        """Flag deviating cells and rows by FastDDC."""
        return _ddc.fastddc(self._data, **options)

    @passes_options_to(_ddc.ddc)
    def ddc(self, **options: Unpack[DDCKeywords]) -> DDCResult[pd.DataFrame, pd.Series]:
        """Flag deviating cells and rows by classic DDC."""
        return _ddc.ddc(self._data, **options)

    def impute(self, **options: Unpack[FastDDCKeywords]) -> pd.DataFrame:
        """Replace flagged and missing cells by FastDDC's predictions.

        Parameters
        ----------
        **options
            Passed to :func:`wrapomics.fastddc`.

        Returns
        -------
        A new frame with the same labels.
        """
        return self.fastddc(**options).imputed

    def cellmap(
        self,
        *,
        var_names: VariableNames | None = None,
        n_vars: int = 100,
        groupby: SampleGroups | None = None,
        ax: Axes | None = None,
        show: bool | None = None,
        **options: Unpack[FastDDCKeywords],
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
        ax
            Draw on these axes instead of a new figure.
        show
            Show the figure. The default follows ``scanpy.settings.autoshow``.
        **options
            Passed to :func:`wrapomics.fastddc`.

        Returns
        -------
        The axes, unless the figure is shown.
        """
        frame = self._data
        labels = groupby
        if groupby is not None and pd.api.types.is_hashable(groupby):
            if groupby not in frame.columns:
                raise ValueError(f"The frame has no column {groupby!r} to group by.")
            labels = frame[groupby]
            frame = frame.drop(columns=[groupby])
        result = _ddc.fastddc(frame, **options)
        return pl.cellmap(result, var_names=var_names, n_vars=n_vars, groupby=labels, ax=ax, show=show)


class SeriesAccessor(_Accessor[pd.Series]):
    """The methods of ``series.wrap``. Calling it wraps the series.

    Examples
    --------
    >>> pd.Series([9.8, 10.1, 10.0, 10.3, 9.6, 500.0]).wrap().round(2).tolist()
    [9.8, 10.1, 10.0, 10.3, 9.6, 9.96]
    """

    @passes_options_to(_wrap.loc_scale)
    def loc_scale(self, **options: Unpack[StandardizeKeywords]) -> tuple[float, float]:
        """Estimate the robust location and scale."""
        return _wrap.loc_scale(self._data, **options)

    @passes_options_to(_corr.corr)
    def corr(
        self,
        other: MatrixLike,
        method: CorrMethod | None = None,
        min_periods: int | None = None,
        *,
        pvalues: bool = False,
        **options: Unpack[CorrKeywords],
    ) -> StatisticResult | CorrResult:
        """Compute the robust correlation with another series.

        Parameters
        ----------
        other
            Another variable of the same samples. Rows are matched by label.
        {method, min_periods}
        pvalues
            Also test for independence.
        """
        if is_left_to_pandas(method, pvalues, options):
            return self._data.corr(other, method, min_periods)
        return _corr.corr(self._data, other, pvalues=pvalues, **with_method(method, min_periods, options))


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

"""The pandas ``.wrap`` accessor, which importing wrapomics registers."""

from __future__ import annotations

from typing import Any

import pandas as pd
from pandas.api.extensions import register_dataframe_accessor, register_series_accessor

from . import pl
from ._types import SampleGroups, VariableNames
from .core._cells import api as _ddc
from .core._cells.results import DDCResult
from .core._components import cca as _cca
from .core._components import pca as _pca
from .core._correlation import api as _corr
from .core._correlation import distance as _dcor
from .core._correlation import precision as _precision
from .core._neighbors import api as _neighbors
from .core._scaling import api as _wrap

__all__ = ["FrameAccessor", "SeriesAccessor"]


class _Accessor:
    def __init__(self, data: Any) -> None:
        self._data = data

    def __call__(self, **options: Any) -> Any:
        """The wrapped data. See :func:`wrapomics.wrap`."""
        return _wrap.wrap(self._data, **options)

    def loc_scale(self, **options: Any) -> tuple[Any, Any]:
        """``(loc, scale)``. See :func:`wrapomics.loc_scale`."""
        return _wrap.loc_scale(self._data, **options)

    def dcor(self, other: Any, **options: Any) -> float:
        """The distance correlation with ``other``. See :func:`wrapomics.dcor`."""
        return _dcor.dcor(self._data, other, **options)

    def dcor_test(self, other: Any, **options: Any) -> _dcor.DcorResult:
        """A test of independence from ``other``. See :func:`wrapomics.dcor_test`."""
        return _dcor.dcor_test(self._data, other, **options)


class FrameAccessor(_Accessor):
    """``df.wrap``. Each method takes the options of the function that it names.

    Examples
    --------
    >>> wo.datasets.stars().wrap.corr().round(2)
               log.Te  log.light
    log.Te       1.00       0.57
    log.light    0.57       1.00
    """

    def corr(self, **options: Any) -> Any:
        """The correlations of the columns. See :func:`wrapomics.corr`."""
        return _corr.corr(self._data, **options)

    def corrwith(self, other: Any, **options: Any) -> Any:
        """Every column against a series, or against every column of a frame. Rows match by label."""
        return _corr.corr(self._data, other, **options)

    def cov(self, **options: Any) -> pd.DataFrame:
        """The covariances of the columns. See :func:`wrapomics.cov`."""
        return _corr.cov(self._data, **options)

    def precision(self, **options: Any) -> pd.DataFrame:
        """The inverse covariance. See :func:`wrapomics.precision`."""
        return _precision.precision(self._data, **options)

    def mahalanobis(self, **options: Any) -> Any:
        """Each row's robust distance. See :func:`wrapomics.mahalanobis`."""
        return _precision.mahalanobis(self._data, **options)

    def cca(self, other: Any, **options: Any) -> _cca.CCAResult:
        """Canonical correlation with another frame. See :func:`wrapomics.cca`."""
        return _cca.cca(self._data, other, **options)

    def pca(self, **options: Any) -> _pca.PCAResult:
        """Wrapped principal components. See :func:`wrapomics.pca`."""
        return _pca.pca(self._data, **options)

    def neighbors(self, **options: Any) -> _neighbors.Neighbors:
        """Each column's most correlated columns. See :func:`wrapomics.neighbors`."""
        return _neighbors.neighbors(self._data, **options)

    def fastddc(self, **options: Any) -> DDCResult:
        """Deviating cells and rows. See :func:`wrapomics.fastddc`."""
        return _ddc.fastddc(self._data, **options)

    def ddc(self, **options: Any) -> DDCResult:
        """The same by the classic method. See :func:`wrapomics.ddc`."""
        return _ddc.ddc(self._data, **options)

    def impute(self, **options: Any) -> pd.DataFrame:
        """The frame with FastDDC's predictions in place of flagged and missing cells."""
        return self.fastddc(**options).imputed

    def cellmap(
        self,
        *,
        var_names: VariableNames | None = None,
        n_vars: int = 100,
        groupby: SampleGroups | None = None,
        ax: Any = None,
        show: bool | None = None,
        **options: Any,
    ) -> Any:
        """Run FastDDC with ``options`` and draw it. See :func:`wrapomics.pl.cellmap`.

        ``groupby`` names a column, or gives a label for each row.
        """
        frame = self._data
        if groupby is not None and pd.api.types.is_hashable(groupby):
            if groupby not in frame.columns:
                raise ValueError(f"The frame has no column {groupby!r} to group by.")
            frame, groupby = frame.drop(columns=[groupby]), frame[groupby]
        return pl.cellmap(
            _ddc.fastddc(frame, **options), var_names=var_names, n_vars=n_vars, groupby=groupby, ax=ax, show=show
        )


class SeriesAccessor(_Accessor):
    """``series.wrap``. Each method takes the options of the function that it names."""

    def corr(self, other: Any, **options: Any) -> Any:
        """The correlation with another series. See :func:`wrapomics.corr`."""
        return _corr.corr(self._data, other, **options)


class _Uncached:
    """pandas 2 stores an accessor on its frame, and that cycle keeps the frame's memory in use."""

    def __init__(self, accessor: type[_Accessor]) -> None:
        self._accessor = accessor

    def __get__(self, data: Any, owner: type | None = None) -> Any:
        return self._accessor if data is None else self._accessor(data)


register_dataframe_accessor("wrap")(FrameAccessor)
register_series_accessor("wrap")(SeriesAccessor)
pd.DataFrame.wrap = _Uncached(FrameAccessor)
pd.Series.wrap = _Uncached(SeriesAccessor)

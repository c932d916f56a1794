"""What `fastddc` and `ddc` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Unpack, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ..._docs import fill_docstring
from ..._keywords import RunKeywords
from ..._matrix import Labels, Matrix, as_matrix, as_rows
from ..._runtime.messages import counted
from ..._runtime.parallel import running
from ..._runtime.pickling import PlainPickle, PrivateField
from ..._types import (
    Covariates,
    DenseInput,
    FloatArray,
    Labelled,
    LazyMatrix,
    MatrixLike,
    OnDiskMatrix,
    SparseOrLazy,
    TableT,
    Values,
    VectorT,
)
from .._new_data.aligning import align_by_name
from .._new_data.matching import check_numeric, check_width
from .._scaling.status import STATUS_NAMES
from .assessing import Detection
from .count_model import CountModel
from .detecting import any_model_from_state, apply_any
from .model import Model

CELLS = ("residuals", "flags", "predicted", "imputed")


class NewRowsKeywords(RunKeywords, total=False):
    """The options of `DDCModel.apply`."""

    depth: Covariates | None


class DDCModel(PlainPickle):
    """A fitted model, from :attr:`DDCResult.model`. It holds none of the data, and can be pickled."""

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (
        PrivateField("model", "_model", any_model_from_state),
        PrivateField("columns", "_columns"),
        PrivateField("vector", "_vector"),
    )

    def __init__(self, _model: Model | CountModel, _columns: pd.Index | None, _vector: bool) -> None:
        self._model = _model
        self._columns = _columns
        self._vector = _vector

    def __repr__(self) -> str:
        return f"DDCModel({counted(len(self._model.status), 'variable')}, {len(self._model.usable):,} analysed)"

    def _per_variable(self, values: np.ndarray, name: str) -> pd.Series | FloatArray:
        return Labels(columns=self._columns).per_variable(values.copy(), name)

    @property
    def loc(self) -> pd.Series | FloatArray:
        """Each variable's location."""
        return self._per_variable(self._model.loc, "loc")

    @property
    def scale(self) -> pd.Series | FloatArray:
        """Each variable's scale."""
        return self._per_variable(self._model.scale, "scale")

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, with what ``calibrated``, ``kind`` and ``zeros`` were decided to be."""
        return dict(self._model.params)

    @property
    def search(self) -> str:
        """The search that found the neighbours, ``"annoy"`` or ``"exact"``."""
        return self._model.search

    @property
    def recall(self) -> float:
        """The share of true neighbours found, measured on a sample of variables; 1 if exact."""
        return self._model.recall

    @overload
    def apply(self, X_new: Labelled, **options: Unpack[NewRowsKeywords]) -> DDCResult[pd.DataFrame, pd.Series]: ...
    @overload
    def apply(self, X_new: DenseInput, **options: Unpack[NewRowsKeywords]) -> DDCResult[NDArray[Any], NDArray[Any]]: ...
    @overload
    def apply(
        self, X_new: SparseOrLazy, **options: Unpack[NewRowsKeywords]
    ) -> DDCResult[SparseOrLazy, NDArray[Any]]: ...
    @overload
    def apply(self, X_new: OnDiskMatrix, **options: Unpack[NewRowsKeywords]) -> DDCResult[LazyMatrix, NDArray[Any]]: ...

    @fill_docstring
    def apply(
        self,
        X_new: MatrixLike,
        *,
        depth: Covariates | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DDCResult:
        """Judge new rows, with every fitted quantity held fixed.

        Parameters
        ----------
        X_new
            New samples in rows; a vector is one sample. If both this and the fitted data are
            frames, variables are matched by name, and else by position.
        {depth, n_jobs, progress}

        Returns
        -------
        The result for the new rows.

        Examples
        --------
        >>> genes = wo.datasets.simulate(n_obs=101, n_vars=200, outliers=0).X
        >>> model = wo.fastddc(genes[:100]).model
        >>> genes[100, 7] += 10
        >>> int(model.apply(genes[100]).flags[0, 7])
        1
        """
        matrix = as_matrix(X_new if self._vector else as_rows(X_new))
        model = self._model
        labels = matrix.labels
        notes: list[str] = []
        if self._columns is not None and labels.columns is not None and not self._vector:
            model, notes = align_by_name(model, self._columns, labels.columns)
        else:
            check_width(matrix, len(model.status))
        check_numeric(labels, model.usable)
        with running(n_jobs, progress):
            return result_of(apply_any(matrix, model, CELLS, depth, notes), matrix, self)


@dataclass(frozen=True, eq=False, repr=False)
class DDCResult(PlainPickle, Generic[TableT, VectorT]):
    """The result of :func:`fastddc`, :func:`ddc` or :meth:`DDCModel.apply`.

    Matrices have the shape, labels and kind of container of the input. Variables that were set
    aside have no flags, and NaN for residuals and predictions (none stored, if sparse). In single cells, only
    counts above 0 have p-values, and only those above 1 predictions, which are counts too.

    Attributes
    ----------
    residuals
        Observed minus predicted, in robust standard deviations, or if calibrated as a normal score; NaN in a gap.
    flags
        1 where a cell is higher than predicted, -1 where it is lower, and else 0.
    predicted
        The predictions, in the data's units.
    imputed
        The data, with predictions in place of flagged and missing cells.
    pvalues
        If calibrated, each value's two-sided p-value; else ``None``.
    row_pvalues
        If calibrated, each row's one-sided p-value; else ``None``.
    row_scores
        How much each row deviates as a whole, as a robust z-score.
    row_flags
        Whether each row is flagged.
    status
        For each variable, ``"ok"`` or the reason that it was set aside.
    model
        The fit, for judging new rows.
    """

    residuals: TableT
    flags: TableT
    predicted: TableT
    imputed: TableT
    pvalues: TableT | None
    row_pvalues: VectorT | None
    row_scores: VectorT
    row_flags: VectorT
    status: VectorT
    model: DDCModel
    _flagged: int
    _cutoffs: tuple[float, float]  # of cells, and of rows

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (PrivateField("flagged", "_flagged"), PrivateField("cutoffs", "_cutoffs"))

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in cast(Any, self.residuals).shape)
        rows = counted(int(cast(Any, self.row_flags).sum()), "row")
        return f"DDCResult({shape}: {counted(self._flagged, 'cell')} and {rows} flagged)"

    def apply(self, X_new: MatrixLike, **options: Unpack[NewRowsKeywords]) -> DDCResult:
        """Judge new samples by this fit.

        Parameters
        ----------
        X_new, **options
            Passed to :meth:`DDCModel.apply`.

        Returns
        -------
        The result for the new samples.
        """
        return self.model.apply(X_new, **options)


def _like_input(matrix: Matrix, name: str, values: Values) -> Values:
    """Give a result the input's kind of container. Those of cells are sparse, and lack what was not judged."""
    if matrix.is_sparse or not sparse.issparse(values):
        return matrix.as_input_type(values)
    dense = values.toarray()
    return np.where(dense == 0, np.nan, dense) if name in {"pvalues", "predicted"} else dense


def result_of(detection: Detection, matrix: Matrix, model: DDCModel | None = None) -> DDCResult:
    """Build the public result, with the input's container and labels."""
    labels = matrix.labels
    status = STATUS_NAMES[detection.model.status]
    cells = {name: _like_input(matrix, name, values) for name, values in detection.cells.items()}
    row_pvalues = detection.row_pvalues
    return DDCResult(
        imputed=labels.data(cells.pop("imputed"), status != "ok"),
        **{"pvalues": None} | {name: labels.cells(values) for name, values in cells.items()},
        row_pvalues=None if row_pvalues is None else labels.per_row(row_pvalues, "pvalue"),
        row_scores=labels.per_row(detection.row_scores.astype(matrix.dtype), "score"),
        row_flags=labels.per_row(detection.row_flags, "outlier"),
        status=Labels(columns=labels.columns).per_variable(status, "status"),
        model=model or DDCModel(detection.model, labels.columns, labels.vector),
        _flagged=int(detection.row_flagged.sum()),
        _cutoffs=(detection.cutoff, detection.row_cutoff),
    )

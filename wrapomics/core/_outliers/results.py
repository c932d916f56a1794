"""What `outliers` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Unpack, cast, overload

import pandas as pd
from numpy.typing import NDArray

from ..._docs import fill_docstring
from ..._keywords import RunKeywords
from ..._matrix import Labels, Matrix, as_matrix, as_rows
from ..._runtime.messages import counted
from ..._runtime.parallel import running
from ..._runtime.pickling import PlainPickle, PrivateField
from ..._types import (
    Covariates,
    DenseInput,
    Labelled,
    LazyMatrix,
    MatrixLike,
    OnDiskMatrix,
    SparseOrLazy,
    TableT,
    VectorT,
)
from .._linear.design import covariate_table
from .._scaling.status import STATUS_NAMES
from .detecting import apply_to_new_samples
from .flagging import RESULTS, FlagRule, Outliers
from .model import CohortModel


class ApplyKeywords(RunKeywords, total=False):
    """The options of `OutlierModel.apply`."""

    condition: Covariates | None
    covariates: Covariates | None
    fdr: float | None


class OutlierModel(PlainPickle):
    """A fitted cohort, from :attr:`OutlierResult.model`. It can be pickled.

    It holds a rotated copy of the cohort's values, so share it only where you could share the data.
    """

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (
        PrivateField("model", "_model", CohortModel.from_state),
        PrivateField("columns", "_columns"),
        PrivateField("fdr", "_fdr"),
    )

    def __init__(self, _model: CohortModel, _columns: pd.Index | None, _fdr: float) -> None:
        self._model = _model
        self._columns = _columns
        self._fdr = _fdr

    def __repr__(self) -> str:
        model = self._model
        return f"OutlierModel({counted(model.n_samples, 'sample')}, {counted(len(model.usable), 'variable')} tested)"

    @overload
    def apply(self, X_new: Labelled, **options: Unpack[ApplyKeywords]) -> OutlierResult[pd.DataFrame, pd.Series]: ...
    @overload
    def apply(
        self, X_new: DenseInput, **options: Unpack[ApplyKeywords]
    ) -> OutlierResult[NDArray[Any], NDArray[Any]]: ...
    @overload
    def apply(
        self, X_new: SparseOrLazy, **options: Unpack[ApplyKeywords]
    ) -> OutlierResult[SparseOrLazy, NDArray[Any]]: ...
    @overload
    def apply(
        self, X_new: OnDiskMatrix, **options: Unpack[ApplyKeywords]
    ) -> OutlierResult[LazyMatrix, NDArray[Any]]: ...

    @fill_docstring
    def apply(
        self,
        X_new: MatrixLike,
        *,
        condition: Covariates | None = None,
        covariates: Covariates | None = None,
        fdr: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> OutlierResult:
        """Test new samples against the cohort. Each is judged alone, whichever others come with it.

        Parameters
        ----------
        X_new
            New samples in rows, of the same kind of values; a vector is one sample. If both this and the fitted data
            are frames, variables are matched by name, and else by position.
        condition, covariates
            The new samples' values of those that the fit had.
        fdr
            The false discovery rate within each sample; by default that of the fit.
        {n_jobs, progress}

        Returns
        -------
        The result for the new samples.

        Examples
        --------
        >>> genes = wo.datasets.simulate(n_obs=41, n_vars=500, outliers=0).X
        >>> model = wo.outliers(genes[:40]).model
        >>> genes[40, 7] += 6
        >>> int(model.apply(genes[40]).flags[0, 7])
        1
        """
        rule = FlagRule(self._fdr if fdr is None else fdr)
        matrix = as_matrix(as_rows(X_new))
        table = covariate_table(covariates, matrix.labels, matrix.shape[0], condition)
        with running(n_jobs, progress):
            found = apply_to_new_samples(matrix, self._model, self._columns, table, rule, RESULTS)
        return result_of(found, matrix, self)


@dataclass(frozen=True, eq=False, repr=False)
class OutlierResult(PlainPickle, Generic[TableT, VectorT]):
    """The result of :func:`outliers` or :meth:`OutlierModel.apply`.

    Matrices have the shape, labels and kind of container of the input. Gaps, and variables that were not tested, have
    no flags and NaN for p-values (none stored, if sparse).

    Attributes
    ----------
    pvalues
        Each cell's two-sided p-value.
    qvalues
        Benjamini and Hochberg's adjustment of the p-values, within each sample.
    flags
        1 where a cell is higher than predicted and its q-value is at most ``fdr``, -1 where it is lower, and else 0.
    residuals
        The p-values as signed normal scores.
    predicted
        The predictions, in the data's units. No cell takes part in its own, and gaps have them too.
    log2_fold_changes
        log2(observed / predicted), with 1 added to both for counts. For logs, their difference in log2. For
        betas, plain measures and ``kind="none"``, observed minus predicted.
    noise
        How large each sample's errors are, where a typical sample of the cohort has 1. A noisy sample gets few flags.
    status
        For each variable, ``"ok"`` or the reason that it was not tested.
    kind
        What the values were taken for: ``"counts"``, ``"intensities"``, or ``"none"`` for all others, which the
        result's text tells apart.
    model
        The fit, for testing new samples.
    """

    pvalues: TableT
    qvalues: TableT
    flags: TableT
    residuals: TableT
    predicted: TableT
    log2_fold_changes: TableT
    noise: VectorT
    status: VectorT
    kind: str
    model: OutlierModel
    _flagged: int

    __module__ = "wrapomics"
    _PRIVATE_FIELDS = (PrivateField("flagged", "_flagged"),)

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in cast(Any, self.residuals).shape)
        values = self.model._model.values.description
        return f"OutlierResult({shape} {values}: {counted(self._flagged, 'cell')} flagged)"

    def apply(self, X_new: MatrixLike, **options: Unpack[ApplyKeywords]) -> OutlierResult:
        """Judge new samples by this fit.

        Parameters
        ----------
        X_new, **options
            Passed to :meth:`OutlierModel.apply`.

        Returns
        -------
        The result for the new samples.
        """
        return self.model.apply(X_new, **options)


def result_of(found: Outliers, matrix: Matrix, model: OutlierModel | None = None) -> OutlierResult:
    """Build the public result, with the input's container and labels."""
    labels = matrix.labels
    return OutlierResult(
        **{name: labels.cells(matrix.as_input_type(values)) for name, values in found.cells.items()},
        noise=labels.per_row(found.noise, "noise"),
        status=Labels(columns=labels.columns).per_variable(STATUS_NAMES[found.model.status], "status"),
        kind=found.model.values.kind,
        model=model or OutlierModel(found.model, labels.columns, found.rule.fdr),
        _flagged=int(found.row_flagged.sum()),
    )

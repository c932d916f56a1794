"""Read a fit as the plots need it, from an AnnData or from a returned result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cellmcd import CellMCDResult
from .._ddc.result import DDCResult
from .._ddc.slots import StoredFit
from .._flags import count_flags, flags_per_variable, stored_flags
from .._macropca.api import MacroPCAResult
from .._matrix import Matrix, as_matrix
from .._outliers.result import OutlierResult
from .._outliers.slots import StoredOutliers
from .._runtime.checks import whole_number
from .._runtime.messages import counted, listed
from .._stats import normal_cutoff
from .._store.reading import column
from .._types import SampleGroups, VariableNames
from .._values.value_scale import ValueScale

FlaggingResult: TypeAlias = DDCResult | OutlierResult | CellMCDResult | MacroPCAResult

_PALEST_SCORE = normal_cutoff(0.99)  # the cohort model's cutoff differs between samples, so colours start here


def positions_of(variables: pd.Index, wanted: VariableNames, option: str) -> np.ndarray:
    """Return the positions of variables that are given by name, in that order, or by a Boolean mask."""
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if len(names) == len(variables) and all(isinstance(name, bool | np.bool_) for name in names):
        places = np.flatnonzero(np.asarray(names))
    elif unknown := [name for name in names if name not in variables]:
        raise ValueError(f"{option} names variables that the data lacks: {listed(unknown)}.")
    else:
        places = variables.get_indexer_for(list(dict.fromkeys(names)))
    if len(places) == 0:
        raise ValueError(f"{option} selects no variable.")
    return np.asarray(places)


class SampleScores(NamedTuple):
    """How much each sample deviates as a whole, whether it is flagged, and the score above which it is."""

    scores: np.ndarray
    flagged: np.ndarray
    cutoff: float


class Groups(NamedTuple):
    """Samples in the order of their groups."""

    order: np.ndarray
    names: list[Any]
    edges: np.ndarray  # where each group starts in that order, and where the last one ends
    title: str

    @classmethod
    def of(cls, samples: pd.Index, adata: AnnData | None, groupby: SampleGroups | None) -> Groups:
        """Order the samples by a column of ``obs``, or by a label for each."""
        n = len(samples)
        if groupby is None:
            return cls(np.arange(n), [], np.array([0, n]), "")
        if isinstance(groupby, str):
            if adata is None:
                raise ValueError("Without an AnnData, groupby must give a label for each sample, not a column's name.")
            groupby = column(adata, "obs", groupby)
        elif isinstance(groupby, pd.Series) and not groupby.index.equals(samples) and samples.isin(groupby.index).all():
            groupby = groupby.loc[samples]
        if len(groupby) != n:
            raise ValueError(f"groupby has {counted(len(groupby), 'label')} for {counted(n, 'sample')}.")
        labels = pd.Categorical(groupby).remove_unused_categories()
        names = [*labels.categories, *(["(no label)"] if labels.isna().any() else [])]
        codes = np.where(labels.codes < 0, len(names) - 1, labels.codes)
        edges = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        return cls(np.argsort(codes, kind="stable"), names, edges, str(getattr(groupby, "name", None) or ""))

    @property
    def sizes(self) -> np.ndarray:
        """Each group's number of samples."""
        return np.diff(self.edges)

    @property
    def middles(self) -> np.ndarray:
        """Each group's middle, on an axis that has the samples in this order."""
        return self.edges[:-1] + self.sizes / 2 - 0.5

    @property
    def codes(self) -> np.ndarray:
        """Each sample's group, in the samples' own order."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)[np.argsort(self.order)]


@dataclass(frozen=True, kw_only=True)
class FitView:
    """The results of a fit that the plots use. Small arrays are loaded, and matrices stay where they are."""

    layer: Callable[[str], Matrix]  # gives a matrix by its stored name, such as "flags"
    samples: pd.Index
    variables: pd.Index
    analysed: np.ndarray
    sample_scores: SampleScores | None  # only DDC and MacroPCA have them
    cutoff: float
    counts: Callable[[], np.ndarray]  # of each variable's flags
    scale: ValueScale | None  # only the cohort model has one
    adata: AnnData | None = None
    of_cells: bool = False  # whether the fit is of the counts of single cells

    @classmethod
    def of(cls, data: AnnData | FlaggingResult, key: str | None) -> FitView:
        """Read a stored or a returned fit."""
        if isinstance(data, FlaggingResult):
            return cls._of_result(data)
        if not isinstance(data, AnnData):
            raise TypeError(
                "Pass an AnnData that tl.outliers or tl.fastddc has run on, or a result that has flags; got "
                f"{type(data).__name__}."
            )
        return cls.of_stored(stored_flags(data, key, if_stale="warn"))

    @classmethod
    def of_outliers(cls, data: AnnData | OutlierResult, key: str) -> FitView:
        """Read a stored or a returned fit, which must be of the cohort model."""
        if isinstance(data, OutlierResult):
            return cls._of_result(data)
        if not isinstance(data, AnnData):
            raise TypeError(
                f"Pass an AnnData that tl.outliers has run on, or a result of outliers; got {type(data).__name__}."
            )
        return cls.of_stored(StoredOutliers.of(data, key).checked("warn"))

    @classmethod
    def of_stored(cls, fit: StoredFit | StoredOutliers) -> FitView:
        """Read a stored fit as it is."""
        data = fit.adata
        if 0 in data.shape:
            raise ValueError(f"There is nothing to draw in an AnnData of shape {data.shape}.")
        cutoff, sample_scores = _PALEST_SCORE, None
        if not isinstance(fit, StoredOutliers):
            cutoff = float(fit.entry["cutoff"])
            sample_scores = SampleScores(fit.obs("score"), fit.obs("outlier"), float(fit.entry["row_cutoff"]))
        return cls(
            layer=fit.layer,
            samples=data.obs_names,
            variables=data.var_names,
            analysed=fit.var("status") == "ok",
            sample_scores=sample_scores,
            cutoff=cutoff,
            counts=partial(flags_per_variable, fit),
            scale=fit.scale if isinstance(fit, StoredOutliers) else None,
            adata=data,
            of_cells=fit.params.get("kind") == "cells",
        )

    @classmethod
    def _of_result(cls, result: FlaggingResult) -> FitView:
        attributes = {"residuals": "cell_residuals"} if isinstance(result, MacroPCAResult) else {}
        flags = as_matrix(result.flags)
        samples, variables = flags.axis_labels()
        cutoff, sample_scores = _PALEST_SCORE, None
        if isinstance(result, DDCResult):
            cutoff, row_cutoff = result._cutoffs
            sample_scores = SampleScores(np.asarray(result.row_scores), np.asarray(result.row_flags), row_cutoff)
        if isinstance(result, MacroPCAResult):
            distances, row_flags = np.asarray(result.orthogonal_distances), np.asarray(result.row_flags)
            sample_scores = SampleScores(distances, row_flags, result.cutoffs[1])
        if isinstance(result, DDCResult | OutlierResult):
            analysed = np.asarray(result.status) == "ok"
        else:
            analysed = np.isin(np.arange(len(variables)), result._model.used)
        return cls(
            layer=lambda name: as_matrix(getattr(result, attributes.get(name, name))),
            samples=samples,
            variables=variables,
            analysed=analysed,
            sample_scores=sample_scores,
            cutoff=cutoff,
            counts=partial(count_flags, flags),
            scale=result.model._model.values if isinstance(result, OutlierResult) else None,
            of_cells=isinstance(result, DDCResult) and result.model.params.get("kind") == "cells",
        )

    def choose_variables(self, var_names: VariableNames | None, n_vars: int) -> np.ndarray:
        """Return the positions of the named variables, or else of the ``n_vars`` with the most flags."""
        if var_names is None:
            order = np.argsort(-np.where(self.analysed, self.counts(), -1), kind="stable")
            return order[: min(whole_number("n_vars", n_vars, 1), max(int(self.analysed.sum()), 1))]
        return positions_of(self.variables, var_names, "var_names")

    def groups(self, groupby: SampleGroups | None) -> Groups:
        """Order the samples by a column of ``obs``, or by a label for each."""
        return Groups.of(self.samples, self.adata, groupby)

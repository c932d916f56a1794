"""The results of the cohort model as the plots need them, from an AnnData or from an `OutlierResult`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._flags import stored_outliers, stored_pvalues
from .._matrix import Matrix, as_matrix
from .._outliers.result import OutlierResult
from .._runtime.messages import listed
from .._values.value_scale import ValueScale

_MATRICES = ("pvalues", "flags", "predicted", "log2_fold_changes")
_MAX_PVALUES = 2**24  # a sample; arbitrary


def _position(names: pd.Index, name: Hashable, noun: str) -> int:
    """Return the position of one sample or variable, and raise unless the name is there exactly once."""
    places = names.get_indexer_for([name])
    if places[0] < 0:
        raise ValueError(f"The data has no {noun} {name!r}. Its {noun}s start with {listed(names[:3])}.")
    if len(places) > 1:
        raise ValueError(f"{len(places)} {noun}s are called {name!r}. Make the names unique first.")
    return int(places[0])


def _count_calls(flags: Matrix, _: slice) -> np.ndarray:
    rows, _columns, signs = flags.nonzero_entries()
    return np.array([np.bincount(rows[chosen], minlength=flags.shape[0]) for chosen in (signs < 0, signs > 0)])


@dataclass(frozen=True)
class OutlierView:
    """The matrices of a result, which stay where they are, and their labels."""

    matrices: dict[str, Matrix]
    samples: pd.Index
    variables: pd.Index
    scale: ValueScale

    @classmethod
    def of(cls, data: AnnData | OutlierResult, key: str) -> OutlierView:
        """Read a stored or a returned result."""
        if isinstance(data, OutlierResult):
            matrices = {name: as_matrix(getattr(data, name)) for name in _MATRICES}
            return cls(matrices, *matrices["flags"].axis_labels(), data.model._model.values)
        if not isinstance(data, AnnData):
            raise TypeError(
                f"Pass an AnnData that tl.outliers has run on, or a result of outliers; got {type(data).__name__}."
            )
        stored = stored_outliers(data, key, if_stale="warn")
        if 0 in data.shape:
            raise ValueError(f"There is nothing to draw in an AnnData of shape {data.shape}.")
        return cls({name: stored.layer(name) for name in _MATRICES}, data.obs_names, data.var_names, stored.scale)

    def _tested(self, rows: slice, columns: slice, index: pd.Index, name: Hashable) -> pd.DataFrame:
        parts = {key: matrix.rows(rows).columns(columns).dense().ravel() for key, matrix in self.matrices.items()}
        cells = pd.DataFrame(parts, index=index, dtype=np.float64)
        if not (is_tested := cells["pvalues"].to_numpy() > 0).any():
            raise ValueError(f"No value of {name!r} was tested, so there is nothing to draw.")
        return cells[is_tested]

    def of_variable(self, name: Hashable) -> pd.DataFrame:
        """Return the results of one variable, with a row for each sample that was tested."""
        at = _position(self.variables, name, "variable")
        return self._tested(slice(None), slice(at, at + 1), self.samples, name)

    def of_sample(self, name: Hashable) -> pd.DataFrame:
        """Return the results of one sample, with a row for each variable that was tested."""
        at = _position(self.samples, name, "sample")
        return self._tested(slice(at, at + 1), slice(None), self.variables, name)

    def all_pvalues(self) -> np.ndarray:
        """Return the p-values of all the samples, or of evenly spaced ones if those are too many."""
        matrix = self.matrices["pvalues"]
        step = -(-matrix.shape[0] * matrix.shape[1] // _MAX_PVALUES)
        pvalues = np.concatenate(list(matrix.rows(np.arange(0, matrix.shape[0], step)).by_rows(stored_pvalues)))
        if not len(pvalues):
            raise ValueError("No value was tested, so there is nothing to draw.")
        return pvalues

    def calls(self) -> np.ndarray:
        """Return each sample's number of flags, as two rows: lower, and higher."""
        return np.hstack(list(self.matrices["flags"].by_rows(_count_calls)))

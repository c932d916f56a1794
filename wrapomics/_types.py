"""Names for the kinds of data and the choices that public functions take."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from typing_extensions import TypeVar

# Each list of choices exists once, here. Arguments are checked against ``typing.get_args`` of it.
ScaleMethod: TypeAlias = Literal["auto", "mcd", "mad", "biweight"]
ZeroPolicy: TypeAlias = Literal["auto", "value", "keep", "missing"]
SearchMethod: TypeAlias = Literal["auto", "annoy", "exact"]
TransformName: TypeAlias = Literal[
    "wrap", "huber", "sigmoid", "quadrant", "spearman", "normal_scores", "truncated_normal_scores", "pearson"
]
ProjectedRows: TypeAlias = Literal["original", "wrapped"]
DataKind: TypeAlias = Literal[
    "auto", "counts", "intensities", "betas", "logs", "log2", "ln", "log10", "measures", "none"
]
CorrMethod: TypeAlias = Literal["pearson", "spearman", "kendall"] | Callable[[np.ndarray, np.ndarray], float]
Pairwise: TypeAlias = bool | Literal["auto"]
CountsKind: TypeAlias = Literal["auto", "counts", "none"]
PowerFamily: TypeAlias = Literal["yeo-johnson", "box-cox"]
GapKind: TypeAlias = Literal["auto", "random", "low"]
SampleAxis: TypeAlias = Literal["columns", "rows"]
DecimalMark: TypeAlias = Literal[".", ","]

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array. As a protocol, it needs no type stubs for SciPy."""

    def tocsr(self, copy: bool = ...) -> object:
        """Return the matrix in compressed sparse row format."""


class LazyMatrix(Protocol):
    """A Dask array. As a protocol, it can be named where Dask is not installed."""

    def rechunk(self) -> object:
        """Return the array in other chunks."""


class OnDiskArray(Protocol):
    """A dense matrix in an HDF5 file or a zarr store, such as ``X`` of a backed AnnData."""

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The shape of the stored chunks."""


class OnDiskSparseMatrix(Protocol):
    """A sparse matrix in an HDF5 file or a zarr store, as anndata opens it."""

    def to_memory(self) -> object:
        """Load the matrix."""


FloatArray: TypeAlias = NDArray[np.floating]
DenseInput: TypeAlias = NDArray[Any] | Sequence[float] | Sequence[Sequence[float]]
OnDiskMatrix: TypeAlias = OnDiskArray | OnDiskSparseMatrix
UnlabelledMatrix: TypeAlias = DenseInput | SparseMatrix | LazyMatrix | OnDiskMatrix
Labelled: TypeAlias = pd.DataFrame | pd.Series
MatrixLike: TypeAlias = Labelled | UnlabelledMatrix
# What is returned depends on a flag, ``pvalues`` or ``return_cutoff``. A union would make every caller narrow it.
Correlations: TypeAlias = Any
Distances: TypeAlias = Any
# Within the package, a matrix in the input's container: NumPy's, SciPy's or Dask's, and with labels also pandas'.
# Their own types share too little for a union to be checked, so these names only say what is meant.
Values: TypeAlias = Any
LabelledValues: TypeAlias = Any
PassedOn: TypeAlias = Any  # an option that is passed on to another function, which checks it
StoreItem: TypeAlias = Any  # a group or an array of h5py or zarr

VariableMask: TypeAlias = str | NDArray[np.bool_] | Sequence[bool] | pd.Series
VariableNames: TypeAlias = str | Iterable[Hashable]  # or a Boolean mask
SampleGroups: TypeAlias = str | Sequence[Hashable] | NDArray[Any] | pd.Series | pd.Categorical

SampleSheetLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Covariates: TypeAlias = Labelled | pd.Categorical | NDArray[Any] | Sequence[Hashable] | Mapping[str, Any]

# A result is generic in the containers of its tables and of its vectors.
TableT = TypeVar("TableT", covariant=True, default=Any)
VectorT = TypeVar("VectorT", covariant=True, default=Any)


class Frame(Protocol[TableT, VectorT]):
    """A pandas DataFrame, named by two attributes from which a type checker learns pandas' table and vector."""

    @property
    def T(self) -> TableT:
        """A frame."""

    @property
    def dtypes(self) -> VectorT:
        """A series."""


# A function that takes `Data[FrameOrArray, SeriesOrArray]` gives frames and series for a frame, and else arrays.
# Types cannot tell the dimensions of an input, so they describe the two-dimensional case.
FrameOrArray = TypeVar("FrameOrArray", bound=pd.DataFrame | NDArray[Any], default=NDArray[Any])
SeriesOrArray = TypeVar("SeriesOrArray", bound=pd.Series | NDArray[Any], default=NDArray[Any])
Data: TypeAlias = Frame[FrameOrArray, SeriesOrArray] | pd.Series | UnlabelledMatrix
# A function that takes `Container | DenseInput | OnDiskMatrix` gives the container back, or else an array.
Container = TypeVar("Container", bound=Labelled | SparseMatrix | LazyMatrix | FloatArray, default=FloatArray)
NumberOrArray = TypeVar("NumberOrArray", bound=float | FloatArray, default=FloatArray)

"""`Matrix`, the interface that the statistics are written against, whatever the container."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.elementwise import ElementwiseMap
from .._kernels.lanes import LANES
from .._runtime.memory import check_memory
from .._runtime.parallel import parallel_map, parallel_stream, spans
from .._types import Values
from .labels import Labels

_Result = TypeVar("_Result")
Selection: TypeAlias = slice | np.ndarray

_VALUES_WORTH_A_THREAD = 2**18  # with fewer, waking a second thread takes longer than it saves
_ROWS_PER_COLUMN = 8  # a column's own results cost about as much as this many of its values
# The number of values in a part, and its least number of rows. These are round numbers, and were not tuned.
COLUMN_PART_SIZE = 2**19
ROW_PART_SIZE = 2**21
_MIN_PART_ROWS = 256
_LARGEST = 1e100  # its square does not overflow

TOO_LARGE_REMEDY = "Work on fewer variables, or pass a Dask array or a backed AnnData, whose results stay lazy."


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype to compute in: float32 for float32 in any byte order, and else float64."""
    if dtype.kind not in "biuf":
        raise TypeError(f"The data must hold real numbers; got dtype {dtype}.")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


class Matrix(ABC):
    """A read-only matrix of samples x variables. A *part* is a Matrix that is small enough to be made dense."""

    in_memory = True

    def __init__(self, values: Values, labels: Labels | None = None) -> None:
        self.values = values
        self.labels = labels or Labels()
        self.shape: tuple[int, int] = (int(values.shape[0]), int(values.shape[1]))
        self.dtype = working_dtype(values.dtype)

    def axis_labels(self) -> tuple[pd.Index, pd.Index]:
        """Return the names of the samples and of the variables, or their positions if they have none."""
        index, columns = self.labels.index, self.labels.columns
        n, d = self.shape
        return pd.RangeIndex(n) if index is None else index, pd.RangeIndex(d) if columns is None else columns

    def like(self, values: Values) -> Matrix:
        """Return other values as a matrix of the same kind, without labels."""
        return type(self)(values)

    def with_labels(self, labels: Labels) -> Matrix:
        """Return the same values with other labels. This matrix keeps its own."""
        matrix = copy(self)
        matrix.labels = labels
        return matrix

    def rows(self, chosen: Selection) -> Matrix:
        """Select rows by a slice or by ascending positions."""
        return self if _is_all(chosen, self.shape[0]) else self.like(self.values[chosen])

    def columns(self, chosen: Selection) -> Matrix:
        """Select columns by a slice or by ascending positions."""
        return self if _is_all(chosen, self.shape[1]) else self.like(self.values[:, chosen])

    def take(self, positions: np.ndarray) -> Matrix:
        """Select columns by distinct positions, in any order."""
        ascending, ranks = np.unique(positions, return_inverse=True)
        part = self.columns(ascending)
        return part if np.array_equal(ascending, positions) else part.like(part.values[:, ranks])

    def loaded(self) -> Matrix:
        """Return the same values in memory."""
        return self

    def sample(self, size: int | None, seed: int) -> tuple[Matrix, np.ndarray]:
        """Draw at most ``size`` rows, the same for every kind of matrix. Returns them and their positions."""
        n = self.shape[0]
        if size is None or n <= size:
            return self, np.arange(n)
        chosen = np.sort(np.random.default_rng(seed).choice(n, size, replace=False))
        return self.rows(chosen), chosen

    def sample_columns(self, size: int) -> np.ndarray:
        """Return the ascending positions of at most ``size`` columns, the same ones in any order of rows and columns.

        They are spread evenly over the columns' means, in runs of consecutive ranks: a change that moves the ranks by
        one then replaces one column of each run, and not all. Those that are mostly gaps or zeros come last.
        """
        n, d = self.shape
        if d <= size:
            return np.arange(d)
        counts, sums, squares = self.sum_rows(_column_sums)
        order = np.lexsort((squares, sums / np.maximum(counts, 1), -np.minimum(counts, n / 2)))
        candidates = max(int((counts >= n / 2).sum()), size)
        places, runs = np.arange(size), math.isqrt(size)
        skipped = (2 * (places * runs // size) + 1) * (candidates - size) // (2 * runs)
        return np.sort(order[places + skipped])

    @property
    def is_large_and_sparse(self) -> bool:
        """Whether a dense copy would take much more room than the matrix does."""
        return False

    @property
    def is_sparse(self) -> bool:
        """Whether its blocks are SciPy's."""
        return False

    @property
    def is_on_cluster(self) -> bool:
        """Whether its parts are worked on by a Dask cluster, and not in this process."""
        return False

    @property
    def is_chunked_by_columns(self) -> bool:
        """Whether parts of whole rows are costly to come by, and those of whole columns are not."""
        return False

    @property
    def sparse_part_size(self) -> int:
        """The size of a part of rows, for work that never makes a part dense as a whole."""
        return ROW_PART_SIZE * (16 if self.is_large_and_sparse else 1)

    def dense_dropping_zeros(self) -> tuple[np.ndarray, int]:
        """Return ``(block, n_dropped)``: a dense block with ``n_dropped`` zeros removed from every column.

        The block's rows no longer correspond to samples, so use it only for statistics of single columns, and add
        ``n_dropped`` to their counts. If any are dropped, every column is finite and still over half zeros, so its
        median is unchanged. A dense matrix returns its values and 0.
        """
        return self.dense(), 0

    @abstractmethod
    def dense(self) -> np.ndarray:
        """Return all the values as an array in the working dtype. This may be the user's own array."""

    @abstractmethod
    def map_values(self, mapping: ElementwiseMap) -> Values:
        """Apply a map to each value, and return the results in the same kind of container."""

    def as_input_type(self, values: Values) -> Values:
        """Give a result the exact class and format of the input."""
        return values

    def embed(self, block: np.ndarray, columns: np.ndarray, fill: float) -> Values:
        """Place a block in these ``columns`` of a matrix of this part's shape and kind.

        The other columns hold ``fill``, or nothing if the part is sparse.
        """
        raise NotImplementedError

    def nonzero_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows, columns and values of this part's entries that are not 0."""
        raise NotImplementedError

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return this part's values at these positions."""
        values = self.values[rows, columns] if len(rows) else []
        return np.asarray(values, dtype=self.dtype).ravel()

    def replace_values(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Values:
        """Return a copy of this part with new values at these positions."""
        raise NotImplementedError

    def check_result_memory(self, results: int, filled: int) -> None:
        """Raise if this many ``results`` of this shape and kind, with ``filled`` full columns, cannot fit in memory."""
        return

    def check_dense_memory(self, bytes_per_value: int) -> None:
        """Raise if a dense array of this shape cannot fit in memory."""
        n, d = self.shape
        check_memory(n * d * bytes_per_value, f"Dense results of {n:,} x {d:,}", TOO_LARGE_REMEDY)

    def for_columns(self) -> Matrix:
        """Return the same values, arranged so that columns are quick to select."""
        return self

    def for_rows(self) -> Matrix:
        """Return the same values, arranged so that rows are quick to select."""
        return self

    def column_spans(self, size: int = COLUMN_PART_SIZE) -> list[slice]:
        """Cut the columns into spans of whole tiles and about ``size`` values."""
        n, d = self.shape
        count = -(-(n + _ROWS_PER_COLUMN) * d // size)
        count = max(count, 2) if n * d > _VALUES_WORTH_A_THREAD and size <= 2 * COLUMN_PART_SIZE else count
        count = count if count <= 2 else -(-count // 4) * 4  # so that two or four threads finish together
        return spans(d, max(-(-d // (count * LANES)), 1) * LANES)

    def row_spans(self, size: int = ROW_PART_SIZE) -> list[slice]:
        """Cut the rows into spans of about ``size`` values."""
        n, d = self.shape
        return spans(n, max(size // max(d, 1), _MIN_PART_ROWS)) or [slice(0, 0)]

    def by_columns(
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, size: int = COLUMN_PART_SIZE
    ) -> list[_Result]:
        """Call ``function`` on each part of whole columns, with its span."""
        source = self.for_columns()
        return parallel_map(lambda span: function(source.columns(span), span), self.column_spans(size), label)

    def stream_columns(
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, size: int = ROW_PART_SIZE
    ) -> Iterator[_Result]:
        """Yield the results of `by_columns` one by one, for results that are too large to hold together."""
        source = self.for_columns()
        return parallel_stream(lambda span: function(source.columns(span), span), self.column_spans(size), label)

    def by_rows(
        self,
        function: Callable[..., _Result],
        label: str | None = None,
        *,
        beside: Sequence[Matrix] = (),
        size: int = ROW_PART_SIZE,
        together: bool = True,
    ) -> Iterator[_Result]:
        """Call ``function`` on each part of whole rows, its span, and those rows of ``beside``."""
        source = self.for_rows()
        others = [other.for_rows() for other in beside]

        def call(span: slice) -> _Result:
            return function(source.rows(span), span, *(other.rows(span).loaded() for other in others))

        return parallel_stream(call, self.row_spans(size), label, together=together)

    def stream_rows(self, function: Callable[[Matrix, slice], _Result], size: int) -> Iterator[_Result]:
        """Yield the results of `by_rows` a few at a time, for results that are too large to hold together."""
        return self.by_rows(function, size=size)

    def sum_rows(self, function: Callable[..., np.ndarray], label: str | None = None, **options: Any) -> np.ndarray:
        """Add up what `by_rows` yields."""
        terms = self.by_rows(function, label, **options)
        total = next(terms)
        for term in terms:
            total += term
        return total

    def map_rows(
        self,
        function: Callable[..., tuple[dict[str, Any], _Result]],
        label: str | None = None,
        *,
        beside: Sequence[Matrix] = (),
        summarise: bool = True,
        together: bool = True,
    ) -> tuple[dict[str, Any], list[_Result]]:
        """Build matrices row by row.

        ``function`` is as for `by_rows`. It returns named blocks of rows, which are stacked, and
        a small summary, which are listed. Without ``summarise``, a lazy matrix computes nothing yet.
        """
        return stack_rows(self.by_rows(function, label, beside=beside, together=together), self.shape[0])

    def map_parts(
        self, function: Callable[..., Values], label: str | None = None, *, beside: Sequence[Matrix] = ()
    ) -> Values:
        """Build one matrix from the blocks of rows that ``function`` returns. It is lazy if this matrix is."""
        return self.map_rows(partial(_only_block, function), label, beside=beside, summarise=False)[0]["values"]

    @abstractmethod
    def map_columns(self, function: Callable[[np.ndarray, slice], np.ndarray], label: str | None = None) -> Matrix:
        """Build a float64 matrix of the same kind, by applying ``function`` to dense blocks of whole columns."""


def _column_sums(part: Matrix, _: slice) -> np.ndarray:
    """Return each column's number of finite values other than 0, their sum, and the sum of their squares."""

    def of_columns(columns: Matrix, _: slice) -> np.ndarray:
        values = columns.dense().astype(np.float64)
        values[~(abs(values) < _LARGEST)] = 0
        return np.array([(values != 0).sum(axis=0), values.sum(axis=0), np.einsum("ij,ij->j", values, values)])

    return np.hstack(part.by_columns(of_columns, size=COLUMN_PART_SIZE // 4))


def _only_block(function: Callable[..., Values], *arguments: object) -> tuple[dict[str, Any], None]:
    return {"values": function(*arguments)}, None


def _is_all(chosen: Selection, size: int) -> bool:
    return chosen.indices(size) == (0, size, 1) if isinstance(chosen, slice) else len(chosen) == size


_Summary = TypeVar("_Summary")


class _DenseStack:
    def __init__(self, first: np.ndarray, n: int) -> None:
        self._values = np.empty_like(first, shape=(n, *first.shape[1:]))
        self._top = 0

    def add(self, block: np.ndarray) -> None:
        self._values[self._top : self._top + len(block)] = block
        self._top += len(block)

    def finish(self) -> np.ndarray:
        return self._values


class _SparseStack:
    def __init__(self, first: Values, n: int) -> None:
        self._shape = (n, first.shape[1])
        self._data = np.empty(0, first.dtype)
        self._indices = np.empty(0, np.int32)
        self._lengths = [np.zeros(1, np.int64)]

    def add(self, block: Values) -> None:
        block = block.tocsr()
        start = len(self._data)
        for whole, part in ((self._data, block.data), (self._indices, block.indices)):
            whole.resize(start + block.nnz, refcheck=False)  # realloc moves pages, not bytes
            whole[start:] = part[: block.nnz]
        self._lengths.append(np.diff(block.indptr))

    def finish(self) -> Values:
        starts = np.cumsum(np.concatenate(self._lengths))
        return sparse.csr_matrix((self._data, self._indices, starts), shape=self._shape)


def stack_rows(parts: Iterable[tuple[dict[str, Any], _Summary]], n: int) -> tuple[dict[str, Any], list[_Summary]]:
    """Stack each name's blocks to ``n`` rows, and list the summaries."""
    stacks: dict[str, Any] = {}
    whole: dict[str, Any] = {}
    summaries = []
    for blocks, summary in parts:
        summaries.append(summary)
        for name, block in blocks.items():
            if block.shape[0] == n:
                whole[name] = block
                continue
            if name not in stacks:
                stacks[name] = (_SparseStack if sparse.issparse(block) else _DenseStack)(block, n)
            stacks[name].add(block)
    return {name: stack.finish() for name, stack in stacks.items()} | whole, summaries

"""Dask arrays, with dense or sparse chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._kernels.elementwise import ElementwiseMap
from .._runtime.memory import available_bytes, check_memory
from .._runtime.parallel import spans
from .._types import Values
from .base import COLUMN_PART_CELLS, ROW_PART_CELLS, Matrix, Selection
from .dask_graph import Graph, join
from .local import in_memory

_Result = TypeVar("_Result")
_ALL = slice(None)
_MIN_PART_LENGTH = 16  # rows or columns
_MAX_SMALL_PARTS = 64  # beyond this many, small chunks are joined
_CHUNKS_PER_FETCH = 4  # so that threads can read side by side
_CELLS_PER_FETCH = 2**26  # columns are worked through so many cells at a time, as each needs a piece of every row chunk


def _part_spans(chunks: Sequence[int], breadth: int, cells: int) -> list[slice]:
    """Cut one axis into equal spans of about ``cells`` cells, which follow the chunks if those are equal too."""
    total = sum(chunks)
    chunk = max(*chunks, 1)
    wanted = max(cells // max(breadth, 1), _MIN_PART_LENGTH)
    if chunk > 2 * wanted:
        least = -(-chunk // (2 * wanted))
        size = -(-chunk // next((k for k in range(least, 4 * least) if chunk % k == 0), least))
    else:
        size = chunk * max(min(wanted // chunk, len(chunks) // _MAX_SMALL_PARTS), 1)
    return spans(total, size) or [slice(0, 0)]


def _on_parts(span: slice, beside: dict[int, Matrix], *blocks: Values, function: Callable[..., Any]) -> Any:
    """Call ``function`` on computed blocks.

    ``beside`` holds, by position, the arguments that were in memory all along.
    """
    first, *others = map(in_memory, blocks)
    for at, part in beside.items():
        others.insert(at, part)
    return function(first, span, *others)


def _shifted(part: Matrix, span: slice, function: Callable[[Matrix, slice], _Result], start: int) -> _Result:
    return function(part, slice(start + span.start, start + span.stop))


def _map_block(span: slice, block: Values, mapping: ElementwiseMap) -> Values:
    part = in_memory(block)
    return part.as_input_type(part.map_cells(mapping.columns(span)))


def _mapped_columns(part: Matrix, span: slice, function: Callable[[np.ndarray, slice], np.ndarray]) -> Values:
    block = function(part.dense(), span)
    return sparse.csc_matrix(block) if part.is_sparse else block


def _named_block(result: tuple[dict[str, Any], Any], name: str) -> Values:
    block = result[0][name]
    return sparse.csr_matrix(block) if sparse.issparse(block) else block


class Lazy(Matrix):
    """A Dask array. Tasks cut its parts from the chunks, and results of the input's size stay lazy."""

    in_memory = False

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.values._meta))

    @property
    def is_large_and_sparse(self) -> bool:
        return self.is_sparse and self.shape[0] * self.shape[1] > ROW_PART_CELLS

    @property
    def is_on_cluster(self) -> bool:
        from dask.base import get_scheduler

        return type(getattr(get_scheduler(), "__self__", None)).__module__.startswith("distributed.")

    @property
    def is_chunked_by_columns(self) -> bool:
        return bool(self.values.numblocks[1] > self.values.numblocks[0])

    def _no_rows(self) -> Matrix:
        empty = np.empty((0, self.shape[1]), self.values.dtype)
        return in_memory(sparse.csr_matrix(empty) if self.is_sparse else empty)

    def _taken(self, rows: Selection, columns: Selection) -> Matrix:
        graph = Graph()
        keys, chunks = graph.cuts(self.values, rows, columns)
        if chunks == self.values.chunks:
            return self
        return Lazy(graph.array(keys, chunks, self.values._meta))

    def rows(self, chosen: Selection) -> Matrix:
        return self._taken(chosen, _ALL)

    def columns(self, chosen: Selection) -> Matrix:
        return self._taken(_ALL, chosen)

    @property
    def _dense_bytes(self) -> int:
        return 0 if self.is_sparse else int(self.values.nbytes)

    def loaded(self) -> Matrix:
        n, d = self.shape
        check_memory(2 * self._dense_bytes, f"Loading {n:,} x {d:,} values", "Lower fit_rows, or use fewer variables.")
        graph = Graph()
        keys, chunks = graph.cuts(self.values, _ALL, _ALL)
        matrix = in_memory(join(graph.fetch(keys), len(chunks[1])))
        matrix.labels = self.labels
        return matrix

    def sample(self, size: int | None, seed: int) -> tuple[Matrix, np.ndarray]:
        """Draw a sample of the rows. That takes a pass over all the data, so it is kept in memory if there is room."""
        sample, chosen = super().sample(size, seed)
        keep = isinstance(sample, Lazy) and sample is not self and 4 * sample._dense_bytes < available_bytes()
        return sample.loaded() if keep else sample, chosen

    def dense(self) -> np.ndarray:
        return self.loaded().dense()

    def row_spans(self, cells: int = ROW_PART_CELLS) -> list[slice]:
        return _part_spans(self.values.chunks[0], self.shape[1], cells)

    def column_spans(self, cells: int = COLUMN_PART_CELLS) -> list[slice]:
        return _part_spans(self.values.chunks[1], self.shape[0], max(cells, ROW_PART_CELLS))

    def map_cells(self, mapping: ElementwiseMap) -> Values:
        graph = Graph()
        function = partial(_map_block, mapping=mapping)
        keys, chunks = graph.cuts(self.values, _ALL, _ALL)
        edges = np.cumsum([0, *chunks[1]]).tolist()
        across = [slice(*edges[at : at + 2]) for at in range(len(chunks[1]))]
        mapped = [graph.call(function, (across[at % len(across)],), key) for at, key in enumerate(keys)]
        return graph.array(mapped, chunks, self.values._meta.astype(self.dtype))

    def _column_tasks(self, graph: Graph, function: Callable[..., Any], chosen: list[slice]) -> list[Any]:
        shared = partial(_on_parts, function=function)
        return [graph.call(shared, (span, {}), graph.piece(self.values, _ALL, span)) for span in chosen]

    def stream_columns(
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, cells: int = ROW_PART_CELLS
    ) -> Iterator[_Result]:
        chosen = self.column_spans(cells)
        for batch in spans(len(chosen), max(_CELLS_PER_FETCH // max(self.shape[0] * chosen[0].stop, 1), 1)):
            graph = Graph()
            yield from graph.fetch(self._column_tasks(graph, function, chosen[batch]))

    def by_columns(
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, cells: int = COLUMN_PART_CELLS
    ) -> list[_Result]:
        return list(self.stream_columns(function, label, cells))

    def map_columns(self, function: Callable[[np.ndarray, slice], np.ndarray], label: str | None = None) -> Matrix:
        graph = Graph()
        chosen = self.column_spans()
        keys = self._column_tasks(graph, partial(_mapped_columns, function=function), chosen)
        example = sparse.csc_matrix((0, 0)) if self.is_sparse else np.empty((0, 0))
        return Lazy(graph.array(keys, ((self.shape[0],), tuple(span.stop - span.start for span in chosen)), example))

    def _row_tasks(self, function: Callable[..., Any], beside: Sequence[Matrix], cells: int) -> tuple[Graph, list[Any]]:
        graph = Graph()
        shared = partial(_on_parts, function=function)
        keys = []
        lazy = [matrix.values for matrix in (self, *beside) if not matrix.in_memory]
        local = {at: matrix.for_rows() for at, matrix in enumerate(beside) if matrix.in_memory}
        for span in self.row_spans(cells):
            parts = {at: matrix.like(matrix.values[span]) for at, matrix in local.items()}
            keys.append(graph.call(shared, (span, parts), *(graph.piece(values, span, _ALL) for values in lazy)))
        return graph, keys

    def by_rows(
        self,
        function: Callable[..., _Result],
        label: str | None = None,
        *,
        beside: Sequence[Matrix] = (),
        cells: int = ROW_PART_CELLS,
        together: bool = True,
    ) -> Iterator[_Result]:
        graph, keys = self._row_tasks(function, beside, cells)
        return iter(graph.fetch(keys))

    def stream_rows(self, function: Callable[[Matrix, slice], _Result], cells: int) -> Iterator[_Result]:
        """Whole chunks are fetched together, so that each is read once."""
        chunk = max(self.values.chunks[0])
        for slab in spans(self.shape[0], chunk * max(_CHUNKS_PER_FETCH, cells // (chunk * self.shape[1]))):
            yield from self.rows(slab).by_rows(partial(_shifted, function=function, start=slab.start), cells=cells)

    def sum_rows(self, function: Callable[..., np.ndarray], label: str | None = None, **options: Any) -> np.ndarray:
        graph, keys = self._row_tasks(function, options.get("beside", ()), options.get("cells", ROW_PART_CELLS))
        return np.array(graph.fetch([graph.total(keys)])[0])

    def map_rows(
        self,
        function: Callable[..., tuple[dict[str, Any], _Result]],
        label: str | None = None,
        *,
        beside: Sequence[Matrix] = (),
        summarise: bool = True,
        together: bool = True,
    ) -> tuple[dict[str, Any], list[_Result]]:
        empty = (matrix._no_rows() if isinstance(matrix, Lazy) else matrix.rows(slice(0, 0)) for matrix in beside)
        examples = function(self._no_rows(), slice(0, 0), *empty)
        graph, keys = self._row_tasks(function, beside, ROW_PART_CELLS)
        heights = tuple(span.stop - span.start for span in self.row_spans())
        blocks = {name: [graph.add(partial(_named_block, name=name), key) for key in keys] for name in examples[0]}
        arrays = {
            name: graph.array(blocks[name], (heights, example.shape[1:]), _named_block(examples, name))
            for name, example in examples[0].items()
        }
        return arrays, graph.fetch([graph.add(itemgetter(1), key) for key in keys]) if summarise else []

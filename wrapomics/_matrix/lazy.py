"""Dask arrays with dense or sparse chunks, and the graphs behind them. Dask is imported only inside functions."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from operator import itemgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from .._kernels.elementwise import ElementwiseMap
from .._runtime.memory import available_bytes, check_memory
from .._runtime.parallel import progress_bar, running, spans
from .._types import Values
from .base import COLUMN_PART_SIZE, ROW_PART_SIZE, Matrix, Selection
from .in_memory import check_indices, in_memory

Key: TypeAlias = Any  # of a task, as Dask has it

_SUM_FAN_IN = 4  # as in Dask's own reductions


def require_dask() -> None:
    """Raise, with advice, if Dask is not installed."""
    if find_spec("dask") is None:
        raise ImportError(
            "Data that stays on disk needs Dask. Install wrapomics with its extra 'dask', "
            "or load the data first, as with adata.to_memory()."
        )


def _client() -> Any:
    """Return the client of the cluster that Dask computes on, or None."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if type(owner).__module__.startswith("distributed.") else None


@dataclass(frozen=True)
class _SharedFunction:
    """A function with its model. It is one node of a graph, so a worker receives it once."""

    function: Callable[..., Any]


def _run_shared(shared: _SharedFunction, *blocks: Values, constants: tuple[Any, ...]) -> Any:
    with running(1, False):  # Dask's threads are the parallelism
        return shared.function(*constants, *blocks)


def _cut(block: Values, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Values:
    """Copy some rows and columns of a block, so that a small piece does not keep a large block alive."""
    check_indices(block)
    block = block.tocsr() if sparse.issparse(block) and block.format == "coo" else block
    return block[rows][:, columns].copy()


def _joined(*blocks: Values, across: int) -> Values:
    """Join blocks that are listed row by row, ``across`` to a row, into one matrix."""
    grid = [list(blocks[at : at + across]) for at in range(0, len(blocks), across)]
    if not any(map(sparse.issparse, blocks)):
        return (np.ma if any(map(np.ma.isMA, blocks)) else np).vstack([_side_by_side(row) for row in grid])
    rows = [sparse.hstack([sparse.csr_array(check_indices(each)) for each in row], format="csr") for row in grid]
    return sparse.vstack(rows, format="csr")


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else (np.ma if any(map(np.ma.isMA, blocks)) else np).hstack(blocks)


def _sum(*terms: np.ndarray) -> np.ndarray:
    return np.asarray(sum(terms[1:], terms[0]))


def by_chunk(chunks: Sequence[int], chosen: slice | np.ndarray) -> list[tuple[int, Any, int]]:
    """Split ascending positions by chunk.

    Returns, for each chunk that holds any: its number, the positions within it, and how many they are.
    """
    edges = np.concatenate([[0], np.cumsum(chunks)])
    if isinstance(chosen, slice):
        start, stop, _ = chosen.indices(int(edges[-1]))
        cuts = np.clip(edges, start, max(start, stop))
        ends = [(at, int(cuts[at] - edges[at]), int(cuts[at + 1] - edges[at])) for at in np.flatnonzero(np.diff(cuts))]
        pieces: list[Any] = [(int(at), slice(low, high), high - low) for at, low, high in ends]
    else:
        cuts = np.searchsorted(chosen, edges)
        pieces = [
            (int(at), chosen[cuts[at] : cuts[at + 1]] - edges[at], int(cuts[at + 1] - cuts[at]))
            for at in np.flatnonzero(np.diff(cuts))
        ]
    return pieces or [(0, slice(0, 0), 0)]


class Graph:
    """A Dask graph under construction, of tasks on pieces of Dask arrays. A method that adds a task returns its key."""

    def __init__(self) -> None:
        self._name = f"wrapomics-{uuid.uuid4().hex}"
        self._tasks: dict[Any, Any] = {}
        self._arrays: dict[str, Any] = {}
        self._shared: dict[int, Any] = {}

    def add(self, function: Callable[..., Any], *keys: Key) -> Key:
        """Call a small function on the results of other tasks."""
        return self._keep((function, *keys))

    def _keep(self, task: Any, kind: str = "task") -> Key:
        key = (f"{kind}-{self._name}", len(self._tasks))
        self._tasks[key] = task
        return key

    def call(self, function: Callable[..., Any], constants: tuple[Any, ...], *keys: Key) -> Key:
        """Call a function that may be large, and that many tasks share."""
        if id(function) not in self._shared:
            self._shared[id(function)] = self._keep(_SharedFunction(function), "model")
        return self.add(partial(_run_shared, constants=constants), self._shared[id(function)], *keys)

    def cuts(self, array: Values, rows: slice | np.ndarray, columns: slice | np.ndarray) -> tuple[list[Any], Any]:
        """Cut these rows and columns out of each block. Returns the pieces' keys, row by row, and their chunk sizes."""
        self._arrays[array.name] = array
        down = by_chunk(array.chunks[0], rows)
        across = by_chunk(array.chunks[1], columns)
        keys = [
            (array.name, i, j)
            if (height, width) == (array.chunks[0][i], array.chunks[1][j])
            else self.add(partial(_cut, rows=top, columns=left), (array.name, i, j))
            for i, top, height in down
            for j, left, width in across
        ]
        return keys, tuple(tuple(size for _, _, size in axis) for axis in (down, across))

    def piece(self, array: Values, rows: Selection, columns: Selection) -> Key:
        """Add a task that gives these rows and columns as one block."""
        keys, chunks = self.cuts(array, rows, columns)
        return keys[0] if len(keys) == 1 else self.add(partial(_joined, across=len(chunks[1])), *keys)

    def total(self, keys: list[Any]) -> Key:
        """Add tasks that sum the results as a tree, so that few terms are held at a time."""
        while len(keys) > 1:
            keys = [self.add(_sum, *keys[at : at + _SUM_FAN_IN]) for at in range(0, len(keys), _SUM_FAN_IN)]
        return keys[0]

    def _high_level_graph(self) -> Any:
        from dask.highlevelgraph import HighLevelGraph

        return HighLevelGraph.from_collections(self._name, dict(self._tasks), list(self._arrays.values()))

    def fetch(self, keys: list[Any], label: str | None = None) -> list[Any]:
        """Compute these results, by whichever scheduler the user has set up. On a cluster, a label gives them a bar."""
        import dask
        from dask.delayed import Delayed

        own = [self.add(_identity, key) for key in keys]
        whole = self._high_level_graph()
        delayed = [Delayed(key, whole, layer=self._name) for key in own]
        if label is None or (client := _client()) is None:
            return list(dask.compute(*delayed, optimize_graph=False))
        from distributed import as_completed

        futures = client.compute(delayed, optimize_graph=False)
        with progress_bar(label, len(futures)) as advance:
            for _ in as_completed(futures, loop=client.loop):
                advance()
        return list(client.gather(futures))

    def array(self, keys: list[Any], chunks: Any, example: Values) -> Values:
        """Return a Dask array of these blocks, listed row by row, which have the kind and dtype of ``example``."""
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        name = f"result-{uuid.uuid4().hex}"
        whole = self._high_level_graph()
        blocks = {(name, *divmod(at, len(chunks[1]))): (_identity, key) for at, key in enumerate(keys)}
        graph = HighLevelGraph({**whole.layers, name: blocks}, {**whole.dependencies, name: {self._name}})
        meta = type(example)((0, 0), dtype=example.dtype) if sparse.issparse(example) else example[:0, :0].copy()
        return dask.array.Array(graph, name, chunks, meta=meta)


def _identity(result: Any) -> Any:
    return result


def join(blocks: list[Any], across: int) -> Values:
    """Join blocks that are listed row by row into one matrix, without copying a single block."""
    return blocks[0] if len(blocks) == 1 else _joined(*blocks, across=across)


_Result = TypeVar("_Result")
_ALL = slice(None)
_MIN_PART_LENGTH = 16  # rows or columns
_MAX_SMALL_PARTS = 64  # beyond this many, small chunks are joined
_CHUNKS_PER_FETCH = 4  # so that threads can read side by side
_VALUES_PER_FETCH = 2**26  # columns are fetched in large batches, as each needs a piece of every row chunk


def _part_spans(chunks: Sequence[int], breadth: int, size: int) -> list[slice]:
    """Cut one axis into equal spans of about ``size`` values, which follow the chunks if those are equal too."""
    total = sum(chunks)
    chunk = max(*chunks, 1)
    wanted = max(size // max(breadth, 1), _MIN_PART_LENGTH)
    if chunk > 2 * wanted:
        least = -(-chunk // (2 * wanted))
        length = -(-chunk // next((k for k in range(least, 4 * least) if chunk % k == 0), least))
    else:
        length = chunk * max(min(wanted // chunk, len(chunks) // _MAX_SMALL_PARTS), 1)
    return spans(total, length) or [slice(0, 0)]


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
    return part.as_input_type(part.map_values(mapping.columns(span)))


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
        return self.is_sparse and self.shape[0] * self.shape[1] > ROW_PART_SIZE

    @property
    def is_on_cluster(self) -> bool:
        return _client() is not None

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
        return in_memory(join(graph.fetch(keys), len(chunks[1]))).with_labels(self.labels)

    def sample(self, size: int | None, seed: int) -> tuple[Matrix, np.ndarray]:
        """Draw a sample of the rows. That takes a pass over all the data, so it is kept in memory if there is room."""
        sample, chosen = super().sample(size, seed)
        keep = isinstance(sample, Lazy) and sample is not self and 4 * sample._dense_bytes < available_bytes()
        return sample.loaded() if keep else sample, chosen

    def dense(self) -> np.ndarray:
        return self.loaded().dense()

    def row_spans(self, size: int = ROW_PART_SIZE) -> list[slice]:
        return _part_spans(self.values.chunks[0], self.shape[1], size)

    def column_spans(self, size: int = COLUMN_PART_SIZE) -> list[slice]:
        return _part_spans(self.values.chunks[1], self.shape[0], max(size, ROW_PART_SIZE))

    def map_values(self, mapping: ElementwiseMap) -> Values:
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
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, size: int = ROW_PART_SIZE
    ) -> Iterator[_Result]:
        chosen = self.column_spans(size)
        for batch in spans(len(chosen), max(_VALUES_PER_FETCH // max(self.shape[0] * chosen[0].stop, 1), 1)):
            graph = Graph()
            yield from graph.fetch(self._column_tasks(graph, function, chosen[batch]))

    def by_columns(
        self, function: Callable[[Matrix, slice], _Result], label: str | None = None, size: int = COLUMN_PART_SIZE
    ) -> list[_Result]:
        return list(self.stream_columns(function, label, size))

    def map_columns(self, function: Callable[[np.ndarray, slice], np.ndarray], label: str | None = None) -> Matrix:
        graph = Graph()
        chosen = self.column_spans()
        keys = self._column_tasks(graph, partial(_mapped_columns, function=function), chosen)
        example = sparse.csc_matrix((0, 0)) if self.is_sparse else np.empty((0, 0))
        return Lazy(graph.array(keys, ((self.shape[0],), tuple(span.stop - span.start for span in chosen)), example))

    def _row_tasks(self, function: Callable[..., Any], beside: Sequence[Matrix], size: int) -> tuple[Graph, list[Any]]:
        graph = Graph()
        shared = partial(_on_parts, function=function)
        keys = []
        lazy = [matrix.values for matrix in (self, *beside) if not matrix.in_memory]
        local = {at: matrix.for_rows() for at, matrix in enumerate(beside) if matrix.in_memory}
        for span in self.row_spans(size):
            parts = {at: matrix.like(matrix.values[span]) for at, matrix in local.items()}
            keys.append(graph.call(shared, (span, parts), *(graph.piece(values, span, _ALL) for values in lazy)))
        return graph, keys

    def by_rows(
        self,
        function: Callable[..., _Result],
        label: str | None = None,
        *,
        beside: Sequence[Matrix] = (),
        size: int = ROW_PART_SIZE,
        together: bool = True,
    ) -> Iterator[_Result]:
        graph, keys = self._row_tasks(function, beside, size)
        return iter(graph.fetch(keys))

    def stream_rows(self, function: Callable[[Matrix, slice], _Result], size: int) -> Iterator[_Result]:
        """Whole chunks are fetched together, so that each is read once."""
        chunk = max(self.values.chunks[0])
        for slab in spans(self.shape[0], chunk * max(_CHUNKS_PER_FETCH, size // (chunk * self.shape[1]))):
            yield from self.rows(slab).by_rows(partial(_shifted, function=function, start=slab.start), size=size)

    def sum_rows(self, function: Callable[..., np.ndarray], label: str | None = None, **options: Any) -> np.ndarray:
        graph, keys = self._row_tasks(function, options.get("beside", ()), options.get("size", ROW_PART_SIZE))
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
        graph, keys = self._row_tasks(function, beside, ROW_PART_SIZE)
        heights = tuple(span.stop - span.start for span in self.row_spans())
        blocks = {name: [graph.add(partial(_named_block, name=name), key) for key in keys] for name in examples[0]}
        arrays = {
            name: graph.array(blocks[name], (heights, example.shape[1:]), _named_block(examples, name))
            for name, example in examples[0].items()
        }
        return arrays, graph.fetch([graph.add(itemgetter(1), key) for key in keys]) if summarise else []

"""The Dask graphs behind `Lazy`. Dask is imported only inside these functions."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._runtime.parallel import running
from .._types import Values
from .indices import check_indices

Key: TypeAlias = Any  # of a task, as Dask has it

_SUM_FAN_IN = 4  # as in Dask's own reductions


def require_dask() -> None:
    """Raise, with advice, if Dask is not installed."""
    if find_spec("dask") is None:
        raise ImportError(
            "Data that stays on disk needs Dask. Install wrapomics with its extra 'dask', "
            "or load the data first, as with adata.to_memory()."
        )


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

    def piece(self, array: Values, rows: slice, columns: slice) -> Key:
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

    def fetch(self, keys: list[Any]) -> list[Any]:
        """Compute these results, by whichever scheduler the user has set up."""
        import dask
        from dask.delayed import Delayed

        own = [self.add(_identity, key) for key in keys]
        whole = self._high_level_graph()
        return list(dask.compute(*(Delayed(key, whole, layer=self._name) for key in own), optimize_graph=False))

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

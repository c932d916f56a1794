"""Join blocks of rows as they arrive, without holding both the blocks and the whole."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._types import Values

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

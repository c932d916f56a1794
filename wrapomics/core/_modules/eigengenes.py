"""Eigengenes of groups of genes, and the genes' correlations with them.

An eigengene is a row of length 1 over the samples. Labels number the groups from 0, and are -1 for a gene in none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..._kernels.bivariate import MIN_SHARED_ROWS
from ..._runtime.parallel import parallel_stream, spans
from .._neighbors.measures import DenseCorrelation, SparseCorrelation

_Result = TypeVar("_Result")

_BLOCK_CELLS = 2**20  # a block; arbitrary, and it changes no result
_MAX_BLOCK_GENES = 4096  # a block; arbitrary, and it changes no result
_MAX_STEPS = 100  # a bound on the iterations; arbitrary
_CONVERGED = 1e-4  # the distance that a step moves an eigengene


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length 1."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30))


@dataclass(frozen=True)
class Genes:
    """The wrapped genes over ``n`` samples, centred and of length 1. They are dense only a block at a time."""

    correlation: DenseCorrelation | SparseCorrelation
    n: int

    def _by_blocks(self, function: Callable[[np.ndarray, np.ndarray, slice], _Result]) -> Iterator[_Result]:
        """Call ``function(values, is_gap, span)`` on blocks of genes, in rows and with 0 in their gaps."""

        def call(span: slice) -> _Result:
            values = self.correlation.prepare(span)
            is_gap = np.isnan(values)
            return function(np.where(is_gap, 0, values).astype(np.float32, copy=False), is_gap, span)

        return parallel_stream(call, spans(self.correlation.d, min(max(_BLOCK_CELLS // self.n, 1), _MAX_BLOCK_GENES)))

    def shuffled(self, seed: int) -> np.ndarray:
        """Return all the genes, each with its values in a random order of its own."""
        values = np.concatenate(list(self._by_blocks(lambda values, *_: values)))
        return np.random.default_rng(seed).permuted(values, axis=1)

    def values(self, is_chosen: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return some genes in rows, in some samples."""
        return np.concatenate(list(self._by_blocks(lambda values, _, span: values[is_chosen[span]].take(samples, 1))))

    def weighted_sums(self, weights: sparse.csc_array) -> np.ndarray:
        """Return a row for each column of ``weights``, which has a row for each gene."""
        by_gene = sparse.csr_array(weights, dtype=np.float32)
        return np.asarray(sum(self._by_blocks(lambda values, _, span: by_gene[span].T @ values)))

    def sums(self, labels: np.ndarray, eigengenes: np.ndarray | None = None, power: int = 1) -> np.ndarray:
        """Add up each group's genes, weighted by an odd ``power`` of their products with its eigengene if there is one.

        ``labels`` has the shape (partitions, d), and no two partitions share a group. Rows of the result have length 1.
        """
        count = labels.max() + 1 if eigengenes is None else len(eigengenes)

        def add(values: np.ndarray, _: np.ndarray, span: slice) -> np.ndarray:
            groups = labels[:, span]
            weights = np.ones(groups.shape, np.float32)
            if eigengenes is not None:
                weights = np.array([np.einsum("ij,ij->i", values, eigengenes[row]) for row in groups]) ** power
            is_member = groups >= 0
            places = (groups[is_member], np.nonzero(is_member)[1])
            return np.asarray(sparse.csr_array((weights[is_member], places), shape=(count, len(values))) @ values)

        return unit_rows(np.asarray(sum(self._by_blocks(add))))

    def first_components(self, labels: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return each group's first principal component, by power iteration from ``start``."""
        eigengenes = start
        for _ in range(_MAX_STEPS):
            before, eigengenes = eigengenes, self.sums(labels[None], eigengenes)
            if np.linalg.norm(eigengenes - before, axis=1).max() < _CONVERGED:
                break
        return eigengenes

    def closest(self, eigengenes: np.ndarray, signed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each gene's most correlated eigengene, that correlation, and its number of samples."""

        def choose(values: np.ndarray, is_gap: np.ndarray, _: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            r = values @ eigengenes.T
            observed = self.n - is_gap.sum(axis=1)
            gappy = np.flatnonzero(observed < self.n)
            r[gappy] /= np.sqrt(np.maximum((~is_gap[gappy]).astype(np.float32) @ np.square(eigengenes).T, 1e-12))
            r[observed < MIN_SHARED_ROWS] = 0
            best = (r if signed else abs(r)).argmax(axis=1)
            return best, np.clip(r[np.arange(len(r)), best], -1, 1).astype(np.float64), observed

        labels, r, observed = map(np.concatenate, zip(*self._by_blocks(choose), strict=True))
        return labels, r, observed

    def memberships(self, labels: np.ndarray, eigengenes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gene's product with its own eigengene, and their correlation over the samples that it has."""

        def multiply(values: np.ndarray, is_gap: np.ndarray, span: slice) -> np.ndarray:
            own = eigengenes[labels[span]].astype(np.float64)
            products = (values * own).sum(axis=1)
            return np.array([products, products / np.sqrt(np.maximum((~is_gap * own**2).sum(axis=1), 1e-12))])

        products, r = np.where(labels >= 0, np.concatenate(list(self._by_blocks(multiply)), axis=1), np.nan)
        return products, np.clip(r, -1, 1)

"""Correlate the scores within the bins, and test each pair against the permutations of the cells within their bins."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ..._kernels.counts import add_sparse_products
from ..._matrix import Matrix
from ..._runtime.memory import check_memory
from ..._runtime.messages import counted, listed
from ..._runtime.parallel import parallel_map, serial_blas, spans
from ..._types import Covariates
from .._stats.pvalues import gamma_tails
from .binning import bin_cells
from .scores import Scorer

_MIN_CELLS = 10  # that have a gene; arbitrary. With fewer, one shared cell makes most of a correlation
_SPARSE_BELOW = 0.1  # the share of stored entries below which their own products beat BLAS, on two cores with AVX2
_PART_VALUES = 2**23  # a block, which takes 32 MB if it is made dense
_BYTES_PER_PAIR = 48  # for the sum, the terms of two threads, and the results
_SKEWED_FROM = 1.5  # a normal score; nearer to 0, no p-value is small, whatever the skewness
_GENES_PER_TASK = 128  # a block; arbitrary, and it changes no result


class CountCorrelation(NamedTuple):
    """The correlations, their p-values if they were asked for, and notes for the user."""

    r: np.ndarray
    pvalues: np.ndarray | None
    notes: list[str]


def _part_sums(part: Matrix, span: slice, scorer: Scorer) -> np.ndarray:
    """Return the products of these cells' scores, right in the upper triangle, and below them the sums by bin."""
    scores, sums = scorer.scores(part, span)
    n, d = scores.shape
    out = np.zeros((d + sums.size // d, d))
    out[d:] = sums.transpose(2, 0, 1).reshape(-1, d)
    if scores.nnz < _SPARSE_BELOW * n * d:
        add_sparse_products(scores.indptr.astype(np.int64), scores.indices.astype(np.int32), scores.data, out)
    else:
        block = scores.toarray()
        out[:d] = block.T @ block
    return out


def _central_sums(sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn the sums of the first four powers into those of the second, third and fourth about each bin's mean."""
    first, second, third, fourth = sums
    mean = first / sizes
    return (
        np.maximum(second - mean * first, 0),
        third - 3 * mean * second + 2 * mean**2 * first,
        fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**3 * first,
    )


def _pvalues(products: np.ndarray, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return two-sided p-values, from the cumulants of the products under permutation (Pitman 1937).

    The variance and the third cumulant are exact, and the fourth is right to the leading order.
    """
    second, third, fourth = _central_sums(sums, sizes)
    factors = (
        second / np.sqrt(np.maximum(sizes - 1, 1)),
        third * np.sqrt(sizes / np.maximum((sizes - 1) * (sizes - 2), 1)),
        (fourth - 3 * second**2 / sizes) / np.sqrt(sizes),
    )
    out = np.empty(products.shape)

    def fill(span: slice) -> None:
        right = slice(span.start, None)
        variance, skew, kurtosis = (each[:, span].T @ each[:, right] for each in factors)
        variance = np.where(variance > 0, variance, np.inf)
        z = abs(products[span, right]) / np.sqrt(variance)
        pvalues = erfc(z * 0.5**0.5)
        far = np.nonzero(z > _SKEWED_FROM)
        skew = np.sqrt(np.maximum(skew[far] ** 2 / variance[far] ** 3, kurtosis[far] / variance[far] ** 2 / 1.5))
        pvalues[far] = np.maximum(pvalues[far], gamma_tails(z[far], np.maximum(skew, 0.01)))
        out[span, right] = pvalues
        out[span.stop :, span] = pvalues[:, span.stop - span.start :].T

    parallel_map(fill, spans(len(out), _GENES_PER_TASK), "Testing")
    return out


def correlate_counts(
    matrix: Matrix, depth: Covariates | None, within: Covariates | None, fit_rows: int | None, seed: int, *, test: bool
) -> CountCorrelation:
    """Compute the wrapped correlations of all genes, given the cells' depths and groups."""
    d = matrix.shape[1]
    check_memory(d * d * _BYTES_PER_PAIR, f"Correlating {d:,} genes", "Keep fewer genes, and pass the depth of all.")
    bins = bin_cells(matrix, depth, within)
    sizes = bins.sizes[:, None].astype(np.float64)
    with serial_blas:
        add = partial(_part_sums, scorer=Scorer.fit(matrix, bins, fit_rows, seed))
        total = matrix.sum_rows(add, "Multiplying", cells=_PART_VALUES)
        *sums, n_cells = total[d:].reshape(5, -1, d)
        scaled_means = sums[0] / np.sqrt(sizes)
        products = np.triu(total[:d] - scaled_means.T @ scaled_means)
        products += np.triu(products, 1).T
        pvalues = _pvalues(products, np.array(sums), sizes) if test else None

    is_rare = n_cells.sum(axis=0) < _MIN_CELLS
    is_flat = ~is_rare & (products.diagonal() <= 1e-5 * sums[1].sum(axis=0))  # the products were taken in float32
    lengths = np.sqrt(np.where(is_rare | is_flat, np.nan, products.diagonal()))
    r = np.clip(products / np.outer(lengths, lengths), -1, 1)
    np.fill_diagonal(r, lengths / lengths)
    if pvalues is not None:
        np.fill_diagonal(pvalues, 0)
        pvalues[np.isnan(r)] = np.nan
    reasons = {f"are in fewer than {_MIN_CELLS} cells": is_rare, "vary with nothing but depth": is_flat}
    notes = [
        f"{chosen.sum():,} of {counted(d, 'gene')} {reason}, and have no correlations: "
        f"{listed(matrix.labels.names(np.flatnonzero(chosen)), 3)}."
        for reason, chosen in reasons.items()
        if chosen.any()
    ]
    return CountCorrelation(r, pvalues, bins.notes + notes)

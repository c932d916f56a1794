"""Correlation and covariance: product moments of the transformed data."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._kernels.cells import CellMap
from .._matrix import Labels, Matrix, as_matrix, paired
from .._runtime.checks import Seed
from .._runtime.memory import require_memory
from .._runtime.parallel import parallel_map, running, spans
from ..transforms import Transform
from ._docs import shared_options
from ._products import TILE, cross_products
from ._scores import Scores, fit_scores, mapped
from ._standardize import FIT_ROWS, Scaling
from ._status import report

_LARGE_PART_CELLS = 2**24  # few large parts, when each makes a large matrix to be added up


def require_room(x: Matrix, y: Matrix | None, copies: int = 1) -> None:
    """Refuse a matrix of all pairs that cannot fit."""
    rows, columns = x.shape[1], (y or x).shape[1]
    copies += len(x.row_spans(_LARGE_PART_CELLS)) > 1
    require_memory(
        rows * columns * (8 * copies + 4 * (x.dtype == np.float32)),
        f"A matrix of {rows:,} x {columns:,} correlations",
        "Use wrapomics.neighbors, which keeps only each variable's strongest ones, or pass fewer variables.",
    )


def _part_products(x: Matrix, _: slice, *others: Matrix, maps: list[CellMap], combine: Any) -> np.ndarray:
    return np.asarray(combine(*(mapped(part, cell_map) for part, cell_map in zip((x, *others), maps, strict=True))))


def summed_products(
    x: Scores, y: Scores | None, combine: Any = cross_products, *, keep_missing: bool = False
) -> np.ndarray:
    """Add up ``combine`` of the unit-length scores over all the rows."""
    both = [x] if y is None else [x, y]
    function = partial(
        _part_products, maps=[each.unit_map(keep_missing=keep_missing) for each in both], combine=combine
    )
    small = x.matrix.shape[1] * both[-1].matrix.shape[1] <= TILE**2
    options: dict[str, Any] = {} if small else {"cells": _LARGE_PART_CELLS, "together": False}
    return x.matrix.sum_rows(function, "Correlating", beside=[each.matrix for each in both[1:]], **options)


def tidy(r: np.ndarray, x: Scores, y: Scores | None) -> np.ndarray:
    """Undo rounding past ±1, and blank the variables that do not vary."""
    parallel_map(lambda span: np.clip(r[span], -1, 1, out=r[span]), spans(len(r), TILE))
    if y is None:
        np.fill_diagonal(r, 1)
    r[~x.varies] = np.nan
    r[:, ~(y or x).varies] = np.nan
    return r


def correlation(x: Scores, y: Scores | None = None) -> np.ndarray:
    """The correlation matrix, in float64."""
    return tidy(summed_products(x, y), x, y)


def covariance(scores: Scores) -> np.ndarray:
    """σ_j σ_k times the correlation, in float64. A constant variable has covariances of 0."""
    out, sigma = correlation(scores), scores.sigma

    def rescale(span: slice) -> None:
        product = np.outer(sigma[span], sigma)
        out[span] = np.where(product == 0, 0, out[span] * product)

    parallel_map(rescale, spans(len(out), 64))
    return out


def labelled_pairs(values: np.ndarray, x: Labels, y: Labels | None) -> Any:
    """Label a matrix of X's variables against Y's. Beside Y, a vector has no axis of its own."""
    if y is None:
        return x.table(values, x.columns, x.columns)
    if y.vector:
        return x.per_variable(values[:, 0], y.name)
    if x.vector:
        return y.per_variable(values[0], x.name)
    return (y if x.index is None else x).table(values, x.columns, y.columns)


@shared_options
def corr(
    X: Any,
    Y: Any = None,
    *,
    transform: str | Transform = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: str = "mcd",
    zeros: str = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Robust correlations."""
    scaling = Scaling.of(transform, b, c, scale, zeros, fit_rows, rng)
    first, second = (as_matrix(X), None) if Y is None else paired(X, Y)
    require_room(first, second)
    with running(n_jobs, progress):
        x, y = fit_scores(first, scaling), fit_scores(second, scaling) if second else None
        r = correlation(x, y)
    report(x.fit.notes(first.labels))
    return labelled_pairs(r.astype(first.dtype, copy=False), first.labels, second.labels if second else None)


@shared_options
def cov(
    X: Any,
    *,
    transform: str | Transform = "wrap",
    b: float | None = None,
    c: float | None = None,
    scale: str = "mcd",
    zeros: str = "auto",
    fit_rows: int | None = FIT_ROWS,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The robust covariance matrix: :func:`corr` times the robust scales of both variables.

    It is positive semidefinite. A variable without a robust scale enters with its plain standard
    deviation, so a constant one has covariances of 0.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> wo.cov(wo.datasets.stars()).round(3)
               log.Te  log.light
    log.Te      0.015      0.044
    log.light   0.044      0.407
    """
    scaling, matrix = Scaling.of(transform, b, c, scale, zeros, fit_rows, rng), as_matrix(X)
    require_room(matrix, None)
    with running(n_jobs, progress):
        scores = fit_scores(matrix, scaling)
        values = covariance(scores)
    report(scores.fit.notes(matrix.labels))
    return labelled_pairs(values.astype(matrix.dtype, copy=False), matrix.labels, None)

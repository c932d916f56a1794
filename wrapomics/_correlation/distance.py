"""Robust distance correlation, and its permutation test (section 5.3 of the paper).

With distances a_ij and b_ij, the distance covariance is Σ a_ij b_ij / n² - 2 Σ a_i. b_i. / n³ + a.. b.. / n⁴, where a
dot sums over its index. Only the first term depends on all pairs of rows, and no n x n matrix is formed.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Final, NamedTuple

import numpy as np

from .._counts.finding import check_not_cells
from .._defaults import ScalingDefaults
from .._docs import fill_docstring
from .._kernels.pairs import distance_sums, point_pair_sums, sorted_pair_sums
from .._kernels.tiles import aligned_empty, padded
from .._matrix import Matrix, paired
from .._runtime.checks import as_seed, whole_number
from .._runtime.messages import counted, listed, warn_once
from .._runtime.parallel import parallel_map, running, spans
from .._scaling.standardize import MAX_DISCRETE_LEVELS, MIN_VALUES, median_mad
from .._types import DataKind, MatrixLike, Seed
from .._values.normalizing import analysed
from ..transforms import Pearson, Transform, TransformLike, _Ranks, _resolve

_TRANSFORM: Final = "sigmoid"  # the default, since it bounds outliers and keeps all dependence
_ROWS_PER_TASK = 512
_SHUFFLED_PER_TASK = 2**15  # entries of the permutations
_THREADS_ABOVE = 10_000  # rows; with more, the two sides are prepared at once
_TIE_TOLERANCE = 1e-10  # a permutation that ties with the data must count, whatever the rounding


class _Sample:
    """One sample, with all that no pairing changes: its order, its row sums of distances, and its distance variance."""

    def __init__(self, values: np.ndarray, *, univariate: bool) -> None:
        n = len(values)
        self.order = np.argsort(values[:, 0]) if univariate else np.arange(n)
        values = values[self.order]
        values = values - (values[n // 2] if univariate else np.median(values, axis=0))
        values /= abs(values).max() or 1  # so that no square overflows or vanishes
        if univariate:
            self.points = x = values[:, 0]
            below = np.cumsum(x)
            self.sums = x * (2 * np.arange(1, n + 1) - n) + below[-1] - 2 * below
        else:
            self.points = aligned_empty((values.shape[1], padded(n)), np.float64)
            self.sums = np.empty(n)
            self.points[:, :n] = values.T
            self.points[:, n:] = np.nan
            parallel_map(lambda span: distance_sums(self.points, span.start, self.sums[span]), spans(n, _ROWS_PER_TASK))
        pairs = n * np.square(values - values.mean(axis=0)).sum()
        self.variance = float(_centre(pairs, np.square(self.sums).sum(), self.sums.sum() ** 2, n))


def _centre(pairs: np.ndarray, rows: np.ndarray, total: float, n: int) -> np.ndarray:
    """Return the mean product of doubly centred distances, from the three sums in the module's formula."""
    return np.asarray(2 * pairs / n**2 - 2 * rows / n**3 + total / n**4)


class _DistanceCorrelation:
    """The distance correlation of X and Y as a function of how their rows are paired.

    A pairing gives, for each row of X, a row of Y. Rows are numbered in sorted order, and ``observed`` is the pairing
    of the data.
    """

    def __init__(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.n = len(X)
        self._univariate = X.shape[1] == Y.shape[1] == 1
        mapper = parallel_map if self._univariate and self.n > _THREADS_ABOVE else map
        self._x, self._y = mapper(partial(_Sample, univariate=self._univariate), [X, Y])
        ranks = np.empty(self.n, np.int32)
        ranks[self._y.order] = np.arange(self.n)
        self.observed = ranks[self._x.order]

    def _pair_sums(self, pairings: np.ndarray) -> np.ndarray:
        x = self._x.points
        y = self._y.points

        def part(span: slice) -> np.ndarray:
            out = np.empty(len(pairings))
            if self._univariate:
                sorted_pair_sums(x, y, pairings, aligned_empty((self.n + 1, 4), np.float64), out)
            else:
                point_pair_sums(x, y, pairings, span.start, span.stop, aligned_empty(y.shape, np.float64), out)
            return out

        return np.sum(
            parallel_map(part, spans(self.n, self.n if self._univariate else _ROWS_PER_TASK), "Distances"), axis=0
        )

    def squared(self, pairings: np.ndarray) -> np.ndarray:
        """Return the squared distance correlation under each pairing; 0 if either sample is constant."""
        x = self._x
        y = self._y
        if min(x.variance, y.variance) <= 0:
            return np.zeros(len(pairings))
        rows = np.einsum("ij,j->i", y.sums[pairings], x.sums)
        covariance = _centre(self._pair_sums(pairings), rows, x.sums.sum() * y.sums.sum(), self.n)
        return np.clip(covariance / np.sqrt(x.variance * y.variance), 0, 1)


class DcorResult(NamedTuple):
    """The result of :func:`dcor_test`.

    Attributes
    ----------
    statistic
        The distance correlation.
    pvalue
        The share of permutations, the data's own included, that reach it.
    """

    statistic: float
    pvalue: float


DcorResult.__module__ = "wrapomics"  # so that pickles hold the public name


def _numbers(matrix: Matrix) -> np.ndarray:
    """Return the matrix as a float64 array, and raise if a column is not numeric."""
    text = matrix.labels.non_numeric
    if text is not None and text.any():
        raise TypeError(
            f"Distances need numbers, and these columns are not: {listed(matrix.labels.names(np.flatnonzero(text)))}."
        )
    matrix.check_dense_memory(32)
    return matrix.dense().astype(np.float64, copy=False)


def _transformed(values: np.ndarray, transform: Transform) -> tuple[np.ndarray, int]:
    """Return ψ of the columns' robust z-scores, and the number of continuous columns whose MAD is 0."""
    if isinstance(transform, Pearson):
        return values, 0
    if isinstance(transform, _Ranks):
        return transform._scores(values), 0
    out = np.empty(values.shape)
    tied = 0
    for j, x in enumerate(values.T):
        median, scale = median_mad(x)
        if scale == 0:
            scale = float(np.median(abs(x - median)[x != median])) if (x != median).any() else 1.0
            tied += len(np.unique(x)) > MAX_DISCRETE_LEVELS
        with np.errstate(over="ignore"):
            out[:, j] = transform.psi((x - median) / scale)
    return out, tied


def _prepare(x: MatrixLike, y: MatrixLike, kind: DataKind, transform: Transform) -> _DistanceCorrelation:
    """Drop the incomplete rows, transform both sides, and set up their distance correlation."""
    both = []
    for matrix in paired(x, y):
        check_not_cells(matrix, kind, "wrapomics.corr")
        both.append(_numbers(analysed(matrix, kind).matrix))
    complete = np.isfinite(both[0]).all(axis=1) & np.isfinite(both[1]).all(axis=1)
    n = int(complete.sum())
    notes = []
    if n < MIN_VALUES or 0 in {values.shape[1] for values in both}:
        raise ValueError(
            f"At least {MIN_VALUES} complete rows and 1 column on each side are needed; got {counted(n, 'row')}."
        )
    if n < len(complete):
        notes.append(f"Left out {counted(len(complete) - n, 'row')} with a missing or infinite value.")
        both = [values[complete] for values in both]
    mapper = parallel_map if n > _THREADS_ABOVE else map
    (X, tied_in_x), (Y, tied_in_y) = mapper(partial(_transformed, transform=transform), both)
    if tied := tied_in_x + tied_in_y:
        notes.append(f"In {counted(tied, 'variable')} most values are equal, so the others set the scale.")
    warn_once(notes)
    return _DistanceCorrelation(X, Y)


@fill_docstring
def dcor(
    x: MatrixLike,
    y: MatrixLike,
    *,
    kind: DataKind = "auto",
    transform: TransformLike = _TRANSFORM,
    b: float | None = None,
    c: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> float:
    """Compute a robust distance correlation, which detects any kind of dependence.

    Each variable is standardised by its median and MAD and passed through tanh, which bounds
    outliers and keeps all dependence. Two vectors take O(n log n) time. Matrices take O(n²) time,
    but only O(n) memory. Rows with a gap are left out.

    Parameters
    ----------
    x, y
        Vectors, or matrices with samples in rows.
    {analysed_kind}
    transform
        ``"pearson"`` gives the classical distance correlation.
    {b, c, n_jobs, progress}

    Returns
    -------
    A number from 0, for independent variables, to 1.

    See Also
    --------
    dcor_test : Its p-value.

    References
    ----------
    {wrapping_paper, dcor_paper}

    Examples
    --------
    >>> x = np.linspace(-1, 1, 201)
    >>> round(wo.dcor(x, x**2), 2)  # the correlation is 0
    0.44
    """
    with running(n_jobs, progress):
        statistic = _prepare(x, y, kind, _resolve(transform, b, c))
        return math.sqrt(statistic.squared(statistic.observed[None])[0])


@fill_docstring
def dcor_test(
    x: MatrixLike,
    y: MatrixLike,
    *,
    n_permutations: int = 999,
    kind: DataKind = "auto",
    transform: TransformLike = _TRANSFORM,
    b: float | None = None,
    c: float | None = None,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DcorResult:
    """Test two sets of variables for independence, by permuting the rows of one.

    Parameters
    ----------
    x, y
        Vectors, or matrices with samples in rows.
    n_permutations
        The smallest possible p-value is 1 / (1 + this).
    {analysed_kind, transform, b, c, rng, n_jobs, progress}

    Returns
    -------
    ``(statistic, pvalue)``, as a :class:`DcorResult`.

    See Also
    --------
    dcor : The statistic.

    References
    ----------
    {wrapping_paper, dcor_paper}

    Examples
    --------
    >>> x = np.linspace(-1, 1, 201)
    >>> wo.dcor_test(x, x**2).pvalue
    0.001
    """
    trials = whole_number("n_permutations", n_permutations, 1)
    seed = as_seed(rng)
    with running(n_jobs, progress):
        statistic = _prepare(x, y, kind, _resolve(transform, b, c))
        observed = float(statistic.squared(statistic.observed[None])[0])

        def reached(span: slice) -> int:
            rows = np.broadcast_to(np.arange(statistic.n), (span.stop - span.start, statistic.n))
            pairings = np.random.default_rng([seed, span.start]).permuted(rows, axis=1).astype(np.int32, order="C")
            return int((statistic.squared(pairings) >= observed * (1 - _TIE_TOLERANCE)).sum())

        count = sum(parallel_map(reached, spans(trials, max(_SHUFFLED_PER_TASK // statistic.n, 1)), "Permuting"))
    return DcorResult(math.sqrt(observed), (count + 1) / (trials + 1))

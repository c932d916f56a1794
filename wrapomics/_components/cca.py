"""Canonical correlation, from the singular value decomposition of Rxx^(-1/2) Rxy Ryy^(-1/2).

The three are blocks of the wrapped correlation matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from .._correlation.matrices import check_corr_memory, correlation
from .._correlation.precision import matrix_power, numeric_variables
from .._counts.finding import check_not_cells
from .._defaults import ScalingDefaults
from .._docs import fill_docstring
from .._eigen import positive_signs
from .._matrix import Matrix, paired
from .._runtime.checks import between, whole_number
from .._runtime.messages import warn_once
from .._runtime.parallel import running, serial_blas
from .._scaling.standardize import StandardizeOptions
from .._scaling.transformed import TransformedData, fit_bounded
from .._types import (
    Data,
    DataKind,
    FloatArray,
    FrameOrArray,
    MatrixLike,
    ScaleMethod,
    Seed,
    SeriesOrArray,
    TableT,
    ZeroPolicy,
)
from .._values.normalizing import analysed
from ..transforms import TransformLike
from .solvers import original_centring, project


@dataclass(frozen=True, eq=False)
class CCAResult(Generic[TableT]):
    """The result of :func:`cca`. Each table has a column for each pair of canonical variables.

    Attributes
    ----------
    correlations
        The canonical correlations, from the largest down.
    x_weights
        The weights of the centred variables of ``X``, in the data's units.
    y_weights
        The same for ``Y``.
    x_scores
        The original rows of ``X`` times the weights, so outliers stand out.
    y_scores
        The same for ``Y``.
    """

    correlations: FloatArray
    x_weights: TableT
    y_weights: TableT
    x_scores: TableT
    y_scores: TableT

    __module__ = "wrapomics"


def _whitener(transformed: TransformedData, numeric: np.ndarray, ridge: float) -> np.ndarray:
    """Return the inverse square root of one side's correlation matrix, shrunk by ``ridge`` towards the identity."""
    r = (1 - ridge) * correlation(transformed)[np.ix_(numeric, numeric)] + ridge * np.eye(len(numeric))
    return matrix_power(r, -0.5, transformed.matrix.shape[0], "Pass ridge, such as ridge=0.1, or use fewer variables.")


def _tables(
    matrix: Matrix, transformed: TransformedData, numeric: np.ndarray, directions: np.ndarray
) -> tuple[Any, Any]:
    """Return one side's labelled weights and scores, given its canonical ``directions`` for z-scores."""
    weights = np.zeros((matrix.shape[1], directions.shape[1]))
    labels = matrix.labels
    weights[numeric] = directions / transformed.sigma[numeric, None]
    projected = project(matrix, original_centring(matrix, transformed.fit.scaling, transformed.centre), weights)
    names = [f"CC{number + 1}" for number in range(weights.shape[1])]
    return labels.table(weights, labels.columns, names), labels.table(projected, labels.index, names)


@fill_docstring
def cca(
    X: Data[FrameOrArray, SeriesOrArray],
    Y: MatrixLike,
    *,
    n_comps: int | None = None,
    ridge: float = 0.0,
    kind: DataKind = "auto",
    transform: TransformLike = ScalingDefaults.transform,
    b: float | None = None,
    c: float | None = None,
    scale: ScaleMethod = ScalingDefaults.scale,
    zeros: ZeroPolicy = ScalingDefaults.zeros,
    fit_rows: int | None = ScalingDefaults.fit_rows,
    rng: Seed = ScalingDefaults.rng,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CCAResult[FrameOrArray]:
    """Find the combinations of X's variables and of Y's that correlate most, robustly.

    Parameters
    ----------
    {X}
    Y
        Other variables of the same samples.
    n_comps
        The number of pairs; by default all.
    ridge
        Shrink each side's correlation matrix this far, from 0 to 1, towards the identity. That
        allows more variables than samples; ``correlations`` are then those of the shrunken problem.
    {analysed_kind, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The canonical correlations, weights and scores, as a :class:`CCAResult`.

    See Also
    --------
    corr : The correlations between single variables of ``X`` and ``Y``.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=500, n_vars=8, n_modules=1).X
    >>> bool(wo.cca(genes[:, :4], genes[:, 4:]).correlations[0] > 0.8)
    True
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    first, second = paired(X, Y)
    ridge = between("ridge", ridge, 0, 1, ends=True)
    check_corr_memory(max(first, second, key=lambda matrix: matrix.shape[1]), None, 6)
    with running(n_jobs, progress), serial_blas:
        for each in (first, second):
            check_not_cells(each, kind, "wrapomics.corr")
        first, second = (analysed(each, kind).matrix for each in (first, second))
        x = fit_bounded(first, scaling)
        y = fit_bounded(second, scaling)
        in_x = numeric_variables(x)
        in_y = numeric_variables(y)
        most = min(len(in_x), len(in_y))
        k = most if n_comps is None else whole_number("n_comps", n_comps, 1)
        if k > most:
            raise ValueError(
                f"n_comps={k} is too many: the smaller side has {most} variables, so ask for at most {most}."
            )
        left = _whitener(x, in_x, ridge)
        right = _whitener(y, in_y, ridge)
        u, values, vt = np.linalg.svd(left @ correlation(x, y)[np.ix_(in_x, in_y)] @ right, full_matrices=False)
        signs = positive_signs(left @ u[:, :k])
        x_weights, x_scores = _tables(first, x, in_x, left @ u[:, :k] * signs)
        y_weights, y_scores = _tables(second, y, in_y, right @ vt[:k].T * signs)
    warn_once(x.fit.notes(first.labels) + [f"In Y: {note}" for note in y.fit.notes(second.labels)])
    return CCAResult(values[:k] if ridge else np.minimum(values[:k], 1), x_weights, y_weights, x_scores, y_scores)

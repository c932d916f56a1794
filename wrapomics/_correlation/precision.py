"""The inverse of the wrapped covariance Σ, and the distances √((x - μ)ᵀ Σ⁻¹ (x - μ)) (section 5.2 of the paper)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtri

from .._counts.finding import check_not_cells
from .._defaults import DEFAULT_QUANTILE, ScalingDefaults
from .._docs import fill_docstring
from .._kernels.elementwise import ElementwiseMap
from .._matrix import Matrix, as_matrix
from .._runtime.checks import between
from .._runtime.messages import counted, listed, warn_once
from .._runtime.parallel import running, serial_blas
from .._scaling.standardize import StandardizeOptions, Status, identity_standardizer
from .._scaling.transformed import TransformedData, fit_bounded, mapped, unit_free
from .._schema import Part, stored
from .._types import Data, DataKind, Distances, FrameOrArray, MatrixLike, ScaleMethod, Seed, SeriesOrArray, ZeroPolicy
from .._values.normalizing import analysed
from ..theory._influence import constants
from ..transforms import TransformLike
from .matrices import check_corr_memory, correlation, labelled_pairs

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix this far below the largest is rounding
_USE_ALPHA = "Pass alpha, such as alpha=0.1, for the graphical lasso, or use fewer variables."


class SingularCovarianceError(ValueError, AttributeError):
    """The covariance has no inverse. As an `AttributeError`, it makes ``hasattr(estimator, "precision_")`` false."""


def numeric_variables(transformed: TransformedData) -> np.ndarray:
    """Return the positions of the numeric variables. Raise if one is constant, as no inverse exists then."""
    numeric = transformed.fit.status != Status.non_numeric
    if len(flat := np.flatnonzero(numeric & ~transformed.varies)):
        raise ValueError(
            f"The covariance is singular, because of {counted(len(flat), 'constant or empty variable')}: "
            f"{listed(transformed.labels.names(flat))}. Leave such variables out."
        )
    return np.flatnonzero(numeric)


def matrix_power(r: np.ndarray, power: float, n: int, remedy: str) -> np.ndarray:
    """Raise the correlation matrix of ``n`` samples to a negative power.

    If it is singular, raise with the ``remedy``.
    """
    with serial_blas:
        values, vectors = np.linalg.eigh(r)
        if (rank := int((values > _SINGULAR * values[-1]).sum())) < len(r):
            cause = f"there are only {counted(n, 'sample')}" if n <= len(r) else "some are combinations of others"
            raise SingularCovarianceError(
                f"The covariance of {counted(len(r), 'variable')} is singular, of rank {rank:,}: {cause}. {remedy}"
            )
        half = vectors * values ** (power / 2)
        return np.asarray(half @ half.T)


def _lasso(covariance: np.ndarray, alpha: float) -> np.ndarray:
    """Return the graphical lasso's precision matrix."""
    from sklearn.covariance import graphical_lasso

    if len(covariance) == 1:
        return np.asarray(1 / covariance)
    try:
        with serial_blas:
            # The default tolerance of the inner lasso is too loose for the outer loop to converge when d > n.
            return np.asarray(graphical_lasso(covariance, alpha, enet_tol=1e-7, max_iter=500)[1])
    except FloatingPointError:
        raise ValueError(
            f"The graphical lasso failed, as the covariance is too near singular for alpha={alpha:g}. "
            "Raise alpha, or pass standardize=True if the variables differ much in scale."
        ) from None


def _part_distances(part: Matrix, _: slice, to_z_scores: ElementwiseMap, inverse: np.ndarray) -> np.ndarray:
    """Return the distances of a part of the rows, each over its observed variables."""
    Z = mapped(part, to_z_scores)
    gaps = np.isnan(Z)
    Z[gaps] = 0
    size = np.maximum(abs(Z).max(axis=1, keepdims=True), 1)  # so that no square overflows
    Z /= size
    weighted = Z @ inverse
    squares = np.einsum("ij,ij->i", weighted, Z)
    for i in np.flatnonzero(gaps.any(axis=1)):  # the distance over the observed variables alone
        absent = weighted[i, gaps[i]]
        squares[i] -= absent @ np.linalg.solve(inverse[np.ix_(gaps[i], gaps[i])], absent)
    return np.where(gaps.all(axis=1), np.nan, np.sqrt(np.maximum(squares, 0)) * size[:, 0])


@dataclass(frozen=True, kw_only=True)
class PrecisionFit(Part):
    """The centre and inverse covariance of the ``numeric`` variables. ``inverse`` is for z-scores."""

    numeric: np.ndarray
    centre: np.ndarray
    sigma: np.ndarray
    inverse: np.ndarray
    scaling: StandardizeOptions = stored(part=StandardizeOptions)

    @classmethod
    def fit(
        cls,
        matrix: Matrix,
        scaling: StandardizeOptions,
        alpha: float | None,
        standardize: bool,
        remedy: str = _USE_ALPHA,
    ) -> PrecisionFit:
        """Invert the wrapped covariance, or with ``alpha`` run the graphical lasso on it."""
        penalty = 0.0 if alpha is None else between("alpha", alpha, 0, float(np.finfo(float).max), ends=True)
        check_corr_memory(matrix, None, 6)
        transformed = fit_bounded(matrix, scaling)
        numeric = numeric_variables(transformed)
        r = correlation(transformed)[np.ix_(numeric, numeric)]
        sigma = transformed.sigma[numeric]
        if penalty:
            units = 1.0 if standardize else np.outer(sigma, sigma)
            inverse = _lasso(r * units, penalty) * units
        else:
            inverse = matrix_power(r, -1, matrix.shape[0], remedy)
        warn_once(transformed.fit.notes(matrix.labels))
        return cls(numeric=numeric, centre=transformed.centre[numeric], sigma=sigma, inverse=inverse, scaling=scaling)

    @classmethod
    def of_covariance(
        cls, centre: np.ndarray, covariance: np.ndarray, n: int, scaling: StandardizeOptions
    ) -> PrecisionFit:
        """Invert a covariance that was estimated earlier."""
        sigma = np.sqrt(np.diag(covariance))
        units = np.where(sigma > 0, sigma, 1)
        r = np.nan_to_num(covariance / np.outer(units, units))
        inverse = matrix_power(r, -1, n, "Use WrappedGraphicalLasso, or fewer features.")
        return cls(numeric=np.arange(len(sigma)), centre=centre, sigma=sigma, inverse=inverse, scaling=scaling)

    @property
    def precision(self) -> np.ndarray:
        """The inverse covariance in the data's units."""
        return np.asarray(self.inverse / np.outer(self.sigma, self.sigma))

    def _numeric_with_map(self, matrix: Matrix) -> tuple[Matrix, ElementwiseMap]:
        """Return the numeric variables, and the map from their values to z-scores."""
        data = matrix.columns(self.numeric)
        unchanged = identity_standardizer(data, self.scaling)
        return data, unchanged.elementwise_map(keep_missing=True, centre=self.centre, multiplier=1 / self.sigma)

    def distances(self, matrix: Matrix) -> np.ndarray:
        """Return each row's distance from the centre."""
        data, to_z_scores = self._numeric_with_map(matrix)
        with serial_blas:
            return np.concatenate(
                list(data.by_rows(partial(_part_distances, to_z_scores=to_z_scores, inverse=self.inverse)))
            )

    def log_likelihood(self, matrix: Matrix) -> float:
        """Return the rows' mean normal log-likelihood, with ψ(z) / √E[ψ²] in place of each z-score, and 0 in gaps."""
        data, to_z_scores = self._numeric_with_map(matrix)
        transform = self.scaling.transform
        Z = np.nan_to_num(transform.psi(mapped(data, to_z_scores))) / np.sqrt(constants(transform)[0])
        mean_square_distance = np.einsum("ij,ij->", Z @ self.inverse, Z) / len(Z)
        log_determinant = np.linalg.slogdet(self.inverse)[1] - 2 * np.log(self.sigma).sum()
        return float(log_determinant - mean_square_distance - len(self.sigma) * np.log(2 * np.pi)) / 2


def distance_cutoff(d: int, quantile: float) -> float:
    """Return √χ²_d(quantile), the distance that this share of normal rows stays within."""
    return float(np.sqrt(chdtri(d, 1 - between("quantile", quantile, 0, 1))))


@fill_docstring
def precision(
    X: Data[FrameOrArray, SeriesOrArray],
    *,
    alpha: float | None = None,
    standardize: bool = False,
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
) -> FrameOrArray:
    """Invert the robust covariance matrix, or with ``alpha`` estimate a sparse inverse.

    Parameters
    ----------
    {X, alpha, standardize, analysed_kind, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The precision matrix, of shape ``(n_vars, n_vars)``; a frame for pandas input. Non-numeric columns have NaN.

    See Also
    --------
    cov : The matrix that is inverted.
    mahalanobis : The distances that it defines.

    References
    ----------
    {wrapping_paper, graphical_lasso_paper}

    Examples
    --------
    >>> genes = wo.datasets.simulate(n_obs=40, n_vars=60, n_modules=6).X
    >>> links = wo.precision(genes, alpha=0.5, standardize=True) != 0
    >>> bool(links.mean() < 0.2)
    True
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(X)
    with running(n_jobs, progress):
        check_not_cells(matrix, kind, "wrapomics.corr")
        fit = PrecisionFit.fit(analysed(matrix, kind).matrix, scaling, alpha, standardize)
    values = np.full((matrix.shape[1],) * 2, np.nan, matrix.dtype)
    values[np.ix_(fit.numeric, fit.numeric)] = fit.precision
    return labelled_pairs(values, matrix.labels, None)


@fill_docstring
def mahalanobis(
    X: MatrixLike,
    *,
    return_cutoff: bool = False,
    quantile: float = DEFAULT_QUANTILE,
    alpha: float | None = None,
    standardize: bool = False,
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
) -> Distances:
    """Compute each original row's distance from the wrapped mean, in the metric of the wrapped covariance.

    The distances are not squared. A row with gaps is measured on the variables that it has. In a table of
    under 100 variables, long tails get logs first, unless ``kind="none"``.

    Parameters
    ----------
    {X}
    return_cutoff
        Return ``(distances, cutoff)``. The cutoff is √χ² with d degrees of freedom, which suits
        complete rows when samples far outnumber variables.
    quantile
        The share of normal rows that should lie within the cutoff.
    {alpha, standardize, analysed_kind, transform, b, c, scale, zeros, fit_rows, rng, n_jobs, progress}

    Returns
    -------
    The distances, of shape ``(n_obs,)``; a series for pandas input. With ``return_cutoff``, ``(distances, cutoff)``.

    See Also
    --------
    fastddc : Outlying rows and values, also where variables outnumber samples.

    References
    ----------
    {wrapping_paper}

    Examples
    --------
    >>> distances, cutoff = wo.mahalanobis(wo.datasets.stars(), return_cutoff=True)
    >>> sorted(distances.nlargest(4).index + 1), round(cutoff, 2)
    ([11, 20, 30, 34], 3.03)
    """
    scaling = StandardizeOptions.checked(transform, b, c, scale, zeros, fit_rows, rng)
    matrix = as_matrix(X)
    between("quantile", quantile, 0, 1)
    with running(n_jobs, progress):
        check_not_cells(matrix, kind, "wrapomics.fastddc")
        matrix = unit_free(matrix, kind, scaling).matrix
        fit = PrecisionFit.fit(matrix, scaling, alpha, standardize)
        values = np.minimum(fit.distances(matrix), np.finfo(matrix.dtype).max).astype(matrix.dtype)
    distances = matrix.labels.per_row(values, "distance")
    return (distances, distance_cutoff(len(fit.numeric), quantile)) if return_cutoff else distances

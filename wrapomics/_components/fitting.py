"""Fit principal components to wrapped values or to capped counts, and estimate the scale of their residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.bins import by_cell
from .._counts.census import take_census
from .._counts.finding import CellCounts
from .._kernels.elementwise import ElementwiseMap
from .._kernels.scales import ColumnSummary, summarise
from .._matrix import Matrix, as_matrix
from .._runtime.checks import one_of, whole_number
from .._runtime.messages import counted, option_text, warn_once
from .._runtime.parallel import serial_blas
from .._scaling.standardize import (
    StandardizeOptions,
    Status,
    check_shape,
    identity_standardizer,
    initial_status,
    is_zero_scale,
)
from .._scaling.transformed import fit_bounded, mapped, widened
from .._schema import Part, stored
from .._types import ProjectedRows
from ..transforms import Pearson
from .solvers import components, original_centring, project, transformed_centring

_DEFAULT_COMPONENTS = 50  # as in scanpy

# For `capped_rates`. Chosen on pbmc_facs, by the purity of the cells' neighbours, with a planted rare type and with
# foreign counts.
_CAPPED_SHARE = 0.005  # of the cells, at most
_DEVIATIONS, _EXTRA_COUNTS = 3.0, 0.5  # so far above its mean, no count is capped
_DISPERSION = 0.1  # of the noise
_EXTRA_VARIANCE = 0.05  # it keeps the noise of the rarest genes from weighing as much as that of the others


@dataclass(frozen=True, kw_only=True)
class PCAOptions:
    """The checked options of a fit. The data's shape limits ``n_comps``, so `number_of_components` checks that."""

    scaling: StandardizeOptions
    n_comps: int | None = None
    scores: ProjectedRows = "original"

    def __post_init__(self) -> None:
        one_of("scores", self.scores, get_args(ProjectedRows))


@dataclass(frozen=True, kw_only=True)
class PCAFit(Part):
    """Components of the ``used`` variables, which are numeric and not masked. ``loadings`` has the shape (used, k)."""

    scaling: StandardizeOptions = stored(part=StandardizeOptions)
    used: np.ndarray
    mean: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray
    total_variance: float
    robust: np.ndarray  # whether each variable has a robust scale

    def all_loadings(self, d: int) -> np.ndarray:
        """Return the loadings of all ``d`` variables, with 0 for those that were not used."""
        return np.ascontiguousarray(widened(self.loadings.T, self.used, d, 0).T)

    def project(self, data: Matrix) -> np.ndarray:
        """Return the scores, of shape (n, k), of the original values of the used variables."""
        return project(data, original_centring(data, self.scaling, self.mean), self.loadings)

    @property
    def variance_ratio(self) -> np.ndarray:
        """Each component's share of the total variance."""
        return self.variance / self.total_variance

    def centring_map(self, data: Matrix) -> ElementwiseMap:
        """Return the map that centres original values, and leaves NaN in their gaps."""
        return identity_standardizer(data, self.scaling).elementwise_map(keep_missing=True, centre=self.mean)


def component_names(k: int) -> pd.Index:
    """Return PC1, PC2 and so on."""
    return pd.Index([f"PC{number + 1}" for number in range(k)])


def number_of_components(n_comps: int | None, n: int, d: int) -> int:
    """Return the number that was asked for if the data has so many, or else the default."""
    if n_comps is None:
        return max(min(_DEFAULT_COMPONENTS, min(n, d) - 1), 1)
    k = whole_number("n_comps", n_comps, 1)
    most = min(n - 1, d)
    if k > most:
        raise ValueError(
            f"{option_text('n_comps', k)} is too many: {counted(n, 'sample')} of {counted(d, 'variable')} have at most "
            f"{counted(most, 'component')}. Ask for {most} or fewer."
        )
    return k


def fit_pca(matrix: Matrix, options: PCAOptions) -> tuple[PCAFit, np.ndarray]:
    """Fit components to the transformed data. Returns the fit, and the scores of the rows."""
    check_shape(matrix)
    used = np.flatnonzero(initial_status(matrix.labels, matrix.shape[1]) == Status.ok)
    data = matrix.columns(used)
    n = matrix.shape[0]
    k = number_of_components(options.n_comps, n, len(used))
    transformed = fit_bounded(data, options.scaling)
    solution = components(transformed, k)
    if not solution.total > 0:
        raise ValueError("Every variable is constant or empty, so there are no principal components.")
    mean = solution.mean if transformed.offset is None else solution.mean + transformed.offset
    pca_fit = PCAFit(
        scaling=options.scaling,
        used=used,
        mean=mean,
        loadings=solution.loadings,
        variance=solution.squares / (n - 1),
        total_variance=solution.total / (n - 1),
        robust=transformed.fit.status == Status.ok,
    )
    warn_once(transformed.fit.notes(matrix.labels.of_columns(used)))
    if options.scores == "wrapped":
        centring = transformed_centring(transformed.matrix, transformed.fit, solution.mean)
        return pca_fit, project(transformed.matrix, centring, solution.loadings)
    del transformed
    return pca_fit, pca_fit.project(data)


def fit_pca_to_share(matrix: Matrix, scaling: StandardizeOptions, share: float) -> PCAFit:
    """Fit the fewest components that explain more than this share of the transformed data's variance."""
    most = min(matrix.shape[0] - 1, matrix.shape[1])
    k = min(_DEFAULT_COMPONENTS, most)
    while True:
        fit, _ = fit_pca(matrix, PCAOptions(scaling=scaling, n_comps=k))
        needed = int(np.searchsorted(np.cumsum(fit.variance) / fit.total_variance, share, side="right")) + 1
        if needed <= k or k == most:
            return replace(fit, loadings=fit.loadings[:, :needed], variance=fit.variance[:needed])
        k = min(4 * k, most)


def raw_residuals(
    part: Matrix, span: slice, centring_map: ElementwiseMap, scores: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Return the centred values of some columns, minus their reconstruction from the scores."""
    block = mapped(part, centring_map.columns(span))
    block -= scores @ loadings[span].T
    return block


def _part_scale(
    part: Matrix, span: slice, centring_map: ElementwiseMap, scores: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    block = raw_residuals(part, span, centring_map, scores, loadings)
    return ColumnSummary(*summarise(block, "mad", Pearson()._psi_params)).scale.copy()


def residual_scale(pca_fit: PCAFit, data: Matrix, scores: np.ndarray) -> np.ndarray:
    """Return the MAD of each variable's residuals, given the scores of the original rows.

    A variable without a robust scale gets at least the median scale of the others. A saturated pixel, for example, has
    almost no residuals, and would otherwise be masked for the least flicker.
    """
    sample, rows = data.sample(pca_fit.scaling.fit_rows, pca_fit.scaling.seed)
    measure = partial(
        _part_scale, centring_map=pca_fit.centring_map(data), scores=scores[rows], loadings=pca_fit.loadings
    )
    with serial_blas:
        scale = np.concatenate(sample.by_columns(measure, "Residual scales"))
    # An exact fit leaves residuals of about 1e-9 times the data's spread, from the rounding of the eigenvectors.
    size = abs(pca_fit.mean) + 1e6 * np.sqrt(pca_fit.total_variance / len(scale))
    nonzero = np.isfinite(scale) & ~is_zero_scale(scale, size, np.dtype(np.float64))
    reliable = nonzero & pca_fit.robust
    typical = np.median(scale[reliable if reliable.any() else nonzero]) if nonzero.any() else np.nan
    return np.where(reliable, scale, np.fmax(np.where(nonzero, scale, np.nan), typical))


class _Rules(NamedTuple):
    """For each gene, its cap, its rate at the typical depth, and its weight."""

    cap: np.ndarray
    rate: np.ndarray
    weight: np.ndarray


def _capped(part: Matrix, span: slice, sizes: np.ndarray, rules: _Rules) -> sparse.csr_matrix:
    starts, genes, counts = by_cell(part)
    genes, counts, size = genes[: starts[-1]], counts[: starts[-1]], np.repeat(sizes[span], np.diff(starts))
    mean = rules.rate[genes] * size
    ordinary = mean + _DEVIATIONS * np.sqrt(mean + _DISPERSION * mean**2) + _EXTRA_COUNTS
    values = np.fmin(counts, np.maximum(ordinary, rules.cap[genes] * size)) / size * rules.weight[genes]
    return sparse.csr_matrix((values.astype(part.dtype), genes.copy(), starts), shape=part.shape)


def _caps_and_rates(part: Matrix, _: slice) -> np.ndarray:
    block, n = part.dense_dropping_zeros()[0], part.shape[0]
    at = max(len(block) - max(int(_CAPPED_SHARE * n), 2), 0)
    cap = np.partition(block, at, axis=0)[at]
    return np.array([cap, np.minimum(block, cap).sum(axis=0, dtype=np.float64) / n])


def capped_rates(cells: CellCounts, scaling: StandardizeOptions) -> Matrix:
    """Return the counts over the depths, capped and weighted. They are sparse, and lazy if the counts are.

    On this scale the principal components of single cells are types and states, and not depth. Logs do not achieve
    that: the mean log of a small count rises with the depth, whereas a count over its depth has the same mean at any
    depth, and zeros stay zeros. Wrapping would fold the markers of a minority back to the centre, so the values are
    capped. A gene is divided by the geometric mean of its standard deviation and that of its noise.
    """
    matrix = cells.matrix.for_rows().with_labels(cells.matrix.labels)
    census, d = take_census(matrix, cells.depth, None), matrix.shape[1]
    sizes = np.where(census.depths > 0, census.depths / np.median(census.depths[census.depths > 0]), 1)
    sample, rows = matrix.sample(scaling.fit_rows, scaling.seed)
    of_sample = partial(_capped, sample.loaded(), slice(None), sizes[rows])
    is_used = (census.status == Status.ok).astype(float)
    plain = as_matrix(of_sample(_Rules(np.full(d, np.inf), np.zeros(d), is_used)))
    caps, rates = np.concatenate(plain.by_columns(_caps_and_rates), axis=1)
    rules = _Rules(caps, rates, is_used)
    values = of_sample(rules)
    mean, square = (np.bincount(values.indices, values.data**power, d) / len(rows) for power in (1, 2))
    noise = mean * np.mean(1 / sizes) + _DISPERSION * mean**2 + _EXTRA_VARIANCE
    rules = rules._replace(weight=is_used * (noise * np.maximum(square - mean**2, noise)) ** -0.25)
    warn_once(census.doubts)
    return as_matrix(matrix.map_parts(partial(_capped, sizes=sizes, rules=rules))).with_labels(matrix.labels)

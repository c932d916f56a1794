"""Samples that have few values, or lie far from their own group."""

from __future__ import annotations

import numpy as np

from ..._kernels.scales import MAD_FACTOR
from ..._runtime.parallel import parallel_map, spans
from .._stats.quantiles import row_quantiles
from .._stats.rows import by_blocks, row_means, row_scales
from .findings import Finding

MIN_GROUP_SIZE = 3  # in a pair, nothing says which of the two is far
_BLOCK_ROWS = 2048  # it changes no result
# These are empirical; `python -m benchmarks studies` measures what they find and accuse. Each is (borderline, clear).
_SPARSE_SHARES = (0.5, 0.25)  # of the typical sample's number of values
_SHALLOW_SHARES = (0.2, 0.1)  # of the typical sample's reads
_DISTANCE_SCORES = (2.5, 4.0)  # robust z-scores of the log distance
_DISTANCE_RATIOS = (1.15, 1.5)  # to the typical distance, so that a tight study does not make trifles significant
_GROUP_PRIOR = 6  # for a tight group, the study's typical distance weighs as much as so many of its own samples
_CHANCE = 4.0  # standard errors of a count; a sample with few values can lack most of them by chance
_CHANCE_SPREAD = 1.2  # of a log distance, times the root of the number of values: 0.7 if normal, and more with gaps
_Z_CAP = 10.0  # so that one wild value does not make a sample distant
_FEW_VARIABLES = 0.015  # nor do this share of the variables, such as those of a sex chromosome


def sparse_samples(observed: np.ndarray, d: int, reads: np.ndarray | None, unit: str = "reads") -> list[Finding]:
    """Find the samples with far fewer values, or reads, than most. ``observed`` counts each one's values among d."""
    findings = []
    for sample, share in enumerate(observed / max(np.median(observed), 1)):
        depth = np.inf if reads is None else reads[sample] / max(np.median(reads), 1)
        if share < _SPARSE_SHARES[0]:
            own, typical = 1 - observed[sample] / d, 1 - np.median(observed) / d
            evidence = f"{own:.0%} of its values are missing, against {typical:.0%} in a typical sample."
            is_clear = share < min(_SPARSE_SHARES[1], 1 - _CHANCE / np.sqrt(max(np.median(observed), 1)))
            findings.append(Finding(sample, "sparse", bool(is_clear), evidence))
        elif reads is not None and depth < _SHALLOW_SHARES[0]:
            evidence = f"It has {reads[sample]:,.0f} {unit}, {depth:.0%} of those of a typical sample."
            findings.append(Finding(sample, "sparse", bool(depth < _SHALLOW_SHARES[1]), evidence))
    return findings


def _left_out_medians(values: np.ndarray) -> np.ndarray:
    """Return, for each cell, the median of the other cells of its row."""
    ordered = np.sort(values, axis=1)
    others = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)

    def among_others(rank: np.ndarray) -> np.ndarray:
        this, following = (
            np.take_along_axis(ordered, np.minimum(at, values.shape[1] - 1), 1) for at in (rank, rank + 1)
        )
        return np.where(values <= this, following, this)

    return np.where(
        others > 0, (among_others(np.maximum((others - 1) // 2, 0)) + among_others(others // 2)) / 2, np.nan
    )


def _root_mean_square(residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    def of_samples(span: slice) -> np.ndarray:
        squares = np.minimum((residuals[scale > 0, span] / scale[scale > 0, None]) ** 2, _Z_CAP**2).T
        squares = np.minimum(squares, row_quantiles(squares, 1 - _FEW_VARIABLES)[:, None])
        return np.asarray(np.sqrt(row_means(squares, empty=np.nan)))

    return np.concatenate(by_blocks(of_samples, residuals.T, most_rows=64))


def distances(Y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each sample's distance from the rest of its group, where a typical sample has 1.

    A sample whose group is too small gets NaN, as its difference from the others may be biology.
    """
    residuals = np.full(Y.shape, np.nan)
    large = np.flatnonzero(np.bincount(groups[groups >= 0]) >= MIN_GROUP_SIZE)
    memberships = [np.flatnonzero(groups == group) for group in large]

    def fill(span: slice) -> None:
        for own in memberships:
            values = Y[span, own]
            residuals[span, own] = (values - _left_out_medians(values)) / np.sqrt(1 + 1.4 / (len(own) - 1))

    parallel_map(fill, spans(len(Y), _BLOCK_ROWS))
    scale = row_scales(residuals)
    distance = _root_mean_square(residuals, scale)
    typical = row_quantiles(distance[None], 0.5)
    distance /= typical
    for group in np.unique(groups[~np.isnan(distance)]):  # some groups are noisier by nature
        members = np.flatnonzero((groups == group) & ~np.isnan(distance))
        spread = median = np.median(distance[members])
        if len(members) == MIN_GROUP_SIZE:  # one far sample moves the others' distances, but not the closest pair's
            differences = (Y[:, members] - Y[:, np.roll(members, 1)]) / np.sqrt(2)
            spread = np.fmin.reduce(_root_mean_square(differences, scale) / typical, initial=median)
        distance[members] /= np.fmax(median ** (len(members) / (len(members) + _GROUP_PRIOR)), spread)
    return distance


def noise_of_sums(distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return the distance that each sum has by its number of cells, where a sum of the median number has 1.

    A squared distance is the donors' variance plus a term over the number of cells. The weight of the two is that
    which leaves the least mean deviation of the logs from their median.
    """
    weights = np.linspace(0, 1, 21)[:, None]
    curves = np.sqrt(1 - weights + weights * np.median(n_cells) / n_cells)
    residuals = np.log(np.maximum(distance, 1e-6) / curves)
    return np.asarray(curves[row_means(abs(residuals - row_quantiles(residuals, 0.5)[:, None])).argmin()])


def distant_samples(distance: np.ndarray, n_values: np.ndarray, is_grouped: bool) -> list[Finding]:
    """Find the samples whose `distances` stand out in size, among the others, and beyond chance in so many values."""
    logs = np.log(np.maximum(distance, 1e-6))
    scores = logs / np.maximum(
        MAD_FACTOR * row_quantiles(abs(logs)[None], 0.5), _CHANCE_SPREAD / np.sqrt(n_values.clip(1))
    )
    is_borderline, is_clear = (
        (scores > z) & (distance > ratio) for z, ratio in zip(_DISTANCE_SCORES, _DISTANCE_RATIOS, strict=True)
    )
    others = "the rest of its group" if is_grouped else "the other samples"
    return [
        Finding(
            at, "outlier", bool(is_clear[at]), f"It is {distance[at]:.1f} times as far from {others} as is typical."
        )
        for at in np.flatnonzero(is_borderline).tolist()
    ]

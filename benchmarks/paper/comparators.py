"""Estimators of a correlation. Each takes replications x samples x variables, and correlates the first two."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats
from sklearn.covariance import MinCovDet
from statsmodels.robust.scale import qn_scale

import wrapomics as wo
from wrapomics.transforms import Huber, Transform, TruncatedNormalScores, Wrap

Estimator = Callable[[np.ndarray], np.ndarray]


def _from_scatter(C: np.ndarray) -> np.ndarray:
    return C[:, 0, 1] / np.sqrt(C[:, 0, 0] * C[:, 1, 1])


def _transformed(data: np.ndarray, transform: str | Transform) -> np.ndarray:
    """All replications are wrapped in one call, as the columns of one matrix."""
    x, y = (wo.wrap(data[:, :, j].T, transform=transform, n_jobs=1) for j in (0, 1))
    return stats.pearsonr(x, y, axis=0).statistic


def _kendall(data: np.ndarray) -> np.ndarray:
    return np.array([stats.kendalltau(*sample.T[:2]).statistic for sample in data])


def _gk(data: np.ndarray, scale: Callable[..., np.ndarray]) -> np.ndarray:
    """Gnanadesikan and Kettenring's."""
    x, y = (data[:, :, j].T / scale(data[:, :, j].T, axis=0) for j in (0, 1))
    plus, minus = scale(x + y, axis=0) ** 2, scale(x - y, axis=0) ** 2
    return (plus - minus) / (plus + minus)


def _mcd(data: np.ndarray, d: int) -> np.ndarray:
    return _from_scatter(np.array([MinCovDet(random_state=0).fit(sample[:, :d]).covariance_ for sample in data]))


def _spatial_signs(data: np.ndarray, d: int) -> np.ndarray:
    """About the spatial median, by Weiszfeld's iteration."""
    centred = data[:, :, :d] - data[:, :, :d].mean(axis=1, keepdims=True)
    for _ in range(15):
        weights = 1 / np.sqrt(np.einsum("rij,rij->ri", centred, centred) + 1e-20)
        centred -= weights[:, None] @ centred / weights.sum(axis=1)[:, None, None]
    signs = centred[:, :, :2] / np.linalg.norm(centred, axis=2, keepdims=True)
    return _from_scatter(signs.transpose(0, 2, 1) @ signs)


WRAP = "wrap, b = 1.5"
_TRANSFORMS: dict[str, str | Transform] = {
    WRAP: "wrap",
    "wrap, b = 1.3": Wrap(1.3),
    "Pearson": "pearson",
    "quadrant": "quadrant",
    "Spearman": "spearman",
    "normal scores": "normal_scores",
    "truncated, 5%": TruncatedNormalScores(0.05),
    "truncated, 10%": TruncatedNormalScores(0.1),
    "sigmoid": "sigmoid",
    "Huber, b = 1.5": Huber(1.5),
    "Huber, b = 1.3": Huber(1.3),
}
TRANSFORMS: dict[str, Estimator] = {name: partial(_transformed, transform=each) for name, each in _TRANSFORMS.items()}
OTHERS: dict[str, Estimator] = {
    "Kendall": _kendall,
    "GK, MAD": partial(_gk, scale=stats.median_abs_deviation),
    "GK, Qn": partial(_gk, scale=qn_scale),
    "MCD, d = 2": partial(_mcd, d=2),
    "MCD, d = 10": partial(_mcd, d=10),
    "spatial signs, d = 2": partial(_spatial_signs, d=2),
    "spatial signs, d = 10": partial(_spatial_signs, d=10),
}

"""Tell whether hidden factors divide the samples into distinct groups, or only vary by degrees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

_MAX_DIMENSIONS = 5  # which allow for six groups; arbitrary
MIN_HIDDEN_GROUP = 3  # fewer samples are outliers
_MIN_SILHOUETTE = 0.7  # "a strong structure" (Kaufman and Rousseeuw 1990). An even gradient reaches 0.63
_AS_DISTINCT = 0.05  # a finer grouping is preferred if its silhouette is at most this much lower; arbitrary
# Of the unexplained variance, for the first factor and for the others. Below the first, a few noisy samples passed for
# a group in simulations. Real batches had 0.3 to 0.7.
_MIN_FIRST_SHARE, _MIN_SHARE = 0.2, 0.05
_MAX_EXPLAINED = 0.5  # the share of a grouping that the covariates may explain
_DRAWS = 199  # of normal factors, none of which may separate as well
_DRAWN_UP_TO = 100  # samples; among more, normal factors never come near `_MIN_SILHOUETTE`


class Components(NamedTuple):
    """Components of the residuals, each in proportion to its standard deviation, and their shares of that variance."""

    scores: np.ndarray
    shares: np.ndarray
    unadjusted: np.ndarray  # the same loadings, applied to the data with its covariates left in


class Grouping(NamedTuple):
    """Each sample's group, and the mean silhouette width."""

    codes: np.ndarray
    silhouette: float


def _silhouette(distances: np.ndarray, codes: np.ndarray) -> float:
    """Return the mean silhouette width. scikit-learn's checks would take ten times as long as this, in each draw."""
    sizes, samples = np.bincount(codes), np.arange(len(codes))
    sums = distances @ np.eye(len(sizes))[codes]
    own = sums[samples, codes] / (sizes[codes] - 1)
    sums[samples, codes] = np.inf
    nearest = (sums / sizes).min(axis=1)
    return float(np.mean((nearest - own) / np.maximum(nearest, own)))


def _groupings(scores: np.ndarray, basis: np.ndarray) -> list[Grouping]:
    """Cut Ward's tree of the first one, two and more factors into as many groups as those can keep apart."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist, squareform

    found = []
    for dimensions in range(1, scores.shape[1] + 1):
        distances = pdist(scores[:, :dimensions])
        tree, square = linkage(distances, "ward"), squareform(distances)
        for count in range(2, dimensions + 2):
            codes = fcluster(tree, count, "maxclust") - 1
            if codes.max() == 0 or np.bincount(codes).min() < MIN_HIDDEN_GROUP:
                continue
            members = np.eye(codes.max() + 1)[codes]
            members -= members.mean(axis=0)
            if (((basis.T @ members) ** 2).sum(axis=0) <= _MAX_EXPLAINED * (members**2).sum(axis=0)).all():
                found.append(Grouping(codes, _silhouette(square, codes)))
    return found


def hidden_groups(factors: Components, basis: np.ndarray, seed: int) -> Grouping | None:
    """Return the most distinct grouping, if it is more so than normal factors of the same variances would be.

    A batch that is unevenly spread over a covariate's groups falls apart when that is taken out, so the factors are
    also tried with the covariates left in. Groups are numbered from the largest down.
    """
    if not (factors.shares >= _MIN_FIRST_SHARE).any():
        return None
    n, count = len(basis), min(int((factors.shares >= _MIN_SHARE).sum()), _MAX_DIMENSIONS)
    found = [each for scores in (factors.scores, factors.unadjusted) for each in _groupings(scores[:, :count], basis)]
    found = [each for each in found if each.silhouette >= _MIN_SILHOUETTE]
    if found and n <= _DRAWN_UP_TO:
        draws = np.random.default_rng(seed).normal(size=(_DRAWS, n, count)) * np.sqrt(factors.shares[:count])
        by_chance = [each.silhouette for draw in draws for each in _groupings(draw - basis @ (basis.T @ draw), basis)]
        found = [each for each in found if each.silhouette > max(by_chance, default=0)]
    if not found:
        return None
    best = max(each.silhouette for each in found)
    found = [each for each in found if each.silhouette >= best - _AS_DISTINCT]
    codes, silhouette = max(found, key=lambda each: (each.codes.max(), each.silhouette))
    means = pd.Series(factors.scores[:, 0]).groupby(codes).mean()
    return Grouping(np.argsort(np.lexsort((means, -np.bincount(codes))))[codes], silhouette)

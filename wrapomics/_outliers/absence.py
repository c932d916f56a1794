"""Find the variables that a whole group of samples lacks, and fill those gaps low.

Groups are those of the covariates, clusters of similar samples, and common patterns of gaps. Some variables lack a
group by chance, as often as their number of gaps implies. The excess over that gives each group's share of true
absences.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from .._columns import group_columns, names_batches, names_groups
from .._stats import evenly_spaced, row_z_scores
from .detection_limit import (
    DetectionLimit,
    Observations,
    low_variables_have_more_gaps,
)

_EM_STEPS = 30  # not tuned
_ABSENCE_VARIABLES = 4096  # for the clusters
_MIN_CLUSTER_SIZE = 3  # the usual least number of replicates
_MAX_PATTERNS = 100  # the commonest sets of samples that variables lack are tried as groups too
_MIN_PATTERN_COUNT = 3  # variables that share a pattern; not tuned
# The Jaccard index of a typical sample's gaps with those of its nearest. It is 1 in the TMT table lens_tmt, and at most
# 0.81 in three label-free tables, and 0.9 for simulated tissues under a sharp limit.
_RUN_OVERLAP = 0.95
_LOWEST_SHARE = 0.01  # of the table's values, which stand for a limit that the gaps do not show; a convention
_MANY_VALUES = 20  # so many show a variable's distribution well enough to extend it below its limit


def gaps_come_in_runs(data: Observations) -> bool:
    """Whether most samples have the same gaps as another, as those of one TMT plex do.

    Near a detection limit, noise gives each sample gaps of its own.
    """
    is_gap = np.isnan(data.values[evenly_spaced(np.isnan(data.values).any(axis=1), _ABSENCE_VARIABLES)])
    shared = is_gap.T.astype(np.float32) @ is_gap.astype(np.float32)
    own = shared.diagonal().copy()
    np.fill_diagonal(shared, 0)
    jaccard = shared / np.maximum(own[:, None] + own - shared, 1)
    return bool(np.median(jaccard.max(axis=1)) > _RUN_OVERLAP)


def _named_groups(covariates: pd.DataFrame, names: Iterable[str]) -> list[np.ndarray]:
    """Return the positions of the samples in each group of these covariates."""
    return [rows for name in names for rows in covariates.groupby(name, observed=True).indices.values()]


def _clusters(data: Observations) -> list[np.ndarray]:
    """Return the positions of the samples in each cluster by average linkage, and in each common pattern of gaps."""
    from scipy.cluster import hierarchy

    n = data.values.shape[1]
    sampled = data.at(evenly_spaced(np.ones(len(data.values), bool), _ABSENCE_VARIABLES))
    # A gap counts as its variable's lowest value, so that samples which lack the same variables are alike.
    values = np.where(np.isnan(sampled.values), np.nanmin(sampled.values, axis=1, keepdims=True), sampled.values)
    profiles = row_z_scores(row_z_scores(values).T)
    distances = np.maximum(1 - profiles @ profiles.T / len(values), 0)[np.triu_indices(n, 1)]
    clusters = [np.array([sample]) for sample in range(n)]
    for left, right in hierarchy.linkage(distances, "average")[:-1, :2].astype(int):
        clusters.append(np.concatenate([clusters[left], clusters[right]]))
    patterns, counts = np.unique(np.isnan(sampled.values), axis=0, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: min(_MAX_PATTERNS, (counts >= _MIN_PATTERN_COUNT).sum())]
    clusters += [np.flatnonzero(pattern) for pattern in patterns[common]]
    return [cluster for cluster in clusters if len(cluster) >= _MIN_CLUSTER_SIZE]


def _lacked_beyond_chance(data: Observations, groups: list[np.ndarray]) -> np.ndarray:
    """Return whether each gap lies in a group that its variable more likely lacks than has lost by chance."""
    is_gap = np.isnan(data.values)
    n = is_gap.shape[1]
    gaps = is_gap.sum(axis=1)
    log_sample_rates = np.log((is_gap.sum(axis=0) + 1) / (gaps.sum() / n + 1))
    is_absent = np.zeros(is_gap.shape, bool)
    by_sample = np.ascontiguousarray(is_gap.T)
    for group in groups:
        size = len(group)
        lacking = np.flatnonzero(by_sample[group].all(axis=0))
        if size < 2 or not len(lacking):
            continue
        # The hypergeometric chance that so many gaps cover the group, raised if its samples have more gaps than most.
        log_chance = (
            gammaln(gaps[lacking] + 1) - gammaln(gaps[lacking] - size + 1) - gammaln(n + 1) + gammaln(n - size + 1)
        )
        chance = np.exp(np.clip(log_chance + log_sample_rates[group].sum(), -100, 0))
        probability = np.ones(len(lacking))
        for _ in range(_EM_STEPS):
            share = probability.sum() / ((gaps >= size).sum() + 1)
            probability = share / (share + (1 - share) * chance)
        is_absent[np.ix_(lacking[probability > 0.5], group)] = True
    return is_absent


def _lacked(is_gap: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Return whether each gap lies in a group that has no value of its variable."""
    is_lacked = np.zeros(is_gap.shape, bool)
    for group in groups:
        is_lacked[np.ix_(is_gap[:, group].all(axis=1), group)] = True
    return is_lacked


class Absences(NamedTuple):
    """Two masks of the gaps that say "none here", where others may say nothing."""

    in_named_groups: np.ndarray  # beyond chance, so whatever the other gaps are
    under_a_limit: np.ndarray  # also those of clusters, and all of named groups, if there is a detection limit

    def predicted_low(self, data: Observations) -> Observations:
        """Predict every value, and absent ones as low. High in the other groups, they would blur a fitted limit."""
        predicted = data.all_predicted().predicted
        low = np.minimum(predicted, np.nanquantile(data.values, _LOWEST_SHARE))
        return data._replace(predicted=np.where(self.under_a_limit, low, predicted))

    @classmethod
    def of(cls, data: Observations, covariates: pd.DataFrame, conditions: Collection[str]) -> Absences:
        """Find them. What a batch lacks, it missed. If gaps come in runs, a covariate of no telling name is a batch."""
        names, in_runs = group_columns(covariates), gaps_come_in_runs(data)
        biological = [
            name
            for name in names
            if name in conditions or (not names_batches(name) and (names_groups(name) or not in_runs))
        ]
        groups, is_gap = _named_groups(covariates, biological), np.isnan(data.values)
        is_missed = _lacked(is_gap, _named_groups(covariates, filter(names_batches, names)))
        in_clusters = _lacked_beyond_chance(data, _clusters(data)) & ~is_missed
        under_a_limit = in_clusters | _lacked(is_gap, groups) | (np.isnan(data.predicted) & is_gap & ~is_missed)
        return cls(_lacked_beyond_chance(data, groups), under_a_limit)


def below_all_values(data: Observations) -> np.ndarray:
    """Return for each variable a value among the table's lowest, and well below the variable's own."""
    lowest = np.nanmin(data.values, axis=1, keepdims=True)
    return np.asarray(np.minimum(lowest - np.nanstd(data.values), np.nanquantile(data.values, _LOWEST_SHARE)))


def fill_below_limit(data: Observations, limit: DetectionLimit, absences: Absences) -> np.ndarray:
    """Return the values with every gap filled by its expectation under the limit, and absent groups filled low.

    Where no sharp limit says how low that is, and the variable has few values, an absent group goes one standard
    deviation of the whole table below the variable's lowest value. This is a convention, not an estimate. It needs a
    unit that the variables share, which shows in low variables having more gaps.
    """
    limits = limit.limits(absences.predicted_low(data))
    data = limit.debiased(data, limits)
    is_gap = np.isnan(data.values)
    lowest = np.nanmin(data.values, axis=1)
    is_unsupported = np.isnan(data.predicted)  # a covariate's group has no value
    is_absent = absences.under_a_limit[is_gap]
    gaps = data._replace(predicted=np.where(is_unsupported, lowest[:, None], data.predicted)).at(is_gap)
    expected = limit.expected_values(gaps, limits[is_gap], surely_low=is_absent)
    ceiling = limits[is_gap]
    if not limit.is_sharp:
        has_few_values = ((~is_gap).sum(axis=1) < _MANY_VALUES) & low_variables_have_more_gaps(data)
        ceiling = np.where(has_few_values, lowest - limit.spread, lowest)[np.nonzero(is_gap)[0]]
    expected = np.where(is_absent, np.minimum(expected, ceiling), expected)
    filled = data.values.copy()
    filled[is_gap] = expected
    return filled

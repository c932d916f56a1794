"""Run all the checks of samples, and keep for each sample the findings that explain it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.parallel import serial_blas
from .._stats.rows import row_means
from .duplicates import duplicates
from .findings import Finding
from .labels import LabelCheck, check_labels
from .overview import percentiles, sample_correlations
from .quality import distances, distant_samples, sparse_samples

MIN_SAMPLES = 4  # a sample, and three for the median of the others


class SampleChecks(NamedTuple):
    """Each sample's figures, the check of each column of labels, and the findings, with the clear ones first."""

    missing: np.ndarray
    distance: np.ndarray
    percentiles: np.ndarray
    correlations: np.ndarray
    labels: dict[str, LabelCheck]
    findings: list[Finding]


def check_samples(Y: np.ndarray, counts: np.ndarray | None, groups: pd.DataFrame, names: Sequence[str]) -> SampleChecks:
    """Check log values, and the ``counts`` behind them if there are any. ``groups`` has a column for each labelling."""
    if Y.shape[1] < MIN_SAMPLES:
        raise ValueError(f"Samples are compared with each other, which takes at least {MIN_SAMPLES}; got {Y.shape[1]}.")
    Y = np.where(np.isfinite(Y), Y, np.nan)
    is_gap = np.isnan(Y)
    if is_gap.all():
        raise ValueError("The data holds no finite value to check.")
    findings = sparse_samples((~is_gap).sum(axis=0), len(Y), None if counts is None else np.nansum(counts, axis=0))
    is_empty = np.isin(np.arange(Y.shape[1]), [finding.sample for finding in findings if finding.is_clear])
    Y = Y[~is_gap.all(axis=1)]
    usable = np.where(is_empty, np.nan, Y)  # what little such a sample has would only mislead
    with serial_blas:
        findings += duplicates(usable, None if counts is None else np.where(is_empty, np.nan, counts), names)
        correlations = sample_correlations(usable)
    labels = {name: check_labels(usable, groups[name]) for name in groups}
    findings += [finding for check in labels.values() for finding in check.findings]

    codes = np.zeros(Y.shape[1], int)
    if len(groups.columns):
        codes = groups.groupby(list(groups), observed=True, sort=False).ngroup().fillna(-1).to_numpy(int)
    distance = distances(usable, codes)
    # A wrong label explains a distance. A mixture does not rule out a poor sample, whose markers are damaged too.
    explained = {finding.sample for finding in findings if finding.problem == "mislabelled"}
    distant = distant_samples(distance, (~is_gap).sum(axis=0), len(groups.columns) > 0)
    findings += [each for each in distant if each.sample not in explained]
    findings.sort(key=lambda finding: (not finding.is_clear, finding.sample))
    return SampleChecks(row_means(is_gap.T), distance, percentiles(Y), correlations, labels, findings)

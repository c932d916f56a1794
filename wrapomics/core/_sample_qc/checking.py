"""Run all the checks of samples, and keep for each sample the findings that explain it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.messages import listed
from ..._runtime.parallel import serial_blas
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_means, without_infinities
from .accusations import Sheet, check_sheet
from .duplicates import duplicates
from .explanations import subgroups
from .findings import Finding
from .labels import LabelCheck, LogValues
from .overview import percentiles, sample_correlations
from .quality import distances, distant_samples, noise_of_sums, sparse_samples

MIN_SAMPLES = 4  # a sample, and three for the median of the others


class SampleChecks(NamedTuple):
    """Each sample's figures, the check of each column of labels, and the findings, with the clear ones first."""

    missing: np.ndarray
    distance: np.ndarray
    percentiles: np.ndarray
    correlations: np.ndarray
    labels: dict[str, LabelCheck]
    findings: list[Finding]
    explained: list[str]  # sentences on the samples that would be findings but for another column


def _without_subgroups(
    distant: list[Finding], codes: np.ndarray, sheet: Sheet, names: Sequence[str]
) -> tuple[list[Finding], list[str]]:
    """Return the distant samples that no other column explains, and a sentence on each column that explains some."""
    others = sheet.table.drop(columns=sheet.groupby)
    explained = subgroups([each.sample for each in distant], codes, others, sheet.covariates) if sheet.groupby else {}
    sentences = [
        f"{listed([names[at] for at in samples])} lie apart from the rest of their group, which {name!r} may explain."
        for name, samples in explained.items()
    ]
    return [each for each in distant if not any(each.sample in own for own in explained.values())], sentences


def _blanked(Y: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return Y with gaps for these samples, and without a copy if there is none."""
    return np.where(samples, np.nan, Y) if samples.any() else Y


def check_samples(
    Y: np.ndarray,
    counts: np.ndarray | None,
    sheet: Sheet,
    names: Sequence[str],
    is_qc: np.ndarray,
    n_cells: np.ndarray | None = None,
) -> SampleChecks:
    """Check log values, and the ``counts`` behind them if there are any.

    Pooled QCs are meant to be alike. Sums of ``n_cells`` single cells are noisier and shallower the fewer those are.
    """
    if Y.shape[1] < MIN_SAMPLES:
        raise ValueError(f"Samples are compared with each other, which takes at least {MIN_SAMPLES}; got {Y.shape[1]}.")
    Y = without_infinities(Y)
    is_gap = np.isnan(Y)
    if is_gap.all():
        raise ValueError("The data holds no finite value to check.")
    reads = None if counts is None else np.nansum(counts, axis=0) / (1 if n_cells is None else n_cells)
    findings = sparse_samples((~is_gap).sum(axis=0), len(Y), reads, "reads" if n_cells is None else "reads a cell")
    is_empty = np.isin(np.arange(Y.shape[1]), [finding.sample for finding in findings if finding.is_clear])
    if is_gap.all(axis=1).any():
        Y = Y[~is_gap.all(axis=1)]
    usable = _blanked(Y, is_empty)  # what little such a sample has would only mislead
    with serial_blas:
        distinct_counts = None if counts is None else _blanked(counts, is_empty | is_qc)
        findings += duplicates(_blanked(usable, is_qc), distinct_counts, names, are_sums=n_cells is not None)
        correlations = sample_correlations(usable)
    sheet = sheet._replace(table=sheet.table.mask(np.broadcast_to(is_qc[:, None], sheet.table.shape)))
    accusations = check_sheet(LogValues.of(usable), sheet, names)
    findings += accusations.findings

    codes = np.zeros(Y.shape[1], int)
    if keys := list(dict.fromkeys(sheet.groupby + sheet.within)):
        codes = accusations.mended.groupby(keys, sort=False).ngroup().fillna(-1).to_numpy(int)
    codes = np.where(is_qc, codes.max() + 1, codes)
    distance = distances(usable, codes)
    if n_cells is not None:
        distance /= noise_of_sums(distance, n_cells)
        distance /= row_quantiles(distance[None], 0.5)
    # A wrong label explains a distance. A mixture does not rule out a poor sample, whose markers are damaged too.
    mislabelled = {finding.sample for finding in findings if finding.problem == "mislabelled"}
    distant = distant_samples(distance, (~is_gap).sum(axis=0), bool(keys))
    distant, explained = _without_subgroups([f for f in distant if f.sample not in mislabelled], codes, sheet, names)
    findings = sorted(findings + distant, key=lambda finding: (not finding.is_clear, finding.sample))
    figures = row_means(is_gap.T), distance, percentiles(Y), correlations
    return SampleChecks(*figures, accusations.checks, findings, accusations.explained + explained)

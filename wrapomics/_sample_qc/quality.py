"""Find samples that have few values, lie far from their group, or are duplicates, and describe all for the plots.

Arrays have variables in rows. The thresholds are empirical: `python -m benchmarks studies` measures their sensitivity
and their false alarms. One that is a pair has a limit for a borderline finding, and one for a clear finding.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.scales import MAD_FACTOR
from .._matrix import as_matrix
from .._runtime.parallel import parallel_map, spans
from .._stats import by_blocks, evenly_spaced, row_means, row_quantiles, row_scales, sum_over_blocks
from .._types import Values
from .._values.normalizing import MIN_MEAN_COUNT

PROBLEM_COLUMNS = ("sample", "problem", "severity", "evidence")  # of the table that users get
MIN_GROUP_SIZE = 3  # in a pair, nothing says which of the two is far

SPARSE_SHARES = (0.5, 0.25)  # of the typical sample's number of values
SHALLOW_SHARES = (0.2, 0.1)  # of the typical sample's reads
_COUNT_ERRORS = 4.0  # standard errors; in a table of few variables, a sample can lack most values by chance

_DISTANCE_SCORES = (2.5, 4.0)  # robust z-scores of the log distance
_SCORED_SAMPLES = 50  # the size of the smaller study that those were chosen on
_DISTANCE_RATIOS = (1.15, 1.5)  # to the typical distance, so that tiny differences in a tight study are not reported
_GROUP_PRIOR = 6  # a tight group's typical distance is shrunk to the study's, which weighs as much as so many samples
_CHANCE_SPREAD = 1.2  # a log distance's standard error × √(number of values): 0.7 if normal, and more with gaps
_Z_CAP = 10.0  # so that one wild value does not make a sample distant
_FEW_VARIABLES = 0.015  # nor does this share of the variables, such as those of a sex chromosome
_BLOCK_ROWS, _BLOCK_SAMPLES, _BLOCK_VALUES = 2048, 16, 2**20  # they change no result

_MIN_SHARED = 50  # values, for two samples to be duplicates; fewer can agree by chance
_SHOT_NOISE_INDICES = (1.35, 1.2)  # two halves of a library have 1, and the closest replicates in the yeast data 1.8
_MIN_TYPICAL_INDEX = 1.6  # below this, true replicates too differ by counting noise alone
_COPY_RATIO = 0.2  # of the typical distance to the nearest sample
_COPY_RATIO_OF_SUMS = 0.02  # counting noise falls so far only with 2,500 times the cells

# Pairs of samples are compared on as many variables as take this many products, within these limits.
_PAIR_PRODUCTS, _PAIR_VARIABLES = 2**33, (1024, 2**15)
_WINDOW = 4096  # places on either side along the first principal component, within which a sample's nearest is sought
_SEARCHED_TOGETHER = 256  # samples
_POWER_STEPS = 4  # towards that component, which need not be precise
_ALL_CORRELATED_UP_TO, _CORRELATED = 4096, 1024  # samples; of more than the first, so many are correlated

_PERCENTILES = (5, 25, 50, 75, 95)  # of a box plot
_OVERVIEW_Z_CAP = 3.0  # values are capped and not wrapped, which would erase the markers of a small group


class Finding(NamedTuple):
    """One problem of one sample."""

    sample: int
    problem: Literal["sparse", "outlier", "mislabelled", "mixture", "duplicate"]
    is_clear: bool
    evidence: str  # a sentence
    column: str = ""  # whose label is wrong
    is_either: bool = False  # some labels are clearly wrong, and this sample's is among those that may be
    suggested: str = ""  # the label that it fits, unless several relabellings fit equally well


def stand_in(row: int) -> str:
    """Return what stored sentences call a sample, in place of its name: its number in ``obsm["qc_row"]``."""
    return f"sample #{row:04}"


def _least_depth(counts: np.ndarray) -> float:
    """Return the share of the typical depth at which counting noise equals the true difference of similar samples."""
    index = np.quantile(_nearest_in_shot_noise(counts)[1], 0.5, method="lower")
    return float(1 / (index - 1)) if 1 < index < np.inf else np.inf


def sparse_samples(
    observed: np.ndarray, d: int, reads: np.ndarray | None, counts: np.ndarray | None, n_cells: np.ndarray | None
) -> list[Finding]:
    """Find the samples with far fewer values, or reads, than most. ``observed`` counts each one's values among d.

    In a deep study, a small share of the typical reads is enough. So a library is clearly too shallow only if counting
    noise outweighs the differences between samples in the ``counts``.
    """
    findings, unit, least = [], "reads", SHALLOW_SHARES[1]
    if reads is not None and n_cells is not None:
        reads, unit = reads / n_cells, "reads per cell"
    elif reads is not None and counts is not None and reads.min() < least * np.median(reads):
        least = min(least, _least_depth(counts))
    for sample, share in enumerate(observed / max(np.median(observed), 1)):
        depth = np.inf if reads is None else reads[sample] / max(np.median(reads), 1)
        if share < SPARSE_SHARES[0]:
            own, typical = 1 - observed[sample] / d, 1 - np.median(observed) / d
            evidence = f"{own:.0%} of its values are missing, against {typical:.0%} in a typical sample."
            is_clear = share < min(SPARSE_SHARES[1], 1 - _COUNT_ERRORS / np.sqrt(max(np.median(observed), 1)))
            findings.append(Finding(sample, "sparse", bool(is_clear), evidence))
        elif reads is not None and depth < SHALLOW_SHARES[0]:
            evidence = f"It has {reads[sample]:,.0f} {unit}, {depth:.0%} of those of a typical sample."
            findings.append(Finding(sample, "sparse", bool(depth < least), evidence))
    return findings


def _left_out_medians(values: np.ndarray) -> np.ndarray:
    """Return, for each value, the median of the others in its row."""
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
    """Return each sample's root mean square of capped z-scores."""

    def of_samples(span: slice) -> np.ndarray:
        squares = np.minimum((residuals[scale > 0, span] / scale[scale > 0, None]) ** 2, _Z_CAP**2).T
        squares = np.minimum(squares, row_quantiles(squares, 1 - _FEW_VARIABLES)[:, None])
        return np.asarray(np.sqrt(row_means(squares, empty=np.nan)))

    return np.concatenate(by_blocks(of_samples, residuals.T, most_rows=_BLOCK_SAMPLES))


def distances(Y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each sample's distance from the rest of its group, where a typical sample has 1.

    A sample whose group is too small gets NaN, as its difference from the others may be biology.
    """
    residuals = np.full_like(Y, np.nan)
    large = np.flatnonzero(np.bincount(groups[groups >= 0]) >= MIN_GROUP_SIZE)
    memberships = [np.flatnonzero(groups == group) for group in large]

    def fill(span: slice) -> None:
        for own in memberships:
            values = Y[span].take(own, axis=1)
            residuals[span, own] = (values - _left_out_medians(values)) / np.sqrt(1 + 1.4 / (len(own) - 1))

    largest = max(map(len, memberships), default=1)
    parallel_map(fill, spans(len(Y), min(_BLOCK_VALUES // largest + 1, _BLOCK_ROWS)))
    scale = np.concatenate(by_blocks(lambda span: row_scales(residuals[span]), residuals))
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


def adjusted_for_cells(distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Divide the `distances` of sums by what their numbers of cells predict, so that a typical sum has 1.

    A squared distance is modelled as a + b / cells, which is fitted to the logs by least absolute deviations.
    """
    weights = np.linspace(0, 1, 21)[:, None]
    curves = np.sqrt(1 - weights + weights * np.median(n_cells) / n_cells)
    residuals = np.log(np.maximum(distance, 1e-6) / curves)
    adjusted = distance / curves[row_means(abs(residuals - row_quantiles(residuals, 0.5)[:, None])).argmin()]
    return np.asarray(adjusted / row_quantiles(adjusted[None], 0.5))


def outliers(distance: np.ndarray, n_values: np.ndarray, is_grouped: bool) -> list[Finding]:
    """Find the samples whose `distances` are large, unusual in the study, and beyond chance in ``n_values``.

    The farthest sound sample lies further out in a larger study. So the limit for a clear finding grows as the expected
    maximum does, with 2 log n under the root.
    """
    logs = np.log(np.maximum(distance, 1e-6))
    scores = logs / np.maximum(
        MAD_FACTOR * row_quantiles(abs(logs)[None], 0.5), _CHANCE_SPREAD / np.sqrt(n_values.clip(1))
    )
    growth = 2 * np.log(max(np.isfinite(distance).sum() / _SCORED_SAMPLES, 1))
    limits = _DISTANCE_SCORES[0], np.sqrt(_DISTANCE_SCORES[1] ** 2 + growth)
    is_borderline, is_clear = (
        (scores > z) & (distance > ratio) for z, ratio in zip(limits, _DISTANCE_RATIOS, strict=True)
    )
    others = "the rest of its group" if is_grouped else "the other samples"
    return [
        Finding(
            at, "outlier", bool(is_clear[at]), f"It is {distance[at]:.1f} times as far from {others} as is typical."
        )
        for at in np.flatnonzero(is_borderline).tolist()
    ]


def _compared_variables(Y: np.ndarray, n: int) -> np.ndarray:
    """Return the rows of Y on which all pairs of n samples can be compared."""
    return np.asarray(Y[as_matrix(Y.T).sample_columns(int(np.clip(_PAIR_PRODUCTS // n**2, *_PAIR_VARIABLES)))])


def _along_first_component(values: np.ndarray) -> np.ndarray:
    """Return the order of the rows along their first principal component, roughly."""
    scores = abs(values).sum(axis=1)
    for _ in range(_POWER_STEPS):
        scores = values @ (scores / (abs(scores).max() or 1) @ values)
    return np.argsort(scores, kind="stable")


def _partners(Y: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the other sample that is nearest to each by the measure of `_nearest`, or itself if there is none."""
    values = np.ascontiguousarray((Y - row_means(Y)[:, None]).T)
    is_seen = ~np.isnan(values)
    order = _along_first_component(np.nan_to_num(values, copy=False))
    values, is_seen, variances = values[order], is_seen[order], variances[order]
    is_present = is_seen.any(axis=1)
    has_gaps = ~is_seen[is_present].all(axis=0)
    seen, squares = is_seen[:, has_gaps].astype(np.float64), values[:, has_gaps] ** 2
    totals = np.square(values[:, ~has_gaps]).sum(axis=1)

    def search(span: slice) -> np.ndarray:
        near = slice(max(span.start - _WINDOW, 0), span.stop + _WINDOW)
        sums = totals[span, None] + totals[near] - 2 * values[span] @ values[near].T
        shared = (~has_gaps).sum() * np.outer(is_present[span], is_present[near])
        if has_gaps.any():
            sums += squares[span] @ seen[near].T + seen[span] @ squares[near].T
            shared = shared + seen[span] @ seen[near].T
        sums /= np.maximum(shared, 1) * (variances[span, None] + variances[near])
        sums[shared < _MIN_SHARED] = np.inf
        np.fill_diagonal(sums[:, span.start - near.start :], np.inf)
        return np.where(np.isfinite(sums.min(axis=1)), order[near][sums.argmin(axis=1)], order[span])

    return np.concatenate(parallel_map(search, spans(len(order), _SEARCHED_TOGETHER)))[np.argsort(order)]


def _nearest(Y: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's nearest other one, and their mean squared difference over the sum of their ``variances``.

    The nearest is sought on some variables, and then measured on all that both have. Too few of those give inf.
    """
    n = Y.shape[1]
    if not len(Y):
        return np.arange(n), np.full(n, np.inf)
    partners = _partners(_compared_variables(Y, n), variances)

    def sum_squares(span: slice) -> np.ndarray:
        squares = np.square(Y[span] - Y[span].take(partners, axis=1), dtype=np.float64)
        is_shared = ~np.isnan(squares)
        return np.array([squares.sum(axis=0, where=is_shared), is_shared.sum(axis=0)])

    sums, shared = sum_over_blocks(sum_squares, Y)
    means = sums / np.maximum(shared, 1) / (variances + variances[partners])
    return partners, np.where(partners == np.arange(n), np.inf, means)


def _nearest_in_shot_noise(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `_nearest` in units of Poisson noise, which square roots make constant."""
    totals = np.maximum(counts.sum(axis=0, dtype=np.float64, where=~np.isnan(counts)), 1)
    depths = totals / np.median(totals)
    roots = counts[row_means(counts) >= MIN_MEAN_COUNT]
    roots /= depths / 4
    return _nearest(np.sqrt(roots, out=roots), 1 / depths)


def duplicates(Y: np.ndarray, counts: np.ndarray | None, *, are_sums: bool) -> list[Finding]:
    """Find the samples whose nearest other sample is a copy, or for ``counts`` differs by counting noise alone.

    Sums of cells count only if they are copies: two sums of few cells differ by little but counting noise, and two of
    many cells are far closer than is typical.
    """
    findings = {}
    if counts is not None and not are_sums:
        partners, nearest = _nearest_in_shot_noise(counts)
        if np.quantile(nearest, 0.75, method="lower") > _MIN_TYPICAL_INDEX:
            for at in np.flatnonzero(nearest < _SHOT_NOISE_INDICES[0]).tolist():
                evidence = (
                    f"It differs from {stand_in(partners[at])!r} by {nearest[at]:.2f} times the noise of "
                    "counting, as one library that is sequenced twice does."
                )
                findings[at] = Finding(at, "duplicate", bool(nearest[at] < _SHOT_NOISE_INDICES[1]), evidence)
    partners, squares = _nearest(Y, np.full(Y.shape[1], 0.5))
    nearest = np.sqrt(squares)
    if np.isfinite(nearest).any():
        typical = np.quantile(nearest[np.isfinite(nearest)], 0.75)
        for at in np.flatnonzero(nearest <= (_COPY_RATIO_OF_SUMS if are_sums else _COPY_RATIO) * typical).tolist():
            evidence = (
                f"Its values differ from those of {stand_in(partners[at])!r} by {nearest[at]:.2g}, and a "
                f"typical sample's from its nearest by {typical:.2g}."
            )
            findings[at] = Finding(at, "duplicate", True, evidence)
    return list(findings.values())


def percentiles(Y: np.ndarray) -> np.ndarray:
    """Return each sample's `_PERCENTILES`, of shape (samples, 5)."""

    def of_samples(span: slice) -> np.ndarray:
        ordered = np.sort(np.ascontiguousarray(Y[:, span].T))  # NaN goes last
        places = np.outer(np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0), _PERCENTILES) / 100
        below, above = (np.take_along_axis(ordered, end(places).astype(int), 1) for end in (np.floor, np.ceil))
        return np.asarray(below * (1 - places % 1) + above * (places % 1))

    return np.concatenate(by_blocks(of_samples, Y.T, most_rows=_BLOCK_SAMPLES))


def _correlations(Y: np.ndarray) -> np.ndarray:
    """Correlate the samples, on the variables' capped robust z-scores. A gap counts as 0."""
    Y = _compared_variables(Y, Y.shape[1])

    def capped_z_scores(span: slice) -> np.ndarray:
        centred = Y[span] - row_quantiles(Y[span], 0.5)[:, None]
        scale = row_scales(centred)
        return np.asarray(
            np.clip(centred[scale > 0] / scale[scale > 0, None], -_OVERVIEW_Z_CAP, _OVERVIEW_Z_CAP), np.float32
        )

    Z = np.concatenate(by_blocks(capped_z_scores, Y))
    Z -= row_means(Z.T).astype(np.float32)
    np.nan_to_num(Z, copy=False)
    products = Z.T @ Z
    lengths = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), np.nan))
    return np.asarray(np.clip(products / np.outer(lengths, lengths), -1, 1))


def sample_correlations(Y: np.ndarray, findings: list[Finding]) -> Values:
    """Return the `_correlations` of all samples. Of very many, it is sparse, with only as many as a picture can show.

    Up to half of those have a finding, and the rest are evenly spaced.
    """
    n = Y.shape[1]
    if n <= _ALL_CORRELATED_UP_TO:
        return _correlations(Y)
    found = np.array([each.sample for each in findings[: _CORRELATED // 2]], int)
    chosen = np.union1d(found, evenly_spaced(np.ones(n, bool), _CORRELATED - len(found)))
    rows, columns = np.repeat(chosen, len(chosen)), np.tile(chosen, len(chosen))
    return sparse.csr_matrix((_correlations(Y.take(chosen, axis=1)).ravel(), (rows, columns)), shape=(n, n))

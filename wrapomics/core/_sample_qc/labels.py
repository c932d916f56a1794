"""Samples whose markers are those of another group, wholly or in part. Markers are chosen without the sample."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.scales import MAD_FACTOR
from ..._runtime.parallel import parallel_map
from .._stats.quantiles import row_quantiles
from .._stats.rows import row_scales
from .findings import Finding
from .quality import MIN_GROUP_SIZE

_MAX_FOLDS = 12  # arbitrary
# These are empirical; `python -m benchmarks studies` measures what they find and accuse.
_LABEL_MARKERS = 7  # few, since sex has few
_MAX_TYPICAL_SCORE = 0.3  # two groups can be told apart if most of their samples score within this of their own
_TYPICAL_SHARE = 0.7  # "most", which allows for one swap among eight samples
_SWAP_SCORES = (0.6, 0.75)  # borderline, clear
_SWAP_SPREADS = (3.0, 4.5)  # the same, in robust standard deviations of the scores
_MIN_SEPARATION = 3.0  # of the markers, in standard deviations within groups
_MIXTURE_MARKERS = 150
_MIN_MIXTURE_MARKERS = 15
_MIN_MIXTURE_CHANGE = 1.5  # in log2; a smaller one drowns a foreign share in the host's own variation
_MIXTURE_SHARES = (0.12, 0.18)  # borderline, clear
_MAX_MIXTURE_SHARE = 0.75


class LabelCheck(NamedTuple):
    """Each sample's highest score for another group, whether any two groups can be told apart, and the findings."""

    scores: np.ndarray
    is_checked: bool
    findings: list[Finding]


class _Scores(NamedTuple):
    """For each sample and other group: 0 where the sample looks like its own group, and 1 like the other."""

    swaps: np.ndarray  # on the log scale
    shares: np.ndarray  # on the linear scale, in markers that the own group expresses less; NaN if those are few
    own_shares: np.ndarray  # the reverse: 1 for its own group, in markers that this expresses more
    separations: np.ndarray


def _median_ratio(values: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    return row_quantiles(((values - own[:, None]) / (other - own)[:, None]).T, 0.5)


def _share_of(Y: np.ndarray, centre: np.ndarray, change: np.ndarray, strength: np.ndarray) -> np.ndarray | float:
    """Return how much of a group each sample holds, by the markers in which that group's ``centre`` is the higher."""
    markers = np.flatnonzero((change > _MIN_MIXTURE_CHANGE) & (strength > _MIN_SEPARATION))
    if len(markers) < _MIN_MIXTURE_MARKERS:
        return np.nan
    markers = markers[np.argsort(-(change * strength)[markers])[:_MIXTURE_MARKERS]]
    linear = np.exp2(np.minimum(Y[markers] - centre[markers, None], 60))
    return _median_ratio(linear, np.exp2(-change[markers]), np.ones(len(markers)))


def _score_fold(Y: np.ndarray, codes: np.ndarray, is_held_out: np.ndarray, scores: _Scores) -> None:
    """Fill in the scores of the held-out samples."""
    members = [~is_held_out & (codes == group) for group in range(codes.max() + 1)]
    groups = [Y.compress(each, axis=1) for each in members]
    centres = np.array([row_quantiles(values, 0.5) for values in groups])
    seen_enough = np.array([2 * np.isnan(values).sum(axis=1) < values.shape[1] for values in groups])
    residuals = np.hstack([values - centre[:, None] for values, centre in zip(groups, centres, strict=True)])
    scale = row_scales(residuals, resistant=True)
    if not (scale > 0).any():
        return
    moderated = (scale + np.median(scale[scale > 0])) / 2  # so that a scale that is small by chance makes no marker
    for own in np.unique(codes[is_held_out & (codes >= 0)]):
        judged = np.flatnonzero(is_held_out & (codes == own))
        for other in np.delete(np.arange(len(centres)), own):
            change = np.where(seen_enough[own] & seen_enough[other], centres[other] - centres[own], 0)
            strength = change / moderated
            best = np.argsort(-abs(strength))[: min(_LABEL_MARKERS, np.count_nonzero(change))]
            scores.swaps[judged, other] = _median_ratio(Y[np.ix_(best, judged)], *centres[np.ix_([own, other], best)])
            scores.separations[judged, other] = np.median(abs(strength[best])) if len(best) else 0
            scores.shares[judged, other] = _share_of(Y[:, judged], centres[other], change, strength)
            scores.own_shares[judged, other] = _share_of(Y[:, judged], centres[own], -change, -strength)


def _can_be_told_apart(scores: _Scores, codes: np.ndarray, own: int, other: int) -> bool:
    """Whether markers place most held-out samples of each of two groups with their own."""
    sides = [(codes == own, other), (codes == other, own)]
    swaps = [scores.swaps[side] for side in sides]
    typical = row_quantiles(abs(np.concatenate(swaps))[None], _TYPICAL_SHARE)[0]
    each = max(row_quantiles(side[None], 0.5)[0] for side in swaps)
    separation = np.median(np.concatenate([scores.separations[side] for side in sides]))
    return bool(max(typical, each) < _MAX_TYPICAL_SCORE and separation > _MIN_SEPARATION)


def _judge(sample: int, other: int, scores: _Scores, peers: np.ndarray, names: tuple[str, str, str]) -> Finding | None:
    """Return what the scores of a sample for another group show, given those of its own group's samples."""
    column, own_name, other_name = names
    swap, share = scores.swaps[sample, other], scores.shares[sample, other]
    swap_spread, share_spread = (
        MAD_FACTOR * row_quantiles(abs(values[None, peers, other]), 0.5)[0] for values in (scores.swaps, scores.shares)
    )
    has_lost_its_own = scores.own_shares[sample, other] < 1 - _MAX_MIXTURE_SHARE
    if (
        _MIXTURE_SHARES[0] < share < _MAX_MIXTURE_SHARE
        and not has_lost_its_own
        and share > _SWAP_SPREADS[1] * share_spread
    ):
        evidence = (
            f"About {share:.0%} of it seems to come from {other_name!r}, by markers that {own_name!r} expresses less."
        )
        return Finding(sample, "mixture", bool(share > _MIXTURE_SHARES[1]), evidence)
    is_borderline, is_clear = (
        swap > max(least, spreads * swap_spread) for least, spreads in zip(_SWAP_SCORES, _SWAP_SPREADS, strict=True)
    )
    evidence = (
        f"Its {column} is given as {own_name!r}, but its markers are those of {other_name!r}: it scores {swap:.2f}, "
        "where its own group has 0 and that one 1."
    )
    return Finding(sample, "mislabelled", bool(is_clear), evidence) if is_borderline else None


def check_labels(Y: np.ndarray, labels: pd.Series) -> LabelCheck:
    """Check one column of labels, among the groups that are large enough."""
    labels = labels.astype(str).where(labels.notna())
    codes, names = pd.factorize(labels.where(labels.map(labels.value_counts()) >= MIN_GROUP_SIZE))
    n = len(codes)
    scores = _Scores(*np.full((4, n, len(names)), np.nan))
    if len(names) < 2:
        return LabelCheck(np.full(n, np.nan), False, [])
    folds = np.argsort(np.argsort(codes, kind="stable")) % _MAX_FOLDS  # so that each takes few of any group
    parallel_map(lambda fold: _score_fold(Y, codes, folds == fold, scores), np.unique(folds).tolist())

    is_told = np.zeros((len(names) + 1, len(names)), bool)  # the last row is for samples without a group
    for own, other in combinations(range(len(names)), 2):
        is_told[own, other] = is_told[other, own] = _can_be_told_apart(scores, codes, own, other)
    swaps = np.where(is_told[codes], scores.swaps, np.nan)
    findings = []
    for sample in np.flatnonzero(~np.isnan(swaps).all(axis=1)).tolist():
        own, other = codes[sample], int(np.nanargmax(swaps[sample]))
        finding = _judge(sample, other, scores, codes == own, (str(labels.name), names[own], names[other]))
        findings += [] if finding is None else [finding]
    return LabelCheck(np.fmax.reduce(swaps, axis=1), bool(is_told.any()), findings)

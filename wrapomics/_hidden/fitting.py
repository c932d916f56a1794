"""Find the sources of variation that the known covariates do not explain, and any distinct groups that they form.

The principal components of the residuals show the factors within the groups, and are orthogonal to the groups. True
factors are not: by chance or by confounding, one group has more of each. A differential test that lacks this
*imbalance* shrinks its errors and keeps the bias in its estimates. So the imbalance is estimated from the genes that
the groups do not move, as Leek and Storey (2007, 2008) proposed, by a robust regression of the genes' effects on their
loadings. Arrays have genes in rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from .._design.regression import Trait
from .._eigen import leading_eigenpairs, principal_axes
from .._runtime.parallel import parallel_map, serial_blas
from .._schema import stored
from .._stats import by_blocks, evenly_spaced, row_quantiles, row_scales, without_infinities
from ..transforms import Wrap

MIN_LEFT_DF = 3  # with fewer degrees of freedom, one component cannot stand out from the others
_MAX_FACTORS = 30  # to bound the time
_NO_SKEW = 1e-6  # as the sum of cubes of a unit vector; less is rounding
_CAP = 3.0  # robust standard deviations; wrapping at the start would erase a small batch
_TESTED_GENES = 2000  # evenly spaced, to bound the time
_TESTED_VALUES, _LEAST_TESTED = 2**21, 256  # among over 1,000 samples, fewer genes are permuted
_PERMUTATIONS = 19  # a component must exceed all of them, which is a test at 5%
_STEPS = 2
_LARGEST = 1e100  # its square does not overflow

# The rest were chosen on random labels, planted effects and true groups in pickrell, yeast, tb, liver and bladder, and
# confirmed on the other cohorts of `python -m benchmarks studies --only hidden_factors`.
_PRIOR_DF = 4  # with which a gene's variance is shrunk to the median one
_WEIGHT_WIDTH = 2.5  # in standard errors; a gene that is this far from the regression has a quarter of the weight
_CHANCE_WIDTH = 3.0  # in standard errors; a larger effect that the factors leave is mostly taken for the covariate's
_REWEIGHTINGS = 16
# The misfit is the median t² of the effects that the factors leave, in units of that of noise. Random labels gave 1 to
# 6, a confounded batch 2 to 9, and yeast's strains and tb's treatments over 13 from eight samples on. The lower limit
# holds where the factors explain over half of the covariate, as they do of bladder's cancers, which gave 6 to 12,
# and in the smallest studies: three against three of yeast gave as little.
_MAX_MISFIT, _MAX_MISFIT_IN_DOUBT = 10.0, 6.0
_MEDIAN_CHI2 = 0.455
# A factor that a covariate explains to three quarters, which is an imbalance of √3, and beyond chance, is its effect.
_MAX_IMBALANCE, _BEYOND_CHANCE = 3**0.5, 4.0
# Each factor costs a test a degree of freedom, so it needs this many. It gains less if its imbalance is unknown.
_DF_PER_FACTOR, _DF_PER_UNSURE_FACTOR = 3, 5


# For hidden groups.
_MAX_DIMENSIONS = 5  # which allow for six groups
_MIN_GROUP = 3  # fewer samples are outliers
MIN_GROUPED_SAMPLES = 8  # fewer often fall into two clusters along one smooth factor
_MIN_SILHOUETTE = 0.7  # "a strong structure" (Kaufman and Rousseeuw 1990). An even gradient reaches 0.63
_AS_DISTINCT = 0.05  # a finer grouping is preferred if its silhouette is at most this much lower; not tuned
# Of the unexplained variance, for the first factor and for the others. Below the first, a few noisy samples passed for
# a group in simulations. Real batches had 0.3 to 0.7.
_MIN_FIRST_SHARE, _MIN_SHARE = 0.2, 0.05
_MAX_EXPLAINED = 0.5  # the share of a grouping that the covariates may explain
_DRAWS = 199  # of normal factors, none of which may separate as well
_DRAWN_UP_TO = 100  # samples; among more, normal factors never come near `_MIN_SILHOUETTE`
_ONE_LOCUS = 10  # genes; about so many differ by sex, and they alone make no groups; not tuned
_CLUSTERED = 1000  # samples, to bound the time; any others join the nearest group


class _Components(NamedTuple):
    """Components of the residuals, each in proportion to its standard deviation, and their shares of that variance."""

    scores: np.ndarray
    shares: np.ndarray
    unadjusted: np.ndarray  # the same loadings, applied to the data with its covariates left in

    @classmethod
    def of(cls, Z: np.ndarray, basis: np.ndarray, vectors: np.ndarray, shares: np.ndarray) -> _Components:
        """Complete the components of what ``basis`` leaves of the rows of Z."""
        unadjusted = Z.T @ _unit(Z @ _without(vectors.T, basis).T, 0)
        return cls(vectors * np.sqrt(shares), shares, unadjusted - unadjusted.mean(axis=0))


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


def _explained_shares(columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the share of each column's variance that lies in the span of an orthonormal ``basis``."""
    return np.asarray(np.square(basis.T @ _unit(columns - columns.mean(axis=0), 0)).sum(axis=0))


def shares_between(scores: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the share of each factor's variance that lies between some groups."""
    return _explained_shares(scores, _unit(np.eye(codes.max() + 1)[codes], 0))


def _groupings(scores: np.ndarray, basis: np.ndarray) -> list[Grouping]:
    """Cut Ward's tree of the first one, two and more factors into as many groups as those can keep apart."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import cdist, pdist, squareform

    found, some = [], np.argsort(scores[:, 0], kind="stable")[:: -(-len(scores) // _CLUSTERED)]
    for dimensions in range(1, scores.shape[1] + 1):
        points = scores[:, :dimensions]
        distances = pdist(points[some])
        tree, square = linkage(distances, "ward"), squareform(distances)
        for count in range(2, dimensions + 2):
            own = fcluster(tree, count, "maxclust") - 1
            if own.max() == 0 or np.bincount(own).min() < _MIN_GROUP:
                continue
            codes = cdist(points, [points[some[own == at]].mean(axis=0) for at in range(own.max() + 1)]).argmin(axis=1)
            codes[some] = own
            if (_explained_shares(np.eye(own.max() + 1)[codes], basis) <= _MAX_EXPLAINED).all():
                found.append(Grouping(codes, _silhouette(square, own)))
    return found


def _hidden_groups(factors: _Components, basis: np.ndarray, seed: int) -> Grouping | None:
    """Return the most distinct grouping, if it is more so than normal factors of the same variances would be.

    A batch that is unevenly spread over a covariate's groups falls apart when that is taken out, so the factors are
    also tried with the covariates left in. Groups are numbered from the largest down.
    """
    if len(basis) < MIN_GROUPED_SAMPLES or not (factors.shares >= _MIN_FIRST_SHARE).any():
        return None
    n, count = len(basis), min(int((factors.shares >= _MIN_SHARE).sum()), _MAX_DIMENSIONS)
    found = [each for scores in (factors.scores, factors.unadjusted) for each in _groupings(scores[:, :count], basis)]
    found = [each for each in found if each.silhouette >= _MIN_SILHOUETTE]
    if found and n <= _DRAWN_UP_TO:
        draws = np.random.default_rng(seed).normal(size=(_DRAWS, n, count)) * np.sqrt(factors.shares[:count])
        draws = draws[:, factors.scores[:, 0].argsort().argsort()]  # so that the order of the samples does not matter
        by_chance = [each.silhouette for draw in draws for each in _groupings(draw - basis @ (basis.T @ draw), basis)]
        found = [each for each in found if each.silhouette > max(by_chance, default=0)]
    if not found:
        return None
    best = max(each.silhouette for each in found)
    found = [each for each in found if each.silhouette >= best - _AS_DISTINCT]
    codes, silhouette = max(found, key=lambda each: (each.codes.max(), each.silhouette))
    means = pd.Series(factors.scores[:, 0]).groupby(codes).mean()
    return Grouping(np.argsort(np.lexsort((means, -np.bincount(codes))))[codes], silhouette)


class TooFewVariablesError(ValueError):
    """Hardly any variable is mostly observed and varies."""


@dataclass(frozen=True)
class HiddenFactors:
    """The factors, as many as the degrees of freedom allow, with their imbalance, and any groups that they form."""

    scores: np.ndarray
    grouping: Grouping | None
    variance_share: np.ndarray = stored("uns")  # of what the covariates leave
    n_found: int = stored("uns")
    imbalance_limited: bool = stored("uns")  # whether some imbalance was taken for a covariate's own effect


def covariate_basis(traits: Sequence[Trait], n: int) -> np.ndarray:
    """Return orthonormal columns for the intercept, the groups, and the quantities' ranks. Gaps form a group."""
    columns = [np.ones((n, 1))]
    for codes, is_quantity in traits:
        if is_quantity:
            columns.append(np.column_stack([codes / codes.max(), codes < 0]))
        else:
            columns.append(codes[:, None] == np.unique(codes))
    return np.asarray(linalg.orth(np.hstack(columns).astype(float)))


def _strengths(traits: Mapping[str, Trait], Y: np.ndarray) -> dict[str, float]:
    """Return the mean square that each trait explains of the ranks of some genes."""
    rows = Y[evenly_spaced(np.ones(len(Y), bool), _TESTED_GENES)]
    ranks = np.nan_to_num(pd.DataFrame(rows).rank(axis=1).to_numpy() - (np.isfinite(rows).sum(axis=1)[:, None] + 1) / 2)
    bases = {name: covariate_basis([trait], Y.shape[1]) for name, trait in traits.items()}
    return {name: float(np.square(ranks @ basis).sum() / (basis.shape[1] - 1)) for name, basis in bases.items()}


def affordable_covariates(
    traits: Mapping[str, Trait], n: int, first: Sequence[str] = (), Y: np.ndarray | None = None
) -> tuple[list[str], list[str]]:
    """Split the usable columns into those that leave half of the degrees of freedom, and the rest.

    Those that explain most of Y are taken first, since a factor would else stand for them, or without Y those with the
    fewest groups. Donors and the like come last, as they would crowd out a condition. The very first, and those in
    ``first``, need only leave a few.
    """
    traits = {name: trait for name, trait in traits.items() if not trait.fault()}
    worth = {name: -trait.df for name, trait in traits.items()} if Y is None else _strengths(traits, Y)
    kept: list[str] = []
    others: list[str] = []
    for name in sorted(traits, key=lambda name: (name not in first, 4 * traits[name].df > n, -worth[name])):
        left = n - covariate_basis([traits[each] for each in (*kept, name)], n).shape[1]
        (kept if left >= max(MIN_LEFT_DF, n // 2 if kept and name not in first else 0) else others).append(name)
    return kept, others


def _without(Y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take the columns of ``basis`` out of each row of Y."""
    return np.asarray(Y - (Y @ basis) @ basis.T)


def _unit(Y: np.ndarray, axis: int) -> np.ndarray:
    """Scale to length 1 along an axis."""
    return np.asarray(Y / np.maximum(np.linalg.norm(Y, axis=axis, keepdims=True), 1e-150))


def _shares(Z: np.ndarray, basis: np.ndarray, most: int) -> np.ndarray:
    """Return the first components' shares of the variance, when each gene and each sample weighs the same."""
    Z = _without(_unit(_unit(_without(Z, basis), 1), 0), basis)
    gram = Z.T @ Z if Z.shape[1] <= len(Z) else Z @ Z.T
    return np.asarray(leading_eigenpairs(gram, most)[0] / np.trace(gram))


def _count(Z: np.ndarray, basis: np.ndarray, seed: int) -> int:
    """Count the leading components that exceed those of the genes shuffled one by one (Buja and Eyuboglu 1992)."""
    most = min(_MAX_FACTORS, len(Z), Z.shape[1] - basis.shape[1] - 1)
    observed = _shares(Z, basis, most)

    def shuffled(rng: np.random.Generator) -> np.ndarray:
        return _shares(rng.permuted(Z, axis=1), basis, most)

    by_chance = np.max(parallel_map(shuffled, np.random.default_rng(seed).spawn(_PERMUTATIONS), "Permuting"), axis=0)
    return int(np.cumprod(observed > by_chance).sum())


def _skewed_up(vectors: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Choose each column's sign so that its skewness is positive, or if it has none, as in pairs, its loadings'."""
    skews = (vectors**3).sum(axis=0)
    skews = np.where(abs(skews) > _NO_SKEW, skews, (loadings**3).sum(axis=0))
    return np.asarray(vectors * np.where(skews < 0, -1, 1))


def _components(Y: np.ndarray, basis: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first components of what ``basis`` leaves of each row, scaled to length 1, and their shares."""
    Z = np.concatenate(by_blocks(lambda span: _unit(_without(Y[span], basis), 1), Y))
    vectors = principal_axes(Z, count)
    loadings = Z @ vectors
    return _skewed_up(vectors, loadings), np.square(loadings).sum(axis=0) / np.vdot(Z, Z)


def _plain_components(Y: np.ndarray, basis: np.ndarray) -> _Components:
    """Return the components in which each gene weighs by its variance, so that a few that differ much can lead.

    Each gene is clipped where too few samples lie beyond to be a group, and the most variable weigh as the next one.
    """
    share = (_MIN_GROUP - 1) / (len(basis) - 1)
    Z = np.nan_to_num(Y)
    np.clip(Z, *(row_quantiles(Z, at)[:, None] for at in (share, 1 - share)), out=Z)
    lengths = np.linalg.norm(_without(Z, basis), axis=1, keepdims=True).clip(1e-150)
    Z *= np.minimum(np.sort(lengths, axis=0)[-_ONE_LOCUS - 1 :][0] / lengths, 1)
    residuals = _without(Z, basis)
    vectors = principal_axes(residuals, min(_MAX_DIMENSIONS, len(Z), len(basis) - basis.shape[1]))
    loadings = residuals @ vectors
    shares = np.square(loadings).sum(axis=0) / max(np.vdot(residuals, residuals), 1e-150)
    return _Components.of(Z, basis, _skewed_up(vectors, loadings), shares)


def _scales(residuals: np.ndarray) -> np.ndarray:
    return np.maximum(np.nan_to_num(row_scales(residuals)), 1e-150)[:, None]


def _centred_rows(Y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the usable rows less their medians, in the order of those."""

    def summarise(span: slice) -> tuple[np.ndarray, np.ndarray]:
        levels = row_quantiles(Y[span], 0.5)
        centred = np.clip(Y[span] - levels[:, None], -_LARGEST, _LARGEST)
        is_gap, filled = np.isnan(centred), np.nan_to_num(centred)
        varies = np.linalg.norm(_without(filled, basis) * ~is_gap, axis=1) > 1e-8 * np.linalg.norm(filled, axis=1)
        return levels, varies & (2 * is_gap.sum(axis=1) <= Y.shape[1]) & (row_quantiles(abs(centred), 0.5) > 0)

    levels, is_usable = map(np.concatenate, zip(*by_blocks(summarise, Y), strict=True))
    rows = np.flatnonzero(is_usable)[np.argsort(levels[is_usable], kind="stable")]
    centred = Y[rows].astype(np.float64, copy=False)
    centred -= levels[rows, None]
    return np.clip(centred, -_LARGEST, _LARGEST, out=centred)


def _imbalance(effects: np.ndarray, loadings: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Regress the genes' effects on their loadings, with little weight on those that have an effect of their own."""
    y, X, slopes = effects / errors, loadings / errors[:, None], np.zeros(loadings.shape[1])
    start = max(np.median(abs(y)), 1)  # narrow weights would not let the slopes leave 0
    for step in range(_REWEIGHTINGS):
        width = _WEIGHT_WIDTH * max(start / 2**step, 1)
        weighted = X.T / (1 + ((y - X @ slopes) / width) ** 2) ** 2
        slopes = np.linalg.lstsq(weighted @ X, weighted @ y, rcond=None)[0]
    return slopes


def _chance_effects(
    effects: np.ndarray, loadings: np.ndarray, errors: np.ndarray, *, is_small: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the part of the genes' effects that the covariates did not cause, as far as that can be told.

    The covariates are first rotated to the principal axes of what the factors leave, so that a strong one is judged
    apart from the others, however they were coded. Also returns that rotation, and which axes move most genes.
    """
    some = evenly_spaced(np.ones(len(effects), bool), _TESTED_GENES)
    left = _without((effects[some] / errors[some, None]).T, linalg.orth(loadings[some] / errors[some, None]))
    rotation = np.linalg.eigh(left @ left.T)[1]
    effects = effects @ rotation
    slopes = np.array([_imbalance(own, loadings[some], errors[some]) for own in effects[some].T])
    slopes = slopes.reshape(-1, loadings.shape[1])
    predicted = loadings @ slopes.T
    t = (effects - predicted) / errors[:, None]
    limits = np.where(is_small | ((slopes**2).sum(axis=1) > 1), _MAX_MISFIT_IN_DOUBT, _MAX_MISFIT)
    moves_most = np.median(t**2, axis=0) > limits * _MEDIAN_CHI2
    return predicted + ~moves_most * errors[:, None] * t / np.hypot(1, (t / _CHANCE_WIDTH) ** 2), rotation, moves_most


def _with_imbalance(
    Z: np.ndarray, basis: np.ndarray, vectors: np.ndarray, grouping: Grouping | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the factors, their shares, and whether any imbalance was limited.

    What ``basis`` leaves of each row of Z has length 1, and ``vectors`` are its components. The factors are those of Z
    without the covariates' own effects. So under the null they hardly depend on the labels, and a test keeps its
    level. A condition that moves most genes moves them along the factors too, and no gene shows the imbalance. It is
    then limited to what hidden groups show ± one standard error, so that the factors do not absorb the effect.
    """
    n, count = vectors.shape
    axes, df = basis @ linalg.null_space(basis.sum(axis=0)[None]), n - basis.shape[1] - count
    loadings = Z @ vectors
    variances = np.maximum(1 - (loadings**2).sum(axis=1), 1e-12) / df
    errors = np.sqrt((df * variances + _PRIOR_DF * np.median(variances)) / (df + _PRIOR_DF))
    chance, rotation, moves_most = _chance_effects(Z @ axes, loadings, errors, is_small=df < _DF_PER_UNSURE_FACTOR)
    axes = axes @ rotation
    kept = np.concatenate(by_blocks(lambda span: _without(Z[span], basis) + chance[span] @ axes.T, Z))
    whole = principal_axes(kept, count)
    within = np.linalg.qr(_without(whole.T, basis).T)[0]
    loadings = kept @ within
    variances, turn = leading_eigenpairs(loadings.T @ loadings, count)
    within = _skewed_up(within @ turn, loadings @ turn)
    imbalance, by_chance = axes.T @ whole @ np.linalg.pinv(within.T @ whole), df**-0.5
    is_effect = moves_most[:, None] | (abs(imbalance) > max(_MAX_IMBALANCE, _BEYOND_CHANCE * by_chance))
    shown = np.zeros_like(imbalance)
    if grouping is not None:
        members = np.eye(grouping.codes.max() + 1)[grouping.codes]
        shown = axes.T @ members @ np.linalg.lstsq(_without(members.T, basis).T, within, rcond=1e-8)[0]
    limited = np.clip(imbalance, np.minimum(shown, 0) - by_chance, np.maximum(shown, 0) + by_chance)
    imbalance = np.where(is_effect, limited, imbalance)
    return within + axes @ imbalance, variances / len(Z), bool(is_effect.any())


def _wrapped_factors(Y: np.ndarray, basis: np.ndarray, seed: int) -> HiddenFactors:
    """Find the factors of centred genes, which all weigh the same.

    The components of capped residuals give the count and a start. Then each value is wrapped about what the covariates
    and the factors predict, so that outlying values have no pull, while a group that differs as a whole keeps its own.
    """
    n, df = len(basis), len(basis) - basis.shape[1]

    def cap(span: slice) -> None:
        filled = np.nan_to_num(Y[span])
        explained = filled - _without(filled, basis)
        residuals = Y[span] - explained
        limits = _CAP * _scales(residuals)
        cleaned[span] = explained + np.nan_to_num(np.clip(residuals, -limits, limits))

    def wrap(span: slice) -> None:
        predicted = cleaned[span] - _without(cleaned[span], np.hstack([basis, vectors]))
        residuals = Y[span] - predicted
        scales = _scales(residuals)
        cleaned[span] = predicted + scales * Wrap().psi(np.nan_to_num(residuals) / scales)

    cleaned = np.empty(Y.shape)
    by_blocks(cap, Y)
    tested = np.clip(_TESTED_VALUES // n, _LEAST_TESTED, _TESTED_GENES)
    count = _count(_without(cleaned[:: -(-len(Y) // tested)], basis), basis, seed)
    if count == 0:
        return HiddenFactors(np.empty((n, 0)), None, np.empty(0), 0, False)
    for _ in range(_STEPS):
        vectors = _components(cleaned, basis, count)[0]
        by_blocks(wrap, Y)
    vectors, shares = _components(cleaned, basis, count)
    cleaned /= np.maximum(np.linalg.norm(_without(cleaned, basis), axis=1, keepdims=True), 1e-150)
    grouping = _hidden_groups(_Components.of(cleaned, basis, vectors, shares), basis, seed)
    scores, shares, is_limited = _with_imbalance(cleaned, basis, vectors[:, : df // _DF_PER_FACTOR], grouping)
    kept = max(df // _DF_PER_UNSURE_FACTOR, int(grouping is not None)) if is_limited else count
    return HiddenFactors(scores[:, :kept], grouping, shares[:kept], count, is_limited)


def find_factors(Y: np.ndarray, basis: np.ndarray, seed: int) -> HiddenFactors:
    """Find the factors of logs with a row for each gene. Genes with over half gaps, or one value, are left out.

    If they form no groups, those of a plain PCA are tried. A component that shows groups which no factor does is added.
    """
    with serial_blas:
        Y = _centred_rows(without_infinities(Y), basis)
        if len(Y) < 2:
            raise TooFewVariablesError("Hidden factors need at least 2 variables that are mostly observed and vary.")
        found = _wrapped_factors(Y, basis, seed)
        if found.grouping is not None or len(basis) < MIN_GROUPED_SAMPLES:
            return found
        plain = _plain_components(Y, basis)
        if (grouping := _hidden_groups(plain, basis, seed)) is None:
            return found
    if (shares_between(found.scores, grouping.codes) > _MAX_EXPLAINED).any():
        return replace(found, grouping=grouping)
    best = shares_between(plain.unadjusted, grouping.codes).argmax()
    scores, shares = (
        np.column_stack([found.scores, plain.unadjusted[:, best]]),
        [*found.variance_share, plain.shares[best]],
    )
    return HiddenFactors(scores, grouping, np.array(shares), found.n_found + 1, found.imbalance_limited)

"""Components of what the known covariates do not explain, and how many of them there are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._runtime.parallel import parallel_map, serial_blas
from ...transforms import Wrap
from .._linear.traits import Trait
from .._stats.quantiles import row_quantiles
from .._stats.rows import by_blocks, row_scales, sum_over_blocks, without_infinities

MIN_LEFT_DF = 3  # with fewer degrees of freedom, one component cannot stand out from the others
_MAX_FACTORS = 30  # arbitrary
_CAP = 3.0  # robust standard deviations; wrapping at the start would erase a small batch
_TESTED_GENES = 2000  # a sample; arbitrary
_PERMUTATIONS = 19  # a component must exceed all of them, which is a test at 5%
_STEPS = 2
_LARGEST = 1e100  # its square does not overflow


class TooFewVariablesError(ValueError):
    """Hardly any variable is mostly observed and varies."""


class HiddenFactors(NamedTuple):
    """The factors, each in proportion to its standard deviation, and their shares of the unexplained variance."""

    scores: np.ndarray
    shares: np.ndarray
    unadjusted: np.ndarray  # the same loadings, applied to the data with its covariates left in


def covariate_basis(traits: Sequence[Trait], n: int) -> np.ndarray:
    """Return orthonormal columns for the intercept, the groups, and the quantities' ranks. Gaps form a group."""
    columns = [np.ones((n, 1))]
    for codes, is_quantity in traits:
        if is_quantity:
            columns.append(np.column_stack([codes / codes.max(), codes < 0]))
        else:
            columns.append(codes[:, None] == np.unique(codes))
    return np.asarray(linalg.orth(np.hstack(columns).astype(float)))


def affordable_covariates(
    traits: Mapping[str, Trait], n: int, first: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """Split the usable columns into those that leave half of the degrees of freedom, and the rest.

    Those with the fewest groups are taken first. The very first, and those in ``first``, need only leave a few.
    """
    kept: list[str] = []
    others: list[str] = []
    for name, trait in sorted(traits.items(), key=lambda item: (item[0] not in first, item[1].df)):
        if not trait.fault():
            left = n - covariate_basis([*(traits[each] for each in kept), trait], n).shape[1]
            (kept if left >= max(MIN_LEFT_DF, n // 2 if kept and name not in first else 0) else others).append(name)
    return kept, others


def _without(Y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take the columns of ``basis`` out of each row of Y."""
    return np.asarray(Y - (Y @ basis) @ basis.T)


def _unit(Y: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(Y / np.maximum(np.linalg.norm(Y, axis=axis, keepdims=True), 1e-150))


def _shares(Z: np.ndarray, basis: np.ndarray, most: int) -> np.ndarray:
    """Return the first components' shares of the variance, when each gene and each sample weighs the same."""
    Z = _without(_unit(_unit(_without(Z, basis), 1), 0), basis)
    gram = Z.T @ Z if Z.shape[1] <= len(Z) else Z @ Z.T
    return np.asarray(linalg.eigvalsh(gram, subset_by_index=(len(gram) - most, len(gram) - 1))[::-1] / np.trace(gram))


def _count(Z: np.ndarray, basis: np.ndarray, seed: int) -> int:
    """Count the leading components that exceed those of the genes shuffled one by one (Buja and Eyuboglu 1992)."""
    most = min(_MAX_FACTORS, len(Z), Z.shape[1] - basis.shape[1] - 1)
    observed = _shares(Z, basis, most)

    def shuffled(rng: np.random.Generator) -> np.ndarray:
        return _shares(rng.permuted(Z, axis=1), basis, most)

    by_chance = np.max(parallel_map(shuffled, np.random.default_rng(seed).spawn(_PERMUTATIONS), "Permuting"), axis=0)
    return int(np.cumprod(observed > by_chance).sum())


def _components(Y: np.ndarray, basis: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first components of what ``basis`` leaves of each row, scaled to length 1, and their shares."""

    def products(span: slice) -> np.ndarray:
        Z = _unit(_without(Y[span], basis), 1)
        return np.asarray(Z.T @ Z)

    gram = sum_over_blocks(products, Y)
    variances, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    vectors = vectors[:, ::-1]
    return vectors * np.where((vectors**3).sum(axis=0) < 0, -1, 1), variances[::-1] / np.trace(gram)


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


def hidden_factors(Y: np.ndarray, basis: np.ndarray, seed: int) -> HiddenFactors:
    """Find the factors of logs with a row for each gene. Genes with over half gaps, or one value, are left out.

    The components of capped residuals give the count and a start. Then each value is wrapped about what the covariates
    and the factors predict, so that outlying values have no pull, while a group that differs as a whole keeps its own.
    """
    n = Y.shape[1]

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

    def normalise(span: slice) -> np.ndarray:
        """Scale the rows so that what the covariates leave has length 1, and return their loadings."""
        cleaned[span] /= np.maximum(np.linalg.norm(_without(cleaned[span], basis), axis=1, keepdims=True), 1e-150)
        return np.asarray(_without(cleaned[span], basis) @ vectors)

    with serial_blas:
        Y = _centred_rows(without_infinities(Y), basis)
        if len(Y) < 2:
            raise TooFewVariablesError("Hidden factors need at least 2 variables that are mostly observed and vary.")
        cleaned = np.empty(Y.shape)
        by_blocks(cap, Y)
        count = _count(_without(cleaned[:: -(-len(Y) // _TESTED_GENES)], basis), basis, seed)
        if count == 0:
            return HiddenFactors(np.empty((n, 0)), np.empty(0), np.empty((n, 0)))
        for _ in range(_STEPS):
            vectors = _components(cleaned, basis, count)[0]
            by_blocks(wrap, Y)
        vectors, shares = _components(cleaned, basis, count)
        loadings = np.concatenate(by_blocks(normalise, Y))
        unadjusted = cleaned.T @ _unit(loadings, 0)
    return HiddenFactors(vectors * np.sqrt(shares), shares, unadjusted - unadjusted.mean(axis=0))

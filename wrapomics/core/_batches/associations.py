"""Test columns of a sample sheet against the data, by a permutational analysis of variance (PERMANOVA)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.parallel import serial_blas
from .._components.solvers import row_products
from .._linear.traits import Trait
from .._scaling.transformed import TransformedData
from .design import BatchDesign
from .permutation import PERMUTED_ROWS, batch_sums, over_labellings, permutation_pvalues


class Restrictions(NamedTuple):
    """The name and the groups of each column that limits the permutations. Neither limits its own."""

    strata: tuple[str, np.ndarray] | None
    subject: tuple[str, np.ndarray] | None


def _quantity_shares(design: BatchDesign, gram: np.ndarray, trait: Trait, trials: int, seed: int) -> np.ndarray:
    """Return the share of the variance that a straight line in the ranks explains, under every labelling."""
    rank_of_code = trait.rank_of_code()

    def shares(codes: np.ndarray) -> np.ndarray:
        ranks = design.centred(rank_of_code[codes].T)
        return np.asarray((gram @ ranks * ranks).sum(axis=0) / np.maximum(np.square(ranks).sum(axis=0), 1e-12))

    return np.concatenate(over_labellings(shares, design, trials, seed)) / (np.trace(gram) or 1)


def _group_shares(design: BatchDesign, gram: np.ndarray, trials: int, seed: int) -> np.ndarray:
    """Return the share of the variance that lies between the groups, under every labelling."""
    _, scatter, sizes = batch_sums(design, gram, np.zeros(len(gram)), trials, seed)
    return np.asarray((scatter / sizes).sum(axis=1))


def _design(name: str, codes: np.ndarray, restrictions: Restrictions) -> tuple[BatchDesign, np.ndarray]:
    """Return the design in which a trait takes the place of the batch, and the positions of its samples."""
    strata, subjects = (None if other is None or other[0] == name else other[1] for other in restrictions)
    strata = np.zeros(len(codes), int) if strata is None else strata
    rows = np.flatnonzero((codes >= 0) & (strata >= 0))
    if subjects is not None:
        subjects = np.where(subjects < 0, subjects.max() + 1 + np.arange(len(codes)), subjects)[rows]
    levels, batch = np.unique(codes[rows], return_inverse=True)
    return BatchDesign(batch, np.unique(strata[rows], return_inverse=True)[1], pd.Index(levels), subjects), rows


def associate(
    transformed: TransformedData, traits: dict[str, Trait], restrictions: Restrictions, trials: int, seed: int
) -> pd.DataFrame:
    """Return a row for each trait. One that the strata determine has no p-value."""
    if not transformed.varies.any():
        raise ValueError("Every variable is constant or empty, so nothing can explain the data.")
    sample, sampled = transformed.matrix.sample(PERMUTED_ROWS, seed)
    traits = {name: trait._replace(codes=trait.codes[sampled]) for name, trait in traits.items()}
    restrictions = Restrictions(*(each and (each[0], each[1][sampled]) for each in restrictions))

    def test(name: str) -> tuple[int, float, float, float]:
        design, rows = _design(name, traits[name].codes, restrictions)
        trait = traits[name].rows(rows)
        if trait.fault() or not design.information.any():
            return len(rows), np.nan, np.nan, np.nan
        centred = design.centred(design.centred(gram[np.ix_(rows, rows)]).T)
        if trait.is_quantity:
            shares = _quantity_shares(design, centred, trait, trials, seed)
        else:
            shares = _group_shares(design, centred, trials, seed)
        return len(rows), shares[0], shares[1:].mean(), permutation_pvalues(shares[:, None])[0, 0]

    with serial_blas:
        gram = row_products(sample, transformed.unit_length_map(keep_missing=False))[0]
        results = [test(name) for name in traits]
    return pd.DataFrame(results, columns=["n_samples", "variance_share", "variance_share_by_chance", "pvalue"])

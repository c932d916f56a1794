"""Test whether modules hold in other data, by their density and their hubs (Langfelder et al. 2011).

A module's *density* is the mean correlation of its pairs of genes, each weighted by their memberships in the reference,
signs included. It follows from the length of the weighted sum of the genes, so no pair is formed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, stdtr

from .._correlation.sides import fit_side
from .._counts.correlation import depth_effects, sum_lengths, with_sums
from .._counts.options import CountOptions
from .._counts.scores import CountCorrelation
from .._design.given import Given
from .._matrix import Matrix
from .._neighbors import final_values, transformed_sample
from .._runtime.messages import counted
from .._scaling.standardize import StandardizeOptions, Status
from .._stats import qvalues
from .finding import Genes, sizes_of, unit_rows
from .model import module_names

LEVEL = 0.05  # of the q-value
PRESERVED, NOT_PRESERVED, CANNOT_TELL = "preserved", "not preserved", "cannot tell"
PRESERVATION_COLUMNS = (
    *("preserved", "verdict", "n_genes", "n_found", "density_reference", "density", "density_chance", "agreeing"),
    *("z", "p", "q", "hub_corr", "hubs_kept", "reason"),
)
_DRAWS = 40  # of random genes, for the mean and the spread of a density
_MIN_GENES = 3  # so that each can be compared with two others
_MAX_SHARE = 0.75  # of all genes; random genes would be mostly the module's own, so they get random signs too
# Rules of thumb. If a third of the genes follow the module and the rest are unrelated, two thirds have the right sign.
_MIN_AGREEING = 2 / 3
_MIN_HUB_CORR = 0.3  # among a thousand genes, far less is significant
_DETECTED_SHARE = 0.5  # a module counts as lost only if this share of its density would have been significant


class NewGenes(ABC):
    """The genes of the new data that can be judged, standardised there and of length 1."""

    n: int
    positions: np.ndarray  # in the new data
    least_share: float  # of its density that a preserved module keeps

    @abstractmethod
    def lengths(self, weights: sparse.csc_array) -> np.ndarray:
        """Return the length of the weighted sum of the genes for each column of weights."""

    @abstractmethod
    def memberships(self, labels: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
        """Return each gene's correlation with the weighted sum of its module."""


class Preservation(NamedTuple):
    """A row for each module, and each of the modules' genes' membership in the new data."""

    table: pd.DataFrame
    membership: np.ndarray


def _unit_weights(module: np.ndarray, membership: np.ndarray) -> np.ndarray:
    return np.asarray(membership / np.sqrt(np.maximum(np.bincount(module, membership**2), 1e-300))[module])


def _pair_weights(module: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return each module's sum of the absolute products of different genes' weights, whose squares add up to 1."""
    return np.asarray(np.maximum(np.bincount(module, abs(weights), count) ** 2 - 1, 1e-12))


def _reference_density(module: np.ndarray, membership: np.ndarray, count: int) -> np.ndarray:
    """Return the densities that memberships imply: their squares add up to the squared length of the sum."""
    known = np.nan_to_num(membership)
    return np.asarray(
        (np.bincount(module, known**2, count) - 1) / _pair_weights(module, _unit_weights(module, known), count)
    )


def _tail(z: np.ndarray) -> np.ndarray:
    """Return the upper tail of a standardised χ² of one degree of freedom. No squared length is more skewed."""
    return np.asarray(np.maximum(chdtrc(1, np.maximum(1 + np.sqrt(2) * z, 0)), 1e-300))


def _chance_lengths(
    genes: NewGenes, module: np.ndarray, weights: np.ndarray, count: int, order: np.ndarray, seed: int
) -> np.ndarray:
    """Return the lengths of sums with the modules' weights on random genes, of shape (draws, modules)."""
    rng, d = np.random.default_rng(seed), len(order)
    is_most = (sizes_of(module, count) > _MAX_SHARE * d)[module]
    rows = np.concatenate([rng.permutation(order)[: len(module)] for _ in range(_DRAWS)])
    signs = np.where(is_most, rng.choice([-1, 1], (_DRAWS, len(module))), 1)
    columns = (module + count * np.arange(_DRAWS)[:, None]).ravel()
    drawn = sparse.csc_array(((signs * weights).ravel(), (rows, columns)), shape=(d, _DRAWS * count))
    return genes.lengths(drawn).reshape(_DRAWS, count)


def _hub_tests(module: np.ndarray, old: np.ndarray, new: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlate the ranks of the genes' strengths in both data sets. Returns r and its one-sided p-value."""
    ranks = pd.DataFrame({"old": abs(old), "new": new * np.sign(old)}).groupby(module).rank()
    x, y = (ranks - ranks.groupby(module).transform("mean")).to_numpy().T
    products, *squares = (np.bincount(module, each, count) for each in (x * y, x * x, y * y))
    r, df = products / np.sqrt(np.maximum(squares[0] * squares[1], 1e-300)), (sizes_of(module, count) - 2).clip(1)
    return r, stdtr(df, -r * np.sqrt(df / np.maximum(1 - r**2, 1e-12)))


def _statistics(
    genes: NewGenes, rows: np.ndarray, module: np.ndarray, old: np.ndarray, count: int, order: np.ndarray, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the modules' statistics, and the memberships of their genes, which are the ``rows`` of the new ones."""
    weights, d = _unit_weights(module, old), len(order)
    matrix = sparse.csc_array((weights, (rows, module)), shape=(d, count))
    labels = np.full(d, -1)
    labels[rows] = module
    lengths, membership = genes.lengths(matrix), genes.memberships(labels, matrix)[rows]
    pairs = _pair_weights(module, weights, count)
    chance = (_chance_lengths(genes, module, weights, count, order, seed) ** 2 - 1) / pairs
    with_others = membership * lengths[module] - weights
    hub_corr, hub_p = _hub_tests(module, old, with_others, count)
    statistics = {
        "density": (lengths**2 - 1) / pairs,
        "density_chance": chance.mean(axis=0),
        "spread": np.maximum(chance.std(axis=0, ddof=1), np.sqrt(2 / genes.n) / pairs),
        "agreeing": np.bincount(module, with_others * old > 0, count) / sizes_of(module, count).clip(1),
        "hub_corr": hub_corr,
        "hub_p": hub_p,
    }
    return pd.DataFrame(statistics), membership


def _verdicts(table: pd.DataFrame, least_share: float, n: int) -> pd.DataFrame:
    """Return the verdict on each module that was tested, and the reason for any other than "preserved"."""
    expected = table["density_reference"]
    is_significant = table["q"] <= LEVEL
    corrected_level = LEVEL / max(table["q"].count(), 1)
    is_detectable = _tail((_DETECTED_SHARE * expected / table["spread"]).to_numpy()) <= corrected_level
    is_weak, is_split = table["density"] < least_share * expected, table["agreeing"] < _MIN_AGREEING
    cases = [
        (is_significant & ~is_weak & ~is_split, PRESERVED, ""),
        (~is_significant & ~is_detectable, CANNOT_TELL, f"{n:,} rows are too few for a module this weak"),
        (~is_significant, NOT_PRESERVED, "its genes go together no more than random ones"),
        (is_split, NOT_PRESERVED, "only some of its genes still go together"),
        (is_weak, NOT_PRESERVED, "its correlations are far weaker"),
    ]
    conditions, verdicts, reasons = (list(each) for each in zip(*cases, strict=True))
    return pd.DataFrame({"verdict": np.select(conditions, verdicts, ""), "reason": np.select(conditions, reasons, "")})


def module_preservation(
    genes: NewGenes | str, module: np.ndarray, reference: np.ndarray, places: np.ndarray, names: pd.Index, seed: int
) -> Preservation:
    """Test the modules in new data, whose variables have these ``names``. ``genes`` may be the reason that none can be.

    The other arrays give each of the modules' genes its module, its membership in the reference, and its position
    in the new data or -1.
    """
    count, membership = int(module.max(initial=-1)) + 1, np.full(len(module), np.nan)
    sizes, is_found = sizes_of(module, count), (places >= 0) & np.isfinite(reference)
    columns = ["density", "density_chance", "spread", "agreeing", "hub_corr", "hub_p"]
    table = pd.DataFrame(np.nan, range(count), columns)
    if not isinstance(genes, str):
        rows = pd.Index(genes.positions).get_indexer(pd.Index(places))
        is_found &= rows >= 0
    found = sizes_of(module[is_found], count)
    is_absent = (2 * found < sizes) | (found < _MIN_GENES)
    if not isinstance(genes, str) and (is_used := is_found & (found >= _MIN_GENES)[module]).any():
        order = np.argsort(names[genes.positions].astype(str), kind="stable")  # so the input's order does not matter
        used = rows[is_used], module[is_used], reference[is_used]
        table, membership[is_used] = _statistics(genes, *used, count, order, seed)
        table[is_absent] = np.nan
    table["density_reference"] = _reference_density(module, reference, count)
    table["z"] = (table["density"] - table["density_chance"]) / table["spread"]
    table["p"] = _tail(table["z"].to_numpy())
    table["q"] = qvalues(table["p"].to_numpy())
    table["hubs_kept"] = (qvalues(table["hub_p"].to_numpy()) <= LEVEL) & (table["hub_corr"] >= _MIN_HUB_CORR)
    if isinstance(genes, str):
        table = table.assign(verdict=CANNOT_TELL, reason=genes)
    else:
        table = table.join(_verdicts(table, genes.least_share, genes.n))
    for at in np.flatnonzero(is_absent):
        reason = f"only {found[at]:,} of its {counted(sizes[at], 'gene')} can be judged here"
        table.loc[at, ["verdict", "reason"]] = [CANNOT_TELL, reason]
    is_preserved = table["verdict"] == PRESERVED
    table = table.assign(
        n_genes=sizes, n_found=found, preserved=is_preserved, hubs_kept=table["hubs_kept"] & is_preserved
    )
    return Preservation(table[list(PRESERVATION_COLUMNS)].set_axis(module_names(count).rename("module")), membership)


_MIN_SAMPLES = 6  # fewer give no robust correlation; not tuned
_MIN_CELLS = 50  # among fewer, most genes are too rare; not tuned
_SUM_VALUES = 2**24  # that are held at a time, which take 64 MB


class _BulkGenes(NewGenes):
    least_share = 0.2  # a rule of thumb

    def __init__(self, matrix: Matrix, scaling: StandardizeOptions, given: Given | None) -> None:
        if given is not None:
            matrix, scaling = final_values(fit_side(matrix, "none", scaling, given)[0])
        transformed = transformed_sample(matrix, scaling)
        self._genes = Genes.of(transformed, given)
        self.n, self.positions = (
            round(float(self._genes.as_independent(self._genes.n))),
            np.flatnonzero(transformed.varies),
        )

    def lengths(self, weights: sparse.csc_array) -> np.ndarray:
        step = max(_SUM_VALUES // self._genes.n, 1)
        parts = (self._genes.weighted_sums(weights[:, at : at + step]) for at in range(0, weights.shape[1], step))
        return np.concatenate([np.linalg.norm(sums, axis=1) for sums in parts]).astype(np.float64)

    def memberships(self, labels: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
        return self._genes.memberships(labels, unit_rows(self._genes.weighted_sums(weights)))[1]


class _CellGenes(NewGenes):
    least_share = 0.05  # lower than in bulk, as the correlations of counts fall with the depth

    def __init__(self, matrix: Matrix, options: CountOptions) -> None:
        self._correlation = correlation = CountCorrelation(matrix, options)
        self._rows = np.flatnonzero(correlation.status[correlation.genes] == Status.ok)
        self.n, self.positions = correlation.n, correlation.genes[self._rows]

    def _for_all_genes(self, weights: sparse.csc_array) -> sparse.csc_array:
        parts = weights.data, self._rows[weights.indices], weights.indptr
        return sparse.csc_array(parts, shape=(self._correlation.d, weights.shape[1]))

    def lengths(self, weights: sparse.csc_array) -> np.ndarray:
        return sum_lengths(self._correlation, self._for_all_genes(weights))

    def memberships(self, labels: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
        r = with_sums(self._correlation, self._for_all_genes(weights))[0]
        return np.asarray(np.clip(r - depth_effects(self._correlation, r), -1, 1)[self._rows, labels])


def new_genes(
    matrix: Matrix, options: StandardizeOptions | CountOptions, design: pd.DataFrame | None = None
) -> NewGenes | str:
    """Standardise the new data as the reference was, but by its own values. If it cannot be, returns the reason."""
    (n, d), are_cells = matrix.shape, isinstance(options, CountOptions)
    least = _MIN_CELLS if are_cells else _MIN_SAMPLES
    if n < least or d < 2:
        return (
            f"it takes {counted(least, 'cell' if are_cells else 'sample')}, and there {'is' if n == 1 else 'are'} {n}"
        )
    if isinstance(options, CountOptions):
        return _CellGenes(matrix, options)
    given = None if design is None else Given.of(design, matrix.labels, is_robust=options.wraps, least_df=0)
    if given is not None and len(given.rows) - given.used_df < least:
        return f"the covariates leave too little of {counted(n, 'sample')}"
    return _BulkGenes(matrix, options, given)

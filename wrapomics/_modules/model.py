"""Score any samples or cells for the modules that were found, and tell how stable those are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.bins import bin_cells, by_cell, fit_counts
from .._counts.census import checked_depths, depth_notes, tally
from .._counts.options import CountOptions
from .._kernels.counts import add_module_terms
from .._kernels.elementwise import ColumnRules, ElementwiseMap
from .._matrix import Matrix, as_matrix
from .._new_data import check_numeric, match_names, naming_hint, none_shared, scale_notes
from .._runtime.messages import counted, listed, option_text, worded
from .._runtime.parallel import parallel_map, spans
from .._scaling.transformed import mapped
from .._schema import Part, stored
from .._stats import places_among
from .._types import Covariates
from ..transforms import Wrap
from .effects import Effects
from .finding import Genes, ModuleOptions, sizes_of, unit_rows

_MIN_PRESENT_SHARE = 0.5  # of a module's genes; with fewer, the user is told


def module_names(count: int) -> pd.Index:
    """Return M1, M2 and so on."""
    return pd.Index([f"M{number}" for number in range(1, count + 1)], dtype=object)


def matched_genes(matrix: Matrix, genes: pd.Index, module: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the column of new data that has each of the modules' ``genes``, or -1, and notes on those it lacks."""
    names = matrix.axis_labels()[1]
    places = match_names(names, genes)
    is_present = places >= 0
    if len(module) and not is_present.any():
        raise none_shared("the modules' genes", genes, names)
    check_numeric(matrix.labels, places[is_present])
    notes = []
    shares = np.bincount(module, is_present) / np.bincount(module)
    if not is_present.all():
        notes.append(f"The new data lacks {counted(int((~is_present).sum()), 'gene')} of the modules.")
    if (shares < _MIN_PRESENT_SHARE).any():
        notes.append(f"Over half of {listed(module_names(len(shares))[shares < _MIN_PRESENT_SHARE])} is missing.")
    return places, notes + naming_hint(genes, names)


def _part_sums(part: Matrix, _: slice, mapping: ElementwiseMap, loadings: sparse.csr_array) -> np.ndarray:
    """Return these rows' products with the loadings, and the sums of the squared loadings of their observed genes."""
    values = mapped(part, mapping)
    is_observed = ~np.isnan(values)
    return np.array([np.where(is_observed, values, 0) @ loadings, is_observed @ loadings.power(2)])


@dataclass(frozen=True, kw_only=True)
class ModuleModel(Part):
    """The genes that are in a module. Arrays but ``psi`` have an entry for each."""

    module: np.ndarray
    loading: np.ndarray  # a module's loadings have length 1
    psi: np.ndarray
    loc: np.ndarray  # this and the rest are fields of `ColumnRules`, which give a gene's term in its eigengene
    scale: np.ndarray
    centre: np.ndarray
    multiplier: np.ndarray
    zero: np.ndarray
    effects: Effects | None = stored(part=Effects, default=None)  # with them, the rules are for the residuals

    @classmethod
    def of(cls, to_unit_length: ElementwiseMap, module: np.ndarray, products: np.ndarray, n: int) -> ModuleModel:
        """Build the model from the members' products with their eigengenes, so that those have variance 1."""
        rules = ColumnRules(*to_unit_length.rules)._asdict()
        lengths = np.sqrt(np.bincount(module, products**2))[module]
        rules["multiplier"] = rules["multiplier"] * np.sqrt(n - 1) / lengths
        del rules["fill"]
        return cls(module=module, loading=products / lengths, psi=np.array(to_unit_length.psi_params), **rules)

    @property
    def count(self) -> int:
        """The number of modules."""
        return int(self.module.max(initial=-1)) + 1

    def eigengenes(self, matrix: Matrix, places: np.ndarray) -> np.ndarray:
        """Return the rows' eigengenes. ``places`` has each gene's column, or -1. Gaps and absent genes are skipped."""
        present = np.flatnonzero(places >= 0)
        if len(present) == 0:
            return np.full((matrix.shape[0], self.count), np.nan)
        present = present[np.argsort(places[present])]
        rules = ColumnRules(self.loc, self.scale, self.centre, self.multiplier, np.nan, self.zero).stacked()
        kind, b, c, q1, q2 = self.psi.tolist()
        entries = (self.loading[present], (np.arange(len(present)), self.module[present]))
        add = partial(
            _part_sums,
            mapping=ElementwiseMap((kind, b, c, q1, q2), rules[:, present]),
            loadings=sparse.csr_array(entries, shape=(len(present), self.count)),
        )
        totals, shares = np.concatenate(list(matrix.columns(places[present]).by_rows(add, "Eigengenes")), axis=1)
        return np.asarray(totals / np.where(shares > 0, shares, np.nan))

    def project(
        self, matrix: Matrix, genes: pd.Index, table: pd.DataFrame | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Return the eigengenes of new samples, whose variables are matched to the model's ``genes``, and notes.

        ``table`` is the samples' `given_table`.
        """
        places, notes = matched_genes(matrix, genes, self.module)
        if self.effects is not None:
            residuals, more_notes = self.effects.removed(matrix, places, table)
            matrix, places = as_matrix(residuals), np.where(places >= 0, np.arange(len(places)), -1)
            notes += more_notes
        is_present = places >= 0
        loc, scale = np.full((2, matrix.shape[1]), np.nan)
        loc[places[is_present]], scale[places[is_present]] = self.loc[is_present], self.scale[is_present]
        notes += scale_notes(matrix, np.sort(places[is_present]), loc, scale, "missing") if self.count else []
        return self.eigengenes(matrix, places), notes


_OTHER_SCALE = 1.5  # new cells whose typical gene has so many times the rate, or that much less, are doubted; not tuned
_OTHER_WIDTH = 1.25  # the same for the number of genes that the depth is summed over


def _part_scores(
    part: Matrix,
    span: slice,
    columns: np.ndarray,
    depths: np.ndarray,
    table: np.ndarray,
    module: np.ndarray,
    count: int,
) -> np.ndarray:
    sums = np.zeros((part.shape[0], count, 2))
    add_module_terms(*by_cell(part), columns, depths[span], table, module, Wrap().b, np.zeros(len(table)), sums)
    return np.where(sums[..., 1] > 0, sums[..., 0] / (sums[..., 1] + 1), np.nan).astype(part.dtype)


@dataclass(frozen=True, kw_only=True)
class CountModuleModel(Part):
    """The genes that are in a module.

    A cell's score is the best linear predictor of its module's activity: the genes' scores times their slopes, over
    the cell's information plus 1. So it does not grow with the depth, and a cell with few counts stays near 0.
    """

    module: np.ndarray
    slope: np.ndarray
    rate: np.ndarray  # this and the next two are fitted over all groups, so that the scores show how those differ
    dispersion: np.ndarray
    widening: np.ndarray
    score_centre: np.ndarray  # this and the next have an entry for each module
    score_scale: np.ndarray

    @classmethod
    def fit(
        cls,
        matrix: Matrix,
        depths: np.ndarray,
        members: np.ndarray,
        module: np.ndarray,
        slope: np.ndarray,
        options: CountOptions,
    ) -> tuple[CountModuleModel, np.ndarray]:
        """Fit the genes at the positions ``members``. Also returns the cells' scores, which have variance 1."""
        count, fits = module.max(initial=-1) + 1, np.empty((0, 3))
        if count:
            bins = bin_cells(depths, np.where(depths > 0, 0, -1))
            fits = fit_counts(matrix, members, bins, options.fit_rows, options.seed)[:, 0].astype(np.float64)
        rate, dispersion, widening = fits.T.copy()
        unscaled = {"score_centre": np.zeros(count), "score_scale": np.ones(count)}
        model = cls(module=module, slope=slope, rate=rate, dispersion=dispersion, widening=widening, **unscaled)
        scores = model.scores(matrix, depths, members)
        centre, scale = (np.asarray(each(scores, axis=0, dtype=np.float64)) for each in (np.nanmean, np.nanstd))
        scores -= centre
        scores /= scale
        return replace(model, score_centre=centre, score_scale=scale), scores

    @property
    def count(self) -> int:
        """The number of modules."""
        return len(self.score_scale)

    def scores(self, matrix: Matrix, depths: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the cells' scores, with NaN for a cell without counts. ``places`` has each gene's column, or -1."""
        present = np.flatnonzero(places >= 0)
        if len(present) == 0:
            return np.full((matrix.shape[0], self.count), np.nan, matrix.dtype)
        score = partial(
            _part_scores,
            columns=places_among(places[present], matrix.shape[1]),
            depths=depths,
            table=np.column_stack([self.rate, self.dispersion, self.widening, self.slope])[present],
            module=self.module[present].astype(np.intp),
            count=self.count,
        )
        scores = np.concatenate(list(matrix.by_rows(score, "Scoring the cells", size=matrix.sparse_part_size)))
        scores -= self.score_centre
        scores /= self.score_scale
        return scores

    def project(
        self, matrix: Matrix, genes: pd.Index, depth: Covariates | None, width: int
    ) -> tuple[np.ndarray, list[str]]:
        """Return the scores of new cells, whose genes are matched to the model's ``genes``, and notes.

        ``width`` is the number of genes in the data that was fitted.
        """
        places, notes = matched_genes(matrix, genes, self.module)
        totals, _, counts, _ = tally(matrix)
        depths = checked_depths(matrix, depth, totals)
        notes += depth_notes(depths, totals)
        if depth is None and not 1 / _OTHER_WIDTH < matrix.shape[1] / width < _OTHER_WIDTH:
            notes.append(
                f"The depth is the sum over {matrix.shape[1]:,} genes here, and the fitted data had {width:,}, which "
                f"may shift all scores. Pass {option_text('depth')} as it was taken there."
            )
        is_seen = (places >= 0) & (self.rate > 0) & (counts[places] > 0)
        if is_seen.any():
            ratio = np.median(counts[places[is_seen]] / (depths.sum() * self.rate[is_seen]))
            if not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
                notes.append(
                    f"The modules' genes have {ratio:.2g} times the share of the depth that they had in the fit. "
                    f"Unless these cells differ that much, pass {option_text('depth')} on the same scale as there."
                )
        return self.scores(matrix, depths, places), notes


# How well modules keep their genes when those are assigned anew in halves of the samples (Hennig 2007).

STABLE_FROM = 0.5  # Hennig calls a cluster dissolved if its Jaccard index is below this
_SPLITS = 5  # into two halves; with so many, a module's stability moves by about 0.03 with the seed
_MAX_STEPS = 6  # of assigning the genes and moving the eigengenes, in each half
_SETTLED = 0.005  # the share of the genes that changed their module in the last step
_MAX_VALUES = 2**25  # that are resampled, which take 128 MB. Larger data gives a sample, and seems less stable
_MANY_GROUPS = 6  # beyond so many, the halves are of groups; not tuned
_MIN_HALF = 3  # samples, for a correlation
_BLOCK_GENES = 4096  # a block size, which changes no result


class Stability(NamedTuple):
    """Each module's mean Jaccard index, and each gene's share of the halves in which it stays in its module."""

    of_modules: np.ndarray
    of_genes: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, resampled: Sequence[np.ndarray]) -> Stability:
        """Compare the modules with their labels in each half. Without a half, all is NaN."""
        sizes = sizes_of(labels)
        if not len(resampled):
            return cls(np.full(len(sizes), np.nan), np.full(len(labels), np.nan))
        indices = []
        for other in resampled:
            shared = sizes_of(np.where(other == labels, labels, -1), len(sizes))
            indices.append(shared / (sizes + sizes_of(other, len(sizes)) - shared))
        stays = np.mean([other == labels for other in resampled], axis=0)
        return cls(np.mean(indices, axis=0), np.where(labels >= 0, stays, np.nan))


def stability_table(stability: np.ndarray, sizes: np.ndarray) -> pd.DataFrame:
    """Return a row for each module."""
    table = {"n_genes": sizes, "stability": stability, "stable": stability >= STABLE_FROM}
    return pd.DataFrame(table, module_names(len(stability)).rename("module"))


def stability_notes(stability: np.ndarray) -> list[str]:
    """Return a sentence on the modules that are not stable."""
    unstable = module_names(len(stability))[stability < STABLE_FROM]
    if len(unstable) == 0:
        return []
    where = worded(python="get.module_stability, or the result's stability", command_line="the list of modules")
    return [
        f"{len(unstable):,} of {counted(len(stability), 'module')} {'is' if len(unstable) == 1 else 'are'} unstable: "
        f"{listed(unstable, 8)}. Their lists of genes change much in halves of the samples, so trust only their hubs. "
        f"See {where}."
    ]


def _reassigned(values: np.ndarray, labels: np.ndarray, weights: np.ndarray, options: ModuleOptions) -> np.ndarray:
    """Let genes, in rows of length 1, move to their closest eigengene, and the eigengenes follow, until they settle."""
    count = labels.max() + 1
    for _ in range(_MAX_STEPS):
        members = np.flatnonzero(labels >= 0)
        loadings = sparse.csr_array((weights[members], (labels[members], members)), shape=(count, len(values)))
        eigengenes = unit_rows(loadings @ values)
        before, labels, weights = labels, np.empty_like(labels), np.empty_like(weights)
        for span in spans(len(values), _BLOCK_GENES):
            r = values[span] @ eigengenes.T
            labels[span] = closest = (r if options.signed else abs(r)).argmax(axis=1)
            weights[span] = r[np.arange(len(r)), closest]
        labels[(weights if options.signed else abs(weights)) < options.least_membership] = -1
        if np.mean(labels != before) <= _SETTLED:
            break
    return labels


def resampled_stability(
    genes: Genes, labels: np.ndarray, membership: np.ndarray, options: ModuleOptions, groups: np.ndarray | None = None
) -> Stability:
    """Measure the stability of the modules among their own genes, in complementary halves of the samples.

    Small ``groups`` of a design stay whole, since one visit's residual mirrors the others'.
    """
    members, rng = np.flatnonzero(labels >= 0), np.random.default_rng(options.scaling.seed)
    if len(members) == 0 or genes.n < 2 * _MIN_HALF:
        return Stability.of(labels, [])
    n = min(genes.n, max(_MAX_VALUES // len(members), 2 * _MIN_HALF))
    samples = np.sort(rng.permutation(genes.n)[:n])
    values = genes.values(labels >= 0, samples)
    units = np.arange(n) if groups is None or groups.max() < _MANY_GROUPS else pd.factorize(groups[samples])[0]
    orders = [np.argsort(np.argsort(rng.permutation(units.max() + 1))[units], kind="stable") for _ in range(_SPLITS)]
    halves = [half for order in orders for half in np.array_split(order, 2)]

    def assign(half: np.ndarray) -> np.ndarray:
        own = values.take(half, axis=1)
        own -= own.mean(axis=1, keepdims=True)
        resampled = np.full(len(labels), -1)
        resampled[members] = _reassigned(
            unit_rows(own), labels[members], membership[members].astype(np.float32), options
        )
        return resampled

    return Stability.of(labels, parallel_map(assign, halves))

"""Score any cells for the modules that were found in counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..._kernels.counts import add_module_terms
from ..._matrix import Matrix
from ..._runtime.messages import option_text
from ..._runtime.state import Part
from ..._types import Covariates
from ...transforms import Wrap
from .._counts.binning import bin_cells
from .._counts.census import checked_depths, depth_notes, tally
from .._counts.fitting import fit_counts
from .._counts.layout import by_cell, columns_of
from .._counts.options import CountOptions
from .model import matched_genes

_OTHER_SCALE = 1.5  # new cells whose typical gene has so many times the rate, or that much less, are doubted; arbitrary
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
    """The genes that are in a module. The fields' names are stored.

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
            columns=columns_of(places[present], matrix.shape[1]),
            depths=depths,
            table=np.column_stack([self.rate, self.dispersion, self.widening, self.slope])[present],
            module=self.module[present].astype(np.intp),
            count=self.count,
        )
        scores = np.concatenate(list(matrix.by_rows(score, "Scoring the cells", cells=matrix.sparse_part_cells)))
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
        totals, _, counts, _ = tally(matrix, np.ones(matrix.shape[0], bool))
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

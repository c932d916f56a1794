"""Bring counts and intensities to the log scale on which the model works, and its predictions back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betainc, betaln, gammaincc, ndtri

from .._schema import Part, State, stored
from .._stats import along_rows, row_means, row_quantiles
from .evidence import ValueSample
from .kinds import base_name, betas_of, decide, m_values
from .normalizing import MIN_MEAN_COUNT, MIN_REFERENCE_PRESENCE, MIN_REFERENCE_VARIABLES, check_counts, median_ratios
from .skew import Straightening

# Empirical: it damps the noise of small counts, and 4 found more planted outliers than 1. See the benchmark `cohorts`.
_PSEUDO_COUNT = 4.0
_MIN_EXPECTED_COUNT = 0.1  # at the typical depth, so that no count is impossible
# These four are empirical too. With them, simulated small counts of dispersions from 0.1 to 5 are not flagged by
# chance.
_SMALL_COUNT = 5  # as a gene's median
_MIN_TELLING_MEAN = 0.5  # below this, a gene says little about dispersion
_COMMON_QUANTILE = 0.9
_DISPERSION_MARGIN = 1.5
_BOUNDED_FROM = 2.0  # normal scores of counts beyond this are checked against a distribution of counts


def _least_dispersions(X: np.ndarray, medians: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return a negative binomial dispersion for each gene of small counts, and 0 for the others.

    It is the moment estimate without the gene's highest value, or what such genes commonly have if that is more.
    """
    dispersions = np.zeros(len(X))
    small = np.flatnonzero(medians < _SMALL_COUNT)
    values = X[small] / depths
    values[np.arange(len(small)), np.nan_to_num(values).argmax(axis=1)] = np.nan
    means = row_means(values)
    excess = row_means((values - means[:, None]) ** 2) - means * np.mean(1 / depths)
    own = excess / np.maximum(means, 1e-9) ** 2
    is_telling = means >= _MIN_TELLING_MEAN
    common = np.quantile(own[is_telling], _COMMON_QUANTILE) if is_telling.any() else 1.0
    dispersions[small] = np.maximum(own, max(common, 0)) * _DISPERSION_MARGIN
    return dispersions


def _upper_tails(counts: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the negative binomial mid-p values of high counts: the chance of more, plus half that of as many."""
    log_chances = -counts * np.log1p(size / mean) - size * np.log1p(mean / size) - betaln(counts + 1, size)
    chances = np.exp(np.minimum(log_chances - np.log(counts + size), 0))
    return np.minimum(betainc(counts + 1, size, mean / (mean + size)) + chances / 2, 1)


@dataclass(frozen=True, kw_only=True)
class ValueScale(Part):
    """How values become log2(value / depth + pseudo_count), unless their ``kind`` is ``"none"``.

    Of that kind, betas become M-values, plain measures are straightened, and logs stay as they are.
    """

    kind: str
    detected_kind: str  # what the values looked like, which the user may have overruled
    pseudo_count: float
    typical: np.ndarray = stored("var")  # each variable's value at a depth of 1
    is_reference: np.ndarray = stored("var")  # whether it takes part in the depth
    least_dispersion: np.ndarray = stored("var")  # of small counts, which the log scale describes badly; else 0
    what: str  # as in a `Decision`
    log_base: float
    zeros_are_gaps: bool  # of logs
    straightening: Straightening = stored("var", part=Straightening)  # of no variable, unless the values are measures

    def variables(self, chosen: slice | np.ndarray) -> Self:
        straightening = self.straightening.variables(chosen if self.what == "measures" else slice(0))
        parts = {name: own[chosen] for name, own in self.per_variable().items()}
        return replace(self, straightening=straightening, **parts)

    def to_state(self) -> dict[str, Any]:
        """Leave out a straightening of no variable: anndata 0.12.2 cannot open an h5ad lazily if an array is empty."""
        state = dict(super().to_state())
        if not len(self.straightening.loc):
            del state["straightening"]
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the scale. One that was stored without ``what`` took values of no kind as they were."""
        return super().from_state({**Part.to_state(ValueScale.bare(str(state["kind"]), 0.0)), **state})

    @classmethod
    def bare(cls, kind: str, pseudo_count: float, d: int = 0, log_base: float = 2.0) -> ValueScale:
        """Return a scale for d variables that has no reference for depths."""
        return cls(
            kind=kind,
            detected_kind=kind,
            pseudo_count=pseudo_count,
            typical=np.zeros(d),
            least_dispersion=np.zeros(d),
            is_reference=np.zeros(d, bool),
            what=kind,
            log_base=log_base,
            zeros_are_gaps=False,
            straightening=Straightening.of(np.empty((0, 1))),
        )

    @classmethod
    def of(cls, X: np.ndarray, kind: str, sample: ValueSample) -> ValueScale:
        """Settle the kind from a ``sample`` of X, and choose the reference for depths."""
        detected = decide(sample)
        found = detected if kind == "auto" else decide(sample, kind)
        kind, detected_kind = ("none" if each.what == "betas" else each.kind for each in (found, detected))
        pseudo_count = _PSEUDO_COUNT if kind == "counts" else 0.0 if kind == "none" else sample.pseudo_count()
        scale = cls.bare(kind, pseudo_count, len(X), found.base)
        scale = replace(scale, detected_kind=detected_kind, what=found.what, zeros_are_gaps=found.zeros_are_gaps)
        if found.what == "measures":
            return replace(scale, straightening=Straightening.of(scale.measured(X)))
        if kind == "none":
            return scale
        X = scale.measured(X)
        medians = row_quantiles(X, 0.5)
        typical = np.nan_to_num(medians)
        if kind == "counts":
            is_reference = (typical >= MIN_MEAN_COUNT) & ((X == 0).mean(axis=1) <= 1 - MIN_REFERENCE_PRESENCE)
            if is_reference.sum() < MIN_REFERENCE_VARIABLES:
                typical = row_means(X)
        else:
            presence = (X > 0).mean(axis=1)
            is_reference = (typical > pseudo_count) & (presence >= min(MIN_REFERENCE_PRESENCE, np.median(presence)))
        scale = replace(scale, typical=typical, is_reference=is_reference)
        if kind != "counts":
            return scale
        return replace(scale, least_dispersion=_least_dispersions(X, medians, scale.depths(X)))

    @property
    def description(self) -> str:
        """What the values were taken for, in a few words."""
        names = {
            "logs": f"{base_name(self.log_base)} values",
            "measures": "plain measures",
            "none": "values as they are",
        }
        return names.get(self.what, self.what)

    @property
    def has_depths(self) -> bool:
        """Whether there are enough variables to tell a sample's depth."""
        return (len(self.typical) if self.kind == "counts" else int(self.is_reference.sum())) >= MIN_REFERENCE_VARIABLES

    def measured(self, X: np.ndarray) -> np.ndarray:
        """Return the values with NaN for all that are no measurement of this kind."""
        is_measured = np.isfinite(X) & (X != 0) if self.zeros_are_gaps else np.isfinite(X)
        if self.kind == "counts":
            check_counts(X[is_measured & (X < 0)], "kind")
        elif self.kind == "intensities":
            is_measured &= X >= 0 if self.pseudo_count else X > 0
        if self.pseudo_count and len(X) >= MIN_REFERENCE_VARIABLES:
            is_measured &= (is_measured & (X > 0)).any(axis=0)  # a library without reads
        return X if is_measured.all() else np.where(is_measured, X, np.nan)

    def depths(self, X: np.ndarray) -> np.ndarray:
        """Return each sample's median ratio to the typical values. Where that fails, counts go by their total."""
        depths = np.zeros(X.shape[1])
        if self.is_reference.sum() >= MIN_REFERENCE_VARIABLES:
            typical = self.typical[self.is_reference]
            depths = along_rows(lambda rows: median_ratios(rows.compress(self.is_reference, axis=1), typical), X.T)
        if self.kind == "counts" and self.has_depths and not (depths > 0).all():
            totals = np.nansum(X, axis=0) / np.maximum(self.typical @ ~np.isnan(X), 1e-300)
            depths = np.where(depths > 0, depths, totals)
        return np.where(depths > 0, depths, 1.0)

    def to_logs(self, X: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return measured values on the model's scale."""
        if self.what == "measures":
            return self.straightening.forward(X)
        if self.what == "betas":
            return m_values(X)
        return X if self.kind == "none" else np.log2(X / depths + self.pseudo_count)

    def from_logs(self, logs: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Undo `to_logs`."""
        if self.what == "measures":
            return self.straightening.backward(logs)
        if self.what == "betas":
            return betas_of(logs)
        return logs if self.kind == "none" else np.maximum(np.exp2(logs) - self.pseudo_count, 0) * depths

    def log_fold_changes(self, X: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return log2(observed / predicted), with 1 added to both where zeros are measurements.

        Logs give their difference in log2. Betas and plain measures give their plain difference.
        """
        added = min(self.pseudo_count, 1.0)
        if self.kind == "none":
            return np.asarray((X - predicted) * math.log2(self.log_base))
        return np.asarray(np.log2((X + added) / (predicted + added)))

    def from_fold_changes(self, changes: np.ndarray, predicted: np.ndarray | float) -> np.ndarray:
        """Undo `log_fold_changes`, up to rounding."""
        if self.kind == "none":
            return np.asarray(predicted + changes / math.log2(self.log_base))
        added = min(self.pseudo_count, 1.0)
        values = (predicted + added) * np.exp2(changes) - added
        return np.where(values > 1e-4 * added, values, 0)

    def _expected_counts(self, logs: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self.from_logs(logs, depths), _MIN_EXPECTED_COUNT * depths))

    def shot_noise(self, logs: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return the variance on the model's scale that Poisson counts have, to first order."""
        mean = self._expected_counts(logs, depths)
        return np.asarray(mean / ((mean + self.pseudo_count * depths) * np.log(2)) ** 2)

    def bound_scores(
        self, scores: np.ndarray, counts: np.ndarray, logs: np.ndarray, errors: np.ndarray, depths: np.ndarray, n: int
    ) -> None:
        """Lower, in place, those normal scores that small counts cannot justify. Variables are in rows.

        A high count is at most as surprising as under the negative binomial with the predicted ``logs`` and their
        standard ``errors``, and a low one as under the Poisson distribution, both by mid-p values. The
        predictions rest on ``n`` samples.
        """
        samples, variables = np.divmod(np.flatnonzero(abs(scores.T) > _BOUNDED_FROM), max(len(scores), 1))
        chosen, depth = (variables, samples), depths[samples]
        count, score = counts[chosen], scores[chosen]
        mean = self._expected_counts(logs[chosen], depth)
        variance = (errors[chosen] * np.log(2) * (mean + self.pseudo_count * depth)) ** 2
        least = self.least_dispersion[variables] + depth / (n * mean)  # the last term is the error of the mean
        size = 1 / np.maximum((variance - mean) / mean**2, least)
        tails, is_high = np.empty(len(score)), score > 0
        tails[is_high] = _upper_tails(count[is_high], mean[is_high], size[is_high])
        tails[~is_high] = gammaincc([np.maximum(count[~is_high], 1e-9), count[~is_high] + 1], mean[~is_high]).mean(0)
        bound = np.maximum(-ndtri(tails), _BOUNDED_FROM)
        scores[chosen] = np.clip(score, -bound, bound)

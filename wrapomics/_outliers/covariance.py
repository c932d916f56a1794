"""Predict each value from the same variable in the other samples.

A variable's values are taken as normal, with the covariance S + λI between samples. S is estimated from all the other
variables, and λ is the variable's own noise. With P the inverse, the error of predicting a value from the rest of its
variable is (Py)ᵢ / Pᵢᵢ, and its variance goes as 1 / Pᵢᵢ. Sherman and Morrison's formula takes the variable itself out
of S, so nothing is refitted. Each round wraps the errors, so that outliers lose their pull on the other samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import softmax

from .._design.matrix import ColumnSpace
from .._kernels.linear import condition_on_observed, new_scratch
from .._schema import Part, stored
from .._stats import by_blocks, evenly_spaced, row_means, row_quantiles, row_scales, sum_over_blocks, wrapped

# The candidates for λ, in units of the variance of a variable's errors. They run from all shared to none.
_NOISE_LEVELS = np.array([0.03, 0.1, 0.3, 1, 3, 10, 100, 10_000])
_SAMPLED_VARIABLES = 4096  # for a sample's scale; its standard error is then about 1%
_MIN_SCALE = 1e-3  # of the errors, in z-scores; below this a variable is a copy of others
# A precision below this share of what the sample has in other variables is rounding error: the value has no support.
_MIN_PRECISION = 1e-4

# The rest are empirical, not derived. `python -m benchmarks cohorts` measures the resulting precision and error rates.
_ROUNDS = 6
# The first rounds wrap hard, so that several outliers in one variable cannot hide each other. The later ones let real
# differences back in, once the other variables predict them.
_RESISTANT_ROUNDS = 3
_MANY_GAPS = 0.4  # each round removes only the observed share of what a new sample's first guesses got wrong
_ROUNDS_WITH_MANY_GAPS = 30
_FIRST_WIDTH = 2.0  # of the wrapping function, before there is a prediction
# The fewer the samples, the harder one value pulls. So ψ is the paper's up to this many, and then widens as √n.
_SMALL_COHORT = 12
_MAX_WIDTH = 2.5
_SAMPLE_SCALE_PRIOR = 30  # the scale that all samples have in common weighs as much as this many variables
_MAX_GAP_VARIANCE = 4.0  # what a gap adds to its sample's variance in S, in units of the variance of the errors

# A repeat of a fitted sample. Its median error is under this, where that of any other sample is about 0.67.
_MAX_TWIN_ERROR = 0.2
_MIN_TWIN_LENGTH = 0.75  # of its axes, squared, over the 1 - leverage that is due; a mean of two samples has a half
_MIN_TWIN_VARIABLES = 1.5  # for each sample; with no more variables than samples, the scores span anything
_TWIN_ROUNDS = 12

# In standard deviations, and in samples. They are conventions: what is rare among normal values, and a small family.
_EXTREME, _ORDINARY = 3.0, 2.5
_FEW_SAMPLES, _FEW_SHARE = 4, 0.05


class Prediction(NamedTuple):
    """Predictions in z-scores, and the variances of their errors relative to the variable's mean variance.

    Both are NaN where no observed value supports a prediction.
    """

    values: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, kw_only=True)
class SampleCovariance(Part):
    """What new samples need of the fit: each variable's coordinates on the eigenvectors of S."""

    eigenvalues: np.ndarray
    width: float  # of the wrapping function
    scores: np.ndarray = stored("var")
    coefficients: np.ndarray = stored("var")  # of the design
    weight: np.ndarray = stored("var")  # turns z-scores into the units of S
    noise: np.ndarray = stored("var")  # a position in `_NOISE_LEVELS`
    mean_variance: np.ndarray = stored("var")  # the mean of 1 / Pᵢᵢ, as it would be without gaps
    scale: np.ndarray = stored("var")  # of the errors, in z-scores
    informative: np.ndarray = stored("var")  # whether the variable went into S

    def subset(self, chosen: np.ndarray) -> SampleCovariance:
        """Return the model for some of the variables, with S estimated from those alone."""
        part = self.variables(chosen)
        kept = part.scores[part.informative].astype(np.float64)
        eigenvalues, rotation = linalg.eigh(kept.T @ kept / max(len(kept), 1))
        scores = (part.scores @ rotation).astype(np.float32)
        return replace(part, eigenvalues=np.maximum(eigenvalues, 0), scores=scores)

    @cached_property
    def _inverse_spectra(self) -> np.ndarray:
        return np.asarray(1 / (self.eigenvalues + _NOISE_LEVELS[:, None]))

    @cached_property
    def _shrunk_scores(self) -> np.ndarray:
        return np.asarray(self.scores * self._inverse_spectra.astype(np.float32)[self.noise])

    @cached_property
    def _leverages(self) -> np.ndarray:
        """Each variable's pull on its own prediction in a new sample."""
        pulls = np.einsum("jk,jk->j", self.scores, self._shrunk_scores, dtype=np.float64)
        return np.asarray(np.minimum(pulls * self.informative / max(self.informative.sum(), 1), 1 - _MIN_PRECISION))

    def twins(self, deviations: np.ndarray, leverages: np.ndarray) -> np.ndarray:
        """Return the axes of the fitted sample that each new one repeats, or zeros. It may differ in many variables.

        ``deviations`` are z-scores less the baseline. The scores span the fitted samples, noise and all, so they
        explain such a sample far better than they can any other.
        """
        k, chosen = self.scores.shape[1], self._compared
        axes = np.zeros((k, deviations.shape[1]), np.float32)
        if len(chosen) < _MIN_TWIN_VARIABLES * k:
            return axes
        scores, Y = self.scores[chosen], (deviations[chosen] * self.weight[chosen, None]).astype(np.float32)
        first = wrapped(deviations[chosen], _FIRST_WIDTH * self.width) * self.weight[chosen, None]
        found = self._twin_regression @ first.astype(np.float32)
        seen = np.maximum(row_means(~np.isnan(Y).T), 1 / len(Y))
        least = _MIN_TWIN_LENGTH * np.maximum(1 - leverages, 0.1)
        if not len(likely := np.flatnonzero((found**2).sum(axis=0) > least * seen**2 / 3)):
            return axes
        Y, found, seen = Y[:, likely], found[:, likely], seen[likely]
        for _ in range(_TWIN_ROUNDS):
            errors = Y - scores @ found
            spread = np.maximum(row_quantiles(abs(errors).T, 0.5), _MIN_SCALE)
            found += self._twin_regression @ wrapped(errors, 2 * spread).astype(np.float32)
        is_twin = spread < _MAX_TWIN_ERROR * (1 - k / (seen * len(Y)))
        is_twin &= (found**2).sum(axis=0) > least[likely]
        axes[:, likely] = found * is_twin
        return axes

    @cached_property
    def _compared(self) -> np.ndarray:
        return evenly_spaced(self.informative, max(_SAMPLED_VARIABLES, 4 * self.scores.shape[1]))

    @cached_property
    def _twin_regression(self) -> np.ndarray:
        scores = self.scores[self._compared].astype(np.float64)
        return np.asarray(np.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True) @ scores.T, np.float32)

    def _regress(
        self, clean: np.ndarray, observed_share: np.ndarray, twins: np.ndarray
    ) -> tuple[np.ndarray, Prediction]:
        """Regress new samples on the cohort's, across variables. Returns the fit, and the fit without each variable."""
        d = max(self.informative.sum(), 1)
        used = (clean * self.informative[:, None]).astype(np.float32)  # else the scores would be copied to float64
        covariances = self.scores.T @ used / d
        fitted = self._shrunk_scores @ covariances
        leverage = self._leverages[:, None]
        unexplained = (used * used).sum(axis=0) / d - (self._inverse_spectra @ covariances**2)[self.noise]
        if twins.any():  # take their direction out of the inverse of S + λI
            precisions = np.maximum(self._inverse_spectra @ twins**2, 1e-300)[self.noise]
            along, own = (self._inverse_spectra @ (twins * covariances))[self.noise], self._shrunk_scores @ twins
            fitted = fitted - own * along / precisions
            leverage = leverage - self.informative[:, None] * own**2 / (d * precisions)
            unexplained += along**2 / precisions
        unexplained -= (clean - fitted) ** 2 * self.informative[:, None] / (d * (1 - leverage))
        variances = _NOISE_LEVELS[self.noise, None] + np.maximum(unexplained, 0) / observed_share
        return fitted, Prediction((fitted - leverage * clean) / (1 - leverage), variances / self.mean_variance[:, None])

    def predict(
        self, Z: np.ndarray, design: np.ndarray, leverages: np.ndarray
    ) -> tuple[Prediction, np.ndarray, np.ndarray]:
        """Predict new samples, given their rows of the design and those rows' leverages.

        One that repeats a fitted sample is predicted from the others, as that sample would predict its very noise.
        Also returns the design's baseline, and which samples are such repeats.
        """
        baseline = self.coefficients @ design.T
        twins = self.twins(Z - baseline, leverages)
        if (is_twin := np.asarray(twins.any(axis=0))).any():
            leverages = np.where(is_twin, leverages / np.maximum(1 - leverages, 0.01), leverages)
            baseline = baseline - is_twin * leverages * (self.scores @ twins) / self.weight[:, None]
        has_many_gaps = np.isnan(Z[self.informative]).sum(axis=0) > _MANY_GAPS * self.informative.sum()
        results = np.empty((2, *Z.shape))
        for chosen, rounds in ((~has_many_gaps, _ROUNDS), (has_many_gaps, _ROUNDS_WITH_MANY_GAPS)):
            if chosen.any():
                own = (each[..., chosen] for each in (Z, baseline, leverages, twins))
                results[:, :, chosen] = self._predict(rounds, *own)
        return Prediction(*results), baseline, is_twin

    def _predict(
        self, rounds: int, Z: np.ndarray, baseline: np.ndarray, leverages: np.ndarray, twins: np.ndarray
    ) -> Prediction:
        # A new sample less its baseline is one more contrast. These weights give it the units of the others.
        weight = self.weight[:, None] / np.sqrt(1 + leverages)
        Y = (Z - baseline) * weight
        is_gap = np.isnan(Y)
        observed_share = np.maximum(row_means(~is_gap[self.informative].T), 1 / len(Z))
        clean = wrapped(Z - baseline, _FIRST_WIDTH * self.width) * weight
        for _ in range(rounds):
            fitted, (predicted, variances) = self._regress(clean, observed_share, twins)
            spread = self.scale[:, None] * np.sqrt(variances) * self.weight[:, None]
            z = (Y - predicted) / spread
            target = predicted + spread * wrapped(z, self.width * sample_scales(z, self.informative))
            clean = np.where(is_gap, fitted, (clean + target) / 2)
        return Prediction(baseline + predicted / weight, variances * (1 + leverages))


def sample_scales(z: np.ndarray, informative: np.ndarray) -> np.ndarray:
    """Return each sample's scale over the variables, shrunk towards 1 if those are few."""
    sampled = z[evenly_spaced(informative, _SAMPLED_VARIABLES)].T
    count = (~np.isnan(sampled)).sum(axis=1)
    return np.asarray(np.maximum(row_scales(sampled), _MIN_SCALE) ** (count / (count + _SAMPLE_SCALE_PRIOR)))


class _Eigensystem:
    """The eigenvectors of S among the contrasts, which are what the design cannot explain."""

    def __init__(self, covariance: np.ndarray, contrasts: np.ndarray, n_variables: int, has_gaps: bool) -> None:
        eigenvalues, vectors = linalg.eigh(contrasts.T @ covariance @ contrasts, driver="evd")
        self.n_variables = n_variables
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.axes = contrasts @ vectors
        self.inverse_spectra = 1 / (self.eigenvalues + _NOISE_LEVELS[:, None])
        self.diagonals = self.inverse_spectra @ (self.axes**2).T
        self.precisions = [self.axes * inverse @ self.axes.T for inverse in self.inverse_spectra] if has_gaps else []

    def _choose_noise(self, scores: np.ndarray, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's noise level, and the factor by which leaving the variable out of S raises Py.

        The level is the posterior median under a flat prior. With few samples, the likeliest is mostly an extreme one.
        """
        squares = scores**2 @ self.inverse_spectra.T
        factors = 1 / np.maximum(1 - squares * informative[:, None] / self.n_variables, 1e-12)
        log_determinants = -np.log(self.inverse_spectra).sum(axis=1) - np.log(factors)
        log_likelihoods = -(scores.shape[1] * np.log(squares * factors + 1e-300) + log_determinants) / 2
        noise = (softmax(log_likelihoods, axis=1).cumsum(axis=1) < 0.5).sum(axis=1)
        return noise, factors[np.arange(len(noise)), noise]

    def predict(
        self, Y: np.ndarray, is_gap: np.ndarray, informative: np.ndarray
    ) -> tuple[Prediction, np.ndarray, np.ndarray, np.ndarray]:
        """Predict every value of Y, whose gaps hold guesses. Also returns the scores, noise levels and mean variances.

        The mean is what a variable would have without gaps, so that variables with few values compare with the others.
        """
        scores = Y @ self.axes
        noise, factors = self._choose_noise(scores, informative)
        U = (scores * self.inverse_spectra[noise]) @ self.axes.T
        gains = factors * informative / self.n_variables
        gradient = U * factors[:, None]
        diagonal = self.diagonals[noise] + gains[:, None] * U * U
        mean_variance = (1 / diagonal).mean(axis=1)
        values = Y.copy()
        n_gaps = is_gap.sum(axis=1)
        scratch = new_scratch(Y.shape[1], int(n_gaps.max(initial=0)))
        for level in np.unique(noise[n_gaps > 0]):
            rows = np.flatnonzero((noise == level) & (n_gaps > 0))
            updated = values[rows], gradient[rows], diagonal[rows]
            condition_on_observed(self.precisions[level], U[rows], gains[rows], is_gap[rows], *scratch, *updated)
            values[rows], gradient[rows], diagonal[rows] = updated
        diagonal[~(diagonal > _MIN_PRECISION * self.diagonals[noise])] = np.nan
        return (
            Prediction(values - gradient / diagonal, 1 / (diagonal * mean_variance[:, None])),
            scores,
            noise,
            mean_variance,
        )


def _restart_contradicted(Z: np.ndarray, predicted: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the variables in which a few extreme values make an ordinary one look wrong, as two ill relatives do.

    Z and its predictions are in the cohort's standard deviations. Returns the rows, and for each the values to start
    again from: 0 for the extreme ones, the ordinary one itself, and else NaN.
    """
    is_contradicted = (abs(predicted) > _EXTREME) & (abs(errors) > _EXTREME) & (abs(Z) < _ORDINARY)
    rows = np.flatnonzero(is_contradicted.any(axis=1))
    restarted = np.full((len(rows), Z.shape[1]), np.nan, np.float32)
    for side in (-1, 1):
        is_ordinary = is_contradicted[rows] & (side * predicted[rows] > 0)
        is_extreme = side * Z[rows] > _EXTREME
        are_few = is_extreme.sum(axis=1) <= max(_FEW_SAMPLES, _FEW_SHARE * Z.shape[1])
        applies = (is_ordinary.any(axis=1) & is_extreme.any(axis=1) & are_few)[:, None]
        restarted = np.where(applies & is_ordinary, Z[rows], np.where(applies & is_extreme, 0, restarted))
    return rows, restarted


class CovarianceFit(NamedTuple):
    """The model, its predictions of the fitted samples, and their values with outliers wrapped and gaps filled."""

    model: SampleCovariance
    prediction: Prediction
    clean: np.ndarray
    axes: np.ndarray  # each sample's coordinates on the eigenvectors of S


def fit_covariance(Z: np.ndarray, space: ColumnSpace, informative: np.ndarray, min_scale: np.ndarray) -> CovarianceFit:
    """Fit the model to z-scores. Only ``informative`` variables go into S, and no scale falls below ``min_scale``."""
    d, n = Z.shape
    contrasts = space.contrasts()
    is_gap = np.isnan(Z)
    width = float(np.clip(np.sqrt(n / _SMALL_COHORT), 1, _MAX_WIDTH))
    min_scale = np.maximum(min_scale, _MIN_SCALE)
    clean = wrapped(Z, _FIRST_WIDTH * width)
    sample_spreads = sample_scales(Z, informative).astype(np.float32)
    predicted, variances, z = np.ones((3, d, n), np.float32)
    scores = np.empty((d, contrasts.shape[1]), np.float32)
    coefficients = np.empty((d, space.from_coordinates.shape[1]))
    noise = np.empty(d, np.int8)
    scale, weight, mean_variance = np.ones((3, d))

    def sum_products(span: slice) -> np.ndarray:
        Y = (clean[span] * weight[span, None])[informative[span]]
        products = Y.T @ Y
        gap_variances = np.fmin(variances[span], _MAX_GAP_VARIANCE) * is_gap[span]
        products[np.diag_indices(n)] += informative[span] @ gap_variances
        return np.asarray(products)

    def predict(span: slice) -> None:
        prediction, scores[span], noise[span], mean_variance[span] = system.predict(
            clean[span] * weight[span, None], is_gap[span], informative[span]
        )
        coefficients[span] = space.coefficients(clean[span])
        predicted[span] = prediction.values / weight[span, None]
        variances[span] = prediction.variances
        errors = (Z[span] - predicted[span]) / np.sqrt(variances[span])
        scale[span] = np.maximum(row_scales(errors, resistant=resistant), min_scale[span])
        z[span] = errors / scale[span, None]

    def wrap_errors(span: slice) -> None:
        rows, restarted = _restart_contradicted(Z[span] / sample_spreads, predicted[span] / sample_spreads, z[span])
        target = predicted[span] + scale[span, None] * np.sqrt(variances[span]) * wrapped(z[span], widths)
        damped = np.where(is_gap[span], target, (clean[span] + target) / 2)
        clean[span] = np.where(np.isnan(damped), clean[span], damped)
        clean[span][rows] = np.where(np.isnan(restarted), clean[span][rows], restarted * sample_spreads)

    for round_number in range(_ROUNDS):
        resistant = round_number < _RESISTANT_ROUNDS
        weight[:] = 1 / scale
        covariance = sum_over_blocks(sum_products, Z) / informative.sum()
        system = _Eigensystem(covariance, contrasts, int(informative.sum()), bool(is_gap.any()))
        by_blocks(predict, Z)
        widths = (1 if resistant else width) * sample_scales(z, informative)
        by_blocks(wrap_errors, Z)
    model = SampleCovariance(
        eigenvalues=system.eigenvalues,
        width=width,
        scores=scores,
        coefficients=coefficients,
        weight=weight,
        noise=noise,
        mean_variance=mean_variance,
        scale=scale,
        informative=informative,
    )
    return CovarianceFit(model, Prediction(predicted, variances), clean, system.axes)

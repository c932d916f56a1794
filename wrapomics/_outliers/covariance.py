"""Predict each value from the same variable in the other samples.

A variable's values are taken as normal, with the covariance S + λI between samples. S is estimated from all the other
variables, and λ is the variable's own noise. With P the inverse, the error of predicting a value from the rest of its
variable is (Py)ᵢ / Pᵢᵢ, and its variance goes as 1 / Pᵢᵢ. Sherman and Morrison's formula takes the variable itself out
of S, so nothing is refitted. Each round wraps the errors, so that outliers lose their pull on the other samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg
from scipy.special import softmax

from .._design.matrix import ColumnSpace
from .._kernels.linear import condition_on_observed, new_scratch
from .._schema import Part, State, stored
from .._stats import by_blocks, row_counts, row_means, row_quantiles, row_scales, sum_over_blocks, wrapped
from .sampling import Informative

# The candidates for λ, in units of the variance of a variable's errors. They run from all shared to none.
# Between two of them the precisions are mixed, as a step from one to the next moves a normal score by up to 0.4.
_NOISE_LEVELS = np.array([0.03, 0.1, 0.3, 1, 3, 10, 100, 10_000])
_SAMPLED_VARIABLES = 4096  # for a sample's scale; its standard error is then about 1%
_MIN_SCALE = 1e-3  # of the errors, in z-scores; below this a variable is a copy of others
# A precision below this share of what the sample has in other variables is rounding error: the value has no support.
_MIN_PRECISION = 1e-4
# With this many variables for each sample, and weights up to this, float32 changes most normal scores by under 1e-5.
_MANY_VARIABLES, _MAX_SQUARED_WEIGHT = 10, 25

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
_HOPELESS_ERROR, _SETTLED_SHARE = 0.3, 0.99  # a larger median error, of which a round leaves this much, is no twin's

# In standard deviations, and in samples. They are conventions: what is rare among normal values, and a small family.
_EXTREME, _ORDINARY = 3.0, 2.5
_FEW_SAMPLES, _FEW_SHARE = 4, 0.05


def as_column(values: np.ndarray) -> np.ndarray:
    """Return a number for each variable as a float32 column, which leaves arithmetic on a block in float32."""
    return values.astype(np.float32)[:, None]


def _shares_of_levels(noise: np.ndarray, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return for each position in `_NOISE_LEVELS`, which need not be whole, the share of every level."""
    return np.asarray(np.maximum(1 - abs(noise[:, None] - np.arange(len(_NOISE_LEVELS))), 0), dtype)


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
    noise_mix: np.ndarray = stored("var")  # the share of the next level
    mean_variance: np.ndarray = stored("var")  # the mean of 1 / Pᵢᵢ, as it would be without gaps
    scale: np.ndarray = stored("var")  # of the errors, in z-scores
    informative: np.ndarray = stored("var")  # whether the variable went into S
    tickets: np.ndarray = stored("var")  # see `Informative`

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the model, which may have been stored without mixed noise levels and without tickets."""
        zeros = np.zeros(len(state["scale"]), np.uint16)
        return super().from_state({"noise_mix": zeros, "tickets": zeros, **state})

    @property
    def pool(self) -> Informative:
        """The variables that went into S, to draw from."""
        return Informative(self.informative, self.tickets)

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
    def _level_shares(self) -> np.ndarray:
        return _shares_of_levels(self.noise + self.noise_mix)

    def _at_own_level(self, at_levels: np.ndarray) -> np.ndarray:
        """Turn a row for each noise level into one for each variable."""
        return np.asarray(self._level_shares @ at_levels.astype(np.float32))

    @cached_property
    def _shrunk_scores(self) -> np.ndarray:
        return np.asarray(self.scores * self._at_own_level(self._inverse_spectra))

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
        spread = np.full(len(likely), np.inf)
        for _ in range(_TWIN_ROUNDS):
            errors = Y - scores @ found
            before, spread = spread, np.maximum(row_quantiles(abs(errors).T, 0.5), _MIN_SCALE)
            if (spread > np.maximum(_SETTLED_SHARE * before, _HOPELESS_ERROR)).all():
                return axes
            found += self._twin_regression @ wrapped(errors, 2 * spread).astype(np.float32)
        is_twin = spread < _MAX_TWIN_ERROR * (1 - k / (seen * len(Y)))
        is_twin &= (found**2).sum(axis=0) > least[likely]
        axes[:, likely] = found * is_twin
        return axes

    @cached_property
    def _compared(self) -> np.ndarray:
        return self.pool.sampled(max(_SAMPLED_VARIABLES, 4 * self.scores.shape[1]))

    @cached_property
    def _twin_regression(self) -> np.ndarray:
        scores = self.scores[self._compared].astype(np.float64)
        return np.asarray(np.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True) @ scores.T, np.float32)

    def _regress(
        self, clean: np.ndarray, observed_share: np.ndarray, twins: np.ndarray
    ) -> tuple[np.ndarray, Prediction]:
        """Regress new samples on the cohort's, across variables. Returns the fit, and the fit without each variable."""
        d = max(self.informative.sum(), 1)
        share = as_column(self.informative / d)  # of each variable in S
        covariances = self.scores.T @ (clean * share)
        fitted = self._shrunk_scores @ covariances
        leverage = as_column(self._leverages)
        at_levels = (share * clean * clean).sum(axis=0, dtype=np.float64) - self._inverse_spectra @ covariances**2
        if twins.any():  # take their direction out of the inverse of S + λI
            precisions = np.maximum(self._inverse_spectra @ twins**2, 1e-300)
            along, own = self._inverse_spectra @ (twins * covariances), self._shrunk_scores @ twins
            fitted = fitted - own * self._at_own_level(along / precisions)
            leverage = leverage - share * own**2 / (self._level_shares @ precisions)
            at_levels += along**2 / precisions
        unexplained = self._at_own_level(at_levels) - (clean - fitted) ** 2 * (share / (1 - leverage))
        variances = 1 / self._at_own_level(1 / _NOISE_LEVELS[:, None]) + np.maximum(unexplained, 0) / observed_share
        left_out = (fitted - leverage * clean) / (1 - leverage)
        return fitted, Prediction(left_out, variances / as_column(self.mean_variance))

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
        baseline = baseline.astype(np.float32)
        results = np.empty((2, *Z.shape), np.float32)
        for chosen, rounds in ((~has_many_gaps, _ROUNDS), (has_many_gaps, _ROUNDS_WITH_MANY_GAPS)):
            if chosen.any():
                own = (each.compress(chosen, axis=-1) for each in (Z, baseline, leverages, twins))
                results[:, :, chosen] = self._predict(rounds, *own)
        return Prediction(*results), baseline, is_twin

    def _predict(
        self, rounds: int, Z: np.ndarray, baseline: np.ndarray, leverages: np.ndarray, twins: np.ndarray
    ) -> Prediction:
        # A new sample less its baseline is one more contrast. These weights give it the units of the others.
        inflation = (1 + leverages).astype(np.float32)
        weight = as_column(self.weight) / np.sqrt(inflation)
        Y = (Z - baseline) * weight
        is_gap = np.isnan(Y)
        observed_share = np.maximum(row_means(~is_gap[self.informative].T), 1 / len(Z)).astype(np.float32)
        clean = wrapped(Z - baseline, _FIRST_WIDTH * self.width) * weight
        sampled = sampled_variables(self.pool)
        for _ in range(rounds):
            fitted, (predicted, variances) = self._regress(clean, observed_share, twins)
            spread = as_column(self.scale * self.weight) * np.sqrt(variances)
            z = (Y - predicted) / spread
            target = predicted + spread * wrapped(z, self.width * sample_scales(z[sampled]))
            clean = np.where(is_gap, fitted, (clean + target) / 2).astype(np.float32, copy=False)
        return Prediction(baseline + predicted / weight, variances * inflation)


def sampled_variables(informative: Informative) -> np.ndarray:
    """Return the positions of the variables for `sample_scales`."""
    return informative.sampled(_SAMPLED_VARIABLES)


def sample_scales(z: np.ndarray) -> np.ndarray:
    """Return each sample's scale over these variables, shrunk towards 1 if they are few."""
    count = row_counts(z.T)
    return np.asarray(np.maximum(row_scales(z.T), _MIN_SCALE) ** (count / (count + _SAMPLE_SCALE_PRIOR)))


class _Eigensystem:
    """The eigenvectors of S among the contrasts, which are what the design cannot explain."""

    def __init__(self, covariance: np.ndarray, contrasts: np.ndarray, n_variables: int, has_gaps: bool) -> None:
        eigenvalues, vectors = linalg.eigh(contrasts.T @ covariance @ contrasts, driver="evd")
        self.n_variables = n_variables
        self.eigenvalues = np.maximum(eigenvalues, 0)
        self.axes = contrasts @ vectors
        self._single_axes = self.axes.astype(np.float32)
        self.inverse_spectra = 1 / (self.eigenvalues + _NOISE_LEVELS[:, None])
        self.log_determinants = -np.log(self.inverse_spectra).sum(axis=1)
        self.diagonals = self.inverse_spectra @ (self.axes**2).T
        self.precisions = self.axes * self.inverse_spectra[:, None] @ self.axes.T if has_gaps else None

    def _choose_noise(self, scores: np.ndarray, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's noise level, and the factor by which leaving the variable out of S raises Py.

        The level is the posterior median under a flat prior. With few samples, the likeliest is mostly an extreme one.
        """
        squares = self.inverse_spectra.astype(scores.dtype) @ (scores * scores).T
        factors = 1 / np.maximum(1 - squares * (informative / self.n_variables), 1e-12)
        log_determinants = self.log_determinants[:, None] - np.log(factors)
        deviances = scores.shape[1] * np.log(squares * factors + 1e-300) + log_determinants
        posterior = softmax(-deviances / 2, axis=0)
        below = np.cumsum(posterior, axis=0) - posterior
        # Each level's probability is spread over the positions within a half of its own.
        median = np.clip((0.5 - below) / np.maximum(posterior, 1e-30), 0, 1).sum(axis=0) - 0.5
        noise = np.clip(median, 0, len(_NOISE_LEVELS) - 1)
        return noise, 1 / np.einsum("jl,lj->j", _shares_of_levels(noise, float), 1 / factors)

    def predict(
        self, Y: np.ndarray, is_gap: np.ndarray, informative: np.ndarray
    ) -> tuple[Prediction, np.ndarray, np.ndarray, np.ndarray]:
        """Predict every value of Y, whose gaps hold guesses. Also returns the scores, noise levels and mean variances.

        The mean is what a variable would have without gaps, so that variables with few values compare with the others.
        """
        axes = self._single_axes if Y.dtype == np.float32 else self.axes
        scores = Y @ axes
        noise, factors = self._choose_noise(scores, informative)
        shares = _shares_of_levels(noise, Y.dtype)
        U = (scores * (shares @ self.inverse_spectra.astype(Y.dtype))) @ axes.T
        gains = factors * informative / self.n_variables
        # Without gaps nothing cancels from here on, so float32 is precise enough.
        u = U.astype(np.float32, copy=False)
        variances = 1 / (shares.astype(np.float32) @ self.diagonals.astype(np.float32) + as_column(gains) * u * u)
        mean_variance = np.einsum("ji->j", variances).astype(np.float64) / Y.shape[1]
        values = Y.astype(np.float32, copy=False) - as_column(factors) * u * variances
        with_gaps = np.empty(0, np.intp) if self.precisions is None else np.flatnonzero(is_gap.any(axis=1))
        levels = noise[with_gaps].astype(int)
        for level in np.unique(levels):
            rows = with_gaps[levels == level]
            values[rows], variances[rows] = self._given_observed(
                noise[rows], Y[rows], U[rows], factors[rows], gains[rows], is_gap[rows]
            )
        return Prediction(values, variances / as_column(mean_variance)), scores, noise, mean_variance

    def _given_observed(
        self,
        noise: np.ndarray,
        Y: np.ndarray,
        U: np.ndarray,
        factors: np.ndarray,
        gains: np.ndarray,
        is_gap: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions and their variances from observed values alone. ``noise`` has one whole part."""
        assert self.precisions is not None
        level, shared = int(noise[0]), _shares_of_levels(noise, float) @ self.diagonals
        gradient, diagonal = U * factors[:, None], shared + gains[:, None] * U * U
        scratch = new_scratch(Y.shape[1], int(is_gap.sum(axis=1).max()))
        pair = self.precisions[level : level + 2]
        condition_on_observed(pair, noise - level, U, gains, is_gap, *scratch, Y, gradient, diagonal)
        diagonal[~(diagonal > _MIN_PRECISION * shared)] = np.nan
        return Y - gradient / diagonal, 1 / diagonal


def _restart_contradicted(
    Z: np.ndarray, predicted: np.ndarray, errors: np.ndarray, spreads: np.ndarray, clean: np.ndarray
) -> None:
    """Find the variables in which a few extreme values make an ordinary one look wrong, as two ill relatives do.

    In ``clean`` they start again from 0 for the extreme values, and from the ordinary one itself. ``spreads`` are the
    samples' standard deviations.
    """
    is_far = (abs(predicted) > _EXTREME * spreads) & (abs(errors) > _EXTREME)
    if not is_far.any():
        return
    rows = np.flatnonzero(is_far.any(axis=1))
    z, expected = Z[rows] / spreads, predicted[rows] / spreads
    is_contradicted = (abs(expected) > _EXTREME) & (abs(errors[rows]) > _EXTREME) & (abs(z) < _ORDINARY)
    for side in (-1, 1):
        is_ordinary = is_contradicted & (side * expected > 0)
        is_extreme = side * z > _EXTREME
        are_few = is_extreme.sum(axis=1) <= max(_FEW_SAMPLES, _FEW_SHARE * Z.shape[1])
        applies = (is_ordinary.any(axis=1) & is_extreme.any(axis=1) & are_few)[:, None]
        clean[rows] = np.where(applies & is_ordinary, Z[rows], np.where(applies & is_extreme, 0, clean[rows]))


def _precision_of_products(weights: np.ndarray, n: int, has_gaps: bool) -> type:
    """Return float32, which is twice as fast, unless its rounding would be magnified.

    Conditioning on the observed values does that, as do variables that are a large part of S, or nearly copies.
    """
    is_well_conditioned = len(weights) >= _MANY_VARIABLES * n and (weights**2).mean() <= _MAX_SQUARED_WEIGHT
    return np.float32 if is_well_conditioned and not has_gaps else np.float64


class CovarianceFit(NamedTuple):
    """The model, its predictions of the fitted samples, and their values with outliers wrapped and gaps filled."""

    model: SampleCovariance
    prediction: Prediction
    clean: np.ndarray
    axes: np.ndarray  # each sample's coordinates on the eigenvectors of S


def fit_covariance(Z: np.ndarray, space: ColumnSpace, pool: Informative, min_scale: np.ndarray) -> CovarianceFit:
    """Fit the model to z-scores. Only the ``pool`` of variables goes into S, and no scale falls below ``min_scale``."""
    d, n = Z.shape
    contrasts = space.contrasts()
    is_gap = np.isnan(Z)
    has_gaps = bool(is_gap.any())
    width = float(np.clip(np.sqrt(n / _SMALL_COHORT), 1, _MAX_WIDTH))
    min_scale = np.maximum(min_scale, _MIN_SCALE)
    informative, sampled = pool.mask, sampled_variables(pool)
    sample_spreads = sample_scales(Z[sampled]).astype(np.float32)
    clean, predicted, variances, z = (np.empty_like(Z) for _ in range(4))
    scores = np.empty((d, contrasts.shape[1]), np.float32)
    coefficients = np.empty((d, space.from_coordinates.shape[1]))
    noise = np.empty(d, np.float32)
    scale, weight, mean_variance = np.ones((3, d))

    def start(span: slice) -> None:
        clean[span], variances[span] = wrapped(Z[span], _FIRST_WIDTH * width), 1

    def weighted(span: slice, weights: np.ndarray) -> np.ndarray:
        return np.asarray(clean[span] * weights.astype(dtype)[:, None])

    def sum_products(span: slice) -> np.ndarray:
        (wrap_errors if round_number else start)(span)  # here, while the block is in the cache
        Y = weighted(span, weight[span] * informative[span])
        products = Y.T @ Y
        if has_gaps:
            gap_variances = np.fmin(variances[span], _MAX_GAP_VARIANCE) * is_gap[span]
            products[np.diag_indices(n)] += informative[span] @ gap_variances
        return np.asarray(products, np.float64)

    def predict(span: slice) -> None:
        prediction, own_scores, noise[span], mean_variance[span] = system.predict(
            weighted(span, weight[span]), is_gap[span], informative[span]
        )
        if round_number == _ROUNDS - 1:
            scores[span], coefficients[span] = own_scores, space.coefficients(clean[span])
        np.divide(prediction.values, as_column(weight[span]), out=predicted[span])
        variances[span] = prediction.variances
        errors = (Z[span] - predicted[span]) / np.sqrt(variances[span])
        scale[span] = np.maximum(row_scales(errors, resistant=resistant), min_scale[span])
        np.divide(errors, as_column(scale[span]), out=z[span])

    def wrap_errors(span: slice) -> None:
        target = predicted[span] + as_column(scale[span]) * np.sqrt(variances[span]) * wrapped(z[span], widths)
        damped = (clean[span] + target) / 2
        if has_gaps:
            damped = np.where(np.isnan(target), clean[span], np.where(is_gap[span], target, damped))
        _restart_contradicted(Z[span], predicted[span], z[span], sample_spreads, damped)
        clean[span] = damped

    for round_number in range(_ROUNDS):
        resistant = round_number < _RESISTANT_ROUNDS
        weight[:] = 1 / scale
        dtype = _precision_of_products(weight[informative], n, has_gaps)
        covariance = sum_over_blocks(sum_products, Z) / informative.sum()
        system = _Eigensystem(covariance, contrasts, int(informative.sum()), has_gaps)
        by_blocks(predict, Z)
        widths = (1 if resistant else width) * sample_scales(z[sampled])
    by_blocks(wrap_errors, Z)
    model = SampleCovariance(
        eigenvalues=system.eigenvalues,
        width=width,
        scores=scores,
        coefficients=coefficients,
        weight=weight,
        noise=noise.astype(np.int8),
        noise_mix=noise % 1,
        mean_variance=mean_variance,
        scale=scale,
        informative=informative,
        tickets=pool.tickets,
    )
    return CovarianceFit(model, Prediction(predicted, variances), clean, system.axes)

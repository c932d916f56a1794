"""Fit the calibrated model: neighbours without each fold, then Huber regressions on them.

The cohort model predicts its held-out samples with the same folds and searches.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax, stdtrit

from .._kernels.calibrated import HuberFit, fit_huber
from .._kernels.ddc import MIN_SHARED_ROWS
from .._matrix import Matrix
from .._runtime.messages import worded
from .._runtime.parallel import parallel_map, parallel_stream, spans
from .._scaling.standardize import Standardizer, Status
from .._scaling.transformed import TransformedData, mapped
from .._search.choosing import KNNResult, find_neighbors
from .._search.exact import SPARE_CANDIDATES, ClassicCorrelation, Search, left_out_candidates, wrapped_correlation
from .._stats import normal_cutoff, steady_order
from .._types import SearchMethod
from .._values.evidence import MIN_ASSAY_VARIABLES
from .calibrated import CalibratedModel, Fold, ScalePrior, predict_from_neighbors, residual_sd, se_inflation
from .fitting import TooLittleDataError, TrainingData, expand_to_all_variables, min_residual_scale
from .model import Model, NeighborGraph, standardized, variable_spans
from .options import DDCOptions

# Up to this many variables, the exact search is about as fast as the clustered one: `python -m benchmarks search`.
_EXACT_FOLDS_UP_TO = 50_000
_SHARED_BLOCK = 24_000  # variables that `shared_candidates` searches together; it bounds the time for each

# The rest are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates and precision.
MAX_NEIGHBORS = 30
_FOLDS_BY_MAX_ROWS = {50: 10, 300: 5}  # with more rows than any of these, there are `_MIN_FOLDS`
_MIN_FOLDS = 3
_LEAVE_ONE_OUT_UP_TO = 12
_INFLATION_SCALES = (np.inf, *np.geomspace(4, 0.125, 11))
_NO_INFLATION = 1e-9  # as an inverse scale
_NEAR_TIE = 0.5  # in deviance; the likelihood itself would have 2, and leave a small table at the middle of the grid


def _fold_count(n: int) -> int:
    """Return the number of folds for n rows.

    Each fold costs a neighbour search, and the more rows there are, the less it matters how many are left out.
    """
    if n <= _LEAVE_ONE_OUT_UP_TO:
        return n
    return next((folds for max_rows, folds in _FOLDS_BY_MAX_ROWS.items() if n <= max_rows), _MIN_FOLDS)


def draw_folds(n: int, seed: int, count: int | None = None) -> list[np.ndarray]:
    """Split n rows at random, and return each fold's positions in ascending order."""
    count = count or _fold_count(n)
    fold_of = np.random.default_rng(seed).permutation(n) % count
    return [np.flatnonzero(fold_of == fold) for fold in range(count)]


def share_one_search(folds: list[np.ndarray]) -> bool:
    """Whether `shared_candidates` serves these folds, given that the variables have no gaps."""
    return len(folds) > MIN_SHARED_ROWS and all(len(fold) == 1 for fold in folds)


def shared_candidates(
    residuals: np.ndarray, leverage: np.ndarray, k: int, min_corr: float, search: SearchMethod
) -> np.ndarray:
    """Return `left_out_candidates`. Unless ``search`` is exact, a wide table is searched in blocks of its variables.

    Among so few samples, a wider search adds chance neighbours as fast as true ones, and predicts no better.
    """
    d = len(residuals)
    count = 1 if search == "exact" else math.ceil(d / _SHARED_BLOCK)
    out = np.empty((len(leverage), d, k + SPARE_CANDIDATES), np.int32)
    for block in spans(d, math.ceil(d / count)):
        found = left_out_candidates(residuals[block], leverage, k, min_corr)
        out[:, block] = np.where(found < 0, -1, found + np.int32(block.start)) if block.start else found
    return out


def fold_search(d: int, search: SearchMethod) -> Search:
    """Return the search for a fold of d variables: the exact one, unless they are many and ``search`` is another."""
    return "exact" if search == "exact" or d <= _EXACT_FOLDS_UP_TO else "clustered"


def likeliest_inflation_scale(errors: np.ndarray, neighbor_variance: np.ndarray) -> float:
    """Estimate the parameter of `se_inflation`. Errors are taken as normal, with a scale for each row.

    It is the likeliest on a grid, or between those that nearly tie, as one value could tip the choice among them.
    """
    seen = ~np.isnan(errors)
    count = seen.sum(axis=1)
    squares = np.nan_to_num(errors) ** 2

    def deviance(inflation_scale: float) -> float:
        variance = se_inflation(neighbor_variance, inflation_scale) ** 2
        own = np.log(np.maximum((squares / variance).sum(axis=1), np.finfo(squares.dtype).tiny))
        return float(count @ own + np.log(variance[seen]).sum())

    weights = softmax(-np.array(parallel_map(deviance, _INFLATION_SCALES)) / _NEAR_TIE)
    return 1 / max(float(weights @ np.reciprocal(_INFLATION_SCALES)), _NO_INFLATION)


_MIN_ROWS = 4  # so that three remain when one is left out
# The parameters that all variables share are estimated from about this many variables and rows, for speed.
_SAMPLED_VARIABLES = 2048
_SAMPLED_ROWS = 200

# The rest are empirical, not derived. `python -m benchmarks quality` measures the resulting error rates and precision.
_MIN_VALUES_TO_PREDICT = 6
_UNLIKE_LOG_SD = 0.6  # of scales in unlike units, beyond the error of their estimates
# In z-scores, over √n. Predictions differ by so much between folds, which is all the error of a measure that is nearly
# a copy of another, as a height in inches is of that in centimetres.
_FOLD_NOISE = 0.5
_MIN_ROWS_FOR_CLASSIC = 12  # among fewer, classic DDC's correlation is near 1 by chance too often, so it is wrapped
# A variable has many outliers if a share in this range lies beyond this quantile of its z-scores, which are about
# Student's with these degrees of freedom for each row. A larger share is a group, and so is any among few rows.
_MANY_OUTLIERS, _MIN_ROWS_FOR_MANY = (0.08, 0.25), 40
_OUTLIER_QUANTILE, _Z_SCORE_DF = 0.9995, 0.4
# They are a batch, and stay in the fit, if a third of the rows hold this share of them in so many variables. Dropping
# those would halve the number of samples that are flagged in the second laboratory of the prostate data.
_BATCH_SHARE, _MIN_BATCH_VARIABLES = 0.7, 20
_MIN_NEIGHBOR_SD = 0.3  # in z-scores; it bounds the slope on a neighbour that wrapping has left almost constant
# A neighbour is outlying from this z-score on. The limit is doubled among so few rows, whose z-scores have long tails.
# Both were chosen on simulated faults in modules, and on planted values in tb and pickrell.
_NEIGHBOR_CUTOFF, _FEW_ROWS = 2.0, 20
_Z_SCORE_CAP = 2.5  # for the common slope
_RESIDUAL_CAP = 3.5  # in residual scales, for the inflation scale
_FULL_MIXTURE_SLOPE = 0.7  # from this common slope up, the null distribution has its full scale mixture


def _neighbor_graph(
    data: Matrix, fit: Standardizer, options: DDCOptions, search: Search
) -> tuple[NeighborGraph, KNNResult]:
    """Find each variable's neighbours, with slopes that turn a neighbour's z-score into a prediction of unit variance.

    Gaps count as the centre, which weakens a correlation that rests on few rows.
    """
    transformed = TransformedData(data, fit, data.labels, data.dtype)
    k = min(options.k, MAX_NEIGHBORS)
    if options.method == "ddc" and data.shape[0] >= _MIN_ROWS_FOR_CLASSIC:
        Z = standardized(data, fit.loc, fit.scale, options.scaling.zeros)
        classic = ClassicCorrelation(Z, data.shape[0], normal_cutoff(options.quantile))
        knn = find_neighbors(classic, k, options.min_corr, "exact", 0)
    else:
        correlation = wrapped_correlation(data, transformed.unit_length_map(keep_missing=False), search)
        knn = find_neighbors(correlation, k, options.min_corr, search, options.scaling.seed)
    graph = NeighborGraph.of(knn, data.dtype)
    deviation = transformed.lengths / fit.scale / np.sqrt(data.shape[0])
    graph.slopes[:] = np.sign(graph.correlations) / np.maximum(deviation[graph.neighbors], _MIN_NEIGHBOR_SD)
    return graph, knn


def _fold_graphs(
    data: Matrix, fit: Standardizer, options: DDCOptions, search: SearchMethod, held_out: list[np.ndarray]
) -> list[NeighborGraph]:
    """Find the neighbours without each fold."""
    n, d = data.shape
    candidates = None
    if share_one_search(held_out):
        centred = mapped(data, TransformedData(data, fit, data.labels, data.dtype).unit_length_map(keep_missing=True))
        if not np.isnan(centred).any():
            k = min(options.k, MAX_NEIGHBORS)
            candidates = shared_candidates(centred.T, np.full(n, 1 / n), k, options.min_corr, search)

    def fold_graph(rows: np.ndarray) -> NeighborGraph:
        own = fold_search(d, search) if candidates is None else candidates[rows[0]]
        return _neighbor_graph(data.rows(np.setdiff1d(np.arange(n), rows)), fit, options, own)[0]

    return list(parallel_stream(fold_graph, held_out, "Folds", together=candidates is not None))


def _fit_regressions(Z: np.ndarray, P: np.ndarray, W: np.ndarray, rows: np.ndarray, common_slope: float) -> HuberFit:
    """Regress each variable's z-scores on its predictions, over these ``rows``. W inflates each value's error."""
    parts = parallel_map(
        lambda span: fit_huber(Z[span, rows].T, P[span, rows].T, W[span, rows].T, common_slope), variable_spans(Z)
    )
    return HuberFit(*np.concatenate(parts, axis=1))


def _sample_variables(has_neighbors: np.ndarray) -> np.ndarray:
    """Return evenly spaced variables with neighbours, from which the parameters that all share are estimated."""
    return np.flatnonzero(has_neighbors)[:: max(int(has_neighbors.sum()) // _SAMPLED_VARIABLES, 1)]


def _common_slope(Z: np.ndarray, P: np.ndarray, has_neighbors: np.ndarray) -> float:
    """Return the median, over variables, of the least-squares slope of the clipped z-scores on their predictions."""
    sampled = _sample_variables(has_neighbors)
    p = np.nan_to_num(P[sampled])
    z = np.nan_to_num(np.clip(Z[sampled, : P.shape[1]], -_Z_SCORE_CAP, _Z_SCORE_CAP))
    p -= p.mean(axis=1, keepdims=True)
    slopes = (p * z).sum(axis=1) / np.maximum((p * p).sum(axis=1), 1e-9)
    return float(np.median(slopes)) if len(sampled) else 0.0


def _fit_inflation_scale(
    Z: np.ndarray, P: np.ndarray, neighbor_variance: np.ndarray, regression: HuberFit, has_neighbors: np.ndarray
) -> float:
    """Choose the parameter of `se_inflation`, from the errors of a sample of the values with outliers capped."""
    sampled = _sample_variables(has_neighbors)
    errors = Z[sampled] - regression.intercept[sampled, None] - regression.slope[sampled, None] * P[sampled]
    capped = np.minimum(abs(errors), _RESIDUAL_CAP * regression.scale[sampled, None])
    return likeliest_inflation_scale(capped, neighbor_variance[sampled])


def _replace_degenerate_fits(regression: HuberFit, fallback: HuberFit, min_scale: np.ndarray) -> HuberFit:
    """Use the ``fallback`` regression for each variable that ties or gaps have left without a residual scale."""
    return HuberFit(*np.where((regression.scale > min_scale) & (regression.n_obs >= 2), regression, fallback))


def _drop_many_outliers(Z: np.ndarray, observed: np.ndarray) -> None:
    """Turn far outliers into gaps in the variables that have many, as they would inflate the residual scale."""
    is_far = abs(Z) > stdtrit(max(_Z_SCORE_DF * np.median(observed), 1), _OUTLIER_QUANTILE)
    share = is_far.sum(axis=1) / observed
    has_many = (_MANY_OUTLIERS[0] <= share) & (share <= _MANY_OUTLIERS[1]) & (observed >= _MIN_ROWS_FOR_MANY)
    is_far &= has_many[:, None]
    per_row = np.sort(is_far.sum(axis=0))
    is_batch = per_row[-int(observed.max()) // 3 :].sum() > _BATCH_SHARE * per_row.sum()
    if not is_batch or has_many.sum() < _MIN_BATCH_VARIABLES:
        Z[is_far] = np.nan


def _scale_prior(training: TrainingData, scales: np.ndarray, rows: np.ndarray, mixture_strength: float) -> ScalePrior:
    """Learn which scales are likely. Plain measures borrow from each other only if they are many and look alike."""
    n, d = training.data.shape
    scales = scales if training.rescaling is None else scales * training.rescaling.unit
    are_unlike = np.log(scales).var() > _UNLIKE_LOG_SD**2 + 1 / n
    if training.kind == "measures" and (are_unlike or d < MIN_ASSAY_VARIABLES):
        return ScalePrior(np.array([0.0, 1.0]), np.zeros(2), 1.0, round(mixture_strength, 2))  # Student's t
    return ScalePrior.of(scales, rows, mixture_strength)


def fit_calibrated(training: TrainingData, options: DDCOptions, *, by_content: bool) -> Model:
    """Fit the model for new rows, together with the folds that predict the rows of the fit.

    With ``by_content`` the folds follow the rows' values, so that the fit does not depend on their order.
    """
    data = training.data
    fit = training.fit.variables(training.fit.status == Status.ok)
    n, d = data.shape
    all_rows = np.arange(data.shape[0])
    if n < _MIN_ROWS:
        remedy = worded(python="calibrated=False", command_line="--published")
        raise TooLittleDataError(
            f"Calibration leaves rows out of the fit, so it needs at least {_MIN_ROWS}; got {n}. "
            f"{remedy} gives the published flags, of which most would be false."
        )
    graph, knn = _neighbor_graph(data, fit, options, options.search)
    search = knn.search
    recall = knn.recall
    del knn

    # Find neighbours without each fold, and predict its rows from them.
    Z = standardized(data, fit.loc, fit.scale, options.scaling.zeros)
    order = steady_order(training.given.dense().T)[1] if by_content else all_rows
    held_out = [np.sort(order[rows]) for rows in draw_folds(n, options.scaling.seed)]
    kept = [np.setdiff1d(all_rows, rows) for rows in held_out]
    fold_graphs = _fold_graphs(data, fit, options, search, held_out)
    P, neighbor_variance = np.empty((2, d, n), data.dtype)
    neighbor_cutoff = _NEIGHBOR_CUTOFF * (1 + (_FEW_ROWS / n) ** 2)
    for rows, own in zip(held_out, fold_graphs, strict=True):
        P[:, rows], neighbor_variance[:, rows] = predict_from_neighbors(own, Z, rows, neighbor_cutoff)[:2]

    _drop_many_outliers(Z, fit.observed)

    # A first round of regressions decides which variables are predicted at all, and how errors are inflated.
    observed = ~np.isnan(Z[:, :n])
    min_scale = min_residual_scale(fit, Z.dtype)
    standalone = 2 * (observed & ~np.isnan(P)).sum(axis=1) <= observed.sum(axis=1)
    standalone |= observed.sum(axis=1) < _MIN_VALUES_TO_PREDICT
    common_slope = _common_slope(Z, P, ~standalone)
    first_fit = _fit_regressions(Z, P, np.ones_like(P), all_rows, common_slope)
    standalone |= ~(first_fit.scale > min_scale)
    step = math.ceil(n / _SAMPLED_ROWS * min(d / _SAMPLED_VARIABLES, 1))  # a narrow table affords more rows
    few = order[::step] if by_content else order[:_SAMPLED_ROWS]
    inflation_scale = _fit_inflation_scale(Z[:, few], P[:, few], neighbor_variance[:, few], first_fit, ~standalone)
    P[standalone] = 0
    neighbor_variance[standalone] = 0

    # The final regressions are fitted on all the rows, for new rows, and again without each fold.
    W = se_inflation(neighbor_variance, inflation_scale)
    zeros = np.zeros(d)
    z_scores_alone = HuberFit(intercept=zeros, slope=zeros, scale=np.ones(d), n_obs=fit.observed, x_var=zeros)
    full_fit = _replace_degenerate_fits(_fit_regressions(Z, P, W, all_rows, common_slope), z_scores_alone, min_scale)
    full_fit.slope[standalone] = 0
    least_scale = _FOLD_NOISE / np.sqrt(n) * (training.kind == "measures") * ~standalone
    np.maximum(full_fit.scale, least_scale, out=full_fit.scale)
    folds = []
    for rows, others, own in zip(held_out, kept, fold_graphs, strict=True):
        regression = _replace_degenerate_fits(_fit_regressions(Z, P, W, others, common_slope), full_fit, min_scale)
        regression.slope[standalone] = 0
        np.maximum(regression.scale, least_scale, out=regression.scale)
        folds.append(Fold(training.rows[rows], own, regression))

    mixture_strength = float(np.clip(common_slope / _FULL_MIXTURE_SLOPE, 0, 1))
    compact = CalibratedModel(
        params=options.params(),
        status=np.zeros(d, np.int8),
        loc=fit.loc,
        scale=fit.scale,
        graph=graph,
        standalone=standalone,
        deshrinkage=full_fit.slope,
        residual_scale=full_fit.scale,
        search=search,
        recall=recall,
        intercept=full_fit.intercept,
        n_fitted=full_fit.n_obs,
        predicted_variance=full_fit.x_var,
        prior=_scale_prior(training, residual_sd(full_fit) * fit.scale, full_fit.n_obs, mixture_strength),
        inflation_scale=inflation_scale,
        neighbor_cutoff=neighbor_cutoff,
        folds=tuple(folds),
    )
    return expand_to_all_variables(compact, training)

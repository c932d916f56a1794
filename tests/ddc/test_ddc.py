import pickle

import naive
import numpy as np
import pandas as pd
import pytest
from helpers import close, dense, modules, same, with_zeros
from scipy import sparse

import wrapomics as wo


@pytest.mark.parametrize("options", [{}, {"k": 3}, {"min_corr": 0.7, "quantile": 0.95}, {"k": 20, "min_corr": 0.1}])
def test_fastddc_equals_the_formulas(options):
    X = modules(51, 35, missing=0.08)
    result, (residuals, scores) = wo.fastddc(X, calibrated=False, **options), naive.fastddc(X, **options)
    close(result.residuals, residuals, 1e-5)
    close(result.row_scores, scores, 1e-5)


@pytest.mark.parametrize("method", [wo.fastddc, wo.ddc])
def test_a_cell_is_flagged_for_breaking_the_pattern_though_its_value_is_ordinary(method):
    X = modules(200, 10, loading=0.98, outliers=0)
    row = np.argmin(abs(X.mean(axis=1) - 1.2))
    truth, X[row, 0] = X[row, 0], -1.0
    result = method(X)
    assert result.flags[row, 0] == -1
    assert result.imputed[row, 0] == pytest.approx(truth, abs=0.6)


def test_imputation_changes_only_flagged_and_missing_cells():
    X = modules(missing=0.05)
    result = wo.fastddc(X)
    replaced = (result.flags != 0) | np.isnan(X)
    same(result.imputed, np.where(replaced, result.predicted, X))
    same(np.isnan(result.residuals), np.isnan(X))
    assert result.flags.dtype == np.int8


def test_variables_set_aside_keep_their_place_and_change_nothing_else():
    X = modules()
    extra = np.column_stack([np.arange(60) % 2, np.r_[np.full(31, np.nan), X[31:, 0]]])
    with pytest.warns(wo.WrapomicsWarning, match="2 of 42 variables set aside"):
        result = wo.fastddc(np.hstack([extra, X]))
    assert result.status[:3].tolist() == ["discrete", "missing", "ok"]
    assert np.isnan(result.residuals[:, :2]).all()
    assert not result.flags[:, :2].any()
    same(result.imputed[:, :2], extra)
    close(result.residuals[:, 2:], wo.fastddc(X).residuals)


def test_rows_over_half_missing_are_scored_as_new_rows():
    X = modules()
    X[0, 10:] = np.nan
    with pytest.warns(wo.WrapomicsWarning, match="1 row over half missing"):
        result = wo.fastddc(X, calibrated=False)
    expected = wo.fastddc(X[1:], calibrated=False).model.apply(X)
    close(result.residuals, expected.residuals)
    close(result.row_scores, expected.row_scores)


def test_a_model_repeats_its_own_result_after_pickling():
    X = modules(missing=0.03)
    result = wo.fastddc(X, calibrated=False)
    model = pickle.loads(pickle.dumps(result.model))
    same(model.apply(X).residuals, result.residuals)
    same(model.apply(X[5]).row_scores, result.row_scores[5:6])
    assert model.apply(X[:0]).flags.shape == (0, 40)
    with pytest.raises(ValueError, match=r"40 variables.*39 columns"):
        model.apply(X[:, 1:])


def test_new_frames_are_matched_by_name():
    frame = pd.DataFrame(modules()).add_prefix("g")
    result = wo.fastddc(frame, calibrated=False)
    close(result.model.apply(frame.iloc[:, ::-1]).residuals, result.residuals.iloc[:, ::-1])
    close(result.model.apply(frame.iloc[3]).residuals, result.residuals.iloc[3:4])
    with pytest.warns(wo.WrapomicsWarning, match=r"1 of the model's 40.*1 variable not in the model"):
        fewer = result.model.apply(frame.rename(columns={"g0": "other"}))
    close(fewer.residuals, result.model.apply(frame.assign(g0=np.nan)).residuals)
    assert fewer.status["other"] == "unmatched"
    with pytest.raises(ValueError, match="None of the variables"):
        result.model.apply(frame.add_prefix("x"))
    with pytest.raises(TypeError, match=r"numeric in the fit.*'g1'"):
        result.model.apply(frame.assign(g1="text"))


@pytest.mark.parametrize("zeros", ["auto", "value", "keep", "missing"])
def test_sparse_results_store_nothing_for_variables_set_aside(zeros, quiet):
    X = with_zeros()
    expected, result = wo.fastddc(X, zeros=zeros), wo.fastddc(sparse.csc_matrix(X), zeros=zeros)
    usable = expected.status == "ok"
    assert isinstance(result.residuals, sparse.csc_matrix)
    assert result.residuals[:, ~usable].nnz == 0
    close(dense(result.residuals)[:, usable], expected.residuals[:, usable])
    same(result.flags, expected.flags)
    close(result.imputed, expected.imputed)


def test_tall_data_is_fitted_on_a_sample_and_judged_in_parts():
    data = wo.datasets.simulate(30_000, 80, shift=8, outliers=0.002)
    result, planted = wo.fastddc(data.X, fit_rows=1000), data.layers["planted"]
    same(result.flags[planted != 0], planted[planted != 0])
    same(result.model.apply(data.X[-5:]).residuals, result.residuals[-5:])


def test_identical_rows_leave_scores_undefined_rather_than_infinite(quiet):
    X = np.column_stack([np.tile([-2.0, -1, 1, 2], 15), np.tile([1.0, 2, -2, -1], 15)])
    assert not np.isinf(wo.fastddc(X, kind="none").row_scores).any()


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"quantile": 1},
        {"quantile": 0.01},
        {"min_corr": 2},
        {"search": None},
        {"transform": "pearson"},
        {"calibrated": "yes"},
        {"kind": "cells"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        wo.fastddc(modules(), **options)

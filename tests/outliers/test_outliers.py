import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, counts, dense, same
from scipy import sparse, stats
from sklearn.metrics import average_precision_score

import wrapomics as wo


def clean(n=30, d=400, rng=0, **options):
    return wo.datasets.simulate(n, d, outliers=0, rng=rng, **options).to_df()


@pytest.mark.parametrize("n", [6, 12, 40, pytest.param(500, marks=pytest.mark.slow)])
def test_clean_counts_keep_the_error_rates(n):
    results = [wo.outliers(counts(n, 2000, rng=seed)) for seed in range(max(60 // n, 1))]
    assert {result.kind for result in results} == {"counts"}
    assert 0.007 < np.mean([result.pvalues < 0.01 for result in results]) < 0.013
    assert np.mean([result.flags.any(axis=1) for result in results]) <= 0.12


def test_both_kinds_of_structure_are_used():
    """Small modules need the neighbours, and noise that all genes share needs the other samples."""
    data = wo.datasets.simulate(30, 1500, outliers=0.005)
    rng = np.random.default_rng(1)
    planted = data.layers["planted"].ravel() != 0
    for shared, least in ((0, 0.9), (1.5, 0.6)):
        X = data.X + shared * rng.standard_normal((30, 4)) @ rng.standard_normal((4, 1500))
        assert average_precision_score(planted, abs(wo.outliers(X).residuals).ravel()) > least


def test_many_outliers_do_not_pass_for_heavy_tails():
    data = wo.datasets.simulate(50, 1000, outliers=0.03)
    flags, planted = wo.outliers(data.X).flags, data.layers["planted"]
    assert (flags == planted)[planted != 0].mean() > 0.9
    assert (planted[flags != 0] == 0).mean() < 0.06


def test_the_results_agree_with_each_other():
    K = counts(20, 600).astype(float)
    K[2, 3], K[4, :50] = 50 * K[:, 3].max(), np.nan
    result = wo.outliers(K, fdr=0.1)
    same(np.isnan(result.pvalues), np.isnan(K))
    close(result.pvalues, 2 * stats.norm.sf(abs(result.residuals)))
    close(result.qvalues[4, 50:], stats.false_discovery_control(result.pvalues[4, 50:]))
    same(result.flags, np.nan_to_num(np.sign(result.residuals)) * (result.qvalues <= 0.1))
    close(result.log2_fold_changes, np.log2((K + 1) / (result.predicted + 1)))
    assert result.flags[2, 3] == 1
    assert result.predicted[2, 3] < K[2, 3] / 20
    assert np.isfinite(result.predicted).all()


def test_depth_is_no_outlier():
    X = 2 ** (clean() + 20)
    deeper = X.mul(np.geomspace(1, 100, len(X)), axis=0)
    result = wo.outliers(deeper)
    assert result.kind == "intensities"
    assert np.corrcoef(result.residuals.stack(), wo.outliers(X).residuals.stack())[0, 1] > 0.97
    assert abs(np.log2(result.predicted / deeper).median(axis=1)).max() < 0.2


def test_small_counts_are_not_called_by_chance(quiet):
    rng = np.random.default_rng(0)
    K = np.hstack([counts(30, 500), rng.negative_binomial(1, 1 / (1 + np.geomspace(0.02, 5, 3000)), (30, 3000))])
    K[:, 600], K[7, 600] = 0, 200
    result = wo.outliers(K)
    assert result.flags[7, 600] == 1
    assert np.count_nonzero(result.flags) <= 6


def test_what_covariates_explain_is_expected():
    X = clean(40)
    sheet = pd.DataFrame({"genotype": ["ko"] * 4 + ["wt"] * 36, "age": np.arange(40.0) % 13 * 1.5}, index=X.index)
    X.iloc[:4, 0] -= 1000
    X["g1"] += 3 * sheet["age"]
    X.loc["s20", "g1"] += 6
    assert (wo.outliers(X).flags["g0"].iloc[:4] == -1).all()
    result = wo.outliers(X, covariates=sheet.iloc[::-1])
    assert not result.flags["g0"].any()
    assert result.flags["g1"].to_numpy().nonzero()[0].tolist() == [20]
    close(X.join(sheet).wrap.outliers(covariates=["genotype", "age"]).pvalues, result.pvalues)

    swapped = sheet["genotype"].mask(sheet.index == "s30", "ko")
    assert wo.outliers(X, covariates=swapped).flags["g0"].to_numpy().nonzero()[0].tolist() == [30]


def test_a_group_of_one_is_named_and_left_untested():
    X = clean(12)
    with pytest.warns(wo.WrapomicsWarning, match="'site' puts 's0' in a group of one"):
        result = wo.outliers(X, covariates={"site": ["a"] + ["b"] * 11})
    assert result.pvalues.isna().all(axis=1).tolist() == [True] + [False] * 11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"donor": list("abcdefgg")}}, "'donor' has 7 values and leaves 1 degree"),
        ({"covariates": {"a": list("aabbccdd"), "b": list("xyzxyzxy")}}, "'b' has 3 values and, after 'a',"),
        ({"covariates": {"sex": ["f", None] * 4}}, "'sex' has no value for 's1'"),
        ({"covariates": [1, 2]}, "8 samples in rows, but the covariates have 2"),
        ({"covariates": pd.Series(1.0, list("abcdefgh"))}, "matched to samples by name, but they lack 's0'"),
        ({"covariates": "sex"}, "Pass the column itself"),
        ({"kind": "counts"}, "cannot be negative.*kind="),
        ({"kind": "tpm"}, "kind must be one of"),
        ({"fdr": 5}, "fdr must lie"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        wo.outliers(clean(8, 20), **options)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones((3, 50)), "at least 4 samples"),
        (np.ones((9, 5)), "No variable can be tested"),
        (np.full((9, 5), np.nan), "no finite value"),
        (np.ones((0, 5)), "no finite value"),
    ],
)
def test_data_without_a_test_is_refused(X, message):
    with pytest.raises(ValueError, match=message):
        wo.outliers(X)


def test_awkward_variables_and_samples_are_reported():
    X = clean(20, 100).assign(
        constant=2.0, empty=np.nan, text="a", twin=lambda X: X["g0"], tiny=lambda X: X["g9"] / 1e30
    )
    X.loc["s1", "g1"], X.loc["s2", "g2"] = np.inf, 1e300
    X.loc["s3", X.columns != "text"] = np.nan
    X.iloc[4, :100] = np.random.default_rng(1).normal(scale=9, size=100)
    with pytest.warns(wo.WrapomicsWarning, match="3 of 105 .* 1 infinite .* no results: 's3'.*cohort: 's4'"):
        result = wo.outliers(X)
    assert result.status.iloc[100:].tolist() == ["no_spread", "missing", "non_numeric", "ok", "ok"]
    assert result.flags.loc["s2", "g2"] == 1
    assert result.noise.idxmax() == "s4"
    assert np.count_nonzero(result.flags) < 5


@pytest.mark.parametrize("shape", [(200, 1), (60, 4), (4, 300)])
def test_narrow_and_short_tables_find_a_gross_error(shape):
    X = clean(*shape).to_numpy().copy()
    X[1, 0] += 40
    assert wo.outliers(X).flags[1, 0] == 1


def test_new_samples_are_judged_like_the_cohort_and_alone():
    K = counts(90, 1500, factors=3)
    K[70, 5] *= 20
    model = wo.outliers(K[:50]).model
    result = model.apply(K[50:])
    assert result.flags[20, 5] == 1
    assert 0.007 < (result.pvalues < 0.01).mean() < 0.013
    assert result.flags.any(axis=1).mean() <= 0.15
    close(pickle.loads(pickle.dumps(model)).apply(K[70]).residuals, result.residuals[20:21], 1e-3)

    sparse_sample = np.where(np.random.default_rng(0).random(1500) < 0.8, np.nan, K[70])
    sparse_sample[5] = K[70, 5]
    assert model.apply(sparse_sample).flags.nonzero()[1].tolist() == [5]


def test_new_samples_are_matched_by_name():
    X = clean(41, 600)
    X.iloc[40, 7] += 7
    groups = pd.Series(["a", "b"] * 20 + ["a"], X.index, name="group")
    model = wo.outliers(X[:40], covariates=groups).model
    whole = model.apply(X[40:], covariates=groups)
    close(model.apply(X.iloc[40, ::-1], covariates=["a"]).residuals[X.columns], whole.residuals, 1e-4)
    with pytest.warns(wo.WrapomicsWarning, match="300 of the model's 600 variables are absent.*1 variable not in"):
        part = model.apply(X.iloc[40:, :300].assign(other=1.0), covariates=groups)
    assert part.flags.loc["s40", "g7"] == whole.flags.loc["s40", "g7"] == 1
    for covariates, message in ((None, "need 'group' too"), (["c"], "'group' has 'c' in the new samples")):
        with pytest.raises(ValueError, match=message):
            model.apply(X[40:], covariates=covariates)


def test_new_samples_on_another_scale_are_refused():
    K = pd.DataFrame(counts(20, 500))
    model = wo.outliers(K).model
    with pytest.raises(ValueError, match="another kind"):
        model.apply(np.log2(K[:2] + 1))
    with pytest.raises(ValueError, match="too few to tell a sample's depth"):
        model.apply(K.iloc[:1, :5])


def test_rows_beyond_the_fit_are_tested_and_rare_groups_are_fitted():
    X = clean(700, 60).to_numpy().copy()
    rare = np.arange(700) < 5
    X[rare, 0] += 50
    X[::35, 1] += 8  # a change that over a tenth of the fitted samples share would pass for the spread
    result = wo.outliers(X, covariates=rare, fit_rows=100)
    assert (result.flags[::35, 1] == 1).mean() > 0.9
    assert not result.flags[rare, 0].any()
    assert 0.005 < (result.pvalues[:, 2:] < 0.01).mean() < 0.015


@pytest.mark.parametrize("fit_rows", [None, 25])
def test_containers_and_threads_give_the_same_results(fit_rows):
    import dask.array

    K = counts(40, 300)
    K[3, 4] *= 30
    expected = wo.outliers(K, fit_rows=fit_rows, n_jobs=1)
    same(wo.outliers(K, fit_rows=fit_rows, n_jobs=3).pvalues, expected.pvalues)
    for X in (sparse.csr_array(K), sparse.csc_matrix(K), dask.array.from_array(K, chunks=(16, 100)), K.astype("f4")):
        result = wo.outliers(X, fit_rows=fit_rows)
        assert type(result.pvalues) is type(X)
        close(result.residuals, expected.residuals, 1e-3)
        same(dense(result.flags), expected.flags)
    assert result.pvalues.dtype == result.predicted.dtype == np.float32


@pytest.mark.parametrize(("size", "ill"), [(2, 1), (3, 2), (4, 3)])
def test_the_ill_relatives_are_called_and_the_healthy_one_is_not(size, ill):
    rng = np.random.default_rng(0)
    family = np.arange(60) // size
    logs = rng.uniform(5, 8, 1000) + rng.normal(0, 0.2, (60, 1000))[family] + rng.normal(0, 0.1, (60, 1000))
    is_ill = (family[:, None] == np.arange(1000)) & (np.arange(60) % size < ill)[:, None]
    flags = wo.outliers(rng.poisson(np.exp(logs) * np.where(is_ill, 0.15, 1))).flags
    assert (flags[is_ill] == -1).mean() > 0.9
    assert (flags[(family[:, None] == np.arange(1000)) & ~is_ill] != 0).sum() <= 1

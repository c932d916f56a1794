import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, counts, same
from scipy import sparse
from sklearn.impute import KNNImputer

import wrapomics as wo


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def hidden(X, share=0.1):
    gaps = np.random.default_rng(5).random(X.shape) < share
    return np.where(gaps, np.nan, X), gaps


def log_intensities(n=24, d=600):
    return wo.datasets.simulate(n, d, outliers=0).X + np.random.default_rng(1).normal(22, 2, d)


def test_random_gaps_are_filled_better_than_by_the_nearest_samples():
    X = log_intensities()
    given, gaps = hidden(X)
    filled = wo.fillna(given)
    same(filled[~gaps], X[~gaps])
    assert np.isnan(given).sum() == gaps.sum()
    assert rms((filled - X)[gaps]) < 0.75 * rms((KNNImputer().fit_transform(given) - X)[gaps])


def test_counts_stay_counts_at_their_samples_depth():
    K = counts(20, 500) * np.repeat([1, 10], 10)[:, None]
    given, gaps = hidden(K)
    filled = wo.fillna(given.astype(np.float32))
    assert filled.dtype == np.float32
    assert (filled % 1 == 0).all()
    assert abs(np.log2((filled + 1) / (K + 1)))[gaps].mean() < 0.5
    same(wo.fillna(sparse.csr_array(given.astype(np.float32))), filled)


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_values_below_a_limit_are_recognised_and_filled_low(axis):
    X = log_intensities()
    gaps = np.quantile(X, 0.2, axis=axis, keepdims=True) > X
    kept = (~gaps).sum(axis=0) >= 3
    X, gaps = X[:, kept], gaps[:, kept]
    given = np.where(gaps, np.nan, X)
    with pytest.warns(wo.WrapomicsWarning, match="below a detection limit"):
        error = rms((wo.fillna(given) - X)[gaps])
    assert error < 0.8 * rms((wo.fillna(given, gaps="random") - X)[gaps])
    assert error < rms((np.nanmin(given, axis=0) - 1 - X)[gaps])


@pytest.mark.parametrize("named", [False, True])
def test_a_protein_that_is_off_in_one_condition_stays_lower_there(named):
    rng = np.random.default_rng(0)
    condition = np.repeat(["a", "b", "c"], 3)
    X = rng.normal(22, 2, 800) + rng.normal(0, 0.3, (9, 800))
    X[:, :40] += 3
    X[:3, :40] -= 12
    X[rng.normal(19.5, 1, X.shape) > X] = np.nan
    with pytest.warns(wo.WrapomicsWarning, match="below a detection limit"):
        filled = wo.fillna(X, covariates=condition if named else None)
    change = filled[3:, :40].mean(axis=0) - filled[:3, :40].mean(axis=0)
    assert change.min() > 0
    assert np.median(change) > 2


def test_covariates_set_the_level_and_unsupported_gaps_stay():
    X = wo.datasets.simulate(20, 100, outliers=0).to_df()
    group = pd.Series(["ko"] * 4 + ["wt"] * 16, X.index)
    X.iloc[:4, 0] -= 100
    X.iloc[0, 0] = X.iloc[:4, 1] = X["g2"] = X.loc["s9"] = np.nan
    with pytest.warns(wo.WrapomicsWarning, match="Filled 5 gaps, and left 119 that"):
        filled = wo.fillna(X, covariates=group)
    assert filled.iloc[0, 0] == pytest.approx(-100, abs=3)
    assert (filled.iloc[:4, 1] < X.iloc[:, 1].min()).all()
    same(filled.iloc[:, 2:], X.iloc[:, 2:])


def test_a_frame_keeps_all_that_is_no_gap():
    X = pd.DataFrame(2 ** log_intensities(12, 60)).add_prefix("p")
    X.insert(2, "group", ["a", "b"] * 6)
    X = X.assign(note=[None, "x"] * 6, whole=np.arange(12) + 10**6, constant=5e6)
    X.loc[0, "p0"] = X.loc[1, "constant"] = np.nan
    X.loc[2, "p1"], X.loc[3, "p1"] = -1, np.inf
    with pytest.warns(wo.WrapomicsWarning, match="kept 2 values that cannot be measurements"):
        filled = X.wrap.fillna(covariates="group")
    pd.testing.assert_frame_equal(filled.drop(columns=["p0", "constant"]), X.drop(columns=["p0", "constant"]))
    assert X["p0"].min() / 4 < filled.loc[0, "p0"] < X["p0"].max() * 4


def test_a_variable_with_one_value_or_no_spread_is_filled():
    X = wo.datasets.simulate(10, 50, outliers=0).X
    X[1:, 0], X[:, 1], X[0, 1] = np.nan, 7, np.nan
    filled = wo.fillna(X, gaps="random")
    close(filled[:, 1], np.full(10, 7.0), 1e-6)
    assert abs(filled[:, 0] - X[0, 0]).max() < 1.5


def test_the_imputer_fills_new_rows_as_well_as_its_own():
    X = log_intensities(80)
    given, gaps = hidden(X)
    imputer = wo.estimators.CohortImputer()
    same(imputer.fit_transform(given[:50]), wo.fillna(given[:50]))
    filled = pickle.loads(pickle.dumps(imputer)).transform(given[50:])
    assert (imputer.kind_, imputer.gaps_) == ("none", "random")
    assert rms((filled - X[50:])[gaps[50:]]) < 0.62


def test_rows_beyond_the_fit_are_filled_below_the_limit_too(quiet):
    X = log_intensities(120, 300)
    X = X[:, X.mean(axis=0) > 19.5]
    gaps = X < 20.5
    given = np.where(gaps, np.nan, X)
    for filled in (wo.fillna(given, fit_rows=50), wo.estimators.CohortImputer().fit(given[:50]).transform(given)):
        assert (filled[gaps] < 20.6).mean() > 0.97
        assert rms((filled - X)[gaps]) < 0.6


@pytest.mark.parametrize("share", [0.45, 0.6, 0.8])
def test_a_limit_is_recognised_however_much_it_hides(share):
    rng = np.random.default_rng(0)
    X = rng.normal(22, 1.5, 500) + rng.normal(size=(30, 500))
    gaps = np.quantile(X, share) > X
    with pytest.warns(wo.WrapomicsWarning, match="taken to lie below a detection limit"):
        errors = (wo.fillna(np.where(gaps, np.nan, X)) - X)[gaps & ~gaps.all(axis=0)]
    assert abs(errors.mean()) < 0.8
    assert errors.min() > -6  # also in the variables with one value


def test_mostly_random_gaps_with_some_low_ones_are_named():
    X = log_intensities()
    given = np.where(np.quantile(X, 0.03) > X, np.nan, hidden(X, 0.3)[0])
    with pytest.warns(wo.WrapomicsWarning, match="all were filled as random"):
        wo.fillna(given)


@pytest.mark.parametrize("stray_gaps", [0, 0.03])
@pytest.mark.parametrize("named", [False, True])
def test_a_protein_that_a_plex_missed_is_not_absent(named, stray_gaps):
    rng = np.random.default_rng(0)
    plex = np.repeat(np.arange(6), 10)
    X = rng.normal(22, 2, 500) + rng.normal(0, 0.3, (60, 500))
    gaps = (rng.random((6, 500)) < 1 / (1 + np.exp(X.mean(axis=0) - 19.5)))[plex] | (rng.random(X.shape) < stray_gaps)
    with pytest.warns(wo.WrapomicsWarning, match="detection limit" if stray_gaps else "TMT plex"):
        filled = wo.fillna(np.where(gaps, np.nan, X), covariates=plex.astype(str) if named else None)
    assert abs(np.nanmean((filled - X)[gaps])) < 1.5 if stray_gaps else not np.nansum(abs(filled - X) > 2)


@pytest.mark.filterwarnings("ignore::wrapomics.WrapomicsWarning")
@pytest.mark.parametrize("form", [np.exp2, np.asarray, lambda logs: logs * np.log10(2)])
def test_zeros_far_below_the_rest_are_filled_as_nan_is(form):
    X = log_intensities()
    with_zeros, with_nan = (wo.fillna(np.where(X < 20, gap, form(X))) for gap in (0, np.nan))
    close(with_zeros, np.nan_to_num(with_nan), 1e-9)


def test_zeros_among_shares_are_measurements():
    X = log_intensities()
    amounts = np.where(X < 20, 0, 2**X)
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    same(wo.fillna(shares), shares)

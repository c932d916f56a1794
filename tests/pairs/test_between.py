"""`wo.pairs(between=)` against a plain reference, and on tables in which no correlation differs."""

import itertools

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import cells
from scipy import optimize, sparse, stats

import wrapomics as wo
from wrapomics._pairs import between, selecting

pytestmark = pytest.mark.filterwarnings("ignore::wrapomics.WrapomicsWarning")


def two_groups(sizes, d, seed=0, changed=0.3):
    """Modules of ten variables. In the second group, a share of the variables has left its module."""
    rng, is_second = np.random.default_rng(seed), np.repeat([False, True], sizes)
    loadings = np.where(is_second[:, None] & (rng.random(d) < changed), 0, 3 * rng.random(d))
    X = rng.normal(size=(len(is_second), d))
    return X + rng.normal(size=(len(X), d // 10 + 1))[:, np.arange(d) // 10] * loadings, is_second


def messy(sizes=(45, 70), d=150):
    """Variables with outliers, with few gaps and many, with mostly zeros, with two values and with one."""
    (X, is_second), rng = two_groups(sizes, d), np.random.default_rng(1)
    X[rng.random(X.shape) < 0.01] = 30
    X[:, 10:50][rng.random((len(X), 40)) < np.linspace(0, 0.8, 40)] = np.nan
    X[:, 50:70] = np.maximum(X[:, 50:70] - 0.5, 0)
    X[:, 80:90] = X[:, 80:90] > 0.5
    X[:, 3], X[is_second, 4] = 1, np.nan
    return X, is_second


def reference_scores(groups):
    """One variable's scores in each group, with NaN for the outliers."""
    z = [(x - np.median(x)) / stats.median_abs_deviation(x, scale="normal") for x in groups]
    tails = np.array([np.sort(each)[[(k := int(0.15 * len(each))), -1 - k]] for each in z]) / stats.norm.ppf(0.85)
    low, high = 3.75 * min(*tails[:, 0], -1), 3.75 * max(*tails[:, 1], 1)
    ranks = [stats.rankdata(np.where((each < low) | (each > high), np.nan, each), nan_policy="omit") for each in z]
    return [stats.norm.ppf((each - 3 / 8) / (np.nanmax(each) + 1 / 4)).clip(-1.5, 1.5) for each in ranks]


def reference_pair(first, second):
    """The correlations and the χ² of two variables' scores, with the likelihood maximised by search."""
    both = [stats.zscore(np.array([x, y])[:, np.isfinite(x + y)], axis=1) for x, y in zip(first, second, strict=True)]
    n, r = np.array([each.shape[1] for each in both]), np.array([np.corrcoef(each)[0, 1] for each in both])
    sums, differences = (np.hstack([stats.zscore(x + sign * y) for x, y in both]) for sign in (1, -1))
    kurtosis = ((sums**2 - differences**2) ** 2).sum() / 4 / (n.sum() - 2) - n.sum() ** -0.5
    mean = np.average(r, weights=n)
    most = 1 - 0.3 * max(abs(mean), 0.4) / np.sqrt(n.min())
    z = np.arctanh(r.clip(-most, most))
    ratio = optimize.minimize_scalar(lambda common: 2 * (n - 2.5) @ np.log(np.cosh(z - common))).fun
    return *r, ratio / max(kurtosis, 1 + 0.17 * mean**2)


@pytest.mark.parametrize("sizes", [(10, 10), (17, 68), (2100, 33)])
def test_the_table_is_that_of_a_plain_reference(sizes):
    X, is_second = two_groups(sizes, 12)
    X[[1, -2], [0, 1]] = 40, -40
    scores = [reference_scores([x[~is_second], x[is_second]]) for x in X.T]
    first, second, ratios = np.array([reference_pair(*pair) for pair in itertools.combinations(scores, 2)]).T
    p = stats.chi2.sf(ratios, 1)
    found = wo.pairs(X, between=is_second, fdr=1)
    assert list(found) == ["a", "b", "r", "n", "p", "q", "r_False", "r_True"]
    assert found["p"].is_monotonic_increasing
    assert (found["n"] == len(X)).all()
    found = found.sort_values(["a", "b"])
    np.testing.assert_allclose(found[["r", "r_False", "r_True"]].T, [second - first, first, second], atol=1e-5)
    np.testing.assert_allclose(found[["p", "q"]].T, [p, stats.false_discovery_control(p)], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"covariates": np.arange(115.0) % 17, "within": np.arange(115) % 3}])
@pytest.mark.parametrize("sampled", [500, 2**17])
def test_the_screen_loses_no_pair(options, sampled, monkeypatch):
    X, is_second = messy()
    for name, value in {"_SAMPLED_PAIRS": sampled, "_TILE": 64}.items():
        monkeypatch.setattr(between, name, value)
    monkeypatch.setattr(selecting, "_KEPT_PAIRS", sampled // 10)
    whole = wo.pairs(X, between=is_second, fdr=1, top=None, **options)
    np.testing.assert_allclose(whole["q"], stats.false_discovery_control(whole["p"]))
    np.testing.assert_array_equal(whole["n"], np.isfinite(X[:, whole["a"]] + X[:, whole["b"]]).sum(axis=0))
    assert len(whole) == whole.attrs["tested"] < 148 * 147 / 2
    monkeypatch.setattr(between, "_MANY_PAIRS", 0)
    monkeypatch.setattr(between, "_DECIDING_PAIRS", 100)
    for top, fdr in [(None, 0.001), (20, 0.05), (None, 0.6), (30, 1)]:
        found, passed = wo.pairs(X, between=is_second, fdr=fdr, top=top, **options), whole[whole["q"] <= fdr]
        assert (found.attrs["tested"], found.attrs["passed"]) == (len(whole), len(passed))
        assert len(found) > 0
        pd.testing.assert_frame_equal(found, passed[:top])


def test_all_pairs_pass_an_fdr_of_1_though_only_the_best_are_tested_in_full(monkeypatch):
    X, is_second = np.random.default_rng(0).normal(size=(60, 200)), np.arange(60) < 30
    whole = wo.pairs(X, between=is_second, fdr=1, top=500)
    monkeypatch.setattr(between, "_MANY_PAIRS", 0)
    monkeypatch.setattr(between, "_DECIDING_PAIRS", 1000)
    found = wo.pairs(X, between=is_second, fdr=1, top=500)
    assert found.attrs == whole.attrs
    pd.testing.assert_frame_equal(found.drop(columns="q"), whole.drop(columns="q"))
    assert found["q"].between(whole["q"], 1).all()


def test_each_group_has_nearly_the_correlations_of_corr_whatever_its_mean_and_spread():
    X, is_second = two_groups((300, 200), 20)
    found = wo.pairs(X, between=is_second, fdr=1)
    for label in (False, True):
        r = wo.corr(X[is_second == label])[found["a"], found["b"]]
        np.testing.assert_allclose(found[f"r_{label}"], r, atol=0.1)
    X[is_second] = X[is_second] * np.geomspace(0.01, 100, 20) + np.arange(20)
    pd.testing.assert_frame_equal(wo.pairs(X, between=is_second, fdr=1, kind="none"), found)


def null_pairs(case, sizes, rho, d=1500):
    """Return the p-values of d pairs, each of which has the correlation rho in both groups."""
    rng, is_second = np.random.default_rng(0), np.repeat([False, True], sizes)
    n, options = len(is_second), {}
    Z = rng.normal(size=(2, n, d))
    if case == "the same subjects":
        Z += np.tile(rng.normal(size=(2, n // 2, d)), (1, 2, 1))
    Z[1] = rho * Z[0] + np.sqrt(1 - rho**2) * Z[1]
    if case == "long tails":
        Z = np.exp(Z / np.sqrt(rng.chisquare(4, (n, d)) / 4) / 3)
    elif case == "outliers in one group":
        Z += 10 * ((rng.random(Z.shape) < 0.04) & is_second[:, None])
    elif case == "gaps in one group":
        Z[(rng.random(Z.shape) < 0.3) & is_second[:, None]] = np.nan
    elif case == "more zeros in one group":
        Z = np.maximum(Z + np.where(is_second, 0.5, -0.8)[:, None], 0)
    elif case == "rare values":
        Z = np.maximum(Z - 1.5, 0)
    elif case == "a far batch":
        Z += 12 * (rng.random((n, d)) < 0.15)
    elif case == "covariates":
        options["covariates"] = table = pd.DataFrame({"age": rng.normal(size=n), "batch": list("abcd") * (n // 4)})
        Z += (3 * table["age"] * is_second + 4 * (table["batch"] == "a")).to_numpy()[:, None]
    elif case == "visits":
        options["within"] = subjects = np.arange(n) // 2 % (n // 4)
        Z += 3 * rng.normal(size=(n, d))[subjects]
    tables = [
        wo.pairs(*Z[..., at : at + 30], between=is_second, fdr=1, kind="none", **options) for at in range(0, d, 30)
    ]
    return np.concatenate([table["p"][table["a"] == table["b"]] for table in tables])


@pytest.mark.parametrize(
    ("case", "sizes", "rho"),
    [
        ("normal", (10, 40), 0),
        ("normal", (14, 56), 0.9),
        ("normal", (100, 25), 0.995),
        ("long tails", (120, 30), 0.6),
        ("outliers in one group", (200, 200), 0.9),
        ("gaps in one group", (60, 60), 0.9),
        ("more zeros in one group", (150, 150), 0.8),
        ("rare values", (40, 160), 0.7),
        ("a far batch", (30, 120), 0),
        ("the same subjects", (30, 30), 0.5),
        ("covariates", (20, 80), 0.5),
        ("visits", (40, 40), 0.5),
    ],
)
def test_equal_correlations_do_not_differ(case, sizes, rho):
    p = null_pairs(case, sizes, rho, 600)
    assert len(p) > 500
    assert (p < 0.05).mean() < 0.08
    assert p.min() > 1e-5
    assert (p < 0.5).mean() > 0.3 or rho > 0.99


def test_changed_pairs_are_found_despite_outliers_in_groups_of_unequal_size():
    rng, is_second = np.random.default_rng(0), np.arange(200) < 40
    X = rng.normal(size=(200, 100))
    X[:, :10] += 2.5 * rng.normal(size=(200, 1)) * is_second[:, None]
    X[:, 10:20] += 2.5 * rng.normal(size=(200, 1)) * ~is_second[:, None]
    X[:, 20:50] += 2.5 * rng.normal(size=(200, 1))
    X[rng.random(X.shape) < 0.02] = 30
    found = wo.pairs(X, between=is_second)
    is_true = (found["b"] < 20) & (found["a"] // 10 == found["b"] // 10)
    assert is_true.sum() >= 88
    assert is_true.mean() > 0.9
    assert ((found["r"] > 0) == (found["a"] < 10))[is_true].all()


def test_an_unlucky_draw_of_a_common_factor_gives_no_flood_of_pairs(monkeypatch):
    rng, is_second = np.random.default_rng(0), np.arange(80) < 40
    factor = stats.zscore(rng.normal(size=(2, 40)), axis=1).ravel() * np.where(is_second, 1.3, 0.6)
    X = rng.normal(size=(80, 300)) + factor[:, None] * rng.normal(size=300)
    found = wo.pairs(X, between=is_second)
    assert found.attrs["inflation"] > 1.2
    assert len(found) < 5
    monkeypatch.setattr(between, "_MOST_INFLATION", 1)
    assert len(wo.pairs(X, between=is_second)) > 50


def test_samples_of_unequal_noise_keep_the_level_far_in_the_tail():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 700)) * np.exp(0.4 * rng.normal(size=(100, 1)))
    found = wo.pairs(X, between=np.arange(100) < 50, fdr=1, top=1000)
    assert 0.4 < (found["p"] < 0.001).sum() / (0.001 * found.attrs["tested"]) < 1.3


def test_zeros_that_were_normalised_by_sample_give_no_false_pairs():
    rng = np.random.default_rng(0)
    logs = rng.exponential(2, (80, 200)) * (rng.random((80, 200)) < np.linspace(0.05, 0.4, 200))
    X = logs + 0.1 * rng.normal(size=(80, 1))
    found = [wo.pairs(X, between=rng.permutation(80) < 40) for _ in range(5)]
    assert sum(map(len, found)) <= 2


def test_two_tables_containers_and_labels_give_the_same_pairs():
    X, is_second = two_groups((30, 40), 30)
    frame = pd.DataFrame(X, [f"s{at}" for at in range(70)]).add_prefix("g")
    state = pd.Series(pd.Categorical(np.where(is_second, "case", "healthy"), ["healthy", "x", "case"]), frame.index)
    found = wo.pairs(frame, between=state[::-1], fdr=1)
    assert list(found)[-2:] == ["r_healthy", "r_case"]
    assert found.attrs["groups"] == ["healthy", "case"]
    pd.testing.assert_frame_equal(frame.assign(state=state).wrap.pairs(between="state", fdr=1), found)
    adata = anndata.AnnData(sparse.csr_matrix(X), obs=state.to_frame("state"), var=frame.T[[]])
    pd.testing.assert_frame_equal(wo.get.pairs(adata, between="state", fdr=1), found)
    lazy = wo.pairs(da.from_array(X, chunks=(40, 16)), between=is_second, fdr=1)
    np.testing.assert_allclose(lazy["p"], found["p"])

    first, second = frame.iloc[:, :5], frame.iloc[:0:-1, 5:]
    across, whole = wo.pairs(first, second, between=is_second, fdr=1), wo.pairs(frame[1:], between=state, fdr=1)
    whole = whole[whole["a"].isin(first.columns) & whole["b"].isin(second.columns)]
    np.testing.assert_allclose(across[["r", "n", "p"]], whole[["r", "n", "p"]])


def test_rows_without_a_label_and_constant_variables_are_left_out():
    X, is_second = two_groups((20, 20), 5)
    X[is_second, 0], X[5, 1] = 7, np.inf
    with pytest.warns(
        wo.WrapomicsWarning, match="2 samples without a group.*1 variable without numbers that vary.*1 infinite"
    ):
        found = wo.pairs(X, between=np.append([np.nan, np.nan], is_second[2:]), fdr=1)
    pd.testing.assert_frame_equal(found, wo.pairs(X[2:], between=is_second[2:].astype(int), fdr=1))
    assert found.attrs["tested"] == 6
    for nothing in (wo.pairs(X[:, :2], between=is_second), wo.pairs(X, between=is_second, min_periods=21)):
        assert (len(nothing), nothing.attrs["tested"], list(nothing)[-1]) == (0, 0, "r_True")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": np.arange(40) % 3}, "two groups; got 3 labels"),
        ({"between": ["a"] * 40}, "two groups; got 1 label"),
        ({"between": np.arange(40) < 9}, "needs 10 rows in each group, and True has 9"),
        ({"between": [0, 1]}, "between must have a value for each row"),
        ({"between": np.ones((40, 2))}, "one column of labels"),
        ({"within": np.arange(40) % 20}, "Leave out within"),
        ({"covariates": (np.arange(40) % 12).astype(str)}, "In the group False: .* under 9 degrees of freedom"),
        ({"transform": "pearson"}, "leave out 'transform'"),
        ({"depth": np.ones(40)}, "cannot compare single cells"),
    ],
)
def test_what_cannot_be_compared_is_refused(options, message):
    X, is_second = two_groups((20, 20), 5)
    with pytest.raises(ValueError, match=message):
        wo.pairs(X, **{"between": is_second, **options})


def test_single_cells_are_refused_unless_taken_as_they_are():
    counts, label = sparse.csr_matrix(cells(600, 150)[0]), np.arange(600) % 2
    with pytest.raises(ValueError, match=r"cannot compare single cells.*Sum each donor's counts"):
        wo.get.pairs(anndata.AnnData(counts), between=label)
    assert wo.pairs(counts, between=label, kind="none").attrs["tested"] > 10_000


def test_a_variable_that_a_detection_limit_cuts_more_in_one_group_is_left_out_until_it_is_filled():
    X, is_second = two_groups((200, 200), 20, changed=0)
    X = stats.zscore(X) - 1.2 * np.outer(is_second, np.arange(20) < 10)
    with pytest.warns(wo.WrapomicsWarning, match="Left out 10 variables with more gaps"):
        found = wo.pairs(np.where(X < -1, np.nan, X), between=is_second, fdr=1)
    assert set(found["a"]) | set(found["b"]) == set(range(10, 20))
    filled = wo.pairs(np.maximum(X, -1), between=is_second, kind="none")
    assert filled.attrs["tested"] == 190
    assert filled.attrs["passed"] <= wo.pairs(X, between=is_second).attrs["passed"]

"""`wo.pairs` against the whole matrix of `wo.corr` and SciPy's Benjamini-Hochberg."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import cells
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import wrapomics as wo
from wrapomics._pairs import blocks, selecting

pytestmark = pytest.mark.filterwarnings("ignore::wrapomics.WrapomicsWarning")


def factors(n, d, strength=0.6, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)) + rng.normal(size=(n, 4)) @ rng.normal(size=(4, d)) * strength * rng.random(d) ** 2


def messy(n=50, d=300):
    """Variables with gaps, with mostly zeros, with two values and with one."""
    X, rng = factors(n, d), np.random.default_rng(1)
    X[:, 10:40][rng.random((n, 30)) < 0.2] = np.nan
    X[:, 50:70] = np.maximum(X[:, 50:70] - 0.5, 0)
    X[:, 80:90] = X[:, 80:90] > 0.5
    X[:, 3], X[3:, 4] = 1, np.nan
    return X


def from_matrix(X, Y=None, **options):
    r, p = map(np.asarray, wo.corr(X, Y, pvalues=True, **options))
    a, b = np.nonzero(np.isfinite(p) & (np.triu(np.ones(p.shape, bool), 1) if Y is None else True))
    table = pd.DataFrame({"a": a, "b": b, "r": r[a, b], "p": p[a, b], "q": stats.false_discovery_control(p[a, b])})
    return table.sort_values("p", kind="stable")


def check(X, Y=None, *, top=100_000, fdr=0.05, rtol=1e-6, **options):
    found, whole = wo.pairs(X, Y, top=top, fdr=fdr, **options), from_matrix(X, Y, **options)
    passed = whole[whole["q"] <= fdr]
    assert (found.attrs["tested"], found.attrs["passed"]) == (len(whole), len(passed))
    assert list(found) == ["a", "b", "r", "n", "p", "q"]
    np.testing.assert_allclose(found[["p", "q"]], passed[["p", "q"]][:top], rtol=rtol, atol=1e-40)
    same = whole.set_index(["a", "b"]).loc[pd.MultiIndex.from_frame(found[["a", "b"]])]
    assert same.index.is_unique
    np.testing.assert_allclose(found[["r", "p"]], same[["r", "p"]], rtol=rtol, atol=1e-12)
    return found


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([4, 5, 11, 40, 201]),
    d=st.sampled_from([2, 3, 33, 120, 300]),
    strength=st.sampled_from([0, 0.15, 0.6, 5]),
    top=st.sampled_from([1, 20, 3000, None]),
    fdr=st.sampled_from([1e-6, 0.05, 0.6, 1]),
)
def test_the_table_is_that_of_the_whole_matrix(n, d, strength, top, fdr):
    check(factors(n, d, strength), top=top, fdr=fdr)


@pytest.mark.parametrize("kept", [0, 3000, 2**22])
@pytest.mark.parametrize(
    "options", [{"top": 50}, {"fdr": 1, "top": None}, {"transform": "spearman", "min_periods": 35}]
)
def test_gaps_and_ties_are_tested_as_by_corr_however_many_pairs_the_first_pass_keeps(options, kept, monkeypatch):
    monkeypatch.setattr(selecting, "_KEPT_PAIRS", kept)
    X = messy()
    found = check(X, **options)
    np.testing.assert_array_equal(found["n"], np.isfinite(X[:, found["a"]] + X[:, found["b"]]).sum(axis=0))


@pytest.mark.parametrize("option", ["covariates", "within"])
def test_two_tables_given_a_design(option):
    X, group = messy(), np.arange(50) % 3
    X[:, 100:] += 2 * group[:, None]
    check(X[:, ::2], X[:, 1::2], top=200, **{option: group.astype(str)})
    check(X, top=200, **{option: group.astype(str)})


def test_a_tall_table_and_p_values_that_underflow():
    for n in (2000, 2001):
        X = factors(n, 40, 20)
        found = check(X, top=5, rtol=1e-5)
        assert (found["p"] == 0).all()
        np.testing.assert_allclose(abs(found["r"]), np.sort(abs(from_matrix(X)["r"]))[:-6:-1])


@pytest.mark.parametrize("margin", [1.3, 0.5])
def test_a_guess_at_the_deciding_pairs_changes_nothing_right_or_wrong(margin, monkeypatch):
    monkeypatch.setattr(blocks, "_PILOT_PANELS", (2, 4))
    monkeypatch.setattr(blocks, "_MARGIN", margin)
    X = factors(60, 800)
    check(X, top=100)
    check(X[:, :300], X[:, 300:], top=100)


def test_too_many_deciding_pairs_give_bounds_on_the_safe_side(monkeypatch):
    monkeypatch.setattr(selecting, "_DECIDING_PAIRS", 0)
    X = factors(100, 600)
    found, whole = wo.pairs(X, top=100), from_matrix(X)
    assert 0.98 < found.attrs["passed"] / (whole["q"] <= 0.05).sum() <= 1
    np.testing.assert_allclose(found["q"], whole["q"][:100], rtol=0.03)


def test_containers_and_threads_change_nothing():
    X = messy()
    expected = wo.pairs(X, n_jobs=1)
    pd.testing.assert_frame_equal(wo.pairs(X, n_jobs=3), expected, check_exact=True)
    for other in (sparse.csr_array(X), da.from_array(X, (20, 70))):
        pd.testing.assert_frame_equal(wo.pairs(other), expected)
    assert wo.pairs(X.astype("f4"))["r"].dtype == np.float32


def test_frames_are_joined_by_name_with_their_covariates():
    frame = pd.DataFrame(factors(40, 30, 2), [f"s{at}" for at in range(40)]).add_prefix("v")
    age = np.random.default_rng(0).normal(size=40)
    X, Y = frame.iloc[:37, :20], frame.iloc[:1:-1, 20:]
    with pytest.warns(wo.WrapomicsWarning, match="Left out 5 rows .*'s0', 's1', 's39'"):
        found = wo.pairs(X, Y, covariates=age[:37])
    expected = wo.pairs(frame.iloc[2:37, :20], frame.iloc[2:37, 20:], covariates=age[2:37])
    assert found.attrs["unmatched"] == [2, 3]
    assert len(found) > 5
    assert set(found["a"]) <= set(X)
    assert set(found["b"]) <= set(Y)
    adata, other = anndata.AnnData(X, obs=pd.DataFrame({"age": age[:37]}, X.index)), anndata.AnnData(Y)
    for table in (
        found,
        X.assign(age=age[:37]).wrap.pairs(Y, covariates="age"),
        wo.get.pairs(adata, other, covariates="age"),
        wo.get.pairs(adata, Y, covariates=["age"]),
    ):
        pd.testing.assert_frame_equal(table, expected)


def test_traits_may_be_a_series_columns_of_obs_or_in_obsm():
    frame = pd.DataFrame(factors(60, 30, 2)).rename(index=str).add_prefix("v")
    traits = pd.DataFrame({"weight": frame.pop("v0"), "ill": frame.pop("v1") > 0, "name": "x"})
    expected = wo.pairs(frame, traits, fdr=1)
    assert expected["b"].value_counts().to_dict() == {"weight": 28, "ill": 28}
    adata = anndata.AnnData(frame, obs=traits, obsm={"traits": traits})
    pd.testing.assert_frame_equal(wo.get.pairs(adata, ["weight", "ill"], fdr=1), expected)
    pd.testing.assert_frame_equal(wo.get.pairs(adata, "traits", fdr=1), expected)
    assert wo.pairs(frame, traits["weight"])["b"].unique().tolist() == ["weight"]
    assert wo.get.pairs(adata, "weight", mask_var=np.arange(28) < 5).attrs["tested"] == 5


def test_cells_are_tested_as_by_corr(monkeypatch):
    counts = sparse.csr_matrix(cells(600, 150, module=30)[0])
    groups = np.arange(600) % 2
    options = {"kind": "counts", "rtol": 2e-3, "within": groups}
    expected = check(counts, top=300, fdr=0.5, **options)
    assert len(expected) > 10
    traits = np.log1p(counts[:, :3].toarray()) + np.random.default_rng(0).normal(size=(600, 3))
    check(counts, traits, **options)
    check(traits, counts, **options)
    monkeypatch.setattr(selecting, "_KEPT_PAIRS", 0)
    adata = anndata.AnnData(counts.astype("f4"))
    adata.obs["donor"] = groups.astype(str)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    found = wo.get.pairs(adata, top=300, fdr=0.5, within="donor", kind="counts")
    np.testing.assert_allclose(found[["a", "b", "r", "q"]].astype(float), expected[["a", "b", "r", "q"]], rtol=2e-3)


def test_a_table_that_is_cut_short_says_so_and_an_empty_one_keeps_its_columns(capsys):
    found = wo.pairs(factors(50, 40, 3), top=3)
    assert f"{found.attrs['passed']} of 780 pairs pass" in capsys.readouterr().err
    empty = wo.pairs(np.ones((10, 4)))
    assert (list(empty), len(empty), empty.attrs["tested"]) == (list(found), 0, 0)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((9, 1), {}, "at least 2 variables"),
        ((9, 3), {"top": 0}, "top must be at least 1"),
        ((9, 3), {"fdr": 5}, "fdr must lie between 0 and 1"),
        ((9, 3), {"fdr": 0}, "No pair passes"),
        ((9, 3), {"Y": np.ones(8)}, "same length"),
    ],
)
def test_bad_input_is_refused(shape, options, message):
    with pytest.raises(ValueError, match=message):
        wo.pairs(factors(*shape), **options)

import gc
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from helpers import close, modules, same

import wrapomics as wo


@pytest.fixture
def frame():
    return pd.DataFrame(modules(60, 8), index=[f"s{i}" for i in range(60)]).add_prefix("g")


def test_methods_return_the_array_results_with_labels(frame):
    X = frame.to_numpy()
    pairs = [
        (frame.wrap(b=1.2), wo.wrap(X, b=1.2), frame.index),
        (frame.wrap.corr(), wo.corr(X), frame.columns),
        (frame.wrap.cov(), wo.cov(X), frame.columns),
        (frame.wrap.loc_scale()[1], wo.loc_scale(X)[1], frame.columns),
        (frame.wrap.neighbors(k=2).indices, wo.neighbors(X, k=2).indices, frame.columns),
        (frame.wrap.fastddc().row_scores, wo.fastddc(X).row_scores, frame.index),
        (frame.wrap.ddc().flags, wo.ddc(X).flags, frame.index),
        (frame.wrap.impute(), wo.fastddc(X).imputed, frame.index),
        (frame.wrap.corrwith(frame["g2"]), wo.corr(X)[2], frame.columns),
        (frame["g1"].wrap(), wo.wrap(X[:, 1]), frame.index),
    ]
    for labelled, plain, index in pairs:
        close(labelled, plain)
        assert labelled.index.equals(index)
    assert frame["g1"].wrap().name == "g1"


def test_series_are_matched_by_label(frame):
    expected = frame.wrap.corr().loc["g0", "g1"]
    assert frame["g0"].wrap.corr(frame["g1"].iloc[::-1]) == pytest.approx(expected)
    with pytest.warns(wo.WrapomicsWarning, match="Left out 5 rows"):
        assert frame["g0"].wrap.corr(frame["g1"].iloc[5:]) == pytest.approx(frame.iloc[5:].wrap.corr().iloc[0, 1])
    with pytest.raises(ValueError, match="share no row label"):
        frame["g0"].wrap.corr(frame["g1"].reset_index(drop=True))


def test_mixed_columns_keep_their_place_and_dtype(frame):
    others = {
        "text": "a",
        "kind": pd.Categorical(["x", "y"] * 30),
        "day": pd.date_range("2020", periods=60),
        "ill": True,
        "stage": np.arange(60) % 3,
    }
    mixed = frame.assign(**others, g1=frame["g1"].astype(np.float32)).sample(frac=1, axis=1, random_state=0)
    with pytest.warns(wo.WrapomicsWarning, match="4 non_numeric"):
        wrapped, result = mixed.wrap(), mixed.wrap.fastddc()
    with pytest.warns(wo.WrapomicsWarning, match="3 non_numeric"):
        r = mixed.wrap.corr()
    for found in (wrapped, result.imputed):
        pd.testing.assert_series_equal(found.dtypes, mixed.dtypes)
        pd.testing.assert_frame_equal(found[list(others)], mixed[list(others)])
    close(wrapped[frame.columns], frame.wrap(), 1e-5)
    assert result.status[["text", "stage", "g0"]].tolist() == ["non_numeric", "discrete", "ok"]
    assert r["text"].isna().all()


def test_repeated_and_nested_labels_are_kept(frame, quiet):
    frame["label"] = "x"
    frame.index = pd.MultiIndex.from_arrays([np.arange(60) % 2, np.arange(60) % 3], names=["a", "b"])
    frame.columns = pd.Index(["g"] * 9, name="gene")
    for found in (frame.wrap(), frame.wrap.fastddc().residuals, frame.wrap.impute()):
        pd.testing.assert_index_equal(found.index, frame.index)
        pd.testing.assert_index_equal(found.columns, frame.columns)
    same(frame.wrap().iloc[:, :8], wo.wrap(modules(60, 8)))


def test_the_accessor_keeps_no_frame_alive_and_no_state():
    frame = pd.DataFrame(modules())
    first = frame.wrap.corr()
    frame[0] = -frame[0]
    close(frame.wrap.corr().iloc[0, 1:], -first.iloc[0, 1:])
    gc.disable()
    try:
        result, alive = frame.wrap.fastddc(), weakref.ref(frame)
        del frame
        assert alive() is None
        assert result.flags.shape == (60, 40)
    finally:
        gc.enable()


def test_pandas_own_arguments_work_or_name_ours(quiet):
    frame = pd.DataFrame(modules(40, 3), columns=list("abc")).assign(name="x", sick=np.arange(40) % 2 == 0)
    close(frame.wrap.corr("spearman", numeric_only=True), frame.corr("spearman", numeric_only=True))
    close(frame.wrap.cov(numeric_only=True, transform="pearson"), frame.cov(numeric_only=True))
    close(frame.wrap.corrwith(frame["a"], method="spearman", numeric_only=True), frame.corr("spearman", 1, True)["a"])
    frame = frame[list("abc")].mask(np.arange(40)[:, None] < [0, 5, 25])
    for ours in (frame.wrap.corr(min_periods=20), frame.wrap.corr(min_periods=20, pvalues=True).pvalue):
        assert ours.isna().equals(frame.corr(min_periods=20).isna())
    assert np.isnan(frame["a"].wrap.corr(frame["c"], min_periods=16))
    assert frame["a"].wrap.corr(frame["c"], min_periods=15) == frame["a"].wrap.corr(frame["c"])


@pytest.mark.parametrize("method", ["pearson", "spearman", "kendall", lambda a, b: float(np.mean(a * b))])
def test_method_means_what_it_does_in_pandas(method, quiet):
    frame = pd.DataFrame(modules(12, 6, missing=0.5).round(1), columns=list("abcdef"))
    other = pd.DataFrame(modules(12, 4).round(1), columns=list("zcab")).iloc[::-1]
    pd.testing.assert_frame_equal(frame.wrap.corr(method), frame.corr(method))
    close(frame["a"].wrap.corr(other["z"], method), frame["a"].corr(other["z"], method))
    for options in ({}, {"drop": True}, {"axis": 1}):
        expected = frame.corrwith(other, method=method, **options)
        pd.testing.assert_series_equal(frame.wrap.corrwith(other, method=method, **options), expected)


def test_what_pandas_computes_takes_none_of_our_options(frame):
    with pytest.raises(ValueError, match="takes no 'pvalues'"):
        frame.wrap.corr("kendall", pvalues=True)
    with pytest.raises(ValueError, match="either method"):
        frame.wrap.corr("pearson", transform="huber")


def test_corrwith_a_frame_pairs_columns_by_name(quiet):
    frame, other = (pd.DataFrame(modules(50, 70, missing=0.2) * sign).add_prefix("g") for sign in (1, -1))
    other = (other + np.random.default_rng(5).normal(size=other.shape)).assign(g3=np.arange(50) < 5).iloc[:, ::-1]
    found = frame.wrap.corrwith(other, pvalues=True)
    for name in ("g0", "g3", "g69"):
        close([found.statistic[name], found.pvalue[name]], list(frame[name].wrap.corr(other[name], pvalues=True)))
    with pytest.raises(ValueError, match=r"share none.*wrapomics\.corr"):
        frame.wrap.corrwith(other.add_prefix("trait_"))


def test_corrwith_takes_depth_and_groups_by_the_names_of_columns(quiet):
    rng = np.random.default_rng(0)
    depth, groups, trait = rng.integers(2000, 6000, 300), np.tile(["a", "b"], 150), pd.Series(rng.normal(size=300))
    genes = pd.DataFrame(rng.poisson(depth[:, None] / 3000, (300, 20))).add_prefix("g")
    found = genes.assign(total=depth, type=groups).wrap.corrwith(trait, depth="total", within="type")
    assert found.notna().all()
    pd.testing.assert_series_equal(found, wo.corr(genes, trait, depth=depth, within=groups))


@pytest.mark.parametrize("keys", ["group", ["group", "side"]])
def test_groups_give_what_pandas_would_with_our_correlation(frame, keys):
    frame = frame.assign(group=["a"] * 40 + ["b"] * 19 + ["alone"], side=[1, 2] * 30)
    groups = frame.groupby(keys)
    pd.testing.assert_frame_equal(groups.wrap.corr("spearman"), groups.corr("spearman"))
    pd.testing.assert_frame_equal(groups.wrap.cov(transform="pearson").dropna(), groups.cov().dropna())
    close(groups["g0"].wrap.corr(frame["g1"], "pearson"), groups.corr()["g0"].xs("g1", level=-1))
    chosen = frame.groupby("group")[["g0", "g1"]].wrap
    r, p = chosen.corr(pvalues=True)
    close([r.loc["b"], p.loc["b"]], list(frame.iloc[40:59, :2].wrap.corr(pvalues=True)))
    close(chosen.corrwith(frame["g2"]).loc["a"], frame.iloc[:40, :2].wrap.corrwith(frame["g2"].iloc[:40]))


@pytest.mark.parametrize("pvalues", [False, True])
def test_one_warning_tells_what_was_wrong_in_each_group(frame, pvalues):
    frame.iloc[[0, 20], 0] = np.inf
    frame.iloc[40:, 1] = 1.0
    with pytest.warns(wo.WrapomicsWarning) as caught:
        frame.groupby(np.repeat(["a", "b", "c"], 20)).wrap.corr(pvalues=pvalues)
    (message,) = (str(each.message) for each in caught)
    assert message.startswith("In the groups 'a', 'b': 1 infinite value treated as missing. In the group 'c': 1 of 8")
    assert message.count("infinite") == message.count("'g1'") == 1


def test_very_many_different_warnings_are_cut_short():
    values = pd.Series(np.random.default_rng(0).normal(size=12 * 40))
    group, place = np.divmod(values.index, 40)
    with pytest.warns(wo.WrapomicsWarning, match="group '9': 10 infinite values .* Run '10', '11' alone"):
        values.mask(place <= group, np.inf).groupby(group).wrap.corr(values)


@pytest.mark.slow
def test_arrays_and_frames_need_none_of_the_slow_imports():
    program = """
import sys
import numpy as np, pandas as pd, wrapomics as wo
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 8)))
for run in (wo.corr, wo.wrap, wo.fastddc, wo.outliers, lambda frame: frame.wrap.corr()):
    run(frame)
    assert not (slow := {"anndata", "scanpy", "sklearn", "matplotlib"} & set(sys.modules)), (run, slow)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", [bool, "boolean"])
def test_a_boolean_frame_gives_what_the_array_gives(dtype, quiet):
    X = modules(40, 4) > 0
    close(pd.DataFrame(X, dtype=dtype).wrap.corr(), np.corrcoef(X.T))


@pytest.mark.parametrize("method", ["__call__", "impute", "fastddc"])
def test_depth_may_name_a_column_wherever_it_is_an_option(method, quiet):
    rng = np.random.default_rng(0)
    depth = rng.uniform(500, 3000, 300)
    genes = pd.DataFrame(rng.poisson(depth[:, None] * rng.uniform(2e-4, 2e-3, 40)).astype(float)).add_prefix("g")
    genes.iloc[3, 5] = 90
    frame = genes.copy()
    frame.insert(2, "total", depth)
    by_name, by_values = getattr(frame.wrap, method)(depth="total"), getattr(genes.wrap, method)(depth=depth)
    if method == "fastddc":
        pd.testing.assert_frame_equal(by_name.flags, by_values.flags)
    else:
        assert by_name.columns.equals(frame.columns)
        assert by_name["total"].equals(frame["total"])
        assert by_name.loc[3, "g5"] < 20
        pd.testing.assert_frame_equal(by_name.drop(columns="total"), by_values)

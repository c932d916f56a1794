import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import sparse, stats

import wrapomics as wo


def study(labels, d=400, seed=0):
    adata = wo.datasets.simulate(len(labels), d, outliers=0, rng=seed)
    adata.obs["run"] = labels
    return adata


def run(adata, *keys, **options):
    wo.tl.batch_effects(adata, *(keys or ["run"]), **options)
    return adata.uns["batch_effects"]


@pytest.mark.parametrize(("size", "signal"), [(9, "pvalue_flags"), (30, "pvalue_variance")])
def test_a_minority_shows_in_the_flags_and_a_half_in_the_variance(size, signal):
    adata = study(["a"] * (60 - size) + ["b"] * size, 1000)
    adata.X[-size:, :100] += 6
    adata.X[-size:, 100:200] -= 6
    found = run(adata)
    assert max(found["pvalue"], found[signal], found["batches"].loc["b", "pvalue_adjusted"]) < 0.01
    genes = found["genes"]
    numbers = genes["variable"].astype(str).str[1:].astype(int)
    assert (numbers < 200).all()
    assert (genes["batch"] == "b").all()
    assert ((genes["direction"] == "higher") == (numbers < 100)).all()
    assert 4 < adata.var["batch_effects_shift"].iloc[:100].median() < 6.5


def test_many_small_batches_and_one_among_many():
    adata = study(np.arange(60) // 3)
    adata.X += 0.35 * np.random.default_rng(0).normal(size=(20, 400))[adata.obs["run"]]
    assert run(adata)["pvalue"] < 0.01
    adata = study(np.arange(2400) // 20, 100)
    adata.X[adata.obs["run"] == 7, :10] += 4
    found = run(adata, n_permutations=499)
    assert found["batches"].query("pvalue_adjusted < 0.05").index.tolist() == ["7"]
    assert found["n_permuted"] == 2000


@pytest.mark.slow
def test_the_level_holds_when_strata_differ_and_are_spread_unevenly():
    pvalues = []
    for seed in range(300):
        adata = study([0] * 12 + [1] * 4 + [0] * 3 + [1] * 11, 30, seed)
        adata.obs["tissue"] = np.arange(30) >= 16
        adata.X[16:] = 2 * adata.X[16:] + 5
        pvalues.append(run(adata, "run", "tissue", n_permutations=99, rng=seed)["pvalue"])
    assert 0.025 <= np.mean(np.array(pvalues) <= 0.05) <= 0.075
    assert run(adata)["pvalue"] < 0.01


def test_the_variance_share_is_that_of_the_standardised_clipped_data():
    adata = study(np.arange(50) % 3)
    adata.obs["tissue"] = np.arange(50) // 20
    W = pd.DataFrame(wo.wrap(adata.X, transform="huber"))
    W = (W - W.mean()) / W.std()
    W -= W.groupby(adata.obs["tissue"].to_numpy()).transform("mean")
    between = W.groupby(adata.obs["run"].to_numpy()).transform("mean")
    expected = (between**2).sum().sum() / (W**2).sum().sum()
    found = run(adata, "run", "tissue")
    assert found["variance_share"] == pytest.approx(expected)
    adata.X = sparse.csc_matrix(adata.X)
    close(run(adata, "run", "tissue", n_jobs=1)["batches"].to_numpy(float), found["batches"].to_numpy(float))


def test_it_says_when_batch_and_biology_coincide():
    adata = study(np.arange(60) // 20)
    adata.obs["tissue"] = adata.obs["run"].map({0: "x", 1: "y", 2: "y"})
    with pytest.warns(wo.WrapomicsWarning, match="Batch '0' cannot be separated"):
        assert run(adata, "run", "tissue")["batches"]["separable"].tolist() == [False, True, True]
    with pytest.warns(wo.WrapomicsWarning, match="Batch and biology cannot be separated"):
        found = run(adata, "tissue", "run")
    assert found["separable"] is False
    assert np.isnan(found["pvalue"])
    assert "cannot be separated" in wo.pl.batch_effects(adata, show=False)[0].figure.get_suptitle()


def test_a_batch_of_one_and_a_missing_label_give_a_result_that_can_be_saved_and_drawn(tmp_path):
    adata = study(pd.Categorical(["a/b"] * 30 + [r"$\frac$"] * 28 + ["c", None]))
    with pytest.warns(wo.WrapomicsWarning, match=r"1 sample without a label"):
        found = run(adata)
    assert found["batches"]["pvalue"].between(0, 1).all()
    adata.write_h5ad(tmp_path / "test.h5ad")
    again = anndata.read_h5ad(tmp_path / "test.h5ad")
    close(again.uns["batch_effects"]["batches"].to_numpy(float), found["batches"].to_numpy(float))
    wo.pl.batch_effects(again, show=False)[0].figure.canvas.draw()


@pytest.mark.parametrize(
    ("labels", "key", "message"),
    [([1] * 9, "run", "at least 2 batches"), (range(9), "run", "of its own"), (range(9), "lab", "no column 'lab'")],
)
def test_labels_that_allow_no_test(labels, key, message):
    with pytest.raises(ValueError, match=message):
        run(study(list(labels)), key)


def test_a_stored_fit_is_reused_until_the_values_change():
    adata = study(["a"] * 50 + ["b"] * 10)
    adata.X[50:, :80] += 6
    wo.tl.fastddc(adata, quantile=0.9)
    assert run(adata)["batches"].loc["a", "flagged_share"] > 0.06
    adata.X[50:, :80] -= 6
    with pytest.warns(wo.WrapomicsWarning, match="changed since the fit"):
        assert run(adata)["batches"]["flagged_share"].max() < 0.03


def test_data_that_ddc_cannot_analyse_is_tested_by_its_variance():
    adata = study(["a", "b"] * 30)
    adata.X = (adata.X + (adata.obs["run"] == "a").to_numpy()[:, None] > 1).astype(float)
    with pytest.warns(wo.WrapomicsWarning, match="only variance"):
        assert run(adata)["pvalue"] < 0.01


@pytest.mark.slow
def test_the_bladder_batches_differ_within_tissue():
    found = run(wo.datasets.bladder(), "batch", "cancer")
    assert found["pvalue"] < 0.01
    assert found["variance_share"] == pytest.approx(0.18, abs=0.005)


@pytest.mark.slow
def test_the_prostate_laboratories_differ(prostate):
    assert run(prostate.copy(), "split")["pvalue"] < 0.01


@pytest.mark.parametrize("keys", [("mixed",), ("run", "mixed")])
def test_a_label_that_is_both_a_number_and_text_is_named(keys):
    adata = study(np.arange(12) % 2, 20)
    adata.obs["mixed"] = [1, "1", 2] * 4
    with pytest.raises(ValueError, match="'mixed' has '1' both as a number and as text"):
        run(adata, *keys)


def test_the_reported_shares_and_shifts_equal_regressions_on_the_design(quiet):
    batch, tissue = np.repeat([0, 1, 2, 0, 1, 2], [12, 5, 3, 4, 7, 9]), np.arange(40) >= 20
    adata = study(batch, 60)
    adata.obs["tissue"] = tissue
    adata.X[batch == 1] += 0.5
    result = run(adata, "run", "tissue")
    flagged = (wo.fastddc(adata.X, calibrated=False).flags != 0).mean(axis=1)
    close(adata.obs["batch_effects_flagged_share"], flagged)
    loc, scale = wo.loc_scale(adata.X)
    capped, strata = np.clip(adata.X, loc - 5 * scale, loc + 5 * scale), np.c_[tissue, ~tissue].astype(float)
    for number, row in enumerate(result["batches"].itertuples()):
        design = np.c_[batch == number, strata]
        assert row.n_samples == (batch == number).sum()
        assert row.flagged_share == pytest.approx(flagged[batch == number].mean())
        assert row.flagged_share_others == pytest.approx(row.flagged_share - np.linalg.lstsq(design, flagged)[0][0])
        close(adata.varm["batch_effects_shifts"][:, number], np.linalg.lstsq(design, capped)[0][0])

    def share_between_batches(values):
        centred = pd.DataFrame(values - strata @ np.linalg.lstsq(strata, values)[0])
        return (centred.groupby(batch).transform("mean") ** 2).sum() / (centred**2).sum()

    close(adata.var["batch_effects_share"], share_between_batches(capped))
    noise = np.random.default_rng(0).normal(size=(40, 20_000))
    assert result["variance_share_by_chance"] == pytest.approx(share_between_batches(noise).mean(), rel=0.03)
    assert result["batches"]["variance_share"].sum() == pytest.approx(result["variance_share"])


def test_pvalues_equal_those_of_an_independent_permutation_test(quiet):
    adata = study(np.arange(24) % 3, 40, seed=3)
    result = run(adata, n_permutations=9999)["batches"]
    flagged = adata.obs["batch_effects_flagged_share"].to_numpy()
    W = stats.zscore(wo.wrap(adata.X))
    others = np.random.default_rng(1).permuted(np.tile(np.arange(24) < 8, (10_000, 1)), axis=1)
    for number in range(3):
        own = np.arange(24) % 3 == number
        by_flags = (others @ flagged >= own @ flagged - 1e-9).mean()
        by_variance = (((others @ W) ** 2).sum(axis=1) >= ((own @ W) ** 2).sum()).mean()
        close(result.iloc[number][["pvalue_flags", "pvalue_variance"]].astype(float), [by_flags, by_variance], 0.025)
    assert (result["pvalue_adjusted"] >= result["pvalue"]).all()

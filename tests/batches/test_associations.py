"""The columns of a sheet against the data, and against each other."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

import wrapomics as wo


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    data = wo.datasets.simulate(48, 200, outliers=0)
    data.obs["condition"] = ["a", "b"] * 24
    data.obs["day"] = np.repeat([1, 2, 3, 4], 12)
    data.obs["week"] = np.repeat(["first", "second"], 24)
    data.obs["rin"] = rng.uniform(5, 10, 48).round(1)
    data.obs["age"] = rng.uniform(20, 80, 48)
    data.X[:, :60] += np.outer(data.obs["rin"], rng.normal(size=60))
    return data


def test_shares_of_variance_are_mean_r_squared_of_the_clipped_genes(adata):
    wo.tl.associations(adata)
    table = adata.uns["associations"]["columns"]
    W = wo.wrap(adata.X, transform="huber")
    ranks = stats.rankdata(adata.obs["rin"])
    close(table.loc["rin", "variance_share"], np.mean([stats.pearsonr(ranks, gene)[0] ** 2 for gene in W.T]), 1e-6)
    means = pd.DataFrame(W).groupby(adata.obs["day"].to_numpy()).transform("mean")
    close(table.loc["day", "variance_share"], np.mean(means.var() / W.var(axis=0, ddof=1)), 1e-5)
    assert table.index[table["qvalue"] < 0.05].tolist() == ["rin"]
    assert table["kind"].tolist() == ["groups"] * 3 + ["quantity"] * 2


@pytest.mark.parametrize("size", [4, 12])
def test_a_group_that_lies_far_out_is_not_taken_for_outliers(size):
    data = wo.datasets.simulate(36, 400, loading=0, outliers=0)
    data.X[:size, :100] += 20
    data.obs["day"] = ["a"] * size + ["b"] * (36 - size)
    wo.tl.associations(data)
    wo.tl.batch_effects(data, "day")
    found, batches = data.uns["associations"]["columns"].loc["day"], data.uns["batch_effects"]
    assert max(found["pvalue"], batches["pvalue_variance"]) < 0.005
    assert found["variance_share"] == pytest.approx(batches["variance_share"], rel=1e-3)
    assert found["variance_share"] > 2 * found["variance_share_by_chance"]


def test_columns_are_compared_by_the_usual_tests(adata):
    adata.obs["lane"] = np.random.default_rng(1).choice(list("xyz"), 48)
    wo.tl.associations(adata)
    obs, entry = adata.obs, adata.uns["associations"]
    p = entry["overlap_pvalues"]
    close(p.loc["rin", "day"], stats.kruskal(*(each for _, each in obs["rin"].groupby(obs["day"])))[1])
    close(p.loc["rin", "age"], stats.chi2.sf(47 * stats.spearmanr(obs["rin"], obs["age"])[0] ** 2, 1))
    pearson = stats.chi2_contingency(pd.crosstab(obs["lane"], obs["day"]))
    close(p.loc["lane", "day"], stats.chi2.sf(pearson.statistic * 47 / 48, pearson.dof))
    assert entry["overlap"].loc["week", "day"] == pytest.approx(1)
    assert entry["overlap"].loc["day", "week"] < 0.4
    assert entry["overlap"].loc["condition", "day"] == 0


def test_gaps_dates_and_useless_columns_survive_saving(adata, tmp_path):
    adata.obs["one"], adata.obs["name"], adata.obs["none"] = "x", adata.obs_names, np.nan
    adata.obs["rin"] = adata.obs["rin"].astype("Float64").mask(np.arange(48) < 5)
    adata.obs["date"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(adata.obs["age"], "D")).mask(np.arange(48) < 2)
    wo.tl.sample_qc(adata)
    wo.tl.associations(adata)
    adata.obs = adata.obs.drop(columns=["date", "rin"])  # anndata stores neither kind
    wo.write(adata, tmp_path / "saved.h5ad")
    entry = anndata.read_h5ad(tmp_path / "saved.h5ad").uns["associations"]
    assert entry["skipped"] == {"one": "one value", "name": "a name for each sample", "none": "too few values"}
    assert entry["columns"]["n_samples"].tolist() == [48, 48, 48, 43, 48, 46]
    assert entry["overlap"].loc["date", "age"] == pytest.approx(1)
    with pytest.raises(ValueError, match="'one' has one value"):
        wo.tl.associations(adata, "one")


def test_what_the_strata_determine_is_not_tested(adata):
    wo.tl.associations(adata, condition="day")
    assert adata.uns["associations"]["columns"]["pvalue"].isna().tolist() == [False, False, True, False, False]


def test_properties_of_donors_keep_their_level_with_subject_key():
    rng = np.random.default_rng(0)
    donors = np.repeat(np.arange(15), 2)
    adata = anndata.AnnData(rng.normal(size=(15, 100))[donors] + 0.5 * rng.normal(size=(30, 100)))
    columns = {f"c{i}": (rng.permutation(15) % 3 if i % 2 else rng.normal(size=15))[donors] for i in range(80)}
    adata.obs = pd.DataFrame(columns | {"donor": donors}, adata.obs_names)

    def level(**options):
        wo.tl.associations(adata, list(columns), n_permutations=99, **options)
        return (adata.uns["associations"]["columns"]["pvalue"] <= 0.05).mean()

    assert level(subject_key="") > 0.5
    assert level() == level(subject_key="donor") < 0.13

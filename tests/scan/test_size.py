"""A scan makes every check at any size, and finds the same in any order and in any container."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, same
from scipy import sparse

import wrapomics as wo
from wrapomics._matrix import as_matrix
from wrapomics._sample_qc import quality

pytestmark = pytest.mark.usefixtures("quiet")

FAULTS = {("s3", "sparse"), ("s4", "duplicate"), ("s12", "duplicate"), ("s1", "mislabelled"), ("s6", "mislabelled")}


def study(n, d):
    """Counts with a batch effect, an empty library, a library that was sequenced twice, and two swapped labels."""
    rng = np.random.default_rng(0)
    run, group = np.arange(n) % 2, np.arange(n) // 2 % 2
    logs = rng.normal(8, 1, d) + rng.normal(0, 0.3, (n, d)) + rng.normal(0, 0.2, (2, d))[run]
    logs[:, : d // 5] += group[:, None] * rng.choice([-1.5, 1.5], d // 5)
    logs[12] = logs[4]
    counts = rng.poisson(2**logs).astype(np.float64)
    counts[3] = 0
    group[[1, 6]] = group[[6, 1]]
    obs = pd.DataFrame({"run": np.array(["a", "b"])[run], "group": np.array(["x", "y"])[group]})
    return anndata.AnnData(counts, obs=obs.add_prefix("s", axis=0), var=pd.DataFrame(index=[f"g{j}" for j in range(d)]))


def scan(adata):
    return wo.scan(adata, batch="run", condition="group")


def clear_problems(adata):
    table = wo.get.sample_problems(adata).query("severity == 'clear'")
    return set(zip(table["sample"], table["problem"], strict=True))


def check_all_was_found(adata):
    assert clear_problems(adata) == FAULTS
    assert adata.uns["batch_effects"]["pvalue"] < 0.01
    assert {"associations", "hidden_factors", "pca", "corrected_pca", "ddc"} <= set(adata.uns)


@pytest.fixture(scope="module")
def wide():
    """More genes than FastDDC scores the samples on."""
    with pytest.warns(UserWarning, match="without a single count"):
        return scan(study(20, 4500)).adata


def test_any_order_of_samples_and_genes_gives_the_same(wide):
    rng = np.random.default_rng(1)
    shuffled = scan(study(20, 4500)[rng.permutation(20), rng.permutation(4500)].copy()).adata
    again = shuffled[wide.obs_names, wide.var_names]
    check_all_was_found(wide)
    check_all_was_found(shuffled)
    assert (wide.var["ddc_status"] == "ok").sum() == 4096
    same(again.var["ddc_status"] == "ok", wide.var["ddc_status"] == "ok")
    close(again.obs["ddc_score"], wide.obs["ddc_score"], 0.02)
    close(again.obs["qc_distance"], wide.obs["qc_distance"], 1e-6)


def test_what_needs_every_value_gets_a_fit_of_all_genes(wide):
    whole = anndata.AnnData(wide.X, obs=wide.obs[[]], var=wide.var[[]])
    wo.tl.fastddc(whole, calibrated=True, kind="none")
    close(wo.pp.impute(wide, copy=True).layers["imputed"], wo.pp.impute(whole, copy=True).layers["imputed"])
    new = anndata.AnnData(wide.X[:2] + 0.1, var=wide.var[[]])
    ours, theirs = (wo.tl.fastddc(new, reference=each, copy=True).layers["ddc_residuals"] for each in (wide, whole))
    close(ours, theirs)
    assert wide.var["batch_effects_share"].notna().all()


def test_new_samples_are_scored_on_the_genes_of_the_reference(wide):
    new = wo.scan(study(22, 4500)[20:].copy(), reference=wide).adata
    same(new.var["ddc_status"] == "ok", wide.var["ddc_status"] == "ok")
    with pytest.raises(ValueError, match="only scored these samples"):
        wo.pp.impute(new)


@pytest.mark.parametrize("container", ["dense", "sparse", "dask", "too large to load"])
def test_a_large_study_gives_the_findings_of_a_small_one(container, monkeypatch, tmp_path):
    monkeypatch.setattr("wrapomics._scan.storage.LARGE", 1000)
    adata = study(20, 400)
    if container == "sparse":
        adata.X = sparse.csr_matrix(adata.X)
    elif container != "dense":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(10, 400))
    if container == "too large to load":
        monkeypatch.setattr("wrapomics._scan.storage.available_bytes", lambda: 0)
        monkeypatch.setattr("wrapomics._sample_qc.api.available_bytes", lambda: 0)
        monkeypatch.setattr("wrapomics._sample_qc.api._SAMPLED_VALUES", 20 * 300)
    result = scan(adata)
    result.write(tmp_path)
    saved = anndata.read_h5ad(tmp_path / "result.h5ad")
    check_all_was_found(saved)
    close(saved.obs["qc_reads"], study(20, 400).X.sum(axis=1))
    assert (saved.X.dtype == np.float32) == (container != "too large to load")
    assert len(wo.get.flagged_cells(saved)) == saved.obs["outliers_n_flagged"].sum()


def test_values_that_float32_would_blur_keep_their_precision(monkeypatch):
    monkeypatch.setattr("wrapomics._scan.storage.LARGE", 1000)
    values = 1e9 + np.random.default_rng(0).normal(size=(12, 100))
    adata = wo.scan(values, kind="none").adata
    same(adata.X, values)
    with pytest.raises(ValueError, match="read-only"):
        adata.layers["outliers_pvalues"][0] = 0


@pytest.mark.slow
def test_thousands_of_samples_get_every_check(tmp_path):
    result = scan(study(2100, 200))
    check_all_was_found(result.adata)
    assert "too large" not in result.write(tmp_path).read_text(encoding="utf-8").split("<script")[0]


def test_of_very_many_samples_those_with_a_problem_are_correlated(monkeypatch):
    for name, value in {
        "_ALL_CORRELATED_UP_TO": 100,
        "_CORRELATED": 30,
        "_WINDOW": 40,
        "_SEARCHED_TOGETHER": 16,
    }.items():
        monkeypatch.setattr(quality, name, value)
    adata = study(200, 400)
    wo.tl.sample_qc(adata, "group")
    assert clear_problems(adata) == FAULTS
    assert adata.obsp["qc_correlations"].nnz <= 30**2
    same(np.argsort(-adata.obsp["qc_correlations"][4].toarray()[0])[:2], [4, 12])
    assert len(wo.pl.sample_correlation(adata, show=False).images[0].get_array()) <= 30


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_nearest_sample_is_that_of_a_search_of_all_pairs(gaps):
    rng = np.random.default_rng(0)
    Y, variances = rng.normal(size=(200, 300)), rng.uniform(0.5, 1, 300)
    Y[:100][rng.random((100, 300)) < gaps] = np.nan
    means = np.array([np.nanmean((Y - own[:, None]) ** 2, axis=0) for own in Y.T]) / (variances + variances[:, None])
    np.fill_diagonal(means, np.inf)
    partners, nearest = quality._nearest(Y, variances)
    same(partners, means.argmin(axis=1))
    close(nearest, means.min(axis=1))


def test_sampled_columns_span_the_means_and_avoid_gaps():
    values = np.arange(100.0) + np.random.default_rng(0).uniform(0.1, 0.2, (6, 100))
    values[:4, 80:90], values[:4, 90:] = np.nan, 0
    same(as_matrix(values).sample_columns(4), [19, 20, 59, 60])
    same(as_matrix(sparse.csr_matrix(values[:, ::-1])).sample_columns(4), [39, 40, 79, 80])


def test_dropping_a_column_replaces_few_of_the_sampled_ones():
    values = np.random.default_rng(0).normal(size=(6, 5000))
    values[:, 0] = -9
    before, after = as_matrix(values).sample_columns(900), as_matrix(values[:, 1:]).sample_columns(900) + 1
    assert len(np.setdiff1d(before, after)) <= 30


def test_many_empty_rows_are_left_out_of_a_table_on_disk():
    adata = study(20, 200)
    adata.X[14:] = 0
    adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(10, 200))
    assert any(text.startswith("Left out 7 rows without a single count") for text in wo.scan(adata).findings)

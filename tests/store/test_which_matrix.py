"""Each call analyses the matrix that the user means, and gives one answer."""

import anndata
import numpy as np
import pytest
from helpers import close, counts

import wrapomics as wo


@pytest.fixture
def raw():
    adata = anndata.AnnData(counts(24, 600).astype(float), obs={"run": ["a", "b"] * 12})
    adata.X[np.arange(8), np.argsort(-adata.X.mean(axis=0))[:8]] *= 10
    return adata


@pytest.fixture
def prepared(raw):
    return wo.pp.prepare(raw, copy=True)


def pvalues(adata, **options):
    return wo.tl.outliers(adata, copy=True, **options).layers["outliers_pvalues"]


def test_counts_are_found_after_prepare_or_refused(prepared):
    close(pvalues(prepared, kind="counts"), pvalues(anndata.AnnData(prepared.layers["original"])))
    with pytest.raises(ValueError, match=r"holds the logs that pp\.prepare took"):
        wo.pp.fillna(prepared, kind="counts")
    del prepared.layers["original"]
    with pytest.raises(ValueError, match=r"holds the logs that pp\.prepare took"):
        wo.tl.outliers(prepared, kind="counts")


def test_a_correction_in_place_is_analysed(prepared):
    wo.pp.correct_batches(prepared, "run", key_added=None)
    with pytest.warns(wo.WrapomicsWarning, match="X has changed since pp.prepare"):
        close(pvalues(prepared), pvalues(anndata.AnnData(prepared.X)))
    with pytest.warns(wo.WrapomicsWarning, match="X has changed since pp.prepare"):
        close(wo.scan(prepared).adata.X, prepared.X)


def test_wrapping_in_place_leaves_the_original_to_be_tested(prepared):
    before = pvalues(prepared)
    wo.pp.wrap(prepared, key_added=None)
    close(pvalues(prepared), before)


def test_a_scan_of_prepared_counts_finds_a_split_library(raw):
    half = np.random.default_rng(0).binomial(raw.X[10].astype(int), 0.5)
    raw.X[[10, 11]] = half, raw.X[10] - half
    problems = wo.get.sample_problems(wo.scan(wo.pp.prepare(raw, copy=True)).adata)
    assert problems.loc[problems["problem"] == "duplicate", "sample"].tolist() == ["10", "11"]


def test_a_scan_gives_one_list_of_flagged_values(raw, tmp_path):
    wo.scan(raw).write(tmp_path)
    saved = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert len(wo.get.flagged_cells(saved)) == len((tmp_path / "flagged_cells.tsv").read_text().splitlines()) - 1
    assert len(wo.get.flagged_cells(saved, key="ddc")) == saved.obs["ddc_n_flagged"].sum() > 30


def test_a_prepared_layer_is_not_shared_with_x(prepared):
    adata = anndata.AnnData(layers={"logs": prepared.X}, shape=prepared.shape)
    wo.pp.prepare(adata, layer="logs")
    assert not np.shares_memory(adata.X, adata.layers["logs"])


def test_prepare_names_an_empty_library(raw):
    raw.X[3] = 0
    with pytest.warns(wo.WrapomicsWarning, match="1 sample without a single count: '3'"):
        wo.pp.prepare(raw)


@pytest.mark.parametrize("n_new", [1, 30])
@pytest.mark.parametrize("depth", [0.5, 1.5])
def test_new_samples_of_another_depth_are_judged_alike(depth, n_new, quiet):
    rng = np.random.default_rng(0)
    logs = rng.uniform(9, 12, 1000) + rng.normal(0, 0.2, (90, 1000))
    logs[:, :240] += np.repeat(rng.normal(0, 0.3, (90, 4)), 60, axis=1)
    K = rng.poisson(2**logs).astype(float)
    cohort, same_depth, other = (anndata.AnnData(x) for x in (K[:60], K[60:], np.round(depth * K[60:])))
    for adata in (cohort, same_depth, other):
        wo.pp.prepare(adata)
    same_depth, other = same_depth[:n_new].copy(), other[:n_new].copy()
    for call in (wo.tl.modules, wo.tl.fastddc):
        call(cohort)
        call(same_depth, reference=cohort)
        with pytest.warns(wo.WrapomicsWarning, match=f"at {depth}\\d? times the reference's depth"):
            call(other, reference=cohort)
    assert abs(other.obsm["modules"] - same_depth.obsm["modules"]).max(axis=None) < 0.15
    assert abs(other.layers["ddc_residuals"] - same_depth.layers["ddc_residuals"]).mean() < 0.15

    unprepared = anndata.AnnData(cohort.X + np.log2(depth))
    with pytest.warns(wo.WrapomicsWarning, match="on another scale"):
        wo.tl.modules(unprepared, reference=cohort)


@pytest.mark.parametrize("doses", [[0, 0.1, 1, 10, 100], [0, 1, 2, 3, 4], np.r_[np.linspace(0, 1, 48), [100] * 12]])
def test_the_top_dose_counts_for_a_module(doses):
    rng = np.random.default_rng(0)
    dose = np.repeat(doses, 60 // len(doses))
    factors = rng.normal(size=(60, 3))
    factors[:, 0] = 2 * (dose == dose.max()) + rng.normal(0, 0.5, 60)
    adata = anndata.AnnData(np.repeat(factors, 60, axis=1) + rng.normal(8, 0.7, (60, 180)), obs={"dose": dose})
    wo.tl.modules(adata)
    row = wo.get.module_traits(adata).iloc[0]
    assert row["module"] == adata.var["modules"].iloc[0]
    assert row["r"] > 0.4

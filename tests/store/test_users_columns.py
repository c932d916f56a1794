"""The user's columns and names are theirs."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import counts, same

import wrapomics as wo


@pytest.fixture
def study():
    adata = anndata.AnnData(np.random.default_rng(0).normal(10, 1, (24, 100)))
    adata.obs = adata.obs.assign(sex=["f", "m"] * 12, run=list("abc") * 8)
    return adata


def test_a_column_that_a_result_does_not_need_is_kept(study, quiet):
    study.obs = study.obs.assign(qc_reads=np.arange(24), prepare_depth=2.0, ddc_pvalue=0.5)
    own = study.obs.copy()
    for call in (wo.pp.prepare, wo.tl.sample_qc, lambda adata: wo.tl.fastddc(adata, calibrated=False)) * 2:
        call(study)
    pd.testing.assert_frame_equal(study.obs[own.columns], own)
    assert [ax.get_xlabel() for ax in wo.pl.sample_qc(study, show=False) if "reads" in ax.get_xlabel()] == []


def test_a_column_that_a_result_needs_is_renamed_once():
    adata = anndata.AnnData(counts(12, 300).astype(float), obs={"qc_reads": np.arange(12), "qc_reads_own": 0})
    with pytest.warns(wo.WrapomicsWarning, match="'qc_reads' of obs is now called 'qc_reads_own_own'"):
        wo.tl.sample_qc(adata)
    wo.tl.sample_qc(adata)
    same(adata.obs["qc_reads_own_own"], np.arange(12))
    del adata.uns["qc"]
    wo.tl.sample_qc(adata)  # the same values again are no loss


def test_columns_with_our_prefixes_are_tested_and_ours_are_not(study, tmp_path):
    study.obs = study.obs.rename(columns={"sex": "qc_batch", "run": "prepare_date"})
    for call in (wo.pp.prepare, wo.tl.sample_qc, wo.tl.outliers):
        call(study)
    wo.write(study, tmp_path / "study.h5ad")
    study = anndata.read_h5ad(tmp_path / "study.h5ad")
    wo.tl.associations(study)
    assert list(study.uns["associations"]["columns"].index) == ["qc_batch", "prepare_date"]
    assert study.uns["associations"]["skipped"] == {}
    assert list(wo.scan(study).adata.uns["associations"]["columns"].index) == ["qc_batch", "prepare_date"]


def test_a_new_result_removes_the_columns_of_the_old(study, quiet):
    wo.tl.sample_qc(study, "sex")
    wo.tl.sample_qc(study, "run")
    assert [name for name in study.obs if "swap" in name] == ["qc_swap_score_run"]


def test_renamed_and_reordered_samples_keep_their_findings(study):
    study.X[5] = study.X[4]
    wo.tl.sample_qc(study)
    study = study[:4:-1].copy()
    study.obs_names = [f"patient_{name}" for name in study.obs_names]
    ((sample, problem, _, evidence),) = wo.get.sample_problems(study).to_numpy()
    assert (sample, problem) == ("patient_5", "duplicate")
    assert "those of another sample by 0" in evidence


@pytest.mark.parametrize("collection", [tuple, set, pd.Index, np.array])
def test_columns_may_be_named_in_any_collection(study, collection, quiet):
    names = collection(["sex"])
    wo.tl.sample_qc(study, names)
    wo.pp.correct_batches(study, "run", names)
    wo.tl.outliers(study, covariates=names)
    wo.tl.associations(study, names)
    assert study.uns["outliers"]["params"]["covariates"] == study.uns["corrected"]["params"]["keep"] == ["sex"]


@pytest.mark.parametrize("call", [wo.tl.batch_effects, lambda a, key: wo.scan(a, batch=key)])
def test_several_batch_columns_are_refused_with_the_remedy(study, call):
    with pytest.raises(TypeError, match=r"batch(_key)? takes the name of one column.* join them"):
        call(study, ["run", "sex"])

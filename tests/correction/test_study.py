"""Preparing a study, checking its samples, and correcting its batches."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts, same
from scipy import sparse

import wrapomics as wo
from wrapomics._batches.design import BatchDesign
from wrapomics._sample_qc.quality import _left_out_medians


@pytest.fixture
def study():
    """Counts of three groups of eight, each with sixty markers of its own."""
    adata = anndata.AnnData(counts(24, 1500).astype(float))
    adata.obs["group"] = np.repeat(list("abc"), 8)
    for at in range(3):
        adata.X[8 * at : 8 * at + 8, 60 * at : 60 * at + 60] *= 12
    return adata


def problems(adata, groupby="group"):
    wo.tl.sample_qc(adata, groupby)
    table = wo.get.sample_problems(adata)
    return sorted(map(tuple, table.loc[table["severity"] == "clear", ["sample", "problem"]].to_numpy()))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_prepare_keeps_the_counts_where_later_steps_find_them(study, container):
    study.X[:, -1] = 0
    K = study.X[:, :-1].copy()
    study.X = container(study.X)
    wo.pp.prepare(study)
    K = K[:, study.var_names.astype(int)]
    same(study.layers["original"], K)
    close(study.X, np.log2(1 + K / study.obs[["prepare_depth"]].to_numpy()))
    wo.tl.outliers(study, covariates="group")
    assert study.uns["outliers"]["kind"] == "counts"
    with pytest.raises(ValueError, match="prepared already"):
        wo.pp.prepare(study)


def test_prepare_aligns_intensities_and_leaves_its_input_with_copy():
    logs = np.random.default_rng(0).normal(20, 2, 300) + np.random.default_rng(1).normal(0, 0.1, (6, 300))
    adata = anndata.AnnData(2 ** (logs + np.arange(6)[:, None]))
    prepared = wo.pp.prepare(adata, copy=True)
    assert np.ptp((prepared.X - logs).mean(axis=1)) < 0.05
    same(prepared.layers["original"], adata.X)


def test_a_clean_study_has_no_problem_and_can_be_saved(study, tmp_path):
    assert problems(study) == []
    wo.write(study, tmp_path / "study.h5ad")
    saved = anndata.read_h5ad(tmp_path / "study.h5ad")
    assert wo.get.sample_problems(saved).columns.tolist() == ["sample", "problem", "severity", "evidence"]
    assert saved.uns["qc"]["labels"] == {"group": "checked"}


@pytest.mark.parametrize("prepare", [False, True])
def test_each_kind_of_fault_is_named(study, prepare, tmp_path):
    rng = np.random.default_rng(0)
    K = study.X
    study.obs.loc[["0", "8"], "group"] = ["b", "a"]
    K[1] = np.round(0.7 * K[1] + 0.3 * K[20] * np.median(K[1] / np.maximum(K[20], 1)))
    K[10] = rng.binomial(K[9].astype(int), 0.5)
    K[9] -= K[10]
    K[17] = np.round(K[17] * np.exp(rng.normal(0, 1, 1500)))
    K[18, 100:] = np.nan
    if prepare:
        wo.pp.prepare(study)
    expected = {"0": "mislabelled", "8": "mislabelled", "1": "mixture", "9": "duplicate", "10": "duplicate"}
    expected |= {"17": "outlier", "18": "sparse"}
    assert set(problems(study)) - {("1", "outlier")} == set(expected.items())
    wo.write(study, tmp_path / "study.zarr")
    assert "of it seems to come from 'c'" in " ".join(
        wo.get.sample_problems(anndata.read_zarr(tmp_path / "study.zarr"))["evidence"]
    )


def test_random_labels_cannot_be_checked_and_a_copy_of_logs_is_found():
    adata = wo.datasets.simulate(30, 500, outliers=0)
    adata.obs["group"] = ["a", "b"] * 15
    adata.X[3] = adata.X[4]
    with pytest.warns(wo.WrapomicsWarning, match="Cannot tell whether the labels in 'group'"):
        assert problems(adata) == [("s3", "duplicate"), ("s4", "duplicate")]


def test_left_out_medians_are_numpys():
    X = np.random.default_rng(0).normal(size=(20, 6))
    X[::2, 0] = np.nan
    expected = np.column_stack([np.nanmedian(np.delete(X, at, axis=1), axis=1) for at in range(1, 6)])
    close(_left_out_medians(X)[:, 1:], expected)


@pytest.mark.parametrize("is_nested", [True, False])
def test_permutations_respect_subjects(is_nested):
    subject = pd.Series(np.repeat(range(6), 2))
    batch = subject % 3 if is_nested else pd.Series([0, 1] * 6)
    shuffled = BatchDesign.of(batch, None, subject).shuffled(200, np.random.default_rng(0))
    assert ((shuffled[:, ::2] == shuffled[:, 1::2]) == is_nested).all()
    assert len(np.unique(shuffled, axis=0)) > 40
    same(np.sort(shuffled, axis=1), np.tile(np.sort(batch), (200, 1)))


def test_repeated_subjects_are_no_batch_effect(quiet):
    adata = wo.datasets.simulate(12, 300, loading=0, outliers=0)[np.repeat(range(12), 3)].copy()
    adata.X += np.random.default_rng(1).normal(0, 0.3, adata.shape)
    adata.obs = pd.DataFrame({"donor": np.repeat(range(12), 3), "run": np.repeat([0, 1], 18)}).rename(index=str)
    pvalues = [
        wo.tl.batch_effects(adata, "run", subject_key=key, copy=True).uns["batch_effects"]["pvalue"]
        for key in ("", "donor")
    ]
    assert pvalues[0] < 0.01 < 0.05 < pvalues[1]


@pytest.fixture
def batches():
    rng = np.random.default_rng(0)
    adata = anndata.AnnData(rng.normal(size=(60, 300)))
    adata.obs["run"] = np.repeat(list("xyz"), [30, 24, 6])
    adata.obs["case"] = rng.random(60) < np.repeat([0.8, 0.2, 0.5], [30, 24, 6])
    adata.X[adata.obs["case"], :50] += 2
    adata.layers["clean"] = adata.X.copy()
    adata.X[30:54] += rng.normal(0, 1, 300)
    adata.X[54:] += rng.normal(0, 8, 300)
    return adata


def error(adata):
    return np.nanmedian(np.nanstd(adata.layers["corrected"] - adata.layers["clean"], axis=0))


def test_correction_removes_shifts_and_keeps_biology_gaps_and_outliers(batches):
    for X in (batches.X, batches.layers["clean"]):
        X[0, 0], X[1, 100] = np.nan, X[1, 100] + 50
    batches.X[:, -1] = 3
    with pytest.warns(wo.WrapomicsWarning, match="Left 1 of 300 variables .* mostly equal"):
        wo.pp.correct_batches(batches, "run", condition="case")
    corrected, case = batches.layers["corrected"], batches.obs["case"].to_numpy()
    assert error(batches) < 0.3
    kept, true = (np.nanmean(X[case, :50]) - np.nanmean(X[~case, :50]) for X in (corrected, batches.layers["clean"]))
    assert kept == pytest.approx(true, abs=0.1)
    same(np.isnan(corrected), np.isnan(batches.X))
    assert corrected[1, 100] > 40 > 5 > abs(corrected[2:, 100]).max()
    close(corrected[:, -1], np.full(60, 3.0))


def test_correction_evens_out_scales():
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(60, 200)) * np.repeat([1, 3], 30)[:, None])
    adata.obs["run"] = np.repeat(["a", "b"], 30)
    wo.pp.correct_batches(adata, "run")
    assert adata.layers["corrected"][:30].std() / adata.layers["corrected"][30:].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("qc", [None, "is_qc"])
def test_drift_along_the_run_is_removed(qc):
    rng = np.random.default_rng(0)
    is_qc = np.arange(81) % 5 == 0
    clean = rng.normal(0, 0.1, (81, 200)) + rng.normal(0, 1, (81, 200)) * ~is_qc[:, None]
    drift = np.sin(np.linspace(0, 4, 81))[:, None] * rng.normal(0, 1, 200)
    adata = anndata.AnnData(clean + drift, layers={"clean": clean})
    adata.obs = adata.obs.assign(run="one", order=np.arange(81), is_qc=is_qc)
    wo.pp.correct_batches(adata, "run", order="order", qc=qc)
    assert error(adata) < (0.1 if qc else 0.25) < np.median(drift.std(axis=0))


def test_designs_that_allow_no_correction_are_named(batches):
    batches.obs["tissue"] = batches.obs["run"] == "x"
    with pytest.raises(ValueError, match="'run' are confounded with 'tissue'"):
        wo.pp.correct_batches(batches, "run", condition="tissue")
    batches.obs.loc["0", "run"] = "w"
    with pytest.warns(wo.WrapomicsWarning, match="Batch 'w' has one sample"):
        wo.pp.correct_batches(batches, "run")
    same(batches.layers["corrected"][0], batches.X[0])


def test_a_batch_is_not_given_the_variance_of_its_donors():
    rng = np.random.default_rng(0)
    donor, plate = np.repeat(range(3), 16), np.repeat(range(6), 8)
    noise = rng.normal(0, 0.25, (48, 600)) + rng.normal(0, 0.06, (6, 600))[plate]
    obs = pd.DataFrame({"donor": donor, "plate": plate}).rename(index=str)
    adata = anndata.AnnData(noise + rng.normal(0, 0.5, (3, 600))[donor], obs=obs)
    wo.tl.batch_effects(adata, "plate", subject_key="donor")
    test = adata.uns["batch_effects"]
    residuals = pd.DataFrame(noise) - pd.DataFrame(noise).groupby(donor).transform("mean")
    expected = (residuals.groupby(plate).transform("mean") ** 2).sum().sum() / (residuals**2).sum().sum()
    assert test["params"]["within_subjects"]
    assert test["variance_share"] == pytest.approx(expected, abs=0.01)


def test_chance_gives_a_batch_of_few_donors_their_variance():
    rng = np.random.default_rng(0)
    donor = np.repeat(range(8), 5)
    X = rng.normal(size=(8, 400))[donor] + rng.normal(0, 0.3, (40, 400))
    adata = anndata.AnnData(X, obs=pd.DataFrame({"donor": donor, "run": donor // 2}).rename(index=str))
    wo.tl.batch_effects(adata, "run", subject_key="donor")
    test = adata.uns["batch_effects"]
    assert test["variance_share_by_chance"] == pytest.approx(test["variance_share"], abs=0.03)
    assert test["variance_share"] > 0.3

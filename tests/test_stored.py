"""What a release stored opens in every later one. The files in `stored` are never rewritten."""

import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close

import wrapomics as wo

FOLDER = Path(__file__).parent / "stored"


def opened(path, tmp_path):
    if path.suffix == ".h5ad":
        return anndata.read_h5ad(path)
    shutil.unpack_archive(path, tmp_path)
    return anndata.read_zarr(tmp_path)


@pytest.fixture(params=sorted(FOLDER.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    """``uns["new"]`` holds three more samples, and the residuals and scores that each model gave them."""
    return opened(request.param, tmp_path)


@pytest.fixture(params=sorted(FOLDER.glob("cohort-format-*")), ids=lambda path: path.name)
def cohort(request, tmp_path):
    """Counts after tl.outliers, pp.fillna, and tl.fastddc with fingerprints. ``uns["new"]`` has three more samples."""
    return opened(request.param, tmp_path)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("study-format-*")), ids=lambda path: path.name)
def test_a_prepared_checked_and_corrected_study_is_whole(path, tmp_path):
    study = opened(path, tmp_path)
    problems = wo.get.sample_problems(study)
    assert problems.loc[problems["problem"] == "duplicate", "sample"].tolist() == ["2", "3"]
    close(wo.tl.sample_qc(study, copy=True).obs["qc_reads"], study.obs["qc_reads"])
    for batch, scales in zip(study.uns["corrected"]["batches"], study.varm["corrected_scales"].T, strict=True):
        part = study[study.obs["run"] == batch]
        close(part.layers["corrected"].std(axis=0) * scales, part.X.std(axis=0), 1e-5)
    assert study.varm["corrected_shifts"].shape == (study.n_vars, len(study.uns["corrected"]["batches"]))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("study-format-1*")), ids=lambda path: path.name)
def test_the_stored_study_has_the_values_that_its_release_wrote(path, tmp_path):
    wo.write(opened(path, tmp_path / "unpacked"), tmp_path / "again.h5ad")
    study = wo.read(tmp_path / "again.h5ad", verbose=False)
    matrices = [study.X, *(study.layers[name] for name in ("original", "corrected")), study.varm["corrected_scales"]]
    close([each.sum() for each in matrices], [5173.015847399358, 225637, 5173.087861632983, 135.8269668531897])
    close(study.layers["corrected"][1, 1], 6.930759825003984)
    close(study.varm["corrected_shifts"][1, 1], 0.048280918695044465)
    close(study.obs["prepare_depth"].iloc[[0, 6]], [1.038477, 0.523647], 1e-6)
    close(study.obs["qc_distance"].iloc[[0, 2]], [1.127046, 0.616514], 1e-6)
    evidence = "Its values differ from those of '3' by 0, and a typical sample's from its nearest by 0.42."
    assert wo.get.sample_problems(study).iloc[0].tolist() == ["2", "duplicate", "clear", evidence]

    again = anndata.AnnData(study.layers["original"], obs=study.obs[["run"]])
    wo.pp.prepare(again)
    wo.pp.correct_batches(again, "run")
    close(again.X, study.X, 1e-3)
    assert abs(again.layers["corrected"] - study.layers["corrected"]).mean() < 0.05  # the noise is 0.3


@pytest.mark.parametrize("path", sorted(FOLDER.glob("findings-format-*")), ids=lambda path: path.name)
def test_stored_findings_follow_renamed_samples(path, tmp_path):
    study = opened(path, tmp_path)
    study.obs_names = study.obs_names[::-1]
    assert wo.get.sample_problems(study)["sample"].tolist() == ["3", "2"]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("owned-format-*")), ids=lambda path: path.name)
def test_a_stored_study_knows_its_own_columns(path, tmp_path):
    study = opened(path, tmp_path)
    close(study.layers["corrected"].sum(), 5132.653273043039)
    assert study.var["corrected_status"].value_counts().to_dict() == {"corrected": 67, "missing": 1}
    wo.tl.associations(study)
    assert list(study.uns["associations"]["columns"].index) == ["run", "qc_batch"]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("study-format-*")), ids=lambda path: path.name)
def test_a_study_without_a_list_of_its_columns_still_tells_them_from_the_users(path, tmp_path):
    study = opened(path, tmp_path)
    study.obs["qc_batch"] = list("xxyyxxyyxy")
    wo.tl.associations(study)
    assert list(study.uns["associations"]["columns"].index) == ["run", "qc_batch"]
    study.obs_names = "new " + study.obs_names
    with pytest.raises(ValueError, match="had other names when they were checked"):
        wo.get.sample_problems(study)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("sheet-format-*")), ids=lambda path: path.name)
def test_stored_associations_and_overviews_are_whole(path, tmp_path):
    study = opened(path, tmp_path)
    stored = study.uns["associations"]
    again = wo.tl.associations(study, copy=True).uns["associations"]
    close(again["columns"]["variance_share"], stored["columns"]["variance_share"], 1e-2)  # those were of wrapped values
    close(again["overlap"], stored["overlap"])
    assert stored["skipped"] == {"site": "one value"}
    assert len(wo.pl.associations(study, show=False)[0].patches) == 2
    assert wo.pl.sample_correlation(study, show=False).images[0].get_array().shape == (12, 12)
    assert len(wo.pl.sample_qc(study, show=False)[0].patches) == 12


@pytest.mark.parametrize("path", sorted(FOLDER.glob("modules-format-*")), ids=lambda path: path.name)
def test_stored_modules_project_as_they_did(path, tmp_path):
    stored = opened(path, tmp_path)
    again = anndata.AnnData(stored.X, var=stored.var[[]])
    wo.tl.modules(again, reference=stored)
    close(again.obsm["modules"], stored.obsm["modules"])
    assert wo.get.hub_genes(stored, None)["module"].value_counts().tolist() == [12, 12]
    assert len(wo.get.module_traits(stored)) == 2
    wo.write_modules(stored, tmp_path / "files")


def test_a_stored_cohort_judges_as_it_did(cohort):
    new = anndata.AnnData(cohort.uns["new"]["X"], var=cohort.var[[]])
    wo.tl.outliers(new, reference=cohort, covariates={"group": list("aba")})
    close(new.layers["outliers_residuals"], cohort.uns["new"]["residuals"], 1e-3)
    assert np.isnan(cohort.X).sum() == cohort.uns["filled"]["n_filled"] > np.isnan(cohort.layers["filled"]).sum()


@pytest.mark.parametrize("key", ["ddc", "outliers"])
def test_stored_results_still_notice_changed_values(cohort, key):
    assert len(wo.get.flagged_cells(cohort, key=key)) == cohort.obs[f"{key}_n_flagged"].sum() > 0
    cohort.X[0, 1] += 5
    with pytest.raises(ValueError, match="have changed"):
        wo.get.flagged_cells(cohort, key=key)


@pytest.mark.parametrize("key", ["ddc", "calibrated"])
def test_a_stored_model_judges_as_it_did(stored, key):
    new = anndata.AnnData(stored.uns["new"]["X"], var=stored.var[[]])
    wo.tl.fastddc(new, reference=stored, reference_key=key)
    close(new.layers["ddc_residuals"], stored.uns["new"][f"{key}_residuals"], 1e-6)
    close(new.obs["ddc_score"], stored.uns["new"][f"{key}_score"], 1e-6)
    assert len(wo.get.flagged_cells(stored, key=key)) == stored.obs[f"{key}_n_flagged"].sum() > 0
    assert wo.pl.cellmap(stored, key=key, show=False).images


def test_the_other_results_are_whole(stored):
    close(wo.pp.impute(stored, copy=True).layers["imputed"], stored.layers["imputed"])
    wrapped = pd.DataFrame(stored.layers["wrapped"], stored.obs_names)
    shares = wrapped.groupby(stored.obs["run"], observed=True).transform("mean").var() / wrapped.var()
    assert shares.mean() == pytest.approx(stored.uns["batch_effects"]["variance_share"])
    assert "run" in wo.pl.batch_effects(stored, show=False)[0].figure.get_suptitle()
    assert np.isfinite(stored.obsm["X_pca"]).all()
    assert stored.varp["coexpression"].nnz == 3 * stored.n_vars
    with pytest.raises(ValueError, match="wrapped values"):
        wo.tl.fastddc(stored, layer="wrapped")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("cells-format-*")), ids=lambda path: path.name)
def test_stored_modules_of_cells_score_and_test_as_they_did(path, tmp_path):
    stored = opened(path, tmp_path)
    again = anndata.AnnData(stored.X, var=stored.var[[]])
    wo.tl.modules(again, reference=stored, kind="counts", depth=stored.obs["total"].to_numpy())
    close(again.obs["modules_M1"], stored.obs["modules_M1"], 1e-5)
    assert wo.get.hub_genes(stored, None)["variable"].astype(int).sort_values().tolist() == list(range(10))
    with pytest.warns(wo.WrapomicsWarning, match="6 groups of 'donor'"):
        assert wo.get.module_traits(stored, "ill")["n"].tolist() == [6]
    assert stored.varp["coexpression_pvalues"].nnz == stored.varp["coexpression"].nnz == 3 * 29
    assert stored.var["coexpression_status"].iloc[-1] == stored.var["modules_status"].iloc[-1] == "rare"
    wo.write_modules(stored, tmp_path / "files")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("hidden-format-*")), ids=lambda path: path.name)
def test_stored_hidden_factors_are_whole(path, tmp_path):
    stored = opened(path, tmp_path)
    again = wo.tl.hidden_factors(stored, copy=True)
    close(again.obsm["hidden_factors"], stored.obsm["hidden_factors"], 0.05)
    assert list(again.obs) == list(stored.obs) == ["group", "hidden_factors_group"]
    assert stored.obs["hidden_factors_group"].tolist() == ["G2"] * 4 + ["G1"] * 8


@pytest.mark.parametrize("path", sorted(FOLDER.glob("run-format-*")), ids=lambda path: path.name)
def test_a_scanned_run_with_wrong_labels_is_whole(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    assert wo.get.sample_problems(stored)["sample"].tolist() == ["s0", "s1"]
    assert stored.uns["qc"]["alike"].tolist() == [["group", "B", "C"]]
    assert (stored.uns["run_quality"]["blanks"].tolist(), stored.var["run_quality_in_blanks"].sum()) == (["s25"], 3)
    again = wo.scan(stored, condition="group").adata
    close(again.var["run_quality_rsd"], stored.var["run_quality_rsd"], 1e-3)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("betas-format-*")), ids=lambda path: path.name)
def test_prepared_betas_are_whole(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    close(1 / (1 + 2**-stored.X), stored.layers["original"])
    wo.tl.outliers(stored)
    assert (stored.uns["prepare"]["params"]["kind"], stored.uns["outliers"]["kind"]) == ("betas", "none")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("sums-format-*")), ids=lambda path: path.name)
def test_the_scanned_sums_of_cells_are_whole(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    assert (stored.uns["pseudobulk"]["source"], stored["d3_T", "0"].layers["flags"].sum()) == (".X", -1)
    again = wo.scan(stored, cell_type="type").adata
    assert list(again.obs) == list(stored.obs)
    close(again.obs["qc_reads"], stored.obs["qc_reads"])


@pytest.mark.parametrize("path", sorted(FOLDER.glob("reference-format-*")), ids=lambda path: path.name)
def test_a_stored_cohort_prepares_corrects_and_tests_new_samples_as_it_did(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    new = anndata.AnnData(stored.uns["new"]["X"], obs=stored.uns["new"]["obs"], var=stored.var[[]])
    for step in (wo.pp.prepare, wo.pp.correct_batches, wo.tl.modules):
        step(new, reference=stored)
    close(new.layers["corrected"], stored.uns["new"]["corrected"], 1e-5)
    close(wo.get.module_preservation(new)["density"], stored.uns["new"]["density"], 1e-3)
    assert wo.get.module_preservation(stored, key="again")["verdict"].tolist() == ["preserved"] * 3
    assert wo.get.module_stability(stored)["stability"].tolist() == [1, 1, 1]


def test_results_that_were_stored_without_a_fit_say_what_to_do(quiet):
    study, modules = (anndata.read_h5ad(FOLDER / f"{name}-format-1.h5ad") for name in ("study", "modules"))
    with pytest.raises(ValueError, match="Correct the reference again"):
        wo.pp.correct_batches(study, reference=study, copy=True)
    with pytest.raises(ValueError, match=r"Run wrapomics\.tl\.modules again"):
        wo.get.module_stability(modules)
    assert wo.get.module_preservation(wo.tl.modules(modules, reference=modules, copy=True))["preserved"].all()


@pytest.mark.parametrize("ending", ["h5ad", "zarr.zip"])
@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_scan_judges_patients_as_it_did(number, ending, tmp_path, quiet):
    cohort, patients = (
        opened(FOLDER / f"{name}-format-{number}.{ending}", tmp_path / name) for name in ("scan", "patients")
    )
    assert wo.get.flagged_cells(cohort, key="outliers")["sample"].iloc[0] == "s2"
    assert wo.get.flagged_cells(patients, key="outliers")["sample"].iloc[0] == "s26"
    new = anndata.AnnData(patients.layers["original"], obs=patients.obs[["run", "group"]], var=patients.var[[]])
    again = wo.scan(new, reference=cohort).adata
    for layer in ("outliers_residuals", "corrected"):
        close(again.layers[layer], patients.layers[layer], 1e-3)
    close(again.obs["ddc_score"], patients.obs["ddc_score"], 1e-3)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("drift-format-*")), ids=lambda path: path.name)
def test_stored_fits_with_drift_and_a_numbered_condition_apply_as_they_did(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    new = anndata.AnnData(stored.uns["new"]["X"], obs=stored.uns["new"]["obs"], var=stored.var[[]])
    wo.tl.outliers(new, reference=stored)
    wo.pp.correct_batches(new, reference=stored)
    close(new.layers["outliers_residuals"], stored.uns["new"]["residuals"], 1e-3)
    close(new.layers["corrected"], stored.uns["new"]["corrected"], 1e-5)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("scan-format-2*")), ids=lambda path: path.name)
def test_a_stored_scan_keeps_findings_and_its_model_with_the_samples(path, tmp_path, quiet):
    cohort = opened(path, tmp_path)
    for part, other in ((cohort, "'s11'"), (cohort[:8], "another sample")):
        problems = wo.get.sample_problems(part).set_index(["sample", "problem"])
        assert other in problems.loc[("s7", "duplicate"), "evidence"]
    new = cohort[[2]].copy()
    wo.tl.outliers(new, reference=cohort[3:])
    assert new.uns["outliers"]["params"]["reference_samples"] == 21
    assert wo.get.flagged_cells(new, key="outliers")["variable"].iloc[0] == "g5"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("skewed-format-*")), ids=lambda path: path.name)
def test_a_stored_fastddc_of_skewed_measures_judges_as_it_did(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    new = anndata.AnnData(stored.uns["new"]["X"], var=stored.var[[]])
    wo.tl.fastddc(new, reference=stored)
    close(new.layers["ddc_residuals"], stored.uns["new"]["ddc"], 1e-5)
    assert new.layers["ddc_flags"][1, 4] == 1
    assert len(wo.get.flagged_cells(stored)) == stored.obs["ddc_n_flagged"].sum()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("foreign-format-*")), ids=lambda path: path.name)
def test_stored_flags_of_cells_are_whole_and_judge_as_they_did(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    assert wo.get.flagged_cells(stored)["sample"].iloc[0] in {"c297", "c298", "c299"}
    assert wo.pl.cellmap(stored, show=False).images
    assert wo.pl.module(stored, "M1", show=False) is not None
    assert (stored.layers["wrapped"] != stored.X).nnz == round(stored.var["wrapped_changed"].sum() * stored.n_obs) > 0
    again = anndata.AnnData(stored.X, obs=stored.obs[["total_counts"]], var=stored.var[[]])
    wo.tl.fastddc(again, reference=stored)
    close(again.layers["ddc_residuals"], stored.layers["ddc_residuals"], 1e-3)
    close(again.obs["ddc_score"], stored.obs["ddc_score"], 1e-3)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("libraries-format-*")), ids=lambda path: path.name)
def test_stored_modules_of_raw_counts_project_as_they_did(path, tmp_path, quiet):
    stored = opened(path, tmp_path)
    again = anndata.AnnData(stored.X, var=stored.var[[]])
    wo.tl.modules(again, reference=stored)
    close(again.obsm["modules"], stored.obsm["modules"], 1e-4)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("given-format-*")), ids=lambda path: path.name)
def test_stored_modules_take_their_covariates_out_as_they_did(path, tmp_path):
    stored = opened(path, tmp_path)
    again = anndata.AnnData(stored.X[:2], stored.obs[:2], stored.var[[]])
    wo.tl.modules(again, reference=stored)
    close(again.obsm["modules"], stored.obsm["modules"][:2])
    assert list(stored.uns["coexpression"]["params"]["within"]) == ["batch"]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("large-scan-format-*")), ids=lambda path: path.name)
def test_a_scan_that_sampled_its_genes_and_samples_serves_as_it_did(path, tmp_path, quiet):
    """It was made with small limits: FastDDC saw 40 of its 120 genes, and 10 of its 16 samples are correlated."""
    stored = opened(path, tmp_path)
    new = wo.scan(anndata.AnnData(stored.uns["new"]["X"], var=stored.var[[]]), reference=stored).adata
    close(new.obs["ddc_score"], stored.uns["new"]["ddc_score"], 1e-3)
    assert np.isnan(stored.X).sum() == 120
    assert not np.isnan(wo.pp.impute(stored, copy=True).layers["imputed"]).any()
    assert len(wo.pl.sample_correlation(stored, show=False).images[0].get_array()) <= 10

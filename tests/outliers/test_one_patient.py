"""An AnnData that is cut down to one patient holds no other, and one that is cut less still serves as a reference."""

from collections.abc import Mapping

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
D = 400


def study(n, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.random.default_rng(1).normal(0, 0.3, (2, D))
    obs = pd.DataFrame({"run": np.resize(list("aabb"), n), "group": np.resize(list("xy"), n), "order": range(n)})
    obs = obs.assign(age=rng.uniform(20, 80, n), donor=[f"Donor{i // 2}" for i in range(n)])
    values = rng.normal(10, 1, (n, D)) + rng.normal(size=(n, 2)) @ loadings
    return anndata.AnnData(values, obs=obs.set_axis([f"Patient{seed}_{i}" for i in range(n)]))


def leaves(value):
    if isinstance(value, Mapping | pd.DataFrame):
        yield from (np.asarray(getattr(value, "index", ())), np.array(list(value.keys()), object))
        for _, each in value.items():
            yield from leaves(each)
    else:
        yield np.asarray(value)


def kept_by_the_first(adata, tmp_path):
    """Return all text in the first sample's file, and all its vectors with a number for each gene."""
    adata[[0]].copy().write_h5ad(tmp_path / "one.h5ad")
    one = anndata.read_h5ad(tmp_path / "one.h5ad")
    arrays = [leaf for slot in ("uns", "varm", "obsm", "obs", "var") for leaf in leaves(getattr(one, slot))]
    numbers = [each for each in arrays if each.dtype.kind == "f" and D in each.shape]
    vectors = np.hstack([np.moveaxis(each, each.shape.index(D), 0).reshape(D, -1) for each in numbers])
    text = " ".join(str(item) for each in arrays if each.dtype.kind in "OUT" for item in each.ravel())
    text += " ".join(each.tobytes().decode() for each in arrays if each.dtype == np.uint8)
    return text, np.nan_to_num(vectors, posinf=0, neginf=0)


def explained(vectors, values):
    """Return the share of each row's variance that the best combination of the vectors explains."""
    design = np.c_[vectors, np.ones(D)]
    return 1 - (values.T - design @ np.linalg.lstsq(design, values.T, rcond=None)[0]).var(axis=0) / values.var(axis=1)


@pytest.mark.parametrize("covariates", [None, ["group", "age"], "donor"])
def test_the_model_does_not_follow_one_patient(covariates, tmp_path):
    cohort = study(24)
    wo.tl.outliers(cohort, covariates=covariates)
    text, vectors = kept_by_the_first(cohort, tmp_path)
    assert explained(vectors, cohort.X)[1:].max() < 0.3
    assert "Patient0_1" not in text
    assert "Donor1" not in text


def test_the_drift_of_a_short_run_does_not_follow_one_patient(tmp_path):
    cohort = study(16)
    wo.pp.correct_batches(cohort, "run", order="order")
    assert explained(kept_by_the_first(cohort, tmp_path)[1], cohort.X)[1:].max() < 0.4


def test_a_scan_names_no_other_patient_in_one_patients_file(tmp_path):
    cohort = study(25)
    cohort.X[0] = cohort.X[5]
    cohort.X[7] += np.random.default_rng(2).normal(0, 4, D)
    cohort[:24].to_df().T.to_csv(tmp_path / "table.tsv", sep="\t")
    result = wo.scan(tmp_path / "table.tsv", cohort.obs.drop(columns="order"), batch="run", condition="group").adata
    assert "'Patient0_5'" in wo.get.sample_problems(result).set_index("sample").loc["Patient0_0", "evidence"]
    text, vectors = kept_by_the_first(result, tmp_path)
    assert set(pd.Series([text]).str.findall(r"Patient0_\d+")[0]) == {"Patient0_0"}
    assert np.delete(explained(vectors, cohort.X), [0, 5, 7]).max() < 0.4  # 5 is a copy of 0, and 7 moves the means
    assert not {"PCs", "corrected_pca"} & set(result.varm)  # the first would be sample 7
    own = wo.get.sample_problems(wo.read(tmp_path / "one.h5ad", verbose=False))
    assert own["problem"].tolist() == ["duplicate"]
    assert "those of another sample" in own["evidence"][0]


def test_a_scan_names_no_other_donor_in_one_patients_file(tmp_path):
    cohort = study(24)
    cohort.X[:16] += np.random.default_rng(5).normal(0, 2, (8, D)).repeat(2, axis=0)
    result = wo.scan(cohort, batch="run", condition="group", subject="donor", order="")
    assert any("differ too little: 'Donor" in text for text in result.findings)
    text = kept_by_the_first(result.adata, tmp_path)[0]
    assert set(pd.Series([text]).str.findall(r"Donor\d+")[0]) == {"Donor0"}


def test_a_checked_cohort_can_be_joined_with_other_samples_and_saved(tmp_path):
    cohort = study(12)
    wo.tl.outliers(cohort, covariates="group")
    wo.tl.sample_qc(cohort)
    new = study(2, seed=3)
    anndata.concat([cohort, new], join="outer", uns_merge="first").write_h5ad(tmp_path / "both.h5ad")
    both = anndata.read_h5ad(tmp_path / "both.h5ad")
    assert wo.get.sample_problems(both).equals(wo.get.sample_problems(cohort))
    found, expected = (wo.tl.outliers(study(2, seed=4), reference=each, copy=True) for each in (both, cohort))
    close(found.layers["outliers_residuals"], expected.layers["outliers_residuals"], 1e-4)


def test_new_samples_keep_no_name_of_each_other_or_of_the_reference(tmp_path):
    cohort, new = study(24), study(2, seed=3)
    new.obs["run"] = ["a", "c"]
    result = wo.scan(new, reference=wo.scan(cohort, batch="run", order="")).adata
    assert result.obs["corrected_left"].tolist() == [False, True]
    text, vectors = kept_by_the_first(result, tmp_path)
    assert set(pd.Series([text]).str.findall(r"Patient\d_\d+")[0]) == {"Patient3_0"}
    assert explained(vectors, cohort.X).max() < 0.3


@pytest.mark.parametrize("fit_rows", [None, 30, 12])
@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_a_renamed_reordered_and_saved_reference_judges_as_the_fit_itself(fit_rows, ending, tmp_path):
    cohort, new = study(40), study(4, seed=3)
    cohort.X[np.random.default_rng(0).random(cohort.shape) < 0.1] = np.nan
    columns = ["group", "age"]
    fit = wo.outliers(cohort.X, covariates=cohort.obs[columns], fit_rows=fit_rows)
    wo.tl.outliers(cohort, covariates=columns, fit_rows=fit_rows)
    cohort = cohort[::-1, 50::-1].copy()
    cohort.obs, cohort.obs_names = cohort.obs[[]], [str(at) for at in range(40)]
    wo.write(cohort, tmp_path / f"cohort.{ending}")
    expected = fit.apply(new.X, covariates=new.obs[columns]).residuals
    for opened in (
        wo.read(tmp_path / f"cohort.{ending}"),
        anndata.experimental.read_lazy(tmp_path / f"cohort.{ending}"),
    ):
        close(wo.tl.outliers(new, reference=opened, copy=True).layers["outliers_residuals"], expected, 1e-3)


def test_a_reference_that_lost_samples_is_fitted_again_or_refused():
    cohort, new = study(24), study(4, seed=3)
    options = {"covariates": "group", "mask_var": np.arange(D) >= 10}
    wo.tl.outliers(cohort, **options)
    refit = wo.tl.outliers(cohort[4:], **options, copy=True)
    found, expected = (wo.tl.outliers(new, reference=each, copy=True) for each in (cohort[4:], refit))
    close(found.layers["outliers_residuals"], expected.layers["outliers_residuals"])
    assert found.uns["outliers"]["params"]["reference_samples"] == 20
    changed = cohort[4:].copy()
    changed.X *= 2
    for reference in (cohort[:1], changed):
        with pytest.raises(ValueError, match=r"has lost samples.*Pass the whole cohort"):
            wo.tl.outliers(new, reference=reference)


def test_drift_is_interpolated_through_the_samples_that_are_left():
    cohort, new = study(40), study(4, seed=3)
    slopes = np.random.default_rng(4).normal(0, 0.1, D)
    new.obs["order"] += 16
    for each in (cohort, new):
        each.X += each.obs[["order"]].to_numpy() * slopes
    wo.pp.correct_batches(cohort, "run", order="order")
    whole, reordered, fewer = (
        wo.pp.correct_batches(new, reference=cohort[rows], copy=True).layers["corrected"]
        for rows in (slice(None), slice(None, None, -1), ~cohort.obs["order"].isin([16, 19]))
    )
    close(reordered, whole)
    assert abs(fewer - whole).mean() < 0.02
    with pytest.raises(ValueError, match="lost too many"):
        wo.pp.correct_batches(new, reference=cohort[:20])


@pytest.mark.parametrize(("n", "gaps"), [(8, 0), (24, 0), (24, 0.2), (100, 0)])
def test_a_repeat_of_a_fitted_sample_is_judged_as_that_was(n, gaps):
    cohort = study(n)
    cohort.X[np.random.default_rng(0).random(cohort.shape) < gaps] = np.nan
    fit = wo.outliers(cohort.X, covariates=cohort.obs["group"].to_numpy())
    again = fit.apply(cohort.X.round(2), covariates=cohort.obs["group"].to_numpy())
    assert np.nanstd(again.residuals - fit.residuals) < 0.25
    assert np.nanmean(again.pvalues < 0.01) < 0.015

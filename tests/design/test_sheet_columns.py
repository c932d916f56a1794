"""One decision on whether a column of the sheet is groups or a quantity, and stored fits that follow theirs."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import close

import wrapomics as wo
from wrapomics._columns import column_kind

AGES = [34, 34, 41, 41, 52, 52, 60, 60]
KINDS = {
    "groups": [
        ("x", [1, 2, 3] * 2),
        ("x", [1, 1, 2, 2, 3]),
        ("x", [1.0, 2.0, np.nan, 3.0] * 3),
        ("x", [1, 2, 5, 9] * 3),
        ("x", [101, 102, 103] * 2),
        ("x", [0, 1] * 5),
        (None, list(range(1, 41)) * 2),
        ("donor", [*range(1, 41), 3, 3, 7]),
        ("PatientID", range(1001, 1041)),
        ("seq_batch_no", [20240105] * 4 + [20240212] * 9 + [20240301, 20240302]),
        ("leiden", np.repeat(range(20), range(1, 21))),
        ("age_group", [20, 40, 60] * 3),
        ("age", pd.Categorical(AGES)),
    ],
    "levels": [
        ("dose", [0, 0.1, 1, 10] * 2),
        ("LPS", [0, 10, 100] * 3),
        ("time_h", list(range(0, 48, 3)) * 2),
        ("stage", [1, 2, 2, 3, 3, 3, 4, 4]),
    ],
    "quantity": [
        ("age", AGES),
        ("Age (years)", [3, 4, 5] * 4),
        ("x", [34, 34, 41, 47, 52, 52, 60, 60]),
        ("x", np.repeat([31, 38, 44, 45, 57, 63], 2)),
        ("x", np.random.default_rng(0).integers(0, 90, 900)),
        ("RIN", [7, 8, 9] * 4),
        ("litter_size", [4, 5, 6] * 4),
        ("run", range(1, 13)),
        ("injection_order", [1, 2, 3, 4, 5, 6] * 4),
        ("time", [5, 80, 80, 133, 260, 415]),
        ("stage_quantity", [1, 2, 3] * 4),
        ("x", pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"] * 3)),
    ],
}


@pytest.mark.parametrize(("kind", "name", "values"), [(kind, *case) for kind, own in KINDS.items() for case in own])
def test_what_a_column_is(kind, name, values):
    assert column_kind(pd.Series(values, name=name)) == kind


def study(n=36, seed=0):
    """Sixty genes are higher in the middle one of three groups, which one run has most of. Sixty others follow age."""
    rng = np.random.default_rng(seed)
    codes, age, X = np.arange(n) % 3, rng.integers(20, 80, n), rng.normal(10, 0.5, (n, 200))
    X[:, :60] += (2 * (codes == 1) + rng.normal(0, 0.3, n))[:, None]
    X[:, 60:120] += age[:, None] / 15
    run = np.where((np.arange(n) % 12 < 3) == (codes == 1), "x", "y")
    obs = pd.DataFrame({"x": codes + 1, "age": age, "run": run}, [f"s{seed}_{at}" for at in range(n)])
    return AnnData(X, obs=obs)


def flagged(adata):
    return wo.outliers(adata.to_df(), condition=adata.obs["x"]).residuals


def filled(adata):
    adata.X[::5, ::7] = np.nan
    return wo.pp.fillna(adata, condition="x", copy=True).layers["filled"]


def corrected(adata):
    return wo.pp.correct_batches(adata, "run", condition="x", copy=True).layers["corrected"]


def transformed(adata):
    return wo.estimators.BatchCorrector("run", condition="x").fit_transform(adata.to_df().join(adata.obs[["run", "x"]]))


def batch_share(adata):
    return wo.tl.batch_effects(adata, "run", "x", n_permutations=9, copy=True).var["batch_effects_share"]


def associated(adata):
    return wo.tl.associations(adata, n_permutations=9, copy=True).uns["associations"]["columns"]["variance_share"]


def factors(adata):
    return wo.tl.hidden_factors(adata, "x", copy=True).obsm["hidden_factors"]


def distances(adata):
    return wo.tl.sample_qc(adata, "x", copy=True).obs["qc_distance"]


def traits(adata):
    return wo.get.module_traits(wo.tl.modules(adata, copy=True), "x")[["r", "q"]]


@pytest.mark.parametrize(
    "result", [flagged, filled, corrected, transformed, batch_share, associated, factors, distances, traits]
)
def test_numbered_groups_give_what_named_ones_do(result, quiet):
    def coded(labels):
        adata = study()
        adata.obs["x"] = np.array(labels)[adata.obs["x"] - 1]
        if result in (batch_share, associated, factors, distances, traits):
            adata.obs["x"] = adata.obs["x"].mask(np.arange(adata.n_obs) == 4)
        return np.asarray(result(adata), float)

    expected = coded(["a", "b", "c"])
    for labels in ([1, 2, 3], [1.0, 2.0, 7.0]):
        np.testing.assert_array_equal(coded(labels), expected)


def test_a_correction_keeps_the_middle_group_and_records_its_choice():
    adata = study(60)
    wo.pp.correct_batches(adata, "run", condition=["x", "age"])
    means = adata.to_df("corrected").iloc[:, :60].mean(axis=1).groupby(adata.obs["x"]).mean()
    assert means[2] - means[[1, 3]].mean() == pytest.approx(2, abs=0.25)
    params = adata.uns["corrected"]["params"]
    assert (list(params["as_groups"]), list(params["as_quantities"])) == (["x"], ["age"])


def test_numbered_groups_are_not_removed_as_a_line_unless_they_are_called_a_quantity():
    adata = study()
    with pytest.raises(TypeError, match=r"Name it as a batch.*'x_quantity'"):
        wo.pp.correct_batches(adata, remove="x")
    adata.obs["x_quantity"] = adata.obs["x"]
    assert wo.pp.correct_batches(adata, remove="x_quantity", copy=True).varm["corrected_slopes"].shape == (200, 1)


def test_doses_have_a_trend_beside_their_groups():
    adata = wo.tl.modules(study(), copy=True)
    adata.obs["dose"] = adata.obs["x"].map({1: 0.0, 2: 10.0, 3: 1.0})
    assert set(wo.get.module_traits(adata, "dose")["trait"]) == {"dose", "dose: 0", "dose: 1", "dose: 10"}


@pytest.mark.parametrize("rows", [[1], [0, 1, 2] * 3], ids=["alone", "replicated"])
@pytest.mark.parametrize("name", ["x", "age"])
def test_new_samples_follow_the_decision_of_the_fit(name, rows, quiet):
    """Alone, a code looks like any number, and repeated ages look like codes."""
    cohort, new = study(), study(seed=1)
    for adata in (cohort, new):
        adata.obs["y"] = adata.obs.pop(name)
    some = AnnData(new.X[rows], obs=new.obs.iloc[rows].astype({"y": float}).reset_index(drop=True).rename(index=str))
    wo.tl.outliers(cohort, covariates="y")
    wo.pp.correct_batches(cohort, "run", condition="y")
    for adata in (new, some):
        wo.tl.outliers(adata, reference=cohort)
        wo.pp.correct_batches(adata, reference=cohort)
    for layer in ("outliers_predicted", "corrected"):
        close(some.layers[layer], new.layers[layer][rows], 1e-4)


def test_a_number_that_the_fit_has_no_group_for_is_refused_with_the_remedy():
    adata = study()
    result = wo.outliers(adata.X, covariates=adata.obs["x"].to_frame().reset_index(drop=True))
    with pytest.raises(ValueError, match=r"has '4' in the new samples.*'x_quantity'"):
        result.apply(adata.X[:1], covariates={"x": [4]})


def test_age_as_the_condition_is_allowed_for_and_is_no_label():
    adata = study(64)
    adata.obs["site"] = np.where(adata.obs["age"] + np.random.default_rng(1).normal(0, 15, 64) > 50, "p", "q")

    def pvalue(*condition):
        return wo.tl.batch_effects(adata, "site", *condition, copy=True).uns["batch_effects"]["pvalue"]

    assert pvalue() < 0.01
    assert pvalue("age") > 0.05
    table = wo.tl.associations(adata, condition="age", copy=True).uns["associations"]["columns"]
    assert table.loc["age", "kind"] == "quantity"
    assert (table["pvalue"] < 0.05).loc[["age", "x", "site"]].tolist() == [True, True, False]
    wo.tl.sample_qc(adata, "age")
    assert adata.obs["qc_distance"].notna().all()
    with pytest.raises(ValueError, match="'age' is a quantity, so it has no labels"):
        wo.tl.sample_qc(adata, labels="age")
    adata.X[adata.obs["site"] == "p", 150:] += 1
    assert pvalue("age") < 0.01


def two_batches():
    batches = pd.DataFrame({"run": np.resize([1, 2], 60), "lab": np.arange(60) // 30 + 1})
    return np.random.default_rng(0).normal(10, 1, (60, 50)) + 2 * batches[["run"]].to_numpy(), batches


def test_the_corrector_matches_columns_of_batches_by_name():
    X, batches = two_batches()
    model = wo.estimators.BatchCorrector().fit(X, batch=batches)
    expected = model.transform(X, batch=batches)
    for given in (batches[["lab", "run"]], batches.assign(more=1), batches.to_numpy()):
        close(model.transform(X, batch=given), expected)
    with pytest.raises(ValueError, match=r"need 'lab' too. They have 'run', 'lba'"):
        model.transform(X, batch=batches.rename(columns={"lab": "lba"}))
    with pytest.raises(ValueError, match="need 'run' too"):
        model.fit(X, batch=batches["run"]).transform(X, batch=batches["lab"])
    expected = model.transform(X, batch=batches["run"].to_numpy())
    close(model.fit(X, batch=batches["run"].to_numpy()).transform(X, batch=batches["run"]), expected)


def test_a_reference_matches_columns_by_name():
    X, batches = two_batches()
    cohort = AnnData(X, obs=batches.assign(group=list("aab") * 20).rename(index=str))
    wo.pp.correct_batches(cohort, ["run", "lab"], condition="group")
    new = AnnData(X, obs=cohort.obs.rename(columns={"run": "plate"}))
    wo.pp.correct_batches(new, ["lab", "plate"], reference=cohort)
    close(new.layers["corrected"], cohort.layers["corrected"], 1e-5)
    with pytest.raises(ValueError, match="keeps 'group', and the new samples have 'Gruop' instead"):
        wo.pp.correct_batches(AnnData(X, obs=cohort.obs.rename(columns={"group": "Gruop"})), reference=cohort)


def paired(seed=0):
    """Twelve donors with four samples each, who differ much. Their runs and diets have no effect."""
    rng, donor = np.random.default_rng(seed), np.arange(48) // 4
    X = 10 + rng.normal(size=(48, 120)) + rng.normal(size=(12, 120))[donor]
    X[:, :40] += rng.normal(0, 2, (48, 1))  # a module
    obs = {"patient_id": donor + 1, "run": donor % 2, "diet": np.where(donor % 3, "p", "q")}
    return AnnData(X, obs=pd.DataFrame(obs).rename(index=str))


def test_repeated_subjects_are_recognised_by_their_column(quiet):
    adata = wo.tl.modules(paired(), copy=True)

    def results(**options):
        wo.tl.batch_effects(adata, "run", **options)
        wo.tl.associations(adata, **options)
        n = wo.get.module_traits(adata, "diet", **options)["n"].max()
        return adata.uns["batch_effects"]["pvalue"], adata.uns["associations"]["columns"].loc["run", "pvalue"], n

    assert results(subject_key="patient_id") == (found := results())
    assert adata.uns["batch_effects"]["params"]["subject_key"] == "patient_id"
    assert min(found[:2]) > 0.05
    assert found[2] == wo.modules(adata.to_df()).traits(adata.obs)["n"].max() == 12
    assert max(results(subject_key="")[:2]) < 0.05


def test_two_columns_of_the_subjects_are_compared_over_those():
    adata = paired()
    adata.obs["run"] = (adata.obs["patient_id"] > 5) & (adata.obs["diet"] == "p")
    every, one = (wo.tl.associations(each, copy=True).uns["associations"] for each in (adata, adata[::4]))
    assert every["overlap_pvalues"].loc["run", "diet"] == pytest.approx(one["overlap_pvalues"].loc["run", "diet"])


def test_a_batch_that_is_spelt_in_two_ways_is_one_batch(quiet):
    clean, typed = study(), study()
    typed.obs.loc[typed.obs_names[0], "run"] = "Y "
    for adata in (clean, typed):
        wo.pp.correct_batches(adata, "run")
    np.testing.assert_array_equal(typed.layers["corrected"], clean.layers["corrected"])


def counts_of_unequal_depth():
    """One run is three times as deep as the other, and does not differ otherwise."""
    rng, is_deep = np.random.default_rng(0), np.arange(24) % 2 == 1
    means = np.exp(rng.normal(5.5, 1.2, 400) + rng.normal(0, 0.3, (24, 400))) * np.where(is_deep, 3, 1)[:, None]
    return AnnData(rng.poisson(means).astype(float), obs={"run": np.where(is_deep, "deep", "shallow")})


@pytest.mark.parametrize("kind", ["auto", "none"])
def test_depth_is_no_effect_unless_the_counts_are_taken_as_they_are(kind, quiet):
    adata = counts_of_unequal_depth()
    wo.tl.batch_effects(adata, "run", kind=kind)
    wo.tl.associations(adata, kind=kind)
    wo.tl.hidden_factors(adata, [], kind=kind)
    results = [adata.uns[key] for key in ("batch_effects", "associations", "hidden_factors")]
    are_found = [results[0]["pvalue"] < 0.05, results[1]["columns"]["pvalue"].item() < 0.05, "silhouette" in results[2]]
    assert are_found == [kind == "none"] * 3
    assert {each["params"]["kind"] for each in results} == {"counts" if kind == "auto" else "none"}


def test_raw_counts_are_not_corrected_as_if_they_were_logs(quiet):
    adata = counts_of_unequal_depth()
    with pytest.raises(ValueError, match=r"the values are counts.*pp\.prepare"):
        wo.pp.correct_batches(adata, "run")
    with pytest.raises(ValueError, match="the values are counts"):
        wo.estimators.BatchCorrector().fit(adata.X, batch=adata.obs["run"].to_numpy())
    assert wo.pp.correct_batches(adata, "run", kind="none", copy=True).layers["corrected"].mean() > 100

"""The roles that a scan gives to the columns of the sheet, and what it allows for in flagging values."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics._design.study import StudyDesign
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
STORED = Path(__file__).parents[1] / "stored"
Y_GENES = [f"g{at}" for at in range(6)]
LEVELS = np.random.default_rng(1).normal(5.5, 1.2, 300)


def study(n=24, seed=0, effects=0.0, **sheet):
    """Counts of 300 genes, with `effects` on their logs. The first six are of the Y chromosome if there is a sex."""
    rng = np.random.default_rng(seed)
    means = np.exp(LEVELS + rng.normal(0, 0.2, (n, 300)) + effects)
    if "sex" in sheet:
        means[:, :6] = np.where(np.array(sheet["sex"])[:, None] == "M", 400 * rng.lognormal(0, 0.2, (n, 6)), 0.1)
    obs = pd.DataFrame(sheet, [f"s{at}" for at in range(n)])
    return anndata.AnnData(rng.poisson(means).astype(float), obs, pd.DataFrame(index=[f"g{at}" for at in range(300)]))


def on_genes(values, genes):
    return np.outer(values, np.isin(np.arange(300), genes))


def flagged(result):
    table = wo.get.flagged_cells(result.adata, key="outliers")
    return set(zip(table["sample"], table["variable"], strict=True))


def genes(result):
    """The genes with a flagged value that is off by over fourfold, as chance flags some that are off by less."""
    return set(wo.get.flagged_cells(result.adata, key="outliers").query("abs(log2_fold_change) > 2")["variable"])


def expected_by(result):
    return list(result.adata.uns["outliers"]["params"].get("covariates", ()))


def details(result, folder):
    summary = json.loads((result.write(folder, overwrite=True).parent / "summary.json").read_text())
    return [(each["level"], each["kind"]) for each in summary["details"]]


@pytest.fixture(scope="module")
def cohort():
    adata = study(40, sex=["M"] * 4 + ["F"] * 36, group=list("AB" * 20))
    adata.X[9, 50] *= 8
    return adata


@pytest.mark.parametrize("name", ["sex", "Geschlecht"])
def test_the_sex_is_allowed_for_unasked(cohort, name):
    adata = anndata.AnnData(cohort.X, cohort.obs.rename(columns={"sex": name}), cohort.var)
    result = wo.scan(adata, condition="group")
    assert (genes(result) & set(Y_GENES), ("s9", "g50") in flagged(result)) == (set(), True)
    assert f"The design allows for {name!r}, which holds the sex." in result.findings
    design = StudyDesign.of_scan(result.adata)
    assert (design.conditions, design.covariates, design.unasked) == (("group",), (name,), (name,))
    without = wo.scan(adata, condition="group", covariates="")
    assert (expected_by(without), bool(genes(without) & set(Y_GENES))) == (["group"], True)


@pytest.mark.parametrize("word", [None, "unknown"])
def test_a_sample_of_unknown_sex_is_compared_with_the_sex_that_it_resembles(cohort, word):
    adata = cohort.copy()
    adata.obs.loc[["s0", "s20"], "sex"] = word
    result = wo.scan(adata)
    assert (expected_by(result), genes(result) & set(Y_GENES)) == (["sex"], set())
    assert result.adata.obs["sex"].tolist() == adata.obs["sex"].tolist()


@pytest.mark.parametrize(
    "sheet", [{"sex": list("MF" * 6)}, {"sex": list("M" + "F" * 11)}, {"sex_hormone": np.linspace(1, 9, 12)}]
)
def test_a_sex_that_tells_nothing_more_is_not_added(sheet):
    assert expected_by(wo.scan(study(12, group=list("AB" * 6), **sheet), condition="group")) == ["group"]


def test_new_samples_need_no_sex_that_nobody_asked_for(cohort):
    reference, new = wo.scan(cohort), study(3, seed=5, sex=list("MFM"))
    told = wo.scan(new, reference=reference)
    for sheet in (new.obs[[]], new.obs.replace({"M": "male", "F": None})):
        result = wo.scan(anndata.AnnData(new.X, sheet, new.var), reference=reference)
        np.testing.assert_allclose(result.adata.layers["outliers_residuals"], told.adata.layers["outliers_residuals"])
    assert not genes(told) & set(Y_GENES)
    with pytest.raises(ValueError, match="need that column too"):
        wo.scan(new.to_df(), reference=wo.scan(cohort, covariates="sex"))


def test_covariates_explain_values_and_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    smokes = np.isin(np.arange(48), [*range(18), *range(24, 30)])
    age = np.random.default_rng(0).uniform(20, 80, 48)
    effects = on_genes(smokes, range(100, 160)) + on_genes((age - 50) / 15, [7])
    adata = study(48, seed=3, effects=effects, smokes=smokes, age=age, run=np.repeat(["x", "y"], 24))
    adata.X[age.argmin(), 7] = np.median(adata.X[:, 7])  # usual, but not at that age
    without, given = (wo.scan(adata, batch="run", covariates=names) for names in (None, ["smokes", "age"]))
    assert [(f"s{age.argmin()}", "g7") in flagged(each) for each in (without, given)] == [False, True]
    assert [("look", "batch") in details(each, "py") for each in (without, given)] == [True, False]
    assert "smokes" in given.adata.uns["corrected"]["params"]["keep"]
    stored = StudyDesign.of_scan(anndata.read_h5ad("py/result.h5ad"))
    assert (stored.batch, stored.conditions, stored.covariates, stored.unasked) == ("run", (), ("smokes", "age"), ())
    adata.write_h5ad("in.h5ad")
    command = "scan in.h5ad --batch run --covariates smokes --covariates age --json"
    assert json.loads(CliRunner().invoke(_app, command.split()).stdout)["findings"] == given.findings
    with pytest.raises(ValueError, match="no column 'agee'"):
        wo.scan(adata, covariates="agee")
    with pytest.raises(ValueError, match="'tube' has a name for each sample"):
        wo.scan(adata, adata.obs[[]].assign(tube=adata.obs_names), covariates="tube")


def test_a_covariate_that_the_samples_cannot_afford_is_left_out_of_the_flags():
    adata = study(6, group=list("AAABBB"), age=[30, 41, 52, 33, 47, 61], bmi=[21.5, 30, 24, 27, 22, 25])
    assert expected_by(wo.scan(adata, condition="group", covariates=["age", "bmi"])) == ["group", "age"]


@pytest.mark.parametrize(("runs", "level"), [("xy" * 20, None), ("x" * 20 + "y" * 20, "act")])
def test_a_quantity_is_a_condition(runs, level, tmp_path):
    age = np.sort(np.random.default_rng(0).uniform(20, 80, 40))
    adata = study(40, effects=on_genes((age - 50) / 40, range(60)), age=age, run=list(runs))
    result = wo.scan(adata, condition="age", batch="run")
    assert expected_by(result) == ["age"]
    assert [each for each in details(result, tmp_path) if each[0] != "note"] == [(level, "confounded")] * bool(level)


@pytest.mark.parametrize("condition", ["group", "age"])
def test_qcs_without_a_condition_cost_no_covariate(condition):
    is_qc = np.arange(30) % 5 == 0
    sheet = {"group": np.where(is_qc, None, np.resize(["A", "B"], 30)), "age": np.where(is_qc, np.nan, np.arange(30))}
    adata = study(30, sex=np.where(is_qc, None, np.resize(list("MFF"), 30)), pool=is_qc, **sheet)
    assert expected_by(wo.scan(adata, condition=condition, qc="pool")) == [condition, "sex"]


def test_each_cell_type_allows_for_the_covariates_and_a_quantity(tmp_path):
    sex, age = list("M" * 3 + "F" * 21), np.linspace(20, 80, 24)
    sheet = {"donor": [f"d{at}" for at in range(24)], "sex": sex, "age": age, "bmi": age[::-1] % 7 + 20, "n_cells": 80}
    adata = anndata.concat([study(seed=at, kind=name, **sheet) for at, name in enumerate("BT")], index_unique="-")
    result = wo.scan(adata, cell_type="kind", condition="age", covariates="bmi")
    assert result.adata.layers["flags"][:, :6].nnz <= 1  # by chance
    assert "The design allows for 'bmi', and for 'sex', which holds the sex." in result.findings
    assert StudyDesign.of_scan(result.adata).covariates == ("bmi", "sex")
    assert {level for level, _ in details(result, tmp_path)} == {"note"}


def test_a_covariate_that_varies_within_a_sum_is_refused():
    cells = study(120, donor=np.arange(120) // 20, mito=np.linspace(0, 1, 120))
    with pytest.raises(ValueError, match="'mito', which varies among the cells"):
        wo.scan(cells, pseudobulk="donor", covariates="mito")


@pytest.mark.parametrize(("n", "seed"), [(6, 0), (60, 0), (60, 1), (60, 2)])
def test_a_gene_that_is_switched_on_in_one_sample_is_flagged(n, seed):
    adata = study(n, seed)
    adata.X[:, :20] = np.random.default_rng(seed).poisson(0.05, (n, 20))
    reference = wo.scan(adata)
    adata.X[5, 0] = 500
    result = wo.scan(adata)
    assert (result.adata.n_vars - reference.adata.n_vars, ("s5", "g0") in flagged(result)) == (1, True)
    new = wo.scan(adata[4:6].copy(), reference=reference)
    assert [text for text in new.findings if "switched" in text] == [
        "'s5' has switched on 1 gene that the reference hardly has: 'g0'."
    ]


def test_where_most_genes_are_of_one_sample_only_the_highest_are_kept():
    adata = study(10)
    adata.X[:, :200] = 0
    adata.X[np.arange(200) % 10, np.arange(200)] = 200
    adata.X[np.arange(190, 200) % 10, np.arange(190, 200)] *= 5
    assert list(wo.pp.prepare(adata, kind="counts", copy=True).var_names) == list(adata.var_names[190:])


ORDERS = {
    "a dose": (np.resize([0, 10, 100], 48), False),
    "a dose by weight": (np.random.default_rng(0).uniform(1, 9, 48), False),
    "repeated injections": (np.resize([1, 2, 3], 48), False),
    "places with gaps": (np.arange(48)[::-1] * 3, True),
    "places that start anew on each plate": (np.arange(48) % 24, True),
}


@pytest.mark.parametrize("case", ORDERS)
def test_a_column_is_the_order_of_the_run_only_if_it_holds_places(case):
    values, is_order = ORDERS[case]
    adata = study(48, injection=values, tray=np.arange(48) // 24)
    assert StudyDesign().with_order(adata).order == "injection" * is_order
    assert StudyDesign(conditions=("injection",)).with_order(adata).order == ""


def test_a_dose_called_injection_is_groups_without_drift(tmp_path):
    dose = np.repeat([0, 10, 100], 8)
    result = wo.scan(study(effects=on_genes(dose == 10, range(90)), injection=dose), condition="injection")
    assert list(result.adata.uns["outliers"]["params"]["as_groups"]) == ["injection"]
    assert "drift" not in " ".join(result.findings)


def with_weak_group(groups, label, *, is_background):
    """A study whose first group has 15% of the depth, of the samples' own genes or of others."""
    adata = study(group=np.resize([label, *groups], 24))
    rows, rng = (adata.obs["group"] == label).to_numpy(), np.random.default_rng(0)
    adata.X[rows] = rng.binomial(adata.X[rows].astype(int), 0.15)[:, rng.permutation(300) if is_background else ...]
    return adata


@pytest.mark.parametrize(
    ("groups", "label", "condition"),
    [("A", "control sample", "group"), ("AB", "NTC", "group"), ("AB", "blank", "group"), ("AB", "buffer", None)],
)
def test_a_shallow_group_is_no_set_of_blanks(groups, label, condition):
    assert wo.scan(with_weak_group(groups, label, is_background=False), condition=condition).adata.n_obs == 24


@pytest.mark.parametrize(
    ("groups", "label", "level"),
    [("AB", "blank", "note"), ("AB", "negative control", "look"), ("A", "negative control", None)],
)
def test_background_is_set_aside_unless_it_may_be_a_control_to_compare(groups, label, level, tmp_path):
    result = wo.scan(with_weak_group(groups, label, is_background=True), condition="group")
    assert [own for own, kind in details(result, tmp_path) if kind == "blank"] == [level] * bool(level)
    assert result.adata.n_obs == (16 if level else 24)


@pytest.mark.parametrize("is_pool", [False, True])
def test_samples_from_quebec_are_no_pooled_qcs(is_pool):
    adata = study(province=np.resize(["ON", "QC", "BC"], 24))
    if is_pool:
        adata.X[1::3] = np.random.default_rng(0).poisson(adata.X.mean(axis=0), (8, 300))
    assert StudyDesign.of_scan(wo.scan(adata).adata).qc == ("QC" if is_pool else None)


@pytest.mark.parametrize("number", [1, 2])
def test_the_roles_of_a_scan_that_did_not_record_them_are_read(number):
    design = StudyDesign.of_scan(anndata.read_h5ad(STORED / f"scan-format-{number}.h5ad"))
    assert (design.batch, design.conditions, design.covariates) == ("run", ("group",), ())


def test_a_stored_scan_keeps_its_roles_and_judges_samples_without_a_sex():
    stored = anndata.read_h5ad(STORED / "covariates-format-2.h5ad")
    design, new = StudyDesign.of_scan(stored), stored.uns["new"]
    assert (design.conditions, design.covariates, design.unasked) == (("group",), ("age", "sex"), ("sex",))
    result = wo.scan(anndata.AnnData(new["X"], new["obs"], stored.var[[]]), reference=stored)
    np.testing.assert_allclose(result.adata.layers["outliers_residuals"], new["residuals"], atol=1e-3)

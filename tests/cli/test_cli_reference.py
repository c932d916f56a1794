import io
import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app


def run(line, code=0):
    result = CliRunner().invoke(_app, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def printed(result):
    return pd.read_csv(io.StringIO(result.stdout), sep="\t", index_col=0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A scanned cohort of 40 with two runs, and a patient who has lost a gene."""
    folder = tmp_path_factory.mktemp("clinic")
    values = pd.DataFrame(counts(41, 600, factors=2).T).add_prefix("s").add_prefix("Gene", axis=0)
    values.iloc[:200, ::2] *= 3
    values.loc["Gene7"], values.loc["Gene7", "s40"] = values.loc["Gene7"] + 900, 3
    sheet = pd.DataFrame({"run": np.resize([1, 2], 41), "sex": np.resize(list("ffmm"), 41), "rin": np.arange(41) % 7})
    sheet.set_axis(values.columns).to_csv(folder / "sheet.csv")
    values.iloc[:, :40].to_csv(folder / "cohort.tsv", sep="\t")
    values.iloc[::-1, 40:].to_csv(folder / "patient.tsv", sep="\t")
    sheet.set_axis(values.columns)[:40].to_csv(folder / "cohort.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("scan cohort.tsv --samples cohort.csv --batch run --condition sex -o cohort")
        yield folder


@pytest.mark.usefixtures("quiet")
def test_one_line_scans_a_new_patient_against_the_cohort(folder):
    before = Path("cohort/result.h5ad").read_bytes()
    summary = json.loads(run("scan patient.tsv --samples sheet.csv --reference cohort -o patient --json").stdout)
    assert (summary["n_samples"], summary["flagged_samples"]) == (1, [])
    assert "it is lower in 'Gene7'" in summary["findings"][0]
    assert "could not be checked" in summary["verdict"]
    new, cohort = wo.read("patient.tsv", samples="sheet.csv", verbose=False), anndata.read_h5ad("cohort/result.h5ad")
    wo.pp.prepare(new, reference=cohort)
    wo.tl.outliers(new, reference=cohort)
    close(anndata.read_h5ad("patient/result.h5ad").layers["outliers_residuals"], new.layers["outliers_residuals"], 1e-5)
    assert Path("cohort/result.h5ad").read_bytes() == before


@pytest.mark.usefixtures("quiet")
def test_a_shallow_and_a_foreign_sample_are_named(folder):
    new = wo.read("cohort.tsv", samples="cohort.csv", verbose=False)[:3].copy()
    rng = np.random.default_rng(0)
    new.X = np.array([new.X[0], rng.binomial(new.X[1].astype(int), 0.05), rng.permutation(new.X[2])], float)
    findings = wo.scan(new, reference="cohort/result.h5ad").findings
    assert findings[0] == "Too sparse, with under a fifth of the reads of the reference's typical sample: 's1'."
    assert "'s2'" in findings[1]
    assert "'s0'" not in findings[1]


def test_a_saved_correction_gives_a_new_sample_its_values(folder):
    options = "--batch run --condition sex --remove rin --reference-batch 2"
    whole = printed(run(f"correct cohort.tsv --samples cohort.csv {options} --save-fit fit.h5ad"))
    pd.read_csv("cohort.tsv", sep="\t", index_col=0)[["s4"]].to_csv("again.tsv", sep="\t")
    close(printed(run("correct again.tsv --samples sheet.csv --reference fit.h5ad")), whole[["s4"]], 1e-5)


def test_impute_takes_the_fit_of_a_scan(folder):
    assert printed(run("impute patient.tsv --reference cohort")).loc["Gene7", "s40"] > 8


def test_modules_are_tested_in_a_second_cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = wo.datasets.simulate(120, 200, outliers=0).to_df().T
    values.iloc[:, :60].to_csv("first.tsv", sep="\t")
    first = json.loads(run("modules first.tsv -o first --json").stdout)
    assert [module["stable"] for module in first["modules"]] == [True] * 4
    nodes = pd.read_csv("first/nodes.tsv", sep="\t", index_col=0)
    lost = nodes.index[nodes["module"] == "M2"]
    values.loc[lost] = np.random.default_rng(0).permuted(values.loc[lost], axis=1)
    values.iloc[:, 60:].to_csv("second.tsv", sep="\t")
    lines = run("modules second.tsv --reference first -o second").stdout.splitlines()
    assert "not preserved, as its genes go together no more than random ones" in lines[2]
    table = pd.read_csv("second/module_preservation.tsv", sep="\t", index_col=0)
    assert table["preserved"].tolist() == [True, False, True, True]
    values.iloc[:, 60:61].to_csv("one.tsv", sep="\t")
    assert "cannot tell" in run("modules one.tsv --reference first -o one").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan patient.tsv --reference cohort -o a", "need that column too"),
        ("scan patient.tsv --reference cohort.tsv -o a", "takes an earlier result"),
        ("scan patient.tsv --reference nowhere -o a", "nowhere"),
        ("scan patient.tsv --samples sheet.csv --reference cohort -o cohort --force", "would replace an input"),
        ("modules patient.tsv --reference cohort -o a", "holds no modules"),
        ("correct cohort.tsv --samples cohort.csv --batch run --save-fit fit.tsv", "an .h5ad file"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused_with_the_cause(folder, line, message):
    assert message in run(line, 1).stderr
    assert not Path("a").exists()


@pytest.mark.usefixtures("quiet")
def test_samples_of_the_cohort_itself_keep_their_results(folder):
    again = wo.scan("cohort.tsv", "cohort.csv", reference="cohort").adata
    cohort = anndata.read_h5ad("cohort/result.h5ad")
    close(again.layers["outliers_flags"], cohort.layers["outliers_flags"])
    two = wo.tl.outliers(again[:2].copy(), reference=cohort, copy=True)
    close(two.layers["outliers_pvalues"], cohort.layers["outliers_pvalues"][:2])
    assert two.obs["outliers_in_reference"].all()


@pytest.mark.usefixtures("quiet")
def test_a_sample_of_the_cohort_is_judged_anew_if_one_gene_or_its_group_differs(folder):
    new, cohort = wo.read("cohort.tsv", samples="cohort.csv", verbose=False)[:3].copy(), wo.read("cohort/result.h5ad")
    new.X[0, 7] = 0
    new.obs.loc["s1", "sex"] = "m"
    again = wo.scan(new, reference=cohort).adata
    assert again.obs["outliers_in_reference"].tolist() == [False, False, True]
    changes = (again[0].layers["outliers_flags"] - cohort[0].layers["outliers_flags"]).toarray().ravel()
    assert again.var_names[changes != 0].tolist() == ["Gene7"]


@pytest.mark.usefixtures("quiet")
def test_every_patient_gets_a_finding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = pd.DataFrame(counts(52, 600).T).add_prefix("s").add_prefix("Gene", axis=0)
    genes = values.mean(axis=1).nlargest(12).index
    for at, gene in enumerate(genes):
        values.loc[gene, f"s{40 + at}"] = 0
    wo.scan(values.T[:40]).write("cohort")
    values.iloc[:, 40:].to_csv("new.tsv", sep="\t")
    run("scan new.tsv --reference cohort -o new --fail-on look", 3)
    rows = json.loads(Path("new/wrapomics_mqc.json").read_text())["data"]
    assert [row["status"] for row in rows.values()] == ["warn"] * 12
    details = json.loads(Path("new/summary.json").read_text())["details"]
    texts = {each["samples"][0]: each["text"] for each in details if each["kind"] == "values" and each["samples"]}
    assert all(repr(gene) in texts[f"s{40 + at}"] for at, gene in enumerate(genes))


@pytest.mark.parametrize("option", ["batch", "condition", "subject", "order", "qc", "blank", "report_columns"])
def test_a_misspelt_column_is_refused_with_a_reference_too(folder, option):
    with pytest.raises(ValueError, match="'nonesuch'"):
        wo.scan("patient.tsv", "sheet.csv", reference="cohort", **{option: "nonesuch"})


@pytest.mark.usefixtures("quiet")
def test_a_blank_is_set_aside_a_new_batch_is_a_finding_and_a_new_group_is_refused(folder):
    patient = wo.read("patient.tsv", verbose=False).to_df()
    values = pd.concat([patient, (patient // 500).rename({"s40": "blank"})])
    sheet = pd.DataFrame({"run": [9, 9], "sex": ["f", None]}, values.index)
    result = wo.scan(values, sheet, reference="cohort")
    assert result.verdict.startswith("Nothing is clearly wrong")
    assert any(text.startswith("Set aside 1 blank") for text in result.findings)
    assert any("too few to be corrected: 's40'" in text for text in result.findings)
    with pytest.raises(ValueError, match=r"no group 'x'.*compared with: '[fm]', '[fm]'"):
        wo.scan(patient, sheet[:1].assign(sex="x"), reference="cohort")
    with pytest.raises(ValueError, match="as an empty library does"):
        wo.scan(0 * patient, sheet[:1], reference="cohort")

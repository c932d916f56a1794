import csv
import io
import json

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

HOSTILE = ["<script>window.hacked=1</script>", "=1+1", r"$\frac$", "<img src=x onerror='window.hacked=1'>"]
OUTPUTS = ["flagged_cells.tsv", "report.html", "result.h5ad", "samples.tsv", "summary.json", "wrapomics_mqc.json"]


def run(*arguments, code=0):
    result = CliRunner().invoke(_app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = wo.datasets.simulate(24, 200, outliers=0).to_df().T + 8
    values.index = [*HOSTILE, *values.index[4:]]
    values.columns = [*HOSTILE, *values.columns[4:]]
    values.iloc[:4, :4] += 9 * np.eye(4)
    values.iloc[50:120, 18:] += 4
    values.to_csv("table.tsv", sep="\t")
    sheet = {"run": [HOSTILE[3]] * 18 + [HOSTILE[1]] * 6, "condition": ["x", "y"] * 12}
    pd.DataFrame(sheet, values.columns).iloc[::-1].to_csv("sheet.csv")
    return values


SCAN = ("scan", "table.tsv", "--samples", "sheet.csv", "--batch", "run", "--condition", "condition", "-o", "out")


def test_scan_writes_its_files_and_keeps_them(table, tmp_path):
    result = run(*SCAN, "--json")
    summary = json.loads(result.stdout)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == OUTPUTS
    assert summary["batch"]["pvalue"] < 0.01
    assert "samples in columns" in result.stderr
    saved = anndata.read_h5ad("out/result.h5ad")
    close(saved.layers["ddc_pvalues"], wo.fastddc(table.T).pvalues, 1e-7)  # stored as float32
    assert len(pd.read_csv("out/flagged_cells.tsv", sep="\t")) == summary["n_flagged_cells"]
    for name in ("flagged_cells.tsv", "samples.tsv"):
        fields = {
            field
            for row in csv.reader((tmp_path / "out" / name).read_text().splitlines(), "excel-tab")
            for field in row
        }
        assert "'=1+1" in fields
        assert "=1+1" not in fields
    assert "--force" in run(*SCAN, code=1).stderr
    assert "Leave out --published" in run(*SCAN, "--force", "--published").stderr


def test_a_failure_while_writing_leaves_earlier_results_whole(table, tmp_path, monkeypatch):
    run(*SCAN)
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    monkeypatch.setattr("wrapomics._scan.study.render", lambda *_: open("/no/such/folder", "w"))  # noqa: SIM115
    run(*SCAN, "--force", "--quantile", 0.9, code=1)
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_counts_and_intensities_are_prepared(table):
    depth = np.geomspace(1, 8, 24)
    means = 2 ** (wo.datasets.simulate(24, 600, outliers=0).X.T / 4 + np.linspace(-3, 10, 600)[:, None])
    pd.DataFrame(np.random.default_rng(0).poisson(means * depth)).add_prefix("s").add_prefix("g", axis=0).to_csv(
        "counts"
    )
    (2**table * 1000).to_csv("linear")
    for name, kind in (("linear", "intensities"), ("table.tsv", "none"), ("counts", "counts")):
        assert json.loads(run("scan", name, "--json", "-o", kind + "-out").stdout)["prepared_as"] == kind
    saved = anndata.read_h5ad("intensities-out/result.h5ad")
    close(saved.X + np.log2(saved.obs[["prepare_depth"]].to_numpy()), table.T + np.log2(1000))
    saved = anndata.read_h5ad("counts-out/result.h5ad")
    assert 300 < saved.n_vars < 500
    close(saved.obs["prepare_depth"] / depth / np.mean(saved.obs["prepare_depth"] / depth), np.ones(24), 0.1)
    close(saved.X, np.log2(1 + saved.layers["original"] / saved.obs[["prepare_depth"]].to_numpy()))
    assert json.loads(run("scan", "counts", "--json", "--prepare", "none").stdout)["n_variables"] == 600


def test_a_large_store_is_scanned_where_it_lies(table, monkeypatch):
    anndata.AnnData(table.T).write_h5ad("store")
    expected = run("scan", "store", "-o", "loaded").stdout.splitlines()[:-1]
    monkeypatch.setattr("wrapomics.cli._reports.LAZY_ABOVE", 1000)
    monkeypatch.setattr("anndata.read_h5ad", None)
    assert run("scan", "store").stdout.splitlines()[:-1] == expected


def test_the_filters_give_what_the_functions_give(table, quiet):
    run("wrap", "table.tsv", "-o", "wrapped.csv.gz")
    again = wo.read("wrapped.csv.gz").to_df()
    assert again.columns.tolist() == table.index.tolist()
    close(again, wo.wrap(table.T))
    for name, expected in (("impute", wo.fastddc(table.T).imputed.T), ("corr", wo.corr(table.T))):
        close(pd.read_csv(io.StringIO(run(name, "table.tsv").stdout), sep="\t", index_col=0), expected)
    assert len(run("corr", "table.tsv", "--top", 3).stdout.splitlines()) == 601


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("scan", "absent"), "no file"),
        (("scan", "sheet.csv"), "no column of numbers"),
        (("scan", "table.tsv", "--batch", "run"), "--samples"),
        (("scan", "table.tsv", "--subject", "donor"), "no column 'donor'"),
        (("scan", "table.tsv", "--batch", "a", "--batch", "b"), "--batch takes one value"),
        (("scan", "table.tsv", "--decimal", ","), "--decimal ."),
        (("scan", "table.tsv", "-o", "sheet.csv"), "is a file"),
        (("wrap", "table.tsv", "-o", "sheet.csv"), "--force"),
        (("wrap", "table.tsv", "--transform", "bend"), "must be one of"),
    ],
)
def test_bad_input_gives_one_line_on_standard_error(arguments, message, table):
    result = run(*arguments, code=1)
    assert result.stdout == ""
    assert message in result.stderr.splitlines()[-1]


def test_help_and_version():
    assert wo.__version__ in run("--version").stdout
    for name in ("scan", "export", "modules", "wrap", "fillna", "correct", "impute", "corr", "demo"):
        assert f"  wrapomics {name} " in run(name, "--help").stdout


@pytest.mark.slow
def test_the_demo_is_a_scan_with_a_cellmap(tmp_path):
    printed = run("demo", "-o", tmp_path).stdout
    assert "Samples differ by" in printed
    assert "After correction" in printed
    assert anndata.read_h5ad(tmp_path / "result.h5ad").uns["corrected_batch_effects"]["pvalue"] > 0.05
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cellmap.png", *OUTPUTS]
    assert {"wrapped", "ddc_flags"} <= set(anndata.read_h5ad(tmp_path / "result.h5ad").layers)


def test_impute_says_what_it_did_and_names_a_sample_of_zeros(table):
    table = 2**table
    table["s9"], table.iloc[20, 5] = 0, np.nan
    table.to_csv("table.tsv", sep="\t")
    messages = run("impute", "table.tsv", "--search", "exact").stderr
    assert "nothing but zeros: 's9'" in messages
    assert "filled 1 gap; 0 gaps left" in messages
    assert "Took 's9' for no sample" in run("impute", "table.tsv", "--missing", "0").stderr


@pytest.mark.parametrize("command", [("scan",), ("impute",), ("corr", "--top", 2)])
def test_the_search_can_be_chosen(table, command, monkeypatch):
    monkeypatch.setattr("wrapomics._search.approximate.annoy_fault", lambda: "it is broken")
    assert "Pass --search 'exact'" in run(*command, "table.tsv", "--search", "annoy").stderr


def test_scan_flags_by_the_cohort_model_and_lists_cells_on_both_scales(table, quiet):
    K = pd.DataFrame(counts(24, 500), index=table.columns).add_prefix("g").T
    K.iloc[7, 9] *= 40
    K.to_csv("table.tsv", sep="\t")

    def scan(*options):
        summary = json.loads(run(*SCAN, "--force", "--json", *options).stdout)
        return summary["flagged_by"], pd.read_csv("out/flagged_cells.tsv", sep="\t")

    method, cells = scan()
    saved = anndata.read_h5ad("out/result.h5ad")
    expected = wo.outliers(saved.layers["original"], covariates=saved.obs["condition"].to_numpy())
    assert (method, len(cells)) == ("outliers", np.count_nonzero(expected.flags))
    top = cells.iloc[0]
    assert (top["sample"], top["variable"], top["original_value"]) == ("s9", "g7", K.iloc[7, 9])
    assert top["value"] == pytest.approx(saved["s9", "g7"].X.item())
    assert top["value"] - top["predicted"] == pytest.approx(top["log2_fold_change"], abs=0.05)
    close(wo.tl.outliers(saved, covariates="condition", copy=True).layers["outliers_pvalues"], expected.pvalues)
    assert len(scan("--quantile", 0.99)[1]) == (expected.pvalues < 0.01).sum()
    method, cells = scan("--published")
    assert (method, len(cells)) == ("fastddc", np.count_nonzero(wo.fastddc(saved.X, calibrated=False).flags))


def test_fillna_fills_the_table_as_the_function_does(table):
    table.iloc[20, 5] = np.nan
    table.to_csv("table.tsv", sep="\t")
    result = run("fillna", "table.tsv", "--samples", "sheet.csv", "--covariates", "condition")
    expected = wo.fillna(table.T, covariates=["x", "y"] * 12).T
    close(pd.read_csv(io.StringIO(result.stdout), sep="\t", index_col=0), expected, 1e-6)
    assert "the gaps as random. Filled 1 gap; 0 left" in result.stderr


def test_correct_gives_what_the_function_gives(table):
    result = run("correct", "table.tsv", "--samples", "sheet.csv", "--batch", "run", "--condition", "condition")
    adata = wo.read("table.tsv", "sheet.csv", verbose=False)
    wo.pp.correct_batches(adata, "run", "condition")
    close(pd.read_csv(io.StringIO(result.stdout), sep="\t", index_col=0).T, adata.layers["corrected"])


def test_scan_reports_a_swapped_label(table):
    table.iloc[150:180, ::2] += 8
    table.iloc[:, [6, 7]] = table.iloc[:, [7, 6]].to_numpy()
    table.to_csv("table.tsv", sep="\t")
    summary = json.loads(
        run("scan", "table.tsv", "--samples", "sheet.csv", "--condition", "condition", "--json").stdout
    )
    assert summary["findings"][0].startswith("Clearly mislabelled: 's6', 's7'. 's6' and 's7' look like a swap")
    assert summary["sample_problems"][0].keys() == {"sample", "problem", "severity", "evidence"}

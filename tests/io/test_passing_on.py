"""Results may be passed on: they hold no more than they need, and writing them destroys nothing of the user's."""

import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import counts
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
PASSED_ON = ("report.html", "summary.json", "wrapomics_mqc.json")


@pytest.fixture(autouse=True)
def clinic(tmp_path, monkeypatch):
    """Counts that vary with the ward, and a sheet that also has surnames and weights."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    values = pd.DataFrame(counts(25, 300)).add_prefix("Gene").add_prefix("Patient", axis=0)
    sheet = pd.DataFrame({"run": np.resize(list("aabb"), 25), "group": np.resize(list("xy"), 25)}, values.index)
    sheet["ward"] = np.where(np.arange(25) < 12, "WardNorth", "WardSouth")
    sheet["surname"] = [f"Family{at}" for at in rng.permutation(25) // 2]
    sheet["weight"] = rng.uniform(50, 90, 25)
    values.iloc[:12, :60] *= 3
    values[:24].T.to_csv("table.tsv", sep="\t")
    values[24:].T.to_csv("patient.tsv", sep="\t")
    sheet.to_csv("sheet.tsv", sep="\t")
    return values, sheet


def run(*arguments, code=0):
    result = CliRunner().invoke(_app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def passed_on(folder):
    return " ".join(Path(folder, name).read_text() for name in PASSED_ON)


def embedded(folder):
    page = Path(folder, "report.html").read_text()
    return [json.loads(text) for text in re.findall(r'<script id="data" type="application/json">(.*?)</script>', page)]


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


def test_a_report_holds_the_columns_with_a_role_or_a_finding_or_that_were_asked_for():
    wo.scan("table.tsv", "sheet.tsv", batch="run", condition="group").write("plain")
    assert [each["name"] for each in embedded("plain")[0]["columns"]] == ["group", "run", "ward"]
    assert not re.search(r"Family\d", passed_on("plain"))
    run("scan", "table.tsv", "--samples", "sheet.tsv", "--report-column", "surname", "-o", "asked")
    assert "Family3" in passed_on("asked")
    assert "nonesuch" in run("scan", "table.tsv", "--report-column", "nonesuch", code=1).stderr


def test_the_report_of_cell_types_leaves_out_unused_columns(clinic):
    sheet = clinic[1][:12].drop(columns="ward").rename_axis("donor").reset_index()
    obs = pd.concat([sheet.assign(type=name) for name in "BT"]).set_axis([str(at) for at in range(24)])
    sums = anndata.AnnData(counts(24, 300).astype(float), obs=obs.assign(n_cells=100))
    for asked in (None, "surname"):
        wo.scan(sums, cell_type="type", condition="group", report_columns=asked).write("out", overwrite=True)
        assert len(embedded("out")) == 2
        assert bool(re.search(r"Family\d", passed_on("out"))) == bool(asked)


def test_a_patients_results_hold_no_sample_of_the_reference_or_of_the_sheet():
    run("scan", "table.tsv", "--samples", "sheet.tsv", "--condition", "group", "-o", "cohort")
    wo.scan("patient.tsv", "sheet.tsv", reference="cohort").write("function")
    run("scan", "patient.tsv", "--samples", "sheet.tsv", "--reference", "cohort", "-o", "command")
    for folder in ("function", "command"):
        text = passed_on(folder) + str(anndata.read_h5ad(f"{folder}/result.h5ad").uns)
        assert set(re.findall(r"Patient\d+|Family\d+", text)) == {"Patient24"}
        shown = np.frombuffer(base64.b64decode(embedded(folder)[0]["cells"]["ofReference"]), "<f4").reshape(24, -1)
        assert (np.diff(shown, axis=0) >= 0).all()


def test_no_folder_is_named(clinic, tmp_path, monkeypatch):
    clinic[0].T.add_prefix(f"{tmp_path}/").add_suffix(".bam").to_csv("bams.tsv", sep="\t")
    clinic[1][1:].to_csv("sheet.tsv", sep="\t")
    wo.scan(tmp_path / "bams.tsv", str(tmp_path / "sheet.tsv")).write("first")
    words = ["scan", f"../{tmp_path.name}/patient.tsv", f"--reference={tmp_path}/first", f"-o{tmp_path}/second"]
    monkeypatch.setattr(sys, "argv", ["wrapomics", *words])
    run(*words)
    assert tmp_path.name not in passed_on("first") + passed_on("second")
    assert "wrapomics scan patient.tsv --reference=first -osecond" in passed_on("second")


@pytest.mark.parametrize(
    ("command", "name"),
    [("scan", name) for name in ("samples.tsv", "result.h5ad", "report.html", "summary.json", "flagged_cells.tsv")]
    + [("modules", name) for name in ("nodes.tsv", "result.h5ad", "module_traits.tsv", "module_traits.png")],
)
def test_force_replaces_no_file_that_the_command_did_not_write(command, name):
    wo.datasets.simulate(25, 100).to_df().add_prefix("_").set_axis(
        pd.read_csv("sheet.tsv", sep="\t").iloc[:, 0]
    ).T.to_csv("logs.tsv", sep="\t")
    Path("out").mkdir()
    Path("out", name).write_text("sample\tmine\n")
    stopped = run(command, "logs.tsv", "--samples", "sheet.tsv", "-o", "out", "--force", code=1)
    assert "no earlier result" in stopped.stderr
    assert contents("out") == {name: b"sample\tmine\n"}


def test_force_clears_an_earlier_result_but_no_input_and_no_file_of_the_users(clinic):
    wo.datasets.simulate(25, 100).to_df().set_axis(clinic[1].index).T.to_csv("logs.tsv", sep="\t")
    run("modules", "logs.tsv", "--samples", "sheet.tsv", "-o", "first")
    run("modules", "logs.tsv", "--samples", "sheet.tsv", "--reference", "first", "-o", "out")
    run("modules", "logs.tsv", "-o", "out", "--force")
    assert set(contents("out")) == {"nodes.tsv", "edges.tsv", "modules.gmt", "eigengenes.tsv", "result.h5ad"}
    os.rename("sheet.tsv", "out/module_preservation.tsv")
    Path("out/module_preservation.png").write_text("mine")
    run("modules", "logs.tsv", "--samples", "out/module_preservation.tsv", "-o", "out", "--force")
    assert {"module_preservation.tsv", "module_preservation.png"} < set(contents("out"))
    assert "no earlier result" in run("scan", "logs.tsv", "-o", "out", "--force", code=1).stderr


def test_a_file_in_the_folder_that_is_read_is_not_replaced(clinic):
    Path("counts").mkdir()
    for name, own in clinic[0][:6].iterrows():
        own.to_csv(f"counts/{name}.htseq.out", sep="\t", header=False)
    assert "replace an input" in run("wrap", "counts", "-o", "counts/Patient0.htseq.out", "--force", code=1).stderr


@pytest.mark.parametrize("error", [PermissionError, KeyboardInterrupt])
def test_whichever_move_fails_the_old_study_is_whole(clinic, error, monkeypatch):
    wo.scan(clinic[0][:8]).write("out")
    Path("out/features.tsv").write_text("variable\trsd\td_ratio\n")
    before, other, rename = contents("out"), wo.scan(clinic[0][8:16]), Path.rename
    for failing in (0, 3, 6, 7, 12):  # seven files leave, and six come
        calls = iter(range(100))

        def flaky(source, target, calls=calls, failing=failing):
            if next(calls) == failing:
                raise error
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", flaky)
            with pytest.raises(error):
                other.write("out", overwrite=True)
        assert contents("out") == before
    other.write("out", overwrite=True)
    assert set(contents("out")) == set(before) - {"features.tsv"}


def test_standard_output_is_utf8_whatever_the_locale(clinic):
    clinic[0].rename(columns={"Gene0": "IL-1β"}).T.to_csv("table.tsv", sep="\t")
    line = [sys.executable, "-m", "wrapomics", "wrap", "table.tsv", "--prepare", "counts"]
    done = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True)
    assert "IL-1β".encode() in done.stdout

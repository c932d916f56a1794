import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
SCAN = "scan counts.tsv --samples sheet.tsv --batch run --condition treatment"
HOSTILE = "<img src=x onerror=alert(1)>"
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


def write_study(folder, batch_effect=1.0, noisy=False):
    values = pd.DataFrame(counts(16, 500, rng=1).T).add_prefix("s").add_prefix("g", axis=0)
    values.iloc[:200, ::2] = (values.iloc[:200, ::2] * batch_effect).round().astype(int)
    if noisy:
        values["s3"] = (values["s3"] * np.random.default_rng(0).lognormal(0, 1.5, 500)).round().astype(int)
        values = values.rename(columns={"s3": HOSTILE})
    folder.mkdir(exist_ok=True)
    values.to_csv(folder / "counts.tsv", sep="\t")
    sheet = pd.DataFrame({"run": list("ab") * 8, "treatment": list("xxyy") * 4}, values.columns)
    sheet.to_csv(folder / "sheet.tsv", sep="\t")


def status(line):
    return CliRunner().invoke(_app, line.split(), catch_exceptions=False).exit_code


def test_the_status_says_whether_a_finding_is_that_urgent_and_all_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path)
    assert status(f"{SCAN} --fail-on act -o clean") == 0
    Path("sheet.tsv").write_text(Path("sheet.tsv").read_text() + "lost\ta\tx\n")
    assert [status(f"{SCAN} --fail-on {level} -o {level}") for level in ("act", "look", "never")] == [0, 3, 2]
    write_study(tmp_path, 3)
    assert [status(f"{SCAN} {option} -o batch --force") for option in ("", "--fail-on look --json")] == [0, 3]
    assert status(f"{SCAN} --fail-on act -o batch --force") == 0  # the design can adjust for this batch
    assert status("scan counts.tsv --samples sheet.tsv --batch run --condition run --fail-on act -o batch --force") == 3
    assert sorted(os.listdir("batch")) == sorted(os.listdir("clean"))
    assert Path("batch/report.html").read_text().rstrip().endswith("</html>")
    assert status("scan nowhere.tsv --fail-on act") == 1


def test_a_scan_stores_the_correction_that_it_advises_and_gives_its_shares(tmp_path):
    write_study(tmp_path, 3)
    result = wo.scan(tmp_path / "counts.tsv", tmp_path / "sheet.tsv", "run", "treatment")
    again = wo.pp.correct_batches(result.adata, "run", "treatment", key_added="again", copy=True)
    close(result.adata.layers["corrected"], again.layers["again"])
    wo.tl.batch_effects(again, "run", "treatment", layer="again", key_added="after")
    before, after = (again.uns[key]["variance_share"] for key in ("batch_effects", "after"))
    assert any(
        f"can be removed. After correction, “run” goes from {before:.1%} of the variance to {after:.1%}" in each
        for each in result.findings
    )
    titles = [ax.get_title() for ax in wo.pl.correction(result.adata, show=False)]
    assert f"run {before:.1%}" in titles[0]
    assert f"run {after:.1%}" in titles[1]


def test_a_confounded_study_is_not_corrected_and_a_failed_correction_is_told():
    adata = anndata.AnnData(counts(16, 500).astype(float), obs={"run": list("ab") * 8, "treatment": list("xy") * 8})
    assert "corrected" not in wo.scan(adata, batch="run", condition="treatment").adata.layers
    adata.obs["treatment"] = [None, *(list("xxyy") * 4)[1:]]
    result = wo.scan(adata, batch="run", condition="treatment")
    assert any(step.startswith("Did not correct the values. The covariate 'treatment'") for step in result._study.steps)


def test_multiqcs_table_has_each_sample_with_its_findings_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, noisy=True)
    status(f"{SCAN} -o out")
    text = Path("out/wrapomics_mqc.json").read_text()
    rows = json.loads(text)["data"]
    assert (len(rows), rows["s0"]["status"], rows["s0"]["findings"]) == (16, "pass", "none")
    assert [row["findings"] for row in rows.values() if row["status"] == "fail"] == ["outlier"]
    assert "<img" not in text


def test_features_of_an_earlier_study_do_not_outlast_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path)
    for name, header in {"ours": "variable\trsd\td_ratio\n", "theirs": "id\tname\n"}.items():
        Path(name).mkdir()
        Path(name, "features.tsv").write_text(header)
        status(f"{SCAN} -o {name} --force")
    assert [Path(name, "features.tsv").exists() for name in ("ours", "theirs")] == [False, True]


def real(program, *arguments, folder):
    if not (path := shutil.which(program)):
        pytest.skip(f"needs {program} on the PATH")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run([path, *arguments], cwd=folder, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_the_real_multiqc_shows_the_samples_of_two_scans_with_the_same_names(tmp_path):
    for name, options in {"first": {"batch_effect": 3}, "second": {"noisy": True}}.items():
        write_study(tmp_path / name, **options)
        wo.scan(tmp_path / name / "counts.tsv", tmp_path / name / "sheet.tsv", "run", "treatment").write(
            tmp_path / name
        )
    done = real("multiqc", ".", "--no-version-check", folder=tmp_path)
    assert done.returncode == 0, done.stderr
    tables = [pd.read_csv(path, sep="\t") for path in (tmp_path / "multiqc_data").glob("multiqc_wrapomics*.txt")]
    assert [len(table) for table in tables] == [16, 16]
    assert HOSTILE not in (tmp_path / "multiqc_report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("passes", [True, False])
def test_the_manuals_rule_stops_the_real_snakemake_and_keeps_the_report(tmp_path, passes):
    write_study(tmp_path, 3, noisy=not passes)
    (tmp_path / "Snakefile").write_text(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1])
    done = real("snakemake", "--cores", "2", folder=tmp_path)
    assert (done.returncode == 0, (tmp_path / "qc/passed").exists()) == (passes, passes), done.stderr
    assert (tmp_path / "qc/report.html").exists()


def test_a_table_of_features_that_is_the_input_is_kept(tmp_path):
    table = pd.DataFrame(counts(6, 300).T, columns=["rsd", *"abcde"]).add_prefix("g", axis=0).rename_axis("variable")
    table.to_csv(tmp_path / "features.tsv", sep="\t")
    wo.scan(tmp_path / "features.tsv").write(tmp_path, overwrite=True)
    assert (tmp_path / "features.tsv").exists()

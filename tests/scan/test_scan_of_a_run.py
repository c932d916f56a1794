"""A scan's findings on blanks, pooled QC samples and drift."""

import json
import re

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
QC_NOISE, SAMPLE_NOISE = 0.1, 0.4  # in log2


def run_of(n=82, drift=1.0, every=5, batches=2):
    """Intensities of 150 features that drift along each batch, with a pooled QC at every fifth place."""
    rng = np.random.default_rng(0)
    batch, place = np.divmod(np.arange(n), n // batches)
    is_qc = place % every == 0
    logs = rng.normal(18, 2, 150) + rng.normal(size=(n, 150)) * np.where(is_qc, QC_NOISE, SAMPLE_NOISE)[:, None]
    logs += drift * rng.normal(size=(batches, 150))[batch] * (place / place.max())[:, None]
    sheet = {"Injection order": np.arange(n), "plate": batch.astype(str), "Type": np.where(is_qc, "QC", "study")}
    values = pd.DataFrame(2**logs).add_prefix("s", axis=0).add_prefix("f")
    return values, pd.DataFrame(sheet, values.index)


@pytest.fixture
def scan(tmp_path):
    def details(values, sheet, **options):
        wo.scan(values, sheet, **options).write(tmp_path, overwrite=True)
        return pd.DataFrame(json.loads((tmp_path / "summary.json").read_text())["details"]).set_index("kind")

    return details


def test_qcs_and_order_are_recognised_and_precision_is_restored(scan, tmp_path):
    values, sheet = run_of()
    found = scan(values, sheet, batch="plate")
    assert found.loc["drift", "column"] == "Injection order"
    assert "18 pooled QCs, known by 'QC' in 'Type'" in found.loc["precision", "text"]
    assert "duplicate" not in found.index
    features = pd.read_csv(tmp_path / "features.tsv", sep="\t", index_col=0)
    qcs = values[sheet["Type"] == "QC"]
    assert np.median(features["rsd"] / (qcs.std() / qcs.mean())) == pytest.approx(1, abs=0.1)
    assert features["rsd"].median() > 2 * features["rsd_after"].median()
    # QCs that were held out cannot be more precise than their own noise, which those of the fit would seem to be.
    assert 1 < features["rsd_after"].median() / (QC_NOISE * np.log(2)) < 1.4
    assert features["d_ratio_after"].median() == pytest.approx(1.2 * QC_NOISE / SAMPLE_NOISE, abs=0.06)
    assert "drift-plot" in (tmp_path / "report.html").read_text()
    close(anndata.read_h5ad(tmp_path / "result.h5ad").var["run_quality_rsd"], features["rsd"], 1e-4)


def test_the_drift_goes_into_the_design_and_the_corrected_layer_lacks_it():
    values, sheet = run_of()
    result = wo.scan(values, sheet.assign(group=list("AB" * 41)), batch="plate", condition="group")
    assert result.verdict.startswith("Nothing is clearly wrong, but a test must allow for the batches and the drift")
    assert result.next_steps[0].startswith("Test the uncorrected values, with 'plate' and 'Injection order' in the")
    again = wo.scan(result.adata, batch="plate", layer="corrected")
    assert any("slight or absent" in text for text in again.findings)


def test_the_features_beyond_either_limit_are_marked_and_counted(scan, tmp_path):
    values, sheet = run_of(drift=0)
    is_qc, rng = (sheet["Type"] == "QC").to_numpy(), np.random.default_rng(1)
    values.iloc[:, :10] *= 2 ** rng.normal(0, np.where(is_qc, 0.7, 3)[:, None], (82, 10))  # too high an RSD alone
    values.iloc[:, 10:15] = 1e5 * 2 ** rng.normal(0, 0.1, (82, 5))  # too high a D-ratio alone
    text = scan(values, sheet).loc["precision", "text"]
    features = pd.read_csv(tmp_path / "features.tsv", sep="\t", index_col=0)
    assert list(features.index[features["imprecise"]]) == [f"f{at}" for at in range(15)]
    assert "leaves 15 of 150 features imprecise" in text
    assert "And " not in (tmp_path / "report.html").read_text().split('id="precision"')[1].split("</section>")[0]


def test_the_precision_is_that_of_the_correction_that_is_delivered():
    values, sheet = run_of(drift=0.3)  # too slight to be removed, yet twice the QCs' noise
    values[sheet["plate"] == "1"] *= 2 ** np.random.default_rng(1).normal(0, 1, 150)
    result = wo.scan(values, sheet, batch="plate")
    text, qcs = " ".join(result.findings), 2 ** result.adata[sheet["Type"] == "QC"].layers["corrected"]
    assert "slight or absent" in text
    assert "after removing the batches, for which" in text
    delivered = np.median(qcs.std(axis=0, ddof=1) / np.median(qcs, axis=0))
    assert 1 < result.adata.var["run_quality_rsd_after"].median() / delivered < 1.2
    result = wo.scan(values, sheet.assign(group=sheet["plate"]), batch="plate", condition="group")
    assert ("corrected" in result.adata.layers, "% as prepared" in " ".join(result.findings)) == (False, True)


def test_a_few_peak_areas_with_qcs_are_intensities():
    values, sheet = run_of()
    areas = values.iloc[:, :25] / values.iloc[:, :25].median() * np.linspace(1e6, 2e6, 25)
    assert wo.scan(areas, sheet).adata.uns["prepare"]["params"]["kind"] == "intensities"


def test_failed_qcs_are_named(scan):
    values, sheet = run_of()
    values.loc["s10"] *= 2 ** np.random.default_rng(1).normal(0, 3, 150)
    assert ["s10"] in scan(values, sheet, batch="plate").loc["precision", "samples"].tolist()


def test_features_that_the_qcs_lack_are_counted_and_marked_in_every_part_of_a_large_table(scan, tmp_path, monkeypatch):
    monkeypatch.setattr("wrapomics._scan.run._PART_SIZE", 82 * 50)
    values, sheet = run_of()
    values.loc[(sheet["Type"] == "QC") & (sheet["plate"] == "1"), ["f3", "f70", "f140"]] = np.nan
    assert "lack 3 variables ('f3', 'f70', 'f140')" in " ".join(scan(values, sheet, batch="plate")["text"])
    features = pd.read_csv(tmp_path / "features.tsv", sep="\t", index_col=0)
    assert list(features.index[features["drift_without_qcs"]]) == ["f3", "f70", "f140"]
    table = (tmp_path / "report.html").read_text().split('id="absent"')[1].split("</section>")[0]
    assert re.findall(r">(\d+%)<", table) == ["100%", "0%"] * 3


def test_replicate_injections_are_no_drift(scan):
    values, sheet = run_of(drift=0)
    values.iloc[:81] *= 2 ** np.repeat(np.random.default_rng(1).normal(size=(27, 150)), 3, axis=0)
    assert "drift" not in scan(values, sheet, qc="").index


def test_what_the_run_does_not_allow_is_said(scan):
    values, sheet = run_of()
    assert "no column of the run's order" in " ".join(scan(values, sheet[["Type"]]).loc[["unchecked"], "text"])
    assert "too short" in " ".join(scan(values[:8], sheet[:8]).loc[["unchecked"], "text"])
    assert "it takes 3" in " ".join(scan(values[:8], sheet[:8], qc="QC").loc[["unchecked"], "text"])
    sheet["Type"] = ["QC"] * 6 + ["study"] * 76
    notes = " ".join(scan(values, sheet, batch="plate").loc[["precision"], "text"])
    assert "'0' has QCs in only part of its run" in notes
    assert "'1' has under 4 QCs" in notes


@pytest.mark.parametrize(("label", "options"), [("Solvent blank", {}), ("MeOH", {"blank": "MeOH"})])
@pytest.mark.parametrize("are_logs", [False, True])
def test_blanks_are_no_fault_and_their_features_are_listed(scan, tmp_path, label, options, are_logs):
    values, sheet = run_of(20, drift=0, batches=1)
    values.iloc[-2:, 5:] /= 100
    values.iloc[-2:, 50:] = np.nan
    sheet = pd.DataFrame({"group": [*"AB" * 9, label, label]}, values.index)
    found = scan(np.log2(values) if are_logs else values, sheet, condition="group", **options)
    assert (found.loc["blank", "samples"], set(found["level"])) == (["s18", "s19"], {"note"})
    features = pd.read_csv(tmp_path / "features.tsv", sep="\t", index_col=0)
    assert list(features.index[features["in_blanks"]]) == [f"f{at}" for at in range(5)]
    close(features["blank_ratio"], values[-2:].fillna(0).mean() / values[:-2].mean(), 1e-4)


def test_background_is_listed_by_its_abundance_in_the_samples_even_if_the_filter_drops_it(scan, tmp_path):
    counts = np.random.default_rng(0).poisson(np.r_[np.zeros(3), np.geomspace(20, 5000, 197)], (12, 200))
    counts[0, 2], counts[-2:] = 1, np.arange(200) < 3
    counts[-2:, [5, 150]] = 100, 700
    values = pd.DataFrame(counts, [*"abcdefghij", "NTC1", "NTC2"]).add_prefix("t")
    text = scan(values, None).loc["blank", "text"]
    assert "3 of 200 features have over 30% of their signal there too: 't150', 't5', 't2'." in text
    assert text.endswith("The blanks alone have 2 features.")
    assert pd.read_csv(tmp_path / "features.tsv", sep="\t")["in_blanks"].sum() == 5
    assert "∞</td>" not in (tmp_path / "report.html").read_text()


def test_wrong_names_are_refused():
    values, sheet = run_of(20)
    with pytest.raises(ValueError, match="blank='water' is neither a column"):
        wo.scan(values, sheet, blank="water")
    with pytest.raises(TypeError, match="'Type' holds text"):
        wo.scan(values, sheet, order="Type")


def test_the_command_takes_the_three_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, sheet = run_of()
    values.iloc[1] /= 100
    values.T.to_csv("table.csv")
    kinds = sheet["Type"].replace("QC", "mix").mask(sheet.index == "s1", "air")
    pd.DataFrame({"at": range(82), "kind": kinds}).to_csv("sheet.csv")
    command = "scan table.csv --samples sheet.csv --order at --qc mix --blank air --json -o out"
    printed = json.loads(CliRunner().invoke(_app, command.split()).stdout)
    assert {"drift", "precision", "blank"} <= {each["kind"] for each in printed["details"]}
    assert "out/features.tsv" in printed["outputs"]
    assert printed["next_steps"][-1].endswith("wrapomics export RESULTS -o FOLDER.")
    command = "correct table.csv --samples sheet.csv --order at --qc mix -o corrected.tsv"
    assert CliRunner().invoke(_app, command.split()).exit_code == 0


def test_blanks_may_have_several_labels_of_their_own(scan):
    values, _ = run_of(20, drift=0, batches=1)
    values.iloc[:3, 10:] = np.nan
    sheet = pd.DataFrame({"class": ["Z", "SV", "SV", *"x" * 17]}, values.index)
    assert "If they are blanks, name them with blank=" in wo.scan(values, sheet).next_steps[0]
    assert scan(values, sheet, blank=["Z", "SV"]).loc["blank", "samples"] == ["s0", "s1", "s2"]


def test_a_blank_that_was_swapped_with_a_sample_is_named(scan):
    values, _ = run_of(20, drift=0, batches=1)
    values.iloc[1:4, 5:] /= 100
    found = scan(values, pd.DataFrame({"type": ["blank"] * 3 + ["sample"] * 17}, values.index))
    assert found.loc["mislabelled", "samples"].tolist() == [["s0"], ["s3"]]
    assert "5 of 150 features" in found.loc["blank", "text"]


def test_qcs_need_no_condition_and_times_may_be_text(scan):
    values, sheet = run_of()
    sheet["when"] = pd.date_range("2024-01-31", periods=82, freq="h").astype(str)
    sheet["group"] = pd.Series(list("AB" * 41), sheet.index).mask(sheet["Type"] == "QC")
    result = wo.scan(values, sheet, batch="plate", condition="group", order="when")
    assert "drift along “when”" in " ".join(result.findings)
    wo.pp.correct_batches(result.adata, "plate", condition="group", order="when")
    assert result.adata.layers["corrected"].std(axis=0).mean() < SAMPLE_NOISE
    sheet["plate"] = sheet["plate"].mask(sheet["Type"] == "QC")
    found = scan(values, sheet, batch="plate", condition="group")
    assert (found.loc["sheet", "column"], "drift" in found.index) == ("plate", True)

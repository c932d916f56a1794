"""A scan's first line, what it says was not checked, the faults of the sheet, and summary.json."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")


def table(*effects, seed=0):
    """Logs of 400 genes. Each effect is a label for each sample, and the size of the labels' differences."""
    rng = np.random.default_rng(seed)
    n = len(effects[0][0])
    Y = rng.normal(9, 1.5, 400) + rng.normal(0, 0.25, (n, 400))
    for labels, size in effects:
        Y += (rng.normal(0, size, (n, 400)) * (rng.random((n, 400)) < 0.3))[pd.factorize(np.array(list(labels)))[0]]
    return pd.DataFrame(Y).add_prefix("s", axis=0).add_prefix("g")


@pytest.fixture
def scan(tmp_path):
    def summary(values, sheet, **options):
        sheet = sheet if isinstance(sheet, pd.DataFrame) else pd.DataFrame(sheet, values.index)
        wo.scan(values, sheet, **options).write(tmp_path, overwrite=True)
        return json.loads((tmp_path / "summary.json").read_text())

    return summary


def of_kind(summary, kind):
    return [(each["level"], each["column"], each["samples"]) for each in summary["details"] if each["kind"] == kind]


def test_a_sample_whose_label_cannot_be_checked_is_shown_among_the_labels(scan, tmp_path):
    groups, runs = list("AB" * 10 + "A"), np.arange(21) // 10  # the last sample's run could explain any of its values
    values = table((groups, 1))
    values += 0.3 * np.outer(runs == 1, values[:20:2].mean() - values[1::2].mean())
    summary = scan(values, {"group": groups, "run": runs}, condition="group", batch="run")
    assert ("note", "group", ["s20"]) in of_kind(summary, "unchecked")
    assert """in 1 sample: &#39;s20&#39;.</span> <a href="#labels?""" in (tmp_path / "report.html").read_text()


def test_the_file_holds_what_the_command_prints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = table(("AB" * 8, 2))
    values.T.to_csv("table.csv")
    pd.DataFrame({"group": list("BA" + "AB" * 7)}, values.index).to_csv("sheet.csv")
    arguments = ["scan", "table.csv", "--samples", "sheet.csv", "--condition", "group", "--json", "-o", "out"]
    printed = json.loads(CliRunner().invoke(_app, arguments).stdout)
    assert "out/summary.json" in printed.pop("outputs")
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == printed
    assert (printed["status"], of_kind(printed, "mislabelled")) == ("act", [("act", "group", ["s0", "s1"])])
    assert [each["text"] for each in printed["details"]] == printed["findings"]
    assert {tuple(each) for each in printed["details"]} == {("kind", "level", "text", "samples", "column", "cell_type")}


def test_an_all_clear_needs_every_check(scan):
    groups = list("AB" * 8)
    clear = scan(table((groups, 2)), {"group": groups}, condition="group")
    assert ("no problem" in clear["verdict"], clear["status"], of_kind(clear, "unchecked")) == (True, "note", [])
    alike = scan(table((groups, 0)), {"group": groups}, condition="group")
    assert alike["verdict"] == "Nothing was found, but the labels could not be checked."
    assert of_kind(alike, "unchecked") == [("note", "group", [f"s{at}" for at in range(16)])]


def test_spellings_are_merged_and_lone_or_missing_labels_are_named(scan):
    groups = [*"AAAABBBB", "a", "B ", "C", None]
    sheet = {"group": groups, "tissue": ["fat pad"] * 11 + ["Fat  pad"], "well": [*"aAbBcCdDeEfF"]}
    summary = scan(table(("AAAABBBBABCA", 2)), sheet, condition="group")
    assert of_kind(summary, "sheet") == [("look", "group", ["s11"]), ("look", "group", ["s10"])]
    assert "the sheet" not in summary["verdict"]


@pytest.mark.parametrize("from_file", [False, True])
def test_samples_of_only_the_sheet_or_only_the_table(scan, from_file, tmp_path):
    values = table(("AB" * 8, 2))
    sheet = pd.DataFrame({"group": list("AB" * 8), "age": range(16), "ill": True}, values.index)
    sheet = sheet.rename(index={"s3": "s3x"})
    values.T.to_csv(path := tmp_path / "table.csv")
    summary = scan(path if from_file else values, sheet, condition="group")
    assert of_kind(summary, "sheet") == [("act", None, ["s3"]), ("look", None, ["s3x"])]
    with pytest.raises(ValueError, match="no row for 1 of 16"):
        wo.read(path, sheet)
    with pytest.raises(ValueError, match="no row for 12 of 16"):
        wo.scan(values, sheet.iloc[4:8])


@pytest.mark.parametrize(("lanes", "is_urgent"), [("111112222255553333344444", True), ("123" * 8, False)])
@pytest.mark.parametrize("batch", ["lane", None])
def test_a_design_that_hardly_tells_batch_from_condition_is_urgent(scan, lanes, is_urgent, batch):
    groups = list("A" * 12 + "B" * 12)
    summary = scan(table((groups, 2)), {"group": groups, "lane": list(lanes)}, condition="group", batch=batch)
    assert of_kind(summary, "confounded") == [("act", "lane", [])] * is_urgent


@pytest.mark.parametrize("name", ["TMT plex", "colour"])
@pytest.mark.parametrize("size", [2, 0.2])
def test_a_column_that_outweighs_the_condition_is_named_whatever_it_is_called(scan, name, size):
    groups, other = list("AB" * 12), list("xxyy" * 6)
    summary = scan(table((groups, 0.5), (other, size)), {"group": groups, name: other}, condition="group")
    assert (summary["status"], of_kind(summary, "association")) == ("look", [("look", name, [])])
    assert ("outweighs" in summary["findings"][0]) == (size == 2)


@pytest.mark.parametrize("runs", ["xxyy" * 6, "x" * 8 + "xy" * 4 + "y" * 8])
def test_a_batch_that_the_design_can_adjust_for_is_yellow(scan, runs):
    groups = list("AB" * 12) if runs[2] == "y" else list("A" * 6 + "B" * 2 + "AABB" * 2 + "A" * 2 + "B" * 6)
    summary = scan(table((groups, 1), (runs, 2)), {"group": groups, "run": list(runs)}, condition="group", batch="run")
    assert (summary["status"], of_kind(summary, "batch")) == ("look", [("look", "run", [])])
    assert ["'run' in the design" in summary["next_steps"][0], "get.design" in summary["next_steps"][1]] == [True] * 2
    assert len(summary["next_steps"]) == 2


CONFOUNDED = {
    "one pair shares a run": ("abcd", "1223", "act", "5 of its 6 comparisons. What still stands: 'b' against 'c'."),
    "the controls ran alone": (
        "abcd",
        "1222",
        "act",
        "3 of its 6 comparisons. What still stands: any two of 'b', 'c', 'd'.",
    ),
    "each ran alone": ("abc", "123", "act", "3 of its 3 comparisons. No comparison stands."),
    "one of many ran alone": ("abcdefghij", "1222222222", "look", "What still stands: any two groups but 'a'."),
    "a shared group links the runs": ("abbc", "1122", None, None),
}


@pytest.mark.parametrize("case", CONFOUNDED)
def test_confounding_names_the_comparisons_that_stand_in_any_order(scan, case):
    groups, runs, level, ending = CONFOUNDED[case]
    sheet = pd.DataFrame({"group": list(groups * 4), "run": list(runs * 4)})
    values = table((sheet["group"], 1))
    for rows in (slice(None), slice(None, None, -1)):
        summary = scan(values[rows], sheet.set_axis(values.index)[rows], condition="group", batch="run")
        assert of_kind(summary, "confounded") == [(level, "run", [])] * bool(level)
        assert level is None or summary["findings"][0].endswith(ending)


def test_the_information_that_is_left_is_that_of_least_squares(scan):
    groups, lanes = list("A" * 12 + "B" * 12), list("111112222255553333344444")
    summary = scan(table((groups, 2)), {"group": groups, "lane": lanes}, condition="group", batch="lane")
    X = np.column_stack([np.array(groups) == "B", pd.get_dummies(lanes)]).astype(float)
    assert f"at most {(2 / 12) / np.linalg.inv(X.T @ X)[0, 0]:.0%} of the information" in summary["findings"][0]


def test_pooled_qcs_in_both_runs_do_not_hide_confounding(scan):
    sheet = {"group": [*"A" * 6, *["QC"] * 8, *"B" * 6], "run": list("x" * 10 + "y" * 10), "order": range(20)}
    summary = scan(table((sheet["group"], 1)), sheet, condition="group", batch="run")
    assert of_kind(summary, "confounded") == [("act", "run", [])]


@pytest.mark.parametrize(("groups", "level"), [("AB" * 18, "look"), ("A" * 18 + "B" * 18, "act")])
def test_drift_is_red_only_if_the_groups_were_not_mixed_along_the_run(scan, groups, level):
    values = table((groups, 0.5))
    values += np.outer(np.linspace(-2, 2, 36), np.random.default_rng(1).normal(size=400))
    summary = scan(values, {"group": list(groups), "order": range(36)}, condition="group")
    assert of_kind(summary, "drift") == [(level, "order", [])]


def test_groups_that_the_sheet_lacks_are_a_finding(scan):
    groups, day = list("AB" * 9), list("x" * 12 + "y" * 6)
    values = table((groups, 1), (day, 2))
    hidden = [("look", None, [f"s{at}" for at in range(12, 18)])]
    assert of_kind(scan(values, {"group": groups}, condition="group"), "hidden_groups") == hidden
    assert of_kind(scan(values, {"group": groups, "day": day}, condition="group"), "hidden_groups") == []


def test_the_pairing_of_samples_is_checked_if_donors_differ(scan):
    sheet = {"group": list("AB" * 8), "donor": np.arange(16) // 2}
    alike = scan(table((sheet["group"], 2)), sheet, condition="group", subject="donor")
    assert alike["verdict"] == "Nothing was found, but the labels in “donor” could not be checked."
    values = table((sheet["group"], 2), (sheet["donor"], 1))
    assert "no problem" in scan(values, sheet, condition="group", subject="donor")["verdict"]
    sheet["donor"][[1, 3]] = 1, 0
    swapped = scan(values, sheet, condition="group", subject="donor")
    ((level, column, samples),) = of_kind(swapped, "mislabelled")
    assert (level, column, sorted(samples)) == ("act", "donor", ["s0", "s1", "s2", "s3"])
    assert swapped["verdict"] == "Deal with the labels before you analyse this study."


def test_a_wrong_sex_is_found_in_a_column_that_was_not_named(scan):
    values = table(("A" * 10 + "B" * 10, 1))
    values.iloc[::2, :6] += 6
    summary = scan(values, {"group": list("A" * 10 + "B" * 10), "s": list("FF" + "MF" * 9)}, condition="group")
    assert of_kind(summary, "mislabelled") == [("act", "s", ["s0"])]


def test_a_swap_is_not_reported_again_as_hidden_groups(scan):
    summary = scan(table(("AAABBB", 3)), {"group": list("BAAABB")}, condition="group")
    assert (of_kind(summary, "mislabelled"), of_kind(summary, "hidden_groups")) == (
        [("act", "group", ["s0", "s3"])],
        [],
    )


def test_groups_that_are_alike_are_named(scan):
    summary = scan(table(("nnnnyyyyyyyy", 2)), {"group": list("AAAABBBBCCCC")}, condition="group")
    assert summary["verdict"] == "Nothing was found, but some labels could not be checked."
    assert "'B' and 'C'" in summary["findings"][0]


def test_a_small_and_distinct_group_deviates_only_if_the_sheet_does_not_name_it(scan):
    groups = "A" * 8 + "B" * 40
    values = table((groups, 2))
    summary = scan(values, {"group": list(groups)}, condition="group")
    assert (summary["status"], of_kind(summary, "deviating")) == ("note", [])
    assert "None of the 48 samples deviates as a whole, beyond what its group does." in summary["findings"]
    summary = scan(values, {"group": list("CD" * 24)}, condition="group")
    named = {
        sample for each in summary["details"] if each["kind"] in {"deviating", "outlier"} for sample in each["samples"]
    }
    assert named == {f"s{at}" for at in range(8)}


def test_the_condition_may_be_several_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sheet = pd.DataFrame({"strain": list("ab" * 12), "dose": [0, 0, 5, 5] * 6, "run": list("x" * 12 + "y" * 12)})
    values = table((sheet["strain"], 2), (sheet["dose"], 2), (sheet["run"], 1))
    sheet = sheet.set_axis(values.index)
    result = wo.scan(values, sheet, batch="run", condition=["strain", "dose"])
    assert list(result.adata.obs["strain:dose"][:4]) == ["a:0", "b:0", "a:5", "b:5"]
    assert result.adata.uns["qc"]["labels"] == dict.fromkeys(sheet, "checked")
    assert result.verdict == "Nothing is clearly wrong, but a test must allow for the batches."
    assert list(result.adata.uns["corrected"]["params"]["keep"]) == ["strain", "dose"]
    assert wo.scan(result.adata, batch="run", condition=["strain", "dose"]).findings == result.findings
    values.T.to_csv("table.csv")
    sheet.to_csv("sheet.csv")
    command = "scan table.csv --samples sheet.csv --batch run --condition strain --condition dose --json"
    assert json.loads(CliRunner().invoke(_app, command.split()).stdout)["findings"] == result.findings


def test_the_samples_of_a_large_hidden_group_are_no_outliers(scan):
    summary = scan(table(("a" * 60 + "b" * 12, 1)), {"age": range(72)})
    assert of_kind(summary, "hidden_groups") == [("look", None, [f"s{at}" for at in range(60, 72)])]
    assert of_kind(summary, "outlier") == []

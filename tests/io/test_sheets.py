"""Which column of a sample sheet names the samples."""

import numpy as np
import pandas as pd
import pytest

import wrapomics as wo

SHUFFLED = np.random.default_rng(0).permutation(24) + 1
RUNS = ["a"] * 12 + ["b"] * 12


@pytest.fixture
def table(tmp_path):
    values = wo.datasets.simulate(24, 30).to_df().set_axis(range(1, 25)).T
    values.to_csv(tmp_path / "table.csv")
    return tmp_path / "table.csv"


def sheet(header, numbers=SHUFFLED):
    """As R writes it, with row numbers from 1 in front."""
    return pd.DataFrame({header: numbers, "run": np.where(SHUFFLED <= 12, "a", "b")}, index=range(1, 25))


@pytest.mark.parametrize("header", ["sample", "Sample ID", "sample_name", "SampleID"])
@pytest.mark.parametrize("as_file", [True, False])
def test_a_header_decides_between_row_numbers_and_names(table, header, as_file):
    sheet(header).to_csv(table.with_name("sheet.csv"))
    adata = wo.read(table, table.with_name("sheet.csv") if as_file else sheet(header))
    assert adata.obs["run"].tolist() == RUNS
    assert f"sheet's column {header!r}" in adata.uns["read"]["summary"]


def test_without_such_a_header_the_user_is_asked(table):
    with pytest.raises(ValueError, match=r"columns '', 'tube'.*disagree.*sample_column="):
        wo.read(table, sheet("tube"))
    assert wo.read(table, sheet("tube"), sample_column="tube").obs["run"].tolist() == RUNS
    assert wo.read(table, sheet("tube"), sample_column="").obs["tube"].tolist() == SHUFFLED.tolist()
    with pytest.raises(ValueError, match="not among the sample sheet's columns"):
        wo.read(table, sheet("tube"), sample_column="tub")


def test_a_mistyped_name_does_not_hand_the_match_to_the_row_numbers(table):
    with pytest.raises(ValueError, match="disagree"):
        wo.read(table, sheet("sample", np.where(SHUFFLED == 7, 77, SHUFFLED)))


def test_columns_that_agree_need_no_choice(table):
    assert len(wo.read(table, sheet("tube", np.arange(1, 25))).obs["run"]) == 24


def test_row_numbers_before_a_tables_numbered_samples_are_not_their_names(tmp_path):
    sheet("sample").drop(columns="run").assign(g1=SHUFFLED / 8, g2=0.5).to_csv(tmp_path / "table.csv")
    adata = wo.read(tmp_path / "table.csv", samples_in="rows")
    assert adata.var_names.tolist() == ["g1", "g2"]
    assert adata.to_df().loc["20", "g1"] == 2.5


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (",run", "{0},{1}"),
        ('"run"', "{0},{1}"),
        (",run,", "{0},{1},"),
        ("run,", "{1},{0}"),
        ("Our samples\nname,run", "{0},{1}"),
        ("Our samples,\nrun,name", "{1},{0}"),
    ],
)
def test_a_sheet_of_one_column_keeps_its_first_sample(table, tmp_path, head, row):
    rows = (row.format(number, "ab"[number % 2]) for number in range(1, 25))
    (tmp_path / "sheet.csv").write_text("\n".join([head, *rows]))
    assert wo.read(table, tmp_path / "sheet.csv").obs["run"].tolist() == list("ba" * 12)


@pytest.mark.parametrize("row", ["{name},{run},{dose}", "{run}\t{name}\t{dose}", "{name} {run} {dose}"])
def test_a_sheet_without_a_header_keeps_its_first_sample(tmp_path, row):
    data = wo.datasets.simulate(6, 40).to_df().set_axis(["wt_a", "wt_b", "wt_c", "ko_a", "ko_b", "ko_c"])
    data.T.to_csv(tmp_path / "table.csv")
    rows = (row.format(name=name, run=name[:2], dose=at + 0.5) for at, name in enumerate(data.index))
    (tmp_path / "sheet.txt").write_text("\n".join(rows))
    with pytest.warns(wo.WrapomicsWarning, match="has no header"):
        adata = wo.read(tmp_path / "table.csv", tmp_path / "sheet.txt")
    assert list(adata.obs_names) == list(data.index)
    assert adata.obs.to_numpy().tolist() == [[name[:2], at + 0.5] for at, name in enumerate(data.index)]


def test_a_header_that_the_table_has_too_stays_a_header(tmp_path):
    data = wo.datasets.simulate(6, 40).to_df()
    data.T.assign(Accession=[f"P{at}" for at in range(40)]).to_csv(tmp_path / "table.csv")
    pd.DataFrame({"Accession": data.index, "run": list("ababab")}).to_csv(tmp_path / "sheet.csv", index=False)
    assert wo.read(tmp_path / "table.csv", tmp_path / "sheet.csv").obs["run"].tolist() == list("ababab")

"""Tables that people pass on: results with statistics beside the samples, folders, and vendors' sheets.

`passed_on` has an invented file of each kind, and `expected.tsv` what is in it.
"""

import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import same

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
FOLDER = Path(__file__).parent / "passed_on"
EXPECTED = pd.read_csv(FOLDER / "expected.tsv", sep="\t", keep_default_na=False)


def read(name, **options):
    return wo.read(FOLDER / name, verbose=False, **options)


@pytest.mark.parametrize("case", list(EXPECTED.itertuples()), ids=EXPECTED["file"].tolist())
def test_each_file_has_its_shape_its_values_and_their_kind(case, tmp_path):
    adata = read(case.file, samples=FOLDER / case.sheet if case.sheet else None)
    assert adata.shape == (case.samples, case.variables)
    assert adata[case.sample, case.variable].X.item() == case.value
    assert not case.sheet or list(adata.obs["run"][:2]) == ["r0", "r1"]
    wo.write(adata, tmp_path / "saved.h5ad")
    wo.pp.prepare(adata)
    assert adata.uns["prepare"]["params"]["kind"] == case.kind


def test_statistics_become_annotation():
    assert list(read("limma_with_logs.csv").var.loc["GN001", ["AveExpr", "t", "B"]]) == [4.533, -1.9435, -1.8759]
    assert {"Peptides", "Gene names", "marked"} <= set(read("perseus_plain_export.txt").var)
    assert "RefInt_pool1" in read("tmt_integrator_refint.tsv").var


def test_rows_that_are_no_measurements_are_left_out_in_preparing():
    assert "no_feature" not in wo.pp.prepare(read("htseq_old_rows"), copy=True).var_names
    proteins = read("fragpipe_contaminants.tsv")
    assert proteins.var["contaminant"].sum() == 6
    assert "60 rows without any of these values" in proteins.uns["read"]["summary"]
    assert wo.pp.prepare(proteins, copy=True).n_vars == 114


def test_zeros_are_measurements_among_shares_and_gaps_among_whole_intensities():
    assert not np.isnan(wo.pp.prepare(read("shares_after_filtering.tsv"), copy=True).X).any()
    peaks = read("workbench_whole_numbers.txt")
    same(np.isnan(wo.pp.prepare(peaks, copy=True).X), peaks.X == 0)


def test_vendors_headers_become_annotation():
    assert list(read("progenesis_two_blocks.csv").obs["condition"]) == ["liv"] * 4 + ["kid"] * 4
    assert read("progenesis_two_blocks.csv", quantity="Raw abundance").X[0, 0] == 983.2
    assert list(read("metabolon_stair_header.tsv").obs.iloc[2]) == [2, "liv"]
    assert list(read("biocrates_status.txt").var.iloc[0]) == ["acids", 0.5]
    assert read("somascan.adat").var["Target"].iloc[2] == "PRT003"
    assert read("nanostring_rcc").obs["FovCount"].iloc[0] == 280
    assert read("gdc_star_counts", quantity="tpm_unstranded")["kid1", "GN001"].X.item() == 125.29


def test_skyline_adds_up_transitions_but_not_a_labelled_standard(tmp_path):
    rows = pd.read_csv(FOLDER / "skyline_transitions.csv").assign(**{"Isotope Label Type": "light"})
    heavy = rows.assign(**{"Isotope Label Type": "heavy", "Area": 7.0})
    pd.concat([rows, heavy]).to_csv(tmp_path / "report.csv", index=False)
    values = wo.read(tmp_path / "report.csv", verbose=False).to_df()
    sums = rows.pivot_table("Area", "Replicate", "Peptide", "sum")
    np.testing.assert_allclose(values.loc[sums.index, sums.columns], sums)
    assert list(values.loc["liv1", ["MET001 (heavy)", "MET010 (heavy)"]]) == [7, 14]


def test_a_workbook_of_metabolon_brings_its_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    areas = [["PARENT_SAMPLE_NAME", 35, 50], ["a", 1000, 20], ["b", 1200, None], ["c", 900, 30]]
    sheets = {
        "Chemical Annotation": [
            ["CHEM_ID", "CHEMICAL_NAME", *"UVWXYZ"],
            [50, "urea", *range(6)],
            [35, "S-1", *range(6)],
        ],
        "Sample Meta Data": [["PARENT_SAMPLE_NAME", "GROUP"], ["c", "ko"], ["b", "wt"], ["a", "wt"]],
        "Peak Area Data": areas,
        "Log Transformed Data": areas,
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "study.xlsx")
    adata = wo.read(tmp_path / "study.xlsx", verbose=False)
    same(adata.X, [[1000, 20], [1200, np.nan], [900, 30]])
    assert (list(adata.obs["GROUP"]), list(adata.var["CHEMICAL_NAME"])) == (["wt", "wt", "ko"], ["S-1", "urea"])


def test_libraries_of_different_strands_are_read_unstranded(tmp_path):
    for name, line in {"a": "g\t100\t2\t99\n", "b": "g\t100\t1\t98\n", "c": "g\t100\t50\t51\n"}.items():
        (tmp_path / f"{name}_ReadsPerGene.out.tab").write_text("N_unmapped\t5\t5\t5\n" + line)
    with pytest.warns(wo.WrapomicsWarning, match="reverse: 'a', 'b'; unstranded: 'c'"):
        assert wo.read(tmp_path, verbose=False).uns["read"]["quantity"] == "unstranded"


def test_an_rcc_file_that_is_cut_short_is_named(tmp_path):
    folder = shutil.copytree(FOLDER / "nanostring_rcc", tmp_path / "run")
    (folder / "liv2.RCC").write_text((folder / "liv2.RCC").read_text()[:900])
    with pytest.raises(ValueError, match=r"'liv2.RCC' is at fault.*cut short"):
        wo.read(folder)


def test_a_lane_of_a_plex_set_holds_several_samples(tmp_path):
    for lane in (1, 2):
        rows = [f"Endogenous{at}s,{gene},x,{lane}{at}{i}" for at in (1, 2) for i, gene in enumerate("ab")]
        lines = ["<Code_Summary>", "CodeClass,Name,Accession,Count", "Positive,POS_1,x,9", *rows, "</Code_Summary>"]
        (tmp_path / f"lane{lane}.RCC").write_text("\n".join(lines))
    values = wo.read(tmp_path, verbose=False).to_df()
    assert list(values.index) == ["lane1_set1", "lane1_set2", "lane2_set1", "lane2_set2"]
    same(values, [[110, 111], [120, 121], [210, 211], [220, 221]])


def test_a_key_beside_biocrates_header_and_stairs_without_a_row_of_names(tmp_path):
    key = "Plate Bar Code,Sample Bar Code,Sample Type,Measurement Time,C0,C2\n,,,Class,x,y\nBlue:,,< LOD,LOD,1,2\n"
    (tmp_path / "a.csv").write_text(key + "p,71,Sample,9:00,3,< LOD\np,72,Sample,9:05,5,6\n")
    same(wo.read(tmp_path / "a.csv", verbose=False)[["71", "72"]].X, [[3, np.nan], [5, 6]])
    stairs = ",,Group,wt,wt,ko\n,,Order,3,1,2\nName,Mass,RT,a,b,c\nurea,60.1,2.5,7,8,9\nGly,75.2,1.5,4,5,6\n"
    (tmp_path / "b.csv").write_text(stairs)
    adata = wo.read(tmp_path / "b.csv", verbose=False)
    assert (adata.obs.to_dict("list"), list(adata.var)) == (
        {"Group": ["wt", "wt", "ko"], "Order": [3, 1, 2]},
        ["Mass", "RT"],
    )


def test_an_export_that_r_saved_with_its_row_numbers(tmp_path):
    header, *rows = (FOLDER / "fragpipe_contaminants.tsv").read_text().splitlines()
    (tmp_path / "saved").write_text("\n".join([header, *(f"{at}\t{row}" for at, row in enumerate(rows, 1))]))
    same(wo.read(tmp_path / "saved", verbose=False).X, read("fragpipe_contaminants.tsv").X)


def test_a_long_table_whose_variables_take_several_columns_is_refused(tmp_path):
    rows = np.arange(2400)
    table = {
        "run": [f"r{at}" for at in rows % 4],
        "ion": [f"y{at}" for at in rows % 7],
        "z": rows % 3,
        "area": rows * 1.5,
    }
    pd.DataFrame(table).to_csv(tmp_path / "long.csv", index=False)
    with pytest.raises(ValueError, match=r"long format.*pivot"):
        wo.read(tmp_path / "long.csv")

"""What the makers of a format say is no measurement: decoys, doubtful hits, contaminants and controls."""

import numpy as np
import pandas as pd
import pytest
from helpers import same

import wrapomics as wo

RUNS = ["a", "b", "c"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(table):
        pd.DataFrame(table).to_csv(tmp_path / "table", sep="\t", index=False)
        return wo.read(tmp_path / "table", verbose=False)

    return write_and_read


def report(sample, variable, value, names):
    rows = [(run, name, 100 * j + i + 1.5) for i, run in enumerate(RUNS) for j, name in enumerate(names)]
    return pd.DataFrame(rows, columns=[sample, variable, value])


@pytest.mark.parametrize(
    ("column", "passes", "fails"),
    [
        ("Q.Value", 0.05, 0.06),
        ("Global.Q.Value", 0.01, 0.02),
        ("PG.Q.Value", 0.05, 0.06),
        ("Global.PG.Q.Value", 0.01, 0.02),
        ("Decoy", 0, 1),
    ],
)
def test_diann_reports_are_filtered(column, passes, fails, read):
    good = report("Run", "Protein.Group", "PG.MaxLFQ", ["P0", "P1", "P2"]).assign(**{column: passes})
    good.loc[(good["Protein.Group"] == "P2") | (good.index == 1), column] = fails
    other_precursors = good[:1].assign(**{column: fails, "PG.MaxLFQ": 7})
    adata = read(pd.concat([good, other_precursors]))
    same(adata.X, [[1.5, np.nan], [2.5, 102.5], [3.5, 103.5]])
    assert "Filtered out 5 of its 10 rows" in adata.uns["read"]["summary"]
    with pytest.raises(ValueError, match="All of its rows are decoys, or fail"):
        read(good.assign(**{column: fails}))


def test_spectronauts_decoys_are_left_out(read):
    table = report("R.FileName", "PG.ProteinGroups", "PG.Quantity", ["P0", "P1", "P2"])
    assert list(read(table.assign(**{"EG.IsDecoy": table.index % 3 == 1})).var_names) == ["P0", "P2"]


@pytest.mark.parametrize("tagged", ["cRAP-P00761", "P02768;Cont_P02769", "CON__P00761", "contam_sp|P00761|TRYP_PIG"])
@pytest.mark.parametrize(
    ("header", "others", "pattern"),
    [
        ("Protein.Group", {"Genes": "g"}, "{}.raw"),
        ("PG.ProteinGroups", {}, "{}.raw.PG.Quantity"),
        ("Accession", {}, "Abundance: F1: Sample, {}"),
        ("Protein", {"Protein Length": 9}, "{} Intensity"),
    ],
)
def test_tagged_contaminants_are_marked_for_every_engine(header, others, pattern, tagged, read):
    values = {pattern.format(run): [1.5, 20, 300] for run in RUNS}
    assert read({header: ["P1", tagged, "CONTACTIN"]} | others | values).var["marked"].tolist() == [False, True, False]


def test_contaminants_of_a_column_and_of_a_report_are_marked(read):
    values = {f"Abundance: F{at}: Sample": [1.5, 20] for at in range(3)}
    assert read({"Accession": ["P1", "P2"], "Contaminant": [True, False]} | values).var["marked"].tolist() == [1, 0]
    assert read(report("Run", "Protein.Group", "PG.MaxLFQ", ["cRAP-P1", "P2"])).var["marked"].tolist() == [1, 0]


def test_olinks_control_assays_are_marked_by_type_or_by_name(read):
    table = report("SampleID", "Assay", "NPX", ["CTRL", "Incubation control 1", "other"])
    assert read(table).var["marked"].tolist() == [False, True, False]
    assert read(table.assign(AssayType=["assay", "inc_ctrl", "ext_ctrl"] * 3)).var["marked"].tolist() == [0, 1, 1]


def test_somascan_keeps_the_human_proteins(tmp_path):
    lines = ["^HEADER", "^TABLE_BEGIN", "\tSeqId\t1-1\t2-1\t3-1", "\tType\tProtein\tProtein\tSpuriomer"]
    lines += ["\tOrganism\tHuman\tMouse\tHuman", "SampleId", "a\t\t1\t2\t3", "b\t\t4\t5\t6"]
    (tmp_path / "a.adat").write_text("\n".join(lines))
    assert wo.read(tmp_path / "a.adat", verbose=False).var["marked"].tolist() == [False, True, True]

"""How the layout of a plain table is resolved, and that the advice of each refusal gives the right table."""

import ast
import shlex

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, same
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics._runtime.messages import command_line_wording
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
SAMPLES, GENES = ["wt_1", "wt_2", "wt_3", "ko_1", "ko_2", "ko_3"], [f"x{i}y" for i in range(40)]
MATRIX = pd.DataFrame(RNG.lognormal(8, 2, 40) * RNG.lognormal(0, 0.2, (6, 40)), SAMPLES, GENES).round(2)
TEXT = MATRIX.T.to_csv(index_label="gene")
PATIENTS = pd.DataFrame(RNG.lognormal([3, 0, 6, 2], 0.3, (30, 4)).round(2), columns=["Quick", "Na", "Fe", "Lp"])
NOISE = pd.DataFrame(RNG.normal(size=(12, 14)).round(3), list("abcdefghijkl"), list("mnopqrstuvwxyz"))
WELLS = pd.DataFrame(
    [
        (arm, mouse, well, gene, round(RNG.normal(level), 2))
        for gene, level in (("il6", 31), ("tnf", 26), ("actb", 18))
        for arm in ("mock", "low", "high")
        for mouse in (1, 2, 3)
        for well in (1, 2)
    ],
    columns=["treatment", "bio_rep", "tech_rep", "primer", "Cq"],
)
WELLS["Sample Name"] = WELLS["treatment"] + "_" + WELLS["bio_rep"].astype(str)
MEANS = WELLS.pivot_table("Cq", "Sample Name", "primer", sort=False)
LONG = MATRIX.rename_axis(index="sample", columns="gene").stack().reset_index(name="value")


@pytest.fixture
def read(tmp_path):
    def write_and_read(table, sheet=None, **options):
        (tmp_path / "table.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
        if sheet is not None:
            (tmp_path / "sheet.csv").write_text(sheet if isinstance(sheet, str) else sheet.to_csv(index=False))
        return wo.read(tmp_path / "table.csv", None if sheet is None else tmp_path / "sheet.csv", **options)

    return write_and_read


def check(adata, expected):
    assert sorted(adata.obs_names) == sorted(map(str, expected.index))
    assert sorted(adata.var_names) == sorted(map(str, expected.columns))
    close(adata.to_df().loc[expected.index.astype(str), expected.columns.astype(str)].to_numpy(), expected.to_numpy())


def numbered(table):
    return table.set_axis(range(1, len(table) + 1))


IDS = [f"{code}-{i}" for i, code in enumerate(RNG.integers(100, 999, 30))]
VISITS = PATIENTS.assign(patient=np.repeat(IDS[:10], 3), visit=[1, 2, 3] * 10)
PROTEINS = PATIENTS.rename(columns={"Quick": "Total protein"}).assign(Protein=RNG.permutation(30) + 60)
ORDINARY = {
    "genes in rows": (TEXT, MATRIX),
    "genes under an empty corner": (MATRIX.T.to_csv(), MATRIX),
    "samples under an empty corner": (MATRIX.to_csv(), MATRIX),
    "no names": (PATIENTS, numbered(PATIENTS)),
    "row numbers": (PATIENTS.to_csv(), PATIENTS),
    "row numbers over noise": (NOISE.reset_index(drop=True).to_csv(), NOISE.reset_index(drop=True)),
    "a group first": (PATIENTS.assign(arm=list("ab") * 15).iloc[:, ::-1], numbered(PATIENTS)),
    "unknown names": (PATIENTS.set_axis(IDS).to_csv(index_label="code"), PATIENTS.set_axis(IDS)),
    "numbered patients last": (PATIENTS.assign(patient_id=range(101, 131)), PATIENTS.set_axis(range(101, 131))),
    "visits": (VISITS, PATIENTS.set_axis(VISITS["patient"] + "_" + VISITS["visit"].astype(str))),
    "codes under the headers of long tables": (
        PATIENTS.assign(cp=[0, 1, 2] * 10, target=[0, 1] * 15, thal=list("abcde") * 6),
        numbered(PATIENTS.assign(cp=[0, 1, 2] * 10, target=[0, 1] * 15)),
    ),
    "protein as a measure": (PROTEINS, numbered(PROTEINS)),
    "a group called treatment": (PATIENTS.assign(arm=["treatment", "control"] * 15).iloc[:, ::-1], numbered(PATIENTS)),
    "a constant first": (MATRIX.T.reset_index(names="Accession").assign(Checked=False).iloc[:, ::-1], MATRIX),
    "a description before the identifiers": (
        MATRIX.T.reset_index(names="Accession")
        .assign(Description=[*GENES[:-2], "kinase", "kinase"])[["Description", "Accession", *SAMPLES]]
        .replace({"Description": {gene: f"{gene} protein" for gene in GENES}}),
        MATRIX,
    ),
    "a count of beads": (PATIENTS.assign(**{"Total Events": range(900, 990, 3)}), numbered(PATIENTS)),
    "analytes above their quantities": (
        "Sample,"
        + "".join(f"{name},," for name in PATIENTS)
        + "\nName"
        + ",RT,Area" * 4
        + "\n"
        + pd.DataFrame(np.insert(PATIENTS.to_numpy(), range(4), 3.5, axis=1), IDS).to_csv(header=False),
        PATIENTS.set_axis(IDS),
    ),
    "a score": (MATRIX.T.assign(emPAI=RNG.lognormal(size=40)).to_csv(index_label="Accession"), MATRIX),
    "numbered samples above their groups": (
        TEXT.replace(",".join(SAMPLES), "11,15,17,21,22,30\nGroup,a,a,a,b,b,b").replace("gene", "Sample"),
        MATRIX.set_axis([11, 15, 17, 21, 22, 30]),
    ),
}
AROUND = {
    "a wide preamble": "Run,7,by,AB,on,Monday,in,lab,2,of,3\nKit,one,two,three,four,five,six,seven,eight\n\n" + TEXT,
    "scratch numbers": ",1.5,2.5,0.5,1.25,3.5,2.5\n,7,8,3,1,2,2\n" + TEXT,
    "a small table above": "plate,wells\nA,96\nB,384\n\n" + TEXT,
    "a narrower table below": TEXT + "END\nname,rt\n" + "".join(f"{gene},1.5\n" for gene in GENES),
    "a padded table below": TEXT + ",,,,,,\nname,rt,mz,,,,\n" + "".join(f"{gene},1.5,7,,,,\n" for gene in GENES),
    "the same table below": TEXT + "\nNormalised\n" + (MATRIX.T / 2).to_csv(index_label="gene"),
    "the same table without a title": TEXT + "\n" + (MATRIX.T / 2).to_csv(index_label="gene"),
    "a header on each page": TEXT.replace("x20y", TEXT.split("\n")[0] + "\nx20y"),
    "notes below": TEXT + "\nAnalysis type,Singleplex,,,,,\nControl,none,,,,,\n",
    "a code fence": f"```csv\n{TEXT}```\n",
}
PLATE = WELLS[["Sample Name", "primer", "Cq"]].assign(Well=range(1, 55), Flag=["N"] * 50 + ["Y"] * 4, Tm=80.5)
LABS = pd.DataFrame(
    [(800 + s, f"2020-0{v}-01", t, round(RNG.uniform(20, 90), 1)) for s in range(9) for v in (1, 2) for t in "ABC"],
    columns=["Subject_ID", "date", "parameter", "result"],
).drop([3, 4, 10])
LONG_TABLES = {
    "tidy": (LONG, MATRIX),
    "in any order": (LONG.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(), MATRIX),
    "variables under an unknown header": (LONG.rename(columns={"gene": "what"}), MATRIX),
    "values under an unknown header": (LONG.rename(columns={"value": "y"}), MATRIX),
    "samples named by two columns": (WELLS.drop(columns="Sample Name"), MEANS),
    "wells and flags": (PLATE, MEANS),
    "empty wells and a total": (PLATE.to_csv(index=False) + ",,Undetermined,55,N,\nTotal,,99,,,\n", MEANS),
    "one gene": (PLATE[PLATE["primer"] == "tnf"], MEANS[["tnf"]]),
    "wells side by side": (
        WELLS.pivot(index=["Sample Name", "primer"], columns="tech_rep", values="Cq").add_prefix("Ct").reset_index(),
        MEANS,
    ),
    "dates and a copy as text": (
        LABS.assign(result_text=[*LABS["result"][:-1], "34%"]),
        LABS.assign(s=LABS["Subject_ID"].astype(str) + "_" + LABS["date"]).pivot_table("result", "s", "parameter"),
    ),
}
CASES = ORDINARY | {name: (text, MATRIX) for name, text in AROUND.items()} | LONG_TABLES


@pytest.mark.parametrize("name", CASES)
def test_an_ordinary_table_needs_no_option(name, read):
    table, expected = CASES[name]
    check(read(table), expected)


def test_a_second_table_far_down_ends_the_first(read):
    rows = "".join(f"g{i},{i},{i + 1}\n" for i in range(3000))
    with pytest.warns(wo.WrapomicsWarning, match="Skipped what follows the table, from line 3003"):
        assert read(f"gene,a,b\n{rows}\ngene,mz,rt\n{rows}").shape == (2, 3000)


def test_a_row_without_values_after_a_blank_line_stays(read):
    assert read(TEXT.replace("x20y", "\nempty,,,,,,\nx20y")).n_vars == 41


def test_the_summary_says_how_repeats_were_combined_and_the_design_is_kept(read):
    adata = read(WELLS.drop(columns="Sample Name"))
    assert "the mean of up to 2 technical repeats" in adata.uns["read"]["summary"]
    assert adata.obs.loc["low_2"].tolist() == ["low", 2]


def test_a_qpcr_workbook_gives_its_results_and_a_refusal_names_the_other_sheets(tmp_path):
    for name, other in (("plate", "Amplification Data"), ("mixed", "noise")):
        with pd.ExcelWriter(tmp_path / f"{name}.xlsx") as book:
            pd.concat([NOISE] * 3).set_axis([f"r{i}" for i in range(36)]).to_excel(book, sheet_name=other)
            PLATE.to_excel(book, sheet_name="Results", index=False)
    check(wo.read(tmp_path / "plate.xlsx"), MEANS)
    with pytest.raises(ValueError, match=r"and not 'Results'.*sheet=.*Nothing shows"):
        wo.read(tmp_path / "mixed.xlsx")


def test_values_beyond_an_instruments_range_are_missing(read):
    with pytest.warns(wo.WrapomicsWarning, match="Read 3 values such as 'OOR <', '<3.2', 'Undetermined' as missing"):
        adata = read("sample,IL6,TNF,aged\na,OOR <,*1.5,<50\nb,4,<3.2,>50\nc,Undetermined,7,<50\n")
    same(adata.X, [[np.nan, 1.5], [4, np.nan], [np.nan, 7]])
    assert adata.obs["aged"].tolist() == ["<50", ">50", "<50"]


def test_pivot_takes_several_columns_and_a_repeated_header(read):
    check(read(WELLS, pivot=(["treatment", "bio_rep"], "primer", "Cq")), MEANS)
    check(read(LONG.set_axis(["Name", "Name", "y"], axis=1), pivot=("Name", "Name.1", "y")), MATRIX)
    check(read(LONG.assign(TPM=LONG["value"] / 2), quantity="TPM"), MATRIX / 2)


def test_the_sheet_may_name_row_numbers_any_column_or_the_subjects(read):
    sheet = pd.DataFrame({"n": range(30), "arm": list("ab") * 15})[::-1]
    assert read(PATIENTS.to_csv(), sheet).obs["arm"].tolist() == list("ab") * 15
    check(read(NOISE.assign(tube=IDS[:12]), pd.DataFrame({"s": IDS[:12], "arm": "a"})), NOISE.set_axis(IDS[:12]))
    by_subject = read(LABS, pd.DataFrame({"id": range(800, 809), "arm": list("abc") * 3}))
    assert by_subject.obs.loc[["800_2020-01-01", "804_2020-02-01"], "arm"].tolist() == ["a", "b"]


def test_the_sheet_may_name_a_column_of_the_objects_own(tmp_path):
    runs = [f"SRR{i}" for i in range(6)]
    anndata.AnnData(MATRIX, obs=pd.DataFrame({"Run": runs}, SAMPLES)).write_h5ad(tmp_path / "a.h5ad")
    adata = wo.read(tmp_path / "a.h5ad", pd.DataFrame({"run": runs[::-1], "dose": range(6)}))
    assert (list(adata.obs_names), adata.obs["dose"].tolist()) == (SAMPLES, [5, 4, 3, 2, 1, 0])


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_row_of_units_in_the_sheet_leaves_a_quantity(as_frame, read, tmp_path):
    sheet = pd.DataFrame({"sample": ["", *SAMPLES], "age": ["years", *map(str, range(30, 36))], "arm": ["", *"aaabbb"]})
    adata = read(TEXT, sheet)
    adata = wo.read(tmp_path / "table.csv", sheet) if as_frame else adata
    assert (adata.obs["age"].tolist(), adata.obs["arm"].tolist()) == (list(range(30, 36)), list("aaabbb"))


def test_a_quoted_field_may_be_longer_than_pythons_csv_allows(read):
    assert len(read(f'gene,peptides,a,b\nx,"{"A," * 100_000}A",1,2\ny,B,3,4\n').var["peptides"].iloc[0]) == 200_001


def with_gap(table):
    return table.mask(np.outer(table.index == "ko_1", table.columns == "x3y"))


UNNAMED = LONG.set_axis(["from", "to", "value"], axis=1).replace(dict(zip(SAMPLES, "abcdef", strict=True)))
WORDY = TEXT.replace(str(MATRIX.loc["ko_1", "x3y"]), "n.d.")
SCORES = pd.DataFrame(RNG.normal(size=(30, 1)) + RNG.normal(size=(30, 4)), IDS, ["a1", "b7", "c3", "d9"]).round(3)
BARE = MATRIX.T.to_csv(header=False)
BY_TREATMENT = WELLS[["treatment", "primer", "Cq"]]
# Each has the table, words of the reading that is right, and what that reading must give.
REFUSED = {
    "samples in rows": (NOISE.to_csv(), "rows is a sample", NOISE),
    "samples in columns": (NOISE.to_csv(), "the columns", NOISE.T),
    "standardised measures with a shared factor": (SCORES.to_csv(index_label="ID"), "rows is a sample", SCORES),
    "no header": (BARE, "it has no header, and each column", numbered(MATRIX)),
    "numbers for a header": ("7,3,9,4,8,12,5\n" + BARE, "line 1", MATRIX.set_axis([3, 9, 4, 8, 12, 5])),
    "no names of rows": (MATRIX.T, "nothing names", numbered(MATRIX.T).T),
    "masses for names": (
        MATRIX.T.set_axis(np.arange(40) + 0.5).to_csv(index_label="Gewicht"),
        "'Gewicht' names",
        MATRIX.set_axis(np.arange(40) + 0.5, axis=1),
    ),
    "a word for a gap": (WORDY, "missing values", with_gap(MATRIX)),
    "a word in what is no data": (WORDY, "not data", MATRIX.drop("ko_1")),
    "numbers without a header": (TEXT.replace("ko_1", ""), "it is not", MATRIX.drop("ko_1")),
    "long, variables unknown": (UNNAMED, "'to' does", MATRIX.set_axis(list("abcdef"))),
    "long, the other way": (UNNAMED, "'from' does", MATRIX.set_axis(list("abcdef")).T),
    "long, values unknown": (LONG.rename(columns={"value": "u"}).assign(v=LONG["value"] / 2), "'v' does", MATRIX / 2),
    "long, repeats unknown": (BY_TREATMENT, "technical", WELLS.pivot_table("Cq", "treatment", "primer")),
    "long, or a row for each": (BY_TREATMENT, "of its own", numbered(WELLS[["Cq"]])),
    "long, no samples": (WELLS[["primer", "Cq"]], "of its own", WELLS.set_index("primer")[["Cq"]]),
}


def advice(read, table, reading):
    with pytest.raises(ValueError, match="pass\n") as refusal:
        read(table)
    lines = str(refusal.value).splitlines()
    first_line = (table if isinstance(table, str) else table.to_csv(index=False)).split("\n")[0]
    assert lines[1].split()[:2] == ["1:", next(filter(None, first_line.split(",")))]
    return next(lines[at + 1].strip() for at, line in enumerate(lines) if line.startswith("If") and reading in line)


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_shows_the_corner_and_its_advice_gives_the_table(name, read, tmp_path):
    table, reading, expected = REFUSED[name]
    call = ast.parse(f"read({advice(read, table, reading)})", mode="eval").body
    adata = read(table, **{each.arg: ast.literal_eval(each.value) for each in call.keywords})
    if expected.index.is_unique:
        check(adata, expected)
    else:
        same(adata.X, expected.to_numpy())
    with command_line_wording():
        flags = shlex.split(advice(read, table, reading))
    result = CliRunner().invoke(_app, ["wrap", str(tmp_path / "table.csv"), *flags])
    assert adata.uns["read"]["summary"].split(". ")[0] in result.stderr


def test_the_wells_of_a_reference_gene_are_not_averaged_with_the_targets(read):
    wells = WELLS.pivot(index=["Sample Name", "primer"], columns="tech_rep", values="Cq").add_prefix("Ct").reset_index()
    both = pd.concat([wells.assign(Reference="actb"), wells[["Ct1", "Ct2"]] / 7 + 15], axis=1)
    with pytest.raises(ValueError, match=r"more than once(.|\n)*pivot=\('Sample Name', 'primer', 'Ct1\+Ct2'\)"):
        read(both)
    check(read(both, pivot=("Sample Name", "primer", "Ct1+Ct2")), MEANS)


@pytest.mark.parametrize("options", [{}, {"header_line": 0}])
def test_a_table_of_bare_numbers_is_asked_for_its_side_too(options, read):
    codes = range(7000, 7300, 10)
    expected = PATIENTS.set_axis(codes).set_axis([1, 2, 3, 4], axis=1)
    text = expected.to_csv(header=False)
    with pytest.raises(ValueError, match="each row is a sample, pass\n    header_line=0, samples_in='rows'"):
        read(text, **options)
    check(read(text, header_line=0, samples_in="rows"), expected)
    check(read(text, header_line=0, samples_in="columns"), expected.T)


def test_a_protein_table_with_counts_of_peptides_is_not_long(read):
    rng, proteins = np.random.default_rng(1), [f"Q{i}X" for i in range(400)]
    areas = pd.DataFrame(rng.lognormal(8, 2, 400) * rng.lognormal(0, 0.2, (6, 400)), SAMPLES, proteins).round(2)
    areas = areas.add_prefix("Area ", axis=0)
    found = {f"Found in {name} Sample": rng.choice(["High", "Peak"], 400) for name in SAMPLES[:2]}
    table = areas.T.assign(**found, **{"# Peptides": rng.integers(1, 100, 400)})
    check(read(table.to_csv(index_label="Accession")), areas)


def test_a_measure_with_one_slip_stays_beside_a_column_of_notes(read):
    table = pd.concat([PATIENTS] * 4, ignore_index=True).astype(object).assign(mass=10.5).astype(object)
    table.loc[3, "Fe"] = "failed"
    table.loc[1::3, "mass"] = [f"see note {i}" for i in range(40)]
    options = "missing=['failed'], annotation=['mass']"
    assert advice(read, table, "few words") == options
    adata = read(table, missing=["failed"], annotation=["mass"])
    assert (list(adata.var_names), int(np.isnan(adata.X).sum())) == (list(PATIENTS), 1)

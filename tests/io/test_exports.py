"""What labs export. `inputs` has an invented file of each kind, and `expected.tsv` what is in it."""

import gzip
import json
import shlex
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import counts, same
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
INPUTS = Path(__file__).parent / "inputs"
EXPECTED = pd.read_csv(INPUTS / "expected.tsv", sep="\t", keep_default_na=False)
SAMPLES = ["wt_a", "wt_b", "ko_a", "ko_b"]
RNG = np.random.default_rng(0)
VALUES = np.round(2 ** (RNG.normal(20, 2, (30, 1)) + RNG.normal(0, 0.3, (30, 4))), 1)
IDS = [f"P{i}" for i in range(30)]
NUMBERS = np.round(RNG.uniform(1, 99, 30), 2)


def command(*arguments):
    result = CliRunner().invoke(_app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def block(pattern, values=VALUES):
    return {pattern.format(name, i + 1): values[:, i] for i, name in enumerate(SAMPLES)}


@pytest.fixture
def read(tmp_path):
    def write_and_read(columns, above="", **options):
        (tmp_path / "table").write_text(above + pd.DataFrame(columns).to_csv(sep="\t", index=False))
        return wo.read(tmp_path / "table", verbose=False, **options)

    return write_and_read


@pytest.mark.parametrize("case", list(EXPECTED.itertuples()), ids=EXPECTED["file"].tolist())
def test_each_kind_of_file_has_its_shape_and_values(case, tmp_path):
    sheet = [INPUTS / name for name in shlex.split(case.arguments)[1:2]]
    adata = wo.read(INPUTS / case.file, *sheet, verbose=False)
    assert adata.shape == (case.samples, case.variables)
    assert adata[case.sample, case.variable].X.item() == case.value
    assert all(name in adata.obs for name in shlex.split(case.arguments)[3:])
    wo.write(adata, tmp_path / "saved.h5ad")


SMALL = VALUES // 10**5
EXPORTS = {
    "MaxQuant sites": {"Proteins": IDS, "Positions within proteins": 5, "Protein": IDS, "Localization prob": 0.9}
    | {"Amino acid": "S", "Position": 5, "Intensity": VALUES.sum(axis=1), "Intensity___1": NUMBERS}
    | block("Intensity {}")
    | block("Intensity {}___1", SMALL),
    "FragPipe": {"Protein": IDS, "Protein ID": IDS, "Combined Spectral Count": 3}
    | block("{} Unique Spectral Count", SMALL)
    | block("{} Total Intensity", SMALL)
    | block("{} Intensity"),
    "TMT-Integrator": {"Index": IDS, "NumberPSM": 4, "MaxPepProb": 1, "ReferenceIntensity": NUMBERS} | block("{}"),
    "Proteome Discoverer": {"Checked": "False", "Accession": IDS, "# PSMs": 7, "Abundance Ratio: (ko) / (wt)": NUMBERS}
    | block("Abundance: F{1}: Sample, {0}", SMALL)
    | block("Abundances (Normalized): F{1}: Sample, {0}")
    | block("Abundances Count: F{1}: Sample, {0}", SMALL),
    "Compound Discoverer": {"Name": IDS, "Calc. MW": NUMBERS, "Area (Max.)": NUMBERS} | block("Area: {}.raw (F{})"),
    "Spectronaut": {"PG.ProteinGroups": IDS, "PG.Qvalue": 0.001}
    | block("[{1}] {0}.raw.PG.NrOfPrecursorsIdentified", SMALL)
    | block("[{1}] {0}.raw.PG.Quantity"),
    "DIA-NN sites": {"Protein": IDS, "Gene.Names": "g", "Residue": "S", "Site": 12, "Sequence": "AK"} | block("{}"),
    "DIA-NN": {"Protein.Group": IDS, "Genes": "g", "All Mapped Proteins": "a;b"} | block(r"D:\x\{}.raw"),
    "MZmine": {"id": range(30), "mz": NUMBERS, "area": NUMBERS}
    | block("datafile:{}.mzML:rt", SMALL)
    | block("datafile:{}.mzML:area"),
    "a plain table of an unknown tool": {"feature": IDS, "hits": NUMBERS}
    | block("{}.FPKM", VALUES / 7)
    | block("{}.read_count")
    | block("{}.pval", SMALL),
    "a plain table with unknown words": {"feature": IDS} | block("Menge {}") | block("Treffer {}", SMALL),
    "a plain table with one block": {"feature": IDS, "hits": NUMBERS} | block("Intensity_{}"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_the_samples_of_an_export_are_found(name, read):
    adata = read(EXPORTS[name])
    same(adata.X, VALUES.T)
    assert [sample[-4:] for sample in adata.obs_names] == SAMPLES
    assert adata.var_names.is_unique
    assert adata.uns["read"]["source"] == ("table" if name.startswith("a plain") else name.removesuffix(" sites"))


def test_another_quantity_can_be_chosen_and_its_zeros_follow_its_kind(read):
    columns = {"Protein": IDS, "Protein Length": 9} | block("{} Spectral Count", SMALL) | block("{} Intensity", SMALL)
    assert (SMALL == 0).any()
    same(read(columns).X, np.where(SMALL == 0, np.nan, SMALL).T)
    same(read(columns, quantity="spectral count").X, SMALL.T)
    with pytest.raises(ValueError, match="not among its quantities: 'Intensity', 'Spectral Count'"):
        read(columns, quantity="iBAQ")
    with pytest.raises(ValueError, match="only one quantity"):
        read({"gene": IDS} | block("{}"), quantity="TPM")


@pytest.mark.parametrize(
    "names",
    [
        ["WT_1", "WT_2", "KO_1", "KO_2"],
        ["WT_counts_1", "WT_counts_2", "KO_counts_1", "KO_counts_2"],
        ["raw_1", "raw_2", "cooked_1", "cooked_2"],
        ["ann before", "ann after", "bob before", "bob after"],
        ["tpm_a", "tpm_b", "tpm_c", "tpm_d"],
    ],
)
def test_groups_of_samples_are_no_quantities(names, read):
    assert read({"gene": IDS} | dict(zip(names, VALUES.T, strict=True))).obs_names.tolist() == names


def test_silac_totals_are_no_samples(read):
    columns = {"Protein IDs": IDS, "Intensity": 1, "Intensity L": 2, "Intensity H": 3}
    for run, pair in (("one", VALUES[:, :2]), ("two", VALUES[:, 2:])):
        columns |= {f"Intensity {run}": pair.sum(axis=1), f"Intensity L {run}": pair[:, 0]}
        columns |= {f"Intensity H {run}": pair[:, 1]}
    assert read(columns).obs_names.tolist() == ["L one", "H one", "L two", "H two"]


def test_ms_dials_class_means_are_no_samples(read):
    columns = {"Alignment ID": range(30), "Average Mz": NUMBERS, "S/N average": NUMBERS, "MS/MS spectrum": "1:2"}
    above = "\t\t\tClass\twt\twt\tko\tko\tNA\tNA\n\t\t\tBatch ID\t1\t1\t2\t2\tAverage\tStdev\n"
    adata = read(columns | block("{}") | {"wt": NUMBERS, "ko": NUMBERS}, above)
    same(adata.X, VALUES.T)
    assert adata.obs["Batch ID"].tolist() == [1, 1, 2, 2]


def test_the_sheet_chooses_columns_and_names_one_that_looks_like_a_sample(read):
    columns = {"gene": IDS, "hits": NUMBERS} | block("{}")
    with pytest.warns(wo.WrapomicsWarning, match="'hits' for annotation"):
        assert read(columns).obs_names.tolist() == SAMPLES
    with pytest.warns(wo.WrapomicsWarning, match="no row for 'ko_b', so that was left out"):
        adata = read(columns, samples=pd.DataFrame(index=SAMPLES[:3]))
    assert (adata.obs_names.tolist(), adata.var.columns.tolist()) == (SAMPLES[:3], ["hits", "ko_b"])
    with pytest.raises(ValueError, match="unmatched names are: 'ko-B'"):
        read(columns, samples=pd.DataFrame(index=[*SAMPLES[:3], "ko-B"]))


def test_rows_above_and_below_the_values(read):
    columns = {"gene": [*IDS, "Total"]} | block("{}", np.vstack([VALUES, VALUES.sum(axis=0)]))
    adata = read(columns, "Group\twt\twt\tko\tko\nRun order\t4\t2\t1\t3\n")
    same(adata.X, VALUES.T)
    assert adata.obs.to_dict("list") == {"Group": ["wt", "wt", "ko", "ko"], "Run order": [4, 2, 1, 3]}


def long_table(sample, variable, value):
    return pd.DataFrame({sample: np.repeat(SAMPLES, 30), variable: IDS * 4, value: VALUES.T.ravel()})


def test_a_long_table_is_pivoted_and_its_repeats_are_averaged(read):
    table = long_table("animal", "compound", "conc").assign(diet=np.repeat(list("xxyy"), 30))
    same(read(table).X, VALUES.T)
    adata = read(table, pivot=("animal", "compound", "conc"))
    same(adata.X, VALUES.T)
    assert adata.obs["diet"].tolist() == list("xxyy")
    assert read(pd.concat([table, table[:1].assign(conc=1)])).X[0, 0] == (VALUES[0, 0] + 1) / 2


@pytest.mark.parametrize(
    "names", [("Run", "Protein.Group", "PG.MaxLFQ"), ("R.FileName", "PG.ProteinGroups", "PG.Quantity")]
)
def test_a_report_with_a_row_for_each_precursor_is_pivoted(names, read):
    table = pd.concat([long_table(*names)] * 2).assign(precursor=range(240))
    same(read(table).X, VALUES.T)


FILES = {
    "salmon": ("{}/quant.sf", ["Name", "Length", "EffectiveLength", "TPM", "NumReads"]),
    "kallisto": ("{}/out/abundance.tsv", ["target_id", "length", "eff_length", "tpm", "est_counts"]),
    "RSEM": ("{}.genes.results", ["gene_id", "length", "TPM", "FPKM", "expected_count"]),
    "STAR": ("{}_ReadsPerGene.out.tab", [0, 1, 2, 3]),
    "HTSeq": ("{}.counts.txt.gz", [0, 1]),
}


@pytest.mark.parametrize("tool", FILES)
def test_a_folder_of_samples_is_joined(tool, tmp_path):
    pattern, header = FILES[tool]
    (tmp_path / "sheet.tsv").write_text("sample\tgroup\n")
    for i, name in enumerate(SAMPLES):
        path = tmp_path / pattern.format(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame(dict.fromkeys(header, 1) | {header[0]: IDS, header[-1]: VALUES[:, i]})
        table[:: -1 if i == 1 else 1].to_csv(path, sep="\t", index=False, header=header[0] != 0)
    adata = wo.read(tmp_path, verbose=False)
    same(adata[SAMPLES, IDS].X, VALUES.T)
    assert (adata.uns["read"]["source"], adata.uns["read"]["kind"]) == (f"{tool} files", "counts")
    table[:20].to_csv(path, sep="\t", index=False, header=header[0] != 0)
    with pytest.raises(ValueError, match="differ in 10 variables"):
        wo.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("estimated_counts.tsv", "Divided each sample by its depth"),
        ("zeros_are_gaps.tsv", "count as missing"),
        ("small_linear_intensities.tsv", "Took log2(x)"),
        ("perseus_matrix.txt", "Left the values as they are"),
    ],
)
def test_the_bulk_of_the_values_decides_their_kind(name, step, tmp_path):
    assert step in " ".join(json.loads(command("scan", INPUTS / name, "--json", "-o", tmp_path))["steps"])


@pytest.mark.parametrize("total", [1, 100, 10**6])
def test_the_zeros_of_shares_are_measurements_and_their_logs_are_logs(total):
    K = counts(12, 800) // 40
    shares = total * K / K.sum(axis=1, keepdims=True)
    result = wo.outliers(shares)
    assert result.kind == "intensities"
    assert np.isfinite(result.pvalues[:, result.status == "ok"]).all()
    assert wo.outliers(np.log2(1 + shares * 1000 / total)).kind == "none"


@pytest.mark.parametrize("name", ["fragpipe_blocks.tsv", "names_in_last_column.tsv", "samples_in_rows.csv"])
def test_the_commands_write_the_annotation_back(name, tmp_path):
    command("fillna", INPUTS / name, "-o", tmp_path / "out.tsv")
    before, after = wo.read(INPUTS / name, verbose=False), wo.read(tmp_path / "out.tsv", verbose=False)
    same(after.X, before.X)
    marks = ["reverse", "contaminant", "marked"] * name.startswith("fragpipe")  # which its identifiers hold
    pd.testing.assert_frame_equal(after.var, before.var.drop(columns=marks))
    pd.testing.assert_frame_equal(after.obs, before.obs)


def test_a_workbook_with_a_hidden_sheet_a_coloured_cell_and_errors(tmp_path):
    book = openpyxl.Workbook()
    for row in (["gene", "a", "b"], ["x", 1.234, "#REF!"], ["y", "=1+1", 4], ["z", 5, 6]):
        book.active.append(row)
    book.active["XFD100000"].fill = openpyxl.styles.PatternFill("solid", "FF0000")
    hidden = book.create_sheet()
    hidden.sheet_state = "hidden"
    for _ in range(9):
        hidden.append([1] * 9)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(wo.WrapomicsWarning, match="2 cells with an error.*'C2', 'B3'"):
        same(wo.read(tmp_path / "book.xlsx", verbose=False).X, [[1.234, np.nan, 5], [np.nan, 4, 6]])


def test_a_compressed_h5ad(tmp_path):
    anndata.AnnData(VALUES).write_h5ad(tmp_path / "a.h5ad")
    (tmp_path / "a.h5ad.gz").write_bytes(gzip.compress((tmp_path / "a.h5ad").read_bytes()))
    same(wo.read(tmp_path / "a.h5ad.gz", verbose=False).X, VALUES)


@pytest.mark.parametrize(("encoding", "names"), [("gbk", ["对照组", "处理组"]), ("cp949", ["대조군", "실험군"])])
def test_chinese_and_korean_are_read_with_their_encoding(encoding, names, tmp_path):
    (tmp_path / "a").write_bytes(f"id,{names[0]}1,{names[0]}2,{names[1]}1\nx,1,2,3\ny,4,5,6\n".encode(encoding))
    assert wo.read(tmp_path / "a", encoding=encoding, verbose=False).obs_names[-1] == f"{names[1]}1"


def test_details_of_geo_gct_and_feature_counts(tmp_path):
    def read(text):
        (tmp_path / "a").write_text(text)
        return wo.read(tmp_path / "a", verbose=False)

    table = '!series_matrix_table_begin\n"ID_REF"\t"A"\t"B"\n"x"\t1\t2\n!series_matrix_table_end\n'
    assert read(f'!Sample_title\t"one\nmore"\t"two"\n{table}').obs["title"].tolist() == ["one\nmore", "two"]
    gct = read("#1.3\n1\t2\t1\t1\nid\tmass\tA\tB\ndose\tna\t-666\t5\nx\t-666\t-666\t2\n")
    same([*gct.X[:, 0], *gct.obs["dose"], *gct.var["mass"]], [-666, 2, np.nan, 5, np.nan])
    header = "Geneid\tChr\tStart\tEnd\tStrand\tLength\tlevel\ta.bam\tb.bam\n"
    assert read(header + "x\t1\t1\t9\t+\t9\t2\t5\t6\n").obs_names.tolist() == ["a", "b"]


@pytest.mark.parametrize("as_h5", [False, True])
def test_both_forms_of_a_10x_run_keep_one_type_of_feature(as_h5, tmp_path):
    import h5py
    from scipy import io, sparse

    matrix = sparse.csc_matrix(np.arange(1, 7).reshape(3, 2))
    types = ["Antibody Capture", "Gene Expression", "Gene Expression"]
    io.mmwrite(tmp_path / "matrix.mtx", matrix)
    (tmp_path / "barcodes.tsv").write_text("A\nB\n")
    (tmp_path / "features.tsv").write_text("".join(f"i{at}\tn{at}\t{kind}\n" for at, kind in enumerate(types)))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
        texts = {"id": ["i0", "i1", "i2"], "name": ["n0", "n1", "n2"], "feature_type": types, "genome": ["g"] * 3}
        arrays |= {f"features/{name}": np.array(values, "S") for name, values in texts.items()}
        for name, values in (arrays | {"barcodes": np.array(["A", "B"], "S")}).items():
            file[f"matrix/{name}"] = values
    path = tmp_path / "run.h5" if as_h5 else tmp_path
    with pytest.warns(wo.WrapomicsWarning, match="left out 1 of 'Antibody Capture'"):
        assert wo.read(path, verbose=False).var_names.tolist() == ["n1", "n2"]
    same(wo.read(path, quantity="Antibody Capture", verbose=False).X, [[1], [2]])


def test_a_10x_file_of_two_genomes(tmp_path):
    import h5py

    with h5py.File(tmp_path / "run.h5", "w") as file:
        for genome, data in (("human", [1, 2]), ("mouse", [3, 4])):
            arrays = {"data": data, "indices": [0, 0], "indptr": [0, 1, 2], "shape": [1, 2]}
            texts = {"genes": [genome], "gene_names": [genome], "barcodes": ["A", "B"]}
            for name, values in (arrays | {name: np.array(values, "S") for name, values in texts.items()}).items():
                file[f"{genome}/{name}"] = values
    same(wo.read(tmp_path / "run.h5", verbose=False).X, [[1, 3], [2, 4]])

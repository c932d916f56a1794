"""Files of R, Parquet, Feather, loom and BIOM. R itself wrote those in `r`, by its scripts."""

import gzip
import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import same
from scipy import sparse

import wrapomics as wo
from wrapomics.io._common import limits
from wrapomics.io._formats.r_objects import read_objects

pytestmark = pytest.mark.usefixtures("quiet")
R = Path(__file__).parent / "r"
GENES, SAMPLES = [f"g{i}" for i in range(1, 31)], [f"s{i}" for i in range(1, 7)]
COUNTS = pd.DataFrame(np.arange(1, 31)[:, None] ** 2 + np.arange(1, 7), GENES, SAMPLES)
WITH_SHEETS = ["summarized", "ranged", "single_cell", "expression_set", "dge_list", "list"]


def read(path, *sheet, **options):
    adata = wo.read(path, *sheet, verbose=False, **options)
    same(adata.to_df(), COUNTS.T)
    assert (list(adata.obs_names), list(adata.var_names)) == (SAMPLES, GENES)
    return adata


def check_sheet(adata):
    assert list(adata.obs["group"]) == ["wt", "kö"] * 3
    same(adata.obs["age"], [1.5, np.nan, 3, 4, 5, 6])
    assert (adata.obs["day"].iloc[0], adata.obs["passed"].isna().sum()) == ("2020-01-31", 3)


@pytest.mark.parametrize("name", ["matrix", "ascii", "tibble", "data_table", "sparse"])
def test_a_matrix_or_a_data_frame_of_r_with_a_sheet_of_r(name):
    check_sheet(read(R / f"{name}.rds", R / "sheet.rds"))


@pytest.mark.parametrize("name", [*(f"{name}.rds" for name in WITH_SHEETS), "workspace.RData"])
def test_a_container_of_r_brings_its_annotation(name, tmp_path):
    adata = read(R / name)
    check_sheet(adata)
    assert adata.var["symbol"].iloc[1] == "G2"
    assert sparse.issparse(adata.X) == (name == "single_cell.rds")
    wo.write(adata, tmp_path / "saved.h5ad")


@pytest.mark.parametrize("version", [4, 5])
def test_a_seurat_object_gives_its_counts_and_its_cells_annotation(version):
    check_sheet(read(R / f"seurat_{version}.rds"))


def test_options_choose_the_assay_the_object_and_the_side():
    np.testing.assert_allclose(wo.read(R / "summarized.rds", quantity="logs", verbose=False).X, np.log2(COUNTS.T))
    assert wo.read(R / "workspace.RData", sheet="small", verbose=False).shape == (6, 3)
    with pytest.warns(wo.WrapomicsWarning, match="Read the largest table, 'counts', and not .*'small'"):
        read(R / "workspace.RData")
    read(R / "transposed.rds")
    assert wo.read(R / "transposed.rds", samples_in="columns", verbose=False).shape == (30, 6)
    assert wo.read(R / "sparse.rds", samples_in="rows", verbose=False).shape == (30, 6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("other_class", "class 'Seurat'.*as.SingleCellExperiment"),
        ("seurat_split", "class 'Seurat'.*JoinLayers"),
        ("raw", "class 'raw'.*write.csv"),
        ("long_sequence", "class 'integer', which is no table"),
    ],
)
def test_an_object_that_cannot_be_read_is_not_called_damaged(name, message):
    with pytest.raises(ValueError, match=message) as refusal:
        wo.read(R / f"{name}.rds")
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("name", ["odd.rds", "odd_text.rds", "odd_native.rds", "many.RData"])
def test_no_other_object_in_a_file_of_r_loses_its_table(name):
    read(R / name)


def test_compact_vectors_are_what_r_writes_in_full():
    compact, full = (read_objects(R / name)["x"].items() for name in ("compact.rds", "compact_in_full.rds"))
    assert [list(each.column()) for each in compact.values()] == [list(each.column()) for each in full.values()]
    assert compact["whole"].texts() == ["100000", "NA", "-7"]
    assert list(compact["down"].numbers()) == list(range(5, -6, -1))


def test_assays_may_be_data_frames():
    check_sheet(read(R / "frames.rds"))
    same(wo.read(R / "frames.rds", quantity="tpm", verbose=False).X, COUNTS.T / 2)


def test_the_samples_of_a_dge_list_are_joined_by_name():
    check_sheet(read(R / "dge_reordered.rds"))
    with pytest.raises(ValueError, match="'s1', 's2' in another order"):
        wo.read(R / "dge_conflicting.rds")


def write_loom(path, values=COUNTS):
    with h5py.File(path, "w") as file:
        file["matrix"], file["layers/twice"] = values.to_numpy(), 2 * values.to_numpy()
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.array(GENES, "S"), SAMPLES
        file["col_attrs/depth"], file["col_attrs/tsne"] = np.arange(6), np.ones((6, 2))


def write_biom(path):
    matrix = sparse.csr_matrix(COUNTS.T.to_numpy(float))
    with h5py.File(path, "w") as file:
        file["sample/ids"], file["observation/ids"] = SAMPLES, GENES
        file["observation/metadata/taxonomy"] = [["k__a", f"p__{gene}"] for gene in GENES]
        for name in ("data", "indices", "indptr"):
            file[f"sample/matrix/{name}"] = getattr(matrix, name)


def write_json(path):
    rows, columns = ([{"id": name, "metadata": {"path": ["a", name]}} for name in names] for names in (GENES, SAMPLES))
    path.write_text(
        json.dumps({"matrix_type": "dense", "rows": rows, "columns": columns, "data": COUNTS.to_numpy().tolist()})
    )


WRITERS = {
    "parquet": COUNTS.to_parquet,
    "feather": COUNTS.reset_index(names="gene").to_feather,
    "loom": write_loom,
    "biom": write_biom,
    "json": write_json,
    "rds": lambda path: path.write_bytes((R / "summarized.rds").read_bytes()),
    "plain rds": lambda path: path.write_bytes(gzip.decompress((R / "single_cell.rds").read_bytes())),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_container_is_read_whole_or_refused(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "file")
    wo.write(read(path), tmp_path / "saved.h5ad")
    content = path.read_bytes()
    for share in (0.1, 0.5, 0.99):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match=r"Cannot read.*(damaged|cut short)"):
            wo.read(path)


@pytest.mark.parametrize("kind", ["json", "plain rds"])
def test_changed_bytes_give_a_table_or_our_error(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "file")
    content, rng, outcomes = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0), []
    for _ in range(60):
        changed = content.copy()
        changed[rng.integers(20, len(content), 2)] = rng.choice([0, 1, 48, 127, 255], 2)
        path.write_bytes(changed.tobytes())
        try:
            outcomes.append(min(wo.read(path, verbose=False).shape) > 0)
        except ValueError as error:
            outcomes.append(str(error).startswith("Cannot read"))
    assert all(outcomes)


def test_annotation_and_layers_of_loom_and_biom(tmp_path):
    write_loom(tmp_path / "a.loom", COUNTS.where(COUNTS > 700, 0))
    adata = wo.read(tmp_path / "a.loom", quantity="twice", verbose=False)
    assert (sparse.issparse(adata.X), adata.X[0, -1], list(adata.obs)) == (True, 1802, ["depth"])
    write_biom(tmp_path / "a.biom")
    assert read(tmp_path / "a.biom").var["taxonomy"].iloc[0] == "k__a; p__g1"


def test_a_frame_is_laid_out_as_text_is_and_keeps_every_digit(tmp_path):
    values = np.random.default_rng(0).lognormal(size=(3000, 3))
    frame = pd.DataFrame(values, columns=["1", "2", "3"]).astype({"3": "Float64"})
    frame.insert(0, "protein", [f"p{i}" for i in range(3000)])
    frame.loc[2500, "3"] = pd.NA
    frame.assign(length=7, peptides=[["a"]] * 3000).to_parquet(tmp_path / "wide.parquet")
    values[2500, 2] = np.nan
    np.testing.assert_array_equal(wo.read(tmp_path / "wide.parquet", verbose=False).X, values.T)
    report = COUNTS.stack().rename_axis(["Protein.Group", "Run"]).reset_index(name="PG.MaxLFQ")
    report.to_parquet(tmp_path / "report.parquet")
    assert read(tmp_path / "report.parquet").uns["read"]["source"] == "DIA-NN report"


def test_a_pickle_is_never_opened_and_other_json_is_named(tmp_path):
    (tmp_path / "a").write_bytes(pickle.dumps(COUNTS))
    with pytest.raises(ValueError, match="pickle of Python"):
        wo.read(tmp_path / "a")
    (tmp_path / "a").write_text(COUNTS.to_json())
    with pytest.raises(ValueError, match="JSON, but no BIOM"):
        wo.read(tmp_path / "a")


def test_leftover_row_numbers_do_not_name_the_genes(tmp_path):
    COUNTS.reset_index(names="gene").set_axis(np.arange(30) ** 2).to_parquet(tmp_path / "filtered.parquet")
    assert read(tmp_path / "filtered.parquet").var["row_names"].iloc[3] == 9


def test_a_response_beside_a_matrix_without_names_shows_its_samples():
    adata = wo.read(R / "response.rds", verbose=False)
    assert "as 'Y', 'named' has a group for each" in adata.uns["read"]["summary"]
    same(adata.X, np.arange(1.5, 241).reshape(30, 8).T)
    assert list(adata.obs["Y"]) == list(adata.obs["named"]) == ["wt", "ko"] * 4
    assert wo.read(R / "response.rds", samples_in="columns", verbose=False).shape == (30, 8)
    with pytest.warns(wo.WrapomicsWarning, match="Read the largest table"):
        assert wo.read(R / "pathways.rds", verbose=False).shape == (30, 8)


def test_entities_in_a_looms_names_are_decoded(tmp_path):
    write_loom(path := tmp_path / "a.loom")
    with h5py.File(path, "r+") as file:
        del file["row_attrs/Gene"]
        file["row_attrs/Gene"] = np.array(["IL-1&#946;", *GENES[1:]], "S")
    assert wo.read(path, verbose=False).var_names[0] == "IL-1β"


def test_a_named_range_index_of_parquet_names_the_samples(tmp_path):
    COUNTS.T.set_axis(pd.RangeIndex(101, 107, name="sample_id")).to_parquet(tmp_path / "a.parquet")
    adata = wo.read(tmp_path / "a.parquet", verbose=False)
    same(adata.X, COUNTS.T)
    assert list(adata.obs_names) == [str(number) for number in range(101, 107)]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "json"])
def test_the_limit_on_a_declared_shape_holds_in_every_format(kind, tmp_path, monkeypatch):
    WRITERS[kind](tmp_path / "file")
    monkeypatch.setattr(limits, "MAX_SIDE", 29)
    with pytest.raises(ValueError, match="The limit is 29 rows or columns"):
        wo.read(tmp_path / "file")


def test_names_that_cannot_fit_in_memory_are_refused_before_they_are_made(tmp_path, monkeypatch):
    monkeypatch.setattr("wrapomics._runtime.memory.available_bytes", lambda: 10**8)
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.create_dataset("matrix", (4, 2 * 10**6), "f4", chunks=(2, 10**5))
        file.create_group("row_attrs"), file.create_group("col_attrs")
    with pytest.raises(MemoryError, match="table of 4 x 2,000,000 would take"):
        wo.read(tmp_path / "a.loom")

"""The formats that tools write."""

import gzip

import anndata
import h5py
import numpy as np
import pytest
from helpers import same
from scipy import io, sparse

import wrapomics as wo

GEO = (
    '!Series_title\t"A stray\r return"\n' + '!Series_summary\t"long"\n' * 1500 + '!Sample_title\t"one\r"\t"two"\n'
    '!Sample_characteristics_ch1\t"age: 61"\t"tissue: skin"\n!Sample_characteristics_ch1\t"tissue: liver"\t""\n'
    '!series_matrix_table_begin\n"ID_REF"\t"GSM1"\t"GSM2"\n"7"\t1.5\t\n"8"\t2\t3\n!series_matrix_table_end\n'
)
GCT = "#1.3\n2\t2\t1\t1\nid\tentrez\ta\tb\ndose\tna\t0.5\t1\ng\t7\t-666\t2\nh\t8\t3\t4\n"


@pytest.fixture
def read(tmp_path):
    def read(text, *more):
        (tmp_path / "file").write_bytes(text.encode())
        return wo.read(tmp_path / "file", *more)

    return read


def test_geo(read):
    adata = read(GEO)
    same(adata.X, [[1.5, 2], [np.nan, 3]])
    assert adata.obs[["tissue", "title"]].to_dict("list") == {"tissue": ["liver", "skin"], "title": ["one", "two"]}
    same(adata.obs["age"], [61, np.nan])
    with pytest.raises(ValueError, match="cut short"):
        read(GEO.removesuffix("!series_matrix_table_end\n"))


def test_gct(read):
    adata = read(GCT)
    same(adata.X, [[-666, 3], [2, 4]])
    assert (adata.obs["dose"].tolist(), adata.var["entrez"].tolist()) == ([0.5, 1], [7, 8])
    assert read("#1.2\t\t\n1\t2\t\nName\tDescription\ta\tb\ng\t7\t1\t2\n").shape == (2, 1)
    with pytest.raises(ValueError, match=r"declares 3 x 2 values, but its body has 2 x 2"):
        read(GCT.replace("2\t2\t1", "3\t2\t1"))


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["/data/run/a.bam", "/data/run/b.sorted.bam"], ["a", "b"]),
        (["x/a/Aligned.sortedByCoord.out.bam", "x/b/Aligned.sortedByCoord.out.bam"], ["a", "b"]),
        (["a/hits.bam", "b/hits.bam"], ["a", "b"]),
    ],
)
def test_feature_counts(paths, names, read, tmp_path):
    header = "\t".join(["Geneid", "Chr", "Start", "End", "Strand", "Length", *paths])
    text = f'# Program:featureCounts v2; Command:"featureCounts" "-a"\n{header}\ng\t1;1\t5;9\t7;12\t+;+\t7\t10\t20\n'
    (tmp_path / "sheet").write_text(f"sample,run\n{names[1]},2\n{names[0]},1\n")
    adata = read(text, tmp_path / "sheet")
    assert (adata.obs_names.tolist(), adata.obs["original_name"].tolist()) == (names, paths)
    assert (adata.var["Length"].tolist(), adata.obs["run"].tolist()) == ([7], [1, 2])
    same(adata.X, [[10], [20]])


def test_maxquant_prefers_lfq_and_keeps_marked_rows(read):
    text = (
        "Protein IDs\tIntensity\tIntensity a\tIntensity b\tLFQ intensity a\tLFQ intensity b\t"
        "Reverse\tPotential contaminant\n"
        "P1;P2\t9\t4\t5\t0\t7\t\t\nREV__P3\t3\t1\t2\t6\t8\t+\t\n"
    )
    adata = read(text)
    same(adata.X, [[np.nan, 6], [7, 8]])
    assert (adata.obs_names.tolist(), adata.var["marked"].tolist()) == (["a", "b"], [False, True])
    same(read(text.replace("LFQ intensity", "iBAQ").replace(" ", ".")).X, [[4, 1], [5, 2]])


def test_diann(read):
    adata = read("Protein.Group\tGenes\tN.Sequences\tD:\\ms\\a.raw\tD:\\ms\\b.d\nP1\tNA\t3\t1.5\t\nP2\tX\t4\t2\t3\n")
    assert (adata.obs_names.tolist(), adata.var["N.Sequences"].tolist()) == (["a", "b"], [3, 4])


def test_10x_as_a_folder_and_as_h5(tmp_path):
    counts = sparse.csc_matrix([[1, 0, 2], [0, 3, 0]])
    io.mmwrite(tmp_path / "plain.mtx", counts)
    lists = {"features.tsv": b"E1\tNA\tGene Expression\nE2\tB\tGene Expression\n", "barcodes.tsv": b"x\ny\nz\n"}
    for name, content in (lists | {"matrix.mtx": (tmp_path / "plain.mtx").read_bytes()}).items():
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
    with h5py.File(tmp_path / "cells", "w") as file:
        fields = {
            "name": [b"NA", b"B"],
            "id": [b"E1", b"E2"],
            "feature_type": [b"Gene Expression"] * 2,
            "genome": [b"h"] * 2,
        }
        fields = {f"features/{name}": values for name, values in fields.items()} | {"barcodes": [b"x", b"y", b"z"]}
        for name, values in (
            fields | {part: getattr(counts, part) for part in ("data", "indices", "indptr", "shape")}
        ).items():
            file[f"matrix/{name}"] = np.array(values)
    for path in (tmp_path, tmp_path / "matrix.mtx.gz", tmp_path / "cells"):
        adata = wo.read(path)
        same(adata.X, counts.T)
        assert adata.var_names.tolist() == ["NA", "B"]
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress(b"x\n"))
    with pytest.raises(ValueError, match=r"2 x 3.* 1 barcodes"):
        wo.read(tmp_path)


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_stores_by_their_content(ending, tmp_path):
    adata = wo.datasets.simulate(5, 8)
    wo.write(adata, tmp_path / f"data.{ending}")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        wo.write(adata, tmp_path / f"data.{ending}")
    wo.write(adata, tmp_path / f"data.{ending}", overwrite=True)
    path = (tmp_path / f"data.{ending}").rename(tmp_path / "nameless")
    for lazy in (False, True):
        same(wo.read(path, lazy=lazy).layers["clean"], adata.layers["clean"])


def test_a_cut_h5ad_is_refused(tmp_path):
    anndata.AnnData(np.eye(50)).write_h5ad(tmp_path / "a.h5ad")
    (tmp_path / "a.h5ad").write_bytes((tmp_path / "a.h5ad").read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged or cut short"):
        wo.read(tmp_path / "a.h5ad")


REAL = {
    "GSE19161_series_matrix.txt.gz": (658, 61),
    "Leukemia_hgu95av2.gct": (12_564, 48),
    "test_v1point2_n5x10.gct": (10, 5),
    "test_p100.gct": (96, 96),
    "VolcanoPlotR_proteinGroups.txt": (2010, 9),
    "proDA_proteinGroups.txt": (122, 36),
    "ProtE_report.pg_matrix.tsv": (310, 10),
    "pbmc_raw.txt": (230, 80),
    "seurat_10x_v2": (240, 80),
    "pasilla_gene_counts.tsv": (14_599, 7),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files_have_their_shapes_and_can_be_saved(name, real_data, quiet, tmp_path):
    adata = wo.read(real_data / "files" / name)
    assert adata.shape[::-1] == REAL[name]
    adata.write_h5ad(tmp_path / "saved.h5ad")


@pytest.mark.slow
def test_two_single_cell_protocols_differ_within_cell_line(real_data):
    files = real_data / "files"
    both = {
        name: wo.read(files / f"sc_{name}.count.csv.gz", files / f"sc_{name}.metadata.csv.gz")
        for name in ("celseq2", "dropseq")
    }
    assert [adata.shape for adata in both.values()] == [(274, 28_204), (225, 15_127)]
    adata = anndata.concat(both, label="protocol")
    adata.X = np.log1p(adata.X / adata.X.sum(axis=1, keepdims=True) * 1e4)
    with pytest.warns(wo.WrapomicsWarning, match="Left out 3 sums of under 10 cells"):
        wo.tl.batch_effects(adata, "protocol", "cell_line_demuxlet")
    found = adata.uns["batch_effects"]
    assert found["variance_share"] > 2 * found["variance_share_by_chance"]
    assert found["pvalue"] == pytest.approx(1 / 2**3, abs=0.02)  # the least that three pairs of sums can give

"""Lazy data notices that its source has changed, and writing destroys nothing but what it was told to replace."""

import os
import shutil
import stat
from pathlib import Path

import anndata
import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import close, modules, same
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

X = modules(60, 20)
KINDS = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix], ids=["dense", "sparse"])
ENDINGS = pytest.mark.parametrize("ending", ["h5ad", "zarr"])


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X).add_prefix("g").add_prefix("s", axis=0).T.to_csv("table.tsv", sep="\t")
    with dask.config.set(scheduler="synchronous"):
        yield


def run(*arguments, code=0):
    result = CliRunner().invoke(_app, list(arguments), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


@KINDS
@pytest.mark.parametrize("opener", [lambda path: wo.read(path, lazy=True), anndata.experimental.read_lazy])
def test_a_store_that_was_moved_is_not_read_as_zeros(kind, opener):
    wo.write(anndata.AnnData(kind(X)), "in.zarr")
    adata = opener("in.zarr")
    os.rename("in.zarr", "moved.zarr")
    with pytest.raises(OSError, match="cannot find"):
        wo.write(adata, "out.h5ad")
    assert sorted(os.listdir()) == ["moved.zarr", "table.tsv"]


def test_a_relative_path_survives_a_change_of_folder(monkeypatch):
    wo.write(anndata.AnnData(X), "in.zarr")
    adata, wrapped = wo.read("in.zarr", lazy=True), wo.wrap(zarr.open("in.zarr/X", mode="r"))
    monkeypatch.chdir("..")
    same(adata.X, X)
    close(wrapped, wo.wrap(X))


def test_a_worker_that_cannot_see_the_target_fails():
    def out_of_sight(block):
        for stage in Path().glob(".incomplete-*"):
            shutil.rmtree(stage)
        return block

    with pytest.raises(FileNotFoundError, match="all workers share"):
        wo.write(anndata.AnnData(dask.array.from_array(X).map_blocks(out_of_sight, meta=X[:0])), "out.zarr")


@ENDINGS
def test_writing_over_the_source_works_once(ending):
    wo.write(anndata.AnnData(X), path := f"in.{ending}")
    adata = wo.read(path, lazy=True)[::-1].copy()
    wo.write(adata, path, overwrite=True)
    with pytest.raises(OSError, match="has changed since"):
        wo.write(adata, path, overwrite=True)
    same(wo.read(path).to_df().loc[[str(i) for i in range(60)]], X)


def test_a_backed_file_that_was_replaced_is_noticed():
    wo.write(anndata.AnnData(X), "in.h5ad")
    backed = anndata.read_h5ad("in.h5ad", backed="r")
    wo.write(anndata.AnnData(X[::-1]), "in.h5ad", overwrite=True)
    with pytest.raises(OSError, match="has changed since"):
        wo.pp.wrap(backed)


@KINDS
@ENDINGS
@pytest.mark.parametrize("opener", [lambda path: wo.read(path, lazy=True), anndata.experimental.read_lazy])
def test_a_lazy_read_and_a_write_keep_every_slot(kind, ending, opener):
    adata = anndata.AnnData(kind(X), obsp={"near": sparse.eye(60, format="csr")})
    adata.obsm["frame"] = adata.uns["table"] = pd.DataFrame({"a": np.arange(60)}, adata.obs_names)
    adata.raw = adata
    wo.write(adata[:, :5], f"in.{ending}")
    wo.write(opener(f"in.{ending}"), f"out.{ending}")
    saved = wo.read(f"out.{ending}")
    same(saved.X, X[:, :5])
    same(saved.raw.X, X)
    same(saved.obsp["near"], np.eye(60))
    assert saved.obsm["frame"]["a"].tolist() == saved.uns["table"]["a"].tolist() == list(range(60))


@pytest.mark.filterwarnings("ignore")
def test_an_h5ad_in_the_oldest_layout_is_read_lazily():
    with h5py.File("old.h5ad", "w") as file:
        file["X"] = X
        for name, size in (("obs", 60), ("var", 20), ("raw.var", 20)):
            file[name] = np.array([(f"n{i}", i) for i in range(size)], [("index", "S4"), ("number", int)])
        raw, values = file.create_group("raw.X"), sparse.csr_matrix(X)
        raw.attrs.update(h5sparse_format="csr", h5sparse_shape=X.shape)
        raw.update({name: getattr(values, name) for name in ("data", "indices", "indptr")})
    adata = wo.read("old.h5ad", lazy=True)
    same(adata.X.compute(), X)
    same(adata.raw.X.compute(), X)
    assert adata.obs.loc["n7", "number"] == 7


def test_nullable_strings_are_saved():
    adata = anndata.AnnData(X)
    adata.obs["name"] = pd.array([None, *map(str, range(59))], dtype="string")
    adata.var_names = pd.Index(adata.var_names, dtype="string")
    wo.write(adata, "in.h5ad")
    run("scan", "in.h5ad", "-o", "out")
    assert wo.read("out/result.h5ad").obs["name"].isna().tolist() == [True] + [False] * 59


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="other systems refuse such a name")
def test_a_file_name_need_not_be_utf8():
    os.rename("table.tsv", name := os.fsdecode(b"caf\xe9.tsv"))
    run("scan", name, "-o", "out")
    assert wo.read("out/result.h5ad").shape == X.shape


@pytest.mark.parametrize("command", ["corr", "impute", "wrap"])
@pytest.mark.parametrize("output", ["table.tsv", "link.tsv"])
def test_no_command_replaces_its_input(command, output):
    os.symlink("table.tsv", "link.tsv")
    assert "would replace an input" in run(command, "table.tsv", "-o", output, "--force", code=1).stderr


def test_the_demo_spares_a_users_results():
    run("scan", "table.tsv", "-o", "out")
    Path("out/cellmap.png").write_text("mine")
    assert "--force" in run("demo", "-o", "out", code=1).stderr


def test_of_two_scans_into_one_folder_the_later_fails(monkeypatch):
    def another_scan_finishes(*_):
        Path("out/samples.tsv").write_text("theirs")
        return ""

    monkeypatch.setattr("wrapomics._scan.study.render", another_scan_finishes)
    assert "was created while this ran" in run("scan", "table.tsv", "-o", "out", code=1).stderr
    assert [(path.name, path.read_text()) for path in Path("out").iterdir()] == [("samples.tsv", "theirs")]


def test_a_zarr_group_that_is_no_anndata_is_not_replaced():
    zarr.open_group("images.zarr", mode="w").create_array("picture", data=X)
    with pytest.raises(FileExistsError, match="not a zarr store of an AnnData"):
        wo.write(anndata.AnnData(X), "images.zarr", overwrite=True)


@ENDINGS
def test_overwriting_keeps_permissions_and_links(ending):
    wo.write(anndata.AnnData(X), real := Path("elsewhere", f"real.{ending}"))
    real.chmod(0o700)
    os.symlink(real, link := Path(f"link.{ending}"))
    wo.write(anndata.AnnData(2 * X), link, overwrite=True)
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == 0o700
    same(wo.read(real).X, 2 * X)


@pytest.mark.parametrize("name", ["a\rb", "a\nb", 'a"\tb'])
def test_our_own_tables_read_back_whatever_the_names(name):
    adata = anndata.AnnData(X)
    adata.obs_names, adata.var_names = [name, *adata.obs_names[1:]], [name, *adata.var_names[1:]]
    wo.write(adata, "in.h5ad")
    run("wrap", "in.h5ad", "-o", "out.tsv")
    again = wo.read("out.tsv", samples_in="rows")
    assert again.obs_names[0] == again.var_names[0] == name.replace("\r", "\n")  # text has one kind of line end
    close(again.X, wo.wrap(X))

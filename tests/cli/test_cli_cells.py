"""The commands on the counts of single cells."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import cells, close
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

COUNTS = ("--kind", "counts", "--within", "donor")


def run(*arguments, code=0):
    result = CliRunner().invoke(_app, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, depth = cells(900, 150, -1, module=35)
    adata = anndata.AnnData(sparse.csr_matrix(np.log1p(X)), layers={"counts": sparse.csr_matrix(X)})
    adata.obs_names, adata.var_names = "c" + adata.obs_names, "g" + adata.var_names
    adata.obs = adata.obs.assign(donor=np.tile(list("abcdef"), 150), ill=np.tile([True, False], 450), total=depth)
    adata.var["chosen"] = np.arange(150) < 90
    adata.write_h5ad("cells.h5ad")
    return adata


@pytest.mark.parametrize("on_disk", [False, True])
def test_modules_gives_what_the_function_gives(adata, on_disk, monkeypatch):
    monkeypatch.setattr("wrapomics.cli._reports.LAZY_ABOVE", 1000 if on_disk else 10**9)
    result = run(
        "modules", "cells.h5ad", *COUNTS, "--layer", "counts", "--depth", "total", "--mask-var", "chosen", "--json"
    )
    wo.tl.modules(adata, kind="counts", within="donor", layer="counts", depth="total", mask_var="chosen")
    assert [each["size"] for each in json.loads(result.stdout)["modules"]] == [adata.var["modules"].count()]
    close(anndata.read_h5ad("wrapomics-modules/result.h5ad").obs["modules_M1"], adata.obs["modules_M1"], 1e-5)
    assert pd.read_csv("wrapomics-modules/module_traits.tsv", sep="\t")["n"].tolist() == [6]
    run(
        "modules",
        "wrapomics-modules/result.h5ad",
        "--kind",
        "counts",
        "--layer",
        "counts",
        "--subject",
        "donor",
        "-o",
        "again",
    )
    assert set(pd.read_csv("again/module_traits.tsv", sep="\t")["trait"]) == {"ill", "total"}


def test_corr_takes_the_depth_before_the_mask_and_groups_from_a_sheet(adata, quiet):
    X = adata.layers["counts"]
    r, p = wo.corr(X, kind="counts", within=adata.obs["donor"].to_numpy(), pvalues=True)
    run("corr", "cells.h5ad", *COUNTS, "--layer", "counts", "--mask-var", "chosen", "-o", "all.tsv")
    close(pd.read_csv("all.tsv", sep="\t", index_col=0), r[:90, :90], 1e-5)
    adata.to_df("counts").T.to_csv("counts.csv")
    adata.obs.iloc[::-1].to_csv("sheet.csv")
    run("corr", "counts.csv", "--samples", "sheet.csv", *COUNTS, "--top", "2", "-o", "top.tsv")
    top = pd.read_csv("top.tsv", sep="\t")
    pairs = tuple(adata.var_names.get_indexer(top[name]) for name in ("variable", "neighbor"))
    close(top[["correlation", "pvalue"]].T, [r[pairs], p[pairs]], 1e-4)


@pytest.mark.parametrize("command", ["corr", "modules"])
def test_mistakes_are_named_in_the_words_of_the_command(adata, command):
    for arguments, message in {
        ("--kind", "none", "--depth", "total"): "leave out --kind",
        (*COUNTS, "--prepare", "counts"): "leave out --prepare",
        ("--kind", "counts", "--within", "patient"): "'patient'",
    }.items():
        assert message in run(command, "cells.h5ad", *arguments, "--force", code=1).stderr


def test_the_commands_find_the_counts_by_themselves(adata, quiet):
    counts = adata.layers.pop("counts")
    adata.X = counts.multiply(1e4 / counts.sum(axis=1)).tocsr().log1p()
    adata[:, :90].write_h5ad("logs.h5ad")
    assert run("corr", "logs.h5ad", "-o", "r.tsv").stderr.count("The rows are single cells") == 1
    expected = wo.corr(counts[:, :90], depth=counts.sum(axis=1).A1)
    np.testing.assert_allclose(pd.read_csv("r.tsv", sep="\t", index_col=0), expected, atol=1e-4)
    run("modules", "logs.h5ad", "-o", "found")
    result = anndata.read_h5ad("found/result.h5ad")
    assert result.uns["modules"]["params"]["counts_form"] == "ln"
    assert (result.var["modules"][:35] == "M1").all()
    assert "filled 0 gaps" in run("impute", "logs.h5ad", "-o", "imputed.tsv").stderr

import json
import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from export.studies import atlas, export, exported, genes, read_text, study
from helpers import close

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
STORED = Path(__file__).parents[1] / "stored"
TWO_GROUPS = ["ctrl", "drug"] * 6


def test_a_swap_gets_suggested_labels_and_nothing_is_changed_or_dropped():
    adata = study("counts", d=300, size=3, treatment=TWO_GROUPS, run=[1] * 6 + [2] * 6, colour=list("abc") * 4)
    adata.obs["treatment"] = given = ["drug", "ctrl", *TWO_GROUPS[2:]]
    design = wo.get.design(wo.scan(adata, batch="run", condition="treatment").adata)
    assert list(design) == ["use", "treatment", "suggested_treatment", "run", "library_size", "note"]
    assert (list(design["treatment"]), list(design["suggested_treatment"])) == (given, TWO_GROUPS)
    assert design["use"].all()
    assert list(design.index[design["note"].str.startswith("mislabelled")]) == ["s0", "s1"]
    assert list(design["run"].cat.categories) == ["1", "2"]
    close(design["library_size"] / design["library_size"].mean(), (t := adata.X[:, 30:].sum(axis=1)) / t.mean(), 0.12)


def test_controls_and_samples_without_a_label_are_not_used_and_blanks_are_gone(tmp_path):
    adata = study(size=0, treatment=[*TWO_GROUPS, None, "QC", "QC", "QC", "blank"], use=[*np.arange(17) * 1.1])
    adata.X = 1000 * 2**adata.X * np.where(np.arange(17) == 16, 0.001, 1)[:, None]
    adata.X[2, 3] = 0
    folder = exported(adata, tmp_path, covariates="use")
    design = read_text(folder / "design.tsv")
    assert list(design["note"][design["use"] == "False"]) == ["no condition", *["pooled QC"] * 3]
    close(design["use_in_sheet"].astype(float), adata.obs["use"][:16])
    values = pd.read_csv(folder / "values.tsv", sep="\t", index_col=0).T
    assert np.argwhere(values.isna()).tolist() == [[2, 3]]
    assert np.nanstd(values - np.log2(np.where(adata.X > 0, adata.X, np.nan)[:16]), axis=1).max() < 1e-9
    methods = (folder / "methods.txt").read_text()
    assert all(words in methods for words in (f"wrapomics {wo.__version__}", "1 blank", "Ritchie, M. E."))
    assert list(read_text(folder / "variables.tsv")) == ["variable", "in_blanks"]


def test_a_hidden_factor_is_given_only_where_the_samples_afford_it():
    adata = study(d=300, treatment=["ctrl", "drug"] * 8, donor=np.repeat(list("abcdefgh"), 2))
    hidden = np.random.default_rng(1).normal(size=16)
    adata.X += np.outer(hidden, np.random.default_rng(2).normal(0, 0.5, 300))
    alone = wo.scan(adata, condition="treatment", subject="").adata
    assert abs(np.corrcoef(wo.get.design(alone)["HF1"], hidden)[0, 1]) > 0.97
    assert "HF1" not in wo.get.design(alone[:10].copy())
    assert list(wo.get.design(wo.scan(adata, condition="treatment").adata)) == ["use", "treatment", "donor", "note"]


def test_changed_values_and_a_scan_without_a_condition_are_refused():
    adata = study(treatment=TWO_GROUPS)
    with pytest.raises(ValueError, match="not the result of a scan"):
        wo.get.design(adata)
    with pytest.raises(ValueError, match=r"Scan again with condition=.*'treatment'"):
        wo.get.design(wo.scan(adata).adata)
    scanned = wo.scan(adata, condition="treatment").adata
    scanned.X[:6] -= 0.5
    with pytest.raises(ValueError, match="changed since the scan"):
        wo.get.design(scanned)


def test_counts_are_exported_as_they_were_and_an_edit_survives_another_export(tmp_path):
    adata = study("counts", treatment=TWO_GROUPS, run=["1.1"] * 6 + ["1.10"] * 6)
    wo.write(wo.scan(adata, batch="run", condition="treatment").adata, tmp_path / "result.h5ad")
    folder = tmp_path / "test"
    assert "tests 'treatment'; adjusts for 'run'" in export(tmp_path, "-o", folder).stdout
    assert sorted(os.listdir(folder)) == ["design.tsv", "differential.R", "methods.txt", "values.tsv"]
    assert pd.read_csv(folder / "values.tsv", sep="\t", index_col=0).T.equals(adata.to_df().astype("int64"))
    assert set(read_text(folder / "design.tsv")["run"]) == {"'1.1", "'1.10"}
    first = (folder / "design.tsv").read_bytes()
    edited = first.decode().replace("True", "no", 1).encode("utf-16")
    (folder / "design.tsv").write_bytes(edited)
    (folder / "differential.tsv").write_text("of the edited design")
    assert "--force" in export(tmp_path, "-o", folder).stderr
    assert (folder / "design.tsv").read_bytes() == edited
    assert "design.old1.tsv" in export(tmp_path, "-o", folder, "--force").stderr
    assert [(folder / name).read_bytes() for name in ("design.old1.tsv", "design.tsv")] == [edited, first]
    assert not (folder / "differential.tsv").exists()
    (tmp_path / "design.tsv").write_text("the user's own")
    assert export(tmp_path, "-o", tmp_path, "--force").exit_code == 1
    assert "no result of a scan" in export(folder).stderr


def test_each_cell_type_has_its_own_folder_genes_and_suggestions(tmp_path):
    sums = atlas()
    wo.write(wo.scan(sums, cell_type="type", condition="treatment").adata, tmp_path / "result.h5ad")
    export(tmp_path, "-o", folder := tmp_path / "test")
    assert sorted(os.listdir(folder)) == ["B", "T_NK"]
    values = pd.read_csv(folder / "T_NK" / "values.tsv", sep="\t", index_col=0).T
    assert values.equals(sums[8:, genes(290)].to_df().astype("int64"))
    scanned = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert list(wo.get.design(scanned, cell_type="T/NK")["suggested_treatment"][:3]) == ["drug", "ctrl", "ctrl"]
    assert list(wo.get.design(scanned).loc["B", "treatment"]) == TWO_GROUPS[:8]
    one = json.loads(export(tmp_path, "-o", tmp_path / "one", "--cell-type", "B", "--json").stdout)
    assert str(tmp_path / "one" / "design.tsv") in one["outputs"]
    assert "'B', 'T/NK'" in export(tmp_path, "--cell-type", "T").stderr


@pytest.mark.parametrize("name", ["scan-format-1.h5ad", "scan-format-2.h5ad"])
def test_the_scan_of_an_earlier_release_is_exported(name, tmp_path):
    assert export(STORED / name, "-o", tmp_path).exit_code == 0
    assert {"group", "run", "library_size"} <= set(read_text(tmp_path / "design.tsv"))
    values = pd.read_csv(tmp_path / "values.tsv", sep="\t", index_col=0).T
    close(values, anndata.read_h5ad(STORED / name).layers["original"])


def test_a_stored_atlas_keeps_its_roles_and_its_suggestions():
    design = wo.get.design(anndata.read_h5ad(STORED / "suggested-format-2.h5ad")).loc["T/NK"]
    assert [list(design[name][:2]) for name in ("treatment", "suggested_treatment")] == [
        ["ctrl", "drug"],
        ["drug", "ctrl"],
    ]


def test_the_donors_of_an_earlier_scan_are_recognised_and_doses_keep_their_spelling():
    scanned = anndata.read_h5ad(STORED / "scan-format-2.h5ad")
    scanned.obs["patient"], scanned.obs["group"] = np.repeat(list("abcdefghijkl"), 2), [10, 0, 1.5] * 8
    design = wo.get.design(scanned)
    assert (design["patient"].nunique(), list(design["group"].cat.categories)) == (12, ["0", "1.5", "10"])


def test_the_atlas_of_an_earlier_release_is_refused_with_a_remedy_that_works(tmp_path):
    assert "Scan this result again, with --cell-type" in export(STORED / "sums-format-1.h5ad", "-o", tmp_path).stderr
    sums = anndata.read_h5ad(STORED / "sums-format-1.h5ad")
    sums.obs["treatment"] = np.where(pd.factorize(sums.obs["donor"])[0] % 2, "a", "b")
    assert len(wo.get.design(wo.scan(sums, cell_type="type", condition="treatment").adata)) == 20

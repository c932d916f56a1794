"""A scan of single cells, by donor and cell type."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")
BY_TYPE = {"pseudobulk": "donor", "cell_type": "type"}
TYPES = ["B", "NK", "T <b>"]


def cells_of(change=None, sizes=None):
    """Sixteen donors in two runs. ``change`` may alter the rates, of shape (donors, types, genes), in place."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.7, 1.5, (1, 3, 300)) * rng.lognormal(0, 0.1, (16, 3, 300))
    rates[:, :, 0] = 5
    if change:
        change(rates)
    sizes = rng.integers(40, 80, (16, 3)) if sizes is None else sizes
    donor, kind = np.divmod(np.repeat(np.arange(48), sizes.ravel()), 3)
    obs = {"donor": [f"d{at:02d}" for at in donor], "type": np.array(TYPES)[kind], "run": (donor % 2).astype(str)}
    return anndata.AnnData(sparse.csr_matrix(rng.poisson(rates[donor, kind]).astype(np.float32)), obs=obs)


@pytest.fixture
def scan(tmp_path):
    def summary(*data, **options):
        wo.scan(*data, **options).write(tmp_path, overwrite=True)
        return json.loads((tmp_path / "summary.json").read_text())

    return summary


def to_do(summary):
    return [
        (each["kind"], each["cell_type"], each["samples"]) for each in summary["details"] if each["level"] != "note"
    ]


def test_a_clean_study_is_clear(scan):
    assert "no problem" in scan(cells_of(), **BY_TYPE, batch="run")["verdict"]


def test_a_batch_effect_and_a_lost_gene_are_found_in_their_type(scan, tmp_path):
    def change(rates):
        rates[::2, 1, 1:40] /= 2
        rates[5, 2, 0] = 0

    summary = scan(cells_of(change), **BY_TYPE, batch="run")
    assert (to_do(summary), summary["status"]) == ([("batch", "NK", [])], "look")
    flagged = pd.read_csv(tmp_path / "flagged_cells.tsv", sep="\t", dtype=str)
    assert flagged.loc[0, ["sample", "cell_type", "variable"]].tolist() == ["d05", "T <b>", "0"]
    samples = pd.read_csv(tmp_path / "samples.tsv", sep="\t")
    assert (list(samples)[:2], len(samples)) == (["sample", "cell_type"], 48)
    assert anndata.read_h5ad(tmp_path / "result.h5ad")["d05_T <b>", "0"].layers["flags"].sum() == -1


def test_a_donor_who_is_off_in_every_type_is_one_finding(scan):
    def change(rates):
        rates[3] *= np.random.default_rng(1).lognormal(0, 0.6, 300)

    summary = scan(cells_of(change), **BY_TYPE)
    assert to_do(summary) == [("outlier", None, ["d03"])]
    assert summary["verdict"] == "Deal with 1 sample before you analyse this study."


def test_the_shares_of_the_types_are_checked(scan):
    sizes = np.full((16, 3), 60)
    sizes[4, 0] = 900
    assert to_do(scan(cells_of(sizes=sizes), **BY_TYPE)) == [("composition", None, ["d04"])]
    sizes[::2, 0] = 120
    assert to_do(scan(cells_of(sizes=sizes), **BY_TYPE, batch="run")) == [("batch", None, [])]


@pytest.mark.parametrize("rare", [[0], [0, 1, 2]])
def test_a_type_with_too_few_donors_is_unchecked(scan, rare):
    sizes = np.full((16, 3), 30)
    sizes[:, rare] = np.r_[10, 10, np.full(14, 8)][:, None]
    summary = scan(cells_of(sizes=sizes), **BY_TYPE, batch="run")
    assert [each["cell_type"] for each in summary["details"] if each["kind"] == "unchecked"] == TYPES[: len(rare)]
    assert "cell types could not be checked" in summary["verdict"]


def test_cells_are_not_taken_for_samples():
    cells = cells_of()
    cells.obs = cells.obs.rename(columns={"type": "leiden", "donor": "patient_id"})
    with pytest.raises(ValueError, match="pseudobulk='patient_id' and cell_type='leiden'"):
        wo.scan(cells, batch="run")
    assert wo.scan(cells[:120], pseudobulk="").adata.n_obs == 120


def test_sparse_counts_of_taxa_are_not_taken_for_cells():
    samples = cells_of()[:120].copy()
    with pytest.raises(ValueError, match="look like single cells"):
        wo.scan(samples)
    samples.var_names = [f"OTU_{at}" for at in range(samples.n_vars)]
    assert wo.scan(samples).adata.n_obs == 120


def test_without_types_each_donor_is_one_sum():
    result = wo.scan(cells_of(), pseudobulk="donor", batch="run")
    assert list(result.adata.obs_names) == [f"d{at:02d}" for at in range(16)]
    assert result.adata.uns["qc"]["params"]["n_cells"] == "n_cells"


def test_a_donor_in_two_conditions_is_two_samples(scan):
    cells = cells_of()
    cells.obs["treated"] = np.arange(cells.n_obs) % 2 == 0
    summary = scan(cells, **BY_TYPE, condition="treated")
    assert summary["n_samples"] == 32
    assert "each combination is a sample" in " ".join(summary["steps"])


@pytest.mark.parametrize("size", ["psbulk_n_cells", None])
def test_sums_of_another_tool_lose_their_empty_rows(scan, size):
    sums = wo.get.pseudobulk(cells_of(), "donor", "type")
    obs = sums.obs.rename(columns={"n_cells": size}) if size else sums.obs.drop(columns="n_cells")
    sums = anndata.AnnData(sums.X * (np.arange(48) != 4)[:, None], obs=obs)
    summary = scan(sums, cell_type="type", batch="run")
    assert [each["samples"] for each in summary["details"] if each["kind"] == "sparse"] == [["d01_NK"]]
    assert (summary["n_samples"], summary["status"]) == (16, "note")


def test_many_empty_rows_are_named_and_left_out():
    sums = wo.get.pseudobulk(cells_of(), "donor")
    table = pd.concat([sums.to_df(), 0 * sums.to_df().add_prefix("no ", axis=0)])
    result = wo.scan(table)
    assert (result.adata.n_obs, "'no d00'" in result.findings[0]) == (16, True)


def test_the_command_reads_a_sheet_of_donors_and_the_counts_in_raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = cells_of(lambda rates: np.multiply(rates[:8, 0, :40], 2, out=rates[:8, 0, :40]))
    cells.raw = cells
    cells.X = cells.X.log1p()
    cells.write_h5ad("cells.h5ad")
    pd.DataFrame({"id": [f"d{at:02d}" for at in range(16)], "day": np.arange(16) // 8}).to_csv("s.csv", index=False)
    command = "scan cells.h5ad --samples s.csv --pseudobulk donor --cell-type type --batch day --json"
    printed = json.loads(CliRunner().invoke(_app, command.split()).stdout)
    assert to_do(printed) == [("batch", "B", [])]
    assert wo.scan(cells, "s.csv", **BY_TYPE, batch="day").findings[1:] == printed["findings"][1:]


def test_a_sum_that_was_dropped_for_few_cells_is_not_taken_for_none(scan):
    sizes = np.full((16, 3), 60)
    sizes[:, 0] = np.r_[8, np.full(15, 14)]
    cells = cells_of(sizes=sizes)
    cells.obs = cells.obs.rename(columns={"donor": "id"})
    summary = scan(wo.scan(cells, pseudobulk="id", cell_type="type").adata, cell_type="type")
    assert (to_do(summary), summary["n_samples"]) == ([], 16)


def test_the_sums_of_scanpy_are_taken(scan):
    sums = pytest.importorskip("scanpy").get.aggregate(cells_of(), ["donor", "type"], "sum")
    assert scan(sums, cell_type="type")["cell_types"] == TYPES


def test_gaps_among_the_cells_neither_rename_nor_split_a_donor():
    cells = cells_of()
    cells.obs["donor"] = cells.obs["donor"].str[1:].astype(int).mask(np.arange(cells.n_obs) % 50 == 0)
    cells.obs["run"] = cells.obs["run"].mask(np.arange(cells.n_obs) % 49 == 0)
    sheet = pd.DataFrame({"age": range(16)}).rename(index=str)
    assert list(wo.scan(cells, sheet, pseudobulk="donor", batch="run").adata.obs_names) == list(sheet.index)

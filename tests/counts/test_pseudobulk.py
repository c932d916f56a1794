"""Sums of single cells by donor and type."""

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from helpers import same
from scipy import sparse

import wrapomics as wo


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"donor": rng.choice(list("abc"), 600), "type": rng.choice(["B", "T"], 600)}).rename(index=str)
    obs["age"] = obs["donor"].map({"a": 30, "b": 40, "c": np.nan})
    return anndata.AnnData(sparse.csr_matrix(rng.poisson(0.5, (600, 40)).astype(np.float32)), obs=obs)


def expected(cells, keys=("donor", "type")):
    return cells.to_df().groupby([cells.obs[key].to_numpy() for key in keys]).sum().to_numpy()


def by_columns(X):
    return dask.array.from_array(X.tocsc(), chunks=(-1, 16), asarray=False)


def in_chunks(X):
    return dask.array.from_array(X, chunks=(7, 25), asarray=False)


@pytest.mark.parametrize(
    "container", [sparse.csr_matrix, sparse.csc_array, lambda X: X.toarray().astype(int), in_chunks, by_columns]
)
def test_sums_are_those_of_pandas(cells, container):
    truth, cells.X = expected(cells), container(cells.X)
    sums = wo.get.pseudobulk(cells, "donor", "type")
    same(sums.X, truth)
    assert list(sums.obs_names) == ["a_B", "a_T", "b_B", "b_T", "c_B", "c_T"]
    same(sums.obs["n_cells"], cells.obs.groupby(["donor", "type"]).size())
    same(sums.obs["age"], [30, 30, 40, 40, np.nan, np.nan])


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_a_store_on_disk_gives_the_same_sums_and_they_can_be_saved(cells, tmp_path, name):
    wo.write(cells, tmp_path / name)
    sums = wo.get.pseudobulk(wo.read(tmp_path / name, lazy=True, verbose=False), ["donor", "type"])
    wo.write(sums, tmp_path / f"summed_{name}")
    same(wo.read(tmp_path / f"summed_{name}", verbose=False).X, expected(cells))


def test_what_is_left_out_is_said(cells):
    cells = cells[(cells.obs["donor"] != "a") | (cells.obs["type"] != "B")].copy()
    cells.obs.loc[cells.obs_names[:3], "donor"] = [None, "", "rare"]
    cells.obs["reads"] = np.arange(cells.n_obs)
    with pytest.warns(wo.WrapomicsWarning, match="2 cells without a label.*under 10 cells: 'rare_.*vary.*'reads'"):
        sums = wo.get.pseudobulk(cells, "donor", "type")
    same(sums.X, expected(cells[3:]))
    assert (list(sums.obs), sums.uns["pseudobulk"]["n_unlabelled"]) == (["donor", "type", "age", "n_cells"], 2)


@pytest.mark.parametrize("place", ["layers['counts']", ".raw"])
def test_the_counts_are_found_beside_logs(cells, place):
    truth = expected(cells)
    if place == ".raw":
        cells.raw = cells
        cells = cells[:, :10].copy()
    else:
        cells.layers["counts"] = cells.X.copy()
    cells.X = cells.X.log1p()
    with pytest.warns(wo.WrapomicsWarning, match="Took the raw counts from"):
        sums = wo.get.pseudobulk(cells, "donor", "type")
    same(sums.X, truth)
    assert sums.uns["pseudobulk"]["source"] == place


@pytest.mark.parametrize(("value", "cause"), [(0.5, "fractions"), (-1, "negative"), (np.nan, "missing")])
@pytest.mark.parametrize("row", [0, 599])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_other_values_are_refused_wherever_they_are(cells, value, cause, row, container):
    cells.X = cells.X.toarray()
    cells.X[row, 0] = value
    cells.X = container(cells.X)
    with pytest.raises(ValueError, match=f"{cause}.*raw counts. Keep them"):
        wo.get.pseudobulk(cells, "donor", "type")


def test_a_sum_of_few_cells_is_noisy_and_no_outlier():
    rng = np.random.default_rng(0)
    sizes = np.r_[12, 15, 20, 30, rng.integers(100, 600, 26)]
    counts = rng.poisson(sizes[:, None] * rng.gamma(1, 0.5, 800) * rng.lognormal(0, 0.1, (30, 800)))
    counts[10] = rng.poisson(counts[10] * rng.lognormal(0, 0.5, 800))
    sums = anndata.AnnData(counts.astype(float), obs={"size": sizes})
    wo.tl.sample_qc(sums)
    assert sums.obs["qc_severity"].iloc[0] == "clear"
    wo.tl.sample_qc(sums, n_cells="size")
    assert sums.obs["qc_problem"].dropna().to_dict() == {"10": "outlier"}

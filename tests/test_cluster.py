"""On a real cluster of two processes."""

import json
import os
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import anndata
import dask
import dask.array as da
import distributed
import numpy as np
import pandas as pd
import pytest
from helpers import cells, close, modules, same
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics._matrix import as_matrix
from wrapomics.cli import _app

pytestmark = pytest.mark.slow

X = modules(600, 40)


@contextmanager
def new_client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    with new_client() as client:
        yield client


def watched(action):
    """X, with ``action()`` called whenever its fourth chunk is read."""

    def read(block, block_id=None):
        if block_id[0] == 3:
            action()
        return block

    return da.from_array(X, (100, -1)).map_blocks(read, meta=X[:0])


def test_a_backed_file_goes_through_the_workers_and_to_zarr(client, tmp_path):
    anndata.AnnData(sparse.csr_matrix(X)).write_h5ad(tmp_path / "in.h5ad")
    adata = anndata.read_h5ad(tmp_path / "in.h5ad", backed="r")
    wo.pp.wrap(adata)
    wo.tl.fastddc(adata, calibrated=True)
    wo.write(adata, tmp_path / "out.zarr")
    saved = anndata.read_zarr(tmp_path / "out.zarr")
    same(saved.layers["wrapped"], wo.wrap(X))
    close(saved.layers["ddc_pvalues"], wo.fastddc(X, calibrated=True).pvalues)


def test_the_workers_compare_two_groups(client):
    values, options = modules(60, 300), {"between": np.arange(60) % 2, "fdr": 1, "top": 500}
    pd.testing.assert_frame_equal(wo.pairs(da.from_array(values, (30, 200)), **options), wo.pairs(values, **options))


def test_the_model_is_one_task_of_the_graph(client):
    model = wo.fastddc(X).model
    residuals = model.apply(da.from_array(X, (50, -1))).residuals
    assert sum(key[0].startswith("model-") for key in residuals.dask) == 1
    close(residuals, model.apply(X).residuals)


def test_a_worker_that_dies_in_mid_run_changes_nothing(client, tmp_path):
    def die_once(mark):
        if not mark.exists():
            mark.touch()
            os._exit(1)

    mark = tmp_path / "alive"
    mark.touch()
    adata = anndata.AnnData(watched(partial(die_once, mark)))
    for step in (wo.tl.fastddc, partial(wo.write, path=tmp_path / "out.zarr")):
        client.wait_for_workers(2)
        mark.unlink()
        step(adata)
        assert mark.exists()
    saved, expected = anndata.read_zarr(tmp_path / "out.zarr"), wo.fastddc(X)
    close(saved.layers["ddc_residuals"], expected.residuals)
    close(saved.obs["ddc_score"], expected.row_scores)


@pytest.mark.parametrize("name", ["out.zarr", "out.h5ad"])
def test_an_interrupted_write_leaves_nothing_new_and_the_old_whole(client, name, tmp_path):
    wo.write(anndata.AnnData(X), tmp_path / name)
    adata = wo.read(tmp_path / name, lazy=True)
    adata.layers["failing"] = watched(partial(Path("/no/such/file").read_text))
    for target in (name, "new-" + name):
        with pytest.raises(FileNotFoundError):
            wo.write(adata, tmp_path / target, overwrite=True)
    assert [path.name for path in tmp_path.iterdir() if not path.name.startswith(".incomplete")] == [name]
    same(wo.read(tmp_path / name).X, X)


def test_scan_runs_on_the_cluster(client, tmp_path):
    counts = anndata.AnnData(sparse.csr_matrix(np.random.default_rng(0).poisson(2 ** (4 + X.clip(-4, 4) / 2))))
    counts.obs["run"] = np.arange(600) % 2
    counts.write_zarr(tmp_path / "in.zarr")
    summaries = []
    for name, more in (("local", []), ("cluster", ["--scheduler", client.scheduler.address])):
        arguments = ["scan", str(tmp_path / "in.zarr"), "--batch", "run", "--json", "-o", str(tmp_path / name), *more]
        result = CliRunner().invoke(_app, arguments)
        assert result.exit_code == 0, result.stderr
        summaries.append(json.loads(result.stdout)["findings"])
    assert summaries[0] == summaries[1]
    close(
        *(anndata.read_h5ad(tmp_path / name / "result.h5ad").layers["ddc_residuals"] for name in ("local", "cluster"))
    )


def test_single_cells_give_one_answer_in_memory_on_disk_and_on_a_cluster(tmp_path, quiet):
    def read(block, log, block_id=None):
        if block_id[0] == 3:
            with log.open("a") as file:
                file.write("x")
            if log.stat().st_size == 4:  # the reading for the products
                os._exit(1)
        return sparse.csr_matrix(block)

    counts, depth = cells(3000, 200, -1, module=40)
    anndata.AnnData(sparse.csr_matrix(counts)).write_zarr(tmp_path / "cells.zarr")
    chunked = da.from_array(counts, (500, -1)).map_blocks(read, log=tmp_path / "log", meta=sparse.csr_matrix((0, 0)))
    options = {"kind": "counts", "depth": depth, "within": np.arange(3000) % 4}
    pairs, found = wo.corr(counts, pvalues=True, **options), wo.modules(counts, **options)

    def check(given):
        close(np.array(wo.corr(given, pvalues=True, **options)), np.array(pairs), 1e-4)
        again = wo.modules(given, **options)
        assert again.labels.equals(found.labels)
        close(again.eigengenes, found.eigengenes, 1e-4)

    with dask.config.set(scheduler="threads"):
        assert not as_matrix(chunked).is_on_cluster
        check(wo.read(tmp_path / "cells.zarr", lazy=True, verbose=False).X)
    with new_client():  # of its own, since a worker that dies is not always replaced
        assert as_matrix(chunked).is_on_cluster
        check(chunked)
    assert (tmp_path / "log").stat().st_size > 4


def test_the_sums_of_cells_are_those_in_memory(client):
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(0.5, (600, 40)))
    obs = {"donor": (np.arange(600) % 7).astype(str)}
    lazy = anndata.AnnData(da.from_array(counts, (50, -1), asarray=False), obs=obs)
    same(wo.get.pseudobulk(lazy, "donor").X, wo.get.pseudobulk(anndata.AnnData(counts, obs=obs), "donor").X)


def test_pairs_are_tested_by_the_workers_though_one_dies(tmp_path, quiet):
    class Fatal(distributed.WorkerPlugin):
        def setup(self, worker):
            from wrapomics._pairs import blocks

            def count_or_die(*operands, count=blocks.count_products):
                with (tmp_path / "log").open("a") as file:
                    file.write("x")
                return os._exit(1) if (tmp_path / "log").stat().st_size == 3 else count(*operands)

            blocks.count_products = count_or_die

    values = modules(60, 700)
    values[:5, :20], values[:, 30] = np.nan, values[:, 30] > 0
    lazy = da.from_array(values, (30, 200))
    with new_client() as client:
        client.register_plugin(Fatal())
        found = [wo.pairs(lazy, top=500), wo.pairs(lazy, values[:, 25:35] + values[:, :10], progress=True)]
    assert (tmp_path / "log").stat().st_size > 6
    pd.testing.assert_frame_equal(found[0], wo.pairs(values, top=500))
    pd.testing.assert_frame_equal(found[1], wo.pairs(values, values[:, 25:35] + values[:, :10]))
    assert found[0].attrs["passed"] == wo.pairs(values).attrs["passed"]

"""Every kind of container gives the answer of an array in memory."""

import anndata
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import close, dense, same, with_zeros
from scipy import sparse

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
X = with_zeros()
X[5, 1], X[40:44, 2] = np.nan, np.nan


def chunked(chunks, kind=np.asarray):
    return lambda _: anndata.AnnData(da.from_array(X, chunks).map_blocks(kind, meta=kind(X[:0, :0])))


def stored(ending, kind, opener):
    def make(folder):
        getattr(anndata.AnnData(kind(X)), f"write_{ending}")(folder / f"in.{ending}")
        return opener(folder / f"in.{ending}")

    return make


CONTAINERS = {
    "csr": lambda _: anndata.AnnData(sparse.csr_matrix(X)),
    "dask by rows": chunked((50, -1)),
    "dask by columns": chunked((-1, 7)),
    "dask, uneven": chunked(((1, 70, 0, 49), (30, 6))),
    "dask csr": chunked((50, -1), sparse.csr_matrix),
    "dask csc": chunked((-1, 10), sparse.csc_matrix),
    "dask csr arrays in tiles": chunked((64, 20), sparse.csr_array),
    "backed": stored("h5ad", np.asarray, lambda path: anndata.read_h5ad(path, backed="r")),
    "backed csc, writable": stored("h5ad", sparse.csc_matrix, lambda path: anndata.read_h5ad(path, backed="r+")),
    "read_lazy h5ad csr": stored("h5ad", sparse.csr_matrix, anndata.experimental.read_lazy),
    "read_lazy zarr": stored("zarr", np.asarray, anndata.experimental.read_lazy),
    "wo.read zarr csr": stored("zarr", sparse.csr_matrix, lambda path: wo.read(path, lazy=True)),
}


@pytest.fixture(params=CONTAINERS)
def adata(request, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        yield CONTAINERS[request.param](tmp_path)


def analysed(result, name):
    return dense(getattr(result, name))[:, result.status == "ok"]


FUNCTIONS = [
    lambda data: np.array(wo.loc_scale(data, fit_rows=70)),
    wo.wrap,
    lambda data: wo.wrap(data, transform="spearman"),
    wo.corr,
    lambda data: wo.corr(data, X[:, 0], pairwise=True),
    lambda data: wo.cov(data, fit_rows=70),
    lambda data: wo.neighbors(data, k=3).correlations,
    lambda data: wo.pca(data, n_comps=3).scores,
    lambda data: wo.pca(X, n_comps=3).residuals(data),
    lambda data: analysed(wo.fastddc(data, fit_rows=70), "residuals"),
    lambda data: wo.fastddc(data, calibrated=True, fdr=0.1).flags,
    lambda data: wo.fastddc(X).model.apply(data).imputed,
]


def test_functions(adata):
    for function in FUNCTIONS:
        close(function(adata.X), function(X), 1e-8)


def workflow(adata):
    adata.obs["run"] = np.arange(120) % 3
    wo.pp.wrap(adata)
    wo.tl.fastddc(adata, fit_rows=100)
    wo.pp.impute(adata)
    wo.tl.pca(adata, n_comps=3)
    wo.tl.coexpression(adata, k=3)
    wo.tl.batch_effects(adata, "run", n_permutations=99)
    return wo.get.flagged_cells(adata), wo.pl.cellmap(adata, groupby="run", show=False).images[0].get_array()


@pytest.mark.parametrize("ending", ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
def test_the_anndata_workflow_stays_lazy_and_streams_to_disk(adata, ending, tmp_path):
    expected = anndata.AnnData(X.copy())
    (cells, image), (true_cells, true_image) = workflow(adata), workflow(expected)
    close(cells.iloc[:, 2:], true_cells.iloc[:, 2:])
    close(image, true_image, 1e-6)
    assert isinstance(adata.layers["ddc_residuals"], da.Array) or sparse.issparse(adata.X)
    wo.write(adata, tmp_path / f"out.{ending}")
    saved = wo.read(tmp_path / f"out.{ending}")
    same(saved.X, X)
    for name in ("wrapped", "imputed", "ddc_flags"):
        close(saved.layers[name], expected.layers[name])
    close(saved.obs["ddc_score"], expected.obs["ddc_score"])
    close(saved.obsm["X_pca"], expected.obsm["X_pca"], 1e-8)
    close(saved.varp["coexpression"], expected.varp["coexpression"])
    for name in ("pvalue", "variance_share"):
        assert saved.uns["batch_effects"][name] == pytest.approx(expected.uns["batch_effects"][name])
    if ending == "zarr":
        own = anndata.AnnData(layers={name: adata.layers[name] for name in ("wrapped", "ddc_flags")})
        if not sparse.issparse(getattr(adata.X, "_meta", None)) or adata.X.numblocks[1] == 1:
            own.write_zarr(tmp_path / "anndata.zarr")
            close(anndata.read_zarr(tmp_path / "anndata.zarr").layers["ddc_flags"], expected.layers["ddc_flags"])


@pytest.mark.parametrize(("shape", "chunks"), [((40, 3000), (-1, 500)), ((40, 3000), (8, -1)), ((9000, 600), (-1, -1))])
@pytest.mark.slow
def test_wide_data_and_chunks_too_large_for_one_part(shape, chunks):
    values = wo.datasets.simulate(*shape).X.astype(np.float32)
    lazy = da.from_array(values, chunks)
    same(wo.wrap(lazy), wo.wrap(values))
    close(wo.pca(lazy, n_comps=2).scores, wo.pca(values, n_comps=2).scores, 1e-4)
    close(wo.fastddc(lazy, search="exact").residuals, wo.fastddc(values, search="exact").residuals, 1e-5)


def test_a_lazy_vector_and_unknown_chunks():
    vector = da.from_array(X[:, 0], 50)
    same(wo.wrap(vector), wo.wrap(X[:, 0]))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        wo.wrap(vector[vector > 0])


def test_a_plot_reads_only_the_chunks_of_its_variables():
    adata, seen = anndata.AnnData(X.copy()), set()
    wo.tl.fastddc(adata)

    def watch(block, block_id=None):
        seen.add(block_id[1])
        return block

    adata.layers["ddc_residuals"] = da.from_array(adata.layers["ddc_residuals"], (-1, 6)).map_blocks(watch, meta=X[:0])
    wo.pl.cellmap(adata, var_names=["7", "8"], show=False)
    assert seen == {1}


@pytest.mark.parametrize("container", [np.asarray, pd.Series])
@pytest.mark.parametrize("method", ["cellmcd", "macropca", "outliers", "fastddc", "pca"])
def test_a_fit_of_a_vector_takes_a_new_vector_for_one_variable(method, container):
    x = np.random.default_rng(0).normal(size=80)
    new = np.array([0.1, 30, -0.2])
    of_vector, of_column = (getattr(wo, method)(each) for each in (container(x), x[:, None]))
    found, expected = of_vector.apply(container(new)), of_column.apply(new[:, None])
    if method == "pca":
        close(np.asarray(found), expected)
    else:
        assert isinstance(found.flags, type(container(x)))
        same(np.asarray(found.flags), expected.flags[:, 0])
        assert method == "macropca" or found.flags.tolist() == [0, 1, 0]  # one component leaves no residual

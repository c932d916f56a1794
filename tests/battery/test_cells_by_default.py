"""Single cells get the right answer without options, at every stage of scanpy's pipeline."""

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import cells, close, dense
from scipy import sparse

import wrapomics as wo

pytestmark = pytest.mark.usefixtures("quiet")
STAGES = ["raw", "normalised", "logged", "cut", "scaled"]
CHOSEN = 150


def study(n=600, d=400, module=30, seed=0):
    X, _ = cells(n, d, -0.5, module=module, seed=seed)
    adata = anndata.AnnData(sparse.csr_matrix(X, dtype=np.float32))
    adata.obs_names, adata.var_names = "c" + adata.obs_names, "G" + adata.var_names
    return adata


def totals(adata):
    return np.ravel(adata.X.sum(axis=1))


def at_stage(adata, stage, keeps=()):
    adata, last = adata.copy(), STAGES.index(stage)
    if "obs" in keeps:
        adata.obs["n_counts"] = totals(adata)
    if "layer" in keeps:
        adata.layers["umis"] = adata.X.copy()
    if last >= 1:
        sc.pp.normalize_total(adata)
    if last >= 2:
        sc.pp.log1p(adata)
    if last >= 3:
        adata.raw = adata if "raw" in keeps else None
        adata.var["highly_variable"] = np.arange(adata.n_vars) < CHOSEN
        adata = adata[:, :CHOSEN].copy()
    if last >= 4:
        adata.X = dense(adata.X)
        sc.pp.scale(adata)
    return adata


def graph(adata, **options):
    return dense(wo.tl.coexpression(adata, k=adata.n_vars, copy=True, **options).varp["coexpression"])[:CHOSEN, :CHOSEN]


@pytest.fixture(scope="module")
def expected():
    adata = study()
    return wo.corr(adata.X[:, :CHOSEN], kind="counts", depth=totals(adata)) - np.eye(CHOSEN)


@pytest.mark.parametrize("keeps", [(), ("layer",), ("raw",), ("layer", "obs")])
@pytest.mark.parametrize("stage", STAGES)
def test_every_stage_gives_the_correlations_of_the_counts(expected, stage, keeps, capsys):
    adata = at_stage(study(), stage, keeps)
    close(graph(adata), expected, 1e-4)
    assert capsys.readouterr().err.count("The rows are single cells") == 1
    close(graph(adata, kind="counts", progress=False), expected, 1e-4)
    assert not capsys.readouterr().err


def test_the_origin_is_recorded_and_can_be_saved(tmp_path):
    adata = at_stage(study(), "scaled", ("layer", "obs"))
    wo.tl.modules(adata, min_size=20)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    params = anndata.read_h5ad(tmp_path / "cells.h5ad").uns["modules"]["params"]
    assert (params["kind"], params["counts_in"], list(params["depth"])) == ("counts", "layers/umis", ["n_counts"])
    assert set(adata.var["modules"].dropna().index) >= {f"G{at}" for at in range(30)}


@pytest.mark.parametrize("change", [np.array, np.log1p, lambda x: np.log2(1 + x), lambda x: np.log10(1 + x).round(3)])
@pytest.mark.parametrize("container", [np.array, lambda x: da.from_array(x, (250, -1)).map_blocks(sparse.csr_matrix)])
def test_a_bare_matrix_of_some_genes_carries_its_counts_and_depths(expected, change, container):
    adata = study()
    values = change(1e4 * dense(adata.X) / totals(adata)[:, None])[:, :CHOSEN]
    close(wo.corr(container(values)) - np.eye(CHOSEN), expected, 0.02)


def test_a_few_markers_are_recovered_by_the_depths(expected):
    markers = at_stage(study(), "logged", ("obs",))[:, :3].copy()
    close(graph(markers), expected[:3, :3], 1e-4)
    frame = markers.to_df()
    close(wo.corr(frame["G0"], frame["G1"], depth=markers.obs["n_counts"]), expected[0, 1], 1e-4)


def test_logs_on_disk_give_the_same(expected, tmp_path):
    at_stage(study(), "scaled", ("raw",)).write_h5ad(tmp_path / "cells.h5ad")
    for adata in (wo.read(tmp_path / "cells.h5ad", lazy=True), anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")):
        wo.tl.coexpression(adata, k=CHOSEN)
        close(dense(adata.varp["coexpression"]), expected, 1e-4)


@pytest.mark.parametrize("column", [np.log, np.sort, lambda x: x // 10, lambda x: 0 * x + 10_000])
def test_a_column_that_is_no_depth_is_passed_over(expected, column):
    adata = at_stage(study(), "cut", ("layer",))
    adata.obs["total_counts"] = column(totals(study()))
    close(graph(adata), expected, 1e-4)


def test_the_counts_of_another_matrix_are_passed_over(expected):
    adata = at_stage(study(), "logged")
    adata.layers["unspliced_counts"] = study(seed=1).X
    close(graph(adata), expected, 1e-4)


def test_cells_without_counts_or_depths_are_refused():
    scaled, cut = at_stage(study(), "scaled"), study()[:, :CHOSEN].copy()
    scaled.var, cut.var["highly_variable"] = scaled.var[[]], True
    with pytest.raises(ValueError, match=r"scaled or corrected.*layers\['counts'\]"):
        wo.tl.modules(scaled)
    with pytest.raises(ValueError, match=r"genes were removed.*depth="):
        wo.tl.modules(cut)
    for function in (wo.corr, wo.pca, wo.cov):
        with pytest.raises(ValueError, match="kind='none'"):
            function(scaled.X)
    close(wo.corr(scaled.X, kind="none", transform="pearson"), np.corrcoef(scaled.X.T), 1e-4)


def test_plots_read_the_counts_too(expected):
    raw, scaled = study(), at_stage(study(), "scaled", ("raw",))
    images = []
    for adata in (raw, scaled):
        drawn = wo.pl.corr(adata, var_names=["G0", "G1", "G99"], cluster=False, show=False).images[0].get_array()
        close(drawn[2, :2], expected[99, :2], 1e-4)
    for stage in ("raw", "logged"):
        images.append(wo.pl.module(wo.tl.modules(at_stage(raw, stage), min_size=20, copy=True), "M1", show=False))
    close(*(each[1].images[0].get_array() for each in images), 1e-4)


def other_tables():
    rng, shape = np.random.default_rng(0), (600, 120)
    is_present = rng.random(shape) < 0.4
    shares = rng.dirichlet(rng.lognormal(-3, 1.5, 120), 600)
    return {
        "questionnaire": rng.binomial(4, rng.beta(1, 3, (600, 1)), shape),
        "extra zeros": rng.poisson(4, shape) * is_present,
        "amounts": (rng.lognormal(1, 1, shape) * is_present).round(1),
        "microbiome": rng.poisson(rng.lognormal(7, 0.5, (600, 1)) * shares),
        "named taxa": pd.DataFrame(cells(*shape)[0]).add_prefix("OTU_"),
        "visits": pd.DataFrame(cells(600, 25)[0]).add_prefix("visits in month "),
    }


@pytest.mark.parametrize("name", other_tables())
def test_other_tables_with_many_zeros_are_no_cells(name):
    table = pd.DataFrame(other_tables()[name])
    for values in (table, np.log1p(table)):
        assert wo.corr(values).attrs.get("kind") != "counts of cells"


@pytest.mark.parametrize("stage", ["raw", "logged"])
def test_a_second_table_holds_genes_or_traits(stage):
    adata = study()
    frame, whole = at_stage(adata, stage).to_df(), wo.corr(adata.to_df(), pvalues=True)
    rng = np.random.default_rng(0)
    traits = {
        "follows depth": np.log(totals(adata)) + rng.normal(0, 0.3, 600),
        "score": frame.iloc[:, :30].mean(axis=1),
    }
    other = frame[["G0", "G77"]].assign(**traits)
    r, p = wo.corr(frame, other, pvalues=True)
    close(r[["G0", "G77"]], whole.statistic[["G0", "G77"]], 1e-4)
    close(p["G77"], whole.pvalue["G77"], 1e-3)
    assert (p["follows depth"][30:] < 0.05).mean() < 0.12
    assert r["score"][:30].mean() > 0.3 > abs(r["score"][30:]).max()
    close(wo.corr(other, frame), r.T, 1e-6)
    close(frame.wrap.corrwith(frame["G0"]), r["G0"], 1e-6)


@pytest.mark.parametrize("stage", STAGES)
def test_components_are_types_and_not_depth(stage):
    adata, rng = study(1200, module=0), np.random.default_rng(1)
    X, depth = dense(adata.X), totals(adata)
    X[:300, :10] += rng.poisson(0.02 * depth[:300, None], (300, 10))
    X[-20:, 10:25] += rng.poisson(0.03 * depth[-20:, None], (20, 15))
    X[500:503, 30:33] = 60
    adata.X = sparse.csr_matrix(X)
    scores = wo.tl.pca(at_stage(adata, stage), 6, copy=True).obsm["X_pca"]
    assert abs(np.corrcoef(scores[300:-20].T, np.log(depth[300:-20]))[-1, :-1]).max() < 0.2
    for is_of_type in (np.arange(1200) < 300, np.arange(1200) >= 1180):
        assert np.square(np.corrcoef(scores[:, :2].T, is_of_type)[-1, :-1]).sum() > 0.8
    assert ((scores[500:503] ** 2).sum(axis=0) / (scores**2).sum(axis=0)).max() < 0.3


def test_components_of_corrected_cells_keep_the_correction():
    adata = at_stage(study(), "cut", ("raw", "obs"))
    sc.pp.regress_out(adata, "n_counts")
    adata.raw = None
    with pytest.raises(ValueError, match="scaled or corrected"):
        wo.tl.modules(adata)
    wo.tl.pca(adata, 3)
    singular = np.linalg.svd(adata.X - adata.X.mean(axis=0), compute_uv=False)
    close(adata.uns["pca"]["variance"], singular[:3] ** 2 / 599, 1e-3)


def donors(sizes, seed=0, effect=0.0):
    """Cells of donors who differ. Every second donor is in the run "b", which moves 40 genes by ``effect``."""
    rng = np.random.default_rng(seed)
    donor = np.repeat(np.arange(len(sizes)), sizes)
    logs = rng.normal(-0.7, 1.2, 200) + rng.normal(0, 0.1, (len(sizes), 200))[donor]
    logs[:, :40] += effect * (donor % 2)[:, None]
    X = rng.poisson(np.exp(logs + rng.normal(0, 0.3, (len(donor), 1))))
    obs = {"donor": [f"d{at}" for at in donor], "run": np.array(["a", "b"])[donor % 2], "noise": rng.random(len(donor))}
    obs["half"] = np.array(["x", "y"])[np.arange(len(donor)) % 2]
    return anndata.AnnData(sparse.csr_matrix(X, dtype=np.float32), obs=pd.DataFrame(obs).rename(str))


def pvalues(adata):
    wo.tl.batch_effects(adata, "run", n_permutations=199)
    wo.tl.associations(adata, n_permutations=199)
    return adata.uns["batch_effects"]["pvalue"], adata.uns["associations"]["columns"].loc["run", "pvalue"]


@pytest.mark.parametrize("are_summed", [False, True])
def test_tests_compare_donors_and_allow_for_their_numbers_of_cells(are_summed):
    def tested(seed, effect):
        adata = donors([120, 14] * 6, seed, effect)
        return pvalues(wo.get.pseudobulk(adata, "donor") if are_summed else at_stage(adata, "logged"))

    assert (np.array([tested(seed, 0) for seed in range(6)]) < 0.05).sum(axis=0).max() <= 1
    assert max(tested(0, 0.8)) < 0.03


def test_tests_of_cells_are_those_of_their_sums():
    adata = donors([40] * 12, effect=0.2)
    assert pvalues(adata) == pvalues(wo.get.pseudobulk(adata, "donor"))
    entry = adata.uns["associations"]
    assert entry["columns"]["n_samples"].to_dict() == {"run": 12, "half": 24}
    assert set(entry["skipped"]) == {"donor", "noise"}
    assert len(wo.pl.batch_effects(adata, show=False)[0].collections[0].get_offsets()) == 12


def test_methods_for_samples_refuse_cells_with_the_remedy():
    adata = at_stage(donors([40] * 6), "logged")
    for function in (wo.tl.hidden_factors, wo.tl.sample_qc, wo.tl.outliers, lambda each: wo.outliers(each.X)):
        with pytest.raises(ValueError, match=r"get.pseudobulk\(adata, 'donor'\)"):
            function(adata)
    close(wo.get.pseudobulk(adata, "donor").X, wo.get.pseudobulk(donors([40] * 6), "donor").X)
    adata.obs = adata.obs.rename(columns={"donor": "who"})
    for function in (wo.tl.batch_effects, wo.tl.associations):
        with pytest.raises(ValueError, match=r"subject_key=.*'who'"):
            function(adata, "run")
        function(adata, "run", subject_key="who", n_permutations=9)


def test_donors_with_too_few_cells_are_a_finding(tmp_path):
    result = wo.scan(donors([60] * 8 + [8] * 2), pseudobulk="donor")
    details = pd.read_json(result.write(tmp_path).parent / "summary.json", typ="series")["details"]
    assert [each["samples"] for each in details if each["level"] == "look" and each["kind"] == "sparse"] == [
        ["d8", "d9"]
    ]


DAMAGES = [("indices", 100, 2**30), ("indices", 100, -1), ("indptr", 7, 2**30), ("indptr", 7, -5)]


@pytest.mark.parametrize(("name", "at", "value"), DAMAGES)
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_damaged_index_is_an_error(name, at, value, layout, tmp_path):
    adata = donors([30] * 4)
    adata.X = adata.X.asformat(layout)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    with h5py.File(tmp_path / "cells.h5ad", "r+") as file:
        file["X"][name][at] = value
    getattr(adata.X, name)[at] = value
    adata.write_zarr(tmp_path / "cells.zarr")
    chunked = da.from_array(np.zeros(adata.shape), -1).map_blocks(lambda _: adata.X, meta=sparse.csr_matrix((0, 0)))
    for values in (adata.X, chunked):
        with pytest.raises(ValueError, match="damaged"):
            wo.corr(values)
    for path, lazy in [(path, lazy) for path in tmp_path.iterdir() for lazy in (False, True)]:
        with pytest.raises(ValueError, match="damaged"):
            wo.get.pseudobulk(wo.read(path, lazy=lazy), "donor")

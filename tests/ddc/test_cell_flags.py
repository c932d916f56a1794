"""`pp.wrap`, `tl.fastddc` and `pl.cellmap` on single cells, without options."""

import pickle

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import close, dense, same
from scipy import sparse, stats

import wrapomics as wo

MARKERS, FOREIGN = slice(0, 12), slice(20, 24)
STAGES = ["raw", "normalised", "logged", "cut", "scaled"]


def blood(n=1500, d=200, seed=0, bad=8):
    """The first quarter of the cells is a type with 12 markers. The last ``bad`` cells have 4 foreign genes."""
    rng = np.random.default_rng(seed)
    rates = np.exp(np.random.default_rng(1).normal(-0.3, 1.1, d)) * rng.gamma(8, 1 / 8, (n, d))
    rates[:, MARKERS], rates[:, FOREIGN] = 0.3, 0.1
    rates[: n // 4, MARKERS] *= 40 * rng.gamma(8, 1 / 8, (n // 4, 12))
    counts = rng.poisson(rates * np.exp(rng.normal(0, 0.5, (n, 1))))
    counts[n - bad :, FOREIGN] += 15
    adata = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32))
    adata.obs_names, adata.var_names = [f"c{i}" for i in range(n)], [f"g{j}" for j in range(d)]
    adata.obs["cell_type"] = pd.Categorical(np.where(np.arange(n) < n // 4, "mono", "T"))
    adata.obs["total_counts"] = counts.sum(axis=1)
    return adata


def at_stage(adata, stage):
    steps = [sc.pp.normalize_total, sc.pp.log1p, lambda each: each._inplace_subset_var(slice(0, 150)), sc.pp.scale]
    for step in steps[: STAGES.index(stage)]:
        step(adata)
    return adata


@pytest.fixture(scope="module")
def fitted():
    return wo.tl.fastddc(blood(), copy=True)


@pytest.mark.filterwarnings("ignore:zero-centering")
@pytest.mark.parametrize("stage", STAGES)
def test_foreign_counts_are_flagged_and_markers_are_not(stage):
    adata = at_stage(blood(), stage)
    wo.tl.fastddc(adata)
    flags, obs = dense(adata.layers["ddc_flags"]), adata.obs
    assert flags[-8:, FOREIGN].all()
    assert flags[:375, MARKERS].mean() < 0.02
    assert obs["ddc_outlier"].iloc[-8:].all()
    assert obs.iloc[:-8].groupby("cell_type", observed=True)["ddc_outlier"].mean().max() < 0.03
    assert abs(obs["ddc_score"].corr(obs["total_counts"], method="spearman")) < 0.15
    assert all(sparse.issparse(adata.layers[name]) for name in adata.layers if name and name.startswith("ddc"))
    top = wo.get.flagged_cells(adata).head(10)
    assert top["variable"].isin(adata.var_names[FOREIGN]).all()
    assert (top["value"] >= 15).all()


def test_pvalues_are_the_tails_that_scipy_gives_and_hold_their_level():
    adata = blood(3000, bad=0)
    wo.tl.fastddc(adata)
    pvalues = adata.layers["ddc_pvalues"].data
    assert 0.002 < (pvalues < 0.01).mean() < 0.012
    assert (pvalues < 1e-4).mean() < 2e-4
    table = wo.get.flagged_cells(adata)
    dispersion, mean = adata.var.loc[table["variable"], "ddc_dispersion"].to_numpy(), table["predicted"].to_numpy(float)

    def tail(count):
        parts = ((1, mean, dispersion), (0.02, 1.3 * mean, 4 * dispersion + 0.2))
        return sum(odds * stats.nbinom.sf(count - 1, 1 / own, 1 / (1 + own * level)) for odds, level, own in parts)

    np.testing.assert_allclose(table["p"], tail(table["value"].to_numpy(float)) / tail(1), rtol=1e-3)
    close(table["residual"], stats.norm.isf(table["p"] / 2), 1e-4)
    assert wo.tl.fastddc(adata, fdr=0.05, copy=True).layers["ddc_flags"].nnz <= 2


@pytest.mark.parametrize("count", [60, 5_000, 3_000_000])
def test_any_size_of_count_gets_a_pvalue(count):
    X = dense(blood(300, 40).X)
    X[:, 30] = np.random.default_rng(0).poisson(count * X.sum(axis=1) / X.sum(axis=1).mean())
    depth = dense(blood(300, 40).X).sum(axis=1)
    X[5, 30] *= 30
    X[:, 31] = 0
    X[6, 31] = count
    result = wo.fastddc(X, depth=depth)
    assert max(result.pvalues[5, 30], result.pvalues[6, 31]) < 1e-6
    assert result.flags[:, 30].sum() < 5


@pytest.mark.parametrize(
    "container",
    [
        dense,
        sparse.csc_array,
        lambda X: pd.DataFrame(dense(X).astype(int)),
        lambda X: dask.array.from_array(X, (400, -1), asarray=False),
    ],
)
def test_every_container_gives_the_same(fitted, container):
    result = wo.fastddc(container(fitted.X))
    same(result.flags, fitted.layers["ddc_flags"])
    close(result.row_scores, fitted.obs["ddc_score"], 1e-4)
    close(np.nan_to_num(dense(result.pvalues)), fitted.layers["ddc_pvalues"], 1e-5)
    assert dense(result.imputed)[-8:, FOREIGN].max() <= 1


def test_neither_threads_nor_the_order_of_cells_and_genes_matter(fitted):
    same(wo.fastddc(fitted.X, n_jobs=1).residuals, fitted.layers["ddc_residuals"])
    close(dense(wo.fastddc(fitted.X[::-1, ::-1]).residuals)[::-1, ::-1], fitted.layers["ddc_residuals"], 1e-3)


def test_a_sample_of_the_cells_serves_for_the_fit_and_a_mask_for_the_genes(quiet):
    adata = blood()
    adata.X = sparse.csr_matrix(dense(adata.X) * (np.arange(1500) != 3)[:, None])
    with pytest.warns(wo.WrapomicsWarning, match="1 cell without a count.*'c3'"):
        wo.tl.fastddc(adata, fit_rows=600, mask_var=np.arange(200) < 100)
    assert adata.obs["ddc_outlier"].iloc[-8:].all()
    assert np.isnan(adata.obs["ddc_score"].iloc[3])
    assert adata.layers["ddc_pvalues"][:, 100:].nnz == 0


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_stored_fit_judges_new_cells(fitted, suffix, tmp_path, quiet):
    wo.write(fitted, tmp_path / f"cells.{suffix}")
    reference = wo.read(tmp_path / f"cells.{suffix}", verbose=False)
    again = wo.tl.fastddc(blood()[-50:].copy(), reference=reference, copy=True)
    close(again.obs["ddc_score"], fitted.obs["ddc_score"].iloc[-50:], 1e-4)
    for stage in ("logged", "cut"):
        new = at_stage(blood(400, seed=5), stage)[:, ::-1].copy()
        del new.obs["total_counts"]
        wo.tl.fastddc(new, reference=reference)
        assert new.obs["ddc_outlier"].iloc[-8:].all()
        assert new.obs["ddc_outlier"].iloc[:-8].mean() < 0.03


def test_a_model_pickles_and_allows_for_another_unit_of_depth(fitted):
    model = pickle.loads(pickle.dumps(wo.fastddc(fitted.X).model))
    close(model.apply(fitted.X[-1]).row_scores, fitted.obs["ddc_score"].iloc[-1:], 1e-4)
    close(
        model.apply(fitted.X, depth=100 * fitted.obs["total_counts"].to_numpy()).row_scores,
        fitted.obs["ddc_score"],
        0.1,
    )
    imputer = pickle.loads(pickle.dumps(wo.estimators.DDCImputer().fit(fitted.X)))
    assert dense(imputer.transform(fitted.X[-8:]))[:, FOREIGN].max() <= 1


def test_a_fit_outlasts_the_pipeline_but_not_a_change_of_the_counts(fitted):
    logged = at_stage(fitted.copy(), "cut")
    assert len(wo.get.flagged_cells(logged)) == fitted.layers["ddc_flags"][:, :150].nnz
    wo.pp.impute(logged)
    assert dense(logged.layers["imputed"])[-8:, FOREIGN].max() < dense(logged.X)[-8:, FOREIGN].min()
    changed = fitted.copy()
    changed.X[-1, 20] += 3
    with pytest.raises(ValueError, match="have changed"):
        wo.get.flagged_cells(changed)


def test_options_of_the_published_method_take_the_values_as_they_are(quiet):
    adata = at_stage(blood(300, 60), "logged")
    for options in ({"kind": "none"}, {"calibrated": False}):
        assert wo.tl.fastddc(adata, **options, copy=True).uns["ddc"]["params"]["kind"] != "cells"
    with pytest.raises(ValueError, match="depth is for the counts of single cells"):
        wo.tl.fastddc(adata, kind="none", depth="total_counts")
    close(wo.pp.wrap(adata, kind="none", copy=True).layers["wrapped"], wo.wrap(adata.X, scale="auto", zeros="keep"))


@pytest.mark.filterwarnings("ignore:zero-centering")
@pytest.mark.parametrize("stage", STAGES)
def test_wrapping_pulls_in_what_is_foreign_and_keeps_the_markers(stage):
    adata = at_stage(blood(), stage)
    wo.pp.wrap(adata)
    before, after = dense(adata.X), dense(adata.layers["wrapped"])
    assert sparse.issparse(adata.layers["wrapped"]) == sparse.issparse(adata.X)
    assert (after[:375, MARKERS] == before[:375, MARKERS]).mean() > 0.99
    assert (after[-8:, FOREIGN] <= before[:-8, FOREIGN].max(axis=0)).all()
    assert (after <= before).all()
    assert (after != before).mean() < 0.003
    if stage in {"raw", "logged"}:
        close(wo.wrap(adata.X), after, 1e-5)
        close(pickle.loads(pickle.dumps(wo.estimators.WrapTransformer().fit(adata.X))).transform(adata.X), after, 1e-5)
    with pytest.raises(ValueError, match="wrapped values"):
        wo.tl.fastddc(adata, layer="wrapped")


@pytest.mark.parametrize(
    "call", [wo.mahalanobis, wo.macropca, wo.cellmcd, lambda X: wo.cca(X, X), lambda X: wo.dcor(X, X)]
)
def test_a_method_without_a_path_for_cells_refuses_them(call):
    with pytest.raises(ValueError, match=r"depth must be allowed for.*kind='none'"):
        call(blood(400, 60).X)


def test_the_cellmap_shows_the_flagged_cells_and_their_genes_by_type(fitted):
    ax = wo.pl.cellmap(fitted, show=False)
    genes = [label.get_text() for label in ax.get_xticklabels()]
    assert np.ptp([genes.index(name) for name in fitted.var_names[FOREIGN]]) == 3
    assert ax.images[0].get_array().shape[0] == max(fitted.obs["ddc_outlier"].sum(), 20)
    assert "of 1,500 cells" in ax.get_ylabel()
    assert "T" in [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    assert wo.pl.cellmap(wo.fastddc(fitted.X), var_names=[20, 21], show=False).images[0].get_array().shape[1] == 2
    assert wo.pl.outlier_scores(fitted, show=False) is not None


def test_a_frame_of_counts_gives_results_with_its_labels():
    counts = blood(n=400).to_df()
    found = wo.fastddc(counts)
    assert found.model.params["kind"] == "cells"
    assert found.flags.columns.equals(counts.columns)
    assert all(each.index.equals(counts.index) for each in (found.flags, found.residuals, found.row_scores))

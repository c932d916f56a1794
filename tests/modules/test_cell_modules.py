"""Modules, graphs and warnings for the counts of single cells in an AnnData."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import cells, close
from scipy import sparse, stats

import wrapomics as wo


def study(n=2400, donors=12, effect=1.0, seed=0):
    """Genes 0 to 39 share an activity, which differs between donors and is higher in the ill ones."""
    rng = np.random.default_rng(seed)
    donor = np.arange(n) % donors
    depth = np.exp(rng.normal(0, 0.5, n))
    activity = rng.normal(size=n) + rng.normal(0, 0.3, donors)[donor] + effect * (donor % 2)
    logs = rng.uniform(-1.5, 0.5, 200) + rng.normal(0, 0.3, (n, 200))
    logs[:, :40] += 0.5 * activity[:, None]
    X = sparse.csr_matrix(rng.poisson(depth[:, None] * np.exp(logs)).astype(np.float32))
    obs = {"donor": donor.astype(str), "ill": donor % 2 == 1, "depth": depth, "activity": activity}
    adata = anndata.AnnData(X, obs=pd.DataFrame(obs, [f"c{at}" for at in range(n)]))
    adata.var_names = [f"g{at}" for at in range(200)]
    return adata


def found(adata, **options):
    return wo.tl.modules(adata, **{"kind": "counts", "depth": "depth", "within": "donor", **options}, copy=True)


def overlap(labels, planted, name="M1"):
    members = set(np.flatnonzero(labels == name))
    return len(members & set(planted)) / len(members | set(planted))


@pytest.fixture(scope="module")
def fitted():
    return found(study())


def test_the_module_is_found_and_its_score_follows_the_activity(fitted):
    assert fitted.uns["modules"]["n_modules"] == 1
    assert overlap(fitted.var["modules"], range(40)) > 0.95
    score = fitted.obs["modules_M1"]
    close(score, fitted.obsm["modules"]["M1"])
    close([score.mean(), score.std(ddof=0)], [0, 1], 1e-4)
    assert score.corr(fitted.obs["activity"]) > 0.85
    assert abs(score.corr(np.log(fitted.obs["depth"]))) < 0.06
    assert set(wo.get.hub_genes(fitted)["variable"]) < set(fitted.var_names[:40])


def test_the_cells_that_express_a_module_most_get_its_highest_scores():
    adata = study()
    X = adata.X.toarray()
    X[:10, :40] += 100
    adata.X = X
    assert found(adata).obs["modules_M1"].rank(pct=True).iloc[:10].min() > 0.97


@pytest.mark.parametrize("foreign", [0, 3, 300])
@pytest.mark.parametrize("size", [0, 40])
def test_bad_cells_neither_make_nor_hide_a_module(foreign, size, quiet):
    X, depth = cells(3000, 300, -1, module=size)
    X[:15, 20:120] += foreign
    labels = wo.modules(X, kind="counts", depth=depth, min_size=5).labels
    assert labels.nunique() == bool(size)
    assert not size or overlap(labels, range(size)) > 0.9


def test_what_is_left_out_is_named():
    X, depth = cells(3000, 300, -1, module=12)
    with pytest.warns(wo.WrapomicsWarning, match="No module was found.*weakly counted.*1 smaller group of up to 12"):
        wo.modules(X, kind="counts", depth=depth)
    X[:15, 200:] += 3
    with pytest.warns(wo.WrapomicsWarning, match=r"rare population or contamination: '2\d\d'"):
        wo.modules(X, kind="counts", depth=depth, min_size=10)


def test_a_rare_cell_type_keeps_its_module_within_its_group():
    X, depth = cells(30_000, 100, 0)
    X[:, :40] = 0
    X[:250], depth[:250] = cells(250, 100, 0, module=40, seed=1)
    assert overlap(wo.modules(X, kind="counts", depth=depth, within=np.arange(30_000) < 250).labels, range(40)) > 0.9


def test_a_weakly_counted_module_is_found():
    X, depth = cells(2000, 300)
    X[:, :50] = np.random.default_rng(1).binomial(cells(2000, 50, module=50)[0].astype(int), 0.09)
    assert X[:, :50].mean() < 0.25
    assert overlap(wo.modules(X, kind="counts", depth=depth).labels, range(50)) > 0.9


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("n", [500, 20_000])
def test_a_module_that_drives_a_panels_depth_takes_no_other_genes(signed, n):
    with pytest.warns(wo.WrapomicsWarning, match="'M1' drive the cells' totals"):
        result = wo.modules(cells(n, 200, 1.5, module=50)[0], kind="counts", signed=signed)
    assert result.labels.nunique() == 1
    assert overlap(result.labels, range(50)) > 0.95
    assert result.membership[:50].min() > 0


def test_opposite_genes_join_only_an_unsigned_module(quiet):
    rng = np.random.default_rng(0)
    loadings = np.r_[np.ones(50), -np.ones(10), np.zeros(100)]
    X = rng.poisson(np.exp(0.5 * np.outer(rng.normal(size=1500), loadings)))
    unsigned, signed = (wo.modules(X, kind="counts", depth=np.ones(1500), signed=each) for each in (False, True))
    assert overlap(unsigned.labels, range(60)) > 0.95
    close(np.sign(unsigned.membership[:60]), loadings[:60])
    assert overlap(signed.labels, range(50)) > 0.95


def test_min_membership_applies_only_if_it_is_passed(quiet):
    X, depth = cells(3000, 100, -2.5, module=50)
    default, strict = (
        wo.modules(X, kind="counts", depth=depth, min_size=5, **options).membership
        for options in ({}, {"min_membership": 0.3})
    )
    assert default.min() < 0.25 < strict.min()


def test_the_order_of_cells_and_genes_does_not_matter(fitted):
    rng = np.random.default_rng(0)
    again = found(study()[rng.permutation(2400)][:, rng.permutation(200)].copy())[fitted.obs_names, fitted.var_names]
    assert again.var["modules"].equals(fitted.var["modules"])
    close(again.obs["modules_M1"], fitted.obs["modules_M1"], 1e-4)


@pytest.mark.parametrize("function", [wo.tl.modules, wo.tl.coexpression])
def test_the_depth_is_summed_before_the_mask(function, quiet):
    adata, key = study(), function.__name__
    adata.X = adata.X.multiply(np.arange(200) != 50).tocsr()
    adata.var["chosen"] = np.arange(200) < 100
    alone = adata[:, :100].copy()
    function(alone, kind="counts", depth=np.ravel(adata.X.sum(axis=1)), within=adata.obs[["donor"]].iloc[::-1])
    function(adata, kind="counts", within=["donor"], mask_var="chosen")
    close(adata.varp[key][:100, :100], alone.varp[key].toarray(), 1e-6)
    assert adata.var[f"{key}_status"].value_counts().to_dict() == {"masked": 100, "ok": 99, "rare": 1}


def test_the_graph_has_the_pvalues_of_corr_until_another_replaces_it(quiet):
    adata = study()
    wo.tl.coexpression(adata, kind="counts", depth="depth", k=5, min_corr=0.1)
    r, p = wo.corr(adata.X, kind="counts", depth=adata.obs["depth"].to_numpy(), pvalues=True)
    edges = adata.varp["coexpression"].nonzero()
    close(np.ravel(adata.varp["coexpression"][edges]), r[edges], 1e-6)
    close(np.log(np.ravel(adata.varp["coexpression_pvalues"][edges])), np.log(p[edges]), 1e-3)
    assert abs(r[edges]).min() >= 0.1
    wo.tl.coexpression(adata, k=5, kind="none")
    assert (list(adata.varp), list(adata.var)) == (["coexpression"], [])


def test_a_trait_of_donors_is_tested_over_donors(fitted):
    with pytest.warns(wo.WrapomicsWarning, match="over the 12 groups of 'donor'.*'depth', 'activity'"):
        table = wo.get.module_traits(fitted)
    means = fitted.obs.groupby("donor", observed=True)[["modules_M1", "ill"]].mean()
    expected = stats.pearsonr(means["modules_M1"], means["ill"])
    assert table[["trait", "n"]].to_numpy().tolist() == [["ill", 12]]
    close(table.loc[0, ["r", "p"]].astype(float), expected, 1e-5)
    assert expected.pvalue < 0.01


def test_traits_that_mean_nothing_keep_their_rate(fitted):
    adata, rng = fitted.copy(), np.random.default_rng(0)
    donor = adata.obs["donor"].astype(int).to_numpy()
    half = np.arange(2400) // 12 % 2
    adata.obsm["modules"] = adata.obsm["modules"].add(rng.normal(size=(12, 2))[donor, half], axis=0)
    of_donors = {f"a{at}": rng.normal(size=12)[donor] for at in range(300)}
    of_visits = {f"b{at}": half == rng.integers(2, size=12)[donor] for at in range(300)}
    adata.obs = pd.concat([adata.obs, pd.DataFrame(of_donors | of_visits, adata.obs_names)], axis=1)
    for traits in (of_donors, of_visits):
        assert 0.015 < (wo.get.module_traits(adata, list(traits), subject_key="donor")["p"] < 0.05).mean() < 0.09


def test_a_trait_of_cells_is_tested_by_the_donors_slopes(fitted):
    table = wo.get.module_traits(fitted, "activity", subject_key="donor")
    assert table.loc[0, "n"] == 12
    assert table.loc[0, "r"] > 0.8
    assert 1e-30 < table.loc[0, "p"] < 1e-9  # over cells it would be 0


def test_without_donors_no_trait_is_tested(quiet):
    with pytest.raises(ValueError, match="Pass subject_key="):
        wo.get.module_traits(found(study(), within=None), "ill")


def test_cell_types_are_not_taken_for_donors(quiet):
    adata = study()
    adata.obs["cell_type"] = adata.obs["donor"]
    with pytest.raises(ValueError, match="Pass subject_key="):
        wo.get.module_traits(found(adata, within="cell_type"), "ill")


def test_a_result_that_is_read_lazily_is_whole(fitted, tmp_path, quiet):
    fitted.copy().write_zarr(tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.zarr")
    close(wo.get.module_traits(lazy, "ill")["p"], wo.get.module_traits(fitted, "ill")["p"])
    close(wo.tl.modules(study(), reference=lazy, copy=True).obs["modules_M1"], fitted.obs["modules_M1"], 1e-5)


def test_a_frame_gives_the_same_and_survives_pickling(fitted, quiet):
    frame = fitted.to_df().join(fitted.obs[["donor", "depth"]])
    result = pickle.loads(pickle.dumps(frame.wrap.modules(kind="counts", depth="depth", within="donor")))
    close(result.eigengenes, fitted.obsm["modules"], 1e-5)
    assert (result.status == "ok").all()
    close(result.apply(fitted.to_df().iloc[:50, ::-1], depth=fitted.obs["depth"]), result.eigengenes[:50], 1e-5)
    for subjects in (None, fitted.obs["donor"]):
        close(result.traits(fitted.obs["ill"], subjects=subjects)["p"], wo.get.module_traits(fitted, "ill")["p"], 1e-6)


def test_new_cells_are_scored_by_a_reference(fitted):
    new = study()[:300, 5:].copy()
    with pytest.warns(wo.WrapomicsWarning, match="lacks 5 genes"):
        wo.tl.modules(new, reference=fitted, kind="counts", depth="depth")
    assert new.obs["modules_M1"].corr(fitted.obs["modules_M1"]) > 0.97
    close(wo.tl.modules(study(), reference=fitted, copy=True).obs["modules_M1"], fitted.obs["modules_M1"], 1e-5)
    with pytest.warns(wo.WrapomicsWarning, match="sum over 100 genes here.*on the same scale"):
        wo.tl.modules(anndata.AnnData(study().to_df().iloc[:, :100]), reference=fitted)
    logs = study()
    logs.X = (logs.X.multiply(1e4 / logs.X.sum(axis=1))).tocsr().log1p()
    close(wo.tl.modules(logs, reference=fitted, copy=True).obs["modules_M1"], fitted.obs["modules_M1"], 1e-5)
    new.X = new.X.sqrt()
    with pytest.raises(ValueError, match="raw counts"):
        wo.tl.modules(new, reference=fitted)


@pytest.mark.parametrize("size", [0, 40])
def test_results_are_saved_and_a_new_run_leaves_no_old_scores(size, tmp_path, quiet):
    adata = found(study())
    X, depth = cells(2400, 200, module=size)
    X[7] = depth[7] = 0
    adata.X = sparse.csr_matrix(X)
    wo.tl.modules(adata, kind="counts", depth=depth)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    saved = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert ("modules_M1" in saved.obs) == bool(size)
    if size:
        assert np.flatnonzero(saved.obs["modules_M1"].isna()).tolist() == [7]
        assert wo.pl.module(saved, "M1", show=False)[1].images[0].get_array().shape == (30, 2000)
        wo.write_modules(saved, tmp_path / "files")
        assert len(pd.read_csv(tmp_path / "files" / "edges.tsv", sep="\t")) > 500


@pytest.mark.parametrize("level", [-3, 2])
def test_prepare_keeps_the_weakly_counted_genes_of_cells(level):
    adata = anndata.AnnData(cells(2000, 200, level)[0])
    adata.X[:, 0] += 1
    counts = wo.corr(adata.X)
    wo.pp.prepare(adata)
    assert adata.n_vars == 200
    wo.tl.coexpression(adata)  # from the counts still, and not from the logs
    found = adata.varp["coexpression"].tocoo()
    close(found.data, counts[found.row, found.col], 1e-3)


def test_correcting_cells_points_to_harmony():
    adata = study(600)
    adata.X = adata.X.log1p()
    with pytest.raises(ValueError, match=r"Harmony or scVI.*kind='none'"):
        wo.pp.correct_batches(adata, "ill")
    with pytest.warns(wo.WrapomicsWarning, match="Harmony or scVI"):
        wo.pp.correct_batches(adata, "ill", kind="none")

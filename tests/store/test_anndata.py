import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import close, dense, same
from scipy import sparse

import wrapomics as wo


@pytest.fixture(params=[np.array, sparse.csr_matrix], ids=["dense", "sparse"])
def adata(request):
    data = wo.datasets.simulate(60, 40, n_modules=4, shift=6, missing=0.02)
    return ad.AnnData(request.param(data.X), obs=data.obs, var=data.var)


@pytest.fixture
def fitted(adata):
    wo.tl.fastddc(adata)
    return adata


def slots(adata):
    return {name: list(getattr(adata, name).keys()) for name in ("obs", "var", "layers", "varp", "uns")}


@pytest.mark.filterwarnings("ignore:The argument layer is deprecated")
def test_wrap_writes_a_layer_that_scanpy_can_use(adata):
    X = dense(adata.X).copy()
    assert wo.pp.wrap(adata) is None
    same(adata.X, X)
    close(adata.layers["wrapped"], wo.wrap(X))
    loc, scale = wo.loc_scale(X)
    close(adata.var["wrapped_rejected"], (abs(X - loc) > 4 * scale).sum(axis=0) / np.isfinite(X).sum(axis=0))
    assert type(adata.layers["wrapped"]) is type(adata.X)
    sc.pp.pca(adata, layer="wrapped", n_comps=5)
    sc.pp.neighbors(adata, method="gauss", n_neighbors=5, use_rep="X_pca")
    assert adata.obsp["connectivities"].shape == (60, 60)


@pytest.mark.parametrize("name", ["fastddc", "ddc"])
def test_slots_hold_the_array_result(adata, name):
    expected = getattr(wo, name)(dense(adata.X))
    found = getattr(wo.tl, name)(adata, key_added="mine", copy=True)
    assert "mine" not in adata.uns
    close(found.layers["mine_residuals"], expected.residuals)
    flags = found.layers["mine_flags"]
    assert sparse.issparse(flags)
    assert flags.dtype == np.int8
    same(flags, expected.flags)
    close(found.obs["mine_score"], expected.row_scores)
    same(found.obs["mine_n_flagged"], (expected.flags != 0).sum(axis=1))
    same(found.var["mine_n_flagged"], (expected.flags != 0).sum(axis=0))
    assert (found.uns["mine"]["search"], found.uns["mine"]["recall"], found.uns["mine"]["format"]) == ("exact", 1, 2)


def test_flagged_cells_and_imputation_follow_the_fit(fitted):
    expected, table = wo.fastddc(fitted.to_df()), wo.get.flagged_cells(fitted)
    assert len(table) == np.count_nonzero(expected.flags)
    assert table["residual"].abs().is_monotonic_decreasing
    for cell in table.itertuples():
        assert cell.predicted == pytest.approx(expected.predicted.loc[cell.sample, cell.variable])
        assert cell.value == fitted.to_df().loc[cell.sample, cell.variable]
    wo.pp.impute(fitted)
    close(fitted.layers["imputed"], expected.imputed)


def test_imputation_without_a_fit_stores_none(adata):
    wo.pp.impute(adata, quantile=0.999)
    close(adata.layers["imputed"], wo.fastddc(adata.X, quantile=0.999).imputed)
    assert list(adata.uns) == ["imputed"]


@pytest.mark.parametrize("call", [wo.get.flagged_cells, wo.pp.impute])
def test_a_fit_is_not_applied_to_values_that_changed(fitted, call):
    fitted.X = fitted.X * -1
    with pytest.raises(ValueError, match="changed since"):
        call(fitted)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_everything_survives_saving(fitted, suffix, tmp_path):
    wo.pp.wrap(fitted, fit_rows=None, transform=wo.transforms.Wrap(1.3, 4))
    wo.tl.coexpression(fitted, k=5)
    wo.pp.impute(fitted)
    getattr(fitted, f"write_{suffix}")(tmp_path / f"a.{suffix}")
    loaded, new = getattr(ad, f"read_{suffix}")(tmp_path / f"a.{suffix}"), ad.AnnData(fitted.X, var=fitted.var[[]])
    assert {slot: set(keys) for slot, keys in slots(loaded).items()} == {
        slot: set(keys) for slot, keys in slots(fitted).items()
    }
    pd.testing.assert_frame_equal(wo.get.flagged_cells(loaded), wo.get.flagged_cells(fitted))
    wo.tl.fastddc(new, reference=loaded)
    close(new.layers["ddc_residuals"], wo.fastddc(fitted.X).apply(fitted.X).residuals)
    with pytest.raises(ValueError, match="wrapped values"):
        wo.tl.fastddc(loaded, layer="wrapped")


def test_a_reference_matches_genes_by_name_in_any_order(fitted):
    order = np.random.default_rng(0).permutation(40)
    new = ad.AnnData(dense(fitted.X)[:3, order], var=fitted.var[[]].iloc[order])
    wo.tl.fastddc(new, reference=fitted[:, ::-1])
    expected = wo.fastddc(dense(fitted.X)).apply(dense(fitted.X)[:3])
    close(new.layers["ddc_residuals"], expected.residuals[:, order])
    close(new.obs["ddc_score"], expected.row_scores)
    with pytest.raises(ValueError, match="stored model decides quantile"):
        wo.tl.fastddc(new, reference=fitted, quantile=0.9)


def test_a_model_that_lost_genes_treats_them_as_missing(adata):
    fitted = wo.tl.fastddc(adata, calibrated=False, copy=True)
    X = dense(fitted.X).copy()
    X[:, :10] = np.nan
    new = fitted[:, 10:].copy()
    with pytest.warns(wo.WrapomicsWarning, match="10 of the model's 40"):
        wo.tl.fastddc(new, reference=fitted[:, 10:])
    close(new.layers["ddc_residuals"], wo.fastddc(dense(fitted.X), calibrated=False).apply(X).residuals[:, 10:])


def test_results_stay_aligned_in_a_subset(fitted):
    part, table = fitted[::-2, ::-3], wo.get.flagged_cells(fitted)
    expected = table[table["sample"].isin(part.obs_names) & table["variable"].isin(part.var_names)]
    pd.testing.assert_frame_equal(
        wo.get.flagged_cells(part).drop(columns="q"), expected.drop(columns="q").reset_index(drop=True)
    )


@pytest.mark.parametrize("call", [wo.pp.wrap, wo.tl.fastddc, wo.pp.impute, wo.tl.coexpression])
def test_a_view_gives_what_a_copy_gives_and_spares_its_parent(adata, call):
    view, copy, before = adata[:55, 5:], adata[:55, 5:].copy(), slots(adata)
    call(view)
    call(copy)
    assert slots(view) == slots(copy) != before == slots(adata)
    for name in copy.layers:
        same(view.layers[name], copy.layers[name])


def test_replacing_x_spares_all_that_shares_its_memory(adata):
    X = dense(adata.X).copy()
    adata.raw, adata.layers["counts"] = adata, adata.X
    wo.pp.wrap(adata, key_added=None)
    close(adata.X, wo.wrap(X))
    same(adata.raw.X, X)
    same(adata.layers["counts"], X)


def test_ddc_refuses_wrapped_values_wherever_they_were_put(adata):
    original = adata.X
    wo.pp.wrap(adata)
    adata.X = adata.layers["wrapped"]
    with pytest.raises(ValueError, match=r"adata.X holds wrapped values.*original"):
        wo.tl.fastddc(adata)
    adata.X = original
    wo.pp.wrap(adata, key_added=None)
    with pytest.raises(ValueError, match="wrapped values"):
        wo.pp.impute(adata)
    adata.X = original
    wo.tl.fastddc(adata)
    assert adata.obs["ddc_n_flagged"].sum() > 0


def test_masked_variables_take_no_part(adata):
    adata.var["use"] = use = np.arange(40) % 3 > 0
    for call in (wo.pp.wrap, wo.tl.fastddc, wo.tl.coexpression):
        call(adata, mask_var="use")
    X = dense(adata.X)
    same(dense(adata.layers["wrapped"])[:, ~use], X[:, ~use])
    close(dense(adata.layers["ddc_residuals"])[:, use], wo.fastddc(X[:, use]).residuals)
    assert set(adata.var["ddc_status"][~use]) == {"masked"}
    assert adata.varp["coexpression"][:, ~use].nnz == 0


def test_coexpression_holds_the_neighbours(adata):
    wo.tl.coexpression(adata, k=4)
    found = wo.neighbors(adata.X, k=4)
    close(np.take_along_axis(dense(adata.varp["coexpression"]), found.indices, axis=1), found.correlations)
    assert adata.varp["coexpression"].nnz == 160


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_gene_names_work_by_position(adata):
    adata.var_names = ["a", "b"] * 20
    wo.tl.fastddc(adata)
    close(adata.layers["ddc_residuals"], wo.fastddc(adata.X).residuals)
    assert set(wo.get.flagged_cells(adata)["variable"]) == {"a", "b"}
    with pytest.raises(ValueError, match="names repeat"):
        wo.tl.fastddc(adata[:, ::-1].copy(), reference=adata)


def test_an_interruption_while_writing_leaves_the_earlier_result(fitted, monkeypatch):
    from wrapomics._store import writing

    before, scores, assign, calls = slots(fitted), fitted.obs["ddc_score"].copy(), writing._assign, iter(range(99))

    def interrupted(*change):
        if next(calls) == 9:
            raise KeyboardInterrupt
        assign(*change)

    monkeypatch.setattr(writing, "_assign", interrupted)
    with pytest.raises(KeyboardInterrupt):
        wo.tl.fastddc(fitted, k=2)
    assert slots(fitted) == before
    same(fitted.obs["ddc_score"], scores)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "nope"}, "no layer 'nope'"),
        ({"mask_var": "nope"}, "no column 'nope'"),
        ({"mask_var": [0, 1]}, "True or False"),
        ({"mask_var": np.zeros(40, bool)}, "no variable"),
        ({"key_added": "a/b"}, "without slashes"),
        ({"reference": ad.AnnData(np.ones((3, 3)))}, "Run wrapomics.tl.fastddc first"),
    ],
)
def test_bad_calls_name_the_cause_and_change_nothing(adata, options, message):
    before = slots(adata)
    with pytest.raises(ValueError, match=message):
        wo.tl.fastddc(adata, **options)
    assert slots(adata) == before


def test_a_newer_format_is_refused(fitted):
    fitted.uns["ddc"]["format"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        wo.get.flagged_cells(fitted)

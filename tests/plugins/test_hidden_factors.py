"""`tl.hidden_factors`."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.metrics import silhouette_score

import wrapomics as wo


def study(n, factors=0, seed=0, d=400):
    """Two groups of unequal spread that differ much, and normal factors that the sheet lacks."""
    rng = np.random.default_rng(seed)
    group, hidden = np.arange(n) % 2, rng.normal(size=(n, factors))
    X = 8 + rng.normal(size=(n, d)) * (1 + group[:, None] / 2) + np.outer(group, rng.normal(0, 2, d))
    X += hidden * np.linspace(1, 0.6, factors) @ rng.normal(size=(factors, d))
    return anndata.AnnData(X, obs={"group": group.astype(str)}), hidden


def with_batch(batch, size=3.0):
    adata, _ = study(len(batch))
    adata.X += np.random.default_rng(1).normal(0, size, (max(batch) + 1, 400))[batch]
    return adata


@pytest.mark.parametrize("is_spoiled", [False, True])
@pytest.mark.parametrize("n", [20, 600])
def test_the_factors_are_found_and_are_apart_from_the_covariates(n, is_spoiled):
    adata, hidden = study(n, 3)
    rng = np.random.default_rng(1)
    if is_spoiled:
        adata.X += 30 * (rng.random(adata.shape) < 0.01)
        adata.X[rng.random(adata.shape) < 0.03] = np.nan
    wo.tl.hidden_factors(adata)
    factors, group = adata.obsm["hidden_factors"], adata.obs["group"].astype(float)
    assert list(factors) == ["HF1", "HF2", "HF3"]
    close(factors.std(), np.ones(3))
    close(factors.corrwith(group), np.zeros(3))
    design = np.column_stack([np.ones(n), group, factors])
    assert (np.linalg.lstsq(design, hidden)[1] < 0.05 * n).all()
    assert "hidden_factors_group" not in adata.obs


def test_clean_studies_seldom_have_a_factor_and_never_groups():
    results = [wo.tl.hidden_factors(study(n, seed=seed)[0], copy=True) for n in (5, 9, 24, 80) for seed in range(10)]
    assert sum(each.obsm["hidden_factors"].shape[1] > 0 for each in results) <= 5
    assert not any("hidden_factors_group" in each.obs for each in results)


@pytest.mark.parametrize(
    "batch",
    [[0] * 6 + [1] * 4, [0] * 57 + [1] * 3, [0] * 10 + [1] * 8 + [2] * 6, [0, 1] * 9 + [0, 0] * 3 + [1, 0] * 3],
    ids=["few", "a small one", "three", "unevenly spread"],
)
def test_a_batch_is_found_exactly_in_any_order(batch):
    adata = with_batch(batch)
    for given in (adata, adata[::-1, ::-1].copy()):
        wo.tl.hidden_factors(given, "group")
        assert given.obs.loc[adata.obs_names, "hidden_factors_group"].cat.codes.tolist() == batch


def test_the_silhouette_is_that_of_scikit_learn():
    adata = with_batch([0] * 12 + [1] * 8, 1.5)
    wo.tl.hidden_factors(adata)
    expected = silhouette_score(adata.obsm["hidden_factors"][["HF1"]], adata.obs["hidden_factors_group"])
    assert adata.uns["hidden_factors"]["silhouette"] == pytest.approx(expected, abs=0.02)


def test_a_gradient_is_a_factor_and_no_group():
    adata, _ = study(300)
    adata.X += np.outer(np.linspace(-3, 3, 300), np.random.default_rng(1).normal(size=400))
    wo.tl.hidden_factors(adata)
    assert (adata.obsm["hidden_factors"].shape[1], list(adata.obs)) == (1, ["group"])


def test_a_batch_that_the_sheet_has_is_not_hidden():
    adata = with_batch(batch := [0] * 12 + [1] * 8)
    wo.tl.hidden_factors(adata)
    adata.obs["run"], adata.obs["pair"] = batch, pd.Categorical(np.arange(20) // 2)
    with pytest.warns(wo.WrapomicsWarning, match="also take out 'pair'"):
        wo.tl.hidden_factors(adata)
    assert list(adata.obs) == ["group", "run", "pair"]


def test_too_little_data_is_refused():
    with pytest.raises(ValueError, match="4 samples leave 2 after 'group'"):
        wo.tl.hidden_factors(study(4)[0], "group")
    with pytest.raises(ValueError, match="at least 2 variables"):
        wo.tl.hidden_factors(anndata.AnnData(np.ones((10, 5))))

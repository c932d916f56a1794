"""`tl.hidden_factors`."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats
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
def test_the_factors_are_found(n, is_spoiled):
    adata, hidden = study(n, 3)
    rng = np.random.default_rng(1)
    if is_spoiled:
        adata.X += 30 * (rng.random(adata.shape) < 0.01)
        adata.X[rng.random(adata.shape) < 0.03] = np.nan
    wo.tl.hidden_factors(adata)
    factors, group = adata.obsm["hidden_factors"], adata.obs["group"].astype(float)
    assert list(factors) == ["HF1", "HF2", "HF3"]
    close(factors.std(), np.ones(3))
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
    first = adata.obsm["hidden_factors"][["HF1"]]
    expected = silhouette_score(
        first - first.groupby(adata.obs["group"]).transform("mean"), adata.obs["hidden_factors_group"]
    )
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


def pvalues(adata, *, with_factors=True):
    """Those of the group, by least squares."""
    factors = adata.obsm["hidden_factors"] if with_factors else np.empty((adata.n_obs, 0))
    design = np.column_stack([adata.obs["group"] == "b", np.ones(adata.n_obs), factors]).astype(float)
    slopes, squares = np.linalg.lstsq(design, adata.X)[:2]
    df = adata.n_obs - design.shape[1]
    return 2 * stats.t.sf(abs(slopes[0]) / np.sqrt(squares / df * np.linalg.inv(design.T @ design)[0, 0]), df)


def two_groups(hidden, effects=0.0, seed=0):
    """Alternating groups, and 600 genes that load on the factors. Also returns the loadings."""
    rng = np.random.default_rng(seed)
    n, loadings = len(hidden), rng.normal(size=(hidden.shape[1], 600))
    X = 10 + rng.normal(size=(n, 600)) + hidden @ loadings + np.arange(n)[:, None] % 2 * effects
    return anndata.AnnData(X, obs={"group": np.resize(["a", "b"], n)}), loadings


@pytest.mark.parametrize("has_more_columns", [False, True])
@pytest.mark.parametrize("n", [6, 12, 100])
def test_a_test_with_the_factors_keeps_its_level(n, has_more_columns, quiet):
    shares = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        adata, _ = two_groups(rng.normal(size=(n, 1 if n == 6 else 2)), seed=100 + seed)
        if has_more_columns and n > 6:
            adata.obs["run"], adata.obs["age"] = np.resize(list("xxyy"), n), rng.uniform(20, 80, n)
            adata.X += np.outer(adata.obs["run"] == "x", rng.normal(0, 0.5, 600))
        wo.tl.hidden_factors(adata)
        assert adata.obsm["hidden_factors"].shape[1]
        shares.append((pvalues(adata) < 0.05).mean())
    assert 0.03 < np.mean(shares) < 0.07


@pytest.mark.parametrize(("share", "size"), [(0.1, 1), (0.7, 4)], ids=["few genes change", "most do"])
def test_a_hidden_batch_that_is_confounded_with_the_groups_makes_no_false_hits(share, size):
    batch = (np.arange(40) % 2 == 1) ^ (np.arange(40) < 10)
    is_changed = np.arange(600) < share * 600
    adata, _ = two_groups(2.0 * size * batch[:, None], is_changed * np.resize([3.0, -3.0], 600))
    wo.tl.hidden_factors(adata)
    assert (pvalues(adata, with_factors=False)[~is_changed] < 0.05).mean() > 0.4
    assert (pvalues(adata)[~is_changed] < 0.05).mean() < 0.09
    assert (pvalues(adata)[is_changed] < 0.001).mean() > 0.95
    assert abs(np.corrcoef(adata.obsm["hidden_factors"]["HF1"], batch)[0, 1]) > 0.99


@pytest.mark.parametrize("own_effects", [0, 2], ids=["only along a factor", "along it, and besides"])
def test_the_factors_do_not_take_a_conditions_effect_for_their_own(own_effects):
    rng = np.random.default_rng(1)
    adata, loadings = two_groups(rng.normal(size=(24, 2)))
    adata.X[1::2] += 6 * loadings[0] + rng.normal(0, own_effects, 600)
    wo.tl.hidden_factors(adata)
    plain, ours = ((pvalues(adata, with_factors=each) < 0.001).sum() for each in (False, True))
    assert adata.uns["hidden_factors"]["imbalance_limited"]
    assert ours >= plain > 250


def test_the_condition_is_among_the_covariates_of_a_wide_sheet(quiet):
    rng = np.random.default_rng(0)
    adata, _ = two_groups(rng.normal(size=(12, 1)), rng.normal(0, 3, 600))
    others = {f"x{at}": rng.permutation(list("pq") * 6) for at in range(8)}
    adata.obs = pd.DataFrame(others | {"pair": np.arange(12) // 2}, adata.obs_names).join(adata.obs)
    wo.tl.hidden_factors(adata)
    assert adata.uns["hidden_factors"]["covariates"][0] == "group"


@pytest.mark.parametrize("condition", [None, "group"])
def test_removing_the_factors_spares_the_groups(condition):
    rng = np.random.default_rng(2)
    effects = np.where(np.arange(600) < 60, 4.0, 0)
    adata, _ = two_groups(rng.normal(size=(40, 1)) + np.arange(40)[:, None] % 2 * 1.5, effects)
    wo.tl.hidden_factors(adata)
    wo.pp.correct_batches(adata, condition=condition, remove="hidden_factors")
    corrected = adata.layers["corrected"]
    differences = corrected[1::2].mean(axis=0) - corrected[::2].mean(axis=0)
    assert differences[:60].mean() == pytest.approx(4, abs=0.3)
    assert corrected[::2].std(axis=0).mean() < 1.05
    assert condition is None or differences[60:].std() < 0.5


def with_few_features(n, smooth_factors):
    """A batch of two fifths of the samples, which moves 3% of the features so far that it leads a plain PCA."""
    rng, batch = np.random.default_rng(0), (np.arange(n) % 5 < 2).astype(int)
    X = rng.normal(10, 0.2, (n, 500)) + rng.normal(size=(n, smooth_factors)) @ rng.normal(
        0, 0.15, (smooth_factors, 500)
    )
    X[:, :15] += 4 * np.outer(batch, np.resize([1, -1], 15))
    return anndata.AnnData(X, obs={"group": np.resize(["a", "b"], n)}), batch


@pytest.mark.parametrize(("n", "smooth_factors"), [(10, 0), (40, 3), (1100, 1)])
def test_groups_that_rest_on_few_features_are_found_and_have_a_factor(n, smooth_factors):
    adata, batch = with_few_features(n, smooth_factors)
    wo.tl.hidden_factors(adata)
    assert adata.obs["hidden_factors_group"].cat.codes.tolist() == batch.tolist()
    assert adata.obsm["hidden_factors"].corrwith(pd.Series(batch, adata.obs_names)).abs().max() > 0.7


def test_a_scan_names_the_column_that_such_groups_follow(quiet):
    adata, batch = with_few_features(40, 3)
    adata.obs["site"] = np.where(batch, "x", "y")
    assert "varies with 'site'" in " ".join(str(wo.scan(adata, condition="group")).split())


def test_six_samples_make_no_groups():
    adata = with_batch([0, 0, 0, 1, 1, 1])
    wo.tl.hidden_factors(adata)
    assert (adata.obsm["hidden_factors"].shape[1], list(adata.obs)) == (1, ["group"])


def test_groups_are_not_hidden_if_a_small_study_could_not_afford_their_column(quiet):
    adata, batch = with_few_features(10, 0)
    adata.obs["group"] = list("abcdecdeab")
    assert "hidden_factors_group" in wo.scan(adata, condition="group").adata.obs
    adata.obs["site"] = np.where(batch, "x", "y")
    assert "hidden_factors_group" not in wo.scan(adata, condition="group").adata.obs


def test_the_few_genes_of_a_sex_that_the_sheet_lacks_make_no_groups():
    adata, _ = study(24)
    adata.X[:10, :8] += 15
    wo.tl.hidden_factors(adata)
    assert "hidden_factors_group" not in adata.obs


def test_the_signs_of_factors_within_pairs_do_not_depend_on_the_order_of_the_samples():
    adata, _ = study(40, 2)
    adata.obs["donor"] = [f"d{at // 2}" for at in range(40)]
    factors = wo.tl.hidden_factors(adata, ["donor"], copy=True).obsm["hidden_factors"]
    assert factors.shape[1] >= 2
    for seed in range(4):
        shuffled = adata[np.random.default_rng(seed).permutation(40)].copy()
        wo.tl.hidden_factors(shuffled, ["donor"])
        close(shuffled.obsm["hidden_factors"].loc[factors.index], factors, 1e-4)

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import cells, close
from scipy import sparse

import wrapomics as wo

SIZES = (80, 60, 50, 40)


def cohort(n=80, seed=0, strengths=(1, 1, 1, 1), noise=170):
    """Four modules with hubs and some opposite genes, and unrelated genes."""
    rng, blocks = np.random.default_rng(seed), []
    for size, strength in zip(SIZES, strengths, strict=True):
        loadings = np.linspace(2, 0.7, size) * np.where(np.arange(size) % 5 == 4, -1, 1) * strength
        blocks.append(np.outer(rng.normal(size=n), loadings))
    X = np.hstack([*blocks, np.zeros((n, noise))])
    return AnnData(X + rng.normal(size=X.shape), var=pd.DataFrame(index=[f"Gene{at}" for at in range(X.shape[1])]))


@pytest.fixture(scope="module")
def reference():
    adata = wo.tl.modules(cohort(), copy=True)
    assert adata.var["modules"].iloc[[0, 80, 140, 190]].tolist() == ["M1", "M2", "M3", "M4"]
    return adata


def preservation(new, reference, **options):
    wo.tl.modules(new, reference=reference, **options)
    return wo.get.module_preservation(new)


def test_a_dissolved_module_is_not_preserved_and_its_hubs_have_their_own_low_memberships(reference):
    new = cohort(seed=1, strengths=(1, 0, 1, 1))
    table = preservation(new, reference)
    assert table["preserved"].to_dict() == {"M1": True, "M2": False, "M3": True, "M4": True}
    assert table["hubs_kept"].tolist() == [True, False, True, True]
    assert table.loc["M2", "verdict"] == "not preserved"
    strongest = wo.get.hub_genes(new, 1).set_index("module")["membership"].abs()
    assert strongest["M2"] < 0.5 < 0.8 < strongest["M1"]


def test_density_and_memberships_are_those_of_the_matrix_of_correlations(reference):
    new = cohort(seed=1)
    table = preservation(new, reference)
    genes = (reference.var["modules"] == "M3").to_numpy()
    weights = reference.var["modules_membership"].to_numpy()[genes]
    pairs = np.outer(weights, weights) * (1 - np.eye(len(weights)))
    for column, data in (("density_reference", reference), ("density", new)):
        r = wo.corr(data.X[:, genes])
        assert table.loc["M3", column] == pytest.approx((pairs * r).sum() / abs(pairs).sum(), abs=1e-4)
    close(new.var["modules_membership"].to_numpy()[genes], r @ weights / np.sqrt(weights @ r @ weights), 1e-4)


@pytest.mark.usefixtures("quiet")
def test_partial_reversed_and_faint_modules_are_told_apart(reference):
    new = cohort(n=600, seed=1, strengths=(1, 1, 0.15, 1))
    new.X[:, 12:80] = np.random.default_rng(0).permuted(new.X[:, 12:80], axis=0)
    new.X[:, 80:140] = new.X[:, 80:140].reshape(-1, 12, 5)[:, ::-1].reshape(-1, 60)
    table = preservation(new, reference)
    assert table["preserved"].tolist() == [False, True, False, True]
    assert table.loc["M2", "hub_corr"] < -0.5
    assert table["hubs_kept"].tolist() == [False, False, False, True]
    assert "far weaker" in table.loc["M3", "reason"]


@pytest.mark.usefixtures("quiet")
def test_a_factor_that_all_genes_share_preserves_nothing():
    first = wo.tl.modules(cohort(), signed=True, copy=True)
    for seed in range(5):
        new = cohort(seed=seed, strengths=(0, 0, 0, 0))
        new.X += np.random.default_rng(seed).normal(0, 1, (80, 1))
        assert not preservation(new, first)["preserved"].any()


def test_a_panel_of_one_module_can_be_judged(reference):
    with pytest.warns(wo.WrapomicsWarning, match="Over half of 'M2', 'M3', 'M4' is missing"):
        table = preservation(cohort(seed=1)[:, :80].copy(), reference)
    assert table["verdict"].tolist() == ["preserved", *["cannot tell"] * 3]


def test_genes_in_another_case_cannot_tell_with_the_count_and_a_hint(reference):
    new = cohort(seed=1)
    new.var_names = [name.upper() if 10 <= at < 80 else name for at, name in enumerate(new.var_names)]
    with pytest.warns(wo.WrapomicsWarning, match="70 of the absent names are there in another case"):
        row = preservation(new, reference).loc["M1"]
    assert (row["verdict"], row["preserved"], np.isnan(row["q"])) == ("cannot tell", False, True)
    assert f"only {row['n_found']} of its {row['n_genes']} genes" in row["reason"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("n", [1, 3, 6])
def test_a_few_samples_get_eigengenes_and_no_denial(reference, n):
    new = cohort(seed=1)[:n].copy()
    assert "not preserved" not in set(preservation(new, reference)["verdict"])
    assert new.obsm["modules"].notna().all(axis=None)
    assert new.var["modules_membership"].isna().all() == (n < 6)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_table_survives_saving_and_does_not_depend_on_the_order(reference, suffix, tmp_path):
    new = cohort(seed=1, strengths=(1, 0, 1, 1))
    expected = preservation(new.copy(), reference)
    wo.write(reference[:5, :9].copy(), tmp_path / f"reference.{suffix}")
    shuffled = new[::-1, ::-1].copy()
    wo.tl.modules(shuffled, reference=wo.read(tmp_path / f"reference.{suffix}"))
    wo.write(shuffled, tmp_path / f"new.{suffix}")
    stored = wo.read(tmp_path / f"new.{suffix}")
    pd.testing.assert_frame_equal(wo.get.module_preservation(stored), expected, rtol=1e-3, atol=1e-5)
    ax = wo.pl.module_preservation(stored, show=False)
    assert "here: not preserved" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(ValueError, match="reference=cohort"):
        wo.get.module_preservation(reference)


@pytest.mark.usefixtures("quiet")
def test_modules_of_cells_are_tested_within_the_groups_of_the_new_data():
    def study(seed, module):
        counts, depth = cells(2000, 200, module=module, seed=seed)
        obs = {"depth": depth, "type": np.resize(["a", "b"], 2000)}
        return AnnData(sparse.csr_matrix(counts), obs=obs)

    first = wo.tl.modules(study(0, 40), kind="counts", depth="depth", within="type", min_size=20, copy=True)
    assert wo.get.module_stability(first)["stable"].tolist() == [True]
    assert preservation(study(1, 40), first)["verdict"].tolist() == ["preserved"]
    dissolved = study(1, 0)
    values = dissolved.X.toarray()
    values[::2, :40] *= 3
    dissolved.X = sparse.csr_matrix(values)
    assert preservation(dissolved, first)["verdict"].tolist() == ["not preserved"]
    assert dissolved.var["modules_membership"].abs().max() < 0.35
    assert preservation(study(1, 40)[:20].copy(), first)["verdict"].tolist() == ["cannot tell"]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_modules_do_not_depend_on_the_order_of_genes_or_samples(container):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(40, 6)) @ rng.normal(size=(6, 900)) + rng.normal(size=(40, 900))).astype(np.float32)
    rows, columns = rng.permutation(40), rng.permutation(900)
    first, second = wo.modules(container(X)), wo.modules(container(X[rows][:, columns]))
    assert first.labels.iloc[columns].tolist() == second.labels.tolist()
    pd.testing.assert_frame_equal(first.stability, second.stability)
    close(first.eigengenes.to_numpy()[rows], second.eigengenes.to_numpy(), 1e-5)


def test_distinct_modules_are_stable_and_cuts_through_a_continuum_are_marked(reference):
    assert (wo.get.module_stability(reference)["stability"] > 0.9).all()
    assert reference.var["modules_stability"].isna().equals(reference.var["modules"].isna())
    rng = np.random.default_rng(0)
    adata = AnnData(rng.normal(size=(24, 6)) @ rng.normal(size=(6, 900)) + rng.normal(size=(24, 900)))
    with pytest.warns(wo.WrapomicsWarning, match=r"modules (is|are) unstable"):
        wo.tl.modules(adata)
    assert wo.get.module_stability(adata)["stable"].mean() <= 0.5


@pytest.mark.usefixtures("quiet", "real_data")
def test_modules_of_real_cells_do_not_depend_on_the_order_either():
    adata, rng = wo.datasets.blood_cells()[::4].copy(), np.random.default_rng(0)
    shuffled = adata[rng.permutation(adata.n_obs)][:, rng.permutation(adata.n_vars)].copy()
    for each in (adata, shuffled):
        wo.tl.modules(each, kind="counts", within="cell_type", min_size=10)
    assert shuffled.var["modules"][adata.var_names].equals(adata.var["modules"])

"""Modules, their eigengenes, their traits and their files."""

import json

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import close, same
from scipy import sparse, stats
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app


@pytest.fixture
def adata():
    """Four modules of 50 genes, a fifth of which run against theirs, and 40 genes of noise."""
    data = wo.datasets.simulate(80, 240, n_modules=4, shift=10)
    data.X[:, :40] *= -1
    data.X[:, 200:] = np.random.default_rng(1).normal(size=(80, 40))
    data.var["truth"] = np.where(np.arange(240) < 200, data.var["module"], -1)
    return data


def agreement(adata, truth="truth"):
    return adjusted_rand_score(adata.var[truth], adata.var["modules"].cat.codes)


def test_modules_are_found_and_noise_stays_out(adata):
    wo.tl.modules(adata)
    assert agreement(adata) > 0.97
    assert adata.var["modules"].iloc[200:].count() <= 4
    assert (adata.var["modules_membership"].isna() == adata.var["modules"].isna()).all()
    assert (adata.var["modules_membership"].iloc[:40] < 0).all()
    assert (adata.var["modules_membership"].iloc[40:200] > 0).all()


def test_an_eigengene_is_the_first_component_of_its_wrapped_genes(adata):
    wo.tl.modules(adata)
    Z = stats.zscore(wo.wrap(adata.X))
    for name, eigengene in adata.obsm["modules"].items():
        is_member = (adata.var["modules"] == name).to_numpy()
        first = np.linalg.svd(Z[:, is_member], full_matrices=False)[0][:, 0]
        close(eigengene, first * np.sign(first @ eigengene) * np.sqrt(79), 1e-3)
        close(adata.var["modules_membership"][is_member], np.corrcoef(eigengene, Z[:, is_member].T)[0, 1:], 1e-4)
    hubs = wo.get.hub_genes(adata, 1).set_index("module")["variable"]
    strength = adata.var["modules_membership"].abs().groupby(adata.var["modules"], observed=True)
    assert hubs.tolist() == strength.idxmax().tolist()


def test_wild_values_do_not_swing_an_eigengene(adata):
    wo.tl.modules(adata)
    new = adata[:10].copy()
    new.X[:, 40:60] = 1e6
    wo.tl.modules(new, reference=adata)
    assert abs(new.obsm["modules"] - adata.obsm["modules"][:10]).max().max() < 0.35


def test_signed_modules_keep_opposite_genes_apart(adata):
    wo.tl.modules(adata, signed=True, min_size=8, k=8)
    adata.var["sides"] = np.where(np.arange(240) < 40, adata.var["truth"] + 4, adata.var["truth"])
    assert agreement(adata, "sides") > 0.95
    assert adata.var["modules_membership"].min() > 0


def test_alike_modules_are_merged():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(200, 1)) + 0.33 * rng.normal(size=(200, 2))
    frame = pd.DataFrame(np.repeat(factors, 60, axis=1) + 0.4 * rng.normal(size=(200, 120)))
    assert frame.wrap.modules().labels.value_counts().tolist() == [120]
    assert frame.wrap.modules(merge_corr=0.97).labels.value_counts().tolist() == [60, 60]


@pytest.mark.parametrize("n", [6, 25, 134])
def test_noise_has_no_module_and_says_so(n, tmp_path):
    adata = anndata.AnnData(np.random.default_rng(n).normal(size=(n, 1500)))
    with pytest.warns(wo.WrapomicsWarning, match="No module was found"):
        wo.tl.modules(adata)
    wo.write(adata, tmp_path / "saved.h5ad")
    saved = anndata.read_h5ad(tmp_path / "saved.h5ad")
    assert (saved.var["modules"].count(), saved.obsm["modules"].shape) == (0, (n, 0))
    assert wo.get.hub_genes(saved).empty
    wo.write_modules(saved, tmp_path)
    with pytest.raises(ValueError, match="No module"):
        wo.get.module_traits(saved)


@pytest.mark.parametrize(
    "container",
    [sparse.csr_matrix, sparse.csc_array, lambda X: da.from_array(X, (30, 100)), lambda X: X.astype(np.float32)],
)
def test_containers_and_threads_change_nothing(adata, container):
    other = anndata.AnnData(container(adata.X), var=adata.var.copy())
    wo.tl.modules(adata, n_jobs=1)
    wo.tl.modules(other, n_jobs=3)
    same(other.var["modules"].cat.codes, adata.var["modules"].cat.codes)
    close(other.obsm["modules"], adata.obsm["modules"], 1e-4)


def test_large_sparse_and_backed_data_and_a_sample_of_rows(adata, tmp_path, monkeypatch):
    adata.write_h5ad(tmp_path / "data.h5ad")
    backed = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    wo.tl.modules(backed, fit_rows=60)
    assert agreement(backed) > 0.9
    assert backed.obsm["modules"].notna().all().all()
    adata.X = sparse.csr_matrix(adata.X)
    monkeypatch.setattr("wrapomics._matrix.in_memory.Sparse.is_large_and_sparse", True)
    wo.tl.modules(adata)
    assert agreement(adata) > 0.97


def test_gaps_constants_and_masks(adata):
    adata.X[np.random.default_rng(2).random(adata.shape) < 0.25] = np.nan
    adata.X[:, 50], adata.X[:, 51], adata.X[7] = 1, np.nan, np.nan
    with pytest.warns(wo.WrapomicsWarning, match="could not be standardised"):
        wo.tl.modules(adata, mask_var=np.arange(240) != 52)
    assert adata.var["modules"].iloc[50:53].isna().all()
    assert agreement(adata) > 0.9
    assert adata.var["modules_membership"].iloc[60:200].median() > 0.78  # the loading is 0.85
    assert adata.obsm["modules"].isna().any(axis=1).tolist() == (np.arange(80) == 7).tolist()
    close(adata.obsm["modules"].std(), np.ones(4), 0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"min_size": 1}, "min_size"), ({"transform": "spearman"}, "ranks"), ({"key_added": "module"}, "would be lost")],
)
def test_bad_options_are_refused(adata, options, message):
    with pytest.raises(ValueError, match=message):
        wo.tl.modules(adata, **options)
    with pytest.raises(ValueError, match="At least 3 rows"):
        wo.tl.modules(adata[:2].copy())


def test_new_samples_are_projected_by_name(adata):
    wo.tl.modules(adata)
    new = anndata.AnnData(adata.to_df().iloc[:1, ::-1])
    wo.tl.modules(new, reference=adata)
    close(new.obsm["modules"], adata.obsm["modules"][:1])
    assert new.var["modules"][::-1].equals(adata.var["modules"])
    fewer = anndata.AnnData(adata.to_df().iloc[:, 60:])
    with pytest.warns(wo.WrapomicsWarning, match="lacks 60 genes"):
        wo.tl.modules(fewer, reference=adata)
    close(fewer.obsm["modules"], adata.obsm["modules"], 0.35)
    with pytest.warns(wo.WrapomicsWarning, match="on another scale"):
        wo.tl.modules(anndata.AnnData(adata.to_df() + 10), reference=adata)
    with pytest.raises(ValueError, match="decides min_size"):
        wo.tl.modules(new, reference=adata, min_size=5)


def test_the_accessor_gives_the_same(adata):
    frame = adata.to_df()
    found = frame.wrap.modules(n_jobs=1)
    adata.obs["weight"] = adata.X[:, 44]
    wo.tl.modules(adata)
    same(found.labels.cat.codes, adata.var["modules"].cat.codes)
    close(found.apply(frame.iloc[3]), adata.obsm["modules"][3:4])
    assert found.hubs().equals(wo.get.hub_genes(adata))
    close(found.traits(adata.obs["weight"][::-1])["r"], wo.get.module_traits(adata)["r"])


def test_traits_of_every_kind(adata):
    wo.tl.modules(adata)
    M1 = adata.obsm["modules"]["M1"]
    adata.obs["weight"] = (M1 + np.random.default_rng(0).normal(0, 0.5, 80)).mask(np.arange(80) < 10)
    adata.obs.loc["s20", "weight"] = 999
    adata.obs["rare"] = (M1.rank() > 74).astype(int)
    adata.obs["sex"], adata.obs["site"], adata.obs["id"] = ["f", "m"] * 40, list("abcd") * 20, adata.obs_names
    with pytest.warns(wo.WrapomicsWarning, match="Left out 'id'"):
        table = wo.get.module_traits(adata)
    assert list(table["trait"].cat.categories) == ["weight", "rare", "sex: m", *(f"site: {x}" for x in "abcd")]
    close(table["q"], stats.false_discovery_control(table["p"]))
    own = table[table["module"] == "M1"].set_index("trait")
    close(own.loc["weight", ["r", "n"]].astype(float), [wo.corr(M1[10:], adata.obs["weight"][10:]), 70])
    assert own.loc["weight", "r"] > 0.8
    close(own.loc["rare", ["r", "p"]].astype(float), stats.pearsonr(M1, adata.obs["rare"]), 1e-4)

    texts = [text.get_text() for text in wo.pl.module_traits(adata, ["weight", "sex"], show=False).texts]
    assert len(texts) == 8
    assert texts[0].startswith(f"{own.loc['weight', 'r']:.2f}\n(")
    assert "\n(" in wo.pl.corr(adata, "rare", n_vars=5, show=False).texts[0].get_text()
    bars, genes = wo.pl.module(adata, "M1", groupby="sex", n_genes=12, show=False)
    close(sorted(bar.get_height() for bar in bars.patches), np.sort(M1))
    assert genes.images[0].get_array().shape == (12, 80)


def test_the_command_writes_files_for_cytoscape_and_gsea(adata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata.to_df().T.assign(symbol=[f"=S{j}" for j in range(240)]).to_csv("table.tsv", sep="\t")
    pd.DataFrame({"weight": adata.X[:, 44]}, adata.obs_names).to_csv("sheet.csv")

    def run(*more):
        return CliRunner().invoke(_app, ["modules", "table.tsv", "-o", "out", *more], catch_exceptions=False)

    summary = json.loads(run("--samples", "sheet.csv", "--json", "--min-corr", "0.5").stdout)
    assert sum(module.get("r", 0) > 0.7 for module in summary["modules"]) == 1
    nodes, edges = (pd.read_csv(f"out/{name}.tsv", sep="\t") for name in ("nodes", "edges"))
    r = wo.corr(adata.to_df()).stack()
    close(edges["correlation"], r[list(zip(edges["source"], edges["target"], strict=True))], 1e-3)
    assert edges["correlation"].abs().min() >= 0.5
    assert not edges[["source", "target"]].apply(frozenset, axis=1).duplicated().any()
    assert nodes["label"].str.startswith("'=").all()
    sets = [line.split("\t") for line in (tmp_path / "out/modules.gmt").read_text().splitlines()]
    assert {line[0]: len(line) - 2 for line in sets} == nodes["module"].value_counts().to_dict()
    assert sets[0][2] == "'" + summary["modules"][0]["hubs"][0]
    assert (tmp_path / "out/module_traits.png").exists()
    assert "--force" in run().stderr
    assert "Found 4 modules" in run("--force").stdout
    assert not list(tmp_path.glob("out/module_traits*"))

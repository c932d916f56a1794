"""A program that was written against a release keeps working. The JSON files here are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.interface import interface

import wrapomics as wo

# CHANGELOG.md has each of these. Besides, scan flags at a false discovery rate by default.
CHANGED_DEFAULTS = {"scale='mcd'", "pairwise=False", "calibrated=False", "standardize=False", "--quantile='0.99'"}


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_every_name_parameter_default_and_flag_remains(path):
    current = interface()
    for name, released in json.loads(path.read_text()).items():
        positional = [parameter for parameter in released if parameter[0] != "*"]
        # A parameter that was required may have gained a default.
        bare = [each.split("=")[0] for each in current[name]]
        now = [own if own in positional else each for own, each in zip(bare, current[name], strict=True)]
        assert now[: len(positional)] == positional, name
        kept = {each.lstrip("*") for each in [*current[name], *bare]} | CHANGED_DEFAULTS
        assert {each.lstrip("*") for each in released} <= kept, name
        if released:  # a method that was inherited has no recorded parameters
            assert all("=" in each or each in released or each.startswith("*-") for each in current[name]), name


def test_a_script_for_the_first_release(tmp_path, quiet):
    """The figures are those that the first release printed. The options are the changelog's."""
    adata = wo.datasets.simulate(60, 80, shift=6, missing=0.02, rng=1)
    adata.obs["run"] = ["a", "b", "c"] * 20
    frame = adata.to_df()
    wo.pp.wrap(adata, b=1.3, c=4, scale="mad", keep_missing=True)
    wo.tl.fastddc(adata, k=20, calibrated=True, fdr=0.05, search="exact")
    wo.pp.impute(adata, key="ddc", key_added="mended")
    wo.tl.batch_effects(adata, "run", n_permutations=99)
    wo.tl.pca(adata, n_comps=3)
    wo.tl.coexpression(adata, k=4)
    wo.write(adata, tmp_path / "study.h5ad")
    adata = wo.read(tmp_path / "study.h5ad", verbose=False)
    assert wo.pl.cellmap(adata, groupby="run", n_vars=10, show=False).images
    result = frame.wrap.fastddc(quantile=0.999, calibrated=False)
    r, p = frame.wrap.corr(pvalues=True, pairwise=True)
    figures = [
        np.nansum(adata.layers["wrapped"]),
        adata.layers["mended"].sum(),
        wo.get.flagged_cells(adata)["q"].sum(),
        adata.uns["batch_effects"]["variance_share"],
        adata.uns["pca"]["variance_ratio"][0],
        adata.varp["coexpression"].sum(),
        abs(result.model.apply(frame[:5]).flags).sum().sum(),
        result.row_scores.max(),
        r.iloc[0, 1] + p.iloc[0, 1],
        wo.mahalanobis(frame.iloc[:, :5], return_cutoff=True)[0].sum(),
        wo.estimators.WrappedPCA(n_components=2, transformation="huber").fit(frame).explained_variance_[0],
        wo.theory.efficiency(transform=wo.transforms.Wrap(1.3, 4)),
    ]
    assert figures == pytest.approx(
        [
            -500.304,
            -367.323,
            0.000235401,
            0.0547684,
            0.367502,
            238.778,
            11.0,
            2.42217,
            0.32572,
            150.786,
            22.1355,
            0.844133,
        ],
        rel=1e-4,
    )

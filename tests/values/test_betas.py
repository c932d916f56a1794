"""Methylation betas are recognised, and analysed as M-values."""

import anndata
import numpy as np
import pytest
from helpers import close, same

import wrapomics as wo


@pytest.fixture
def betas():
    rng = np.random.default_rng(0)
    m = rng.choice([-4, 3], 500) + rng.normal(0, 1, 500) + rng.normal(0, 0.3, (20, 500))
    return 2**m / (1 + 2**m)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_prepare_takes_m_values_and_says_so(betas, dtype):
    betas[0, :3] = np.nan, 0, 1
    adata = anndata.AnnData(betas.astype(dtype))
    wo.pp.prepare(adata)
    close(adata.X[1:], np.log2(betas[1:] / (1 - betas[1:])), 1e-4)
    close(adata.X[0, :3], [np.nan, -np.log2(999), np.log2(999)], 1e-3)
    same(adata.layers["original"], betas.astype(dtype))
    assert adata.X.dtype == dtype
    assert "methylation betas" in adata.uns["prepare"]["steps"][0]


@pytest.mark.parametrize("draw", ["uniform", "shares", "calls"])
def test_other_values_between_0_and_1_are_no_betas(betas, draw):
    rng = np.random.default_rng(0)
    values = {"uniform": rng.random((6, 500)), "shares": betas / betas.sum(axis=1)[:, None], "calls": betas.round()}
    assert wo.pp.prepare(anndata.AnnData(values[draw]), copy=True).uns["prepare"]["params"]["kind"] != "betas"


def test_percentages_are_refused_with_the_remedy(betas):
    with pytest.raises(ValueError, match="Divide percentages by 100"):
        wo.pp.prepare(anndata.AnnData(100 * betas), kind="betas")


def test_a_small_rise_at_an_unmethylated_site_is_flagged(betas, quiet):
    site = int(betas.mean(axis=0).argmin())
    betas[3, site] += 0.08
    result = wo.scan(betas)
    assert result._study.flagged.loc[0, ["sample", "variable"]].tolist() == ["3", str(site)]
    assert result._study.flagged.loc[0, "original_value"] == pytest.approx(betas[3, site])
    adata = wo.pp.prepare(anndata.AnnData(betas), copy=True)
    wo.tl.outliers(adata)
    assert adata.layers["outliers_qvalues"][3, site] < 1e-3


def test_m_values_are_left_as_they_are(betas):
    adata = anndata.AnnData(np.log2(betas / (1 - betas)))
    adata.var_names = [f"cg{at:08d}" for at in range(500)]
    wo.pp.prepare(adata)
    assert adata.uns["prepare"]["steps"] == [
        "Left the values as they are, because they look like methylation M-values already."
    ]

"""Each number that a fit stores, against a computation of its own."""

import numpy as np
import pytest
from helpers import close, dense, same
from scipy import special, stats

import wrapomics as wo


@pytest.fixture(params=[{}, {"calibrated": True}, {"calibrated": True, "fdr": 0.1}], ids=str)
def fitted(request):
    adata = wo.datasets.simulate(60, 120, shift=6, missing=0.03)
    adata.X[3] = np.random.default_rng(1).normal(scale=2, size=120)
    adata.X[4] = adata.layers["clean"][4] / 10  # closer to its predictions than any other sample
    wo.tl.fastddc(adata, **request.param)
    return adata


def test_counts_cutoffs_and_row_statistics(fitted):
    entry, residuals = fitted.uns["ddc"], fitted.layers["ddc_residuals"]
    same(fitted.obs["ddc_n_observed"], np.isfinite(fitted.X).sum(axis=1))
    assert (entry["n_obs"], entry["n_rows"], entry["n_analysed"]) == (60, 60, 120)
    same(dense(fitted.layers["ddc_flags"]), np.where(abs(residuals) > entry["cutoff"], np.sign(residuals), 0))
    same(fitted.obs["ddc_outlier"], fitted.obs["ddc_score"] > entry["row_cutoff"])
    if "fdr" not in entry["params"]:
        close([entry["cutoff"], entry["row_cutoff"]], [stats.norm.isf(0.005)] * 2)
    outlyingness = np.nanmean(special.erf(abs(residuals) / 2**0.5), axis=1)
    close(entry["row_loc"], np.median(outlyingness))
    close(entry["row_scale"], stats.median_abs_deviation(outlyingness, scale="normal"))
    same(np.argsort(fitted.obs["ddc_score"].to_numpy())[[0, -1]], [4, 3])


def test_pvalues_of_cells_are_two_sided_and_those_of_rows_one_sided(fitted):
    if not fitted.uns["ddc"]["params"]["calibrated"]:
        assert "ddc_pvalue" not in fitted.obs
        return
    pvalues = fitted.layers["ddc_pvalues"]
    close(pvalues, 2 * stats.norm.sf(abs(fitted.layers["ddc_residuals"])))
    close(fitted.obs["ddc_pvalue"], stats.norm.sf(fitted.obs["ddc_score"]))
    assert fitted.obs["ddc_pvalue"].iloc[4] > 0.99
    qvalues = np.sort(stats.false_discovery_control(pvalues[np.isfinite(pvalues)]))
    cells = wo.get.flagged_cells(fitted)
    close(cells["q"], qvalues[: len(cells)])
    if "fdr" in fitted.uns["ddc"]["params"]:
        assert len(cells) == (qvalues <= 0.1).sum()
        same(fitted.obs["ddc_outlier"], stats.false_discovery_control(fitted.obs["ddc_pvalue"]) <= 0.1)


def test_a_sample_of_zeros_is_named():
    frame = 2 ** wo.datasets.simulate(60, 40).to_df()
    frame.loc["s7"] = 0
    with pytest.warns(wo.WrapomicsWarning, match=r"1 sample with nothing but zeros: 's7'.*zeros='missing'"):
        wo.fastddc(frame)

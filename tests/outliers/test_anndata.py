import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts, same
from scipy import sparse

import wrapomics as wo

PLOTS = {
    "gene_rank": lambda data: wo.pl.gene_rank(data, r"$\g$", show=False),
    "observed_expected": lambda data: wo.pl.observed_expected(data, r"$\g$", show=False),
    "volcano": lambda data: wo.pl.volcano(data, r"$\s$", show=False),
}


@pytest.fixture
def cohort():
    K = counts(30, 400).astype(float)
    K[3, 5] *= 30
    adata = anndata.AnnData(K)
    adata.obs_names = [r"$\s$" if i == 3 else f"s{i}" for i in range(30)]
    adata.var_names = [r"$\g$" if j == 5 else f"g{j}" for j in range(400)]
    adata.obs["sex"] = ["f", "m"] * 15
    return adata


def test_the_slots_hold_what_the_function_returns(cohort):
    wo.tl.outliers(cohort, covariates="sex")
    result = wo.outliers(cohort.X, covariates=cohort.obs["sex"].to_numpy())
    for name in ("pvalues", "qvalues", "flags", "residuals", "predicted", "log2_fold_changes"):
        same(cohort.layers[f"outliers_{name}"], getattr(result, name))
    cells = wo.get.flagged_cells(cohort, key="outliers")
    expected = [r"$\s$", r"$\g$", cohort.X[3, 5]]
    expected += [getattr(result, name)[3, 5] for name in ("predicted", "residuals", "pvalues", "qvalues")]
    assert cells.iloc[0, :7].tolist() == expected
    assert len(cells) == cohort.obs["outliers_n_flagged"].sum() == cohort.var["outliers_n_flagged"].sum()
    pd.testing.assert_frame_equal(wo.get.flagged_cells(cohort), cells)


@pytest.mark.parametrize("covariates", [None, ["sex"]])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_saved_cohort_judges_one_new_sample(cohort, suffix, covariates, tmp_path):
    reference, patient = cohort[4:].copy(), cohort[[3], ::-1].copy()
    wo.tl.outliers(reference, covariates=covariates)
    expected = wo.tl.outliers(patient, reference=reference, copy=True)
    wo.write(reference[:, :10].copy(), tmp_path / f"cohort.{suffix}")
    wo.tl.outliers(patient, reference=wo.read(tmp_path / f"cohort.{suffix}"))
    same(patient.layers["outliers_pvalues"], expected.layers["outliers_pvalues"])
    assert wo.get.flagged_cells(patient)["variable"][0] == r"$\g$"
    with pytest.raises(ValueError, match="the stored model decides kind"):
        wo.tl.outliers(patient, reference=reference, kind="none")
    with pytest.raises(ValueError, match="came from a reference"):
        wo.tl.outliers(reference, reference=patient)


@pytest.mark.parametrize("container", ["sparse", "backed"])
def test_sparse_and_backed_data_give_the_same_table(cohort, container, tmp_path):
    expected = wo.get.flagged_cells(wo.tl.outliers(cohort, copy=True))
    cohort.X = sparse.csr_matrix(cohort.X)
    if container == "backed":
        cohort.write_h5ad(tmp_path / "cohort.h5ad")
        cohort = anndata.read_h5ad(tmp_path / "cohort.h5ad", backed="r")
    wo.tl.outliers(cohort)
    pd.testing.assert_frame_equal(wo.get.flagged_cells(cohort), expected)
    assert PLOTS["volcano"](cohort).texts[0].get_text() == r"$\g$"


@pytest.mark.parametrize("kind", ["counts", "none"])
def test_changed_values_are_noticed_and_subsets_are_not(cohort, kind):
    cohort.X = cohort.X if kind == "counts" else np.log1p(cohort.X)
    wo.tl.outliers(cohort, kind=kind)
    cohort = cohort[:10, :50].copy()
    cohort.X = cohort.X.astype(np.float32)
    assert len(wo.get.flagged_cells(cohort)) >= 1
    cohort.X[0, 0] += 1
    with pytest.raises(ValueError, match=r"have changed.*tl\.outliers again"):
        wo.get.flagged_cells(cohort)
    with pytest.warns(wo.WrapomicsWarning, match="have changed"):
        wo.pl.qq(cohort, show=False)


def test_no_result_is_destroyed(cohort):
    cohort.X[0, 0] = np.nan
    wo.tl.outliers(cohort)
    for call in (
        lambda: wo.tl.fastddc(cohort, key_added="outliers"),
        lambda: wo.pp.fillna(cohort, key_added="outliers_log2_fold_changes"),
        lambda: wo.tl.outliers(cohort, layer="outliers_predicted"),
    ):
        with pytest.raises(ValueError, match="another key_added"):
            call()


def test_fillna_writes_a_layer_and_respects_the_mask(cohort):
    cohort.X[0, :2] = np.nan
    wo.pp.fillna(cohort, covariates="sex", mask_var=np.arange(400) != 1)
    assert np.isnan(cohort.layers["filled"]).nonzero()[1].tolist() == [1]
    assert np.isnan(cohort.X).sum() == 2
    assert [cohort.uns["filled"][name] for name in ("kind", "gaps", "n_filled", "n_left")] == ["counts", "random", 1, 0]


@pytest.mark.parametrize("stored", [False, True])
def test_the_plots_show_the_outlier_where_it_is(cohort, stored):
    result = wo.outliers(cohort.to_df())
    data = wo.tl.outliers(cohort, copy=True) if stored else result
    change, predicted = result.log2_fold_changes.iloc[3, 5], result.predicted.iloc[:, 5]
    points = {
        "gene_rank": [30, (predicted.median() + 1) * 2**change - 1],
        "observed_expected": [predicted.iloc[3], cohort.X[3, 5]],
        "volcano": [change, -np.log10(result.pvalues.iloc[3, 5])],
    }
    for name, plot in PLOTS.items():
        ax = plot(data)
        ax.figure.canvas.draw()
        close(ax.collections[2].get_offsets().data, np.array([points[name]]), 1e-6)
        assert len(ax.texts) == 1
    for options, pvalues in (({}, result.pvalues), ({"sample": "s1"}, result.pvalues.loc["s1"])):
        drawn = wo.pl.qq(data, **options, show=False).collections[1].get_offsets()
        assert drawn[0, 1] == pytest.approx(-np.log10(pvalues.to_numpy().min()))
    bars = wo.pl.calls_per_sample(data, show=False).patches[1].get_data().values
    same(bars, np.sort((result.flags != 0).sum(axis=1)))
    assert wo.pl.cellmap(data, key="outliers", show=False).get_ylabel() == "30 samples"
    plt.close("all")
    with pytest.raises(ValueError, match="no variable 'absent'"):
        wo.pl.gene_rank(data, "absent")

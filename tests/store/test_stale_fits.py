"""A stored fit is used on the values that it was made on, or not at all."""

import tempfile
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import close, dense, same
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from scipy import sparse

import wrapomics as wo

CHANGES = {
    "shift": lambda X: X + 0.5,
    "stretch": lambda X: X * 1.05,
    "one cell": lambda X: X + 0.05 * (np.arange(X.size).reshape(X.shape) == X.size // 2),
    "rows moved alone": lambda X: np.roll(X, 1, axis=0),
    "columns moved alone": lambda X: np.roll(X, 1, axis=1),
    "gaps filled": np.nan_to_num,
}


def study(n=60, d=40):
    data = wo.datasets.simulate(n, d, n_modules=4, shift=6, missing=0.02)
    adata = anndata.AnnData(data.X + 8, obs=data.obs, var=data.var)
    adata.obs["run"] = pd.Categorical(np.arange(n) % 2)
    return adata


class StoredFitMachine(RuleBasedStateMachine):
    """Beside the AnnData it keeps frames of the fitted values, and of what the matrix function makes of them."""

    @initialize(as_sparse=st.booleans(), layer=st.sampled_from([None, "log"]), calibrated=st.booleans())
    def start(self, as_sparse, layer, calibrated):
        self.adata, self.layer = study(), layer
        self.container = sparse.csr_matrix if as_sparse else np.array
        self.store(self.adata.X)
        self.fit(calibrated)

    def values(self):
        return self.adata.to_df(self.layer)

    def store(self, values):
        if self.layer is None:
            self.adata.X = self.container(values)
        else:
            self.adata.layers[self.layer] = self.container(values)

    @rule(calibrated=st.booleans())
    def fit(self, calibrated):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wo.WrapomicsWarning)
            wo.tl.fastddc(self.adata, layer=self.layer, calibrated=calibrated)
            self.fitted = self.values().copy()
            self.result = wo.fastddc(self.fitted, calibrated=calibrated)

    @rule(change=st.sampled_from(sorted(CHANGES)))
    def change_values(self, change):
        self.store(CHANGES[change](self.values().to_numpy()))

    @precondition(lambda self: self.layer is not None)
    @rule()
    def change_the_other_matrix(self):
        self.adata.X = self.adata.X * 2

    @rule(axis=st.sampled_from([0, 1]), drop=st.integers(0, 4), seed=st.integers(0, 9))
    def subset_and_reorder(self, axis, drop, seed):
        chosen = np.random.default_rng(seed).permutation(self.adata.shape[axis])[drop:]
        self.adata = (self.adata[:, chosen] if axis else self.adata[chosen]).copy()

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            wo.write(self.adata, Path(folder, "study.h5ad"))
            self.adata = wo.read(Path(folder, "study.h5ad"), verbose=False)

    def now(self, frame):
        return frame.loc[self.adata.obs_names, self.adata.var_names]

    def is_stale(self):
        return not np.array_equal(self.values(), self.now(self.fitted), equal_nan=True)

    @rule()
    def use(self):
        if self.is_stale():
            for call in (wo.pp.impute, wo.get.flagged_cells):
                with pytest.raises(ValueError, match="changed since"):
                    call(self.adata)
            return
        close(wo.pp.impute(self.adata, copy=True).layers["imputed"], self.now(self.result.imputed))
        cells, flags = wo.get.flagged_cells(self.adata), self.now(self.result.flags).stack()
        assert set(zip(cells["sample"], cells["variable"], strict=True)) == set(flags.index[flags != 0])

    @precondition(lambda self: self.is_stale())
    @rule()
    def test_batches(self):
        fresh = anndata.AnnData(self.values(), obs=self.adata.obs[["run"]])
        wo.tl.batch_effects(fresh, "run", n_permutations=19)
        with pytest.warns(wo.WrapomicsWarning, match="has changed since"):
            tested = wo.tl.batch_effects(self.adata, "run", n_permutations=19, copy=True)
        close(tested.obs["batch_effects_flagged_share"], fresh.obs["batch_effects_flagged_share"])


TestStoredFit = StoredFitMachine.TestCase
TestStoredFit.settings = settings(max_examples=15, stateful_step_count=8)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("genes", [slice(None), slice(5, None)], ids=["all genes", "some genes"])
def test_every_kind_of_change_is_noticed(change, genes):
    adata = study()
    wo.tl.fastddc(adata)
    adata = adata[:, genes].copy()
    adata.X = CHANGES[change](adata.X)
    with pytest.raises(ValueError, match="changed since"):
        wo.get.flagged_cells(adata)
    with pytest.warns(wo.WrapomicsWarning, match="fit of the earlier values"):
        wo.pl.cellmap(adata, show=False)


def test_another_precision_or_container_is_no_change():
    adata = study()
    adata.X[0, 0] = 1e30
    wo.tl.fastddc(adata)
    expected = len(wo.get.flagged_cells(adata))
    adata.X = sparse.csr_matrix(adata.X.astype(np.float32))
    assert len(wo.get.flagged_cells(adata)) == expected


@pytest.mark.parametrize("genes", [slice(None), slice(5, None)], ids=["all genes", "some genes"])
def test_a_fit_without_fingerprints_is_checked_too(genes):
    adata = study()
    wo.tl.fastddc(adata, calibrated=False)
    del adata.layers["ddc_fingerprints"]
    adata = adata[::2, genes].copy()
    assert len(wo.get.flagged_cells(adata)) == adata.layers["ddc_flags"].nnz
    adata.X += 0.5
    with pytest.raises(ValueError, match="changed since"):
        wo.pp.impute(adata)


@pytest.fixture
def on_layer():
    adata = study()
    adata.layers["log"] = adata.X + 2.0 * (np.arange(60) % 2)[:, None]
    adata.X = 2**adata.X
    wo.tl.fastddc(adata, layer="log")
    return adata


def test_options_for_a_new_fit_keep_the_stored_fits_layer(on_layer):
    for mask in (None, np.ones(40, bool), np.arange(40) > 3):
        assert wo.tl.batch_effects(on_layer, "run", mask_var=mask, copy=True).uns["batch_effects"]["pvalue"] <= 0.001
    close(wo.pp.impute(on_layer, k=5, copy=True).layers["imputed"], wo.fastddc(on_layer.layers["log"], k=5).imputed)
    with pytest.raises(ValueError, match="no result under 'dcc'"):
        wo.pp.impute(on_layer, key="dcc", k=5)
    with pytest.raises(ValueError, match="no result under 'dcc'"):
        wo.tl.batch_effects(on_layer, "run", key="dcc", mask_var=np.ones(40, bool))


def test_a_reference_is_applied_to_its_own_layer(on_layer):
    new = anndata.AnnData(on_layer.X, var=on_layer.var[[]], layers={"log": on_layer.layers["log"]})
    wo.pp.impute(new, reference=on_layer)
    expected = wo.fastddc(on_layer.layers["log"]).apply(on_layer.layers["log"])
    close(new.layers["imputed"], expected.imputed)
    wo.tl.fastddc(new, reference=on_layer)
    same(new.layers["ddc_flags"], expected.flags)
    assert wo.get.flagged_cells(new)["value"].max() < 25
    del new.layers["log"]
    with pytest.warns(wo.WrapomicsWarning, match=r"another scale.*layer 'log', which this data lacks"):
        wo.tl.fastddc(new, reference=on_layer)


@pytest.mark.parametrize("other_scale", [np.log2, lambda X: 1000 * X, lambda X: 1000 + X / 100])
def test_new_data_on_another_scale_gets_a_warning(other_scale):
    X = 2 ** (10 + wo.datasets.simulate(220, 100, outliers=0).X / 2)
    model = wo.fastddc(X[:200]).model
    model.apply(X[200:])
    with pytest.warns(wo.WrapomicsWarning, match="another scale"):
        model.apply(other_scale(X[200:]))


def test_no_call_destroys_a_stored_fit():
    adata = study()
    wo.tl.fastddc(adata, key_added="qc")
    expected = wo.get.flagged_cells(adata, key="qc")
    wo.pp.impute(adata, key="qc", key_added="qc")
    assert np.isfinite(adata.layers["qc"]).all()
    for call in (
        wo.pp.wrap,
        wo.tl.pca,
        wo.tl.coexpression,
        lambda data, **key: wo.tl.batch_effects(data, "run", **key),
    ):
        with pytest.raises(ValueError, match="would destroy"):
            call(adata, key_added="qc")
    with pytest.raises(ValueError, match="belongs to the fit"):
        wo.pp.wrap(adata, key_added="qc_residuals")
    with pytest.raises(ValueError, match="its own input"):
        wo.tl.fastddc(adata, layer="qc_residuals", key_added="qc")
    pd.testing.assert_frame_equal(wo.get.flagged_cells(adata, key="qc"), expected)


@pytest.mark.parametrize("sd", [1.5, 2, 3, 10])
def test_scaled_data_is_not_taken_for_wrapped(sd):
    adata = anndata.AnnData(np.random.default_rng(0).normal(0, sd, (100, 50)))
    wo.pp.wrap(adata)
    sc.pp.scale(adata)
    wo.tl.fastddc(adata)
    same(dense(adata.layers["ddc_flags"]), wo.fastddc(adata.X).flags)


def test_a_batch_plot_says_when_its_samples_have_changed():
    adata = study()
    wo.tl.batch_effects(adata, "run")
    wo.pl.batch_effects(adata[::-1], show=False)
    with pytest.warns(wo.WrapomicsWarning, match="earlier samples"):
        wo.pl.batch_effects(adata[:40], show=False)

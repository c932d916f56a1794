"""After any calls and changes, a call on a study gives what it would on a fresh object, or says why it cannot."""

import tempfile
import warnings
from pathlib import Path

import anndata
import numpy as np
import pytest
from battery.catalogue import eventful_study
from helpers import close, same
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import wrapomics as wo


def after(call, *args, **options):
    call(*args, **options)
    return args[0]


# Each takes the study, changes it as the call does, and returns the result.
CALLS_ON_LOGS = {
    "correct_batches": lambda a: after(wo.pp.correct_batches, a, "run", "sex").layers["corrected"],
    "fillna": lambda a: after(wo.pp.fillna, a).layers["filled"],
    "wrap": lambda a: after(wo.pp.wrap, a).layers["wrapped"],
    "fastddc": lambda a: after(wo.tl.fastddc, a, search="exact").layers["ddc_residuals"],
    "pca": lambda a: after(wo.tl.pca, a, n_comps=2).obsm["X_pca"],
    "modules": lambda a: after(wo.tl.modules, a).var["modules_membership"],
    "sample_qc": lambda a: after(wo.tl.sample_qc, a, "sex").obs["qc_distance"],
    "batch_effects": lambda a: after(wo.tl.batch_effects, a, "run", n_permutations=9).var["batch_effects_share"],
    "associations": lambda a: after(wo.tl.associations, a, n_permutations=9).uns["associations"]["columns"].iloc[:, 1:],
}
CALLS_ON_ORIGINAL = {
    "outliers": lambda a: after(wo.tl.outliers, a, covariates="sex").layers["outliers_residuals"],
    "scan": lambda a: wo.scan(a, condition="sex").adata.layers["outliers_residuals"],
}


class StudyMachine(RuleBasedStateMachine):
    """Each sample and gene carries a number in a column of the user's, which outlasts renaming."""

    @initialize(prepare=st.booleans())
    def start(self, prepare):
        self.adata = eventful_study(30, 120, gaps=0.02)
        self.adata.obs = self.adata.obs[["run", "sex"]].assign(qc_number=np.arange(30), prepare_day=np.arange(30) % 3)
        self.adata.var["ddc_number"] = np.arange(120)
        self.own_columns = list(self.adata.obs)
        self.has_original = prepare
        self.duplicates = set()
        if prepare:
            self.adata.X = np.round(2 ** np.minimum(self.adata.X / 2 + 2, 20))
            wo.pp.prepare(self.adata, kind="counts")

    def fresh(self, values):
        return anndata.AnnData(
            values.copy(), obs=self.adata.obs[self.own_columns].copy(), var=self.adata.var[[]].copy()
        )

    @rule(name=st.sampled_from(sorted(CALLS_ON_LOGS)))
    def call_on_logs(self, name):
        expected = CALLS_ON_LOGS[name](self.fresh(self.adata.X))
        close(CALLS_ON_LOGS[name](self.adata), expected, 1e-6)
        if name == "sample_qc":
            self.duplicates = self.listed_duplicates()

    @rule(name=st.sampled_from(sorted(CALLS_ON_ORIGINAL)))
    def call_on_original(self, name):
        expected = CALLS_ON_ORIGINAL[name](
            self.fresh(self.adata.layers["original"] if self.has_original else self.adata.X)
        )
        close(CALLS_ON_ORIGINAL[name](self.adata), expected, 1e-6)

    @rule()
    def correct_in_place(self):
        wo.pp.correct_batches(self.adata, "run", key_added=None)
        self.has_original = False

    @rule(axis=st.sampled_from([0, 1]), drop=st.integers(0, 2), seed=st.integers(0, 9))
    def subset_and_reorder(self, axis, drop, seed):
        chosen = np.random.default_rng(seed).permutation(self.adata.shape[axis])[drop * (self.adata.n_obs > 22) :]
        self.adata = (self.adata[:, chosen] if axis else self.adata[chosen]).copy()

    @rule(axis=st.sampled_from(["obs_names", "var_names"]), swap=st.booleans())
    def rename(self, axis, swap):
        names = getattr(self.adata, axis)
        setattr(self.adata, axis, list(names[::-1]) if swap else [f"new {name}" for name in names])

    @rule(suffix=st.sampled_from(["h5ad", "zarr"]))
    def save_and_load(self, suffix):
        with tempfile.TemporaryDirectory() as folder:
            wo.write(self.adata, Path(folder, f"study.{suffix}"))
            self.adata = wo.read(Path(folder, f"study.{suffix}"), verbose=False)

    def listed_duplicates(self):
        problems = wo.get.sample_problems(self.adata)
        return set(self.adata.obs.loc[problems.loc[problems["problem"] == "duplicate", "sample"], "qc_number"])

    @precondition(lambda self: "qc" in self.adata.uns)
    @invariant()
    def findings_stay_with_their_samples(self):
        assert self.listed_duplicates() == self.duplicates & set(self.adata.obs["qc_number"])

    @precondition(lambda self: "outliers" in self.adata.uns)
    @invariant()
    def flagged_values_are_the_present_ones_or_refused(self):
        try:
            table = wo.get.flagged_cells(self.adata, key="outliers")
        except ValueError as error:
            if "have changed" not in str(error):
                raise
        else:
            values = self.adata.to_df(self.adata.uns["outliers"]["params"].get("layer"))
            same(table["value"], [values.loc[row.sample, row.variable] for row in table.itertuples()])

    @precondition(lambda self: self.adata.uns.get("modules", {}).get("n_modules"))
    @invariant()
    def hubs_and_traits_have_the_present_names(self):
        assert set(wo.get.hub_genes(self.adata, None)["variable"]) == set(self.adata.var["modules"].dropna().index)
        assert {"qc_number", "prepare_day"} <= set(wo.get.module_traits(self.adata)["trait"])

    @invariant()
    def the_users_columns_stay(self):
        same(self.adata.obs["prepare_day"], self.adata.obs["qc_number"] % 3)
        assert self.adata.var["ddc_number"].is_unique


@pytest.mark.parametrize("examples", [5, pytest.param(30, marks=pytest.mark.slow)])
def test_any_order_of_calls(examples):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run_state_machine_as_test(StudyMachine, settings=settings(max_examples=examples, stateful_step_count=16))

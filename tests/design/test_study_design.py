"""A study's design, and its blanks and pooled QC samples in `pp.prepare` and `pp.correct_batches`."""

import anndata
import numpy as np
import pytest
from helpers import close, same

import wrapomics as wo
from wrapomics._design.study import StudyDesign


def run_of(is_qc, seed=0):
    """A run in which each feature drifts along a line, with the values before that as a layer."""
    rng, n = np.random.default_rng(seed), len(is_qc)
    clean = rng.normal(18, 1.5, 200) + rng.normal(size=(n, 200)) * np.where(is_qc, 0.05, 0.3)[:, None]
    adata = anndata.AnnData(
        clean + np.outer(np.linspace(-0.5, 0.5, n), rng.normal(0, 1.5, 200)), layers={"clean": clean}
    )
    adata.obs = adata.obs.assign(order=np.arange(n), type=np.where(is_qc, "Pooled QC", "sample"))
    return adata


def drift_left(adata, columns=slice(None)):
    samples = adata[adata.obs["type"] == "sample", columns]
    return (samples.layers["corrected"] - samples.layers["clean"]).std(axis=0).mean()


def test_one_run_needs_only_its_order_and_its_qcs_are_recognised():
    adata = run_of(np.arange(61) % 6 == 0)
    wo.pp.correct_batches(adata, order="order")
    assert (adata.uns["corrected"]["params"]["qc"], drift_left(adata) < 0.06) == ("Pooled QC", True)
    wo.pp.correct_batches(adata, order="order", qc="")
    assert "qc" not in adata.uns["corrected"]["params"]
    with pytest.raises(ValueError, match="Name the batches"):
        wo.pp.correct_batches(adata)


@pytest.mark.parametrize("at", [0, 30])
@pytest.mark.parametrize("size", [1, 5, np.nan])
def test_a_failed_qc_is_named_and_does_not_bend_the_drift(at, size):
    adata = run_of(np.arange(61) % 6 == 0)
    adata.X[at, 20:] -= size
    with pytest.warns(wo.WrapomicsWarning, match=f"failed QC: '{at}'"):
        wo.pp.correct_batches(adata, order="order")
    assert drift_left(adata) < 0.07


@pytest.mark.parametrize(("qcs", "reason"), [(range(8), "only part of its run"), ([0, 30, 60], "under 4 QCs")])
def test_qcs_that_cannot_serve_are_said_to_be_so(qcs, reason):
    adata = run_of(np.isin(np.arange(61), qcs))
    with pytest.warns(wo.WrapomicsWarning, match=reason):
        wo.pp.correct_batches(adata, order="order")
    assert drift_left(adata) < 0.1


def test_features_that_the_qcs_lack_are_counted_and_corrected():
    adata = run_of(is_qc := np.arange(61) % 6 == 0)
    adata.X[is_qc, :40] = np.nan
    with pytest.warns(wo.WrapomicsWarning, match="lack 40 variables"):
        wo.pp.correct_batches(adata, order="order")
    assert drift_left(adata, slice(40)) < 0.1


@pytest.fixture
def with_blanks():
    rng = np.random.default_rng(0)
    logs = rng.normal(18, 1.5, 400) + rng.normal(0, 0.3, (24, 400))
    logs[20:, 40:] -= 7
    logs[::2] += rng.normal(0, 0.5, 400)
    adata = anndata.AnnData(2**logs, obs={"type": ["sample"] * 20 + ["Solvent_blank"] * 4, "run": [*"ab" * 12]})
    return adata


def test_blanks_take_no_part_in_preparing_or_correcting_the_samples(with_blanks):
    alone = with_blanks[:20].copy()
    wo.pp.prepare(alone)
    with pytest.warns(wo.WrapomicsWarning, match="'20', '21', '22', '23' for blanks"):
        wo.pp.prepare(with_blanks)
    close(with_blanks.X[:20], alone.X)
    close(with_blanks.X[20:], np.log2(with_blanks.layers["original"][20:]))
    wo.pp.correct_batches(alone, "run")
    with pytest.warns(wo.WrapomicsWarning, match="for blanks, and left them"):
        wo.pp.correct_batches(with_blanks, "run")
    close(with_blanks.layers["corrected"][:20], alone.layers["corrected"])
    same(with_blanks.layers["corrected"][20:], with_blanks.X[20:])


def test_an_untreated_blank_group_is_no_blank(with_blanks):
    with_blanks.X[20:] = with_blanks.X[:4] / 2
    wo.pp.prepare(with_blanks)
    close(with_blanks.X[20:], with_blanks.X[:4])


@pytest.fixture
def sheet():
    adata = run_of(np.arange(24) % 6 == 0)
    adata.obs = adata.obs.assign(patient=np.arange(24) // 2, plate=["p", "q"] * 12, diet=np.repeat(["a", "b"], 12))
    return adata


def resolved(design, adata):
    design = design.with_subject(adata).with_order(adata).with_covariates(adata).with_qcs(adata)
    return design.subject, design.order, design.covariates, design.qc


def test_roles_that_were_not_named_are_recognised(sheet):
    assert resolved(StudyDesign(), sheet) == ("patient", "order", ("patient", "plate"), "Pooled QC")
    assert resolved(StudyDesign(conditions=("patient",)), sheet) == ("", "order", ("plate",), "Pooled QC")


def test_roles_that_were_named_or_declined_stay(sheet):
    assert resolved(StudyDesign(subject="diet", order="", covariates=(), qc=""), sheet) == ("diet", "", (), "")


@pytest.mark.parametrize(
    ("call", "batch", "key"),
    [
        (wo.tl.sample_qc, [], "qc"),
        (wo.tl.batch_effects, ["plate"], "batch_effects"),
        (wo.pp.correct_batches, ["plate"], "corrected"),
    ],
)
def test_the_design_is_read_back_from_each_stored_result(sheet, call, batch, key, tmp_path, quiet):
    call(sheet, *batch, "diet")
    wo.write(sheet, tmp_path / "study.h5ad")
    design = StudyDesign.from_params(anndata.read_h5ad(tmp_path / "study.h5ad").uns[key]["params"])
    assert (design.batches, design.conditions) == (tuple(batch), ("diet",))

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import close
from scipy import sparse

import wrapomics as wo


def study(kind="counts", n=24, d=600):
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(4, 2, d)) * np.exp(rng.normal(0, 0.5, (n, 1)))
    values = {
        "counts": lambda: rng.poisson(means).astype(float),
        "shallow": lambda: rng.poisson(means / 60).astype(float),
        "intensities": lambda: np.where(rng.random((n, d)) < 0.05, np.nan, 1e3 * means * rng.lognormal(0, 0.2, (n, d))),
        "betas": lambda: (np.resize([0.1, 0.9, 0.5], d) + rng.normal(0, 0.02, (n, d))).clip(0, 1),
        "none": lambda: np.log2(means) + rng.normal(0, 0.2, (n, d)),
    }[kind]()
    return AnnData(pd.DataFrame(values).add_prefix("Gene").add_prefix("s", axis=0))


@pytest.mark.parametrize("kind", ["counts", "shallow", "intensities", "betas", "none"])
def test_the_cohorts_own_samples_get_their_values_alone_and_in_any_order_of_genes(kind):
    raw = study(kind)
    cohort = wo.pp.prepare(raw, copy=True)
    order = np.random.default_rng(1).permutation(raw.n_vars)
    for rows in ([3], [0, 5, 9]):
        new = raw[rows][:, order].copy()
        wo.pp.prepare(new, reference=cohort)
        assert new.var_names.equals(cohort.var_names)
        close(new.X, cohort.X[rows])
        if "original" in cohort.layers:
            close(new.layers["original"], cohort.layers["original"][rows])


def test_a_sample_at_ten_times_the_depth_lands_on_the_cohorts_scale():
    raw = study()
    cohort, new = wo.pp.prepare(raw, copy=True), raw[[2]].copy()
    new.X = sparse.csr_matrix(10 * new.X)
    wo.pp.prepare(new, reference=cohort)
    close(new.X.toarray(), cohort.X[[2]])
    assert new.obs["prepare_depth"].item() == pytest.approx(10 * cohort.obs["prepare_depth"].iloc[2])


@pytest.mark.parametrize("kind", ["counts", "shallow"])
def test_missing_and_extra_genes_are_counted_and_hardly_move_the_depth(kind):
    raw = study(kind)
    cohort = wo.pp.prepare(raw, copy=True)
    lost = cohort.var_names[::3]
    frame = raw.to_df().drop(columns=lost).assign(extra=1e6)
    with pytest.warns(wo.WrapomicsWarning, match=f"lacks {len(lost)} of the reference's {cohort.n_vars} variables"):
        new = wo.pp.prepare(AnnData(frame), reference=cohort, copy=True)
    assert f"{len(lost)} are missing. Left out {frame.shape[1] - new.n_vars} other" in new.uns["prepare"]["steps"][0]
    assert np.median(abs(np.log(new.obs["prepare_depth"] / cohort.obs["prepare_depth"]))) < 0.03


def test_a_cohort_that_lost_genes_since_still_gives_the_same_depths():
    raw = study()
    cohort = wo.pp.prepare(raw, copy=True)[:, ::-7].copy()
    close(wo.pp.prepare(raw, reference=cohort, copy=True).X, cohort.X)


@pytest.mark.filterwarnings("ignore:Variable names")
def test_repeated_names_work_if_both_tables_have_the_same_rows():
    raw = study()
    raw.var_names = [f"g{at // 2}" for at in range(raw.n_vars)]
    cohort = wo.pp.prepare(raw, copy=True)
    close(wo.pp.prepare(raw[:2].copy(), reference=cohort, copy=True).X, cohort.X[:2])
    with pytest.raises(ValueError, match="var_names_make_unique"):
        wo.pp.prepare(raw[:2, 1:].copy(), reference=cohort)


@pytest.mark.parametrize("kind", ["counts", "shallow", "intensities"])
def test_a_cohort_that_was_stored_without_a_model_serves_too(kind):
    raw = study(kind)
    cohort = wo.pp.prepare(raw, copy=True)
    del cohort.uns["prepare"]["model"]
    new = wo.pp.prepare(raw, reference=cohort, copy=True)
    assert np.median(abs(np.log(new.obs["prepare_depth"] / cohort.obs["prepare_depth"]))) < 0.03


def test_a_reference_that_does_not_fit_is_refused_with_the_cause():
    raw = study()
    cohort, logs = wo.pp.prepare(raw, copy=True), wo.pp.prepare(study("none"), copy=True)
    cases = [
        (raw, raw, {}, "has not been prepared"),
        (study("none"), cohort, {}, "look like logs, and those that the reference started from like raw counts"),
        (raw, logs, {}, "look like raw counts"),
        (raw, cohort, {"kind": "intensities"}, "was prepared as 'counts'"),
        (AnnData(raw.to_df().rename(columns=str.upper)), cohort, {}, "in another case, such as 'GENE"),
        (AnnData(raw.to_df().add_suffix(".2")), cohort, {}, "another version"),
        (raw[:, cohort.var_names[:5]], cohort, {}, "tell a sample's depth"),
    ]
    for new, reference, options, message in cases:
        new = new[:1].copy()
        with pytest.raises(ValueError, match=message):
            wo.pp.prepare(new, reference=reference, **options)
        assert "prepare" not in new.uns

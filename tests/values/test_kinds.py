"""One decision on what the values are, and what the functions make of it."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from scipy import sparse

import wrapomics as wo
from wrapomics._matrix import as_matrix
from wrapomics._values.evidence import ValueSample
from wrapomics._values.kinds import decide, plainly_need_nothing
from wrapomics._values.normalizing import analysed

pytestmark = pytest.mark.filterwarnings("ignore::wrapomics.WrapomicsWarning")


def rng():
    return np.random.default_rng(0)


def decided(X):
    return decide(ValueSample.of(as_matrix(X)))


def clinic(n=300, labs=4):
    r = rng()
    columns = {"age": r.integers(25, 80, n), "arm": r.integers(1, 3, n), "stage": r.integers(1, 5, n)}
    columns |= {"sign": r.random(n) < 0.08, "edema": r.choice([0, 0.5, 1], n, p=[0.6, 0.3, 0.1])}
    columns |= {f"lab{i}": np.exp(r.normal(4 + i % 4, 1, n)).round() for i in range(labs)}
    return pd.DataFrame(columns | {"albumin": r.normal(3.5, 0.4, n).round(2)}, dtype=float)


def counts(n=24, d=400):
    r = rng()
    return r.poisson(np.exp(r.normal(5, 1.5, d) + r.normal(0, 0.4, (n, 1)) + r.normal(0, 0.2, (n, d)))).astype(float)


def log2_intensities(n=24, d=400):
    r = rng()
    return r.normal(22, 2.5, d) + r.normal(0, 0.5, (n, d))


def with_zeros(logs):
    return np.where(logs < np.quantile(logs, 0.12), 0, logs)


def prices():
    return np.exp(rng().normal(4, 1, 150) + rng().normal(0, 0.02, (250, 150)).cumsum(axis=0)).round(2)


def spectra():
    shape = 1 + 50 * np.exp(-((np.arange(400) % 100 - 50) ** 2) / 200)
    return 100 * shape * rng().lognormal(0, 0.03, (40, 400))


TABLES = {
    "a narrow clinical table": (clinic, "measures"),
    "a wide clinical table": (lambda: clinic(labs=30).round(), "measures"),
    "a survey": (lambda: rng().integers(1, 8, (200, 150)), "measures"),
    "sliders": (lambda: rng().integers(0, 101, (200, 150)), "measures"),
    "indicators": (lambda: 1 * (rng().random((200, 300)) < 0.1), "measures"),
    "incomes": (lambda: 10.0 ** rng().integers(2, 5, (200, 25)) * rng().integers(1, 30, (200, 25)), "measures"),
    "prices": (prices, "measures"),
    "sales by region": (lambda: pd.DataFrame(counts(200, 30)).add_prefix("Region"), "measures"),
    "costs with a common factor": (lambda: counts(200, 60) * 1.01 + 0.5, "measures"),
    "lognormal with a common factor": (
        lambda: np.exp(rng().normal(size=(300, 150)) + rng().normal(size=(300, 1))),
        "measures",
    ),
    "daily volumes": (lambda: pd.DataFrame(counts(250, 150) * 1001, pd.date_range("2020", periods=250)), "measures"),
    "spectra": (spectra, "measures"),
    "one variable": (lambda: counts(d=1), "measures"),
    "counts": (counts, "counts"),
    "three samples of counts": (lambda: counts(n=3), "counts"),
    "counts in order of their level": (lambda: counts()[:, np.argsort(counts().sum(axis=0))], "counts"),
    "a panel": (lambda: counts(200, 30), "counts"),
    "ten named genes": (lambda: pd.DataFrame(counts(60, 10)).add_prefix("CD"), "counts"),
    "a microbiome": (lambda: rng().negative_binomial(0.2, 0.2 / (0.2 + np.geomspace(1, 900, 60)), (150, 60)), "counts"),
    "intensities": (lambda: 2 ** log2_intensities(), "intensities"),
    "logs": (log2_intensities, "logs"),
    "logs of a dozen proteins with zeros": (lambda: with_zeros(log2_intensities(60, 12)), "logs"),
    "betas": (lambda: 1 / (1 + 2 ** (log2_intensities() - 22)), "betas"),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_kind_takes_evidence(name):
    make, what = TABLES[name]
    found = decided(make())
    assert found.what == what
    assert not (plainly_need_nothing(as_matrix(make())) and (found.zeros_are_gaps or what in {"counts", "intensities"}))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, lambda X: X.astype(np.float32)])
def test_counts_are_analysed_as_prepare_leaves_them(container):
    adata = AnnData(counts())
    wo.pp.prepare(adata)
    found = analysed(as_matrix(container(counts())))
    assert found.kind == "counts"
    np.testing.assert_allclose(found.matrix.dense()[:, adata.var_names.astype(int)], adata.X, atol=1e-4)


@pytest.mark.parametrize("X", [counts(60), 2 ** log2_intensities(60), with_zeros(log2_intensities(60))])
def test_a_label_beside_an_assay_stays_a_label(X):
    X = np.c_[X, np.arange(60) % 2]
    np.testing.assert_array_equal(analysed(as_matrix(X)).matrix.dense()[:, -1], X[:, -1])
    X[0, -1] = np.nan
    np.testing.assert_array_equal(wo.fillna(X)[:, -1], X[:, -1])


def test_an_impossible_albumin_is_flagged_and_long_tails_and_codes_are_not():
    df = clinic()
    df.loc[11, "albumin"] = 0.4
    result = df.wrap.outliers()
    assert result.flags.loc[11, "albumin"] == -1
    assert result.predicted.loc[11, "albumin"] == pytest.approx(3.5, abs=0.3)
    assert result.flags.any(axis=1).mean() < 0.06
    assert list(result.status.index[result.status == "discrete"]) == ["arm", "stage", "sign", "edema"]
    assert pickle.loads(pickle.dumps(result)).apply(df.loc[[11]]).flags.loc[11, "albumin"] == -1


def test_the_units_of_measures_do_not_matter():
    df = clinic()
    np.testing.assert_allclose(
        wo.outliers(df.assign(albumin=df["albumin"] * 1e4, lab0=df["lab0"] / 1e3)).residuals,
        wo.outliers(df).residuals,
        atol=0.02,
    )


def test_a_stored_model_of_measures_judges_as_the_returned_one(tmp_path):
    df = clinic().rename(index=str)
    cohort, new = AnnData(df[:250]), AnnData(df[250:])
    wo.tl.outliers(cohort)
    cohort.write_h5ad(tmp_path / "cohort.h5ad")
    wo.tl.outliers(new, reference=read_h5ad(tmp_path / "cohort.h5ad"))
    np.testing.assert_allclose(
        new.layers["outliers_residuals"], wo.outliers(df[:250]).apply(df[250:]).residuals, atol=1e-3
    )


@pytest.mark.parametrize("fill", [wo.fillna, wo.estimators.CohortImputer().fit_transform])
def test_codes_are_never_filled_and_amounts_stay_positive(fill):
    df = clinic().mask(rng().random((300, 10)) < 0.1)
    filled = pd.DataFrame(np.asarray(fill(df)), columns=df.columns)
    codes = ["arm", "stage", "sign", "edema"]
    pd.testing.assert_frame_equal(filled[codes], df[codes])
    assert (filled.drop(columns=codes) > 0).all(axis=None)


def test_a_table_of_codes_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="kind='none'"):
        wo.outliers(rng().integers(1, 6, (50, 10)))


def test_zeros_far_below_other_logs_are_gaps_everywhere():
    X = with_zeros(log2_intensities())
    with_nan = np.where(X == 0, np.nan, X)
    np.testing.assert_array_equal(wo.outliers(X).pvalues, wo.outliers(with_nan).pvalues)
    cohort, new = AnnData(X[1:].copy()), AnnData(X[:1].copy())
    wo.pp.prepare(cohort)
    wo.pp.prepare(new, reference=cohort)
    np.testing.assert_array_equal(np.vstack([new.X, cohort.X]), with_nan)
    assert not wo.scan(AnnData(X)).adata.layers["outliers_flags"].toarray()[X == 0].any()
    np.testing.assert_array_equal(wo.fillna(X, kind="none"), X)


@pytest.mark.parametrize(("d", "share", "levels"), [(400, 0.9, 0), (10, 0.5, 0), (10, 0.2, 0), (400, 0.7, 1.5)])
def test_the_zeros_of_doses_are_measurements(d, share, levels):
    r = rng()
    assert not decided(r.normal(r.normal(9, levels, d), 1, (200, d)) * (r.random((200, d)) > share)).zeros_are_gaps


def test_a_few_zeros_among_high_logs_are_outliers():
    X = log2_intensities()
    rows, columns = np.arange(12), np.argsort(X[0])[::34]
    X[rows, columns] = 0
    assert (wo.outliers(X).flags[rows, columns] == -1).all()


@pytest.mark.parametrize("base", [2, np.e, 10])
def test_the_base_of_logged_counts_and_of_logged_shares_is_found(base):
    K = counts()
    for linear in (K, K / K.sum(axis=1, keepdims=True) * 1e6):
        found = decided(np.log1p(linear) / np.log(base))
        assert (found.base, bool(found.base_reason)) == (base, True)


def test_the_highest_genes_in_log2_per_million_are_not_taken_for_log10():
    K = counts(d=15_000)
    logs = np.log2(K / K.sum(axis=1, keepdims=True) * 1e6 + 0.5)
    assert decided(logs[:, logs.mean(axis=0) > 5]).base == 2


def test_a_stored_model_of_measures_judges_as_it_did():
    cohort = read_h5ad(Path(__file__).parents[1] / "stored" / "measures-format-2.h5ad")
    new = AnnData(cohort.uns["new"])
    wo.tl.outliers(new, reference=cohort)
    np.testing.assert_allclose(new.layers["outliers_residuals"], cohort.uns["new_residuals"], atol=1e-3)


@pytest.mark.parametrize(("base", "kind"), [(2, "auto"), (10, "auto"), (np.e, "ln")])
def test_fold_changes_and_precision_do_not_depend_on_the_base(base, kind):
    r, is_qc = rng(), np.arange(40) % 2 == 0
    linear = np.exp(r.normal(13, 2, 150) + r.normal(size=(40, 150)) * np.where(is_qc, 0.1, 0.15)[:, None])
    linear[1, 0] *= 16
    obs = pd.DataFrame({"type": np.where(is_qc, "QC", "sample")}, [f"s{i}" for i in range(40)])
    result = wo.scan(AnnData(np.log(linear) / np.log(base), obs=obs), kind=kind)
    expected = np.median(linear[is_qc].std(axis=0, ddof=1) / linear[is_qc].mean(axis=0))
    assert result.adata.var["run_quality_rsd"].median() == pytest.approx(expected, rel=0.1)
    assert result.adata.layers["outliers_log2_fold_changes"][1, 0] == pytest.approx(4, abs=0.7)
    assert wo.get.flagged_cells(result.adata, key="outliers").size
    assert ("Assumed that the logs are log2" in " ".join(result.findings)) == (base == 2)


def test_the_precision_of_a_few_plain_measures_is_their_own():
    is_qc = np.arange(60) % 2 == 0
    X = np.geomspace(1, 1e4, 6) * (1 + rng().normal(size=(60, 6)) * np.where(is_qc, 0.05, 0.2)[:, None])
    obs = pd.DataFrame({"type": np.where(is_qc, "QC", "sample")}, [f"s{i}" for i in range(60)])
    assert wo.scan(AnnData(X, obs=obs)).adata.var["run_quality_rsd"].median() == pytest.approx(0.05, rel=0.2)


def test_betas_are_tested_as_m_values_and_filled_within_their_range():
    M = (log2_intensities() - 22) / 1.5
    betas = 2**M / (1 + 2**M)
    np.testing.assert_allclose(wo.outliers(betas).residuals, wo.outliers(M).residuals, atol=0.1)
    filled = wo.fillna(np.where(rng().random(M.shape) < 0.1, np.nan, betas))
    assert 0 < filled.min() < filled.max() < 1


@pytest.mark.parametrize("other_gaps", ["none", "random", "low"])
@pytest.mark.parametrize("n_lacked", [1, 130])
def test_what_a_whole_group_lacks_is_filled_low(other_gaps, n_lacked):
    logs, group = log2_intensities(8), np.repeat(["control", "bait"], 4)
    logs[:, : 2 * n_lacked] += 4
    X = np.where(
        {"none": False, "random": rng().random(logs.shape) < 0.04, "low": logs < 18.5}[other_gaps], np.nan, logs
    )
    X[:4, :n_lacked] = X[4:, n_lacked : n_lacked + n_lacked // 2] = np.nan
    filled = wo.fillna(X, condition=group)[:, :n_lacked]
    assert np.mean(filled[4:].mean(axis=0) - filled[:4].mean(axis=0) > 1) > 0.97


def test_a_pull_down_is_filled_low_without_its_groups_too():
    logs = log2_intensities(8, 900)
    logs[:4, :300], logs[4:, :300] = 14, logs[4:, :300] + 2
    filled = wo.fillna(np.where(logs + rng().normal(0, 0.4, logs.shape) > 19, logs, np.nan))[:, :300]
    assert np.nanmedian(filled[4:].mean(axis=0) - filled[:4].mean(axis=0)) > 3


def test_what_a_batch_lacks_is_not_absent():
    logs, batch = log2_intensities(), pd.Series(np.repeat(list("abc"), 8), name="batch")
    X = np.where(logs + rng().normal(0, 0.4, logs.shape) > 19.5, logs, np.nan)
    high = np.flatnonzero(logs.mean(axis=0) > 25)[:10]
    X[:8, high] = np.nan
    assert not (wo.fillna(X, covariates=batch.to_frame())[:8, high] < 22).any()

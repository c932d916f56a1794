"""What a call without options does with small, skewed, coded and counted tables."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, same
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

pytestmark = pytest.mark.usefixtures("quiet")


def normal(n, d, seed=0, loading=0.0):
    rng = np.random.default_rng(seed)
    return loading * rng.normal(size=(n, 1)) + np.sqrt(1 - loading**2) * rng.normal(size=(n, d))


def share_flagged(results):
    return np.mean([np.asarray(result.flags) != 0 for result in results])


def clinic(n=300, seed=0):
    rng, z = np.random.default_rng(seed), normal(n, 4, seed, 0.8)
    columns = {"bilirubin": np.exp(z[:, 0]), "albumin": 3.5 - 0.4 * z[:, 1], "days": np.exp(6 + z[:, 2]).round()}
    columns |= {"saturation": 100 - np.exp(1 + 0.6 * z[:, 3]), "arm": rng.integers(1, 3, n)}
    return pd.DataFrame(columns | {"stage": rng.integers(1, 5, n)}, dtype=float).add_prefix("s", axis=0)


def counts(n=24, d=400, seed=0):
    rng = np.random.default_rng(seed)
    levels, depths = np.random.default_rng(1).normal(5.5, 1.2, d), np.exp(rng.normal(0, 0.5, (n, 1)))
    depths[0] = 8
    return rng.poisson(depths * np.exp(levels + rng.normal(0, 0.2, (n, d)))).astype(float)


@pytest.mark.parametrize("method", [wo.fastddc, wo.ddc])
@pytest.mark.parametrize("shape", [np.array, np.exp])
@pytest.mark.parametrize(("n", "d", "loading"), [(6, 120, 0), (10, 15, 0.8), (30, 40, 0.8), (500, 2, 0.9)])
def test_about_one_clean_value_in_a_hundred_is_flagged(method, shape, n, d, loading):
    tables = (shape(normal(n, d, seed, loading)) for seed in range(5000 // (n * d)))
    assert 0.005 < share_flagged(map(method, tables)) < 0.017


def test_only_a_large_table_gets_the_published_method():
    X = normal(120, 1000)
    same(wo.fastddc(X).residuals, wo.fastddc(X, calibrated=False).residuals)
    assert [wo.fastddc(part).model.params["calibrated"] for part in (X, X[:60], X[:, :50])] == [False, True, True]
    assert wo.fastddc(X, fdr=0.05).pvalues is not None


def test_neither_the_order_of_the_rows_nor_a_unit_matters():
    frame = clinic(450).iloc[:, :2]
    close(wo.fastddc(frame[::-1] * [1e-3, 7]).residuals[::-1], wo.fastddc(frame).residuals, 1e-6)


def test_a_copy_in_another_unit_is_not_flagged():
    X = normal(100, 3)
    assert share_flagged([wo.fastddc(np.column_stack([X, 2.54 * X]))]) < 0.02


@pytest.mark.parametrize("method", [wo.fastddc, wo.ddc, wo.cellmcd, wo.macropca])
def test_long_tails_and_codes_stay_and_gross_errors_go(method):
    frame = clinic()
    truth = frame.iloc[:3].copy()
    frame.iloc[0, 0], frame.iloc[1, 1], frame.iloc[2, 2], frame.iloc[3:9, 4:] = 1e4, 0.4, np.nan, np.nan
    result = method(frame)
    assert (result.flags.iloc[0, 0], result.flags.iloc[1, 1]) == (1, -1)
    assert (result.flags != 0).mean().max() < 0.03
    is_kept = (result.flags == 0) & frame.notna()
    same(result.imputed[is_kept], frame[is_kept])
    same(result.imputed[["arm", "stage"]], frame[["arm", "stage"]])
    assert abs(np.log(np.diag(result.imputed)[:3] / np.diag(truth))).max() < 2
    assert result.imputed.iloc[2, 2] % 1 == 0
    again = pickle.loads(pickle.dumps(result)).apply(clinic(seed=1).iloc[:, ::-1])
    assert share_flagged([again]) < 0.02


@pytest.mark.parametrize("centre", [0, 10])
@pytest.mark.parametrize(("share", "shift"), [(0.05, 5), (0.2, 6)])
def test_outliers_on_one_side_are_no_skew(centre, share, shift):
    X = centre + normal(200, 8)
    is_planted = np.random.default_rng(1).random(X.shape) < share
    X[is_planted] += shift
    assert (wo.fastddc(X).flags[is_planted] == 1).mean() > 0.85


def test_kind_none_takes_the_values_as_they_are():
    frame = clinic()
    result = wo.fastddc(frame, kind="none")
    assert (result.flags["bilirubin"] != 0).mean() > 0.05
    assert result.status["stage"] == "ok"
    with pytest.raises(ValueError, match="kind='none'"):
        wo.fastddc(frame[["stage"]])


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
def test_depth_is_not_taken_for_biology(container):
    X = counts()
    gene = np.argsort(X.sum(axis=0))[300]
    truth, X[0, gene] = X[0, gene], X[0, gene] // 8  # an ordinary count in any other sample
    result = wo.fastddc(container(X))
    flags, imputed = (sparse.csr_matrix(each).toarray() for each in (result.flags, result.imputed))
    assert result.model.params["kind"] == "counts"
    assert max((flags[0] != 0).mean() / 2, (flags != 0).mean()) < 0.02
    assert imputed[0, gene] == pytest.approx(truth, rel=0.5)
    same(imputed, imputed.round())


def test_zeros_far_below_other_logs_are_gaps():
    X = 22 + np.random.default_rng(1).normal(0, 2, 200) + 0.6 * normal(24, 200)
    is_gap = np.random.default_rng(2).random(X.shape) < 0.05
    close(wo.fastddc(np.where(is_gap, 0, X)).imputed, wo.fastddc(np.where(is_gap, np.nan, X)).imputed)


@pytest.mark.parametrize("table", [clinic, lambda seed: pd.DataFrame(counts(seed=seed)).rename(index=str, columns=str)])
def test_a_saved_reference_rescales_new_samples(table, tmp_path):
    frame, new = table(seed=0), table(seed=1).iloc[:5, ::-1]
    adata, patients = anndata.AnnData(frame), anndata.AnnData(new)
    wo.tl.fastddc(adata)
    wo.pp.impute(adata)
    expected = wo.fastddc(frame)
    same(adata.layers["imputed"], expected.imputed)
    adata.write_h5ad(tmp_path / "fit.h5ad")
    wo.tl.fastddc(patients, reference=anndata.read_h5ad(tmp_path / "fit.h5ad"))
    close(patients.layers["ddc_residuals"], expected.apply(new).residuals)


@pytest.mark.parametrize("estimator", [wo.estimators.DDCImputer, wo.estimators.CellMCD])
def test_an_estimator_fills_a_code_with_a_code(estimator):
    frame = clinic()
    frame.iloc[:20, 4:] = np.nan
    filled = estimator().fit_transform(frame)
    same(filled[:20, 4:], np.tile(frame.iloc[:, 4:].mode().iloc[0], (20, 1)))


@pytest.mark.parametrize("table", [clinic(), pd.DataFrame(counts()).add_prefix("g").add_prefix("s", axis=0)])
def test_the_command_gives_the_functions_table(table, tmp_path):
    table = table.rename(columns={"days": "ferritin", "arm": "oedema"})  # the reader keeps a design out of the values
    table.to_csv(tmp_path / "in.tsv", sep="\t")
    arguments = ["impute", str(tmp_path / "in.tsv"), "--samples-in", "rows", "-o", str(tmp_path / "out.tsv")]
    assert CliRunner().invoke(_app, arguments).exit_code == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.tsv", sep="\t", index_col=0), table.wrap.impute(), rtol=1e-5)


@pytest.mark.parametrize(("n", "d"), [(25, 5), (200, 10)])
def test_cellmcd_keeps_its_rate_and_the_variances(n, d):
    results = [wo.cellmcd(normal(n, d, seed, 0.7)) for seed in range(4000 // (n * d))]
    assert 0.004 < share_flagged(results) < 0.02
    assert np.mean([np.diag(result.covariance) for result in results]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("n", "d"), [(20, 10), (50, 5), (200, 30)])
def test_macropca_keeps_its_rates(n, d):
    results = [wo.macropca(normal(n, d, seed, 0.7)) for seed in range(6000 // (n * d))]
    assert 0.003 < share_flagged(results) < 0.02
    assert np.mean([result.row_flags for result in results]) < 0.03


def test_macropca_standardizes_unlike_units_only():
    assert wo.macropca(clinic()).standardized
    assert not wo.macropca(normal(50, 8)).standardized


@pytest.mark.parametrize("share", [0.15, 0.2, 0.22])
def test_a_floor_of_zeros_is_not_overwritten(share):
    """Over 40 tables, 3% to 4% of the zeros are replaced, and up to 12% in one."""
    rng, replaced = np.random.default_rng(0), []
    for _ in range(8):
        X = 50 + 10 * (rng.normal(size=(400, 1)) + 0.4 * rng.normal(size=(400, 5)))
        X[:, 0] = np.maximum(X[:, 0] - np.quantile(X[:, 0], share), 0)
        found = wo.fastddc(X)
        replaced.extend(found.imputed[X[:, 0] == 0, 0] != 0)
        assert (found.flags != 0).mean() < 0.02
    assert np.mean(replaced) < 0.06

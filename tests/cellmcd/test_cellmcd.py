import numpy as np
import pandas as pd
import pytest
from helpers import close, modules, reference
from scipy import sparse, stats

import wrapomics as wo


@pytest.fixture(scope="module")
def data():
    return reference("cellmcd_input", index_col=None)


@pytest.fixture(scope="module")
def result(data):
    return data.wrap.cellmcd()


def test_the_covariance_is_near_the_truth_and_the_flags_near_cellwises(data, result):
    ratio = result.covariance.to_numpy() @ np.linalg.inv((-0.9) ** abs(np.subtract.outer(range(10), range(10))))
    assert np.trace(ratio) - 10 - np.linalg.slogdet(ratio)[1] < 2.5
    is_unused = ((result.flags != 0) | data.isna()).to_numpy()
    assert (is_unused == reference("cellmcd_unused", index_col=None)).mean(axis=None) > 0.98
    assert is_unused[reference("cellmcd_planted", index_col=None) != 0].mean() > 0.9


@pytest.mark.parametrize("seed", range(8))
def test_the_objective_never_rises_and_every_column_keeps_its_share(seed):
    X = modules(60 + 20 * seed, 2 + seed, seed, outliers=0.04 * seed, missing=0.05)
    result = wo.cellmcd(X, support=0.8)
    assert np.diff(result.objective).max() < 1e-8
    assert ((result.flags != 0).sum(axis=0) <= 0.2 * (~np.isnan(X)).sum(axis=0)).all()


def test_residuals_and_imputed_values_are_the_normal_conditionals(data, result):
    X, S, mean = data.to_numpy(), result.covariance.to_numpy(), result.location.to_numpy()
    is_used = (result.flags == 0).to_numpy() & ~np.isnan(X)
    for i, j in np.ndindex(25, 10):
        given = is_used[i] & (np.arange(10) != j)
        weights = np.linalg.solve(S[np.ix_(given, given)], S[given, j])
        expected = mean[j] + weights @ (X[i, given] - mean[given])
        close(result.residuals.iloc[i, j], (X[i, j] - expected) / np.sqrt(S[j, j] - weights @ S[given, j]), 1e-4)
        close(result.imputed.iloc[i, j], X[i, j] if is_used[i, j] else expected, 1e-4)


def test_with_every_cell_kept_it_is_maximum_likelihood():
    X = modules(100, 4, outliers=0)
    result = wo.cellmcd(X, support=1)
    close(result.covariance, np.cov(X.T, bias=True), 1e-6)
    unit = wo.loc_scale(X)[1]
    deviance = -2 * stats.multivariate_normal(result.location, result.covariance).logpdf(X).sum()
    close(result.objective[-1], deviance - 200 * np.log(unit).sum(), 1e-6)


def test_new_rows_units_and_the_cellmap(data, result):
    assert (result.apply(data.iloc[:, ::-1]).flags == result.apply(data).flags).all(axis=None)
    assert (result.apply(data).flags == result.flags).mean(axis=None) > 0.98  # new rows have a wider cutoff
    units = np.geomspace(1e-6, 1e6, 10)
    close(wo.cellmcd(data * units + units).covariance / np.outer(units, units), result.covariance, 1e-4)
    assert wo.pl.cellmap(result, show=False).images


def test_few_rows_are_refused_and_other_columns_set_aside(data):
    with pytest.raises(ValueError, match=r"5 rows for each.*wrapomics\.cov"):
        wo.cellmcd(data[:49])
    frame = pd.concat([data.assign(name="a", copy=data["V1"]), pd.DataFrame({"name": ["b"]})], ignore_index=True)
    with pytest.warns(wo.WrapomicsWarning, match="set aside"):
        result = wo.cellmcd(frame)
    assert result.covariance["name"].isna().all()
    close(result.imputed.iloc[-1][data.columns].astype(float), result.location[data.columns], 1e-5)


def test_sparse_data_gives_dense_results():
    X = wo.datasets.simulate(60, 6, n_modules=2).X
    result = wo.cellmcd(sparse.csr_matrix(X))
    assert isinstance(result.flags, np.ndarray)
    close(result.residuals, wo.cellmcd(X).residuals)

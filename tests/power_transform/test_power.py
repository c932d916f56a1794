import numpy as np
import pandas as pd
import pytest
from helpers import close, reference, same
from scipy import stats

import wrapomics as wo

FAMILIES = ["box-cox", "yeo-johnson"]


@pytest.mark.parametrize("family", FAMILIES)
def test_powers_agree_with_cellwise(family):
    found = wo.power_transform(reference("power_input", index_col=None), family=family).lambdas
    errors = abs(found.to_numpy() - reference("power_lambda", index_col=None)[family.replace("-", "_")])
    assert np.median(errors) < 1e-3
    assert errors.max() < 0.15


@pytest.mark.parametrize("family", FAMILIES)
def test_the_transform_is_scipys_and_can_be_undone(family):
    X = reference("power_input", index_col=None).to_numpy()
    X[::9, 2] = np.nan
    result = wo.power_transform(X, family=family)
    for x, y, power in zip(X.T, result.transformed.T, result.lambdas, strict=True):
        x, y = x[~np.isnan(x)], y[~np.isnan(x)]
        z = (x - np.median(x)) / stats.median_abs_deviation(x, scale="normal")
        expected = stats.boxcox(x / np.median(x), power) if family == "box-cox" else stats.yeojohnson(z, power)
        close(stats.zscore(y), stats.zscore(expected), 1e-6)
    close(result.inverse_transform(result.transformed), X, 1e-6)
    close(result.apply(X[3]), result.transformed[3:4])


def test_outliers_do_not_choose_the_power_and_stay_outlying():
    x = np.random.default_rng(0).lognormal(size=500)
    x[:30] = np.exp(9)
    result = wo.power_transform(x, family="box-cox")
    assert abs(result.lambdas) < 0.12 < abs(stats.boxcox(x)[1])
    assert result.transformed[:30].min() > 5
    close([result.transformed[30:].mean(), result.transformed[30:].std()], [0, 1], 0.07)


def test_published_ddc_keeps_honest_incomes_after_the_transform():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"income": rng.lognormal(10, 1, 200), "age": rng.normal(40, 9, 200)})
    assert (frame.wrap.ddc(calibrated=False).flags["income"] != 0).sum() > 20
    assert (frame.wrap.power_transform().transformed.wrap.ddc(calibrated=False).flags["income"] != 0).sum() <= 4


def test_a_few_normal_values_are_hardly_bent():
    result = wo.power_transform(np.random.default_rng(0).normal(size=(8, 200)))
    assert np.quantile(abs(result.lambdas - 1), 0.95) < 0.6
    assert (abs(result.transformed) > 2.58).mean() < 0.015


def test_other_columns_stay_and_bad_values_are_refused():
    x = np.random.default_rng(0).lognormal(size=50).astype(np.float32)
    frame = pd.DataFrame({"x": x, "sex": np.arange(50) % 2, "name": "a", "one": 1.0})
    with pytest.warns(wo.WrapomicsWarning, match="3 of 4 variables stayed"):
        result = frame.wrap.power_transform(family="box-cox")
    assert result.transformed.iloc[:, 1:].equals(frame.iloc[:, 1:])
    assert result.transformed["x"].dtype == np.float32
    same(result.lambdas.isna(), [False, True, True, True])
    close(result.apply(frame.iloc[:, ::-1])["x"], result.transformed["x"])
    with pytest.raises(ValueError, match="positive values, and 'x'"):
        result.apply(frame.assign(x=0.0))
    bounded = pd.Series(1 / np.linspace(1, 9, 99)).wrap.power_transform(family="box-cox")
    with pytest.warns(wo.WrapomicsWarning, match="1 value beyond"):
        assert bounded.inverse_transform(pd.Series([0, 99.0])).isna().tolist() == [False, True]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("family", FAMILIES)
def test_units_and_absurd_values_change_nothing(family, unit):
    x = np.random.default_rng(0).lognormal(size=100)
    x[0] = 1e90
    close(wo.power_transform(x * unit, family=family).lambdas, wo.power_transform(x, family=family).lambdas, 1e-3)

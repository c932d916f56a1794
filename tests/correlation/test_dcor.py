import numpy as np
import pandas as pd
import pytest
from helpers import peak_bytes
from scipy import stats
from scipy.spatial.distance import cdist

import wrapomics as wo


def by_definition(x, y):
    A, B = (cdist(*[np.reshape(values, (len(values), -1))] * 2) for values in (x, y))
    A, B = (D - D.mean(axis=0) - D.mean(axis=1)[:, None] + D.mean() for D in (A, B))
    return np.sqrt((A * B).mean() / np.sqrt((A * A).mean() * (B * B).mean()))


def sample(n, p, q, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(3, (n, p)).round(1)
    return x, (rng.normal(size=(n, q)) + np.cos(x[:, :1])).round(1)


@pytest.mark.parametrize(("n", "p", "q"), [(5, 1, 1), (301, 1, 1), (16, 2, 2), (601, 3, 1)])
def test_both_forms_equal_the_definition(n, p, q):
    x, y = sample(n, p, q)
    assert wo.dcor(x, y, transform="pearson") == pytest.approx(by_definition(x, y), abs=1e-10)
    u, v = (np.tanh((z - np.median(z, axis=0)) / stats.median_abs_deviation(z, scale="normal")) for z in (x, y))
    assert wo.dcor(x, y) == pytest.approx(by_definition(u, v), abs=1e-10)


@pytest.mark.slow
def test_the_classical_form_equals_the_dcor_packages():
    dcor = pytest.importorskip("dcor")
    for p in (1, 3):
        x, y = sample(500, p, p)
        expected = dcor.distance_correlation(x, y, method="naive")
        assert wo.dcor(x, y, transform="pearson") == pytest.approx(expected, abs=1e-10)


def test_one_outlier_in_a_hundred_thousand_fools_only_the_classical_form():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    x[0] = y[0] = 1e6
    assert wo.dcor(x, y, transform="pearson") > 0.99
    robust = wo.dcor(x, y)
    assert robust < 0.01
    x[0] = y[0] = 1e300
    assert wo.dcor(x, y) == pytest.approx(robust)


@pytest.mark.parametrize("transform", ["sigmoid", "pearson", "spearman"])
def test_units_and_containers_do_not_matter(transform):
    x, y = (values[:, 0] for values in sample(200, 1, 1))
    expected = wo.dcor(x, y, transform=transform)
    assert wo.dcor(x * 1e-200, (y + 1e6)[:, None], transform=transform) == pytest.approx(expected, abs=1e-8)
    assert pd.Series(x).wrap.dcor(pd.Series(y).iloc[::-1], transform=transform) == pytest.approx(expected)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.slow
def test_the_test_holds_its_level_and_has_power(p):
    rng = np.random.default_rng(0)
    pvalues = [
        wo.dcor_test(*rng.standard_cauchy((2, 30, p)), n_permutations=99, rng=seed).pvalue for seed in range(2000)
    ]
    assert 0.035 <= np.mean(np.array(pvalues) <= 0.05) <= 0.065
    assert wo.dcor_test(*sample(1200, p, 1)).pvalue <= 0.01


def test_the_test_repeats_at_any_thread_count_and_counts_ties():
    x, y = np.random.default_rng(1).normal(size=(2, 200))
    assert wo.dcor_test(x, y, n_jobs=1) == wo.dcor_test(x, y, n_jobs=3) != wo.dcor_test(x, y, rng=1)
    assert wo.dcor_test(x, np.ones(200)) == (0, 1)
    assert wo.dcor_test([0, 0, 1, 1], [0, 0, 1, 1], n_permutations=3000).pvalue == pytest.approx(1 / 3, abs=0.03)


def test_many_rows_need_no_square_matrix():
    x, y = sample(25_000, 2, 2)
    assert peak_bytes(lambda: wo.dcor(x, y)) < 10e6


def test_gaps_are_left_out_with_a_warning():
    x, y = sample(50, 1, 1)
    expected = wo.dcor(x[1:], y[1:])
    x[0] = np.nan
    with pytest.warns(wo.WrapomicsWarning, match="Left out 1 row"):
        assert wo.dcor(x, y) == expected
    with pytest.raises(ValueError, match="same length"):
        wo.dcor(x, y[1:])

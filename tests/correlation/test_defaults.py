"""What `corr` gives without options, on small samples, gaps, labels and zeros."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, modules, same
from scipy import sparse, stats

import wrapomics as wo


def pairs(n, d, rho=0.8, seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, n, d))
    return x, rho * x + np.sqrt(1 - rho**2) * noise


@pytest.mark.parametrize(("n", "least"), [(6, 0.67), (9, 0.71), (14, 0.73)])
def test_small_samples_keep_their_correlation_and_their_level(n, least):
    x, y = pairs(n, 600)
    r, p = wo.corr(x, y, pvalues=True)
    assert np.diag(r).mean() > least
    assert 0.007 < (p[np.triu_indices(600, 1)] < 0.01).mean() < 0.014
    x[0], y[0] = 10, -10
    assert np.diag(wo.corr(x, y)).mean() > least


@pytest.mark.parametrize("n", [3, 4, 5, 8, 17, 29])
def test_the_small_sample_scale_is_unbiased_and_rests_on_the_tightest_three_quarters(n):
    x = pairs(n, 8000)[0]
    scale = wo.loc_scale(x)[1]
    assert scale.mean() == pytest.approx(1, abs=0.025)
    if n > 3:
        runs = np.lib.stride_tricks.sliding_window_view(np.sort(x, axis=0), n - n // 4, axis=0)
        ratios = scale / runs.std(axis=2).min(axis=0)
        assert np.isclose(ratios, np.median(ratios)).mean() > 0.98


def test_the_scale_goes_by_the_number_of_values():
    x = pairs(30, 20)[0]
    same(wo.wrap(x), wo.wrap(x, scale="mcd"))
    x[8:, ::2] = np.nan
    close(wo.loc_scale(x)[1][::2], wo.loc_scale(x[:8, ::2])[1])
    close(wo.loc_scale(x)[1][1::2], wo.loc_scale(x[:, 1::2], scale="mcd")[1])


@pytest.mark.parametrize(("n", "d"), [(100, 300), (60_000, 150)])
def test_random_gaps_give_pandas_correlations_of_the_wrapped_values(n, d):
    X = modules(n, d, missing=0.1)
    X[: n * 2 // 3, 1] = np.nan
    r = wo.corr(X)
    chosen = [0, 1, 4, 5, d - 1]
    close(r[np.ix_(chosen, chosen)], pd.DataFrame(wo.wrap(X, keep_missing=True)[:, chosen]).corr())
    same(r, r.T)


@pytest.mark.parametrize("transform", ["wrap", "huber", "spearman", "normal_scores", "quadrant", "pearson"])
@pytest.mark.parametrize(("shift", "spread"), [(6, 1), (0, 5), (0, 0.1)])
def test_shared_rows_that_are_unlike_the_others_stand_for_themselves(transform, shift, spread):
    frame = pd.DataFrame(np.hstack(pairs(1000, 1)))
    frame.iloc[-150:] = shift + spread * frame.iloc[-150:]
    frame.iloc[:-150, 1] = np.nan
    found = wo.corr(frame, transform=transform).iloc[0, 1]
    assert found == pytest.approx(wo.corr(frame.dropna(), transform=transform).iloc[0, 1], abs=0.03)


def test_a_wild_value_in_a_row_that_is_not_shared_costs_pearsons_correlation_no_digits():
    frame = pd.DataFrame(np.hstack(pairs(50, 1)))
    frame.iloc[0] = 1e12, np.nan
    close(wo.corr(frame, transform="pearson"), frame.corr())


def test_a_pair_with_too_few_shared_rows_has_no_correlation(quiet):
    frame = pd.DataFrame(modules(40, 3))
    frame.iloc[20:, 0] = frame.iloc[:17, 1] = frame.iloc[:16, 2] = np.nan
    for table in wo.corr(frame, pvalues=True):
        assert table.isna().equals(frame.corr(min_periods=4).isna())
    assert wo.corr(frame, min_periods=3).notna().all(axis=None)
    assert wo.corr(frame.iloc[17:20]).notna().all(axis=None)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("dtype", [bool, float])
def test_a_perfect_marker_of_a_rare_label_ranks_first(dtype, missing, quiet):
    rng = np.random.default_rng(0)
    ill = pd.Series(np.arange(200) < 20, name="ill").astype(dtype)
    genes = pd.DataFrame(rng.normal(size=(200, 3)) + np.outer(ill, [50, 1.5, 0])).mask(rng.random((200, 3)) < missing)
    r, p = genes.wrap.corrwith(ill, pvalues=True)
    assert r[0] > r[1] > r[2]
    assert p[0] < 1e-8
    close(r, genes.corrwith(ill.astype(float), method="spearman"), 0.01 if missing else 1e-10)
    close(genes.assign(ill=ill).wrap.corr()["ill"], [*r, 1])
    close(wo.corr(ill, genes), r)


@pytest.mark.parametrize("zeros", [0.45, 0.8])
def test_a_column_of_many_zeros_keeps_its_marker(zeros, quiet):
    rng = np.random.default_rng(0)
    dose = np.exp(rng.normal(2, 2, 300)) * (rng.random(300) > zeros)
    response = np.log1p(dose) * 10 + rng.normal(size=300)
    close(wo.corr(dose, response), stats.spearmanr(dose, response).statistic)


def _from_covariance(cov):
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


@pytest.mark.parametrize(
    "correlation",
    [
        lambda X: wo.corr(X)[0, 1],
        lambda X: wo.corr(sparse.csr_array(X))[0, 1],
        lambda X: wo.corr(X, pairwise=False)[0, 1],
        lambda X: wo.corr(X, zeros="keep")[0, 1],
        lambda X: _from_covariance(wo.cov(X)),
        lambda X: _from_covariance(wo.precision(X)),
        lambda X: _from_covariance(wo.estimators.WrappedCovariance().fit(X).covariance_),
        lambda X: wo.neighbors(X).correlations[0, 0],
        lambda X: wo.cca(X[:, 0], X[:, 1]).correlations[0],
        lambda X: 2 * wo.pca(X).explained_variance_ratio[0] - 1,
    ],
)
@pytest.mark.parametrize("usual", [0, 7])
def test_one_wild_row_does_not_make_tied_columns_correlate(correlation, usual, quiet):
    X = np.full((100, 2), float(usual))
    X[1:7, 0] = X[7:13, 1] = usual + np.array([1, 2, 3, 1, 2, 3])
    X[0] = 500
    assert abs(correlation(X)) < 0.2


def test_the_papers_filling_is_positive_semidefinite_whatever_the_columns(quiet):
    X = modules(12, 30, missing=0.4)
    X[:, 0] = np.arange(12) < 2
    for matrix in (wo.corr(X, pairwise=False), wo.cov(X)):
        assert np.linalg.eigvalsh(np.nan_to_num(matrix))[0] > -1e-10


@pytest.mark.parametrize("n", [60, 3000])
def test_a_long_tail_is_no_outlier_and_hides_none(n):
    x, y = (np.exp(1.5 * each) for each in pairs(n, 30))
    clean = np.array([wo.corr(x[:, j], y[:, j]) for j in range(30)])
    assert clean.mean() == pytest.approx(0.77, abs=0.06)
    close(np.diag(wo.corr(x[:, :4], y[:, :4])), clean[:4])
    x[: n // 20], y[: n // 20] = 1e6, 1e-6
    assert np.mean([wo.corr(x[:, j], y[:, j]) for j in range(30)]) > 0.6


def test_a_long_tail_gives_no_large_distances_and_hides_no_neighbour():
    frame = pd.DataFrame(np.exp(1.5 * np.hstack(pairs(500, 2))))
    distances, cutoff = frame.wrap.mahalanobis(return_cutoff=True)
    assert (distances > cutoff).mean() < 0.03
    close(frame.wrap.neighbors(k=1).correlations[0][:2], np.diag(frame.wrap.corr(), 2))


def test_a_second_group_beyond_the_breakdown_point_is_ranked():
    rng = np.random.default_rng(0)
    is_high = np.arange(200) < 70
    x, y = rng.normal(100, 1, (2, 200)) + 30 * is_high
    close(wo.corr(x, y), stats.spearmanr(x, y).statistic)


def test_the_ends_of_a_rating_are_no_outliers_but_a_code_for_no_answer_is():
    latent = np.hstack(pairs(1000, 5))
    answers = pd.DataFrame((1.3 * latent + 4.5).round().clip(1, 6))
    close(answers.wrap.loc_scale()[1], answers.std(), 0.1)
    distances, cutoff = answers.wrap.mahalanobis(return_cutoff=True)
    assert (distances > cutoff).mean() < 0.05
    expected = answers.corr()
    answers.iloc[:20, [0, 5]] = 99
    close(answers.wrap.corr(), expected, 0.06)

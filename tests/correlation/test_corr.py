from itertools import permutations

import naive
import numpy as np
import pandas as pd
import pytest
from helpers import close, modules, with_zeros
from scipy import sparse, stats

import wrapomics as wo

TRANSFORMS = sorted(wo.transforms._BY_NAME)


def test_pearson_equals_numpy_whatever_the_variables(quiet):
    X = with_zeros()[:, :-1]
    close(wo.corr(X, transform="pearson"), np.corrcoef(X.T), 1e-12)
    close(wo.cov(X, transform="pearson"), np.cov(X.T), 1e-12)


@pytest.mark.parametrize("container", [np.array, sparse.csr_array, lambda X: X.astype(np.uint8)])
def test_spearman_equals_scipy_with_ties(container):
    X = with_zeros()[:, :-1].round().clip(0)
    close(wo.corr(container(X), transform="spearman"), stats.spearmanr(X).statistic, 1e-10)


@pytest.mark.parametrize(
    ("transform", "score"),
    [
        ("spearman", lambda u, x: u),
        ("normal_scores", lambda u, x: stats.norm.ppf(u)),
        ("quadrant", lambda u, x: np.sign(x - x.median())),
        (wo.transforms.TruncatedNormalScores(0.2), lambda u, x: stats.norm.ppf(u.clip(0.2, 0.8))),
    ],
)
def test_rank_transforms_with_ties_and_gaps(transform, score):
    frame = pd.DataFrame(modules(missing=0.1).round(1))
    scores = pd.DataFrame(score((frame.rank() - 0.5) / frame.count(), frame))
    close(wo.corr(frame, transform=transform, pairwise=False), scores.fillna(scores.mean()).corr())
    shared = frame[[0, 4]].dropna()
    expected = pd.DataFrame(score((shared.rank() - 0.5) / len(shared), shared)).corr().iloc[0, 1]
    close(wo.corr(frame, transform=transform).loc[0, 4], expected)
    close(wo.wrap(frame, transform=transform, keep_missing=True).std(), wo.loc_scale(frame, transform=transform)[1])


@pytest.mark.parametrize(("transform", "psi"), [("huber", lambda z: z.clip(-1.5, 1.5)), ("sigmoid", np.tanh)])
def test_other_psi_functions_take_their_own_location_step(transform, psi):
    X = modules()
    scale = naive.MAD * stats.median_abs_deviation(X)
    loc = np.array([naive.m_step(x, np.median(x), s, psi) for x, s in zip(X.T, scale, strict=True)])
    close(wo.wrap(X, transform=transform, scale="mad"), loc + scale * psi((X - loc) / scale))


def test_the_papers_matrix_is_pearsons_on_the_wrapped_data(quiet):
    X = with_zeros()[:, :-1]
    X[3, 0] = X[4, 3] = X[5, 28] = np.nan
    wrapped = pd.DataFrame(wo.wrap(X))
    close(wo.corr(X, kind="none", pairwise=False), wrapped.fillna(wrapped.mean()).corr())
    close(np.diag(wo.cov(X))[[0, 3, 28]], [wo.loc_scale(X)[1][0] ** 2, *wrapped.var()[[3, 28]]])


def test_tall_and_wide_data_are_summed_over_parts_and_tiles():
    for X in (modules(60_000, 40), modules(30, 1200)):
        close(wo.corr(X), np.corrcoef(wo.wrap(X).T))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_x_against_y_is_a_block_of_the_whole(transform):
    X = modules(missing=0.05)
    close(wo.corr(X[:, :30], X[:, 30:], transform=transform), wo.corr(X, transform=transform)[:30, 30:])


def test_pvalues_equal_scipys_for_pearson():
    X = modules(missing=0.1)
    shared = X[np.isfinite(X[:, :2]).all(axis=1)]
    expected = stats.pearsonr(shared[:, 0], shared[:, 1])
    close(wo.corr(X[:, 0], X[:, 1], transform="pearson", pairwise=True, pvalues=True), list(expected))
    close(wo.corr(shared[:, 0], shared[:, 1], transform="pearson", pvalues=True), list(expected))


@pytest.mark.parametrize("shared_gaps", [False, True])
@pytest.mark.parametrize("pairwise", [False, "auto"])
def test_pvalues_hold_their_level_with_gaps(shared_gaps, pairwise):
    X = modules(80, 200, loading=0, missing=0 if shared_gaps else 0.3)
    X[: 30 * shared_gaps] = np.nan
    with pytest.warns(wo.WrapomicsWarning) if shared_gaps else np.errstate():
        p = wo.corr(X, pvalues=True, pairwise=pairwise).pvalue
    assert (p[np.triu_indices(200, 1)] < 0.05).mean() == pytest.approx(0.05, abs=0.007)


def test_mismatched_lengths_are_named():
    with pytest.raises(ValueError, match=r"same length.*60 and 59"):
        wo.corr(modules(), np.arange(59.0))


def test_the_permutation_moments_equal_those_of_all_permutations():
    from wrapomics._correlation.pvalues import permutation_moments

    a, b = (stats.zscore(values) / 7**0.5 for values in ([0, 0, 0, 0, 1, 2, 9.0], [0, 0, 0, 3, 1, -1, 5.0]))
    r = np.array(list(permutations(a))) @ b
    moments = permutation_moments(np.array(7.0), (a**3).sum() * (b**3).sum(), (a**4).sum(), (b**4).sum())
    close(moments, [stats.skew(r), stats.kurtosis(r)])


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("options", [{}, {"transform": "spearman"}, {"transform": "pearson"}, {"pairwise": False}])
def test_pvalues_hold_their_level_on_genes_that_are_mostly_zero(signed, options, quiet):
    rng = np.random.default_rng(0)
    X = rng.normal(0 if signed else 5, 1, (200, 400)) * (rng.random((200, 400)) < 0.1)
    X[:, 1] = X[:, 0] * rng.uniform(0.5, 1.5, 200)
    pvalues = wo.corr(X, pvalues=True, **options).pvalue
    independent = pvalues[1:, 1:][np.triu_indices(399, 1)]
    assert 0.006 < (independent < 0.01).mean() < 0.014
    assert (independent < 1e-4).mean() < 1.5e-4
    assert pvalues[0, 1] < 1e-7
    close(wo.corr(X[:, :5], X[:, 5:9], pvalues=True, **options).pvalue, pvalues[:5, 5:9], 1e-6)


@pytest.mark.parametrize("n", [3, 4, 9, 100, 3000])
@pytest.mark.usefixtures("quiet")
def test_the_p_values_of_a_large_matrix_are_those_of_students_t(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 220)) + rng.normal(size=(n, 1)) * np.geomspace(0.01, 100, 220)
    r, p = wo.corr(X, transform="pearson", pvalues=True)
    pairs = np.triu_indices(220, 1)
    t = abs(r[pairs]) * np.sqrt((n - 2) / ((1 - r[pairs]) * (1 + r[pairs])).clip(1e-300))
    np.testing.assert_allclose(p[pairs], 2 * stats.t.sf(t, n - 2), rtol=1e-9, atol=1e-140)

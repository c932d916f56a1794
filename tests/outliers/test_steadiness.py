"""A small change of the table leaves the results of the other variables as they were."""

from functools import cache

import numpy as np
import pytest
from anndata import AnnData
from helpers import close

import wrapomics as wo
from wrapomics._outliers.sampling import Informative, draw_tickets
from wrapomics._outliers.variances import LeftOut, fit_trend
from wrapomics._search.clustered import _shuffled
from wrapomics._stats import steady_order


@cache
def study(n, d):
    """Small counts, as in sums of a few cells, with factors, modules and outliers of all sizes."""
    rng = np.random.default_rng(0)
    logs = rng.normal(2, 1.3, d) + 0.15 * rng.standard_normal((n, 3)) @ rng.standard_normal((3, d))
    logs += 0.3 * rng.standard_normal((n, d // 10)).repeat(10, axis=1) + 0.2 * rng.standard_t(4, (n, d))
    X = rng.poisson(np.exp(logs)).astype(float)
    return X, wo.outliers(X)


def shifts(before, after):
    """Return the changes of those scores that are large enough to matter."""
    return abs(after - before)[np.maximum(abs(before), abs(after)) > 3]


@pytest.mark.parametrize("factor", [0, 10, np.nan, None], ids=["zero", "tenfold", "gap", "dropped gene"])
@pytest.mark.parametrize(("n", "d"), [(10, 600), (36, 600), pytest.param(60, 9000, marks=pytest.mark.slow)])
def test_one_value_or_gene_leaves_the_other_flags(n, d, factor):
    (X, before), moved = study(n, d), []
    for sample, gene in enumerate(np.flatnonzero(X.min(axis=0) > 10)[: 3 if d < 1000 else 1]):
        changed, others = X.copy(), np.arange(d) != gene
        changed[sample, gene] *= factor or 0
        after = wo.outliers(changed[:, others] if factor is None else changed)
        kept = slice(None) if factor is None else others
        moved.extend(shifts(before.residuals[:, others], after.residuals[:, kept]))
        assert after.flags[:, kept][before.qvalues[:, others] < 0.025].all()
        assert not after.flags[:, kept][before.qvalues[:, others] > 0.1].any()
    assert np.median(moved) < (0.03 if n > 10 else 0.07)


@pytest.mark.parametrize(("n", "d", "fit_rows"), [(90, 200, 40), pytest.param(30, 20_000, 20, marks=pytest.mark.slow)])
def test_beyond_the_rows_of_the_fit_neither_order_nor_precision_matters(n, d, fit_rows):
    X = wo.datasets.simulate(n, d, missing=0.02 * (d < 1000)).X.astype(float) + 1e-9
    rng, groups = np.random.default_rng(0), np.arange(n) < 3
    rows, columns = rng.permutation(n), rng.permutation(d)
    plain = wo.outliers(X, covariates=groups, fit_rows=fit_rows)
    shuffled = wo.outliers(X[rows][:, columns].astype(np.float32), covariates=groups[rows], fit_rows=fit_rows)
    assert np.nanquantile(abs(shuffled.residuals - plain.residuals[rows][:, columns]), 0.9999) < 0.01
    assert (abs(shuffled.qvalues - 0.05)[shuffled.flags != plain.flags[rows][:, columns]] < 0.002).all()


def test_one_value_or_gene_hardly_changes_the_samples_of_the_fit():
    X = study(36, 600)[0].copy()
    drawn = set(wo.outliers(X, fit_rows=18).model._model.rows)
    X[min(drawn), 5] = 0
    assert set(wo.outliers(X[:, 1:], fit_rows=18).model._model.rows) == drawn
    assert set(wo.outliers(X, fit_rows=18, rng=1).model._model.rows) != drawn


def test_samples_with_the_same_largest_values_are_not_drawn_together():
    X = np.random.default_rng(0).normal(size=(200, 40))
    X[:100, :10] = 9
    assert 15 < (wo.outliers(X, kind="none", fit_rows=50).model._model.rows < 100).sum() < 35


def test_the_sampled_variables_are_like_the_others_and_stay_if_one_is_dropped():
    X = np.random.default_rng(0).lognormal(0, np.linspace(0.1, 2, 4000)[:, None], (4000, 20))
    sampled = Informative(np.ones(4000, bool), draw_tickets(steady_order(X)[2])).sampled(1000)
    close(np.bincount(sampled // 1000) / 250, np.ones(4), 0.15)
    again = Informative(np.ones(3999, bool), draw_tickets(steady_order(X[1:])[2])).sampled(1000) + 1
    assert len(np.setxor1d(sampled, again)) <= 2


def test_the_trend_depends_neither_on_the_unit_of_the_totals_nor_on_one_gap():
    rng = np.random.default_rng(0)
    variances, ones = 6 / rng.chisquare(6, 4000), np.ones(4000)
    sums, squares = variances * rng.chisquare(9, 4000), variances * rng.chisquare(1, 4000)
    others = LeftOut(sums, 9 * ones, np.log(sums) + rng.standard_normal(4000), ones[:, None])
    trend = fit_trend(squares, ones, others, 4000)
    assert 3 < trend.prior_df < 9
    for changed in others._replace(log_total=others.log_total + 30), others._replace(df=np.append(8, 9 * ones[1:])):
        close(fit_trend(squares, ones, changed, 4000).shrunk(changed)[1:] / trend.shrunk(others)[1:], ones[1:], 0.005)


def test_no_one_gene_decides_whether_the_weak_genes_are_dropped():
    rng = np.random.default_rng(0)
    X = rng.poisson(np.append(np.full(260, 50), rng.uniform(1, 6, 750)), (12, 1010)).astype(float)
    weak = [
        wo.pp.prepare(AnnData(X[:, 260 - well :]), kind="counts", copy=True).n_vars - well
        for well in range(180, 261, 4)
    ]
    assert (weak[0], weak[-1]) == (750, 0)
    assert abs(np.diff(weak)).max() < 75


@pytest.mark.slow
def test_a_scan_allows_for_the_number_of_samples_but_the_published_method_does_not():
    adata = AnnData(wo.datasets.simulate(1500, 100, outliers=0).X)
    adata.X[7] = np.random.default_rng(1).normal(scale=2, size=100)
    obs = wo.scan(adata).adata.obs
    assert (obs["ddc_score"] > 2.576).sum() > 3
    assert np.flatnonzero(obs["ddc_outlier"]).tolist() == [7]
    obs = wo.scan(adata, published=True).adata.obs
    assert np.array_equal(obs["ddc_outlier"], obs["ddc_score"] > 2.5758)


def test_the_approximate_search_draws_the_same_variables_if_one_is_dropped():
    tickets = np.random.default_rng(0).permutation(2**16)[:3000].astype(np.uint16)
    before, after = (_shuffled(len(each), each, np.random.default_rng(1)) for each in (tickets, tickets[1:]))
    assert np.array_equal(before[before > 0], after + 1)
    assert abs(np.corrcoef(before, np.arange(3000))[0, 1]) < 0.1

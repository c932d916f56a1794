"""The correlation of the counts of single cells."""

import itertools
import warnings
from functools import partial

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import cells, close, dense, peak_bytes
from scipy import sparse, stats

import wrapomics as wo
from wrapomics._counts.scores import Moments, permutation_pvalues
from wrapomics._stats import gamma_tails


def pairs(matrix):
    values = np.asarray(matrix)[np.triu_indices(len(matrix), 1)]
    return values[~np.isnan(values)]


def discoveries(result):
    return int((stats.false_discovery_control(pairs(result.pvalue)) < 0.05).sum())


def corr(X, **options):
    return wo.corr(X, kind="counts", pvalues=True, **options)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wo.WrapomicsWarning)
        return function(*args, **options)


def by_the_formula(X, depth):
    """The method on dense arrays, for one group without ties in depth."""
    bins = np.argsort(np.argsort(depth)) * (len(X) // 40) // len(X)

    def bin_means(values):
        return pd.DataFrame(values).groupby(bins).transform("mean").to_numpy()

    wrapped = values = X * bin_means(depth) / depth[:, None]
    for _ in range(3):
        mean = bin_means(depth) * wrapped.sum(axis=0) / depth.sum()
        dispersion = np.clip(((wrapped - mean) ** 2 - mean).sum(axis=0) / (mean**2).sum(axis=0), 0.01, 20)
        spread = 2 * np.sqrt(mean + dispersion * mean**2) + 1
        spread *= np.maximum(np.sort((values - mean) / spread, axis=0)[-1 - len(X) // 50] / 1.5, 1)
        z = (values - mean) / spread
        folded = 1.540793 * np.tanh(0.8622731 * np.maximum(4 - abs(z), 0)) * np.sign(z)  # the paper's constants
        wrapped = mean + spread * np.where(abs(z) <= 1.5, z, folded)
    scores = wrapped / (1 + dispersion * mean)
    return np.corrcoef((scores - bin_means(scores)).T)


@pytest.mark.parametrize("level", [-3, 0, 4])
def test_the_kernels_give_the_formula(level):
    X, depth = cells(level=level, module=20)
    X[:5, :40] += 100
    close(corr(X, depth=depth).statistic, by_the_formula(X, depth), 2e-3)


@pytest.mark.parametrize("level", [-3.5, 0, 3])
@pytest.mark.parametrize("is_contaminated", [False, True])
def test_neither_depth_nor_bad_cells_make_a_pair(level, is_contaminated, quiet):
    X, depth = cells(3000, 200, level)
    X[:15, :40] += 200 * round(np.exp(max(level, 0))) * is_contaminated
    result = corr(X, depth=depth)
    assert 0.004 < (pairs(result.pvalue) < 0.01).mean() < 0.014
    assert discoveries(result) <= 1


def test_pvalues_are_those_of_all_permutations():
    rng = np.random.default_rng(0)
    scores = rng.uniform(size=(6, 4, 2))  # bins, cells, genes
    centred = scores - scores.mean(axis=1, keepdims=True)
    null = np.zeros(1)
    for a, b in centred.transpose(0, 2, 1):
        own = np.array([a @ np.array(each) for each in itertools.permutations(b)])
        null = rng.choice(null, 200_000) + rng.choice(own, 200_000)
    moments = Moments.of(np.array([(scores**power).sum(axis=1) for power in range(1, 5)]).T, np.full(6, 4))
    r = np.full((2, 2), np.quantile(abs(null), 0.9) / moments.lengths.prod())
    assert permutation_pvalues(r, moments.cumulants(moments))[0, 1] == pytest.approx(0.1, abs=0.015)


def test_a_module_is_found_and_differences_between_groups_do_not_count():
    X, depth = cells(module=10)
    types = np.arange(len(X)) % 3
    X[types == 0, 60:] = cells(level=1)[0][types == 0, 60:]
    assert discoveries(corr(X[:, 60:], depth=depth)) > 500
    result = corr(X, depth=depth, within=types)
    assert (pairs(result.pvalue[:10, :10]) < 1e-3).mean() > 0.9
    assert (pairs(result.pvalue[60:, 60:]) < 0.01).mean() < 0.02


@pytest.mark.parametrize("level", [-3, 0])
def test_order_and_container_do_not_matter(level, tmp_path, quiet):
    X, _ = cells(600, 80, level, module=10)
    expected = corr(X)
    anndata.AnnData(sparse.csr_matrix(X)).write_h5ad(tmp_path / "cells.h5ad")
    on_disk = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").X
    shuffled = X[np.random.default_rng(0).permutation(600)]
    for given in (sparse.csc_array(X), X.astype(np.int16), da.from_array(X, (250, 50)), on_disk, shuffled):
        close(np.array(corr(given)), np.array(expected), 1e-4)
    frame = pd.DataFrame(X).add_prefix("g")
    assert frame.wrap.corr(kind="counts").loc["g0", "g1"] == pytest.approx(expected.statistic[0, 1])


def test_a_fit_on_a_sample_gives_much_the_same():
    X, depth = cells(4000, 60, module=10)
    groups = np.arange(4000) < 100
    close(*(corr(X, depth=depth, within=groups, fit_rows=size).statistic for size in (800, None)), 0.02)


def test_a_sparse_matrix_is_not_made_dense():
    X = sparse.csr_array(cells(40_000, 400, -4)[0])
    assert peak_bytes(lambda: corr(X, depth=np.ones(40_000))) < 40_000 * 400 * 4


def test_rare_genes_and_empty_cells_are_named():
    X, _ = cells(300, 30, 1)
    X[3:, 0] = X[7] = 0
    with pytest.warns(wo.WrapomicsWarning, match="1 cell without counts: '7'.* 1 of 30 genes are in fewer than 10"):
        r, p = corr(X)
    assert np.isnan([r[0], p[:, 0]]).all()
    close(r[1:, 1:], corr(np.delete(X, 7, axis=0)[:, 1:], depth=np.delete(X, 7, axis=0).sum(axis=1)).statistic, 1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.sqrt, {}, "fractions, and do not lead back"),
        (np.negative, {}, "scaled or corrected"),
        (np.zeros_like, {}, "at least 3 cells"),
        (np.array, {"depth": np.ones(5)}, "depth must have a value for each row"),
        (np.array, {"depth": np.zeros(100)}, "depth must be positive"),
        (np.array, {"within": np.arange(100)}, "within must name groups"),
        (np.array, {"transform": "spearman"}, "does not take 'transform'"),
        (np.array, {"kind": "none", "depth": np.ones(100)}, "leave out kind='none'"),
    ],
)
def test_what_is_no_count_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        wo.corr(change(cells(100, 10)[0]), **{"kind": "counts", **options})


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("as_logs", [False, True])
def test_the_zeros_of_cells_stay_zeros_unless_the_user_says_otherwise(container, as_logs):
    X, depth = cells(600, 60, level=0.5)
    X[60:, :5] += 30  # markers of nine cells in ten
    X[:60, :5] = 0
    X = np.log1p(100 * X / depth[:, None]) if as_logs else X
    adata = anndata.AnnData(container(X))
    with pytest.warns(wo.WrapomicsWarning, match="look like single cells, so zeros stay zeros"):
        wo.pp.wrap(adata, kind="none")
    assert not dense(adata.layers["wrapped"])[X == 0].any()
    close(adata.layers["wrapped"], quietly(wo.wrap, X, kind="none", zeros="keep"))
    assert quietly(wo.wrap, X, kind="none", zeros="value")[:60, :5].all()


def test_a_zero_in_a_bulk_table_is_an_outlier():
    X = np.random.default_rng(0).normal(8, 0.5, (300, 100))
    X[:, 50:] *= np.random.default_rng(1).random((300, 50)) < 0.3
    X[0, 0] = 0
    assert wo.wrap(X)[0, 0] == pytest.approx(8, abs=0.2)


@pytest.mark.parametrize("shape", [0.5, 49, 51, 1e4])
def test_gamma_tails_are_those_of_scipy(shape):
    z = np.linspace(0, 25, 51)
    exact = stats.gamma.sf(shape + z * shape**0.5, shape) + stats.gamma.cdf(shape - z * shape**0.5, shape)
    np.testing.assert_allclose(gamma_tails(z, np.full(51, 2 / shape**0.5)), exact, rtol=5e-4)


def test_cells_without_a_label_are_left_out_and_text_has_no_correlations():
    X, depth = cells(400, 30, 1)
    frame = pd.DataFrame(X).add_prefix("g").assign(total=depth, type=np.tile(["a", "b", "a", None], 100), note="x")
    with pytest.warns(wo.WrapomicsWarning, match="100 cells without a label.* 1 of 31 genes are not numbers"):
        r = frame.wrap.corr(kind="counts", depth="total", within="type")
    kept = frame.dropna()
    close(r.iloc[:30, :30], corr(kept.iloc[:, :30], depth=kept["total"], within=kept["type"]).statistic, 1e-6)
    assert r["note"].isna().all()


def test_a_gene_with_only_counting_noise_has_small_correlations():
    X, depth = cells(2000, 40, module=10)
    X[:, -2:] = np.random.default_rng(1).poisson(np.outer(depth, [0.05, 500]))
    assert abs(corr(X, depth=depth).statistic[-2:, :-2]).max() < 0.09


@pytest.mark.parametrize(("n", "d"), [(3, 2), (12, 2), (1025, 129)])
def test_the_smallest_tables_and_the_edges_of_blocks(n, d):
    X, depth = cells(n, d, 3)
    r = quietly(corr, X, depth=depth).statistic
    if n < 10:
        assert np.isnan(r).all()
    else:
        close(r[[0, -1]][:, [0, -1]], corr(X[:, [0, -1]], depth=depth).statistic, 1e-5)


def test_threads_readings_and_batches_of_groups_change_nothing(monkeypatch):
    X, depth = cells(2500, 300, -1, module=30)
    options = {"depth": depth, "within": np.arange(2500) % 7}
    expected = np.array(corr(X, **options))
    np.testing.assert_array_equal(np.array(corr(X, n_jobs=1, **options)), expected)
    monkeypatch.setattr("wrapomics._counts.scores._VALUES_PER_READING", 20_000)
    monkeypatch.setattr("wrapomics._counts.scores._PARTS_PER_BATCH", 3)
    monkeypatch.setattr("wrapomics._counts.bins._CELLS_PER_BATCH", 600)
    close(np.array(corr(da.from_array(X, (700, -1)).map_blocks(sparse.csr_matrix), **options)), expected, 1e-4)


@pytest.mark.parametrize("k", [1, 7, 500])
def test_neighbours_are_the_strongest_of_the_matrix(k):
    X, depth = cells(600, 200, module=30)
    X[5:, 3] = 0
    r, p = quietly(corr, X, depth=depth)
    with pytest.warns(wo.WrapomicsWarning, match="1 of 200 genes are in fewer than 10"):
        found = wo.neighbors(X, kind="counts", depth=depth, k=k)
    np.fill_diagonal(r, np.nan)
    strongest = -np.sort(-abs(r), axis=1)[:, : min(k, 199)]
    close(abs(found.correlations), strongest, 1e-6)
    for values, whole in ((found.correlations, r), (found.pvalues, p)):
        close(values, np.where(found.indices >= 0, np.take_along_axis(whole, found.indices, axis=1), np.nan), 1e-5)
    assert found.status.tolist() == ["ok"] * 3 + ["rare"] + ["ok"] * 196


def test_neighbours_hold_no_matrix_of_all_pairs():
    X = sparse.random_array((400, 6000), density=0.08, format="csr", rng=0).ceil()
    search = partial(quietly, wo.neighbors, X, kind="counts", k=5, n_jobs=2)
    search()
    assert peak_bytes(search) < 6000 * 6000 * 2


@pytest.mark.parametrize("function", [wo.corr, wo.neighbors])
def test_a_panel_whose_total_misleads_gets_a_warning(function):
    with pytest.warns(wo.WrapomicsWarning, match=r"drive it, such as '[0-4]?\d', '[0-4]?\d'"):
        function(cells(2000, 200, 1.5, module=50)[0], kind="counts")
    with pytest.warns(wo.WrapomicsWarning, match="more of one means less of the others"):
        function(cells(5000, 40, 1.5)[0], kind="counts")
    function(cells(2000, 200, 1.5)[0], kind="counts")


@pytest.mark.parametrize("function", [wo.corr, wo.neighbors, wo.modules])
@pytest.mark.parametrize("level", [-2, 2.5])
@pytest.mark.parametrize("as_logs", [False, True])
def test_cells_take_the_path_for_counts_unless_an_option_asks_for_another(function, level, as_logs, capsys):
    counts, _ = cells(600, 100, level, module=40)
    counts = counts[counts.any(axis=1)]
    X = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)).astype(np.float32) if as_logs else counts
    field = {wo.corr: "real", wo.neighbors: "correlations", wo.modules: "membership"}[function]
    expected = getattr(quietly(function, counts, kind="counts"), field)
    close(getattr(quietly(function, sparse.csr_array(X)), field), expected, 1e-5)
    assert capsys.readouterr().err.count("The rows are single cells") == 1
    with pytest.warns(wo.WrapomicsWarning) as caught:
        function(sparse.csr_array(X), transform="pearson")
    assert "with 'transform' the values are taken as they are" in str(caught[0].message)


def test_bulk_counts_and_genotypes_are_not_taken_for_cells():
    rng = np.random.default_rng(0)
    bulk = rng.poisson(np.exp(rng.uniform(-3, 9, 300) + rng.normal(0, 0.3, (800, 300))))
    for X in (bulk, np.log2(1 + bulk), rng.binomial(2, 0.2, (800, 300))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            wo.corr(X)
        assert not any("kind=" in str(each.message) for each in caught)


def test_a_logged_depth_and_lone_cells_get_a_warning():
    X, depth = cells(300, 60, 1)
    with pytest.warns(wo.WrapomicsWarning, match="not their logs"):
        corr(X, depth=np.log1p(X.sum(axis=1)))
    with pytest.warns(wo.WrapomicsWarning, match="2 cells with no other in the same group: '0', '1'"):
        r = corr(X, depth=depth, within=[pd.Series(np.minimum(np.arange(300), 2), name="type")]).statistic
    close(r, corr(X[2:], depth=depth[2:]).statistic, 1e-6)


def test_a_panel_that_is_sorted_by_depth_is_still_taken_for_cells():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(1.3, 0.7, (600, 1)) * np.ones(30)).astype(float)
    X = X[np.argsort(-X.sum(axis=1))]
    assert X[:32].all()
    close(quietly(wo.corr, X), quietly(corr, X).statistic)

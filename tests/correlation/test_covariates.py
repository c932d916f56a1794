"""Correlations, neighbours and modules given covariates, and within groups."""

import pickle

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import sparse, stats
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app


def sheet(n=90):
    rng = np.random.default_rng(1)
    columns = {"batch": np.arange(n) % 3, "age": rng.normal(50, 10, n), "sex": rng.choice(["f", "m"], n)}
    return pd.DataFrame(columns | {"subject": [f"p{i // 3}" for i in range(n)]}, [f"s{i}" for i in range(n)])


def study(n=90, d=200, seed=0, spreads=(1, 1, 1), modules=0):
    """Values with effects of batch and age and 1% of outliers. Each 30 variables of the first are a module."""
    rng, table = np.random.default_rng(seed), sheet(n)
    noise = rng.normal(size=(n, d))
    noise[:, : 30 * modules] += 1.5 * np.repeat(rng.normal(size=(n, modules)), 30, axis=1)
    noise += 8 * (rng.random((n, d)) < 0.01) * rng.choice([-1, 1], (n, d))
    effects = 3 * rng.normal(size=(3, d))[table["batch"]] + np.outer(table["age"] - 50, rng.normal(0, 0.1, d))
    values = noise * np.array(spreads)[table["batch"], None] + effects
    return pd.DataFrame(values, table.index, [f"g{j}" for j in range(d)]), table[["batch", "age"]]


def with_gaps(X, share=0.2):
    return X + np.where(np.random.default_rng(2).random(X.shape) < share, np.nan, 0)


def by_least_squares(x, y, design):
    """The partial correlation and its p-value, on the rows that are complete."""
    table = np.column_stack([x, y, np.ones(len(x)), pd.get_dummies(design, dtype=float)]).astype(float)
    table = table[~np.isnan(table).any(axis=1)]
    coefficients, _, rank, _ = np.linalg.lstsq(table[:, 2:], table[:, :2], rcond=1e-9)
    r, df = np.corrcoef((table[:, :2] - table[:, 2:] @ coefficients).T)[0, 1], len(table) - rank - 1
    return r, 2 * stats.t.sf(abs(r) * np.sqrt(df / (1 - r**2)), df)


def assert_calibrated(X, least=0.007, **options):
    p = np.asarray(wo.corr(X, pvalues=True, **options).pvalue)[np.triu_indices(X.shape[1], 1)]
    p = p[~np.isnan(p)]
    assert least < (p < 0.01).mean() < 0.013
    assert (stats.false_discovery_control(p) < 0.05).sum() <= 1


@pytest.mark.parametrize("gaps", [0, 0.25])
@pytest.mark.parametrize(
    "names", [["age"], ["batch"], ["batch", "sex", "age"], ["subject"], ["subject", "batch", "age"]]
)
def test_pearson_is_the_partial_correlation_of_least_squares_on_the_shared_rows(names, gaps):
    X, design = with_gaps(study(d=5)[0], gaps), sheet().astype({"batch": str})[names]
    r, p = wo.corr(X, covariates=design, transform="pearson", pvalues=True)
    for a, b in [("g0", "g1"), ("g2", "g4"), ("g3", "g0")]:
        close([r.loc[a, b], p.loc[a, b]], by_least_squares(X[a], X[b], design), 1e-6)
    close(wo.corr(X.iloc[:, :2], X.iloc[::-1, 2:], covariates=design[::-1], transform="pearson"), r.iloc[:2, 2:], 1e-7)


def test_within_gives_the_repeated_measures_correlation():
    X, subjects = with_gaps(study(d=2)[0], 0.3), sheet()["subject"]
    shared = X.dropna()
    centred = shared - shared.groupby(subjects).transform("mean")
    r, df = centred.corr().iloc[0, 1], len(shared) - subjects[shared.index].nunique() - 1
    assert (subjects[shared.index].value_counts() == 1).any()
    found = X["g0"].wrap.corr(X["g1"], method="pearson", within=subjects, pvalues=True)
    close(found, [r, 2 * stats.t.sf(abs(r) * np.sqrt(df / (1 - r**2)), df)], 1e-7)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("spreads", [(1, 1, 1), (1, 2, 6)])
def test_unrelated_variables_keep_the_level_given_batches_and_age(spreads, gaps):
    X, design = study(spreads=spreads)
    assert_calibrated(with_gaps(X, gaps), covariates=design)


@pytest.mark.parametrize(("subjects", "visits", "gaps"), [(15, 2, 0), (45, 2, 0.2), (30, 3, 0.2), (500, 2, 0)])
def test_unrelated_variables_keep_the_level_within_subjects(subjects, visits, gaps):
    rng, of_row = np.random.default_rng(0), np.arange(subjects * visits) // visits
    X = rng.standard_t(4, (len(of_row), 200)) + 5 * rng.normal(size=(subjects, 200))[of_row]
    assert_calibrated(with_gaps(X, gaps), within=of_row)


@pytest.mark.parametrize("kind", ["binary", "mostly zero", "one group", "all but one group", "own zeros", "corrected"])
def test_tied_variables_keep_the_level(kind, quiet):
    rng, design = np.random.default_rng(0), sheet()[["batch", "age"]]
    (a, b), batch = rng.normal(size=(2, 90, 200)), design[["batch"]].to_numpy()
    X = {
        "binary": 1.0 * (a + rng.normal(size=(3, 200))[batch[:, 0]] > 0.5),
        "mostly zero": np.exp(a) * (b > batch),
        "own zeros": np.exp(a) * (b > 0.5) + rng.normal(size=(3, 200))[batch[:, 0]],
        "corrected": np.exp(a) * (b > 0.5) + np.outer(design["age"], rng.normal(0, 0.1, 200)),
        "one group": np.exp(a) * (batch == 0),
        "all but one group": (9 + a + design[["age"]].to_numpy() / 10) * (batch > 0),
    }[kind]
    assert_calibrated(X, 0.005, covariates=design, kind="none")


@pytest.mark.parametrize("visits", [2, 3, 50])
def test_outliers_spoil_neither_the_correlation_nor_their_partners(visits):
    rng, of_row = np.random.default_rng(0), np.arange(900) // visits
    X = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 900) + 10 * rng.normal(size=(900, 2))[of_row]
    X[rng.choice(900, 27, replace=False)] += [30, -30]
    assert 0.6 < wo.corr(X, within=of_row)[0, 1] < 0.75
    assert wo.corr(X, within=of_row, transform="pearson")[0, 1] < 0


def test_a_long_tail_that_a_covariate_causes_gets_no_logs():
    rng = np.random.default_rng(0)
    dose = rng.lognormal(0, 0.7, 400)
    assert abs(wo.corr(5 + 10 * dose[:, None] + rng.normal(size=(400, 2)), covariates=dose)[0, 1]) < 0.15


def test_collinear_covariates_count_once_and_what_they_explain_has_no_correlations():
    X, design = study(d=4)
    X = X.assign(months=12 * design["age"] + design["batch"], first=1.0 * (design["batch"] == 0)).astype(np.float32)
    again = design.assign(days=365 * design["age"], lane=design["batch"] == 1, site="one")
    with pytest.warns(wo.WrapomicsWarning, match="nothing is left to correlate of 2 variables: 'months', 'first'"):
        r, p = wo.corr(X, covariates=again, pvalues=True)
    assert r.iloc[4:].isna().all(axis=None)
    close(p.iloc[:4, :4], wo.corr(X.iloc[:, :4], covariates=design, pvalues=True).pvalue, 0.02)


@pytest.mark.parametrize(
    ("value", "fault"), [(np.nan, "without a value"), (np.inf, "without a value"), (999, "with a wild value")]
)
def test_a_sample_without_a_usable_covariate_is_left_out(value, fault):
    X, design = study(d=4)
    with pytest.warns(wo.WrapomicsWarning, match=f"Left out 1 sample {fault} of 'age': 's0'"):
        found = wo.corr(X, covariates=design.assign(age=[value, *design["age"][1:]]), pvalues=True)
    close(found, wo.corr(X[1:], covariates=design, pvalues=True))


def test_neither_units_nor_the_size_of_a_wild_value_matter():
    X, design = study(d=4)
    X.iloc[0, 0] = 1e4
    r = wo.corr(X, covariates=design)
    close(wo.corr(X * [1e-200, 1e200, 1, 1], covariates=design), r, 1e-6)
    close(wo.corr(X.replace(1e4, 1e300), covariates=design), r, 0.01)


def test_no_covariates_are_none():
    X = study(d=4)[0]
    close(X.wrap.corr(covariates=[]), wo.corr(X))
    close(wo.pairs(X, covariates=[])["r"], wo.pairs(X)["r"])


def test_mistakes_are_named():
    X, design = study(d=4)
    with pytest.raises(ValueError, match=r"'age' has 90 groups.*A quantity belongs in covariates"):
        wo.corr(X, within=design["age"])
    with pytest.raises(ValueError, match="Only 0 of 90 samples have a value of 'bmi'"):
        wo.corr(X, covariates=design.assign(bmi=np.nan))
    with pytest.raises(TypeError, match="Pass the column itself"):
        wo.corr(X, covariates="batch")


@pytest.mark.parametrize("container", [sparse.csr_array, lambda X: da.from_array(X, (40, 7))])
def test_containers_agree(container):
    X, design = study(d=12)
    X = X.to_numpy() * (np.arange(12) % 4 > 0) + (X.to_numpy() % 1 > 0.8)
    close(wo.corr(container(X), covariates=design, pvalues=True), wo.corr(X, covariates=design, pvalues=True))


def test_every_entry_point_gives_the_same(tmp_path, monkeypatch):
    X, table = study(d=120)[0], sheet()
    r = wo.corr(X, covariates=table["age"], within=table["batch"])
    names, frame = {"covariates": "age", "within": "batch"}, X.join(table[["age", "batch"]])
    close(frame.wrap.corr(**names), r)
    close(frame.wrap.corrwith(X["g3"], **names), r["g3"])
    close(frame.wrap.corrwith(X.assign(g0=X["g1"])[["g0"]], drop=True, **names), [r.loc["g0", "g1"]])
    found = frame.wrap.neighbors(k=3, **names)
    close(found.correlations, np.take_along_axis(r.to_numpy(), found.indices.to_numpy(), axis=1), 1e-5)
    adata = anndata.AnnData(X, table)
    wo.tl.coexpression(adata, k=3, **names)
    close(adata.varp["coexpression"].sum(axis=1).A1, found.correlations.sum(axis=1), 1e-5)
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("study.h5ad")
    assert list(anndata.read_h5ad("study.h5ad").uns["coexpression"]["params"]["as_quantities"]) == ["age"]
    done = CliRunner().invoke(_app, "corr study.h5ad --covariates age --within batch -o r.tsv", catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    close(pd.read_csv("r.tsv", sep="\t", index_col=0), r, 1e-4)


def cells_with_effects(n=2000, d=100, module=0):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"donor": rng.integers(4, size=n), "stress": rng.normal(size=n), "lane": rng.integers(2, size=n)}
    )
    logs = rng.normal(-8, 1.2, d) + rng.normal(0, 0.6, (4, d))[table["donor"]] + rng.normal(0, 0.4, (n, d))
    logs += table[["stress", "lane"]].to_numpy() @ rng.normal(0, 0.4, (2, d))
    logs[:, :module] += 0.7 * rng.normal(size=(n, 1))
    depth = np.rint(rng.lognormal(8, 0.5, n))
    return sparse.csr_array(rng.poisson(depth[:, None] * np.exp(logs))), depth, table


def test_cells_keep_the_level_given_groups_and_quantities(quiet):
    X, depth, table = cells_with_effects()
    assert_calibrated(X, 0.005, depth=depth, covariates=table)
    r = wo.corr(X, depth=depth, covariates=table)
    close(wo.corr(X, X[:, :3], depth=depth, covariates=table), r[:, :3], 1e-4)
    close(wo.corr(da.from_array(X.toarray(), (700, -1)), depth=depth, covariates=table), r, 1e-4)


def test_large_groups_tell_a_small_table_of_cells():
    X, _, table = cells_with_effects(n=80)
    with pytest.warns(wo.WrapomicsWarning, match="fewer than 10 cells"):
        found = [wo.corr(X, within=table["lane"], kind=kind) for kind in ("auto", "counts")]
    close(*found)


def test_modules_of_cells_are_not_those_of_the_covariates(quiet):
    X, depth, table = cells_with_effects(module=30)
    found = wo.modules(X, depth=depth, covariates=table, min_size=10)
    assert found.labels[:30].count() >= 27
    assert found.labels[30:].count() <= 2


@pytest.mark.parametrize("design", [["batch", "age"], ["subject", "batch", "age"]])
def test_modules_are_the_planted_ones_and_score_their_own_samples_again(design, quiet):
    X, table = with_gaps(study(spreads=(1, 1, 3), modules=2)[0], 0.03), sheet()[design]
    found = pickle.loads(pickle.dumps(wo.modules(X, covariates=table, min_size=15)))
    assert [found.labels[at : at + 30].nunique() for at in (0, 30)] == [1, 1]
    assert found.labels[:60].count() >= 57
    assert found.labels[60:].count() <= 8
    close(found.eigengenes.std(), [1, 1], 0.1)
    assert abs(found.eigengenes.groupby(table["batch"]).mean()).max(axis=None) < 0.15
    close(found.apply(X[:2], covariates=table), found.eigengenes[:2])
    with pytest.raises(ValueError, match="pass the new samples' own"):
        found.apply(X)


def test_unrelated_variables_make_no_module_within_pairs():
    rng, pairs = np.random.default_rng(0), np.arange(24) // 2
    with pytest.warns(wo.WrapomicsWarning, match="No module was found"):
        wo.modules(rng.normal(size=(24, 1500)) + 3 * rng.normal(size=(12, 1500))[pairs], within=pairs)


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_stored_modules_score_a_new_batch_and_know_their_design(form, tmp_path, quiet):
    X, table = study(180, modules=2)
    whole = anndata.AnnData(X, table.assign(months=12 * table["age"], trait=X["g0"]))
    cohort, new = whole[:120].copy(), whole[120:].copy()
    wo.tl.modules(cohort, covariates=["batch", "age"], min_size=15)
    getattr(cohort, f"write_{form}")(tmp_path / f"cohort.{form}")
    cohort = getattr(anndata, f"read_{form}")(tmp_path / f"cohort.{form}")
    traits = wo.get.module_traits(cohort)
    assert set(traits["trait"]) == {"trait"}
    assert traits["r"].iloc[0] > 0.6
    wo.tl.modules(new, reference=cohort)
    assert wo.get.module_preservation(new)["preserved"].all()
    moved = whole[120:].copy()
    moved.X = moved.X + np.outer(moved.obs["batch"] == 0, np.random.default_rng(0).normal(0, 5, 200))
    moved.obs["batch"] = moved.obs["batch"].replace(0, 7)
    with pytest.warns(wo.WrapomicsWarning, match="did not have the 'batch' of 20 samples"):
        wo.tl.modules(moved, reference=cohort)
    is_new = moved.obs["batch"] == 7
    close(moved.obsm["modules"][~is_new], new.obsm["modules"][~is_new])
    close(moved.obsm["modules"][is_new].mean(), [0, 0], 0.1)
    assert moved.obsm["modules"][is_new].corrwith(new.obsm["modules"]).min() > 0.9

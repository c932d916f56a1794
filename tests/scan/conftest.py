"""What the tests of the report share: a browser, and a study for each kind of report."""

import json
import shutil
import warnings
from functools import cache
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import wrapomics as wo

N = 120


def run():
    """A run with batches, drift, QCs with gaps, blanks, a swap, a confounder, 60 vials, and many outlying values."""
    rng = np.random.default_rng(0)
    kinds = np.where(np.arange(N) % 6 == 0, "QC", np.resize(["ill", "ill", "well", "well", "well"], N)).astype(object)
    plate = np.arange(N) // 40
    logs = 16 + rng.normal(0, 2, 400) + rng.normal(0, 0.3, (N, 400)) + rng.normal(0, 0.4, (3, 400))[plate]
    logs += np.outer(np.arange(N) % 40 / 40, rng.normal(0, 0.7, 400)) + np.outer(kinds == "ill", rng.normal(0, 1, 400))
    logs[rng.integers(N, size=140), rng.integers(100, 400, 140)] += 6
    logs[[9, 21]] += rng.normal(0, 1, (2, 400))
    logs[[50, 51]] -= np.where(np.arange(400) < 20, 0, 9)
    logs[66] += rng.normal(0, 3, 400)
    logs[::6, 96:100] = np.nan
    kinds[[1, 2]], kinds[[50, 51]] = kinds[[2, 1]], "blank"
    obs = pd.DataFrame(
        {
            "kind": kinds,
            "plate": [f"plate number {at}" for at in plate],
            "order": np.arange(N),
            "vial": [f"v{at}" for at in rng.permutation(N) // 2],
            "ward": np.where(np.arange(N) % 25 == 0, "ill", kinds),
            "age": np.where(kinds == "ill", 70, 40) + rng.normal(0, 3, N),
        },
        index=[f"sample_{at:03}_of_the_long_run" for at in range(N)],
    )
    var = pd.DataFrame(
        {"symbol": ["GAPDH;GAPDHS", *(f"GENE{at}" for at in range(1, 400))]}, [f"id{at}" for at in range(400)]
    )
    return anndata.AnnData(2**logs, obs=obs, var=var), {
        "batch": "plate",
        "condition": "kind",
        "report_columns": ["age", "vial"],
    }


def libraries(n, groups):
    """The means of n libraries of 600 genes, in so many groups, and the genes' identifiers and symbols."""
    rng = np.random.default_rng(0)
    means = np.geomspace(30, 3000, 600) * np.where(rng.random((groups, 600)) < 0.15, 20, 1)[np.arange(n) % groups]
    means *= rng.lognormal(0, 0.15, (n, 600))
    ids = [f"ENSG{at:011}.{at % 7 + 1}" for at in range(600)]
    return means, pd.DataFrame({"symbol": ["20713", "320713", *(f"Sym{at}" for at in range(2, 600))]}, ids)


def counts():
    """Libraries with two mixtures, a duplicate, a shallow one, a lost label, an odd lane, and one high value."""
    means, var = libraries(36, 3)
    means[0], means[4] = 0.8 * means[0] + 0.2 * means[1], 0.6 * means[4] + 0.4 * means[3]
    means[8], means[9] = means[5], means[9] / 300
    means[20, 1] *= 200
    means[[12, 15]] *= np.random.default_rng(1).lognormal(0, 0.7, 600)
    groups = np.resize(["luminal.pregnancy.late", "luminal.lactation.late", "basal.virgin"], 36).astype(object)
    groups[35] = None
    donors = [f"Donor {at // 3}" for at in range(36)]
    obs = pd.DataFrame({"group": groups, "donor": donors, "sex": list("FFFMMM" * 6)}).add_prefix("lib", axis=0)
    obs["lane"] = np.where(obs.index.isin(["lib12", "lib15"]), "second", "first")
    obs["box"] = ["repeated", *np.resize(["3", "1", "2", "2", "1"], 35)]
    values = np.random.default_rng(0).poisson(means).astype(float)
    return anndata.AnnData(values, obs=obs, var=var), {"condition": "group", "report_columns": ["donor", "box"]}


def unlabelled():
    """Libraries without a sheet, of which a third differ."""
    means, var = libraries(24, 1)
    means[:8, :250] *= 4
    values = np.random.default_rng(0).poisson(means).astype(float)
    values[:, 2] = 0
    return anndata.AnnData(values, obs=pd.DataFrame(index=[f"old{at}" for at in range(24)]), var=var), {}


def patients():
    """Four patients with genes of their own, and a shallow one. Their table has identifiers but no symbols."""
    means, var = libraries(29, 1)
    means = means[24:]
    for at in range(4):
        means[at, [300 + at, 400 + at]] *= [40, 0.02]
    means[4] /= 40
    values = np.random.default_rng(1).poisson(means).astype(float)
    values[:, 2] = [0, 900, 0, 0, 0]
    table = anndata.AnnData(values, obs=pd.DataFrame(index=[f"P{at}" for at in range(1, 6)]), var=var[[]])
    return table[:, :-1].copy(), {"reference": scanned("unlabelled").adata}


def donors():
    """Sums of nine types with long names. One donor is poor in two types, one has odd shares, and some odd genes."""
    rng, names = np.random.default_rng(0), [f"SAMP{at}" for at in (*range(1, 13), 32, 39)]
    rates = rng.gamma(2, 1, (1, 9, 200)) * rng.lognormal(0, 0.1, (14, 9, 200))
    rates[5, [3, 6]] *= rng.lognormal(0, 0.8, (2, 200))
    rates[[2, 12, 13], 4, [10, 11, 12]] *= 30
    rates[::2, 7] *= rng.lognormal(0, 0.3, 200)
    sizes = rng.integers(80, 120, (14, 9))
    sizes[8, 1], sizes[1:, 8] = 2000, 3
    types = [f"CD{at}-positive alpha-beta cytotoxic memory cell" for at in range(9)]
    obs = pd.DataFrame({"donor": np.repeat(names, 9), "type": types * 14, "run": np.repeat(list("ab" * 7), 9)})
    values = sparse.csr_matrix(rng.poisson(rates * sizes[:, :, None]).reshape(-1, 200).astype(float))
    var = pd.DataFrame(index=[f"gene{at}" for at in range(200)])
    sums = anndata.AnnData(values, obs=obs.assign(n_cells=sizes.ravel()).rename(index=str), var=var)
    return sums, {"cell_type": "type", "batch": "run"}


STUDIES = {each.__name__: each for each in (run, counts, unlabelled, patients, donors)}


@cache
def scanned(name):
    data, options = STUDIES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wo.WrapomicsWarning)
        return wo.scan(data, **options)


@pytest.fixture(scope="session")
def report(tmp_path_factory):
    """A function that gives a study's ``result``, the ``path`` of its report, and the ``facts`` that links.js takes."""

    @cache
    def of(name):
        path, (data, options) = scanned(name).write(tmp_path_factory.mktemp(name)), STUDIES[name]()
        var = options.get("reference", data).var
        facts = {
            "findings": json.loads(path.with_name("summary.json").read_text())["details"],
            "samples": list(data.obs["donor"] if name == "donors" else data.obs_names),
            "genes": [*data.var_names, *var.get("symbol", ())],
        }
        return SimpleNamespace(result=scanned(name), path=path, facts=facts)

    of.names = list(STUDIES)
    return of


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, report):
    """A function that opens a study's report: at 390 pixels on a touch screen, at another width, or on "paper"."""
    pages, errors = [], []

    def open_page(name, width=1280):
        size = {"width": 1280 if width == "paper" else width, "height": 850}
        pages.append(
            page := browser.new_page(viewport=size, offline=True, has_touch=width == 390, is_mobile=width == 390)
        )
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(report(name).path.as_uri())
        page.locator("#cellmap-plot .hm image").wait_for()
        if width == "paper":
            page.evaluate("dispatchEvent(new Event('beforeprint'))")
        return page

    yield open_page
    for page in pages:
        page.context.close()
    assert errors == []

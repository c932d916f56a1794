"""The report in a browser: on a phone, a laptop, a wide screen and paper."""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import counts

import wrapomics as wo

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
LAYOUT = (Path(__file__).parent / "layout.js").read_text()
N = 120


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A run with batches, drift, QCs, blanks, a swap, a confounder, 60 donors, and many outlying values."""
    rng = np.random.default_rng(0)
    kinds = np.where(np.arange(N) % 6 == 0, "QC", np.resize(["ill", "ill", "well", "well", "well"], N)).astype(object)
    plate = np.arange(N) // 40
    logs = 16 + rng.normal(0, 2, 400) + rng.normal(0, 0.3, (N, 400)) + rng.normal(0, 0.4, (3, 400))[plate]
    logs += np.outer(np.arange(N) % 40 / 40, rng.normal(0, 0.7, 400)) + np.outer(kinds == "ill", rng.normal(0, 1, 400))
    logs[rng.integers(N, size=140), rng.integers(100, 400, 140)] += 6
    logs[[9, 21]] += rng.normal(0, 1, (2, 400))
    logs[[50, 51]] -= np.where(np.arange(400) < 20, 0, 9)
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wo.WrapomicsWarning)
        result = wo.scan(
            anndata.AnnData(2**logs, obs=obs, var=var), batch="plate", condition="kind", report_columns=["age", "vial"]
        )
    return result, result.write(tmp_path_factory.mktemp("run"))


def opened(browser, path, width=1280, **options):
    page = browser.new_page(viewport={"width": width, "height": 850}, offline=True, **options)
    page.errors = []
    page.on("pageerror", lambda error: page.errors.append(error))
    page.goto(path.as_uri())
    page.locator("#cellmap-plot .hm image").wait_for()
    return page


def names_in(page, plot):
    return page.locator(f"#{plot}-plot .annotation:has(.annotation-arrow-g) text").all_text_contents()


@pytest.mark.parametrize("width", [390, 1280, 1920, "paper"])
def test_no_text_is_cut_off_or_overprinted_and_every_finding_is_named(browser, scanned, width):
    page = opened(browser, scanned[1], 1280 if width == "paper" else width)
    page.select_option("#pca-colour", "age")
    if width == "paper":
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(LAYOUT) == []
    assert len(names_in(page, "pca")) == len(names_in(page, "pca-after")) == sum(page.evaluate("study.marked")) >= 4
    assert page.locator("#pca-plot .cbtitle, #correlation-plot .cbtitle").all_text_contents() == ["age", "correlation"]
    assert page.locator("#problems td:last-child").first.bounding_box()["width"] > 300
    assert page.errors == []


def test_each_finding_leads_to_its_picture(browser, scanned):
    page = opened(browser, scanned[1])
    links = {item.inner_text(): item.locator("a").get_attribute("href") for item in page.locator("#findings li").all()}
    expected = {"mislabelled": "labels", "drift along": "run", "confounded with 'ward'": "confounding"}
    for words, section in (expected | {"Set aside 2 blanks": "blanks", "pooled QCs": "precision"}).items():
        assert [target for text, target in links.items() if words in text][:1] == [f"#{section}"]
        assert page.locator(f"#{section} .js-plotly-plot").count()
    assert page.locator("#drift-key span").all_text_contents()[-2:] == ["pooled QC", "blank"]
    page.select_option("#pca-colour", "vial")
    assert page.locator("#pca-key span").count() == scanned[0].adata.obs["vial"].nunique()
    chance = scanned[0].adata.uns["batch_effects"]["variance_share_by_chance"]
    assert f"{chance:.1%}" in page.locator("#columns tr:has(td:text-is('plate'))").first.inner_text()


def test_paper_has_whole_tables_or_says_what_it_leaves_out(browser, scanned):
    page = opened(browser, scanned[1])
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("#value-table tbody tr:visible").count() == 100
    assert "first 100 of" in page.inner_text("#value-printed")
    hidden = "all => all.filter(e => e.scrollHeight > e.clientHeight + 1 || e.scrollWidth > e.clientWidth + 1).length"
    assert page.eval_on_selector_all(".scroll", hidden) == 0
    assert max(plot.bounding_box()["height"] for plot in page.locator(".plot").all()) <= 860
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("#value-table tbody tr:visible").count() > 100


def test_on_a_phone_a_swipe_scrolls_and_the_chosen_sample_is_named(browser, scanned):
    page = opened(browser, scanned[1], 390, has_touch=True, is_mobile=True)
    for row in page.locator("#value-table tbody tr").all()[:12]:
        row.dispatch_event("click")
        assert names_in(page, "gene")[0][:10] == row.locator("td").first.text_content()[:10]
    page.locator("#pca-plot").scroll_into_view_if_needed()
    box, start = page.locator("#pca-plot").bounding_box(), page.evaluate("scrollY")
    session = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8]):
        point = {"x": 200, "y": box["y"] + 330 - 30 * step}
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"scrollY > {start + 100}")


def test_the_searches_answer_for_every_gene_and_sample(browser, scanned):
    page, flagged = opened(browser, scanned[1]), wo.get.flagged_cells(scanned[0].adata)["variable"].iloc[5]
    page.fill("#value-search", flagged)
    assert page.text_content("#gene-plot .gtitle") == flagged.replace("id", "GENE")
    for text, answer in {"gapdh": "was analysed, and nothing is flagged", "ACTB": "No gene or sample called"}.items():
        page.fill("#value-search", text)
        page.locator("#value-count", has_text=answer).wait_for()
        assert not page.is_visible("#gene-plot")
    page.fill("#pca-search", "sample_077")
    assert names_in(page, "pca")[0].startswith("sample_077")


def test_back_and_a_narrower_window_leave_the_page_true(browser, scanned):
    page = opened(browser, scanned[1])
    page.select_option("#pca-colour", "age")
    page.fill("#value-search", "sample_009")
    page.goto("about:blank")
    page.go_back()
    page.locator("#cellmap-plot .hm image").wait_for()
    is_searched = page.locator("#value-table tbody tr[hidden]").count() > 0
    assert bool(page.input_value("#value-search")) == is_searched
    assert (page.input_value("#pca-colour") == "age") == bool(page.locator("#pca-plot .colorbar").count())
    page.set_viewport_size({"width": 800, "height": 850})
    page.wait_for_function("document.getElementById('correlation-plot').layout.width < 800")
    assert page.locator("#correlation-plot .nsewdrag").bounding_box()["width"] > 400
    assert page.evaluate(LAYOUT) == []


def test_hidden_groups_and_a_new_sample_beside_its_reference_are_drawn(browser, tmp_path):
    values = counts(25, 500).astype(float)
    values[1:9, :250] *= 4
    values[0, 300] *= 60
    cohort = wo.scan(values[1:])
    page = opened(browser, cohort.write(tmp_path / "cohort"), 390)
    assert len(names_in(page, "hidden")) == 8
    n_genes = wo.get.flagged_cells(cohort.adata)["variable"].nunique()
    assert page.inner_text("#cellmap-genes").startswith(f"The {n_genes} gene" if n_genes else "No gene has a flag")
    page = opened(browser, wo.scan(values[:1], reference=cohort.adata).write(tmp_path / "new"), 390)
    assert len(page.evaluate("document.getElementById('gene-plot').data[2].y")) == 24
    assert (page.evaluate(LAYOUT), page.errors) == ([], [])

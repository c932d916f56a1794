"""The report's plots and tables in Chromium: on a touch screen, a laptop, a wide screen and paper."""

import json
from pathlib import Path

import matplotlib.colors
import matplotlib.image
import numpy as np
import pytest

import wrapomics as wo

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
LAYOUT = (Path(__file__).parent / "layout.js").read_text()


def names_in(page, plot):
    return page.locator(f"#{plot}-plot .annotation:has(.annotation-arrow-g) text").all_text_contents()


def traces_of(page, plot):
    return page.evaluate(f"document.getElementById('{plot}-plot').data")


@pytest.mark.parametrize("name", ["run", "counts", "unlabelled", "patients", "donors"])
def test_no_text_is_cut_off_or_overprinted_and_every_finding_is_named(opened, name):
    assert opened(name, 390).evaluate(LAYOUT) == []
    page = opened(name)
    assert page.evaluate(LAYOUT) == []
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(LAYOUT) == []


def test_a_quantity_has_a_colour_bar_and_many_groups_a_key(opened, report):
    page, adata = opened("run", 1920), report("run").result.adata
    page.select_option("#pca-colour", "age")
    assert page.evaluate(LAYOUT) == []
    assert page.locator("#pca-plot .cbtitle, #correlation-plot .cbtitle").all_text_contents() == ["age", "correlation"]
    page.select_option("#pca-colour", "vial")
    assert set(adata.obs["vial"]) < set(page.locator("#pca-key span").all_text_contents())
    assert page.locator("#drift-key span").all_text_contents()[-2:] == ["pooled QC", "blank"]
    chance = adata.uns["batch_effects"]["variance_share_by_chance"]
    assert f"{chance:.1%}" in page.locator("#columns tr:has(span:text-is('plate'))").first.inner_text()


def test_points_that_crowd_get_numbers_and_a_key(opened):
    page = opened("run", 390)
    page.fill("#pca-search", "plate number 1")
    numbers = names_in(page, "pca")
    key = dict(entry.split() for entry in page.locator("#pca .legend:last-of-type span").all_text_contents())
    on_plate = {f"sample_{at:03}_of_the_long_run" for at in range(40, 80) if at not in (50, 51)}
    assert on_plate <= {key[number] for number in numbers}


def test_groups_that_are_called_by_numbers_get_letters_in_a_key(opened):
    page = opened("counts", 390)
    page.select_option("#values select", "box")
    key = dict(entry.split() for entry in page.locator("#gene-figure .legend span:has(b)").all_text_contents())
    assert (list(key), set(key.values())) == (list("abcd"), {"repeated", "1", "2", "3"})


def test_paper_has_whole_tables_or_says_what_it_leaves_out(opened):
    page = opened("run", "paper")
    assert page.locator("#value-table tbody tr:visible").count() == 100
    assert "first 100 of" in page.inner_text("#value-printed")
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("#value-table tbody tr:visible").count() > 100


def test_a_map_of_long_names_fits_a_laptop_and_one_of_many_types_is_printed_in_parts(opened):
    page = opened("donors")
    assert page.locator("#map .wide").count() == 0
    page.eval_on_selector_all("#map tr", "rows => rows.forEach(row => row.append(...row.cloneNode(true).cells))")
    n_columns = page.locator("#map thead td").count()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    n_parts = page.locator("#map table:visible").count()
    assert (n_parts > 1, page.locator("#map thead td:visible").count()) == (True, n_columns + n_parts - 1)
    assert page.evaluate(LAYOUT) == []


def test_on_a_phone_groups_keep_their_whole_names_and_a_swipe_scrolls(opened):
    page = opened("counts", 390)
    for plot in ("correlation", "cellmap", "quality", "labels", "gene"):
        assert "luminal.lactation.late" in page.text_content(f"#{plot}-figure")
    page.locator("#pca-plot").scroll_into_view_if_needed()
    box, start = page.locator("#pca-plot").bounding_box(), page.evaluate("scrollY")
    session = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8]):
        point = {"x": 200, "y": box["y"] + 330 - 30 * step}
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"scrollY > {start + 100}")


def test_a_found_sample_has_a_mark_of_its_own_and_its_own_colour_on_top(opened):
    page = opened("counts")
    page.fill("#pca-search", "'lib2'")
    *_, rings, ringed, mark, found = traces_of(page, "pca")
    assert (found["text"], mark["x"], names_in(page, "pca")[0]) == (["lib2"], found["x"], "lib2")
    assert mark["marker"]["symbol"] != rings["marker"]["symbol"]
    assert ringed["x"] == rings["x"]
    page.fill("#pca-search", "donor 1")
    assert traces_of(page, "pca")[-1]["text"] == ["lib3", "lib4", "lib5"]


def test_mixtures_lie_in_the_order_of_their_shares(opened, report):
    page, problems = opened("counts"), wo.get.sample_problems(report("counts").result.adata)
    stated = problems[problems["problem"] == "mixture"].set_index("sample")["evidence"].str.extract(r"(\d+)%")[0]
    drawn = traces_of(page, "mixtures")[0]
    shares = dict(zip(drawn["text"], drawn["x"], strict=True))
    assert {name: f"{100 * shares[name]:.0f}" for name in ("lib0", "lib4")} == stated.to_dict()
    assert sorted(shares, key=shares.get)[-2:] == ["lib0", "lib4"]


def test_the_checks_say_that_labels_were_not_checked_without_a_sheet(opened, report):
    page = opened("unlabelled")
    names, shares = (page.locator(f".checks li > :nth-child({at})").all_inner_texts() for at in (1, 2))
    checks = dict(zip(names, shares, strict=True))
    assert [checks[name].strip() for name in ("labels", "mixtures", "duplicates")] == ["not checked"] * 2 + ["100%"]
    assert len(names_in(page, "hidden")) == 8
    n_genes = wo.get.flagged_cells(report("unlabelled").result.adata)["variable"].nunique()
    assert page.inner_text("#cellmap-genes").startswith(f"The {n_genes} gene" if n_genes else "No gene has a flag")


def test_a_saved_picture_has_its_key(opened, tmp_path):
    page = opened("counts")
    with page.expect_download() as saved:
        page.click("#pca .save")
    saved.value.save_as(tmp_path / saved.value.suggested_filename)
    pixels = matplotlib.image.imread(tmp_path / "pca.png")[:, :, :3]
    for colour in json.loads(page.text_content("#data"))["palette"][:3]:
        has_it = np.isclose(pixels, matplotlib.colors.to_rgb(colour), atol=0.01).all(axis=2)
        assert min(has_it[:60].sum(), has_it[100:].sum()) > 200  # in the key, and in the plot
    assert (pixels[:60].max(axis=2) < 0.3).sum() > 2000  # the key's words


def test_back_and_a_narrower_window_leave_the_page_true(opened):
    page = opened("run")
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

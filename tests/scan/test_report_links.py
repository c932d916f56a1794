"""Where the report's links and searches lead, in Chromium."""

from pathlib import Path
from typing import get_args

import pytest

from wrapomics._scan.findings import Kind

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
LINKS = (Path(__file__).parent / "links.js").read_text()
TYPE = "CD4-positive alpha-beta cytotoxic memory cell"


def listed(page):
    rows = page.locator("#value-table tbody tr:visible").all_inner_texts()
    return sorted(tuple(row.split()[:2]) for row in rows)


def search(page, text, answer):
    page.fill("#value-search", text)
    page.locator("#value-count", has_text=answer).wait_for(timeout=10_000)
    return listed(page)


def test_the_studies_have_every_kind_of_finding(report):
    assert {each["kind"] for name in report.names for each in report(name).facts["findings"]} == set(get_args(Kind))


@pytest.mark.parametrize("width", [390, 1280])
@pytest.mark.parametrize("name", ["run", "counts", "unlabelled", "patients", "donors"])
def test_every_finding_leads_to_the_samples_and_genes_that_it_names(opened, report, name, width):
    page = opened(name, width)
    assert page.evaluate(LINKS, report(name).facts) == []
    assert page.locator("#findings a").count() >= len(report(name).facts["findings"]) - 1


def test_a_patients_link_overrules_an_earlier_choice_and_a_sparse_one_shows_reads_and_gaps(opened, report):
    page = opened("patients")
    search(page, "Sym300", "was flagged in 1 of the samples")
    page.click("#findings li:has-text(\"'P2' has 2 outlying\") a")
    page.locator("#value-count", has_text="P2 has 2 flagged values.").wait_for()
    assert listed(page) == [("P2", "Sym301"), ("P2", "Sym401")]
    assert len(page.evaluate("document.getElementById('gene-plot').data[2].y")) == 24
    assert search(page, "sym599", "in the reference, but not in this table") == []
    page.click("#findings li:has-text('Too sparse') a")
    page.locator("#quality #note").wait_for()
    figures = dict(zip(*(page.locator(f"#note {part}").all_inner_texts() for part in ("th", "tbody td")), strict=True))
    reads = report("patients").result.adata["P5"].layers["original"].sum()
    assert (figures["Sample"], figures["Reads"], figures["Missing"]) == ("P5", f"{reads:,.0f}", "0.0%")


def test_an_exact_name_wins_however_it_is_typed(opened):
    page, flagged = opened("counts"), [("lib20", "320713")]
    assert search(page, "20713", "20713 (ENSG00000000000.1) was analysed, and nothing is flagged") == []
    assert not page.is_visible("#gene-plot")
    for text in ("'320713'", "“320713”,", "ENSG00000000001", "ensg00000000001.9", "lib20, 320713", "32071"):
        search(page, "ACTB", "knows no gene, sample or label called “ACTB”")
        assert search(page, text, "matches") == flagged
        assert page.text_content("#gene-plot .gtitle") == "320713"
    assert flagged[0] in search(page, "Donor 6", "The donor Donor 6, with 3 samples, has")
    assert flagged[0] not in search(page, "lib2", "The sample lib2 has")
    assert search(page, "'320713', 'NOSUCH' and 2 more.", "called “NOSUCH”") == flagged
    assert search(page, "virgin 320713", "matches.") == flagged
    page.fill("#pca-search", "'lib1' and 'lib2' and 1 more.")
    assert page.inner_text("#pca-found") == "Found 2 samples."
    page = opened("run")
    assert search(page, "gapdh", "GAPDH;GAPDHS (id0) was analysed") == []
    assert search(page, "sample_050_of_the_long_run", "is a blank") == []


def test_a_findings_own_figure_comes_first_on_a_phone(opened):
    page = opened("counts", 390)
    page.tap("#findings li:has-text('Clearly unlike') a")
    page.locator("#quality #note").wait_for()
    assert page.locator("#note th").all_text_contents() == ["Sample", "Distance", "Score"]
    assert page.text_content("#quality-plot .xtitle") == "Distance"
    page.tap("#findings li:has-text('to check their labels') a")
    assert page.inner_text(".checks .spotlit b") == "labels in “sex”"


def test_a_row_plots_its_gene_and_names_its_sample(opened):
    page = opened("run", 390)
    for row in page.locator("#value-table tbody tr").all()[:6]:
        row.dispatch_event("click")
        sample, gene = row.locator("td").all_text_contents()[:2]
        named = page.locator("#gene-plot .annotation:has(.annotation-arrow-g) text").first.text_content()
        assert (sample[7:10] in named, page.text_content("#gene-plot .gtitle")) == (True, gene)
    gene = page.text_content("#gene-table tbody a")
    page.tap("#gene-table tbody td.n")
    page.locator("#gene-plot .gtitle", has_text=gene).wait_for()
    assert {each[1] for each in listed(page)} == {gene}


def test_the_map_leads_to_one_donors_genes_and_back_even_after_a_reload(opened):
    page = opened("donors")
    tile = page.locator("#map tr:has(span:text-is('SAMP3')) a:has(i)")
    tile.scroll_into_view_if_needed()
    start = page.evaluate("scrollY")
    tile.click()
    for _ in range(2):
        page.locator("#values #note").wait_for()
        assert (listed(page), page.input_value("#type-choice")) == ([("SAMP3", "gene10")], TYPE)
        assert page.inner_text("#values h2").endswith(TYPE)
        assert 0 < page.locator("#values h2").bounding_box()["y"] < 160
        page.reload()
    page.go_back()
    page.wait_for_function(f"Math.abs(scrollY - {start}) < 2 && !document.getElementById('note')")
    page.select_option("#type-choice", TYPE)
    page.click("nav a[href='#map']")
    page.reload()
    assert page.input_value("#type-choice") == TYPE


def test_each_row_of_the_genes_in_all_types_leads_to_its_plot(opened):
    page = opened("donors")
    rows = page.locator("#flagged tbody tr").all()[:4]
    assert len(rows) >= 3
    for row in rows:
        sample, cell_type, gene = row.locator("td").all_text_contents()[:3]
        row.locator("td.n").first.click()
        page.locator("#gene-plot .gtitle", has_text=gene).wait_for()
        assert page.locator("#gene-plot .annotation:has(.annotation-arrow-g) text").first.text_content() == sample
        assert page.input_value("#type-choice") == cell_type

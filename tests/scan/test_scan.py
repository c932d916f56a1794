"""`wo.scan`, and the report that it and the command write."""

import json
import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close, counts, same
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics._store.reading import gene_names
from wrapomics.cli import _app

HOSTILE = ["<script>window.hacked=1</script>", "=1+1", r"$\frac$ %{x}", "<img src=x onerror='window.hacked=1'>"]


@pytest.fixture(scope="module")
def study():
    """Counts with a swapped pair of labels, a batch effect, a trend that no option names, and four wild values."""
    rng = np.random.default_rng(0)
    K = counts(24, 800).astype(float)
    obs = pd.DataFrame(index=[*HOSTILE, *(f"s{i}" for i in range(4, 24))])
    obs["condition"] = ["x", "y"] * 12
    obs["run"] = [HOSTILE[3]] * 12 + [HOSTILE[1]] * 12
    obs[HOSTILE[1]] = rng.uniform(-1, 1, 24)
    K[::2, 100:160] *= 12
    K[12:, 200:500] *= np.exp(rng.normal(0, 0.4, 300))
    K[:, 500:] *= np.exp(np.outer(obs[HOSTILE[1]], rng.normal(0, 0.5, 300)))
    K[range(4), range(4)] *= 60
    K[[6, 7]] = K[[7, 6]]
    var = pd.DataFrame({"Gene Symbol": [*HOSTILE, *(f"SYM{j}" for j in range(4, 800))]}, [f"id{j}" for j in range(800)])
    return anndata.AnnData(K.round(), obs=obs, var=var)


@pytest.fixture(scope="module")
def result(study):
    return wo.scan(study, batch="run", condition="condition")


def test_findings_come_with_a_verdict_and_next_steps(result):
    assert result.verdict == "Deal with 2 samples before you analyse this study."
    assert result.findings[0].startswith("Clearly mislabelled: 's6', 's7'. 's6' and 's7' look like a swap")
    assert result.findings[1].startswith("Samples differ by")
    assert f"The data also varies with {HOSTILE[1]!r}." in " ".join(result.findings)
    labels, batch, column, last = result.next_steps
    assert ("labels" in labels, "'run' in the design" in batch, "covariates=" in column) == (True, True, True)
    assert last.endswith("wrapomics.get.design(result.adata).")
    assert result.verdict in repr(result)


def test_a_scan_is_the_public_functions_and_leaves_its_input_alone(study, result):
    assert (study.X.max() > 1000, list(study.uns), study.obs.shape[1]) == (True, [], 3)
    by_hand = wo.pp.prepare(study, copy=True)
    wo.tl.outliers(by_hand, covariates="condition")
    wo.tl.sample_qc(by_hand, "condition")
    same(result.adata.X, by_hand.X)
    same(result.adata.layers["outliers_pvalues"], by_hand.layers["outliers_pvalues"])
    assert wo.get.sample_problems(result.adata).equals(wo.get.sample_problems(by_hand))


def test_files_frames_and_the_command_agree(study, result, tmp_path):
    table, sheet = tmp_path / "counts.tsv", tmp_path / "sheet.csv"
    study.to_df().T.to_csv(table, sep="\t")
    study.obs[::-1].to_csv(sheet)
    arguments = ["scan", table, "--samples", sheet, "--batch", "run", "--condition", "condition", "--json"]
    printed = CliRunner().invoke(_app, [*map(str, arguments), "-o", str(tmp_path / "out")]).stdout
    assert json.loads(printed)["findings"] == result.findings
    assert wo.scan(table, sheet, "run", "condition").findings == result.findings
    assert wo.scan(study.to_df(), study.obs[::-1], "run", "condition").findings == result.findings
    assert wo.scan(sparse.csr_matrix(study.X)).adata.shape == result.adata.shape
    with pytest.raises(TypeError, match="hold no numbers"):
        wo.scan(study.to_df().join(study.obs))


def test_write_keeps_earlier_results_and_ignores_later_changes(study, tmp_path):
    result = wo.scan(study)
    wo.pp.correct_batches(result.adata, "run", key_added=None)
    assert result.write(tmp_path) == tmp_path / "report.html"
    close(anndata.read_h5ad(tmp_path / "result.h5ad").X, wo.pp.prepare(study, copy=True).X)
    cells = pd.read_csv(tmp_path / "flagged_cells.tsv", sep="\t")
    assert cells.loc[cells["variable"] == "id0", "name"].tolist() == [HOSTILE[0]]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.write(tmp_path)
    with pytest.raises(FileExistsError, match="replace an input"):
        wo.scan(tmp_path / "result.h5ad").write(tmp_path, overwrite=True)
    with pytest.raises(TypeError, match="write"):
        pickle.dumps(result)


def test_dates_in_the_sheet_are_tested_and_saved_as_text(tmp_path):
    adata = wo.datasets.simulate(12, 100)
    adata.obs["day"] = pd.date_range("2020", periods=12).where(np.arange(12) > 0)
    wo.scan(adata).write(tmp_path)
    saved = anndata.read_h5ad(tmp_path / "result.h5ad")
    assert pd.to_datetime(saved.obs["day"].astype(object)).dropna().tolist() == adata.obs["day"].dropna().tolist()
    assert saved.uns["associations"]["columns"].loc["day", "kind"] == "quantity"


def test_a_clean_study_lists_no_affected_genes(tmp_path):
    adata = anndata.AnnData(counts(16, 500, rng=1).astype(float))
    adata.obs["run"] = list("ab") * 8
    result = wo.scan(adata, batch="run")
    assert result.verdict == "These checks found no problem with the samples or the batches."
    assert "Most affected genes" not in result.write(tmp_path).read_text()
    assert not wo.pl.batch_effects(result.adata, show=False)[2].patches


def test_where_all_batches_differ_none_stands_out():
    adata = wo.datasets.simulate(48, 300, outliers=0)
    adata.obs["run"] = np.arange(48) % 8
    adata.X += np.random.default_rng(1).normal(0, 2, (8, 300))[adata.obs["run"]]
    result = wo.scan(adata, batch="run")
    assert (result.adata.uns["batch_effects"]["batches"]["pvalue_adjusted"] < 0.05).all()
    assert "spread over the batches" in result.findings[0]


@pytest.mark.parametrize(
    ("var", "expected"),
    [
        ({"Gene names": ["TP53", None], "Name": ["a", "b"]}, ["TP53", "1"]),
        ({"Description": ["tumour protein p53, transcript variant 1"] * 2}, None),
        ({"gene": ["0", "1"], "symbol": [np.nan] * 2}, None),
    ],
)
def test_names_of_genes_are_told_from_descriptions(var, expected):
    names = gene_names(anndata.AnnData(np.ones((1, 2)), var=pd.DataFrame(var, ["0", "1"])))
    assert (names if names is None else names.tolist()) == expected


def test_the_pictures_name_every_sample_and_mark_the_swapped_ones(result):
    adata = result.adata
    named = set(wo.get.sample_problems(adata)["sample"])
    assert {"s6", "s7"} <= named
    for ax in (wo.pl.sample_correlation(adata, show=False), wo.pl.sample_qc(adata, show=False)[0]):
        labels = ax.get_yticklabels()
        assert len(labels) == 24
        assert {label.get_text() for label in labels if label.get_fontweight() == "bold"} == named
    for color in ("run", HOSTILE[1], None):
        ax = wo.pl.sample_pca(adata, color, show=False)
        ax.figure.canvas.draw()
        assert {text.get_text() for text in ax.texts} == named
    assert [text.get_text() for text in wo.pl.batch_design(adata, "run", "condition", show=False).texts] == ["6"] * 4
    bars = wo.pl.associations(adata, show=False)[0].patches
    close(
        sorted(bar.get_width() for bar in bars), np.sort(100 * adata.uns["associations"]["columns"]["variance_share"])
    )


def test_the_stored_overview_is_what_numpy_gives(result):
    adata = result.adata
    close(adata.obsm["qc_percentiles"], np.percentile(adata.X, [5, 25, 50, 75, 95], axis=1).T)
    centred = adata.X - np.median(adata.X, axis=0)
    close(adata.obsp["qc_correlations"], np.corrcoef(centred / np.sqrt(np.mean(centred**2, axis=0))), 0.1)


@pytest.fixture
def page(browser, result, tmp_path):
    """The report, offline. No script may fail, run a user's text, or ask the network for anything."""
    page, events = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: events.append(error))
    page.on("request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or events.append(request))
    page.goto(result.write(tmp_path).as_uri())
    page.locator("#cellmap-plot .hm image").wait_for()
    yield page
    assert page.evaluate("window.hacked") is None
    assert events == []


@pytest.mark.slow
def test_the_report_opens_with_the_verdict_and_its_links_lead_somewhere(page, result):
    assert page.inner_text("h1") == result.verdict
    assert page.locator("#next-steps li").all_inner_texts() == result.next_steps
    for link in page.locator("a[href^='#']").all():
        assert page.locator(link.get_attribute("href").split("?")[0]).count() == 1
    for plot in ("correlation", "quality", "cellmap"):
        labels = page.locator(f"#{plot}-plot .ytick text").all_text_contents()
        assert len(labels) == 24
        assert HOSTILE[2] in labels


@pytest.mark.slow
def test_the_report_sorts_colours_searches_and_plots_a_gene(page, result):
    page.click("#sample-table th:has-text('Reads')")
    by_depth = result.adata.obs["qc_reads"].sort_values(ascending=False).index.tolist()
    assert page.locator("#sample-table tbody td:first-child").all_inner_texts() == by_depth

    assert {"s6", "s7"} <= set(page.locator("#pca-plot .annotation-text").all_text_contents())
    page.select_option("#pca-colour", "condition")
    assert page.locator("#pca-key span").all_text_contents() == ["condition:", "x", "y", "has a finding"]
    page.select_option("#pca-colour", HOSTILE[1])
    page.locator("#pca-plot .colorbar").wait_for(state="attached")

    page.fill("#value-search", "=1+1 ID1")
    page.locator("#value-count", has_text="match").wait_for()
    page.locator("#value-table tbody tr:visible").first.click()
    assert page.text_content("#gene-plot .gtitle") == "=1+1"
    drawn = page.evaluate("document.getElementById('gene-plot').data[1].y")
    close(sorted(drawn), np.sort(result.adata[:, "id1"].X.ravel()), 1e-6)


@pytest.mark.slow
def test_the_reports_cellmap_is_read_by_pointing_and_zooms(page, result):
    page.select_option("#cellmap-order", "nothing")
    column = json.loads(page.text_content("#data"))["cells"]["genes"].index(HOSTILE[0])
    area = page.locator("#cellmap-plot .nsewdrag").first
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    n_genes = page.evaluate("document.getElementById('cellmap-plot').data[0].z[0].length")
    page.mouse.move(box["x"] + box["width"] * (column + 0.5) / n_genes, box["y"] + box["height"] * 0.5 / 24)
    hover = page.locator("#cellmap-plot .hovertext").text_content()
    assert f"sample {HOSTILE[0]}gene {HOSTILE[0]}value {result.adata.X[0, 0]:.4g}predicted " in hover
    page.mouse.move(box["x"] + 50, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 250, box["y"] + 150, steps=4)
    page.mouse.up()
    page.wait_for_function("document.getElementById('cellmap-plot').layout.xaxis.range[1] < 50")

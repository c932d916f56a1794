"""The manual's examples run, on invented files under the names that they use, and its links lead somewhere."""

import contextlib
import re
import shlex
import shutil
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(.*)\n((?:.*\n)*?) *```$", re.MULTILINE)
NOT_EXAMPLES = {"text", "diff", "{toctree}", "{eval-rst}", "{include} ../README.md"}
# Examples that need another program, each by a part of its text, with the file that runs it and the text that does so.
RUN_ELSEWHERE = {
    ".venv/bin/wrapomics demo": (".ci/run", ".venv/bin/wrapomics demo"),
    ".venv/bin/pytest": (".ci/run", "grep -m1 'venv/bin/pytest' README.md"),
    "rule scan:": ("tests/cli/test_pipelines.py", '"command-line.md"'),
    "Rscript test/differential.R": ("tutorials/1b_gene_list.py", 'run("Rscript", "test/differential.R")'),
    "from pydeseq2": ("tests/export/test_script.py", '"differential.md"'),
}


def examples(page):
    """Each Python block and each shell command of a page, with its language."""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language not in NOT_EXAMPLES:
            yield from ((language, each) for each in (code.splitlines() if language == "sh" else [code]))


def own_examples(page):
    return [(language, code) for language, code in examples(page) if not any(part in code for part in RUN_ELSEWHERE)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def write_bulk_study(rng):
    n, d = 32, 600
    names = pd.Index([f"s{i}" for i in range(n)], name="sample")
    sheet = {
        "run": np.resize(["a"] * 4 + ["b"] * 4, n),
        "treatment": np.resize(["drug", "none"], n),
        "donor": [f"d{i // 2}" for i in range(n)],
        "sex": np.where(np.arange(n) < n / 2, "f", "m"),
        "age": np.repeat(rng.integers(20, 70, n // 2), 2),
        "bmi": np.repeat(np.linspace(19, 33, n // 2).round(1), 2),
    }
    sheet = pd.DataFrame(sheet, names)
    logs = wo.datasets.simulate(n, d).X / 2 + rng.normal(8, 2, d)
    counts = pd.DataFrame(rng.poisson(2**logs), names, [f"g{j}" for j in range(d)])
    counts[:24].T.to_csv("counts.tsv", sep="\t")
    sheet[:24].to_excel("sheet.xlsx")
    sheet[:24].to_csv("sheet.tsv", sep="\t")
    counts[24:].T.to_csv("patients.tsv", sep="\t")
    sheet[24:].to_csv("patients_sheet.tsv", sep="\t")
    wo.write(anndata.AnnData(logs), "cohort.zarr")

    intensities = (1000.5 * counts[:24]).mask(counts < 30, 0).T
    intensities.add_prefix("LFQ intensity ").to_csv("proteinGroups.txt", sep="\t", index_label="Protein IDs")
    kinds = np.resize(["solvent", "pool", "sample", "sample", "pool", "sample", "sample", "sample"], 24)
    (intensities * np.where(kinds == "solvent", 0.01, 1)).to_csv("peaks.csv")
    run = {"type": kinds, "plate": np.arange(24) // 12, "injection": np.arange(24)}
    pd.DataFrame(run, names[:24]).to_csv("injections.csv")
    clinical = pd.DataFrame(rng.lognormal(size=(80, 5)), columns=list("abcde"))
    clinical.assign(site=np.resize(["north", "south"], 80), age=rng.integers(20, 70, 80)).to_csv("clinical.csv")


def write_cells(rng):
    n, d = 1600, 200
    donors = np.arange(n) % 8
    obs = {
        "donor": [f"d{each}" for each in donors],
        "cell_type": np.where(np.arange(n) < n / 2, "B", "T"),
        "run": np.where(donors % 2, "a", "b"),
        "disease": np.where(donors < 4, "ill", "well"),
    }
    rates = np.exp(0.7 * np.outer(rng.normal(size=n), np.arange(d) < 30) + rng.normal(-0.5, 0.4, (n, 1)))
    cells = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)))
    cells.obs = pd.DataFrame(obs, cells.obs_names)
    wo.write(cells, "atlas.h5ad")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("files")):
        write_bulk_study(np.random.default_rng(0))
        write_cells(np.random.default_rng(0))
        return Path.cwd()


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("page", [page for page in PAGES if own_examples(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    names, lacks_data = {} if page.name == "README.md" else {"wo": wo}, False
    for language, code in own_examples(page):
        if language == "sh":
            program, *arguments = shlex.split(code)
            result = CliRunner().invoke(_app, arguments, catch_exceptions=False)
            assert (program, result.exit_code) == ("wrapomics", 0), result.stderr
            continue
        assert language == "python"
        try:
            exec(code, names)
        except OSError as error:
            if "Could not download" not in str(error):
                raise
            lacks_data = True
        plt.close("all")
    if lacks_data:
        pytest.skip("some examples need WRAPOMICS_DATA or a network")


@pytest.mark.parametrize("part", RUN_ELSEWHERE)
def test_an_example_that_needs_another_program_is_run_elsewhere(part):
    file, text = RUN_ELSEWHERE[part]
    assert sum(part in code for page in PAGES for _, code in examples(page)) == 1
    if file == ".ci/run" and not (ROOT / ".ci").exists():
        pytest.skip("the source distribution has no .ci")
    assert text in (ROOT / file).read_text("utf-8")


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = (ROOT if path.startswith("tutorials") else page.parent) / (path or page.name)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    for source in ROOT.glob("wrapomics/**/*.py"):
        named = re.findall(r"docs/[\w-]+\.md", source.read_text("utf-8"))
        broken += [(source.name, path) for path in named if not (ROOT / path).exists()]
    assert broken == []


def test_the_benchmarks_that_the_manual_names_exist():
    text = " ".join(" ".join(page.read_text("utf-8").split()) for page in PAGES)
    mentions = re.findall(r"-m benchmarks ([\w ]+)`|suites? `(\w+)`(?: and `(\w+)`)?", text)
    named = {name for mention in mentions for name in " ".join(mention).split()}
    assert {"speed", "held_out"} <= named <= {file.stem for file in ROOT.glob("benchmarks/*.py")}

"""Every example in the README and the manual runs, on invented files under the names that they use."""

import re
import shlex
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

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
# `.ci/run` runs these itself, test_pipelines.py gives Snakemake its rules, and test_script.py runs limma and PyDESeq2.
RUN_ELSEWHERE = ("python3 -m venv", "python -m benchmarks", "rule ", "Rscript ", "from pydeseq2")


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
    pd.DataFrame(rng.lognormal(size=(80, 5)), columns=list("abcde")).to_csv("clinical.csv")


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bulk_study(np.random.default_rng(0))
    write_cells(np.random.default_rng(0))
    names = {"wo": wo, "pd": pd}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if code.startswith(RUN_ELSEWHERE):
            continue
        if language == "python":
            try:
                exec(code, names)
            except OSError as error:
                if "Could not download" not in str(error):
                    raise
                pytest.skip("needs WRAPOMICS_DATA or a network")
            plt.close("all")
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            result = CliRunner().invoke(_app, arguments, catch_exceptions=False)
            assert (program, result.exit_code in {0, 3}) == ("wrapomics", True), result.stderr

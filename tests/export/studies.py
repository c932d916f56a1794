"""Invented studies, and their export."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from typer.testing import CliRunner

import wrapomics as wo
from wrapomics.cli import _app
from wrapomics.cli._export import write_export


def study(kind="logs", d=150, moved_by="treatment", size=2.0, **sheet):
    """The first 30 genes rise with the code of each sample's label in the column ``moved_by``."""
    rng, n = np.random.default_rng(0), len(next(iter(sheet.values())))
    logs = rng.uniform(7, 12, d) + rng.normal(0, 0.3, (n, d))
    logs[:, :30] += size * pd.factorize(pd.Series(sheet[moved_by]))[0][:, None]
    values = rng.poisson(2**logs * rng.uniform(0.5, 2, (n, 1))).astype(float) if kind == "counts" else logs
    obs = pd.DataFrame(sheet, [f"s{i}" for i in range(n)])
    return AnnData(1 / (1 + 2 ** (10 - logs)) if kind == "betas" else values, obs=obs, var=pd.DataFrame(index=genes(d)))


def genes(d):
    return [f"g{j}" for j in range(d)]


def atlas(types=("B", "T/NK")):
    """Sums of cells, of 8 donors. The second type lacks the last ten genes, and has two donors swapped."""
    sheet = {"treatment": ["ctrl", "drug"] * 4, "donor": [f"d{i}" for i in range(8)]}
    one = study("counts", d=300, size=3, **sheet)
    second = np.random.default_rng(1).poisson(one.X[[1, 0, *range(2, 8)]]) * (np.arange(300) < 290)
    obs = pd.concat([one.obs.assign(type=name, n_cells=50) for name in types], ignore_index=True).rename(index=str)
    return AnnData(sparse.csr_matrix(np.vstack([one.X, second])), obs=obs, var=one.var)


def export(*arguments):
    return CliRunner().invoke(_app, ["export", *map(str, arguments)], catch_exceptions=False)


def exported(adata, folder: Path, **options):
    """Scan and export a study, and return the export's folder."""
    write_export(wo.scan(adata, **{"condition": "treatment"} | options).adata, folder / "test")
    return folder / "test"


def read_text(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)

"""Does the exported script give the results of limma written by hand, and no hits on random labels?"""

from __future__ import annotations

import io
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

import wrapomics as wo
from wrapomics.cli._export import write_export

from . import planting
from .harness import run_parts, table

_DRAWS = 10
_NULL_VARIABLES = 2000  # drawn at random, to bound the time

# For each study, the options of its scan, and limma as its user's guide has it. `y` and `s` are the table and the sheet
# as they were published, with the genes that the scan kept, and `size` has the library sizes.
BY_HAND = {
    "tb": (
        {"condition": "treatment", "subject": "individual"},
        """
        X <- model.matrix(~ individual + factor(treatment, c("noninf", "infect")), s)
        show("infect vs noninf", eBayes(lmFit(voom(y, X, lib.size = size), X)), ncol(X))
        """,
    ),
    "mammary": (
        {"condition": "group"},
        """
        groups <- sort(unique(s$group))
        s[c("MCL1-DH", "MCL1-LA"), "group"] <- c("basal.virgin", "luminal.virgin")
        X <- model.matrix(~ 0 + group, s)
        fit <- lmFit(voom(y, X, lib.size = size), X)
        for (pair in combn(groups, 2, simplify = FALSE)) {
          contrast <- makeContrasts(contrasts = paste0("group", pair[2], " - group", pair[1]), levels = X)
          show(paste(pair[2], "vs", pair[1]), eBayes(contrasts.fit(fit, contrast)), 1)
        }
        """,
    ),
    "lens_tmt": (
        {"condition": "age", "batch": "plex"},
        """
        y[y <= 0] <- NA
        y <- log2(sweep(y, 2, size, "/"))
        fit <- eBayes(lmFit(y, model.matrix(~ factor(age, unique(age)) + plex, s)), trend = TRUE)
        for (at in 2:6) show(paste(unique(s$age)[at], "vs E15"), fit, at)
        show("any difference", fit, 2:6)
        """,
    ),
}
_BEFORE = """
library(limma)
y <- as.matrix(read.delim("table.tsv", row.names = 1, check.names = FALSE))
s <- read.delim("sheet.tsv", row.names = 1)
size <- s$size
cat("comparison", "variable", "logFC", "P.Value", "adj.P.Val", sep = "\\t", fill = TRUE)
show <- function(name, fit, coef) {
  top <- topTable(fit, coef, number = Inf)
  change <- if (length(coef) == 1) top$logFC else NA
  cat(paste(name, rownames(top), change, top$P.Value, top$adj.P.Val, sep = "\\t"), sep = "\\n")
}
"""


def study(name: str) -> AnnData:
    """Return a cohort with its sheet."""
    return AnnData(planting.cohort(name).T.astype(float), obs=planting.sheet(name))


def _rscript(folder: Path, name: str) -> str:
    return subprocess.run(["Rscript", name], cwd=folder, capture_output=True, text=True, check=True).stdout


def exported_results(scanned: AnnData, folder: Path, *, mend: bool = True) -> pd.DataFrame:
    """Export a scan's result, with ``mend`` accept any suggested labels, and run the script."""
    write_export(scanned, folder)
    design = pd.read_csv(folder / "design.tsv", sep="\t", dtype=str)
    better = {name: design[f"suggested_{name}"] for name in design if mend and f"suggested_{name}" in design}
    design.assign(**better).to_csv(folder / "design.tsv", sep="\t", index=False)
    _rscript(folder, "differential.R")
    return pd.read_csv(folder / "differential.tsv", sep="\t", dtype={"variable": str})


def beside_limma(name: str, adata: AnnData, folder: Path) -> pd.DataFrame:
    """Return the script's results on one of the studies of `BY_HAND`, with those by hand in columns ``_hand``."""
    options, code = BY_HAND[name]
    scanned = wo.scan(adata, **options).adata
    ours = exported_results(scanned, folder)
    tested = ours.dropna(subset="P.Value")["variable"].unique()
    adata[:, tested].to_df().T.to_csv(folder / "table.tsv", sep="\t")
    size = wo.get.design(scanned).get("library_size", scanned.obs["prepare_depth"])
    adata.obs.assign(size=size).to_csv(folder / "sheet.tsv", sep="\t")
    (folder / "hand.R").write_text(_BEFORE + code)
    theirs = pd.read_csv(io.StringIO(_rscript(folder, "hand.R")), sep="\t", dtype={"variable": str})
    return theirs.merge(ours, "left", ["comparison", "variable"], suffixes=("_hand", ""))


def by_hand() -> None:
    """The script against limma written by hand for the same design, genes and library sizes."""

    def row(name: str) -> list[object]:
        with tempfile.TemporaryDirectory() as folder:
            both = beside_limma(name, study(name), Path(folder))
        hits = [f"{(both[column] < 0.05).sum():,}" for column in ("adj.P.Val", "adj.P.Val_hand")]
        gaps = both["logFC"] - both["logFC_hand"], np.log10(both["P.Value"] / both["P.Value_hand"])
        return [name, both["comparison"].nunique(), *hits, *(f"{gap.abs().max():.0e}" for gap in gaps)]

    header = ["study", "comparisons", "hits", "by hand", "largest gap in logFC", "in log10 p"]
    table("The exported script against limma by hand", header, map(row, BY_HAND))


def _random_labels(sheet: pd.DataFrame, options: dict[str, str], rng: np.random.Generator) -> np.ndarray:
    """Draw two equal groups, of which each batch leans to one.

    With a subject, its samples share a label, or with a column ``side`` they are pairs that are turned at random.
    """
    batches = pd.factorize(sheet[options["batch"]])[0]
    units = pd.factorize(sheet[options["subject"]] if "subject" in options else sheet.index)[0]
    firsts = np.unique(units, return_index=True)[1]
    chances = rng.uniform(0.25, 0.75, batches.max() + 1)[batches[firsts]]
    is_second = (np.argsort(np.argsort(rng.random(len(firsts)) - chances)) < len(firsts) / 2)[units]
    return np.where(is_second ^ np.asarray(sheet.get("side", False)), "b", "a")


def null_draws(adata: AnnData, options: dict[str, str], count: int) -> pd.DataFrame:
    """Return for each draw of random labels whether the script gives a ``hit``, and its number of hidden ``factors``.

    One scan serves all draws: the preparation does not see the labels, and each export finds its own factors.
    """
    rng, sheet, rows = np.random.default_rng(0), adata.obs, []
    adata = adata.copy()
    adata.obs = sheet[list(options.values())].assign(label=_random_labels(sheet, options, rng))
    scanned = wo.scan(adata, condition="label", **options).adata
    for _ in range(count):
        scanned.obs["label"] = _random_labels(sheet, options, rng)
        with tempfile.TemporaryDirectory() as folder:
            has_hit = (exported_results(scanned, Path(folder), mend=False)["adj.P.Val"] < 0.05).any()
            rows.append((has_hit, pd.read_csv(Path(folder, "design.tsv"), sep="\t").filter(regex=r"^HF\d").shape[1]))
    return pd.DataFrame(rows, columns=["hit", "factors"])


def _only(adata: AnnData, **labels: str) -> AnnData:
    return adata[(adata.obs[list(labels)] == pd.Series(labels)).all(axis=1)].copy()


def _tb_pairs() -> AnnData:
    adata = study("tb")
    adata.obs["side"] = adata.obs["treatment"] == "infect"
    return adata


def _null_cases() -> Iterator[tuple[str, Callable[[], AnnData], dict[str, str], int | None]]:
    """Yield each case's name, loader, roles and size. The first three helped to choose the script's rules."""
    yield "bladder, tumours", lambda: _only(wo.datasets.bladder(), cancer="Cancer"), {"batch": "batch"}, None
    yield "tb, uninfected", lambda: _only(study("tb"), treatment="noninf"), {"batch": "master_mix"}, None
    yield "digester", lambda: study("digester"), {"batch": "run"}, None
    yield "prostate", wo.datasets.prostate, {"batch": "split"}, 60
    yield "cell lines", wo.datasets.cell_lines, {"batch": "protocol"}, None
    yield "encode", lambda: study("encode"), {"batch": "lane"}, None
    yield "lens_tmt", lambda: study("lens_tmt"), {"batch": "plex"}, None
    yield "liver_meth", lambda: study("liver_meth"), {"batch": "slide"}, None
    yield (
        "mtbls79, nested",
        lambda: _only(study("mtbls79"), **{"class": "C"}),
        {"batch": "batch", "subject": "specimen"},
        None,
    )
    yield "tb, nested", lambda: study("tb"), {"batch": "master_mix", "subject": "individual"}, None
    yield "tb, pairs", _tb_pairs, {"batch": "master_mix", "subject": "individual"}, None


def random_labels() -> None:
    """In how many draws of random labels the script gives a hit at a false discovery rate of 5%."""

    def row(name: str, load: Callable[[], AnnData], options: dict[str, str], n: int | None) -> list[object]:
        adata, rng = load(), np.random.default_rng(0)
        adata = adata[rng.permutation(adata.n_obs)[:n], rng.permutation(adata.n_vars)[:_NULL_VARIABLES]]
        draws = null_draws(adata, options, _DRAWS)
        return [name, adata.n_obs, f"{draws['factors'].mean():.1f}", draws["hit"].sum()]

    header = ["study", "samples", "hidden factors", f"draws of {_DRAWS} with a hit"]
    table("Random labels, with batches", header, (row(*case) for case in _null_cases()))


def run(only: str) -> None:
    """Print the tables."""
    run_parts([by_hand, random_labels], only)

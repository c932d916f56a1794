"""Are a scan's verdicts right: on studies whose truth is known, with swapped labels, and with none?"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import wrapomics as wo

from . import planting
from .harness import run_parts, table

_STUDIES: dict[str, dict[str, Any]] = {
    "mammary": {"condition": "group"},
    "fibroblasts": {"condition": "condition"},
    "ratmix": {"condition": "main"},
    "lens_tmt": {"condition": "age"},
    "dom_blank": {"condition": "mixture"},
    "man_qc": {"condition": "type", "batch": "batch"},
    "oral": {"condition": "habitat", "batch": "plate", "subject": "subject"},
    "encode": {"condition": "species", "batch": "lane"},
    "digester": {"condition": "phenol", "batch": "run"},
    "liver_meth": {"condition": "group", "batch": "slide", "subject": "donor"},
    "tb": {"condition": "treatment", "batch": "extraction", "subject": "individual"},
    "mtbls79": {"condition": "class", "batch": "batch"},
    "yeast": {"condition": "strain"},
    "pickrell": {},
    "liver": {},
}
_ACCUSATIONS = ("mislabelled", "duplicate", "mixture")


def _study(name: str) -> AnnData:
    values = planting.cohort(name).T
    return AnnData(values.astype(float), obs=planting.sheet(name).rename(index=str).loc[values.index])


def _mended(name: str) -> AnnData:
    """Return a study with its true labels, and without blanks or rejected samples."""
    adata = _study(name)
    if name == "mammary":
        adata.obs.loc[["MCL1-LA", "MCL1-DH"]] = adata.obs.loc[["MCL1-DH", "MCL1-LA"]].to_numpy()
    if name == "fibroblasts":
        adata.obs["condition"] = adata.obs["condition"].str.upper()
    is_left_out = adata.obs_names.str.contains("blank") | np.asarray(adata.obs.get("excluded", False))
    return adata[~is_left_out].copy()


def _accused(adata: AnnData, groupby: str, **options: Any) -> pd.DataFrame:
    wo.tl.sample_qc(adata, groupby, **options)
    problems = wo.get.sample_problems(adata)
    return problems[problems["problem"].isin(_ACCUSATIONS)]


def known_studies() -> None:
    """The kinds of finding in each cohort as it is, and the samples that are clearly accused."""

    def row(name: str) -> list[object]:
        with tempfile.TemporaryDirectory() as folder:
            wo.scan(_study(name), **_STUDIES[name]).write(folder)
            details = json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))["details"]
        kinds = [dict.fromkeys(each["kind"] for each in details if each["level"] == own) for own in ("act", "look")]
        clear = [each for each in details if each["level"] == "act" and each["kind"] in _ACCUSATIONS]
        return [name, *map(", ".join, kinds), ", ".join(sample for each in clear for sample in each["samples"])]

    table("Cohorts as they are", ["study", "act", "look", "clearly accused"], map(row, _STUDIES))


def _random_swap(adata: AnnData, key: str, groupby: str | None, rng: np.random.Generator) -> np.ndarray:
    """Swap two labels of a column. Returns whether both samples are named, whether clearly, and whether others are."""
    adata, labels = adata.copy(), adata.obs[key].to_numpy(copy=True)
    is_paired = adata.obs[key].duplicated(keep=False).to_numpy()
    strata = np.zeros(len(labels)) if groupby is None else adata.obs[groupby].to_numpy()
    first = rng.choice(np.flatnonzero(is_paired))
    pair = [first, rng.choice(np.flatnonzero(is_paired & (labels != labels[first]) & (strata == strata[first])))]
    labels[pair] = labels[pair[::-1]]
    adata.obs[key] = labels
    accused, truth = _accused(adata, groupby or key, labels=key), set(adata.obs_names[pair])
    named, clear = set(accused["sample"]), set(accused.loc[accused["severity"] == "clear", "sample"])
    return np.array([truth <= named, truth <= clear, not named <= truth], int)


def swaps() -> None:
    """Twenty random swaps in one column of each study. In groups of two, the swap of the two others fits as well.

    The thresholds were chosen on fibroblasts, dom_blank, and small draws from other studies than those drawn from here.
    """

    def row(name: str, key: str, size: int | None = None, groupby: str | None = None) -> list[object]:
        adata, counts = _mended(name), 0
        wo.pp.prepare(adata)
        for rng in map(np.random.default_rng, range(100, 120)):
            drawn = adata[adata.obs.groupby(key, observed=True).sample(size, random_state=rng).index] if size else adata
            counts += _random_swap(drawn, key, groupby, rng)
        sizes = drawn.obs[key].value_counts().loc[lambda own: own > 1]
        return [f"{name}, {key}", f"{len(sizes)} × {sizes.median():.0f}", *counts]

    columns = [("fibroblasts", "condition"), ("dom_blank", "mixture"), ("yeast", "strain", 4)]
    columns += [("liver_meth", "group", 6), ("encode", "species", 5), ("liver_meth", "group"), ("lens_tmt", "age")]
    columns += [("ratmix", "mix"), ("mammary", "group"), ("tb", "individual", None, "treatment")]
    header = ["study", "groups × samples", "both named", "clearly", "others named too"]
    table("Twenty random swaps", header, (row(*each) for each in columns))


def groups_without_an_effect() -> None:
    """Random groups of comparable real samples, in which any accusation is false. Some split holds by chance."""
    pools = {"yeast": "strain", "tb": "treatment", "pickrell": "sex", "liver": None}
    designs = [(2, 3), (3, 3), (2, 4), (6, 3)]

    def row(name: str) -> list[object]:
        adata, key = _mended(name), pools[name]
        wo.pp.prepare(adata)
        pool = np.arange(adata.n_obs) if key is None else np.flatnonzero(adata.obs[key] == adata.obs[key].mode()[0])
        cells = []
        for groups, size in designs:
            severities = []
            for seed in range(100, 125):
                rows = np.random.default_rng(seed).choice(pool, groups * size, replace=False)
                drawn = AnnData(adata.X[rows], obs={"group": np.repeat(range(groups), size).astype(str)})
                severities.append(set(_accused(drawn, "group")["severity"]))
            cells.append(f"{sum('clear' in each for each in severities)}, {sum(map(bool, severities))}")
        return [name, *cells]

    header = ["study", *(f"{groups} × {size}" for groups, size in designs)]
    table("Of 25 draws, those with a clear accusation, and with any", header, map(row, pools))


def _clean_study(seed: int) -> AnnData:
    """Simulate counts of groups of unequal spread, from donors of both sexes, who in half the studies are paired."""
    rng = np.random.default_rng(seed)
    n = round(np.exp(rng.uniform(np.log(4), np.log(500))))
    n_groups = int(rng.integers(2, min(n // 2, 4) + 1))
    group = np.arange(n) % n_groups
    donor = np.arange(n) // n_groups if rng.random() < 0.5 else np.arange(n)
    is_male = (rng.random(n) < 0.5)[donor]
    effects = (rng.random((n_groups, 1500)) < rng.uniform(0, 0.2)) * rng.normal(0, 1, (n_groups, 1500))
    logs = rng.normal(7, 2, 1500) + effects[group] + rng.normal(0, rng.uniform(0.05, 0.4), (n, 1500))[donor]
    logs += rng.normal(0, 0.15, (n, 1500)) * rng.uniform(1, 3, n_groups)[group, None] + rng.normal(0, 0.3, (n, 1))
    logs[:, :8] = np.where(is_male[:, None], 9, -2)
    obs = {"group": group.astype(str), "donor": donor.astype(str), "sex": np.where(is_male, "M", "F")}
    return AnnData(rng.poisson(np.exp2(logs)).astype(float), obs=obs)


def clean_scans() -> None:
    """How many of 200 clean studies of 4 to 500 samples have an urgent finding, an accusation, or hidden groups."""
    counts = np.zeros(3, int)
    for seed in range(200):
        adata = _clean_study(seed)
        result = wo.scan(adata, condition="group", subject="donor" if adata.obs["donor"].duplicated().any() else None)
        adata, is_urgent = result.adata, result.verdict.startswith("Deal with")
        is_accused = wo.get.sample_problems(adata)["problem"].isin(_ACCUSATIONS).any()
        counts += is_urgent, is_accused, "hidden_factors_group" in adata.obs
    table("Of 200 clean studies", ["urgent", "any accusation", "hidden groups"], [counts])


def precision_of_qcs() -> None:
    """The median relative standard deviation in the pooled QCs, and the share of drift."""

    def row(name: str) -> list[object]:
        adata = wo.scan(_study(name), **_STUDIES[name]).adata
        figures = adata.var[["run_quality_rsd", "run_quality_rsd_after"]].median()
        return [name, *(f"{each:.1%}" for each in (*figures, adata.uns["run_quality"]["drift"]["share"]))]

    table("Pooled QCs", ["study", "as measured", "corrected, held out", "drift"], map(row, ["man_qc", "mtbls79"]))


def run(only: str) -> None:
    """All the parts."""
    run_parts([known_studies, swaps, groups_without_an_effect, clean_scans, precision_of_qcs], only)

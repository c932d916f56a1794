"""The findings on each sample, as custom content for MultiQC."""

from __future__ import annotations

import hashlib
import html
import json
from typing import Any

import numpy as np
import pandas as pd

from .findings.finding import Finding
from .report.page import Provenance

FILE_NAME = "wrapomics_mqc.json"
_STATUS = {"act": "fail", "look": "warn"}  # MultiQC colours these words
# Columns of samples.tsv, and their headers. A study has only some of them.
_MEASURES = {
    "outliers_n_flagged": {"title": "Values flagged", "format": "{:,.0f}", "min": 0, "scale": "Oranges"},
    "qc_reads": {"title": "Reads", "description": "In the genes that were kept", "format": "{:,.0f}", "min": 0},
    "qc_missing": {"title": "Missing", "description": "The share of gaps", "format": "{:.3f}", "min": 0, "max": 1},
    "qc_distance": {"title": "Distance", "description": "From its group; 1 is typical", "format": "{:.2f}", "min": 0},
    "ddc_score": {"title": "Score", "description": "How much it deviates as a whole", "format": "{:.2f}"},
}


def _row(found: list[Finding]) -> dict[str, Any]:
    """Return a sample's status and findings. ``found`` has its findings, the most urgent first."""
    kinds = [each.kind.replace("_", " ") + (f" in {each.cell_type}" if each.cell_type else "") for each in found]
    status = _STATUS[found[0].level] if found else "pass"
    return {"status": status, "findings": html.escape(", ".join(dict.fromkeys(kinds))) or "none"}


def multiqc_content(
    samples: pd.DataFrame, verdict: str, found: list[Finding], provenance: Provenance
) -> dict[str, Any]:
    """Return a table with a row for each of the ``samples``, under the verdict.

    MultiQC takes all text for HTML, so users' text is escaped. It merges tables with one ``id``, in which samples of
    one name would replace each other, so each scan gets its own.
    """
    title, command = (html.escape(text) for text in provenance[:2])
    urgent = [each for each in found if each.level in _STATUS]
    of_sample: dict[str, list[Finding]] = {}
    for finding in urgent:
        for name in finding.samples:
            of_sample.setdefault(str(name), []).append(finding)
    measures = samples[[name for name in _MEASURES if name in samples]].astype(float)
    data = {}
    for name, values in zip(map(str, samples.index), measures.to_numpy(), strict=True):
        key = html.escape(name, quote=True)
        while key in data:
            key += "+"
        data[key] = _row(of_sample.get(name, [])) | {
            each: value for each, value in zip(measures, values.tolist(), strict=True) if np.isfinite(value)
        }
    digest = hashlib.sha256(json.dumps([command, verdict, data]).encode()).hexdigest()[:8]
    listed = "".join(f"<li>{html.escape(each.text)}</li>" for each in urgent)
    headers = {
        "status": {"title": "Status", "description": "fail: act before the analysis; warn: deserves a look"},
        "findings": {"title": "Findings", "description": "report.html has the evidence"},
    }
    return {
        "id": f"wrapomics_{digest}",
        "section_name": f"wrapomics: {title}",
        "description": f"<strong>{html.escape(verdict)}</strong><ul>{listed}</ul>This is from <code>{command}</code>.",
        "plot_type": "table",
        "pconfig": {"id": f"wrapomics_{digest}_table", "title": "wrapomics: samples", "no_violin": True},
        "headers": headers | {name: _MEASURES[str(name)] for name in measures},
        "data": data,
    }

"""Fill the report's template, for one HTML file that needs no network, and make the section for MultiQC."""

from __future__ import annotations

import hashlib
import html
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._version import __version__
from ..findings import Finding
from ..results import Scan
from ..summary import Conclusions
from .coverage import coverage
from .plot_data import plot_data
from .selection import Selection, highlighted_samples
from .tables import report_tables

_LISTED_PACKAGES = ("numpy", "scipy", "pandas", "numba", "anndata")
MULTIQC_FILE = "wrapomics_mqc.json"
_STATUS = {"act": "fail", "look": "warn"}  # MultiQC colours these words
# Columns of samples.tsv, and their headers. A study has only some of them.
_MEASURES = {
    "outliers_n_flagged": {"title": "Values flagged", "format": "{:,.0f}", "min": 0, "scale": "Oranges"},
    "qc_reads": {"title": "Reads", "description": "In the genes that were kept", "format": "{:,.0f}", "min": 0},
    "qc_missing": {"title": "Missing", "description": "The share of gaps", "format": "{:.3f}", "min": 0, "max": 1},
    "qc_distance": {"title": "Distance", "description": "From its group; 1 is typical", "format": "{:.2f}", "min": 0},
    "ddc_score": {"title": "Score", "description": "How much it deviates as a whole", "format": "{:.2f}"},
}


class Provenance(NamedTuple):
    """What was scanned, the command or call that did it, and its warnings."""

    title: str
    command: str
    warnings: list[str]


def without_folders(argument: str | os.PathLike[str]) -> str:
    """Return only the name of a path that leads out of the working folder, as it tells of users and projects."""
    path = PurePath(argument)
    is_outside = path.anchor or any(part == ".." or part.startswith("~") for part in path.parts[:1])
    return path.name if is_outside and path.name else str(argument)


def _filled(template: str, **values: Any) -> str:
    """Fill a template. Users' text stays text: Jinja escapes it, and the script gets it as JSON."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["highlighted_samples"] = highlighted_samples
    return environment.get_template(template).render(**values)


def render_page(template: str, conclusions: Conclusions, provenance: Provenance, **values: Any) -> str:
    """Fill the template of a whole page, which holds the plotting library and names the versions."""
    from plotly.offline import get_plotlyjs

    versions = {"wrapomics": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LISTED_PACKAGES}
    values |= conclusions._asdict() | {"next_steps": conclusions.next_steps}
    return _filled(template, provenance=provenance, versions=versions, plotly=get_plotlyjs(), **values)


def _section_values(scan: Scan, found: list[Finding], shown: Selection) -> dict[str, Any]:
    data, tables, read = plot_data(scan, shown, found), report_tables(scan, shown, found), scan.adata.uns.get("read")
    batch_effect = next((each.text for each in found if (each.kind, each.section) == ("batch", "batches")), "")
    return {
        "options": scan.options,
        "design": scan.design,
        "has_scores": scan.fit is not None,
        "shape": scan.adata.shape,
        "batch_sentence": scan.batch_test and (batch_effect or scan.batch_test.summary_sentence()),
        "correction": scan.correction,
        "is_precision_corrected": scan.run.is_corrected,
        "drift_sentence": next((each.text for each in found if each.section == "run" and each.column), ""),
        "coverage": coverage(scan, found),
        "data": data,
        "tables": tables,
        "steps": ([read["summary"]] if read else []) + scan.steps,
    }


def render_sections(scan: Scan, found: list[Finding], notes: list[str], shown: Selection) -> str:
    """Return the HTML of a scan's tables and plots, with its warnings, for a page that shows several scans."""
    return _filled("sections.html", notes=notes, **_section_values(scan, found, shown))


def render(scan: Scan, conclusions: Conclusions, provenance: Provenance) -> str:
    """Return the report's HTML."""
    found = conclusions.findings
    return render_page(
        "report.html", conclusions, provenance, **_section_values(scan, found, Selection.of(scan, found))
    )


def _row(found: list[Finding]) -> dict[str, Any]:
    """Return a sample's status and findings. ``found`` has its findings, the most urgent first."""
    kinds = [each.kind.replace("_", " ") + (f" in {each.cell_type}" if each.cell_type else "") for each in found]
    status = _STATUS[found[0].level] if found else "pass"
    return {"status": status, "findings": html.escape(", ".join(dict.fromkeys(kinds))) or "none"}


def multiqc_content(samples: pd.DataFrame, conclusions: Conclusions, provenance: Provenance) -> dict[str, Any]:
    """Return a table with a row for each of the ``samples``, under the verdict.

    MultiQC takes all text for HTML, so users' text is escaped. It merges tables with one ``id``, in which samples of
    one name would replace each other, so each scan gets its own.
    """
    verdict, found = conclusions.verdict, conclusions.findings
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

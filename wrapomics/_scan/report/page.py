"""Fill the report's template: one HTML file that needs no network."""

from __future__ import annotations

import os
import platform
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ..._version import __version__
from ..findings.finding import Finding
from ..findings.summary import findings, next_steps, verdict
from ..results import Scan
from .coverage import coverage
from .plot_data import plot_data
from .selection import Selection
from .tables import report_tables

_LISTED_PACKAGES = ("numpy", "scipy", "pandas", "numba", "anndata")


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
    return environment.get_template(template).render(**values)


def render_page(template: str, **values: Any) -> str:
    """Fill the template of a whole page, which holds the plotting library and names the versions."""
    from plotly.offline import get_plotlyjs

    versions = {"wrapomics": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LISTED_PACKAGES}
    return _filled(template, versions=versions, plotly=get_plotlyjs(), **values)


def _section_values(scan: Scan, found: list[Finding], n_scans: int | None = None) -> dict[str, Any]:
    shown, read = Selection.of(scan, found, n_scans), scan.adata.uns.get("read")
    data, tables = plot_data(scan, shown, found), report_tables(scan, shown)
    return {
        "options": scan.options,
        "has_scores": scan.fit is not None,
        "shape": scan.adata.shape,
        "batch_sentence": scan.batch_test and scan.batch_test.summary_sentence(),
        "correction": scan.correction,
        "drift_sentence": next((each.text for each in found if each.section == "run"), ""),
        "coverage": coverage(scan, found),
        "data": data,
        "tables": tables,
        "steps": ([read["summary"]] if read else []) + scan.steps,
    }


def render_sections(scan: Scan, found: list[Finding], notes: list[str], n_scans: int) -> str:
    """Return the HTML of a scan's tables and plots, with its warnings, for a page that shows several scans."""
    return _filled("sections.html", notes=notes, **_section_values(scan, found, n_scans))


def render(scan: Scan, provenance: Provenance) -> str:
    """Return the report's HTML."""
    found = findings(scan)
    conclusions = {"verdict": verdict(scan, found), "findings": found, "next_steps": next_steps(found)}
    return render_page("report.html", provenance=provenance, **conclusions, **_section_values(scan, found))

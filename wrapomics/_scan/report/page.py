"""Fill the report's template: one HTML file that needs no network."""

from __future__ import annotations

import platform
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from ..._version import __version__
from ..findings.summary import findings, next_steps, verdict
from ..results import Scan
from .plot_data import plot_data
from .selection import Selection
from .tables import report_tables

_LISTED_PACKAGES = ("numpy", "scipy", "pandas", "numba", "anndata")


class Provenance(NamedTuple):
    """What was scanned, the command or call that did it, and its warnings."""

    title: str
    command: str
    warnings: list[str]


def render(scan: Scan, provenance: Provenance) -> str:
    """Return the report's HTML. Users' text stays text: Jinja escapes it, and the script gets it as JSON."""
    import jinja2
    from plotly.offline import get_plotlyjs

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    versions = {"wrapomics": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LISTED_PACKAGES}
    found = findings(scan)
    shown = Selection.of(scan)
    read = scan.adata.uns.get("read")
    return environment.get_template("report.html").render(
        provenance=provenance,
        verdict=verdict(scan, found),
        findings=found,
        next_steps=next_steps(found),
        options=scan.options,
        has_scores=scan.fit is not None,
        shape=scan.adata.shape,
        batch_sentence=scan.batch_test and scan.batch_test.summary_sentence(),
        data=plot_data(scan, shown),
        tables=report_tables(scan, shown),
        steps=([read["summary"]] if read else []) + scan.steps,
        versions=versions,
        plotly=get_plotlyjs(),
    )

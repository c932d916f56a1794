"""Fill the report's template: one HTML file that needs no network."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import pl
from .._scan.analysis import Scan
from .._scan.findings import sentences
from .._version import __version__
from ._plot_data import plot_data
from ._tables import report_tables

_LISTED_PACKAGES = ("numpy", "scipy", "pandas", "numba", "anndata")


def _batch_picture(scan: Scan) -> str:
    """Draw `pl.batch_effects` as a PNG, and return it in base64."""
    import matplotlib.pyplot as plt

    panels: Any = pl.batch_effects(scan.adata, show=False)
    figure = panels[0].figure
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table beside it has every name in full
        figure.savefig(picture, format="png", dpi=130)
    plt.close(figure)
    return base64.b64encode(picture.getvalue()).decode()


def render(scan: Scan, title: str, command: str, notes: list[str]) -> str:
    """Return the report's HTML. Users' text stays text: Jinja escapes it, and the script gets it as JSON."""
    import jinja2
    from plotly.offline import get_plotlyjs

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    versions = {"wrapomics": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LISTED_PACKAGES}
    return environment.get_template("report.html").render(
        title=title,
        findings=sentences(scan),
        data=plot_data(scan),
        n_samples=scan.adata.n_obs,
        calibrated=scan.fit.params["calibrated"],
        batch_picture=None if scan.batch_test is None else _batch_picture(scan),
        tables=report_tables(scan),
        steps=[scan.adata.uns["read"]["summary"], *scan.steps],
        notes=notes,
        command=command,
        versions=versions,
        plotly=get_plotlyjs(),
    )

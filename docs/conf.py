"""Build with ``sphinx-build -W docs build/site``. The tutorials are run on the way."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import wrapomics

os.environ.pop("MPLBACKEND", None)  # any backend but the notebook's own would lose the figures
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "tutorials", ignore_errors=True)
shutil.copytree(
    _HERE.parent / "tutorials", _HERE / "tutorials", ignore=shutil.ignore_patterns("*.md", "*.ipynb", "[._]*")
)

project, release, copyright = "wrapomics", wrapomics.__version__, "the wrapomics developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py"]
html_theme, html_title, html_show_sourcelink = "furo", "wrapomics", False
html_static_path, html_css_files = ["_static"], ["outputs.css"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype, napoleon_use_ivar = False, True
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 900, True
nb_output_stderr = "remove"  # warnings and progress bars carry the paths of the machine that builds


def _limma() -> None:
    """Raise OSError unless R and limma are there."""
    if subprocess.run(["Rscript", "-e", "library(limma)"], capture_output=True, check=False).returncode:
        raise OSError("R has no limma.")


def _cannot_load(loader: Callable[[], object]) -> bool:
    try:
        loader()
    except OSError:
        return True
    return False


# Without a network or a local copy of their data, or without limma, these tutorials are shown without their results.
_LOADERS = {
    "1_rna_seq.py": wrapomics.datasets.cell_lines,
    "1b_gene_list.py": lambda: (wrapomics.datasets.cell_lines(), _limma()),
    "4_proteomics.py": wrapomics.datasets.protein_groups,
    "7_single_cells.py": lambda: (wrapomics.datasets.blood_cells(), wrapomics.datasets.blood_donors()),
    "7b_donors.py": wrapomics.datasets.blood_donors,
}
nb_execution_excludepatterns = [name for name, loader in _LOADERS.items() if _cannot_load(loader)]

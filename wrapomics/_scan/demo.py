"""What the demo adds to a scan."""

from pathlib import Path
from typing import Any

import anndata

from .. import pl, pp, tl
from .results import Scan

DEMO_PICTURE = "cellmap.png"


def add_demo(scan: Scan, folder: Path) -> None:
    """Test the corrected values, wrap the data, and save its cellmap as a picture."""
    import matplotlib

    matplotlib.use("Agg")
    batch, condition = scan.options.batch or "", scan.options.condition
    tl.batch_effects(scan.adata, batch, condition, layer="corrected", key_added="corrected_batch_effects")
    pp.wrap(scan.adata)
    ax: Any = pl.cellmap(scan.adata, key="ddc", groupby=scan.options.batch, show=False)
    ax.figure.savefig(folder / DEMO_PICTURE)


def holds_a_demo(folder: Path) -> bool:
    """Return whether the results in this folder are a demo's: of the bundled file, and with its wrapped layer."""
    import h5py

    try:
        with h5py.File(folder / "result.h5ad", "r") as file:
            summary = anndata.io.read_elem(file["uns/read/summary"])
            return summary.startswith("Read bladder.tsv.gz ") and "layers/wrapped" in file
    except (OSError, KeyError):
        return False

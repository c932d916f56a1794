"""The ``wrapomics`` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .. import datasets, pl, pp, tl

__all__ = ["main"]

_app = typer.Typer(add_completion=False, no_args_is_help=True)


@_app.callback()
def _root() -> None:
    """Find deviating values and samples in an expression table."""


@_app.command("demo")
def _demo(output: Annotated[Path, typer.Option("--output", "-o")] = Path("wrapomics-demo")) -> None:
    """Analyse the bladder data that ships with wrapomics."""
    adata = datasets.bladder()
    pp.wrap(adata)
    tl.fastddc(adata)
    output.mkdir(parents=True, exist_ok=True)
    pl.cellmap(adata, groupby="batch", show=False).figure.savefig(output / "cellmap.png")  # type: ignore[union-attr]
    adata.write_h5ad(output / "result.h5ad")
    flagged = ", ".join(adata.obs_names[adata.obs["ddc_outlier"]])
    print(f"Flagged {adata.obs['ddc_n_flagged'].sum():,} cells, and the samples {flagged}. Results are in {output}.")


def main() -> None:
    """Run the command line."""
    _app()

"""Reproduce the paper: print its tables beside ours, and draw its figures."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import matplotlib

import wrapomics as wo

from . import examples, simulation, theory


def main() -> None:
    """Fail if one of the paper's conclusions does not hold."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer replications and fewer values of ρ")
    parser.add_argument("--mcd", type=int, default=40, metavar="N", help="replications for the slow MCD (default 40)")
    parser.add_argument("--output", type=Path, default=Path("docs/figures"), help="the folder for the figures")
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", wo.WrapomicsWarning)
    folder, quick = arguments.output, arguments.quick
    folder.mkdir(parents=True, exist_ok=True)
    theory.run(folder)
    claims = examples.run(folder, 100 if quick else 1000)
    claims |= simulation.run(folder, 200 if quick else 5000, 5 if quick else arguments.mcd, 5 if quick else 1)
    if failed := [claim for claim, holds in claims.items() if not holds]:
        raise SystemExit(f"Not reproduced: {'; '.join(failed)}.")
    print(f"\nAll {len(claims)} conclusions that were checked hold.")


if __name__ == "__main__":
    main()

"""Print one or more benchmarks as Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import warnings

import wrapomics as wo

SUITES = (
    "speed",
    "startup",
    "scan",
    "memory",
    "table1",
    "search",
    "assembly",
    "correlations",
    "pairs",
    "between",
    "kinds",
    "quality",
    "cohorts",
    "studies",
    "verdicts",
    "export",
    "held_out",
    "steadiness",
    "modules",
    "references",
    "cells",
    "cell_flags",
    "donors",
    "cellwise",
    "scale",
)


def main() -> None:
    """Run the suites that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"of {', '.join(SUITES)}; the default is speed")
    parser.add_argument("--only", default="", help="run only the parts whose name holds this text")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(unknown)}")
    warnings.simplefilter("ignore", wo.WrapomicsWarning)
    for suite in arguments.suites or ["speed"]:
        importlib.import_module(f"benchmarks.{suite}").run(arguments.only)


if __name__ == "__main__":
    main()

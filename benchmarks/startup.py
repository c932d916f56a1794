"""What a user waits for: whole processes, from the command to the answer, against one that imports scanpy."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from . import planting
from .harness import duration, seconds, table

_BASELINE = ["-c", "import scanpy"]
_EXAMPLE = """
import wrapomics as wo
adata = wo.datasets.prostate()
wo.pp.wrap(adata)
wo.tl.fastddc(adata)
wo.pl.cellmap(adata, groupby="split")
"""
_STUDIES = {"fibroblasts": ("9 × 57,914", "condition"), "mammary": ("12 × 27,179", "group")}
_WARM_RUNS = 5
_FIRST_RUNS = 3


def _jobs(folder: Path) -> Iterator[tuple[str, list[str]]]:
    """Yield each job's name and Python's arguments for it."""
    yield "the README's example", ["-c", _EXAMPLE]
    for name, (size, condition) in _STUDIES.items():
        counts, sheet = (str(planting.data_file(f"cohorts/{name}{end}")) for end in (".tsv.gz", "_samples.tsv"))
        options = ["--samples", sheet, "--condition", condition, "-o", str(folder / name), "--force"]
        yield f"`wrapomics scan`, {name}, {size}", ["-m", "wrapomics", "scan", counts, *options]


def _time(arguments: list[str], cache: str) -> float:
    """Return the time of one process, with its compiled kernels in the folder ``cache``."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, env=environment, capture_output=True, check=True))


def _against_baseline(arguments: list[str], caches: list[str], baseline_cache: str) -> list[str]:
    """Return the median time with each of these caches in turn, and its ratio to the baseline's between them."""
    pairs = [(_time(arguments, cache), _time(_BASELINE, baseline_cache)) for cache in caches]
    ours, theirs = (statistics.median(times) for times in zip(*pairs, strict=True))
    return [duration(ours), f"{ours / theirs:.2f}"]


def _rows(only: str, folder: Path) -> Iterator[list[str]]:
    baseline_cache = tempfile.mkdtemp(dir=folder)
    _time(_BASELINE, baseline_cache)
    yield ["`import scanpy`", *_against_baseline(_BASELINE, [baseline_cache] * 3, baseline_cache), "", ""]
    for name, arguments in _jobs(folder):
        if only in name:
            empty = [tempfile.mkdtemp(dir=folder) for _ in range(_FIRST_RUNS)]
            first = _against_baseline(arguments, empty, baseline_cache)
            yield [name, *_against_baseline(arguments, empty[:1] * _WARM_RUNS, baseline_cache), *first]


def run(only: str) -> None:
    """Time the jobs whose name holds ``only``, with the kernels compiled and with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        header = ["process", "time", "ratio", "with an empty cache", "ratio"]
        table("Whole processes", header, _rows(only, Path(folder)))

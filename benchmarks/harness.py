"""Timing, memory and tables."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any

import psutil

Job = Callable[[], object]


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print the rows as they come."""
    names = list(header)
    print(f"\n### {title}\n\n| {' | '.join(names)} |\n|{' --- |' * len(names)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run_parts(parts: Iterable[Callable[[], None]], only: str) -> None:
    """Run the parts whose name holds ``only``, and say why one cannot run."""
    for part in parts:
        if only in part.__name__:
            try:
                part()
            except (OSError, ImportError) as error:
                print(f"\nSkipped {part.__name__}: {error}")


def seconds(job: Job) -> float:
    """The time of one call."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def interleaved(*jobs: Job, repeats: int = 5, settle: float = 0.0) -> list[float]:
    """Median times of warm calls, taken in turn. Quick jobs are repeated more often.

    After a call, BLAS's idle threads spin for a tenth of a second, at the next job's cost. ``settle`` waits that out.
    """
    for job in jobs:
        job()
    times: list[list[float]] = [[] for _ in jobs]
    while len(times[0]) < repeats or (not settle and sum(map(sum, times)) < 1 and len(times[0]) < 200):
        for job, own in zip(jobs, times, strict=True):
            time.sleep(settle)
            own.append(seconds(job))
    return [statistics.median(own) for own in times]


def duration(time_taken: float) -> str:
    """Give ``3.21 ms`` or ``1.20 s``."""
    return f"{1000 * time_taken:.3g} ms" if time_taken < 0.9995 else f"{time_taken:.3g} s"


def peak_memory(job: Job) -> tuple[float, float]:
    """This process's greatest resident size during the job, and its size before, in MB."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        kept = job()
        sizes.append(process.memory_info().rss)
        del kept
    finally:
        done.set()
        watcher.join()
    return max(sizes) / 1e6, sizes[0] / 1e6


def in_new_process(code: str, **environment: Any) -> list[float]:
    """The numbers that some Python code prints."""
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(code)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise OSError(done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}")
    return [float(word) for word in done.stdout.split()]


def installed(package: str) -> bool:
    """Whether a peer can be imported."""
    return find_spec(package) is not None

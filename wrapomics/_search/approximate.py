"""Start the clusters of the approximate search from annoy's neighbours, if it works on this machine."""

from __future__ import annotations

import signal
import subprocess
import sys
from functools import cache
from typing import Any

import numpy as np

from .clustered import cluster_sums

# These settings are empirical. They affect the time taken, and `python -m benchmarks search` reports it.
_COMPONENTS = 30
_TREES = 1
_NEIGHBORS = 16  # that a query returns
_EXAMINED = 100  # variables that it looks at
_ALIKE = 0.5  # in the subspace, unrelated variables look alike too. With those in an axis, small modules are lost

_TIMEOUT_SECONDS = 60  # after which the probe is taken to hang
_PROBE = """
import sys
sys.path[:] = sys.argv[1:]
try:
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
except (ImportError, OSError, ValueError):
    pass
from annoy import AnnoyIndex
index = AnnoyIndex(30, "angular")
index.set_seed(1)
for item in range(100):
    index.add_item(item, [(item * 7 + axis * axis * (item + 3)) % 23 - 11.0 for axis in range(30)])
index.build(2, n_jobs=1)
index.get_nns_by_item(0, 10)
"""


class UnusableAnnoyError(Exception):
    """annoy cannot be imported, or does not work on this machine."""


@cache
def annoy_fault() -> str | None:
    """Return why annoy cannot be used safely on this machine, or None if it can. It is tried once in a process.

    annoy is compiled for the processor that installs it. On an older one, as in a cluster with a shared environment, it
    ends the process with SIGILL, which Python cannot catch. So another process tries it first.
    """
    command = [sys.executable, "-I", "-S", "-c", _PROBE, *map(str, sys.path)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_SECONDS, check=False
        )
    except (OSError, TypeError, subprocess.SubprocessError) as error:
        return f"annoy could not be tried in another process ({type(error).__name__})"
    if done.returncode == 0:
        return None
    if done.returncode == -signal.SIGILL:
        return "annoy was built for a newer processor than this one"
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return f"annoy could not be imported or run ({last_line or f'exit status {done.returncode}'})"


def _project(W: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the variables' coordinates in their leading principal subspace, found by power iteration."""
    if W.shape[1] <= _COMPONENTS:
        return W
    basis = rng.standard_normal((W.shape[1], _COMPONENTS), dtype=np.float32)
    for _ in range(3):
        basis = np.linalg.qr(W.T @ (W @ basis))[0]
    return np.asarray(W @ basis)


def _build_index(points: np.ndarray, seed: int) -> Any:
    """Build an annoy index of the variables.

    Each is turned to make its first coordinate positive, so that a variable and its opposite lie together.
    """
    if fault := annoy_fault():
        raise UnusableAnnoyError(fault)
    try:
        from annoy import AnnoyIndex
    except ImportError as error:
        raise UnusableAnnoyError(f"annoy could not be imported ({error})") from None
    index = AnnoyIndex(points.shape[1], "angular")
    index.set_seed(seed)
    for j, point in enumerate(np.where(points[:, :1] < 0, -points, points)):
        index.add_item(j, point.tolist())
    index.build(_TREES, n_jobs=1)  # a threaded build is not repeatable
    return index


def annoy_axes(W: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` axes for the variables in the rows of W, which come in a random order.

    Each is the sum of a variable and of those among its neighbours in an annoy index that are truly alike.
    """
    index = _build_index(_project(W, rng), int(rng.integers(1, 2**31)))
    lists = [index.get_nns_by_item(j, _NEIGHBORS, _EXAMINED) for j in range(count)]
    if min(map(len, lists)) < min(2, len(W)):
        raise UnusableAnnoyError("this build of annoy returns one neighbour however many are asked for")
    found, seeds = np.concatenate(lists), np.repeat(np.arange(count), list(map(len, lists)))
    is_alike = (abs(np.einsum("ij,ij->i", W[found], W[seeds])) >= _ALIKE) & (found != seeds)
    return np.asarray(W[:count] + cluster_sums(W[found[is_alike]], seeds[is_alike], W[:count]))

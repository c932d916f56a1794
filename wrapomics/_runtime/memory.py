"""Refuse a result that cannot fit, before any work is spent on it."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_ALWAYS_FITS = 64 * 2**20  # bytes; for less, the check is not worth its time


def _cgroup_room(folder: Path, limit_file: str, usage_key: str, own_usage: int) -> float:
    """Return one cgroup's limit less the memory that it cannot reclaim, or infinity if it has no limit."""
    try:
        limit = int((folder / limit_file).read_text())
    except (OSError, ValueError):
        return math.inf
    try:
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return limit - int(statistics[usage_key])
    except (OSError, ValueError, KeyError):
        return limit - own_usage


def _room_in_cgroups(own_usage: int) -> Iterator[float]:
    """Yield the room in this process's cgroup and each one above it. Containers and SLURM set their limits there."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:  # version 2
                yield _cgroup_room(_CGROUP_ROOT / group, "memory.max", "anon", own_usage)
            elif "memory" in controllers.split(","):
                yield _cgroup_room(_CGROUP_ROOT / "memory" / group, "memory.limit_in_bytes", "total_rss", own_usage)


def _room_in_ulimits(usage: Any) -> Iterator[float]:
    """Yield the room that ``ulimit -v`` and ``ulimit -d`` leave, given psutil's account of this process."""
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, usage.vms), (resource.RLIMIT_DATA, usage.data)):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield limit - used


def available_bytes() -> int:
    """Return the memory that this process can still expect to get."""
    import psutil

    usage = psutil.Process().memory_info()
    rooms = [psutil.virtual_memory().available, *_room_in_cgroups(usage.rss), *_room_in_ulimits(usage)]
    return max(int(min(rooms)), 0)


def format_bytes(size: float) -> str:
    """Format a size such as ``3.2 GB``."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size:,.0f} bytes"


class TooLargeError(ValueError, MemoryError):
    """The result would not fit in memory. Callers may catch it as bad input or as a lack of memory."""


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise if ``size`` bytes are not available. The message says ``what`` needs them, and gives the ``remedy``."""
    if size > _ALWAYS_FITS and size > (free := available_bytes()):
        raise TooLargeError(
            f"{what} would take {format_bytes(size)} of memory, and {format_bytes(free)} is free. {remedy}"
        )

"""Refuse a result that cannot fit, before any work is spent on it."""

from __future__ import annotations

from pathlib import Path

# Where a container or a batch job states its limit, under cgroups 2 and 1.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 64 * 2**20


def available_bytes() -> int:
    """Return the memory that this process can still expect to get."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for name in _LIMIT_FILES:
        try:
            free = min(free, int(Path(name).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return max(free, 0)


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

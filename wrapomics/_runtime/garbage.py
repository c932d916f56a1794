"""Pause Python's collector of cycles during work that makes many objects and frees few."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the collector, which otherwise takes a tenth of the time of importing, compiling and parsing."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this makes the new objects old, which the next collection then passes over
            gc.freeze()
            gc.unfreeze()
        gc.enable()

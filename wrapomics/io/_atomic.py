"""Write a file or a folder whole, or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._runtime.messages import listed


def check_not_existing(paths: Sequence[Path], remedy: str) -> None:
    """Raise, with the ``remedy``, if any of the paths exists."""
    if existing := [str(path) for path in paths if os.path.lexists(path)]:
        raise FileExistsError(f"{listed(existing)} already {'exists' if len(existing) == 1 else 'exist'}. {remedy}")


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a hidden folder to write the ``names`` in. They move to ``folder`` once all are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".incomplete-", dir=folder))
    try:
        yield stage
        for name in names:
            if (stage / name).is_dir() and (folder / name).is_dir():
                (folder / name).rename(stage / f"{name}.replaced")
            (stage / name).replace(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)

"""Write a file or a folder whole, or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._runtime.messages import listed


def check_not_existing(paths: Sequence[Path], remedy: str) -> None:
    """Raise, with the ``remedy``, if any of the paths exists."""
    if existing := [str(path) for path in paths if os.path.lexists(path)]:
        raise FileExistsError(f"{listed(existing)} already {'exists' if len(existing) == 1 else 'exist'}. {remedy}")


def check_not_input(outputs: Sequence[Path], inputs: Sequence[Path | None]) -> None:
    """Raise if an output is one of the inputs, under any name or link."""
    for output in outputs:
        for source in inputs:
            if source is not None and source.exists() and output.exists() and output.samefile(source):
                raise FileExistsError(
                    f"The result {output.name!r} would replace an input. Choose another place with -o."
                )


def _claim(target: Path, is_folder: bool) -> None:
    """Create an empty target, and raise if another run has made one since the start of ours."""
    try:
        if is_folder:
            target.mkdir()
        else:
            target.touch(exist_ok=False)
    except FileExistsError:
        raise FileExistsError(f"{str(target)!r} was created while this ran, and is not replaced.") from None


def _replace(new: Path, target: Path) -> None:
    """Move a file or folder to ``target``, with the permissions of what was there. If that fails, the old one stays."""
    if target.exists() and target.is_dir() == new.is_dir():
        shutil.copymode(target, new)
    if not (new.is_dir() and target.exists()):
        new.replace(target)
        return
    old = new.with_name(f"{new.name}.replaced")
    target.rename(old)
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise


@contextmanager
def _hidden_folder(parent: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=".incomplete-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _publish(stage: Path, folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Move the complete results to their places. A symbolic link stays, and its target is replaced."""
    claimed = []
    try:
        for name in [] if overwrite else names:
            _claim(folder / name, (stage / name).is_dir())
            claimed.append(folder / name)
    except BaseException:
        for path in claimed:
            path.unlink()
        raise
    for name in names:
        if (folder / name).is_symlink():
            target = (folder / name).resolve()
            with _hidden_folder(target.parent) as beside:  # it may be on another file system
                _replace(Path(shutil.move(stage / name, beside / name)), target)
        else:
            _replace(stage / name, folder / name)


@contextmanager
def staged(folder: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write the ``names`` in. They move to ``folder`` once all are complete.

    Enter it before the work, so that a folder that cannot be written fails first. A name that proves not to be needed
    can be taken off the list meanwhile.
    """
    folder = folder.absolute()
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _hidden_folder(folder) as stage:
            yield stage
            _publish(stage, folder, names, overwrite)
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise

"""Write files whole and together, or not at all, and destroy nothing but what they are meant to replace."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..._runtime.messages import listed, worded

_HEAD_BYTES = 2**16  # of a file, in which its mark is looked for; enough for the header of a wide sheet


def check_not_existing(paths: Sequence[Path], remedy: str) -> None:
    """Raise, with the ``remedy``, if any of the paths exists."""
    if existing := [str(path) for path in paths if os.path.lexists(path)]:
        raise FileExistsError(f"{listed(existing)} already {'exists' if len(existing) == 1 else 'exist'}. {remedy}")


def _is_input(path: Path, inputs: Sequence[Path | None]) -> bool:
    return path.exists() and any(each is not None and each.exists() and path.samefile(each) for each in inputs)


def _refuse_input(output: Path) -> None:
    remedy = worded(python="Choose another folder.", command_line="Choose another place with -o.")
    raise FileExistsError(f"The result {output.name!r} would replace an input. {remedy}")


def check_not_input(outputs: Sequence[Path], inputs: Sequence[Path | None]) -> None:
    """Raise if an output is one of the inputs under any name or link, or a file in a folder that is."""
    for output in filter(Path.exists, outputs):
        if any(_is_input(path, inputs) for path in (output, *output.resolve().parents)):
            _refuse_input(output)


def _claim(target: Path, is_folder: bool) -> None:
    """Create an empty target, and raise if another run has made one since the start of ours."""
    try:
        if is_folder:
            target.mkdir()
        else:
            target.touch(exist_ok=False)
    except FileExistsError:
        raise FileExistsError(f"{str(target)!r} was created while this ran, and is not replaced.") from None


@contextmanager
def _hidden_folder(parent: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=".incomplete-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _swap(moves: Sequence[tuple[Path | None, Path]]) -> None:
    """Move each new file or folder to its target, or with None remove that. If one fails, all are undone.

    All the old ones leave before a new one comes, so that not even a crash mixes them.
    """
    first, target = moves[0]
    if len(moves) == 1 and first is not None and first.is_file():
        first.replace(target)
        return
    old = [target for _, target in moves if os.path.lexists(target)]
    aside = {
        parent: Path(tempfile.mkdtemp(prefix=".replaced-", dir=parent)) for parent in {each.parent for each in old}
    }
    renames = [(each, aside[each.parent] / each.name) for each in old] + [(new, to) for new, to in moves if new]
    tried = []
    try:
        for source, destination in renames:
            tried.append((source, destination))
            source.rename(destination)
    except BaseException:
        for source, destination in reversed(tried):
            if not os.path.lexists(source):
                destination.rename(source)
        for folder in aside.values():
            folder.rmdir()
        raise
    for folder in aside.values():
        shutil.rmtree(folder, ignore_errors=True)


def _publish(stage: Path, folder: Path, names: Sequence[str], overwrite: bool, stale: Sequence[Path] = ()) -> None:
    """Move the complete results to their places, with the permissions of what was there, and remove the ``stale``.

    A symbolic link stays, and its target is replaced.
    """
    with ExitStack() as on_failure, ExitStack() as cleanup:
        moves: list[tuple[Path | None, Path]] = []
        for name in names:
            new, target = stage / name, folder / name
            if not overwrite:
                _claim(target, new.is_dir())
                on_failure.callback(target.rmdir if new.is_dir() else target.unlink)
            if target.is_symlink():
                target = target.resolve()
                beside = cleanup.enter_context(_hidden_folder(target.parent))  # it may be on another file system
                new = Path(shutil.move(new, beside / name))
            if target.exists() and target.is_dir() == new.is_dir():
                shutil.copymode(target, new)
            elif target.is_dir():
                raise IsADirectoryError(f"{str(target)!r} is a folder, so it is not replaced.")
            moves.append((new, target))
        _swap(moves + [(None, path) for path in stale])
        on_failure.pop_all()


@contextmanager
def _stage_in(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder in ``folder``, which is made if need be, and then removed again if the work fails."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _hidden_folder(folder.absolute()) as stage:
            yield stage
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise


@contextmanager
def staged(folder: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write the ``names`` in. They move to ``folder`` once all are complete.

    Enter it before the work, so that a folder that cannot be written fails first.
    """
    with _stage_in(folder) as stage:
        yield stage
        _publish(stage, stage.parent, names, overwrite)


def starts_with(pattern: str) -> Callable[[Path], bool]:
    """Return a test of whether the text of a file starts with this pattern, leaving aside any quotes."""

    def test(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(re.match(pattern.encode(), file.read(_HEAD_BYTES).replace(b'"', b"")))

    return test


def holds_result(*choices: str) -> Callable[[Path], bool]:
    """Return a test of whether an h5ad file has our results under all the keys of one of the ``choices``."""

    def test(path: Path) -> bool:
        import h5py

        with h5py.File(path, "r") as file:
            return any(all(f"uns/{key}/params/method" in file for key in keys.split()) for keys in choices)

    return test


@dataclass(frozen=True)
class ResultFiles:
    """The files that a writer may put into a folder, each with a test that tells ours from a user's of that name."""

    tests: Mapping[str, Callable[[Path], bool]]

    def _is_ours(self, path: Path) -> bool:
        try:
            return path.is_file() and self.tests[path.name](path)
        except OSError:
            return False

    def _check(self, folder: Path, names: Sequence[str], inputs: Sequence[Path | None], overwrite: bool) -> None:
        targets = [folder / name for name in names]
        for target in targets:
            if _is_input(target, inputs):
                _refuse_input(target)
        elsewhere = worded(python="Choose another folder", command_line="Choose another folder with -o")
        if not overwrite:
            check_not_existing(
                targets, f"{elsewhere}, or pass {worded(python='overwrite=True', command_line='--force')}."
            )
        taken = [each for each in targets if each.is_dir() or (each.exists() and each.stat().st_size)]
        if theirs := [each.name for each in taken if not self._is_ours(each)]:
            raise FileExistsError(
                f"{str(folder)!r} holds {listed(theirs)}, which is no earlier result of this kind, so nothing is "
                f"replaced. {elsewhere}, or move that away."
            )

    @contextmanager
    def staged(
        self, folder: Path, names: Sequence[str], inputs: Sequence[Path | None], *, overwrite: bool
    ) -> Iterator[Path]:
        """Yield a hidden folder to write the ``names`` in, and any other of the files. They move to ``folder`` at once.

        With ``overwrite`` they replace an earlier result, whose other files go too, as they tell of another study.
        """
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"The output must be a folder, and {str(folder)!r} is a file.")
        self._check(folder, names, inputs, overwrite)
        with _stage_in(folder) as stage:
            yield stage
            written = [name for name in self.tests if (stage / name).exists()]
            others = [stage.parent / name for name in self.tests if name not in written]
            stale = [path for path in others if self._is_ours(path) and not _is_input(path, inputs)]
            late = [name for name in written if overwrite or name not in names]
            self._check(stage.parent, late + [path.name for path in stale], inputs, overwrite)
            _publish(stage, stage.parent, written, overwrite, stale)

    def written(self, folder: Path) -> list[str]:
        """Return the paths of those of the files that are in this folder."""
        return [str(folder / name) for name in self.tests if self._is_ours(folder / name)]

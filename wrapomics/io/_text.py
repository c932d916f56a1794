"""From bytes to lines: compression, encoding and line ends."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

from .._runtime.memory import check_memory, format_bytes
from .._runtime.messages import listed, option_text
from ._common import limits
from ._common.errors import FileContentError

NumberedLines: TypeAlias = Iterator[tuple[int, str]]  # numbered from 1, without their ends

_BLOCK = 2**20  # a block size, which changes no result
_FIRST_BYTES = 64
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# Given more encodings, or more than one character to judge, charset-normalizer takes "IL-1β" in UTF-8 for Korean or
# "µg" for Cyrillic: its measure is made for prose. So it chooses by the byte-order mark, and by what decodes.
_DETECTION: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "utf_32", "cp1252"], "steps": 1, "chunk_size": 1}


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open the file's content, decompressing it if its first bytes call for that."""
    with path.open("rb") as raw:
        start = raw.read(8)
        raw.seek(0)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(raw)
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise FileContentError(
                    f"It is an archive of {listed(names)}. Unpack it, or save the table as xlsx or text."
                )
            yield archive.open(names[0])
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            raise FileContentError("It is compressed with zstd. Decompress it first, or use gzip, bzip2, xz or zip.")
        else:
            yield opener(raw) if opener else raw


def first_bytes(path: Path) -> bytes:
    """Return the start of the content, by which a format is recognised. An archive is not looked into."""
    with path.open("rb") as file:
        start = file.read(_FIRST_BYTES)
    if not start.startswith(tuple(_OPENERS)):
        return start
    with open_bytes(path) as stream:
        return stream.read(_FIRST_BYTES)


def whole_content(path: Path) -> bytes:
    """Return all the content, and raise beyond the limits on its size."""
    blocks, size, on_disk = [], 0, path.stat().st_size
    with open_bytes(path) as stream:
        while block := stream.read(16 * _BLOCK):
            blocks.append(block)
            limits.check_expansion(size := size + len(block), on_disk)
            check_memory(size, "Its content", "Convert it to h5ad on a larger machine.")
    return b"".join(blocks)


def checked_blocks(path: Path) -> Iterator[bytes]:
    """Yield the content in blocks, and raise beyond the limits on its size and on the length of a line."""
    size = 0
    run = 0
    on_disk = path.stat().st_size
    limits.check_expansion(on_disk, on_disk)
    with open_bytes(path) as stream:
        while block := stream.read(_BLOCK):
            while block[-1] > 127 and len(block) < 2 * _BLOCK and (more := stream.read(4)):
                block += more  # so that no character is cut in two
            size = size + len(block)
            end = max(block.rfind(b"\n"), block.rfind(b"\r"))
            run = run + len(block) if end < 0 else len(block) - end
            limits.check_expansion(size, on_disk)
            if run > limits.MAX_LINE_BYTES:
                raise FileContentError(
                    f"It has a line longer than {format_bytes(limits.MAX_LINE_BYTES)}, which is the limit."
                )
            yield block


@dataclass(frozen=True)
class TextFile:
    """A file that has passed the limits, and how to decode it."""

    path: Path
    encoding: str
    guessed: bool  # whether it is a legacy code page that the user did not name

    @classmethod
    def of(cls, path: Path, encoding: str | None) -> TextFile:
        """Check the limits, and find the encoding from the first block that is not ASCII."""
        from charset_normalizer import from_bytes

        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise FileContentError(f"There is no encoding called {encoding!r}; try 'cp1252' or 'utf-8'.") from None
        sample = b""
        for block in checked_blocks(path):
            if not sample or (sample.isascii() and not block.isascii()):
                sample = block
        if encoding is not None:
            return cls(path, encoding, False)
        if (best := from_bytes(sample, threshold=100, preemptive_behaviour=False, **_DETECTION).best()) is None:
            raise FileContentError(f"It holds binary data, or text that needs {option_text('encoding')}.")
        return cls(path, best.encoding, best.encoding == "cp1252")

    def lines(self, *, stray_returns: bool = False) -> NumberedLines:
        """Yield the numbered lines.

        With ``stray_returns``, only a line feed ends one, and carriage returns are dropped.
        """
        with open_bytes(self.path) as stream:
            errors = "replace" if self.guessed else "strict"
            text = io.TextIOWrapper(stream, self.encoding, errors, newline="\n" if stray_returns else None)
            try:
                for number, line in enumerate(text, 1):
                    if "\0" in line:
                        raise UnicodeError(f"line {number} holds binary data")
                    yield number, line.rstrip("\r\n\x1a").lstrip("\ufeff").replace("\r", "")
            except UnicodeError as error:
                raise FileContentError(
                    f"It is damaged, or is not text in {self.encoding} ({error}). Name its encoding with "
                    f"{option_text('encoding')}."
                ) from None

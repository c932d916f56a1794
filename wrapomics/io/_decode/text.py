"""From bytes to lines: compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

from ..._runtime.memory import check_memory, format_bytes
from ..._runtime.messages import listed, option_text
from .._common import limits
from .._common.errors import FileContentError

NumberedLines: TypeAlias = Iterator[tuple[int, str]]  # numbered from 1, without their ends

_BLOCK = 2**20  # a block; arbitrary, and it changes no result
_FIRST_BYTES = 64
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp850", "cp932", "gb18030", "cp949", "big5"]
_WESTERN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüÿßœšžÀÁÂÄÅÆÇÈÉÊÍÎÑÓÔÖØÚÜŒŠŽµ°±²³×®©™€£§·–—‘’“”…\xa0")


class EndedByReturn(str):
    """A line that a carriage return alone ended. Inside a quoted field, that character is part of the text."""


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
            size = size + len(block)
            end = max(block.rfind(b"\n"), block.rfind(b"\r"))
            run = run + len(block) if end < 0 else len(block) - end
            limits.check_expansion(size, on_disk)
            if run > limits.MAX_LINE_BYTES:
                raise FileContentError(
                    f"It has a line longer than {format_bytes(limits.MAX_LINE_BYTES)}, which is the limit."
                )
            yield block


def _wide_encoding(start: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by its byte-order mark, or UTF-16 by the zero byte in each ASCII character."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even = start[0:2000:2]
    odd = start[1:2000:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
            return name
    return None


def _code_page(sample: bytes) -> str:
    """Guess the encoding of text that is not valid UTF-8.

    The Western pages of Windows and the Mac are taken if they give ordinary accents and signs, and else
    charset-normalizer decides.
    """
    attempt = sample.decode("utf-8", "replace")
    if 4 * attempt.count("\ufffd") < sum(not character.isascii() for character in attempt):
        return "utf-8"  # with a few stray bytes
    for name in _CODE_PAGES[:2]:
        text = sample.decode(name, "replace")
        marks = "".join(" " if character.isascii() else character for character in text).split(" ")
        if set("".join(marks)) <= _WESTERN and max(map(len, marks)) <= 2:
            return name
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is not None and best.encoding == "big5" and "\ufffd" not in sample.decode("gb2312", "replace"):
        return "gb18030"  # about four in ten of Big5's characters are not valid in GB 2312
    if best is not None and best.encoding == "cp949":
        # Chinese in GBK is often valid Korean too, but then has Chinese characters, which Korean tables seldom use.
        letters = [character for character in str(best) if not character.isascii()]
        if 20 * sum(not "가" <= character <= "힣" for character in letters) > len(letters):
            return "cp949" if "\ufffd" in sample.decode("gb18030", "replace") else "gb18030"
    return best.encoding if best else "latin-1"


@dataclass(frozen=True)
class TextFile:
    """A file that has passed the limits, and how to decode it."""

    path: Path
    encoding: str
    guessed: bool

    @classmethod
    def of(cls, path: Path, encoding: str | None) -> TextFile:
        """Check the limits and find the encoding, by reading the file once and keeping none of it."""
        if encoding is not None:
            try:
                "".encode(encoding)
            except LookupError:
                raise FileContentError(f"There is no encoding called {encoding!r}; try 'cp1252' or 'utf-8'.") from None
        decoder = codecs.getincrementaldecoder("utf-8")()
        valid = True
        foreign = b""
        for number, block in enumerate(checked_blocks(path)):
            encoding = encoding or (_wide_encoding(block) if number == 0 else None)
            if encoding is not None or (block.isascii() and not decoder.getstate()[0]):
                continue
            if len(foreign) < 20_000:
                fields = block.replace(b"\t", b"\n").splitlines()
                foreign += b"\n".join(field[:300] for field in fields if not field.isascii())[:20_000] + b"\n"
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                valid = False
        return cls(path, encoding or ("utf-8" if valid else _code_page(foreign)), encoding is None and not valid)

    def lines(self, *, stray_returns: bool = False) -> NumberedLines:
        """Yield the numbered lines.

        With ``stray_returns``, only a line feed ends one, and carriage returns are dropped.
        """
        with open_bytes(self.path) as stream:
            errors = "replace" if self.guessed else "strict"
            text = io.TextIOWrapper(stream, self.encoding, errors, newline="\n" if stray_returns else "")
            try:
                for number, line in enumerate(text, 1):
                    if "\0" in line:
                        raise FileContentError(f"It is damaged, or is not a table: line {number} holds binary data.")
                    content = line.rstrip("\r\n\x1a").lstrip("\ufeff")
                    if stray_returns:
                        yield number, content.replace("\r", "")
                    else:
                        yield number, EndedByReturn(content) if line.endswith("\r") else content
            except UnicodeError as error:
                raise FileContentError(
                    f"It is damaged, or is not text in {self.encoding} ({error}). Name its encoding with "
                    f"{option_text('encoding')}."
                ) from None

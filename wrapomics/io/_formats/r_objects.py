"""Parse the files that R serialises, and look inside their objects. Nothing in them is evaluated.

The format is that of "R Internals", section 1.8. It gives no object's size in bytes, so a parser that stops at one
kind of object loses the whole file. This one passes over code, and keeps only what can hold data.
"""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime.memory import check_memory
from .._common import limits
from .._common.errors import FileContentError
from .._text import whole_content

R_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}")
_SPARSE_SLOTS = {"dgCMatrix": ("i", "p"), "dgRMatrix": ("j", "p"), "dgTMatrix": ("i", "j")}
_NULL_SLOT = "\x01NULL\x01"  # the symbol that stands for NULL in an S4 slot
_NA_INTEGER = -(2**31)
_MAX_DEPTH = 100_000  # of nested objects; not tuned, and above what R's own stack allows

# R's codes for the types of objects, which are the last byte of the flags before each.
_SYMBOL, _PAIRLIST, _CLOSURE, _ENVIRONMENT, _PROMISE, _CALL, _SPECIAL, _BUILTIN, _CHARACTERS = range(1, 10)
_STRINGS, _DOTS, _LIST, _EXPRESSION, _BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4 = 16, 17, *range(19, 26)
_ALTREP, _SEEN_IN_BYTECODE, _SHARED_IN_BYTECODE, _REFERENCE = 238, 243, 244, 255
_VECTORS = {10: ("logical", "i4"), 13: ("integer", "i4"), 14: ("numeric", "f8"), 15: ("complex", "f8")}
_LINKED = {_PAIRLIST, _CLOSURE, _PROMISE, _CALL, _DOTS}
_LINKED_WITH_ATTRIBUTES = {239, 240}  # in bytecode
_NAMED_ENVIRONMENTS = {247, 248, 249}  # such as a package's
_WITHOUT_CONTENT = {0, 241, 242, 250, 251, 252, 253, 254}  # NULL, the global environment and their like
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


@dataclass(eq=False, repr=False, slots=True)
class RObject:
    """An object of R. What it lacks is NULL, which is false.

    The ``value`` of a vector of numbers is an array, or a range if R stored only its ends. That of a list is a list of
    objects, and that of a pairlist or an environment a list of names with objects.
    """

    type: str = "NULL"
    value: Any = ()
    attributes: dict[str, RObject] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.type != "NULL" and not (self.type == "symbol" and self.value == _NULL_SLOT)

    def __matmul__(self, name: str) -> RObject:
        """Return an attribute or a slot, as R's ``@`` does."""
        return self.attributes.get(name, NULL)

    @property
    def classes(self) -> list[str]:
        """The object's classes, the most specific first."""
        return (self @ "class").texts()

    @property
    def is_numeric(self) -> bool:
        """Whether it is a vector or matrix of numbers, and no factor."""
        return self.type in {"integer", "numeric"} and "factor" not in self.classes

    def elements(self) -> list[RObject]:
        """Return the elements of a list."""
        return list(self.value) if self.type == "list" else []

    def items(self) -> dict[str, RObject]:
        """Return what a list, a pairlist or an environment holds, by name or else by number."""
        elements = self.elements()
        names = (self @ "names").texts() or [""] * len(elements)
        pairs = self.value if self.type in {"pairlist", "environment"} else zip(names, elements, strict=False)
        return {name or str(at + 1): value for at, (name, value) in enumerate(pairs)}

    def numbers(self) -> np.ndarray:
        """Return a vector of numbers with NaN for NA, or an empty one if it is no such vector."""
        if self.type not in {"integer", "numeric", "logical"}:
            return np.empty(0)
        if isinstance(self.value, range):
            limits.check_shape(len(self.value), 1, len(self.value))
            return np.arange(self.value.start, self.value.stop, self.value.step, dtype=np.float64)
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which would warn in each later step
            values = np.add(self.value, 0.0, dtype=np.float64)
        if self.type != "numeric":
            values[self.value == _NA_INTEGER] = np.nan
        return values

    def texts(self) -> list[str]:
        """Return a vector of text, with "NA" for NA, or an empty list if it is no such vector."""
        return ["NA" if each is None else each for each in self.value] if self.type == "character" else []

    def column(self) -> Any:
        """Return a vector as a column of a frame, or None if it is something else."""
        if "Rle" in self.classes:
            values, lengths = (self @ "values").column(), (self @ "lengths").numbers().astype(np.int64)
            limits.check_shape(int(lengths.sum()), 1, int(lengths.sum()))
            return None if values is None else values.repeat(lengths)
        if self.type == "character":
            return np.array(self.value, object)
        if self.type not in {"integer", "numeric", "logical"} or len((self @ "dim").value) > 1:
            return None
        values = self.numbers()
        if "factor" in self.classes:
            return np.array([None, *(self @ "levels").texts()], object)[np.nan_to_num(values).astype(int)]
        if {"Date", "POSIXct"} & set(self.classes):
            times = pd.to_datetime(values, unit="D" if "Date" in self.classes else "s", errors="coerce")
            return np.where(times.isna(), None, times.astype(str))
        if self.type == "logical":
            return np.array(["FALSE", "TRUE", None], object)[np.nan_to_num(values, nan=2).astype(int)]
        if "integer64" in self.classes:
            whole = self.value.view(self.value.dtype.str.replace("f", "i"))
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        return values

    def columns(self) -> RObject:
        """Return the list of the columns of a data frame or of a DataFrame of Bioconductor, or NULL."""
        return self if "data.frame" in self.classes else self @ "listData" if self @ "nrows" else NULL

    def _row_names(self) -> list[Any]:
        """Return the names of a frame's rows, or none if they only count from 1."""
        names = self @ "row.names" or self @ "rownames"
        numbers = names.numbers()
        if len(numbers) and not np.isnan(numbers[0]) and not np.array_equal(numbers, np.arange(len(numbers)) + 1):
            return list(numbers.astype(np.int64).tolist())
        return names.texts()

    def frame(self) -> pd.DataFrame | None:
        """Return a data frame without its columns of lists, or None if it is something else."""
        if not (columns := self.columns()):
            return None
        lengths = [len(each.value) for each in columns.elements()]
        limits.check_shape(max(lengths, default=0), len(lengths), sum(lengths))
        named = zip((columns @ "names").texts(), (each.column() for each in columns.elements()), strict=False)
        kept, index = [(name, values) for name, values in named if values is not None], self._row_names()
        frame = pd.DataFrame(dict(enumerate(values for _, values in kept)), pd.Index(index) if index else None)
        return frame.set_axis(pd.Index([name for name, _ in kept], object), axis=1)

    def shape(self) -> tuple[int, ...]:
        """Return the shape of a matrix, dense or sparse, or of a frame of only numbers. Anything else has ()."""
        if columns := self.columns().elements():
            are_numbers = all(each.is_numeric and len((each @ "dim").value) < 2 for each in columns)
            return (len(columns[0].value), len(columns)) if are_numbers else ()
        is_matrix = self.is_numeric or bool({"dgeMatrix", *_SPARSE_SLOTS} & set(self.classes))
        sizes = self @ ("Dim" if self.type == "S4" else "dim")
        return tuple(map(int, sizes.value)) if is_matrix and len(sizes.value) == 2 else ()

    def matrix(self) -> Any:
        """Return the values of an object that has a `shape`."""
        rows, columns = shape = self.shape()
        name = next((name for name in self.classes if name in _SPARSE_SLOTS), None)
        limits.check_shape(rows, columns, rows * columns if name is None else len((self @ "x").value))
        if self.columns():
            return np.array([each.column() for each in self.columns().elements()], np.float64).T
        values = (self @ "x" if self.type == "S4" else self).numbers()
        if name is None:
            return values.reshape(shape, order="F")
        places = tuple((self @ slot).numbers().astype(np.int64) for slot in _SPARSE_SLOTS[name])
        if name == "dgTMatrix":
            return sparse.coo_matrix((values, places), shape).tocsc()
        matrix = (sparse.csc_matrix if name == "dgCMatrix" else sparse.csr_matrix)((values, *places), shape)
        matrix.check_format(full_check=True)
        return matrix

    def dimnames(self) -> list[list[str]]:
        """Return the names of the rows and of the columns of a matrix or frame. Either may be empty."""
        if self.columns():
            return [list(map(str, self._row_names())), (self.columns() @ "names").texts()]
        names = [each.texts() for each in (self @ ("Dimnames" if self.type == "S4" else "dimnames")).elements()]
        return names if len(names) == 2 else [[], []]


NULL = RObject()


def _number_as_text(number: float, scipen: int) -> str:
    """Return what R's ``as.character`` does: 15 digits, in the shorter notation, with the penalty ``scipen``."""
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed = f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + scipen else fixed


def _expanded(name: str, state: RObject) -> RObject:
    """Return the vector that R stored in a compact form, by the name of its ALTREP class."""
    if name in {"compact_intseq", "compact_realseq"}:
        length, start, step = map(int, state.value)
        return RObject("integer" if name == "compact_intseq" else "numeric", range(start, start + length * step, step))
    parts = list(state.items().values())
    if name == "deferred_string":
        numbers, scipen = parts[0].numbers(), 99 if parts[0].type == "integer" else int(parts[1].value[0])
        return RObject("character", [None if np.isnan(each) else _number_as_text(each, scipen) for each in numbers])
    return RObject(parts[0].type, parts[0].value) if name.startswith("wrap_") else RObject(name)


# Reads one object. It yields for each object inside that, which it is then sent, so deep nesting needs no recursion.
_Reading: TypeAlias = Generator[None, RObject, RObject]


class _Parser:
    """Reads the objects in a stream, whose numbers are big-endian (X), little-endian (B) or lines of text (A)."""

    def __init__(self, content: bytes) -> None:
        self.stream = io.BytesIO(content)
        self.size = len(content)
        form = self.stream.readline()
        self.is_workspace = form.startswith(b"RD")
        form = (self.stream.readline() if self.is_workspace else form).strip()
        self.is_text = form == b"A"
        self.order: Literal["big", "little"] = "little" if form == b"B" else "big"
        self.references: list[RObject] = []
        if self.vector("i4", 3)[0] == 3:  # the versions of the format, of its writer and of its oldest reader
            self.string()  # the writer's encoding

    def take(self, size: int) -> bytes:
        if len(content := self.stream.read(size)) != size:
            raise EOFError
        return content

    def integer(self) -> int:
        return int(self.stream.readline()) if self.is_text else int.from_bytes(self.take(4), self.order, signed=True)

    def length(self) -> int:
        length = self.integer()
        if length == -1:  # a long vector
            length = (self.integer() << 32) + self.integer() % 2**32
        if not 0 <= length <= self.size:
            raise EOFError
        return length

    def vector(self, dtype: str, length: int) -> np.ndarray:
        if not self.is_text:
            stored = np.dtype(dtype).newbyteorder(self.order)
            return np.frombuffer(self.take(length * stored.itemsize), stored)
        lines = [next(self.stream).strip() for _ in range(length)]
        if dtype == "u1":
            return np.array([int(line, 16) for line in lines], dtype)
        gap = np.nan if dtype == "f8" else _NA_INTEGER
        return np.array([gap if line == b"NA" else float(line) for line in lines], dtype)

    def string(self) -> str | None:
        if (length := self.integer()) == -1:
            return None
        if self.is_text:
            escaped = next(self.stream).strip().replace(rb"\?", b"?")
            content = codecs.decode(escaped, "unicode_escape").encode("latin-1")
        else:
            content = self.take(length)
        try:
            return content.decode()
        except UnicodeDecodeError:  # R leaves text in the encoding that it came in
            return content.decode("latin-1")

    def strings(self) -> list[str | None]:
        length = self.length()
        check_memory(64 * length, "Its text", "Is the file damaged?")
        return [self.string() for _ in range(length) if self.integer()]  # each has flags of its own

    def linked(self, flags: int) -> _Reading:
        """Read a pairlist, a call or a function, each link of which has one object and may have a name."""
        x = RObject("pairlist" if flags & 255 == _PAIRLIST else "function", [])
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                x.attributes |= (yield).items()
            tag = (yield) if flags & _HAS_TAG else NULL
            x.value.append((tag.value if tag.type == "symbol" else "", (yield)))
            start, flags = self.stream.tell(), self.integer()
        self.stream.seek(start)
        if last := (yield):
            x.value.append(("", last))
        return x

    def bytecode(self) -> _Reading:
        """Pass over compiled code. Among its constants, code and calls have a form of their own."""
        self.integer()
        code, pending = _BYTECODE, 0
        while True:
            if code == _SHARED_IN_BYTECODE:
                code = int(self.vector("i4", 2)[1])
            if code == _SEEN_IN_BYTECODE:
                self.integer()
            else:
                yield  # the instructions, a link's attributes or name, or an ordinary constant
            if code in _LINKED_WITH_ATTRIBUTES:
                yield
            if code == _BYTECODE:
                pending += self.integer()
            elif code in {_PAIRLIST, _CALL, *_LINKED_WITH_ATTRIBUTES}:
                pending += 2  # its object, and the next link
            if not pending:
                return RObject("function")
            code, pending = self.integer(), pending - 1

    def referable(self, code: int) -> _Reading:
        """Read an object that is stored once, and afterwards only by its number."""
        self.references.append(x := RObject("symbol" if code == _SYMBOL else "environment"))
        if code == _SYMBOL:
            x.value = (yield).value
        elif code == _ENVIRONMENT:
            self.integer()  # whether it is locked
            _, frame, table, attributes = (yield), (yield), (yield), (yield)
            x.value = [pair for each in (frame, *table.elements()) for pair in each.items().items()]
            x.attributes = attributes.items()
        elif code == _POINTER:
            yield
            yield
        elif code in _NAMED_ENVIRONMENTS:
            self.integer()
            self.strings()
        return x

    def one(self) -> _Reading:
        """Read the next object."""
        flags = self.integer()
        code = flags & 255
        if code in _WITHOUT_CONTENT:
            return NULL
        if code == _REFERENCE:
            return self.references[(flags >> 8 or self.integer()) - 1]
        if code in _LINKED:
            return (yield from self.linked(flags))
        if code == _ALTREP:
            x = _expanded((yield).value[0][1].value, (yield))
        elif code in {_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED_ENVIRONMENTS}:
            x = yield from self.referable(code)
        elif code == _BYTECODE:
            x = yield from self.bytecode()
        elif code in {_LIST, _EXPRESSION}:
            x = RObject("list", [])
            for _ in range(self.length()):
                x.value.append((yield))
        else:
            x = self.atomic(code)
        if code == _ALTREP or (flags & _HAS_ATTRIBUTES and code != _ENVIRONMENT):
            x.attributes = (yield).items()
        return x

    def atomic(self, code: int) -> RObject:
        """Read an object that has no others inside."""
        if code in _VECTORS:
            name, dtype = _VECTORS[code]
            return RObject(name, self.vector(dtype, self.length() * (2 if name == "complex" else 1)))
        if code == _RAW:
            return RObject("raw", self.vector("u1", self.length()))
        if code == _STRINGS:
            return RObject("character", self.strings())
        if code in {_SPECIAL, _BUILTIN, _CHARACTERS}:
            return RObject("name", self.string())
        if code == _S4:
            return RObject("S4")
        raise ValueError(f"unknown type {code}")

    def whole(self) -> RObject:
        """Read the one object that holds all others."""
        stack = [self.one()]
        finished: Any = None
        while 0 < len(stack) < _MAX_DEPTH:
            try:
                stack[-1].send(finished)
                stack.append(self.one())
                finished = None
            except StopIteration as stop:
                stack.pop()
                finished = stop.value
        if stack or self.stream.read().strip():
            raise ValueError("no end")
        return finished  # type: ignore[no-any-return]


def read_objects(path: Path) -> dict[str, RObject]:
    """Return the objects of an .RData file by name, or that of an .rds file under the name "x"."""
    content = whole_content(path)
    check_memory(3 * len(content), "Its content", "Save the values alone, or as h5ad.")
    try:
        parser = _Parser(content)
        root = parser.whole()
    except (FileContentError, MemoryError):
        raise
    except (EOFError, LookupError, RuntimeError, TypeError, ValueError):
        raise FileContentError("It is a file of R, but damaged or cut short.") from None
    return root.items() if parser.is_workspace else {"x": root}

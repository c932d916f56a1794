"""Look inside the objects of R's files, as the package rdata parses them. Nothing in them is evaluated."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime.memory import check_memory
from .._common.errors import FileContentError
from .._decode.text import whole_content

R_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}")
EXPORT_LINE = 'write.csv(as.matrix(x), "values.csv")'
_SPARSE_SLOTS = {"dgCMatrix": ("i", "p"), "dgRMatrix": ("j", "p"), "dgTMatrix": ("i", "j")}
_NULL_SLOT = b"\x01NULL\x01"  # the symbol that stands for NULL in an S4 slot
_MAX_SEQUENCE = 10**8  # R stores 1:n as three numbers


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


class RObject:
    """An object of R. What it lacks is NULL, which is false."""

    def __init__(self, parsed: Any = None) -> None:
        self._parsed = parsed.referenced_object if parsed is not None and parsed.referenced_object else parsed
        self.type = "NILVALUE" if parsed is None else self._parsed.info.type.name

    def __bool__(self) -> bool:
        is_null_slot = self.type == "SYM" and self._parsed.value.value == _NULL_SLOT
        return self.type not in {"NIL", "NILVALUE"} and not is_null_slot

    def _pairs(self) -> Iterator[tuple[str, RObject]]:
        node = self
        while node.type == "LIST":
            first, rest = node._parsed.value
            tag = RObject(node._parsed.tag)
            yield _decoded(tag._parsed.value.value) if tag.type == "SYM" else "", RObject(first)
            node = RObject(rest)

    def __matmul__(self, name: str) -> RObject:
        """Return an attribute or a slot, as R's ``@`` does."""
        attributes = RObject(self._parsed.attributes if self else None)
        return next((value for key, value in attributes._pairs() if key == name), RObject())

    @property
    def classes(self) -> list[str]:
        """The object's classes, the most specific first."""
        return (self @ "class").texts()

    def elements(self) -> list[RObject]:
        """Return the elements of a list."""
        return list(map(RObject, self._parsed.value)) if self.type == "VEC" else []

    def items(self) -> dict[str, RObject]:
        """Return what a list, a pairlist or an environment holds, by name or else by number."""
        if self.type == "ENV":
            lists = [RObject(self._parsed.value.frame), *RObject(self._parsed.value.hash_table).elements()]
            return {name: value for each in lists for name, value in each._pairs()}
        elements = self.elements()
        names = (self @ "names").texts() or [""] * len(elements)
        pairs = list(self._pairs()) or zip(names, elements, strict=False)
        return {name or str(at + 1): value for at, (name, value) in enumerate(pairs)}

    def numbers(self) -> np.ndarray:
        """Return a vector of numbers with NaN for NA, or an empty one if it is no such vector."""
        if self.type not in {"INT", "REAL", "LGL"}:
            return np.empty(0)
        values = self._parsed.value
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which would warn in each later step
            return np.asarray(np.ma.filled(values.astype(np.float64), np.nan) + 0.0)

    def texts(self) -> list[str]:
        """Return a vector of text, with "NA" for NA, or an empty list if it is no such vector."""
        if self.type != "STR":
            return []
        return ["NA" if each.value is None else _decoded(each.value) for each in self._parsed.value]

    def column(self) -> Any:
        """Return a vector as a column of a frame, or None if it is something else."""
        if "Rle" in self.classes:
            values, lengths = (self @ "values").column(), (self @ "lengths").numbers()
            return None if values is None or lengths.sum() > _MAX_SEQUENCE else values.repeat(lengths.astype(int))
        if self.type == "STR":
            return np.array([each.value and _decoded(each.value) for each in self._parsed.value], object)
        if self.type not in {"INT", "REAL", "LGL"} or len((self @ "dim").numbers()) > 1:
            return None
        values = self.numbers()
        if "factor" in self.classes:
            return np.array([None, *(self @ "levels").texts()], object)[np.nan_to_num(values).astype(int)]
        if {"Date", "POSIXct"} & set(self.classes):
            times = pd.to_datetime(values, unit="D" if "Date" in self.classes else "s", errors="coerce")
            return np.where(times.isna(), None, times.astype(str))
        if self.type == "LGL":
            return np.array(["FALSE", "TRUE", None], object)[np.nan_to_num(values, nan=2).astype(int)]
        if "integer64" in self.classes:
            whole = np.asarray(self._parsed.value).view(np.int64)
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        return values

    def frame(self) -> pd.DataFrame | None:
        """Return a data frame or a DataFrame of Bioconductor without its columns of lists, or None if it is neither."""
        if "data.frame" in self.classes:
            lists, index = self, (self @ "row.names").texts()
            numbers = (self @ "row.names").numbers()
            if len(numbers) and not np.isnan(numbers[0]) and not np.array_equal(numbers, np.arange(len(numbers)) + 1):
                index = numbers.astype(np.int64).tolist()
        elif self @ "listData" and self @ "nrows":
            lists, index = self @ "listData", (self @ "rownames").texts()
        else:
            return None
        columns = zip((lists @ "names").texts(), (each.column() for each in lists.elements()), strict=False)
        kept = [(name, values) for name, values in columns if values is not None]
        frame = pd.DataFrame(dict(enumerate(values for _, values in kept)), pd.Index(index) if index else None)
        return frame.set_axis(pd.Index([name for name, _ in kept], object), axis=1)

    def shape(self) -> tuple[int, ...]:
        """Return the shape of a matrix of numbers, dense or sparse, and () for anything else."""
        is_sparse = bool(_SPARSE_SLOTS.keys() & set(self.classes))
        is_dense = self.type in {"INT", "REAL"} or "dgeMatrix" in self.classes
        sizes = (self @ ("Dim" if self.type == "S4" else "dim")).numbers() if is_sparse or is_dense else ()
        return tuple(map(int, sizes)) if len(sizes) == 2 else ()

    def matrix(self) -> Any:
        """Return the values of an object that has a `shape`."""
        if (name := next((name for name in self.classes if name in _SPARSE_SLOTS), None)) is None:
            return (self @ "x" if self.type == "S4" else self).numbers().reshape(self.shape(), order="F")
        values = (self @ "x").numbers()
        places = tuple((self @ slot).numbers().astype(np.int64) for slot in _SPARSE_SLOTS[name])
        if name == "dgTMatrix":
            return sparse.coo_matrix((values, places), self.shape()).tocsc()
        matrix = (sparse.csc_matrix if name == "dgCMatrix" else sparse.csr_matrix)((values, *places), self.shape())
        matrix.check_format(full_check=True)
        return matrix

    def dimnames(self) -> list[list[str]]:
        """Return the names of a matrix's rows and of its columns. Either may be empty."""
        names = [each.texts() for each in (self @ ("Dimnames" if self.type == "S4" else "dimnames")).elements()]
        return names if len(names) == 2 else [[], []]


def _bounded_sequences() -> dict[bytes, Any]:
    """Return rdata's constructors of compact vectors, with a limit on the length that a file may declare."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    def bounded(construct: Any) -> Any:
        def checked(state: Any) -> Any:
            if not state.value[0] <= _MAX_SEQUENCE:
                raise FileContentError(f"It declares a sequence of over {_MAX_SEQUENCE:,} numbers, which is the limit.")
            return construct(state)

        return checked

    return {name: bounded(each) if name.startswith(b"compact") else each for name, each in DEFAULT_ALTREP_MAP.items()}


def read_objects(path: Path) -> dict[str, RObject]:
    """Return the objects of an .RData file by name, or that of an .rds file under the name "x"."""
    from rdata.parser import parse_data

    content = whole_content(path)
    check_memory(3 * len(content), "Its content", "Save the values alone, or as h5ad.")
    is_workspace = content.startswith(b"RD")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            extension = ".rda" if is_workspace else ".rds"
            parsed = parse_data(content, altrep_constructor_dict=_bounded_sequences(), extension=extension)
    except FileContentError:
        raise
    except Exception as error:
        # A compressed file has passed its checksum by now.
        if len(content) == path.stat().st_size and not isinstance(error, NotImplementedError | KeyError):
            raise FileContentError("It is a file of R, but damaged or cut short.") from None
        raise FileContentError(
            f"It is a file of R with a kind of object that only R can read ({error}). Export the matrix x there: "
            f"{EXPORT_LINE}"
        ) from None
    root = RObject(parsed.object)
    return root.items() if is_workspace else {"x": root}

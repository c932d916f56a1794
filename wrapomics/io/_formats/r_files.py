"""Find the study in an .rds or .RData file: a matrix, a data frame, or a container of Bioconductor or Seurat."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.messages import listed, option_text
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .._layout.quantities import choose_quantity
from .binary import Container, Frame, numbered
from .r_objects import NULL, RObject, read_objects

_PREFERRED_ASSAYS = ("counts", "exprs", "E", "raw", "intensity", "Area")
_ASSAY_NAME = re.compile("counts|exprs", re.IGNORECASE)  # as Bioconductor calls its matrices
_EXPORTS = {
    "Seurat": 'saveRDS(Seurat::as.SingleCellExperiment(x), "cells.rds")',
    "phyloseq": 'write.csv(phyloseq::otu_table(x), "values.csv")',
    "MultiAssayExperiment": 'saveRDS(MultiAssayExperiment::getWithColData(x, 1), "first.rds")',
    "QFeatures": 'saveRDS(MultiAssayExperiment::getWithColData(x, length(x)), "last.rds")',
}
_MATRIX_LINE = 'write.csv(as.matrix(x), "values.csv")'
_JOINING_LINE = 'saveRDS(SeuratObject::JoinLayers(x), "cells.rds")'
_ASSAY_LINE = 'write.csv(as.matrix(SummarizedExperiment::assay(x)), "values.csv")'


class _Study(NamedTuple):
    """The parts of a container of R. Its matrices have the variables in rows."""

    assays: dict[str, RObject]
    samples: RObject
    variables: RObject
    variable_names: list[str]


def _summarized_experiment(x: RObject) -> _Study:
    assays = x @ "assays"
    # Before Bioconductor 3.10 the list lay in an environment.
    lists = assays @ "data" or (assays @ ".xData").items().get(".->data") or NULL
    ranges = x @ "rowRanges"
    names = x @ "NAMES" or ranges @ "partitioning" @ "NAMES" or ranges @ "ranges" @ "NAMES"
    variables = (ranges or x) @ "elementMetadata"
    return _Study((lists @ "listData").items(), x @ "colData", variables, names.texts())


def _seurat(x: RObject) -> _Study:
    """Return the active assay. From version 5 its layers have no names of genes, and may each hold only some cells."""
    assay = (x @ "assays").items().get(next(iter((x @ "active.assay").texts()), "")) or NULL
    layers = (assay @ "layers").items() or {name: assay @ name for name in ("counts", "data")}
    genes, cells = (assay @ "features").dimnames()[0], (x @ "meta.data" @ "row.names").texts()
    shape = (len(genes or (assay @ "data").dimnames()[0]), len(cells))
    is_in_order = ((assay @ "cells").dimnames()[0] or (assay @ "data").dimnames()[1]) == cells
    whole = {name: values for name, values in layers.items() if is_in_order and values.shape() == shape}
    return _Study(whole, x @ "meta.data", assay @ "meta.features" or assay @ "meta.data", genes)


def _study(x: RObject) -> _Study | None:
    """Return the parts of a container of Bioconductor or of Seurat, which its slots tell, or None."""
    if x @ "assays" and x @ "meta.data":
        return _seurat(x)
    if x @ "assays" and x @ "colData":
        return _summarized_experiment(x)
    if x @ "assayData":
        return _Study((x @ "assayData").items(), x @ "phenoData" @ "data", x @ "featureData" @ "data", [])
    if {"DGEList", "EList", "EListRaw"} & set(x.classes):
        parts = x.items()
        assays: dict[str, RObject] = {name: parts[name] for name in ("counts", "E") if name in parts}
        return _Study(assays, parts.get("samples") or parts.get("targets") or NULL, parts.get("genes") or NULL, [])
    return None


def _size(x: RObject) -> int:
    """Return the number of numeric values in an object that can be read, and else 0."""
    if (study := _study(x)) is not None:
        return max((_size(assay) for assay in study.assays.values() if assay.shape()), default=0)
    if x.columns():
        return sum(len(each.value) for each in x.columns().elements() if each.is_numeric)
    return math.prod(x.shape()) if x.shape() else 0


def _with_list_members(objects: dict[str, RObject]) -> dict[str, RObject]:
    """Replace each plain list by its members, which are named as in R."""
    found: dict[str, RObject] = {}
    for name, x in objects.items():
        is_plain_list = x.type == "list" and "data.frame" not in x.classes and _study(x) is None
        found |= (
            {f"{name}${key}": each for key, each in x.items().items()} if is_plain_list and x.items() else {name: x}
        )
    return found


def _unreadable(name: str, x: RObject) -> FileContentError:
    kind = next(iter(x.classes), x.type)
    line = _JOINING_LINE if x @ "active.assay" else _EXPORTS.get(kind, _ASSAY_LINE if _study(x) else _MATRIX_LINE)
    held = "whose values are in no plain matrix" if _study(x) else "which is no table of numbers that can be read here"
    return FileContentError(
        f"It holds {name}, an R object of the class {kind!r}, {held}. In R, export such an x with {line}"
    )


def _annotation(table: RObject, names: list[str]) -> pd.DataFrame:
    """Return the rows of a table for these names: by name if it has them all, and else by position, as R takes them."""
    frame = table.frame()
    if frame is None:
        return pd.DataFrame(index=names)
    if frame.index.is_unique and frame.index.isin(names).sum() == len(names):
        return frame.loc[names]
    return frame.set_axis(names) if len(frame) == len(names) else pd.DataFrame(index=names)


def _from_study(x: RObject, study: _Study, options: ReadOptions) -> Container:
    found = {
        name: study.assays[name] for name in (*_PREFERRED_ASSAYS, *study.assays) if study.assays.get(name, NULL).shape()
    }
    name, assay, sentence = choose_quantity(found, options.quantity)
    values, (rows, columns), described = assay.matrix().T, assay.dimnames(), study.samples.dimnames()[0]
    if described and (x @ "colData" or not columns):  # a SummarizedExperiment's own names overrule its assays'
        columns = described
    shared = set(columns) & set((study.samples @ "row.names").texts())
    if len(shared) < len(set(columns)) and (
        misplaced := [own for own, other in zip(columns, described, strict=False) if own in shared and own != other]
    ):
        raise FileContentError(
            f"Its table of samples has only some of the matrix's names, and {listed(misplaced)} in another order. "
            "In R, give its rows the names of the matrix's columns."
        )
    obs = _annotation(study.samples, columns or numbered(values.shape[0]))
    var = _annotation(study.variables, study.variable_names or rows or numbered(values.shape[1]))
    sentences = [sentence] * (len(found) > 1 or not name.isdigit())
    sentences += [f"It read the active assay, {assay!r}." for assay in (x @ "active.assay").texts()]
    return Container(x.classes[0], values, obs, var, name, sentences)


def _groups_of_rows(objects: dict[str, RObject], rows: pd.Index, n_columns: int) -> dict[str, pd.DataFrame]:
    """Return the vectors that put the rows of a wide matrix in a few groups, as a response does with samples."""
    groups = {}
    for name, x in objects.items():
        column = None if x.shape() or isinstance(x.value, range) else x.column()
        if column is None or not 2 <= pd.Series(column).nunique() <= len(column) / 4:
            continue
        if len(column) == n_columns:
            return {}
        if len(column) == len(rows) < n_columns:
            title = name.rpartition("$")[2]
            groups[title] = pd.DataFrame({title: column}, (x @ "names").texts() or rows)
    return groups


def read_r_file(path: Path, options: ReadOptions) -> Container | Frame:
    """Read the object that the user named, or else the largest. Data frames beside it may be its sample sheet."""
    objects = _with_list_members(read_objects(path))
    if not objects:
        raise FileContentError("It is a file of R without any object.")
    if options.sheet is not None and options.sheet not in objects:
        raise FileContentError(f"It has no object {options.sheet!r}. It has: {listed(objects, 20)}.")
    sizes = {name: _size(x) for name, x in objects.items()}
    name = options.sheet or max(
        sizes, key=lambda name: (sizes[name], name.endswith("counts"), bool(objects[name].classes))
    )
    x = objects[name]
    if not sizes[name]:
        raise _unreadable(name, x)
    notes = []
    if not options.sheet and (
        others := [other for other in objects if other != name and (sizes[other] or objects[other].type == "S4")]
    ):
        notes = [f"Read the largest table, {name!r}, and not {listed(others)}. Choose with {option_text('sheet')}."]
    if (study := _study(x)) is not None:
        return _from_study(x, study, options)._replace(warnings=notes)
    frames = {other: each.frame() for other, each in objects.items() if other != name}
    sheets = {other: frame for other, frame in frames.items() if frame is not None and len(frame)}
    if (frame := x.frame()) is not None:
        return Frame("an R data frame", frame, notes, sheets)
    (rows, columns), values = x.dimnames(), x.matrix()
    if isinstance(values, np.ndarray):
        index = pd.Index(rows or numbered(len(values)), object)
        describes_columns = values.shape[1] in map(len, sheets.values())
        groups = {} if describes_columns else _groups_of_rows(objects, index, values.shape[1])
        frame = pd.DataFrame(values, index, columns or numbered(values.shape[1]))
        is_assay = bool(_ASSAY_NAME.search(name.rpartition("$")[2]))
        return Frame("an R matrix", frame, notes, sheets | groups, list(groups), is_assay)
    obs, var = (
        pd.DataFrame(index=names or numbered(size))
        for names, size in zip((columns, rows), values.shape[::-1], strict=True)
    )
    return Container("an R sparse matrix", values.T, obs, var, warnings=notes, sheets=sheets, is_oriented=False)


def read_r_sheet(path: Path) -> pd.DataFrame:
    """Read a sample sheet that is the only data frame in its file."""
    frames = [frame for x in read_objects(path).values() if (frame := x.frame()) is not None]
    if len(frames) != 1:
        raise FileContentError(f"A sample sheet must be one data frame, and it holds {len(frames)}.")
    return frames[0]

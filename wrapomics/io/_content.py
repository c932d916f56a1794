"""Recognise a file by its content, read it, and settle where its samples are."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._runtime.messages import listed, option_text
from ._common.errors import FileContentError
from ._common.frames import annotation_frame, infer_column, short_names, unescape_formula
from ._common.options import ReadOptions
from ._formats.binary import (
    FEATHER,
    HDF5,
    NO_KNOWN_FOLDER,
    PARQUET,
    Container,
    Frame,
    is_store,
    one_feature_type,
    read_arrow,
    read_biom_json,
    read_compressed_hdf5,
    read_folder,
    read_hdf5,
)
from ._formats.folders import read_sample_files
from ._formats.r_files import read_r_file, read_r_sheet
from ._formats.r_objects import R_MAGIC
from ._formats.structured import read_known_table, read_marked_text
from ._grid import Grid, open_lines
from ._layout.header import NoHeaderError
from ._layout.resolve import read_plain
from ._layout.samples import drop_summary_rows, keep_listed_samples, keep_samples_of_one_quantity, set_aside_empty
from ._layout.side import Clue, Sides, side_of_samples
from ._layout.table import Table
from ._sheet import SampleSheet
from ._text import NumberedLines, first_bytes
from ._workbook import is_workbook, sheet_names, texts_of, with_row_names

# In other formats every column of values is a sample, and an empty one has failed.
_FORMATS_WITH_EMPTY_COLUMNS = {"table", "MetaboLights", "MS-DIAL", "NanoString", "TMT-Integrator"}
_SPARSE_CLUE = Clue(-2, "R keeps the samples of a sparse matrix there")
_METABOLON_VALUES = "Peak Area Data"
_METABOLON_SHEETS = ("Sample Meta Data", "Chemical Annotation")
_SHEET_NAME = re.compile(r"sample|pheno|coldata|meta|design|targets|clinic|treatment", re.IGNORECASE)
_UNREAD_FORMATS = {
    rb"\x80[\x02-\x05]": "It is a pickle of Python, and opening one can run code. Save the table as text or h5ad.",
    rb"\x0b\x0e\x0a[\x0c\xc1\xcd]": 'It is a file of R\'s package qs. Save its object x with saveRDS(x, "x.rds").',
}


class Content(NamedTuple):
    """What a file holds, and what is to be said about it."""

    adata: AnnData
    source: str
    samples_in: str
    details: dict[str, Any]  # for ``uns["read"]``
    sentences: list[str]
    warnings: list[str]


def _keep_samples(table: Table, options: ReadOptions, sheet: SampleSheet | None) -> None:
    """Leave only the samples and the variables among the values."""
    table.rows = list(map(unescape_formula, table.rows))
    table.columns = list(map(unescape_formula, table.columns))
    if table.format not in {"GCT", "GEO series matrix", "long table"}:  # these mark where their values end
        drop_summary_rows(table)
    table.samples_in = options.samples_in or table.samples_in or "columns"
    if table.samples_in == "rows":
        return
    if table.format in _FORMATS_WITH_EMPTY_COLUMNS:
        set_aside_empty(table, sheet)
    if table.format == "table":
        keep_samples_of_one_quantity(table, options.quantity, sheet)
    if sheet is not None:
        keep_listed_samples(table, sheet)


def _from_table(table: Table) -> Content:
    """Build an AnnData with samples in rows."""
    down = annotation_frame(table.rows, table.row_annotation)
    across = annotation_frame(table.columns, table.column_annotation)
    if table.samples_in == "rows":
        adata = AnnData(np.ascontiguousarray(table.values), obs=down, var=across)
    else:
        adata = AnnData(np.ascontiguousarray(table.values.T), obs=across, var=down)
    names = [name for name, _ in table.row_annotation]
    trailing = np.isin(np.array(names, dtype=object), table.trailing)
    is_read = ~down.columns.isin(table.added)
    details = {
        "kind": table.kind,
        "quantity": table.quantity,
        "id_column": table.id_heading or None,
        "annotation_before": list(down.columns[is_read & ~trailing]) or None,
        "annotation_after": list(down.columns[is_read & trailing]) or None,
    }
    sentences = table.choices + ([f"Annotation: {listed(short_names(names), 6)}."] if names else [])
    return Content(adata, table.format, table.samples_in or "columns", details, sentences, table.warnings)


def _sheet_clue(sheet: SampleSheet | None, rows: Sequence[str], columns: Sequence[str]) -> Clue | None:
    """Return the side of which a sheet lists more names."""
    lead = 0 if sheet is None else sheet.matches(rows) - sheet.matches(columns)
    return Clue(100 if lead > 0 else -100, "a table of samples lists them") if lead else None


def _from_container(container: Container, sheet: SampleSheet | None, options: ReadOptions) -> Content:
    """Build an AnnData from a matrix and its annotation, and turn it if it has its samples in rows."""
    values, frames, notes = container.values, [container.obs, container.var], list(container.warnings)
    if 0 in values.shape:
        raise FileContentError("Its matrix is empty.")
    samples_in = options.samples_in
    if samples_in is None and not container.is_oriented:
        names = Sides(list(container.var.index), list(container.obs.index))
        samples_in = side_of_samples(names, _sheet_clue(sheet, names.rows, names.columns) or _SPARSE_CLUE)[0]
    if samples_in == "rows":
        values, frames = values.T, frames[::-1]
    obs, var = (annotation_frame(list(frame.index), _typed_columns(frame)) for frame in frames)
    adata = AnnData(values.tocsr() if sparse.issparse(values) else np.ascontiguousarray(values), obs=obs, var=var)
    details = {"quantity": container.quantity}
    return Content(adata, container.format, samples_in or "columns", details, list(container.choices), notes)


def _typed_columns(frame: pd.DataFrame) -> list[tuple[str, Any]]:
    """Return the named columns as numbers or categories, which h5ad can store."""
    return [
        (str(name), infer_column(texts_of(column), "." if column.dtype.kind in "iuf" else None))
        for name, column in frame.items()
        if name != ""
    ]


def _join_own_tables(content: Content, tables: Mapping[str, SampleSheet], *, has_sheet: bool) -> None:
    """Add the file's other tables that have one row for each sample, or for each variable, as annotation."""
    frames = {"variables": content.adata.var} | ({} if has_sheet else {"samples": content.adata.obs})
    for name, table in tables.items():
        for noun, frame in frames.items():
            wanted = set(frame.index)
            naming = next(
                (texts for texts in table.texts if wanted <= set(texts) and len(set(texts)) == len(texts)), None
            )
            if naming is not None:
                rows = pd.Index(naming).get_indexer(frame.index)
                columns = (
                    item
                    for item, texts in zip(table.columns, table.texts, strict=True)
                    if item[0] and texts is not naming
                )
                added = annotation_frame(list(frame.index), ((title, values[rows]) for title, values in columns))
                for title in added.columns.difference(frame.columns, sort=False):
                    frame[title] = added[title].array
                content.sentences.append(f"Its table {name!r} describes the {noun}.")


def _sheet_of_frame(frame: pd.DataFrame, sample_column: str | None = None) -> SampleSheet:
    frame = with_row_names(frame)
    texts = [texts_of(column) for _, column in frame.items()]
    typed = iter(_typed_columns(frame))
    columns = [next(typed) if name != "" else ("", None) for name in frame.columns]
    return SampleSheet(
        headers=list(map(str, frame.columns)), texts=texts, columns=columns, warnings=[], sample_column=sample_column
    )


def read_sheet(path: Path, options: ReadOptions) -> SampleSheet:
    """Read a sample sheet from text, a workbook, a data frame of R, Parquet or Feather."""
    start = first_bytes(path) if path.is_file() else b""
    if R_MAGIC.match(start):
        return _sheet_of_frame(read_r_sheet(path), options.sample_column)
    if start.startswith((PARQUET, *FEATHER)):
        return _sheet_of_frame(read_arrow(path, is_parquet=start.startswith(PARQUET)).frame, options.sample_column)
    return SampleSheet.of_file(path, options.encoding, options.sample_column)


def _read_binary(path: Path, options: ReadOptions, lazy: bool | int) -> tuple[AnnData, str] | Container | Frame | None:
    """Read the file or folder if it is no table of text, no workbook, and no folder of files for each sample."""
    if path.is_dir():
        return read_folder(path, lazy) if is_store(path) else None
    with path.open("rb") as file:
        raw = file.read(16)
    if raw.startswith(HDF5):
        return read_hdf5(path, lazy, options)
    if raw.startswith((PARQUET, *FEATHER)):
        return read_arrow(path, is_parquet=raw.startswith(PARQUET))
    start = first_bytes(path)
    if start.startswith(HDF5):
        return read_compressed_hdf5(path, options)
    if R_MAGIC.match(start):
        return read_r_file(path, options)
    if re.match(rb'\s*\{\s*"', start):
        return read_biom_json(path)
    if message := next((text for magic, text in _UNREAD_FORMATS.items() if re.match(magic, start)), None):
        raise FileContentError(message)
    return read_folder(path, lazy) if start.startswith(b"%%MatrixMarket") else None


def _from_store(adata: AnnData, source: str, options: ReadOptions) -> Content:
    if options.samples_in is not None:
        raise FileContentError(
            f"{option_text('samples_in')} is for tables, and the {source} format says itself where the samples are."
        )
    if source != "10x":
        return Content(adata, source, "rows", {}, [], [])
    adata, quantity, notes = one_feature_type(adata, options.quantity)
    return Content(adata, source, "columns", {"quantity": quantity}, [], notes)


def _from_frame(
    found: Frame, sheet: SampleSheet | None, own_sheet: SampleSheet | None, options: ReadOptions
) -> Content:
    frame = with_row_names(found.frame)
    if frame.empty:
        raise FileContentError("Its table is empty.")
    grid = Grid.of_frame(frame)
    hint = _sheet_clue(own_sheet, list(map(str, found.frame.index)), list(map(str, found.frame.columns)))
    if hint is None and found.groups_of_rows:
        hint = Clue(5, f"{listed(found.groups_of_rows)} has a group for each")
    elif hint is None and found.is_assay:
        hint = Clue(-2, "R keeps the samples of a matrix of that name there")
    table = read_known_table(grid, options) or read_plain(grid, options, sheet, hint)
    table.warnings = [*found.warnings, *table.warnings]
    _keep_samples(table, options, sheet)
    content = _from_table(table)
    return content._replace(source=found.format) if table.format == "table" else content


def _read_grid(
    lines: Callable[..., NumberedLines], sep: str | None, options: ReadOptions, sheet: SampleSheet | None
) -> Table:
    grid = Grid.of(lines(), sep)
    try:
        return read_known_table(grid, options) or read_plain(grid, options, sheet)
    except NoHeaderError:
        if not any(line.lstrip("_").startswith("no_feature") for _, line in lines()):
            raise
    grid.warnings.append("It has no header, as HTSeq writes none, so the samples are numbered.")
    return read_plain(grid, replace(options, header_line=0, samples_in="columns"), sheet)


def _from_text(path: Path, sheet: SampleSheet | None, options: ReadOptions) -> Content:
    """Read a table of text or a workbook."""
    with path.open("rb") as file:
        names = sheet_names(path) if is_workbook(path, file.read(8)) else []
    is_metabolon = {_METABOLON_VALUES, *_METABOLON_SHEETS} <= set(names)
    lines, sep, notes = open_lines(
        path, replace(options, sheet=options.sheet or _METABOLON_VALUES) if is_metabolon else options
    )
    if names:  # its numbers were written out with a point
        options = replace(options, decimal=".")
    try:
        table = read_marked_text(lines, sep, options) or _read_grid(lines, sep, options, sheet)
    except FileContentError as error:  # another sheet or encoding may be the remedy
        raise FileContentError(" ".join([*notes, str(error)])) from None
    table.warnings = notes + table.warnings
    _keep_samples(table, options, sheet)
    content, tables = _from_table(table), {}
    if is_metabolon:
        content = content._replace(source="Metabolon", details=content.details | {"kind": "intensities"})
        others = [
            name
            for name in names
            if name.endswith(" Data") and name not in {*_METABOLON_SHEETS, options.sheet or _METABOLON_VALUES}
        ]
        content.sentences.append(f"It also has the sheets {listed(others)}. Choose with {option_text('sheet')}.")
        for name in _METABOLON_SHEETS:
            with suppress(FileContentError):  # the values stand without it
                tables[name] = SampleSheet.of_file(path, None, None, name)
    _join_own_tables(content, tables, has_sheet=sheet is not None)
    return content


def read_content(path: Path, sheet: SampleSheet | None, options: ReadOptions, lazy: bool | int) -> Content:
    """Read a store, a container, a folder of files, or a table."""
    found = _read_binary(path, options, lazy)
    if isinstance(found, Container | Frame):
        tables = {name: _sheet_of_frame(frame) for name, frame in (found.sheets or {}).items() if frame.shape[1]}
        own = next((table for name, table in tables.items() if _SHEET_NAME.search(name.rpartition("$")[2])), None)
        if isinstance(found, Frame):
            content = _from_frame(found, sheet, own, options)
        else:
            content = _from_container(found, sheet or own, options)
        _join_own_tables(content, tables, has_sheet=sheet is not None)
        return content
    if found is not None:
        return _from_store(*found, options)
    if not path.is_dir():
        return _from_text(path, sheet, options)
    if (table := read_sample_files(path, options)) is None:
        raise FileContentError(NO_KNOWN_FOLDER)
    _keep_samples(table, options, sheet)
    return _from_table(table)

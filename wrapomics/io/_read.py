"""`read`."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._runtime.memory import TooLargeError
from .._runtime.messages import counted, listed, option_text, warn
from .._slots.writing import record
from .._types import DecimalMark, SampleAxis
from ._errors import FileContentError
from ._formats import Table, read_table
from ._frames import annotation_frame, name_warnings, short_names, unescape_formula
from ._grid import open_lines
from ._options import ReadOptions
from ._sheet import SampleSheet
from ._stores import HDF5, read_folder, read_hdf5
from ._text import open_bytes
from ._workbook import is_workbook


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to read ``path`` into a `ValueError` that names the file.

    Libraries raise all kinds of errors on a damaged file, and calamine's are not even of the class `Exception`.
    """
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    if not (path.is_file() or path.is_dir()):
        raise ValueError(f"Cannot read {str(path)!r}. It is a pipe or a device; save its content to a file first.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")  # we say so ourselves
            yield
    except (KeyboardInterrupt, SystemExit, PermissionError, ImportError, TooLargeError):
        raise
    except FileContentError as error:
        raise ValueError(f"Cannot read {str(path)!r}. {error}") from None
    except BaseException as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {str(path)!r}. It is damaged or cut short ({cause}).") from error


def _from_table(table: Table, samples_in: str | None, sheet: SampleSheet | None) -> tuple[AnnData, str]:
    """Build an AnnData with samples in rows. Also returns where the file has them."""
    rows = list(map(unescape_formula, table.rows))
    columns = list(map(unescape_formula, table.columns))
    if samples_in is None:
        by_sheet = sheet and table.format == "table" and sheet.matches(columns) < len(set(columns))
        samples_in = "rows" if by_sheet and sheet and sheet.matches(rows) > sheet.matches(columns) else "columns"
    down = annotation_frame(rows, table.row_annotation)
    across = annotation_frame(columns, table.column_annotation)
    if samples_in == "rows":
        return AnnData(np.ascontiguousarray(table.values), obs=down, var=across), samples_in
    return AnnData(np.ascontiguousarray(table.values.T), obs=across, var=down), samples_in


def _add_to_obs(adata: AnnData, columns: Sequence[tuple[str, Any]]) -> None:
    for name, column in annotation_frame(adata.obs_names, columns).items():
        adata.obs[name] = column.array


def read_with(path: Path, samples: Any, options: ReadOptions, lazy: bool | int) -> tuple[AnnData, list[str]]:
    """Read a file and its sample sheet. Returns the data, and warnings.

    ``lazy`` may be a size in bytes, above which a store stays on disk.
    """
    sheet = None
    notes: list[str] = []
    if isinstance(samples, pd.DataFrame):
        sheet = SampleSheet.of_frame(samples, options.sample_column)
    elif samples is not None:
        with _reading(Path(samples)):
            sheet = SampleSheet.of_file(Path(samples), options.encoding, options.sample_column)
    elif options.sample_column is not None:
        raise ValueError(
            f"{option_text('sample_column')} names a column of the sample sheet, so it needs {option_text('samples')}."
        )
    with _reading(path):
        start = b""
        samples_in = "rows"
        beside = []
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(16)
            if start.startswith(b"\x1f\x8b"):
                with open_bytes(path) as stream:
                    start = stream.read(16).removeprefix(HDF5)
        if path.is_dir() or start.startswith(b"%%MatrixMarket"):
            adata, kind = read_folder(path, lazy)
        elif start.startswith(HDF5):
            adata, kind = read_hdf5(path, lazy)
        else:
            lines, sep, notes = open_lines(path, options)
            if is_workbook(path, start):  # its numbers were written out with a point
                options = replace(options, decimal=options.decimal or ".")
            table = read_table(lines, sep, options, sheet.all_names() if sheet else ())
            adata, samples_in = _from_table(table, options.samples_in, sheet)
            kind = table.format
            notes = notes + table.warnings
            beside = [name for name, _ in table.row_annotation]
        stored = kind in {"h5ad", "zarr", "10x"}
        if stored and options.samples_in is not None:
            raise FileContentError(
                f"{option_text('samples_in')} is for tables, and the {kind} format says itself where the samples are."
            )
    names = list(adata.obs_names)
    if not stored and (short := short_names(names)) != names:
        adata.obs["original_name"] = pd.Categorical(names)
        adata.obs_names = pd.Index(short, dtype=object)
    if sheet is not None:
        annotation = sheet.annotate(names)
        _add_to_obs(adata, annotation.columns)
        notes += annotation.warnings
    samples_in = "columns" if kind == "10x" else samples_in
    summary = (
        f"Read {path.name} as {'a plain table' if kind == 'table' else kind}: {counted(adata.n_obs, 'sample')} in "
        f"{samples_in} and {counted(adata.n_vars, 'variable')} in {'rows' if samples_in == 'columns' else 'columns'}."
    )
    summary += f" Annotation: {listed(beside, 6)}." if beside else ""
    if sheet is not None:
        column = f"column {annotation.matched_by!r}" if annotation.matched_by else "row names"
        summary += f" Samples were matched by the sheet's {column}."
    summary = summary.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode
    adata.uns["read"] = record({"method": "read"}, source=kind, samples_in=samples_in, summary=summary)
    return adata, notes + name_warnings(list(adata.obs_names), list(adata.var_names))


def read(
    path: str | os.PathLike[str],
    samples: str | os.PathLike[str] | pd.DataFrame | None = None,
    *,
    sample_column: str | None = None,
    samples_in: SampleAxis | None = None,
    sep: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    id_column: str | None = None,
    annotation: Sequence[str] = (),
    missing: Sequence[str] = (),
    lazy: bool = False,
    verbose: bool = True,
) -> AnnData:
    """Read an expression table as it was saved. The format is recognised by its content.

    It reads delimited text, plain or compressed; Excel workbooks; GEO series matrices; GCT 1.2 and
    1.3; featureCounts; MaxQuant proteinGroups; DIA-NN matrices; 10x folders and h5; h5ad; and zarr.
    You need the options only where an error names them.

    Parameters
    ----------
    path
        The file or folder.
    samples
        A sample sheet: a text file, workbook or frame with a row for each sample, whose name may
        stand in any column. Its other columns go to ``obs``.
    sample_column
        The sheet's column that holds the samples' names, or ``""`` for its row names. The default is the column that
        matches them best.
    samples_in
        ``"columns"`` or ``"rows"``. The default is columns, unless the sample sheet matches the rows.
    sep, decimal, encoding
        The field separator, the decimal mark and the text encoding.
    sheet
        The sheet of a workbook. The default is the largest.
    header_line
        The line of a plain table's header, counting from 1.
    id_column
        The column that names a plain table's rows, or ``""`` if none does. The default is the first.
    annotation
        Columns that are not data, besides those that hold text or have a well-known name.
    missing
        More spellings of a missing value.
    lazy
        Leave ``X``, the layers and ``raw.X`` of an h5ad or zarr store on disk, as Dask arrays.
    verbose
        Say on standard error how the file was read. ``uns["read"]`` always records it.

    Returns
    -------
    The data, with samples in rows. Sample names that are paths are shortened, and
    ``obs["original_name"]`` keeps them.

    See Also
    --------
    write : Save the data with its results.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "counts.csv")
    ...     _ = path.write_text("gene;a;b\\n001;1,5;NA\\nTP53;2;1.204,5\\n")
    ...     adata = wo.read(path, verbose=False)
    >>> adata.to_df()
       001    TP53
    a  1.5     2.0
    b  NaN  1204.5
    """
    options = ReadOptions(
        sample_column=sample_column,
        samples_in=samples_in,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_line=header_line,
        id_column=id_column,
        annotation=annotation,
        missing=missing,
    )
    adata, notes = read_with(Path(path).expanduser(), samples, options.checked(), bool(lazy))
    if verbose:
        print(adata.uns["read"]["summary"], file=sys.stderr)
    if notes:
        warn(" ".join(notes))
    return adata

"""`read`."""

from __future__ import annotations

import csv
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .._runtime.memory import TooLargeError
from .._runtime.messages import counted, option_text, warn_once
from .._store.reading import stored_method
from .._store.writing import record
from .._types import DecimalMark, SampleAxis, SampleSheetLike
from ._common import limits
from ._common.errors import FileContentError, SheetMismatchError
from ._common.frames import annotation_frame, name_warnings, short_names, without_paths
from ._common.options import ReadOptions
from ._content import read_content, read_sheet
from ._sheet import SampleSheet, Unmatched
from ._workbook import texts_of


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to read ``path`` into a `ValueError` that names the file.

    Libraries raise all kinds of errors on a damaged file, and calamine's are not even of the class `Exception`.
    """
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    if not (path.is_file() or path.is_dir()):
        raise ValueError(f"Cannot read {str(path)!r}. It is a pipe or a device; save its content to a file first.")
    field_limit = csv.field_size_limit(limits.MAX_LINE_BYTES)  # a list of peptides can outgrow the default
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")  # we say so ourselves
            yield
    except (KeyboardInterrupt, SystemExit, SheetMismatchError, PermissionError, ImportError, TooLargeError):
        raise
    except FileContentError as error:
        raise ValueError(f"Cannot read {str(path)!r}. {error}") from None
    except BaseException as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {str(path)!r}. It is damaged or cut short ({cause}).") from error
    finally:
        csv.field_size_limit(field_limit)


def _add_to_obs(adata: AnnData, columns: Sequence[tuple[str, Any]]) -> None:
    for name, column in annotation_frame(adata.obs_names, columns).items():
        adata.obs[name] = column.array


def _sample_sheet(samples: SampleSheetLike | None, options: ReadOptions) -> SampleSheet | None:
    if isinstance(samples, pd.DataFrame):
        return SampleSheet.of_frame(samples, options.sample_column)
    if samples is not None:
        path = Path(samples).expanduser()
        with _reading(path):
            return read_sheet(path, options)
    if options.sample_column is not None:
        raise ValueError(
            f"{option_text('sample_column')} names a column of the sample sheet, so it needs {option_text('samples')}."
        )
    return None


def _names_in_sheet(sheet: SampleSheet, adata: AnnData, names: list[str]) -> tuple[list[str], str | None]:
    """Return what the sheet calls each sample: its name or, if few of those match, a column of ``obs``, and which."""
    if 2 * sheet.matches(names) <= len(set(names)):
        for title, column in adata.obs.items():
            texts = texts_of(column)
            levels = list(dict.fromkeys(texts))
            is_counter = levels in ([str(start + i) for i in range(len(levels))] for start in (0, 1))
            is_fine = 2 * len(levels) > len(sheet.texts[0]) or len(levels) == len(texts)
            if is_fine and (not is_counter or title in sheet.headers) and 1 < len(levels) == sheet.matches(levels):
                return texts, str(title)
    return names, None


def unmatched_in(adata: AnnData) -> Unmatched:
    """Return the samples that did not match their sheet when the data was read. Only format 1 has their names."""
    entry = adata.uns["read"] if stored_method(adata, "read") == "read" else {}
    return Unmatched(*([str(name) for name in entry.get(field, ())] for field in Unmatched._fields))


def with_sheet(
    adata: AnnData, samples: SampleSheetLike | None, sample_column: str | None = None
) -> tuple[list[str], Unmatched]:
    """Add the columns of any sample sheet to data for a scan. Returns warnings, and the unmatched samples."""
    if (sheet := _sample_sheet(samples, ReadOptions(sample_column=sample_column))) is None:
        return [], unmatched_in(adata)
    names, _ = _names_in_sheet(sheet, adata, list(adata.obs_names))
    annotation = (sheet.with_header_as_row(names) or sheet).annotate(names, keep_unlisted=True)
    _add_to_obs(adata, annotation.columns)
    return list(annotation.warnings), annotation.unmatched


def read_with(
    path: Path, samples: SampleSheetLike | None, options: ReadOptions, lazy: bool | int
) -> tuple[AnnData, list[str], Unmatched]:
    """Read a file and its sample sheet. Returns the data, warnings, and the samples that did not match.

    ``lazy`` may be a size in bytes, above which a store stays on disk.
    """
    sheet = _sample_sheet(samples, options)
    with _reading(path):
        content = read_content(path, sheet, options, lazy)
        # A column that the sheet seemed to lack has become annotation, so the table is read again.
        candidates = [*content.adata.obs_names, *content.adata.var.select_dtypes("number")] if sheet else []
        if sheet and (whole := sheet.with_header_as_row(candidates)):
            sheet, content = whole, read_content(path, whole, options, lazy)
        adata, kind, samples_in, details, sentences, notes = content
        if options.quantity is not None and details.get("quantity") is None:
            raise FileContentError(f"It has only one quantity for each sample, so leave out {option_text('quantity')}.")
    names = list(adata.obs_names)
    if kind not in {"h5ad", "zarr", "10x", "loom"} and (short := short_names(names)) != names:
        adata.obs["original_name"] = pd.Categorical(names)
        adata.obs_names = pd.Index(short, dtype=object)
    unmatched = Unmatched()
    if sheet is not None:
        names, own_column = _names_in_sheet(sheet, adata, names)
        annotation = sheet.annotate(names, options.keep_unlisted, list(adata.obs_names))
        unmatched = annotation.unmatched
        details |= {f"n_{field}": len(own) for field, own in unmatched._asdict().items() if own}
        _add_to_obs(adata, annotation.columns)
        notes += annotation.warnings
    summary = (
        f"Read {path.name} as {'a plain table' if kind == 'table' else kind}: {counted(adata.n_obs, 'sample')} in "
        f"{samples_in} and {counted(adata.n_vars, 'variable')} in {'rows' if samples_in == 'columns' else 'columns'}."
    )
    summary = without_paths(" ".join([summary, *sentences]))
    if sheet is not None:
        column = f"column {annotation.matched_by!r}" if annotation.matched_by else "row names"
        column += f" and their own {own_column!r}" if own_column else ""
        summary += f" Samples were matched by the sheet's {column}{annotation.how and ', ' + annotation.how}."
        summary = " ".join([summary, *annotation.respelt])
    summary = summary.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode
    details = {name: value for name, value in details.items() if value is not None}
    adata.uns["read"] = record({"method": "read"}, source=kind, samples_in=samples_in, summary=summary, **details)
    return adata, notes + name_warnings(list(adata.obs_names), list(adata.var_names)), unmatched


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
    quantity: str | None = None,
    pivot: tuple[str | Sequence[str], str | Sequence[str], str | Sequence[str]] | None = None,
    lazy: bool = False,
    verbose: bool = True,
) -> AnnData:
    """Read an expression table as it was saved. The format is recognised by its content.

    It reads delimited text, plain or compressed; Excel workbooks; R's .rds and .RData; Parquet and Feather; GEO, GCT,
    10x, loom, BIOM, h5ad and zarr; the exports of common tools for RNA-seq, proteomics and metabolomics; and folders
    with a file for each sample. It says what it chose. You need the options below only when an error or a warning asks
    for one.

    Parameters
    ----------
    path
        The file or folder.
    samples
        A sample sheet: a text file, workbook or frame, also a saved one, with a row for each sample, whose name may
        stand in any column. Its other columns go to ``obs``. Columns of the table that it does not list are annotation.
    sample_column
        The sheet's column that holds the samples' names, or ``""`` for its row names. The default is the column that
        matches them best.
    samples_in
        ``"columns"`` or ``"rows"``. By default the sample sheet decides, or else the names, the headers and the values.
        If none of these tells, an error shows the table's corner and the options for each reading.
    sep, decimal, encoding
        The field separator, the decimal mark and the text encoding.
    sheet
        The sheet of a workbook, or the object in a file of R. The default is the one with the most numbers.
    header_line
        The line of a plain table's header, counting from 1. With 0 there is none, and the samples are numbered.
    id_column
        The column that names a plain table's rows, or ``""`` if none does. Options call the second of two columns
        "Name" ``"Name.1"``, and a third column without a header ``"column 3"``.
    annotation
        Columns that are not data, besides those that hold text or have a well-known name.
    missing
        More spellings of a missing value.
    quantity
        Which of several quantities of each sample to read, such as ``"iBAQ"`` or ``"TPM"``. The summary lists them.
    pivot
        For a long table, the columns that hold the samples, the variables and the values. Each of the three may be
        a list of columns, or their names joined by "+". The values of one sample and variable are averaged.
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

    Notes
    -----
    From MaxQuant it takes the LFQ intensity, else the corrected reporter intensity, else the plain one. From FragPipe
    it takes MaxLFQ if that is there. DIA-NN's rows must pass 0.01 in ``Global.Q.Value`` and ``Global.PG.Q.Value``, and
    0.05 in ``Q.Value`` and ``PG.Q.Value``. Skyline's transitions are summed. From STAR it takes the strand with over
    80% of each library's counts, or else both. The genes of 10x are named by symbol, and other features are left out.

    If a file has several tables, the first is read that has at least half as many numbers as the largest. A header of
    two rows, such as an analyte above ``Area`` and ``RT``, is joined, and one quantity is read. A column that the
    sample sheet lists is always a sample. In a long table, repeated rows of a sample and a variable are averaged only
    if they look like technical replicates, and otherwise an error asks for ``pivot``.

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
        quantity=quantity,
        pivot=pivot,
    )
    adata, notes, unmatched = read_with(Path(path).expanduser(), samples, options.checked(), bool(lazy))
    if verbose:
        print(adata.uns["read"]["summary"], file=sys.stderr)
    warn_once(notes + unmatched.notes())
    return adata

"""The binary formats that hold a matrix with its annotation, or a data frame: loom, BIOM, Parquet and Feather."""

from __future__ import annotations

import html
import json
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._runtime.memory import check_memory
from ..._runtime.parallel import spans
from ..._types import StoreItem
from .._common import limits
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .._decode.text import whole_content
from .._layout.quantities import choose_quantity

PARQUET = b"PAR1"
FEATHER = (b"ARROW1", b"FEA1")
_BLOCK_VALUES = 2**24  # of a loom matrix; it changes no result
_DENSE_UP_TO = 2**25  # values; a table of so few samples is analysed as a dense one
_LOOM_GENES = ("Gene", "var_names", "gene_names", "GeneName", "Accession")
_LOOM_CELLS = ("CellID", "obs_names", "cell_names", "Cell", "Barcode")


class Container(NamedTuple):
    """A matrix with samples in rows, its annotation, and what is to be said about it."""

    format: str
    values: Any
    obs: pd.DataFrame
    var: pd.DataFrame
    quantity: str | None = None
    choices: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sheets: Mapping[str, pd.DataFrame] | None = None  # other tables in the file, of which one may list the samples
    is_oriented: bool = True  # whether the format says which side the samples are


class Frame(NamedTuple):
    """A data frame, whose columns get their roles as those of a text table do."""

    format: str
    frame: pd.DataFrame
    warnings: Sequence[str] = ()
    sheets: Mapping[str, pd.DataFrame] | None = None
    groups_of_rows: Sequence[str] = ()  # the file's vectors that suggest that the rows are samples


def numbered(count: int) -> list[str]:
    """Return names for so many rows or columns that have none."""
    return [str(number) for number in range(1, count + 1)]


def _arrow_table(path: Path, *, is_parquet: bool) -> Any:
    """Check the shape that the file declares, and read it."""
    from pyarrow import dataset, feather, parquet

    with path.open("rb") as file:
        if is_parquet:
            stored = parquet.read_metadata(file)
            rows, columns = stored.num_rows, [stored.schema.column(at) for at in range(stored.num_columns)]
            groups = map(stored.row_group, range(stored.num_row_groups))
            limits.check_expansion(sum(group.total_byte_size for group in groups), path.stat().st_size)
            limits.check_shape(rows, len(columns), rows * len(columns))
            # As categories, a long text that the file holds once is not copied to each row.
            texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
            return parquet.ParquetFile(file, metadata=stored, read_dictionary=texts).read(use_threads=False)
        if file.read(len(FEATHER[0])) == FEATHER[0]:  # the older version is not compressed
            stored = dataset.IpcFileFormat().make_fragment(file)
            rows, width = stored.count_rows(), len(stored.physical_schema)
            limits.check_shape(rows, width, rows * width)
        return feather.read_table(file, use_threads=False)


def read_arrow(path: Path, *, is_parquet: bool) -> Frame:
    """Read a Parquet or a Feather file. An index that pandas stored names the rows."""
    name = "Parquet" if is_parquet else "Feather"
    if find_spec("pyarrow") is None:
        raise FileContentError(f"It is a {name} file, which needs pyarrow: pip install 'wrapomics[parquet]'.")
    from pyarrow import ArrowException, types

    try:
        table = _arrow_table(path, is_parquet=is_parquet)
        table.validate(full=True)
    except ArrowException as error:
        raise FileContentError(f"It is a {name} file, but damaged or cut short ({error}).") from None
    index, names = (table.schema.pandas_metadata or {}).get("index_columns", []), table.column_names
    plain = [at for at, field in enumerate(table.schema) if not types.is_nested(field.type)]
    plain.sort(key=lambda at: names[at] not in index)
    frame = table.select(plain).to_pandas(ignore_metadata=True, use_threads=False)
    for ends in index:  # of a RangeIndex, pandas stores only these
        numbers = range(ends["start"], ends["stop"], ends["step"]) if isinstance(ends, dict) else ()
        if len(numbers) == len(frame) > 0 and (ends["name"] or numbers != range(len(frame))):
            frame.insert(0, str(ends["name"] or ""), numbers, allow_duplicates=True)
    return Frame(name, frame.rename(columns={"__index_level_0__": ""}))


def _stored_column(stored: StoreItem) -> np.ndarray:
    """Return a dataset of HDF5 as numbers or text. Rows of text, such as the ranks of a taxon, are joined."""
    limits.check_declared(stored.shape[0], 1, stored.size)
    check_memory(stored.size * max(stored.dtype.itemsize, 64), "Its annotation", "Is the file damaged?")
    if stored.dtype.kind not in "OS":
        return np.asarray(stored[()])
    texts = stored.asstr("utf-8", "replace")[()]
    return np.array(["; ".join(filter(None, row)) for row in texts] if stored.ndim == 2 else texts, object)


def _stored_columns(group: StoreItem, count: int) -> dict[str, np.ndarray]:
    """Return the datasets of a group that have one entry for each of ``count`` rows."""
    datasets = {name: item for name, item in group.items() if getattr(item, "shape", ())[:1] == (count,)}
    usable = {
        name: item
        for name, item in datasets.items()
        if item.dtype.kind in "OS" or (item.ndim == 1 and item.dtype.kind in "biuf")
    }
    return {name: _stored_column(item) for name, item in usable.items()}


def _loom_annotation(group: StoreItem, count: int, usual_names: Sequence[str]) -> pd.DataFrame:
    """Return the attributes of the rows or columns. Loom writes other characters than ASCII as XML entities."""
    columns = {
        name: np.array(list(map(html.unescape, values)), object) if values.dtype == object else values
        for name, values in _stored_columns(group, count).items()
    }
    texts = [name for name, values in columns.items() if values.dtype == object and len(set(values)) == count]
    naming = next((name for name in (*usual_names, *texts) if name in columns), None)
    names = numbered(count) if naming is None else list(map(str, columns.pop(naming)))
    return pd.DataFrame(columns, pd.Index(names, object))


def read_loom(file: StoreItem, options: ReadOptions) -> Container:
    """Read an open loom file, which has the genes in rows. Mostly zero values become a sparse matrix."""
    layers = {"matrix": file["matrix"], **file.get("layers", {})}
    name, stored, sentence = choose_quantity(layers, options.quantity)
    d, n = stored.shape
    limits.check_shape(d, n, 0)
    limits.check_expansion(d * n // 32, file.id.get_filesize())  # zeros compress well, but not without end
    blocks = []
    for span in spans(n, max(_BLOCK_VALUES // max(d, 1), 1)):
        blocks.append(sparse.csr_matrix(stored[:, span].T))
        check_memory(24 * sum(block.nnz for block in blocks), "Its content", "Convert it to h5ad.")
    values = sparse.vstack(blocks, "csr")
    obs, var = _loom_annotation(file["col_attrs"], n, _LOOM_CELLS), _loom_annotation(file["row_attrs"], d, _LOOM_GENES)
    choices = [sentence] if len(layers) > 1 else []
    return Container("loom", values.toarray() if 2 * values.nnz > d * n else values, obs, var, name, choices)


def _biom(values: Any, obs: pd.DataFrame, var: pd.DataFrame) -> Container:
    return Container("BIOM", values.toarray() if len(obs) * len(var) <= _DENSE_UP_TO else values, obs, var)


def read_biom_hdf5(file: StoreItem) -> Container:
    """Read an open file of BIOM 2."""
    limits.check_shape(len(file["observation/ids"]), len(file["sample/ids"]), len(file["sample/matrix/data"]))
    frames = []
    for axis in ("sample", "observation"):
        names = _stored_column(file[axis]["ids"])
        frames.append(
            pd.DataFrame(_stored_columns(file[axis].get("metadata", {}), len(names)), pd.Index(names, object))
        )
    parts = tuple(_stored_column(file["sample/matrix"][name]) for name in ("data", "indices", "indptr"))
    values = sparse.csr_matrix(parts, (len(frames[0]), len(frames[1])), np.float64)
    values.check_format(full_check=True)
    return _biom(values, *frames)


def _biom_annotation(entries: list[dict[str, Any]]) -> pd.DataFrame:
    def as_text(value: Any) -> Any:
        return "; ".join(map(str, value)) if isinstance(value, list) else value

    rows: list[dict[str, Any]] = [
        entry["metadata"] if isinstance(entry.get("metadata"), dict) else {} for entry in entries
    ]
    index = pd.Index([str(entry["id"]) for entry in entries], object)
    return pd.DataFrame([{name: as_text(value) for name, value in row.items()} for row in rows], index)


def read_biom_json(path: Path) -> Container:
    """Read a file of BIOM 1."""
    content = whole_content(path)
    check_memory(30 * len(content), "Its content", "Convert it with: biom convert --to-hdf5")
    try:
        table = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise FileContentError(f"It starts as JSON, but is damaged or cut short ({error}).") from None
    if not {"rows", "columns", "data"} <= table.keys():
        raise FileContentError("It is JSON, but no BIOM table. Save the values as a table of text.")
    try:
        obs, var = _biom_annotation(table["columns"]), _biom_annotation(table["rows"])
        data = np.array(table["data"], np.float64)
        if table.get("matrix_type") == "dense":
            values = sparse.coo_matrix(data.reshape(len(var), len(obs)))
        else:
            rows, columns, stored = data.reshape(-1, 3).T
            values = sparse.coo_matrix(
                (stored, (rows.astype(np.int64), columns.astype(np.int64))), (len(var), len(obs))
            )
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise FileContentError(f"It is a BIOM table, but damaged: its parts do not fit together ({error}).") from None
    return _biom(values.T.tocsr(), obs, var)

"""The binary formats but R's: Parquet, Feather, loom and BIOM, and then h5ad, zarr and 10x."""

from __future__ import annotations

import html
import json
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._matrix import lazily
from ..._matrix.in_memory import check_indices
from ..._runtime.memory import available_bytes, check_memory
from ..._runtime.messages import option_text, worded
from ..._runtime.parallel import spans
from ..._types import StoreItem
from .._common import limits
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .._layout.quantities import choose_quantity
from .._text import TextFile, checked_blocks, open_bytes, whole_content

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
    is_assay: bool = False  # whether it is a matrix of R under an assay's name, which has the samples in columns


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


_MAX_LOADED_SHARE = 0.25  # of the free memory; a larger ``obsp`` stays on disk too
_TEXT_BYTES = 50  # that Python's text takes besides its characters
NO_KNOWN_FOLDER = (
    "A folder must be a zarr store, or hold one matrix.mtx with its genes and barcodes as 10x writes them, or a "
    "file for each sample from HTSeq, STAR, salmon, kallisto, RSEM, featureCounts, the GDC or NanoString."
)
HDF5 = b"\x89HDF\r\n\x1a\n"


def _arrays(group: StoreItem) -> Iterator[Any]:
    for name in group:
        item = group[name]
        yield from [item] if hasattr(item, "dtype") else _arrays(item)


def _stored_bytes(group: StoreItem) -> int:
    """Return the memory that the arrays in a group take once they are loaded."""
    return sum(
        math.prod(array.shape or ()) * (array.dtype.itemsize + _TEXT_BYTES * (array.dtype.kind in "OSTU"))
        for array in _arrays(group)
    )


def _scanpy_readers() -> Any:
    """Return the module with scanpy's readers, which is ``scanpy.io`` from version 1.13."""
    import scanpy

    return getattr(scanpy, "io", scanpy)


def is_zarr(path: Path) -> bool:
    """Return whether the path is a zarr group, in either version of the format."""
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def _read_lazily(group: StoreItem) -> AnnData:
    """Load the annotation of an open store, and leave ``X``, the layers and ``raw.X`` on disk."""
    read_elem = anndata.io.read_elem
    small = [name for name in ("obs", "var", "uns", "obsm", "varm", "obsp", "varp") if name in group]
    if "obsp" in small and _MAX_LOADED_SHARE * available_bytes() < _stored_bytes(group["obsp"]):
        small.remove("obsp")
    check_memory(sum(_stored_bytes(group[name]) for name in small), "Its annotation", "Use a larger machine.")
    slots = {name: read_elem(group[name]) for name in small}
    for name in ("layers", "obsp"):
        if name not in slots:
            slots[name] = {key: lazily(group[name][key]) for key in group.get(name, ())}
    if "raw" in group and not hasattr(raw := group["raw"], "dtype"):  # anndata may store None as an empty array
        slots["raw"] = {"X": lazily(raw["X"])} | {name: read_elem(raw[name]) for name in ("var", "varm") if name in raw}
    return AnnData(lazily(group["X"]) if "X" in group else None, **slots)


def _read_old_h5ad_lazily(file: StoreItem, path: Path) -> AnnData:
    """Leave ``X`` and ``raw.X`` of a file from before anndata 0.8 on disk. Only anndata's own reader knows the rest."""
    backed = anndata.read_h5ad(path, backed="r")
    try:
        slots = {name: dict(getattr(backed, name)) for name in ("uns", "obsm", "varm", "obsp", "varp")}
        slots["layers"] = {name: backed.layers[name] for name in backed.layers if name is not None}
        if backed.raw is not None:
            raw_values = lazily(file["raw/X" if "raw/X" in file else "raw.X"])
            slots["raw"] = {"X": raw_values, "var": backed.raw.var, "varm": dict(backed.raw.varm)}
        return AnnData(lazily(file["X"]), obs=backed.obs, var=backed.var, **slots)
    finally:
        backed.file.close()


def _read_anndata(group: StoreItem, path: Path, lazy: bool | int) -> AnnData:
    """Read an open h5ad file or zarr store.

    ``lazy`` may be a number of bytes. A larger store then stays on disk, if Dask is installed.
    """
    if not {"obs", "var"} <= set(group):
        raise FileContentError("It is neither an AnnData nor a 10x matrix, loom or BIOM.")
    size = _stored_bytes(group)
    if "X" in group:
        shape = group["X"].shape if hasattr(group["X"], "dtype") else group["X"].attrs.get("shape", (0, 0))
        limits.check_declared(int(shape[0]), int(shape[-1]), 0)
    stays_on_disk = lazy if isinstance(lazy, bool) else size > lazy and find_spec("dask") is not None
    is_old = "encoding-type" not in group.attrs and "encoding-version" not in group["obs"].attrs
    is_old = is_old or group["obs"].attrs.get("encoding-version") == "0.1.0"
    if stays_on_disk and not is_old:
        return _read_lazily(group)
    if stays_on_disk and path.is_file() and "X" in group:
        return _read_old_h5ad_lazily(group, path)
    remedy = worded(
        python="Pass lazy=True to leave the values on disk.",
        command_line="With the extra 'dask', wrapomics scan leaves it on disk.",
    )
    check_memory(size, "Its content", remedy)
    adata = anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)
    for values in (adata.X, *adata.layers.values(), *adata.obsp.values(), getattr(adata.raw, "X", None)):
        check_indices(values)
    return adata


def read_hdf5(path: Path, lazy: bool | int, options: ReadOptions) -> tuple[AnnData, str] | Container:
    """Read a loom or a BIOM file; or an h5ad file or one of Cell Ranger's, which come with the format's name."""
    import h5py

    with h5py.File(path.resolve(), "r") as file:
        if {"matrix", "row_attrs", "col_attrs"} <= set(file):
            return read_loom(file, options)
        if {"observation", "sample"} <= set(file):
            return read_biom_hdf5(file)
        groups = [group for group in file.values() if isinstance(group, h5py.Group) and "barcodes" in group]
        if "obs" in file or not groups:
            return _read_anndata(file, path, lazy), "h5ad"
        for group in groups:
            rows, columns = map(int, group["shape"][:2])
            limits.check_shape(rows, columns, group["data"].shape[0])
        check_memory(_stored_bytes(file), "Its content", "Convert it to h5ad on a larger machine.")
        genomes = [group.name.lstrip("/") for group in groups] if len(groups) > 1 else [None]
    parts = [_scanpy_readers().read_10x_h5(path, genome=genome, gex_only=False) for genome in genomes]
    if len(parts) == 1:
        return parts[0], "10x"
    return anndata.concat(parts, axis=1, join="outer", label="genome", keys=genomes), "10x"


def read_compressed_hdf5(path: Path, options: ReadOptions) -> tuple[AnnData, str] | Container:
    """Read an HDF5 file that was compressed as a whole, by way of a temporary copy."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.h5")
        with open_bytes(path) as stream, copy.open("wb") as file:
            while block := stream.read(2**20):
                limits.check_expansion(file.tell(), path.stat().st_size)
                file.write(block)
        return read_hdf5(copy, False, options)


def one_feature_type(adata: AnnData, wanted: str | None) -> tuple[AnnData, str | None, list[str]]:
    """Keep one type of a 10x run's features, by default the genes. Also returns it, and a warning on the others."""
    if "feature_types" not in adata.var:
        return adata, None, []
    sizes = adata.var["feature_types"].value_counts()
    types = sorted(sizes.index, key=lambda name: name != "Gene Expression")
    chosen = choose_quantity(dict.fromkeys(types), wanted)[0]
    if len(types) == 1:
        return adata, chosen, []
    others = ", ".join(f"{sizes[name]:,} of {name!r}" for name in types if name != chosen)
    note = f"Kept the features of the type {chosen!r}, and left out {others}. Choose with {option_text('quantity')}."
    return adata[:, (adata.var["feature_types"] == chosen).to_numpy()].copy(), chosen, [note]


def is_store(path: Path) -> bool:
    """Return whether a folder is a zarr store, or has a matrix as 10x writes it."""
    return is_zarr(path) or any(path.glob("*matrix.mtx*"))


def _read_10x_folder(matrix: Path) -> AnnData:
    folder = matrix.parent
    prefix = matrix.name[: matrix.name.rindex("matrix.mtx")]
    lists = {}
    for kind, names in (("genes", ("features", "genes")), ("barcodes", ("barcodes",))):
        paths = (folder / f"{prefix}{name}.tsv{ending}" for name in names for ending in ("", ".gz"))
        if (path := next((path for path in paths if path.is_file()), None)) is None:
            raise FileContentError(f"A 10x folder needs {prefix}{names[0]}.tsv beside {matrix.name}.")
        lists[kind] = [line.split("\t") for _, line in TextFile.of(path, None).lines() if line.strip()]
    size = sum(map(len, checked_blocks(matrix)))
    with open_bytes(matrix) as stream:
        rows, columns, stored = map(int, next(line for line in stream if not line.startswith(b"%")).split())
    limits.check_declared(rows, columns, stored)
    genes = lists["genes"]
    barcodes = lists["barcodes"]
    if (rows, columns) != (len(genes), len(barcodes)) or 4 * stored > size:
        raise FileContentError(
            f"{matrix.name} declares a shape of {rows} x {columns} with {stored:,} values, but it has {size:,} bytes, "
            f"and the folder lists {len(genes)} genes and {len(barcodes)} barcodes."
        )
    limits.check_shape(rows, columns, 2 * stored)  # with their positions
    # scanpy.read_10x_mtx knows only some mixes of names and compression, and reads a gene called NA as missing.
    adata = AnnData(_scanpy_readers().read_mtx(matrix).X.T.tocsr())
    adata.obs_names = pd.Index([fields[0] for fields in barcodes], dtype=object)
    adata.var_names = pd.Index([fields[min(1, len(fields) - 1)] for fields in genes], dtype=object)
    for at, name in ((0, "gene_ids"), (2, "feature_types")):
        if all(len(fields) > at for fields in genes):
            adata.var[name] = pd.Categorical([fields[at] for fields in genes])
    return adata


def read_folder(path: Path, lazy: bool | int) -> tuple[AnnData, str]:
    """Read a zarr store, or a 10x folder, which ``path`` may also name by its matrix."""
    if is_zarr(path):
        import zarr

        return _read_anndata(zarr.open_group(path.resolve(), mode="r"), path, lazy), "zarr"
    matrices = [path] if path.is_file() else sorted([*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")])
    if len(matrices) != 1 or "matrix.mtx" not in matrices[0].name:
        raise FileContentError(NO_KNOWN_FOLDER)
    return _read_10x_folder(matrices[0]), "10x"

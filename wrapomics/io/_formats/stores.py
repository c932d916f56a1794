"""The binary formats, which anndata and scanpy read: h5ad, zarr and 10x."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata
import pandas as pd
from anndata import AnnData

from ..._matrix import lazily
from ..._matrix.in_memory import check_indices
from ..._runtime.memory import available_bytes, check_memory
from ..._runtime.messages import option_text, worded
from ..._types import StoreItem
from .._common import limits
from .._common.errors import FileContentError
from .._common.options import ReadOptions
from .._decode.text import TextFile, checked_blocks, open_bytes
from .._layout.quantities import choose_quantity
from .containers import Container, read_biom_hdf5, read_loom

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

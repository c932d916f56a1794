"""Save an AnnData as h5ad or zarr, with its lazy matrices streamed."""

from __future__ import annotations

import os
import platform
import re
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike
from pandas.api import types
from scipy import sparse

from ..._matrix import Matrix, as_matrix, is_lazy
from ..._runtime.messages import listed, warn
from ..._store.reading import check_anndata
from ..._types import StoreItem
from .._formats.binary import is_zarr
from .atomic import check_not_existing, staged

_PLAIN_KINDS = {"string", "integer", "floating", "boolean", "empty"}  # of categories, as pandas infers them
_PLAIN_ARRAYS = (pd.arrays.IntegerArray, pd.arrays.BooleanArray)
_ERRNO = re.compile(r"errno = (\d+)")  # in HDF5's messages
# Every reader of HDF5 has this filter. Higher levels take longer, and find few repeats in measured numbers.
_COMPRESSION = {"compression": "gzip", "compression_opts": 1}
# Measured numbers shrink by a fifth, at 40 MB a second. So an array of so many bytes is compressed only if a trial on
# some of its values shrinks to this share.
_TRIED_FROM, _TRIED_VALUES, _WORTH_COMPRESSING = 2**15, 2**12, 0.5
_FILTERED_FROM = 2**12  # bytes; a smaller array would grow by its index of chunks


def _is_plain_numpy(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _storable_column(column: pd.Series) -> pd.Series:
    """Return the column itself if it can be stored, and else its values as floats or as categories of text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if types.infer_dtype(dtype.categories) in _PLAIN_KINDS:
            return column
        if (names := dtype.categories.map(str)).is_unique:
            return column.cat.rename_categories(pd.Index(list(names), dtype=object))
    elif isinstance(dtype, pd.SparseDtype):
        return _storable_column(column.sparse.to_dense())
    elif isinstance(column.array, _PLAIN_ARRAYS) or isinstance(dtype, pd.StringDtype) or _is_plain_numpy(dtype):
        return column
    elif types.is_numeric_dtype(dtype) or types.infer_dtype(column) in {"integer", "floating", "mixed-integer-float"}:
        return pd.Series(column.astype("Float64").to_numpy(np.float64, na_value=np.nan), column.index)
    elif types.is_object_dtype(dtype) and types.infer_dtype(column, skipna=False) == "string":
        return column
    texts = column.astype(object).map(str, na_action="ignore")
    return pd.Series(pd.Categorical(texts, pd.Index(sorted(texts.dropna().unique()), dtype=object)), column.index)


def _storable(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a copy of the table that can be stored, and the names of the columns whose values became text."""
    out = table.rename(columns=str)
    now_text = []
    for at, (name, column) in enumerate(table.items()):
        if (converted := _storable_column(column)) is not column:
            out.isetitem(at, converted.array)
            was_text = types.infer_dtype(column) in {"string", "empty"}
            now_text += [str(name)] * (isinstance(converted.dtype, pd.CategoricalDtype) and not was_text)
    return out, now_text


def _open_hdf5(path: Path, *, is_new: bool) -> h5py.File:
    """Open the file without HDF5's buffers for values.

    They are written when a dataset is closed. If that fails, HDF5 keeps a freed dataset, and crashes on it later.
    """
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(0)
    slots, chunks, _, preemption = access.get_cache()
    access.set_cache(slots, chunks, 0, preemption)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)  # as h5py does, for old readers
    name = os.fsencode(path)
    if is_new:
        return h5py.File(h5py.h5f.create(name, h5py.h5f.ACC_TRUNC, fapl=access))
    return h5py.File(h5py.h5f.open(name, h5py.h5f.ACC_RDWR, fapl=access))


@contextmanager
def _writable_hdf5(path: Path, *, is_new: bool = True) -> Iterator[h5py.File]:
    """Yield a file to write. A failure of the system, such as a full disk, becomes a short `OSError`."""
    try:
        file = _open_hdf5(path, is_new=is_new)
        try:
            yield file
        except BaseException:
            with suppress(OSError, RuntimeError):  # the first error is the one to report
                file.close()
            raise
        file.close()
    except (OSError, RuntimeError) as error:
        if (found := _ERRNO.search(str(error))) is None:
            raise
        raise OSError(int(found[1]), f"Could not write {path.name!r}: {os.strerror(int(found[1]))}") from error


def _store_part(first: Matrix, span: slice, *others: Matrix, targets: list[Any], scratch: Path) -> list[int]:
    """Write one part of the rows of every lazy matrix, and return the numbers of stored sparse values.

    Workers fill a dense zarr array themselves. Other blocks wait in files, as they must be joined in order.
    """
    if not scratch.is_dir():  # zarr would create it, on a disk that nobody reads
        raise FileNotFoundError(
            f"The worker on {platform.node()} cannot see {str(scratch)!r}. Write to a file system that all workers "
            f"share."
        )
    for at, (part, target) in enumerate(zip((first, *others), targets, strict=True)):
        if part.is_sparse:
            block = part.values.tocsr()
            np.savez(scratch / f"{at}-{span.start}", data=block.data, indices=block.indices, indptr=block.indptr)
        elif target is None:
            np.savez(scratch / f"{at}-{span.start}", values=part.values)
        else:
            target[span] = part.values
    return [part.values.nnz if part.is_sparse else 0 for part in (first, *others)]


def _new_array(
    group: StoreItem, name: str, shape: tuple[int, ...], dtype: DTypeLike, chunks: tuple[int, ...]
) -> StoreItem:
    if hasattr(group, "file"):
        return group.create_dataset(name, shape=shape, dtype=dtype)
    return group.create_array(name, shape=shape, dtype=dtype, chunks=chunks)


def _join_sparse(root: StoreItem, name: str, matrix: Matrix, files: list[Path], stored: int) -> None:
    """Join the blocks in these files into one CSR matrix in the store, deleting each once it is copied."""
    group = root.create_group(name)
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(matrix.shape)})
    index = np.int32 if max(stored, *matrix.shape) < 2**31 else np.int64
    dtypes = {"data": matrix.values.dtype, "indices": index}
    arrays = {field: _new_array(group, field, (stored,), dtype, (2**18,)) for field, dtype in dtypes.items()}
    starts = [np.zeros(1, index)]
    for path in files:
        with np.load(path) as block:
            at = int(starts[-1][-1])
            ends = block["indptr"][1:].astype(index)
            for field, array in arrays.items():
                array[at : at + int(ends[-1])] = block[field][: ends[-1]].astype(dtypes[field], copy=False)
        starts.append(at + ends)
        path.unlink()
    _new_array(group, "indptr", (matrix.shape[0] + 1,), index, (2**18,))[:] = np.concatenate(starts)


def _stream(root: StoreItem, lazy: dict[str, Matrix], scratch: Path) -> None:
    """Write all the lazy matrices in one pass, so that work they share is done once."""
    first, *others = lazy.values()
    spans = first.row_spans()
    arrays = {}
    for name, matrix in lazy.items():
        if name in root:
            del root[name]
        if not matrix.is_sparse:
            chunks = (spans[0].stop, min(matrix.shape[1], max(2**19 // spans[0].stop, 256)))
            arrays[name] = _new_array(root, name, matrix.shape, matrix.values.dtype, chunks)
            arrays[name].attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    targets = [None if hasattr(root, "file") else arrays.get(name) for name in lazy]
    counts = list(first.by_rows(partial(_store_part, targets=targets, scratch=scratch), "Writing", beside=others))
    for at, (name, matrix) in enumerate(lazy.items()):
        files = [scratch / f"{at}-{span.start}.npz" for span in spans]
        if matrix.is_sparse:
            _join_sparse(root, name, matrix, files, sum(count[at] for count in counts))
        elif targets[at] is None:
            for span, path in zip(spans, files, strict=True):
                with np.load(path) as block:
                    arrays[name][span] = block["values"]
                path.unlink()


def _loaded(value: Any) -> Any:
    """Load the lazy tables of `anndata.experimental.read_lazy`, which cannot be written, wherever they are nested."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    return {key: _loaded(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def _without(adata: AnnData, matrices: dict[str, Any], lazy: Collection[str]) -> AnnData:
    """Return the data without its ``lazy`` matrices. ``raw.X`` cannot be absent, so an empty matrix stands in."""
    raw = None
    if adata.raw is not None:
        raw_values = sparse.csr_matrix(adata.raw.shape) if "raw/X" in lazy else matrices["raw/X"]
        raw = {"X": raw_values, "var": _loaded(adata.raw.var).copy(), "varm": _loaded(adata.raw.varm)}
    layers = [name for name in adata.layers if name is not None and f"layers/{name}" not in lazy]
    return AnnData(
        None if "X" in lazy else adata.X,
        obs=_storable(_loaded(adata.obs))[0],
        var=_storable(_loaded(adata.var))[0],
        layers={name: adata.layers[name] for name in layers},
        raw=raw,
        **{slot: _loaded(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp", "varp")},
    )


def _filters(element: object) -> dict[str, Any]:
    """Return the HDF5 filters that suit an element."""
    values = element.data if isinstance(element, sparse.sparray | sparse.spmatrix) else element
    if isinstance(values, np.ndarray) and values.nbytes < _FILTERED_FROM:
        return {}
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return _COMPRESSION
    if values.nbytes >= _TRIED_FROM:
        tried = values.flat[values.size // 2 : values.size // 2 + _TRIED_VALUES]
        shuffled = tried.view(np.uint8).reshape(len(tried), -1).T.tobytes()
        if len(zlib.compress(shuffled, 1)) > _WORTH_COMPRESSING * len(shuffled):
            return {}
    return _COMPRESSION | {"shuffle": True}


def _write_filtered(write: Callable[..., None], store: StoreItem, name: str, element: object, **_: object) -> None:
    write(store, name, element, dataset_kwargs=_filters(element))


def _write_h5ad(adata: AnnData, path: Path, *, compressed: bool) -> None:
    """Write what ``adata.write_h5ad`` does, to a file that is opened by `_writable_hdf5`."""
    adata.strings_to_categoricals()
    if adata.raw is not None:
        adata.strings_to_categoricals(adata.raw.var)
    slots = {name: getattr(adata, name) for name in ("X", "raw", "obs", "var")}
    for name in ("obsm", "varm", "obsp", "varp", "layers", "uns"):
        slots[name] = {key: value for key, value in getattr(adata, name).items() if key is not None}
    with _writable_hdf5(path) as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        for name, value in slots.items():
            if value is not None and compressed:
                anndata.experimental.write_dispatched(file, name, value, _write_filtered)
            elif value is not None:
                anndata.io.write_elem(file, name, value)


def write_store(adata: AnnData, path: Path, *, compressed: bool = False) -> None:
    """Write an h5ad file or a zarr store to a new, absolute path, with its folder as scratch space.

    All that is in memory is written first, so whatever cannot be stored fails before lazy matrices are computed.
    ``compressed`` applies to that part of an h5ad file.
    """
    matrices = {"X": adata.X} | {f"layers/{name}": adata.layers[name] for name in adata.layers if name is not None}
    if adata.raw is not None:
        matrices["raw/X"] = adata.raw.X
    lazy = {name: as_matrix(values) for name, values in matrices.items() if is_lazy(values) and 0 not in values.shape}
    rest = _without(adata, matrices, lazy)
    with anndata.settings.override(allow_write_nullable_strings=True):
        if path.suffix == ".h5ad":
            _write_h5ad(rest, path, compressed=compressed)
        else:
            rest.write_zarr(path)
    if lazy and path.suffix == ".h5ad":
        with _writable_hdf5(path, is_new=False) as root:
            _stream(root, lazy, path.parent)
    elif lazy:
        import zarr

        _stream(zarr.open_group(path, mode="r+", use_consolidated=False), lazy, path.parent)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # anndata writes it too, and it is now stale
            zarr.consolidate_metadata(path)


def check_storable(adata: AnnData, folder: Path) -> None:
    """Raise if the annotation could not be saved as h5ad, by trying it in this folder."""
    trial = folder / "trial.h5ad"
    try:
        write_store(AnnData(obs=adata.obs, var=adata.var), trial)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The annotation cannot be saved in an h5ad file ({error}).") from error
    finally:
        trial.unlink(missing_ok=True)


def _is_anndata_store(folder: Path) -> bool:
    return is_zarr(folder) and (folder / "obs").is_dir() and (folder / "var").is_dir()


def write(adata: AnnData, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save an AnnData as h5ad or zarr, whole or not at all.

    Lazy matrices are computed in one pass, and streamed. The result gets its name only once it is
    complete, so an interrupted write leaves nothing that could pass for one. On a cluster, the
    workers must see the same file system.

    Parameters
    ----------
    adata
        The data, in memory, backed or lazy.
    path
        A name that ends in ``.h5ad`` or ``.zarr``.
    overwrite
        Replace an earlier file or store. Its permissions are kept, and a symbolic link is followed. Lazy data that was
        read from it must then be read again.

    Returns
    -------
    ``None``.

    See Also
    --------
    read : Open the file again, in memory or lazily.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wo.write(wo.datasets.simulate(20, 50), pathlib.Path(folder, "study.h5ad"))
    ...     wo.read(pathlib.Path(folder, "study.h5ad"), verbose=False).shape
    (20, 50)
    """
    check_anndata(adata)
    target = Path(path).expanduser().absolute()
    if target.suffix not in {".h5ad", ".zarr"}:
        raise ValueError(f"path must end in .h5ad or .zarr; got {str(path)!r}.")
    if not overwrite:
        check_not_existing([target], "Pass overwrite=True to replace it.")
    elif target.is_dir() and any(target.iterdir()) and not _is_anndata_store(target):
        raise FileExistsError(f"{str(target)!r} is a folder but not a zarr store of an AnnData, so it is not replaced.")
    with staged(target.parent, [target.name], overwrite=overwrite) as stage:
        write_store(adata, stage / target.name)
    tables = [table for table in (adata.obs, adata.var) if isinstance(table, pd.DataFrame)]
    if now_text := [name for table in tables for name in _storable(table)[1]]:
        warn(f"Saved {listed(now_text)} as text, since the format cannot hold dates, intervals or mixed values.")

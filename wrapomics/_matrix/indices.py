"""Check the indices of sparse matrices. Neither SciPy nor our kernels do, and a wrong one ends the process."""

from __future__ import annotations

import numpy as np

from .._types import Values


def _damaged(fault: str) -> ValueError:
    return ValueError(f"The sparse matrix is damaged: {fault}. If it is from a file, write or fetch that again.")


def check_starts(starts: np.ndarray, length: int, n_stored: int) -> None:
    """Raise unless this can be the ``indptr`` of so many rows or columns, and so many stored values."""
    if len(starts) != length + 1 or starts[0] != 0 or starts[-1] > n_stored or (starts[1:] < starts[:-1]).any():
        raise _damaged(f"its indptr does not rise from 0 to at most {n_stored:,} in {length:,} steps")


def check_indices(values: Values) -> Values:
    """Return any matrix as it is, but raise if it is sparse and has an index that is out of range."""
    layout = getattr(values, "format", None)
    if layout in {"csr", "csc"} and hasattr(values, "indices") and values.ndim == 2:
        length, width = values.shape if layout == "csr" else values.shape[::-1]
        check_starts(values.indptr, length, min(len(values.indices), len(values.data)))
        axes = [(values.indices[: values.indptr[-1]], width)]
    else:
        axes = list(zip(values.coords, values.shape, strict=True)) if layout == "coo" else []
    for indices, size in axes:
        if indices.size and indices.view(f"u{indices.itemsize}").max() >= size:  # a negative one is then large
            raise _damaged(f"it has an index outside 0 to {size - 1:,}")
    return values

"""Keep what a result knows of single samples in ``obsm``, so that a subset takes along only its own.

``uns`` and ``varm`` survive any choice of samples, so they hold neither a sample's values nor its name.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._matrix import as_matrix
from .._types import LabelledValues, Values


def on_rows(values: np.ndarray, rows: np.ndarray, n: int) -> Values:
    """Return a matrix for n samples, with the ``values`` at these ``rows`` and else 0. It is sparse if they are few."""
    places = sparse.csr_matrix((np.ones(len(rows), values.dtype), (rows, np.arange(len(rows)))), shape=(n, len(rows)))
    return places @ (values if 2 * len(rows) >= n else sparse.csr_matrix(values))


def of_rows(stored: LabelledValues, rows: np.ndarray) -> np.ndarray:
    """Read some rows of `on_rows` in the given order, from memory or from disk."""
    ascending, places = np.unique(rows, return_inverse=True)
    return np.asarray(as_matrix(stored).rows(ascending).loaded().dense()[places])


def encoded(records: Iterable[object]) -> np.ndarray:
    """Return a row of bytes for each sample, with its record as JSON.

    Text in ``obsm`` cannot be saved once `anndata.concat` has left gaps in it, and categories would survive a subset.
    """
    return np.array([json.dumps(each, default=bool).encode() for each in records])[:, None].view(np.uint8)


def decoded(stored: LabelledValues) -> list[Any]:
    """Return the records of `encoded`, and an empty one for a sample that was added since."""
    rows = np.nan_to_num(np.asarray(stored)).astype(np.uint8)
    return [json.loads(row.tobytes().rstrip(b"\0") or b"[]") for row in rows]


def fit_rows(rows: np.ndarray, n: int) -> np.ndarray:
    """Return a column with each of n samples' position among these ``rows``, or -1."""
    numbers = np.full((n, 1), -1)
    numbers[rows, 0] = np.arange(len(rows))
    return numbers


def present_rows(stored: LabelledValues) -> tuple[np.ndarray, np.ndarray]:
    """Return where the samples of `fit_rows` are now, in their old order, and their old positions."""
    numbers = np.ravel(np.asarray(stored))
    rows = np.flatnonzero(numbers >= 0)
    rows = rows[np.argsort(numbers[rows], kind="stable")]
    return rows, numbers[rows].astype(int)

"""What real tables are taken for, and what `outliers` finds in plain measures.

``RDATASETS`` names a copy of https://github.com/vincentarelbundock/Rdatasets. Its tables are split in two by name.
"""

from __future__ import annotations

import os
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

import wrapomics as wo
from wrapomics._matrix import as_matrix
from wrapomics._values.evidence import ValueSample
from wrapomics._values.kinds import decide

from .harness import run_parts, table

KINDS = ("measures", "logs", "counts", "intensities", "betas")


def _tables(half: int) -> Iterator[pd.DataFrame]:
    """The numbers of every table with 14 or more numeric columns, and of 300 with fewer."""
    folder = Path(os.environ.get("RDATASETS", "Rdatasets"))
    index = pd.read_csv(folder / "datasets.csv").query("10 <= Rows <= 25000 and n_numeric >= 3")
    index = index[index["Package"] != "pharmaverseadam"].drop_duplicates(["Rows", "Cols", "n_numeric"])
    index = pd.concat([index.query("n_numeric >= 14"), index.query("n_numeric < 14").sample(300, random_state=0)])
    for package, item, address in index[["Package", "Item", "CSV"]].to_numpy():
        path = folder / "csv" / address.split("/csv/")[1]
        if zlib.crc32(f"{package}/{item}".encode()) % 2 == half and path.exists():
            numbers = pd.read_csv(path, index_col=0, nrows=3000, low_memory=False).select_dtypes("number")
            if numbers.shape[1] >= 3:
                yield numbers


def decisions() -> None:
    """How many tables get each kind."""
    found = [Counter(decide(ValueSample.of(as_matrix(each))).what for each in _tables(half)) for half in (0, 1)]
    table("Kinds", ["half", *KINDS], ([half, *(each[kind] for kind in KINDS)] for half, each in enumerate(found)))


def slipped_decimals() -> None:
    """The calls in 200 rows of 40 tables of the second half, as they are and with 1% of the values off tenfold."""
    rng, shares = np.random.default_rng(0), []
    for X in islice((each[:200] for each in _tables(1) if 8 <= each.shape[1] <= 25 and len(each) >= 50), 40):
        is_moved = (rng.random(X.shape) < 0.01) & (X > 0).to_numpy() & (X.nunique() > 12).to_numpy()
        if is_moved.any() and (X.quantile(0.25) < X.median()).any():
            moved = X.mask(is_moved, X * 10.0 ** rng.choice([-1, 1], X.shape))
            shares.append(
                [
                    wo.outliers(X).flags.any(axis=1).mean(),
                    wo.outliers(moved).flags.to_numpy()[is_moved].astype(bool).mean(),
                ]
            )
    header = ["tables", "untouched rows with a call", "moved values that are called"]
    table("Plain measures", header, [[len(shares), *(f"{share:.1%}" for share in np.mean(shares, axis=0))]])


def run(only: str) -> None:
    """Print the tables."""
    run_parts([decisions, slipped_decimals], only)

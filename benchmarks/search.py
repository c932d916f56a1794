"""At which size do annoy and the folds' clustered search overtake the exact one?"""

from __future__ import annotations

import numpy as np

import wrapomics as wo
from wrapomics._kernels.tiles import aligned_empty, padded
from wrapomics._search.choosing import find_neighbors
from wrapomics._search.exact import DenseCorrelation

from .harness import duration, seconds, table

_SIZES = {
    30: (10_000, 40_000, 80_000, 160_000),
    100: (10_000, 20_000, 40_000, 80_000, 160_000),
    1000: (10_000, 20_000, 40_000),
}


def _row(n: int, d: int) -> list[object]:
    X, found = wo.datasets.simulate(n, d, n_modules=d // 200).X, []
    exact = seconds(lambda: wo.neighbors(X, search="exact"))
    approximate = seconds(lambda: found.append(wo.neighbors(X, search="annoy")))
    recall = f"{found[0].recall:.2f}" if found[0].search == "annoy" else "too low; searched exactly"
    return [f"{n:,}", f"{d:,}", duration(exact), duration(approximate), f"{approximate / exact:.2f}", recall]


def _fold_row(name: str, X: np.ndarray) -> list[object]:
    n, d = X.shape
    centred = (X - X.mean(axis=0)).T
    vectors = aligned_empty((d, padded(n)), np.float32)
    vectors[:, :n] = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    correlation, found = DenseCorrelation(vectors, n), {}
    times = [
        seconds(lambda search=search: found.update({search: find_neighbors(correlation, 30, 0.5, search, 0)}))
        for search in ("exact", "clustered")
    ]
    true, ours = (np.nan_to_num(abs(each.correlations)) for each in found.values())
    recall = (ours >= np.where(true > 0, true, np.inf).min(axis=1, keepdims=True) - 1e-6).sum() / (true > 0).sum()
    return [name, f"{n} × {d:,}", *map(duration, times), f"{recall:.2f}"]


def run(only: str) -> None:
    """On modules of 200 variables, and on the bladder data."""
    _row(30, 3000)
    if only in "annoy":
        rows = (_row(n, d) for n, sizes in _SIZES.items() for d in sizes)
        table("`neighbors`, k = 100", ["n", "d", "exact", "annoy", "ratio", "recall"], rows)
    if only in "folds":
        data = [("bladder", wo.datasets.bladder().X)]
        data += [("simulated", wo.datasets.simulate(67, d, n_modules=d // 200).X) for d in (24_000, 50_000, 150_000)]
        _fold_row(*data[0])
        table("A fold's search", ["data", "size", "exact", "clustered", "recall"], (_fold_row(*each) for each in data))

"""At which size does annoy overtake the exact search?"""

from __future__ import annotations

import wrapomics as wo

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


def run(only: str) -> None:
    """On modules of 200 variables."""
    _row(30, 3000)
    rows = (_row(n, d) for n, sizes in _SIZES.items() for d in sizes)
    table("`neighbors`, k = 100", ["n", "d", "exact", "annoy", "ratio", "recall"], rows)

"""Does `pairs(between=)` find the pairs that differ between two groups, and only those? And what does it cost?"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

import wrapomics as wo

from .harness import duration, interleaved, run_parts, table
from .planting import cohort, expressed_counts, log_counts, methylation

_VARIABLES, _REWIRED, _DRAWS = 500, 20, 10
_PAIRS = np.triu_indices(_VARIABLES, 1)

_Method = Callable[[np.ndarray, np.ndarray], np.ndarray]  # gives two rows: the pairs that pass an FDR of 5%


def _tables(*names: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield logs of samples x variables, without the variables that have gaps."""
    for name in names:
        if name in {"pickrell", "yeast", "tb"}:
            values = log_counts(expressed_counts(name, None))
        else:
            values = cohort(name).dropna().to_numpy()
            values = np.log2(values[(values > 0).all(axis=1)]) if name == "mtbls79" else values
        yield name, values[np.random.default_rng(0).choice(len(values), _VARIABLES, replace=False)].T


def _rewired(values: np.ndarray, share: float, is_spoiled: bool, seed: int) -> list[np.ndarray]:
    """Shuffle some variables in a random share of the rows. Returns the values, those rows and those variables."""
    rng, changed = np.random.default_rng(seed), values.copy()
    is_second = rng.permutation(len(values)) < int(share * len(values))
    genes = rng.choice(_VARIABLES, _REWIRED, replace=False)
    changed[np.ix_(is_second, genes)] = rng.permuted(values[np.ix_(is_second, genes)], axis=0)
    is_moved = is_spoiled & (rng.random(values.shape) < 0.01)
    return [changed + is_moved * rng.choice([-8, 8], values.shape) * values.std(axis=0), is_second, genes]


def _fisher(values: np.ndarray, is_second: np.ndarray, variance: np.ndarray | float = 1.0) -> np.ndarray:
    groups = values[~is_second], values[is_second]
    first, second = (np.arctanh(np.corrcoef(each.T)[_PAIRS].clip(-0.999999, 0.999999)) for each in groups)
    p = 2 * stats.norm.sf(abs(second - first) / np.sqrt(variance * sum(1 / (len(each) - 3) for each in groups)))
    return np.array(_PAIRS)[:, stats.false_discovery_control(np.nan_to_num(p, nan=1)) <= 0.05]


def _spearman(values: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    ranks = np.empty(values.shape)
    for rows in (~is_second, is_second):
        ranks[rows] = stats.rankdata(values[rows], axis=0)
    return _fisher(ranks, is_second)


def _pooled_moments(values: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    """Wrap all rows on one scale, about their groups' centres. The variance of z is from all rows' fourth moments."""

    def means(of: np.ndarray) -> np.ndarray:
        return np.array([of[~is_second].mean(axis=0), of[is_second].mean(axis=0)])[is_second.astype(int)]

    centres = means(values)
    for _ in range(5):
        centres += means(wo.wrap(values - centres))
    wrapped = wo.wrap(values - centres)
    z = stats.zscore(wrapped - means(wrapped))
    r, m22, m31, m13, m40, m04 = (
        ((z**i).T @ z**j)[_PAIRS] / len(z) for i, j in [(1, 1), (2, 2), (3, 1), (1, 3), (4, 0), (0, 4)]
    )
    variance = m22 * (1 + r**2 / 2) - r * (m31 + m13) + r**2 / 4 * (m40 + m04)
    return _fisher(z, is_second, variance / (1 - r**2) ** 2)


def _ours(values: np.ndarray, is_second: np.ndarray) -> np.ndarray:
    return np.asarray(wo.pairs(values, between=is_second, top=None, progress=False)[["a", "b"]].T)


_METHODS = {"Pearson": _fisher, "Spearman": _spearman, "pooled moments": _pooled_moments, "`pairs`": _ours}


def _true_and_false(method: _Method, draws: list[list[np.ndarray]]) -> str:
    found = [np.isin(method(values, is_second), genes).any(axis=0) for values, is_second, genes in draws]
    is_true = np.concatenate(found)
    return f"{is_true.sum() / _DRAWS:,.1f} / {(~is_true).sum() / _DRAWS:,.1f}"


def _rewired_table(title: str, *names: str) -> None:
    def rows() -> Iterator[list[object]]:
        for name, values in _tables(*names):
            for share in (0.5, 0.2, 0.8):
                for is_spoiled in (False, True):
                    draws = [_rewired(values, share, is_spoiled, seed) for seed in range(_DRAWS)]
                    case = [name + ", spoiled" * is_spoiled, f"{draws[0][1].sum()} of {len(values)}"]
                    yield [*case, *(_true_and_false(method, draws) for method in _METHODS.values())]

    table(f"True / false pairs, {title}", ["table", "rewired rows", *_METHODS], rows())


def rewired() -> None:
    """Other draws from these tables helped to choose the constants."""
    _rewired_table("in tables that chose the constants", "pickrell", "liver", "mtbls79")


def held_out() -> None:
    """The same, in other tables."""
    _rewired_table("in other tables", "yeast", "tb")


def speed() -> None:
    """Against the same call without ``between``."""

    def row(name: str, X: np.ndarray, labels: np.ndarray) -> list[object]:
        def compare() -> int:
            return int(wo.pairs(X, between=labels, progress=False).attrs["passed"])

        ours, plain = interleaved(compare, lambda: wo.pairs(X, progress=False), repeats=3)
        return [name, f"{compare():,}", duration(plain), duration(ours), f"{ours / plain:.2f}"]

    def rows() -> Iterator[list[object]]:
        for name, adata in [("prostate", wo.datasets.prostate()), ("100 × 60,000", methylation(100, 60_000))]:
            yield row(name, adata.X, adata.obs["group" if "group" in adata.obs else "label"].to_numpy())

    table("The cost of `between`", ["data", "pairs that differ", "without", "with", "ratio"], rows())


def run(only: str) -> None:
    """Run the parts whose name holds ``only``."""
    run_parts([rewired, held_out, speed], only)

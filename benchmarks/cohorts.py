"""How well do `outliers` and `fillna` do on real cohorts, and how fast?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.impute import KNNImputer
from sklearn.metrics import average_precision_score

import wrapomics as wo

from . import planting
from .harness import duration, in_new_process, interleaved, run_parts, table
from .quality import planted_tables

# For each table, the average precision that was recorded for OUTRIDER 1.28, OutSingle and saseR 1.6.
PEERS = {
    ("tb", 12): (0.16, 0.25, 0.28),
    ("pickrell", 20): (0.30, 0.34, 0.37),
    ("tb", None): (0.81, 0.83, 0.81),
    ("pickrell", None): (0.65, 0.63, 0.66),
    ("yeast", None): (0.93, 0.92, 0.93),
}
PLANTINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "size 2": lambda counts: planting.scattered(counts.shape, size=2),
    "size 6": lambda counts: planting.scattered(counts.shape, size=6),
    "only down": lambda counts: -abs(planting.scattered(counts.shape)),
    "2% of the cells": lambda counts: planting.scattered(counts.shape, share=0.02),
    "a gene in three samples": lambda counts: planting.recurrent(counts.shape),
    "a pathway in one sample": planting.pathways,
}


def _precision(scores: np.ndarray, planted: np.ndarray) -> float:
    return float(average_precision_score(planted.ravel() != 0, np.nan_to_num(abs(scores)).ravel()))


def _fastddc(logs: np.ndarray) -> wo.DDCResult:
    return wo.fastddc(logs, calibrated=True, search="exact")


def _both_precisions(X: np.ndarray, logs: np.ndarray, planted: np.ndarray) -> list[float]:
    return [_precision(result.residuals, planted) for result in (wo.outliers(X), _fastddc(logs))]


def _rms(errors: np.ndarray) -> str:
    return f"{np.sqrt(np.nanmean(errors**2)):.2f}"


def _maxquant() -> pd.DataFrame:
    return np.log2(wo.read(planting.data_file("files/VolcanoPlotR_proteinGroups.txt")).to_df().T.astype(float))


def peers() -> None:
    """Average precision and false calls in five tables of counts."""

    def row(name: str, n: int | None) -> list[object]:
        results = []
        for seed in range(5):
            counts = planting.expressed_counts(name, n, seed)
            shifts = planting.scattered(counts.shape, seed=seed)
            moved = planting.moved_counts(counts, shifts)
            results.append((moved, shifts.T, wo.outliers(moved.T)))
        precisions = [_precision(result.residuals, shifts) for _, shifts, result in results]
        counts, shifts, result = results[0]
        calibrated = _precision(_fastddc(planting.log_counts(counts).T).residuals, shifts)
        return [
            f"{name}, {len(shifts)}",
            *(f"{value:.2f}" for value in (calibrated, *PEERS[name, n], precisions[0], np.mean(precisions[1:]))),
            f"{(result.pvalues[shifts == 0] < 0.01).mean():.2%}",
            f"{np.count_nonzero(result.flags[shifts == 0]) / len(shifts):.1f}",
        ]

    header = ["table, samples", "calibrated FastDDC", "OUTRIDER", "OutSingle", "saseR", "`outliers`", "other seeds"]
    table("Planted counts", [*header, "untouched p < 0.01", "other calls a sample"], (row(*case) for case in PEERS))


def other_plantings() -> None:
    """Average precision under other kinds of damage, of `outliers` and then of calibrated FastDDC."""
    tables = {case: planting.expressed_counts(*case) for case in PEERS}

    def cell(counts: np.ndarray, shifts: np.ndarray) -> str:
        moved = planting.moved_counts(counts, shifts)
        return " / ".join(f"{value:.2f}" for value in _both_precisions(moved.T, planting.log_counts(moved).T, shifts.T))

    rows = ([name, *(cell(counts, plant(counts)) for counts in tables.values())] for name, plant in PLANTINGS.items())
    header = [f"{name}, {counts.shape[1]}" for (name, _), counts in tables.items()]
    table("Other plantings: outliers / calibrated FastDDC", ["planting", *header], rows)


def log_values() -> None:
    """Average precision in simulated modules, and in real tables of logs."""

    def simulated(name: str, n: int) -> list[object]:
        precisions = [_both_precisions(X, X, planted) for X, planted in planted_tables(name, n)]
        return [name, n, *(f"{value:.2f}" for value in np.mean(precisions, axis=0))]

    def real(name: str, logs: np.ndarray) -> list[object]:
        shifts = planting.scattered(logs.shape) * ~np.isnan(logs)
        moved = (logs + shifts * np.nanstd(logs, axis=1, keepdims=True)).T
        return [name, len(moved), *(f"{value:.2f}" for value in _both_precisions(moved, moved, shifts.T))]

    rows = [simulated("modules", n) for n in (8, 12, 20, 30, 50)]
    rows += [simulated("modules, unlike units", n) for n in (12, 20, 30)]
    rows += [real("bladder", wo.datasets.bladder().X.T), real("liver", planting.cohort("liver").to_numpy())]
    rows.append(real("mtbls79", np.log2(planting.cohort("mtbls79").to_numpy())))
    table("Log values", ["data", "n", "`outliers`", "calibrated FastDDC"], rows)


def clean_counts() -> None:
    """Error rates in negative binomial counts without outliers."""

    def row(n: int) -> list[object]:
        results = [wo.outliers(planting.negative_binomial(n, 3000, seed)) for seed in range(-(-400 // n))]
        small = np.mean([result.pvalues < 0.01 for result in results])
        return [n, f"{small:.2%}", f"{np.mean([result.flags.any(axis=1) for result in results]):.1%}"]

    table("Clean counts", ["n", "p < 0.01", "samples with a call"], map(row, (6, 8, 12, 20, 50, 100, 500)))


def swapped_sex() -> None:
    """Calls in the genes of the Y chromosome, after a man's and a woman's labels are swapped."""
    counts = planting.cohort("pickrell").T
    genes = pd.read_csv(planting.data_file("cohorts/pickrell_genes.tsv.gz"), sep="\t", index_col=0)
    on_y = counts.columns.intersection(genes.index[genes["Chr"] == "Y"])
    sex = planting.sheet("pickrell")["sex"]
    pair = sex.drop_duplicates().index
    sex[pair] = sex[pair].to_numpy()[::-1]
    calls = (wo.outliers(counts, covariates=sex).flags[on_y] != 0).sum(axis=1)
    header = ["Y genes", "calls in the first", "in the second", "in all the others"]
    table("Swapped labels", header, [[len(on_y), *calls[pair], calls.drop(pair).sum()]])


def random_gaps() -> None:
    """The error of filling a random tenth of the values, in standard deviations of each variable."""

    def row(name: str, logs: np.ndarray) -> list[object]:
        is_hidden = planting.random_gaps(logs)
        given = np.where(is_hidden, np.nan, logs).T
        fills = (KNNImputer().fit_transform(given), _fastddc(given).imputed, wo.fillna(given))
        deviations = np.nanstd(logs, axis=1, ddof=1, keepdims=True)
        return [name, *(_rms(((filled.T - logs) / deviations)[is_hidden]) for filled in fills)]

    tables = {"mtbls79": np.log2(planting.cohort("mtbls79")), "liver": planting.cohort("liver")}
    tables["MaxQuant, 9 samples"] = _maxquant().dropna(thresh=7)
    rows = (row(name, values.to_numpy()) for name, values in tables.items())
    table("Random gaps", ["table", "nearest samples", "calibrated FastDDC", "`fillna`"], rows)


def detection_limits() -> None:
    """The error of filling values that a limit hid, in log2."""
    logs = np.log2(planting.cohort("mtbls79").to_numpy())
    rng = np.random.default_rng(0)
    limits = {
        "the lowest 5%": np.nanquantile(logs, 0.05),
        "the lowest 20%": np.nanquantile(logs, 0.2),
        "each sample's lowest 15%": np.nanquantile(logs, 0.15, axis=0),
        "each variable's lowest 20%": np.nanquantile(logs, 0.2, axis=1, keepdims=True),
        "the lowest 15%, blurred by 0.7": rng.normal(np.nanquantile(logs, 0.15), 0.7, logs.shape),
    }

    def row(name: str) -> list[object]:
        is_hidden = logs < limits[name]
        kept = (logs >= limits[name]).sum(axis=1) >= 3
        given = np.where(is_hidden, np.nan, logs)[kept]
        half_minimum = np.nanmin(given, axis=1, keepdims=True) - 1
        down_shifted = np.nanmean(given, axis=0) + np.nanstd(given, axis=0) * rng.normal(-1.8, 0.3, given.shape)
        fills = (half_minimum, down_shifted, wo.fillna(given.T).T)
        return [name, *(_rms((filled - logs[kept])[is_hidden[kept]]) for filled in fills)]

    table("Below a limit", ["hidden in mtbls79", "half the minimum", "Perseus's normal", "`fillna`"], map(row, limits))


def absent_proteins() -> None:
    """The fold changes of proteins that are in all three samples of one condition, and in none of another."""
    logs = _maxquant().T
    condition = logs.index.str.rpartition("_").get_level_values(0).to_numpy()
    seen = logs.notna().groupby(condition).sum().to_numpy()
    is_on_off = (seen[:, None] == 3) & (seen == 0)

    def row(name: str, covariates: np.ndarray | None) -> list[object]:
        means = wo.fillna(logs, covariates=covariates).groupby(condition).mean().to_numpy()
        changes = (means[:, None] - means)[is_on_off]
        return [name, len(changes), f"{(changes > 0).mean():.0%}", f"{np.median(changes):.2f}"]

    header = ["covariates", "comparisons", "right direction", "median log2 fold change"]
    table("On and off", header, [row("none", None), row("condition", condition)])


def speed() -> None:
    """Times beside ``np.corrcoef`` of the genes, and the growth with the number of samples."""
    counts = planting.negative_binomial(100, 15_000, 0, factors=8)
    gappy = np.where(np.random.default_rng(0).random(counts.shape) < 0.1, np.nan, counts)
    jobs = (lambda: np.corrcoef(counts.T), lambda: wo.outliers(counts), lambda: wo.fillna(gappy))
    baseline, *own = interleaved(*jobs, repeats=3, settle=0.2)
    names = ("`outliers`", "`fillna`, 10% gaps")
    rows = ([name, duration(time), f"{time / baseline:.2f}"] for name, time in zip(names, own, strict=True))
    table("100 x 15,000 counts", ["call", "time", "of np.corrcoef"], rows)

    small, large, megabytes = in_new_process("""
        import wrapomics as wo
        from benchmarks.harness import peak_memory, seconds
        from benchmarks.planting import negative_binomial
        counts = negative_binomial(1000, 20_000, 0, factors=8)
        print(min(seconds(lambda: wo.outliers(counts[:100])) for _ in range(3)))
        print(peak_memory(lambda: print(seconds(lambda: wo.outliers(counts))))[0])
    """)
    row = [duration(large), f"{large / small:.1f}", f"{megabytes / 1000:.1f} GB"]
    table("1,000 x 20,000 counts", ["time", "of 100 x 20,000", "peak memory"], [row])


def run(only: str) -> None:
    """All the parts."""
    outliers = [peers, other_plantings, log_values, clean_counts, swapped_sex]
    run_parts([*outliers, random_gaps, detection_limits, absent_proteins, speed], only)

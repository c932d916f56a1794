"""Our time over a baseline's: warm, on the same data and threads, taken in turn."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import wrapomics as wo

from . import planting
from .harness import Job, duration, interleaved, table

_BLAS_SETTLES = 0.15


class Comparison(NamedTuple):
    """A row of the table."""

    job: str
    baseline: str
    ours: Job
    theirs: Job
    settle: float = 0.0


def _data(n: int, d: int, dtype: str = "float64") -> np.ndarray:
    return wo.datasets.simulate(n, d).X.astype(dtype)


def _zscore(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(0)) / X.std(0)


def wrap() -> Iterator[Comparison]:
    """Against a z-score."""
    for n, d in ((136, 12_600), (1000, 5000), (25_000, 1000), (12, 20_000)):
        for dtype in ("float64", "float32"):
            X = _data(n, d, dtype)
            yield Comparison(f"`wrap`, {n:,} × {d:,}, {dtype}", "z-score", partial(wo.wrap, X), partial(_zscore, X))


def corr() -> Iterator[Comparison]:
    """Against Pearson's."""
    for d in (100, 1000, 5000):
        X = _data(1000, d)
        jobs = partial(wo.corr, X), partial(np.corrcoef, X.T)
        yield Comparison(f"`corr`, 1,000 × {d:,}", "`np.corrcoef`", *jobs, _BLAS_SETTLES)
    X = _data(1000, 1000)
    yield Comparison(
        "`corr` with p-values, 1,000 × 1,000", "without", partial(wo.corr, X, pvalues=True), partial(wo.corr, X)
    )
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    jobs = partial(wo.corr, gappy), partial(np.corrcoef, X.T)
    yield Comparison("`corr`, 1,000 × 1,000 with 10% of gaps", "`np.corrcoef` without", *jobs, _BLAS_SETTLES)
    ranked = pd.DataFrame(gappy[:, :200])
    jobs = partial(ranked.wrap.corr, "spearman"), partial(ranked.corr, "spearman")
    yield Comparison("Spearman's, 1,000 × 200 with 10% of gaps", "pandas", *jobs)
    frame = pd.DataFrame(X)
    yield Comparison("`df.wrap.corr()`, 1,000 × 1,000", "`df.corr()`", frame.wrap.corr, frame.corr)


def fastddc() -> Iterator[Comparison]:
    """The whole analysis, against the plain correlation matrix."""
    X = wo.datasets.prostate().X
    for search in ("exact", "annoy"):
        ours = partial(wo.fastddc, X, search=search)
        yield Comparison(
            f"`fastddc`, prostate, {search}", "`np.corrcoef`", ours, lambda: np.corrcoef(X.T), _BLAS_SETTLES
        )
    for search in ("exact", "annoy"):
        default = partial(wo.fastddc, X, search=search)
        yield Comparison(
            f"calibrated, prostate, {search}", "not calibrated", partial(default, calibrated=True), default
        )


def outliers() -> Iterator[Comparison]:
    """The whole analysis, against the plain correlation matrix."""
    X = planting.negative_binomial(100, 15_000, 0, factors=5).astype(float)
    jobs = partial(wo.outliers, X), lambda: np.corrcoef(X.T)
    yield Comparison("`outliers`, 100 × 15,000 counts", "`np.corrcoef`", *jobs, _BLAS_SETTLES)


def growth() -> Iterator[Comparison]:
    """Ten times the variables."""
    small, large = (wo.datasets.simulate(100, d, n_modules=d // 200).X for d in (20_000, 200_000))
    published = partial(wo.fastddc, calibrated=False)
    yield Comparison("`fastddc`, 100 × 200,000", "100 × 20,000", partial(published, large), partial(published, small))
    jobs = {
        "`outliers`": lambda study: wo.outliers(study.X),
        "`sample_qc`": lambda study: wo.tl.sample_qc(study, condition="group", copy=True),
        "`scan`": lambda study: wo.scan(study, batch="run", condition="group"),
    }
    for n, d in ((12, 10_000), (100, 5000)):
        small, large = planting.study_of_counts(n, d), planting.study_of_counts(n, 10 * d)
        for name, job in jobs.items():
            yield Comparison(f"{name}, {n} × {10 * d:,}", f"{n} × {d:,}", partial(job, large), partial(job, small))


def usage() -> Iterator[Comparison]:
    """New processes, against the import that the accessor needs."""

    def python(*arguments: str) -> Job:
        return partial(subprocess.run, [sys.executable, *arguments], capture_output=True)

    for words in ("--help", "scan --bacth"):
        ours = python("-m", "wrapomics", *words.split())
        yield Comparison(f"`wrapomics {words}`", "`import pandas`", ours, python("-c", "import pandas"))


def classic() -> Iterator[Comparison]:
    """Against another Python implementation."""
    from robpy.outliers import DDC

    frame = wo.datasets.glass().to_df().iloc[:, 13:113]
    published = partial(wo.ddc, frame, calibrated=False)
    yield Comparison("`ddc`, glass, columns 14 to 113", "robpy", published, lambda: DDC().fit(frame))


def video(frames: int = 230, pixels: int = 921_600) -> np.ndarray:
    """A noisy scene under changing light, of the size of the paper's video."""
    rng = np.random.default_rng(0)
    scene, out = rng.uniform(60, 180, pixels).astype(np.float32), np.empty((frames, pixels), np.uint8)
    lights = rng.standard_normal((3, pixels), np.float32)
    for frame in out:
        frame[:] = scene + 4 * rng.standard_normal(3, np.float32) @ lights + 3 * rng.standard_normal(pixels, np.float32)
    return out


def pca() -> Iterator[Comparison]:
    """The baseline gets its float32 copy for nothing."""
    from sklearn.decomposition import PCA

    X = video()
    theirs = partial(PCA(3, svd_solver="randomized", random_state=0).fit_transform, X.astype(np.float32))
    yield Comparison("`pca`, 230 × 921,600 uint8", "scikit-learn", lambda: wo.pca(X, n_comps=3), theirs, _BLAS_SETTLES)


def distance() -> Iterator[Comparison]:
    """Against the dcor package."""
    import dcor

    x, y = np.random.default_rng(0).standard_normal((2, 100_000))
    methods = [partial(dcor.distance_correlation, x, y, method=method) for method in ("avl", "mergesort")]
    faster = methods[int(np.argmin(interleaved(*methods)))]
    yield Comparison("`dcor`, 100,000", "dcor", lambda: wo.dcor(x, y), faster, _BLAS_SETTLES)
    test = partial(dcor.independence.distance_covariance_test, x[:200], y[:200], num_resamples=999)
    yield Comparison("`dcor_test`, 200, 999 permutations", "dcor", lambda: wo.dcor_test(x[:200], y[:200]), test)


def threads() -> Iterator[Comparison]:
    """Two against one."""
    jobs = {
        "`wrap`, 1,000 × 5,000": partial(wo.wrap, _data(1000, 5000)),
        "`fastddc`, prostate, exact": partial(wo.fastddc, wo.datasets.prostate().X, search="exact"),
    }
    for name, job in jobs.items():
        yield Comparison(f"{name}, 2 threads", "1 thread", partial(job, n_jobs=2), partial(job, n_jobs=1))


def read() -> Iterator[Comparison]:
    """With all its checks, against pandas alone."""
    with tempfile.TemporaryDirectory() as folder:
        path, counts = Path(folder, "table.tsv"), np.random.default_rng(0).negative_binomial(1, 0.01, (60_000, 500))
        for kind, values in (("counts", counts), ("decimals", np.log2(counts + 1).round(4))):
            pd.DataFrame(values).add_prefix("s").add_prefix("g", axis=0).to_csv(path, sep="\t")
            ours, theirs = partial(wo.read, path, verbose=False), partial(pd.read_csv, path, sep="\t", index_col=0)
            yield Comparison(f"`read`, 60,000 × 500 {kind}", "`pd.read_csv`", ours, theirs)


def _rows(part: Callable[[], Iterator[Comparison]]) -> Iterator[list[object]]:
    try:
        for comparison in part():
            ours, theirs = interleaved(comparison.ours, comparison.theirs, settle=comparison.settle)
            ratio = f"{ours / theirs:.2g}" if ours < 0.1 * theirs else f"{ours / theirs:.2f}"
            yield [comparison.job, comparison.baseline, duration(ours), duration(theirs), ratio]
    except (ImportError, OSError) as error:
        yield [part.__name__, f"skipped: {error}", "", "", ""]


def run(only: str) -> None:
    """All the parts."""
    parts = (wrap, corr, fastddc, outliers, growth, usage, classic, pca, distance, threads, read)
    rows = (row for part in parts if only in part.__name__ for row in _rows(part))
    table("Speed", ["job", "baseline", "ours", "baseline's", "ratio"], rows)

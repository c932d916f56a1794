"""The paper's Table 1: the time of a correlation matrix of 1,000 samples, with peers where they are installed."""

from __future__ import annotations

import shutil
import subprocess
from functools import partial

import numpy as np

import wrapomics as wo

from .harness import duration, in_new_process, installed, interleaved, table

_SIZES = (10, 50, 100, 500, 1000, 5000, 10_000, 20_000)
_PEERS_UP_TO = 5000
_BICOR = """
suppressMessages(library(WGCNA)); X <- matrix(rnorm(1000 * {d}), 1000); invisible(bicor(X[, 1:5]))
repeats <- if ({d} < 500) 50 else 1
cat(median(replicate(3, system.time(for (i in 1:repeats) bicor(X, nThreads = 2))[["elapsed"]] / repeats)))
"""


def _bicor(d: int) -> str:
    if d > _PEERS_UP_TO or not shutil.which("Rscript"):
        return ""
    done = subprocess.run(["Rscript", "-e", _BICOR.format(d=d)], capture_output=True, text=True, check=False)
    return "" if done.returncode else duration(float(done.stdout.split()[-1]))


def _biweight(X: np.ndarray) -> str:
    if X.shape[1] > _PEERS_UP_TO or not installed("astropy"):
        return ""
    from astropy.stats import biweight_midcovariance

    return duration(interleaved(partial(biweight_midcovariance, X.T), repeats=3)[0])


def _row(d: int) -> list[object]:
    X = np.random.default_rng(0).standard_normal((1000, d))
    try:
        if d == _SIZES[-1]:  # some builds of OpenBLAS cannot do NumPy's one large product
            in_new_process(f"import numpy; numpy.corrcoef(numpy.random.default_rng(0).random((1000, {d})).T)")
    except OSError:
        return [f"{d:,}", "", duration(interleaved(partial(wo.corr, X))[0]), "", "", ""]
    ours, plain = interleaved(partial(wo.corr, X), partial(np.corrcoef, X.T), settle=0.15 * (d >= 500))
    return [f"{d:,}", duration(plain), duration(ours), f"{ours / plain:.2f}", _bicor(d), _biweight(X)]


def run(only: str) -> None:
    """Peers are left out above 5,000 variables."""
    header = ["d", "`np.corrcoef`", "`wo.corr`", "ratio", "WGCNA's `bicor`", "astropy's biweight"]
    table("Correlation of 1,000 samples", header, map(_row, _SIZES))

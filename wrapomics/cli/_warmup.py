"""``wrapomics warmup``: compile the kernels of the usual jobs, by running those on small invented data."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from anndata import AnnData
from scipy import sparse

from .. import datasets, get, pp, tl
from .._correlation.api import corr
from .._kernels.compiling import cache_folder
from .._runtime.messages import held_warnings
from .._scan.api import scan
from ._commands import WarmupCommand
from ._console import Console

_GENES = 2200  # more than the number above which annoy searches


def _study(n: int, dtype: type, *, as_counts: bool) -> AnnData:
    """Return counts, or intensities with gaps, in two batches and two groups."""
    adata = datasets.simulate(n, _GENES, missing=0 if as_counts else 0.05)
    levels = np.exp2(np.asarray(adata.X) / 2 + np.linspace(3, 12, _GENES))
    values = np.random.default_rng(0).poisson(levels) if as_counts else 1000 * levels
    obs = {"batch": np.resize(["a", "b"], n), "group": np.resize(list("xxyy"), n), "order": np.arange(n)}
    return AnnData(values.astype(dtype), obs=obs)


def _scan(study: AnnData, folder: Path) -> None:
    scan(study, batch="batch", condition="group").write(folder, overwrite=True)


def _functions(study: AnnData) -> None:
    pp.prepare(study)
    for step in (pp.wrap, tl.fastddc, pp.impute, pp.fillna, tl.modules):
        step(study)
    corr(np.asarray(study.X)[:, :50], pvalues=True)
    get.pairs(study, progress=False)


def _cells(dtype: type) -> None:
    rng = np.random.default_rng(0)
    rates = np.exp(np.outer(rng.normal(size=600), np.arange(200) < 40) + rng.normal(0, 0.4, (600, 1)))
    cells = AnnData(sparse.csr_matrix(rng.poisson(rates).astype(dtype)), obs={"donor": np.resize(["a", "b"], 600)})
    tl.modules(cells, kind="counts", within="donor")
    get.pseudobulk(cells, "donor")


def _jobs(folder: Path) -> Iterator[Callable[[], None]]:
    for dtype in (np.float64, np.float32):
        yield partial(_cells, dtype)
        for n, as_counts in ((12, True), (140, False)):
            yield partial(_scan, _study(n, dtype, as_counts=as_counts), folder)
            yield partial(_functions, _study(n, dtype, as_counts=as_counts))


def run_warmup(command: WarmupCommand, console: Console) -> None:
    """Run the jobs, and say where the kernels are."""
    if (place := cache_folder()) is None:
        raise OSError(
            "There is no folder to keep the kernels in. Name one in the environment variable NUMBA_CACHE_DIR."
        )
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, held_warnings():  # they are about the invented data
        for job in _jobs(Path(folder)):
            job()
    if command.json:
        console.print_json({"cache": place})
    else:
        print(f"The kernels are in {place}, after {time.perf_counter() - start:.0f} seconds.")

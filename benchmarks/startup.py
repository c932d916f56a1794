"""What a new process pays: importing, loading kernels, and compiling them."""

from __future__ import annotations

import tempfile

import numpy as np

from .harness import duration, in_new_process, table

_IMPORT = """
    import time, pandas
    start = time.perf_counter()
    import wrapomics
    print(time.perf_counter() - start)
"""
_FIRST_CALL = """
    import wrapomics as wo
    from benchmarks.harness import seconds
    X = wo.datasets.simulate(100, 2500).X
    wo.{0}
    print(seconds(lambda: wo.{0}(X)) - seconds(lambda: wo.{0}(X)))
"""
_COMPILING = """
    import contextlib, io, sys, tempfile
    from numba.core import event
    from wrapomics.cli import main
    with event.install_timer("numba:compile", print), tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["demo", "-o", folder]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            main()
"""


def _median(code: str) -> str:
    return duration(float(np.median([in_new_process(code)[0] for _ in range(6)][1:])))


def run(only: str) -> None:
    """Each in new processes."""
    rows = [["`import wrapomics`, after pandas", _median(_IMPORT)]]
    rows += [[f"a first `{name}`, less a warm one", _median(_FIRST_CALL.format(name))] for name in ("wrap", "fastddc")]
    with tempfile.TemporaryDirectory() as empty:
        rows.append(["compiling for the demo", duration(in_new_process(_COMPILING, NUMBA_CACHE_DIR=empty)[0])])
    table("Start-up", ["", "time"], rows)

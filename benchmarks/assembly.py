"""Do the kernels use vector instructions? This reads their x86 assembly."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
from typing import Any

from numba.core import event

import wrapomics as wo
from wrapomics._kernels import calibrated, ddc, elementwise, moments, neighbors, pairs, scales

from .harness import table

_KERNELS = (
    scales._summarise,
    elementwise._map_dense,
    moments._moments,
    ddc._pair_statistics,
    ddc._fit_predictions,
    ddc.predict,
    neighbors.push_rows,
    neighbors._screen,
    neighbors._against_axes,
    calibrated.neighbor_mean_var,
    calibrated._fit_huber,
    pairs.point_pair_sums,
)
_ARITHMETIC = re.compile(r"^\s+v?(?:add|sub|mul|div|min|max|sqrt|cmp[a-z_]*?|fn?m(?:add|sub)\d+)([ps])[sd]\s(.*)", re.M)


def _row(kernel: Any, dispatchers: set[Any]) -> list[object]:
    own = [each for each in dispatchers if each.py_func is kernel.__wrapped__]
    code = "".join(text for each in own for text in each.inspect_asm().values())
    found = _ARITHMETIC.findall(code)
    packed = [operands for kind, operands in found if kind == "p"]
    widest = next((name for name in ("zmm", "ymm", "xmm") if any(name in operands for operands in packed)), "none")
    return [f"`{kernel.__name__}`", len(packed), len(found) - len(packed), widest]


def _report() -> None:
    X = wo.datasets.simulate(60, 200).X
    with event.install_recorder("numba:compile") as recorder:
        wo.fastddc(X, search="exact", calibrated=False)
        wo.fastddc(X, search="annoy", calibrated=True)
        wo.dcor(X[:, :2], X[:, 2:4])
    dispatchers = {compiled.data["dispatcher"] for _, compiled in recorder.buffer}
    rows = (_row(kernel, dispatchers) for kernel in _KERNELS)
    table("Arithmetic instructions", ["kernel", "vector", "scalar", "widest register"], rows)


def run(only: str) -> None:
    """In a new process with an empty cache, since Numba cannot show the assembly of cached code."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-W", "ignore", "-m", __name__]
        subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": empty}, check=True)


if __name__ == "__main__":
    _report()

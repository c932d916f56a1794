"""The cache of compiled kernels: damaged, read-only, full or absent, with a tested Numba and with any other."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import wrapomics as wo

pytestmark = pytest.mark.slow

# A small kernel, since each test compiles it anew. It prints Huber's function of 9 and of -0.5, with a cutoff of 2.
JOB = """
import numpy as np
from wrapomics._kernels.linear import clipped_rows
print(*clipped_rows(np.array([[9.0, -0.5]]), np.array([2.0]))[0])
"""
# Numba probes a folder with a temporary file. Permissions would not stop root.
READ_ONLY = """
import tempfile
def refuse(*args, **options): raise PermissionError("read-only")
tempfile.TemporaryFile = refuse
"""
FULL_DISK = """
import resource, sys
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""
UNTESTED_NUMBA = """
import numba, sys
numba.version_info = numba.version_info._replace(short=(0, 999))
sys.modules["wrapomics._kernels.shortcuts"] = None  # so importing it would fail
"""


def run(code, cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    command, root = [sys.executable, "-c", code], Path(wo.__file__).parents[1]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, check=False)


def compiles(cache, before=""):
    """Run the job in a new process, check its answer, and return whether Numba compiled anything."""
    record = "from numba.core import event; event.register('numba:compile', recorder := event.RecordingListener())"
    done = run("\n".join([before, record, JOB, "print(bool(recorder.buffer))"]), cache)
    assert (done.returncode, done.stdout.split()[:2]) == (0, ["2.0", "-0.5"]), done.stderr
    compiled = done.stdout.split()[2] == "True"
    assert done.stderr.count("compiling kernels") == compiled
    return compiled


def zero_the_middle(path):
    content = bytearray(path.read_bytes())
    third = len(content) // 3
    content[third : 2 * third] = bytes(third)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("files", "damage", "before"),
    [
        ("*.nbc", zero_the_middle, ""),
        ("*.nbc", zero_the_middle, UNTESTED_NUMBA),
        ("*.nbc", Path.unlink, ""),
        ("*.nbi", lambda path: path.write_bytes(b""), ""),
        ("*.crc", Path.unlink, ""),
    ],
    ids=["zeroed", "zeroed with an untested Numba", "deleted", "empty index", "no checksum"],
)
def test_a_damaged_kernel_is_compiled_once_more(files, damage, before, tmp_path):
    assert compiles(tmp_path, before)
    (path,) = tmp_path.rglob(files)
    damage(path)
    assert [compiles(tmp_path, before), compiles(tmp_path, before)] == [True, False]


def test_a_read_only_cache_is_used_unless_it_is_damaged(tmp_path):
    from wrapomics._kernels.compiling import _HAS_SHORTCUTS

    assert compiles(tmp_path)
    assert compiles(tmp_path, READ_ONLY) != _HAS_SHORTCUTS
    zero_the_middle(*tmp_path.rglob("*.nbc"))
    assert compiles(tmp_path, READ_ONLY)


@pytest.mark.parametrize("before", ["", UNTESTED_NUMBA], ids=["tested Numba", "untested Numba"])
def test_it_runs_with_no_cache_at_all(before, tmp_path):
    done = run(before + READ_ONLY + JOB, tmp_path)
    assert done.stdout.split() == ["2.0", "-0.5"], done.stderr
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_spoils_neither_this_run_nor_the_next(tmp_path):
    assert compiles(tmp_path, FULL_DISK)
    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]


def test_an_untested_numba_gives_the_same_results(tmp_path):
    code = "import wrapomics as wo; print(wo.fastddc(wo.datasets.simulate(40, 60).X).residuals.tolist())"
    usual, other = run(code, tmp_path / "usual"), run(UNTESTED_NUMBA + code, tmp_path / "other")
    assert (usual.returncode, other.returncode) == (0, 0), usual.stderr + other.stderr
    assert other.stdout == usual.stdout


def test_the_error_names_numba_disable_jit(tmp_path):
    done = run("import wrapomics as wo; wo.wrap([1.0, 2, 3, 4, 99])", tmp_path, NUMBA_DISABLE_JIT="1")
    assert "unset the environment variable NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


AHEAD = """
import pathlib, sys, time
from wrapomics._kernels.compiling import compiling_ahead
from wrapomics._runtime.parallel import running
mark = pathlib.Path({mark!r})
code = f"import pathlib, time; pathlib.Path({{str(mark)!r}}).touch(); time.sleep(600)"
with running({threads}, None), compiling_ahead(code):
    exec({job!r})
    for _ in range({patience}):
        time.sleep(0 if mark.exists() else 0.1)
"""


def test_another_process_compiles_ahead_only_if_there_is_work_and_a_core_and_it_ends_with_the_block(tmp_path):
    for cache, threads, starts in (("a", 2, True), ("a", 2, False), ("b", 1, False)):
        mark = tmp_path / f"{cache}-{starts}"
        done = run(
            AHEAD.format(mark=str(mark), threads=threads, job=JOB, patience=600 if starts else 3), tmp_path / cache
        )
        assert (done.returncode, mark.exists()) == (0, starts), done.stderr

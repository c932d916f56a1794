"""Threads, forks, caches and imports."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import modules, same
from threadpoolctl import threadpool_info

import wrapomics as wo
from wrapomics._runtime.parallel import parallel_map, running


def run_python(code, **environment):
    root = str(Path(wo.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": root} | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("search", ["annoy", "exact"])
def test_the_thread_count_changes_nothing(search):
    X = modules(60, 2500)
    one, many = (wo.fastddc(X, search=search, n_jobs=jobs) for jobs in (1, 5))
    same(one.residuals, many.residuals)
    same(one.row_scores, many.row_scores)
    same(wo.corr(X, n_jobs=1), wo.corr(X, n_jobs=-1))


def test_calls_from_several_threads_agree_and_restore_blas():
    X = modules(60, 1200)
    expected, before = wo.fastddc(X).residuals, threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(wo.fastddc, [X] * 8):
            same(result.residuals, expected)
    assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_forked_child_gets_the_same_answer():
    code = """
        import multiprocessing, wrapomics as wo
        X = wo.datasets.simulate(60, 2500).X
        def total(_): return abs(wo.fastddc(X).residuals).sum()
        first = total(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(total, range(2)) == [first, first])
    """
    assert run_python(code).stdout.strip() == "True"


def test_importing_compiles_nothing_and_loads_nothing_heavy():
    code = """
        import sys, anndata
        from numba.core import event
        before = set(sys.modules)
        with event.install_recorder("numba:compile") as recorder:
            import wrapomics
        heavy = {"scanpy", "matplotlib", "sklearn", "annoy", "dask", "scipy.stats", "plotly", "typer"}
        print(len(recorder.buffer), sorted(heavy & set(sys.modules) - before))
    """
    assert run_python(code).stdout.strip() == "0 []"


@pytest.mark.slow
def test_after_warmup_the_demo_compiles_nothing(tmp_path):
    command = "import sys; from wrapomics.cli import main; sys.argv[1:] = {!r}; main()"
    assert "The kernels are in" in run_python(command.format(["warmup"])).stdout
    assert "compiling" not in run_python(command.format(["demo", "-o", str(tmp_path)])).stderr


def test_a_failure_on_any_thread_reaches_the_caller():
    def work(item):
        if item == 7:
            raise KeyboardInterrupt
        return item

    assert parallel_map(work, range(7)) == list(range(7))
    with pytest.raises(KeyboardInterrupt):
        parallel_map(work, range(100))


def test_the_earliest_items_error_is_raised_and_an_iterator_is_not_read_ahead():
    later_failed, items = threading.Event(), iter(range(100))

    def work(item):
        if item == 0:
            later_failed.wait(60)
        later_failed.set()
        raise ValueError(f"item {item}")

    with running(2, None), pytest.raises(ValueError, match="item 0"):
        parallel_map(work, items)
    assert next(items) == 2
    assert parallel_map(str, items) == list(map(str, range(3, 100)))


def test_nested_work_stays_on_its_thread_and_no_thread_is_left():
    together = threading.Barrier(3, timeout=60)

    def work(_):
        together.wait()
        return {threading.get_ident(), *parallel_map(lambda _: threading.get_ident(), range(20))}

    with running(3, None):
        threads = parallel_map(work, range(3))
    assert [len(each) for each in threads] == [1, 1, 1]
    assert len(set.union(*threads)) == 3
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("wrapomics")]


def test_ctrl_c_waits_for_the_items_in_hand_and_drops_the_rest():
    begun, ended = [], []

    def work(item):
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        begun.append(item)
        time.sleep(0.05)
        ended.append(item)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with running(3, None), pytest.raises(KeyboardInterrupt):
            parallel_map(work, range(1000))
    finally:
        signal.signal(signal.SIGINT, before)
    assert sorted(ended) == sorted(begun)
    assert len(begun) < 999


def test_progress_bars_on_request_and_numpys_seed_untouched(capsys):
    X, state = modules(60, 1200), str(np.random.get_state())  # noqa: NPY002
    wo.fastddc(X, progress=True)
    assert "Finding neighbours" in capsys.readouterr().err
    wo.fastddc(X, progress=False)
    assert capsys.readouterr().err == ""
    assert str(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.skipif(sys.platform != "linux", reason="needs SIGILL")
def test_an_annoy_for_a_newer_processor_does_not_end_the_process(tmp_path, monkeypatch):
    from wrapomics._search.approximate import annoy_fault

    (tmp_path / "annoy.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGILL)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "annoy", raising=False)
    annoy_fault.cache_clear()
    with pytest.warns(wo.WrapomicsWarning, match="built for a newer processor"):
        result = wo.neighbors(modules(), search="annoy")
    annoy_fault.cache_clear()
    same(result.indices, wo.neighbors(modules(), search="exact").indices)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_memory_guard_sees_ulimit():
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        with pytest.raises(ValueError, match=r"would take 2\.0 GB"):
            wo.corr(np.zeros((5, 16_000)))
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("own", "job", "limit_file", "statistics"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max", "anon 100000000\nfile 150000000"),
        ("5:cpu:/\n4:memory:/slurm/job_7/0", "memory/slurm/job_7", "memory.limit_in_bytes", "total_rss 100000000"),
    ],
)
def test_the_memory_guard_sees_a_batch_jobs_cgroup(own, job, limit_file, statistics, tmp_path, monkeypatch):
    (tmp_path / job).mkdir(parents=True)
    (tmp_path / job / limit_file).write_text("300000000\n")
    (tmp_path / job / "memory.stat").write_text(statistics)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr("wrapomics._runtime.memory._OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("wrapomics._runtime.memory._CGROUP_ROOT", tmp_path)
    with pytest.raises(ValueError, match=r"200.0 MB is free"):
        wo.corr(np.zeros((5, 8000)))


@pytest.mark.slow
def test_help_loads_no_analysis_and_every_public_name_loads_on_use():
    code = """
        import contextlib, sys
        from wrapomics.cli import _app
        with contextlib.suppress(SystemExit):
            _app(["scan", "--help"])
        assert not {"numba", "anndata", "scipy"} & set(sys.modules)
        import pandas, wrapomics
        assert pandas.Series([1.0, 2, 3, 4, 99]).wrap().max() < 9
        assert all(getattr(wrapomics, name) and name in dir(wrapomics) for name in wrapomics.__all__)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True, capture_output=True)

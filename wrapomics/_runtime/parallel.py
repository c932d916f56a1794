"""Spread blocks of work over cores, with progress bars and Ctrl-C. This is the only place that starts threads.

Kernels release the GIL, so plain threads run them side by side. Numba's own pools are left alone:
they abort when entered from two threads or after a fork, and their drivers double the compile
time. Blocks never depend on the number of threads, so neither do results.
"""

from __future__ import annotations

import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numba

from .checks import whole_number

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SECONDS_BEFORE_BAR = 2.0


class _Settings(NamedTuple):
    threads: int | None = None
    progress: bool | None = None
    nested: bool = False


_settings: ContextVar[_Settings] = ContextVar("wrapomics", default=_Settings())  # noqa: B039


def _cores() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)


def thread_count() -> int:
    """Return how many threads the running call may use."""
    return _settings.get().threads or _cores()


@contextmanager
def running(n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Apply a public call's ``n_jobs`` and ``progress`` to all the work inside it."""
    settings = _settings.get()
    if n_jobs is not None:
        jobs = whole_number("n_jobs", n_jobs, -sys.maxsize)
        if jobs == 0:
            raise ValueError("n_jobs must not be 0: give a number of threads, or -1 for all cores.")
        settings = settings._replace(threads=jobs if jobs > 0 else max(_cores() + 1 + jobs, 1))
    if progress is not None:
        settings = settings._replace(progress=bool(progress))
    token = _settings.set(settings)
    try:
        yield
    finally:
        _settings.reset(token)


def is_quiet() -> bool:
    """Whether the caller passed ``progress=False``."""
    return _settings.get().progress is False


def tell(message: str) -> None:
    """Say what a call chose by itself, unless the caller passed ``progress=False``."""
    if not is_quiet():
        print(f"wrapomics: {message}", file=sys.stderr)


def spans(total: int, size: int) -> list[slice]:
    """Cut ``range(total)`` into slices of ``size``."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], label: str | None = None
) -> list[_Result]:
    """Call ``function`` on each item, on several threads unless we are on one of them already.

    An iterator is read only as threads come free. After an error or Ctrl-C no item is begun, and the error of the
    earliest item is raised. Each call has its own pool, so no thread is left at a fork. The caller works too, and
    threads fetch their own items: ``pool.map``, with a future for each item, makes `outliers` a fifth slower.
    """
    settings = _settings.get()
    total = len(items) if isinstance(items, Sized) else None
    if settings.nested or total in {0, 1}:
        return [function(item) for item in items]
    numbered = enumerate(items)
    lock = threading.Lock()
    results: dict[float, _Result] = {}
    failures: dict[float, BaseException] = {}

    def work() -> None:
        _settings.set(settings._replace(nested=True))
        while not failures:
            position: float = math.inf
            try:
                with lock:
                    if (entry := next(numbered, None)) is None:
                        return
                position, item = entry
                results[position] = function(item)
                advance()
            except BaseException as failure:
                failures[position] = failure

    threads = min(thread_count(), total or sys.maxsize)
    with progress_bar(label, total) as advance, ThreadPoolExecutor(threads, "wrapomics") as pool:
        try:
            for _ in range(threads - 1):
                pool.submit(copy_context().run, work)
            copy_context().run(work)
        except BaseException as failure:  # Ctrl-C between items, or a thread that could not start
            failures[-1] = failure
    if failures:
        raise failures[min(failures)]
    return [results[position] for position in range(len(results))]


def parallel_stream(
    function: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None, *, together: bool = True
) -> Iterator[_Result]:
    """Yield results in order, holding only a few at a time.

    Without ``together`` it takes one item at a time, which leaves the threads to ``function``.
    """
    batch_size = 2 * thread_count() if together else 1
    with progress_bar(label if len(items) > 1 else None, len(items)) as advance:
        for span in spans(len(items), batch_size):
            for result in parallel_map(function, items[span]):
                advance()
                yield result


@contextmanager
def progress_bar(label: str | None, total: int | None) -> Iterator[Callable[[], object]]:
    """Yield a function to call after each step. Unless asked for, a bar waits to see if work is long."""
    _, wanted, nested = _settings.get()
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if label is None or nested or not (interactive if wanted is None else wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=0 if wanted else _SECONDS_BEFORE_BAR) as bar:
        yield bar.update


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Handle SIGINT and SIGTERM after the block, if they arrive within it. So the block must be short.

    This is for a library that turns every exception into one of its own, and would lose the interrupt.
    """
    if threading.current_thread() is not threading.main_thread():  # handlers run in no other
        yield
        return
    arrived: list[int] = []
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
    handlers = {each: handler for each, handler in handlers.items() if callable(handler)}
    try:
        for each in handlers:
            signal.signal(each, lambda number, _: arrived.append(number))
        yield
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
        for number in arrived:
            signal.raise_signal(number)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Hold BLAS to one thread while ours call it, and restore it when the last caller leaves.

    Two pools would fight for the cores, and threaded products round by the thread count.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limit = _blas().limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)

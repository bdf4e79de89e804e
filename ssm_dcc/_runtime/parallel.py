"""Runs tasks on threads, on processes or on the caller's joblib backend, and keeps their order.

Where a task runs never changes its result: each takes its random numbers from its own stream.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import lru_cache
from typing import Any

import cloudpickle
import joblib
from joblib.parallel import ThreadingBackend, get_active_backend

from ssm_dcc._errors import is_user_file

PROCESS_START_SECONDS = 4.0
"""Work that holds the GIL moves to processes once it costs more than starting them."""
PROCESS_CALL_SECONDS = 0.15
THREAD_LIMIT = 4
"""With more threads than this, even the Python between the kernels queues for the GIL."""
_worker = threading.local()


def count_workers(n_jobs: int) -> int:
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def stop_if_cancelled() -> None:
    """Long tasks call this often, so that Ctrl-C need not wait for them."""
    if (cancelled := getattr(_worker, "cancelled", None)) and cancelled.is_set():
        raise CancelledError


def _pack(task: Callable[[Any], Any]) -> bytes:
    """The user's own modules travel by value: a worker may be unable to import them."""
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            with suppress(Exception):
                if name not in already and is_user_file(vars(module)["__file__"]):
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(task)


_unpack = lru_cache(maxsize=1)(cloudpickle.loads)


def _run_packed(packed: bytes, item: Any) -> Any:
    return _unpack(packed)(item)


class Pool:
    """`cluster` lets a backend set with `joblib.parallel_config` take the tasks."""

    def __init__(self, n_jobs: int, *, frees_gil: bool, cluster: bool = False) -> None:
        self._n_jobs, self._frees_gil = n_jobs, frees_gil
        self._workers = count_workers(n_jobs)
        backend = get_active_backend(prefer="threads")[0]
        self._remote = cluster and not isinstance(backend, ThreadingBackend)
        self._spent = 0.0
        self._packable = True

    def map(self, task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        if self._remote:
            yield from self._on_processes(_pack(task), items, n_jobs=self._n_jobs)
            return
        for done, item in enumerate(items):
            left = len(items) - done
            parallel = self._workers > 1 and left > 1
            if parallel and self._frees_gil and (done > 1 or self._workers <= THREAD_LIMIT):
                yield from self._on_threads(task, items[done:])
                return
            start = time.perf_counter()
            result = task(item)
            seconds = time.perf_counter() - start
            self._spent += seconds
            yield result
            if (
                parallel
                and left > 2
                and (packed := self._if_worthwhile(task, seconds * (left - 1)))
            ):
                rest = items[done + 1 :]
                yield from self._on_processes(packed, rest, n_jobs=self._workers, backend="loky")
                return

    def _if_worthwhile(self, task: Callable[[Any], Any], seconds: float) -> bytes | None:
        share = seconds / THREAD_LIMIT if self._frees_gil else seconds
        if self._packable and share > max(
            PROCESS_CALL_SECONDS, PROCESS_START_SECONDS - self._spent
        ):
            try:
                return _pack(task)
            except Exception:  # The model holds something like a lock, so it stays here.
                self._packable = False
        return None

    @staticmethod
    def _on_processes(packed: bytes, items: Sequence[Any], **options: Any) -> Iterator[Any]:
        tasks = (joblib.delayed(_run_packed)(packed, item) for item in items)
        return joblib.Parallel(return_as="generator", **options)(tasks)

    def _on_threads(self, task: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        cancelled = threading.Event()
        setup = {"initializer": setattr, "initargs": (_worker, "cancelled", cancelled)}
        executor = ThreadPoolExecutor(self._workers, **setup)  # type: ignore[call-overload]
        running: deque[Future[Any]] = deque()
        try:
            for item in items:
                running.append(executor.submit(task, item))
                if len(running) > 2 * self._workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            cancelled.set()
            executor.shutdown(wait=False, cancel_futures=True)

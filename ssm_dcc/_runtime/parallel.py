"""Runs tasks on threads, on processes or on the caller's joblib backend, and keeps their order.

Where a task runs never changes its result: each takes its random numbers from its own stream.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import joblib
from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend

from ssm_dcc._runtime.processes import NotSendableError, on_cluster, on_processes, pack

PROCESS_START_SECONDS = 4.0
"""Work that holds the GIL moves to processes once it costs more than starting them."""
PROCESS_CALL_SECONDS = 0.15
THREAD_LIMIT = 4
"""With more threads than this, even the Python between the kernels queues for the GIL."""
_worker = threading.local()

Task = Callable[[Any], Any]


def count_workers(n_jobs: int) -> int:
    return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)


def stop_if_cancelled() -> None:
    """Long tasks call this often, so that Ctrl-C need not wait for them."""
    if (cancelled := getattr(_worker, "cancelled", None)) and cancelled.is_set():
        raise CancelledError


class Pool:
    """`cluster` lets a backend set with `joblib.parallel_config` take the tasks."""

    def __init__(self, n_jobs: int, *, releases_gil: bool, cluster: bool = False) -> None:
        self._n_jobs = n_jobs
        self._releases_gil = releases_gil
        self._workers = count_workers(n_jobs)
        backend = get_active_backend(prefer="threads")[0]
        is_local = isinstance(backend, ThreadingBackend | SequentialBackend)
        self._backend = backend if cluster and not is_local else None
        self._seconds_spent = 0.0
        self._sendable = True
        self.notes: list[str] = []

    def map(self, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        done = 0
        try:
            for result in self._map(task, items):
                done += 1
                yield result
        except NotSendableError as error:
            self._sendable = False
            self.notes.append(
                f"The model cannot be sent to other processes ({error}), so the work ran in this "
                "one. Keep locks, open files and connections out of its attributes and globals, "
                "and install what it imports on every worker."
            )
            yield from self._map(task, items[done:])

    def _map(self, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        if self._backend is None or not self._sendable or not items:
            return self._locally(task, items)
        if type(self._backend).__name__ == "DaskDistributedBackend":
            return on_cluster(self._backend, pack(task), items)
        return on_processes(pack(task), items, self._backend, self._n_jobs)

    def _locally(self, task: Task, items: Sequence[Any]) -> Iterator[Any]:
        """The first tasks run here, and their cost decides where the others go."""
        for done, item in enumerate(items):
            left = len(items) - done
            parallel = self._workers > 1 and left > 1
            if parallel and self._releases_gil and (done > 1 or self._workers <= THREAD_LIMIT):
                yield from _on_threads(task, items[done:], self._workers)
                return
            start = time.perf_counter()
            result = task(item)
            seconds = time.perf_counter() - start
            self._seconds_spent += seconds
            yield result
            if parallel and left > 2 and self._is_worth_processes(seconds * (left - 1)):
                yield from on_processes(pack(task), items[done + 1 :], "loky", self._workers)
                return

    def _is_worth_processes(self, seconds_left: float) -> bool:
        seconds = seconds_left / THREAD_LIMIT if self._releases_gil else seconds_left
        cost = max(PROCESS_CALL_SECONDS, PROCESS_START_SECONDS - self._seconds_spent)
        return self._sendable and seconds > cost


def _on_threads(task: Task, items: Sequence[Any], n_workers: int) -> Iterator[Any]:
    cancelled = threading.Event()
    share_event = partial(setattr, _worker, "cancelled", cancelled)
    executor = ThreadPoolExecutor(n_workers, initializer=share_event)
    running: deque[Future[Any]] = deque()
    try:
        for item in items:
            running.append(executor.submit(task, item))
            if len(running) > 2 * n_workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        cancelled.set()
        executor.shutdown(wait=False, cancel_futures=True)

"""Sends a task, with the user's model in it, to joblib's processes or to a Dask cluster.

It uses Dask's client itself. joblib's backend for Dask never reports a task that failed for good,
and keeps the work at home if the cluster has a single worker.
"""

import pickle
import sys
import threading
import time
import types
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cloudpickle
import joblib

from ssm_dcc._errors import WorkerLostError
from ssm_dcc._user_code import is_user_file

MOST_LOSSES = 3
"""The run gives up once local workers have died this often, with no task finished in between."""
WAIT_SECONDS = 60.0
"""How long a cluster may have no worker, unless `wait_for_workers_timeout` allows longer."""
POLL_SECONDS = 1.0
TASKS_AHEAD = 256
"""At least this many are submitted at once, so that an adaptive cluster sees a reason to grow."""
# What objects such as locks, open files and pointers raise when they are pickled or unpickled.
_PICKLING_ERRORS = (
    pickle.PickleError, AttributeError, ImportError, OSError, RuntimeError, TypeError, ValueError,
)  # fmt: skip
_REGISTRY = threading.Lock()


class NotSendableError(Exception):
    """The task cannot be pickled here, or cannot be unpickled by a worker."""


def _user_modules() -> set[types.ModuleType]:
    """A set, because one module may have two names: `multiprocessing` lists `__main__` twice."""
    modules = set()
    for module in list(sys.modules.values()):
        names = vars(module) if isinstance(module, types.ModuleType) else {}
        path = names.get("__file__")
        if isinstance(path, str) and names.get("__name__") in sys.modules and is_user_file(path):
            modules.add(module)
    return modules


def pack(task: Callable[[Any], Any]) -> bytes:
    """The user's own modules travel by value: a worker may be unable to import them."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = {m.__name__: m for m in _user_modules() if m.__name__ not in registered}
        for module in added.values():
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(task)
        except _PICKLING_ERRORS as error:
            raise NotSendableError(f"{type(error).__name__}: {error}") from error
        finally:
            for module in added.values():
                cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Callable[[Any], Any]:
    try:
        return cloudpickle.loads(packed)
    except _PICKLING_ERRORS as error:
        raise NotSendableError(f"on a worker, {type(error).__name__}: {error}") from None


def _run_packed(packed: bytes, item: Any) -> Any:
    return _unpack(packed)(item)


def on_processes(packed: bytes, items: Sequence[Any], backend: Any, n_jobs: int) -> Iterator[Any]:
    """If a worker is killed, new ones go on from the first task that has no result."""
    return_as = "generator" if getattr(backend, "supports_return_generator", True) else "list"
    done = losses = 0
    while done < len(items):
        tasks = (joblib.delayed(_run_packed)(packed, item) for item in items[done:])
        try:
            for result in joblib.Parallel(n_jobs, backend, return_as=return_as)(tasks):
                done += 1
                losses = 0
                yield result
        except BrokenExecutor as error:
            losses += 1
            if losses == MOST_LOSSES:
                raise WorkerLostError(
                    f"A worker process died {MOST_LOSSES} times in a row. The workers may be "
                    "running out of memory, or the model may crash them: try n_jobs=1."
                ) from error


def on_cluster(backend: Any, packed: bytes, items: Sequence[Any]) -> Iterator[Any]:
    """The results in order. `backend` is what `joblib.parallel_config(backend="dask")` made."""
    client = backend.client
    options = {"pure": False, **backend.submit_kwargs}
    patience = max(WAIT_SECONDS, backend.wait_for_workers_timeout or 0)
    ahead = max(TASKS_AHEAD, 4 * sum(client.nthreads().values()))
    # A task of its own, unlike scattered data, outlives the worker that holds it.
    payload = client.submit(bytes, packed, **options)
    running: deque[Any] = deque()
    try:
        for item in items:
            running.append(client.submit(_run_packed, payload, item, **options))
            if len(running) > ahead:
                yield _result(client, running.popleft(), patience)
        while running:
            yield _result(client, running.popleft(), patience)
    finally:
        for future in (*running, payload):
            future.release()


def _result(client: Any, future: Any, patience: float) -> Any:
    from distributed import KilledWorker
    from distributed import TimeoutError as StillRunning
    from distributed.comm import CommClosedError

    empty_since = None
    while True:
        try:
            with suppress(StillRunning):
                # A finished task needs time only for its result to arrive.
                return future.result(timeout=patience if future.done() else POLL_SECONDS)
            has_workers = bool(client.nthreads())
        except KilledWorker as error:
            raise WorkerLostError(
                "One task lost its Dask worker again and again. The workers may be running out "
                "of memory, or the model may crash them: read their logs."
            ) from error
        except (CancelledError, ConnectionError, CommClosedError) as error:
            raise WorkerLostError(
                f"The Dask cluster dropped the work ({error!r:.200}). Start it again."
            ) from error
        if has_workers:
            empty_since = None
        elif empty_since is None:
            empty_since = time.monotonic()
            print(
                f"ssm_dcc: the Dask cluster has no worker. Waiting up to {patience:.0f} s for one.",
                file=sys.stderr,
            )
        elif time.monotonic() > empty_since + patience:
            raise WorkerLostError(
                f"The Dask cluster had no worker for {patience:.0f} s. Start the workers first, "
                "or allow more time with joblib.parallel_config(wait_for_workers_timeout=...)."
            )

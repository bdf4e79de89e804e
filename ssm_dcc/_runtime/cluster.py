"""Runs tasks on a Dask cluster.

It uses the client itself. joblib's backend for Dask never reports a task that failed for good,
and keeps the work at home if the cluster has a single worker.
"""

import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from ssm_dcc._errors import WorkerLostError
from ssm_dcc._runtime.sending import run_packed

WAIT_SECONDS = 60.0
"""How long a cluster may have no worker, unless `wait_for_workers_timeout` allows longer."""
POLL_SECONDS = 1.0
TASKS_AHEAD = 256
"""At least this many are submitted at once, so that an adaptive cluster sees a reason to grow."""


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
            running.append(client.submit(run_packed, payload, item, **options))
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

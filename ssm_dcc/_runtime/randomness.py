"""Seeds, and the global generators that users' own code draws from."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = threading.RLock()


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """A generator that depends on its place in the work, not on who runs it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def global_state() -> Any:
    """A comparable snapshot of NumPy's and Python's global generators."""
    state: Any = np.random.get_state(legacy=False)
    words = [np.asarray(value).tobytes() for value in state["state"].values()]
    return words, state.get("has_gauss"), random.getstate()


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Lend the global generators, seeded, to one thread, and put them back as they were."""
    with _GLOBAL_GENERATORS:
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        np.random.seed(seed % 2**32)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)

"""Seeds, and the global generators that users' own code draws from."""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = threading.RLock()


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """A generator that depends on its place in the work, not on who runs it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def key_for(seed: int, *path: int) -> int:
    return new_seed(stream(seed, *path))


def global_state() -> Any:
    """A comparable snapshot of NumPy's and Python's global generators."""
    state: Any = np.random.get_state(legacy=False)
    words = [np.asarray(value).tobytes() for value in state["state"].values()]
    return words, state.get("has_gauss"), random.getstate()


def generator_state(rng: Any) -> Any:
    if isinstance(rng, np.random.Generator):
        return rng.bit_generator.state
    return rng.getstate() if hasattr(rng, "getstate") else rng.get_state(legacy=False)


def _restore(rng: Any, state: Any) -> None:
    if isinstance(rng, np.random.Generator):
        rng.bit_generator.state = state
    else:
        (rng.setstate if hasattr(rng, "setstate") else rng.set_state)(state)


@contextmanager
def seeded_globals(seed: int, others: Sequence[Any] = ()) -> Iterator[None]:
    """Lend the global generators and `others`, seeded, to one thread, and then put them back."""
    with _GLOBAL_GENERATORS:
        lent = [(rng, generator_state(rng)) for rng in (np.random, random, *others)]
        for offset, (rng, _) in enumerate(lent):
            if isinstance(rng, np.random.Generator):
                _restore(rng, type(rng.bit_generator)(seed + offset).state)
            else:
                rng.seed((seed + offset) % 2**32)
        try:
            yield
        finally:
            for rng, state in lent:
                _restore(rng, state)

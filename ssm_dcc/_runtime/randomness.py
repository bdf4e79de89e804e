"""Seeds. Each piece of work has a stream of its own, and no generator is shared."""

import numpy as np


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """A generator that depends on its place in the work, not on who runs it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def key_for(seed: int, *path: int) -> int:
    return new_seed(stream(seed, *path))

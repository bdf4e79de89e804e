"""Seeds. Each piece of work has a stream of random numbers of its own, and no generator is shared.

Each class numbers the streams of one level of the work. To change a number changes the results.
"""

from enum import IntEnum, unique

import numpy as np


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """A generator that depends on its place in the work, not on who runs it or when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def key_for(seed: int, *path: int) -> int:
    return new_seed(stream(seed, *path))


@unique
class Stage(IntEnum):
    """The streams under the seed of a call."""

    FITTING = 0
    TESTING = 1
    CALIBRATING = 2
    RANDOMISING = 3
    ZERO_DENSITY = 4
    SMOOTHING = 5
    DIAGNOSING = 6
    FORECASTING = 7
    SUMMARISING = 8
    LIKELIHOOD = 9
    REFITTING = 10


@unique
class FitStream(IntEnum):
    """The streams under the seed of a fit."""

    TEMPERING = 0
    PARTICLE_COUNT = 1
    WARM_UP = 2
    SAMPLING = 3
    SEARCH = 4
    POPULATION = 5
    WEIGHTS = 8
    SURFACE = 9
    TAILS = 10


@unique
class TestStream(IntEnum):
    """The streams under the seed of a test. The numbers of its draws stay below these."""

    DISPLAY = 2**32
    PILOT = 2**34
    REPEATED_FILTER = 2**34 + 1


@unique
class DrawStream(IntEnum):
    """The streams under the number of a draw."""

    SIMULATING = 0
    FILTERING = 1
    RANDOMISING = 2
    OBSERVED_RESIDUALS = 3


@unique
class ReplicateStream(IntEnum):
    """The streams under the number of a calibration replicate."""

    SIMULATING = 0
    FITTING = 1
    TESTING = 2


@unique
class FilterStream(IntEnum):
    """The streams under the key that a filter is given."""

    SIMULATING = 0
    FIRST_STATES = 1
    PREDICTIVE = 2
    PARTICLES = 3
    PATHS = 4

"""A short trial of the model on a few particles, so that bad input fails before long work."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from ssm_dcc._engines.methods import Methods, blaming
from ssm_dcc._errors import ModelError, WidthError
from ssm_dcc._laws.base import Noise
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.own import SHAPE_ERRORS
from ssm_dcc._runtime.bytecode import ignores
from ssm_dcc._runtime.introspection import survey
from ssm_dcc._runtime.randomness import generator_state, global_state, seeded_globals
from ssm_dcc._tracing.purity import generators
from ssm_dcc._tracing.recording import private_copy
from ssm_dcc._types import Array

TRIAL_PARTICLES = 3


def own_generators(model: Any) -> list[Any]:
    return generators(model, survey(model)[1])


def trial(model: Any, times: Iterable[int], visit: Callable[..., None]) -> None:
    noise = Noise(TRIAL_PARTICLES, np.random.default_rng(0))
    methods, x = Methods(model), None
    with seeded_globals(0, own_generators(model)), np.errstate(all="ignore"):
        for t in times:
            xp, x = x, methods.move(t, x, noise)
            visit(methods, t, xp, x, noise)


def _call_emission(methods: Methods, t: int, xp: Array, x: Array, noise: Noise) -> None:
    with blaming(methods.model, "PY", t):
        methods.emission(t, xp, x)


def check_fit(model: Any, datasets: Array) -> None:
    """Raise unless the model runs, at the first and last times, on data of this shape and kind."""
    n_times, width = datasets.shape[1:]

    def visit(methods: Methods, t: int, xp: Array | None, x: Array, noise: Noise) -> None:
        with blaming(model, "PY", t):
            law = methods.emission(t, xp, x)
        drawn = None
        with suppress(ModelError), blaming(model, "PY", t):  # A likelihood needs no sampler.
            drawn = as_matrix(law.sample(noise))
        if drawn is not None and drawn.shape[1] != width and not np.isnan(drawn).all():
            raise wrong_width(drawn.shape[1], datasets)
        for j in range(width):
            if law.is_count(j):
                _check_counts(datasets[:, t : t + 1, j], j, t)

    first = list(range(min(n_times, 3)))
    trial(private_copy(model), first, visit)
    try:
        trial(private_copy(model), sorted({*first, n_times - 1}), _call_emission)
    except ModelError:  # Find the first time that fails; the jump itself may be at fault.
        trial(private_copy(model), range(n_times), _call_emission)
    first_fractions = (datasets > np.floor(datasets)).any(axis=0).argmax(axis=0)
    if first_fractions.max() > first[-1]:
        trial(private_copy(model), range(first_fractions.max() + 1), visit)


def observation_width(model: Any, n_times: int) -> int:
    widths: list[int] = []

    def visit(methods: Methods, t: int, xp: Array | None, x: Array, noise: Noise) -> None:
        y = methods.observe(t, xp if xp is None else xp[:1], x[:1], Noise(1, noise.rng))
        widths.extend([] if np.isnan(y).all() else [y.shape[1]])

    trial(private_copy(model), takewhile(lambda t: not widths, range(n_times)), visit)
    return max(widths, default=1)


def wrong_width(expected: int, datasets: Array) -> ValueError:
    n_times, width = datasets.shape[1:]
    remedy = "Transpose the data" if n_times == expected else "Pass only the observed columns"
    return WidthError(
        f"The model observes {expected} value{'s' * (expected > 1)} at each time, but the data "
        f"have shape ({n_times}, {width}). {remedy}, so that each row is one time."
    )


def _check_counts(values: Array, column: int, t: int) -> None:
    for value in values[values % 1 > 0][:1]:
        raise ValueError(
            f"The model observes whole counts, but the data have {value} at t={t} in column "
            f"{column}. Pass the raw counts, or give PY a continuous distribution."
        )


def shared_draws(model: Any, n_times: int, at_all_times: bool = False) -> frozenset[str]:
    """The calls that use the same random numbers for two particles as for five.

    Such a call would give all particles one shock, and the filter would be wrong.
    """
    model = private_copy(model)
    own = own_generators(model)

    def snapshot() -> Any:
        return global_state(), [repr(generator_state(rng)) for rng in own]

    def states(call: Callable[[int], Any], n: int) -> Any:
        with seeded_globals(0, own):
            call(n)
            return snapshot()

    found = set()

    def visit(methods: Methods, t: int, xp: Array | None, x: Array, noise: Noise) -> None:
        def many(values: Array | None, n: int) -> Any:
            return None if values is None else np.repeat(values[:1], n, axis=0)

        calls: dict[str, Callable[[int], Any]] = {
            "PX" if t else "PX0": lambda n: methods.transition(t, many(xp, n), n).sample(_Raw(n)),
            "PY": lambda n: methods.emission(t, many(xp, n), many(x, n)),
            "PY.rvs": lambda n: calls["PY"](n).sample(_Raw(n)),
        }
        for name, call in calls.items():
            try:
                before = snapshot()
                call(2)
                if snapshot() != before and states(call, 2) == states(call, 5):
                    found.add(name)
            except (
                NotImplementedError,
                *SHAPE_ERRORS,
            ):  # `particles` only ever asks PY's sampler for one draw.
                found.update({name} & {"PY.rvs"})

    varies = at_all_times and not (ignores(model.PX, 0) and ignores(model.PY, 0))
    with suppress(ModelError):
        trial(model, range(n_times if varies else min(n_times, 2)), visit)
    return frozenset(found)


class _Raw(Noise):
    """Leaves the global generators to the user's code, so that its use of them shows."""

    def __init__(self, n: int) -> None:
        super().__init__(n, np.random.default_rng(0))

    def own(self, dist: Any) -> Any:
        return dist.rvs(size=self.n)


def attributes_read(model: Any, names: set[str], n_times: int) -> set[str]:
    """Those of `names` that a trial reads; all of them, if it cannot tell."""
    read: set[str] = set()

    def watch(self: Any, name: str) -> Any:
        read.add(name)
        return kind.__getattribute__(self, name)

    def times() -> Iterator[int]:
        read.clear()  # Our own look at the model does not count.
        yield from takewhile(lambda t: not names <= read, range(n_times))

    kind: Any = type(model)
    spy = private_copy(model)
    try:
        spy.__class__ = type(kind.__name__, (kind,), {"__getattribute__": watch})
        trial(spy, times(), _call_emission)
    except (TypeError, ModelError):
        return names
    return names if "__dict__" in read else names & read

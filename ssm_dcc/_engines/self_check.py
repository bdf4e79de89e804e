"""Holds compiled steps to the model's own methods, run on real arrays with the same noise."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ssm_dcc._engines.methods import Methods
from ssm_dcc._engines.program import Program
from ssm_dcc._errors import ModelError, UnsupportedError, definition_line
from ssm_dcc._kernels import bootstrap, samplers
from ssm_dcc._kernels.noise import derive_key
from ssm_dcc._laws.base import Noise
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._types import Array, Value

PARTICLES = 37
KEY = 2019
TOLERANCE = 1e-7
NEGLIGIBLE = 1e4
"""Further from zero, NumPy's log density may overflow where the kernel's does not."""


class Replay(Noise):
    """The random numbers of one call of a compiled step."""

    def __init__(self, rows: Iterator[Array], step: Array, key: int) -> None:
        super().__init__(PARTICLES, None)
        self._normals = iter([next(rows) for _ in range(step[bootstrap.NORMALS])])
        self._uniforms = iter([next(rows) for _ in range(step[bootstrap.UNIFORMS])])
        self._key, self._draws = key, 0

    def _draw(self, sampler: Any, *parameters: Value) -> Array:
        out = np.empty(self.n)
        arrays = [np.full(self.n, parameter, float) for parameter in parameters]
        sampler(out, derive_key(self._key, self._draws), *arrays)
        self._draws += 1
        return out

    def normal(self) -> Value:
        return next(self._normals)

    def uniform(self) -> Value:
        return next(self._uniforms)

    def gamma(self, shape: Value) -> Value:
        return self._draw(samplers.gamma, shape)

    def poisson(self, rate: Value) -> Value:
        return self._draw(samplers.poisson, rate)

    def binomial(self, trials: Value, chance: Value) -> Value:
        return self._draw(samplers.binomial, trials, chance)


def _replay_move(
    program: Program, methods: Methods, t: int, xp: Any, noise: Array, key: int
) -> Any:
    """What the model's own methods draw from the noise of the compiled move at time `t`."""
    steps, rows = program.outline[t], iter(noise.reshape(-1, PARTICLES))
    law = methods.transition(t, xp, PARTICLES)
    if not isinstance(law, Substeps):
        return law.sample(Replay(rows, steps[bootstrap.MOVE], derive_key(key, 0)))
    x = law.dist.first(PARTICLES)
    for repeat in range(law.dist.n_steps):
        x = law.advance(x, Replay(rows, steps[bootstrap.SUBSTEP], derive_key(key, 1 + repeat)))
    return x


def _times_to_check(program: Program) -> set[int]:
    shapes = program.outline[..., bootstrap.ADDRESS]
    firsts = np.unique(shapes, axis=0, return_index=True)[1]
    return {*firsts.tolist(), *np.linspace(0, len(shapes) - 1, 5).astype(int).tolist()}


def agree(ours: Array, theirs: Array) -> Array:
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0) if theirs.ndim == 2 else 1.0
    return np.isclose(ours, theirs, TOLERANCE, TOLERANCE * min(scale, 1.0), equal_nan=True)


def check(program: Program, constants: Array, model: Any, n_components: int) -> None:
    methods, noise = Methods(model), Noise(PARTICLES, np.random.default_rng(KEY))
    xp, x = np.zeros((2, program.width, PARTICLES))
    work, densities = np.empty((program.n_work, PARTICLES)), np.empty(PARTICLES)
    times = _times_to_check(program)
    for t, steps in enumerate(program.plan):
        xp, x, key = x, xp, derive_key(KEY, t)
        numbers = bootstrap.draw_noise(program.plan, KEY, t, t + 1, PARTICLES)
        failed = bootstrap.move(steps, constants, key, xp, x, numbers, work) < 0
        if t not in times and not failed:
            continue
        before = program.layouts[t - 1].pack(xp, noise) if t else None
        with trusted_only(model, "PX" if t else "PX0", t):
            theirs = as_matrix(_replay_move(program, methods, t, before, numbers, key))
            require(np.isnan(theirs).any() if failed else agree(x.T, theirs).all())
        if failed:
            return  # The model's own fault, which the run will report.
        state = program.layouts[t].pack(x, noise)
        with trusted_only(model, "PY", t):
            law = methods.emission(t, before, state)
            for y in _observations(methods, t, before, state, noise, n_components):
                bootstrap.weigh(steps, constants, xp, x, y, densities, work)
                theirs = np.broadcast_to(law.log_density(list(y)), PARTICLES)
                remote = ~(np.abs(theirs) < NEGLIGIBLE) & (np.abs(densities) > NEGLIGIBLE)
                # The terms of a huge count's density cancel, and leave their rounding behind.
                rounded = np.abs(densities - theirs) < 1e-13 * np.fmax.reduce(np.abs(y))
                require((agree(densities, theirs) | remote | rounded).all())


def _observations(
    methods: Methods, t: int, xp: Any, x: Array, noise: Noise, width: int
) -> Iterator[Array]:
    """A typical observation, and the same with a gap."""
    y = np.ones(width)
    with suppress(ModelError, ValueError):  # A likelihood needs no sampler.
        y[:] = methods.observe(t, xp, x, noise)[0]
    yield y
    if width > 1:
        yield np.where(np.arange(width) == t % width, np.nan, y)


def require(agreed: Any) -> None:
    if not agreed:
        raise ArithmeticError


@contextmanager
def trusted_only(model: Any, method: str, t: int) -> Iterator[None]:
    """Any failure of a comparison means that the recording cannot be trusted."""
    try:
        yield
    except Exception as error:
        raise UnsupportedError(
            f"At t={t}, the recorded {method} disagrees with the model's own",
            "Avoid code that depends on the type of the state or on the number of particles.",
            definition_line(getattr(type(model), method, None)),
        ) from error

"""Distributions that `particles` lacks. They work in plain `particles` too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as _dists

from ssm_dcc._errors import ModelError as _ModelError
from ssm_dcc._laws import base as _base
from ssm_dcc._laws import composites as _composites
from ssm_dcc._laws import discrete as _discrete
from ssm_dcc._laws import foreign as _foreign
from ssm_dcc._laws import noise as _noise
from ssm_dcc._laws import recognise as _recognise
from ssm_dcc._types import holds_traced as _holds_traced

__all__ = ["EulerSteps", "NegBinomial"]


def _noise_for(n: int) -> _noise.Noise:
    """That of the run that is calling the model, or else NumPy's global generator."""
    current = _noise.current_noise()
    if current is None or current.rng is not None:
        return _noise.Noise(n, np.random if current is None else current.rng)
    if n != current.n:
        raise _foreign.shared_draw()
    return current


def _checked(law: _base.Law, noise: _noise.Noise | None = None) -> _base.Law:
    is_traced = _holds_traced([vars(part) for part in law.walk()]) or (noise and noise.rng is None)
    problem = None if is_traced else next(law.problems(), None)
    if problem:
        raise _ModelError(f"{problem}.")
    return law


class NegBinomial(_dists.DiscreteDist):
    """Counts with the given mean, and variance `mean + dispersion * mean**2`.

    A dispersion of zero is the Poisson law.
    """

    def __init__(self, mean: Any, dispersion: Any) -> None:
        self.mean, self.dispersion = mean, dispersion

    def _law(self) -> _base.Law:
        return _checked(_discrete.NegBinomial(mean=self.mean, dispersion=self.dispersion))

    def rvs(self, size: int | None = None) -> Any:
        shape = np.broadcast_shapes(np.shape(self.mean), np.shape(self.dispersion))
        noise = _noise_for(math.prod(shape) if size is None else size)
        with np.errstate(all="ignore"):
            draws = self._law().sample(noise)
        return draws[0] if size is None and not shape else draws

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self._law().log_density([_base.as_array(x).astype(float)])[()]


class EulerSteps(_dists.ProbDist):
    """The state after `duration`, reached from `start` in equal steps of at most `max_step`.

    `step(x, dt, draw)` returns the state one step later. It takes every random number from
    `draw(distribution)`, which gives one draw for each particle::

        def PX(self, t, xp):
            return EulerSteps(self.step, xp, duration=self.gaps[t], max_step=0.01)

        def step(self, x, dt, draw):
            return draw(Normal(loc=x - self.rate * x * dt, scale=self.sigma * dt**0.5))

    In `PX0`, `start` is a number, or a list that all the particles share.
    """

    def __init__(
        self, step: Callable[..., Any], start: Any, duration: float, max_step: float
    ) -> None:
        if not (0 <= duration < math.inf and max_step > 0):
            raise _ModelError(
                "EulerSteps needs a finite duration of 0 or above and a positive max_step, "
                f"but got duration={duration} and max_step={max_step}."
            )
        self.step, self.start = step, start
        self._shared = isinstance(start, list | tuple) or np.ndim(start) == 0
        self.n_steps = math.ceil(duration / max_step * (1 - 1e-9))
        self.dt = duration / np.maximum(self.n_steps, 1)
        shape = _base.as_array(start).shape
        self.dim = math.prod(shape if self._shared else shape[1:])

    def first(self, n: int) -> Any:
        """The starting state of `n` particles."""
        start = _base.as_array(self.start)
        shared = self._shared or len(start) != n
        return (np.broadcast_to(start, (n, *start.shape)) if shared else start).copy()

    def rvs(self, size: int | None = None) -> Any:
        n = size if size is not None else (1 if self._shared else len(self.start))
        x = self.first(n)

        def draw(dist: Any) -> Any:
            """By our samplers: some of those of `particles` refuse a count held as a float."""
            noise = _noise_for(n)
            with np.errstate(all="ignore"):
                return _checked(_recognise.law_of(dist), noise).sample(noise)

        for _ in range(self.n_steps):
            x = self.step(x, self.dt, draw)
        return x


_recognise.register(NegBinomial, _recognise.family_reader(_discrete.NegBinomial))
_recognise.register(EulerSteps, lambda dist: _composites.Substeps(dist, _recognise.law_of))

"""Generators for a model's own code, which draw from the `Noise` of the call that is running.

The process's global generators are never read or seeded. So one seed gives one result, other
threads keep their own random numbers, and a draw can be traced.
"""

import random
import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssm_dcc._laws import foreign
from ssm_dcc._laws.noise import Noise, current_noise
from ssm_dcc._types import holds_traced

_BOOKKEEPING = {"bit_generator", "spawn", "VERSION", "get_state", "getstate"}
_FORMULAS = ("logpdf", "pdf", "logpmf", "pmf", "cdf", "sf")
"""The methods of a SciPy law that take stand-ins."""


class SetUpNoise(Noise):
    """While a model is built. What a constructor draws is then the same in every build."""

    def __init__(self) -> None:
        self.n = 1
        self.generators = {}

    @cached_property
    def rng(self) -> Any:  # type: ignore[override]
        return np.random.default_rng(0)

    def count(self, site: Any, values: Any) -> None:
        pass


def _generator_of(noise: Noise, kind: type) -> Any:
    """The stream of `noise`, through the interface that the model's code expects."""
    if kind not in noise.generators:
        if kind is random.Random:
            noise.generators[kind] = random.Random(int(noise.rng.integers(2**63)))
        else:
            noise.generators[kind] = kind(noise.rng.bit_generator)
    return noise.generators[kind]


def _call_site() -> Any:
    """A site spans two frames, since one line of a library may serve several lines of the model."""
    frame = sys._getframe(2)
    caller_line = None if frame.f_back is None else frame.f_back.f_lineno
    return frame.f_code, frame.f_lineno, caller_line


def _redirected(kind: type, name: str) -> Callable[..., Any]:
    def sampler(self: Any, *args: Any, **options: Any) -> Any:
        noise = current_noise()
        if noise is None or noise is vars(self).get("seeded_during", noise is None):
            return getattr(kind, name)(self, *args, **options)
        if noise.rng is None:
            if kind is random.Random:
                raise foreign.shared_draw()
            return foreign.sample_as_numpy(name, args, options, noise)
        if name == "seed":  # It must not reseed the stream that our own draws come from.
            is_new = kind is np.random.RandomState
            noise.generators[kind] = kind(*args, **options) if is_new else random.Random(*args)
            return None
        values = getattr(_generator_of(noise, kind), name)(*args, **options)
        noise.count(_call_site(), values)
        return values

    return sampler


def _private_class(kind: Any) -> Any:
    def __init__(self: Any, seed: Any = None) -> None:
        # Within the call that seeds it, a generator gives the numbers that the user asked for.
        self.seeded_during = current_noise()
        kind.__init__(self, np.random.default_rng(seed).bit_generator if is_modern else seed)
        self.seeded_during = None if seed is None else current_noise()

    is_modern = kind is np.random.Generator
    names = [name for name in dir(kind) if name[0] != "_" and name not in _BOOKKEEPING]
    methods = {name: _redirected(kind, name) for name in names}
    return type(kind.__name__, (kind,), {"__init__": __init__, **methods})


PRIVATE = {
    kind: _private_class(kind)
    for kind in (np.random.Generator, np.random.RandomState, random.Random)
}
_SHARED = {kind: private() for kind, private in PRIVATE.items()}


def private_generator(generator: Any) -> Any:
    return next(stand_in for kind, stand_in in _SHARED.items() if isinstance(generator, kind))


def default_rng(seed: Any = None) -> Any:
    return seed if isinstance(seed, np.random.Generator) else PRIVATE[np.random.Generator](seed)


class SciPyFamily:
    """Such as `stats.gamma`. It draws from the current noise, and takes stand-ins."""

    def __init__(self, family: Any) -> None:
        self._family = family

    def __call__(self, *args: Any, **options: Any) -> Any:
        if hasattr(self._family, "numargs"):
            return SciPyFrozen(self, args, options)
        return SciPyFamily(self._family(*args, **options))  # A multivariate one.

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._family, name)
        return partial(self._formula, name) if name in _FORMULAS else method

    def _formula(self, name: str, *args: Any, **options: Any) -> Any:
        if args and holds_traced((args, options)):
            named = foreign.scipy_arguments(self._family, args[1:], options)
            if named is not None:
                value = foreign.scipy_formula(self._family.name, name, args[0], named)
                if value is not None:
                    return value
        return getattr(self._family, name)(*args, **options)

    def rvs(self, *args: Any, random_state: Any = None, **options: Any) -> Any:
        noise = current_noise()
        is_literal = getattr(random_state, "seeded_during", noise is None) is noise
        if noise is None or is_literal or isinstance(random_state, int):
            return self._family.rvs(*args, random_state=random_state, **options)
        if noise.rng is not None:
            source = _generator_of(noise, np.random.RandomState)
            values = self._family.rvs(*args, random_state=source, **options)
            noise.count(_call_site(), values)
            return values
        named = foreign.scipy_arguments(self._family, args, options)
        if named is None:
            raise foreign.unknown_sampler(getattr(self._family, "name", "a SciPy distribution"))
        size = named.pop("size", None)
        make = partial(foreign.scipy_law, self._family.name)
        return foreign.sample_entrywise(make, named, size, noise)


class SciPyFrozen:
    """Such as `stats.gamma(2.0)`."""

    def __init__(self, family: SciPyFamily, args: Any, options: dict[str, Any]) -> None:
        self.dist = family
        self.args = args
        self.kwds = options

    @cached_property
    def _frozen(self) -> Any:
        """SciPy's frozen distribution, which is slow to make."""
        return self.dist._family(*self.args, **self.kwds)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _FORMULAS and hasattr(self.dist._family, name):
            return partial(self._formula, name)
        return getattr(self._frozen, name)

    def _formula(self, name: str, *args: Any, **options: Any) -> Any:
        if options or len(args) != 1:
            return getattr(self._frozen, name)(*args, **options)
        return getattr(self.dist, name)(*args, *self.args, **self.kwds)

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        return self.dist.rvs(*self.args, size=size, random_state=random_state, **self.kwds)

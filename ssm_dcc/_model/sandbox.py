"""What the names of libraries mean inside a private copy of a model."""

import builtins
import random
import types
from functools import cached_property
from typing import Any

import numpy as np
import particles
import scipy
from particles import distributions as dists
from scipy import stats

from ssm_dcc._inspection.copying import Copier
from ssm_dcc._inspection.reach import GENERATORS, Scope, module_of
from ssm_dcc._laws import vectors
from ssm_dcc._laws.noise import current_noise
from ssm_dcc._model import private_random


class _ModuleFacade:
    def __init__(self, module: types.ModuleType, sandbox: "Sandbox") -> None:
        self.__module = module
        self.__sandbox = sandbox

    def __getattr__(self, name: str) -> Any:
        value = self.__sandbox.attribute_of(self.__module, name)
        setattr(self, name, value)
        return value


class _DistributionsScope(Scope):
    def has_module(self, name: str | None) -> bool:
        return name == dists.__name__


class Sandbox:
    """A copy made here has the model's own behaviour, but takes its random numbers from us."""

    modules: tuple[types.ModuleType, ...] = (np, np.random, random, scipy, stats, particles, dists)

    def __init__(self) -> None:
        self.replacements: dict[int, Any] = {id(m): _ModuleFacade(m, self) for m in self.modules}
        self.replacements[id(np.random.default_rng)] = private_random.default_rng
        for kind in (np.random.RandomState, random.Random):
            self.replacements[id(kind)] = private_random.PRIVATE[kind]
        legacy = private_random.private_generator(np.random.RandomState(0))
        self.replacements[id(np.random.seed)] = legacy.seed
        self.replacements[id(np.random.sample)] = legacy.random_sample
        self.replacements[id(np.random.ranf)] = legacy.random_sample
        self.builtins = vars(builtins) | {"__import__": self._import}

    def _import(self, *args: Any, **options: Any) -> Any:
        module = builtins.__import__(*args, **options)
        return self.replacements.get(id(module), module)

    def attribute_of(self, module: types.ModuleType, name: str) -> Any:
        return self.substitute(getattr(module, name))

    def substitute(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType) and module_of(value) == dists.__name__:
            return self._twins.get(id(value), value)
        return self._library_object(value)

    def _library_object(self, value: Any) -> Any:
        if id(value) in self.replacements:
            return self.replacements[id(value)]
        if isinstance(value, GENERATORS):
            return private_random.private_generator(value)
        if callable(value) and isinstance(getattr(value, "__self__", None), GENERATORS):
            return getattr(private_random.private_generator(value.__self__), value.__name__)
        if module_of(type(value)).startswith("scipy.stats") and hasattr(value, "rvs"):
            if not hasattr(value, "kwds"):
                return private_random.SciPyFamily(value)
            family = private_random.SciPyFamily(value.dist)
            return private_random.SciPyFrozen(family, value.args, value.kwds)
        return value

    @cached_property
    def _twins(self) -> dict[int, Any]:
        """Copies of the classes of `particles.distributions`, whose `rvs` the model may call."""
        code = (v for v in vars(dists).values() if isinstance(v, type | types.FunctionType))
        originals = [value for value in code if value.__module__ == dists.__name__]
        twins = Copier(_DistributionsScope(), self._library_object, self.builtins)(originals)
        for original, twin in zip(originals, twins, strict=True):
            twin._twin_of = original
            if original is dists.Categorical:
                twin.rvs = _traceable_categories(twin.rvs)
        return {id(original): twin for original, twin in zip(originals, twins, strict=True)}


def _traceable_categories(rvs: Any) -> Any:
    def draw(self: Any, size: Any = None) -> Any:
        noise = current_noise()
        is_each = noise is not None and (np.shape(self.p)[:-1] or (size,)) == (noise.n,)
        if noise is not None and noise.rng is None and is_each:
            return vectors.Categorical(self.p).sample(noise)
        return rvs(self, size)

    return draw


SANDBOX = Sandbox()


def private_copy(value: Any) -> Any:
    return Copier(Scope(value), SANDBOX.substitute, SANDBOX.builtins)(value)

"""Compiles generated source to machine code, which other kernels then call by its address."""

import math
import re
import sys
import threading
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types

from ssm_dcc._compiler.operations import SOURCE
from ssm_dcc._numerics import elementary, random_bits, samplers, special
from ssm_dcc._numerics.intrinsics import independent, interleave, no_overlap, pointer_to
from ssm_dcc._numerics.scipy_functions import native
from ssm_dcc._runtime.jit import DiskCache, compile_callback
from ssm_dcc._runtime.kernel_cache import digest

_COMPILING = threading.RLock()
_NAMES = {
    **{name: value for name, value in vars(elementary).items() if not name.startswith("_")},
    **{name: getattr(random_bits, name) for name in ("subkey", "fill_normal", "fill_uniform")},
    **{name: getattr(special, name) for name in ("beta_binomial_cdf", "expm", "solve")},
    "poisson_cdf": special.poisson_cdf,
    "samplers": samplers,
    "independent": independent,
    "interleave": interleave,
    "no_overlap": no_overlap,
    "pointer_to": pointer_to,
    "np": np,
    "math": math,
    "carray": numba.carray,
}


def expression(op: str, operands: list[str]) -> str:
    if op in SOURCE:
        return SOURCE[op].format(*operands)
    call = f"scipy_{op}_{len(operands)}({', '.join(operands)}, 0)"
    if op != "gammaincc":
        return call
    a, x = operands  # With a whole a, it is Poisson's CDF at a - 1.
    is_small_count = f"1.0 <= {a} <= 64.0 and {a} == np.floor({a}) and 0.0 <= {x} < 700.0"
    return f"poisson_cdf({a} - 1.0, {x}) if {is_small_count} else {call}"


def assignment(name: str, op: str, operands: list[str]) -> list[str]:
    if op != "choose":
        return [f"{name} = {expression(op, operands)}"]
    # Selections vectorise, and an indexed load would not.
    key, *options = operands
    selections = [f"{name} = {v} if {key} == {k} else {name}" for k, v in enumerate(options)]
    return [f"{name} = np.nan", *selections]


def draw(op: str, key: str, array: str, places: list[str]) -> str:
    """A sampler's call. Its result and then its parameters start at these places of the array."""
    return f"{op}_{len(places)}(n, {key}, {array}, {', '.join(places)})"


@dataclass(frozen=True)
class Generated:
    """The source of one function, with its C signature."""

    source: str
    signature: Any

    @property
    def disk(self) -> DiskCache:
        return DiskCache(__name__, self.source)

    @property
    def samplers(self) -> dict[str, "Generated"]:
        """Those that it calls. They are large, so all models share one copy of each."""
        calls = re.findall(r"\b(draw_(\w+)_(\d))\(", self.source)
        return {name: _sampler(law, int(n_places)) for name, law, n_places in calls}

    @property
    def address(self) -> int:
        return self.compile().address

    def compile(self) -> Any:
        with _COMPILING:
            return _compiled(self)


def _sampler(law: str, n_places: int) -> Generated:
    result, *parameters = places = [f"at{k}" for k in range(n_places)]
    rows = {at: f"numbers[{at} : {at} + n]" for at in places}
    lines = [
        f"def sampler(n, key, array, {', '.join(places)}):",
        "numbers = carray(array, 2**40)",
        f"samplers.{law}({rows[result]}, key, {', '.join(rows[at] for at in parameters)})",
    ]
    words = [types.int64] * n_places
    signature = types.void(types.int64, types.int64, types.CPointer(types.float64), *words)
    return Generated("\n    ".join(lines) + "\n", signature)


@cache
def _compiled(code: Generated) -> Any:
    # Cached machine code knows its function by the module's name, and what it calls by symbols.
    module = ModuleType(f"ssm_dcc_step_{digest(code.source)}")
    names = vars(module)
    names.update(_NAMES)
    for name, n_args in re.findall(r"scipy_(\w+)_(\d)\(", code.source):
        names[f"scipy_{name}_{n_args}"] = native(name, int(n_args))
    for name, sampler in code.samplers.items():
        binding.add_symbol(f"ssm_dcc_{name}", sampler.address)
        names[name] = types.ExternalFunction(f"ssm_dcc_{name}", sampler.signature)
    sys.modules[module.__name__] = module
    exec(compile(code.source, f"<{module.__name__}>", "exec"), names)
    function = names[code.source.removeprefix("def ").partition("(")[0]]
    return compile_callback(function, code.signature, code.disk)

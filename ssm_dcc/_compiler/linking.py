"""Compiles generated source to machine code, which other kernels then call by its address."""

import hashlib
import math
import re
import sys
import threading
import types
from functools import cache
from typing import Any

import numba
import numpy as np

from ssm_dcc._compiler.operations import SOURCE
from ssm_dcc._numerics import elementary, random_bits, samplers, special
from ssm_dcc._numerics.interleaving import interleave
from ssm_dcc._numerics.scipy_functions import native
from ssm_dcc._runtime.jit import compile_callback

_COMPILING = threading.Lock()
_NAMES = {
    **{name: value for name, value in vars(elementary).items() if not name.startswith("_")},
    **{f"draw_{k}": getattr(samplers, k) for k in ("gamma", "poisson", "binomial", "von_mises")},
    **{name: getattr(random_bits, name) for name in ("subkey", "fill_normal", "fill_uniform")},
    **{name: getattr(special, name) for name in ("beta_binomial_cdf", "expm", "solve")},
    "interleave": interleave,
    "np": np,
    "math": math,
    "carray": numba.carray,
}


def expression(op: str, operands: list[str]) -> str:
    if op in SOURCE:
        return SOURCE[op].format(*operands)
    return f"scipy_{op}_{len(operands)}({', '.join(operands)}, 0)"


def assignment(name: str, op: str, operands: list[str]) -> list[str]:
    if op != "choose":
        return [f"{name} = {expression(op, operands)}"]
    # Selections vectorise, and an indexed load would not.
    key, *options = operands
    selections = [f"{name} = {v} if {key} == {k} else {name}" for k, v in enumerate(options)]
    return [f"{name} = np.nan", *selections]


def address(source: str, signature: Any) -> int:
    """The address of the one function that `source` defines."""
    with _COMPILING:
        return _compiled(source, signature).address


@cache
def _compiled(source: str, signature: Any) -> Any:
    # The disk cache knows a function by its module's name.
    module = types.ModuleType(f"ssm_dcc_step_{hashlib.sha256(source.encode()).hexdigest()[:32]}")
    names = vars(module)
    names.update(_NAMES)
    for name, n_args in re.findall(r"scipy_(\w+)_(\d)\(", source):
        names[f"scipy_{name}_{n_args}"] = native(name, int(n_args))
    sys.modules[module.__name__] = module
    exec(compile(source, f"<{module.__name__}>", "exec"), names)
    function = names[source.removeprefix("def ").partition("(")[0]]
    return compile_callback(function, signature, home=__name__)

"""SciPy's compiled special functions, for kernels to call."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


@cache
def _symbol(name: str, n_args: int) -> str:
    """The exported version of the function that takes and returns doubles, if there is one."""
    wanted = f"double ({'double, ' * n_args}int __pyx_skip_dispatch)"
    for symbol, capsule in cython_special.__pyx_capi__.items():
        plain = symbol.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and _capsule_name(capsule).decode() == wanted:
            return symbol
    return ""


def has_native(name: str, n_args: int) -> bool:
    return bool(_symbol(name, n_args))


@cache
def native(name: str, n_args: int) -> Callable[..., Any]:
    """Linked by name, not by address, so that cached machine code stays valid."""
    address = get_cython_function_address(cython_special.__name__, _symbol(name, n_args))
    binding.add_symbol(f"ssm_dcc_{name}", address)
    signature = types.float64(*[types.float64] * n_args, types.intc)
    return types.ExternalFunction(f"ssm_dcc_{name}", signature)

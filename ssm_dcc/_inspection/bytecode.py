"""What a function's bytecode proves about it. When in doubt, each answer is the cautious one."""

import dis
from functools import lru_cache
from types import CodeType, MethodType
from typing import Any

_TRUTH_TESTS = ("TO_BOOL", "UNARY_NOT", "POP_JUMP")
_HARMLESS_CONTEXTS = {"errstate", "catch_warnings"}
_HIDDEN_ACCESS = {"locals", "vars", "eval", "exec", "currentframe", "_getframe"}


def ignores(method: Any, position: int) -> bool:
    """Whether an argument is at most tested for being the first time's: t == 0, or xp is None.

    Calling the method with a probe would not do, since pandas and `except` can hide its use.
    """
    code = getattr(method.__func__, "__code__", None) if isinstance(method, MethodType) else None
    return code is not None and _ignores(code, 1 + position)


@lru_cache(maxsize=256)
def _ignores(code: CodeType, position: int) -> bool:
    if position >= code.co_argcount or _HIDDEN_ACCESS & set(code.co_names):
        return False
    name = code.co_varnames[position]
    steps = list(dis.get_instructions(code))
    for k, step in enumerate(steps):
        # From Python 3.13, one instruction may handle two variables.
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if "FAST" in step.opname and name in names:
            loaded_last = "LOAD_FAST" in step.opname and name not in names[:-1]
            if not (loaded_last and _is_test(steps[k + 1 : k + 3], is_time=position == 1)):
                return False
    return name not in code.co_cellvars


def _is_test(steps: list[dis.Instruction], is_time: bool) -> bool:
    first = steps[0]
    second = steps[-1]
    if first.opname.startswith(_TRUTH_TESTS):
        return is_time or first.opname.endswith("NONE")
    constant = first.opname in ("LOAD_CONST", "LOAD_SMALL_INT")
    if is_time:
        return constant and first.argval == 0 and second.opname == "COMPARE_OP"
    return constant and first.argval is None and second.opname == "IS_OP"


@lru_cache(maxsize=256)
def catches_errors(code: CodeType) -> bool:
    """Whether it has a `try`, or a `with` that may hide an error, as `suppress` does."""
    names = [step.opname for step in dis.get_instructions(code)]
    n_with = names.count("WITH_EXCEPT_START")
    has_try = "SETUP_FINALLY" in names or names.count("PUSH_EXC_INFO") > n_with
    is_harmless = bool(_HARMLESS_CONTEXTS & set(code.co_names)) and "suppress" not in code.co_names
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return has_try or (n_with > 0 and not is_harmless) or any(map(catches_errors, inner))

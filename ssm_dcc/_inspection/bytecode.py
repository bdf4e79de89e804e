"""What a function's bytecode proves about it. When in doubt, each answer is the cautious one."""

import dis
import inspect
import itertools
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any

from ssm_dcc._inspection.reach import class_attributes, nested_code

_TRUTH_TESTS = ("TO_BOOL", "UNARY_NOT", "POP_JUMP")
_HARMLESS_CONTEXTS = {"errstate", "catch_warnings"}
_HIDDEN_ACCESS = {"locals", "vars", "eval", "exec", "currentframe", "_getframe"}
_ENTRY_POINTS = {
    "PX0", "PX", "PY", "simulate", "log_likelihoods", "residuals",
    "rvs", "logpdf", "logpmf", "dim", "dtype", "f", "finv", "logJac",
}  # fmt: skip
_INDIRECT_ACCESS = {
    "getattr", "vars", "locals", "eval", "exec", "attrgetter", "asdict", "astuple",
    "__dict__", "__getattr__", "__getattribute__",
}  # fmt: skip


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
def _catches_errors(code: CodeType) -> bool:
    """Whether it has a `try`, or a `with` that may hide an error, as `suppress` does."""
    names = [step.opname for step in dis.get_instructions(code)]
    n_with = names.count("WITH_EXCEPT_START")
    has_try = "SETUP_FINALLY" in names or names.count("PUSH_EXC_INFO") > n_with
    is_harmless = bool(_HARMLESS_CONTEXTS & set(code.co_names)) and "suppress" not in code.co_names
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return has_try or (n_with > 0 and not is_harmless) or any(map(_catches_errors, inner))


def calls(kind: type, caller: str, called: str) -> bool:
    """Whether one method names the other, itself or through further methods of the class."""
    named, waiting = set[str](), [caller]
    while waiting:
        method = waiting.pop()
        versions = (getattr(vars(base).get(method), "__code__", None) for base in kind.__mro__)
        new = {name for code in versions if code for name in _names_in(code)} - named
        named |= new
        waiting += new
    return called in named


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> frozenset[str]:
    """The attributes and globals that it reads, and its strings, which may serve as keys."""
    names = set()
    for step in (step for part in nested_code(code) for step in dis.get_instructions(part)):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR") or (
            step.opname == "LOAD_GLOBAL" and step.argval in _INDIRECT_ACCESS
        ):
            names.add(step.argval)
        elif step.opname == "LOAD_CONST":
            values = step.argval if isinstance(step.argval, tuple | frozenset) else [step.argval]
            names.update(value for value in values if isinstance(value, str))
    return frozenset(names)


@lru_cache(maxsize=1024)
def _looks_into_keywords(code: CodeType) -> bool:
    """Whether it does more with its `**kwargs` than pass them on."""
    if not code.co_flags & inspect.CO_VARKEYWORDS:
        return False
    has_varargs = bool(code.co_flags & inspect.CO_VARARGS)
    name = code.co_varnames[code.co_argcount + code.co_kwonlyargcount + has_varargs]
    steps = list(dis.get_instructions(code))
    return name in code.co_cellvars or any(
        "LOAD_FAST" in step.opname and step.argval == name and after.opname != "DICT_MERGE"
        for step, after in itertools.pairwise(steps)
    )


class Usage:
    """Which names a model's code can read, whatever the values of its parameters.

    A method counts only if the filter calls it, or other code that counts names it.
    """

    def __init__(self, reached: list[Any]) -> None:
        methods = {
            id(function): name
            for kind in reached
            if isinstance(kind, type)
            for name, function in class_attributes(kind).items()
            if isinstance(function, FunctionType) and not name.startswith("__")
        }
        functions = (f for f in reached if isinstance(f, FunctionType))
        waiting = {
            id(f): f for f in functions if f.__name__ != "__repr__"
        }  # A dataclass's has a `try`.
        kinds = (value if isinstance(value, type) else type(value) for value in reached)
        self.names: set[str] = {kind.__name__ for kind in kinds}
        self.catches_errors = False
        self.is_indirect = False
        """Whether the code may build a name as it runs, so that a name can be read unmentioned."""
        while live := [key for key in waiting if self._is_called(methods.get(key))]:
            for key in live:
                self._add(waiting.pop(key), is_builder=key not in methods)

    def _is_called(self, method: str | None) -> bool:
        return method is None or method in _ENTRY_POINTS or self.is_indirect or method in self.names

    def _add(self, function: FunctionType, is_builder: bool) -> None:
        code = function.__code__
        self.names |= _names_in(code)
        is_users = not str(function.__module__).startswith("particles.")
        self.catches_errors |= is_users and _catches_errors(code)
        if is_builder:  # A constructor or a function may use an argument without storing it.
            self.names.update(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
        is_indirect = bool(_INDIRECT_ACCESS & {*self.names, code.co_name})
        self.is_indirect |= is_indirect or _looks_into_keywords(code)

    def mentions(self, name: str) -> bool:
        return name in self.names

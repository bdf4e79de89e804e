"""Copies a model together with its code, so that the copy has globals of its own.

We can then change what a name such as `np` means to the copy. The user's own modules, and any
other thread that uses them, see nothing of it.
"""

import abc
import collections
import contextlib
import copy
import enum
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ssm_dcc._inspection.reach import SCALARS, Scope, attributes, global_names

_CONTAINERS = (list, dict, collections.OrderedDict, collections.defaultdict, collections.deque)


class Copier:
    """`substitute` sees each value first. What it changes is used as it is; the rest is copied.

    The copied code sees `builtins`. Without those, code is shared, and only data are copied.
    """

    def __init__(
        self, scope: Scope, substitute: Callable[[Any], Any], builtins: dict[str, Any] | None
    ) -> None:
        self._scope = scope
        self._substitute = substitute
        self._builtins = builtins
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._cells: dict[int, types.CellType] = {}
        self._unfinished: list[Callable[[], None]] = []

    def __call__(self, value: Any) -> Any:
        result = self._copy(value)
        # Code is filled in last, because a method and its class refer to each other.
        while self._unfinished:
            self._unfinished.pop()()
        return result

    def _copy(self, value: Any) -> Any:
        if type(value) in SCALARS:
            return value
        if id(value) not in self._copies:
            replacement = self._substitute(value)
            self._keep(value, self._rebuild(value) if replacement is value else replacement)
        return self._copies[id(value)][1]

    def _keep(self, original: Any, duplicate: Any) -> Any:
        self._copies[id(original)] = original, duplicate  # Keeps its id from being reused.
        return duplicate

    def _rebuild(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy(order="K")
        if isinstance(value, types.FunctionType | type | types.ModuleType):
            return self._code(value) if self._builtins else value
        if type(value) in _CONTAINERS:
            return self._fill(self._keep(value, copy.copy(value)))
        if type(value) is set:
            return set(value)
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_fields")):
            return tuple.__new__(self._copy(type(value)), map(self._copy, value))
        if isinstance(value, types.MethodType):
            return types.MethodType(self._copy(value.__func__), self._copy(value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self._copy(value.__func__))
        if type(value) is property:
            return property(*map(self._copy, (value.fget, value.fset, value.fdel)))
        if type(value) is functools.partial:
            function, args, keywords = map(self._copy, (value.func, value.args, value.keywords))
            return functools.partial(function, *args, **keywords)
        if isinstance(value, functools.cached_property | functools.partialmethod | np.vectorize):
            return self._instance(value)
        if self._scope.has_object(value) and not isinstance(value, enum.Enum):
            return self._instance(value)
        return value

    def _fill(self, container: Any) -> Any:
        keys = list(container) if isinstance(container, dict) else range(len(container))
        for key in keys:
            container[key] = self._copy(container[key])
        return container

    def _instance(self, value: Any) -> Any:
        kind = self._copy(type(value))
        try:
            base: Any = next((b for b in (dict, list) if isinstance(value, b)), object)
            duplicate = self._keep(value, base.__new__(kind))
        except TypeError:  # It extends a type written in C, whose contents we cannot copy.
            return value
        if base is not object:
            base.__init__(duplicate, self._fill(base(value)))
        instance_dict = getattr(value, "__dict__", {})
        for name, item in attributes(value).items():
            if name in instance_dict:
                vars(duplicate)[name] = self._copy(item)
            else:
                object.__setattr__(duplicate, name, self._copy(item))
        return duplicate

    def _code(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            is_plain = not issubclass(value, enum.Enum | BaseException)
            return self._class(value) if is_plain and self._scope.has_class(value) else value
        return _ModuleCopy(value, self) if self._scope.has_module(value.__name__) else value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """A library's function is copied only if it has a closure, which may wrap the user's."""
        is_in_scope = self._scope.has_function(function)
        if not is_in_scope and not function.__closure__:
            return function
        namespace = self.namespace(function.__globals__) if is_in_scope else function.__globals__
        cells = tuple(map(self._cell, function.__closure__ or ()))
        duplicate = types.FunctionType(function.__code__, namespace, function.__name__, None, cells)
        duplicate.__qualname__ = function.__qualname__

        def finish() -> None:
            duplicate.__defaults__ = self._copy(function.__defaults__)
            duplicate.__kwdefaults__ = self._copy(function.__kwdefaults__)
            vars(duplicate).update(self._fill(dict(vars(function))))
            if is_in_scope:
                for name in global_names(function.__code__):
                    if name in function.__globals__ and name not in namespace:
                        namespace[name] = self._copy(function.__globals__[name])

        self._unfinished.append(finish)
        return duplicate

    def namespace(self, original: dict[str, Any]) -> dict[str, Any]:
        """The private globals that stand for a module's. They hold only the names in use."""
        if id(original) not in self._namespaces:
            special = ("__name__", "__package__", "__file__", "__spec__")
            self._namespaces[id(original)] = {k: original[k] for k in special if k in original}
            self._namespaces[id(original)]["__builtins__"] = self._builtins
        return self._namespaces[id(original)]

    def _cell(self, cell: types.CellType) -> types.CellType:
        def finish() -> None:
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                self._cells[id(cell)].cell_contents = self._copy(cell.cell_contents)

        if id(cell) not in self._cells:
            self._cells[id(cell)] = types.CellType()
            self._unfinished.append(finish)
        return self._cells[id(cell)]

    def _class(self, kind: type) -> type:
        """Copies a class without running its metaclass, which may register it somewhere."""
        bases = tuple(map(self._copy, kind.__bases__))
        # `type` makes these anew, for slots and for `__dict__`.
        automatic = (types.MemberDescriptorType, types.GetSetDescriptorType)
        contents = {k: v for k, v in vars(kind).items() if not isinstance(v, automatic)}
        skeleton: dict[str, Any] = {
            k: contents.pop(k) for k in ("__module__", "__slots__", "__dict__") if k in contents
        }
        skeleton["__qualname__"] = kind.__qualname__
        contents.pop("_abc_impl", None)
        maker: Any = abc.ABCMeta if isinstance(kind, abc.ABCMeta) else type
        duplicate: type = maker.__new__(type(kind), kind.__name__, bases, skeleton)

        def finish() -> None:
            for name, value in contents.items():
                is_record = name.startswith("__dataclass") or name == "__annotations__"
                type.__setattr__(duplicate, name, value if is_record else self._copy(value))

        self._unfinished.append(finish)
        return duplicate


class _ModuleCopy:
    """One of the user's own modules, whose names are copied as they are asked for."""

    def __init__(self, module: types.ModuleType, copier: Copier) -> None:
        vars(self).update(_module=module, _copier=copier)

    def __getattr__(self, name: str) -> Any:
        namespace = self._copier.namespace(vars(self._module))
        if name not in namespace:
            namespace[name] = self._copier(getattr(self._module, name))
        return namespace[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self._copier.namespace(vars(self._module))[name] = value

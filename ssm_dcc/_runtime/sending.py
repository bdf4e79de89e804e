"""Sends a task, with the user's model in it, to another process."""

import pickle
import sys
import threading
import types
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle

from ssm_dcc._user_code import is_user_file

# What objects such as locks, open files and pointers raise when they are pickled or unpickled.
_PICKLING_ERRORS = (
    pickle.PickleError, AttributeError, ImportError, OSError, RuntimeError, TypeError, ValueError,
)  # fmt: skip
_REGISTRY = threading.Lock()


class NotSendableError(Exception):
    """The task cannot be pickled here, or cannot be unpickled by a worker."""


def _user_modules() -> set[types.ModuleType]:
    """A set, because one module may have two names: `multiprocessing` lists `__main__` twice."""
    modules = set()
    for module in list(sys.modules.values()):
        names = vars(module) if isinstance(module, types.ModuleType) else {}
        path = names.get("__file__")
        if isinstance(path, str) and names.get("__name__") in sys.modules and is_user_file(path):
            modules.add(module)
    return modules


def pack(task: Callable[[Any], Any]) -> bytes:
    """The user's own modules travel by value: a worker may be unable to import them."""
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = {m.__name__: m for m in _user_modules() if m.__name__ not in registered}
        for module in added.values():
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(task)
        except _PICKLING_ERRORS as error:
            raise NotSendableError(f"{type(error).__name__}: {error}") from error
        finally:
            for module in added.values():
                cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Callable[[Any], Any]:
    try:
        return cloudpickle.loads(packed)
    except _PICKLING_ERRORS as error:
        raise NotSendableError(f"on a worker, {type(error).__name__}: {error}") from None


def run_packed(packed: bytes, item: Any) -> Any:
    return _unpack(packed)(item)

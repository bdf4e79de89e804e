"""Runs a user's model file, and finds its model and its prior."""

import hashlib
import linecache
import sys
import tokenize
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ssm_dcc._errors import ModelError, suggestion, user_line
from ssm_dcc._model.model_class import is_model
from ssm_dcc._user_code import describe_line

MOST_MODEL_BYTES = 10**7


def split_name(spec: str) -> tuple[str, str]:
    """Splits MODEL.py:Name, where the path may have a colon of its own."""
    path, _, name = spec.rpartition(":")
    return (path, name) if path and name.isidentifier() else (spec, "")


def _run(path: Path) -> types.ModuleType:
    if not path.is_file():
        raise ValueError(f"There is no model file {str(path)!r}. Check the path.")
    if path.suffix != ".py" or path.stat().st_size > MOST_MODEL_BYTES:
        raise ValueError(
            f"{path} is not a .py file of under {MOST_MODEL_BYTES // 10**6} MB. "
            "Give the model file first, and then the data."
        )
    path = path.resolve()
    # Named by its content: the same in a resumed run, and never the name of another module.
    module = types.ModuleType(f"model_file_{hashlib.sha256(path.read_bytes()).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))  # Last, so that a file called particles.py hides nothing.
    linecache.checkcache(str(path))
    try:
        with tokenize.open(path) as file:
            exec(compile(file.read(), path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        where = describe_line(error.filename or str(path), error.lineno or 1)
        raise ModelError(f"The model file has a syntax error ({where}): {error.msg}.") from error
    except (Exception, SystemExit) as error:
        where = user_line(error) or path.name
        raise ModelError(
            f"The model file failed ({where}): {type(error).__name__}: {error}"
        ) from error
    return module


def _only_model(module: types.ModuleType, path: str) -> Any:
    classes = {v: k for k, v in vars(module).items() if isinstance(v, type) and is_model(v)}
    classes = {kind: k for kind, k in classes.items() if kind.__name__ != "StateSpaceModel"}
    defined_here = [kind for kind in classes if kind.__module__ == module.__name__]
    candidates = defined_here or list(classes)
    if len(candidates) > 1:
        names = ", ".join(classes[kind] for kind in candidates)
        raise ValueError(
            f"{path} has the models {names}. Choose one, as in {path}:{classes[candidates[-1]]}."
        )
    if not candidates:
        raise ValueError(
            f"{path} defines no class with PX0, PX and PY, or with simulate and log_likelihoods. "
            f"Add one, or name a function that builds the model, as in {path}:build."
        )
    return candidates[0]


def read_model_file(spec: str) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The model, each parameter's prior, and all the file's names. An instance needs no prior."""
    path, name = split_name(spec)
    names = vars(module := _run(Path(path).expanduser()))
    if name and name not in names:
        raise ValueError(f"{path} does not define `{name}`.{suggestion(name, names)}")
    model = names[name] if name else _only_model(module, path)
    prior = names.get("prior")
    if prior is None or (is_model(model) and not isinstance(model, type)):
        return model, {}, names
    if not isinstance(laws := getattr(prior, "laws", prior), Mapping):
        raise TypeError(
            f"`prior` in {path} must be a dict from name to distribution, or a StructDist."
        )
    return model, dict(laws), names

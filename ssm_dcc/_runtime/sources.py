"""The source files that a module's machine code may depend on.

A kernel inlines the functions and the constants that its module imports. So the key of its cache
entry covers that module, and every module of the package that it imports, however indirectly.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
"""The folder that holds the package."""
_IMPORT = re.compile(r"^ *from (ssm_dcc[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _path(module: str) -> Path:
    return ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _text(module: str) -> str:
    return _path(module).read_text(encoding="utf-8")


@cache
def _imports(module: str) -> set[str]:
    """A pattern finds them, because parsing would slow the start of every process."""
    found = set()
    for parent, names in _IMPORT.findall(_text(module)):
        if _path(parent).is_file():
            found.add(parent)
        else:
            found.update(f"{parent}.{name}" for name in re.findall(r"\w+", names))
    return {name for name in found if _path(name).is_file()}


@cache
def source_digest(module: str) -> str:
    reached = {module}
    waiting = [module]
    while waiting:
        new = _imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    return hashlib.sha256("".join(map(_text, sorted(reached))).encode()).hexdigest()

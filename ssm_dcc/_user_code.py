"""Tells the user's code from a library's, and names a line of it."""

import linecache
import os
import sys
import sysconfig
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent
_STANDARD_LIBRARY = {
    Path(sysconfig.get_path("stdlib")).resolve(),
    Path(sysconfig.get_path("platstdlib")).resolve(),
    Path(os.__file__).resolve().parent,
}


@cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The files and folders that an installer put here, as `pip install --target` does."""
    records = (path for path in folder.glob("*.dist-info/RECORD") if os.access(path, os.R_OK))
    lines = (line for path in records for line in path.read_text("utf-8").splitlines())
    return frozenset(line.partition(",")[0].partition("/")[0] for line in lines)


def _is_installed(path: Path) -> bool:
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    return any(
        part.parent in _STANDARD_LIBRARY or part.name in _installed_in(part.parent)
        for part in (path, *path.parents)
    )


@cache
def is_user_file(filename: str) -> bool:
    path = Path(filename)
    if PACKAGE in path.parents:
        return path.parent.name == "models"
    if filename.startswith("<"):  # Code with no file, such as a cell of a notebook.
        return not filename.startswith("<frozen")
    return path.suffix != ".pyx" and not _is_installed(path) and not _is_installed(path.resolve())


def _source_name(filename: str) -> str:
    """The file's name, or the cell's, for code that IPython has compiled."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    name_cell = getattr(getattr(shell, "compile", None), "format_code_name", None)
    cell = name_cell(filename) if name_cell else None
    return f"cell {cell[1]}" if cell else Path(filename).name


def describe_line(filename: str, number: int) -> str:
    text = linecache.getline(filename, number).strip()
    return f"{_source_name(filename)}, line {number}" + (f": `{text}`" if text else "")


def definition_line(function: object) -> str:
    code = getattr(function, "__code__", None)
    return describe_line(code.co_filename, code.co_firstlineno) if code else ""

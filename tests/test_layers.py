"""Imports point up the table of layers in docs/development.md, and never form a circle."""

import ast
import collections
import functools
import graphlib
import re

from tests.helpers import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "ssm_dcc").rglob("*.py")
    if path.stem not in ("__init__", "__main__")
}


@functools.cache
def imports_of(module):
    """Wherever they stand: an import inside a function hides a circle, and does not remove it."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names & set(MODULES)


def test_no_import_points_down():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / "development.md").read_text(), re.M)
    layers = re.findall(r"`(\w+)`", " ".join(rows))

    def depth(module):
        return layers.index(module.split(".")[1])

    assert not [(m, other) for m in MODULES for other in imports_of(m) if depth(other) > depth(m)]


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: imports_of(module) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES)


def test_no_folder_holds_more_than_fifteen_modules():
    sizes = collections.Counter(path.parent for path in MODULES.values())
    assert max(sizes.values()) <= 15, sizes.most_common(1)

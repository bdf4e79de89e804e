"""Writes the Numba source of a function of the state, for a few lanes at a time.

A lane is a data set, a draw of the parameters or a particle. Each array is (position, lane), and
each lane has its own constants. The stride is fixed, so that LLVM can tell the arrays' rows apart
and vectorise a loop with many outputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from numba import types

from ssm_dcc._compiler import linking
from ssm_dcc._compiler.graph import PARTICLE, Graph

LANES = 16
OUTPUTS = ("value", "first", "second")
_SIGNATURE = types.void(*[types.int64] * 3, *[types.CPointer(types.float64)] * 6)
_ARGUMENTS = "n, fixed, varying, constants, x, normal, value, first, second"

Outputs = Mapping[tuple[str, int], int]
"""The node for each position of each of the arrays in `OUTPUTS`."""
Slots = Mapping[int, tuple[str, int]]
"""For each node that is free of the state: "fixed" or "varying", and its place among those."""


@dataclass(frozen=True)
class LaneKernel:
    source: str

    @cached_property
    def address(self) -> int:
        return linking.address(self.source, _SIGNATURE)


def given_nodes(graph: Graph, outputs: list[int]) -> list[int]:
    """The nodes that are free of the state and of its noise, and that `outputs` read directly."""
    used = [arg for k in graph.ancestors(outputs, ~PARTICLE) for arg in graph.nodes[k].args]
    return [k for k in dict.fromkeys([*used, *outputs]) if not graph.nodes[k].depends & PARTICLE]


def lane_kernel(name: str, graph: Graph, outputs: Outputs, slots: Slots) -> LaneKernel:
    """The graph's leaves are `x` and `normal`."""
    nodes = list(outputs.values())
    names: dict[int, str] = {}
    lines = []
    for index in given_nodes(graph, nodes):
        table, place = slots[index]
        names[index] = f"c{len(names)}"
        lines.append(f"{names[index]} = constants[({table} + {place}) * {LANES} + i]")
    for index in graph.ancestors(nodes, ~PARTICLE):
        op, args, label, _ = graph.nodes[index]
        names[index] = f"v{len(names)}"
        if op in ("x", "normal"):
            lines.append(f"{names[index]} = {op}[{label} * {LANES} + i]")
        else:
            lines += linking.assignment(names[index], op, [names[arg] for arg in args])
    for (array, place), index in outputs.items():
        lines.append(f"{array}[{place} * {LANES} + i] = {names[index]}")
    body = "\n        ".join(["for i in range(n):", *(lines or ["pass"])])
    return LaneKernel(f"def {name}({_ARGUMENTS}):\n    {body}\n")

"""Reads a step's graph as an affine function of the state and of normal noise, if it is one."""

from typing import TypeAlias

from ssm_dcc._compiler.graph import PARTICLE, Graph
from ssm_dcc._errors import UnsupportedError

AffineForm: TypeAlias = dict[tuple[str, int], int]
"""The node of each input's coefficient."""
OFFSET = ("offset", 0)
_LINEAR = ("add", "subtract", "negative", "positive")
_SELECTIONS = ("where", "choose")


def not_linear() -> UnsupportedError:
    error = UnsupportedError("The model is not linear and Gaussian")
    error.holds_for_plain_numbers = True
    return error


def affine_forms(graph: Graph, outputs: list[int], state: str) -> list[AffineForm]:
    zero = graph.constant(0.0)
    one = graph.constant(1.0)
    forms: dict[int, AffineForm] = {}

    def form(index: int) -> AffineForm:
        return forms.get(index) or {OFFSET: index}

    for index in graph.ancestors(outputs, given=~PARTICLE):
        op, args, label, _ = graph.nodes[index]
        varying = [arg in forms for arg in args]
        if op in (state, "normal"):
            forms[index] = {("normal" if op == "normal" else "state", label): one}
        elif op in _LINEAR or (op in _SELECTIONS and not varying[0]):
            selector, terms = (args[:1], args[1:]) if op in _SELECTIONS else ((), args)
            keys = dict.fromkeys(key for term in terms for key in form(term))
            forms[index] = {
                key: graph.apply(op, *selector, *(form(term).get(key, zero) for term in terms))
                for key in keys
            }
        elif (op == "multiply" and not all(varying)) or (op == "divide" and not varying[1]):
            term, factor = args if varying[0] else args[::-1]
            forms[index] = {key: graph.apply(op, c, factor) for key, c in forms[term].items()}
        else:
            raise not_linear()
    return [form(index) for index in outputs]

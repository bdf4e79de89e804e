"""Writes a repaired model as Python: one subclass, and its prior."""

import linecache
import re
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

from ssm_dcc import distributions
from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.change import AddedState, Change, fresh, quoted
from ssm_dcc._diagnosis.faults import FAULTS
from ssm_dcc._diagnosis.parent import Parent
from ssm_dcc._diagnosis.prior_text import prior_text

WIDTH = 100
ARGUMENTS = {"PX0": "", "PX": "t, xp", "PY": "t, xp, x"}
_CALL_OF_PARENT = re.compile(r"^(\s*(\w+ = |return )(standardised\()?)super\(\)")
_IMPORTS = {
    "np": "import numpy as np",
    "dists": "from particles import distributions as dists",
    "StateSpaceModel": "from particles.state_space_models import StateSpaceModel",
    "stats": "from scipy import stats",
}


def class_name(parent: Parent) -> str:
    return "RepairedAgain" if parent.name == "Repaired" else "Repaired"


def _indented(lines: Sequence[str]) -> list[str]:
    return [line and f"    {line}" for line in lines]


def _mentions(lines: Sequence[str], name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){name}\b", "\n".join(lines)))


def _call(start: str, arguments: Sequence[str], end: str = ")", indent: int = 8) -> list[str]:
    line = start + ", ".join(arguments) + end
    if indent + len(line) <= WIDTH:
        return [line]
    lines = []
    for argument in arguments:
        head, _, rest = argument.partition("(loc=")
        if rest and indent + len(argument) + 5 > WIDTH:
            parts = f"loc={rest[:-1]}".replace(", scale=", "\nscale=", 1).split("\n")
            is_plain = not head.startswith("*")
            lines += _call(f"{head}(", parts, "),", WIDTH) if is_plain else [f"{argument},"]
        else:
            lines.append(f"{argument},")
    return [start, *_indented(lines), end]


def _comment(candidate: Candidate) -> str:
    repair = candidate.repair
    when = candidate.when or ("these times" if len(repair.rows) > 1 else "one time")
    text = FAULTS[repair.fault].words(repair, "", when).change
    return "# " + "".join(c if c.isprintable() else " " for c in text[0].upper() + text[1:]) + "."


def _laws_of(state: AddedState, text: str) -> str:
    return f"*[{text} for k in range({state.size})]" if state.size else text


def _unpacked(parent: Parent, whole: Change, state: str, used: Sequence[str]) -> list[str]:
    """Parts the `state` into the parent's own, and those additions that the lines use."""
    if memory := whole.memory:
        is_used = _mentions(used, memory.name)
        own = f"{state} = {state} // {memory.size}"
        return [f"{memory.name} = {state} % {memory.size}"] * is_used + [own]
    if not whole.states:
        return []
    assert parent.state is not None
    lines, start = [], parent.width
    for added in whole.states:
        columns = f"{start}:{start + added.size}" if added.size else start
        lines += [f"{added.name} = {state}[:, {columns}]"] * _mentions(used, added.name)
        start += added.size or 1
    own = f"{state}[:, :{parent.width}]" if parent.state.shape else f"{state}[:, 0]"
    cast = {"f": "", "b": ".astype(bool)"}.get(parent.state.kind, ".astype(int)")
    return [*lines, f"{state} = {own}{cast}"]


def _method(parent: Parent, repairs: Sequence[Candidate], law: str) -> list[str]:
    whole = sum((each.change for each in repairs), Change())
    own = [each for each in repairs if each.repair.law == law]
    is_enlarged = bool(whole.states or whole.memory)
    if not own and not is_enlarged and parent.form != "function":
        return []
    edits = [line for each in own for line in (_comment(each), *each.change.lines)]
    part = "initial" if law == "PX0" else "transition"
    ending = ["return law"]
    if law != "PY" and whole.memory:
        arguments = ["law", getattr(whole.memory, part), f"size={whole.memory.size}"]
        ending = _call("return paired(", arguments)
    elif law != "PY" and whole.states:
        laws = [_laws_of(state, getattr(state, part)) for state in whole.states]
        ending = _call("return joined(", ["law", *laws])
    code = [line for line in edits + ending if not line.startswith("#")]
    body = [] if law == "PX0" else _unpacked(parent, whole, "xp" if law == "PX" else "x", code)
    if law == "PY" and is_enlarged and (parent.py_reads_xp or _mentions(code, "xp")):
        body += ["if xp is not None:", *_indented(_unpacked(parent, whole, "xp", []))]
    if law == "PX" and parent.px0_calls_px:
        body[:0] = ["if t <= 0:  # The call is from PX0.", "    return super().PX(t, xp)"]
    body += [f"law = super().{law}({ARGUMENTS[law]})", *edits]
    if ending == ["return law"] and body[-1].startswith("law = "):
        ending = [body.pop().replace("law = ", "return ", 1)]
    body += ending
    if parent.form == "function":
        body = [_CALL_OF_PARENT.sub(r"\1self.parent", line) for line in body]
    signature = ", ".join(filter(None, ["self", ARGUMENTS[law]]))
    return [f"def {law}({signature}):", *_indented(body)]


def _constructor(parent: Parent, whole: Change) -> list[str]:
    """It keeps the new parameters, and hands the parent only what that takes."""
    if parent.form == "attributes":
        return []
    if parent.form == "instance":
        body = [f"vars(self).update(vars({parent.name}), **keywords)"]
        return ["def __init__(self, **keywords):", *_indented(body)]
    passed = [name for name in parent.keywords or () if name in parent.given]
    # With no `**`, it is not given what it has no use for. A column may have any name.
    rest = fresh("columns" if passed else "keywords", {*passed, parent.name})
    has_rest = parent.keywords is None or not set(whole.columns) <= set(passed)
    named = [*passed, *whole.parameters, *[f"{whole.past}=None"] * bool(whole.past)]
    arguments = ["self", *["*"] * bool(named), *named, *[f"**{rest}"] * has_rest]
    body = [f"self.{name} = {name}" for name in whole.parameters]
    for name in whole.columns:
        value = name if name in passed else f"{rest}[{quoted(name)}]"
        body.append(f"{parent.column(name)} = {value}")
    if whole.past:
        body += [f"if {whole.past} is not None:", f"    self.{whole.past} = {whole.past}"]
    handed = [f"**{rest}"] if parent.keywords is None else [f"{name}={name}" for name in passed]
    start = f"self.parent = {parent.name}(" if parent.form == "function" else "super().__init__("
    return [*_call("def __init__(", arguments, "):", 4), *_indented([*body, *_call(start, handed)])]


def _attributes(parent: Parent, whole: Change) -> list[str]:
    lines = []
    if whole.past:
        lines.append(f"{whole.past} = ssm_dcc.Past()  # In plain `particles`, pass the data here.")
    names = list(parent.state_names)
    if whole.memory and names:
        size = whole.memory.size
        names = [f"{name}, {whole.memory.name} {k}" for name in names for k in range(size)]
    elif whole.states:
        plain = [f"x[{j}]" for j in range(parent.width)] if parent.width > 1 else ["x"]
        names = names if len(names) == parent.width else plain
        for state in whole.states:
            names += [f"{state.name}[{k}]" for k in range(state.size)] or [state.name]
    if names and (whole.memory or whole.states or parent.form == "function"):
        lines += _call(
            "state_names = (", [quoted(name) for name in names], ",)"[len(names) > 1 :], 4
        )
    return lines


def subclass(parent: Parent, repairs: Sequence[Candidate]) -> list[str]:
    whole = sum((each.change for each in repairs), Change())
    base = {"function": "StateSpaceModel", "instance": f"type({parent.name})"}
    blocks = [_attributes(parent, whole), _constructor(parent, whole)]
    blocks += [_method(parent, repairs, law) for law in ARGUMENTS]
    body = [line for block in blocks if block for line in (*block, "")][:-1]
    head = f"class {class_name(parent)}({base.get(parent.form, parent.name)}):"
    head += "  # Here, model is the one that you passed." * (parent.name == "model")
    return [head, *_indented(body or ['"""No repair was worth keeping."""'])]


def write(parent: Parent, repairs: Sequence[Candidate], prior: Mapping[str, Any] | None) -> str:
    """With no `prior`, the user's own is taken from a variable of that name."""
    added = {k: p.prior for each in repairs for k, p in each.change.parameters.items()}
    laws = {name: prior_text(name, law) for name, law in (prior or {}).items()} | added
    entries = [f"{quoted(name)}: {text}," for name, text in laws.items()]
    start = "prior = prior | {" if prior is None else "prior = {"
    lines = [*subclass(parent, repairs), "", "", start, *_indented(entries), "}"]
    code = [line for line in lines if not line.lstrip().startswith("#")]
    imports = [line for name, line in _IMPORTS.items() if _mentions(code, name)]
    own = ["import ssm_dcc"] * _mentions(code, "ssm_dcc")
    if edits := [name for name in distributions.__all__ if _mentions(code, name + r"(?=\()")]:
        own.append(f"from ssm_dcc.distributions import {', '.join(edits)}")
    blocks = ["\n".join(block) for block in (imports, own) if block]
    return "\n\n\n".join(filter(None, ["\n\n".join(blocks), "\n".join(lines)])) + "\n"


def run(source: str, parent: Parent, model: Any, prior: Mapping[str, Any]) -> tuple[Any, Any]:
    """The class and the prior that the `source` defines, given the user's."""
    name = f"repaired_{sha256(source.encode()).hexdigest()[:12]}"
    linecache.cache[f"<{name}>"] = len(source), None, source.splitlines(keepends=True), f"<{name}>"
    names = {"__name__": name, parent.name: model, "prior": dict(prior)}
    exec(compile(source, f"<{name}>", "exec", dont_inherit=True), names)
    return names[class_name(parent)], names["prior"]

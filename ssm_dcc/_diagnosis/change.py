"""A change to a model, as the lines that a subclass adds to it."""

import keyword
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np

LONGEST_NAME = 24


class Parameter(NamedTuple):
    prior: str
    """As Python text."""
    start: Any
    """A first guess, at which the model is about the same as before."""


class AddedState(NamedTuple):
    """A further component of the state, with its laws as Python text."""

    name: str
    initial: str
    transition: str
    size: int = 0
    """If it is not zero, the state is an array, and the laws are those of its entry `k`."""


class Memory(NamedTuple):
    """What a finite chain remembers beside its state, as `distributions.paired` takes it."""

    name: str
    size: int
    initial: str
    transition: str


@dataclass(frozen=True)
class Change:
    lines: tuple[str, ...] = ()
    """They edit `law`, which the parent's method has returned."""
    parameters: dict[str, Parameter] = field(default_factory=dict)
    states: tuple[AddedState, ...] = ()
    memory: Memory | None = None
    columns: tuple[str, ...] = ()
    """The covariates that the lines read."""
    past: str = ""
    """The attribute through which they read earlier observations, if they do."""
    is_by_hand: bool = False
    """Whether it is to a law of the user's own. No lines can make it, so it is not refitted."""

    def __add__(self, other: "Change") -> "Change":
        return Change(
            self.lines + other.lines,
            self.parameters | other.parameters,
            tuple(dict.fromkeys(self.states + other.states)),
            self.memory or other.memory,
            tuple(dict.fromkeys(self.columns + other.columns)),
            self.past or other.past,
            self.is_by_hand or other.is_by_hand,
        )

    @property
    def n_parameters(self) -> int:
        return sum(np.size(parameter.start) for parameter in self.parameters.values())

    @property
    def names(self) -> set[str]:
        names = {*self.parameters, *(state.name for state in self.states)}
        return names | {self.memory.name} if self.memory else names


def identifier(text: str) -> str:
    """A plain name that recalls the user's text, and holds nothing else of it."""
    # Python reads names in this form, so two spellings of one letter cannot come apart.
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text.lower()))
    name = "_".join(word for word in words if f"_{word}".isidentifier())[:LONGEST_NAME].strip("_")
    return name if name.isidentifier() else f"column_{name}".strip("_")


def fresh(name: str, taken: Container[str]) -> str:
    """The name, with a number if it is taken."""
    return next(k for k in chain([name], map(f"{name}_{{}}".format, count(2))) if k not in taken)


def attribute(name: str) -> str:
    """Python that reads this attribute of the model, whatever its name holds."""
    is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name) and name[0] != "_"
    is_plain = is_plain and not keyword.iskeyword(name)
    return f"self.{name}" if is_plain else f"getattr(self, {quoted(name)})"


def quoted(text: str) -> str:
    literal = repr(str(text))
    return literal if '"' in literal or "'" in literal[1:-1] else f'"{literal[1:-1]}"'


def rounded(value: float, digits: int = 1) -> str:
    return repr(float(f"{value:.{digits}g}")).removesuffix(".0")


def bare(text: str) -> str:
    """Without the brackets that `centred` may have put around it."""
    return text[1:-1] if text.startswith("(") else text


def centred(text: str, centre: float, spread: float) -> tuple[str, float]:
    """The text less a round number near the `centre`, and that number."""
    decimals = 1 - int(np.floor(np.log10(spread) + 0.3)) if spread > 0 else 0
    centre = round(centre, decimals) if abs(centre) > spread / 4 else 0.0
    if not centre:
        return text, 0.0
    return f"({text} {'-' if centre > 0 else '+'} {rounded(abs(centre), 15)})", centre


def normal(scale: float, size: int = 0) -> Parameter:
    prior = f"stats.norm(0, {rounded(scale)})"
    return Parameter(f"[{prior}] * {size}", np.zeros(size)) if size else Parameter(prior, 0.0)


def positive(scale: float, start: float) -> Parameter:
    return Parameter(f"stats.halfnorm(scale={rounded(scale)})", start)


def share(start: float) -> Parameter:
    return Parameter("stats.uniform(0, 1)", start)


def correlation(start: float) -> Parameter:
    return Parameter("stats.uniform(-1, 2)", start)


def autoregression(name: str, sd: str, rho: str) -> AddedState:
    """A stationary one, whose two parameters have these names."""
    law = f"dists.Normal(loc=self.{rho} * {name}, scale=self.{sd} * np.sqrt(1 - self.{rho}**2))"
    return AddedState(name, f"dists.Normal(scale=self.{sd})", law)

"""Writes a parameter's prior as Python, if it is of a kind that a few numbers define."""

import inspect
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import stats

from ssm_dcc._diagnosis.change import quoted

MOST_NUMBERS = 400


def prior_text(name: str, law: Any) -> str:
    """Any other kind is taken from the user's own `prior`."""
    return _text(law) or f'getattr(prior, "laws", prior)[{quoted(name)}]'


def _text(law: Any) -> str | None:
    if isinstance(law, list | tuple):
        parts = [text for entry in law if (text := _text(entry))]
        if len(parts) < len(law):
            return None
        return f"[{parts[0]}] * {len(parts)}" if len(set(parts)) == 1 else f"[{', '.join(parts)}]"
    family = getattr(law, "dist", None)
    name = getattr(family, "name", "")
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        is_scipys = type(getattr(stats, name, None)) is type(family)
        return _call(f"stats.{name}", law.args, law.kwds) if is_scipys else None
    if type(law) is type(stats.dirichlet([1, 1])):
        return _call("stats.dirichlet", [law.alpha], {})
    if type(law) is type(stats.multivariate_normal()):
        return _call("stats.multivariate_normal", [law.mean, law.cov], {})
    if getattr(dists, type(law).__name__, None) is type(law):
        return _of_particles(law)
    return None


def _of_particles(law: Any) -> str | None:
    """Such a law keeps its arguments under their own names."""
    parameters = inspect.signature(type(law)).parameters.values()
    if not all(hasattr(law, parameter.name) for parameter in parameters):
        return None
    function = f"dists.{type(law).__name__}"
    *named, last = parameters
    if last.kind == last.VAR_POSITIONAL:
        return _call(
            function, [*(getattr(law, k.name) for k in named), *getattr(law, last.name)], {}
        )
    return _call(function, [], {k.name: getattr(law, k.name) for k in parameters})


def _number(value: Any) -> str | None:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.size > MOST_NUMBERS:
        return None
    if array.dtype.kind == "f":  # A difference such as 0.7 - 0.3 has stray last digits.
        array = np.vectorize(lambda value: float(f"{value:.15g}"), otypes=[float])(array)
    text = repr(array.tolist()).replace("inf", "np.inf")
    return f"np.array({text})" if array.ndim else text


def _call(function: str, values: Any, keywords: dict[str, Any]) -> str | None:
    given = [*(("", value) for value in values), *((f"{k}=", v) for k, v in keywords.items())]
    arguments = []
    for keyword, value in given:
        if (text := _text(value) if hasattr(value, "rvs") else _number(value)) is None:
            return None
        arguments.append(keyword + text)
    return f"{function}({', '.join(arguments)})"

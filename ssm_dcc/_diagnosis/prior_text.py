"""Writes a parameter's prior as Python, if it is of a kind that a few numbers define."""

from typing import Any

import numpy as np
from particles import distributions as dists
from scipy import stats

from ssm_dcc._diagnosis.change import quoted
from ssm_dcc._laws.base import Family
from ssm_dcc._laws.recognise import law_of

MOST_NUMBERS = 30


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
    if type(law).__module__ == dists.__name__ and isinstance(known := law_of(law), Family):
        return _call(f"dists.{type(law).__name__}", [], {k: getattr(law, k) for k in known.rules})
    return None


def _call(function: str, values: Any, keywords: dict[str, Any]) -> str | None:
    arguments = []
    for keyword, value in [
        *(("", v) for v in values),
        *((f"{k}=", v) for k, v in keywords.items()),
    ]:
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or array.size > MOST_NUMBERS:
            return None
        text = repr(array.tolist()).replace("inf", "np.inf")
        arguments.append(keyword + (f"np.array({text})" if array.ndim else text))
    return f"{function}({', '.join(arguments)})"

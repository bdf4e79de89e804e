"""Digests of what a run depends on, by which a checkpoint knows its own run."""

from typing import Any

import ssm_dcc
from ssm_dcc._engines.base import Problem
from ssm_dcc._engines.behaviour import behaves_alike, behaviour_of
from ssm_dcc._inspection.fingerprint import fingerprint
from ssm_dcc._inspection.reach import Scope
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._types import Array


def identity(
    model: Any, fixed: dict[str, Any], data: Any, prior: dict[str, Any], draws: Any, settings: Any
) -> dict[str, str]:
    scope = Scope(model)
    return {
        "data": fingerprint(data, scope),
        "model": fingerprint([model, dict(sorted(fixed.items()))], scope),
        "prior or draws": fingerprint([prior, draws], scope),
        "settings or seed": fingerprint(settings, scope),
        "version of ssm_dcc": ssm_dcc.__version__,
    }


def check_behaviour(checkpoint: Checkpoint, problem: Problem, data: Array) -> None:
    """A fingerprint cannot see a library, a file or the environment, but their effect shows."""
    now = behaviour_of(problem.build, problem.theta, data)
    if stored := checkpoint.get("behaviour"):
        if not behaves_alike(stored["summary"], now):
            raise checkpoint.refusal("model, which now gives other numbers")
    elif now is not None and behaves_alike(now, behaviour_of(problem.build, problem.theta, data)):
        checkpoint.put("behaviour", {"summary": now})

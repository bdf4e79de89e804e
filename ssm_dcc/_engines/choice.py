"""Picks the best engine that can run a model."""

from contextlib import suppress

from ssm_dcc._engines.base import Engine, Problem
from ssm_dcc._engines.compiled import CompiledEngine
from ssm_dcc._engines.forward import ForwardEngine
from ssm_dcc._engines.kalman import KalmanEngine
from ssm_dcc._engines.latent_free import LatentFreeEngine
from ssm_dcc._engines.plain import PlainEngine
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.model import is_state_space


def _exact(problem: Problem) -> Engine:
    with suppress(UnsupportedError):
        return ForwardEngine(problem)
    try:
        return KalmanEngine(problem)
    except UnsupportedError as error:
        raise UnsupportedError(
            "The exact engine needs finitely many states or a linear Gaussian model, with no "
            f"random numbers or changes of its own. Here: {error.reason}",
            'Use engine="auto".',
        ) from None


def choose_engine(name: str, problem: Problem) -> Engine:
    if not is_state_space(problem.build(**problem.theta)):
        if name not in ("auto", "exact"):
            raise UnsupportedError(
                f"The {name} engine filters a latent state, and this model has none",
                'Use engine="auto".',
            )
        return LatentFreeEngine(problem)
    if name == "numpy":
        return PlainEngine(problem)
    if name != "auto":
        return _exact(problem) if name == "exact" else CompiledEngine(problem)
    engine: Engine
    try:
        engine = _exact(problem)
    except UnsupportedError:
        try:
            engine = CompiledEngine(problem)
        except UnsupportedError as error:
            engine = PlainEngine(problem, batched=False)
            engine.notes.insert(0, f"The model ran on the slower NumPy engine. {error}")
            return engine
    if problem.theta and not engine.frees_gil:  # It looks at the model anew for each draw.
        engine.fallback = PlainEngine(problem, batched=False)
    return engine

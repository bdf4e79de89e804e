"""The one place that decides which engine runs."""

from collections.abc import Callable
from typing import TypeVar

from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.gaussian.engine import KalmanEngine
from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.latent_free import LatentFreeEngine
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._engines.particle.numpy_filter import NumpyEngine
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.jit import numba_notes
from ssm_dcc._tracing.programs import Traces

Answer = TypeVar("Answer")
_CANDIDATES: dict[str, list[Callable[[Traces], Engine]]] = {
    "auto": [ForwardEngine, KalmanEngine, CompiledEngine, NumpyEngine],
    "exact": [ForwardEngine, KalmanEngine],
    "compiled": [CompiledEngine],
    "numpy": [NumpyEngine],
}


def run_on_best_engine(name: str, spec: ModelSpec, work: Callable[[Engine], Answer]) -> Answer:
    """If an engine fails for any value of the parameters, all the work starts again on the next.

    So one engine made the whole answer, and it is the one that the answer names.
    """
    if not is_state_space(spec.example):
        if name not in ("auto", "exact"):
            raise UnsupportedError(
                f"The {name} engine filters a latent state, and this model has none",
                'Use engine="auto".',
            )
        plain = LatentFreeEngine(spec)
        plain.notes += numba_notes()
        return work(plain)
    traces = Traces(spec)
    refusals = list[UnsupportedError]()
    given_up = list[str]()
    for candidate in _CANDIDATES[name]:
        engine = None
        try:
            engine = candidate(traces)
            if refusals and isinstance(engine, NumpyEngine):
                engine.notes.insert(0, f"The model ran on the slower NumPy engine. {refusals[-1]}")
                given_up = [note.removesuffix(f" {refusals[-1]}") for note in given_up]
            engine.notes += [*given_up, *numba_notes()]
            return work(engine)
        except UnsupportedError as error:
            refusals.append(error)
            if engine:
                given_up = [
                    f"Some values of the parameters cannot run on the {engine.name} engine, so "
                    f"none did. {error}"
                ]
    if name != "exact":
        raise refusals[-1]
    raise UnsupportedError(
        "The exact engine needs finitely many states or a linear Gaussian model, with no "
        f"random numbers or changes of its own. Here: {refusals[-1].reason}",
        'Use engine="auto".',
    )

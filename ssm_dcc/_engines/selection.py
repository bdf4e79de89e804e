"""Finds the first engine that takes a model. `choice` settles what only a run can tell."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from ssm_dcc._engines.choice import Engines
from ssm_dcc._engines.finite.count_engine import CountEngine
from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.finite.truncation import CountError, CutTooLowError
from ssm_dcc._engines.gaussian.engine import KalmanEngine
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.guided.moments.engine import MomentEngine
from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.latent_free import LatentFreeEngine
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._engines.particle.deterministic import DeterministicEngine
from ssm_dcc._engines.particle.numpy_filter import NumpyEngine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.jit import numba_notes
from ssm_dcc._tracing.programs import Traces

Answer = TypeVar("Answer")
_CANDIDATES: dict[str, list[Callable[[Traces], Engine]]] = {
    "auto": [
        ForwardEngine,
        KalmanEngine,
        DeterministicEngine,
        CountEngine.lowest,
        CompiledEngine,
        NumpyEngine,
    ],
    "exact": [ForwardEngine, KalmanEngine, DeterministicEngine, CountEngine.lowest],
    "guided": [GuidedEngine, MomentEngine],
    "compiled": [CompiledEngine],
    "numpy": [NumpyEngine],
}


def run_on_best_engine(name: str, spec: ModelSpec, work: Callable[[Engines], Answer]) -> Answer:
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
        return work(Engines(plain))
    traces = Traces(spec)
    refusals = list[UnsupportedError]()
    abandoned: tuple[Engine, UnsupportedError] | None = None
    waiting = list(_CANDIDATES[name])
    while waiting:
        engine, candidate = None, waiting.pop(0)
        try:
            engine = candidate(traces)
            cause = str(refusals[-1]) if refusals and candidate is NumpyEngine else ""
            if cause:
                engine.notes.insert(0, f"The model ran on the slower NumPy engine. {cause}")
            if abandoned:
                engine.notes.append(_abandoned_note(*abandoned, already_said=cause))
            engine.notes += [*numba_notes(), *_proposal_notes(engine)]
            if name == "auto" and candidate is CompiledEngine:
                return _on_bootstrap_or_guided(engine, work)
            return work(Engines(engine))
        except CutTooLowError as error:
            waiting.insert(0, partial(CountEngine.lowest, above=error.cut))
        except UnsupportedError as error:
            refusals.append(error)
            if engine:
                abandoned = engine, error
    if name != "exact":
        raise refusals[-1]
    cause = str(refusals[-1 if isinstance(refusals[-1], CountError) else -2].reason)
    raise UnsupportedError(
        "The exact engine needs finitely many states, one small count, a linear Gaussian model or "
        "a state with no noise, with no random numbers or changes of its own. "
        f"Here: {cause}",
        'Use engine="auto".',
    )


def _abandoned_note(engine: Engine, error: UnsupportedError, already_said: str) -> str:
    note = f"Some values of the parameters cannot run on the {engine.name} engine, so none did."
    return note if str(error) == already_said else f"{note} {error}"


def _on_bootstrap_or_guided(bootstrap: Engine, work: Callable[[Engines], Answer]) -> Answer:
    engines = Engines(bootstrap, may_switch=True)
    try:
        return work(engines)
    except UnsupportedError as error:
        if not engines.has_tried_guided:
            raise
        bootstrap.notes.append(
            f"The guided filters cannot run some values of the parameters. {error}"
        )
    return work(Engines(bootstrap))


def smoothing_engines(engine: Engine) -> Iterator[Engine]:
    """The engines that can run this one's model, those with the most accurate paths first."""
    traces = Traces(engine.spec)
    kinds = [ForwardEngine, KalmanEngine, GuidedEngine, DeterministicEngine, CompiledEngine]
    if isinstance(engine, ForwardEngine | KalmanEngine):
        kinds = []
    if isinstance(engine, MomentEngine):
        kinds = [MomentEngine, CompiledEngine]
    for kind in kinds:
        try:
            yield engine if type(engine) is kind else kind(traces)
        except UnsupportedError:
            continue
    yield engine


def as_forward_engine(engine: Engine) -> ForwardEngine | None:
    """The model's forward engine, if it has finitely many states, whichever engine runs it."""
    if engine.is_exact:
        return engine if type(engine) is ForwardEngine else None
    try:
        return ForwardEngine(Traces(engine.spec))
    except (ModelError, UnsupportedError):
        return None


def _proposal_notes(engine: Engine) -> list[str]:
    """The base class has the method too, and the models of `particles` are not the user's own."""
    method = getattr(engine.spec.example, "proposal", None)
    home = getattr(method, "__module__", None) or ""
    if engine.is_exact or not callable(method) or home.startswith("particles."):
        return []
    return [
        "The model's `proposal` methods are not used. The likelihood does not depend on them, and "
        "the guided engine derives its own from PX and PY."
    ]

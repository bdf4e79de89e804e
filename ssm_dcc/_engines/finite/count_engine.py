"""The exact engine for a state that is one small count, with no upper end."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssm_dcc._engines.finite import truncation
from ssm_dcc._engines.finite.engine import ForwardEngine
from ssm_dcc._engines.finite.tables import CalledHmm, Hmm
from ssm_dcc._engines.finite.truncation import CUTS, CountError, CutTooLowError, not_finite
from ssm_dcc._engines.interface import FilterOptions, Starts
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced, flatten
from ssm_dcc._laws.noise import Noise
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.model_errors import skipping_undefined
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array

CHECKED_DRAWS = 8
"""The cut is checked at so many draws, and at those that hold a parameter's extremes."""
MOST_CALLS = 4
"""With more transition matrices that only calls can give, particles are quicker."""
FIRST_STATES = 16
TRIED_VALUES = 4


class CountEngine(ForwardEngine):
    has_cheap_differences = True

    @classmethod
    def lowest(cls, traces: Traces, above: int = 0) -> "CountEngine":
        """With the lowest cut `above` one that has failed, which serves some likely values."""
        spec = traces.spec
        try:
            engine = cls(traces, _lowest_cut(spec, above))
            hmm = engine.at(spec.theta).hmm
        except ModelError as error:  # Another engine will report it, if it is real.
            raise not_finite() from error
        n_calls = len(spec.row_groups("PX", spec.moved) + spec.row_groups("PY", spec.weighed))
        if spec.is_fitted and not engine.is_vectorised and n_calls > MOST_CALLS:
            raise CountError("The count's law changes too often for a fit by calls of the model")
        if hmm.n_outcomes > hmm.size:
            raise CountError("PY reads the count before too, which makes too many pairs of states")
        return engine

    def for_spec(self, spec: ModelSpec) -> "CountEngine":
        return CountEngine(Traces(spec), self.cut)

    @cached_property
    def _to_the_end(self) -> "CountEngine":
        """The states and the forecasts go on after the last observation, where the model does."""
        with suppress(ModelError, UnsupportedError):
            if not self.spec.moved.all():
                engine = self.for_spec(replace(self.spec, moves_to_the_end=True))
                engine.at(self.spec.theta).run(self.spec.history[None], FilterOptions(0, 0))
                return engine
        return self

    @property
    def label(self) -> str:
        return f"{super().label} {self.cut}"

    def starts(self, theta: Theta, data: Array, rng: np.random.Generator) -> Starts | None:
        """Counts have no labels to guess."""
        return None

    def confirm(self, draws: Draws, datasets: Array) -> None:
        n = max(count(draws), 1)
        values = flatten(draws, n)
        chosen = {*evenly_spaced(n, CHECKED_DRAWS), *values.argmin(axis=0), *values.argmax(axis=0)}
        for k in chosen:
            with skipping_undefined():
                model = self._to_the_end.at(draw_at(draws, k))
                size = max(model.chunk_size(0), 1)
                for part in np.split(datasets, range(size, len(datasets), size)):
                    if not _serves(model.hmm, model.methods, part):
                        raise CutTooLowError(self.cut)


def _largest_first_state(spec: ModelSpec, theta: Theta) -> float:
    with skipping_undefined():
        first = Methods(spec, theta).move(0, None, Noise(FIRST_STATES, stream(0)))
        if first.ndim != 1 or first.dtype.kind not in "iu" or spec.build.reads_past:
            raise not_finite()
        return first.max()
    return np.inf


def _lowest_cut(spec: ModelSpec, above: int) -> int:
    """A vague prior holds large counts too, so its smallest ones are tried. `confirm` decides."""
    thetas = spec.typical if spec.is_fitted else [spec.theta]
    sizes = np.array([_largest_first_state(spec, theta) for theta in thetas])
    for cut in (cut for cut in CUTS if cut > above):
        for k in np.argsort(sizes)[: min((sizes < cut).sum(), TRIED_VALUES)]:
            methods = Methods(spec, thetas[k], is_pure=True)
            hmm = CalledHmm(methods, cut, is_checked=not above)  # Or else it has passed before.
            if _serves(hmm, methods, spec.history[None]):
                return cut
    raise CountError(f"The count may leave the range from 0 to {3 * CUTS[-1] // 4}")


def _serves(hmm: Hmm, methods: Methods, datasets: Array) -> bool:
    with np.errstate(all="ignore"):
        transitions, emissions = hmm.tables(methods.parameters, np.ascontiguousarray(datasets))
    spans = methods.spec.spans
    return truncation.is_negligible(transitions, hmm.columns, emissions, spans, hmm.cut)

"""The exact engine for finitely many states, with any emission."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ssm_dcc._engines.finite import backward, forward, paths, tables
from ssm_dcc._engines.finite.filter import ForwardFilter, run_forward
from ssm_dcc._engines.finite.state_guesses import StateGuesser
from ssm_dcc._engines.finite.structure import ChainStructure
from ssm_dcc._engines.finite.tables import CalledHmm, Hmm, TooManyStatesError, TracedHmm
from ssm_dcc._engines.interface import Engine, FilterOptions, Starts, undefined_gradients
from ssm_dcc._engines.predictive_kernel import cdf_bounds
from ssm_dcc._engines.state_space import TableEngine, chunks
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count
from ssm_dcc._laws.noise import NoNoise
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.roles import Arguments
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._tracing.programs import Programs, Traces
from ssm_dcc._types import Array

GRADIENT_NUMBERS = 2**17


class ForwardEngine(TableEngine):
    layout = tables.STATE

    def __init__(self, traces: Traces, cut: int = 0) -> None:
        """With a `cut`, the state is a count, of which only so many values are kept."""
        spec = traces.spec
        self.cut = size = cut
        if not cut:
            given = Arguments(None, None, (), NoNoise(1))
            methods = Methods(spec, spec.theta)
            with np.errstate(all="ignore"), methods.law(roles.TRANSITION, 0, given) as law:
                size = tables.n_reachable(law)
        super().__init__(traces)
        self.programs: Programs[TracedHmm] | None = None
        try:
            # For a model that ignores `t`, two calls cost less than a new trace.
            may_retrace = not (spec.is_timeless("PX") and spec.is_timeless("PY"))
            self.programs = Programs(traces, partial(TracedHmm, size=size, cut=cut), may_retrace)
        except UnsupportedError as error:
            self._use_calls(error)
        else:
            self.notes += self.programs.notes
            self.is_vectorised = self.programs.is_symbolic
            self.n_states = self.programs.first.size

    def _use_calls(self, reason: UnsupportedError) -> None:
        try:
            methods = Methods(self.spec, self.spec.theta, is_pure=True)
            self.n_states = CalledHmm(methods, self.cut, is_checked=True).size
        except ModelError as error:  # Another engine will report it, if it is real.
            raise tables.not_finite() from error
        if isinstance(reason, TooManyStatesError):
            self.simulators = None
        else:
            self.notes.append(_calls_note(reason))

    def likelihood_kernels(self) -> list[Compilable]:
        return [forward.run]

    def fitting_kernels(self) -> list[Compilable]:
        return [backward.expected_likelihoods, backward.likelihoods]

    def checking_kernels(self) -> list[Compilable]:
        smoothing = [backward.likelihoods, paths.sample_backwards, paths.viterbi]
        return [*super().checking_kernels(), cdf_bounds, *smoothing]

    def at(self, theta: Theta) -> ForwardFilter:
        return ForwardFilter(self, theta, self._hmm_for)

    def _hmm_for(self, methods: Methods) -> Hmm:
        if self.programs:
            try:
                return self.programs.at(methods.theta)
            except UnsupportedError as error:
                methods.notes.append(_calls_note(error))
        return CalledHmm(methods, self.cut, is_checked=bool(self.programs))

    def batches(self, draws: Draws, n_draws: int, datasets: Array) -> Iterator[tuple[Array, Array]]:
        if self.programs is None:
            raise UnsupportedError("The chain was not traced")

        def size_for(hmm: TracedHmm) -> int:
            return hmm.chunk_numbers // (self.spec.n_rows * hmm.n_outcomes)

        for hmm, positions, parameters, data in chunks(
            self.programs, draws, n_draws, datasets, size_for
        ):
            hmm = hmm.quickest_for(datasets) if self.programs.is_symbolic else hmm
            yield positions, run_forward(hmm, parameters, data, self.spec.spans).z

    @property
    def cost(self) -> float:
        if self.programs is None or not self.programs.is_symbolic:
            return super().cost
        hmm = self.programs.first
        return hmm.transitions.cost + hmm.emissions.cost + self.spec.n_rows * 5 * hmm.size**2

    def gradients(
        self, draws: Draws, datasets: Array, guesses: Array | None = None
    ) -> tuple[Array, Array]:
        """With `guesses` (draw or 1, row, state), the log-likelihood is EM's expected one."""
        assert self.programs is not None

        def size_for(hmm: TracedHmm) -> int:
            return GRADIENT_NUMBERS // hmm.quickest_for(datasets).table_size

        totals, gradients = undefined_gradients(self.spec, count(draws))
        for hmm, positions, parameters, data in chunks(
            self.programs, draws, len(totals), datasets, size_for
        ):
            hmm = hmm.quickest_for(datasets)
            given = None if guesses is None else guesses[positions % len(guesses)]
            totals[positions], adjoints = _adjoints(hmm, parameters, data, self.spec.spans, given)
            if self.spec.condition_on and guesses is None:
                held, of_held = _adjoints(hmm, parameters, data, self.spec.held_spans, None)
                totals[positions] -= held
                adjoints = [whole - part for whole, part in zip(adjoints, of_held, strict=True)]
            gradients[positions] = hmm.gradient(parameters, data, adjoints)
        return totals, gradients

    def starts(self, theta: Theta, data: Array, rng: np.random.Generator) -> Starts | None:
        try:
            structure = ChainStructure.of(self.at(theta), data)
        except ModelError:
            return None
        if structure.possible.sum(axis=1).max() < 2:  # Each observation shows its state.
            return None
        return StateGuesser(_ExpectedLikelihood(self, data), self.at, data, structure, rng)


class _ExpectedLikelihood(Engine):
    """EM's expected log-likelihood of one data set. Guesses at the states stand for data sets."""

    def __init__(self, engine: ForwardEngine, data: Array) -> None:
        super().__init__(engine.spec)
        self._engine = engine
        self._data = data[None]

    @property
    def has_gradient(self) -> bool:
        return self._engine.has_gradient

    def gradients(self, draws: Draws, datasets: Array) -> tuple[Array, Array]:
        return self._engine.gradients(draws, self._data, guesses=datasets)

    def likelihood(self, theta: Theta, data: Array, options: FilterOptions) -> float:
        model = self._engine.at(theta)
        with np.errstate(all="ignore"):
            spans = self.spec.spans
            values, _ = _adjoints(model.hmm, model.parameters, self._data, spans, data[None])
        return values[0]


def _adjoints(
    hmm: Hmm, parameters: Array, datasets: Array, spans: Array, guesses: Array | None
) -> tuple[Array, list[Array]]:
    """The log-likelihoods, and their gradients with respect to the two tables."""
    transitions, emissions = hmm.tables(parameters, datasets)
    arguments = transitions, hmm.columns, emissions, spans
    adjoints = [np.zeros(transitions.shape), np.zeros(emissions.shape)]
    if guesses is None:
        return backward.likelihoods(*arguments, *adjoints), adjoints
    if guesses.shape[2] != hmm.size:
        return np.full(len(parameters), np.nan), adjoints
    return backward.expected_likelihoods(
        *arguments, np.ascontiguousarray(guesses), *adjoints
    ), adjoints


def _calls_note(reason: UnsupportedError) -> str:
    return f"The exact filter called the model's methods for each draw, which is slower. {reason}"

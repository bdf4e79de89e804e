"""Chooses between the bootstrap and the guided filters, at parameters that suit the data.

The twisted filter is far less noisy, but sees only the mode of the states that its Gaussian fit has
found, and its own spread cannot show another. So a bootstrap filter must bear it out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssm_dcc._engines.genealogy import affordable_particles
from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.guided.moments.engine import MomentEngine
from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._engines.noisy_likelihood import MOST_FIT_PARTICLES, Estimate, NoisyLikelihood
from ssm_dcc._engines.particle.compiled import CompiledEngine
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced, select
from ssm_dcc._inputs.options import check_memory, fits_in_memory
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.words import number
from ssm_dcc._runtime.head_start import compile_ahead
from ssm_dcc._runtime.parallel import count_workers
from ssm_dcc._types import Array

TRIED_DRAWS = 4
BOOTSTRAP_PARTICLES = 200
POOR_VARIANCE = 2.5
"""Of the bootstrap's log-likelihood. Above it, the default 1,000 particles leave a variance of over
0.5, and PMMH needs about as many."""
CHEAP_FILTER = 1e6
"""Early in a fit any filter is noisier than it will be. So the bootstrap filter is left then only
if a likelihood of unit variance would take more nanoseconds than this."""
SLOW_FILTER = 1e7
"""With so many nanoseconds a likelihood, a fit on the bootstrap filter takes minutes."""
MOST_BIAS = 0.05
"""The Gaussian filter's mean error in z. Beyond it, the checks would lose power."""
VARIANCES = 0.45, 0.12, 0.04
"""Of one filter's log-likelihood. The comparison goes on to the next while it is undecided."""
USABLE_VARIANCE = 1.5
"""With more, the spread of a few filters no longer shows their error."""
TOLERANCE = 0.4
"""The most log-likelihood that the twisted filter may have missed, with two standard errors."""
GUIDED_MEMORY_REMEDY = 'Use engine="compiled", a smaller state, or a part of the data.'


@dataclass(frozen=True)
class Choice:
    engine: Engine
    """It runs the checks, and the result names it."""
    likelihood: Engine
    """Its estimates decide the fit, and give the log-likelihood."""
    filtering: Engine
    """It gives the forecasts."""
    smoothing: Engine
    """It gives the states."""
    notes: tuple[str, ...] = ()
    estimates: tuple[tuple[Engine, Estimate], ...] = ()
    """What each filter gave, if it was measured."""

    @classmethod
    def only(cls, engine: Engine) -> "Choice":
        return cls(engine, engine, engine, engine)

    def estimate_by(self, engine: Engine) -> Estimate | None:
        return dict(self.estimates).get(engine)


def _some(draws: Draws) -> Draws:
    return select(draws, np.unique(evenly_spaced(max(count(draws), 1), TRIED_DRAWS)))


class Engines:
    """The first engine that takes the model. With `may_switch`, the guided one may replace it."""

    def __init__(self, first: Engine, may_switch: bool = False) -> None:
        self.first = first
        self._may_switch = may_switch
        self._reason = "a maximum needs a likelihood with little noise"
        self.has_tried_guided = False
        self._uses_second_core = self._will_fit = self._will_check = False
        self._prepared: set[Engine] = set()
        self._built: dict[type[GuidedEngine], GuidedEngine | None] = {}
        self._refusal = ""
        self._estimates: dict[tuple[object, ...], Estimate] = {}
        if isinstance(first, GuidedEngine):
            check_memory(first.working_numbers, GUIDED_MEMORY_REMEDY)

    def expect(self, *, fit: bool, checks: bool, n_jobs: int) -> None:
        """Says what the call will do, so that a second core can compile its kernels."""
        self._will_fit, self._will_check = fit, checks
        self._uses_second_core = count_workers(n_jobs) > 1

    def prepare(self, engine: Engine) -> None:
        """Says that this engine is about to run."""
        if self._uses_second_core and engine not in self._prepared:
            self._prepared.add(engine)
            fitting = engine.fitting_kernels() if self._will_fit else []
            checking = engine.checking_kernels() if self._will_check else []
            compile_ahead([*engine.likelihood_kernels(), *fitting, *checking])

    def _is_cheap(self, n_particles: float) -> bool:
        return n_particles * self.first.particle_cost < CHEAP_FILTER

    def _is_slow(self, n_particles: float) -> bool:
        return max(n_particles, BOOTSTRAP_PARTICLES) * self.first.particle_cost > SLOW_FILTER

    def _guided_for(self, n_particles: float, is_early: bool = False) -> GuidedEngine | None:
        """Normal stand-ins for a model's draws are worth trying only if particles are slow."""
        if not self._may_switch or not isinstance(self.first, CompiledEngine):
            return self.first if isinstance(self.first, GuidedEngine) else None
        for kind in (GuidedEngine, MomentEngine)[: 1 + self._is_slow(n_particles)]:
            if kind not in self._built:
                self._built[kind] = self._build(kind, self.first)
            if self._built[kind]:
                return self._built[kind]
        if self._is_slow(n_particles) and not is_early and self._refusal not in self.first.notes:
            self.first.notes.append(self._refusal)
        return None

    def _build(self, kind: type[GuidedEngine], first: CompiledEngine) -> GuidedEngine | None:
        try:
            guided = kind(first.traces)
        except UnsupportedError as error:
            self._refusal = f"The bootstrap filter is slow here, and had to serve. {error.reason}"
            return None
        if not fits_in_memory(guided.working_numbers):
            self._refusal = "The guided filters would not fit in the free memory."
            first.notes.append(self._refusal)
            return None
        guided.notes += [note for note in first.notes if note not in guided.notes]
        self.has_tried_guided = True
        return guided

    @cached_property
    def guided(self) -> GuidedEngine | None:
        return self._guided_for(BOOTSTRAP_PARTICLES)

    @property
    def needs_moments(self) -> bool:
        """Whether even the first steps of a fit would be too slow on the bootstrap filter."""
        return self._is_slow(BOOTSTRAP_PARTICLES) and isinstance(self.guided, MomentEngine)

    @cached_property
    def _bootstrap(self) -> Engine:
        first = self.first
        return CompiledEngine(first.traces) if isinstance(first, GuidedEngine) else first

    def _measured(self, engine: Engine, draws: Draws, data: Array) -> Estimate:
        """With its first particles. `propose` and `decide` often ask about the same draws."""
        key = engine, *(values.tobytes() for values in draws.values())
        if key not in self._estimates:
            n_particles = engine.first_particles or BOOTSTRAP_PARTICLES
            self._estimates[key] = NoisyLikelihood(engine, draws, data).measure(n_particles)
        return self._estimates[key]

    def propose(self, draws: Draws, data: Array, is_early: bool = False) -> Engine:
        """The first engine, or the guided one if the bootstrap filter is poor and it is better."""
        self.prepare(self.first)
        if not self._may_switch:
            return self.first
        some = _some(draws)
        plain = self._measured(self.first, some, data)
        may_wait = is_early and self._is_cheap(plain.particles_for(1.0))
        is_poor = POOR_VARIANCE < plain.variance < np.inf and not may_wait
        # A count that no particle has reached ends the filter, and guided draws may reach it.
        has_died = plain.variance == np.inf and not self._is_cheap(BOOTSTRAP_PARTICLES)
        if not (is_poor or has_died or self.needs_moments):
            return self.first
        self.guided = self.guided or self._guided_for(plain.particles_for(1.0), is_early)
        if self.guided is None or not (is_poor or self.guided.has_stand_ins):
            return self.first
        self.prepare(self.guided)
        twisted = self._measured(self.guided, some, data)
        if not self._is_better(twisted, plain, some, data):
            return self.first
        noise = f"'s log-likelihood had a standard deviation of {plain.variance**0.5:,.1f}"
        outcome = " died" if has_died else noise
        self._reason = f"the bootstrap filter{outcome} with {BOOTSTRAP_PARTICLES} particles"
        return self.guided

    def _is_biased(self, twisted: Estimate, draws: Draws, data: Array, lead: float = 0.0) -> bool:
        """Whether the Gaussian filter is far off the twisted one, and by more than `lead`."""
        assert self.guided is not None
        models = [self.guided.at(draw_at(draws, k)) for k in range(max(count(draws), 1))]
        gaussian = np.mean([model.run(data[None], FilterOptions(0, 0)).z.sum() for model in models])
        tolerance = max(MOST_BIAS * np.isfinite(data).sum() + twisted.variance**0.5, lead)
        return bool(abs(float(gaussian) - float(twisted.log_likelihood)) > tolerance)

    def _is_better(self, twisted: Estimate, plain: Estimate, draws: Draws, data: Array) -> bool:
        """A gross misfit biases the Gaussian filter too, but the bootstrap filter far more."""
        lead = twisted.log_likelihood - plain.log_likelihood
        is_steadier = twisted.variance < plain.variance / 2
        if self.needs_moments:  # Their gain is then a quick search, so equal noise will do.
            is_steadier = twisted.particles_for(1.0) < 2 * plain.particles_for(1.0)
        return is_steadier and not self._is_biased(twisted, draws, data, lead)

    def decide(self, engine: Engine, draws: Draws, data: Array, n_particles: int = 0) -> Choice:
        """Which filter gives each number. `n_particles` may raise the bootstrap filter's budget."""
        if not isinstance(engine, GuidedEngine):
            return Choice.only(engine)
        some = _some(draws)
        guided = Choice.only(engine)
        if self._may_switch:
            guided = replace(guided, notes=(Note(NoteKind.GUIDED, f"because {self._reason}."),))
        by_twisted = NoisyLikelihood(engine, some, data)
        twisted = self._measured(engine, some, data)
        guided = replace(guided, estimates=((engine, twisted),))
        has_one_mode = engine.at(draw_at(some, 0)).has_one_mode(data)
        if has_one_mode and not (self._may_switch and self._is_biased(twisted, some, data)):
            return guided
        by_bootstrap = NoisyLikelihood(self._bootstrap, some, data)
        plain = self._measured(self._bootstrap, some, data)
        if not np.isfinite([twisted.variance, plain.variance]).any():  # Other notes explain that.
            return guided
        if self._may_switch and not self._is_better(twisted, plain, some, data):
            return Choice.only(self._bootstrap)
        if has_one_mode:
            return guided
        most = by_bootstrap.most_particles(n_particles)
        for variance in VARIANCES:
            plain = by_bootstrap.refined(plain, variance, most)
            is_precise = plain.variance <= USABLE_VARIANCE
            if is_precise:
                twisted = by_twisted.refined(twisted, variance / 4, plain.n_particles // 8)
            excess = plain.log_likelihood - twisted.log_likelihood
            error = float(np.hypot(plain.standard_error, twisted.standard_error))
            is_borne_out = is_precise and excess + 2 * error < TOLERANCE
            # However noisy it is, an unbiased estimate is seldom e**5 times too high.
            is_refuted = excess > TOLERANCE / 2 + min(3 * error, 5.0)
            if is_borne_out or is_refuted or not is_precise:
                break
        twisted = replace(twisted, shortfall=max(excess, 0.0) if is_borne_out else 0.0)
        guided = replace(guided, estimates=((engine, twisted), (self._bootstrap, plain)))
        if is_borne_out:
            return self._with_bootstrap_states(guided, plain)
        if engine.spec.is_fitted:  # A filter that is still noisy in a fit would be no better.
            most = max(MOST_FIT_PARTICLES, n_particles)
            is_precise = is_precise and plain.particles_for(USABLE_VARIANCE) <= most
        cost = plain.particles_for(1.0) * self._bootstrap.particle_cost
        if is_refuted or (is_precise and cost <= SLOW_FILTER):
            return self._on_bootstrap(guided, excess)
        return replace(guided, notes=(*guided.notes, _unconfirmed(plain)))

    def _with_bootstrap_states(self, guided: Choice, plain: Estimate) -> Choice:
        """A mode too small to show in the likelihood may still matter to one row's interval."""
        spec = guided.engine.spec
        needed = int(plain.particles_for(spec.panel.n_series))
        has_room = affordable_particles(needed, spec.n_rows, guided.engine.state_width) == needed
        smoothing = self._bootstrap if has_room else guided.engine
        return replace(guided, filtering=self._bootstrap, smoothing=smoothing)

    def _on_bootstrap(self, guided: Choice, excess: float) -> Choice:
        finding = "the twisted filter was not borne out"
        if TOLERANCE / 2 < excess < np.inf:
            finding = f"the twisted filter's log-likelihood was {number(excess)} lower"
        note = (
            "The bootstrap filter gave the likelihood, any fit, the states and the forecasts, "
            f"because {finding}. That happens where the states' law has several modes."
        )
        plain = replace(Choice.only(self._bootstrap), notes=(note,), estimates=guided.estimates)
        return plain if self._may_switch else replace(plain, engine=guided.engine)


def _unconfirmed(plain: Estimate) -> Note:
    noise = "lost all its particles"
    if plain.variance < np.inf:
        noise = f"had a standard deviation of {number(plain.variance**0.5)}"
    return Note(
        NoteKind.APPROXIMATE,
        "the twisted filter would miss a second mode of the states, and no other filter could bear "
        f"it out. With {plain.n_particles:,} particles the bootstrap filter {noise}. If the states "
        "can have only one mode, the figures hold.",
    )

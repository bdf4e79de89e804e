"""The fitting stage, which `fit`, `maximum_likelihood` and `validate` share.

Between its steps, the engines are compared at the best parameters so far.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ssm_dcc._engines.choice import BOOTSTRAP_PARTICLES, Choice, Engines
from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.coordinates import with_circles, with_thresholds
from ssm_dcc._fitting.maximum import Refinement, Top
from ssm_dcc._fitting.mcmc.summary import noisy_tail
from ssm_dcc._fitting.optimise.search import UNSURE
from ssm_dcc._fitting.posterior import FitStart, initial_points, sample_posterior
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.standard_errors import errors_at
from ssm_dcc._fitting.target import METHODS, POSTERIOR, Target
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._pipeline.costs import announce_slow_route
from ssm_dcc._results.fit_summary import PosteriorData, posterior_estimates
from ssm_dcc._results.notes import Note, NoteKind, find_note
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.streams import Stage, key_for
from ssm_dcc._setup.problem import Problem
from ssm_dcc._states.mirror_images import Alignment
from ssm_dcc._types import Array

COLLAPSE = Note(
    NoteKind.FAILED_FIT,
    "The likelihood has no bound at each maximum that the search found: a spread collapses to "
    "zero around a single value. Draw from the posterior instead, with a prior that keeps the "
    "spreads from zero; or use fewer states.",
)


@dataclass(frozen=True)
class Execution:
    seed: int
    n_jobs: int
    progress: bool
    checkpoint: Checkpoint
    n_particles: int | None = None
    """With None, a fit tunes the count."""


@dataclass(frozen=True)
class Fit:
    """The parameters of a run, however they were found, and the engines that suit them."""

    choice: Choice
    draws: Draws
    """Empty for one model."""
    notes: list[str] = field(default_factory=list)
    posterior: PosteriorData | None = None
    top: Top | None = None
    target: Target | None = None
    """What a quick refit works with: the likelihood, or its approximation."""
    aligned: Draws | None = None
    """What the estimates and the states average, if some `draws` are mirror images."""

    @property
    def has_failed(self) -> bool:
        return find_note(self.notes, NoteKind.FAILED_FIT) is not None

    def all_notes(self, problem: Problem) -> list[str]:
        choice = self.choice
        return [*choice.notes, *choice.engine.notes, *problem.notes, *self.notes]


def given_fit(engines: Engines, problem: Problem, n_particles: int) -> Fit:
    """For one fixed model, or for parameters that the user brings."""
    parameters = problem.parameters
    draws, data = parameters.draws, problem.observations.values
    choice = engines.decide(engines.propose(draws, data), draws, data, n_particles)
    target = target_of(choice.likelihood, problem) if parameters.prior else None
    fit = Fit(choice, draws, parameters.notes, parameters.posterior, parameters.top, target)
    _confirm(fit, data)
    return _aligned(fit, problem, n_particles)


def _confirm(fit: Fit, data: Array) -> None:
    """At the draws, and at the ends of a maximum's intervals."""
    fit.choice.likelihood.confirm(fit.draws, data[None])
    if fit.top and (errors := fit.top.errors):
        ends = np.vstack([*errors.ends])
        if len(ends := ends[np.isfinite(ends).all(axis=1)]):
            fit.choice.likelihood.confirm(errors.target.draws_at(ends), data[None])


def _aligned(fit: Fit, problem: Problem, n_particles: int) -> Fit:
    engine, posterior = fit.choice.likelihood, fit.posterior
    count = engine.first_particles or n_particles
    alignment = Alignment(engine, problem.observations.values, problem.parameters.prior, count)
    aligned, notes = alignment.of(fit.draws)
    if aligned is fit.draws:
        return fit
    notes = list(dict.fromkeys([*fit.notes, *notes]))
    if posterior:
        estimates = posterior_estimates(aligned, posterior._periods)
        posterior = replace(posterior, notes=notes, _estimates=estimates)
    return replace(fit, aligned=aligned, notes=notes, posterior=posterior)


def target_of(engine: Engine, problem: Problem, n_particles: int | None = None) -> Target:
    """On the engine's approximation, if it has one."""
    parameters = problem.parameters
    assert parameters.prior is not None
    count = n_particles or engine.first_particles or BOOTSTRAP_PARTICLES
    target = Target(
        engine=engine.approximation or engine,
        prior=parameters.prior,
        datasets=problem.observations.values[None],
        n_particles=count,
        start=parameters.start,
        weights=METHODS.get(parameters.origin, POSTERIOR),
    )
    target = with_circles(target)
    return with_thresholds(target) if target.is_worth_searching or parameters.method else target


class Fitter:
    def __init__(self, engines: Engines, problem: Problem, execution: Execution) -> None:
        self._engines = engines
        self._problem = problem
        self._execution = execution
        self._data = problem.observations.values
        self._pool = Pool(execution.n_jobs, releases_gil=engines.first.is_vectorised)
        self._started: dict[Engine, tuple[Target, FitStart]] = {}
        self._notes: list[str] = []

    def fit(self, n_draws: int) -> Fit:
        with progress_bar(self._execution.progress, "Fitting", "likelihoods") as self._bar:
            fit = self._fit(n_draws)
        self._execution.checkpoint.prefix = ""
        _confirm(fit, self._data)
        if fit.posterior:
            fit = _aligned(fit, self._problem, fit.posterior.n_particles or 0)
        return replace(fit, notes=[*dict.fromkeys(self._notes), *self._pool.notes, *fit.notes])

    def _fit(self, n_draws: int) -> Fit:
        engines = self._engines
        engine = engines.first
        if self._problem.parameters.method or engines.needs_moments:
            engine = engines.guided or engine
        target, start = self._start(engine, may_stop=True)
        if engine is engines.first:
            is_poor = start.is_cut_short or self._is_poor(target, start.peak.unconstrained)
            engine = (engines.guided if is_poor else None) or engine
            target, start = self._start(engine)
        choice = self._decide(engine, target.draws_at(start.peak.unconstrained))
        fit, tail = self._finish(choice, n_draws)

        # The fitted parameters may lie where the other filter does better.
        if engine is engines.first and tail is not None and self._is_poor(target, tail):
            engine = engines.guided or engine
        elif choice.likelihood is not engine or (fit.top and not fit.top.has_moved):
            return fit
        final = self._decide(engine, fit.draws)
        if final.likelihood is choice.likelihood:
            return replace(fit, choice=final)
        return self._finish(final, n_draws)[0]

    def _is_poor(self, target: Target, point: Array, is_early: bool = False) -> bool:
        """Whether the guided filters should replace the bootstrap filter."""
        proposed = self._engines.propose(target.draws_at(point), self._data, is_early)
        return proposed is not self._engines.first

    def _decide(self, engine: Engine, draws: Draws) -> Choice:
        return self._engines.decide(engine, draws, self._data, self._execution.n_particles or 0)

    def _runner(self, engine: Engine) -> Runner:
        execution = self._execution
        execution.checkpoint.prefix = f"{engine.label}."
        seed = key_for(execution.seed, Stage.FITTING)
        return Runner(self._pool, seed, execution.checkpoint, self._bar, not execution.n_particles)

    def _start(self, engine: Engine, may_stop: bool = False) -> tuple[Target, FitStart]:
        if engine not in self._started or self._started[engine][1].is_cut_short:
            self._engines.prepare(engine)
            target = target_of(engine, self._problem, self._execution.n_particles)
            self._notes += announce_slow_route(target) if not self._started else []
            is_poor = partial(self._is_poor, target, is_early=True) if may_stop else None
            self._started[engine] = target, initial_points(target, self._runner(engine), is_poor)
        return self._started[engine]

    def _finish(self, choice: Choice, n_draws: int) -> tuple[Fit, Array | None]:
        """Also returns a point of any tail of the posterior that the filter could not enter."""
        engine = choice.likelihood
        proposing, start = self._start(engine)
        runner = self._runner(engine)
        approximate = proposing if engine.approximation else None
        target = replace(proposing, engine=engine)
        notes: list[str] = [] if start.peak.is_sure or start.peak.is_degenerate else [UNSURE]
        if target.weights == POSTERIOR:
            posterior = sample_posterior(target, approximate, start, n_draws, runner)
            is_pmmh = engine.has_noisy_z and not find_note(posterior.notes, NoteKind.FAILED_FIT)
            tail = noisy_tail(target, posterior, runner.seed) if is_pmmh else None
            posterior.notes.extend([*notes, tail.note] if tail else notes)
            fit = Fit(choice, posterior.draws, posterior.notes, posterior, None, proposing)
            return fit, tail.unconstrained if tail else None
        peak = start.peak
        if peak.is_degenerate or not engine.has_noisy_likelihood:
            top = Top(peak, None if peak.is_degenerate else errors_at(target, peak))
        else:
            top = Refinement(target, approximate, runner).run(peak, choice.estimate_by(engine))
        notes += [COLLAPSE] * top.peak.is_degenerate + ([top.doubt] if top.doubt else [])
        draws = target.draws_at(top.peak.unconstrained)
        return Fit(choice, draws, notes, None, top, proposing), None

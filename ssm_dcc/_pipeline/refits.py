"""Refits repaired models, so that the likelihood decides among what the score tests propose."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256
from typing import Any

import numpy as np

from ssm_dcc._diagnosis import blame, source
from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.parent import Parent
from ssm_dcc._diagnosis.sample import Sample
from ssm_dcc._diagnosis.smoothed_noise import Smoother, smooth_noise
from ssm_dcc._engines.choice import BOOTSTRAP_PARTICLES, MOST_BIAS, Choice, Engines
from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._engines.noisy_likelihood import NoisyLikelihood
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._fitting.optimise.climb import summit_near
from ssm_dcc._inputs.draws import Draws, Theta, draw_at
from ssm_dcc._pipeline.fit_summary import precise_estimate
from ssm_dcc._pipeline.fitting import Execution, Fitter, target_of
from ssm_dcc._priors.prior import Prior
from ssm_dcc._results.diagnosis import Diagnosis, Repair
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.streams import Stage, key_for, stream
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.problem import Problem, build_problem
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest

Check = Callable[[Problem, Engines, Theta], float] | None
COSTLIEST_FILTER = 5e7
"""In nanoseconds, for a log-likelihood of unit variance. A maximum takes over a thousand."""
QUICK_STAND_INS = 1e5
"""In nanoseconds. A longer Gaussian filter of counts goes with slow particle filters."""
MOST_CONFIRMED = 7
"""`validate` refits at most so many of the candidates."""


@dataclass(frozen=True)
class Refit:
    log_likelihood: float
    """At the maximum. It is NaN if the repaired model has none, or does not run."""
    theta: dict[str, Any] = field(default_factory=dict)
    failure: str = ""
    p_value: float = np.nan


@dataclass(frozen=True)
class Refitter:
    original: Problem
    parent: Parent
    seed: int
    engine: str = "auto"

    @property
    def laws(self) -> dict[str, Any]:
        prior = self.original.parameters.prior
        return prior.source if prior else {}

    def define(self, repairs: Sequence[Candidate]) -> tuple[Any, dict[str, Any]]:
        """The class and its prior."""
        model = self.original.spec.build.source
        if not repairs:
            return model, self.laws
        return source.run(source.write(self.parent, repairs, None), self.parent, model, self.laws)

    def problem(self, repairs: Sequence[Candidate], start: Mapping[str, Any]) -> Problem:
        """That of the maximum. New parameters that `start` lacks get their first guesses."""
        model, laws = self.define(repairs)
        guesses = {k: p.start for each in repairs for k, p in each.change.parameters.items()}
        theta = {k: np.asarray(v, float) for k, v in (guesses | dict(start)).items() if k in laws}
        parameters = Parameters(Prior(laws), {}, "mle", start=theta) if laws else None
        spec = self.original.spec
        return build_problem(
            model,
            spec.build.fixed,
            parameters or Parameters(None, {}, "fixed"),
            self.original.observations,
            spec.condition_on,
        )

    def key(self, repairs: Sequence[Candidate]) -> str:
        return sha256(source.write(self.parent, repairs, None).encode()).hexdigest()[:16]

    def refit(self, start: Theta, repairs: Sequence[Candidate], check: Check = None) -> Refit:
        """The maximum near `start`, and the p-value of a `check` there."""
        try:
            problem = self.problem(repairs, start)
            return run_on_best_engine(
                self.engine, problem.spec, partial(self._climb, problem, check)
            )
        except (ModelError, UnsupportedError) as error:  # The edit does not suit this model.
            return Refit(np.nan, failure=str(error))

    def retimed(
        self, kept: Sequence[Candidate], candidate: Candidate, theta: Theta
    ) -> list[Candidate]:
        """The break at a better time, if there is one under the refitted values `theta`.

        The scores that picked its time came from a fit that the break itself had spoilt.
        """

        def log_likelihood(other: Candidate) -> float:
            renamed = zip(other.change.parameters, candidate.change.parameters, strict=True)
            problem = self.problem(
                [*kept, other], {**theta, **{k: theta[old] for k, old in renamed}}
            )
            return run_on_best_engine(self.engine, problem.spec, partial(_at_start, problem))

        others = candidate.variants(in_time=True)
        best = max([candidate, *others], key=log_likelihood) if others else candidate
        return [] if best is candidate else [best]

    def check_affordable(self, start: Theta, repairs: Sequence[Candidate]) -> None:
        """For a model whose states only a bootstrap filter can be trusted to follow."""
        problem = self.problem(repairs, start)
        run_on_best_engine(self.engine, problem.spec, partial(_check_affordable, problem))

    def _climb(self, problem: Problem, check: Check, engines: Engines) -> Refit:
        engine = engines.guided or engines.first
        draws: Draws = {}
        if problem.parameters.prior and engine.has_noisy_z:
            if problem.spec.build.source is not self.original.spec.build.source:
                _check_affordable(problem, engines)
            fit = Fitter(engines, problem, Execution(self.seed, 1, False, Checkpoint())).fit(1)
            draws = fit.draws
        elif problem.parameters.prior:
            target = target_of(engine, problem)
            if (top := summit_near(target, stream(self.seed))) is None:
                return Refit(np.nan, failure="Its likelihood has no maximum.")
            draws = target.draws_at(top)
        data = problem.observations.values
        engine.confirm(draws, data[None])
        if engine.is_exact:
            z = engine.z_by_draw(draws, data, 0, np.zeros(1, np.int64))[0]
        else:
            choice = Choice.only(engine)
            z = precise_estimate(
                choice, draws, data, self.seed, BOOTSTRAP_PARTICLES, is_conditional=True
            ).z
        theta = draw_at(draws, 0)
        p_value = check(problem, engines, theta) if check else np.nan
        return Refit(float(z[problem.spec.is_free].sum()), theta, p_value=p_value)


def _check_affordable(problem: Problem, engines: Engines) -> None:
    draws = {name: value[None] for name, value in problem.parameters.start.items()}
    noisy = NoisyLikelihood(engines.first, draws, problem.observations.values)
    n_particles = noisy.measure(BOOTSTRAP_PARTICLES).particles_for(1.0)
    if not n_particles * engines.first.particle_cost < COSTLIEST_FILTER:
        raise ModelError("Its fit would need a bootstrap filter with very many particles.")


def _at_start(problem: Problem, engines: Engines) -> float:
    engine = engines.guided or engines.first
    draws = {name: value[None] for name, value in problem.parameters.start.items()}
    data, keys = problem.observations.values[None], np.zeros(1, np.int64)
    return (engine.approximation or engine).likelihoods(draws, data, BOOTSTRAP_PARTICLES, keys)[0]


def with_gain(candidate: Candidate, gain: float) -> Candidate:
    """A cheap repair holds the model itself, so a loss is only the filter's or the search's."""
    gain = gain if candidate.is_costly else max(gain, 0.0)
    return replace(candidate, repair=replace(candidate.repair, gain=gain, is_refitted=True))


def ranked(sample: Sample, engine: Engine) -> list[Candidate]:
    """Normal stand-ins serve for a repair's draws too, which makes it cheap to refit."""
    return [
        replace(c, is_costly=c.change.is_by_hand or (c.is_costly and not engine.has_stand_ins))
        for c in blame.ranked(sample)
    ]


def by_cost(candidates: list[Candidate]) -> tuple[list[Candidate], list[Candidate]]:
    return [c for c in candidates if not c.is_costly], [c for c in candidates if c.is_costly]


def diagnose(
    problem: Problem, test: MonteCarloTest, draws: Draws, execution: Execution
) -> tuple[Diagnosis, Engine]:
    """For a rejected model. Also returns the engine whose paths are the most accurate."""
    seed = key_for(execution.seed, Stage.DIAGNOSING)
    sample, smoother = smooth_noise(test, draws, problem.observations, seed, execution.n_jobs)
    if isinstance(sample, str) or smoother is None:
        return Diagnosis(obstacle=str(sample)), smoother.engine if smoother else test.engine
    if smoother.engine.has_stand_ins and _strays(smoother, test.observed):
        obstacle = "the Gaussian filter strays from the data, so its paths are not accurate enough"
        return Diagnosis(obstacle=obstacle), smoother.engine
    candidates = ranked(sample, smoother.engine)
    # A user's own draws come with no prior, so nothing says where their parameters may lie.
    prior = problem.parameters.prior
    laws = prior.source if prior else None if draws else {}
    if candidates and _has_cheap_refits(smoother.engine) and laws is not None:
        engine = "exact" if smoother.engine.is_exact else "guided"
        refitter = Refitter(
            problem, sample.parent, key_for(execution.seed, Stage.REFITTING), engine
        )
        candidates = _confirmed(candidates, sample, refitter, smoother.theta)
    return blame.weigh(candidates, sample, laws), smoother.engine


def _strays(smoother: Smoother, data: Array) -> bool:
    """Normal stand-ins fail far out in the tails, where a gross misfit takes the draws."""
    model = smoother.engine.at(smoother.theta)
    options = FilterOptions(smoother.n_particles, smoother.seed)
    loss = model.unbiased_z(data[None], options).sum() - model.run(data[None], options).z.sum()
    return not abs(loss) < MOST_BIAS * np.isfinite(data).sum()


def _has_cheap_refits(engine: Engine) -> bool:
    if engine.has_stand_ins and engine.approximation:
        return engine.approximation.cost < QUICK_STAND_INS
    return not engine.has_noisy_z


def _confirmed(
    candidates: list[Candidate], sample: Sample, refitter: Refitter, theta: Theta
) -> list[Candidate]:
    """The cheap ones that were refitted, and the estimates of those that are not cheap."""
    waiting, costly = by_cost(candidates)
    if not waiting:
        return costly
    base = refitter.refit(theta, [])
    if not np.isfinite(base.log_likelihood):
        return candidates
    refitted: list[Candidate] = []
    for _ in range(MOST_CONFIRMED):
        if (k := _next(waiting, refitted, sample.n_counted)) is None:
            break
        found = refitter.refit(base.theta, [candidate := waiting.pop(k)])
        if np.isfinite(found.log_likelihood):
            refitted.append(with_gain(candidate, found.log_likelihood - base.log_likelihood))
            if max(refitted, key=lambda c: blame.profit(c, sample.n_counted)) is refitted[-1]:
                size = candidate.change.n_parameters
                forms = candidate.variants(in_time=False)
                plainer = [c for c in forms if c.change.n_parameters < size]
                waiting[:0] = refitter.retimed((), candidate, found.theta) or plainer[:1]
    return refitted + costly


def _is_same_fault(other: Repair, best: Repair) -> bool:
    """Too little noise shows first as outliers, and its own score sees only a part of its gain."""
    is_wider = (other.law, other.subject, best.fault) == (best.law, "too little", "outliers")
    return is_wider or other.fault == best.fault


def _next(waiting: list[Candidate], refitted: list[Candidate], n_rows: int) -> int | None:
    """One of a law that has had none; of the same fault as the best; or that may beat it."""
    best = max(refitted, key=lambda each: blame.profit(each, n_rows), default=None)
    if best is None or blame.profit(best, n_rows) <= 0:
        return 0 if waiting else None
    laws = {candidate.repair.law for candidate in refitted}
    by_need = [
        [c.repair.law not in laws and blame.profit(c, n_rows) > 0 for c in waiting],
        [_is_same_fault(c.repair, best.repair) for c in waiting],
        [blame.may_beat(c, best, n_rows) for c in waiting],
    ]
    return next((flags.index(True) for flags in by_need if any(flags)), None)

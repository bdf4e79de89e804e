"""The loop of `repair`: rank the candidates, refit the best few, keep one, and go round again."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._diagnosis import blame
from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.parent import Parent
from ssm_dcc._diagnosis.sample import Sample
from ssm_dcc._diagnosis.smoothed_noise import smooth_noise
from ssm_dcc._engines.guided.choice import Engines
from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, draw_at
from ssm_dcc._pipeline.fitting import Execution
from ssm_dcc._pipeline.maximum import find_maximum
from ssm_dcc._pipeline.refits import Refit, Refitter, with_gain
from ssm_dcc._pipeline.stages import Plan, design_event, run
from ssm_dcc._results.maximum import MaximumData
from ssm_dcc._results.notes import NoteKind, find_note
from ssm_dcc._results.result import ResultData
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar, start_stage
from ssm_dcc._runtime.streams import Stage, key_for
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import Problem, build_problem
from ssm_dcc._validation.definition import MonteCarloTest, Sizes
from ssm_dcc._validation.monte_carlo_test import run_test

REFITS = {"exact": 10, "guided": 6, "bootstrap": 3}
"""How many candidates a round refits, by what each costs."""
MOST_COSTLY = 3
"""Of those, so many may leave the exact engine."""
SHORT_CHECK = Sizes(n_draws=1, n_reference=100, n_test=199, n_particles=200, condition_on=0)
SMOOTHER_FILTERS = 800


@dataclass(frozen=True)
class Model:
    """The user's model with some repairs, at its maximum."""

    repairs: tuple[Candidate, ...]
    problem: Problem
    engine: Engine
    maximum: MaximumData | None
    """None if it has no parameters."""

    @property
    def draws(self) -> Draws:
        return self.maximum._draws if self.maximum else {}


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    theta: Theta
    p_value: float
    """From a short run of the checks, at that maximum."""


@dataclass(frozen=True)
class _Saved:
    refit: Refit = field(default_factory=Refit)  # type: ignore[arg-type]
    p_value: float = np.nan


@dataclass(frozen=True)
class Repairing:
    refitter: Refitter
    steps: list[Trial]
    tried: list[Trial]
    original: ResultData
    result: ResultData
    model: Any
    prior: dict[str, Any]
    notes: list[str]


def _test(problem: Problem, engine: Engine, sizes: Sizes, seed: int) -> MonteCarloTest:
    observations = problem.observations
    sizes = replace(sizes, condition_on=problem.spec.condition_on)
    is_informative = design_event(problem) is not None
    return MonteCarloTest(
        engine, observations.values, sizes, seed, False, is_informative, observations.kinds
    )


def _short_check(problem: Problem, theta: Theta, seed: int, engines: Engines) -> float:
    draws = {name: np.asarray(value)[None] for name, value in theta.items()}
    test = _test(problem, engines.guided or engines.first, SHORT_CHECK, seed)
    return run_test(test, draws).p_value()


class Search:
    def __init__(self, plan: Plan, execution: Execution, engine: str, max_steps: int) -> None:
        self._plan, self._execution, self._engine = plan, execution, engine
        self._max_steps = max_steps
        self._tried: list[Trial] = []
        self._notes: list[str] = []

    def run(self, engines: Engines) -> Repairing:
        problem = self._plan.problem
        self._tried, self._notes = [], []
        parent = Parent.of(engines.first, problem.spec.theta)
        seed = key_for(self._execution.seed, Stage.REFITTING)
        # The engine that the user names runs the checks. Only "exact" also limits the repairs.
        self._refitter = Refitter(
            problem, parent, seed, "exact" if self._engine == "exact" else "auto"
        )
        with progress_bar(self._execution.progress, "Fitting", "refits") as self._bar:
            first = last = self._fitted((), problem.parameters.start)
            steps: list[Trial] = []
            paid: list[Candidate] = []
            while len(steps) < self._max_steps and (found := self._step(last, paid)):
                last, step, paid = found
                steps.append(step)
        if len(steps) == self._max_steps > 0:
            self._notes.append(
                f"The search stopped at max_steps={self._max_steps}. More repairs may pay."
            )
        original = result = self._validated(first)
        if steps:
            result = self._validated(last)
            steps[-1] = replace(steps[-1], p_value=result.p_value)
        model, prior = last.problem.spec.build.source, self._refitter.define(last.repairs)[1]
        return Repairing(
            self._refitter, steps, self._tried, original, result, model, prior, self._notes
        )

    def _part(self, name: str, repairs: tuple[Candidate, ...], progress: bool = False) -> Execution:
        saved = self._execution.checkpoint.part(f"{name} {self._refitter.key(repairs)}")
        return replace(self._execution, checkpoint=saved, progress=progress)

    def _fitted(self, repairs: tuple[Candidate, ...], start: Theta) -> Model:
        """By the same search as `maximum_likelihood`, which also starts from `start`."""
        problem = self._refitter.problem(repairs, start)
        if not problem.parameters.prior:
            engine = run_on_best_engine("auto", problem.spec, lambda engines: engines.first)
            return Model(repairs, problem, engine, None)
        work = partial(find_maximum, problem, self._part("maximum", repairs))
        maximum, engine = run_on_best_engine(self._refitter.engine, problem.spec, work)
        return Model(repairs, problem, engine, maximum)

    def _validated(self, model: Model) -> ResultData:
        plan, given = self._plan, self._plan.problem.parameters
        spec, maximum = model.problem.spec, model.maximum
        if maximum and given.origin == "mle":
            parameters = read_parameters(None, maximum, plan.n_replicates, None)
        else:
            origin = given.origin if given.prior or not maximum else "posterior"
            start = draw_at(model.draws, 0) if model.repairs else given.start
            parameters = replace(model.problem.parameters, origin=origin, start=start)
        observations = plan.problem.observations
        problem = build_problem(
            spec.build.source, spec.build.fixed, parameters, observations, spec.condition_on
        )
        execution = self._part("checks", model.repairs, self._execution.progress)
        work = partial(run, replace(plan, problem=problem), execution)
        return run_on_best_engine(self._engine, problem.spec, work)

    def _step(
        self, model: Model, paid: list[Candidate]
    ) -> tuple[Model, Trial, list[Candidate]] | None:
        """The model with one more repair, and the other repairs that would have paid."""
        number = len(model.repairs) + 1
        if model.maximum and (failure := find_note(model.maximum.notes, NoteKind.FAILED_FIT)):
            self._notes.append(f"No repair could be weighed. {failure}")
            return None
        start_stage(self._bar, f"Repair {number}", unit="refits")
        seed = key_for(self._execution.seed, Stage.DIAGNOSING, number)
        sizes = replace(self._plan.sizes, n_draws=1, n_reference=0, n_test=SMOOTHER_FILTERS)
        sample, smoother = smooth_noise(
            _test(model.problem, model.engine, sizes, seed), model.draws, model.problem.observations,
            seed, self._execution.n_jobs, self._refitter.parent, model.repairs,
        )  # fmt: skip
        if isinstance(sample, str) or smoother is None:
            self._notes.append(f"The search ended early, because {sample}.")
            return None
        theta = draw_at(model.draws, 0)
        shortlist = _shortlist(blame.ranked(sample), paid, sample, smoother.engine)
        if not shortlist:
            return None
        here = self._refitter.refit(theta, model.repairs).log_likelihood
        trials = self._trials(model, shortlist, here, smoother.engine)
        found = self._best(model, trials, sample.n_counted, here)
        self._tried += trials
        if found is None:
            return None
        others = [t.candidate for t in trials if blame.profit(t.candidate, sample.n_counted) > 0]
        return *found, [c for c in others if c is not found[1].candidate]

    def _trials(
        self, model: Model, shortlist: list[Candidate], here: float, engine: Engine
    ) -> list[Trial]:
        saved = self._execution.checkpoint
        sections = [f"refit {self._refitter.key((*model.repairs, c))}" for c in shortlist]
        known = [saved.get(section, _Saved) for section in sections]
        left = [(*model.repairs, c) for c, found in zip(shortlist, known, strict=True) if not found]
        task = partial(_refit_and_check, self._refitter, draw_at(model.draws, 0))
        fresh = Pool(self._execution.n_jobs, releases_gil=engine.is_vectorised).map(task, left)
        self._bar.total = len(shortlist)
        trials = []
        for candidate, section, found in zip(shortlist, sections, known, strict=True):
            found = found or saved.put(section, next(fresh))
            self._bar.update()
            gain = found.refit.log_likelihood - here
            if np.isfinite(gain):
                trials.append(Trial(with_gain(candidate, gain), found.refit.theta, found.p_value))
            elif candidate is shortlist[0] and self._engine != "exact":
                self._notes.append(_failure_note(candidate, found.refit.failure))
        return trials

    def _best(
        self, model: Model, trials: list[Trial], n_rows: int, here: float
    ) -> tuple[Model, Trial] | None:
        """The leader gets a whole search and its gain is put right, until one leads after that."""
        here = model.maximum.log_likelihood if model.maximum else here
        searched: dict[int, Model] = {}
        while trials:
            k = int(np.argmax([blame.profit(trial.candidate, n_rows) for trial in trials]))
            trial = trials[k]
            if blame.profit(trial.candidate, n_rows) <= 0:
                break
            if k in searched:
                return replace(searched[k], repairs=(*model.repairs, trial.candidate)), trial
            gain = 0.0
            try:
                searched[k] = self._fitted((*model.repairs, trial.candidate), trial.theta)
            except (ModelError, UnsupportedError) as error:  # Other starts may not suit the edit.
                self._notes.append(_failure_note(trial.candidate, str(error)))
            else:
                maximum = searched[k].maximum
                assert maximum is not None
                if not find_note(maximum.notes, NoteKind.FAILED_FIT):
                    gain = maximum.log_likelihood - here
            trials[k] = replace(trial, candidate=with_gain(trial.candidate, gain))
        return None


def _failure_note(candidate: Candidate, failure: str) -> str:
    repair = candidate.repair
    return f'The repair "{repair.fault}" in {repair.law} led, but could not be fitted. {failure}'


def _refit_and_check(refitter: Refitter, theta: Theta, repairs: tuple[Candidate, ...]) -> _Saved:
    refit = refitter.refit(theta, repairs)
    if not np.isfinite(refit.log_likelihood):
        return _Saved(refit)
    problem = refitter.problem(repairs, refit.theta)
    check = partial(_short_check, problem, refit.theta, refitter.seed)
    try:
        return _Saved(refit, run_on_best_engine(refitter.engine, problem.spec, check))
    except (ModelError, UnsupportedError) as error:  # Such as one whose simulations explode.
        return _Saved(Refit(np.nan, failure=str(error)))


def _shortlist(
    ranked: list[Candidate], paid: list[Candidate], sample: Sample, engine: Engine
) -> list[Candidate]:
    """The best new candidates, and those that paid a round before in a law with no scores now."""
    cost = "exact" if engine.is_exact else "bootstrap" if engine.has_noisy_z else "guided"
    is_cheap = [not c.is_nonlinear or not engine.is_exact for c in ranked]
    cheap = [c for c, flag in zip(ranked, is_cheap, strict=True) if flag][: REFITS[cost]]
    best = max((blame.profit(c, sample.n_counted) for c in cheap), default=0.0)
    costly = [c for c, flag in zip(ranked, is_cheap, strict=True) if not flag]
    costly = [c for c in costly if blame.profit(c, sample.n_counted) > max(best, 0.0) / 3]
    scored = {law.name for law in sample.laws}
    taken = set().union(*(kept.change.names for kept in sample.kept))
    again = [c for c in paid if c.repair.law not in scored and not taken & c.change.names]
    again = [c for c in again if not (c.change.memory or c.change.states)]
    return [c for c in ranked if any(c is k for k in cheap + costly[:MOST_COSTLY])] + again

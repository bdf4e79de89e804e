"""The loop of `repair`: rank the candidates, refit the best few, keep one, and go round again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssm_dcc._diagnosis import blame
from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.change import Change
from ssm_dcc._diagnosis.parent import Parent
from ssm_dcc._diagnosis.sample import Sample
from ssm_dcc._diagnosis.smoothed_noise import smooth_noise
from ssm_dcc._engines.choice import Engines
from ssm_dcc._engines.finite.count_engine import CountEngine
from ssm_dcc._engines.interface import Engine
from ssm_dcc._engines.selection import run_on_best_engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, draw_at
from ssm_dcc._pipeline.fitting import Execution
from ssm_dcc._pipeline.maximum import find_maximum
from ssm_dcc._pipeline.refits import Refit, Refitter, by_cost, ranked, with_gain
from ssm_dcc._pipeline.stages import Plan, design_event, run
from ssm_dcc._results.maximum import MaximumData
from ssm_dcc._results.notes import NoteKind, find_note
from ssm_dcc._results.result import ResultData
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar, start_stage
from ssm_dcc._runtime.streams import Stage, key_for
from ssm_dcc._setup.parameters import read_parameters
from ssm_dcc._setup.problem import Problem, build_problem
from ssm_dcc._setup.uneven_times import has_uneven_times
from ssm_dcc._validation.definition import MonteCarloTest, Sizes
from ssm_dcc._validation.monte_carlo_test import run_test

REFITS = {"exact": 10, "guided": 6, "bootstrap": 3}
"""How many candidates a round refits, by what each costs."""
MOST_COSTLY = 3
"""So many costly ones may get a whole search."""
SAME_GAIN = 0.05
SHORT_CHECK = Sizes(n_draws=1, n_reference=100, n_test=199, n_particles=200, condition_on=0)
SMOOTHER_FILTERS = 800


@dataclass(frozen=True)
class Model:
    """The user's model with some repairs, at its maximum."""

    repairs: tuple[Candidate, ...]
    problem: Problem
    engine: Engine
    log_likelihood: float
    maximum: MaximumData | None
    """None if it has no parameters."""

    @property
    def draws(self) -> Draws:
        return self.maximum._draws if self.maximum else {}

    @property
    def failure(self) -> str | None:
        return find_note(self.maximum.notes, NoteKind.FAILED_FIT) if self.maximum else None


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    theta: Theta
    p_value: float = np.nan
    """From a short run of the checks, at that maximum."""
    model: Model | None = None
    """If a whole search found the maximum."""
    number: int = 0
    """That of its round."""
    price: float = 0.0
    rival: Candidate | None = None
    """A repair of another law that does about as well."""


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


def _first_engine(problem: Problem) -> Engine:
    return run_on_best_engine("auto", problem.spec, lambda engines: engines.first)


def _short_check(problem: Problem, theta: Theta, seed: int, engine: Engine) -> float:
    draws = {name: np.asarray(value)[None] for name, value in theta.items()}
    return run_test(_test(problem, engine, SHORT_CHECK, seed), draws).p_value()


class Search:
    def __init__(self, plan: Plan, execution: Execution, engine: str, max_steps: int) -> None:
        self._plan, self._execution, self._engine = plan, execution, engine
        self._max_steps = max_steps
        self._tried: list[Trial] = []
        self._notes: list[str] = []

    def run(self, engines: Engines) -> Repairing:
        problem = self._plan.problem
        self._tried, self._notes = [], []
        # The engine that the user names runs the checks. Only "exact" also limits the repairs.
        name = "exact" if self._engine == "exact" else "auto"
        engine = engines.first if name == self._engine else _first_engine(problem)
        seed = key_for(self._execution.seed, Stage.REFITTING)
        self._refitter = Refitter(problem, Parent.of(engine, problem.spec.theta), seed, name)
        if has_uneven_times(problem.observations, problem.spec):
            self._notes.append(
                "The times are uneven, but a repair's trend, season or lag counts rows. To try one "
                "in time, pass it as a covariate, such as the sine and the cosine of the date."
            )
        with progress_bar(self._execution.progress, "Repairing", "refits") as self._bar:
            first = last = self._fitted((), problem.parameters.start)
            steps: list[Trial] = []
            earlier: list[Candidate] = []
            while len(steps) < self._max_steps and (found := self._step(last, earlier)):
                last, step, earlier = found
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
            log_likelihood = self._refitter.refit({}, ()).log_likelihood
            return Model(repairs, problem, _first_engine(problem), log_likelihood, None)
        work = partial(find_maximum, problem, self._part("maximum", repairs))
        maximum, engine = run_on_best_engine(self._refitter.engine, problem.spec, work)
        return Model(repairs, problem, engine, maximum.log_likelihood, maximum)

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
        self, model: Model, earlier: list[Candidate]
    ) -> tuple[Model, Trial, list[Candidate]] | None:
        """The model with one more repair, and the other repairs that were promising.

        Those are tried again in the next round, if that has no scores for their law.
        """
        number = len(model.repairs) + 1
        start_stage(self._bar, f"Repair {number}", total=0, unit="refits")
        sample, engine = self._sample(model)
        n_rows = int(_test(model.problem, engine, SHORT_CHECK, 0).present.any(axis=1).sum())

        def profit(trial: Trial) -> float:
            return blame.profit(trial.candidate, n_rows)

        scored = {law.name for law in sample.laws} if sample else set()
        again = [c for c in earlier if c.repair.law not in scored and _may_follow(c, model.repairs)]
        proposed = ranked(sample, engine) if sample else []
        cheap, costly = by_cost([c for c in proposed + again if not c.change.is_by_hand])
        cost = "exact" if engine.is_exact else "bootstrap" if engine.has_noisy_z else "guided"
        cheap = cheap[: REFITS[cost]] + [c for c in cheap[REFITS[cost] :] if c.repair.is_refitted]
        untried = []
        trials = self._near(model, cheap, engine)
        if isinstance(engine, CountEngine):  # A repair that outgrows the cut needs particles.
            refitted = [trial.candidate.change for trial in trials]
            costly += [replace(c, is_costly=True) for c in cheap if c.change not in refitted]
        if not engine.has_noisy_z:
            trials = self._with_variants(model, trials, engine, profit)
        for candidate in costly[:MOST_COSTLY]:
            if blame.may_beat(
                candidate, max(trials, key=profit).candidate if trials else None, n_rows
            ):
                trials += self._searched(model, Trial(candidate, draw_at(model.draws, 0)))
            else:
                untried.append(candidate)
        # The leader gets a whole search, and its gain is put right, until one leads after that.
        while trials and profit(best := max(trials, key=profit)) > 0 and not best.model:
            k = next(k for k, trial in enumerate(trials) if trial is best)
            trials[k : k + 1] = self._searched(model, best)
        self._tried += [
            replace(
                trial, model=None, number=number, price=trial.candidate.repair.gain - profit(trial)
            )
            for trial in trials
        ]
        most = max([0.0, *map(profit, trials)])
        if sample and self._stops_at_own_law(proposed, sample, most):
            return None
        if not trials or profit(best) <= 0 or not best.model:
            return None
        rival = max(
            (t for t in trials if t.candidate.repair.law != best.candidate.repair.law),
            key=profit,
            default=None,
        )
        is_alike = rival and not blame.has_lead(best.candidate, rival.candidate, n_rows)
        kept = replace(best, rival=rival.candidate if rival and is_alike else None)
        others = [*(trial.candidate for trial in trials if trial is not best), *untried]
        return best.model, kept, [c for c in others if blame.is_promising(c, n_rows)]

    def _stops_at_own_law(self, proposed: list[Candidate], sample: Sample, most: float) -> bool:
        """If a change by hand would pay more than `most`, any other would only hide the fault."""
        profit = partial(blame.profit, n_rows=sample.n_counted)
        best = max((c for c in proposed if c.change.is_by_hand), key=profit, default=None)
        if best is None or profit(best) <= most:
            return False
        repair = best.repair
        subject = ", ".join(f"t={sample.t[row]}" for row in repair.rows) or repair.subject
        self._notes.append(
            f'The search stopped at the repair "{repair.fault}"{f" ({subject})" * bool(subject)} '
            f"in PY, which would gain an estimated {repair.gain:,.0f}. {blame.BY_HAND}."
        )
        return True

    def _with_variants(
        self, model: Model, trials: list[Trial], engine: Engine, profit: Callable[[Trial], float]
    ) -> list[Trial]:
        """The scores picked each repair's time and form. For the best, the likelihood decides."""
        trials, most = [*trials], max(map(profit, trials), default=0.0)
        for k, trial in enumerate(trials):
            if profit(trial) > max(most / 2, 0.0):
                others = self._refitter_for(engine).retimed(
                    model.repairs, trial.candidate, trial.theta
                )
                others += trial.candidate.variants(in_time=False) if profit(trial) == most else []
                best = max([trial, *self._near(model, others, engine)], key=profit)
                trials[k] = best if profit(best) > profit(trial) + SAME_GAIN else trial
        return trials

    def _sample(self, model: Model) -> tuple[Sample | None, Engine]:
        """Also returns the engine that smoothed the noise."""
        if model.failure:
            self._notes.append(f"No repair could be weighed. {model.failure}")
            return None, model.engine
        problem, execution = model.problem, self._execution
        seed = key_for(execution.seed, Stage.DIAGNOSING, len(model.repairs))
        sizes = replace(self._plan.sizes, n_draws=1, n_reference=0, n_test=SMOOTHER_FILTERS)
        sample, smoother = smooth_noise(
            _test(problem, model.engine, sizes, seed), model.draws, problem.observations,
            seed, execution.n_jobs, self._refitter.parent, model.repairs,
        )  # fmt: skip
        if isinstance(sample, str) or smoother is None:
            after = f" after step {len(model.repairs)}" * bool(model.repairs)
            self._notes.append(f"No new repair could be proposed{after}, because {sample}.")
            return None, model.engine
        if len(sample.t) < problem.spec.n_rows and not model.repairs:
            self._notes.append(
                f"Only the first {len(sample.t):,} rows proposed repairs, so a later break or "
                "outlier would be missed. Repair the later rows apart."
            )
        return sample, smoother.engine

    def _refitter_for(self, engine: Engine) -> Refitter:
        """For a state of counts, "auto" would fit some repairs slowly, on the bootstrap filter."""
        if isinstance(engine, CountEngine):
            return replace(self._refitter, engine="exact")
        return replace(self._refitter, engine="guided") if engine.has_stand_ins else self._refitter

    def _near(self, model: Model, candidates: list[Candidate], engine: Engine) -> list[Trial]:
        """Each candidate, at the maximum near the model's own."""
        if not candidates:
            return []
        saved, theta = self._execution.checkpoint, draw_at(model.draws, 0)
        refitter = self._refitter_for(engine)
        here = refitter.refit(theta, model.repairs).log_likelihood
        each = [(*model.repairs, candidate) for candidate in candidates]
        sections = [f"refit {self._refitter.key(repairs)}" for repairs in each]
        known = [saved.get(section, Refit) for section in sections]
        left = [repairs for repairs, refit in zip(each, known, strict=True) if not refit]
        pool = Pool(self._execution.n_jobs, releases_gil=engine.is_vectorised)
        fresh = pool.map(partial(_refit_and_check, refitter, theta), left)
        self._bar.total += len(candidates)
        trials = []
        for candidate, section, refit in zip(candidates, sections, known, strict=True):
            refit = refit or saved.put(section, next(fresh))
            self._bar.update()
            if np.isfinite(gain := refit.log_likelihood - here):
                trials.append(Trial(with_gain(candidate, gain), refit.theta, refit.p_value))
            elif candidate is candidates[0] and not isinstance(engine, CountEngine):
                self._note_failure(candidate, refit.failure)
        return trials

    def _searched(self, model: Model, trial: Trial) -> list[Trial]:
        """The trial after a whole search, unless that fails."""
        self._bar.total += 1
        repairs, repair = (*model.repairs, trial.candidate), trial.candidate.repair
        try:
            may_be_noisy = repair.law == "PX" or isinstance(model.engine, CountEngine)
            if trial.candidate.is_costly and may_be_noisy:
                self._refitter.check_affordable(trial.theta, repairs)
            larger = self._fitted(repairs, trial.theta)
            theta = draw_at(larger.draws, 0)
            failure: str | None = larger.failure
            if not failure:
                p_value = _short_check(larger.problem, theta, self._refitter.seed, larger.engine)
        except (ModelError, UnsupportedError) as error:  # The edit does not suit this model.
            failure = str(error)
        self._bar.update()
        if failure:
            self._note_failure(trial.candidate, failure)
            return []
        candidate = with_gain(trial.candidate, larger.log_likelihood - model.log_likelihood)
        return [Trial(candidate, theta, p_value, larger)]

    def _note_failure(self, candidate: Candidate, failure: str) -> None:
        repair = candidate.repair
        if self._engine != "exact":  # Which rules many out by design.
            self._notes.append(
                f'The repair "{repair.fault}" in {repair.law} was left out. {failure}'
            )


def _refit_and_check(refitter: Refitter, theta: Theta, repairs: tuple[Candidate, ...]) -> Refit:
    def check(problem: Problem, engines: Engines, theta: Theta) -> float:
        return _short_check(problem, theta, refitter.seed, engines.guided or engines.first)

    return refitter.refit(theta, repairs, check)


def _may_follow(candidate: Candidate, kept: tuple[Candidate, ...]) -> bool:
    """A chain's memory leaves no room for another addition to the state."""
    new, old = candidate.change, sum((each.change for each in kept), Change())
    are_both_added = bool((new.memory or new.states) and (old.memory or old.states))
    return not (new.names & old.names or (are_both_added and (new.memory or old.memory)))

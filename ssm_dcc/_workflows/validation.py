"""`validate`."""

import os
import platform
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

import ssm_dcc
from ssm_dcc._engines.base import Engine
from ssm_dcc._errors import WorkerLostError
from ssm_dcc._fitting.diagnostics import effective_size
from ssm_dcc._fitting.metropolis import Target
from ssm_dcc._fitting.sampler import FEWEST_EFFECTIVE, SEARCH_PARTICLES
from ssm_dcc._inputs.data import Observations, read_data, time_axis
from ssm_dcc._inputs.draws import count, one, select, spread
from ssm_dcc._inputs.model import is_state_space, read_model
from ssm_dcc._inputs.options import check_execution, check_memory, whole_number
from ssm_dcc._inputs.row_order import order_notes
from ssm_dcc._output.result import Result
from ssm_dcc._runtime.checkpoint import Checkpoint, State
from ssm_dcc._runtime.files import writable_path
from ssm_dcc._runtime.parallel import Pool, count_workers
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._statistics import checks, residuals
from ssm_dcc._types import Array
from ssm_dcc._workflows import assessment, calibration, preparation
from ssm_dcc._workflows.assessment import Assessor, Sizes
from ssm_dcc._workflows.basics import crew
from ssm_dcc._workflows.given_draws import needed_draws
from ssm_dcc._workflows.identity import check_behaviour, identity
from ssm_dcc._workflows.impossibility import Autopsy, examine
from ssm_dcc._workflows.labelled_covariates import align_covariates
from ssm_dcc._workflows.notes import run_notes
from ssm_dcc._workflows.parameters import Parameters, read_parameters

ASSESSING, CALIBRATING, JITTER, AUTOPSY = 1, 2, 3, 4
AUTOPSY_DRAWS = 3
FEWEST_REPLICATES = 19


def validate(
    model: Any,
    data: Any,
    *,
    prior: Any = None,
    draws: Any = None,
    fixed: dict[str, Any] | None = None,
    n_draws: int = 200,
    n_reference: int = 200,
    n_test: int = 200,
    n_particles: int = 1000,
    condition_on: int = 0,
    calibrate: int = 0,
    engine: str = "auto",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Could this model have produced these data?

    Applies the Data Consistency Criterion, and checks of the one-step-ahead residuals. A small
    `p_value` is evidence against the model. A large one does not show that the model is right:
    a short series is consistent with many models.

    Parameters
    ----------
    model
        A `particles` state-space model, or a class or function that builds one from keyword
        parameters. A model with no latent state has `simulate(n_times, n_datasets, rng)`,
        `log_likelihoods(datasets)` and, optionally, `residuals(datasets, rng)`.
    data
        (T,) or (T, d), with NaN for a missing value.
    prior
        A dict of `particles` or frozen `scipy.stats` distributions, or a `StructDist`. The
        parameters are then drawn from their posterior.
    draws
        Your own draws: a dict of arrays, a DataFrame, a structured array or a `Posterior`.
        Or "mle" or "map", with `prior`, for one plug-in estimate.
    fixed
        Further keyword arguments of `model`, such as times or covariates.
    n_draws, n_reference, n_test
        The paper's N, M' and M. Your own draws are thinned or repeated to make `n_draws`.
    condition_on
        How many of the first observations to hold fixed, for a vague initial law.
    calibrate
        How many refitted replicates to calibrate the p-values with; 100 is a good start.
    engine
        "compiled", "numpy", "exact", or "auto" for the best that applies.
    rng
        What `numpy.random.default_rng` takes. One seed gives one result, whatever `n_jobs` is.
    checkpoint
        A file in which the run keeps its state. The same call goes on from there.
    """
    check_execution(engine, n_jobs)
    sizes = Sizes(
        whole_number("n_draws", n_draws, 1),
        whole_number("n_reference", n_reference, 2),
        whole_number("n_test", n_test, 1),
        whole_number("n_particles", n_particles, 2),
        whole_number("condition_on", condition_on, 0),
    )
    calibrate = whole_number("calibrate", calibrate, 0)
    path = None if checkpoint is None else writable_path(checkpoint, "checkpoint")
    seed, observations = preparation.seed_from(rng), read_data(data)
    _check_sizes(sizes, observations.values, n_jobs)
    parameters = read_parameters(prior, draws, calibrate)
    chosen = _prepare(model, fixed, parameters, observations, sizes, engine)

    settings = asdict(sizes) | {"calibrate": calibrate, "parameters": parameters.origin}
    saved = Checkpoint()
    if path:
        laws = parameters.prior.source if parameters.prior else {}
        given = settings, engine, None if rng is None else seed
        parts = model, chosen.problem.build.fixed, observations.values, laws, parameters.draws
        saved = Checkpoint(path, identity(*parts, given))
        check_behaviour(saved, chosen.problem, observations.values)
    settings["seed"] = int(saved.put("run", saved.get("run") or {"seed": str(seed)})["seed"])
    try:
        return _Run(chosen, observations, parameters, sizes, settings, saved, n_jobs, progress).go()
    except WorkerLostError as error:
        kept = (
            f"The same call goes on from {path}." if path else "With `checkpoint`, no work is lost."
        )
        raise WorkerLostError(f"{error} {kept}") from error
    finally:
        saved.flush()


def _check_sizes(sizes: Sizes, values: Array, n_jobs: int) -> None:
    if np.isnan(values[sizes.condition_on :]).all():
        raise ValueError(
            f"condition_on={sizes.condition_on} leaves no observation to check. Lower it."
        )
    per_draw = (sizes.n_reference + sizes.n_test) * (3 * values.size + 3 * len(values))
    per_draw += (
        sizes.n_particles * preparation.NUMBERS_PER_PARTICLE * (10 if sizes.condition_on else 1)
    )
    kept = 2 * assessment.KEPT_TRAJECTORIES * values.size + 50 * sizes.n_draws
    check_memory(
        per_draw * min(count_workers(n_jobs), sizes.n_draws) + kept,
        "Lower `n_reference`, `n_test`, `n_particles`, `n_draws` or `n_jobs`.",
    )


def _prepare(
    model: Any,
    fixed: Any,
    parameters: Parameters,
    observations: Observations,
    sizes: Sizes,
    engine: str,
) -> Engine:
    build, prior = read_model(model, fixed, parameters.names), parameters.prior
    datasets, given = observations.values[None], parameters.given
    if given:
        sound = {
            k: v
            for k, v in given.columns.items()
            if len(v) and k in (build.keywords() or given.columns)
        }
        candidates = [one(sound, 0)]
    else:
        candidates = preparation.typical_values(prior) if prior else [{}]
    build, notes = align_covariates(build, candidates, datasets[0], observations.labels)
    parameters.notes += [*observations.notes, *notes]
    if given:
        parameters.draws, notes = needed_draws(build, given, datasets)
        parameters.notes += notes
        if prior and set(prior.names) != set(parameters.draws):
            raise ValueError(
                f"`prior` has {sorted(prior.names)}, but `draws` has {sorted(parameters.draws)}. "
                "Give both the same parameters."
            )
        if prior and count(parameters.draws) < 10 * prior.size:
            raise ValueError(f"`calibrate` needs at least {10 * prior.size} draws. Pass more.")
        candidates = [one(parameters.draws, 0)]
    chosen = preparation.prepare(build, candidates, datasets, engine)
    times = build.fixed.get("times", getattr(build(**chosen.problem.theta), "times", None))
    parameters.notes += order_notes(None if times is None else np.asarray(times), "`times`")
    if sizes.condition_on and not is_state_space(build(**chosen.problem.theta)):
        raise ValueError(
            "`condition_on` needs a state-space model. With no latent state, pass the first "
            "observations to the model through `fixed`, and leave them out of the data."
        )
    return chosen


@cache
def _versions() -> dict[str, str]:
    others = {name: version(name) for name in ("numpy", "scipy", "numba", "particles")}
    return {"ssm_dcc": ssm_dcc.__version__, "python": platform.python_version(), **others}


class _Run:
    def __init__(
        self, engine: Engine, observations: Observations, parameters: Parameters, sizes: Sizes,
        settings: dict[str, Any], saved: Checkpoint, n_jobs: int, progress: bool,
    ) -> None:  # fmt: skip
        self.engine, self.observations, self.parameters = engine, observations, parameters
        self.settings, self.saved, self.n_jobs, self.progress = settings, saved, n_jobs, progress
        self.seed, self.sizes = settings["seed"], sizes
        self.assessor = Assessor(engine, observations.values, sizes, key_for(self.seed, ASSESSING))
        self.pool = Pool(n_jobs, frees_gil=engine.frees_gil, cluster=True)
        self.notes = list(engine.notes)

    def go(self) -> Result:
        parameters, target = self.parameters, None
        if parameters.prior:
            datasets = self.observations.values[None]
            target = Target(self.engine, parameters.prior, datasets, SEARCH_PARTICLES)
        if target and not parameters.draws:
            n_draws = max(self.sizes.n_draws, FEWEST_EFFECTIVE)  # The chains run that long anyway.
            fitters = crew(self.engine, self.n_jobs, self.seed)
            parameters.fit(target, fitters, n_draws, self.progress, self.saved)
            self.notes += fitters.pool.notes
        self.notes += [note for note in parameters.notes if note not in self.notes]
        totals = self._assess()
        if target and self.settings["calibrate"]:
            return self._result(totals, self._calibrate(target), "calibrated")
        if self.settings["calibrate"]:
            self.notes.append("One fixed model needs no calibration: its p-value is already exact.")
        one_model = not parameters.draws
        evidence = assessment.evidence(totals, one_model)
        return self._result(totals, evidence, "exact" if one_model else "conservative")

    def _used(self) -> Array:
        return spread(count(self.parameters.draws), self.sizes.n_draws)

    def _assess(self) -> State:
        totals, n_draws = self.saved.get("draws"), self.sizes.n_draws
        done, used = len(totals.get("pfa_u", ())), self._used()
        tasks = [(i, one(self.parameters.draws, used[i])) for i in range(done, n_draws)]
        with progress_bar(self.progress, "Checking", "draws", n_draws, done) as bar:
            for outcome in self.pool.map(self.assessor, tasks):
                totals = self.saved.put("draws", assessment.add(totals, outcome))
                bar.update()
        return totals

    def _calibrate(self, target: Target) -> Array:
        parameters, seed = self.parameters, key_for(self.seed, CALIBRATING)
        free = target.prior.free(parameters.draws, stream(seed))
        if not np.isfinite(free).all():
            raise ValueError(
                "Some `draws` lie outside `prior`. Pass the prior that they came from."
            )
        tuned = parameters.posterior and parameters.posterior.n_particles
        replicator = calibration.Replicator(
            self.assessor,
            replace(target, n_particles=tuned or self.sizes.n_particles),
            calibration.truths_for(free, self.settings["calibrate"]),
            free if parameters.pool is None else parameters.pool,
            parameters.method,
            seed,
        )
        rows = calibration.replicate_all(replicator, self.pool, self.saved, self.progress)
        if failed := len(replicator.truths) - len(rows):
            self.notes.append(
                f"The model overflowed, or had no finite likelihood, on {failed} calibration "
                "replicates, which were left out. The calibrated p-values are less reliable."
            )
        if len(rows) <= FEWEST_REPLICATES:
            self.notes.append(
                f"With under {FEWEST_REPLICATES} replicates no p-value can reach 5%, so this run "
                "could not have rejected the model. Set calibrate=100."
            )
        return rows

    def _autopsy(self, totals: State) -> Autopsy:
        if totals["n_deaths"] < self.sizes.n_draws:
            return Autopsy()
        draws = self.parameters.draws
        chosen = np.unique(spread(max(count(draws), 1), AUTOPSY_DRAWS))
        models = [self.engine.at(one(draws, index)) for index in chosen]
        rows = np.flatnonzero(totals["impossible"] == totals["impossible"].max())
        return examine(self.assessor, models, rows, key_for(self.seed, AUTOPSY))

    def _standard_error(self, by_draw: Array) -> float:
        if len(by_draw) < 2:
            return checks.monte_carlo_error(by_draw[0], self.sizes.n_test)
        if count(self.parameters.draws) < 2:
            return float(by_draw.std(ddof=1) / np.sqrt(len(by_draw)))
        return float(by_draw.std(ddof=1) / np.sqrt(effective_size(by_draw[None])))

    def _result(self, totals: State, evidence: Array, kind: str) -> Result:
        values, problem = self.observations.values, self.engine.problem
        example = problem.build(**problem.theta)
        times = time_axis(self.observations, example, problem.build.fixed)
        p_value, outcomes = checks.summarise(totals["values"], evidence, kind == "calibrated")
        autopsy = self._autopsy(totals)
        if autopsy.impossible:
            p_value = min(p_value, autopsy.p_value)
            least = min(outcomes["criterion"].p_value, autopsy.p_value)
            outcomes["criterion"] = replace(outcomes["criterion"], p_value=least)
            totals = totals | {"pfa_u": np.zeros(self.sizes.n_draws)}
        notes = run_notes(self.assessor, totals, autopsy, times, is_state_space(example))
        n_checked = len(totals["values"])
        shown: State = {"z": totals["z"] / n_checked}
        shown |= {
            k: total / totals["n_bands"] for k, total in totals.items() if k.endswith("_band")
        }
        uniform = np.full(values.shape, np.nan)
        if "interval" in totals:
            rng = stream(self.seed, JITTER)
            uniform = residuals.randomise(totals["interval"] / n_checked, ~np.isnan(values), rng)
        shown |= {
            "observed": values,
            "times": times,
            "counted": self.assessor.present.any(axis=1),
            "trajectories": totals["trajectories"],
            "t_observed": totals["statistic"],
            "t_simulated": totals["values"][:, 1:, 0].ravel(),
            "evidence": evidence if kind == "calibrated" else evidence[:1],
        }
        return Result(
            pfa_u_by_draw=totals["pfa_u"],
            standard_error=self._standard_error(totals["pfa_u"]),
            p_value=p_value,
            p_value_standard_error=checks.monte_carlo_error(p_value, len(evidence)),
            p_value_kind=kind,
            checks=outcomes,
            contributions=totals["terms"] / self.sizes.n_draws,
            residuals=uniform[:, 0] if self.observations.flat else uniform,
            draws=select(self.parameters.draws, self._used()),
            posterior=self.parameters.posterior,
            engine=self.engine.name,
            notes=list(dict.fromkeys([*self.notes, *self.pool.notes, *notes])),
            settings={"model": type(example).__name__, **self.settings},
            versions=dict(_versions()),
            _names=self.observations.names,
            _arrays=shown,
        )

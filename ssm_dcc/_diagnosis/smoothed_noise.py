"""Smooths the noise of both laws, in the observed data and in data sets from the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._diagnosis.sample import Sample, laws_from
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    AuxiliaryResiduals,
    Engine,
    FilterOptions,
    LawScores,
)
from ssm_dcc._engines.selection import smoothing_engines
from ssm_dcc._errors import UnsupportedError
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced, select
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.covariates import covariate_bases
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.score_adjustment import parameter_scores, whitened

NULL_SETS = (50, 200)
FEWEST_NULL_SETS = 30
TEST_FILTERS_PER_SET = 4
"""There is one simulated set for so many of the test's filters, and at least 100 for short data."""
SAMPLE_NUMBERS = 2**22
"""Longer data get fewer simulated sets, and beyond that only their first rows are examined."""
NULL_SETS_PER_SCORE = 5
BOUNDARY_SCORE = 2.5
"""In standard deviations of the score."""
CANDIDATE_DRAWS = 32
SMOOTHER_PARTICLES = 256
AGREEMENT_SETS = 8
MOST_LOSS = 0.03
"""In each value's log density: how far the Gaussian filter may fall behind a particle filter."""


class NoDiagnosisError(Exception):
    """Its message says why the noise cannot be told, as the end of a sentence."""


@dataclass(frozen=True)
class Smoother:
    engine: Engine
    theta: Theta
    steps: Theta | None
    """For the differences of a noisy likelihood: a step of one posterior sd in each parameter."""
    has_scores: bool
    n_rows: int
    n_particles: int
    seed: int

    def __call__(self, task: tuple[int, Array]) -> tuple[AuxiliaryResiduals, Array]:
        number, datasets = task
        options = FilterOptions(self.n_particles, key_for(self.seed, number))
        scores = np.empty((len(datasets), 0))
        with np.errstate(all="ignore"):
            found = self.engine.at(self.theta).auxiliary(datasets, options)
            if self.has_scores:
                scores = parameter_scores(
                    self.engine, self.theta, datasets, options, steps=self.steps
                )
        return _first_rows(found, self.n_rows), scores

    def least_ess(self, observed: Array) -> float:
        """The lowest effective sample size of the filter that will smooth the observed data."""
        if not self.engine.has_noisy_z:
            return np.inf
        options = FilterOptions(self.n_particles, key_for(self.seed, 0))
        return self.engine.at(self.theta).auxiliary(observed[None], options).least_ess


def _first_rows(found: AuxiliaryResiduals, n_rows: int) -> AuxiliaryResiduals:
    def cut(values: Any) -> Any:
        return None if values is None else values[:, :n_rows].copy()

    px, py = (LawScores(*map(cut, vars(law).values())) for law in (found.px, found.py))
    return replace(found, px=px, py=py, states=cut(found.states))


def _likeliest(test: MonteCarloTest, draws: Draws) -> Theta:
    if count(draws) <= 1:
        return draw_at(draws, 0)
    some = select(draws, np.unique(evenly_spaced(count(draws), CANDIDATE_DRAWS)))
    engine = test.engine.approximation or test.engine
    keys = np.zeros(count(some), np.int64)
    totals = engine.likelihoods(some, test.observed[None], test.sizes.n_particles, keys)
    return draw_at(some, int(np.nan_to_num(totals, nan=-np.inf).argmax()))


def _most_accurate(engine: Engine, theta: Theta, simulated: Array, n_particles: int) -> Engine:
    """A bootstrap smoother cannot follow a jump, so another serves wherever it can."""
    options = FilterOptions(n_particles, key=0)
    for other in smoothing_engines(engine):
        try:
            model = other.at(theta)
            if not other.approximation:
                return other
            losses = (
                engine.at(theta).unbiased_z(simulated, options) - model.run(simulated, options).z
            )
        except UnsupportedError:
            continue
        losses = np.nan_to_num(losses, nan=0.0, posinf=1e9, neginf=0.0).sum(axis=1)
        if np.median(losses) <= MOST_LOSS * np.isfinite(simulated[0]).sum():
            return other
    return engine


def _posterior_steps(theta: Theta, draws: Draws) -> Theta:
    return {
        name: np.where(theta[name] > values.mean(axis=0), -1, 1) * values.std(axis=0)
        for name, values in draws.items()
    }


def _numbers_per_row(engine: Engine) -> int:
    return engine.spec.n_components + engine.state_width + engine.n_states


def set_up(test: MonteCarloTest, draws: Draws, seed: int) -> tuple[Smoother, Array]:
    """The smoother, and the data sets for it, with the observed one first."""
    sizes = test.sizes
    spec = test.engine.spec
    theta = _likeliest(test, draws)
    width = _numbers_per_row(test.engine)
    n_sets = max(sizes.n_filters // TEST_FILTERS_PER_SET, 100)
    n_sets = int(np.clip(min(n_sets, SAMPLE_NUMBERS // (spec.n_rows * width)), *NULL_SETS))
    n_rows = min(spec.n_rows, SAMPLE_NUMBERS // (n_sets * width))

    # Under a vague initial law, free simulations would have another scale than the data.
    held = sizes.condition_on if test.engine.is_exact else max(sizes.condition_on, 1)
    simulator = replace(test, sizes=replace(sizes, condition_on=held))
    simulated = simulator.simulate(test.engine.at(theta), n_sets, key_for(seed, 0))
    simulated = simulated[(np.isfinite(simulated) == np.isfinite(test.observed)).all(axis=(1, 2))]
    datasets = np.concatenate([test.observed[None], simulated])

    n_particles = max(sizes.n_particles, SMOOTHER_PARTICLES)
    engine = _most_accurate(test.engine, theta, simulated[:AGREEMENT_SETS], n_particles)
    steps = _posterior_steps(theta, draws) if engine.has_noisy_z else None
    has_scores = 0 < NULL_SETS_PER_SCORE * spec.n_parameters <= n_sets
    has_scores &= count(draws) > 1 or not engine.has_noisy_z
    smoother = Smoother(engine, theta, steps, has_scores, n_rows, n_particles, key_for(seed, 1))
    return smoother, datasets


def _of_free_parameters(scores: Array) -> Array:
    """A parameter whose observed score is far from zero lies on a boundary, and absorbs nothing."""
    scores = np.where(np.isfinite(scores), scores, 0.0)
    return scores[:, np.abs(scores[0]) <= BOUNDARY_SCORE * scores[1:].std(axis=0)]


def _joined(parts: list[LawScores]) -> LawScores:
    by_field = zip(*(vars(part).values() for part in parts), strict=True)
    joined: Any = [None if arrays[0] is None else np.concatenate(arrays) for arrays in by_field]
    return LawScores(*joined)


def smooth_noise(
    test: MonteCarloTest, smoother: Smoother, datasets: Array, names: tuple[str, ...], n_jobs: int
) -> Sample:
    """`names` are those of the observations."""
    engine = smoother.engine
    size = LANES
    if engine.is_exact:
        size = max(CHUNK_NUMBERS // (8 * engine.spec.n_rows * _numbers_per_row(test.engine)), 1)
    tasks = list(enumerate(np.split(datasets, range(size, len(datasets), size))))
    parts = list(Pool(n_jobs, releases_gil=engine.is_vectorised).map(smoother, tasks))
    found = [part for part, _ in parts]
    px = _joined([part.px for part in found])
    py = _joined([part.py for part in found])
    states = np.concatenate([part.states for part in found])
    scores = np.concatenate([scores for _, scores in parts])
    rows = slice(smoother.n_rows)
    panel = engine.spec.panel
    t = panel.t[rows]
    present = test.present[rows]
    moves = ((t >= max(test.sizes.condition_on, 1)) & engine.spec.moved[rows])[:, None]

    is_sound = np.isfinite(np.where(moves, px.scores, 0.0)).all(axis=(1, 2))
    is_sound &= np.isfinite(np.where(present, py.scores, 0.0)).all(axis=(1, 2))
    if not is_sound[0] or is_sound.sum() < FEWEST_NULL_SETS:
        raise NoDiagnosisError("the smoother overflowed")
    laws = [
        *laws_from("PX", found[0].px_names, px, is_sound, moves, is_normal=not engine.n_states),
        *laws_from("PY", names, py, is_sound, present, is_normal=True),
    ]
    return Sample(
        laws=laws,
        states=states[is_sound].swapaxes(1, 2),
        observations=datasets[is_sound, rows].swapaxes(1, 2),
        scores=whitened(_of_free_parameters(scores[is_sound]), among=slice(1, None)),
        t=t,
        bases=covariate_bases(panel, test.present.any(axis=1)),
        is_finite_state=engine.n_states > 0,
    )

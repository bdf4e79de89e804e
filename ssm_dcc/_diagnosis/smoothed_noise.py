"""Smooths the noise of the laws, in the observed data and in data sets from the model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.parent import Laws, Parent
from ssm_dcc._diagnosis.sample import LawNoise, Sample, laws_from, of_category
from ssm_dcc._engines.interface import (
    CHUNK_NUMBERS,
    AuxiliaryResiduals,
    Engine,
    FilterOptions,
    LawScores,
)
from ssm_dcc._engines.selection import smoothing_engines
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.data import Observations, time_axis
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced, select
from ssm_dcc._numerics.matrices import LANES
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.streams import key_for, stream
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.covariates import covariate_bases
from ssm_dcc._validation.definition import MonteCarloTest
from ssm_dcc._validation.score_adjustment import parameter_scores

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
LEAST_ESS = 10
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
    options = FilterOptions(engine.first_particles or n_particles, key=0)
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


def _set_up(test: MonteCarloTest, draws: Draws, seed: int) -> tuple[Smoother, Array]:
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
    test: MonteCarloTest,
    draws: Draws,
    observations: Observations,
    seed: int,
    n_jobs: int,
    parent: Parent | None = None,
    kept: tuple[Candidate, ...] = (),
) -> tuple[Sample | str, Smoother | None]:
    """The sample, or why there is none, as the end of a sentence.

    The test's model is the `parent` with the repairs that were `kept`.
    """
    if test.has_informative_design:
        return "the design depends on what was observed, so simulations cannot stand for it", None
    try:
        with np.errstate(all="ignore"):
            smoother, datasets = _set_up(test, draws, seed)
            # One filter of the observed data tells whether those of the others would be wasted.
            if (least_ess := smoother.least_ess(test.observed)) < LEAST_ESS:
                return (
                    "the particles cannot follow the data: their effective number falls to "
                    f"{least_ess:.0f}, so the hidden paths are not accurate enough"
                ), smoother
            parent = parent or Parent.of(smoother.engine, smoother.theta)
            found = _smoothed(test, smoother, datasets, n_jobs)
            return _sample(test, smoother, found, observations, parent, kept), smoother
    except NoDiagnosisError as error:
        return str(error), None
    except (ModelError, UnsupportedError) as error:  # New simulations may meet a rare NaN.
        return f"the smoother failed. {str(error).rstrip('.')}", None


class _Smoothed(NamedTuple):
    noise: AuxiliaryResiduals
    scores: Array
    datasets: Array


def _smoothed(test: MonteCarloTest, smoother: Smoother, datasets: Array, n_jobs: int) -> _Smoothed:
    engine = smoother.engine
    size = LANES
    if engine.is_exact:
        size = max(CHUNK_NUMBERS // (8 * engine.spec.n_rows * _numbers_per_row(test.engine)), 1)
    tasks = list(enumerate(np.split(datasets, range(size, len(datasets), size))))
    parts = list(Pool(n_jobs, releases_gil=engine.is_vectorised).map(smoother, tasks))
    found = [part for part, _ in parts]
    noise = AuxiliaryResiduals(
        _joined([part.px for part in found]),
        _joined([part.py for part in found]),
        np.concatenate([part.states for part in found]),
        found[0].px_names,
    )
    return _Smoothed(noise, np.concatenate([s for _, s in parts]), datasets[:, : smoother.n_rows])


def _sample(
    test: MonteCarloTest,
    smoother: Smoother,
    found: _Smoothed,
    observations: Observations,
    parent: Parent,
    kept: tuple[Candidate, ...],
) -> Sample:
    engine, rows = smoother.engine, slice(smoother.n_rows)
    spec, px, py, states = engine.spec, found.noise.px, found.noise.py, found.noise.states
    t = spec.panel.t[rows]
    present = test.present[rows]
    moves = ((t >= max(test.sizes.condition_on, 1)) & spec.moved[rows])[:, None]

    is_sound = np.isfinite(np.where(moves, px.scores, 0.0)).all(axis=(1, 2))
    is_sound &= np.isfinite(np.where(present, py.scores, 0.0)).all(axis=(1, 2))
    if not is_sound[0] or is_sound.sum() < FEWEST_NULL_SETS:
        raise NoDiagnosisError("the smoother overflowed")
    laws = laws_from("PY", observations.names, py, is_sound, present, is_normal=True)
    names = found.noise.px_names
    if parent.n_labels and engine.n_states != parent.n_labels:
        # The noise of the enlarged chain is not that of the user's, whose states it has split.
        states = _of_parents_chain(states, engine.n_states, parent.n_labels)
    else:
        names = names[: parent.n_labels or parent.width or None]
        own = _of_draws(px, parent) if parent.flows else (names, px)
        laws = laws_from("PX", *own, is_sound, moves, not engine.n_states) + laws
        if not test.sizes.condition_on:
            starts = ((t == 0) & spec.moved[rows])[:, None]
            is_held = not test.engine.is_exact
            initial = _initial_noise(found.noise, parent, is_held, smoother.seed)
            laws += laws_from("PX0", names, initial, is_sound, starts, not parent.n_labels)
    at_hand = Laws(spec, smoother.theta)
    for j, name in enumerate(observations.names):
        values, name = found.datasets[is_sound, :, j], name * (spec.n_components > 1)
        count = at_hand.n_categories(j)  # With two, the observation's own noise is that of either.
        laws += [of_category(name, j, k, values, present[:, j]) for k in range(count * (count > 2))]
    return Sample(
        laws=[law for law in laws if _is_examined(law, laws)],
        states=states[is_sound].swapaxes(1, 2),
        observations=found.datasets[is_sound].swapaxes(1, 2),
        scores=_of_free_parameters(found.scores[is_sound]),
        t=t,
        times=time_axis(observations, spec.example, spec.build.fixed)[rows],
        covariates={name: column[rows] for name, column in spec.panel.covariates.items()},
        bases=covariate_bases(spec.panel, test.present.any(axis=1)),
        n_counted=int(test.present.any(axis=1).sum()),
        is_finite_state=engine.n_states > 0,
        parent=parent,
        kept=kept,
        laws_at_hand=at_hand,
    )


def _of_draws(px: LawScores, parent: Parent) -> tuple[tuple[str, ...], LawScores]:
    """The names of PX's draws, and the noise of the component that shows each."""
    draws, columns, signs = np.array(parent.flows).T
    information = None if px.information is None else px.information[..., columns]
    noise = LawScores(px.scores[..., columns] * signs, information, px.noise_variance[..., columns])
    return tuple(f"draw {k}" for k in draws), noise


def _of_parents_chain(states: Array, n_states: int, n_labels: int) -> Array:
    """(data set, row, label): the probabilities, or else the nearest label to the mean."""
    if states.shape[2] == n_states:
        return states.reshape(*states.shape[:2], n_labels, -1).sum(axis=3)
    labels = states[..., :1] // (n_states // n_labels) if n_states else np.rint(states[..., :1])
    return 1.0 * (labels == np.arange(n_labels))


def _initial_noise(
    found: AuxiliaryResiduals, parent: Parent, is_held: bool, seed: int
) -> LawScores:
    """That of a first row. Where simulations share that row, normal draws stand in for theirs."""
    px = found.px
    if parent.n_labels:  # The score for a state's log odds is the change in its probability.
        changes = found.states - found.states[1:].mean(axis=0)
        px = LawScores(changes, None, np.ones(changes.shape))
    scores = np.nan_to_num(px.scores)
    if not is_held:
        return replace(px, scores=scores)
    information = np.ones(scores.shape) if px.information is None else px.information
    scores[1:] = np.sqrt(information[1:]) * stream(seed).normal(size=scores[1:].shape)
    return LawScores(np.nan_to_num(scores), information, px.noise_variance)


def _is_examined(law: LawNoise, laws: list[LawNoise]) -> bool:
    """Beside noisy components, those with no noise are mostly copies of earlier values."""
    return law.has_noise or not any(other.name == law.name and other.has_noise for other in laws)

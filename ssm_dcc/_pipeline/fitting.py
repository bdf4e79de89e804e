"""The fitting stage, which `fit` and `validate` share."""

from dataclasses import replace

from ssm_dcc._engines.interface import Engine
from ssm_dcc._fitting.maximum import COLLAPSE, Estimate, estimate, search_again
from ssm_dcc._fitting.mcmc.chain_runner import ChainRunner
from ssm_dcc._fitting.mcmc.metropolis_adaptation import SEARCH_PARTICLES
from ssm_dcc._fitting.optimise.search import UNSURE
from ssm_dcc._fitting.periodic import with_circles
from ssm_dcc._fitting.posterior import sample_posterior
from ssm_dcc._fitting.slow_route import announce_slow_route
from ssm_dcc._fitting.target import Target
from ssm_dcc._fitting.thresholds import with_thresholds
from ssm_dcc._results.notes import Note, NoteKind, find_note
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._runtime.streams import Stage
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.problem import Problem

MOST_FURTHER_SEARCHES = 3


class Fitter:
    def __init__(
        self, engine: Engine, problem: Problem, seed: int, n_jobs: int, progress: bool,
        checkpoint: Checkpoint, n_particles: int | None = None,
    ) -> None:  # fmt: skip
        """With no `n_particles`, a particle filter's count is tuned."""
        self._parameters = problem.parameters
        prior = self._parameters.prior
        assert prior is not None
        datasets = problem.observations.values[None]
        count = n_particles or SEARCH_PARTICLES
        target = Target(
            engine.approximation or engine, prior, datasets, count, self._parameters.start
        )
        self.target = with_thresholds(with_circles(target))
        self._unbiased = replace(self.target, engine=engine) if engine.approximation else None
        pool = Pool(n_jobs, releases_gil=engine.releases_gil)
        self._runner = ChainRunner(pool, key_for(seed, Stage.FITTING))
        self._tunes = n_particles is None and engine.has_noisy_likelihood
        self._progress = progress
        self._checkpoint = checkpoint

    def fit(self, n_draws: int) -> Parameters:
        parameters = self._parameters
        engine = self.target.engine
        if parameters.method and engine.has_noisy_likelihood:
            if engine.trial:
                engine.trial.for_maximum()
            raise ValueError(
                f'draws="{parameters.method}" needs an exact likelihood or the guided engine, and '
                f"the {engine.name} engine only estimates it. Leave `draws` out, to draw from the "
                "posterior."
            )
        notes = parameters.notes + announce_slow_route(self.target)
        if parameters.method:
            with progress_bar(self._progress, "Searching for the maximum", "likelihoods") as bar:
                best = estimate(self.target, parameters.method, self._runner, self._checkpoint, bar)
            return self._at(best, replace(parameters, notes=notes))
        posterior = sample_posterior(
            self.target,
            self._runner,
            n_draws,
            self._tunes,
            self._progress,
            self._checkpoint,
            self._unbiased,
        )
        notes += [*self._runner.pool.notes, *posterior.notes]
        return replace(parameters, draws=posterior.draws, posterior=posterior, notes=notes)

    def search_again(self, known: Parameters, number: int) -> Parameters:
        """The better of a known maximum and that of one more independent search."""
        assert known.method and known.estimate
        section = f"search {number}"
        with progress_bar(self._progress, "Confirming the maximum", "likelihoods") as bar:
            best = self._checkpoint.get(section, Estimate) or search_again(
                self.target, known.method, self._runner, known.estimate, number, bar
            )
        if number == MOST_FURTHER_SEARCHES - 1 and best.log_density > known.estimate.log_density:
            best = replace(best, is_sure=False)  # No search is left to confirm it.
        return self._at(self._checkpoint.put(section, best), known)

    def _at(self, best: Estimate, parameters: Parameters) -> Parameters:
        outdated = find_note(parameters.notes, NoteKind.UNSURE_SEARCH)
        notes = [note for note in parameters.notes if note is not outdated]
        notes += self._runner.pool.notes
        if best.is_degenerate:
            notes.append(Note(NoteKind.FAILED_FIT, COLLAPSE))
        elif not best.is_sure:
            notes.append(UNSURE)
        draws = self.target.prior.constrain(best.unconstrained[None])[0]
        return replace(parameters, draws=draws, estimate=best, notes=notes)

"""Runs Metropolis-Hastings: a warm-up that fits the proposal and the particle count, then draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._engines.noisy_likelihood import is_hopeless
from ssm_dcc._fitting.mcmc import label_switching
from ssm_dcc._fitting.mcmc.chains import FEWEST_EFFECTIVE, Chains, Limits
from ssm_dcc._fitting.mcmc.metropolis import MarginalTransform, Proposal, straightening
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

FEWEST_CHAINS = 8
PMMH_VARIANCE = 0.7
"""Of the log-likelihood estimate. About 1 costs least (Doucet et al. 2015); less is safer."""
WARM_UP_ROUNDS = 3
ROUNDS_ON_A_RIDGE = 5
"""Each round reaches further along a curved ridge, and the transform must know its ends."""
SEGMENT_STEPS = 25
HOPELESS_STEPS = 4


@dataclass(frozen=True)
class WarmUp:
    pool: Array
    """(point, column): points that the chains have visited, to which the proposal is fitted."""
    points: Array
    """(chain, column): each chain's current point."""
    n_particles: int
    n_rounds: int = 0
    variance: float = 0.0
    """The variance of the log-likelihood estimate."""
    jump_share: float = 0.5


def central(target: Target, points: Array) -> Array:
    """The coordinates of the point that is nearest to the median."""
    unconstrained = target.prior.centred(points[:, UNCONSTRAINED])
    deviations = unconstrained - np.median(unconstrained, axis=0)
    distances = ((deviations / (unconstrained.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
    return unconstrained[distances.argmin()]


def _transform(target: Target, points: Array) -> MarginalTransform:
    """A circle has no quantiles, so a model with an angle is not transformed."""
    return MarginalTransform() if target.prior.periods else straightening(points[:, UNCONSTRAINED])


def fitted_proposal(target: Target, points: Array, jump_share: float, **options: Any) -> Proposal:
    pool = target.prior.centred(points[:, UNCONSTRAINED])
    transform = _transform(target, points)
    return Proposal(transform.apply(pool)[0], jump_share, transform=transform, **options)


def _jump_share(jump_acceptance: float) -> float:
    if jump_acceptance > 0.2:
        return 0.8
    return 0.5 if jump_acceptance > 0.07 else 0.2


@dataclass
class Metropolis:
    target: Target
    runner: Runner
    tuning_type: type[WarmUp] = WarmUp

    def start(self, points: Array) -> WarmUp:
        alike = label_switching.commonest_labelling(self.target, points)
        n_chains = max(FEWEST_CHAINS, self.target.engine.batch_size)
        rng = stream(self.runner.seed, FitStream.WARM_UP)
        chosen = rng.permutation(max(len(alike), n_chains))[:n_chains] % len(alike)
        return WarmUp(alike if len(alike) > 1 else points, alike[chosen], self.target.n_particles)

    def share_done(self, tuning: WarmUp) -> float:
        """Each round is longer than the last."""
        if is_hopeless(tuning.variance):
            return 1.0
        is_straight = _transform(self.target, tuning.pool).knots is None
        return (tuning.n_rounds / (WARM_UP_ROUNDS if is_straight else ROUNDS_ON_A_RIDGE)) ** 2

    def adapt(self, tuning: WarmUp) -> WarmUp:
        """Refits the proposal and the particle count to where the chains have been."""
        runner, pool, round_ = self.runner, tuning.pool, tuning.n_rounds
        target, variance = replace(self.target, n_particles=tuning.n_particles), tuning.variance
        if target.engine.has_noisy_likelihood and round_ != 1:
            key = key_for(runner.seed, FitStream.PARTICLE_COUNT, round_)
            wanted = PMMH_VARIANCE if runner.tunes_particles else None
            target, variance = target.tuned(central(target, pool), wanted, key)
            if is_hopeless(variance):
                return replace(tuning, n_particles=target.n_particles, variance=variance)
        fresh = runner.evaluate(target, tuning.points[:, UNCONSTRAINED], FitStream.WARM_UP, round_)
        points = np.where(np.isfinite(fresh[:, LOG_LIKELIHOOD:]), fresh, tuning.points)
        n_steps = (20 + 10 * target.prior.size) * (round_ + 1) * FEWEST_CHAINS // len(points)
        proposal = fitted_proposal(target, pool, 0.5, smallest_step=0.4 if round_ else 0.1)
        walked = runner.walk(target, points, proposal, n_steps, FitStream.WARM_UP, round_, 1)
        visited = walked.path[n_steps // 4 :].reshape(-1, points.shape[1])
        return WarmUp(
            pool=np.vstack([pool[evenly_spaced(len(pool), len(visited) // 4)], visited]),
            points=walked.path[-1],
            n_particles=target.n_particles,
            n_rounds=round_ + 1,
            variance=variance,
            jump_share=_jump_share(walked.accepted[walked.jumped].mean()),
        )

    def limits(self, tuning: WarmUp, n_draws: int) -> Limits:
        if is_hopeless(tuning.variance):  # The user still gets draws, with a note.
            return Limits(0, HOPELESS_STEPS, HOPELESS_STEPS)
        wanted = max(FEWEST_EFFECTIVE, n_draws)
        longest = max(1500, 2 * n_draws) * (5 + self.target.prior.size) // 5
        return Limits(wanted, max(100, 3 * wanted // len(tuning.points)), longest)

    def extend(self, tuning: WarmUp, chains: Chains) -> Chains:
        target = replace(self.target, n_particles=tuning.n_particles)
        screens = target.engine.has_noisy_likelihood
        proposal = fitted_proposal(target, tuning.pool, tuning.jump_share, screens=screens)
        points, done = chains.path[-1], len(chains.path)
        n_steps = HOPELESS_STEPS if is_hopeless(tuning.variance) else max(SEGMENT_STEPS, done // 20)
        walked = self.runner.walk(target, points, proposal, n_steps, FitStream.SAMPLING, done)
        return Chains(walked.path, walked.undefined, walked.accepted.sum(), walked.accepted.size)

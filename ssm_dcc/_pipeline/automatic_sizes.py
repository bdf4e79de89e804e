"""`n_draws="auto"`: the sizes of a run, from the filter's noise and from the p-value so far."""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._caveats.filter_error import run_pilot
from ssm_dcc._caveats.notes import DEGENERATE_ESS
from ssm_dcc._inputs.draws import Draws, count
from ssm_dcc._validation.definition import MonteCarloTest

ONE_THETA = {"n_draws": 2, "n_reference": 100, "n_test": 100}
MANY_THETAS = {"n_draws": 8, "n_reference": 100, "n_test": 50}
"""The sizes at the first look. Each further look doubles the draws."""
PARTICLE_COUNTS = 128, 256, 512, 1024, 2048
NOISE = 0.01
"""The filter's variance in one z, on average. A Gaussian forecast's own z has a variance of 0.5."""


@dataclass(frozen=True)
class Automatic:
    given: dict[str, int]
    """The sizes that the user has set."""

    def first_look(self, test: MonteCarloTest, draws: Draws) -> MonteCarloTest:
        chosen = (MANY_THETAS if count(draws) > 1 else ONE_THETA) | self.given
        if "n_particles" not in chosen and test.engine.has_noisy_z:
            chosen["n_particles"] = _enough_particles(test, draws)
        return replace(test, sizes=replace(test.sizes, is_open_ended=True, **chosen))


def _enough_particles(test: MonteCarloTest, draws: Draws) -> int:
    """The fewest particles with which two filters agree, on observed and on simulated data."""
    for n_particles in PARTICLE_COUNTS[:-1]:
        pilot = run_pilot(test, draws, n_particles)
        # One wild row must not decide alone.
        noise = np.minimum(np.nan_to_num(pilot.variances), 1.0).mean(axis=(0, 2))
        is_degenerate = ((pilot.ess > 0) & (pilot.ess < 2 * DEGENERATE_ESS)).any()
        is_healthy = not is_degenerate and not (pilot.z == -np.inf).any()
        if is_healthy and max(noise[0], noise[1:].mean()) <= NOISE:
            return n_particles
    return PARTICLE_COUNTS[-1]

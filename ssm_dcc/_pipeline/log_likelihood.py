"""The log-likelihood that a result reports, where a particle filter only estimates it."""

from dataclasses import replace

import numpy as np

from ssm_dcc._engines.guided.choice import TWISTED_PARTICLES, Choice
from ssm_dcc._engines.noisy_likelihood import Estimate, NoisyLikelihood
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.words import number
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._runtime.streams import Stage
from ssm_dcc._types import Array

WANTED_ERROR = 0.08
MOST_VARIANCE = 0.5
"""Of one filter. With more, the mean of a few would be too low by more than can be made good."""
NOISY_SD = 2.0
"""A log-likelihood estimate is low by half its variance, which from here on exceeds its sd."""
MOST_ADVISED = 10**7


def precise_estimate(
    choice: Choice,
    draws: Draws,
    data: Array,
    seed: int,
    n_particles: int,
    *,
    budget: float = np.inf,
    is_conditional: bool = False,
) -> Estimate:
    """It takes as many particles as it needs, if it can afford them or `n_particles` allows them.

    Its filters get more than they start with only within a `budget` of particles for them all.
    """
    if all((values == values[0]).all() for values in draws.values()):
        draws = {name: values[:1] for name, values in draws.items()}
    key = key_for(seed, Stage.LIKELIHOOD)
    noisy = NoisyLikelihood(choice.likelihood, draws, data, key, is_conditional)
    variance = min(WANTED_ERROR**2 * noisy.n_filters, MOST_VARIANCE)
    most = int(min(max(noisy.affordable_particles, n_particles), budget / noisy.n_filters))
    count = TWISTED_PARTICLES if noisy.engine.approximation else n_particles
    if known := choice.estimate_by(noisy.engine):
        count = int(np.clip(known.particles_for(variance), count, max(count, known.n_particles)))
    estimate = noisy.refined(noisy.measure(count), variance, most)
    return replace(estimate, shortfall=known.shortfall) if known else estimate


def noise_notes(estimate: Estimate) -> list[str]:
    if not NOISY_SD**2 < estimate.variance < np.inf:
        return []
    needed = float(f"{min(2 * estimate.particles_for(1.0), MOST_ADVISED):.0e}")
    detail = (
        f"with {estimate.n_particles:,} particles, one filter's log-likelihood has a standard "
        f"deviation of {number(estimate.variance**0.5)}. So noisy an estimate is also too low, "
        "which `log_likelihood_standard_error` does not cover. Before you compare it with another "
        f"model's, try n_particles={needed:.0f}."
    )
    return [Note(NoteKind.APPROXIMATE, detail)]

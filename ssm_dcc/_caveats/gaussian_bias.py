"""Holds the Gaussian filter to the twisted one, which gives the likelihood that is reported."""

import numpy as np
from scipy import special

from ssm_dcc._caveats.filter_error import GAUSSIAN_VARIANCE, FilterError
from ssm_dcc._engines.interface import FilterOptions
from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced
from ssm_dcc._runtime.randomness import key_for
from ssm_dcc._runtime.streams import Trial
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest

N_FILTERS = 24
"""They are shared out among at most half as many draws."""
FEW_PARTICLES = 64
WANTED_ERROR = 0.05
"""The filters get as many particles as this standard error needs, up to `n_particles`."""


def measure_bias(test: MonteCarloTest, draws: Draws) -> FilterError:
    """For the `draws` that the test used."""
    most = test.sizes.n_particles
    error = _measure(test, draws, min(FEW_PARTICLES, most))
    needed = min(FEW_PARTICLES * error.sd**2 / N_FILTERS / WANTED_ERROR**2, most)
    return _measure(test, draws, int(needed)) if needed > 2 * FEW_PARTICLES else error


def _measure(test: MonteCarloTest, draws: Draws, n_particles: int) -> FilterError:
    n_draws = max(count(draws), 1)
    if all((values == values[0]).all() for values in draws.values()):
        n_draws = 1
    n_models = min(n_draws, N_FILTERS // 2)
    n_filters = N_FILTERS // n_models
    corrections = []
    variances = []
    for number, index in enumerate(evenly_spaced(n_draws, n_models)):
        model = test.engine.at(draw_at(draws, index))
        options = FilterOptions(n_particles, key_for(test.seed, Trial.REPEATED_FILTER, number))
        gaussian = model.run(test.observed[None], options).z[0]
        twisted = model.repeat(test.observed, options, n_filters)
        if not np.isfinite(twisted).all():
            # A value of zero density has notes of its own. A twisted filter that dies has none.
            is_explained = not np.isfinite(gaussian).all()
            return FilterError(np.inf, np.inf, 0.0 if is_explained else 1.0)
        corrections.append(_pooled(twisted) - gaussian)
        variances.append(twisted.sum(axis=1).var(ddof=1))
    totals = np.sum(corrections, axis=1)
    variance = np.mean(variances) / (n_filters * n_models)
    if n_models < n_draws:  # The bias varies a little with the draw.
        variance = max(variance, totals.var(ddof=1) / n_models)
    # A mean loss of b in log density goes with a mean squared error of 2 b in z.
    share = 2 * abs(totals.mean()) / np.isfinite(test.observed).sum() / GAUSSIAN_VARIANCE
    return FilterError(
        sd=float(np.sqrt(np.mean(variances))),
        standard_error=float(np.sqrt(variance)),
        noise_share=min(float(share), 1.0),
        correction=np.mean(corrections, axis=0),
    )


def _pooled(z: Array) -> Array:
    """(row,), from (filter, row). It sums to the logarithm of the filters' mean likelihood."""
    totals = z.sum(axis=1)
    gain = special.logsumexp(totals) - np.log(len(z)) - totals.mean()
    has_term = z.any(axis=0)
    return z.mean(axis=0) + has_term * gain / max(has_term.sum(), 1)

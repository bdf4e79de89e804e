"""When more simulated data sets would not change the verdict.

At each look the p-value is valid by itself, so stopping for a rejection that is far below the level
adds little to the size, and stopping for a pass can only lower it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import Sizes

MOST_TEST_SETS = 3200
RISK = 0.005
"""At one look, the probability of stopping for a pass when the p-value lies just at the level."""
EARLY_SHARE = 0.2
"""An early rejection must lie below this share of the level, which bounds what a look adds."""


def looks(sizes: Sizes) -> Iterator[int]:
    """The numbers of draws after which a run may stop."""
    n_draws = sizes.n_draws
    yield n_draws
    while sizes.is_open_ended and n_draws * sizes.n_test < MOST_TEST_SETS:
        yield (n_draws := 2 * n_draws)


def order_of_draws(available: int, sizes: Sizes) -> Array:
    """Indices of the draws, in an order in which each look has them evenly spread."""
    *earlier, most = looks(sizes)
    places = [np.arange(0, most, most // n) for n in (*earlier, most)]
    return evenly_spaced(available, most)[list(dict.fromkeys(np.concatenate(places)))]


def is_settled(p_value: float, level: float, n_sets: int, n_statistics: float) -> bool:
    """A pass is settled once a Clopper-Pearson interval around the p-value leaves out the level.

    The smallest of k p-values turns on how many data sets exceed one statistic, and that is only
    1 / k of those that count in the p-value.
    """
    if p_value <= level:
        return p_value <= EARLY_SHARE * level
    n_effective = n_sets / n_statistics
    n_as_bad = p_value * n_effective
    return bool(special.betainc(n_as_bad, n_effective - n_as_bad + 1, level) <= RISK)

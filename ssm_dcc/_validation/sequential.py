"""When more simulated data sets would not change the verdict.

At each look the p-value is valid by itself, so stopping for a rejection that is far below the level
adds little to the size, and stopping for a pass can only lower it.
"""

from scipy import special

RISK = 0.005
"""At one look, the chance to stop for a pass when the p-value lies just at the level."""
EARLY_SHARE = 0.2
"""Of the level. An early rejection must lie below it, which bounds what one look can add."""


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

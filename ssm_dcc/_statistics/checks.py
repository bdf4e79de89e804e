"""From statistics to p-values, with every null distribution taken from the simulations.

Each statistic gets a p-value by its rank. A check's p-value is the share of data sets whose
smallest p-value, over that check's statistics, is as small as the observed one (Westfall and
Young 1993). The overall p-value does the same over all statistics.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ssm_dcc._statistics.residuals import STATISTICS, Statistic
from ssm_dcc._types import Array

CRITERION = Statistic("T", "criterion", True)


@dataclass(frozen=True)
class Check:
    """One of a result's checks, and the statistic that speaks most against the model in it."""

    p_value: float
    standard_error: float
    """The Monte Carlo error that comes from the simulated null distribution."""
    statistic: str
    component: int
    observed: float
    """The statistic on the observed data."""
    usual: tuple[float, float]
    """The range that holds it for 95% of the simulated data sets."""


def columns(n_columns: int) -> list[tuple[Statistic, int]]:
    """The statistic and the component of each column: T, and then those of the residuals."""
    width = (n_columns - 1) // len(STATISTICS)
    return [(CRITERION, 0), *((statistic, j) for statistic in STATISTICS for j in range(width))]


def _sided(at_least: Array, at_most: Array) -> Array:
    two_sided = np.array([statistic.two_sided for statistic, _ in columns(at_least.shape[-1])])
    return np.where(two_sided, np.minimum(2 * np.minimum(at_least, at_most), 1.0), at_least)


def _share_at_most(values: Array, axis: int = 0) -> Array:
    return stats.rankdata(values, "max", axis=axis) / values.shape[axis]


def _among_themselves(values: Array, axis: int = 0) -> Array:
    return _sided(_share_at_most(-values, axis), _share_at_most(values, axis))


def evidence_for_one_model(values: Array) -> Array:
    """(draw, 1 + M, column) -> p-values (data set, column), with the observed data first.

    The observed data replace one test set of the first draw. All draws are then alike, and all
    data sets within each, so their rank is exactly uniform.
    """
    pooled = values[:, 1:].reshape(-1, values.shape[2]).copy()
    pooled[0] = values[0, 0]
    inner = np.sort(pooled, axis=0)[1:-1].T
    return _among_themselves(pooled) * (_beyond(inner, pooled) if inner.size else 1.0)


def evidence_for_draws(values: Array, pfa: float) -> Array:
    """The same, with the observed data's tail shares averaged over the draws, as `pfa_u` is."""
    pooled = values[:, 1:].reshape(-1, values.shape[2])
    simulated = _among_themselves(pooled)
    # T's null distribution moves with the draw; those of the residuals do not.
    simulated[:, :1] = _among_themselves(values[:, 1:, :1], axis=1).reshape(-1, 1)
    ordered, n = np.sort(pooled, axis=0).T, len(pooled)
    below, at_most = (
        np.array(
            [
                np.searchsorted(c, v, side).mean()
                for c, v in zip(ordered, values[:, 0].T, strict=True)
            ]
        )
        for side in ("left", "right")
    )
    observed = _sided((n - below + 1) / (n + 1), (at_most + 1) / (n + 1))
    observed[0] = max(2 * pfa, 2 / (n + 1))
    return np.vstack([observed * _beyond(ordered, np.median(values[:, 0], axis=0)), simulated])


def _beyond(ordered: Array, observed: Array) -> Array:
    """Below one for a statistic past all its simulations, falling as an exponential tail would.

    It only orders data sets: a gross misfit must not tie with a simulation that is barely last.
    """
    n, two_sided = ordered.shape[1], [statistic.two_sided for statistic, _ in columns(len(ordered))]
    with np.errstate(all="ignore"):
        above = (observed - ordered[:, -1]) / (ordered[:, -1] - ordered[:, -1 - n // 10])
        below = (ordered[:, 0] - observed) / (ordered[:, n // 10] - ordered[:, 0])
    excess = np.fmax(np.fmax(above, np.where(two_sided, below, 0.0)), 0.0)
    return np.exp(-np.minimum(excess * np.log(2 + n / 10), 600))


def overall(evidence: Array, chosen: Array, calibrated: bool) -> float:
    """The p-value of the first row, over the columns `chosen`.

    Calibration's rows are p-values that are not uniform. Each column is first replaced by its
    ranks. With few rows many tie, and their normal scores, on each column's scale, then decide.
    """
    own = evidence[:, chosen]
    smallest = (_share_at_most(own) if calibrated else own).min(axis=1)
    tied = smallest == smallest[0]
    if calibrated:
        scores = -special.ndtri(own / 2)
        largest = (scores / (np.quantile(scores, 0.75, axis=0) + 0.05)).max(axis=1)
        tied &= largest >= largest[0]
    return float(np.mean((smallest < smallest[0]) | tied))


def monte_carlo_error(p_value: float, n: int) -> float:
    return float(np.sqrt(p_value * (1 - p_value) / n))


def summarise(values: Array, evidence: Array, calibrated: bool) -> tuple[float, dict[str, Check]]:
    described = columns(values.shape[2])
    names = np.array([statistic.check for statistic, _ in described])
    ranks = _share_at_most(evidence)[0] if calibrated else evidence[0]
    checks = {}
    for name in dict.fromkeys(names.tolist()):
        own = np.flatnonzero(names == name)
        # Past all simulations the first statistic is named: it is the easier one to act on.
        worst = min(own, key=lambda k: max(ranks[k], 2.01 / len(evidence)))
        statistic, component = described[worst]
        shares = [0.025, 0.975] if statistic.two_sided else [0.0, 0.95]
        low, high = np.quantile(values[:, 1:, worst], shares, method="nearest").tolist()
        p_value, observed = (
            overall(evidence, own, calibrated),
            float(np.median(values[:, 0, worst])),
        )
        error = monte_carlo_error(p_value, len(evidence))
        checks[name] = Check(p_value, error, statistic.name, component, observed, (low, high))
    return overall(evidence, np.arange(len(names)), calibrated), checks

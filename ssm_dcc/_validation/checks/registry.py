"""The list of the checks, and the weights of their statistics."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._inputs.panel import Panel
from ssm_dcc._types import Array
from ssm_dcc._validation.checks import (
    covariates,
    criterion,
    dependence,
    probes,
    season,
    series,
    shape,
    states,
    stays,
    variance,
)
from ssm_dcc._validation.checks.interface import Check, Design, Statistic

CHECKS: list[type[Check]] = [
    criterion.CriterionCheck,
    dependence.Dependence,
    variance.Variance,
    shape.Shape,
    season.Season,
    covariates.Covariates,
    stays.Stays,
    states.States,
    probes.Probe,
    series.WorstSeries,
]
"""The checks, in the order of a result's table."""


class Weight(NamedTuple):
    """A statistic's p-value is divided by its weight, before the smallest is taken."""

    plain: float = 1.0
    fitted: float = 1.0
    """The weight for a conservative p-value."""


WEIGHTS = {
    # A fit absorbs these two, so that they tell less.
    "lag one": Weight(1.0, 0.5),
    "bias": Weight(1.0, 0.3),
    # Outliers show in nothing else.
    "skew": Weight(2.0, 2.0),
    "tails": Weight(2.0, 2.0),
    # Each of these sees one special fault, and should cost the others little power.
    "cycle": Weight(0.3, 0.3),
    "long lag": Weight(0.2, 0.2),
    "slope": Weight(0.5, 0.5),
    "spread": Weight(0.2, 0.2),
    "pattern": Weight(0.2, 0.2),
    "stays": Weight(0.5, 0.5),
    "state tails": Weight(0.5, 0.5),
    "state spread": Weight(0.15, 0.15),
    "state level": Weight(0.15, 0.15),
}
"""Any other statistic has the weight 1. docs/methods.md prints this table."""


class Column(NamedTuple):
    """What one column of a pool holds."""

    check: str
    statistic: Statistic
    component: int
    weight: Weight


def checks_for(design: Design) -> list[Check]:
    """The checks that the engine can serve, and that have something to test in this design."""
    served = [kind for kind in CHECKS if kind.needs & design.available == kind.needs]
    return [check for kind in served for check in kind.for_design(design) if check.statistics]


def columns_of(check: Check) -> list[Column]:
    columns = []
    for statistic in check.statistics:
        plain, fitted = WEIGHTS.get(statistic.name, Weight())
        weight = Weight(plain * check.weight_share, fitted * check.weight_share)
        n_components = check.design.present.shape[1] if statistic.by_component else 1
        columns += [Column(check.name, statistic, j, weight) for j in range(n_components)]
    return columns


def statistic_named(name: str) -> tuple[type[Check], Statistic]:
    """The statistic with the check that gives it, for the words of a result."""
    known = {statistic.name: (kind, statistic) for kind in CHECKS for statistic in kind.statistics}
    return known[name]


def read_probes(given: Any, observed: Array, panel: Panel) -> dict[str, Any]:
    """The user's `probes`, once they have run on the observed data."""
    if given is None:
        return {}
    is_dict = isinstance(given, Mapping)
    if not is_dict or not all(isinstance(k, str) and k and callable(v) for k, v in given.items()):
        raise TypeError(
            '`probes` must be a dict from names to functions, as in {"peak": np.nanmax}.'
        )
    for name, function in given.items():
        if any(name == getattr(kind, "name", None) for kind in CHECKS):
            raise ValueError(f"{name!r} is the name of a check. Give the probe another.")
        if np.isnan(probes.mean_over_series(name, function, observed, panel)):
            raise ValueError(
                f"The probe {name!r} is NaN for the observed data. If they have gaps, use a "
                "function that skips NaN, such as np.nanmax."
            )
    return dict(given)

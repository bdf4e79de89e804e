"""A repair that a score test proposes, and the gain that would pay for it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ssm_dcc._diagnosis.change import Change
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Value

LEVEL = 0.004
"""The chance that one kind of repair pays for a true model. About 25 kinds are tried."""


class Words(NamedTuple):
    finding: str
    change: str
    """It reads as the subject of "... in PX would gain"."""


@dataclass(frozen=True)
class Candidate:
    repair: Repair
    change: Change
    log_places: float = 0.0
    """The logarithm of the number of times, periods or components that it was picked among."""
    is_costly: bool = False
    """Whether it takes the model beyond what a Gaussian filter or a finite chain can follow."""
    when: str = ""
    """Its times, as the user knows them. They go into a comment."""
    runners_up: tuple["Candidate", ...] = ()
    """Other forms or times of the same repair. Their `log_places` count from this one's."""

    def variants(self, in_time: bool) -> list["Candidate"]:
        """The same form at other times, or else other forms."""
        return [
            replace(other, log_places=self.log_places + other.log_places)
            for other in self.runners_up
            if self._is_moved_to(other) == in_time and not other.change.is_by_hand
        ]

    def _is_moved_to(self, other: "Candidate") -> bool:
        is_same_size = len(other.change.parameters) == len(self.change.parameters)
        return is_same_size and other.repair.rows != self.repair.rows

    def price(self, n_rows: int) -> float:
        """The larger of the BIC's penalty, and the critical value of the likelihood ratio."""
        k = self.change.n_parameters
        return float(max(k / 2 * np.log(n_rows), critical_gain(k, self.log_places)))


def critical_gain(n_parameters: Value, log_places: Value) -> Value:
    """Half of the chi-square quantile, with Bonferroni's correction for the places."""
    return special.gammainccinv(n_parameters / 2, LEVEL * np.exp(-log_places))


def by_sign(repair: Repair, up: str, down: str, either: str) -> str:
    return {1: up, -1: down}.get(repair.sign, either)

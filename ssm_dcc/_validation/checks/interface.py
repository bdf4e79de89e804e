"""What a check is.

A check names the outputs of the filter that it needs, and computes some statistics of each data
set from them. It needs no null distribution: the observed data are ranked among simulated data
sets that go through the same code. To add one, write a subclass of `Check` in a file of its own,
and list it in `registry.CHECKS`. `shape.py` is the shortest example.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ssm_dcc._inputs.panel import Panel
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.residuals import Scores


class Output(Flag):
    """What only some engines and models can give. Every batch has its data, z and T."""

    NOTHING = 0
    RESIDUALS = auto()
    """`Batch.uniform` and `Batch.scores`."""
    DECODING = auto()
    """`Batch.decoding` and `Batch.state_bounds`, for a finite chain."""


class Symptom(NamedTuple):
    """The words for an extreme value of a statistic."""

    finding: str
    """A sentence with no full stop. A `{}` in it stands for the statistic's subject."""
    causes: str = ""


@dataclass(frozen=True)
class Statistic:
    name: str
    """No two statistics share one. Saved results hold it, so it never changes."""
    measure: str
    """What the verdict's table calls it."""
    high: Symptom
    low: Symptom | None = None
    """None if only a high value speaks against the model."""
    by_component: bool = True
    """Whether it has a value for each component of the observations, or one for them all."""
    needs_fixed_design: bool = False
    """Whether it is biased when lengths, gaps or times depend on what was observed."""
    is_linear: bool = False
    """Whether it is a signed sum over the rows, of which a fit absorbs a part that we take out."""
    subject: str = ""
    """The covariate that it is about, if any."""

    @property
    def is_two_sided(self) -> bool:
        return self.low is not None


@dataclass(frozen=True)
class Design:
    """What all the data sets of a run share."""

    panel: Panel
    present: Array
    """(row, component): the values that are checked."""
    kinds: tuple[str, ...]
    """What each component is: an angle, a category or a number."""
    available: Output
    is_informative: bool
    """Whether lengths, gaps or times depend on what was observed."""
    probes: dict[str, Any]
    """The user's own statistics."""


@dataclass(frozen=True)
class Batch:
    """Some data sets under one draw, with the filter's outputs for them."""

    design: Design
    is_observed: bool
    """The observed data come first, in a batch of their own."""
    data: Array
    """(data set, row, component), with NaN at the gaps."""
    z: Array
    """(data set, row): ln p(y_t | y_1..y_t-1)."""
    t: Array
    """(data set,): the criterion's T."""
    cdf_bounds: Any
    """(2, data set, row, component): the predictive P(Y < y) and P(Y <= y)."""
    decoding: Any
    """The `LocalDecoding` of the first rows."""
    rng: np.random.Generator

    @cached_property
    def _counted(self) -> Array:
        return self.design.present & (self.z[:, :, None] != np.inf)

    @cached_property
    def uniform(self) -> Array:
        """(data set, row, component): the residuals, with NaN where a value is not checked."""
        return residuals.randomise(self.cdf_bounds, self._counted, self.rng)

    def _bounds(self, cdf_bounds: Array) -> Array:
        """An informative design keeps only a randomised residual's law, so it is randomised."""
        counted = self._counted[:, : cdf_bounds.shape[2]]
        if self.design.is_informative:
            bounds = np.stack([residuals.randomise(cdf_bounds, counted, self.rng)] * 2)
        else:
            bounds = np.where(counted, cdf_bounds, np.nan)
        return residuals.without_angles_tails(bounds, self.design.kinds)

    @cached_property
    def scores(self) -> Scores:
        return Scores(self._bounds(self.cdf_bounds), self.design.panel.t)

    @cached_property
    def state_bounds(self) -> Array:
        """(2, data set, row, component): the CDF bounds under each row's decoded state."""
        return self._bounds(self.decoding.cdf_bounds)


Values = dict[Statistic, Array]
"""For each statistic: (data set, component), or (data set,) if it is not by component."""
Details = dict[str, Array]


class Check:
    """A subclass sets the three attributes below, and writes `compute`. The rest is optional.

    Each draw works on its own shallow copy, so a check may keep notes of that draw on `self`.
    """

    name: str
    """The check's key in `Result.checks`."""
    needs: ClassVar[Output] = Output.NOTHING
    statistics: Sequence[Statistic]
    """On the class, all that it can give. `__init__` may narrow them to suit the design."""
    weight_share = 1.0
    """A factor in the weights of its statistics."""

    def __init__(self, design: Design) -> None:
        self.design = design

    @classmethod
    def for_design(cls, design: Design) -> list["Check"]:
        return [cls(design)]

    def compute(self, batch: Batch) -> Values:
        raise NotImplementedError

    def see_reference(self, z: Array) -> None:
        """Gets each batch of the reference sets' z, before any call of `compute`."""

    def details(self) -> Details:
        """Arrays to keep from this draw. The result gets each with a first axis for the draws."""
        return {}

    def subject(self, found: CheckResult, details: Details, states: Array | None) -> str:
        """What the most telling statistic is about. `states` are the smoothed ones."""
        return found.subject

    # The words. They come from a result alone, which may have been loaded from a file.

    @classmethod
    def symptom(cls, result: ResultData, found: CheckResult, statistic: Statistic) -> Symptom:
        is_high = found.observed > np.mean(found.usual)
        return statistic.high if is_high or statistic.low is None else statistic.low

    @classmethod
    def where(cls, result: ResultData, found: CheckResult) -> str:
        """Words to follow the finding, such as ", at lag 12"."""
        return ""

    @classmethod
    def title(cls, name: str) -> str:
        return name.capitalize()

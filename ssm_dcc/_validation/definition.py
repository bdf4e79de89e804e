"""What defines a Monte Carlo test: the engine, the data, the sizes, the seed and the checks."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._compiler.interpreter import TAPE_LANES
from ssm_dcc._engines.interface import Conditioning, Engine, Filter
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._types import Array
from ssm_dcc._validation.checks import by_state
from ssm_dcc._validation.checks.interface import Check, Design, Output
from ssm_dcc._validation.checks.registry import Column, checks_for, columns_of
from ssm_dcc._validation.p_value import Rules
from ssm_dcc._validation.score_adjustment import SETS_PER_PARAMETER

MOST_KEPT = 200
FEWEST_KEPT = 40
PLOTTED_NUMBERS = 2**22
"""The plots keep simulated data sets of about this many numbers in all, within those bounds."""
SHOWN_SERIES = 3
BATCH_NUMBERS = 2**21
"""A batch of data sets holds about this many numbers, however many data sets there are."""
SIMULATED_NUMBERS = 2**24
"""Long data are simulated in larger batches, up to this size, to vectorise across them."""


def batch_size(n_values: int) -> int:
    return max(BATCH_NUMBERS // n_values, 2)


def simulation_size(n_values: int) -> int:
    return max(batch_size(n_values), min(TAPE_LANES, SIMULATED_NUMBERS // n_values))


def n_kept(n_values: int) -> int:
    return min(max(PLOTTED_NUMBERS // n_values, FEWEST_KEPT), MOST_KEPT)


@dataclass(frozen=True)
class Sizes:
    n_draws: int
    n_reference: int
    n_test: int
    n_particles: int
    condition_on: int
    is_open_ended: bool = False
    """Whether more draws may follow. They all check the residuals, and add nothing to the plots."""

    @property
    def n_filters(self) -> int:
        return self.n_draws * (self.n_reference + self.n_test)

    def as_settings(self) -> dict[str, int]:
        return {name: size for name, size in asdict(self).items() if name != "is_open_ended"}

    @cached_property
    def check_draws(self) -> list[int]:
        """The residuals cost about as much as the filter, so only some draws compute them."""
        count = min(max(self.n_draws // 8, 8), 32, self.n_draws)
        return evenly_spaced(self.n_draws, count).tolist()

    def runs_checks(self, number: int) -> bool:
        return self.is_open_ended or number in self.check_draws


@dataclass(frozen=True)
class MonteCarloTest:
    engine: Engine
    observed: Array
    """(row, component)."""
    sizes: Sizes
    seed: int
    displayed: bool = True
    """Whether to collect what the verdict and the plots need."""
    has_informative_design: bool = False
    """Whether lengths, gaps or times depend on what was observed."""
    kinds: tuple[str, ...] = ()
    """What each component is: an angle, a category or a number."""
    probes: dict[str, Any] = field(default_factory=dict)

    @property
    def keeps_trajectories(self) -> bool:
        return self.displayed and self.engine.spec.panel.n_series <= SHOWN_SERIES

    @cached_property
    def present(self) -> Array:
        """(row, component): the values that are observed, and not held fixed."""
        is_free = self.engine.spec.panel.t >= self.sizes.condition_on
        return ~np.isnan(self.observed) & is_free[:, None]

    @cached_property
    def design(self) -> Design:
        available = Output.NOTHING
        if self.engine.has_residuals:
            available |= Output.RESIDUALS
        if 2 <= self.engine.n_states <= by_state.MOST_STATES:
            available |= Output.DECODING
        panel = self.engine.spec.panel
        return Design(
            panel, self.present, self.kinds, available, self.has_informative_design, self.probes
        )

    @cached_property
    def checks(self) -> list[Check]:
        return checks_for(self.design)

    @cached_property
    def columns(self) -> list[Column]:
        return [column for check in self.checks for column in columns_of(check)]

    @property
    def n_decoded_rows(self) -> int:
        is_needed = any(Output.DECODING in check.needs for check in self.checks)
        return min(len(self.observed), by_state.MOST_DECODED_ROWS) if is_needed else 0

    @cached_property
    def adjusted_columns(self) -> list[int]:
        """The columns from which the fit's part is taken out, where scores come cheaply."""
        n_parameters = self.engine.spec.n_parameters
        has_enough_sets = 0 < SETS_PER_PARAMETER * n_parameters <= self.sizes.n_test
        if not has_enough_sets or not self.engine.has_gradient or self.has_informative_design:
            return []
        return [k for k, column in enumerate(self.columns) if column.statistic.is_linear]

    @cached_property
    def rules(self) -> Rules:
        statistics = [column.statistic for column in self.columns]
        needs_fixed_design = np.array([statistic.needs_fixed_design for statistic in statistics])
        return Rules(
            two_sided=np.array([statistic.is_two_sided for statistic in statistics]),
            weights=np.array([column.weight.plain for column in self.columns]),
            fitted_weights=np.array([column.weight.fitted for column in self.columns]),
            is_biased=needs_fixed_design & self.has_informative_design,
        )

    def simulate(self, model: Filter, n_sets: int, key: int) -> Array:
        """Data sets with the observed start and the observed gaps."""
        given = Conditioning(self.observed, self.sizes.condition_on, self.sizes.n_particles)
        return model.simulate(n_sets, key, given)

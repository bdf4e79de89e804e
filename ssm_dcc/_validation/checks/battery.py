"""The statistics that a run computes besides T, and their values for a batch of data sets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssm_dcc._engines.interface import Engine, LocalDecoding
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.check_results import Statistic
from ssm_dcc._validation.checks import season
from ssm_dcc._validation.checks import states as by_states
from ssm_dcc._validation.checks.covariates import Covariate
from ssm_dcc._validation.checks.probes import Probe
from ssm_dcc._validation.residuals import Scores


@dataclass(frozen=True)
class Battery:
    engine: Engine
    present: Array
    """(row, component): what is checked."""
    kinds: tuple[str, ...]
    probes: tuple[Probe, ...]

    def _for_components(self, kinds: list[Statistic]) -> list[Statistic]:
        return [replace(own, component=j) for own in kinds for j in range(self.present.shape[1])]

    @cached_property
    def _seasons(self) -> list[Statistic]:
        return season.statistics_for(self.engine.spec.panel.lengths.max().item())

    @cached_property
    def _covariates(self) -> list[Covariate]:
        columns = self.engine.spec.panel.covariates
        counted = self.present.any(axis=1)
        found = (Covariate(k, column, counted) for k, column in columns.items() if k != "times")
        return [covariate for covariate in found if covariate.statistics]

    @cached_property
    def of_residuals(self) -> list[Statistic]:
        if not self.engine.has_residuals:
            return []
        # Many columns share the weight of a few.
        share = max(len(self._covariates), 1) ** -0.5
        of_columns = [s for covariate in self._covariates for s in covariate.statistics]
        of_columns = [replace(s, weight=s.weight * share) for s in of_columns]
        return self._for_components([*residuals.FORMULAS, *self._seasons, *of_columns])

    @cached_property
    def of_states(self) -> list[Statistic]:
        if not 2 <= self.engine.n_states <= by_states.MOST_STATES:
            return []
        return [by_states.STAYS, *self._for_components(by_states.WITHIN_STATES)]

    @cached_property
    def statistics(self) -> list[Statistic]:
        return [*self.of_residuals, *self.of_states, *(probe.statistic for probe in self.probes)]

    def residual_values(self, scores: Scores) -> Array:
        columns = [residuals.residual_statistics(scores)]
        columns += [season.season_statistics(scores)] if self._seasons else []
        return np.hstack([*columns, *(covariate(scores) for covariate in self._covariates)])

    def state_values(
        self, found: LocalDecoding, counted: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The statistics, and the state behind each. `counted` is (data set, row, component)."""
        rows = slice(found.states.shape[1])
        n_states = found.n_states
        t = self.engine.spec.panel.t[rows]
        present = self.present[rows]
        uniform = residuals.randomise(found.cdf_bounds, counted[:, rows], rng)
        scores = residuals.normal_scores(residuals.without_angles_tails(uniform, self.kinds))
        within = [
            by_states.state_scores(e, found.states, n_states, t) for e in scores.transpose(2, 0, 1)
        ]
        by_state = [by_states.dwell_time_scores(found.states, n_states, t, present.any(axis=1))]
        by_state += [own[k] for k in range(len(by_states.WITHIN_STATES)) for own in within]
        pairs = zip(by_state, self.of_states, strict=True)
        values, states = zip(
            *(by_states.worst_state(v, s.two_sided) for v, s in pairs), strict=True
        )
        return np.column_stack(values), np.column_stack(states)

    def probe_values(self, datasets: Array) -> Array:
        panel = self.engine.spec.panel
        return np.array([[probe(data, panel) for probe in self.probes] for data in datasets])

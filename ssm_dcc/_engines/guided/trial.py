"""Decides, by measuring, whether the guided filters should replace the bootstrap filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ssm_dcc._engines.guided.engine import GuidedEngine
from ssm_dcc._engines.interface import Engine, FilterOptions
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._types import Array

N_FILTERS = 16
BOOTSTRAP_PARTICLES = 200
TWISTED_PARTICLES = 64
POOR_VARIANCE = 2.5
"""Of the bootstrap's log-likelihood. Above it, the default 1,000 particles leave a variance of over
0.5, and PMMH needs about as many."""
CHEAP_ROWS = 500
"""With fewer rows the bootstrap filter is cheap, so it costs little to decide later in the fit."""
CLOSE_CALL = 3.0
MORE_FILTERS = 128
"""A variance from few filters can be twice too high, so a close call is measured again."""
MOST_BIAS = 0.05
"""The Gaussian filter's mean error in z. With several modes it is far larger."""


class BetterEngineFound(Exception):
    """The work should start again on this engine."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine


@dataclass(frozen=True)
class _Estimates:
    totals: Array
    """(filter,): log-likelihoods from independent filters."""

    @property
    def variance(self) -> float:
        """NaN if a filter died."""
        return float(self.totals.var(ddof=1)) if np.isfinite(self.totals).all() else np.nan

    @property
    def pooled(self) -> float:
        return float(special.logsumexp(self.totals) - np.log(len(self.totals)))


def _by_bootstrap(bootstrap: Engine, theta: Theta, data: Array, n_filters: int) -> _Estimates:
    options = FilterOptions(BOOTSTRAP_PARTICLES, key=0)
    return _Estimates(bootstrap.at(theta).repeat(data, options, n_filters).sum(axis=1))


class GuidedTrial:
    """Its calls raise `BetterEngineFound`, or return if the bootstrap filter should go on."""

    def __init__(self, traces: Traces) -> None:
        self._traces = traces

    @cached_property
    def _guided(self) -> GuidedEngine | None:
        try:
            return GuidedEngine(self._traces)
        except UnsupportedError:
            return None

    def for_maximum(self) -> None:
        self._switch("a maximum needs a likelihood with no noise")

    def at(self, bootstrap: Engine, theta: Theta, data: Array, is_early: bool = False) -> None:
        """Early in a fit the parameters suit the data less, which makes any filter noisier."""
        poor = POOR_VARIANCE * (2 if is_early and len(data) < CHEAP_ROWS else 1)
        if self._guided is None:
            return
        try:
            plain = _by_bootstrap(bootstrap, theta, data, N_FILTERS)
            if poor < plain.variance < CLOSE_CALL * poor:
                plain = _by_bootstrap(bootstrap, theta, data, MORE_FILTERS)
            is_better = plain.variance > poor and self._is_better(theta, data, plain)
        except (ModelError, UnsupportedError):  # If it is real, the run itself reports it.
            return
        if is_better:
            self._switch(
                "the bootstrap filter's log-likelihood had a standard deviation of "
                f"{plain.variance**0.5:,.1f} with {BOOTSTRAP_PARTICLES} particles"
            )

    def _is_better(self, theta: Theta, data: Array, plain: _Estimates) -> bool:
        assert self._guided is not None
        model = self._guided.at(theta)
        twisted = _Estimates(
            model.repeat(data, FilterOptions(TWISTED_PARTICLES, 0), N_FILTERS).sum(axis=1)
        )
        gaussian = model.run(data[None], FilterOptions(0, 0)).z.sum()
        n_values = np.isfinite(data).sum()
        error = np.sqrt(twisted.variance)
        # An unbiased estimate is seldom far too high, so a lower one has missed a mode.
        misses_mode = twisted.pooled < plain.pooled - 0.5 - np.sqrt(plain.variance) / 2
        # A gross misfit biases the Gaussian filter too, but the bootstrap filter far more.
        tolerance = max(MOST_BIAS * n_values + error, twisted.pooled - plain.pooled)
        is_biased = abs(gaussian - twisted.pooled) > tolerance
        return bool(twisted.variance < plain.variance / 2 and not misses_mode and not is_biased)

    def _switch(self, reason: str) -> None:
        if self._guided is not None:
            self._guided.notes.append(Note(NoteKind.GUIDED, f"because {reason}."))
            raise BetterEngineFound(self._guided)

"""From what a run has found to its `Result`."""

import platform
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version

import numpy as np

from ssm_dcc._caveats.filter_error import measure_filter
from ssm_dcc._caveats.initial_law import start_notes
from ssm_dcc._caveats.notes import blind_filter_note, filter_error_notes, own_law_notes, run_notes
from ssm_dcc._caveats.zero_density import ZeroDensityDiagnosis, examine
from ssm_dcc._engines.interface import Smoothed
from ssm_dcc._fitting.mcmc.diagnostics import effective_size
from ssm_dcc._inputs.data import Observations
from ssm_dcc._inputs.draws import count, draw_at, evenly_spaced, select
from ssm_dcc._output.public import Posterior, Result
from ssm_dcc._pipeline.display import gather
from ssm_dcc._results.posterior import failure_among
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.randomness import key_for, stream
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._types import Array
from ssm_dcc._validation import check_results, residuals
from ssm_dcc._validation.check_results import Ranking
from ssm_dcc._validation.monte_carlo_test import MonteCarloTest
from ssm_dcc._validation.precision import monte_carlo_error
from ssm_dcc._validation.totals import Totals
from ssm_dcc._version import VERSION

JITTER = 3
AUTOPSY = 4
DIAGNOSED_DRAWS = 3


@dataclass(frozen=True)
class Findings:
    test: MonteCarloTest
    parameters: Parameters
    used: Array
    """The index of each draw that was assessed."""
    totals: Totals
    ranking: Ranking
    repeats: Array | None
    """With calibration, further tries at the first row of the ranking's p-values."""
    notes: list[str]
    states: Smoothed | None = None

    def p_value(self, p_impossible: float = 1.0) -> float:
        return self.test.p_value(self.ranking, self.totals, p_impossible)


def conclude(
    findings: Findings, observations: Observations, seed: int, n_replicates: int
) -> Result:
    test = findings.test
    parameters = findings.parameters
    totals = findings.totals
    spec = test.engine.spec
    sizes = test.sizes
    pfa_u = totals.pfa_u
    ranking = findings.ranking
    diagnosis = _diagnose_zero_density(findings, key_for(seed, AUTOPSY))
    p_value = findings.p_value(diagnosis.p_value)
    outcomes = ranking.checks(totals.values)
    if diagnosis.impossible:
        pfa_u = np.zeros(sizes.n_draws)
        least = min(outcomes["criterion"].p_value, diagnosis.p_value)
        outcomes["criterion"] = replace(outcomes["criterion"], p_value=least)
    filter_error = measure_filter(test, parameters.draws)
    failure = failure_among(parameters.notes)
    blindness = None
    if p_value > LEVEL and not failure:
        blindness = blind_filter_note(test, totals, filter_error)
    kind = "unreliable" if failure or blindness else ranking.kind
    # Only such a rejection can be set beside a short run with no calibration.
    is_plain = kind in ("exact", "conservative") and not totals.n_fatal_draws
    shown = ranking.p_values if ranking.kind == "calibrated" else ranking.p_values[:1]
    display = gather(test, totals, parameters.draws, observations, shown)
    states = None
    if smoothed := findings.states:
        display = replace(
            display, state_names=smoothed.names, is_finite_state=smoothed.is_finite_state
        )
        states = observations.in_users_order(smoothed.values)
        outcomes |= _with_states_named(outcomes, findings, smoothed.values)
    uniform = np.full(observations.values.shape, np.nan)
    if totals.cdf_bounds is not None:
        present = ~np.isnan(observations.values)
        uniform = residuals.randomise(
            totals.cdf_bounds / len(totals.values), present, stream(seed, JITTER)
        )
    notes = [
        *([blindness] if blindness else []),
        *findings.notes,
        *totals.notes.tolist(),
        *run_notes(test, totals, diagnosis, display),
        *filter_error_notes(test, filter_error),
        *own_law_notes(totals, display, observations),
        *start_notes(test, display, parameters.draws, is_plain and p_value <= LEVEL),
    ]
    uniform = observations.in_users_order(uniform)
    posterior = parameters.posterior
    if posterior and not isinstance(posterior, Posterior):
        posterior = Posterior(**vars(posterior))
    return Result(
        pfa_u_by_draw=pfa_u,
        standard_error=_standard_error(pfa_u, sizes.n_test, count(parameters.draws) > 1),
        p_value=p_value,
        p_value_standard_error=_p_value_error(findings),
        p_value_kind=kind,
        log_likelihood_standard_error=filter_error.sd / sizes.n_draws**0.5,
        checks=outcomes,
        contributions=observations.in_users_order(totals.terms / sizes.n_draws),
        residuals=uniform[:, 0] if observations.flat else uniform,
        draws=select(parameters.draws, findings.used),
        states=states,
        posterior=posterior,
        engine=test.engine.name,
        notes=list(dict.fromkeys(notes)),
        settings={
            "model": type(spec.example).__name__,
            **sizes.as_settings(),
            "calibrate": n_replicates,
            "parameters": parameters.origin,
            "seed": seed,
        },
        versions=dict(_versions()),
        _display=display,
    )


def _p_value_error(findings: Findings) -> float:
    """A calibrated p-value varies with the replicates, and with the observed data's own refit."""
    ranking = findings.ranking
    error = ranking.overall_error(findings.totals.values)
    if findings.repeats is None:
        return error
    tries = [
        replace(ranking, p_values=np.vstack([observed, ranking.p_values[1:]])).overall
        for observed in (ranking.p_values[0], *findings.repeats)
    ]
    return float(np.hypot(error, np.std(tries, ddof=1)))


def _with_states_named(
    outcomes: dict[str, check_results.Check], findings: Findings, probabilities: Array
) -> dict[str, check_results.Check]:
    """Under the labels of `states`."""
    rows = findings.totals.worst_state_rows
    named = {}
    for k, statistic in enumerate(findings.test.battery.of_states):
        check = outcomes[statistic.check]
        if rows is not None and (check.statistic, check.component) == (
            statistic.name,
            statistic.component,
        ):
            own = np.nan_to_num(probabilities[: rows.shape[1]])
            state = (rows[k] @ own / (own.sum(axis=0) + 1)).argmax()
            named[statistic.check] = replace(check, subject=f"state {state}")
    return named


def _diagnose_zero_density(findings: Findings, seed: int) -> ZeroDensityDiagnosis:
    totals = findings.totals
    draws = findings.parameters.draws
    if totals.n_fatal_draws < totals.n_draws:
        return ZeroDensityDiagnosis()
    chosen = np.unique(evenly_spaced(max(count(draws), 1), DIAGNOSED_DRAWS))
    models = [findings.test.engine.at(draw_at(draws, index)) for index in chosen]
    rows = np.flatnonzero(totals.zero_density == totals.zero_density.max())
    return examine(findings.test, models, rows, seed)


def _standard_error(pfa_u: Array, n_test: int, are_correlated: bool) -> float:
    if len(pfa_u) < 2:
        return monte_carlo_error(pfa_u[0], n_test)
    n_effective = effective_size(pfa_u[None]) if are_correlated else len(pfa_u)
    # A few draws can agree by chance, or all give zero.
    n_sets = n_test * len(pfa_u)
    least = monte_carlo_error((pfa_u.mean() * n_sets + 1) / (n_sets + 2), n_sets)
    return max(float(pfa_u.std(ddof=1) / np.sqrt(n_effective)), least)


@cache
def _versions() -> dict[str, str]:
    others = {name: version(name) for name in ("numpy", "scipy", "numba", "particles")}
    return {"ssm_dcc": VERSION, "python": platform.python_version(), **others}

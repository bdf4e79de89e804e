"""From what a run has found to its `Result`."""

import platform
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from ssm_dcc._caveats.filter_error import error_and_correction, poor_filter_note
from ssm_dcc._caveats.initial_law import start_notes
from ssm_dcc._caveats.notes import run_notes, user_law_notes
from ssm_dcc._caveats.zero_density import ZeroDensityDiagnosis, examine
from ssm_dcc._engines.noisy_likelihood import Estimate
from ssm_dcc._fitting.mcmc.chains import effective_size
from ssm_dcc._inputs.data import Observations
from ssm_dcc._inputs.draws import count, select
from ssm_dcc._pipeline.display import gather, with_states
from ssm_dcc._pipeline.fit_summary import noise_notes
from ssm_dcc._pipeline.fitting import Fit
from ssm_dcc._results.diagnosis import Diagnosis
from ssm_dcc._results.display import Display
from ssm_dcc._results.fit_summary import FitSummary, sums_by_unit
from ssm_dcc._results.notes import Note, NoteKind, find_note
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.row_labels import RowLabels
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.streams import Stage, key_for, stream
from ssm_dcc._states.forecasts import Forecasts
from ssm_dcc._states.smoothing import States
from ssm_dcc._types import Array
from ssm_dcc._validation import residuals
from ssm_dcc._validation.check_results import check_results
from ssm_dcc._validation.monte_carlo_test import Outcome
from ssm_dcc._validation.p_value import Ranking
from ssm_dcc._validation.precision import monte_carlo_error, p_value_error
from ssm_dcc._validation.totals import Totals
from ssm_dcc._version import VERSION

NO_STATES = States(None, None, [])
NO_FORECASTS = Forecasts()
UNCORRECTED = Note(
    NoteKind.APPROXIMATE,
    "the twisted filter lost all its particles, so the log-likelihood is only the Gaussian "
    "filter's, and may be far off. Check the worst-fitting observations.",
)


@dataclass(frozen=True)
class Findings:
    outcome: Outcome
    fit: Fit
    origin: str
    notes: list[str]
    repeats: Array | None = None
    """(repeat, column): with calibration, further tries at the observed data's p-values."""
    states: States = NO_STATES
    summary: FitSummary | None = None
    estimate: Estimate | None = None
    """The log-likelihood, unless the checks' own is exact."""
    forecasts: Forecasts = NO_FORECASTS


def conclude(
    findings: Findings,
    diagnosis: Diagnosis,
    observations: Observations,
    seed: int,
    n_replicates: int,
) -> ResultData:
    outcome = findings.outcome
    test = outcome.test
    totals = outcome.totals
    draws = findings.fit.draws

    zero_density = examine(outcome, draws, key_for(seed, Stage.ZERO_DENSITY))
    p_value = outcome.p_value(zero_density.p_value)
    pfa_u = np.zeros(totals.n_draws) if zero_density.impossible else totals.criterion.pfa_u

    display = gather(outcome, draws, observations, findings.forecasts.quantiles)
    estimate = findings.estimate
    error, correction = error_and_correction(display.z, estimate)
    poor_filter = None
    if p_value > LEVEL and not findings.fit.has_failed and estimate:
        poor_filter = poor_filter_note(outcome, draws, estimate, display.z)
    kind = "unreliable" if findings.fit.has_failed or poor_filter else outcome.ranking.kind
    display = replace(display, z=display.z + correction)
    display, naming_notes = with_states(display, findings.states, test.engine.spec.example)

    # Only such a rejection can be set beside a short run with no calibration.
    is_plain = kind in ("exact", "conservative") and not totals.filter.n_fatal_draws
    notes = [poor_filter] if poor_filter else []
    notes += findings.notes + naming_notes
    notes += totals.filter.notes.tolist()
    notes += run_notes(test, totals, zero_density, display)
    notes += noise_notes(estimate) if estimate else []
    if test.engine.approximation and error == np.inf and np.isfinite(display.z).all():
        notes.append(UNCORRECTED)
    notes += user_law_notes(totals, display, observations)
    is_elsewhere = any(repair.law != "PX0" for repair in diagnosis.repairs[:1])
    notes += start_notes(test, display, draws, is_plain and p_value <= LEVEL, is_elsewhere)
    if kind == "unreliable" or find_note(notes, NoteKind.START_EXPLAINS):
        diagnosis = Diagnosis()
    elif zero_density.impossible:
        diagnosis = Diagnosis(obstacle="an observation is impossible under the model")
    return ResultData(
        pfa_u_by_draw=pfa_u,
        standard_error=_standard_error(pfa_u, test.sizes.n_test, count(draws) > 1),
        p_value=p_value,
        p_value_standard_error=_p_value_error(findings),
        p_value_kind=kind,
        log_likelihood_standard_error=error,
        checks=_checks(findings, zero_density),
        contributions=observations.in_users_order(totals.criterion.terms / totals.n_draws),
        residuals=_residuals(totals, observations, stream(seed, Stage.RANDOMISING)),
        draws=select(draws, outcome.used),
        **_by_row(findings, observations),
        posterior=findings.fit.posterior,
        engine=test.engine.name,
        notes=list(dict.fromkeys(notes)),
        settings={
            "model": type(test.engine.spec.example).__name__,
            **test.sizes.as_settings(),
            "calibrate": n_replicates,
            "parameters": findings.origin,
            "seed": seed,
        },
        versions=dict(_versions()),
        _display=display,
        _diagnosis=diagnosis,
        _fit=_unbiased(findings, correction, display),
        _labels=None if observations.row_index is None else RowLabels.of(observations.row_index),
    )


def _by_row(findings: Findings, observations: Observations) -> dict[str, Any]:
    """The states and the forecasts, in the order of the user's rows."""
    arrays = {"states": None, "forecast_quantiles": findings.forecasts.quantiles}
    paths = None
    if smoothed := findings.states.smoothed:
        arrays |= {"states": smoothed.values, "viterbi": smoothed.viterbi}
        arrays["state_quantiles"] = findings.states.quantiles
        paths = smoothed.paths[:, np.argsort(observations.order)]
    ordered = {k: None if v is None else observations.in_users_order(v) for k, v in arrays.items()}
    if (future := findings.forecasts.paths) is not None:
        future = future[:, np.argsort(observations.order[~findings.outcome.test.engine.spec.moved])]
    return ordered | {"paths": paths, "forecast_paths": future}


def _unbiased(findings: Findings, correction: Array, display: Display) -> FitSummary | None:
    """The pointwise terms share the Gaussian filter's bias, but not a bootstrap filter's noise."""
    fit = findings.summary
    if fit is None or fit.pointwise is None or findings.outcome.test.engine.has_noisy_z:
        return fit
    pointwise = fit.pointwise + sums_by_unit(correction, display.panel, display.counted)
    return replace(fit, pointwise=pointwise)


def _checks(findings: Findings, zero_density: ZeroDensityDiagnosis) -> dict[str, CheckResult]:
    outcome = findings.outcome
    totals = outcome.totals.checks
    results = check_results(outcome.test.columns, outcome.pool, outcome.ranking, outcome.replicates)
    states = findings.states.smoothed.values if findings.states.smoothed else None
    for check in outcome.test.checks:
        subject = check.subject(results[check.name], totals.details_of(check.name), states)
        results[check.name] = replace(results[check.name], subject=subject)
    if zero_density.impossible:
        least = min(results["criterion"].p_value, zero_density.p_value)
        results["criterion"] = replace(results["criterion"], p_value=least)
    return results


def _residuals(totals: Totals, observations: Observations, rng: np.random.Generator) -> Array:
    uniform = np.full(observations.values.shape, np.nan)
    if totals.plots.cdf_bounds is not None:
        bounds = totals.plots.cdf_bounds / len(totals.checks.values)
        uniform = residuals.randomise(bounds, ~np.isnan(observations.values), rng)
    uniform = observations.in_users_order(uniform)
    return uniform[:, 0] if observations.flat else uniform


def _p_value_error(findings: Findings) -> float:
    """A calibrated p-value varies with the replicates, and with the observed data's own refit."""
    outcome = findings.outcome
    error = p_value_error(outcome.ranking, outcome.totals.checks.values)
    if findings.repeats is None or outcome.replicates is None:
        return error
    tries = [
        Ranking.of_replicates(np.vstack([observed, outcome.replicates[1:]]), outcome.test.rules)
        for observed in (outcome.replicates[0], *findings.repeats)
    ]
    return float(np.hypot(error, np.std([ranking.p_value for ranking in tries], ddof=1)))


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

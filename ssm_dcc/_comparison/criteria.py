"""The columns of a comparison, and what makes a figure in it doubtful."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from ssm_dcc._comparison import psis
from ssm_dcc._comparison.entries import POSTERIORS, Entry, of_origin
from ssm_dcc._results.fit_summary import sums_by_unit
from ssm_dcc._results.maximum import FittedRows, information_criteria
from ssm_dcc._results.notes import NoteKind, find_note
from ssm_dcc._results.result import ResultData
from ssm_dcc._results.words import LEVEL, list_names, number
from ssm_dcc._types import Array

FEWEST_POSTERIOR_DRAWS = 25
NOISY = 1.0
"""A Monte Carlo error of this many log units can change a ranking."""
VAGUE_DROP = 2.0
"""A forecast that is seven times too wide loses this much."""
SMALL_DIFFERENCE = 4
FEWEST_UNITS = 100
SURE = 0.9995
"""With fewer terms, a difference must pass this quantile of Student's t."""
Row = dict[str, Any]


def _verdict(result: ResultData | None) -> Row:
    if result is None:
        return {"p_value": np.nan, "verdict": "not checked"}
    verdict = "inconsistent" if result.p_value <= LEVEL else "consistent"
    is_void = result.p_value_kind == "unreliable"
    return {"p_value": result.p_value, "verdict": "no verdict" if is_void else verdict}


def rank(results: Mapping[Any, Entry]) -> tuple[dict[Any, Row], list[str]]:
    """A row for each model, the best first, and the doubts."""
    doubts = [doubt for name, result in results.items() for doubt in _doubts(name, result)]
    if of_origin(results, POSTERIORS):
        rows, more = _by_elpd(results)
        doubts += more
    else:
        rows = _by_aic(results)
    doubts += _initial_law_doubts(results, rows)
    for name, row in rows.items():
        row |= {"n_parameters": results[name].fit.n_parameters, **_verdict(results[name].result)}
    return rows, doubts


def _n_vague_rows(rows: FittedRows) -> int:
    """Up to which `t` the observations are far less likely than usual, from the start on."""
    t, z = rows.panel.t[rows.counted], rows.z[rows.counted]
    times = np.unique(t)
    means = np.bincount(t, z)[times] / np.bincount(t)[times]
    n_vague = int(np.argmin(means < np.median(means[len(means) // 2 :]) - VAGUE_DROP))
    return int(times[n_vague]) if n_vague else 0


def _initial_law_doubts(results: Mapping[Any, Entry], rows: dict[Any, Row]) -> Iterator[str]:
    """A vague initial law costs the logarithm of its width, which is the user's own choice."""
    n_held = max(_n_vague_rows(result.rows) for result in results.values())
    merits, costs = {}, {}
    for name, row in rows.items():
        data = results[name].rows
        costs[name] = -data.z[data.counted & (data.panel.t < n_held)].sum()
        merits[name] = costs[name] + (row["elpd"] if "elpd" in row else -row["aic"] / 2)
    for ahead, behind in combinations(rows, 2):
        if costs[behind] - costs[ahead] > NOISY > merits[ahead] - merits[behind]:
            yield (
                f"Vague initial laws decide the ranking: without the rows before t={n_held}, "
                f"{ahead!r} has no clear lead over {behind!r}. Fit every model with "
                f"condition_on={n_held}."
            )
            return


def _by_aic(results: Mapping[Any, Entry]) -> dict[Any, Row]:
    rows = {}
    for name, entry in results.items():
        n_rows = entry.rows.counted.sum()
        criteria = information_criteria(entry.log_likelihood, entry.fit.n_parameters, n_rows)
        rows[name] = {"log_likelihood": entry.log_likelihood, **criteria}
    return _best_first(rows, {name: -row["aic"] for name, row in rows.items()}, results)


def _best_first(
    rows: dict[Any, Row], merits: dict[Any, float], results: Mapping[Any, Entry]
) -> dict[Any, Row]:
    """A failed fit comes last, whatever its figure: a degenerate maximum has no bound."""

    def key(name: Any) -> tuple[bool, float]:
        has_failed = find_note(results[name].notes, NoteKind.FAILED_FIT) is not None
        return has_failed or not np.isfinite(merits[name]), -merits[name]

    return {name: rows[name] for name in sorted(rows, key=key)}


def _by_elpd(results: Mapping[Any, Entry]) -> tuple[dict[Any, Row], list[str]]:
    by_unit = {}
    doubts = []
    for name, result in results.items():
        by_unit[name], doubt = _elpd_by_unit(result)
        doubts += [f"The elpd of {name!r} is doubtful: {doubt}"] if doubt else []
    totals = {name: float(values.sum()) for name, values in by_unit.items()}
    rows = _best_first({name: {"elpd": total} for name, total in totals.items()}, totals, results)
    best = by_unit[next(iter(rows))]
    for name, row in rows.items():
        with np.errstate(invalid="ignore"):
            differences = best - by_unit[name]
            row["elpd_difference"] = float(differences.sum())
            row["difference_standard_error"] = float(np.sqrt(len(best) * differences.var()))
        doubts += _difference_doubts(name, row, len(best))
    return rows, doubts


def _difference_doubts(name: Any, row: Row, n_terms: int) -> Iterator[str]:
    """For a difference that seems clear, at over two standard errors (Sivula et al. 2025)."""
    difference, error = row["elpd_difference"], row["difference_standard_error"]
    if not 2 * error < difference < np.inf:
        return
    if difference < SMALL_DIFFERENCE:
        yield (
            f"The elpd of {name!r} is only {number(difference)} below the best. The standard error "
            f"of a difference under {SMALL_DIFFERENCE} is too small, so the two forecast alike."
        )
    elif n_terms < FEWEST_UNITS and not difference > error * special.stdtrit(n_terms - 1, SURE):
        yield (
            f"The elpd difference of {name!r} comes from only {n_terms} terms, which are too few "
            "for its standard error. It may be chance."
        )


def _elpd_by_unit(entry: Entry) -> tuple[Array, str]:
    result = entry.result
    assert result is not None
    display = result._display
    pointwise = entry.fit.pointwise
    if pointwise is None:  # A fixed model has learnt nothing from the data.
        return sums_by_unit(display.z, display.panel, display.counted), ""
    is_sound = np.isfinite(pointwise).all(axis=1)
    if not is_sound.any():
        return np.full(pointwise.shape[1], np.nan), "no draw gives the data a finite likelihood."
    efficiency = 1.0
    if posterior := result.posterior:
        sizes = np.concatenate([np.ravel(ess) for ess in posterior.ess.values()])
        efficiency = max(float(np.nan_to_num(sizes.mean())), 1.0) / len(pointwise)
    found = psis.leave_one_out(pointwise[is_sound], efficiency)
    if not is_sound.all():
        return found.elpd, f"{(~is_sound).sum()} draws with no finite likelihood were left out."
    if len(pointwise) < FEWEST_POSTERIOR_DRAWS:
        return found.elpd, f"it rests on {len(pointwise)} draws, too few to stand for a posterior."
    n_unreliable = int((found.pareto_k > psis.highest_reliable_k(len(pointwise))).sum())
    if not n_unreliable:
        return found.elpd, ""
    units = "series" if display.panel.n_series > 1 else "observations"
    return found.elpd, (
        f"{n_unreliable} of the {len(found.elpd)} {units} move the posterior too far for "
        f"importance sampling (Pareto k up to {number(min(found.pareto_k.max(), 99))}), so "
        'it is likely too high. Compare the maxima too, with draws="mle".'
    )


def _doubts(name: Any, result: Entry) -> Iterator[str]:
    fit = result.fit
    if find_note(result.notes, NoteKind.FAILED_FIT):
        yield f"The fit of {name!r} failed, so its figures mean nothing. Its notes say what to try."
    elif find_note(result.notes, NoteKind.UNSURE_SEARCH):
        yield f"The search for {name!r} may have missed the best mode. Try `start`."
    if doubt := find_note(result.notes, NoteKind.APPROXIMATE):
        yield f"The log-likelihood of {name!r} is approximate: {doubt.detail}"
    elif result.error > NOISY:
        yield (
            f"The log-likelihood of {name!r} has a filter noise of {number(min(result.error, 1e6))}"
            ", which also makes it too low. Run it again with more `n_particles`."
        )
    if fit.on_boundary:
        yield (
            f"The maximum of {name!r} lies on a boundary, in {list_names(fit.on_boundary)}. The "
            "AIC and the BIC count such a parameter in full, and so may penalise the model too "
            "much."
        )
    if fit.not_identified:
        yield (
            f"In {name!r}, the data do not identify {list_names(fit.not_identified)}. The AIC and "
            "the BIC count every parameter, and so penalise the model too much. Fix one of those."
        )
    if result.origin == "map":
        yield f'{name!r} is not at the maximum of the likelihood. For its AIC, use draws="mle".'

"""A spread that follows time, the state, a covariate or a season, or that wanders."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words, by_sign
from ssm_dcc._diagnosis.change import Change
from ssm_dcc._diagnosis.faults import season
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.residuals import MAX_LAG, TINY, inner

PERSISTENCES = 0.7, 0.9, 0.97
WEIGHTS = np.array([0.3, 0.6, 0.9])
NULL_SETS = 8


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and law.has_noise) or (law.name == "PX0" and not sample.is_panel):
        return

    def follows(subject: str, forms: list[list[Term]], form: str = "") -> Iterator[Candidate]:
        repair = Repair(law.name, "spread", subject, 0.0, form=form)
        return terms.best(
            (c for k in forms for c in terms.in_spread(law, sample, repair, k)), sample
        )

    for name, form, found in terms.of_covariates(law, sample, "_spread"):
        if form in ("", "grouped"):
            for best in follows(name, [found], "covariate"):
                yield replace(best, log_places=best.log_places + np.log(len(sample.bases)))
    if law.name == "PX0":
        return
    yield from follows("time", [[terms.time(sample, "spread_trend", is_centred=True)]])
    for best in follows("the state", [[k] for k in _of_state(law, sample)]):
        yield replace(best, is_costly=not sample.is_finite_state)
    if period := season.period_of([law.sizes], sample):
        found = season.waves(sample, "spread", period.steps, min(max(period.harmonics), 3))
        for best in follows(change.rounded(period.steps, 8), [found], "season"):
            yield replace(best, log_places=best.log_places + np.log(sample.t.max()))
    if sample.may_add_states:
        yield from terms.best(_stochastic_volatility(law, sample), sample)


def _of_state(law: LawNoise, sample: Sample) -> Iterator[Term]:
    """In PX the effect levels off, or else a large state would feed its own noise without bound."""
    for term in terms.of_state(law, sample, "spread_slope"):
        reach = change.rounded(3 * term.values[0].std() or 1.0)
        text, values = f"np.tanh({term.text} / {reach})", np.tanh(term.values / float(reach))
        yield replace(term, text=text, values=values) if law.name == "PX" else term


def _clustering_gains(law: LawNoise) -> Array:
    """(component,): what a GARCH model of the noise gains, beyond what it does by chance."""
    is_seen = law.shares[: 1 + NULL_SETS] > 0
    squares = law.clipped[: 1 + NULL_SETS] ** 2 / (law.shares[: 1 + NULL_SETS] + TINY)
    squares /= (
        squares.sum(axis=2, keepdims=True) / (is_seen.sum(axis=2, keepdims=True) + TINY) + TINY
    )
    gains = []
    for rho in PERSISTENCES:
        # Smoothing alone ties a residual to its neighbour, so that one is left out.
        recent = signal.lfilter([0, 0, 1 - rho], [1, -rho], (squares - 1) * is_seen)
        variances = 1 + WEIGHTS[:, None, None, None] * recent
        gains.append(
            ((squares - squares / variances - np.log(variances)) * is_seen).sum(axis=3) / 2
        )
    best = np.max(gains, axis=(0, 1))
    # Where smoothing ties many residuals together, they count as fewer.
    null = law.clipped[1 : 1 + NULL_SETS]
    products = [inner(null, np.roll(null, lag, axis=2)).sum(axis=0) for lag in range(MAX_LAG + 1)]
    tied = 2 * ((np.array(products) / (products[0] + TINY)) ** 2).sum(axis=0) - 1
    return (best[0] - np.maximum(best[1:].mean(axis=0), 0.0)) / tied


def _stochastic_volatility(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    gains = _clustering_gains(law)
    name, sd, rho = (sample.of_noise(law, f"volatility{part}", []) for part in ("", "_sd", "_rho"))
    parameters = {sd: change.positive(1.0, 0.4), rho: change.share(0.9)}
    added = Change((), parameters, (change.autoregression(name, sd, rho),))
    for group in terms.groups(law, sample, "rescaled"):
        repair = Repair(law.name, "spread", "earlier noise", 0.0)
        edit = added + terms.edited(law, sample, "rescaled", f"np.exp({name})", group)
        yield Candidate(terms.about(repair, law, group, gains[group].sum()), edit, is_costly=True)


def words(repair: Repair, what: str, when: str) -> Words:
    noise = f"the noise of {what}"
    if repair.form == "season":
        return Words(
            f"{noise} changes with a period of {repair.subject} steps", "a seasonal spread"
        )
    if repair.subject == "earlier noise" and not repair.form:
        return Words(f"{noise} comes in clusters", "stochastic volatility")
    cause = f"`{repair.subject}`" if repair.form else repair.subject
    verb = by_sign(repair, "grows", "shrinks", "changes")
    if cause == "the state":  # Its components and its labels have no common direction.
        verb = "changes"
    return Words(f"{noise} {verb} with {cause}", f"a spread that depends on {cause}")

"""Memory: of an earlier state, of earlier noise, of an earlier observation, or of a stay."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis import change, terms
from ssm_dcc._diagnosis.candidate import Candidate, Words
from ssm_dcc._diagnosis.change import AddedState, Change, Memory
from ssm_dcc._diagnosis.gains import score_gain, z_scores
from ssm_dcc._diagnosis.sample import LawNoise, Sample
from ssm_dcc._diagnosis.terms import Term
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.stays import dwell_time_scores
from ssm_dcc._validation.residuals import MAX_LAG, inner

MOST_STATES = 12
"""A chain gets about so many states with its stages."""
FEWEST_STAGES = 3


def candidates(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if law.name == "PX0":
        return
    forms = [_earlier_observation(law, sample)]
    if law.name == "PX" and sample.parent.n_labels and sample.may_add_memory:
        forms += [_second_order(law, sample), _stages(law, sample)]
    elif sample.may_add_states and not sample.is_finite_state:
        forms += [_second_lag(law, sample)] * (law.name == "PX")
        forms += [_correlated_noise(law, sample)] * law.has_noise
    if (law.name == "PX" or sample.is_finite_state) and not sample.parent.py_reads_xp:
        forms.append(_earlier_error(law, sample))
    for form in forms:
        yield from terms.best(form, sample)


def _repair(law: LawNoise, subject: str) -> Repair:
    return Repair(law.name, "memory", subject, 0.0)


def _second_lag(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """It enters as a difference, so the sum of the lags' coefficients keeps the user's prior."""
    name = sample.fresh("earlier")
    for j in range(min(sample.parent.width, terms.MOST_PREDICTORS)):
        last = sample.parent.component("xp", j)
        needs = Change(states=(AddedState(name, "dists.Dirac(0.0)", f"dists.Dirac({last})"),))
        values = terms.standardised("", "", sample.states[:, j]).values
        values = sample.lagged(values, 2) - sample.lagged(values, 1) * (sample.t > 1)
        term = Term("second_lag", f"({name} - {last}) * (t > 1)", values, needs)
        yield from terms.in_mean(law, sample, _repair(law, "an earlier state"), [term])


def _observation(sample: Sample, j: int, lag: int) -> str:
    return f"self.{sample.past}[t - {lag}" + ("]" if sample.width("PY") == 1 else f", {j}]")


def _earlier_observation(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    lags = np.arange(1, np.clip(sample.t.max() // 3, 1, MAX_LAG) + 1)
    for j, values in enumerate(sample.observations.swapaxes(0, 1)[: terms.MOST_PREDICTORS]):
        if law.category is not None:
            yield from _same_category(law, sample, j, values)
            continue
        # A count that raised a log rate in proportion would feed on itself.
        is_logged = (
            sample.has_log_link("PY", j) and np.nanmin(values) >= 0 and np.nanmax(values) > 1
        )
        values = np.log1p(values) if is_logged else values
        centred = terms.standardised("", "", values).values
        scores = np.hstack([inner(law.scaled, sample.lagged(centred, k)[:, None]) for k in lags])
        z = np.abs(z_scores(scores, sample.scores)[0]).reshape(len(lags), -1).max(axis=1)
        for lag in {1, int(lags[z.argmax()])}:
            text = _observation(sample, j, lag)
            text = terms.standardised("", f"np.log1p({text})" if is_logged else text, values).text
            if np.isnan(values[0]).any():
                text = f"np.nan_to_num({change.bare(text)})"
            name = "last_observation" if lag == 1 else f"observation_lag_{lag}"
            term = Term(name, text, sample.lagged(centred, lag), Change(past=sample.past), lag)
            for found in terms.in_mean(law, sample, _repair(law, "an earlier observation"), [term]):
                yield replace(found, log_places=np.log(len(lags)) * (lag > 1))


def _same_category(law: LawNoise, sample: Sample, j: int, values: Array) -> Iterator[Candidate]:
    if j == law.indices[0]:
        text = f"({_observation(sample, j, 1)} == {law.category})"
        was_same = sample.lagged(1.0 * (values == law.category), 1)
        term = Term("repeating", text, was_same, Change(past=sample.past), 1)
        yield from terms.in_mean(law, sample, _repair(law, "an earlier observation"), [term])


def _earlier_error(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """The last observation's Pearson residual. In the PX of a volatility, that is leverage."""
    subject = "the last observation's error" if law.name == "PX" else "earlier noise"
    for errors in (each for each in sample.laws if each.name == "PY" and each.is_normal):
        for j, k in enumerate(errors.indices[: terms.MOST_PREDICTORS]):
            component = f", {k}" * (sample.width("PY") > 1)
            earlier = f"super().PY(t - 1, None, xp), {_observation(sample, k, 1)}{component}"
            needs = Change((f"error = standardised({earlier})",), past=sample.past)
            term = Term("last_error", "error", sample.lagged(errors.clipped[:, j], 1), needs, 1)
            if sample.has_log_link("PY", k):  # Or a large value would raise the next without bound.
                term = replace(term, text="np.arcsinh(error)")
            yield from terms.in_mean(law, sample, _repair(law, subject), [term])


def _correlated_noise(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """An autoregression is added to the noise, and may take its place."""
    products = inner(law.clipped, sample.lagged(law.clipped, 1))
    for group in terms.groups(law, sample, "shifted"):
        if len(group) > terms.MOST_PREDICTORS:
            continue
        gain, sign = score_gain(products[:, group].sum(axis=1, keepdims=True), sample.scores)
        span = terms.mean_range(law, sample, group)
        sd, rho = (sample.of_noise(law, f"error_{part}", []) for part in ("sd", "rho"))
        parameters = {sd: change.positive(span / 2, span / 20), rho: change.correlation(sign / 2)}
        found = Change((), parameters)
        for j in group:
            name = sample.of_noise(law, "lasting_error", [j])
            found += Change(states=(change.autoregression(name, sd, rho),))
            found += terms.edited(law, sample, "shifted", name, [j])
        yield Candidate(terms.about(_repair(law, "earlier noise"), law, group, gain, sign), found)


def _stages(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """The log odds of leaving a state change with the logarithm of the time spent in it."""
    n_states = sample.parent.n_labels
    size, name = max(MOST_STATES // n_states, FEWEST_STAGES), sample.fresh("stage")
    staying = (
        f"(np.arange({n_states}) == xp[:, None]) * np.minimum({name} + 1, {size - 1})[:, None]"
    )
    needs = Change(memory=Memory(name, size, f"[0] * {n_states}", staying))
    scores = dwell_time_scores(sample.decoded, n_states, sample.t, law.shares[0].any(axis=0))
    for group in terms.groups(law, sample, "shifted"):
        for parts in [[group]] + [[[j] for j in group]] * (len(group) > 1):
            found = needs
            for part in parts:
                own = sample.fresh("ageing" + sample.suffix(law, part[0]) * (len(part) == 1))
                found += terms.edited(
                    law, sample, "shifted", f"self.{own} * np.log1p({name})", part
                )
                found += Change(parameters={own: change.normal(terms.LOG_RANGE)})
            summed = [scores[:, [law.indices[j] for j in part]].sum(axis=1) for part in parts]
            gain = score_gain(np.column_stack(summed), sample.scores)
            yield Candidate(terms.about(_repair(law, "the dwell time"), law, group, *gain), found)


def _second_order(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """After a switch, the state that the chain came from has other log odds."""
    n_states = sample.parent.n_labels
    name, effect = sample.fresh("earlier"), sample.fresh("returning")
    states = sample.decoded
    before, earlier = sample.lagged(states, 1), sample.lagged(states, 2)
    has_switched = (before != earlier) & (sample.t > 1)
    shares = (has_switched & (states == earlier)).sum(axis=1) / (has_switched.sum(axis=1) + 1)
    gain, sign = score_gain(shares[:, None], sample.scores)
    line = f"law = shifted(law, self.{effect} * ({name} != xp), category={name})"
    memory = Memory(name, n_states, f"np.arange({n_states})", f"np.outer(xp, [1] * {n_states})")
    found = Change((line,), {effect: change.normal(terms.LOG_RANGE)}, memory=memory)
    yield Candidate(replace(_repair(law, "an earlier state"), gain=gain, sign=sign), found)


def words(repair: Repair, what: str, when: str) -> Words:
    if repair.subject not in ("earlier noise", "noise at a longer lag"):
        is_lag = (repair.law, repair.subject) == ("PX", "an earlier state")
        edit = "a second lag" if is_lag else f"a term for {repair.subject}"
        return Words(f"{what} depends on {repair.subject}", edit)
    lag = "" if repair.subject == "earlier noise" else " at a lag of several steps"
    edit = "correlated errors" if repair.law == "PY" else "correlated noise"
    return Words(f"the noise of {what} is autocorrelated{lag}", edit)

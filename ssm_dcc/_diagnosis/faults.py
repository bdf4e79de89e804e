"""The ways in which a law can be enlarged, each as a score test on its smoothed noise.

By Fisher's identity, the score for letting a law's mean depend on a predictor is the sum over the
rows of that predictor times the smoothed noise. Its squares do the same for the law's variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ssm_dcc._diagnosis import gains
from ssm_dcc._diagnosis.sample import MOST_PREDICTORS, LawNoise, Sample
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.periods import Period, period_text
from ssm_dcc._validation.checks.season import FINE_PADDING, SHORTEST_SERIES, Spectrum
from ssm_dcc._validation.checks.stays import dwell_time_scores
from ssm_dcc._validation.residuals import MAX_LAG, TINY, inner

SETS_PER_DIRECTION = 4
LONGEST_STEP = 2.0
"""Memory may shift a law's noise by this many of its standard deviations, for each of its own."""
CLUSTER_LAGS = range(2, 11)
"""The lags at which sizes cluster. One outlier would do it at the first."""
OUTLIER_LEVEL = 0.02
"""The chance that any ordinary row is listed among the outliers."""
FAINT_SHARE = 0.1
CLEAR_GAIN = 5.0
BACKGROUND_SETS = 50


@dataclass(frozen=True)
class Candidate:
    repair: Repair
    gains: Array
    """(data set,), net of chance."""

    @property
    def kind(self) -> tuple[str, str, str]:
        return self.repair.law, self.repair.fault, self.repair.subject


Fault = Callable[[LawNoise, Sample], Iterator[Candidate]]


def _best(candidates: list[Candidate]) -> Iterator[Candidate]:
    """The best of several forms of one repair. The choice has its own share of chance."""
    if candidates:
        best = max(candidates, key=lambda candidate: candidate.gains[0])
        yield Candidate(
            best.repair, gains.net_of_chance(np.max([c.gains for c in candidates], axis=0))
        )


def _forms(
    law: LawNoise, sample: Sample, repair: Repair, scores: Array, longest_step: float = np.inf
) -> list[Candidate]:
    """From `scores` (data set, component, direction): for each component alone, and for all."""
    options = [(name, scores[:, j]) for j, name in enumerate(law.components)]
    if len(options) > 1:
        options.append(("", scores.reshape(len(scores), -1)))
    found = []
    for component, chosen in options:
        if SETS_PER_DIRECTION * chosen.shape[1] < len(chosen):
            values, sign = gains.score_gains(chosen, sample.scores, longest_step)
            form = replace(repair, component=component, sign=sign if chosen.shape[1] == 1 else 0)
            found.append(Candidate(form, gains.net_of_chance(values)))
    return found


def _repair(law: LawNoise, fault: str, subject: str = "", form: str = "") -> Repair:
    return Repair(law.name, fault, subject, 0.0, form=form)


def _with_each(values: Array, predictors: Array) -> Iterator[Array]:
    """The scores against each of the `predictors` (data set, predictor, row) in turn."""
    for k in range(predictors.shape[1]):
        yield inner(values, predictors[:, k, None])[..., None]


def _time(sample: Sample) -> Array:
    return (sample.t - sample.t.mean()) / (sample.t.std() + TINY)


def _present_state(law: LawNoise, sample: Sample) -> Array:
    """The state that the law is given."""
    return sample.lagged(sample.state_predictors, 1 if law.name == "PX" else 0)


def outliers(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and law.has_noise):
        return
    # A row that reveals next to nothing has a residual that is one small number over another.
    reliance = law.shares / (FAINT_SHARE * law.shares.mean(axis=2, keepdims=True) + TINY)
    damped = law.residuals * np.sqrt(np.clip(reliance, 0.0, 1.0))
    options = [(name, damped[:, j]) for j, name in enumerate(law.components)]
    if len(options) > 1:  # One shock may hit all the components.
        total = damped.sum(axis=1)
        options.append(("", total / np.sqrt((total[1:] ** 2).mean(axis=0) + TINY)))
    found = []
    for component, residuals in options:
        sizes = gains.peaks(residuals[0])
        n_clear = max(int((sizes > stats.norm.isf(OUTLIER_LEVEL / 2 / len(sizes))).sum()), 1)
        rows = tuple(np.argsort(-sizes)[:n_clear].tolist())
        repair = replace(_repair(law, "outliers"), component=component, rows=rows)
        found.append(Candidate(repair, gains.outlier_gains(residuals, residuals[0] != 0)))
    yield from _best(found)


def covariate(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    rows = slice(len(sample.t))
    for basis in sample.bases:
        forms = {"curved": basis.curves[rows]} if basis.has_pattern else {}
        if basis.line.size:
            forms |= {"": basis.line[rows], "delayed": sample.lagged(basis.line[rows].T, 1).T}
        found = []
        for form, columns in forms.items():
            repair = _repair(law, "covariate", basis.name, form)
            found += _forms(law, sample, repair, law.shifts @ columns)
        yield from _best(found)


def trend(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    constant = law.shifts.sum(axis=2, keepdims=True)
    yield from _best(_forms(law, sample, _repair(law, "mean"), constant))
    yield from _best(
        _forms(law, sample, _repair(law, "trend", "time"), law.shifts @ _trends(sample))
    )


def _trends(sample: Sample) -> Array:
    return np.vander(_time(sample), 3)


def function_of_state(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not law.is_normal:
        return
    state = _present_state(law, sample)
    pairs = zip(_with_each(law.scaled, state), _with_each(law.scaled, state**2 - 1), strict=True)
    repair = _repair(law, "mean", "the state")
    step = LONGEST_STEP if law.has_noise and law.name == "PY" else np.inf
    forms = [_forms(law, sample, repair, np.concatenate(pair, axis=2), step) for pair in pairs]
    for best in _best([form for group in forms for form in group]):
        yield replace(best, gains=best.gains * sample.scale)


def _clustering(law: LawNoise, sample: Sample) -> Array:
    """The autocovariance of the sizes, beyond what that of normal noise would cause."""
    n = np.maximum((law.shares > 0).sum(axis=2), 1)
    total = np.zeros(law.mean_square.shape)
    for lag in CLUSTER_LAGS:
        of_sizes = inner(law.sizes, sample.lagged(law.sizes, lag))
        of_noise = inner(law.clipped, sample.lagged(law.clipped, lag))
        total += (CLUSTER_LAGS.stop - lag) * (of_sizes - 2 * of_noise**2 / n)
    return total


def spread(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and law.has_noise):
        return
    sizes = law.sizes
    scores = {
        "time": [sizes @ _time(sample)[:, None]],
        "the state": list(_with_each(sizes, _present_state(law, sample))),
        "earlier noise": [_clustering(law, sample)[..., None]],
    }
    for subject, options in scores.items():
        repair = _repair(law, "spread", subject)
        forms = [form for option in options for form in _forms(law, sample, repair, option)]
        if subject == "earlier noise":  # No larger model makes sizes alternate.
            forms = [form for form in forms if form.repair.sign > 0]
        yield from _best(forms)
    for basis in sample.bases:
        columns = (basis.line if basis.line.size else basis.curves)[: len(sample.t)]
        repair = _repair(law, "spread", basis.name, form="covariate")
        yield from _best(_forms(law, sample, repair, sizes @ columns))


def memory(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    is_px = law.name == "PX"
    predictors = {
        "an earlier state": sample.lagged(sample.state_predictors, 2 if is_px else 1),
        "an earlier observation": sample.lagged(sample.observation_predictors, 1),
    }
    scores = {name: list(_with_each(law.scaled, values)) for name, values in predictors.items()}
    if law.is_normal and law.has_noise:
        noise = law.clipped
        lags = range(1, max(min(MAX_LAG, sample.t.max() // 3), 1) + 1)
        first, *later = (inner(noise, sample.lagged(noise, lag))[..., None] for lag in lags)
        scores |= {"earlier noise": [first], "noise at a longer lag": later}
    if is_px and sample.is_finite_state and len(law.components) > 1:
        decoded = sample.states.argmax(axis=1)
        by_state = dwell_time_scores(
            decoded, sample.states.shape[1], sample.t, law.shares[0].any(axis=0)
        )
        random_states = [int(name.removeprefix("state ")) for name in law.components]
        scores["the dwell time"] = [by_state[:, random_states, None]]
    for subject, options in scores.items():
        # A state can follow its own past however little noise it has.
        is_bounded = law.has_noise and (not is_px or "noise" in subject)
        step = LONGEST_STEP if is_bounded else np.inf
        repair = _repair(law, "memory", subject)
        forms = [form for option in options for form in _forms(law, sample, repair, option, step)]
        for best in _best(forms):
            yield replace(best, gains=best.gains * sample.scale)


def correlation(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not (law.is_normal and law.has_noise):
        return
    found = []
    for j, i in zip(
        *np.tril_indices(min(len(law.components), 2 * MOST_PREDICTORS), -1), strict=True
    ):
        products = inner(law.clipped[:, i], law.clipped[:, j])[:, None]
        values, sign = gains.score_gains(products, sample.scores, LONGEST_STEP)
        repair = _repair(law, "correlation", f"{law.components[i]} and {law.components[j]}")
        found.append(
            Candidate(replace(repair, sign=sign), gains.net_of_chance(values) * sample.scale)
        )
    yield from _best(found)


def dispersions(sample: Sample) -> Iterator[Candidate]:
    """One function of the z scores serves both laws, so it keeps the order of their tests."""
    tests = []
    for law in sample.laws:
        if law.is_normal and law.has_noise:
            options = [(name, law.mean_square[:, j]) for j, name in enumerate(law.components)]
            if len(options) > 1:
                options.append(("", law.mean_square.mean(axis=1)))
            tests += [(law, name, *_dispersion_test(values, sample)) for name, values in options]
    if not tests:
        return
    # The log-likelihood of a variance is not quadratic. The clearest test says how far it is off.
    excess = np.maximum(max(tests, key=lambda test: abs(test[2][0]))[3], 0.01) - 1
    curvature = (excess - np.log1p(excess) + 1e-12) / (excess**2 / 2 + 1e-12)
    for law in sample.laws:
        found = []
        for component, z in ((name, z) for tested, name, z, _ in tests if tested is law):
            values = curvature * z**2 / 2
            repair = _repair(law, "dispersion", "too little" if z[0] > 0 else "too much")
            found.append(
                Candidate(replace(repair, component=component), gains.net_of_chance(values))
            )
        yield from _best(found)


def _dispersion_test(squares: Array, sample: Sample) -> tuple[Array, Array]:
    """Each data set's z score, and the ratio of its mean `squares` to the model's."""
    both = np.array([squares - squares[1:].mean(), gains.without_fit(squares, sample.scores)])
    z = both / (both[:, 1:].std(axis=1, keepdims=True) + TINY)
    return np.where(np.abs(z[0]) > np.abs(z[1]), z[0], z[1]), squares / (squares[1:].mean() + TINY)


def _variance_component(
    law: LawNoise, fault: str, squares: Array, n: float | None = None
) -> Iterator[Candidate]:
    """For sums of `squares` (data set, component) that a new variance component would raise."""
    found = []
    for component, sums in zip(law.components, squares.T, strict=True):
        ratios = sums / (sums[1:].mean() + TINY)
        freedom = 2 / (ratios[1:].var() + TINY)
        excess = np.maximum(ratios - 1, 0.0) * np.sqrt(freedom / (n or freedom))
        values = gains.net_of_chance(gains.variance_gains(1 + excess, n or freedom))
        found.append(Candidate(replace(_repair(law, fault), component=component), values))
    return _best(found)


def no_noise(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    if not law.has_noise:
        shifts = gains.without_fit(law.shifts, sample.scores)
        yield from _variance_component(law, "no noise", inner(shifts, shifts))


def series(law: LawNoise, sample: Sample) -> Iterator[Candidate]:
    """A random effect for each series of a panel."""
    starts = np.flatnonzero(sample.t == 0)
    if len(starts) > 1:
        squares = (np.add.reduceat(law.shifts, starts, axis=2) ** 2).sum(axis=2)
        yield from _variance_component(law, "series", squares, len(starts))


def seasons(sample: Sample, fault: str) -> tuple[list[Candidate], Array]:
    """A "season" of the mean, or a seasonal "spread". Also returns its waves as (row, wave).

    Both laws are tried with one period, that of the clearest line in the noise of either.
    """
    laws = [law for law in sample.laws if sample.is_examined(law)]
    pairs = [(law, law.shifts) for law in laws]
    if fault == "spread":
        pairs = [(law, law.sizes) for law in laws if law.is_normal and law.has_noise]
    n_times = sample.t.max() + 1
    periods = []
    if n_times >= SHORTEST_SERIES:
        periods = [_period(one, sample.t) for _, values in pairs for one in values.swapaxes(0, 1)]
    period = max(filter(None, periods), key=lambda period: period.evidence, default=None)
    if period is None:
        return [], np.empty((len(sample.t), 0))
    angles = 2 * np.pi * np.outer(sample.t, period.harmonics) / period.steps
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    # The period was chosen for the observed data, and so was each further harmonic.
    search = np.log(n_times * len(periods)) + 3 * (len(period.harmonics) - 1)
    found = []
    for law, values in pairs:
        repair = _repair(law, fault, period_text(period.steps), form="season")
        forms = _forms(law, sample, repair, values @ waves)
        found += [replace(best, gains=best.gains - search) for best in _best(forms)]
    return found, waves


def _period(values: Array, t: Array) -> Period | None:
    null = Spectrum(values[1 : 1 + BACKGROUND_SETS], t)
    observed = Spectrum(values[0], t, FINE_PADDING)
    return observed.period(
        np.interp(observed.frequencies, null.frequencies, null.power.mean(axis=0)) + TINY
    )


def _for_each_law(sample: Sample, *faults: Fault) -> list[Candidate]:
    laws = filter(sample.is_examined, sample.laws)
    return [candidate for law in laws for fault in faults for candidate in fault(law, sample)]


def _from_squares(sample: Sample) -> list[Candidate]:
    """The tests whose scores are quadratic in the noise."""
    found = _for_each_law(sample, outliers, spread, memory, function_of_state, correlation)
    return [*found, *dispersions(sample), *seasons(sample, "spread")[0]]


def all_candidates(sample: Sample) -> list[Candidate]:
    seasonal, waves = seasons(sample, "season")
    trends = _for_each_law(sample, trend)
    quadratic = _from_squares(sample)
    slow_waves = [
        columns
        for columns, candidates in ((waves, seasonal), (_trends(sample), trends))
        if any(candidate.gains[0] > CLEAR_GAIN for candidate in candidates)
    ]
    if slow_waves:  # Squared, one would pass for a far larger fault, so a fault must outlast it.
        rest = {c.kind: c for c in _from_squares(sample.without(np.hstack(slow_waves)))}
        pairs = [(c, rest[c.kind]) for c in quadratic if c.kind in rest]
        quadratic = [min(pair, key=lambda candidate: candidate.gains[0]) for pair in pairs]
    noiseless = [candidate for law in sample.laws for candidate in no_noise(law, sample)]
    return [*noiseless, *seasonal, *trends, *_for_each_law(sample, covariate, series), *quadratic]

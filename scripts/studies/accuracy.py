"""Holds likelihoods, maxima, posteriors, state bands and forecasts to quadrature."""

import time
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import interpolate, optimize, stats

import ssm_dcc
from scripts import common
from scripts.studies.accuracy_families import FAMILIES, HELD_OUT, Family
from scripts.studies.quadrature import GridFilter

Array = Any
Figures = dict[str, Any]
HORIZON = 3
PREDICTIVE_DRAWS = 2000
POSTERIOR_GRID = 15
POSTERIOR_EVERY = 12
"""The posterior costs most, so only one data set in so many gets it."""
DROP = stats.chi2.ppf(0.95, 1) / 2
SHARES = ["marked", "likelihoods", "maxima", "errors", "mass of posteriors"]
QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}


class Case:
    """One true model, a data set from it, and the right answers."""

    def __init__(self, family: Family, seed: list[int]) -> None:
        self.family = family
        self.rng = np.random.default_rng(seed)
        np.random.seed(self.rng.integers(2**32))  # `particles` draws from the global generator.
        self.truth = np.array([self.rng.uniform(f.low, f.high) for f in family.free.values()])
        self.bounds = np.array([(f.lowest, f.highest) for f in family.free.values()])
        start = {} if family.far_start is None else {"first": family.far_start}
        source = self.model(self.truth, **start)
        n_series, n_rows = family.shape
        drawn = [source.simulate(n_rows + HORIZON) for _ in range(n_series)]
        self.x = np.array([x for x, _ in drawn]).reshape(n_series * (n_rows + HORIZON), -1)
        self.whole = np.array([y for _, y in drawn], float).reshape(n_series, -1)
        self.y = self.whole.copy()
        self.y[:, family.gap] = self.y[:, n_rows:] = np.nan
        self.data = self.y[0] if n_series == 1 else dict(enumerate(self.y))
        self.prior = {k: stats.uniform(f[0], f[3] - f[0]) for k, f in family.free.items()}
        self.options = {"condition_on": family.condition_on, "rng": self.rng, **QUIET}
        self.options["engine"] = family.engine

    def model(self, theta: Array, **changes: float) -> Any:
        free = dict(zip(self.family.free, theta, strict=True))
        return self.family.model(**self.family.fixed, **free, **changes)

    def fitted(self, function: Any) -> Any:
        family = self.family
        return function(family.model, self.data, self.prior, fixed=family.fixed, **self.options)

    def log_likelihood(self, theta: Array) -> float:
        grid = GridFilter(self.model(theta), self.family.axes)
        return grid.log_likelihood(self.y, self.family.condition_on)

    def maximum(self, *starts: Array) -> Array:
        def loss(theta: Array) -> float:
            return -self.log_likelihood(theta)

        # The first simplex spans both starts, so the search does not lean on either.
        corner = np.r_[starts[0][0], starts[1][1]]
        simplex = np.array([*starts, corner]) + 0.01 * np.eye(3, 2, -1)
        options = {"xatol": 5e-3, "fatol": 5e-3, "initial_simplex": simplex}
        found = optimize.minimize(
            loss, starts[0], method="Nelder-Mead", bounds=self.bounds, options=options
        )
        return found.x

    def standard_errors(self, top: Array) -> Array:
        """By the observed information. Kinks need steps of two standard errors, to average out."""
        errors = 0.1 * np.ptp(self.bounds, axis=1)
        signs = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        for _ in range(3 if self.family.has_kinks else 2):
            steps = errors * (2 if self.family.has_kinks else 0.1)
            values = np.reshape([self.log_likelihood(top + steps * s) for s in signs], (3, 3))
            second = np.diff(values[:, 1], 2)[0], np.diff(values[1], 2)[0]
            cross = (values[2, 2] + values[0, 0] - values[0, 2] - values[2, 0]) / 4
            information = -np.array([[second[0], cross], [cross, second[1]]])
            variances = np.diag(np.linalg.inv(information)) * steps**2
            if not (variances > 0).all():
                return np.full(2, np.nan)
            errors = np.sqrt(variances)
        return errors

    def profile_at_truth(self, k: int) -> float:
        def loss(other: float) -> float:
            return -self.log_likelihood(np.where(np.arange(2) == k, self.truth, other))

        best = optimize.minimize_scalar(loss, bounds=self.bounds[1 - k], options={"xatol": 1e-2})
        return -min(best.fun, loss(self.truth[1 - k]))


def is_marked(found: Any) -> bool:
    return any("approximate" in note for note in found.notes)


def is_close(found: Any, right: float) -> bool:
    return abs(found.log_likelihood - right) <= 0.3 + 4 * found.log_likelihood_standard_error


def is_inside(values: Array, ends: Array) -> Array:
    """`ends` holds the lower end first and the upper one last, along its last axis."""
    return (ends[..., 0] <= values) & (values <= ends[..., -1])


def spread_out(case: Case, states: Array) -> Array:
    """Draws (row, draw, component) moved off the grid, with their variance kept (Sheppard)."""
    if case.family.axes[0].dtype.kind == "i":  # Counts have no values between.
        return states
    steps = np.array([axis[1] - axis[0] for axis in case.family.axes])
    mean, variance = states.mean(axis=1, keepdims=True), states.var(axis=1, keepdims=True)
    moved = states + case.rng.uniform(-0.5, 0.5, states.shape) * steps
    return mean + (moved - mean) * np.sqrt(variance / (variance + steps**2 / 12))


def at_the_truth(case: Case) -> Figures:
    model = case.model(case.truth)
    result = ssm_dcc.validate(model, case.data, n_draws="auto", **case.options)
    if is_marked(result):
        return {"marked": [True]}
    grid = GridFilter(model, case.family.axes)
    laws = [masses.reshape(case.y.size, -1) for masses in grid.laws(case.y)]
    figures = {"marked": [False], "likelihoods": [is_close(result, grid.log_likelihood(case.y))]}
    # Under a wrong initial law, the first states need not lie in their bands.
    is_free = np.indices(case.y.shape)[1].ravel() >= case.family.condition_on

    def drawn(masses: Array) -> Array:
        levels = case.rng.random(PREDICTIVE_DRAWS)
        return grid.points[np.minimum(masses.cumsum().searchsorted(levels), len(masses) - 1)]

    predicted = np.concatenate([drawn(masses) for masses in laws[0]])
    future = model.PY(0, None, predicted).rvs(len(predicted)).reshape(case.y.size, -1, 1)
    compared: Figures = {
        "forecasts": (future, case.whole.reshape(-1, 1), result.forecast_quantiles)
    }
    if result.state_quantiles is not None:
        states = np.array([drawn(masses) for masses in laws[1]]).reshape(*future.shape[:2], -1)
        compared["bands"] = spread_out(case, states), case.x, result.state_quantiles
    for name, (draws, true, ends) in compared.items():
        exact = np.moveaxis(np.quantile(draws, [0.025, 0.975], axis=1, method="nearest"), 0, -1)
        figures[name] = [is_inside(true, ends)[is_free].mean()]
        figures[f"exact {name}"] = [is_inside(true, exact)[is_free].mean()]
        figures[f"mass of {name}"] = is_inside(draws, ends[:, None]).mean(axis=1)[is_free].ravel()
    return figures


def at_the_maximum(case: Case) -> Figures:
    found = case.fitted(ssm_dcc.maximum_likelihood)
    if is_marked(found):
        return {"marked": [True]}
    table = found.estimates
    estimate = np.clip(table.estimate.to_numpy(), *case.bounds.T)
    top = case.maximum(case.truth, estimate)
    highest = case.log_likelihood(top)
    at_estimate = case.log_likelihood(estimate)
    figures = {
        "marked": [False],
        "likelihoods": [is_close(found, at_estimate)],
        "maxima": [at_estimate >= highest - 0.3],
    }
    is_interior = (np.abs(top[:, None] - case.bounds) > 5e-3).all()
    if is_interior and np.isfinite(right := case.standard_errors(top)).all():
        figures["errors"] = np.abs(np.log(table.sd.to_numpy() / right)) <= np.log(1.4)
    has_interval = table.lower.notna().to_numpy()
    exact = np.array([case.profile_at_truth(k) > highest - DROP for k in range(2)])
    figures["intervals"] = is_inside(case.truth, table[["lower", "upper"]].to_numpy())[has_interval]
    figures["exact intervals"] = exact[has_interval]
    return figures


def in_the_posterior(case: Case) -> Figures:
    found = case.fitted(ssm_dcc.fit)
    if is_marked(found):
        return {"marked": [True]}
    draws = np.column_stack(list(found.draws.values()))
    # Far enough beyond the draws and the truth to hold any mass that the draws have missed.
    span = np.vstack([draws, case.truth])
    margin = 2 * draws.std(axis=0)
    ends = np.clip([span.min(axis=0) - margin, span.max(axis=0) + margin], *case.bounds.T)
    low, high = ends + np.outer([1e-3, -1e-3], np.ptp(ends, axis=0))
    coarse = np.linspace(low, high, POSTERIOR_GRID).T
    logs = np.array([[case.log_likelihood(np.r_[a, b]) for b in coarse[1]] for a in coarse[0]])
    fine = np.linspace(low, high, 400).T
    logs = interpolate.RectBivariateSpline(*coarse, np.maximum(logs - logs.max(), -1e3))(*fine)
    masses = []
    for k in range(2):
        marginal = np.exp(logs).sum(axis=1 - k)
        cdf = (marginal.cumsum() - marginal / 2) / marginal.sum()
        masses += [np.ptp(np.interp(np.quantile(draws[:, k], [0.025, 0.975]), fine[k], cdf))]
    return {"marked": [False], "mass of posteriors": masses}


def experiment(family: Family, seed: list[int]) -> Figures:
    case = Case(family, seed)
    start = time.process_time()
    parts = [at_the_truth(case), at_the_maximum(case)]
    if seed[-1] % POSTERIOR_EVERY == 0:
        parts.append(in_the_posterior(case))
    return joined([*parts, {"seconds": [time.process_time() - start]}])


def joined(parts: list[Figures]) -> Figures:
    names = {name for part in parts for name in part}
    return {name: np.concatenate([part.get(name, []) for part in parts]) for name in names}


def share(figures: Figures, name: str) -> str:
    return f"{figures[name].mean():.3f}" if len(figures.get(name, ())) else "-"


def coverage(figures: Figures, name: str) -> str:
    """Ours and the exact one's, with a star if a paired test finds ours lower at 1%."""
    if not len(figures.get(name, ())):
        return "-"
    differences = pd.Series(figures[name] - figures[f"exact {name}"])
    is_lower = differences.mean() < -stats.t.isf(0.01, len(differences) - 1) * differences.sem()
    return f"{share(figures, name)} ({share(figures, f'exact {name}')}){'*' if is_lower else ''}"


def print_tables(found: dict[str, Figures]) -> None:
    rows = [
        [name, len(own["seconds"]), *(share(own, k) for k in SHARES), own["seconds"].mean()]
        for name, own in found.items()
    ]
    common.print_table(["Share that is right", "data sets", *SHARES, "CPU s"], rows)
    kinds = ["intervals", "bands", "forecasts"]
    rows = [
        [name, *(coverage(own, k) for k in kinds)]
        + [float(np.min(own.get(f"mass of {k}", np.nan))) for k in kinds[1:]]
        for name, own in found.items()
    ]
    common.print_table(["Coverage (exact)", *kinds, "worst band", "worst forecast"], rows)


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=24, metavar="N", help="for each family")
    parser.add_argument("--family", action="append", help="only those whose name holds this text")
    parser.add_argument("--tuned", action="store_true", help="leave out the held-out families")
    args = parser.parse_args()
    found = {}
    with joblib.Parallel(n_jobs=1 if args.quick else -1) as parallel:
        for number, (name, family) in enumerate(FAMILIES.items()):
            is_wanted = not args.family or any(text in name for text in args.family)
            if is_wanted and not (args.tuned and name in HELD_OUT):
                seeds = common.seeds(2 if args.quick else args.data_sets, args.seed, number)
                task = joblib.delayed(partial(experiment, family))
                found[name] = joined(parallel(map(task, seeds)))
                so_far = (f"{k} {share(found[name], k)}" for k in SHARES)
                print(f"{name}:", *so_far, sep="  ", flush=True)
    if not found:
        parser.error("no family's name holds that text")
    groups = {
        "Tuned on": [own for name, own in found.items() if name not in HELD_OUT],
        "Held out": [own for name, own in found.items() if name in HELD_OUT],
        "All": list(found.values()),
    }
    print_tables(found | {name: joined(parts) for name, parts in groups.items() if parts})


if __name__ == "__main__":
    main()

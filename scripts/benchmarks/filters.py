"""The benchmark's particle filters and samplers, beside `particles` and NumPy."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from particles import state_space_models as ssms
from scipy import stats

import ssm_dcc
from models.kangaroo import Kangaroo
from models.sir import SIR
from models.stochastic_volatility import StochasticVolatility
from scripts import common
from scripts.benchmarks import fresh_models as fresh
from scripts.benchmarks import peers
from scripts.benchmarks import tuned_models as tuned
from scripts.common import race
from ssm_dcc._numerics import samplers

KANGAROO = {"sigma": 0.5, "tau": 0.06, "times": common.read_data("kangaroo")["year"]}
N_PARTICLES = 1000


class Case(NamedTuple):
    name: str
    model: Any
    n_times: int = 100
    has_counted_state: bool = False


TUNED = [
    Case("Kangaroo", Kangaroo(**KANGAROO), 41),
    Case("Stochastic volatility", StochasticVolatility()),
    Case("Bearings-only tracking", ssms.BearingsOnly()),
    Case("Binomial counts, logit link", tuned.LogitCounts()),
    Case("Student level and noise", tuned.StudentLevel()),
    Case("Laplace, resampling often", tuned.SharpLaplace()),
    Case("Twelve lags, log link", tuned.DelayedGrowth()),
    Case("Binomial deaths", tuned.Deaths(), has_counted_state=True),
    Case("SIR, 12 steps a day", SIR(), 14, has_counted_state=True),
    Case("Measles, 7 steps a week", tuned.Measles(), 42, has_counted_state=True),
]
FRESH = [
    Case("Surplus production", fresh.SurplusProduction()),
    Case("Gamma durations", fresh.Durations()),
    Case("Von Mises headings", fresh.Headings()),
    Case("Pendulum", fresh.Pendulum()),
    Case("Seasonal cases", fresh.SeasonalCases()),
    Case("Beta plant cover", fresh.Cover()),
    Case("Predator and prey, 5 steps", fresh.PredatorAndPrey(), 40),
    Case("Square-root variance", fresh.SquareRootVariance()),
    Case("Branching process", fresh.Branching(), has_counted_state=True),
    Case("Hospital ward", fresh.Ward(), has_counted_state=True),
]


def _nanoseconds(case: Case, scale: float, engine: str = "compiled", n: int = N_PARTICLES) -> Any:
    """For a particle step: ours, which includes tracing the model, and that of `particles`."""
    n_sets = max(int((100 if case.has_counted_state else 400) * scale), 2)
    datasets = ssm_dcc.simulate(case.model, case.n_times, n_datasets=n_sets, rng=1)
    plain = peers.PlainKangaroo(**KANGAROO) if isinstance(case.model, Kangaroo) else case.model
    few = datasets[:: max(n_sets // 8, 4)]
    options: dict[str, Any] = {"engine": engine, "n_particles": n}
    ours = partial(ssm_dcc.log_likelihoods, case.model, datasets, rng=0, n_jobs=1, **options)
    seconds = np.array(race(ours, peers.particles_filters(plain, few, n)))
    return seconds * 1e9 / n / case.n_times / [n_sets, len(few)]


def filters(scale: float) -> None:
    header = ["ssm_dcc", "particles", "ratio"]
    ratios = {}
    for title, cases in (("Tuned on", TUNED), ("Not tuned on", FRESH)):
        rows = []
        for case in cases:
            own, theirs = _nanoseconds(case, scale)
            ratios[title, case.has_counted_state, case.name] = theirs / own
            rows.append([case.name, f"{own:.1f}", f"{theirs:.0f}", f"{theirs / own:.0f}"])
        common.print_table([f"{title}: nanoseconds a particle step", *header], rows)
    groups = {
        "Continuous states": [v for (_, counted, _), v in ratios.items() if not counted],
        "Counted states": [v for (_, counted, _), v in ratios.items() if counted],
        "Not tuned on": [v for (title, _, _), v in ratios.items() if title == "Not tuned on"],
    }
    summaries = np.min, np.median, stats.gmean, np.max
    rows = [[name, *(f"{f(v):.0f}" for f in summaries)] for name, v in groups.items()]
    common.print_table(["Ratios", "least", "median", "geometric mean", "most"], rows)
    own, theirs = _nanoseconds(Case("", ssms.StochVol()), scale, "numpy", 200)
    row = ["StochVol, 200 particles", f"{own:.1f}", f"{theirs:.0f}", f"{theirs / own:.0f}"]
    common.print_table(["NumPy engine: nanoseconds a particle step", *header], [row])


def draws(scale: float) -> None:
    """Each particle has its own parameters, within 30% of those named."""
    rng = np.random.default_rng(0)
    out = np.empty(N_PARTICLES)
    n_calls = int(200 * scale)
    factors = rng.uniform(0.7, 1.3, N_PARTICLES)
    chances = np.full(N_PARTICLES, 0.1)
    cases: list[Any] = [
        *((f"Gamma, shape {a}", samplers.gamma, rng.gamma, [a * factors]) for a in (0.3, 5)),
        *((f"Poisson, mean {m}", samplers.poisson, rng.poisson, [m * factors]) for m in (3, 500)),
        *(
            (
                f"Binomial, mean {m}",
                samplers.binomial,
                rng.binomial,
                [np.rint(10 * m * factors), chances],
            )
            for m in (0.5, 10, 30, 500)
        ),
    ]

    def ours(sampler: Any, columns: Any) -> None:
        for key in range(n_calls):
            sampler(out, key, *columns)

    def theirs(sampler: Any, columns: Any) -> None:
        for _ in range(n_calls):
            sampler(*([columns[0].astype(int), columns[1]] if len(columns) > 1 else columns))

    rows = []
    for name, own, peer, columns in cases:
        times = race(partial(ours, own, columns), partial(theirs, peer, columns), rounds=9)
        a, b = np.array(times) * 1e9 / n_calls / N_PARTICLES
        rows.append([name, f"{a:.1f}", f"{b:.0f}", f"{b / a:.1f}"])
    common.print_table(["Nanoseconds a draw", "ssm_dcc", "NumPy", "ratio"], rows)

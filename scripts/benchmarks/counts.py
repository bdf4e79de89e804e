"""Maxima for states of counts, beside iterated filtering (Ionides et al. 2015) in NumPy."""

import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import ssm_dcc
from models import n_mixture, seasonal_seir, sir
from scripts import common
from scripts.benchmarks.fits import QUIET

PARTICLES = 1000
ITERATIONS = 50
FIRST_STEP = 0.05
"""Of each parameter's random walk, on the logit of its range. It halves over the iterations."""
JUDGING_PARTICLES = 10_000


class Case(NamedTuple):
    model: Any
    prior: dict[str, Any]
    n_times: int
    n_series: int = 1


CASES = {
    "Outbreak, 14 days": Case(sir.SIR, sir.prior, 14),
    "Seasonal SEIR, 260 weeks": Case(seasonal_seir.SeasonalSEIR, seasonal_seir.prior, 260),
    "N-mixture, 200 sites": Case(n_mixture.NMixture, n_mixture.prior, 3, 200),
    "Open population, 200 sites": Case(n_mixture.OpenPopulation, n_mixture.open_prior, 3, 200),
}


def iterated_filtering(case: Case, y: Any, n_iterations: int) -> dict[str, float]:
    """For one series. Each particle carries its own parameters, which start from the prior."""
    rng = np.random.default_rng(0)
    lows, highs = np.array([(law.a, law.b) for law in case.prior.values()]).T[..., None]
    logits = special.logit(rng.random((len(lows), PARTICLES)))

    def values(logits: Any) -> dict[str, Any]:
        return dict(zip(case.prior, lows + (highs - lows) * special.expit(logits), strict=True))

    for iteration in range(n_iterations):
        x = None
        for t, observed in enumerate(y):
            logits += FIRST_STEP * 0.5 ** (iteration / ITERATIONS) * rng.normal(size=logits.shape)
            model = case.model(**values(logits))
            x = (model.PX(t, x) if t else model.PX0()).rvs(size=PARTICLES)
            weights = special.softmax(model.PY(t, None, x).logpdf(observed))
            positions = (rng.random() + np.arange(PARTICLES)) / PARTICLES
            parents = np.minimum(weights.cumsum().searchsorted(positions), PARTICLES - 1)
            x, logits = x[parents], logits[:, parents]
    return {k: float(v[0]) for k, v in values(logits.mean(axis=1, keepdims=True)).items()}


def _judged(case: Case, theta: Any, y: Any) -> float:
    """By a large bootstrap filter, unless the likelihood is exact."""
    engine = "compiled" if case.n_series == 1 else "exact"
    options: dict[str, Any] = {"n_particles": JUDGING_PARTICLES, "engine": engine, "n_jobs": 1}
    totals = [
        ssm_dcc.log_likelihoods(case.model(**theta), y, rng=k, **options).sum() for k in range(4)
    ]
    return float(special.logsumexp(totals) - np.log(len(totals)))


def counts(scale: float) -> None:
    rows = []
    for name, case in list(CASES.items())[: None if scale == 1 else 1]:
        y = ssm_dcc.simulate(case.model(), case.n_times, n_datasets=case.n_series, rng=1)
        table = pd.DataFrame({"id": np.arange(case.n_series).repeat(case.n_times), "y": y.ravel()})
        for _ in range(2):  # The first fit compiles.
            start = time.process_time()
            found = ssm_dcc.maximum_likelihood(case.model, table, case.prior, by="id", **QUIET)
            seconds = time.process_time() - start
        row: list[Any] = [name, found.engine, seconds, _judged(case, found.estimates.estimate, y)]
        peer: list[Any] = ["-"] * 3
        if case.n_series == 1:
            start = time.process_time()
            theta = iterated_filtering(case, y[0], int(ITERATIONS * scale))
            theirs = time.process_time() - start
            peer = [theirs, _judged(case, theta, y), theirs / seconds]
        rows.append(row + peer)
        print(*rows[-1], flush=True)  # The whole table takes many minutes.
    header = ["engine", "s", "log-likelihood", "iterated filtering, s", "log-likelihood", "ratio"]
    common.print_table(["Maxima of counts, from a prior alone", *header], rows)

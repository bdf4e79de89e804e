"""Speed beside other libraries, as ratios within one run. One thread, unless a row says two."""

import importlib.util
import os
import platform
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from models.gaussian_hmm import GaussianHMM
from models.kangaroo import Kangaroo, prior
from models.poisson_hmm import PoissonHMM
from models.stochastic_volatility import StochasticVolatility
from scripts import common
from scripts.benchmarks import peers
from scripts.benchmarks.counts import counts
from scripts.benchmarks.filters import KANGAROO, draws, filters
from scripts.benchmarks.fits import fitting
from scripts.benchmarks.guided import guided
from scripts.benchmarks.rejections import rejections
from scripts.common import race
from ssm_dcc._fitting.mcmc.chains import effective_size

SURVEYS = common.read_data("kangaroo")
YEARS = SURVEYS["year"]
COUNTS = np.array(SURVEYS[["count_1", "count_2"]].tolist())
QUIET: dict[str, Any] = {"rng": 0, "progress": False}


def ours(model: Any, datasets: Any, **options: Any) -> Callable[[], Any]:
    return partial(ssm_dcc.log_likelihoods, model, datasets, rng=0, n_jobs=1, **options)


def pypomp(scale: float) -> None:
    if not importlib.util.find_spec("pypomp"):
        print("pypomp is not installed, so it is left out.")
        return
    datasets = np.repeat(COUNTS[None], int(400 * scale), axis=0)
    calls = (
        ours(Kangaroo(**KANGAROO), datasets),
        peers.pypomp_filters(COUNTS, YEARS, 1000, len(datasets)),
    )
    np.testing.assert_allclose(calls[0]().sum(axis=1).mean(), calls[1](), atol=2)
    own, theirs = np.array(race(*calls)) * 1e9 / 1000 / len(YEARS) / len(datasets)
    rows = [["kangaroo", f"{own:.1f}", f"{theirs:.0f}", f"{theirs / own:.1f}"]]
    common.print_table(
        ["Nanoseconds a particle step", "ssm_dcc", "pypomp, all cores", "ratio"], rows
    )


def exact(scale: float) -> None:
    chain = PoissonHMM([15.0, 26.0], [[0.93, 0.07], [0.13, 0.87]])
    cases = [
        ("Poisson HMM, hmmlearn", chain, peers.hmmlearn_scores),
        ("Gaussian HMM, hmmlearn", GaussianHMM(), peers.hmmlearn_scores),
        ("AR(1) plus noise, statsmodels", AR1PlusNoise(), peers.statsmodels_filters),
    ]  # fmt: skip
    rows = []
    for name, model, peer in cases:
        datasets = ssm_dcc.simulate(model, 200, n_datasets=int(400 * scale), rng=1)
        calls = ours(model, datasets, engine="exact"), peer(model, datasets)
        np.testing.assert_allclose(calls[0]().sum(axis=1), calls[1](), rtol=1e-7)
        own, theirs = race(*calls, rounds=7)
        rows.append([name, f"{own * 1e3:.1f}", f"{theirs * 1e3:.0f}", f"{theirs / own:.1f}"])
    common.print_table(
        [f"Milliseconds for {len(datasets)} series of 200", "ssm_dcc", "peer", "ratio"], rows
    )


def set_up(scale: float) -> None:
    """Checking, tracing and translating a model: a call with next to nothing to filter."""
    models = AR1PlusNoise(), GaussianHMM(), StochasticVolatility(), Kangaroo(**KANGAROO)
    rows = []
    for model in models:
        data = np.ones((1, 41, 2 if isinstance(model, Kangaroo) else 1))
        rows.append(
            [type(model).__name__, 1e3 * race(ours(model, data, n_particles=2), rounds=20)[0]]
        )
    common.print_table(["Set-up of one call", "milliseconds"], rows)


def pmmh(scale: float) -> None:
    if int(np.__version__.split(".")[0]) > 1:
        print("The PMMH of particles fails under NumPy 2, so it is left out.")
        return
    rows = []
    for n in (1000, None)[: 1 + (scale == 1)]:
        fit = partial(
            ssm_dcc.fit, Kangaroo, COUNTS, prior, fixed={"times": YEARS}, n_jobs=1, **QUIET
        )
        options: dict[str, Any] = {"n_particles": n, "n_draws": int(1000 * scale)}
        posterior = fit(**options)
        (own,) = race(partial(fit, **options), rounds=1)
        start = time.perf_counter()
        assert posterior.n_particles is not None
        chain = peers.particles_pmmh(
            COUNTS, YEARS, posterior.n_particles, int(2000 * scale**2) + 20
        )
        theirs = min(effective_size(chain[name][None]) for name in prior) / (
            time.perf_counter() - start
        )
        rate = min(posterior.ess.values()) / own
        rows.append(
            [
                f"{posterior.n_particles} particles",
                f"{rate:.0f}",
                f"{theirs:.1f}",
                f"{rate / theirs:.0f}",
            ]
        )
    common.print_table(
        ["Kangaroo PMMH, effective samples a second", "ssm_dcc", "particles", "ratio"], rows
    )


def scaling(scale: float) -> None:
    def run(
        n_times: int = 100, n_particles: int = 300, n_draws: int = 8, n_jobs: int = 1
    ) -> Callable[[], Any]:
        model = StochasticVolatility()
        sets = int(100 * scale)
        y = ssm_dcc.simulate(model, n_times, rng=1)[0]
        sizes: dict[str, Any] = {
            "n_draws": n_draws,
            "n_particles": n_particles,
            "n_reference": sets,
            "n_test": sets,
        }
        return partial(ssm_dcc.validate, model, y, n_jobs=n_jobs, **sizes, **QUIET)

    base, *larger = race(run(), run(n_times=1000), run(n_particles=3000), run(n_draws=80), rounds=1)
    names = ["observations", "particles", "draws"]
    rows = [
        [f"ten times the {name}", seconds / base]
        for name, seconds in zip(names, larger, strict=True)
    ]
    kangaroo = partial(
        ssm_dcc.validate, Kangaroo(**KANGAROO), COUNTS, n_draws=int(100 * scale**2) + 2, **QUIET
    )
    one, two = race(partial(kangaroo, n_jobs=1), partial(kangaroo, n_jobs=2), rounds=2)
    common.print_table(["validate", "ratio of times"], [*rows, ["one core against two", one / two]])


PARTS = {
    part.__name__: part
    for part in (
        filters,
        draws,
        pypomp,
        exact,
        set_up,
        fitting,
        guided,
        counts,
        pmmh,
        scaling,
        rejections,
    )
}


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--part", choices=PARTS, action="append", help="only this part")
    args = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, NumPy {np.__version__}")
    np.random.seed(args.seed)
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name in args.part or PARTS:
            PARTS[name](0.05 if args.quick else 1.0)


if __name__ == "__main__":
    main()

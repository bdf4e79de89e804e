"""The kangaroo study of Lindholm et al. (2019), at the paper's size."""

from functools import partial
from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np

import ssm_dcc
from models import kangaroo_exponential, kangaroo_logistic
from models.kangaroo import Kangaroo, prior

PAPER = 0.28
INITIAL_LAWS = [  # Name, mean and sd of the first log population, observations held fixed.
    ("N(0, sd 5), as printed", 0.0, 5.0, 0),
    ("N(0, sd 5), given the first survey", 0.0, 5.0, 1),
    ("N(0, variance 5)", 0.0, 5**0.5, 0),
    ("N(0, variance 5), given the first survey", 0.0, 5**0.5, 1),
    ("N(5, variance 10)", 5.0, 10**0.5, 0),
]
ENGINE = "compiled"
"""The paper uses the bootstrap filter and PMMH."""
PARTICLE_COUNTS = 128, 256, 512, 1024
N_FILTERS = 24
RIVALS = {
    "random walk": (Kangaroo, prior),
    "exponential": (kangaroo_exponential.ExponentialKangaroo, kangaroo_exponential.prior),
    "logistic": (kangaroo_logistic.LogisticKangaroo, kangaroo_logistic.prior),
}


def enough_particles(
    counts: Any, posterior: ssm_dcc.Posterior, fixed: dict[str, Any], rng: np.random.Generator
) -> int:
    """The fewest with which the log-likelihood has an sd below one, at the posterior mean."""
    model = Kangaroo(**fixed, **{name: draws.mean() for name, draws in posterior.draws.items()})
    z = partial(ssm_dcc.log_likelihoods, model, [counts.tolist()], engine=ENGINE, rng=rng)
    for n_particles in PARTICLE_COUNTS:
        if np.std([z(n_particles=n_particles).sum() for _ in range(N_FILTERS)], ddof=1) < 1:
            break
    return n_particles


def draw_figure(results: list[ssm_dcc.Result]) -> Any:
    figure, axes = plt.subplots(2, 2, figsize=(11, 5.5), sharex=True, layout="constrained")
    for result, column, (name, *_) in zip(results, axes.T, INITIAL_LAWS, strict=False):
        result.plot_trajectories(column)
        column[0].set_title(f"{name}: pfa = {result.pfa:.2f}", pad=22)
    return figure


def compare_rivals(counts: Any, years: Any, quick: bool, rng: np.random.Generator) -> None:
    """The three models of Knape and de Valpine (2012), given the first survey."""
    options: dict[str, Any] = {"fixed": {"times": years}, "condition_on": 1, "n_draws": "auto"}
    results = {
        name: ssm_dcc.validate(model, counts, prior=own_prior, n_particles=1000, rng=rng, **options)
        for name, (model, own_prior) in list(RIVALS.items())[: 2 if quick else None]
    }
    print(f"\nThe rival models, the best first\n{ssm_dcc.compare(results).round(2).to_string()}")


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--initial-laws", action="store_true", help="try other initial laws too")
    parser.add_argument("--calibrate", type=int, default=0, metavar="R", help="use R replicates")
    parser.add_argument("--compare", action="store_true", help="compare three models of growth")
    parser.add_argument(
        "--particles", type=int, help="such as 1000 (default: chosen by the filter's error)"
    )
    args = parser.parse_args()
    surveys = common.read_data("kangaroo")
    counts = surveys[["count_1", "count_2"]]
    rng = np.random.default_rng(args.seed)
    n_draws, n_sets = (40, 100) if args.quick else (1000, 200)

    posteriors = {}
    results = []
    rows = []
    for name, mean, sd, held in INITIAL_LAWS[: None if args.initial_laws else 2]:
        fixed = {"times": surveys["year"], "initial_mean": mean, "initial_sd": sd}
        if (mean, sd) not in posteriors:
            posteriors[mean, sd] = ssm_dcc.fit(
                Kangaroo, counts, prior, fixed=fixed, engine=ENGINE, rng=rng
            )
        n_particles = args.particles or enough_particles(counts, posteriors[mean, sd], fixed, rng)
        result = ssm_dcc.validate(
            Kangaroo, counts, draws=posteriors[mean, sd], fixed=fixed, condition_on=held,
            n_draws=n_draws, n_reference=n_sets, n_test=n_sets, n_particles=n_particles,
            calibrate=args.calibrate, prior=prior if args.calibrate else None, engine=ENGINE,
            rng=rng,
        )  # fmt: skip
        results.append(result)
        pfa_u = f"{result.pfa_u:.3f} ± {result.standard_error:.3f}"
        p_values = result.checks["criterion"].p_value, result.p_value
        rows.append([name, pfa_u, result.pfa, PAPER, *p_values, n_particles])

    print(f"\nPosterior, on the {results[0].engine} engine\n{posteriors[0.0, 5.0]}")
    model = Kangaroo(sigma=0.5, tau=0.06, times=surveys["year"])
    z = ssm_dcc.log_likelihoods(
        model, [counts.tolist()], n_particles=200_000, engine=ENGINE, rng=rng
    )
    print(f"Log-likelihood at sigma = 0.5, tau = 0.06: {z.sum():.2f}")
    header = ["First log population", "pfa_u", "pfa", "paper's pfa", "criterion's p", "overall p"]
    common.print_table([*header, "particles"], rows)
    print(f"Given the first survey:\n{results[1]}\n")
    print("docs/paper.md explains why no reading gives the paper's value.")
    common.save(draw_figure(results[:2]), args.output, "kangaroo.png")
    if args.compare:
        compare_rivals(counts, surveys["year"], args.quick, rng)


if __name__ == "__main__":
    main()

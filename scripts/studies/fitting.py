"""How often a fit from a vague prior finds a random hidden Markov model, and whether it knows."""

import time
from typing import Any

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel
from scipy import stats

import ssm_dcc
from scripts import common

NEAR = 10.0
"""Log units below the likelihood of the true parameters."""


class Chain(StateSpaceModel):
    def PX0(self) -> dists.ProbDist:
        return dists.DiscreteUniform(lo=0, hi=len(self.means))

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Categorical(p=self.moves[xp])


class Levels(Chain):
    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Normal(loc=self.means[x], scale=np.sqrt(self.variances[x]))


class Counts(Chain):
    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(rate=self.means[x])


def random_problem(rng: np.random.Generator) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The class, its true parameters, and the vague priors of the textbooks."""
    k = rng.integers(2, 6)
    stay = rng.uniform(0.5, 0.95)
    truth = {"moves": stay * np.eye(k) + (1 - stay) * rng.dirichlet(np.ones(k), k)}
    prior = {"moves": [stats.dirichlet(np.ones(k))] * k}
    if rng.random() < 0.3:
        truth["means"] = rng.uniform(1, 4) * rng.uniform(1.5, 3.5, k).cumprod()
        return Counts, truth, prior | {"means": [stats.gamma(0.001, scale=1000)] * k}
    unit = 10 ** rng.uniform(-0.5, 1.5)
    truth["means"] = unit * (rng.uniform(1, 5, k).cumsum() + rng.uniform(-20, 10))
    truth["variances"] = (unit * rng.uniform(0.3, 1.5, k)) ** 2
    prior["means"] = [stats.norm(0, 1000)] * k
    return Levels, truth, prior | {"variances": [stats.invgamma(0.001, scale=0.001)] * k}


def experiment(rng: np.random.Generator) -> list[float]:
    kind, truth, prior = random_problem(rng)
    y = ssm_dcc.simulate(kind(**truth), rng.integers(200, 600), rng=rng)[0]
    outcomes: list[float] = [len(truth["means"])]
    options: dict[str, Any] = {"prior": prior, "rng": rng, "n_jobs": 1, "progress": False}
    for draws in (None, "mle"):
        start = time.process_time()
        result = ssm_dcc.validate(kind, y, draws=draws, n_draws=20, **options)
        gap = ssm_dcc.log_likelihoods(kind(**truth), [y]).sum() - result.log_likelihood
        outcomes += [gap, result.p_value_kind != "unreliable", time.process_time() - start]
    return outcomes


def main() -> None:
    args = common.options(__doc__).parse_args()
    outcomes = common.repeat(experiment, common.seeds(1 if args.quick else 50, args.seed), "Models")
    rows = []
    for name, own in (("Posterior", outcomes[:, 1:4]), ("Maximum", outcomes[:, 4:])):
        is_near = own[:, 0] < NEAR
        has_verdict = own[:, 1] > 0
        counts = is_near, is_near & has_verdict, ~is_near & has_verdict
        rows.append([name, len(own), *map(np.sum, counts), np.median(own[:, 2]), own[:, 2].max()])
    header = [
        "models",
        "near the truth",
        "with a verdict",
        "far, with a verdict",
        "median s",
        "most s",
    ]
    common.print_table(["Fit", *header], rows)


if __name__ == "__main__":
    main()

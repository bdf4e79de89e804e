"""The paper's Gaussian study: histograms of pfa_u, and power beside four classical tests."""

import warnings
from functools import partial
from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from statsmodels.stats import diagnostic

import ssm_dcc
from models.gaussian import Gaussian

CASES = [
    "N(0, 1), normal data",
    "class, normal data",
    "N(0, 1), uniform data",
    "class, uniform data",
]
PAPER: dict[str, Any] = {  # Rejection rates in the order of CASES, at the levels 10% and 5%.
    "DCC": [(0.10, 0.10, 1.00, 1.00), (0.06, 0.05, 1.00, 1.00)],
    "Kolmogorov-Smirnov": [(0.10, None, 1.00, None), (0.05, None, 1.00, None)],
    "Anderson-Darling": [(None, 0.09, None, 1.00), (None, 0.04, None, 0.96)],
    "Lilliefors": [(None, 0.09, None, 0.77), (None, 0.04, None, 0.60)],
    "Jarque-Bera": [(None, 0.10, None, 0.99), (None, 0.05, None, 0.75)],
}


def flat_prior_posterior(y: Any, size: int, rng: np.random.Generator) -> dict[str, Any]:
    """Exact, for a prior that is flat in the mean and the variance."""
    sd = np.sqrt(len(y) * y.var() / rng.chisquare(len(y) - 3, size))
    return {"mean": rng.normal(y.mean(), sd / np.sqrt(len(y))), "sd": sd}


def experiment(case: int, n: int, rng: np.random.Generator) -> list[float]:
    """pfa_u, and the classical tests' p-values, but for Jarque-Bera its statistic."""
    y = rng.normal(size=n) if case < 2 else rng.random(n)
    # A single model takes one draw: averaging pfa_u over repeats would pull it towards a half.
    draws, n_draws = (flat_prior_posterior(y, 50, rng), 50) if case % 2 else (None, 1)
    result = ssm_dcc.validate(
        common.criterion_only(Gaussian), y, draws=draws, n_draws=n_draws, n_reference=100,
        n_test=100, rng=rng, n_jobs=1, progress=False,
    )  # fmt: skip
    if n != 100:
        return [result.pfa_u]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        classical = (
            stats.kstest(y, "norm").pvalue,
            diagnostic.normal_ad(y)[1],
            diagnostic.lilliefors(y)[1],
        )
    return [result.pfa_u, *classical, stats.jarque_bera(y).statistic]


def print_power(outcomes: list[Any], rng: np.random.Generator) -> None:
    # Jarque-Bera's chi-squared limit is far off at n = 100, so its threshold is simulated.
    jarque_bera = stats.jarque_bera(rng.normal(size=(20_000, 100)), axis=1).statistic
    pfa = [np.minimum(outcome[:, 0], 1 - outcome[:, 0]) for outcome in outcomes]
    for k, level in enumerate([0.10, 0.05]):
        thresholds = level / 2, np.quantile(pfa[1], level)
        rates = [
            [np.mean(pfa[case] <= thresholds[case % 2]), *np.mean(outcome[:, 1:4] < level, axis=0),
             np.mean(outcome[:, 4] > np.quantile(jarque_bera, 1 - level))]
            for case, outcome in enumerate(outcomes)
        ]  # fmt: skip
        rows = [
            [
                name,
                *(
                    "" if p is None else f"{r[j]:.2f} ({p:.2f})"
                    for r, p in zip(rates, paper[k], strict=True)
                ),
            ]
            for j, (name, paper) in enumerate(PAPER.items())
        ]
        print(f"Rejections at {level:.0%}, n = 100; the paper's in brackets.")
        print(f"The class's pfa threshold, set on its normal data, is {thresholds[1]:.2f}.")
        common.print_table(["Test", *CASES], rows)


def main() -> None:
    args = common.options(__doc__).parse_args()
    count, lengths = (10, [10, 100]) if args.quick else (1000, [10, 100, 1000])
    figure, axes = plt.subplots(len(lengths), 4, figsize=(12, 7), sharex=True, layout="constrained")
    for n, row in zip(lengths, axes, strict=True):
        outcomes = []
        for case, ax in enumerate(row):
            seeds = common.seeds(count, args.seed, n, case)
            outcomes.append(
                common.repeat(partial(experiment, case, n), seeds, f"n = {n}, {CASES[case]}")
            )
            ax.hist(outcomes[-1][:, 0], bins=20, range=(0, 1), color="#0072B2")
            ax.set(title=f"{CASES[case]}, n = {n}", xlabel="pfa_u")
        if n == 100:
            print_power(outcomes, np.random.default_rng(args.seed))
    common.save(figure, args.output, "gaussian.png")


if __name__ == "__main__":
    main()

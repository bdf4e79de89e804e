"""The paper's saturated AR(1) process, fitted as a linear one: the criterion beside Ljung-Box."""

from functools import partial
from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.stats.diagnostic import acorr_ljungbox

import ssm_dcc
from models.ar1 import AR1

LENGTHS = [10, 100, 1000]


def saturated(n: int, rng: np.random.Generator) -> Any:
    y = np.zeros(n + 1)
    for t, shock in enumerate(rng.normal(size=n)):
        y[t + 1] = max(0.7 * y[t] + shock, -0.3)
    return y[1:]


def experiment(n: int, size: int, rng: np.random.Generator) -> tuple[float, float]:
    y = saturated(n, rng)
    before = np.r_[0.0, y[:-1]]
    slope = before @ y / (before @ before)
    errors = y - slope * before
    # The exact posterior, for a prior that is flat in the slope and the variance.
    sd = np.sqrt(errors @ errors / rng.chisquare(n - 3, size))
    draws = {"a": rng.normal(slope, sd / np.sqrt(before @ before)), "sd": sd}
    result = ssm_dcc.validate(
        common.criterion_only(AR1), y, draws=draws, n_draws=size, n_reference=size, n_test=size,
        rng=rng, n_jobs=1, progress=False,
    )  # fmt: skip
    lags = round(np.log(n))
    return result.pfa_u, acorr_ljungbox(errors, [lags], model_df=min(2, lags - 1))[
        "lb_pvalue"
    ].item()


def main() -> None:
    args = common.options(__doc__).parse_args()
    count, size = (6, 30) if args.quick else (300, 200)
    figure, axes = plt.subplots(2, 3, figsize=(11, 5), sharex=True, layout="constrained")
    rows = []
    for n, column in zip(LENGTHS, axes.T, strict=True):
        outcomes = common.repeat(
            partial(experiment, n, size), common.seeds(count, args.seed, n), f"n = {n}"
        )
        pfa = np.minimum(outcomes[:, 0], 1 - outcomes[:, 0])
        rows.append(
            [n, f"{np.median(pfa):.3f}", np.mean(pfa < 0.025), np.mean(outcomes[:, 1] < 0.05)]
        )
        for ax, values, name in zip(column, outcomes.T, ["pfa_u", "Ljung-Box p"], strict=True):
            ax.hist(values, bins=20, range=(0, 1), color="#0072B2")
            ax.set_title(f"{name}, n = {n}")
    common.print_table(["n", "median pfa", "pfa < 0.025", "Ljung-Box p < 0.05"], rows)
    print("The paper gives histograms only. It finds that both tests reject as n grows, and that")
    print("the criterion needs slightly less data. At these thresholds it needs more.")
    common.save(figure, args.output, "saturated_ar.png")


if __name__ == "__main__":
    main()

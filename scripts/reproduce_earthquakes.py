"""The paper's earthquake table: are the yearly counts Poisson, or negative binomial?"""

from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np

import ssm_dcc
from models import negative_binomial, poisson

PAPER = {8: (0.40, 0.39), 7: (0.29, 0.38), 6: (0.00, 0.30), 5: (0.00, 0.13)}
CLASSES = {
    "Poisson": (poisson.Poisson, poisson.prior),
    "negative binomial": (negative_binomial.NegativeBinomial, negative_binomial.prior),
}


def main() -> None:
    args = common.options(__doc__).parse_args()
    quakes = common.read_data("earthquakes")
    rng = np.random.default_rng(args.seed)
    size, magnitudes = (40, [7, 6]) if args.quick else (200, list(PAPER))
    figure, axes = plt.subplots(
        len(magnitudes),
        2,
        figsize=(11, 2.4 * len(magnitudes)),
        layout="constrained",
        sharex=True,
        sharey="row",
    )
    rows = []
    for magnitude, pair in zip(magnitudes, axes, strict=True):
        row: list[Any] = [f">= {magnitude}"]
        for (name, (model, prior)), ax, paper in zip(
            CLASSES.items(), pair, PAPER[magnitude], strict=True
        ):
            result = ssm_dcc.validate(
                model,
                quakes[[f"magnitude_{magnitude}"]],
                prior=prior,
                fixed={"times": quakes["year"]},
                n_draws=size,
                n_reference=size,
                n_test=size,
                rng=rng,
                progress=False,
            )
            row += [f"{result.pfa:.2f} ± {result.standard_error:.2f}", paper, result.p_value]
            result.plot_trajectories(ax)
            ax.set_title(f"{name}: pfa = {result.pfa:.2f}", pad=20)
        rows.append(row)
    header = [
        "Magnitude",
        "Poisson pfa",
        "paper",
        "overall p",
        "Neg. binomial pfa",
        "paper",
        "overall p",
    ]
    common.print_table(header, rows)
    print(
        "Priors: flat in the Poisson rate; flat in log mean and in log size, from 0.14 to 10,000."
    )
    common.save(figure, args.output, "earthquakes.png")


if __name__ == "__main__":
    main()

"""The paper's polynomial regression: which orders are consistent with data from a cubic?"""

from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np

import ssm_dcc
from models.polynomial import Polynomial, prior_for

PAPER = {1: 0.01, 2: 0.01, 3: 0.37}


def misscaled_draws(x: Any, y: Any, order: int, variances: Any, rng: np.random.Generator) -> Any:
    """As in the authors' script: noise times the covariance, where its square root belongs."""
    design = np.vander(x, order + 1, increasing=True)
    noise = rng.normal(size=(len(variances), order + 1)) @ np.linalg.inv(design.T @ design)
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0] + variances[:, None] * noise
    return {"coefficients": coefficients, "variance": variances}


def main() -> None:
    args = common.options(__doc__).parse_args()
    data = common.read_data("polynomial")
    rng = np.random.default_rng(args.seed)
    x = data["x"]
    y = data["y"]
    size = 40 if args.quick else 100
    options: dict[str, Any] = {"n_draws": size, "n_reference": size, "n_test": size}
    options |= {"fixed": {"x": x, "times": x}, "rng": rng, "progress": False}
    figure, axes = plt.subplots(3, figsize=(8, 8), layout="constrained", sharex=True)
    rows = []
    for (order, paper), ax in zip(PAPER.items(), axes, strict=True):
        result = ssm_dcc.validate(Polynomial, y, prior=prior_for(order), **options)
        draws = misscaled_draws(x, y, order, result.draws["variance"], rng)
        theirs = ssm_dcc.validate(Polynomial, y, draws=draws, **options)
        pfa = f"{result.pfa:.2f} ± {result.standard_error:.2f}"
        rows.append([order, pfa, paper, theirs.pfa, f"{result.p_value:.3f}"])
        result.plot_trajectories(ax)
        ax.set_xlabel("x")
        ax.set_title(
            f"Order {order}: pfa = {result.pfa:.2f}, overall p = {result.p_value:.3f}", pad=20
        )
    common.print_table(["Order", "pfa", "paper", "pfa, authors' draws", "overall p"], rows)
    print("The criterion alone accepts every order. The overall p also looks at the residuals.")
    common.save(figure, args.output, "polynomial.png")


if __name__ == "__main__":
    main()

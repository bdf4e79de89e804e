"""How often a true fixed model is rejected at 5%: on each engine, on panels and with `Past`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from models.gaussian_hmm import GaussianHMM
from models.multi_state import MultiState
from models.poisson_hmm import PoissonHMM
from models.stochastic_volatility import StochasticVolatility
from models.switching_ar import SwitchingAR
from scripts import common

Design = Callable[[np.random.Generator], tuple[Any, Any, dict[str, Any]]]


def panel(model: Any, lengths: Any, rng: np.random.Generator) -> pd.DataFrame:
    y = ssm_dcc.simulate(model, max(lengths), n_datasets=len(lengths), rng=rng)
    series, t = np.nonzero(np.arange(max(lengths)) < np.array(lengths)[:, None])
    return pd.DataFrame({"id": series, "t": t, "y": y[series, t]})


def with_gaps(model: Any, rng: np.random.Generator) -> Any:
    table = panel(model, [5, 12, 20, 33, 60], rng)
    table.loc[rng.random(len(table)) < 0.15, "y"] = np.nan
    return model, table, {"by": "id", "time": "t", "n_particles": 100}


def one_series(options: dict[str, Any], rng: np.random.Generator) -> Any:
    return AR1PlusNoise(), ssm_dcc.simulate(AR1PlusNoise(), 50, rng=rng)[0], options


def short_series(rng: np.random.Generator) -> Any:
    model = PoissonHMM([2.0, 7.0], [[0.9, 0.1], [0.2, 0.8]])
    return model, panel(model, rng.integers(1, 9, 300), rng), {"by": "id", "time": "t"}


def with_past(rng: np.random.Generator) -> Any:
    return SwitchingAR(), ssm_dcc.simulate(SwitchingAR(), 80, rng=rng)[0], {}


def cut_at_death(rng: np.random.Generator) -> Any:
    table = panel(MultiState(times=np.arange(10.0)), rng.integers(2, 11, 300), rng)
    return MultiState(), table[table.groupby("id").y.shift() != 4], {"by": "id", "time": "t"}


DESIGNS: dict[str, Design] = {
    "Five series of unequal lengths, with gaps": partial(with_gaps, GaussianHMM()),
    "The same, on the compiled engine": partial(with_gaps, StochasticVolatility()),
    "300 series of 1 to 8 counts": short_series,
    "A switching autoregression": with_past,
    "300 records that are cut at death": cut_at_death,
    "One series, on the Kalman engine": partial(one_series, {}),
    "One series, on the NumPy engine": partial(one_series, {"engine": "numpy", "n_particles": 50}),
    "Automatic sizes, on the Kalman engine": partial(one_series, {"n_draws": "auto"}),
    "Automatic sizes, on the compiled engine": partial(
        one_series, {"n_draws": "auto", "engine": "compiled"}
    ),
}


def p_value(design: Design, rng: np.random.Generator) -> float:
    model, data, options = design(rng)
    if "n_draws" not in options:
        options = {"n_draws": 1, "n_reference": 100, "n_test": 200, **options}
    return ssm_dcc.validate(model, data, rng=rng, progress=False, n_jobs=1, **options).p_value


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=1000, metavar="N", help="for each row")
    args = parser.parse_args()
    count = 3 if args.quick else args.data_sets
    rows = []
    for number, (name, design) in enumerate(DESIGNS.items()):
        seeds = common.seeds(count, args.seed, number)
        rejected = common.repeat(partial(p_value, design), seeds, name) <= 0.05
        rows.append([name, count, f"{rejected.mean():.3f}"])
    common.print_table(["True fixed model", "Data sets", "Rejected at 5%"], rows)


if __name__ == "__main__":
    main()

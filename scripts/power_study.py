"""How often each check rejects at 5%: true model classes, and classes with a known fault."""

from functools import partial
from typing import Any

import common
import numpy as np
from power_designs import FAMILIES, Family
from scipy import special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import ssm_dcc
from ssm_dcc._statistics.checks import calibrated_min_p_value

LEVEL = 0.05
SIZES: dict[str, Any] = {"n_draws": 8, "n_reference": 100, "n_test": 100, "n_particles": 150}
"""Those of a calibration replicate, so that one calibration serves a whole design."""
QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}
HEADER = ["pfa < 0.025", "p", "calibrated p", "Ljung-Box", "Jarque-Bera", "on squares"]


def classical_tests(family: Family, y: Any, result: ssm_dcc.Result) -> list[float]:
    """On the residuals at the maximum likelihood, or else on those averaged over the posterior."""
    if result.engine == "exact":
        sizes: dict[str, Any] = SIZES | {"n_draws": 1}
        result = ssm_dcc.validate(
            family.model, y, prior=family.prior, draws="mle", rng=0, **sizes, **QUIET
        )
    scores = special.ndtri(np.clip(result.residuals, 1e-15, 1 - 1e-15))
    serial, squares = (acorr_ljungbox(v, [10])["lb_pvalue"].item() for v in (scores, scores**2))
    return [serial, stats.jarque_bera(scores).pvalue, squares]


def experiment(family: Family, process: Any, rng: np.random.Generator) -> list[float]:
    y = process(rng)
    result = ssm_dcc.validate(family.model, y, prior=family.prior, rng=rng, **SIZES, **QUIET)
    p_values = result._display.p_values[0]
    return [2 * result.pfa, result.p_value, *classical_tests(family, y, result), *p_values]


def replicates(family: Family, process: Any, count: int, rng: np.random.Generator) -> Any:
    """What `calibrate` compares a data set with."""
    options = {"prior": family.prior, "calibrate": count, "rng": rng, **SIZES, **QUIET}
    return np.resize(
        ssm_dcc.validate(family.model, process(rng), **options)._display.p_values[1:], (count, 9)
    )


def rejection_rates(family: Family, process: Any, count: int, seed: list[int], quick: bool) -> Any:
    outcomes = common.repeat(
        partial(experiment, family, process), common.seeds(count, *seed, 0), "Data sets"
    )
    calibration = partial(replicates, family, process, 19)
    null = np.vstack(
        common.repeat(
            calibration,
            common.seeds(1 if quick else family.n_calibrations, *seed, 1),
            "Calibrating",
        )
    )
    calibrated = [calibrated_min_p_value(np.vstack([row, null])) for row in outcomes[:, 5:]]
    return np.mean(
        np.column_stack([outcomes[:, :2], calibrated, outcomes[:, 2:5]]) <= LEVEL, axis=0
    )


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--family", choices=FAMILIES, action="append", help="only this model class")
    args = parser.parse_args()
    for name in args.family or FAMILIES:
        family, rows = FAMILIES[name], []
        for k, (label, process) in enumerate(
            list(family.processes.items())[: 2 if args.quick else None]
        ):
            count = 2 if args.quick else family.n_true if k == 0 else 100
            seed = [args.seed, list(FAMILIES).index(name), k]
            rows.append([label, count, *rejection_rates(family, process, count, seed, args.quick)])
        rows.append(["Mean over the faults", "", *np.mean([row[2:] for row in rows[1:]], axis=0)])
        common.print_table([family.model.__name__, "data sets", *HEADER], rows)


if __name__ == "__main__":
    main()

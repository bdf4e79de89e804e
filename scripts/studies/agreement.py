"""How often n_draws="auto" gives the default's verdict, on the data sets of the power study."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ssm_dcc
from scripts import common
from scripts.studies.power_designs import FAMILIES, Family

LEVEL = 0.05


def experiment(family: Family, process: Any, rng: np.random.Generator) -> list[float]:
    """Both verdicts rest on one fit. Returns whether each rejects, and the share of the filters."""
    data = process(rng)
    covariates = list(data.columns[1:]) if isinstance(data, pd.DataFrame) else None
    options: dict[str, Any] = {"covariates": covariates, "rng": rng, "n_jobs": 1, "progress": False}
    posterior = ssm_dcc.fit(family.model, data, family.prior, n_draws=400, **options)
    validate = partial(ssm_dcc.validate, family.model, data, draws=posterior, **options)
    results = validate(), validate(n_draws="auto")
    full, chosen = (
        own.settings["n_draws"] * (own.settings["n_reference"] + own.settings["n_test"])
        for own in results
    )
    return [*(own.p_value <= LEVEL for own in results), chosen / full]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--family", choices=FAMILIES, action="append", help="only this part")
    parser.add_argument("--data-sets", type=int, default=20, metavar="N", help="for each row")
    args = parser.parse_args()
    rows = []
    count = 1 if args.quick else args.data_sets
    for name in args.family or FAMILIES:
        family = FAMILIES[name]
        path = [args.seed, list(FAMILIES).index(name), 1]
        for k, (label, process) in enumerate(
            list(family.processes.items())[: 1 if args.quick else None]
        ):
            task = partial(experiment, family, process)
            seeds = common.seeds(count, *path, k)
            default, automatic, share = common.repeat(task, seeds, label).T
            rates = default.mean(), automatic.mean(), np.mean(default == automatic), share.mean()
            rows.append([f"{name}: {label}", count, *map(float, rates)])
    header = ["data sets", "default rejects", "auto rejects", "agree", "share of the filters"]
    overall = np.array([row[2:] for row in rows]).mean(axis=0).tolist()
    common.print_table(["True process", *header], [*rows, ["All", count * len(rows), *overall]])


if __name__ == "__main__":
    main()

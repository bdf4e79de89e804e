"""How often a 95% forecast five steps ahead holds the value that comes, after a fit."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

import ssm_dcc
from models import ar1_noise, gaussian_hmm
from scripts import common
from scripts.studies.power_designs import RICKER_PRIOR, Ricker

N_OBSERVED = 60
N_AHEAD = 5
SIZES: dict[str, Any] = {"n_draws": 1, "n_reference": 4, "n_test": 4, "n_particles": 400}
"""The verdict is not needed here."""


class Case(NamedTuple):
    truth: Any
    prior: Any
    engine: str
    draws: str | None = None


RICKER = Ricker(r=0.7, capacity=60.0, sigma=0.2)
CASES = {
    "AR(1) plus noise, posterior": Case(ar1_noise.AR1PlusNoise(), ar1_noise.prior, "exact"),
    "AR(1) plus noise, maximum": Case(ar1_noise.AR1PlusNoise(), ar1_noise.prior, "exact", "mle"),
    "Gaussian HMM, maximum": Case(gaussian_hmm.GaussianHMM(), gaussian_hmm.prior, "exact", "mle"),
    "Ricker counts, maximum": Case(RICKER, RICKER_PRIOR, "guided", "mle"),
    "Ricker counts, posterior": Case(RICKER, RICKER_PRIOR, "guided"),
    "Ricker counts, PMMH": Case(RICKER, RICKER_PRIOR, "compiled"),
}


def is_covered(case: Case, rng: np.random.Generator) -> bool:
    y = ssm_dcc.simulate(case.truth, N_OBSERVED + N_AHEAD, rng=rng)[0]
    result = ssm_dcc.validate(
        type(case.truth), np.r_[y[:N_OBSERVED], np.full(N_AHEAD, np.nan)], prior=case.prior,
        draws=case.draws, engine=case.engine, rng=rng, n_jobs=1, progress=False, **SIZES,
    )  # fmt: skip
    assert result.forecast_quantiles is not None
    lower, _, upper = result.forecast_quantiles[-1, 0]
    return bool(lower <= y[-1] <= upper)


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=200, metavar="N", help="for each row")
    args = parser.parse_args()
    count = 2 if args.quick else args.data_sets
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        seeds = common.seeds(count, args.seed, number)
        covered = common.repeat(partial(is_covered, case), seeds, name)
        rows.append([name, case.engine, count, f"{covered.mean():.3f}"])
    common.print_table(["Model and fit", "Engine", "Data sets", "Covered"], rows)


if __name__ == "__main__":
    main()

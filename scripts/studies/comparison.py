"""How often the elpd finds that a hidden Markov model has three states, and not two or four."""

import warnings

import numpy as np

import ssm_dcc
from models.poisson_hmm import PoissonHMM, prior_for
from scripts import common

TRUTH = PoissonHMM(np.array([3.0, 10.0, 22.0]), 0.85 * np.eye(3) + 0.05)
N_TIMES = 200
CLEAR = 2.0
"""A difference is clear if it exceeds this many standard errors."""


def experiment(rng: np.random.Generator) -> list[bool]:
    y = ssm_dcc.simulate(TRUTH, N_TIMES, rng=rng)[0]
    results = {
        n_states: ssm_dcc.validate(
            PoissonHMM, y, prior=prior_for(n_states, typical_count=12), n_draws="auto", rng=rng,
            n_jobs=1, progress=False,
        )
        for n_states in (2, 3, 4)
    }  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are counted below.
        table = ssm_dcc.compare(results)
    best = table.index[0]
    is_close = table.elpd_difference[3] <= CLEAR * table.difference_standard_error[3]
    return [
        best == 3,
        best == 4 and is_close,
        best == 2 or not is_close,
        bool(table.attrs["notes"]),
    ]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=20, metavar="N")
    args = parser.parse_args()
    count = 1 if args.quick else args.data_sets
    counts = common.repeat(experiment, common.seeds(count, args.seed), "Comparing").sum(axis=0)
    header = ["Data sets", "Three is best", "Four, not clearly", "Another", "With a warning"]
    common.print_table(header, [[count, *counts]])


if __name__ == "__main__":
    main()

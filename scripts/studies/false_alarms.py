"""How often a true model is rejected at 5%, or gets no verdict, when a user fits and checks it."""

import time
from functools import partial
from typing import Any

import joblib
import numpy as np
from scipy import stats

import ssm_dcc
from scripts import common
from scripts.studies.false_alarm_families import FAMILIES, Family

LEVEL = 0.05
FIXED_SIZES = {"n_draws": 8, "n_reference": 50, "n_test": 50, "n_particles": 200}
SETTINGS: dict[str, dict[str, Any]] = {
    "posterior, automatic sizes": {"n_draws": "auto"},
    "posterior, fixed sizes": FIXED_SIZES,
    "maximum, automatic sizes": {"draws": "mle", "n_draws": "auto"},
    "maximum, fixed sizes": {"draws": "mle", **FIXED_SIZES},
}
HEADER = ["Data sets", "Rejected", "Share", "P(so many at 5%)", "No verdict", "CPU s each"]


def outcome(family: Family, seed: list[int]) -> list[float]:
    """The setting's number, whether the model is rejected or gets no verdict, and the time."""
    rng = np.random.default_rng(seed)
    setting = seed[-1] % (4 if family.has_maximum else 2)
    case = family.draw(rng)
    start = time.process_time()
    options = {**case.options, **list(SETTINGS.values())[setting], "n_jobs": 1, "progress": False}
    result = ssm_dcc.validate(case.model, case.data, prior=case.prior, rng=rng, **options)
    has_verdict = result.p_value_kind != "unreliable"
    is_rejected = has_verdict and result.p_value <= LEVEL
    return [setting, is_rejected, not has_verdict, time.process_time() - start]


def row(label: str, outcomes: Any) -> list[Any]:
    n = len(outcomes)
    n_rejected, n_void = outcomes[:, 1:3].sum(axis=0).astype(int)
    chance = float(stats.binom.sf(n_rejected - 1, n, LEVEL))
    return [label, n, n_rejected, f"{n_rejected / n:.3f}", chance, n_void, outcomes[:, 3].mean()]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=60, metavar="N", help="for each family")
    parser.add_argument("--family", action="append", help="only those whose name holds this text")
    args = parser.parse_args()
    count = 4 if args.quick else args.data_sets
    found = {}
    with joblib.Parallel(n_jobs=1 if args.quick else -1) as parallel:
        for number, (name, family) in enumerate(FAMILIES.items()):
            if not args.family or any(text in name for text in args.family):
                task = partial(outcome, family)
                seeds = common.seeds(count, args.seed, number)
                found[name] = np.array(parallel(map(joblib.delayed(task), seeds)))
                print("{}: {} data sets, {} rejected".format(*row(name, found[name])), flush=True)
    if not found:
        parser.error("no family's name holds that text")
    everything = np.vstack(list(found.values()))
    common.print_table(["True model", *HEADER], [row(*item) for item in found.items()])
    by_setting = [everything[everything[:, 0] == k] for k in range(len(SETTINGS))]
    rows = [row(name, own) for name, own in zip(SETTINGS, by_setting, strict=True) if len(own)]
    common.print_table(["Fit and sizes", *HEADER], [*rows, row("All", everything)])


if __name__ == "__main__":
    main()

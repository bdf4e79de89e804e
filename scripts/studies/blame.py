"""How often a rejection blames the right law, and names the right kind of repair first."""

from functools import partial
from typing import Any

import numpy as np

import ssm_dcc
from scripts import common
from scripts.studies.blame_designs import DESIGNS, Design

HEADER = ["Data sets", "Rejected", "Right law", "Wrong law", "Right kind"]


def experiment(design: Design, law: str, fault: str, rng: np.random.Generator) -> list[bool]:
    """Half of the data sets are fitted by their posterior, and the others by their maximum."""
    table = design.table(law, fault, rng)
    result = ssm_dcc.validate(
        design.model, table, by="site", covariates=["rain"], prior=design.prior,
        draws="mle" if rng.integers(2) else None, n_draws="auto", rng=rng, n_jobs=1, progress=False,
    )  # fmt: skip
    is_rejected = result.p_value <= 0.05 and result.p_value_kind != "unreliable"
    is_right_kind = list(result.repairs.fault[:1]) == [fault]
    return [is_rejected, result.blame == law, result.blame not in (law, None), is_right_kind]


def row(label: str, outcomes: Any) -> list[Any]:
    """The shares are among the rejections."""
    n_rejected, *counts = outcomes.sum(axis=0)
    return [label, len(outcomes), n_rejected, *(n / max(n_rejected, 1) for n in counts)]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=20, metavar="N", help="for each fault")
    parser.add_argument("--design", action="append", choices=DESIGNS, help="only this class")
    args = parser.parse_args()
    count = 1 if args.quick else args.data_sets
    found = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        if args.design and name not in args.design:
            continue
        cases = [(law, fault) for law in ("PX", "PY") for fault in design.faults(law)]
        by_fault = {}
        for k, (law, fault) in enumerate(cases):
            label = f"{fault} in {law}"
            seeds = common.seeds(count, args.seed, number, k)
            by_fault[label] = common.repeat(partial(experiment, design, law, fault), seeds, label)
        common.print_table([name, *HEADER], [row(*item) for item in by_fault.items()])
        found[name] = np.vstack(list(by_fault.values()))
    rows = [row(*item) for item in found.items()]
    for label, is_held_out in (("Tuned on", False), ("Held out", True)):
        if own := [v for name, v in found.items() if DESIGNS[name].is_held_out == is_held_out]:
            rows.append(row(label, np.vstack(own)))
    common.print_table(["Class", *HEADER], [*rows, row("All", np.vstack(list(found.values())))])


if __name__ == "__main__":
    main()

"""How often `repair` finds a known fault, or two, and how often the wrong law is blamed."""

import time
from functools import partial
from typing import Any

import joblib
import numpy as np

import ssm_dcc
from scripts import common
from scripts.studies.blame_designs import DESIGNS, Design

HEADER = ["Data sets", "Repaired", "True repair first", "Rejected", "Right law", "Wrong law"]
PAIRS_HEADER = ["Data sets", "Both found", "Each found alone", "Both found, of those"]


def repaired(design: Design, faults: list[tuple[str, str]], seed: list[int], max_steps: int) -> Any:
    rng = np.random.default_rng(seed)
    start = time.process_time()
    found = ssm_dcc.repair(
        design.model, design.table(faults, rng), design.prior, by="site", covariates=["rain"],
        max_steps=max_steps, draws="mle", rng=rng, n_jobs=1, progress=False,
    )  # fmt: skip
    return found, time.process_time() - start


def kept_by(found: Any) -> list[tuple[str, str]]:
    return list(zip(found.steps.law, found.steps.fault, strict=True))


def one_fault(design: Design, fault: tuple[str, str], seed: list[int]) -> list[float]:
    found, seconds = repaired(design, [fault], seed, max_steps=1)
    kept = kept_by(found)
    before, law = found.original, fault[0]
    is_rejected = before.p_value <= 0.05 and before.p_value_kind != "unreliable"
    blames = [before.blame == law, before.blame not in (law, None)]
    return [bool(kept), kept == [fault], is_rejected, *blames, seconds]


def two_faults(design: Design, seed: list[int]) -> list[float]:
    """Two faults of different kinds, in any laws."""
    rng = np.random.default_rng(seed)
    first = design.faults[rng.integers(len(design.faults))]
    others = [fault for fault in design.faults if fault[1] != first[1]]
    faults = [first, others[rng.integers(len(others))]]
    found, seconds = repaired(design, faults, [*seed, 1], max_steps=3)
    are_found = set(faults) <= set(kept_by(found))
    # The same noise, with one of the faults at a time.
    is_each_found = all(kept_by(repaired(design, [k], [*seed, 1], 1)[0]) == [k] for k in faults)
    return [are_found, is_each_found, are_found and is_each_found, seconds]


def row(label: str, outcomes: Any) -> list[Any]:
    """The shares are among the data sets that were repaired, and among those that were rejected."""
    n_repaired, n_true, n_rejected, *blames = outcomes[:, :-1].sum(axis=0).astype(int)
    shares = [f"{n / max(n_rejected, 1):.3f}" for n in blames]
    true = f"{n_true / max(n_repaired, 1):.3f}"
    return [label, len(outcomes), n_repaired, true, n_rejected, *shares, outcomes[:, -1].mean()]


def pairs_row(label: str, outcomes: Any) -> list[Any]:
    n_found, n_alone, n_of_those = outcomes[:, :3].sum(axis=0).astype(int)
    shares = n_found / len(outcomes), n_of_those / max(n_alone, 1)
    return [label, len(outcomes), shares[0], n_alone, shares[1], outcomes[:, -1].mean()]


def print_summary(header: list[str], found: dict[str, Any], make_row: Any) -> None:
    rows = [make_row(*item) for item in found.items()]
    for label, is_held_out in (("Tuned on", False), ("Held out", True)):
        if own := [v for name, v in found.items() if DESIGNS[name].is_held_out == is_held_out]:
            rows.append(make_row(label, np.vstack(own)))
    rows.append(make_row("All", np.vstack(list(found.values()))))
    common.print_table(["Class", *header, "CPU s each"], rows)


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=10, metavar="N", help="for each fault")
    parser.add_argument("--pairs", type=int, default=20, metavar="N", help="for each class")
    parser.add_argument("--design", action="append", choices=DESIGNS, help="only this class")
    args = parser.parse_args()
    count, n_pairs = (1, 1) if args.quick else (args.data_sets, args.pairs)
    singles, pairs = {}, {}
    with joblib.Parallel(n_jobs=1 if args.quick else -1) as parallel:

        def outcomes(task: Any, n: int, *path: int) -> Any:
            return np.array(parallel(map(joblib.delayed(task), common.seeds(n, args.seed, *path))))

        for number, (name, design) in enumerate(DESIGNS.items()):
            if args.design and name not in args.design:
                continue
            by_fault = {
                f"{fault[1]} in {fault[0]}": outcomes(
                    partial(one_fault, design, fault), count, number, k
                )
                for k, fault in enumerate(design.faults)
            }
            common.print_table([name, *HEADER, "CPU s each"], [row(*k) for k in by_fault.items()])
            singles[name] = np.vstack(list(by_fault.values()))
            pairs[name] = outcomes(partial(two_faults, design), n_pairs, number, len(design.faults))
            common.print_table([name, *PAIRS_HEADER, "CPU s each"], [pairs_row("Two", pairs[name])])
    print_summary(HEADER, singles, row)
    print_summary(PAIRS_HEADER, pairs, pairs_row)


if __name__ == "__main__":
    main()

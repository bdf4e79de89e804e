"""How often `repair` changes a true model, over the families of the study of false alarms."""

import time
from functools import partial
from typing import Any

import joblib
import numpy as np

import ssm_dcc
from scripts import common
from scripts.studies.false_alarm_families import FAMILIES, Family

SMALL_CHECKS: dict[str, Any] = {"n_draws": 2, "n_reference": 20, "n_test": 20, "n_particles": 200}
"""They play no part in the choice of a repair."""


def outcome(family: Family, seed: list[int]) -> tuple[str, bool, float]:
    """The repair that was kept, if any, whether the search was hindered, and the time."""
    rng = np.random.default_rng(seed)
    case = family.draw(rng)
    start = time.process_time()
    found = ssm_dcc.repair(
        case.model, case.data, case.prior, **case.options | SMALL_CHECKS,
        max_steps=1, draws="mle" if family.has_maximum else None, rng=rng, n_jobs=1, progress=False,
    )  # fmt: skip
    kept = "".join(f"{step.fault} in {step.law}" for step in found.steps.itertuples())
    return kept, not kept and bool(found.notes), time.process_time() - start


def row(label: str, outcomes: list[tuple[str, bool, float]]) -> list[Any]:
    kept, is_hindered, seconds = zip(*outcomes, strict=True)
    n_changed = sum(map(bool, kept))
    return [
        label,
        len(kept),
        n_changed,
        f"{n_changed / len(kept):.3f}",
        sum(is_hindered),
        np.mean(seconds),
    ]


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("--data-sets", type=int, default=20, metavar="N", help="for each family")
    parser.add_argument("--family", action="append", help="only those whose name holds this text")
    args = parser.parse_args()
    count = 1 if args.quick else args.data_sets
    found = {}
    with joblib.Parallel(n_jobs=1 if args.quick else -1) as parallel:
        for number, (name, family) in enumerate(FAMILIES.items()):
            model = family.draw(np.random.default_rng(0)).model
            has_state = not hasattr(model, "log_likelihoods")
            if has_state and any(text in name for text in args.family or [""]):
                task = joblib.delayed(partial(outcome, family))
                found[name] = parallel(map(task, common.seeds(count, args.seed, number)))
                kept = [repair for repair, _, _ in found[name] if repair]
                print(f"{name}: {', '.join(kept) or 'none'}", flush=True)
    if not found:
        parser.error("no family's name holds that text")
    everything = [each for outcomes in found.values() for each in outcomes]
    header = ["True model", "Data sets", "Changed", "Share", "With a note", "CPU s each"]
    common.print_table(header, [*(row(*item) for item in found.items()), row("All", everything)])


if __name__ == "__main__":
    main()

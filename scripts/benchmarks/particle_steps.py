"""Prints the nanoseconds of a bootstrap filter's particle step, for `releases.py`."""

import json
from functools import partial

import ssm_dcc
from scripts.benchmarks.filters import FRESH, N_PARTICLES, TUNED, Case
from scripts.common import race


def nanoseconds(case: Case, n_sets: int) -> float:
    datasets = ssm_dcc.simulate(case.model, case.n_times, n_datasets=n_sets, rng=1)
    run = partial(ssm_dcc.log_likelihoods, case.model, datasets, engine="compiled", rng=0, n_jobs=1)
    return (
        1e9 * race(partial(run, n_particles=N_PARTICLES))[0] / N_PARTICLES / case.n_times / n_sets
    )


if __name__ == "__main__":
    groups = {"Tuned on": TUNED, "Not tuned on": FRESH}
    times = {
        title: {
            case.name: nanoseconds(case, 100 if case.has_counted_state else 400) for case in cases
        }
        for title, cases in groups.items()
    }
    print(json.dumps(times))

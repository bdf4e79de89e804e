"""One Poisson rate fails for earthquakes of magnitude 6 and above. Do hidden states pass?"""

import common

import ssm_dcc
from models.poisson_hmm import PoissonHMM, prior_for


def main() -> None:
    args = common.options(__doc__).parse_args()
    quakes = ssm_dcc.read_table(common.ROOT / "data" / "earthquakes.csv", time="year")
    size = 40 if args.quick else 200
    rows = []
    for n_states in (1, 2) if args.quick else (1, 2, 3):
        result = ssm_dcc.validate(
            PoissonHMM, quakes["magnitude_6"], prior=prior_for(n_states, typical_count=150),
            n_draws=size, n_reference=size, n_test=size, calibrate=0 if args.quick else 100,
            rng=args.seed,
        )  # fmt: skip
        print(f"\nHidden states: {n_states}\n{result.posterior}\n\n{result}\n")
        common.save(result.plot(), args.output, f"earthquakes_{n_states}_states.png")
        verdict = "inconsistent" if result.p_value <= 0.05 else "consistent"
        rows.append([n_states, result.pfa, result.p_value, verdict])
    common.print_table(["States", "pfa", f"{result.p_value_kind} p", "verdict"], rows)


if __name__ == "__main__":
    main()

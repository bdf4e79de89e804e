"""A posterior as a table."""

import numpy as np

from ssm_dcc._inputs.draws import scalars, unwound
from ssm_dcc._results.posterior import PosteriorData


def summary_table(posterior: PosteriorData) -> list[list[str]]:
    ess = scalars(posterior.ess, leading=0)
    r_hat = scalars(posterior.r_hat, leading=0)
    table = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    for name, wrapped in scalars(posterior.draws).items():
        values = unwound(wrapped, posterior._periods.get(name))
        summary = values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])
        table.append(
            [name, *(f"{v:.4g}" for v in summary), f"{ess[name]:.0f}", f"{r_hat[name]:.3f}"]
        )
    return table


def posterior_text(posterior: PosteriorData) -> str:
    table = summary_table(posterior)
    n_particles = posterior.n_particles
    width = max(len(row[0]) for row in table)
    lines = [name.ljust(width) + "".join(f"{c:>11}" for c in cells) for name, *cells in table]
    likelihood = f"{n_particles} particles" if n_particles else "exact likelihood"
    n_draws = len(posterior._chain)
    rate = posterior.acceptance_rate
    lines.append(f"{n_draws} draws, {likelihood}, acceptance rate {rate:.2f}.")
    return "\n".join(lines + [f"Note: {note}" for note in posterior.notes])

"""A posterior and a maximum, as tables of text."""

import numpy as np

from ssm_dcc._inputs.draws import scalars
from ssm_dcc._results.fit_summary import FitSummary, PosteriorData, posterior_estimates


def posterior_table(posterior: PosteriorData) -> list[list[str]]:
    ess = scalars(posterior.ess, leading=0)
    r_hat = scalars(posterior.r_hat, leading=0)
    table = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    if (estimates := posterior._estimates) is None:
        estimates = posterior_estimates(posterior.draws, posterior._periods)
    for name, summary in zip(scalars(posterior.draws), estimates, strict=True):
        cells = [f"{v:.4g}" for v in summary]
        table.append([name, *cells, f"{ess[name]:.0f}", f"{r_hat[name]:.3f}"])
    return table


def estimates_table(fit: FitSummary, missing: str) -> list[list[str]]:
    table = [["", "estimate", "sd", "2.5%", "97.5%"]]
    for name, summary in zip(fit.names, fit.estimates, strict=True):
        table.append([name, *(missing if np.isnan(v) else f"{v:.4g}" for v in summary)])
    return table


def table_text(table: list[list[str]], summary: str, notes: list[str]) -> str:
    width = max(len(row[0]) for row in table)
    lines = [name.ljust(width) + "".join(f"{c:>11}" for c in cells) for name, *cells in table]
    return "\n".join([*lines, summary, *(f"Note: {note}" for note in notes)])

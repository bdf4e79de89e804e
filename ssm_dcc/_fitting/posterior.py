"""The outcome of `fit`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import scalars
from ssm_dcc._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a model's parameters, and how far to trust them."""

    draws: dict[str, Array]
    """For each name, an array whose first axis counts the draws, chain after chain."""
    ess: dict[str, Any]
    """The effective size of `draws`, shaped as each parameter is."""
    r_hat: dict[str, Any]
    """Near 1 if the chains agree; shaped as each parameter is."""
    acceptance_rate: float
    engine: str
    n_particles: int | None
    """None if the likelihood was exact."""
    notes: list[str]
    _chain: Array = field(default_factory=lambda: np.empty(0, int))

    def __repr__(self) -> str:
        table = summary_table(self)
        width = max(len(row[0]) for row in table)
        lines = [name.ljust(width) + "".join(f"{c:>11}" for c in cells) for name, *cells in table]
        likelihood = f"{self.n_particles} particles" if self.n_particles else "exact likelihood"
        lines.append(
            f"{len(self._chain)} draws, {likelihood}, acceptance rate {self.acceptance_rate:.2f}."
        )
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    def plot(self) -> Any:
        """A Matplotlib figure with each parameter's chains and histogram."""
        from ssm_dcc._output.chains import plot_chains

        return plot_chains(self)


def summary_table(posterior: Posterior) -> list[list[str]]:
    ess, r_hat = scalars(posterior.ess, leading=0), scalars(posterior.r_hat, leading=0)
    table = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
    for name, values in scalars(posterior.draws).items():
        summary = values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])
        table.append(
            [name, *(f"{v:.4g}" for v in summary), f"{ess[name]:.0f}", f"{r_hat[name]:.3f}"]
        )
    return table

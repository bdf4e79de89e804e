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
        columns = scalars(self.draws)
        ess, r_hat = scalars(self.ess, leading=0), scalars(self.r_hat, leading=0)
        width = max(map(len, columns))
        titles = "".join(f"{title:>11}" for title in ("mean", "sd", "2.5%", "97.5%"))
        lines = [f"{'':{width}}{titles}    ESS  R-hat"]
        for name, values in columns.items():
            summary = values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])
            numbers = "".join(f"{number:11.4g}" for number in summary)
            lines.append(f"{name:{width}}{numbers}{ess[name]:7.0f}{r_hat[name]:7.3f}")
        likelihood = f"{self.n_particles} particles" if self.n_particles else "exact likelihood"
        lines.append(
            f"{len(self._chain)} draws, {likelihood}, acceptance rate {self.acceptance_rate:.2f}."
        )
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])

    def plot(self) -> Any:
        """A Matplotlib figure with each parameter's chains and histogram."""
        from ssm_dcc._output.chains import plot_chains

        return plot_chains(self)

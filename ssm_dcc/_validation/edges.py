"""Values at which the density is infinite, such as 1 under a beta law with b < 1.

Users clip their data to just inside a range, and simulated values round onto its edge. To treat
both alike, the floats next to such an edge are given the edge's value.
"""

import numpy as np

from ssm_dcc._types import Array


class Edges:
    def __init__(self) -> None:
        self._found: set[tuple[int, float]] = set()

    def learn(self, datasets: Array, z: Array) -> bool:
        """Whether these data sets show a new edge."""
        known = len(self._found)
        is_infinite = z == np.inf
        if not is_infinite.any():
            return False
        for j in range(datasets.shape[2]):
            values = datasets[..., j]
            for edge in (np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)):
                if ((values == edge) & is_infinite).any():
                    self._found.add((j, edge))
        return len(self._found) > known

    def round_onto(self, datasets: Array) -> bool:
        """Moves the values beside an edge onto it, in place. Returns whether any value moved."""
        moved = False
        for j, edge in self._found:
            values = datasets[..., j]
            beside = (np.abs(values - edge) <= 2 * np.spacing(abs(edge))) & (values != edge)
            values[beside] = edge
            moved |= bool(beside.any())
        return moved

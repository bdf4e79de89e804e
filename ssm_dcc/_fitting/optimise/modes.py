"""The modes that a search has found."""

from dataclasses import dataclass

import numpy as np

from ssm_dcc._fitting.optimise.bfgs import BfgsState

SAME_MODE = 0.05
"""Modes whose log densities differ by less are taken for one, or for its mirror image."""
AS_GOOD = 0.1
"""An ascent that ends lower by less has reached the best mode too."""


@dataclass(frozen=True)
class Modes:
    sound: BfgsState
    """The modes that are not degenerate, highest first. One mode may stand here several times."""
    degenerate: BfgsState

    @property
    def best(self) -> BfgsState:
        """The distinct sound modes, or the degenerate ones if there are none."""
        found = self.sound if len(self.sound.log_densities) else self.degenerate
        return found.only(np.diff(found.log_densities, prepend=np.inf) < -SAME_MODE)

    @property
    def is_sure(self) -> bool:
        """Whether two independent starts reached the best mode. A collapse needs no second."""
        highest = self.sound.log_densities.max(initial=-np.inf)
        is_as_good = self.sound.log_densities > highest - AS_GOOD
        return not len(is_as_good) or (is_as_good & self.sound.is_independent).sum() > 1

    def joined(self, other: "Modes") -> "Modes":
        return Modes(
            self.sound.joined(other.sound).best_first(),
            self.degenerate.joined(other.degenerate).best_first(),
        )

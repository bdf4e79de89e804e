"""Where a rejected model is at fault, and what to change."""

from dataclasses import dataclass, field

from ssm_dcc._types import Array


@dataclass(frozen=True)
class Repair:
    law: str
    """Either "PX0", "PX" or "PY"."""
    fault: str
    subject: str
    gain: float
    """How much log-likelihood the repair gains."""
    component: str = ""
    """The component of the state or of the observations, if one of several is at fault."""
    sign: int = 0
    """The direction of the effect, if it has one."""
    form: str = ""
    """Which of the fault's repairs it is, such as a "curved" or a "delayed" covariate."""
    rows: tuple[int, ...] = ()
    """The row of a break, or those of the outliers with the largest first."""
    category: int | None = None
    """The category of the observation whose odds it changes, if it is about one."""
    is_refitted: bool = False
    """If not, the gain is a score test's estimate."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    blame: str | None = None
    repairs: tuple[Repair, ...] = ()
    obstacle: str = ""
    """Why a rejected model has no repairs, or no source for its first."""
    noise: dict[str, Array] = field(default_factory=dict)
    """For each law, (component, row): its standardised smoothed noise, over the first rows."""
    noise_names: dict[str, list[str]] = field(default_factory=dict)
    """For each law, the names of those components."""
    source: str = ""
    """The Python that makes the first repair."""

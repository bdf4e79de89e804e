"""Where a rejected model is at fault, and what to change."""

from dataclasses import dataclass, field

from ssm_dcc._types import Array


@dataclass(frozen=True)
class Repair:
    law: str
    """Either "PX" or "PY"."""
    fault: str
    subject: str
    gain: float
    """About how much log-likelihood the repair would gain, beyond what chance gives."""
    component: str = ""
    """The component of the state or of the observations, if one of several is at fault."""
    sign: int = 0
    """The direction of the effect, if it has one."""
    form: str = ""
    """How a covariate acts, if not in a straight line: "curved" or "delayed"."""
    rows: tuple[int, ...] = ()
    """The rows of the outliers, the largest first."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    blame: str | None = None
    repairs: tuple[Repair, ...] = ()
    obstacle: str = ""
    """Why a rejected model has no repairs."""
    noise: dict[str, Array] = field(default_factory=dict)
    """For each law, (component, row): its standardised smoothed noise, over the first rows."""
    noise_names: dict[str, list[str]] = field(default_factory=dict)
    """For each law, the names of those components."""

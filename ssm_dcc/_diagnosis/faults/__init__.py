"""One module for each kind of fault: its score test, its change of the model, and its words.

A module has `candidates(law, sample)`, which yields the repairs of one law, and `words(repair,
what, when)`, where `what` names the quantity at fault and `when` lists the repair's times.
"""

from types import ModuleType

from ssm_dcc._diagnosis.faults import (
    breaks,
    correlation,
    covariate,
    dispersion,
    mean,
    memory,
    no_noise,
    outliers,
    season,
    series,
    spread,
    trend,
)

FAULTS: dict[str, ModuleType] = {
    "break": breaks,
    "outliers": outliers,
    "covariate": covariate,
    "trend": trend,
    "mean": mean,
    "season": season,
    "spread": spread,
    "memory": memory,
    "correlation": correlation,
    "dispersion": dispersion,
    "no noise": no_noise,
    "series": series,
}

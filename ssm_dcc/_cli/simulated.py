"""The tables of the examples with several series. The libraries load late, for a quick help."""

from typing import Any


def tracks(model: Any, n_animals: int = 6, n_steps: int = 120, seed: int = 0) -> Any:
    import numpy as np
    import pandas as pd

    from ssm_dcc._api.simulate import simulate

    rng = np.random.default_rng(seed)
    parts = []
    for animal in range(n_animals):
        distances = np.round(np.abs(800 + rng.normal(0, 150, n_steps).cumsum()), 1)
        steps, angles = simulate(model(dist_water=distances), n_steps, rng=rng)[0].T
        angles[0] = np.nan  # A turn needs the step before it.
        columns = {"step": steps, "angle": angles, "dist_water": distances}
        parts.append(pd.DataFrame({"id": f"animal-{animal + 1}", **columns}))
    return pd.concat(parts, ignore_index=True)


def visits(model: Any, n_patients: int = 150, seed: int = 0) -> Any:
    """Each record goes on to its last planned visit, even after a death."""
    import numpy as np
    import pandas as pd

    from ssm_dcc._api.simulate import simulate

    rng = np.random.default_rng(seed)
    parts = []
    for patient in range(n_patients):
        years = np.round(np.r_[0, rng.uniform(0.5, 1.5, rng.integers(2, 9))].cumsum(), 2)
        grades = simulate(model(times=years), len(years), rng=rng)[0]
        parts.append(pd.DataFrame({"patient": patient + 1, "years": years, "state": grades}))
    return pd.concat(parts, ignore_index=True)

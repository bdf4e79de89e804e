"""One short run in this process. Prints the seconds of the imports, and those of all the rest.

`releases.py` runs it under two versions of the package, so it uses only the public interface.
"""

import contextlib
import importlib
import io
import json
import sys
import time
from typing import Any

START = time.perf_counter()
for library in ("numba", "scipy.stats", "pandas", "matplotlib.figure", "particles"):
    importlib.import_module(library)
importlib.import_module("ssm_dcc").validate  # noqa: B018 (The package imports on first use.)
IMPORTED = time.perf_counter()

import numpy as np  # noqa: E402
from particles import distributions as dists  # noqa: E402
from particles.state_space_models import StateSpaceModel  # noqa: E402
from scipy import stats  # noqa: E402

import ssm_dcc  # noqa: E402

OPTIONS: dict[str, Any] = {"draws": "mle", "n_draws": "auto", "rng": 1, "progress": False}


class LocalLevel(StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Normal(loc=1000.0, scale=1000.0)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=xp, scale=self.sd_level)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Normal(loc=x, scale=self.sd_noise)


class PoissonLevel(LocalLevel):
    def PX0(self) -> Any:
        return dists.Normal(loc=2.0)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Poisson(rate=np.exp(x))


def kalman() -> None:
    """Data like the Nile's, at the maximum, with four refits."""
    rng = np.random.default_rng(1)
    y = 1100 + rng.normal(0, 38, 100).cumsum() + rng.normal(0, 123, 100)
    prior = {"sd_level": stats.halfnorm(0, 100), "sd_noise": stats.halfnorm(0, 300)}
    ssm_dcc.validate(LocalLevel, y, prior=prior, calibrate=4, **OPTIONS)


def guided() -> None:
    """Data like the van drivers', at the maximum."""
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(2.3 + rng.normal(0, 0.03, 192).cumsum()))
    ssm_dcc.validate(PoissonLevel, y, prior={"sd_level": stats.halfnorm()}, **OPTIONS)


def kangaroo() -> None:
    """The small command, with PMMH and a report."""
    command = importlib.import_module("ssm_dcc._cli.main")
    sys.argv[1:] = ["example", "kangaroo", "--n-draws", "auto", "--no-progress", "--seed", "1"]
    with contextlib.redirect_stdout(io.StringIO()):
        command.main()


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print(json.dumps([IMPORTED - START, time.perf_counter() - IMPORTED]))

"""What a rejection with no blame costs on the bootstrap engine, beside its checks alone."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

import ssm_dcc
from models.ar1_noise import AR1PlusNoise
from models.sir import SIR
from scripts import common
from scripts.benchmarks.fits import QUIET
from ssm_dcc._pipeline import stages


class Immigration(StateSpaceModel):
    """A state of counts, which only the bootstrap filter takes."""

    def PX0(self) -> dists.ProbDist:
        return dists.Poisson(50.0)

    def PX(self, t: int, xp: Any) -> dists.ProbDist:
        return dists.Poisson(10 + 0.8 * xp)

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.Poisson(x + 1)


def _cases() -> dict[str, tuple[Any, Any]]:
    outbreaks = ssm_dcc.simulate(SIR(), 14, n_datasets=5, rng=1)
    in_bed = outbreaks[outbreaks.max(axis=1).argmax()]
    in_bed[9] = 3 * in_bed[9] + 100
    means = ssm_dcc.simulate(Immigration(), 200, rng=0)[0]
    overdispersed = np.random.default_rng(0).negative_binomial(8, 8 / (8 + means))
    season = np.sin(2 * np.pi * np.arange(200) / 7)
    seasonal = ssm_dcc.simulate(AR1PlusNoise(), 200, rng=0)[0] + season
    return {
        "SIR, with a gross outlier": (SIR(), in_bed),
        "A state of counts, too narrow a PY": (Immigration(), overdispersed),
        "AR(1) plus noise, with a season": (AR1PlusNoise(), seasonal),
    }


def _timed(stage: str, seconds: dict[str, float]) -> Any:
    """A context in which this stage of `validate` records its time in `seconds`."""
    function: Callable[..., Any] = getattr(stages, stage)

    def timed(*arguments: Any) -> Any:
        start = time.process_time()
        answer = function(*arguments)
        seconds[stage] = time.process_time() - start
        return answer

    return mock.patch.object(stages, stage, timed)


def rejections(scale: float) -> None:
    """Automatic sizes make the checks short, and so give the largest ratios."""
    options = {"n_draws": "auto", "engine": "compiled", **QUIET}
    rows = []
    for name, (model, y) in _cases().items():
        ssm_dcc.validate(model, y, n_particles=50, **options)  # It compiles.
        sizes: dict[str, Any] = {} if scale == 1 else {"n_particles": int(2000 * scale)}
        seconds: dict[str, float] = {}
        with _timed("_fit", seconds), _timed("_check", seconds):
            start = time.process_time()
            result = ssm_dcc.validate(model, y, **sizes, **options)
            after_fit = time.process_time() - start - seconds["_fit"]
        checks = seconds["_check"]
        rows.append([name, f"{result.p_value:.3f}", result.blame, checks, after_fit / checks])
    header = ["A rejection on the bootstrap", "p", "blame", "checks, s", "all after the fit, ratio"]
    common.print_table(header, rows)

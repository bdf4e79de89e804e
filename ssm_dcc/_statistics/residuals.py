"""Statistics of one-step-ahead residuals, for many data sets at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssm_dcc._types import Array

MAX_LAG = 12
EDGE = 1e-15
ECDF_GRID = np.linspace(0.0, 1.0, 41)


@dataclass(frozen=True)
class Statistic:
    name: str
    check: str
    two_sided: bool


STATISTICS = (
    Statistic("lag one", "dependence", True),
    Statistic("all lags", "dependence", False),
    Statistic("cross", "dependence", True),
    Statistic("clustering", "variance", False),
    Statistic("shift", "variance", False),
    Statistic("bias", "shape", True),
    Statistic("skew", "shape", True),
    Statistic("tails", "shape", True),
)


def randomise(interval: Array, present: Array, rng: np.random.Generator) -> Array:
    """A uniform point between P(Y < y) and P(Y <= y), or NaN where nothing counts."""
    lower, upper = interval
    return np.where(
        present, np.clip(lower + rng.random(lower.shape) * (upper - lower), 0, 1), np.nan
    )


def normal_scores(uniform: Array) -> Array:
    return special.ndtri(np.clip(uniform, EDGE, 1 - EDGE))


def _centred(values: Array, present: Array) -> tuple[Array, Array]:
    """Along the last axis, with zero in the gaps; and the mean that was taken out."""
    values = np.where(present, values, 0.0)
    mean = values.sum(axis=-1, keepdims=True) / np.maximum(present.sum(axis=-1, keepdims=True), 1)
    return (values - mean) * present, mean[..., 0]


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("...t,...t->...", a, b)


def _autocorrelations(centred: Array) -> Array:
    lags = range(1, max(min(MAX_LAG, centred.shape[-1] // 3), 1) + 1)
    products = np.stack([_inner(centred[..., k:], centred[..., :-k]) for k in lags], axis=-1)
    return products / (_inner(centred, centred)[..., None] + 1e-300)


def autocorrelations(uniform: Array) -> Array:
    """(..., time, component) -> (..., component, lag)."""
    scores = normal_scores(np.swapaxes(uniform, -1, -2).copy())
    return _autocorrelations(_centred(scores, np.isfinite(scores))[0])


def ecdf_gaps(uniform: Array) -> Array:
    """(set, time, component) -> (set, component, grid): the ECDF less the uniform CDF."""
    n_sets, _, width = uniform.shape
    size = len(ECDF_GRID)
    bins = np.nan_to_num(np.maximum(np.ceil(uniform * (size - 1)), 1), nan=0).astype(np.int64)
    bins += size * np.arange(n_sets * width).reshape(n_sets, 1, width)
    counts = np.bincount(bins.ravel(), minlength=n_sets * width * size).reshape(n_sets, width, size)
    counts[..., 0] = 0  # The gaps.
    return counts.cumsum(axis=2) / np.maximum(counts.sum(axis=2, keepdims=True), 1) - ECDF_GRID


def variance_drift(scores: Array) -> Array:
    """How far the running sum of squares is ahead of its steady pace, as a share of the total."""
    present = np.isfinite(scores)
    squares, mean = _centred(_centred(scores, present)[0] ** 2, present)
    return squares.cumsum(axis=-1) / (mean * present.sum(axis=-1) + 1e-300)[..., None]


def measure(uniform: Array) -> Array:
    """(set, time, component) -> (set, statistic, component), in the order of `STATISTICS`."""
    scores = normal_scores(uniform.transpose(0, 2, 1).copy())
    present = np.isfinite(scores)
    n = np.maximum(present.sum(axis=-1), 1)
    centred, mean = _centred(scores, present)
    squares = centred * centred
    variance = squares.sum(axis=-1) / n + 1e-100
    serial = _autocorrelations(centred)
    sizes = _autocorrelations(_centred(np.abs(centred), present)[0])
    fading = np.arange(sizes.shape[-1], 0, -1)
    others = centred.cumsum(axis=1) - centred
    values = {
        "lag one": serial[..., 0],
        "all lags": np.sqrt((serial**2).mean(axis=-1)),
        "cross": _inner(centred, others) / np.sqrt(n * variance * _inner(others, others) + 1e-100),
        "clustering": (sizes * fading).sum(axis=-1) / fading.sum(),
        "shift": np.abs(variance_drift(scores)).max(axis=-1),
        "bias": mean,
        "skew": _inner(squares, centred) / n / variance**1.5,
        "tails": _inner(squares, squares) / n / variance**2,
    }
    # Rounded, so that a statistic that cannot vary does not rank by its rounding error.
    return np.round(np.stack([values[statistic.name] for statistic in STATISTICS], axis=1), 10)

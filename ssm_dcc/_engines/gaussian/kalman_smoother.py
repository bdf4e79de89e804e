"""The backward pass of the Kalman smoother, in square-root form."""

import math

import numpy as np

from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array


@jit()
def smooth_linear(trail: Array, errors: Array, start: int, stop: int, out: Array) -> None:
    """Fills `out` (row, component) with the smoothed means, from the `trail` of `kalman`.

    A filtered state is its mean plus its Cholesky factor times standard normals. Their mean given
    the later data is passed back through the filter's own rotations, so nothing is inverted.
    """
    dx = out.shape[1]
    dy = errors.shape[1]
    shift = np.zeros(dx)
    for t in range(stop - 1, start - 1, -1):
        earlier = np.zeros(dx)
        for i in range(dx):
            out[t, i] = trail[t, -1, i]
            for k in range(dx):
                out[t, i] += trail[t, dy + dx + i, k] * shift[k]
                earlier[k] += trail[t, dy + i, k] * shift[i]
        for j in range(dy):
            if math.isfinite(errors[t, j, 0]):
                for k in range(dx):
                    earlier[k] += trail[t, j, k] * errors[t, j, 0]
        shift = earlier

"""Special functions that SciPy lacks. Each has a twin of the same name in `_numerics.special`."""

import numpy as np
from scipy import special

from ssm_dcc._types import Value, is_traced


def beta_binomial_cdf(y: Value, n: Value, a: Value, b: Value) -> Value:
    traced = [value for value in (y, n, a, b) if is_traced(value)]
    if traced:
        return traced[0].apply("beta_binomial_cdf", y, n, a, b)
    y, n, a, b = np.broadcast_arrays(y, n, a, b)
    term = special.betaln(a, n + b) - special.betaln(a, b)
    total = np.zeros(y.shape)
    last = np.where(y < n, y, -1.0)
    for k in range(int(np.nanmax(last, initial=-1.0)) + 1):
        total += np.where(k <= last, np.exp(term), 0.0)
        term = term + np.log((n - k) * (k + a) / ((k + 1) * (n - k - 1 + b)))
    return np.where(y >= n, 1.0, np.where(np.isnan(y), np.nan, np.minimum(total, 1.0)))

"""Edits of a law, by which a subclass repairs the model that it extends.

An edit is written for scalar families. `edited` takes it to the components of any other law.
"""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ssm_dcc._errors import EditError
from ssm_dcc._laws import circular, composites, continuous, discrete, vectors
from ssm_dcc._laws.base import Law, as_array
from ssm_dcc._laws.moments import moments, n_values
from ssm_dcc._types import Value, is_traced

Edit = Callable[[Law], Law]
LOCATION_SCALE = (
    continuous.Normal,
    continuous.Student,
    continuous.Laplace,
    continuous.Logistic,
    continuous.Gumbel,
)
OUTLIER_SPREAD = 5.0
"""An outlier's law is this many times as wide as the usual one."""
_WRAPPERS = composites.ZeroInflated, composites.SometimesMissing, composites.Transformed


def _refusal(law: Law, what: str) -> EditError:
    kind = type(getattr(law, "dist", law)).__name__
    return EditError(f"A {kind} law cannot {what}. Write the changed law out in full.")


def _with(law: Any, **changes: Value) -> Law:
    return type(law)(**{name: getattr(law, name) for name in law.rules} | changes)


def _with_parts(law: Law, parts: list[Law]) -> Law:
    law = copy.copy(law)
    law.parts = parts
    return law


def components(law: Law) -> list[Law]:
    """Each component's own law, which leaves out any dependence between them."""
    if isinstance(law, composites.Product):
        return [component for part in law.parts for component in components(part)]
    if isinstance(law, vectors.MvNormal):
        sds = [scale * np.sqrt(law.cov[..., j, j]) for j, scale in enumerate(law.scale)]
        return [continuous.Normal(loc=loc, scale=sd) for loc, sd in zip(law.loc, sds, strict=True)]
    if isinstance(law, vectors.Dirac) and law.loc.ndim == 2:
        return [vectors.Dirac(column) for column in law.loc.T]
    return [law]


def edited(law: Law, edit: Edit, component: int | None) -> Law:
    """With no `component`, the edit applies to them all."""
    if isinstance(law, composites.Absent):
        return law
    if isinstance(law, _WRAPPERS):
        return _with_parts(law, [edited(law.parts[0], edit, component)])
    if isinstance(law, composites.Mixture):
        parts = [
            part if isinstance(part, vectors.Dirac) else edited(part, edit, component)
            for part in law.parts
        ]
        return _with_parts(law, parts)
    if isinstance(law, composites.Product):
        _check_component(component, law.blocks[-1].stop)
        parts = list(law.parts)
        for k, block in enumerate(law.blocks):
            if component is None:
                parts[k] = edited(parts[k], edit, None)
            elif block.start <= component < block.stop:
                parts[k] = edited(parts[k], edit, component - block.start)
        return composites.Product(parts, [block.stop - block.start for block in law.blocks])
    own = components(law)
    _check_component(component, len(own))
    parts = [edit(part) if component in (None, j) else part for j, part in enumerate(own)]
    if own == [law]:
        return parts[0]
    if isinstance(law, vectors.MvNormal):
        if all(isinstance(part, continuous.Normal) for part in parts):
            return _joint_normal(parts, _correlations(law))
        if is_traced(law.cov) or np.any(law.cov * (1 - np.eye(law.width))):
            raise _refusal(law, "have one of its correlated components made another family")
    return composites.Product(parts, [1] * len(parts))


def _check_component(component: int | None, width: int) -> None:
    if component is not None and not 0 <= component < width:
        raise EditError(f"`component` is {component}, but must be from 0 to {width - 1}.")


def _correlations(law: vectors.MvNormal) -> tuple[Value, Value]:
    """The matrix, and its Cholesky factor."""
    sds = np.sqrt(np.stack([law.cov[..., j, j] for j in range(law.width)], axis=-1))[..., None]
    return law.cov / (sds * np.swapaxes(sds, -1, -2)), law.cholesky / sds


def _joint_normal(parts: list[Any], correlations: tuple[Value, Value]) -> Law:
    law = vectors.MvNormal(SimpleNamespace(cov=correlations[0], L=correlations[1], loc=0.0))
    law.loc = [part.loc for part in parts]
    law.scale = [getattr(part, "scale", np.float64(0.0)) for part in parts]
    return law


def has_log_link(law: Law) -> bool:
    """Whether `shift` works on a logarithm or on log odds, and not in the values' own units."""
    if isinstance(law, (*_WRAPPERS, composites.Mixture)):
        return isinstance(law, composites.Transformed) or has_log_link(law.parts[-1])
    in_own_units = (*LOCATION_SCALE, continuous.TruncNormal, vectors.Dirac, composites.Substeps)
    return not isinstance(law, in_own_units)


def _with_odds(p: Value, factor: Value) -> Value:
    return p * factor / (1 - p + p * factor)


def with_rate_times(law: Any, factor: Value) -> Law:
    """For a Poisson law, or the first route of an Euler-multinomial one."""
    if isinstance(law, discrete.Poisson):
        return _with(law, rate=law.rate * factor)
    return vectors.EulerMultinomial(law.n, [law.rates[0] * factor, *law.rates[1:]], law.dt)


def shift(law: Law, by: Value) -> Law:
    """Adds to the mean, on the family's usual link scale."""
    factor = np.exp(by)
    match law:
        case _ if isinstance(law, LOCATION_SCALE):
            return _with(law, loc=law.loc + by)
        case vectors.Dirac() if law.loc.dtype.kind == "f":
            return vectors.Dirac(law.loc + by)
        case continuous.LogNormal() | continuous.TruncNormal():
            return _with(law, mu=law.mu + by)
        case circular.VonMises() | circular.WrappedCauchy():
            return _with(law, mu=law.mu + by)
        case continuous.Exponential() | continuous.Weibull():
            return _with(law, scale=law.scale * factor)
        case continuous.Gamma():
            return _with(law, b=law.b / factor)
        case continuous.InvGamma():
            return _with(law, b=law.b * factor)
        case discrete.Poisson() | vectors.EulerMultinomial():
            return with_rate_times(law, factor)
        case discrete.NegBinomial():
            return _with(law, mean=law.mean * factor)
        case discrete.NegativeBinomial() | discrete.Geometric():
            return _with(law, p=_with_odds(law.p, 1 / factor))
        case discrete.Binomial():
            return _with(law, p=_with_odds(law.p, factor))
        case continuous.Beta() | discrete.BetaBinomial():
            total = (law.a + law.b) / (law.a * factor + law.b)
            return _with(law, a=law.a * factor * total, b=law.b * total)
        case vectors.Categorical() | discrete.DiscreteUniform():
            p = probabilities(law)
            return _reweighted(p, np.exp(as_array(by)[..., None] * np.arange(p.shape[-1])))
    raise _refusal(law, "be shifted")


def rescale(law: Law, factor: Value) -> Law:
    """Multiplies the spread, or the part of it that a count has beyond its sampling noise."""
    match law:
        case vectors.Dirac():
            return law
        case _ if isinstance(law, LOCATION_SCALE):
            return _with(law, scale=law.scale * factor)
        case continuous.LogNormal() | continuous.TruncNormal():
            return _with(law, sigma=law.sigma * factor)
        case continuous.Gamma() | continuous.Beta() | discrete.BetaBinomial():
            return _with(law, a=law.a / factor**2, b=law.b / factor**2)
        case continuous.Exponential():
            return rescale(continuous.Gamma(a=1.0, b=1 / law.scale), factor)
        case continuous.Weibull():
            return _with(law, shape=law.shape / factor)
        case circular.VonMises():
            return _with(law, kappa=law.kappa / factor**2)
        case circular.WrappedCauchy():
            return _with(law, rho=law.rho**factor)
        case discrete.NegBinomial():
            return _with(law, dispersion=law.dispersion * factor**2)
        case discrete.NegativeBinomial():
            return rescale(overdisperse(law, 0.0), factor)
    raise _refusal(law, "be rescaled")


def overdisperse(law: Law, dispersion: Value) -> Law:
    """Gives a count's rate, or its probability, a noise of its own. The mean stays."""
    match law:
        case vectors.Dirac():
            return law
        case discrete.Poisson():
            return discrete.NegBinomial(mean=law.rate, dispersion=dispersion)
        case discrete.NegBinomial():
            return _with(law, dispersion=law.dispersion + dispersion)
        case discrete.NegativeBinomial():
            mean = law.n * (1 - law.p) / law.p
            return discrete.NegBinomial(mean=mean, dispersion=1 / law.n + dispersion)
        case discrete.Binomial():
            p = np.clip(law.p, 1e-12, 1 - 1e-12)
            total = 1 / np.maximum(dispersion, 1e-8)
            return discrete.BetaBinomial(n=law.n, a=p * total, b=(1 - p) * total)
        case vectors.Categorical():  # By the ratio of a negative binomial law to a Poisson law.
            counts = np.arange(law.size)
            dispersion = as_array(dispersion)[..., None]
            mean = np.sum(law.p * counts, axis=-1)[..., None]
            rising = np.cumsum(np.log1p(np.maximum(counts - 1, 0) * dispersion), axis=-1)
            return _reweighted(law.p, np.exp(rising - counts * np.log1p(mean * dispersion)))
    raise _refusal(law, "be overdispersed")


def give_tails(law: Law, df: Value) -> Law:
    if isinstance(law, vectors.Dirac):
        return law
    if isinstance(law, continuous.Normal):
        return continuous.Student(df=df, loc=law.loc, scale=law.scale)
    raise _refusal(law, "be given Student's tails")


def contaminate(law: Law, share: Value) -> Law:
    if isinstance(law, vectors.Dirac):
        return law
    wide = overdisperse(law, 1.0) if law.discrete else rescale(law, OUTLIER_SPREAD)
    return composites.Mixture(np.stack([1 - share, share], axis=-1), [law, wide])


def add_noise(law: Law, scale: Value, is_relative: bool) -> Law:
    """Normal noise, or log-normal noise if it `is_relative`."""
    if isinstance(law, vectors.Dirac) and law.loc.dtype.kind == "f":
        if is_relative:
            return continuous.LogNormal(mu=np.log(law.loc), sigma=scale)
        return continuous.Normal(loc=law.loc, scale=scale)
    if isinstance(law, continuous.Normal) and not is_relative:
        return _with(law, scale=np.hypot(law.scale, scale))
    raise _refusal(law, "be given such noise")


def correlate(law: Law, correlation: Value, pair: tuple[int, int] | None) -> Law:
    """Adds to the correlation of a pair of normal components, or to that of all the pairs."""
    parts = components(law)
    width = len(parts)
    is_flat = isinstance(law, composites.Product) and len(law.parts) == width
    are_normal = all(isinstance(part, continuous.Normal | vectors.Dirac) for part in parts)
    if width < 2 or not are_normal or not (is_flat or isinstance(law, vectors.MvNormal)):
        raise _refusal(law, "be correlated, unless it is several normal components")
    chosen = 1 - np.eye(width)
    if pair is not None:
        for component in pair:
            _check_component(component, width)
        is_member = np.isin(np.arange(width), pair)
        chosen *= np.outer(is_member, is_member)
    matrix = _correlations(law)[0] if isinstance(law, vectors.MvNormal) else np.eye(width)
    matrix = matrix + correlation * chosen
    return _joint_normal(parts, (matrix, np.linalg.cholesky(matrix)))


def standardise(law: Law, value: Value, component: int) -> Value:
    """Pearson's residual, which is zero for a missing value."""
    if isinstance(law, composites.SometimesMissing):
        return standardise(law.parts[0], value, component)
    parts = components(law)
    _check_component(component, len(parts))
    if (found := moments(parts[component])) is None:
        raise _refusal(parts[component], "standardise a value")
    residual = (value - found[0]) / np.sqrt(np.maximum(found[1], 1e-300))
    return np.where(np.isnan(value), 0.0, residual)


@np.errstate(all="ignore")
def probabilities(law: Law, size: int = 0) -> Value:
    """(..., value): those of 0, 1, 2, ..., for at least `size` values."""
    if isinstance(law, vectors.Categorical) and law.size >= size:
        return law.p
    if (count := n_values(law)) is None:
        raise _refusal(law, "be taken for a finite chain's")
    return np.exp(law.log_density([np.arange(max(count, size), dtype=float)[:, None]])).T


def _reweighted(p: Value, weights: Value) -> Law:
    p = p * weights
    return vectors.Categorical(p / np.sum(p, axis=-1, keepdims=True))


def shift_category(law: Law, by: Value, category: Value) -> Law:
    """Adds to the log odds of one category against all the others."""
    p = probabilities(law)
    is_chosen = as_array(category)[..., None] == np.arange(p.shape[-1])
    return _reweighted(p, np.where(is_chosen, np.exp(as_array(by)[..., None]), 1.0))


def pair_with(law: Law, memory: Value | Law, size: int) -> Law:
    """The law of `size * state + memory[state]`, or of that with a random `memory`."""
    if isinstance(memory, Law):
        joint = probabilities(law)[..., None] * probabilities(memory, size)[..., None, :]
    else:
        memory = as_array(memory)
        p = probabilities(law, memory.shape[-1])
        joint = p[..., None] * (memory[..., None] == np.arange(size))
    return vectors.Categorical(joint.reshape(*joint.shape[:-2], -1))

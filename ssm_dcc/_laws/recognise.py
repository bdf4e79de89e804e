"""Finds the law of a `particles` distribution, by who defines its methods."""

from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists

from ssm_dcc._errors import ModelError
from ssm_dcc._laws import composites, continuous, discrete, vectors
from ssm_dcc._laws.base import Family, Law, as_array
from ssm_dcc._laws.user_defined import UserDefined


def original(kind: type) -> type:
    """A model runs on private twins of the classes of `particles`."""
    return vars(kind).get("_twin_of", kind)


def law_of(dist: Any) -> Law:
    if isinstance(dist, Law):
        return dist
    reader = _READERS.get(original(type(dist)))
    if reader and "logpdf" not in vars(dist) and "rvs" not in vars(dist):
        return reader(dist)
    if not hasattr(dist, "rvs") and not hasattr(dist, "logpdf"):
        raise ModelError(
            f"Expected a distribution, but got {type(dist).__name__}. "
            "Return one, such as particles.distributions.Normal(loc=..., scale=...)."
        )
    sampler, density = (_READERS.get(_definer(dist, method)) for method in ("rvs", "logpdf"))
    if _definer(dist, "linear_transform") not in (None, dists.MvNormal, dists.VaryingCovNormal):
        sampler = None
    if sampler and sampler is density:
        return sampler(dist)
    return UserDefined(dist, sampler(dist) if sampler else None, density(dist) if density else None)


def _definer(dist: Any, method: str) -> Any:
    if method in getattr(dist, "__dict__", ()):
        return dist.__dict__[method]
    return next((original(kind) for kind in type(dist).__mro__ if method in vars(kind)), None)


def _transformed(dist: Any) -> Law:
    base = law_of(dist.base_dist)
    definers = {_definer(dist, method) for method in ("f", "finv", "logJac")}
    if definers == {dists.LinearD}:
        slope = as_array(dist.a)
        return composites.Transformed(dist, base, lambda y: -np.log(np.abs(slope)), slope)
    if definers == {dists.LogitD}:
        return composites.Transformed(
            dist, base, lambda y: np.log(dist.b - dist.a) + y - 2 * np.logaddexp(0.0, y), 1.0
        )
    if definers == {dists.LogD}:
        return composites.Transformed(dist, base, dist.logJac, 1.0)
    law = composites.Transformed(dist, base, dist.logJac)
    return law if getattr(dist.base_dist, "dim", 1) == 1 else UserDefined(dist, law, None)


def register(kind: type, reader: Callable[[Any], Law]) -> None:
    _READERS[kind] = reader


def family_reader(family: type[Family]) -> Callable[[Any], Law]:
    return lambda dist: family(**{name: getattr(dist, name) for name in family.rules})


def width_of(dist: Any) -> int:
    """`particles` counts each part of a product as one component, whatever it holds."""
    if original(type(dist)) is dists.IndepProd:
        return sum(map(width_of, dist.dists))
    if original(type(dist)) is dists.Dirac and np.ndim(dist.loc) == 2:
        return dist.loc.shape[1]
    return int(getattr(dist, "dim", 1))


def _product(dist: Any) -> Law:
    return composites.Product(list(map(law_of, dist.dists)), list(map(width_of, dist.dists)))


_FAMILIES = [
    family
    for module in (continuous, discrete)
    for family in vars(module).values()
    if isinstance(family, type) and "rules" in vars(family) and family.__name__ in vars(dists)
]
_READERS: dict[Any, Callable[[Any], Law]] = {
    **{vars(dists)[family.__name__]: family_reader(family) for family in _FAMILIES},
    **dict.fromkeys([dists.TransformedDist, dists.LinearD, dists.LogD, dists.LogitD], _transformed),
    dists.Dirac: lambda dist: vectors.Dirac(dist.loc),
    dists.Categorical: lambda dist: vectors.Categorical(dist.p),
    dists.MvNormal: vectors.MvNormal,
    dists.VaryingCovNormal: vectors.MvNormal,
    dists.FlatNormal: lambda dist: composites.Absent(),
    dists.IndepProd: _product,
    dists.Mixture: lambda dist: composites.Mixture(dist.pk, list(map(law_of, dist.components))),
    dists.MixMissing: lambda dist: composites.SometimesMissing(dist.pmiss, law_of(dist.base_dist)),
    dists.StructDist: lambda dist: composites.Struct(dist.laws, law_of),
}

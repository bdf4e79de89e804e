"""From a model, its parameters and the data to a spec, with every check that is cheap."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, suggestion
from ssm_dcc._inputs.draws import Draws, Theta, count, draw_at, evenly_spaced
from ssm_dcc._inputs.options import generator
from ssm_dcc._model.dry_run import attributes_read, check_fit, observation_width
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._priors.prior import Prior
from ssm_dcc._runtime.streams import stream
from ssm_dcc._setup.past_reading import check_before, with_integers_if_needed
from ssm_dcc._types import Array

N_CANDIDATES = 40
USAGE_DRAWS = 4
NUMBERS_PER_PARTICLE = 24


def seed_from(rng: Any) -> int:
    """A whole number that repeats the run when it is passed as `rng`."""
    source = generator(rng)
    return int(rng) if isinstance(rng, int | np.integer) else int(source.integers(2**53))


def typical_values(prior: Prior) -> list[Theta]:
    """Draws from the prior, the most central first."""
    unconstrained = prior.sample(N_CANDIDATES, stream(0))
    distances = np.abs(unconstrained.argsort(axis=0).argsort(axis=0) - N_CANDIDATES / 2).max(axis=1)
    draws = prior.constrain(unconstrained[distances.argsort()])[0]
    return [draw_at(draws, i) for i in range(N_CANDIDATES)]


def first_valid(spec: ModelSpec, candidates: Iterable[Theta], datasets: Array) -> Theta:
    errors = []
    for theta in candidates:
        try:
            check_fit(spec, theta, datasets)
        except ModelError as error:
            if error.is_mistake or isinstance(error.__cause__, LookupError):
                raise
            errors.append(error)
        else:
            return theta
    raise errors[0]


def unused_parameters(spec: ModelSpec, draws: Draws) -> dict[str, str]:
    """The given names that have no effect, each with a hint. `particles` lets them pass.

    A name is unused if the model's code never mentions it, so the answer holds for every value
    of the parameters. A dry run guards against code that we cannot see, or that builds names.
    """
    build = spec.build
    usage = spec.build.usage
    model = spec.model(draw_at(draws, 0))
    if not is_state_space(model) or not hasattr(model, "__dict__"):
        return {}
    defaults = getattr(model, "default_params", {})
    columns = spec.panel.covariates
    given = set(vars(model) if build.is_instance else {*draws, *build.fixed, *columns})
    suspects = (given & set(vars(model))) - {*defaults, *dir(type(model)), "times"}
    suspects -= build.hyperparameters
    suspects = {name for name in suspects if not usage.mentions(name)}
    for index in np.unique(evenly_spaced(max(count(draws), 1), USAGE_DRAWS)):
        if suspects:
            suspects -= attributes_read(spec, draw_at(draws, index), suspects)
    if build.is_instance:
        at_default = {k for k, value in defaults.items() if vars(model).get(k) is value}
    else:
        values = {k for k in dir(type(model)) if not callable(getattr(type(model), k, None))}
        at_default = {*defaults, *values} - given
    at_default = {name for name in at_default if usage.mentions(name)}
    hints = {name: suggestion(name, at_default) for name in sorted(suspects)}
    # A covariate may be there for the checks alone, unless it looks misspelt.
    hints = {name: hint for name, hint in hints.items() if hint or name not in columns}
    if build.is_instance:
        if not type(model).__init__.__module__.startswith("particles."):
            return {}
        # Without a near miss, only a stray number beside an untouched default is suspect.
        strays = {name for name in hints if at_default and isinstance(vars(model)[name], Real)}
        hints = {name: hint for name, hint in hints.items() if hint or name in strays}
    return {name: hint for name, hint in hints.items() if hint or not usage.is_indirect}


def unknown_parameter(name: str, hint: str) -> ValueError:
    return ValueError(
        f"The model never uses the parameter `{name}`.{hint or ' Correct its name, or remove it.'}"
    )


def check_names(spec: ModelSpec) -> None:
    draws = {name: np.asarray(value)[None] for name, value in spec.theta.items()}
    check_before(spec)
    if unused := unused_parameters(spec, draws):
        raise unknown_parameter(*next(iter(unused.items())))


def prepare(spec: ModelSpec, candidates: Iterable[Theta], datasets: Array) -> ModelSpec:
    """The spec, with the first of the candidates at which the model runs."""
    theta = first_valid(spec, candidates, datasets)
    spec = replace(spec, theta=theta) if theta else spec
    check_names(spec)
    return spec


def shaped_by_model(spec: ModelSpec) -> ModelSpec:
    """Where there are no data to say how many components are observed."""
    width = observation_width(with_integers_if_needed(spec, {}))
    return with_integers_if_needed(ModelSpec.for_shape(spec.build, spec.n_rows, width), {})

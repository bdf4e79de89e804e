"""From a model, its parameters and the data to an engine, with every check that is cheap."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ssm_dcc._engines.base import Engine, Problem
from ssm_dcc._engines.choice import choose_engine
from ssm_dcc._engines.latent_free import draw
from ssm_dcc._engines.probe import attributes_read, check_fit
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta, count, one, spread
from ssm_dcc._inputs.model import ModelClass, is_state_space, suggestion
from ssm_dcc._inputs.options import generator
from ssm_dcc._inputs.prior import Prior
from ssm_dcc._inspection.usage import Usage
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

TRIES = 40
USAGE_TRIALS = 4
NUMBERS_PER_PARTICLE = 24


def seed_from(rng: Any) -> int:
    """A whole number that repeats the run when it is passed as `rng`."""
    source = generator(rng)
    return int(rng) if isinstance(rng, int | np.integer) else int(source.integers(2**53))


def typical_values(prior: Prior) -> list[Theta]:
    """Draws from the prior, the most central first."""
    free = prior.sample(TRIES, stream(0))
    distances = np.abs(free.argsort(axis=0).argsort(axis=0) - TRIES / 2).max(axis=1)
    draws = prior.constrain(free[distances.argsort()])[0]
    return [one(draws, i) for i in range(TRIES)]


def first_valid(build: ModelClass, candidates: Iterable[Theta], datasets: Array) -> Theta:
    errors = []
    for theta in candidates:
        try:
            model = build(**theta)
            if is_state_space(model):
                check_fit(model, datasets)
            else:
                draw(model, datasets.shape[1], 2, 0)
        except ModelError as error:
            if error.is_mistake or isinstance(error.__cause__, LookupError):
                raise
            errors.append(error)
        else:
            return theta
    raise errors[0]


def unused_parameters(build: ModelClass, draws: Draws, n_times: int) -> dict[str, str]:
    """The given names that have no effect, each with a hint. `particles` lets them pass.

    A name is unused if the model's code never mentions it, so the answer holds for every value
    of the parameters. A trial run guards against code that we cannot see, or that builds names.
    """
    model = build(**one(draws, 0))
    if not is_state_space(model) or not hasattr(model, "__dict__"):
        return {}
    defaults = getattr(model, "default_params", {})
    given = set(vars(model) if build.is_instance else {*draws, *build.fixed})
    suspects = (given & set(vars(model))) - {*defaults, *dir(type(model)), "times"}
    usage = Usage(build.source)
    suspects = {name for name in suspects if not usage.mentions(name)}
    for index in np.unique(spread(max(count(draws), 1), USAGE_TRIALS)):
        if suspects:
            suspects -= attributes_read(build(**one(draws, index)), suspects, n_times)
    if build.is_instance:
        at_default = {k for k, value in defaults.items() if vars(model).get(k) is value}
    else:
        values = {k for k in dir(type(model)) if not callable(getattr(type(model), k, None))}
        at_default = {*defaults, *values} - given
    at_default = {name for name in at_default if usage.mentions(name)}
    hints = {name: suggestion(name, at_default) for name in sorted(suspects)}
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


def check_names(build: ModelClass, theta: Theta, n_times: int) -> None:
    draws = {name: np.asarray(value)[None] for name, value in theta.items()}
    for name, hint in unused_parameters(build, draws, n_times).items():
        raise unknown_parameter(name, hint)


def prepare(build: ModelClass, candidates: Iterable[Theta], datasets: Array, engine: str) -> Engine:
    theta = first_valid(build, candidates, datasets)
    check_names(build, theta, datasets.shape[1])
    gaps = np.isnan(datasets).all(axis=0)
    length, width = gaps.shape
    return choose_engine(engine, Problem(build, theta, length, width, gaps))

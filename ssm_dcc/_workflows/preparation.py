"""From a model, its parameters and the data to an engine, with every check that is cheap."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssm_dcc._engines.base import Engine, Problem
from ssm_dcc._engines.choice import choose_engine
from ssm_dcc._engines.latent_free import draw
from ssm_dcc._engines.probe import check_fit, unused_parameters
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, Theta, one
from ssm_dcc._inputs.model import ModelClass, is_state_space
from ssm_dcc._inputs.options import generator
from ssm_dcc._inputs.prior import Prior
from ssm_dcc._runtime.randomness import stream
from ssm_dcc._types import Array

TRIES = 40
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


def needed_draws(build: ModelClass, draws: Draws, datasets: Array) -> tuple[Draws, list[str]]:
    """Without the columns that the model has no use for, such as a sampler's diagnostics."""
    keywords = build.keywords()
    extra = [name for name in draws if keywords is not None and name not in keywords]
    hints = {name: build.hint(name, draws) for name in extra}
    theta = {name: value for name, value in one(draws, 0).items() if name not in extra}
    if theta and not any(hints.values()):
        try:
            first_valid(build, [theta], datasets)
        except ModelError as error:
            if all(np.ndim(value) for value in theta.values()):
                raise ModelError(
                    f"{error} If `draws` has an axis for chains, flatten it."
                ) from error
            raise
        hints |= unused_parameters(build, theta, datasets.shape[1])
    unused = {name: hint for name, hint in hints.items() if name in draws}
    if len(unused) == len(draws) or any(unused.values()):
        name = max(unused, key=lambda name: len(unused[name]))
        raise _unknown(name, unused[name])
    kept = {name: values for name, values in draws.items() if name not in unused}
    listed = ", ".join(f"`{name}`" for name in unused if not name.endswith("__"))
    return kept, [f"The model does not use these columns of the draws: {listed}."] * bool(listed)


def _unknown(name: str, hint: str) -> ValueError:
    return ValueError(
        f"The model never uses the parameter `{name}`.{hint or ' Correct its name, or remove it.'}"
    )


def check_names(build: ModelClass, theta: Theta, n_times: int) -> None:
    for name, hint in unused_parameters(build, theta, n_times).items():
        raise _unknown(name, hint)


def prepare(build: ModelClass, candidates: Iterable[Theta], datasets: Array, engine: str) -> Engine:
    theta = first_valid(build, candidates, datasets)
    check_names(build, theta, datasets.shape[1])
    return choose_engine(engine, Problem(build, theta, *datasets.shape[1:]))

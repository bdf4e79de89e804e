"""Holds the user's own draws to the model: which columns it uses, and which axis is which."""

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Draws, count, draw_at
from ssm_dcc._inputs.draws_reader import GivenDraws
from ssm_dcc._model.dry_run import behaves_alike, behaviour_of
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._setup.preparation import first_valid, unknown_parameter, unused_parameters
from ssm_dcc._types import Array

_AXES = "The first axis of each array in `draws` must count the draws"
FEWEST_SAMPLES = 20
"""A shorter last axis is not taken for that of the draws."""


def needed_draws(spec: ModelSpec, given: GivenDraws, datasets: Array) -> tuple[Draws, list[str]]:
    """The draws without the columns that the model never uses, such as a sampler's diagnostics."""
    build = spec.build
    usage = build.usage
    keywords = build.keywords()
    keywords = None if keywords is None else [*keywords, *build.hyperparameters]
    candidates = [name for name in given.names if keywords is None or name in keywords]
    unused = {name: build.hint(name, given.names) for name in given.names if name not in candidates}
    if not any(unused.values()):
        # A faulty or misshapen column that the code never names is left out of the dry run.
        draws = given.only([name for name in candidates if usage.mentions(name)])
        for name in (name for name in candidates if name not in draws):
            column = given.columns.get(name)
            if column is not None and count(draws) in (0, len(column)):
                draws[name] = column
            else:
                unused[name] = ""
        _check_first_draw(spec, draws, given, datasets)
        unused |= unused_parameters(spec, draws)
    unused = {name: hint for name, hint in unused.items() if name in given.names}
    if len(unused) == len(given.names) or any(unused.values()):
        name = max(unused, key=lambda name: len(unused[name]))
        raise unknown_parameter(name, unused[name])
    kept = given.only([name for name in given.names if name not in unused])
    notes = [] if given.has_named_axes else _check_axes(spec, kept, datasets)
    if listed := ", ".join(f"`{name}`" for name in unused if not name.endswith("__")):
        notes.append(f"The model does not use these columns of the draws: {listed}.")
    return kept, notes


def _check_first_draw(spec: ModelSpec, draws: Draws, given: GivenDraws, datasets: Array) -> None:
    try:
        first_valid(spec, [draw_at(draws, 0)], datasets)
    except ModelError as error:
        missing = getattr(error.__cause__, "name", None)
        if missing in given.faults:
            raise given.faults[missing] from None
        if draws and all(values.ndim > 1 for values in draws.values()):
            advice = f"{_AXES}: move that axis to the front, and flatten any axis for chains."
            raise ModelError(f"{error} {advice}") from error
        raise


def _check_axes(spec: ModelSpec, draws: Draws, datasets: Array) -> list[str]:
    """Arrays shaped (state, draw) or (chain, draw, ...) can run, and give a wrong answer."""
    for axis, remedy in ((-1, "np.moveaxis(values, -1, 0)"), (1, "np.concatenate(values)")):
        lengths = {values.shape[axis] if values.ndim > 1 else 0 for values in draws.values()}
        length = lengths.pop()
        if lengths or length < FEWEST_SAMPLES or length <= count(draws):
            continue
        if axis == -1:
            other = {name: values[..., 0] for name, values in draws.items()}
        else:
            other = {name: values[0, 0] for name, values in draws.items()}
        if behaviour_of(spec, other, datasets[0]) is None:
            continue
        halved = {name: np.split(v, [length // 2], axis)[0] for name, v in draws.items()}
        name = next(iter(draws))
        doubt = f"`{name}` has shape {draws[name].shape}, which was read as {count(draws)} draws"
        whole, half = (behaviour_of(spec, draw_at(d, 0), datasets[0]) for d in (draws, halved))
        if behaves_alike(whole, half):
            raise ValueError(
                f"{doubt}, but then the model ignores most of each. {_AXES}: pass {remedy}."
            )
        return [f"{doubt}. {_AXES}; if it does not, pass {remedy}."]
    return []

"""The arguments that a fit and a check share, read and checked against each other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._inputs.data import Observations, read_data
from ssm_dcc._inputs.draws import count, draw_at
from ssm_dcc._inputs.options import whole_number
from ssm_dcc._inputs.row_order import order_notes
from ssm_dcc._model.model_class import is_state_space, read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._setup import preparation
from ssm_dcc._setup.components import with_kinds
from ssm_dcc._setup.given_draws import needed_draws
from ssm_dcc._setup.labelled_covariates import align_covariates
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._setup.past_reading import fixed_array_notes, with_integers_if_needed
from ssm_dcc._setup.uneven_times import uneven_time_notes


@dataclass(frozen=True)
class Problem:
    spec: ModelSpec
    parameters: Parameters
    observations: Observations
    notes: list[str]


def read_observations(data: Any, by: Any, covariates: Any, time: Any) -> Observations:
    no_covariates = covariates is None or (isinstance(covariates, list) and not covariates)
    if by is None and time is None and no_covariates and not isinstance(data, Mapping):
        return read_data(data)
    from ssm_dcc._inputs.long_table import read_long_table  # pandas is slow to import.

    return read_long_table(data, by, covariates, time)


def build_problem(
    model: Any,
    fixed: Any,
    parameters: Parameters,
    observations: Observations,
    condition_on: int = 0,
) -> Problem:
    condition_on = whole_number("condition_on", condition_on, 0)
    if np.isnan(observations.values[observations.panel.t >= condition_on]).all():
        raise ValueError(f"condition_on={condition_on} leaves no observation to check. Lower it.")
    build = read_model(model, fixed, parameters.names)
    panel = observations.panel
    if both := sorted(set(panel.covariates) & {*build.fixed, *parameters.names}):
        raise ValueError(
            f"`{both[0]}` comes both from a column of the data and from `fixed`, `prior` or "
            "`draws`. Give it once."
        )
    prior = parameters.prior
    given = parameters.given
    datasets = observations.values[None]
    if prior:
        build = replace(build, hyperparameters=frozenset(prior.hyperparameters))
    if given:
        accepted = build.keywords() or given.columns
        candidates = [{k: v[0] for k, v in given.columns.items() if len(v) and k in accepted}]
    else:
        candidates = preparation.typical_values(prior) if prior else [{}]
    spec = with_integers_if_needed(ModelSpec.for_data(build, {}, panel, datasets), candidates[0])
    spec, notes = align_covariates(spec, candidates, datasets[0], observations.labels)
    if given:
        draws, unused = needed_draws(spec, given, datasets)
        parameters = replace(parameters, draws=draws)
        notes = notes + unused
        _check_draws_against_prior(parameters)
        candidates = [draw_at(draws, 0)]
    spec = preparation.prepare(spec, candidates, datasets)
    notes += [*fixed_array_notes(spec), *_covariate_notes(spec)]
    if "times" not in panel.covariates:
        times = build.fixed.get("times", getattr(spec.example, "times", None))
        notes += order_notes(None if times is None else np.asarray(times), "`times`")
    if condition_on and np.isnan(observations.values[panel.t < condition_on]).all():
        first = panel.t[~np.isnan(observations.values).all(axis=1)].min()
        notes.append(
            f"condition_on={condition_on} holds only empty rows, and so changes nothing. It "
            f"counts rows: condition_on={first + condition_on} starts from the first observation."
        )
    notes += uneven_time_notes(observations, spec)
    observations = with_kinds(observations, spec)
    spec = replace(
        spec,
        observed=observations.values,
        is_fitted=prior is not None,
        typical=tuple(candidates),
        condition_on=condition_on,
    )
    if condition_on and not is_state_space(spec.example):
        raise ValueError(
            "`condition_on` needs a state-space model. With no latent state, pass the first "
            "observations to the model through `fixed`, and leave them out of the data."
        )
    return Problem(spec, parameters, observations, [*observations.notes, *notes])


def _check_draws_against_prior(parameters: Parameters) -> None:
    prior = parameters.prior
    draws = parameters.draws
    if prior and set(prior.names) != set(draws):
        raise ValueError(
            f"`prior` has {sorted(prior.names)}, but `draws` has {sorted(draws)}. "
            "Give both the same parameters."
        )
    if prior and not parameters.maximum and count(draws) < 10 * prior.size:
        raise ValueError(f"`calibrate` needs at least {10 * prior.size} draws. Pass more.")


def _covariate_notes(spec: ModelSpec) -> list[str]:
    """Nothing comes before a first row, so a covariate such as a time gap may be missing there."""
    notes = []
    needed = spec.weighed & (spec.panel.t > 0)
    for name, values in spec.panel.covariates.items():
        if values.dtype.kind == "f" and spec.build.usage.mentions(name):
            rows = np.flatnonzero(~np.isfinite(values) & needed)
            if len(rows):
                notes.append(
                    f"The covariate `{name}` is missing at {spec.panel.describe(rows[0])}, beside "
                    "an observation. It reached the model as NaN, which fails any comparison."
                )
    return notes

"""What each observed component is: an angle, a category or a number."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.data import Observations
from ssm_dcc._laws.circular import TURN
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._model.dry_run import DryRow, dry_run, leading_to
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.model_class import is_state_space
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array

MOST_LEVELS = 6
"""Whole numbers that take no more values are spoken of as categories, whatever their law."""
ANGLE_ROUNDING = 0.01
LOWEST_ANGLES = {"angle": -np.pi, "positive angle": 0.0}
MEASURE_DRAWS = 200


def with_kinds(observations: Observations, spec: ModelSpec) -> Observations:
    """Angles are brought into (-pi, pi], where the model draws them."""
    values = observations.values.copy()
    notes = list(observations.notes)
    kinds = ["number"] * spec.n_components
    has_own_law = False
    measures: tuple[str, ...] = ()
    if is_state_space(spec.example):
        rows = leading_to(spec, [int(spec.gaps.sum(axis=1).argmin())])
        with np.errstate(all="ignore"):
            for dry in dry_run(Methods(spec, spec.theta), rows):
                with dry.emission() as law:
                    kinds = [law.kind(j) for j in range(spec.n_components)]
                    has_own_law |= any(isinstance(part, UserDefined) for part in law.walk())
            measures = _measures(dry, values)
    for j, column in enumerate(values.T):
        if kinds[j] == "angle":
            notes += _degree_notes(column, observations.names[j])
            kinds[j] = "positive angle" if _counts_from_zero(column) else "angle"
            outside = (column > np.pi) | (column <= -np.pi)
            column[outside] = np.pi - (np.pi - column[outside]) % TURN
        elif _looks_like_categories(column[~np.isnan(column)]):
            kinds[j] = "category"
    observations = replace(observations, kinds=tuple(kinds), measures=measures)
    return replace(observations, values=values, notes=notes, has_own_law=has_own_law)


def _measures(dry: DryRow, values: Array) -> tuple[str, ...]:
    """Whether PY gives each component densities, probabilities, or both, as at exact zeros.

    A value has a probability of its own if the CDF jumps there, or if a draw hits it.
    """
    dry = dry.only(np.arange(MEASURE_DRAWS) % dry.given.noise.n, Noise(MEASURE_DRAWS, stream(0)))
    drawn = np.full((1, values.shape[1]), np.nan)
    with suppress(ModelError):  # A likelihood needs no sampler.
        drawn = dry.observe(gaps=True)
    measures = []
    with suppress(ModelError), dry.emission() as law:
        for j, (column, draws) in enumerate(zip(values.T, drawn.T, strict=False)):
            seen = column[~np.isnan(column)]
            has_mass = np.isin(draws, seen).any()
            # A state that is seen exactly, or a wide law at rounded data, only looks discrete.
            is_continuous = (draws % 1 > 0).all() and not has_mass
            is_count = law.discrete or law.is_count(j)
            n_jumps = 0
            for side in (1, -1):  # A rare mass lies at an end, as a zero or a censored value does.
                y = values[np.nan_to_num(side * column, nan=-np.inf).argmax()]
                bounds = law.cdf(list(y), j)
                n_jumps += bounds is not None and bool(np.any(bounds[1] > bounds[0]))
            has_mass |= n_jumps > 0
            if is_continuous and (is_count or (n_jumps == 2 and not (seen % 1).any())):
                measures.append("densities")
            elif is_count or (has_mass and not (draws % 1).any()):
                measures.append("probabilities")
            else:
                measures.append("probabilities and densities" if has_mass else "densities")
    return tuple(measures)


def _looks_like_categories(seen: Array) -> bool:
    return len(np.unique(seen)) <= min(MOST_LEVELS, len(seen) / 3) and not (seen % 1).any()


def _counts_from_zero(angles: Array) -> bool:
    return bool((angles > np.pi + ANGLE_ROUNDING).any() and not (angles < 0).any())


def _degree_notes(angles: Array, name: str) -> list[str]:
    if not (np.abs(angles) > TURN + ANGLE_ROUNDING).any():
        return []
    return [
        f"The angles in `{name}` reach {np.nanmax(np.abs(angles)):.4g}, and were read as radians. "
        "If they are degrees, convert them with np.radians."
    ]


def as_given(values: Array, kinds: tuple[str, ...]) -> Array:
    """The values, with the angles in [0, 2 pi) if the user's were."""
    is_turned = np.array([kind == "positive angle" for kind in kinds])
    if not is_turned.any():
        return values
    with np.errstate(invalid="ignore"):
        return np.where(is_turned, values % TURN, values)

"""What the score tests work on. In each array the observed data set comes first."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ssm_dcc._diagnosis.candidate import Candidate
from ssm_dcc._diagnosis.change import fresh, identifier
from ssm_dcc._diagnosis.gains import widening
from ssm_dcc._engines.interface import LawScores
from ssm_dcc._types import Array
from ssm_dcc._validation.checks.covariates import Basis
from ssm_dcc._validation.residuals import TINY, inner

if TYPE_CHECKING:  # It needs `particles`, and the words of a saved result do not.
    from ssm_dcc._diagnosis.parent import Laws, Parent

Answer = TypeVar("Answer")
LEAST_INFORMATION = 1e-10
"""A row with under this share of a component's largest information has only rounding error."""
LARGEST_RESIDUAL = 1e6
"""The powers of a larger residual could overflow."""
DRAW_EDITS = "overdispersed", "rescaled", "heavy_tailed"
"""Those that suit each of a row's many small draws."""
CLIP = 3.0
"""In root mean squares. Clipping keeps a few outliers from passing for another fault."""
SAME_DIRECTION = 0.75
"""The least correlation of a component's noise with the score of its own linear predictor."""


@dataclass(frozen=True)
class LawNoise:
    """The smoothed noise of PX0, of PX or of PY. The arrays are (data set, component, row)."""

    name: str
    components: list[str]
    indices: list[int]
    """The components' positions in the law."""
    residuals: Array
    """The auxiliary residuals, which have unit variance under the model."""
    shares: Array
    """The share of the noise's variance that the data reveal, which weighs each row."""
    shifts: Array
    """The smoothed means of the noise, in units of its own standard deviation."""
    has_noise: bool
    is_normal: bool
    """Whether the residuals are about normal, as those of a finite chain's transitions are not."""
    category: int | None = None
    """If it is the noise of one observation's falling in this category."""

    @cached_property
    def mean_square(self) -> Array:
        """(data set, component)."""
        return inner(self.residuals**2, self.shares) / (self.shares.sum(axis=2) + TINY)

    @cached_property
    def scaled(self) -> Array:
        """The `shifts`, on each data set's own scale."""
        if not self.is_normal:
            return self.shifts
        return self.shifts / np.sqrt(self.mean_square + TINY)[..., None]

    def as_observed(self, scores: Array, information: Array) -> Array:
        """Simulated states lie elsewhere at a given time, and may show its noise far less."""
        return scores * widening(np.sqrt(information)) if self.is_normal else scores

    @cached_property
    def clipped(self) -> Array:
        """The same, without outliers."""
        scaled = self.residuals / np.sqrt(self.mean_square + TINY)[..., None]
        return np.clip(scaled, -CLIP, CLIP) * np.sqrt(self.shares)

    @cached_property
    def sizes(self) -> Array:
        """The scores for the logarithm of each row's variance, net of an overall change."""
        squares = self.clipped**2
        levels = squares.sum(axis=2) / (self.shares.sum(axis=2) + TINY)
        return squares - self.shares * levels[..., None]


def laws_from(
    name: str,
    components: tuple[str, ...],
    found: LawScores,
    is_sound: Array,
    counted: Array,
    is_normal: bool,
) -> list[LawNoise]:
    """One `LawNoise` for the components that have noise, and one for those that have none."""

    def arranged(values: Array) -> Array:
        own = values[is_sound, :, : len(components)]  # An earlier repair may have added more.
        return np.ascontiguousarray(np.where(counted, own, 0.0).swapaxes(1, 2))

    scores = arranged(found.scores)
    variances = np.nan_to_num(arranged(found.noise_variance))
    if found.information is None:
        information = np.broadcast_to((scores[1:] ** 2).mean(axis=0), scores.shape)
    else:
        information = np.nan_to_num(arranged(found.information))
    is_informed = information > LEAST_INFORMATION * np.abs(information).max(axis=2, keepdims=True)
    information = np.where(is_informed, information, 0.0)
    residuals = np.divide(
        scores, np.sqrt(information), out=np.zeros(scores.shape), where=is_informed
    )

    residuals = np.clip(residuals, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)

    has_noise = (variances[0] > 0).any(axis=1)
    shares = np.where(has_noise[:, None], information * variances, information)
    # Each data set gets the observed one's total, since a wild simulation would inflate the null.
    totals = shares.sum(axis=2, keepdims=True)
    wanted = np.where(has_noise[:, None], totals[0], is_informed[0].sum(axis=1, keepdims=True))
    shares *= np.divide(wanted, totals, out=np.zeros(totals.shape), where=totals > 0)

    shifts = residuals * np.sqrt(shares)
    if found.predictor_scores is not None:
        by_predictor = np.nan_to_num(found.predictor_scores[is_sound]).swapaxes(1, 2)
        for j, is_counted in enumerate(counted.T):
            shifts[:, j] = _as_predictor_shifts(shifts[:, j], by_predictor * is_counted)

    laws = []
    for is_noisy in (True, False):
        chosen = np.flatnonzero((has_noise == is_noisy) & (totals[0, :, 0] > 0))
        if len(chosen):
            names = [components[j] if len(components) > 1 else "" for j in chosen]
            arrays = residuals[:, chosen], shares[:, chosen], shifts[:, chosen]
            laws.append(LawNoise(name, names, chosen.tolist(), *arrays, is_noisy, is_normal))
    return laws


def of_category(name: str, index: int, category: int, values: Array, counted: Array) -> LawNoise:
    """Categories have no order, so each has a noise of its own. `values` is (data set, row)."""
    is_hit = (values == category) & counted
    share = is_hit[1:].sum() / max(counted.sum() * (len(values) - 1), 1)
    noise = ((is_hit - share) * counted / np.sqrt(share * (1 - share) + TINY))[:, None]
    shares = np.broadcast_to(1.0 * counted, noise.shape)
    return LawNoise("PY", [name], [index], noise, shares, noise, True, False, category)


def _as_predictor_shifts(shifts: Array, by_predictor: Array) -> Array:
    """The scores of the linear predictor that moves this component's mean, if one does.

    A user adds a term to a log rate, and not to a count's normal score. The two differ to second
    order, by which overdispersion would pass for a wrong mean.
    """
    lengths = np.sqrt(inner(shifts, shifts))[:, None]
    directions = by_predictor / np.sqrt(inner(by_predictor, by_predictor) + TINY)[..., None]
    correlations = np.median(inner(directions, shifts[:, None]) / (lengths + TINY), axis=0)
    k = np.abs(correlations).argmax()
    if abs(correlations[k]) < SAME_DIRECTION:
        return shifts
    return np.sign(correlations[k]) * directions[:, k] * lengths


@dataclass(frozen=True)
class Sample:
    laws: list[LawNoise]
    states: Array
    """(data set, column, row): the smoothed states, or a finite chain's probabilities."""
    observations: Array
    """(data set, component, row)."""
    scores: Array
    """(data set, direction): the scores of the fitted parameters."""
    t: Array
    times: Array
    """(row,): as the user knows them."""
    covariates: dict[str, Array]
    bases: list[Basis]
    n_counted: int
    """The number of observed rows that the BIC counts."""
    is_finite_state: bool
    parent: "Parent"
    """The user's model."""
    kept: tuple[Candidate, ...]
    """The repairs that have been made to it."""
    laws_at_hand: "Laws"
    """Its laws, with those repairs."""

    _answers: dict[Any, Any] = field(default_factory=dict)

    def once(self, question: Callable[["Sample"], Answer]) -> Answer:
        """For what does not depend on the law."""
        if question not in self._answers:
            self._answers[question] = question(self)
        return self._answers[question]

    @cached_property
    def is_panel(self) -> bool:
        return bool((self.t[1:] == 0).any())

    @property
    def may_add_states(self) -> bool:
        return self.parent.width > 0 and not any(kept.change.memory for kept in self.kept)

    @property
    def may_add_memory(self) -> bool:
        return self.may_add_states and self.is_finite_state

    def has_noise(self, name: str) -> bool:
        return any(law.name == name and law.has_noise for law in self.laws)

    def lagged(self, values: Array, lag: int) -> Array:
        """The values `lag` rows earlier in the same series, or zero. The last axis counts rows."""
        return np.roll(values, lag, axis=-1) * (self.t >= lag)

    def sums_by_time(self, values: Array) -> Array:
        """Over the series, where the last axis counts the rows."""
        order = np.argsort(self.t, kind="stable")
        starts = np.flatnonzero(np.diff(self.t[order], prepend=-1))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def sums_from(self, values: Array) -> Array:
        """From each row to the end of its series, for `values` (data set, row)."""
        later = np.pad(values[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])
        ends = np.append(np.flatnonzero(self.t == 0)[1:], len(self.t))
        return later[:, :-1] - later[:, ends[np.cumsum(self.t == 0) - 1]]

    @cached_property
    def decoded(self) -> Array:
        """(data set, row): a finite chain's most probable state."""
        return self.states.argmax(axis=1)

    def is_by_draws(self, law: str) -> bool:
        return law == "PX" and bool(self.parent.flows)

    def draw(self, index: int) -> int:
        return self.parent.flows[index].draw

    def width(self, law: str) -> int:
        """How many components the user's law has."""
        if law == "PY":
            return self.observations.shape[1]
        if self.is_by_draws(law):
            return len(self.parent.flows)
        return self.parent.n_labels or self.parent.width or self.states.shape[1]

    def takes(self, law: LawNoise, edit: str, j: int, **options: bool) -> bool:
        """Whether this function of `distributions` applies to the law's component `j`."""
        if law.category is not None or (law.name != "PY" and self.parent.n_labels):
            return edit == "shifted"
        if law.name == "PY" and self.laws_at_hand.is_users_own(law.indices[j]):
            return edit != "noisy"  # It must still compete for the blame, by a change by hand.
        if self.is_by_draws(law.name):
            draw = self.draw(law.indices[j])
            if edit == "shifted":
                return self.laws_at_hand.take(law.name, edit, None, draw=draw)
            return edit in DRAW_EDITS and self.laws_at_hand.take(law.name, edit, draw)
        is_whole = self.laws_at_hand.has_steps(law.name) and edit not in ("shifted", "noisy")
        return self.laws_at_hand.take(
            law.name, edit, None if is_whole else law.indices[j], **options
        )

    def has_log_link(self, law: str, index: int) -> bool:
        is_chain = law != "PY" and self.parent.n_labels > 0
        return is_chain or self.is_by_draws(law) or self.laws_at_hand.has_log_link(law, index)

    def values_of(self, law: LawNoise, j: int) -> Array:
        """(row,): the observed data's, or its smoothed states."""
        return (self.observations if law.name == "PY" else self.states)[0, law.indices[j]]

    def range_of(self, law: LawNoise, j: int) -> float:
        """That of the component's values, or zero if a shift is not in their units."""
        if self.has_log_link(law.name, law.indices[j]):
            return 0.0
        values = self.values_of(law, j)
        values = values[np.isfinite(values)]
        return float(np.ptp(values) or np.abs(values).max(initial=0.0))

    def fresh(self, name: str) -> str:
        """The name, with a number if the model has it already."""
        taken = self.parent.attributes.union(*(kept.change.names for kept in self.kept))
        return fresh(name, taken)

    def of_noise(self, law: LawNoise, name: str, group: list[int]) -> str:
        """A fresh name for a property that the noise of any law, or of one component, may have."""
        prefix = {"PX0": "initial_", "PX": "process_", "PY": ""}[law.name]
        return self.fresh(prefix + name + (self.suffix(law, group[0]) if len(group) == 1 else ""))

    @property
    def past(self) -> str:
        """The attribute that holds the earlier observations."""
        return self.fresh("y" if "y" not in self.parent.attributes else "observed")

    def suffix(self, law: LawNoise, j: int) -> str:
        """What tells a component's parameters from those of the others."""
        if law.category is not None:
            return f"{self.suffix(replace(law, category=None), j)}_category{law.category}"
        if self.width(law.name) == 1:
            return ""
        index = law.indices[j]
        if self.is_by_draws(law.name):
            return f"_draw{self.draw(index)}"
        names = law.components if law.name == "PY" else self.parent.state_names
        labels = [identifier(name) for name in names]
        position = j if law.name == "PY" else index
        if law.name != "PY" and self.parent.n_labels and not names:
            return f"_state{index}"
        is_telling = position < len(labels) == len(set(labels))
        return f"_{labels[position].removeprefix('column_') if is_telling else index}"

    def label(self, row: int) -> str:
        """A row's time, as a part of a name."""
        time = self.times[row]
        if time.dtype.kind == "M":
            return re.sub(r"\D", "_", str(np.datetime_as_string(time, unit="auto")))
        return str(int(time)) if time >= 0 and time == int(time) else f"t{self.t[row]}"

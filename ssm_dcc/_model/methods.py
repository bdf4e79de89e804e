"""Calls a model's own methods on real arrays."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._laws.base import Columns, Law
from ssm_dcc._laws.composites import Absent
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.noise import Noise, NoNoise, drawing_from
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._laws.vectors import Dirac
from ssm_dcc._model import roles
from ssm_dcc._model.model_errors import model_error_context, raise_invalid
from ssm_dcc._model.past import EarlierRows, reading_past
from ssm_dcc._model.roles import Arguments, Role
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream
from ssm_dcc._types import Array, Value

Guard = Callable[[Law, Arguments, Value], None]
"""Raises if a call's result is NaN, while the law is still at hand to say why."""
PROBE_SIZES = (64, 192)
FEW_PARTICLES = 16


def edits_state() -> UnsupportedError:
    return UnsupportedError("PY changes the state `x` in place", "Work on `x.copy()`.")


def method_name(role: Role, xp: Value) -> str:
    return "PX0" if role.method == "PX" and xp is None else role.method


def call_method(model: Any, name: str, t: Value, xp: Value, x: Value) -> Law:
    arguments = {"PX0": (), "PX": (t, xp), "PY": (t, xp, x)}[name]
    law = law_of(getattr(model, name)(*arguments))
    if name == "PX0" and isinstance(law, Dirac) and law.loc.ndim == 1 and len(law.loc) > 1:
        raise ModelError(
            "Dirac takes one number for each particle, not a vector. "
            "Write IndepProd(Dirac(a), Dirac(b), ...)."
        )
    return law


class Methods:
    """One model at one value of its parameters.

    A pure model draws no random numbers in PY itself, and changes nothing. An impure one gets a
    copy of its own, and as in `particles`, what its PY does to `x` stays done.
    """

    def __init__(
        self, spec: ModelSpec, theta: Theta, history: Array | None = None, is_pure: bool = False
    ) -> None:
        self.spec = spec
        self.theta = theta
        self.history = spec.history if history is None else history
        """The data set that `Past` reads."""
        self.is_pure = is_pure
        self.notes: list[str] = []
        self._latest: dict[int, Any] = {}
        """The model that was built last, under the number of its series."""
        self._singly: set[tuple[str, str]] = set()
        self._sound_sites: set[Any] = set()

    @cached_property
    def parameters(self) -> Array:
        return self.spec.parameters(self.theta)

    def model(self, row: int) -> Any:
        panel = self.spec.panel
        series = int(panel.series[row]) if panel.differs_by_series or not self.is_pure else 0
        if (model := self._latest.get(series)) is None:
            model = self.spec.model(self.theta, series)
            model = model if self.is_pure else self.spec.build.copy_of(model)
            self._latest.clear()
            self._latest[series] = model
        return model

    def reading(self, history: Array) -> "Methods":
        """The same model, with another data set for `Past`."""
        other = copy.copy(self)
        other.history = history
        return other

    def afresh(self, history: Array) -> "Methods":
        """As `reading`, on a new copy of the model. What has been learnt about it is shared."""
        other = self.reading(history)
        other._latest = {}
        return other

    def aside(self) -> "Methods":
        """Methods for an extra call, which must leave no mark on a model that changes itself."""
        other = copy.copy(self)
        other._latest = self._latest if self.is_pure else self.spec.build.copy_of(self._latest)
        return other

    def arguments(self, row: int, xp: Value, x: Value, y: Columns, noise: Noise) -> Arguments:
        """Nothing comes before the first row of a series, so `xp` is dropped there."""
        return Arguments(xp if self.spec.panel.t[row] else None, x, y, noise)

    @contextmanager
    def law(self, role: Role, row: int, given: Arguments) -> Iterator[Law]:
        """A law may call the user's code again, so use it within this context."""
        name = method_name(role, given.xp)
        model = self.model(row)
        panel = self.spec.panel
        # Copies, because a model may change its arguments in place.
        xp, x = (None if state is None else state.copy() for state in (given.xp, given.x))
        may_draw = not self.is_pure or (role.draws and name != "PY")
        past = self._reading_past(row) if self.spec.build.reads_past else nullcontext()
        with past, model_error_context(model, name, panel.describe(row)):
            with drawing_from(given.noise if may_draw else NoNoise(given.noise.n)):
                law = call_method(model, name, int(panel.t[row]), xp, x)
            if name == "PY" and x is not None and x.tobytes() != given.x.tobytes():
                if self.is_pure:
                    raise edits_state()
                given.x[...] = x
            with drawing_from(given.noise):
                yield law

    @contextmanager
    def _reading_past(self, row: int) -> Iterator[None]:
        start = row - self.spec.panel.t[row]
        reader = EarlierRows(self.history[start:row], self.spec.build.past_as_integers)
        try:
            with reading_past(reader):
                yield
        except ModelError as error:
            if not reader.met_a_gap or error.is_mistake:
                raise
            raise ModelError(
                f"{error} It read a missing value through Past, which gives NaN. Say what holds "
                "then, as in np.where(np.isnan(self.y[t - 1]), usual, self.y[t - 1])."
            ) from error.__cause__

    def _once(self, role: Role, row: int, given: Arguments, check: Guard | None) -> Array:
        with self.law(role, row, given) as law:
            values = role.compute(law, given)
            if check:
                check(law, given, values)
        return values

    def apply(self, role: Role, row: int, given: Arguments, check: Guard | None = None) -> Array:
        """A call that would give all the particles one shock is made for each in turn."""
        name = method_name(role, given.xp)
        n = given.noise.n
        if n == 1:
            return self._once(role, row, given, check)
        if (name, role.name) not in self._singly:
            is_emitting = role in (roles.EMIT, roles.EMISSION_RANK)
            given.noise.tally.clear()
            try:
                values = self._once(role, row, given, check)
                if not self._shares_draws(role, row, given):
                    return values
                if not is_emitting:
                    self.notes.append(
                        f"{name} draws one random number for all the particles, so it was called "
                        "for each particle in turn, which is very slow. Draw with size=len(x)."
                    )
            except ModelError:
                if not is_emitting:
                    raise  # But `particles` only ever asks PY's sampler for one draw.
            self._singly.add((name, role.name))
        alone = Noise(1, given.noise.rng)
        parts = (given.only(slice(i, i + 1), alone) for i in range(n))
        return np.concatenate([self._once(role, row, part, check) for part in parts])

    def _shares_draws(self, role: Role, row: int, given: Arguments) -> bool:
        """Whether some line draws as many random numbers for few particles as for many."""
        n = given.noise.n
        suspects = {site for site, k in given.noise.tally.items() if k % n or n < FEW_PARTICLES}
        suspects -= self._sound_sites
        if not suspects:
            return False
        tallies = []
        for size in PROBE_SIZES:
            noise = Noise(size, stream(0))
            self.aside()._once(role, row, given.only(np.arange(size) % n, noise), None)
            tallies.append(noise.tally)
        few, many = tallies
        self._sound_sites |= {site for site in suspects if few[site] != many[site]}
        return any(few[site] == many[site] > 0 for site in suspects)

    def move(self, row: int, xp: Array | None, noise: Noise, allow_nan: bool = False) -> Array:
        check = None if allow_nan else _check_state
        return self.apply(roles.DRAW_STATE, row, self.arguments(row, xp, None, (), noise), check)

    def observe(
        self, row: int, xp: Array | None, x: Array, noise: Noise, gaps: Any = False
    ) -> Array:
        """The model need not be defined at the `gaps`, where the draws are thrown away."""

        def check(law: Law, given: Arguments, y: Array) -> None:
            is_absent = any(isinstance(part, Absent) for part in law.walk())
            missing = np.isnan(as_matrix(y))
            if missing.shape[1] == np.size(gaps):
                missing &= ~np.asarray(gaps)
            if missing.any() and not is_absent:
                raise_invalid(law, "It drew an observation that is NaN")

        return as_matrix(self.apply(roles.EMIT, row, self.arguments(row, xp, x, (), noise), check))

    def log_potential(
        self, row: int, xp: Value, x: Array, y: Columns, noise: Noise, allow_nan: bool = False
    ) -> Array:
        check = None if allow_nan else _check_density
        return self.apply(roles.LOG_EMISSION, row, self.arguments(row, xp, x, y, noise), check)


def _check_state(law: Law, given: Arguments, x: Array) -> None:
    if np.isnan(as_matrix(x)).any():
        raise_invalid(law, "It drew a state that is NaN")


def _check_density(law: Law, given: Arguments, densities: Array) -> None:
    if np.isnan(densities).any():
        at = tuple(np.argwhere(np.isnan(densities))[0])
        seen = [float(np.broadcast_to(value, densities.shape)[at]) for value in given.y]
        advice = " A `logpdf` of your own must skip the components that are NaN."
        raise_invalid(
            law,
            f"Its log density is NaN for y={seen} and the state {given.x[at[-1]]}",
            advice if np.isnan(seen).any() else "",
        )

"""Calls a model's own methods on real arrays, and says where and why a call went wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from ssm_dcc._errors import ModelError, raised_by, user_line
from ssm_dcc._inputs.model import singular_advice, suggestion
from ssm_dcc._laws.base import Columns, Law, Noise
from ssm_dcc._laws.composites import Absent
from ssm_dcc._laws.layout import as_matrix
from ssm_dcc._laws.recognise import law_of
from ssm_dcc._laws.vectors import Dirac
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._types import Array, Value


@contextmanager
def blaming(model: Any, method: str, t: int | None = None) -> Iterator[None]:
    """Turns any failure into one message, with the user's line."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        when, line = "" if t is None else f" at t={t}", user_line(error)
        where = f"{type(model).__name__}.{method} failed{when}" + (f" ({line})" if line else "")
        raise ModelError(f"{where}: {_explain(model, error, t)}") from error


def _explain(model: Any, error: Exception, t: int | None) -> str:
    if isinstance(error, ModelError):
        return str(error)
    text = f"{type(error).__name__}: {error}".rstrip(".: ") + "."
    if isinstance(error, AttributeError) and type(error.obj) is type(model) and error.name:
        hint = suggestion(error.name, getattr(model, "__dict__", ()))
        hint = hint.replace("Did you mean", "Is it misspelt as")
        return f"It has no parameter `{error.name}`. Give it in `prior`, `draws` or `fixed`.{hint}"
    if isinstance(error, KeyError) and raised_by(error, "pandas"):
        return (
            f"{text} pandas reads a column by label, not by position. Pass a covariate with "
            "`.to_numpy()`, and give it a value for every time."
        )
    if isinstance(error, IndexError | KeyError) and t:
        return f"{text} If a covariate or `times` is too short, give it a value for every time."
    if isinstance(error, NotImplementedError):
        return f"{text} A model needs PX0, PX and PY, and a distribution `rvs` and `logpdf`."
    if "NoneType" in text:
        return f"{text} Is a parameter left without a value? Note that `xp` is None at t=0."
    return text + singular_advice(error)


class _EachParticle(Law):
    def __init__(self, parts: list[Law]) -> None:
        self.parts = parts

    def sample(self, noise: Noise) -> Value:
        return np.concatenate([part.sample(Noise(1, noise.rng)) for part in self.parts])

    def log_density(self, y: Columns) -> Value:
        rows = np.stack([np.broadcast_to(value, len(self.parts)) for value in y], axis=1)
        pairs = zip(self.parts, rows, strict=True)
        return np.concatenate([np.reshape(part.log_density(list(row)), 1) for part, row in pairs])


class Methods:
    """`singly` names the calls that would give all particles the same random numbers."""

    def __init__(self, model: Any, singly: frozenset[str] = frozenset()) -> None:
        self.model, self.singly = model, singly

    def after_call(self, x: Array | None, copy: Array | None) -> None:
        """PY got `copy` for the states `x`. Both are None after another method."""

    def _law(self, method: Callable[..., Any], t: Any, states: Any, n: int, singly: bool) -> Law:
        def call(part: slice) -> Law:
            # Copies, because a model may change its arguments in place.
            copies = [None if x is None else x[part].copy() for x in states]
            law = law_of(method(t, *copies) if copies else method())
            self.after_call(*((states[1][part], copies[1]) if len(states) == 2 else (None, None)))
            return law

        if singly and n > 1:
            return _EachParticle([call(slice(i, i + 1)) for i in range(n)])
        return call(slice(None))

    def transition(self, t: Any, xp: Array | None, n: int) -> Law:
        if xp is None:
            law = self._law(self.model.PX0, t, (), n, "PX0" in self.singly)
            if isinstance(law, Dirac) and law.loc.ndim == 1 and len(law.loc) > 1:
                raise ModelError(
                    "Dirac takes one number for each particle, not a vector. "
                    "Write IndepProd(Dirac(a), Dirac(b), ...)."
                )
            return law
        return self._law(self.model.PX, t, (xp,), n, "PX" in self.singly)

    def emission(self, t: Any, xp: Array | None, x: Array, sampling: bool = False) -> Law:
        singly = "PY" in self.singly or (sampling and "PY.rvs" in self.singly)
        return self._law(self.model.PY, t, (xp, x), len(x), singly)

    def move(self, t: int, xp: Array | None, noise: Noise) -> Array:
        with blaming(self.model, "PX0" if xp is None else "PX", t):
            law = self.transition(t, xp, noise.n)
            x = law.sample(noise)
            if np.isnan(as_matrix(x)).any():
                complain(law, "It drew a state that is NaN")
        return x

    def observe(self, t: int, xp: Array | None, x: Array, noise: Noise, gaps: Any = False) -> Array:
        """The model need not be defined at the `gaps`, where the draws are thrown away."""
        with blaming(self.model, "PY", t):
            law = self.emission(t, xp, x, sampling=True)
            y = as_matrix(law.sample(noise))
            if (np.isnan(y) & ~np.asarray(gaps)).any() and not any(
                isinstance(part, Absent) for part in law.walk()
            ):
                complain(law, "It drew an observation that is NaN")
        return y

    def weigh(self, t: int, xp: Array | None, x: Array, y: Columns) -> Array:
        with blaming(self.model, "PY", t):
            law = self.emission(t, xp, x)
            densities = law.log_density(y)
            shape = np.broadcast_shapes(np.shape(y[0]), (len(x),))
            densities = np.broadcast_to(densities, shape)
            if np.isnan(densities).any():
                at = tuple(np.argwhere(np.isnan(densities))[0])
                seen = [float(np.broadcast_to(value, shape)[at]) for value in y]
                advice = " A `logpdf` of your own must skip the components that are NaN."
                complain(
                    law,
                    f"Its log density is NaN for y={seen} and the state {x[at[-1]]}",
                    advice if np.isnan(seen).any() else "",
                )
        return densities

    def simulate(
        self, datasets: Array, start: int, x: Array | None, noise: Noise, gaps: Any = None
    ) -> None:
        """Fill `datasets` from time `start` on, where `x` holds the states just before."""
        for t in range(start, datasets.shape[1]):
            stop_if_cancelled()
            xp, x = x, self.move(t, x, noise)
            y = self.observe(t, xp, x, noise, gaps is not None and gaps[t])
            if y.shape[1] != datasets.shape[2] and not np.isnan(y).all():
                raise ModelError(
                    f"PY describes {y.shape[1]} components at t={t}, but the data have "
                    f"{datasets.shape[2]}. Keep the number fixed, and mark gaps with NaN."
                )
            datasets[:, t] = y


def complain(law: Law, symptom: str, advice: str = "") -> NoReturn:
    for problem in law.problems():
        raise ModelError(f"{problem}. Keep it in range, in the model or through the prior.")
    raise ModelError(f"{symptom}.{advice or ' Look for an overflow, or a root or log below zero.'}")

"""A model class: a function from parameter values to a model."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ssm_dcc._errors import ModelError, user_line
from ssm_dcc._inputs.containers import hides_gaps, is_pandas, with_nan_for_gaps
from ssm_dcc._inputs.draws import describe
from ssm_dcc._inspection.copying import Copier
from ssm_dcc._inspection.reach import Scope, walk

_SHAPES = (
    "A model needs the methods PX0, PX and PY, as a particles StateSpaceModel has, or else "
    "simulate(n_times, n_datasets, rng) and log_likelihoods(datasets)."
)


def is_state_space(model: Any) -> bool:
    return all(hasattr(model, method) for method in ("PX0", "PX", "PY"))


def is_model(model: Any) -> bool:
    return is_state_space(model) or (
        hasattr(model, "log_likelihoods") and hasattr(model, "simulate")
    )


def suggestion(name: str, known: Iterable[str]) -> str:
    by_lower = {word.lower(): word for word in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.65)
    return f" Did you mean `{by_lower[close[0]]}`?" if close else ""


def singular_advice(error: Exception) -> str:
    if "pos. definite" not in str(error):
        return ""
    return (
        " If some components have no noise of their own, return IndepProd(Dirac(loc=...), "
        "Normal(loc=..., scale=...), ...), with Dirac for each of those. If they share their "
        "noise, add a tiny variance to the diagonal."
    )


@dataclass(frozen=True)
class ModelClass:
    source: Any
    fixed: dict[str, Any]
    positional: tuple[Any, ...] = ()
    """pandas objects with one of these indexes are read by position."""

    def reached(self) -> list[tuple[Any, Any]]:
        return list(walk([self.source, self.fixed], Scope(self.source)))

    @cached_property
    def _readable(self) -> tuple[Any, dict[str, Any]]:
        """The source and `fixed`; copies of them, if some container must be read another way."""
        if self.positional or any(hides_gaps(value) for _, value in self.reached()):
            return Copier(Scope(self.source), self._convert)((self.source, self.fixed))
        return self.source, self.fixed

    def _convert(self, value: Any) -> Any:
        value = with_nan_for_gaps(value) if hides_gaps(value) else value
        if is_pandas(value, "Series", "DataFrame") and any(
            map(value.index.equals, self.positional)
        ):
            return value.reset_index(drop=True)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_readable"}

    @property
    def is_instance(self) -> bool:
        return not isinstance(self.source, type) and is_model(self.source)

    def __call__(self, **theta: Any) -> Any:
        if self.is_instance:
            return self._readable[0]
        try:
            model = self._readable[0](**self._accepted(), **theta)
        except Exception as error:
            line = user_line(error)
            where = f" ({line})" if line else ""
            given = f" from {describe(theta)}" if theta and not _is_recording(theta) else ""
            raise ModelError(
                f"The model could not be built{given}{where}: {type(error).__name__}: {error}."
                + singular_advice(error)
                + ("" if line else " Check the names and values in `prior`, `draws` and `fixed`.")
            ) from error
        if not is_model(model):
            raise TypeError(f"`model` built a {type(model).__name__}. {_SHAPES}")
        return model

    def _accepted(self) -> dict[str, Any]:
        """`times` also labels the plots, so a model need not take it."""
        if (
            "times" in self.fixed
            and (names := self.keywords()) is not None
            and "times" not in names
        ):
            return {name: value for name, value in self._readable[1].items() if name != "times"}
        return self._readable[1]

    def keywords(self) -> list[str] | None:
        """The names that the source takes, or None if it takes any."""
        return _keywords(self.source)

    def hint(self, name: str, given: Iterable[str]) -> str:
        """A keyword that has no value yet, and that `name` may be a misspelling of."""
        return suggestion(name, set(self.keywords() or ()) - {*given, *self.fixed})


def _is_recording(theta: dict[str, Any]) -> bool:
    return any(hasattr(value, "codes") for value in theta.values())


def _keywords(source: Callable[..., Any]) -> list[str] | None:
    try:
        parameters = inspect.signature(source).parameters.values()
    except (TypeError, ValueError):
        return None
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
    return None if takes_any else [parameter.name for parameter in parameters]


def read_model(model: Any, fixed: Any = None, varying: Iterable[str] = ()) -> ModelClass:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"`fixed` must be a dict from name to value, not {type(fixed).__name__}.")
    built, varying = ModelClass(model, dict(fixed or {})), list(varying)
    if built.is_instance and (varying or set(built.fixed) - {"times"}):
        raise TypeError(
            f"`model` is an instance, so its parameters are already set. Pass the class "
            f"{type(model).__name__} to use `prior`, `draws` or `fixed`."
        )
    if not built.is_instance and not callable(model):
        raise TypeError(f"`model` is a {type(model).__name__}. {_SHAPES}")
    if both := sorted(set(varying) & set(built.fixed)):
        raise ValueError(f"`{both[0]}` is both fixed and drawn. Remove it from one of the two.")
    return built

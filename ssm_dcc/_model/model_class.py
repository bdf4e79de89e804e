"""A model class: a function from parameter values to a model."""

import copy
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from ssm_dcc._errors import ModelError, suggestion, user_line
from ssm_dcc._inputs.containers import hides_gaps, is_pandas, with_nan_for_gaps
from ssm_dcc._inputs.draws import Theta, describe
from ssm_dcc._inspection.bytecode import Usage
from ssm_dcc._inspection.copying import Copier
from ssm_dcc._inspection.reach import GENERATORS, Scope, walk
from ssm_dcc._laws.noise import drawing_from
from ssm_dcc._model.model_errors import singular_advice
from ssm_dcc._model.past import Past
from ssm_dcc._model.private_random import SetUpNoise, private_generator
from ssm_dcc._model.sandbox import SANDBOX, Sandbox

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


@dataclass(frozen=True)
class ModelClass:
    """Builds models from a private copy of the user's code and data, which it never changes."""

    source: Any
    fixed: dict[str, Any]
    positional: tuple[Any, ...] = ()
    """pandas objects with one of these indexes are read by position."""
    past_as_integers: bool = False
    """Whether the model uses its earlier observations as indices."""
    hyperparameters: frozenset[str] = frozenset()
    """Other priors depend on these, so the model need not take them."""
    replaced: tuple[tuple[Any, Any], ...] = ()
    """Pairs of an array that the model holds, and the one to put in its place."""

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.source)

    @cached_property
    def reached(self) -> list[tuple[Any, Any]]:
        return list(walk([self.source, self.fixed], self.scope))

    @cached_property
    def usage(self) -> Usage:
        return Usage([value for _, value in self.reached])

    @cached_property
    def reads_past(self) -> bool:
        """A constructor may make the `Past` itself."""
        is_held = any(value is Past or isinstance(value, Past) for _, value in self.reached)
        return is_held or self.usage.mentions("Past")

    def copied_into(self, sandbox: Sandbox) -> tuple[Any, dict[str, Any]]:
        def substitute(value: Any) -> Any:
            return sandbox.substitute(self._readable(value))

        return Copier(self.scope, substitute, sandbox.builtins)((self.source, self.fixed))

    @cached_property
    def _private(self) -> tuple[Any, dict[str, Any]]:
        return self.copied_into(SANDBOX)

    def start_afresh(self) -> None:
        """Discards the private copy, after it has changed itself."""
        vars(self).pop("_private", None)

    def _readable(self, value: Any) -> Any:
        value = next((new for old, new in self.replaced if old is value), value)
        value = with_nan_for_gaps(value) if hides_gaps(value) else value
        is_labelled = is_pandas(value, "Series", "DataFrame")
        if is_labelled and any(map(value.index.equals, self.positional)):
            return value.reset_index(drop=True)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def is_instance(self) -> bool:
        return not isinstance(self.source, type) and is_model(self.source)

    def __call__(self, theta: Theta, covariates: dict[str, Any] | None = None) -> Any:
        try:
            model = self.assemble(*self._private, theta, covariates or {})
        except Exception as error:
            line = user_line(error)
            where = f" ({line})" if line else ""
            given = f" from {describe(theta)}" if theta else ""
            raise ModelError(
                f"The model could not be built{given}{where}: {type(error).__name__}: {error}."
                + singular_advice(error)
                + ("" if line else " Check the names and values in `prior`, `draws` and `fixed`.")
            ) from error
        if not is_model(model):
            raise TypeError(f"`model` built a {type(model).__name__}. {_SHAPES}")
        return model

    def assemble(
        self, source: Any, fixed: dict[str, Any], theta: Theta, covariates: dict[str, Any]
    ) -> Any:
        """Builds the model from a copy of the source and of `fixed`."""
        if self.is_instance:
            model = copy.copy(source) if covariates else source
            for name, values in covariates.items():
                object.__setattr__(model, name, values)
            return model
        # `times` also labels the plots, and a covariate may be there for the checks alone.
        given = fixed | covariates | theta
        names = self.keywords()
        optional = {"times", *covariates, *self.hyperparameters}
        optional = set() if names is None else optional - set(names)
        with drawing_from(SetUpNoise()):
            model = source(**{k: v for k, v in given.items() if k not in optional})
        for name, value in getattr(model, "__dict__", {}).items():
            if isinstance(value, GENERATORS):
                vars(model)[name] = private_generator(value)
        return model

    def copy_of(self, model: Any) -> Any:
        """A copy of the model with data of its own, but the same code."""
        return Copier(self.scope, lambda value: value, None)(model)

    def keywords(self) -> list[str] | None:
        """The names that the source takes, or None if it takes any."""
        return self._keywords

    @cached_property
    def _keywords(self) -> list[str] | None:
        try:
            parameters = inspect.signature(self.source).parameters.values()
        except (TypeError, ValueError):
            return None
        takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
        return None if takes_any else [parameter.name for parameter in parameters]

    def hint(self, name: str, given: Iterable[str]) -> str:
        """A keyword that has no value yet, and that `name` may be a misspelling of."""
        return suggestion(name, set(self.keywords() or ()) - {*given, *self.fixed})


def read_model(model: Any, fixed: Any = None, varying: Iterable[str] = ()) -> ModelClass:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"`fixed` must be a dict from name to value, not {type(fixed).__name__}.")
    built = ModelClass(model, dict(fixed or {}))
    varying = list(varying)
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

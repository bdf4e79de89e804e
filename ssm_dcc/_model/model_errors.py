"""Says where and why a call of the user's model went wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from ssm_dcc._errors import (
    ModelError,
    NoCdfError,
    OutOfRangeError,
    UnsupportedError,
    raised_by,
    suggestion,
    user_line,
)
from ssm_dcc._laws.base import FiniteProblem, Law

RANGE_ADVICE = " Keep it in range, in the model or through the prior."
NAMES_OF_DATA = ("data", "y", "obs", "observations")


def singular_advice(error: Exception) -> str:
    if "pos. definite" not in str(error):
        return ""
    return (
        " If some components have no noise of their own, return IndepProd(Dirac(loc=...), "
        "Normal(loc=..., scale=...), ...), with Dirac for each of those. If they share their "
        "noise, add a tiny variance to the diagonal."
    )


@contextmanager
def model_error_context(model: Any, method: str, when: str = "") -> Iterator[None]:
    """Turns any failure of the user's code into one message, with their line."""
    try:
        yield
    except (MemoryError, NoCdfError, UnsupportedError):
        raise
    except Exception as error:
        where = f"{type(model).__name__}.{method} failed"
        line = user_line(error)
        where += (f" at {when}" if when else "") + (f" ({line})" if line else "")
        raise ModelError(f"{where}: {_explain(model, error, when)}") from error


@contextmanager
def skipping_undefined() -> Iterator[None]:
    """Passes over parameters at which the model is not defined, but not a mistake in its code."""
    try:
        yield
    except ModelError as error:
        if error.is_mistake:
            raise


def _explain(model: Any, error: Exception, when: str) -> str:
    if isinstance(error, ModelError):
        return str(error)
    text = f"{type(error).__name__}: {error}".rstrip(".: ") + "."
    if isinstance(error, AttributeError) and type(error.obj) is type(model) and error.name:
        hint = suggestion(error.name, getattr(model, "__dict__", ()))
        hint = hint.replace("Did you mean", "Is it misspelt as")
        hint += " The names must match, so rename one of them." if hint else ""
        if error.name in NAMES_OF_DATA:
            return (
                f"It has no attribute `{error.name}`. To read earlier observations, give the class "
                f"`{error.name} = ssm_dcc.Past()`, so that each simulated series reads its own."
            )
        or_time = " or `time`" if error.name == "times" else ""
        return (
            f"It has no parameter `{error.name}`. Give it in `prior`, `draws` or `fixed`, or name "
            f"its column in `covariates`{or_time}.{hint}"
        )
    if isinstance(error, KeyError) and raised_by(error, "pandas"):
        return (
            f"{text} pandas reads a column by label, not by position. Pass a covariate with "
            "`.to_numpy()`, and give it a value for every time."
        )
    if isinstance(error, IndexError | KeyError) and when not in ("", "t=0"):
        return f"{text} If a covariate or `times` is too short, give it a value for every time."
    if isinstance(error, NotImplementedError):
        return f"{text} A model needs PX0, PX and PY, and a distribution `rvs` and `logpdf`."
    if "NoneType" in text:
        return f"{text} Is a parameter left without a value? Note that `xp` is None at t=0."
    return text + singular_advice(error)


def raise_invalid(law: Law, symptom: str, advice: str = "") -> NoReturn:
    problem = next(law.problems(), None)
    if problem:
        kind = OutOfRangeError if isinstance(problem, FiniteProblem) else ModelError
        raise kind(f"{problem}.{RANGE_ADVICE}")
    raise ModelError(f"{symptom}.{advice or ' Look for an overflow, or a root or log below zero.'}")

"""Could my state-space model have produced my data?

The Data Consistency Criterion of Lindholm, Zachariah, Stoica and Schön (2019), for `particles`
models. Start with `validate`.
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

from ssm_dcc import _dependencies
from ssm_dcc._version import VERSION as _VERSION

__version__ = _VERSION
_dependencies.warn_without_particles()
__all__ = [
    "Maximum",
    "ModelError",
    "Past",
    "Posterior",
    "Repaired",
    "Result",
    "compare",
    "distributions",
    "fit",
    "kernel_source",
    "load",
    "log_likelihoods",
    "maximum_likelihood",
    "read_table",
    "repair",
    "simulate",
    "validate",
]

if _typing.TYPE_CHECKING:
    from ssm_dcc import distributions
    from ssm_dcc._api.compare import compare
    from ssm_dcc._api.fit import fit
    from ssm_dcc._api.kernel_source import kernel_source
    from ssm_dcc._api.log_likelihoods import log_likelihoods
    from ssm_dcc._api.maximum_likelihood import maximum_likelihood
    from ssm_dcc._api.read_table import read_table
    from ssm_dcc._api.repair import repair
    from ssm_dcc._api.simulate import simulate
    from ssm_dcc._api.validate import validate
    from ssm_dcc._errors import ModelError
    from ssm_dcc._model.past import Past
    from ssm_dcc._output.maximum import Maximum
    from ssm_dcc._output.public import Posterior, Result, load
    from ssm_dcc._output.repaired import Repaired

_HOMES = {
    "Maximum": "_output.maximum",
    "ModelError": "_errors",
    "Past": "_model.past",
    "Posterior": "_output.public",
    "Repaired": "_output.repaired",
    "Result": "_output.public",
    "compare": "_api.compare",
    "fit": "_api.fit",
    "kernel_source": "_api.kernel_source",
    "load": "_output.public",
    "log_likelihoods": "_api.log_likelihoods",
    "maximum_likelihood": "_api.maximum_likelihood",
    "read_table": "_api.read_table",
    "repair": "_api.repair",
    "simulate": "_api.simulate",
    "validate": "_api.validate",
}
_WITHOUT_PARTICLES = ("ModelError", "Past", "Posterior", "Result", "compare", "load", "read_table")


def _import_on_first_use(name: str) -> _typing.Any:
    """The command line's help need not wait for Numba."""
    if name not in __all__:
        raise AttributeError(
            f"module 'ssm_dcc' has no attribute {name!r}", name=name, obj=_sys.modules[__name__]
        )
    if name not in _WITHOUT_PARTICLES:
        _dependencies.require_particles()
    if name == "distributions":
        return _importlib.import_module("ssm_dcc.distributions")
    return getattr(_importlib.import_module(f"ssm_dcc.{_HOMES[name]}"), name)


if not _typing.TYPE_CHECKING:  # A type checker would take it to allow every name.
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""`kernel_source`."""

from typing import Any

from ssm_dcc._engines.particle.compiled import ParticleProgram
from ssm_dcc._inputs.options import whole_number
from ssm_dcc._model.model_class import is_state_space, read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.tracebacks import with_short_traceback
from ssm_dcc._setup.preparation import check_names, shaped_by_model
from ssm_dcc._tracing.programs import Programs, Traces


@with_short_traceback
def kernel_source(model: Any, n_times: int) -> str:
    """Show the Numba source that the compiled engine generates for one model.

    Parameters
    ----------
    model
        A state-space model with values for all its parameters.
    n_times
        The length of the series, since a model may take different forms over time.

    Returns
    -------
    str
        The source of each step of the filter.

    Raises
    ------
    ValueError
        If the model cannot be compiled. It gives the reason and the line.

    Examples
    --------
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> "def transition(" in ssm_dcc.kernel_source(LinearGauss(), 10)
    True
    """
    spec = ModelSpec.for_shape(read_model(model), whole_number("n_times", n_times, 1), 1)
    if not is_state_space(spec.example):
        raise ValueError("A model with no latent state has no kernel: its own methods run.")
    spec = shaped_by_model(spec)
    check_names(spec)
    return Programs(Traces(spec), ParticleProgram).first.source

"""`kernel_source`."""

from typing import Any

from ssm_dcc._engines.particle.compiled import ParticleProgram
from ssm_dcc._inputs.options import whole_number
from ssm_dcc._model.model_class import is_state_space, read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._setup.preparation import check_names, shaped_by_model
from ssm_dcc._tracing.programs import Programs, Traces


def kernel_source(model: Any, n_times: int) -> str:
    """The Numba source that the compiled engine generates for one model.

    Raises `ValueError`, with the reason and the line, if the model cannot be compiled.
    """
    spec = ModelSpec.for_shape(read_model(model), whole_number("n_times", n_times, 1), 1)
    if not is_state_space(spec.example):
        raise ValueError("A model with no latent state has no kernel: its own methods run.")
    spec = shaped_by_model(spec)
    check_names(spec)
    return Programs(Traces(spec), ParticleProgram).first.source

"""Digests of what a run depends on, by which a checkpoint knows its own run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ssm_dcc._inspection.fingerprint import fingerprint
from ssm_dcc._model.dry_run import behaves_alike, behaviour_of
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._setup.parameters import Parameters
from ssm_dcc._types import Array
from ssm_dcc._version import VERSION


@dataclass(frozen=True)
class _Behaviour:
    summary: Array


def open_checkpoint(
    path: Path, spec: ModelSpec, data: Array, parameters: Parameters, settings: Any
) -> Checkpoint:
    build = spec.build
    panel = spec.panel
    prior = parameters.prior.source if parameters.prior else {}
    identity = {
        "data": fingerprint([data, panel.bounds, panel.covariates, panel.names], build.scope),
        "model": fingerprint([build.source, dict(sorted(build.fixed.items()))], build.scope),
        "prior or draws": fingerprint([prior, parameters.draws], build.scope),
        "settings or seed": fingerprint(settings, build.scope),
        "version of ssm_dcc": VERSION,
    }
    checkpoint = Checkpoint(path, identity)
    # A fingerprint cannot see a library, a file or the environment, but their effect shows.
    now = behaviour_of(spec, spec.theta, data)
    if stored := checkpoint.get("behaviour", _Behaviour):
        if not behaves_alike(stored.summary, now):
            raise checkpoint.refusal("model, which now gives other numbers")
    elif now is not None and behaves_alike(now, behaviour_of(spec, spec.theta, data)):
        checkpoint.put("behaviour", _Behaviour(now))
    return checkpoint

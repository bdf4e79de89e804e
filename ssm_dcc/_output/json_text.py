"""A result as strict JSON, under the names of its attributes."""

import json
import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ssm_dcc._results.result import ResultData


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.name[0] != "_"}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # JSON has no NaN and no infinity.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: ResultData) -> str:
    return json.dumps({"pfa": result.pfa, "pfa_u": result.pfa_u, **_plain(result)}, allow_nan=False)

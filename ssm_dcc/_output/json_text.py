"""A result as strict JSON, under the names of its attributes."""

import json
import math
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ssm_dcc._output.repairs import repair_columns
from ssm_dcc._output.series_table import series_columns
from ssm_dcc._output.storage import storable_names
from ssm_dcc._output.verdict import judge
from ssm_dcc._results.fit_summary import ESTIMATE_COLUMNS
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
    return json.dumps(_attributes(result), allow_nan=False)


def repair_as_json(repaired: Any) -> str:
    parts = {"source": repaired.source, "notes": repaired.notes}
    parts |= {
        "steps": repaired._columns(repaired._found.steps),
        "tried": repaired._columns(repaired._found.tried),
    }
    results = {"result": _attributes(repaired.result), "original": _attributes(repaired.original)}
    return json.dumps(_plain(parts) | results, allow_nan=False)


def _attributes(result: ResultData) -> dict[str, Any]:
    names, columns = series_columns(result)
    derived = {name: getattr(result, name) for name in ("pfa", "pfa_u", "log_likelihood", "blame")}
    derived["repairs"] = repair_columns(result)
    derived["estimates"] = result._fit and {
        "name": result._fit.names,
        **dict(zip(ESTIMATE_COLUMNS, result._fit.estimates.T, strict=True)),
    }
    derived["verdict"] = judge(result).headline
    derived["by_series"] = {"name": storable_names(names), **columns}
    attributes = _plain(replace(result, paths=None, forecast_paths=None))
    del attributes["paths"], attributes["forecast_paths"]  # They would be nearly all of the text.
    return _plain(derived) | attributes

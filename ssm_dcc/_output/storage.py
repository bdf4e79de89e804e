"""Saves and loads results. docs/files.md describes the format, which later releases must open."""

import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ssm_dcc._results.diagnosis import Diagnosis, Repair
from ssm_dcc._results.display import Display, SeriesTable
from ssm_dcc._results.fit_summary import FitSummary, PosteriorData
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._results.result import CheckResult, ResultData
from ssm_dcc._results.row_labels import RowLabels
from ssm_dcc._runtime.archive import not_ours, read_archive, write_archive
from ssm_dcc._runtime.files import writable_path
from ssm_dcc._types import Array

FORMAT = 4
MALFORMED = (LookupError, TypeError, ValueError, AttributeError)
_IN_HEADER = (
    "p_value",
    "p_value_kind",
    "p_value_standard_error",
    "standard_error",
    "engine",
    "settings",
    "versions",
    "log_likelihood_standard_error",
)
_DISPLAY_IN_HEADER = {
    **{name: name for name in ("kinds", "state_names", "has_informative_design", "is_adjusted")},
    **{name: name for name in ("forecast_share", "state_labels", "angle_states", "measures")},
    "is_finite_state": "is_chain",
}
"""Fields of `Display`, and their names in the file's header."""
_FIT_IN_HEADER = ("n_parameters", "names", "on_boundary", "not_identified", "leaves_out_held_rows")
_POSTERIOR_IN_HEADER = ("acceptance_rate", "engine", "n_particles")
_POSTERIOR_NAMED = ("draws", "ess", "r_hat")
_OLD_KEYS = {"display.mean_z": "display.usual_z", "display.p_values": "display.evidence"}
"""The arrays that a file holds under another name than their field's."""
_OLD_OPENINGS = {
    "FAILED_FIT": "The fit failed. ",
    "POOR_FILTER": "The filter was too poor to have seen a fault. ",
    "START_EXPLAINS": "The start alone explains this rejection. ",
}
"""In a file with no `note_kinds`, only these first words tell a note's kind."""


def _array_keys(kind: Any, prefix: str) -> dict[str, str]:
    """The fields of a record that are arrays, and their keys in the file."""
    names = [field.name for field in fields(kind) if field.type in (Array, Array | None)]
    return {name: _OLD_KEYS.get(prefix + name, prefix + name) for name in names}


def _arrays_of(record: Any, prefix: str) -> dict[str, Array]:
    arrays = {key: getattr(record, name) for name, key in _array_keys(record, prefix).items()}
    return {key: values for key, values in arrays.items() if values is not None}


def _arrays_for(kind: Any, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: arrays[key] for name, key in _array_keys(kind, prefix).items() if key in arrays}


def _numbered(prefix: str, named: dict[str, Any]) -> dict[str, Any]:
    """A user's names stay in the header: they need not be valid in a zip file."""
    return {f"{prefix}.{k}": value for k, value in enumerate(named.values())}


def _named(prefix: str, names: list[str], arrays: dict[str, Array]) -> dict[str, Any]:
    values = (arrays[f"{prefix}.{k}"] for k in range(len(names)))
    return {name: v if v.ndim else v.item() for name, v in zip(names, values, strict=True)}


def storable_names(names: list[Any]) -> list[Any]:
    """Numbers stay numbers. Any other name becomes text."""
    plain = (name.item() if isinstance(name, np.number) else name for name in names)
    return [name if isinstance(name, int | float) else str(name) for name in plain]


def _stored_notes(notes: list[str]) -> dict[str, Any]:
    kinds = [[note.kind.name, note.detail] if isinstance(note, Note) else None for note in notes]
    return {"notes": notes, "note_kinds": kinds}


def _notes(header: Any) -> list[str]:
    texts = header["notes"]
    kinds = header["note_kinds"] if "note_kinds" in header else map(_kind_by_opening, texts)
    pairs = zip(texts, kinds, strict=True)
    return [Note(NoteKind[kind[0]], kind[1]) if kind else text for text, kind in pairs]


def _kind_by_opening(text: str) -> tuple[str, str] | None:
    for kind, opening in _OLD_OPENINGS.items():
        if text.startswith(opening):
            return kind, text.removeprefix(opening)
    return None


def save(result: ResultData, path: str | os.PathLike[str]) -> None:
    target = writable_path(path, "result")
    display = result._display
    header: dict[str, Any] = {name: getattr(result, name) for name in _IN_HEADER} | {
        "checks": {name: asdict(check) for name, check in result.checks.items()},
        **_stored_notes(result.notes),
        "components": display.names,
        "parameters": list(result.draws),
        "posterior": None,
        "series": None,
        "covariates": list(display.covariates),
        "display": {key: getattr(display, name) for name, key in _DISPLAY_IN_HEADER.items()},
    }
    arrays = _arrays_of(result, "") | _numbered("draws", result.draws)
    arrays |= _arrays_of(display, "display.")
    arrays |= _numbered("covariates", display.covariates)
    if diagnosis := result._diagnosis:
        header["diagnosis"] = asdict(replace(diagnosis, noise={}))
        arrays |= {f"noise.{law}": values for law, values in diagnosis.noise.items()}
    if fit := result._fit:
        header["fit"] = {name: getattr(fit, name) for name in _FIT_IN_HEADER}
        header["fit"]["parameters"] = list(fit.draws)
        arrays |= _arrays_of(fit, "fit.") | _numbered("fit.draws", fit.draws)
    for part, labels in {"labels": result._labels, "dates": display.dates}.items():
        if labels:
            header[part] = {"names": labels.names, "dtypes": labels.dtypes}
            arrays |= {f"{part}.{k}": values for k, values in enumerate(labels.values)}
    if series := display.series:
        header["series"] = {"names": storable_names(series.names), "by": series.by}
        arrays |= _arrays_of(series, "series.")
    if posterior := result.posterior:
        header["posterior"] = {name: getattr(posterior, name) for name in _POSTERIOR_IN_HEADER}
        header["posterior"] |= _stored_notes(posterior.notes)
        header["posterior"]["parameters"] = list(posterior.draws)
        header["posterior"]["periods"] = posterior._periods
        arrays["posterior.chain"] = posterior._chain
        if posterior._estimates is not None:
            arrays["posterior.estimates"] = posterior._estimates
        for part in _POSTERIOR_NAMED:
            arrays |= _numbered(f"posterior.{part}", getattr(posterior, part))
    write_archive(target, "result", FORMAT, header, arrays)


def _posterior(header: Any, arrays: dict[str, Any]) -> PosteriorData:
    names = header["parameters"]
    named: Any = {part: _named(f"posterior.{part}", names, arrays) for part in _POSTERIOR_NAMED}
    return PosteriorData(
        **named,
        **{name: header[name] for name in _POSTERIOR_IN_HEADER},
        notes=_notes(header),
        _chain=arrays["posterior.chain"],
        _periods=header.get("periods", {}),
        _estimates=arrays.get("posterior.estimates"),
    )


def _display(header: Any, arrays: dict[str, Any]) -> Display:
    found = _arrays_for(Display, "display.", arrays)
    for name, key in _DISPLAY_IN_HEADER.items():
        if key in header["display"]:
            value = header["display"][key]
            found[name] = tuple(value) if isinstance(value, list) else value
    found["covariates"] = _named("covariates", header.get("covariates", []), arrays)
    found["dates"] = _labels("dates", header, arrays)
    if series := header["series"]:
        found["series"] = SeriesTable(**series, **_arrays_for(SeriesTable, "series.", arrays))
    return Display(names=tuple(header["components"]), **found)


def _diagnosis(header: Any, arrays: dict[str, Any]) -> Diagnosis:
    repairs = tuple(Repair(**r | {"rows": tuple(r["rows"])}) for r in header["repairs"])
    noise = {law: arrays[f"noise.{law}"] for law in header["noise_names"]}
    return Diagnosis(**header | {"repairs": repairs, "noise": noise})


def _fit(header: Any, arrays: dict[str, Any]) -> FitSummary:
    return FitSummary(
        **{name: header[name] for name in _FIT_IN_HEADER if name in header},
        **_arrays_for(FitSummary, "fit.", arrays),
        draws=_named("fit.draws", header["parameters"], arrays),
    )


def _labels(part: str, header: Any, arrays: dict[str, Any]) -> RowLabels | None:
    if part not in header:
        return None
    values = [arrays[f"{part}.{k}"] for k in range(len(header[part]["names"]))]
    return RowLabels(header[part]["names"], values, header[part]["dtypes"])


def _from_format_1(header: Any, arrays: dict[str, Any]) -> None:
    """Upgrades format 1, which held one series, and no states."""
    header |= {"series": None, "display": {"kinds": ["number"] * len(header["components"])}}
    arrays["display.order"] = np.arange(len(arrays["display.z"]))
    arrays["display.usual_z"] = arrays["display.z_band"][1]
    arrays["display.shown"] = np.zeros(1, int)


def _from_format_2(header: Any) -> None:
    """Upgrades format 2, which had no filter error, and no informative design but an ending."""
    header["log_likelihood_standard_error"] = None
    header["display"]["has_informative_design"] = header["display"].pop("ends_informatively", False)


def read(path: Path) -> ResultData:
    header, arrays = read_archive(path, "result", FORMAT)
    try:
        if "display" not in header:
            _from_format_1(header, arrays)
        if "log_likelihood_standard_error" not in header:
            _from_format_2(header)
        checks = header["checks"].items()
        return ResultData(
            **{name: header[name] for name in _IN_HEADER},
            **_arrays_for(ResultData, "", {"states": None} | arrays),
            checks={name: CheckResult(**c | {"usual": tuple(c["usual"])}) for name, c in checks},
            notes=_notes(header),
            draws=_named("draws", header["parameters"], arrays),
            posterior=header["posterior"] and _posterior(header["posterior"], arrays),
            _display=_display(header, arrays),
            _diagnosis=_diagnosis(header["diagnosis"], arrays) if "diagnosis" in header else None,
            _fit=_fit(header["fit"], arrays) if "fit" in header else None,
            _labels=_labels("labels", header, arrays),
        )
    except MALFORMED as error:
        raise not_ours(path, "result") from error

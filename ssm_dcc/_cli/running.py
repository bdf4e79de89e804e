"""Calls `validate` or `repair` with the command line's options, and writes its outputs."""

import ast
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from ssm_dcc._api.repair import repair
from ssm_dcc._api.validate import validate
from ssm_dcc._cli import repaired_file
from ssm_dcc._cli.arguments import COUNTS, in_flags
from ssm_dcc._cli.table_data import TableData, read_data
from ssm_dcc._errors import ModelError, WidthError
from ssm_dcc._fitting.target import METHODS
from ssm_dcc._model.model_class import ModelClass
from ssm_dcc._model.model_file import read_model_file, split_name
from ssm_dcc._output.json_text import as_json, repair_as_json
from ssm_dcc._output.spreadsheet import write_table
from ssm_dcc._output.verdict import as_text
from ssm_dcc._runtime.files import writable_path
from ssm_dcc._tables.cells import name_key
from ssm_dcc._tables.table import Table

CONNECT_SECONDS = 10
_WORDS = {"true": True, "false": False, "none": None, "inf": np.inf, "nan": np.nan}


def _check_outputs(args: Namespace) -> None:
    inputs = {"model": split_name(args.model)[0], "data": args.data, "draws": args.draws}
    taken = {Path(path).expanduser().resolve(): role for role, path in inputs.items() if path}
    for role, path in {
        "report": args.report,
        "result": args.save,
        "table": args.table,
        "checkpoint": args.checkpoint,
        "output": getattr(args, "output", None),
    }.items():
        if path is not None:
            other = taken.setdefault(writable_path(path, role).resolve(), role)
            if other != role:
                raise ValueError(
                    f"The {role} would overwrite the {other}, {path}. Choose another path."
                )


def _named_values(flag: str, assignments: list[str]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.partition("="))
        try:
            value = (
                _WORDS.get(text.lower(), text) if text.isidentifier() else ast.literal_eval(text)
            )
            if isinstance(value, tuple) or not name.isidentifier() or name in values:
                raise ValueError
            values[name] = np.array(value) if isinstance(value, list) else value
        except (ValueError, SyntaxError):
            raise ValueError(
                f"{flag} {assignment} is not understood. Give each name once, as in "
                f'{flag} tau=0.06 {flag} "rates=[2, 9]".'
            ) from None
    return values


def _probe(name: str, defined: dict[str, Any]) -> Any:
    function = defined.get(name, vars(np).get(name))
    if not callable(function):
        raise ValueError(
            f"--probes names `{name}`, which is no function of the model file or NumPy."
        )
    return function


def _read_draws(path: str, known: list[str], fixed: dict[str, Any], notes: list[str]) -> Any:
    table = Table(path, is_labelled=True)
    spelling = {name_key(name): name for name in known}
    names = [name for name in table.names if not name.endswith("__") and not table.is_text(name)]
    notes += table.notes
    draws = {}
    for name in names:
        parameter = name if name in known else spelling.get(name_key(name), name)
        if parameter not in fixed:
            draws[parameter if parameter not in names else name] = table.as_written(name)
    return draws


@contextmanager
def _workers(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[distributed]".') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start it first."
        ) from None
    with client, joblib.parallel_config(backend="dask"):
        yield


def _with_right_types(call: Callable[[Any], Any], table: TableData, is_panel: bool) -> Any:
    """One series gets its covariates as floats, unless the model needs them as indices."""
    if is_panel:
        return call(table.with_integers())
    try:
        return call(table.frame)
    except ModelError as error:
        if not table.whole or not isinstance(error.__cause__, IndexError | TypeError):
            raise
    return call(table.with_integers())


def _call(args: Namespace) -> Any:
    values = _named_values("--fixed", args.fixed)
    start = _named_values("--start", args.start)
    model, laws, defined = read_model_file(args.model)
    table = read_data(args)
    notes = list(table.notes)
    from_table = set(args.covariates)
    if args.time:
        from_table.add("times")
    if both := sorted(set(values) & from_table):
        raise ValueError(f"`{both[0]}` comes from both --fixed and the table. Give it once.")
    known = [
        *laws,
        *getattr(model, "default_params", ()),
        *(ModelClass(model, {}).keywords() or ()),
    ]
    prior = {k: v for k, v in laws.items() if k not in values} or None
    draws = args.draws
    if draws is not None and draws not in METHODS:
        draws = _read_draws(draws, known, values, notes)
        prior = prior if args.calibrate else None
    elif not laws:
        notes.append("No `prior` applies, so one model was checked, with its given parameters.")
    counts = {name: getattr(args, name) for name in COUNTS if getattr(args, name) is not None}
    is_repair = args.command == "repair"
    function: Any = partial(repair, max_steps=args.max_steps) if is_repair else validate
    call = partial(
        function, model, prior=prior, draws=draws, fixed=values, **table.options, **counts,
        engine=args.engine, rng=args.seed, progress=args.progress, checkpoint=args.checkpoint,
        start=start, probes={name: _probe(name, defined) for name in args.probes},
    )  # fmt: skip
    try:
        with _workers(args.scheduler):
            found = _with_right_types(call, table, is_panel=bool(args.by))
    except WidthError as error:
        raise ValueError(
            f"{error} The columns were {', '.join(map(repr, table.observed))}; choose among them "
            "with --columns, --by, --time and --covariates."
        ) from None
    if not is_repair:
        return _labelled(found, args, table, notes)
    original = _labelled(found.original, args, table, notes)
    result = (
        original if found.result is found.original else _labelled(found.result, args, table, notes)
    )
    found = found._of(found._found, original, result)  # With the table's own dates.
    if args.output:
        found = replace(found, source=repaired_file.with_import(found, model, defined, args))
    return found


def _labelled(result: Any, args: Namespace, table: TableData, notes: list[str]) -> Any:
    result.notes.extend(notes)
    sources = {
        "model file": split_name(args.model)[0],
        "data file": args.data,
        "draws from": args.draws,
    }
    result.settings.update({name: os.path.basename(path) for name, path in sources.items() if path})
    listed = {"columns": table.observed, "covariates": args.covariates, "fixed": args.fixed}
    result.settings.update({name: ", ".join(items) for name, items in listed.items() if len(items)})
    result.settings.update({name: vars(args)[name] for name in ("by", "time") if vars(args)[name]})
    return replace(
        result, _labels=table.labels, _display=replace(result._display, dates=table.dates)
    )


def _write_rows(result: Any, path: str) -> None:
    write_table(result.to_frame(), Path(path).expanduser())


def run(args: Namespace) -> None:
    _check_outputs(args)
    is_repair = args.command == "repair"
    if is_repair and args.output:
        repaired_file.check_path(args.output)
    with redirect_stdout(sys.stderr):  # A model's own prints must not spoil the JSON.
        found = _call(args)
    result = found.result if is_repair else found
    files = [(args.output, partial(repaired_file.write, found.source))] if is_repair else []
    files += [(args.save, result.save), (args.table, partial(_write_rows, result))]
    try:
        if args.json:
            print(repair_as_json(found) if is_repair else as_json(found), flush=True)
        else:
            print(found._text(in_flags) if is_repair else as_text(found, in_flags), flush=True)
    finally:
        for path, write in [*files, (args.report, found.report)]:
            if path:
                write(path)
                with suppress(BrokenPipeError):  # A closed pipe must not cost the next file.
                    print(f"Wrote {path}", file=sys.stderr)

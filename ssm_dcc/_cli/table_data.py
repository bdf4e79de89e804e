"""From the command line's table to the data of `validate`."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssm_dcc._inputs.tables.reader import Table

_TIME = "\0time"
"""A name that no other column can have: the file's own column may be a covariate too."""


@dataclass(frozen=True)
class TableData:
    frame: pd.DataFrame
    observed: list[str]
    options: dict[str, Any]
    """The keywords of `validate` that name the other columns."""
    whole: list[str]
    """The covariates that the file writes as whole numbers."""
    notes: list[str]

    def with_integers(self) -> pd.DataFrame:
        return self.frame.astype(dict.fromkeys(self.whole, np.int64))


def read_data(args: Namespace) -> TableData:
    labels = [name for name in (args.by, args.time) if name]
    inputs = [*args.covariates, *labels]
    options = {"timed": bool(labels), "decimal": args.decimal, "sheet": args.sheet}
    table = Table(args.data, args.columns + inputs, **options)
    series = table.series(args.by) if args.by else None
    columns: dict[str, Any] = {name: _covariate(table, name) for name in args.covariates}
    if series:
        columns.setdefault(args.by, series)
    if args.time:
        columns[_TIME] = table.times(args.time, args.time_unit, args.day_first, series)
    names = args.columns or [name for name in table.others(inputs) if not table.is_text(name)]
    if len({table.find(name) for name in names}) < max(len(names), 1):
        raise ValueError(f"Name each observed column of {args.data} once, with --columns.")
    if both := [name for name in names if name in columns]:
        raise ValueError(
            f"{both[0]!r} is observed, so it cannot be in --covariates or --by. To read earlier "
            "observations, give the model an attribute that holds ssm_dcc.Past()."
        )
    if not args.columns and (skipped := table.others(names + inputs)):
        hint = "" if args.by else " If one names each row's series, pass it as --by."
        listed = ", ".join(map(repr, skipped))
        table.notes.append(f"These columns of text were left out: {listed}.{hint}")
    for name in [] if args.time else table.others(names + inputs):
        table.check_order(name, series)
    return TableData(
        frame=pd.DataFrame({name: table.numbers(name) for name in names} | columns),
        observed=names,
        options={"by": args.by, "covariates": args.covariates, "time": args.time and _TIME},
        whole=[name for name in args.covariates if table.is_whole(name)],
        notes=table.notes,
    )


def _covariate(table: Table, name: str) -> Any:
    return list(table.text(name)) if table.is_text(name) else table.numbers(name)

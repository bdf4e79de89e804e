"""`ssm-dcc compare`."""

import json
import sys
import textwrap
import warnings
from argparse import Namespace
from pathlib import Path

from ssm_dcc._api.compare import compare
from ssm_dcc._cli.arguments import in_flags
from ssm_dcc._output.public import load
from ssm_dcc._output.spreadsheet import write_table
from ssm_dcc._output.verdict import WIDTH, printable
from ssm_dcc._results.words import probability
from ssm_dcc._runtime.files import writable_path


def run(args: Namespace) -> None:
    paths = [Path(text).expanduser() for text in args.results]
    target = None if args.table is None else writable_path(args.table, "table")
    if target and target.resolve() in [path.resolve() for path in paths]:
        raise ValueError(f"The table would overwrite the result {args.table}. Choose another path.")
    names = [path.stem for path in paths]
    if len(set(names)) < len(names):
        names = args.results
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are printed as notes.
        table = compare(dict(zip(names, map(load, paths), strict=True)))
    notes = [in_flags(note) for note in table.attrs["notes"]]
    if args.json:
        rows = json.loads(table.reset_index().to_json(orient="records"))
        print(json.dumps({"models": rows, "notes": notes}))
    else:
        shown = table.rename(index=printable).rename_axis(None)
        print(shown.to_string(float_format="{:.2f}".format, formatters={"p_value": probability}))
        for note in notes:
            print(textwrap.fill(printable(f"Note: {note}"), WIDTH, subsequent_indent="  "))
    if target:
        write_table(table, target)
        print(f"Wrote {args.table}", file=sys.stderr)

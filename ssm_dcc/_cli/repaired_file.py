"""The file that `ssm-dcc repair` writes. It takes the user's model from the user's own file."""

import importlib.util
import keyword
import os
import re
import shlex
import zlib
from argparse import Namespace
from pathlib import Path
from typing import Any

from ssm_dcc._diagnosis.change import quoted
from ssm_dcc._model.model_file import split_name
from ssm_dcc._output.verdict import printable
from ssm_dcc._runtime.files import write_atomically


def _mark(rest: bytes) -> str:
    """The first line. Its checksum tells whether the user has edited the file since."""
    return f"# Written by `ssm-dcc repair` ({zlib.crc32(rest):08x})."


def check_path(output: str) -> None:
    path = Path(output).expanduser()
    if path.suffix != ".py":
        raise ValueError(f"--output is a Python file, so end {output} with .py.")
    if path.is_file():
        first, _, rest = path.read_bytes().partition(b"\n")
        if first != _mark(rest).encode():
            raise ValueError(
                f"{output} exists, and is not as `ssm-dcc repair` wrote it. Choose another path."
            )


def _is_importable(model: Path, folder: Path) -> bool:
    """A file called particles.py, say, would not be the one that an import finds."""
    name = model.stem
    if model.parent != folder or not name.isidentifier() or keyword.iskeyword(name):
        return False
    found = importlib.util.find_spec(name)
    return found is None or Path(found.origin or "").resolve() == model


def with_import(repaired: Any, model: Any, defined: dict[str, Any], args: Namespace) -> str:
    """The source, with the lines that fetch the names that it is given."""
    path, chosen = split_name(args.model)
    file, folder = (
        Path(path).expanduser().resolve(),
        Path(args.output).expanduser().resolve().parent,
    )
    names = {
        repaired._found.refitter.parent.name: chosen
        or next(k for k, value in defined.items() if value is model)
    }
    if 'getattr(prior, "laws", prior)' in repaired.source:
        names["prior"] = "prior"
    if _is_importable(file, folder):
        listed = [name if name == own else f"{own} as {name}" for name, own in names.items()]
        lines = [f"from {file.stem} import {', '.join(listed)}"]
    else:
        relative = quoted(Path(os.path.relpath(file, folder)).as_posix())
        lines = ["import runpy", "import sys", "from pathlib import Path", ""]
        lines += [f"file = Path(__file__).parent / {relative}", "sys.path.append(str(file.parent))"]
        lines += ["names = runpy.run_path(str(file))"]
        lines += [f"{name} = names[{quoted(own)}]" for name, own in names.items()]
    imports, code = re.split("^(?=class )", repaired.source, maxsplit=1, flags=re.MULTILINE)
    head = "\n\n".join(filter(None, [imports.strip(), "\n".join(lines)]))
    rest = f"# To check it, run:\n# {_command(args)}\n{head}\n\n\n{code}"
    return f"{_mark(rest.encode())}\n{rest}"


def _command(args: Namespace) -> str:
    """With the options that define the model and its data."""
    words = ["ssm-dcc", "validate", args.output, args.data]
    given = {name: ",".join(vars(args)[name]) for name in ("columns", "covariates")}
    others = "by", "time", "time_format", "sheet", "encoding", "decimal", "condition_on"
    given |= {name: vars(args)[name] for name in others}
    given["time_unit"] = args.time_unit * (args.time_unit != "years")
    options = [
        *given.items(),
        *(("fixed", k) for k in args.fixed),
        *(("start", k) for k in args.start),
        *(("missing", k) for k in args.missing or ()),
    ]
    for name, value in options:
        words += [f"--{name.replace('_', '-')}={value}"] * bool(value)
    words += {True: ["--day-first"], False: ["--month-first"], None: []}[args.day_first]
    return printable(shlex.join(words))


def write(source: str, output: str) -> None:
    write_atomically(Path(output).expanduser(), source.encode())

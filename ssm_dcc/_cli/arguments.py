"""The commands and their options."""

import argparse
import re
from typing import Any, NoReturn

from ssm_dcc._cli.examples import EXAMPLES
from ssm_dcc._version import VERSION

COUNTS = {
    "n_draws": "parameter draws, the paper's N (200); or auto, to stop when the verdict is clear",
    "n_reference": "data sets a draw for the mean and variance of z, M' (200)",
    "n_test": "data sets a draw to compare with, M (200)",
    "n_particles": "particles in each filter (1000)",
    "condition_on": "hold each series' first N rows fixed, for a vague initial law (0)",
    "calibrate": "calibrate the p-value on N refitted replicates; try 100 (0)",
    "n_jobs": "workers (all cores)",
}
_OTHERS = (
    "engine decimal sheet time_unit time_format missing draws fixed start checkpoint by "
    "covariates time encoding max_steps"
)
_KEYWORDS = "|".join([*COUNTS, *_OTHERS.split()])
_EXAMPLES = """examples:
  ssm-dcc example kangaroo --n-draws auto    run an example, and write its report
  ssm-dcc example kangaroo --copy            copy its model and data here, to edit
  ssm-dcc validate kangaroo.py kangaroo.csv --time year --n-draws auto --report report.html
  ssm-dcc validate models.py:Growth counts.xlsx --columns adults --covariates rain
  ssm-dcc validate movement.py tracks.csv --by id --covariates dist_water
  ssm-dcc validate model.py data.csv --draws stan.csv --fixed tau=0.06 --json
  ssm-dcc repair kangaroo.py kangaroo.csv --time year --output repaired.py
  ssm-dcc compare plain.npz rain.npz         rank results that --save wrote

The exit status is 0 for a finished run, whatever its verdict, and 2 for bad input."""


def in_flags(text: str) -> str:
    """The library's advice, with its keywords spelt as options."""
    text = text.replace("day_first=True", "--day-first").replace("day_first=False", "--month-first")
    text = text.replace('draws="mle"', "--draws mle").replace(
        "`ssm_dcc.repair`", "`ssm-dcc repair`"
    )
    text = text.replace("`rng`", "`--seed`").replace(", or a numpy Generator", "")

    text = re.sub(r"time=\[(.*?)\]", lambda m: "--time " + re.sub('"|(?<=,) ', "", m[1]), text)

    def flag(match: re.Match[str]) -> str:
        space = " " if match[0].endswith("=") else ""
        return "--" + match[1].replace("_", "-") + space

    return re.sub(rf"(?<=[ `])({_KEYWORDS})(?:=(?=[\d\"'-])|(?=`))", flag, text)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssm-dcc: {message}. See `{self.prog} --help`.\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _number_or_auto(text: str) -> int | str:
    if text != "auto" and not text.strip("+- ").isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the table").add_argument
    listed: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}
    add(
        "--columns",
        **listed,
        help="the observed columns, in PY's order (all the other numeric ones)",
    )
    add("--covariates", **listed, help="columns that reach the model as keywords of these names")
    add("--by", metavar="COLUMN", help="the rows with one value of this column form one series")
    add(
        "--time",
        metavar="COLUMN",
        help="numbers or dates that reach the model as `times`; or the parts, as year,month",
    )
    add("--time-format", metavar="FORM", help="how the times are written, as in %%Y%%m for 199012")
    add(
        "--missing",
        action="append",
        metavar="CODE",
        help="a further code for a gap, such as -999; repeat for more",
    )
    add("--time-unit", default="years", metavar="UNIT",
        help="for dates: years (default), weeks, days, hours, minutes or seconds")  # fmt: skip
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--day-first", action="store_true", default=None, help="01/02/2020 is 1 February")
    add(
        "--month-first",
        action="store_false",
        dest="day_first",
        default=None,
        help="it is 2 January",
    )
    add("--encoding", metavar="NAME", help="that of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the worksheet, if there are several")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    add("--fixed", action="append", default=[], metavar="NAME=VALUE",
        help="a known parameter, taken out of the prior; repeat for more")  # fmt: skip
    add("--start", action="append", default=[], metavar="NAME=VALUE",
        help="one more starting value for the fit; repeat for more")  # fmt: skip
    add(
        "--draws", metavar="FILE", help="a table of posterior draws; or mle or map, for an estimate"
    )
    add("--probes", type=_names, action="extend", default=[], metavar="A,B",
        help="your own statistics: functions of the model file, or of NumPy")  # fmt: skip
    for name, text in COUNTS.items():
        add(
            f"--{name.replace('_', '-')}",
            type=_number_or_auto if name == "n_draws" else int,
            metavar="N",
            help=text,
        )
    add("--engine", choices=["auto", "compiled", "guided", "numpy", "exact"], default="auto")
    add("--seed", type=int, metavar="N", help="one seed gives one result")
    add("--checkpoint", metavar="FILE", help="keep the state here; the same command resumes")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add = parser.add_argument_group("the output").add_argument
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    add("--save", metavar="FILE", help="write the result, for `compare` and ssm_dcc.load")
    add(
        "--table",
        metavar="FILE",
        help="write each row's residuals, forecasts and states; .csv or .xlsx",
    )
    add("--json", action="store_true", help="print JSON in place of the verdict")
    add("--no-progress", action="store_false", dest="progress", help="no progress bars on stderr")


def make_parser() -> argparse.ArgumentParser:
    question = "Could my state-space model have produced my data?"
    parser = _Parser(prog="ssm-dcc", description=question, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"ssm-dcc {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    validate = commands.add_parser(
        "validate", help="check a model file against a table", description=question,
        usage="%(prog)s MODEL.py[:Name] DATA [options]", epilog=_EXAMPLES,
    )  # fmt: skip
    repair = commands.add_parser(
        "repair", help="write the subclass that has what a model lacks",
        description="Find what a model lacks, and write the subclass that has it.",
        usage="%(prog)s MODEL.py[:Name] DATA --output FILE.py [options]", epilog=_EXAMPLES,
    )  # fmt: skip
    repair.add_argument("--output", metavar="FILE", help="write the repaired model, for `validate`")
    repair.add_argument("--max-steps", type=int, default=5, metavar="N", help="repairs to keep (5)")
    for command in (validate, repair):
        add = command.add_argument
        add("model", help="a file with a model class and a `prior`; it is run as code")
        add("data", help="a text table or an .xlsx workbook, of up to 200 MB")
        _add_table_options(command)
        _add_run_options(command)
    listed = "\n".join(f"  {name:<23}{example.summary}" for name, example in EXAMPLES.items())
    example = commands.add_parser(
        "example", help="run or copy a ready-made example", usage="%(prog)s NAME [options]",
        description=f"Run an example and write NAME-report.html. The names:\n\n{listed}",
        epilog=_EXAMPLES,
    )  # fmt: skip
    example.add_argument(
        "name", choices=EXAMPLES, metavar="NAME", type=lambda s: s.replace("_", "-")
    )
    example.add_argument("--copy", action="store_true", help="copy its model and data here instead")
    _add_run_options(example)
    compare = commands.add_parser(
        "compare", help="rank the saved results of several models",
        description="Rank results of the same data by their AIC, or by their elpd if they are "
        "posteriors.",
    )  # fmt: skip
    compare.add_argument("results", nargs="+", metavar="RESULT", help="a file written by --save")
    compare.add_argument("--table", metavar="FILE", help="write the table too; .csv or .xlsx")
    compare.add_argument("--json", action="store_true", help="print JSON in place of the table")
    compare.set_defaults(checkpoint=None)
    return parser

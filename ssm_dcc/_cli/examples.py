"""The ready-made examples, and how they reach a user's folder."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ssm_dcc._cli import simulated

_PACKAGE = Path(__file__).parents[1]
HOME = _PACKAGE if (_PACKAGE / "models").is_dir() else _PACKAGE.parent
"""A wheel carries `models` and `data` inside the package; a checkout has them beside it."""


class Example(NamedTuple):
    summary: str
    model: str
    data: str | int | Callable[..., Any]
    """A data set's name, how many times to simulate, or a function from the model to a table."""
    options: str = ""


_SURVEYS = "--time year --columns count_1,count_2"
_QUAKES = "--time year --columns magnitude_6"
EXAMPLES = {
    "kangaroo": Example("kangaroo counts, random walk", "kangaroo", "kangaroo", _SURVEYS),
    "kangaroo-exponential": Example(
        "exponential growth", "kangaroo_exponential", "kangaroo", _SURVEYS
    ),
    "kangaroo-logistic": Example(
        "logistic growth, in Euler steps", "kangaroo_logistic", "kangaroo", _SURVEYS
    ),
    "earthquakes": Example(
        "earthquakes a year, one Poisson rate", "poisson", "earthquakes", _QUAKES
    ),
    "negative-binomial": Example(
        "the same, overdispersed", "negative_binomial", "earthquakes", _QUAKES
    ),
    "poisson-hmm": Example("the same, two hidden states", "poisson_hmm", "earthquakes", _QUAKES),
    "polynomial": Example("a cubic regression", "polynomial", "polynomial", "--covariates x"),
    "ar1-noise": Example("AR(1) plus noise; simulated data", "ar1_noise", 200),
    "gaussian-hmm": Example("two Gaussian states; simulated data", "gaussian_hmm", 200),
    "stochastic-volatility": Example("returns; simulated data", "stochastic_volatility", 200),
    "sir": Example("an outbreak; simulated data", "sir", 14),
    "movement": Example(
        "steps and turns of six animals; simulated data",
        "movement",
        simulated.tracks,
        "--by id --covariates dist_water",
    ),
    "switching-ar": Example(
        "an autoregression with two regimes; simulated data",
        "switching_ar",
        250,
        "--condition-on 1",
    ),
    "multi-state": Example(
        "grades of a disease at irregular visits; simulated data",
        "multi_state",
        simulated.visits,
        "--by patient --time years",
    ),
}


def _data(example: Example, model_file: Path, seed: int) -> tuple[str, bytes]:
    if isinstance(example.data, str):
        return f"{example.data}.csv", (HOME / "data" / f"{example.data}.csv").read_bytes()
    from ssm_dcc._api.simulate import simulate
    from ssm_dcc._model.model_file import read_model_file

    model = read_model_file(str(model_file))[0]
    if callable(example.data):
        text = example.data(model, seed=seed).to_csv(
            index=False, float_format="%.6g", lineterminator="\n"
        )
    else:
        values = simulate(model(), example.data, rng=seed)[0]
        text = "\n".join(["y", *(f"{value:.6g}" for value in values), ""])
    return f"{example.model}_simulated.csv", text.encode()


def copy(name: str, folder: Path, seed: int | None = None) -> list[str]:
    """Returns the arguments that validate the copies. A file that differs is never replaced."""
    from ssm_dcc._runtime.files import writable_path, write_atomically

    example = EXAMPLES[name]
    source = HOME / "models" / f"{example.model}.py"
    files = dict([(source.name, source.read_bytes()), _data(example, source, seed or 0)])
    paths = {writable_path(folder / file, "example"): content for file, content in files.items()}
    for path, content in paths.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} already exists. Move it, or copy into an empty folder.")
    for path, content in paths.items():
        write_atomically(path, content)
    return ["validate", *map(str, paths), *shlex.split(example.options)]


def caution(name: str) -> str:
    """What to tell the user of an example whose data are simulated."""
    if isinstance(EXAMPLES[name].data, str):
        return ""
    return (
        "These data are simulated from the model itself. Even a true model fails up to 1 time in "
        "20; another --seed simulates other data."
    )


def unused_report_path(name: str) -> str:
    path = Path(f"{name}-report.html")
    number = 1
    while path.exists():
        path = Path(f"{name}-report-{(number := number + 1)}.html")
    return str(path)

"""The guided benchmark's models in TMB, which maximises their Laplace approximation."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Template(NamedTuple):
    body: str
    """C++ that adds the log density of `x` and `y` to `total`."""
    start: str
    """R for the starting values, which lie near the truth."""


MONTHLY_COUNTS = Template(
    """
    int n = y.size();  // x holds n levels, and then n + 10 seasonal effects.
    total += dnorm(x(0), Type(2), Type(1), true);
    for (int k = 0; k < 11; k++) total += dnorm(x(n + k), Type(0), Type(0.3), true);
    for (int t = 1; t < n; t++) {
        total += dnorm(x(t), x(t - 1), exp(theta(0)), true);
        total += dnorm(x.segment(n + t - 1, 12).sum(), Type(0), exp(theta(1)), true);
    }
    for (int t = 0; t < n; t++) total += dpois(y(t), exp(x(t) + x(n + t + 10)), true);
    """,
    "list(theta = c(-3, -4), x = numeric(2 * length(y) + 10))",
)
LEVERAGE = Template(
    """
    Type scale = exp(theta(0)), sigma = exp(theta(1)), phi = tanh(theta(2)), rho = tanh(theta(3));
    total += dnorm(x(0), Type(0), sigma / sqrt(1 - phi * phi), true);
    for (int t = 1; t < y.size(); t++) {
        Type mean = phi * x(t - 1) + sigma * rho * y(t - 1) / scale * exp(-x(t - 1) / 2);
        total += dnorm(x(t), mean, sigma * sqrt(1 - rho * rho), true);
    }
    for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), scale * exp(x(t) / 2), true);
    """,
    "list(theta = c(-4.5, -1.5, 1.5, -0.3), x = numeric(length(y)))",
)

_SOURCE = """#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {{
    DATA_VECTOR(y);
    PARAMETER_VECTOR(theta);
    PARAMETER_VECTOR(x);
    Type total = 0;
    {body}
    return -total;
}}
"""
_SCRIPT = """library(TMB)
compile("model.cpp")
dyn.load(dynlib("model"))
y <- scan("y.txt", quiet = TRUE)
once <- function() {{
    began <- proc.time()
    model <- MakeADFun(list(y = y), {start}, random = "x", DLL = "model", silent = TRUE)
    best <- nlminb(model$par, model$fn, model$gr)
    c(sum((proc.time() - began)[1:2]), -best$objective)
}}
runs <- replicate(3, once())
write(c(min(runs[1, ]), runs[2, 1]), "found.txt")
"""


def is_installed() -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode == 0


def maximum(template: Template, y: Any) -> tuple[float, float]:
    """The CPU seconds of a fit, without compiling, and the log-likelihood that it reaches."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.cpp").write_text(_SOURCE.format(body=template.body))
        (folder / "fit.R").write_text(_SCRIPT.format(start=template.start))
        np.savetxt(folder / "y.txt", y)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        seconds, log_likelihood = np.loadtxt(folder / "found.txt")
    return float(seconds), float(log_likelihood)

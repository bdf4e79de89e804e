"""What the scripts share: their options, the data sets and the models beside them."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import joblib
import matplotlib
import numpy as np
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
matplotlib.use("Agg")


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, for a rough answer")
    parser.add_argument("--seed", type=int, default=1, help="the seed (default: 1)")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="folder for figures")
    return parser


def read_data(name: str) -> Any:
    return np.genfromtxt(ROOT / "data" / f"{name}.csv", delimiter=",", names=True)


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110)
    print(f"Saved {folder / name}")


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    cells = [
        [f"{v:.2f}" if isinstance(v, float) else str(v) for v in row] for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for row in cells:
        first, *rest = zip(row, widths, strict=True)
        print("  ".join([first[0].ljust(first[1]), *(text.rjust(width) for text, width in rest)]))
    print(flush=True)


def repeat(experiment: Callable[..., Any], seeds: Sequence[Any], label: str) -> Any:
    """The outcomes of `experiment(rng)` for each seed, from all cores."""
    parallel = joblib.Parallel(n_jobs=-1 if len(seeds) > 10 else 1, return_as="generator")
    tasks = (joblib.delayed(experiment)(np.random.default_rng(seed)) for seed in seeds)
    return np.array(list(tqdm(parallel(tasks), label, len(seeds), leave=False, disable=None)))


def race(*calls: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The best time of each. They take turns, so that a busy machine slows all alike."""
    times = np.empty((rounds + 1, len(calls)))
    for row in times:
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[k] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()  # The first round compiles.


def seeds(count: int, *path: int) -> list[list[int]]:
    return [[*path, k] for k in range(count)]


def criterion_only(model: Any) -> Callable[..., Any]:
    """A latent-free model class without its residuals, whose checks the paper's studies skip."""

    def build(**theta: Any) -> Any:
        full = model(**theta)
        return SimpleNamespace(simulate=full.simulate, log_likelihoods=full.log_likelihoods)

    return build

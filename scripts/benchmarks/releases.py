"""This checkout beside an earlier commit, as ratios within one run. It needs git and two cores."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from scripts import common

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Version:
    source: Path
    scratch: Path

    def run(self, *arguments: str | Path, cache: str) -> tuple[float, str]:
        """The seconds and the output of Python in a new process, with the cache of this name."""
        folders = {"PYTHONPATH": str(self.source), "SSM_DCC_CACHE": str(self.scratch / cache)}
        start = time.perf_counter()
        output = subprocess.run(
            [sys.executable, *arguments],
            cwd=self.scratch,
            env=os.environ | folders,
            capture_output=True,
            text=True,
        )
        if output.returncode:
            print(output.stdout[-2000:], output.stderr[-2000:], file=sys.stderr)
        output.check_returncode()
        return time.perf_counter() - start, output.stdout


def _table(title: str, times: dict[str, list[float]]) -> None:
    rows = [[name, before, now, now / before] for name, (before, now) in times.items()]
    common.print_table([title, "before", "now", "ratio"], rows)


def first_runs(versions: list[Version]) -> None:
    cold, warm = {}, {}
    for name in ("guided", "kalman", "kangaroo"):
        command = HERE / "first_runs.py", name
        cold[name] = [version.run(*command, cache=name)[0] for version in versions]
        rounds = [[v.run(*command, cache=name)[1] for v in versions] for _ in range(3)]
        warm[name] = list(np.min([[json.loads(text)[1] for text in row] for row in rounds], axis=0))
    _table("Seconds with an empty cache", cold)
    _table("With a full one, beyond the imports", warm)


def kangaroo(versions: list[Version]) -> None:
    runs = [v.run(v.source / "scripts" / "reproduce_kangaroo.py", cache="paper") for v in versions]
    print(runs[1][1])
    _table("Seconds with an empty cache", {"reproduce_kangaroo.py": [time for time, _ in runs]})


def filters(versions: list[Version]) -> None:
    command = HERE / "particle_steps.py"
    rounds = [[json.loads(v.run(command, cache="filters")[1]) for v in versions] for _ in range(2)]
    for group, names in rounds[0][0].items():
        times = {
            name: list(np.min([[found[group][name] for found in row] for row in rounds], axis=0))
            for name in names
        }
        times["Geometric mean"] = list(stats.gmean(list(times.values())))
        _table(f"{group}: nanoseconds a particle step", times)


def tests(versions: list[Version]) -> None:
    """Each version's own quick tests, without their installation."""
    times = [v.run("-m", "pytest", "-q", v.source / "tests", cache="tests")[0] for v in versions]
    _table("Seconds with an empty cache", {"The quick tests": times})


PARTS: dict[str, Callable[[list[Version]], None]] = {
    part.__name__: part for part in (first_runs, kangaroo, filters, tests)
}


def main() -> None:
    parser = common.options(__doc__)
    parser.add_argument("commit", help="the earlier commit")
    parser.add_argument("--part", choices=PARTS, action="append", help="only this part")
    args = parser.parse_args()
    archive = subprocess.check_output(["git", "-C", common.ROOT, "archive", args.commit])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "source", filter="data")
        versions = [
            Version(folder / "source", folder / "before"),
            Version(common.ROOT, folder / "now"),
        ]
        for version in versions:
            version.scratch.mkdir()
            compileall.compile_dir(version.source / "ssm_dcc", quiet=1)
        for part in args.part or PARTS:
            PARTS[part](versions)


if __name__ == "__main__":
    main()

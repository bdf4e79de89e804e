"""Draws the manual's figures again, by running the examples of the pages that show them."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 80
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in ("tutorial.md", "gallery.md"):
            names = {"__name__": "example"}
            for example in EXAMPLE.findall((DOCS / page).read_text(encoding="utf-8")):
                exec(compile(example, page, "exec"), names)
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")
        os.chdir(DOCS)


if __name__ == "__main__":
    main()

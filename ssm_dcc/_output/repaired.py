"""`Repaired`, which `repair` returns."""

import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ssm_dcc._output import verdict
from ssm_dcc._output.public import Result
from ssm_dcc._output.repairs import repair_words, subject_of
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._results.words import probability

OPTIMISM = (
    "The repairs were chosen for these data, so that p-value is optimistic, and so are the "
    "intervals of the new parameters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Repaired:
    """What `repair` made. It prints as its steps and its source.

    Examples
    --------
    >>> import numpy as np
    >>> import ssm_dcc
    >>> from particles.kalman import LinearGauss
    >>> from scipy import stats
    >>> y = ssm_dcc.simulate(LinearGauss(rho=0.5), 100, rng=0)[0] + 9 * (np.arange(100) == 40)
    >>> repaired = ssm_dcc.repair(LinearGauss, y, {"rho": stats.uniform(0, 0.99)}, rng=1)
    >>> "class Repaired(LinearGauss):" in repaired.source
    True
    >>> repaired.report("repair.html")
    """

    model: Any
    """The repaired class, or your own model if no repair was worth keeping."""
    prior: dict[str, Any]
    """Your prior, with those of the new parameters."""
    source: str
    """The Python that defines the class `Repaired` and its `prior`, given your class."""
    result: Result
    """The checks of the repaired model. Its p-value is optimistic, since the data chose it."""
    original: Result
    """The checks of your model."""
    notes: list[str]
    """What limited the search."""
    _steps: list[tuple[Repair, float]]
    _tried: list[tuple[Repair, float]]
    _parent: str

    @property
    def steps(self) -> Any:
        """A DataFrame of the repairs that were kept, in order.

        It has the columns `law`, `fault` and `subject` of `Result.repairs`. `gain` is that in the
        maximum log-likelihood over the step before, and `p_value` is that of the checks after it.
        """
        return self._frame(self._steps)

    @property
    def tried(self) -> Any:
        """The same columns, for every repair that was refitted, round by round."""
        return self._frame(self._tried)

    def _columns(self, rows: list[tuple[Repair, float]]) -> dict[str, list[Any]]:
        display = self.original._display
        return {
            "law": [repair.law for repair, _ in rows],
            "fault": [repair.fault for repair, _ in rows],
            "subject": [
                repair.form if repair.form == "heavy tails" else subject_of(repair, display)
                for repair, _ in rows
            ],
            "gain": [repair.gain for repair, _ in rows],
            "p_value": [p_value for _, p_value in rows],
        }

    def _frame(self, rows: list[tuple[Repair, float]]) -> Any:
        import pandas as pd

        return pd.DataFrame(self._columns(rows)).astype({"gain": float, "p_value": float})

    def _paragraphs(self) -> tuple[str, list[str], str]:
        """The headline, a sentence for each step, and the verdict after them."""
        before, after = (_outcome(result) for result in (self.original, self.result))
        if not self._steps:
            headline = f"No repair was worth keeping, of the {len(self._tried)} that were refitted."
            if not self._tried:
                headline = (
                    "No repair was made." if self.notes else "No repair looked worth a refit."
                )
            return headline, [], f"The model {before}."
        steps = []
        for repair, _ in self._steps:
            finding, change = repair_words(repair, self.original._display)
            gain = f"{change[0].upper()}{change[1:]} in {repair.law} gains {repair.gain:,.1f}"
            steps.append(f"{gain}: {finding}.")
        total = sum(repair.gain for repair, _ in self._steps)
        count = "One repair raises" if len(steps) == 1 else f"{len(steps)} repairs raise"
        ending = f"Your model {before}. The repaired model {after}. {OPTIMISM}"
        return f"{count} the log-likelihood by {total:,.1f}.", steps, ending

    def _text(self, reword: Callable[[str], str] = str) -> str:
        def wrap(text: str, indent: str = "") -> str:
            return textwrap.fill(verdict.printable(text), verdict.WIDTH, subsequent_indent=indent)

        headline, steps, ending = self._paragraphs()
        numbered = [wrap(f"{k}. {step}", "   ") for k, step in enumerate(steps, 1)]
        notes = [wrap(f"Note: {reword(note)}", "  ") for note in self.notes]
        blocks = [headline, *numbered], [wrap(ending)], [self.source.strip()] * bool(steps), notes
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        from ssm_dcc._output.report import repair_summary_html

        return repair_summary_html(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file with the steps, the source, and the checks before and after.

        Parameters
        ----------
        path
            The file. It needs no network and no other file.
        """
        from ssm_dcc._output.report import write_repair_report

        write_repair_report(self, path)


def _outcome(result: Result) -> str:
    if result.p_value_kind == "unreliable":
        return "gets no verdict; print its result for the reason"
    word = "is rejected" if verdict.is_rejected(result) else "passes its checks"
    return f"{word} (p = {probability(result.p_value)})"

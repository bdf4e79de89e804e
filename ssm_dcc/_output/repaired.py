"""`Repaired`, which `repair` returns."""

import os
import textwrap
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from ssm_dcc._diagnosis.source import write
from ssm_dcc._output import verdict
from ssm_dcc._output.public import Result
from ssm_dcc._output.repairs import RepairSummary, TrialRow, repair_words, subject_of, times_of
from ssm_dcc._pipeline.repairing import Repairing, Trial
from ssm_dcc._results.diagnosis import Repair
from ssm_dcc._results.display import Display
from ssm_dcc._results.words import probability

OPTIMISM = (
    "The same data chose the repairs, so the second p-value is optimistic: it is too high, if "
    "anything. The intervals of the new parameters are too narrow."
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
    _found: Repairing

    @classmethod
    def _of(cls, found: Repairing, original: Result, result: Result) -> "Repaired":
        display = original._display
        kept = [
            replace(s.candidate, when=times_of(s.candidate.repair, display)) for s in found.steps
        ]
        source = write(found.refitter.parent, kept, found.refitter.laws)
        notes = [
            f"The data cannot tell the law of repair {k}. {_sentence(step.rival.repair, display)}"
            for k, step in enumerate(found.steps, 1)
            if step.rival
        ]
        return cls(found.model, found.prior, source, result, original, notes + found.notes, found)

    @property
    def steps(self) -> Any:
        """A DataFrame of the repairs that were kept, in order.

        It has the columns `law`, `fault` and `subject` of `Result.repairs`. `gain` is that in the
        maximum log-likelihood over the step before, and `p_value` is that of the checks after it.
        """
        return self._frame(self._found.steps)

    @property
    def tried(self) -> Any:
        """The same columns, for every repair that was refitted, round by round."""
        return self._frame(self._found.tried)

    def _columns(self, trials: list[Trial]) -> dict[str, list[Any]]:
        display = self.original._display
        repairs = [trial.candidate.repair for trial in trials]
        return {
            "law": [repair.law for repair in repairs],
            "fault": [repair.fault for repair in repairs],
            "subject": [
                r.form if r.form == "heavy tails" else subject_of(r, display) for r in repairs
            ],
            "gain": [repair.gain for repair in repairs],
            "p_value": [trial.p_value for trial in trials],
        }

    def _frame(self, trials: list[Trial]) -> Any:
        import pandas as pd

        return pd.DataFrame(self._columns(trials)).astype({"gain": float, "p_value": float})

    def _summary(self) -> RepairSummary:
        before, after = (_outcome(result) for result in (self.original, self.result))
        display = self.original._display
        kept = [step.candidate for step in self._found.steps]
        trials = [
            TrialRow(
                round=trial.number,
                law=trial.candidate.repair.law,
                change=repair_words(trial.candidate.repair, display).change,
                gain=trial.candidate.repair.gain,
                price=trial.price,
                p_value=trial.p_value,
                is_kept=any(trial.candidate is each for each in kept),
            )
            for trial in self._found.tried
        ]
        if not kept:
            ending = f"The model {before}."
            return RepairSummary("No repair was worth keeping.", [], ending, "", self.notes, trials)
        steps = [_sentence(k.repair, display) + self._estimates(k.change.parameters) for k in kept]
        total = sum(each.repair.gain for each in kept)
        count = "One repair raises" if len(steps) == 1 else f"{len(steps)} repairs raise"
        headline = f"{count} the log-likelihood by {total:,.1f}."
        ending = f"Your model {before}. The repaired model {after}. {OPTIMISM}"
        return RepairSummary(headline, steps, ending, self.source, self.notes, trials)

    def _estimates(self, names: Collection[str]) -> str:
        """Those that are single numbers."""
        assert self.result._fit is not None
        pairs = zip(self.result._fit.names, self.result._fit.estimates[:, 0], strict=True)
        listed = ", ".join(f"{name} = {value:.3g}" for name, value in pairs if name in names)
        return listed and f" It has {listed}."

    def _text(self, reword: Callable[[str], str] = str) -> str:
        def wrap(text: str, indent: str = "") -> str:
            return textwrap.fill(verdict.printable(text), verdict.WIDTH, subsequent_indent=indent)

        headline, steps, ending = self._summary()[:3]
        numbered = [wrap(f"{k}. {step}", "   ") for k, step in enumerate(steps, 1)]
        notes = [wrap(f"Note: {reword(note)}", "  ") for note in self.notes]
        blocks = [headline, *numbered], [wrap(ending)], [self.source.strip()] * bool(steps), notes
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        from ssm_dcc._output.report import repair_summary_html

        return repair_summary_html(self._summary())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file with the steps, the source, and the checks before and after.

        Parameters
        ----------
        path
            The file. It needs no network and no other file.
        """
        from ssm_dcc._output.report import write_repair_report

        write_repair_report(self._summary(), self.original, self.result, path)


def _sentence(repair: Repair, display: Display) -> str:
    finding, change = repair_words(repair, display)
    return f"{change[0].upper()}{change[1:]} in {repair.law} gains {repair.gain:,.1f}: {finding}."


def _outcome(result: Result) -> str:
    if result.p_value_kind == "unreliable":
        return "gets no verdict; print its result for the reason"
    word = "is rejected" if verdict.is_rejected(result) else "passes its checks"
    return f"{word} (p = {probability(result.p_value)})"

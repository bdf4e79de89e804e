"""Compares the best repair of PX with the best of PY, and blames a law only on a clear lead."""

from dataclasses import replace

import numpy as np

from ssm_dcc._diagnosis.faults import Candidate, all_candidates
from ssm_dcc._diagnosis.sample import Sample
from ssm_dcc._diagnosis.smoothed_noise import NoDiagnosisError, set_up, smooth_noise
from ssm_dcc._engines.interface import Engine
from ssm_dcc._errors import ModelError, UnsupportedError
from ssm_dcc._inputs.draws import Draws
from ssm_dcc._results.diagnosis import Diagnosis, Repair
from ssm_dcc._validation.definition import MonteCarloTest

LEAD = 2.0
LEAD_SHARE = 0.05
"""A law must lead by `LEAD` log units, and by this share of its gain, which is only estimated."""
CHANCE_LEVEL = 0.75
"""A repair must gain more than the best one does for this share of the simulated data sets."""
LEAST_ESS = 10
MOST_REPAIRS = 10


def diagnose(
    test: MonteCarloTest, draws: Draws, names: tuple[str, ...], seed: int, n_jobs: int
) -> tuple[Diagnosis, Engine]:
    """For a rejected model. Also returns the engine whose paths are the most accurate."""
    if test.has_informative_design:
        obstacle = "the design depends on what was observed, so simulations cannot stand for it"
        return Diagnosis(obstacle=obstacle), test.engine
    try:
        with np.errstate(all="ignore"):
            smoother, datasets = set_up(test, draws, seed)
            # One filter of the observed data tells whether those of the others would be wasted.
            if (least_ess := smoother.least_ess(test.observed)) < LEAST_ESS:
                obstacle = (
                    "the particles cannot follow the data: their effective number falls to "
                    f"{least_ess:.0f}, so the hidden paths are not accurate enough"
                )
                return Diagnosis(obstacle=obstacle), smoother.engine
            sample = smooth_noise(test, smoother, datasets, names, n_jobs)
    except NoDiagnosisError as error:
        return Diagnosis(obstacle=str(error)), test.engine
    except (ModelError, UnsupportedError) as error:  # New simulations may meet a rare NaN.
        return Diagnosis(obstacle=f"the smoother failed. {str(error).rstrip('.')}"), test.engine
    shown = [law for law in sample.laws if sample.is_examined(law)]
    return replace(
        weigh(sample),
        noise={law.name: np.where(law.shares[0] > 0, law.residuals[0], np.nan) for law in shown},
        noise_names={law.name: law.components for law in shown},
    ), smoother.engine


def weigh(sample: Sample) -> Diagnosis:
    candidates = _with_noise_for_py(_with_noise_for_px(all_candidates(sample), sample))
    if not candidates:
        return Diagnosis(obstacle="the data show none of the noise of either law")
    by_chance = np.quantile(np.max([c.gains[1:] for c in candidates], axis=0), CHANCE_LEVEL)
    repairs = sorted(
        (replace(c.repair, gain=float(c.gains[0])) for c in candidates), key=lambda r: -r.gain
    )
    best = repairs[0]
    least = max(by_chance, LEAD)
    if best.gain <= least:
        return Diagnosis(obstacle="no single change to PX or to PY would gain more than by chance")
    listed = [repair for repair in repairs if repair.gain > least][:MOST_REPAIRS]
    rival = next((repair for repair in repairs if repair.law != best.law), None)
    if rival is None or best.gain - rival.gain > LEAD + LEAD_SHARE * best.gain:
        return Diagnosis(best.law, tuple(listed))
    return Diagnosis(None, tuple(listed if rival in listed else [*listed, rival]))


def _with_noise_for_px(candidates: list[Candidate], sample: Sample) -> list[Candidate]:
    """A state with no noise leaves errors that persist, and these look like memory in PY.

    Noise in PX would explain them as well, though its score test sees only a first, small step.
    """
    if sample.has_noise("PX") or sample.is_finite_state:
        return candidates
    noiseless = [c for c in candidates if (c.repair.law, c.repair.fault) == ("PX", "no noise")]
    persistent = [c for c in candidates if c.repair.fault in ("memory", "trend", "mean")]
    if not noiseless + persistent:
        return candidates
    noise = Candidate(
        Repair("PX", "no noise", "", 0.0), np.max([c.gains for c in noiseless + persistent], axis=0)
    )
    return [noise, *(c for c in candidates if not any(c is other for other in noiseless))]


def _with_noise_for_py(candidates: list[Candidate]) -> list[Candidate]:
    """Noise that PY lacks makes the noise of PX alternate, so it gains what that memory would."""
    by_kind = {candidate.kind: candidate for candidate in candidates}
    more_noise = by_kind.get(("PY", "dispersion", "too little"))
    memory = by_kind.get(("PX", "memory", "earlier noise"))
    if more_noise is None or memory is None or memory.repair.sign >= 0:
        return candidates
    raised = replace(more_noise, gains=np.maximum(more_noise.gains, memory.gains))
    return [raised, *(candidate for candidate in candidates if candidate is not more_noise)]

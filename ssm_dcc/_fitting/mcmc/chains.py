"""A sampler's chains, and their split, rank-normalised ESS and R-hat (Vehtari et al. 2021)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special, stats

from ssm_dcc._fitting.mcmc.label_switching import invariants
from ssm_dcc._fitting.target import UNCONSTRAINED, Target
from ssm_dcc._inputs.draws import evenly_spaced
from ssm_dcc._types import Array

FEWEST_EFFECTIVE = 400
GOOD_R_HAT = 1.02
LABEL_DRAWS = 1000
LEAST_ACCEPTANCE = 0.02


def effective_size(chains: Array) -> float:
    """The effective sample size of draws (chain, step), by Geyer's initial monotone sequence."""
    n_chains, n = chains.shape
    if n < 4 or np.ptp(chains) == 0:
        return float(chains.size)
    centred = chains - chains.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * n)
    covariance = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[:, :n].mean(axis=0) / n
    total = covariance[0] + (chains.mean(axis=1).var(ddof=1) if n_chains > 1 else 0.0)
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / total
    correlation[0] = 1.0
    pairs = correlation[: n - n % 2].reshape(-1, 2).sum(axis=1)
    end = min(int(np.append(pairs <= 0, True).argmax()), max((n - 3) // 2, 1))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlation[2 * end], 0.0)
    # Draws that alternate are better than independent ones, but not without bound.
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def _normal_scores(chains: Array) -> Array:
    half = chains.shape[1] // 2
    split = np.vstack([chains[:, :half], chains[:, -half:]])
    return special.ndtri((stats.rankdata(split).reshape(split.shape) - 0.375) / (split.size + 0.25))


def _r_hat(scores: Array) -> float:
    within = scores.var(axis=1, ddof=1).mean()
    between = scores.mean(axis=1).var(ddof=1)
    if within < 1e-12:
        return 1.0 if between < 1e-12 else np.inf
    return float(np.sqrt(1 - 1 / scores.shape[1] + between / within))


def diagnose(chains: Array) -> tuple[float, float]:
    """The bulk effective sample size, and the larger of the bulk and tail R-hat."""
    scores = _normal_scores(chains)
    folded = _normal_scores(np.abs(chains - np.median(chains)))
    return effective_size(scores), max(_r_hat(scores), _r_hat(folded))


@dataclass(frozen=True)
class Chains:
    path: Array
    """(step, chain, column). The first step is the end of the warm-up."""
    undefined: Array
    """(proposal, coordinate): those at which the model was not defined."""
    accepted: float = 0.0
    n_evaluations: int = 0
    n_divergent: int = 0
    n_moves: int = 0
    """The steps of all the chains together, before any resampling."""
    goal: int = 0
    """The length at which to look at the diagnostics next."""

    def joined(self, later: "Chains") -> "Chains":
        return Chains(
            np.concatenate([self.path, later.path]),
            np.vstack([self.undefined, later.undefined]),
            self.accepted + later.accepted,
            self.n_evaluations + later.n_evaluations,
            self.n_divergent + later.n_divergent,
            self.n_moves + later.path[..., 0].size,
            self.goal,
        )


@dataclass(frozen=True)
class Mixing:
    ess: Array
    """(scalar,): the effective sample size of each scalar parameter."""
    r_hat: Array
    """(scalar,)."""
    ignores_labels: bool


@dataclass(frozen=True)
class Limits:
    wanted_ess: float
    fewest_steps: int
    most_steps: int
    most_evaluations: float = np.inf


def mixing_of(target: Target, chains: Array, may_ignore_labels: bool = True) -> Mixing:
    """The ESS and R-hat of each scalar parameter, for points (chain, step, column)."""
    values = target.prior.unwound_scalars(chains[..., UNCONSTRAINED].reshape(-1, target.prior.size))
    ess, r_hat = np.array([diagnose(v.reshape(chains.shape[:2])) for v in values.T]).T
    if may_ignore_labels and r_hat.max() > GOOD_R_HAT:
        length = min(chains.shape[1], LABEL_DRAWS // len(chains))
        quantities = invariants(target, chains[:, evenly_spaced(chains.shape[1], length)])
        if quantities is not None:
            sizes, ratios = np.array([diagnose(q) for q in np.moveaxis(quantities, 2, 0)]).T
            if ratios.max() < r_hat.max():
                return Mixing(np.maximum(ess, sizes.min()), np.minimum(r_hat, ratios.max()), True)
    return Mixing(ess, r_hat, False)

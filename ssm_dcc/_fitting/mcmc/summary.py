"""From the chains to the draws that the user gets, with their diagnostics and notes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssm_dcc._engines.noisy_likelihood import HOPELESS_VARIANCE, is_hopeless
from ssm_dcc._errors import number_text
from ssm_dcc._fitting.mcmc.chains import GOOD_R_HAT, LEAST_ACCEPTANCE, Chains, Mixing, mixing_of
from ssm_dcc._fitting.target import LOG_LIKELIHOOD, UNCONSTRAINED, Target, why_undefined
from ssm_dcc._inputs.draws import Draws, evenly_spaced, scalars, unflatten
from ssm_dcc._results.fit_summary import PosteriorData
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

POOR_R_HAT = 1.05
POOR_ESS = 100
FEWEST_TO_DIAGNOSE = 50
"""With fewer draws from each chain, the diagnostics come from the unthinned chains."""
MOST_DIVERGENT = 0.05
FAR_BELOW = 4.0
DRAWS_OF_A_CHAIN = 16
MOST_BETWEEN = 1.0
"""The variance of z between the chains, over that within them. It is an R-hat of 1.4."""
LEAST_DISAGREEMENT = 0.5
"""That variance, summed over the rows. Within a chain it is about the number of parameters."""
BEYOND = 0.5
"""A probe lies past a coordinate's most extreme draw, by this share of its way from the median."""
LEAST_TAIL_FALL = 2.0
"""A normal tail loses over 5 log units on that step. One that loses less than this goes on."""
NOISY_VARIANCE = 4.0
_REMEDIES = "Narrow the prior to the values that you believe, fix a parameter, or use fewer states."


def _by_name(values: Array, draws: Draws) -> dict[str, Any]:
    return {k: v[0] if v.ndim > 1 else v.item() for k, v in unflatten(values[None], draws).items()}


def summarise(
    target: Target, state: Chains, n_draws: int, variance: float, at_peak: float
) -> PosteriorData:
    chains = state.path[1:].swapaxes(0, 1)
    n_chains, length = chains.shape[:2]
    each = evenly_spaced(length, -(-n_draws // n_chains))
    thinned = chains[:, each]
    mixing = mixing_of(target, chains)
    # If the chains cannot all give equally many draws, the last ones give one fewer.
    is_kept = np.arange(len(each)) * n_chains + np.arange(n_chains)[:, None] < n_draws
    draws = target.draws_at(thinned[is_kept][:, UNCONSTRAINED])
    # A chain with exponentially fading memory, thinned to n_draws, keeps this effective size.
    shown = Mixing(n_draws * np.tanh(mixing.ess / n_draws), mixing.r_hat, mixing.ignores_labels)
    if n_draws // n_chains >= FEWEST_TO_DIAGNOSE:
        shown = mixing_of(target, thinned[:, : n_draws // n_chains], mixing.ignores_labels)
    acceptance = state.accepted / state.n_moves
    is_mixed = mixing.r_hat.max() <= GOOD_R_HAT
    if is_hopeless(variance):
        failure = (
            "No chain could move: at the best parameters found, the log-likelihood has a variance "
            f"of {number_text(round(variance))}. {_noise_remedy(target.n_particles, variance)}"
        )
    else:
        failure = _why_failed(target, chains, at_peak, is_mixed, acceptance)
    notes = [Note(NoteKind.FAILED_FIT, failure)] if failure else []
    return PosteriorData(
        draws=draws,
        ess=_by_name(shown.ess, draws),
        r_hat=_by_name(shown.r_hat, draws),
        acceptance_rate=acceptance,
        engine=target.engine.name,
        n_particles=target.n_particles if target.engine.has_noisy_likelihood else None,
        notes=[*notes, *_notes(target, state, mixing, list(scalars(draws)), variance)],
        _chain=np.nonzero(is_kept)[0],
        _periods=target.prior.periods,
    )


def _why_failed(
    target: Target, chains: Array, at_peak: float, is_mixed: bool, acceptance: float
) -> str:
    """Why the fit failed, if it did. `chains` is (chain, step, column).

    `at_peak` is the log-likelihood at the mode that a search found, or else -inf.
    """
    is_noisy = target.engine.has_noisy_likelihood
    is_stuck = acceptance < LEAST_ACCEPTANCE and (not is_mixed or not acceptance)
    if is_stuck and (target.prior.is_continuous or not is_mixed):
        remedy = _noise_remedy(target.n_particles) if is_noisy else _REMEDIES
        return f"The chains hardly moved: they accepted {acceptance:.1%} of their steps. {remedy}"
    # A posterior's log-likelihood lies about a half for each coordinate below the maximum (Wilks),
    # and further for random effects with few data each. So twice that is allowed.
    drop = at_peak - chains[..., LOG_LIKELIHOOD].mean()
    if drop > target.prior.size + FAR_BELOW:
        return (
            f"The chains lie {drop:.0f} log units below the best fit that the search found, "
            'as when a very vague prior leaves a state empty. Try draws="mle". ' + _REMEDIES
        )
    if not is_mixed and _forecasts_differ(target, chains):
        more = " More particles may help too." if is_noisy else ""
        return f"The chains disagree on what the model forecasts. {_REMEDIES}{more}"
    return ""


def _noise_remedy(n_particles: int, variance: float = 0.0) -> str:
    """The variance falls as 1 / n, or faster while it is huge, and about 1 is needed."""
    needed = float(f"{n_particles * np.clip(variance, 10, 100):.0e}")
    return (
        f"The filter's log-likelihood is too noisy with {n_particles:,} particles. Try `fit` with "
        f"n_particles={needed:.0f}, and pass its result as `draws`; or choose a prior that "
        "keeps the noises of PX and PY away from zero."
    )


def _forecasts_differ(target: Target, chains: Array) -> bool:
    """Only what the draws predict matters to a verdict, so the chains must agree on that."""
    chosen = chains[:, evenly_spaced(chains.shape[1], DRAWS_OF_A_CHAIN), UNCONSTRAINED]
    draws = target.draws_at(chosen.reshape(-1, target.prior.size))
    keys = np.arange(len(chains) * DRAWS_OF_A_CHAIN)
    z = target.engine.z_by_draw(draws, target.datasets[0], target.n_particles, keys)
    # A particle filter may meet a rare NaN under another seed. The draw before then stands in.
    z = np.where(np.isnan(z).all(axis=1, keepdims=True), np.roll(z, 1, axis=0), z)
    z = z[:, np.isfinite(z).all(axis=0)].reshape(len(chains), DRAWS_OF_A_CHAIN, -1)
    within = z.var(axis=1, ddof=1).mean(axis=0).sum()
    between = z.mean(axis=1).var(axis=0, ddof=1).sum() - within / DRAWS_OF_A_CHAIN
    return bool(between > max(MOST_BETWEEN * within, LEAST_DISAGREEMENT))


def _notes(
    target: Target, state: Chains, mixing: Mixing, names: list[str], variance: float
) -> Iterator[str]:
    ess, r_hat = mixing.ess, mixing.r_hat
    is_poor = ess.min() < POOR_ESS or r_hat.max() > POOR_R_HAT or not state.accepted
    if is_poor and not is_hopeless(variance):
        worst = names[r_hat.argmax() if r_hat.max() > POOR_R_HAT else ess.argmin()]
        yield (
            f"The chains mixed poorly, above all for `{worst}` (ESS down to {ess.min():.0f}, R-hat "
            f"up to {min(r_hat.max(), 99):.2f}), so the draws may not be the posterior. Narrow the "
            "prior, or fix a parameter that the data cannot tell."
        )
    if mixing.ignores_labels:
        yield "ESS and R-hat ignore the states' labels. Sort the states before you average `draws`."
    if variance > NOISY_VARIANCE and not is_hopeless(variance):
        yield (
            f"The log-likelihood is still noisy with {target.n_particles:,} particles (variance "
            f"{variance:.3g}). Outliers or very precise observations usually cause that."
        )
    if len(state.undefined) > 0.01 * state.n_moves:
        yield (
            f"The model was undefined at {len(state.undefined) / state.n_moves:.0%} of the "
            f"proposals, which got zero prior mass. {why_undefined(target, state.undefined[0])}"
        )
    if state.n_divergent > MOST_DIVERGENT * state.n_moves:
        yield (
            f"{state.n_divergent / state.n_moves:.0%} of the sampler's paths met a wall or a "
            "funnel, so the draws may miss a narrow part of the posterior. A prior that keeps "
            "scales from zero usually helps."
        )


class Tail(NamedTuple):
    unconstrained: Array
    """A point in it."""
    note: str


def _measured(target: Target, point: Array, key: int) -> tuple[float, float]:
    """The log posterior at one point, and the variance of one filter's estimate of it."""
    _, density, jacobian = target.prior.constrain(point[None])
    if not np.isfinite(density + jacobian):
        return -np.inf, 0.0
    found = target.noise_at(point, key).measure(target.n_particles)
    if found.variance == np.inf:
        return -np.inf, 0.0
    return found.log_likelihood + density[0] + jacobian[0], found.variance


def noisy_tail(target: Target, posterior: PosteriorData, seed: int) -> Tail | None:
    """A tail of the posterior that PMMH has missed, because the filter is too noisy there.

    The chains avoid such a region without any sign in their ESS or R-hat. An observation noise that
    may be near zero is the usual case.
    """
    prior = target.prior
    target = replace(target, n_particles=posterior.n_particles or target.n_particles)
    visited = prior.unconstrain(posterior.draws, stream(seed))
    median = np.median(visited, axis=0)
    for k in np.flatnonzero(~prior.is_angle & ~prior.is_discrete):
        for side, edge in enumerate(visited[[visited[:, k].argmin(), visited[:, k].argmax()]]):
            probe = edge.copy()
            probe[k] += BEYOND * (edge[k] - median[k])
            at_edge, edge_variance = _measured(
                target, edge, key_for(seed, FitStream.TAILS, k, side)
            )
            at_probe, variance = _measured(target, probe, key_for(seed, FitStream.TAILS, side))
            goes_on = variance > NOISY_VARIANCE and at_probe > at_edge - LEAST_TAIL_FALL
            if goes_on or (edge_variance > HOPELESS_VARIANCE and variance > edge_variance):
                return Tail(
                    probe if goes_on else edge,
                    f"The posterior of `{prior.owners[k]}` seems to go on where the filter is too "
                    "noisy for the chains to follow, so its interval may be too narrow. Try `fit` "
                    f"with n_particles={10 * target.n_particles}, or a prior without that tail.",
                )
    return None

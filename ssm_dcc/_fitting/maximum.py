"""The maximum of a likelihood that a particle filter only estimates.

Rounds of filters run around the best point so far, over the range that the data leave open. A
surface through them proposes the next point, until the filters bear out its top and its intervals.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._engines.noisy_likelihood import HOPELESS_VARIANCE, Estimate
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting import surface
from ssm_dcc._fitting.optimise.climb import climb
from ssm_dcc._fitting.optimise.scan import scan
from ssm_dcc._fitting.optimise.search import Peak
from ssm_dcc._fitting.profile import FAR, WIDER_THAN_PRIOR
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.standard_errors import Errors, Z, boundaries, by_profile, errors_at, rescaled
from ssm_dcc._fitting.surface import RADIUS, NoisyValues
from ssm_dcc._fitting.target import LIKELIHOOD, LOG_LIKELIHOOD, Target, why_undefined
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

SURFACE_VARIANCE = 0.25
"""Of one filter's log-likelihood. Its bias is half that, and so varies too little to matter."""
VARIANCE_FLOOR = 1e-4
MOST_ROUNDS = 16
MOST_PAIRS = 80
MOST_CHECKS = 3
"""The ends of the intervals are tried so often."""
END_FILTERS = 4
NOISE_POINTS = 16
AGREEMENT = 0.7
"""The largest miss that bears a surface out. At 1.96 standard errors, it is a fifth of one."""
FAR_FALL = 6.0
"""Points that lie lower by about this much, which no interval reaches, count less and less."""
HOPELESS_FALL = 1e9
"""Points that lie lower by this much are left out, since their squares may overflow."""
SMALL_GAIN = 0.4
"""A top that has moved by less than one standard error gains about this much."""
FURTHEST_START = 4.0
"""On a log or logit scale, a start lies further from the prior's middle only if it is better."""
LONGEST_LOG_AXIS = 1.5
"""The longest axis on a log or logit scale, where a likelihood may be flat for ever."""
CLEARLY_BETTER = 0.7
"""An approximation may have jumps of its own, so it stays only if it predicts that much better."""


@dataclass(frozen=True)
class Top:
    peak: Peak
    errors: Errors | None
    """None if the likelihood has no bound."""
    has_moved: bool = False
    """Whether the filters took it far from the approximation's top."""
    is_borne_out: bool = True


class Refinement:
    def __init__(self, noisy: Target, approximate: Target | None, runner: Runner) -> None:
        self._noisy = noisy
        self._approximate = approximate
        self._variance = SURFACE_VARIANCE
        self._runner = runner
        self._rng = stream(runner.seed, FitStream.SURFACE)
        self._n_filtered = 0
        self._points = np.empty((0, noisy.prior.size))
        self._values = np.empty((0, 2))
        """The filters' log-likelihoods, and the approximation's."""

    @np.errstate(all="ignore")
    def run(self, peak: Peak, noise: Estimate | None) -> Top:
        """`noise` is the filter's at the peak, if that has been measured."""
        self._tune(peak.unconstrained, noise)
        if not self._approximate:
            point = scan(self._noisy, peak.unconstrained, self._noisy.thresholds)
            peak = replace(peak, unconstrained=point)
        if not self._noisy.is_free.any():
            return Top(peak, errors_at(self._approximate or self._noisy, peak))
        if self._approximate and (top := self._nearby(self._approximate, peak)):
            return top
        peak = self._best_start(peak)
        centre, axes = self._design(self._approximate, peak)
        d = axes.shape[1]
        self._tune(centre + 2 * self._directions(NOISE_POINTS, d) @ axes.T)
        n_pairs = min(8 + (d + 1) * (d + 2), MOST_PAIRS)
        n_checks, was_settled = 0, False
        for _ in range(MOST_ROUNDS):
            n_left = (4 - 2 * was_settled) * n_pairs
            start_stage(self._runner.bar, "Filtering around the top", n_left)
            half = self._directions(n_pairs, d) * self._rng.uniform(0, RADIUS, (n_pairs, 1))
            self._filter(centre + np.vstack([half, -half]) @ axes.T)
            target = self._fitted(centre, axes, may_replace=True)
            peak, gain = _climbed(target, centre, peak)
            before, (centre, axes) = axes, self._design(target, peak)
            change = np.linalg.svd(np.linalg.lstsq(before, axes, rcond=None)[0], compute_uv=False)
            is_settled = gain < SMALL_GAIN and (np.abs(np.log(change)) < np.log(2)).all()
            if is_settled and was_settled:
                found, n_checks = self._errors(target, peak), n_checks + 1
                ends = np.vstack([found.top, *found.ends])
                ends = ends[np.isfinite(ends).all(axis=1)]
                if (is_borne_out := self._bears_out(found.target, ends)) or n_checks == MOST_CHECKS:
                    return Top(peak, found, True, is_borne_out)
                # A filter is far noisier where the data are a surprise, as at an interval's end.
                self._tune(ends.repeat(END_FILTERS if len(ends) < NOISE_POINTS / 2 else 1, axis=0))
            was_settled = is_settled
        return Top(peak, self._errors(target, peak), has_moved=True, is_borne_out=False)

    def _tune(self, unconstrained: Array, known: Estimate | None = None) -> None:
        """Sets the particle count by the noise at these points, and forgets far noisier filters."""
        before, runner = self._noisy.n_particles, self._runner
        key = key_for(runner.seed, FitStream.PARTICLE_COUNT, self._n_filtered)
        wanted = SURFACE_VARIANCE if runner.tunes_particles else None
        self._noisy, variance = self._noisy.tuned(unconstrained, wanted, key, known)
        self._variance = float(np.clip(variance, VARIANCE_FLOOR, HOPELESS_VARIANCE))
        if self._noisy.n_particles > 2 * before:
            self._points, self._values = self._points[:0], self._values[:0]

    def _nearby(self, approximate: Target, peak: Peak) -> Top | None:
        """Where the approximation's error is small and linear, a few filters settle the top."""
        centre, axes = self._design(approximate, peak)
        d = axes.shape[1]
        moves = 2 * np.vstack([np.zeros((2, d)), np.eye(d), self._directions(max(6 - d, 2), d)])
        self._filter(centre + np.vstack([moves, -moves]) @ axes.T)
        errors = np.diff(self._values).reshape(2, -1).mean(axis=0)
        if not (np.abs(errors - errors[:2].mean()) < AGREEMENT).all():
            return None
        target = self._fitted(centre, axes, may_replace=False)
        peak, gain = _climbed(target, centre, peak)
        return Top(peak, errors_at(target, peak), gain > SMALL_GAIN) if gain < RADIUS / 2 else None

    def _best_start(self, peak: Peak) -> Peak:
        """A poor approximation may propose a flat edge of the range, which gives no way back."""
        prior, is_free = self._noisy.prior, self._noisy.is_free
        inside = np.clip(
            peak.unconstrained, prior.centre - FURTHEST_START, prior.centre + FURTHEST_START
        )
        inside = np.where(prior.is_logarithmic & is_free, inside, peak.unconstrained)
        shares = self._rng.uniform(0, 1, (len(prior.examples), 1)) ** 2 * is_free
        tried = np.vstack([inside, peak.unconstrained, inside + shares * (prior.examples - inside)])
        found = np.nan_to_num(self._filter(tried), nan=-np.inf)
        is_better = found.max() > found[0] + RADIUS
        return replace(peak, unconstrained=tried[found.argmax() * is_better])

    def _directions(self, count: int, size: int) -> Array:
        normals = self._rng.normal(size=(count, size))
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _filter(self, unconstrained: Array) -> Array:
        path = FitStream.SURFACE, self._n_filtered
        found = self._runner.evaluate(self._noisy, unconstrained, *path)[:, LOG_LIKELIHOOD]
        self._n_filtered += len(found)
        rough = np.zeros(len(unconstrained))
        if self._approximate:
            rough = self._approximate.evaluate(unconstrained, stream(0))[:, LOG_LIKELIHOOD]
        self._points = np.vstack([self._points, unconstrained])
        self._values = np.vstack([self._values, np.column_stack([found, rough])])
        return found

    def _fitted(self, centre: Array, axes: Array, may_replace: bool) -> Target:
        """The corrected approximation, or the surface alone, whichever predicts better."""
        v = np.linalg.lstsq(axes, (self._points - centre).T, rcond=None)[0]
        is_used = np.isfinite(self._values).all(axis=1) & (np.linalg.norm(v, axis=0) < 2 * RADIUS)
        if not is_used.any():
            raise ModelError(f"{why_undefined(self._noisy, centre)} Check the data and the prior.")
        best = self._values[np.where(is_used, self._values[:, 0], -np.inf).argmax()]
        is_used &= (np.abs(self._values - best) < HOPELESS_FALL).all(axis=1)
        values, rough = self._values[is_used].T
        falls = values.max() - values
        variances = self._variance + (falls / max(FAR_FALL, np.median(falls))) ** 4
        sample = NoisyValues(self._points[is_used], values, variances)
        alone = surface.replacement(sample, centre, axes) if may_replace else None
        if self._approximate:
            fitted = surface.kriging(sample._replace(values=values - rough), centre, axes)
            if alone is None or fitted.error < CLEARLY_BETTER * alone.error:
                return replace(self._approximate, surface=fitted)
        return replace(self._noisy, surface=alone)

    def _design(self, target: Target | None, peak: Peak) -> tuple[Array, Array]:
        """The centre of the next round, and its axes of about one standard error."""
        is_free = self._noisy.is_free
        widths = self._noisy.prior.widths
        scaled = peak.covariance / np.outer(widths, widths)
        sizes, vectors = np.linalg.eigh(scaled[is_free][:, is_free])
        axes = np.zeros((len(widths), len(sizes)))
        axes[is_free] = widths[is_free, None] * vectors * np.sqrt(np.maximum(sizes, 1e-24))
        if target is None:
            return peak.unconstrained, axes
        centre = peak.unconstrained + boundaries(target, peak.unconstrained)[2].sum(axis=0)
        is_logarithmic = self._noisy.prior.is_logarithmic
        most = np.where(
            is_logarithmic, LONGEST_LOG_AXIS, WIDER_THAN_PRIOR * target.prior.widths_at(centre)
        )
        return centre, rescaled(target, centre, axes, most, is_wide=True)

    def _errors(self, target: Target, peak: Peak) -> Errors:
        """A surface falls for ever on a log scale. So filters look at each end of such a range."""
        errors, prior = errors_at(target, peak), target.prior
        is_tried = (prior.directions * prior.is_logarithmic).any(axis=1) & (errors.reasons == "")
        is_tried &= target.engine.has_noisy_likelihood and target.weights == LIKELIHOOD
        for scalar in np.flatnonzero(is_tried):
            direction = prior.directions[scalar]
            ends = np.where(np.isnan(errors.ends[:, scalar]), errors.top, errors.ends[:, scalar])
            edges = ends[np.argsort(ends @ direction)] + np.outer([-FAR, FAR], direction)
            falls = target.log_density(errors.top[None]) - self._mean_of_filters(edges)
            errors.edge_falls[scalar] = np.where(falls < Z**2 / 2, np.maximum(falls, 0), np.inf)
            if np.isfinite(errors.edge_falls[scalar]).any():
                by_profile(errors, scalar, may_be_flat=False)
        return errors

    def _mean_of_filters(self, unconstrained: Array) -> Array:
        return self._filter(unconstrained.repeat(END_FILTERS, 0)).reshape(-1, END_FILTERS).mean(1)

    def _bears_out(self, target: Target, ends: Array) -> bool:
        misses = self._mean_of_filters(ends) - target.evaluate(ends, stream(0))[:, LOG_LIKELIHOOD]
        return bool((np.abs(misses) < AGREEMENT + np.sqrt(self._variance / END_FILTERS)).all())


def _climbed(target: Target, centre: Array, last: Peak) -> tuple[Peak, float]:
    """The surface's top, and how far it lies above the last one."""
    steady = replace(target, held=target.thresholds, thresholds=())
    top = climb(steady, centre, last.covariance)[0]
    before = target.log_density(np.array([centre, last.unconstrained])).max()
    peak = replace(last, unconstrained=top.unconstrained[0], covariance=top.inverse_hessians[0])
    return peak, float(top.log_densities[0] - before)

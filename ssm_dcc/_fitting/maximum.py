"""The maximum of a likelihood that a particle filter only estimates.

Rounds of filters run around the best point so far, over the range that the data leave open. A
surface through them proposes the next point, until the filters bear out its top and its intervals.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._engines.noisy_likelihood import HOPELESS_VARIANCE, Estimate
from ssm_dcc._errors import ModelError
from ssm_dcc._fitting import surface
from ssm_dcc._fitting.filtered_profile import POSITIONS, filters_per_position
from ssm_dcc._fitting.optimise.climb import climb
from ssm_dcc._fitting.optimise.scan import scan
from ssm_dcc._fitting.optimise.search import Peak
from ssm_dcc._fitting.profile import FAR, WIDER_THAN_PRIOR
from ssm_dcc._fitting.runner import Runner
from ssm_dcc._fitting.standard_errors import Errors, Z, boundaries, by_profile, errors_at, rescaled
from ssm_dcc._fitting.surface import HOPELESS_FALL, RADIUS, NoisyValues
from ssm_dcc._fitting.target import LIKELIHOOD, LOG_LIKELIHOOD, Target, why_undefined
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.progress import start_stage
from ssm_dcc._runtime.streams import FitStream, key_for, stream
from ssm_dcc._types import Array

SURFACE_VARIANCE = 0.25
"""Of one filter's log-likelihood. Its bias is half that, and so varies too little to matter."""
VARIANCE_FLOOR = 1e-4
MOST_ROUNDS = 16
MOST_PAIRS = 80
BUDGET = 1e10
"""Nanoseconds for one of a surface's several rounds, or for all the profiles."""
MOST_PROFILED = 6
CORRECTIONS = 4
DAMPING = 0.5
"""Beside the likelihood's own curvature of one. A plane holds only near its data."""
MOST_CHECKS = 3
"""The ends of the intervals are tried so often."""
END_FILTERS = 4
NOISE_POINTS = 16
AGREEMENT = 0.7
"""The largest miss that bears a surface out. At 1.96 standard errors, it is a fifth of one."""
SMALL_GAIN = 0.4
"""A top that has moved by less than one standard error gains about this much."""
FURTHEST_START = 4.0
"""On a log or logit scale, a start lies further from the prior's middle only if it is better."""
LONGEST_LOG_AXIS = 1.5
"""The longest axis on a log or logit scale, where a likelihood may be flat for ever."""
CLEARLY_BETTER = 0.7
"""An approximation may have jumps of its own, so it stays only if it predicts that much better."""
NOT_BORNE_OUT = Note(
    NoteKind.APPROXIMATE,
    "near the maximum, the filters do not fall as the smooth surface through them does, so the "
    "estimates and their intervals are rough. That happens on a curved or flat ridge. Fix a "
    "parameter that the data leave open, or draw from the posterior.",
)
ONLY_CORRECTED = Note(
    NoteKind.APPROXIMATE,
    "the particle filters are slow here, or the parameters many, so they corrected only the slope "
    "of the Gaussian filter's likelihood. The top may be a unit or two higher, and the standard "
    "errors, the intervals and the profiles are the Gaussian filter's. Draw from the posterior for "
    "exact intervals.",
)


@dataclass(frozen=True)
class Top:
    peak: Peak
    errors: Errors | None
    """None if the likelihood has no bound."""
    has_moved: bool = False
    """Whether the filters took it far from the approximation's top."""
    doubt: Note | None = None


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
        d = int(self._noisy.is_free.sum())
        n_pairs = min(8 + (d + 1) * (d + 2), MOST_PAIRS)
        if self._approximate and not self._can_afford(2 * n_pairs):
            return self._by_corrections(self._approximate, peak)
        is_close = not self._noisy.engine.has_stand_ins or not self._can_profile()
        if self._approximate and is_close and (top := self._nearby(self._approximate, peak)):
            return top
        if self._approximate and n_pairs < d * (d + 1) / 2:  # Too few for the Hessian's entries.
            return self._by_corrections(self._approximate, peak)
        peak = self._best_start(peak)
        centre, axes = self._design(self._approximate, peak)
        self._tune(centre + 2 * self._directions(NOISE_POINTS, d) @ axes.T)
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
                check = self._by_profiles if self._can_profile() else self._by_ends
                top, higher = check(target, peak)
                if not top.doubt or (n_checks := n_checks + 1) == MOST_CHECKS:
                    return top
                if higher is not None:
                    peak, centre, is_settled = replace(peak, unconstrained=higher), higher, False
            was_settled = is_settled
        if self._can_profile():  # A top that wanders along a ridge is as good as any other there.
            return self._by_profiles(target, peak)[0]
        return Top(peak, self._errors(target, peak), has_moved=True, doubt=NOT_BORNE_OUT)

    def _can_afford(self, n_filters: int) -> bool:
        return n_filters * self._noisy.n_particles * self._noisy.engine.particle_cost < BUDGET

    def _can_profile(self) -> bool:
        prior, d = self._noisy.prior, self._noisy.prior.size
        is_plain = prior.n_scalars == d and bool(self._noisy.is_free.all()) and d <= MOST_PROFILED
        return is_plain and self._can_afford(d * POSITIONS * filters_per_position(d - 1))

    def _by_profiles(self, target: Target, peak: Peak) -> tuple[Top, Array | None]:
        """The filters give each interval. Also returns any clearly higher point that they met."""
        start_stage(self._runner.bar, "Profiling", target.prior.size, unit="parameters")
        errors = errors_at(target, peak, may_profile=False)
        errors = replace(errors, filters=(self._noisy, self._variance))
        met: dict[float, Array] = {}
        for scalar in np.flatnonzero(errors.reasons == ""):
            profile = by_profile(errors, scalar, may_be_flat=False)
            met |= {fall: profile.points[at] for at, fall in profile.falls.items()}
            self._runner.bar.update()
        higher = met[min(met)] if met and min(met) < -SMALL_GAIN else None
        return Top(peak, errors, True, None if higher is None else NOT_BORNE_OUT), higher

    def _by_ends(self, target: Target, peak: Peak) -> tuple[Top, None]:
        """Where profiles are too slow, the filters try only the surface's top and its intervals."""
        errors = self._errors(target, peak)
        ends = np.vstack([errors.top, *errors.ends])
        ends = ends[np.isfinite(ends).all(axis=1)]
        by_filters = self._mean_of_filters(ends)
        misses = by_filters - errors.target.evaluate(ends, stream(0))[:, LOG_LIKELIHOOD]
        if (np.abs(misses) < AGREEMENT + np.sqrt(self._variance / END_FILTERS)).all():
            return Top(peak, errors, has_moved=True), None
        # A filter is far noisier where the data are a surprise, as at an interval's end.
        self._tune(ends.repeat(END_FILTERS if len(ends) < NOISE_POINTS / 2 else 1, axis=0))
        return Top(peak, errors, has_moved=True, doubt=NOT_BORNE_OUT), None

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

    def _by_corrections(self, target: Target, peak: Peak) -> Top:
        """Filters that are too few to shape a surface of their own only correct this one."""
        for _ in range(CORRECTIONS):
            centre, axes = self._design(target, peak)
            d = axes.shape[1]
            start_stage(self._runner.bar, "Filtering around the top", 2 * d + 2)
            turned = np.linalg.qr(self._rng.normal(size=(d, d)))[0]
            moves = RADIUS * np.vstack([np.zeros(d), turned])
            self._filter(centre + np.vstack([moves, -moves]) @ axes.T)
            sample, rough = self._sample(centre, axes)
            errors = sample._replace(values=sample.values - rough)
            plane = replace(surface.slope(errors, centre, axes, target.prior), damping=DAMPING)
            peak = _climbed(replace(target, surface=plane), centre, peak)[0]
            target = replace(target, surface=plane.undamped(peak.unconstrained))
        return Top(peak, errors_at(target, peak, may_profile=False), doubt=ONLY_CORRECTED)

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

    def _sample(self, centre: Array, axes: Array) -> tuple[NoisyValues, Array]:
        """The filters near the centre, and the approximation at the same points."""
        v = np.linalg.lstsq(axes, (self._points - centre).T, rcond=None)[0]
        is_used = np.isfinite(self._values).all(axis=1) & (np.linalg.norm(v, axis=0) < 2 * RADIUS)
        if not is_used.any():
            raise ModelError(f"{why_undefined(self._noisy, centre)} Check the data and the prior.")
        best = self._values[np.where(is_used, self._values[:, 0], -np.inf).argmax()]
        is_used &= (np.abs(self._values - best) < HOPELESS_FALL).all(axis=1)
        values, rough = self._values[is_used].T
        return NoisyValues.weighed(self._points[is_used], values, self._variance), rough

    def _fitted(self, centre: Array, axes: Array, may_replace: bool) -> Target:
        """The corrected approximation, or the surface alone, whichever predicts better."""
        sample, rough = self._sample(centre, axes)
        alone = surface.replacement(sample, centre, axes) if may_replace else None
        if self._approximate:
            fitted = surface.kriging(sample._replace(values=sample.values - rough), centre, axes)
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


def _climbed(target: Target, centre: Array, last: Peak) -> tuple[Peak, float]:
    """The surface's top, and how far it lies above the last one."""
    steady = replace(target, held=target.thresholds, thresholds=())
    top = climb(steady, centre, last.covariance)[0]
    before = target.log_density(np.array([centre, last.unconstrained])).max()
    peak = replace(last, unconstrained=top.unconstrained[0], covariance=top.inverse_hessians[0])
    return peak, float(top.log_densities[0] - before)

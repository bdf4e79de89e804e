"""Poisson and binomial counts of small mean, by inversion, run in step over many particles.

The count is the number of k with P(K <= k) < u. Both laws have
P(k + 1) = P(k) * rise_k / (k + 1), where rise_k = first - decline * k. Carrying k! * P(k) and
k! * (u - P(K <= k)) leaves no division in a step.
"""

import numpy as np

from ssm_dcc._numerics.elementary import exp_in_range, log1m_below_half
from ssm_dcc._numerics.intrinsics import interleave, unroll
from ssm_dcc._numerics.random_bits import uniform
from ssm_dcc._numerics.rejection import rarer
from ssm_dcc._runtime.jit import jit
from ssm_dcc._types import Array

SMALL = -2.0
"""Marks the draws that are to be made here."""
LARGEST_MEAN = 32.0
"""Above it, rejection is faster."""
LARGEST_COUNT = 128
"""A count beyond this has a probability below 1e-30."""
BLOCK = 64
STEPS_AT_ONCE = 8


@jit(_nrt=False, fastmath={"contract"})
def _invert(counts: Array, rests: Array, masses: Array, firsts: Array, declines: Array) -> None:
    """On entry `rests` is u - P(0), and `masses` is P(0). Both are used up."""
    for start in range(0, len(counts), BLOCK):
        block = slice(start, start + BLOCK)
        count = counts[block]
        rest = rests[block]
        mass = masses[block]
        first = firsts[block]
        decline = declines[block]
        unfinished = 0
        for i in range(len(count)):
            count[i] = 1.0 if rest[i] > 0.0 else 0.0
            unfinished += rest[i] > 0.0
            interleave()
        done = 0.0
        while unfinished and done < LARGEST_COUNT:
            unfinished = 0
            for i in range(len(count)):
                r = rest[i]
                m = mass[i]
                rise = first[i] - decline[i] * done
                added = 0.0
                for k in range(STEPS_AT_ONCE):
                    m *= rise
                    r = r * (done + k + 1.0) - m
                    added += 1.0 if r > 0.0 else 0.0
                    rise -= decline[i]
                    unroll()
                rest[i] = r
                mass[i] = m
                count[i] += added
                unfinished += r > 0.0
                interleave()
            done += STEPS_AT_ONCE


@jit(fastmath={"contract"})
def poisson(out: Array, key: int, rates: Array) -> None:
    rows = np.empty((5, len(out)))
    counts = rows[0]
    rest = rows[1]
    mass = rows[2]
    first = rows[3]
    decline = rows[4]
    for i in range(len(out)):
        first[i] = rates[i] if out[i] == SMALL else 0.0
        decline[i] = 0.0
        mass[i] = exp_in_range(-first[i])
        rest[i] = uniform(key, i) - mass[i]
        interleave()
    _invert(counts, rest, mass, first, decline)
    for i in range(len(out)):
        out[i] = counts[i] if out[i] == SMALL else out[i]
        interleave()


@jit(fastmath={"contract"})
def binomial(out: Array, key: int, trials: Array, probabilities: Array) -> None:
    rows = np.empty((5, len(out)))
    counts = rows[0]
    rest = rows[1]
    mass = rows[2]
    first = rows[3]
    odds = rows[4]
    for i in range(len(out)):
        n = trials[i]
        p = rarer(probabilities[i])
        n, p = (n, p) if out[i] == SMALL else (0.0, 0.0)
        mass[i] = n * log1m_below_half(p)
        odds[i] = p / (1.0 - p)
        first[i] = n * odds[i]
        interleave()
    for i in range(len(out)):
        mass[i] = exp_in_range(mass[i])
        rest[i] = uniform(key, i) - mass[i]
        interleave()
    _invert(counts, rest, mass, first, odds)
    for i in range(len(out)):
        k = counts[i] if counts[i] < trials[i] else trials[i]
        k = trials[i] - k if probabilities[i] > 0.5 else k
        out[i] = k if out[i] == SMALL else out[i]
        interleave()

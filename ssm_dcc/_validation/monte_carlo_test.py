"""The loop over the draws, and when it may stop. The main run and each short run use it.

An open-ended run stops once more simulated data sets would not change the verdict. At each look
the p-value is valid by itself, so stopping for a rejection that is far below the level adds little
to the size, and stopping for a pass can only lower it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ssm_dcc._inputs.draws import Draws, count, draw_at, evenly_spaced
from ssm_dcc._results.words import LEVEL
from ssm_dcc._runtime.checkpoint import Checkpoint
from ssm_dcc._runtime.parallel import Pool
from ssm_dcc._runtime.progress import progress_bar
from ssm_dcc._types import Array
from ssm_dcc._validation.definition import MonteCarloTest, Sizes
from ssm_dcc._validation.one_draw import assess
from ssm_dcc._validation.p_value import (
    Ranking,
    pool_for_draws,
    pool_for_one_model,
    with_impossible_values,
)
from ssm_dcc._validation.totals import Totals

MOST_TEST_SETS = 3200
RISK = 0.005
"""At one look, the probability of stopping for a pass when the p-value lies just at the level."""
EARLY_SHARE = 0.2
"""An early rejection must lie below this share of the level, which bounds what a look adds."""


@dataclass(frozen=True)
class Outcome:
    test: MonteCarloTest
    totals: Totals
    used: Array
    """(draw,): the index of each draw that was assessed."""
    is_one_model: bool
    replicates: Array | None = None
    """(replicate, column): a calibration's marginal p-values, with the observed data's first."""

    @cached_property
    def ranking(self) -> Ranking:
        if self.replicates is not None:
            return Ranking.of_replicates(self.replicates, self.test.rules)
        if self.is_one_model:
            return Ranking.of_one_model(self.totals.checks.values, self.test.rules)
        return Ranking.of_draws(self.totals.checks.values, self.test.rules)

    @property
    def pool(self) -> Array:
        """(data set, column): the statistics that are ranked, the observed data's first."""
        values = self.totals.checks.values
        return pool_for_one_model(values) if self.is_one_model else pool_for_draws(values)

    def p_value(self, p_impossible: float = 1.0) -> float:
        n_sets = self.totals.n_draws * (self.test.sizes.n_reference + self.test.sizes.n_test)
        zero_density_share = self.totals.filter.n_zero_density_sets / n_sets
        return with_impossible_values(self.ranking.p_value, zero_density_share, p_impossible)


def run_test(
    test: MonteCarloTest,
    draws: Draws,
    pool: Pool | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = False,
) -> Outcome:
    """With no `draws`, the model is one fixed model. With no `pool`, all runs in this thread."""
    checkpoint = checkpoint or Checkpoint()
    totals = checkpoint.get("draws", Totals) or Totals()
    sizes = test.sizes
    used = order_of_draws(count(draws), sizes)
    most = None if sizes.is_open_ended else sizes.n_draws
    with progress_bar(progress, "Checking", "draws", most, totals.n_draws) as bar:
        for n_draws in looks(sizes):
            tasks = [(i, draw_at(draws, used[i])) for i in range(totals.n_draws, n_draws)]
            work = partial(assess, test)
            for found in pool.map(work, tasks) if pool else map(work, tasks):
                totals = checkpoint.put("draws", totals + found)
                bar.update()
            is_at_look = sizes.is_open_ended and totals.n_draws == n_draws
            if is_at_look and may_stop(Outcome(test, totals, used, not draws)):
                break
    return _in_order(Outcome(test, totals, used[: totals.n_draws], not draws))


def looks(sizes: Sizes) -> Iterator[int]:
    """The numbers of draws after which a run may stop."""
    n_draws = sizes.n_draws
    yield n_draws
    while sizes.is_open_ended and n_draws * sizes.n_test < MOST_TEST_SETS:
        yield (n_draws := 2 * n_draws)


def order_of_draws(available: int, sizes: Sizes) -> Array:
    """Indices of the draws, in an order in which each look has them evenly spread."""
    *earlier, most = looks(sizes)
    places = [np.arange(0, most, most // n) for n in (*earlier, most)]
    return evenly_spaced(available, most)[list(dict.fromkeys(np.concatenate(places)))]


def is_settled(p_value: float, level: float, n_sets: int, n_statistics: float) -> bool:
    """A pass is settled once a Clopper-Pearson interval around the p-value leaves out the level.

    The smallest of k p-values turns on how many data sets exceed one statistic, and that is only
    1 / k of those that count in the p-value.
    """
    if p_value <= level:
        return p_value <= EARLY_SHARE * level
    n_effective = n_sets / n_statistics
    n_as_bad = p_value * n_effective
    return bool(special.betainc(n_as_bad, n_effective - n_as_bad + 1, level) <= RISK)


def may_stop(outcome: Outcome) -> bool:
    ranking = outcome.ranking
    return is_settled(outcome.p_value(), LEVEL, len(ranking.marginals), ranking.weights.sum())


def _in_order(outcome: Outcome) -> Outcome:
    """The outcome with its draws in MCMC order, and with the sizes that the run came to."""
    order = np.argsort(outcome.used, kind="stable")
    found = outcome.totals.criterion
    ordered = replace(found, pfa_u=found.pfa_u[order], t_observed=found.t_observed[order])
    test = outcome.test
    if test.sizes.is_open_ended:
        test = replace(test, sizes=replace(test.sizes, n_draws=len(order), is_open_ended=False))
    totals = replace(outcome.totals, criterion=ordered)
    return replace(outcome, test=test, totals=totals, used=outcome.used[order])

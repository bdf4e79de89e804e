"""Lengths, gaps and times that react to the observations, and designs that only seem to."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import linalg, signal, stats

import ssm_dcc
from ssm_dcc._caveats.informative_design import _most_significant, informative_design
from tests.helpers import Level, has_note, verdict

RATES = np.array([[-0.2, 0.2, 0], [0.3, -0.6, 0.3], [0, 0.4, -0.4]])
FIRST = np.array([0.6, 0.3, 0.1])


class Grades(Level):
    def PX0(self):
        return dists.Categorical(p=FIRST)

    def PX(self, t, xp):
        return dists.Categorical(p=np.maximum(linalg.expm(RATES * self.wait(t)), 0)[xp])

    def PY(self, t, xp, x):
        return dists.Dirac(x)

    def wait(self, t):
        return self.times[t] - self.times[t - 1]


class GradesByGap(Grades):
    def wait(self, t):
        return self.gap[t]


def visits(seed, waits, n_patients=200):
    """`waits[grade]` is the time to the next visit."""
    rng, rows = np.random.default_rng(seed), []
    moves = np.array([linalg.expm(RATES * wait)[k] for k, wait in enumerate(waits)])
    grades, now = rng.choice(3, n_patients, p=FIRST), np.zeros(n_patients)
    for _ in range(8):
        rows.append(pd.DataFrame({"id": np.arange(n_patients), "t": now, "grade": grades}))
        now = now + np.take(waits, grades)
        grades = (rng.random((n_patients, 1)) > moves[grades].cumsum(axis=1)).sum(axis=1)
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def test_visits_booked_by_the_last_grade_do_not_reject_the_true_model():
    results = [
        verdict(Grades(), visits(k, [2.0, 1.0, 0.25]), by="id", time="t", n_draws=2, rng=k)
        for k in range(6)
    ]
    assert all(has_note(result, "the wait for the next observation") for result in results)
    assert sum(result.p_value <= 0.05 for result in results) <= 2
    biased = [min(own.checks[k].p_value for k in ("criterion", "stays")) for own in results]
    assert np.median(biased) <= 0.05
    assert "void" in str(results[0])


def test_waits_that_reach_the_model_as_a_covariate_are_noticed_too():
    table = visits(0, [2.0, 1.0, 0.25])
    table["gap"] = table.groupby("id").t.diff().fillna(1.0)
    result = verdict(GradesByGap(), table.drop(columns="t"), by="id", covariates=["gap"], n_draws=1)
    assert has_note(result, "the next `gap`")


def test_fixed_visits_of_a_recurrent_chain_get_no_note():
    for seed in range(8):
        table = visits(seed, [1.0, 1.0, 1.0])
        assert not verdict(Grades(), table, by="id", time="t", n_draws=1, rng=seed).notes


def test_a_recurrent_chain_of_large_counts_is_no_outbreak():
    class Bursts(Level):
        def PX0(self):
            return dists.Dirac(0)

        def PX(self, t, xp):
            return dists.Binomial(1, np.where(xp == 1, 0.7, 0.04))

        def PY(self, t, xp, x):
            return dists.Poisson(30.0 * x)

    y = np.r_[np.zeros(10), 28, 35, 31, np.zeros(17)]
    assert not has_note(verdict(Bursts(), y), "outbreak")


def series(n, seed=0):
    return signal.lfilter([1.0], [1.0, -0.8], np.random.default_rng(seed).normal(size=n))


def reaction_of(y, t=None, times=None):
    t = np.arange(len(y)) if t is None else t
    return informative_design(np.reshape(y, (len(t), -1)), t, t if times is None else times, {})


def test_an_ending_is_found_whether_it_is_certain_or_only_more_likely():
    rng = np.random.default_rng(0)
    paths, lengths = rng.exponential(size=(300, 8)).cumsum(axis=1), rng.integers(2, 9, 300)
    t, before = np.broadcast_to(np.arange(8), paths.shape), np.c_[np.zeros(300), paths[:, :-1]]
    stays = (rng.random(paths.shape) > 0.4 * (before > 3) + 0.05) | (t == 0)
    assert reaction_of(paths[t < lengths[:, None]], t[t < lengths[:, None]]) is None
    for kept in (before < 4, np.logical_and.accumulate(stays, axis=1)):
        found = reaction_of(paths[kept], t[kept])
        assert (found.event, found.relation) == ("end", "above")


def test_few_records_that_end_at_death_are_enough():
    for seed in range(20):
        deaths = np.random.default_rng(seed).geometric(0.5, 30)
        t = np.concatenate([np.arange(min(death + 1, 4)) for death in deaths])
        is_dead = t == np.repeat(deaths, np.minimum(deaths + 1, 4))
        assert reaction_of(1.0 * is_dead, t).event == "end"


def test_the_arms_of_a_study_may_differ_in_their_levels_and_their_schedules():
    t, arm = np.tile(np.arange(6), 100), np.arange(600) // 6 % 2
    y, dose = (3.0 * arm + series(600))[:, None], np.minimum(t // 2 + arm, 2)
    assert informative_design(y, t, t * (1 + 3 * arm), {"arm": arm, "dose": dose}) is None


def test_gaps_and_times_of_one_series_are_found():
    y, rng = series(400), np.random.default_rng(1)
    waits = np.where(y > 1, 0.3, 1.0) * rng.uniform(0.8, 1.2, 400)
    assert "wait" in reaction_of(y, times=np.r_[0, waits[:-1].cumsum()]).event
    both = np.column_stack([y, np.where(np.roll(y, 1) < 0, np.nan, series(400, 2))])
    found = reaction_of(both)
    assert (found.event, found.subject, found.component) == ("gap", 1, 0)


def test_schedules_that_share_a_season_or_a_trend_with_the_data_are_no_reaction():
    t, noise = np.arange(1400), 0.1 * series(1400)
    weekly = np.where(t % 7 > 4, np.nan, t % 7 + noise)
    assert reaction_of(weekly) is None
    months = np.datetime64("1900-01") + t
    assert reaction_of(np.sin(t * np.pi / 6) + noise, times=months.astype("M8[D]")) is None
    more_often = np.random.default_rng(0).exponential(np.linspace(2, 0.5, 1400)).cumsum()
    assert reaction_of(t / 100 + noise, times=more_often) is None


def test_gaps_at_random_are_seldom_taken_for_a_reaction():
    rng, n_found = np.random.default_rng(0), 0
    for seed in range(200):
        y = np.where(rng.random(150) < 0.2, np.nan, series(150, seed))
        n_found += reaction_of(y, times=rng.exponential(size=150).cumsum()) is not None
    assert n_found <= 4


@pytest.mark.parametrize(
    ("n_inside", "n_events", "n_both"), [(5, 30, 5), (100, 100, 48), (30, 30, 30)]
)
def test_one_stratum_gives_fishers_exact_test(n_inside, n_events, n_both):
    rows = np.arange(300)
    happens = (rows >= n_inside - n_both) & (rows < n_inside - n_both + n_events)
    _, found = _most_significant(happens, (rows < n_inside)[:, None], np.zeros(300, int))
    exact = stats.hypergeom.sf(n_both - 1, 300, n_events, n_inside)
    assert found == pytest.approx(exact, rel=1e-6, abs=0)


def test_a_saved_result_remembers_which_checks_are_void(tmp_path):
    result = verdict(Grades(), visits(0, [2.0, 1.0, 0.25]), by="id", time="t", n_draws=1)
    result.save(tmp_path / "result")
    assert "void" in str(ssm_dcc.load(tmp_path / "result"))

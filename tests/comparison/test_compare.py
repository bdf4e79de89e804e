"""Information criteria and cross-validation, against closed forms, ArviZ and refitting."""

import json
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from scipy import special, stats

import ssm_dcc
from models import gaussian_hmm
from ssm_dcc._cli.main import main
from ssm_dcc._comparison import psis
from ssm_dcc._engines import noisy_likelihood
from tests.helpers import (
    PROMISED_ESS,
    ROOT,
    Level,
    ar1_covariance,
    gaussian_terms,
    model_from,
    verdict,
)

SLOW = pytest.mark.slow


class Shifted(Level):
    default_params = {"mean": 0.0, "rho": 0.8}

    def PX0(self):
        return dists.Normal(scale=0.6 / np.sqrt(1 - self.rho**2))

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, 0.6)

    def PY(self, t, xp, x):
        return dists.Normal(x + self.mean, 0.7)


Y = ssm_dcc.simulate(Shifted(mean=2.0), 60, rng=0)[0]
MEAN = {"mean": stats.norm(0, 5)}
BOTH = MEAN | {"rho": stats.uniform(0, 0.99)}


@pytest.fixture(scope="module")
def posterior():
    return verdict(Shifted, Y, prior=BOTH)


@pytest.fixture(scope="module")
def maximum():
    return verdict(Shifted, Y, prior=MEAN, draws="mle")


def test_the_criteria_of_a_maximum_follow_from_generalised_least_squares(maximum):
    precision = np.linalg.inv(ar1_covariance(60))
    best = gaussian_terms(Y - precision.sum(0) @ Y / precision.sum(), ar1_covariance(60))[0].sum()
    table = ssm_dcc.compare({"none": verdict(Shifted(), Y), "free": maximum})
    assert (list(table.index), list(table.n_parameters)) == (["free", "none"], [1, 0])
    assert list(table.verdict) == ["consistent", "inconsistent"]
    right = [best, 2 - 2 * best, np.log(60) - 2 * best]
    np.testing.assert_allclose(table.loc["free", ["log_likelihood", "aic", "bic"]].tolist(), right)


def test_a_row_of_probabilities_has_one_free_parameter_fewer():
    y = ssm_dcc.simulate(gaussian_hmm.GaussianHMM(), 200, rng=0)[0]
    fitted = verdict(gaussian_hmm.GaussianHMM, y, prior=gaussian_hmm.prior, draws="mle")
    rows = np.random.default_rng(0).dirichlet([20, 20], (50, 2))
    given = verdict(gaussian_hmm.GaussianHMM, y, draws={"transitions": rows})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert [ssm_dcc.compare({0: r}).n_parameters[0] for r in (fitted, given)] == [6, 2]


def test_held_rows_are_left_out_and_empty_last_rows_do_not_matter():
    plain = verdict(Shifted(), Y, condition_on=2)
    longer = verdict(Shifted(), np.r_[Y, np.nan], condition_on=2)
    right = gaussian_terms(Y, ar1_covariance(60))[0][2:].sum()
    np.testing.assert_allclose(ssm_dcc.compare({1: plain, 2: longer}).log_likelihood, right)


def test_the_elpd_is_that_of_arviz(posterior):
    other = verdict(Shifted, Y, prior={"rho": BOTH["rho"]})
    table = ssm_dcc.compare({"no mean": other, "mean": posterior})
    theirs = az.compare({"no mean": other.to_arviz(), "mean": posterior.to_arviz()})
    np.testing.assert_allclose(table.elpd, theirs.iloc[:, 1], atol=0.02)
    np.testing.assert_allclose(table.elpd_difference, theirs.elpd_diff.abs(), atol=0.02)
    np.testing.assert_allclose(table.difference_standard_error, theirs.dse, atol=0.02)
    assert table.elpd["mean"] < posterior.log_likelihood - 0.3  # So no plain mean would do.
    data = posterior.to_arviz()
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    mean, rho = (data.posterior[name].values[2, 5] for name in BOTH)
    right = gaussian_terms(Y - mean, ar1_covariance(60, rho))[0]
    np.testing.assert_allclose(data.log_likelihood["z"].values[2, 5], right)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.1, 3))
def test_the_smoothing_is_that_of_arviz(seed, spread):
    terms = -((spread * np.random.default_rng(seed).normal(size=(400, 2))) ** 2) / 2
    data = az.from_dict(posterior={"a": terms[None, :, 0]}, log_likelihood={"z": terms[None]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = az.loo(data, pointwise=True, reff=1.0)
    ours = psis.leave_one_out(terms, 1.0)
    np.testing.assert_allclose(ours.elpd, theirs.loo_i, rtol=1e-6)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)


def test_a_panel_leaves_out_whole_series_as_refitting_does():
    series = ssm_dcc.simulate(Shifted(mean=2.0), 8, n_datasets=12, rng=1)
    result = verdict(Shifted, dict(enumerate(series)), prior=MEAN, n_draws=8)
    grid = np.linspace(0, 4, 401)
    law = stats.multivariate_normal(cov=ar1_covariance(8))
    terms = law.logpdf(series[:, None] - grid[:, None])
    without = special.log_softmax(terms.sum(0) - terms + stats.norm(0, 5).logpdf(grid), axis=1)
    refitted = special.logsumexp(without + terms, axis=1)
    # One free parameter spreads the log-likelihood with a variance of about one.
    error = 2 / np.sqrt(PROMISED_ESS)
    assert ssm_dcc.compare({"a": result}).elpd["a"] == pytest.approx(refitted.sum(), abs=4 * error)
    assert result.to_arviz().log_likelihood["z"].shape[2] == 12


@SLOW
def test_the_particle_engines_give_the_same_elpd(posterior):
    options = {"draws": posterior.posterior, "n_particles": 1000, "n_draws": 2}
    results = {e: verdict(Shifted, Y, engine=e, **options) for e in ("exact", "guided", "compiled")}
    assert np.ptp(ssm_dcc.compare(results).elpd) < 0.2


def test_what_cannot_be_compared_is_refused_with_its_remedy(maximum, posterior):
    old = ssm_dcc.load(ROOT / "tests" / "fixtures" / "format_2.npz")
    refusals = {
        "different data": verdict(Shifted(), Y[::-1]),
        "60 rows of 1 components against 59": verdict(Shifted(), Y[1:]),
        "different series": verdict(Shifted(), {0: Y[:9], 1: Y[9:]}),
        "every model with condition_on=1": verdict(Shifted(), Y, condition_on=1),
        'draws="mle", or all without': posterior,
        "Run it again": old,
    }
    for message, other in refusals.items():
        with pytest.raises(ValueError, match=message):
            ssm_dcc.compare({"a": maximum, "b": other})
    with pytest.raises(TypeError, match="dict from names"):
        ssm_dcc.compare([maximum])
    with pytest.raises(ValueError, match="Run it again"):
        old.to_arviz()
    with pytest.raises(ValueError, match="leave `draws` out"):
        maximum.to_arviz()
    assert old.estimates is None and old.forecast_quantiles is None and len(old.to_frame()) == 40


def test_doubtful_figures_get_a_warning_and_its_advice_works(monkeypatch):
    bounded = verdict(Shifted, Y, prior={"mean": stats.uniform(0, 1)}, draws="mle")
    with pytest.warns(UserWarning, match="on a boundary, in `mean`"):
        ssm_dcc.compare({"a": bounded})
    with pytest.warns(UserWarning, match="2 series move the posterior too far"):
        ssm_dcc.compare({"a": verdict(Shifted, {0: Y, 1: Y + 6}, prior=MEAN)})
    monkeypatch.setattr(noisy_likelihood, "BUDGET", 0)  # As if the data were very long.
    sharp = model_from(py=lambda t, xp, x: dists.Normal(x, 0.2))
    y, options = ssm_dcc.simulate(sharp, 60, rng=0)[0], {"engine": "compiled", "n_draws": 1}
    with pytest.warns(UserWarning, match="is approximate") as caught:
        ssm_dcc.compare({"a": verdict(sharp, y, n_particles=30, **options)})
    advised = int(str(caught[0].message).split("n_particles=")[1].rstrip("."))
    again = verdict(sharp, y, n_particles=advised, n_reference=5, n_test=5, **options)
    assert not ssm_dcc.compare({"a": again}).attrs["notes"]


def test_saved_results_compare_alike_on_the_command_line(posterior, tmp_path, capsys):
    results = {"=best": posterior, "fixed": verdict(Shifted(), Y)}
    paths = [str(tmp_path / f"{name}.npz") for name in results]
    for path, result in zip(paths, results.values(), strict=True):
        result.save(path)
    assert main(["compare", *paths, "--json", "--table", str(tmp_path / "t.csv")]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out)["models"]).set_index("model")
    np.testing.assert_allclose(rows.elpd, ssm_dcc.compare(results).elpd)
    assert list(pd.read_csv(tmp_path / "t.csv").model) == ["'=best", "fixed"]
    assert main(["compare", *paths]) == 0 and "inconsistent" in capsys.readouterr().out
    assert main(["compare", paths[0], str(tmp_path / "none.npz")]) == 2
    assert az.loo(ssm_dcc.load(paths[0]).to_arviz()).iloc[0] == az.loo(posterior.to_arviz()).iloc[0]

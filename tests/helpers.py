"""Models, data and independent answers that several tests use."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import particles
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special, stats

import ssm_dcc
from ssm_dcc._inputs.panel import Panel
from ssm_dcc._model.model_class import read_model
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._tracing.programs import Traces
from ssm_dcc._validation.checks.dependence import Dependence
from ssm_dcc._validation.checks.interface import Batch, Design, Output
from ssm_dcc._validation.checks.shape import Shape
from ssm_dcc._validation.checks.variance import Variance

ROOT = Path(__file__).parents[1]
_SURVEYS = np.loadtxt(ROOT / "data" / "kangaroo.csv", delimiter=",", skiprows=1)
YEARS, COUNTS = _SURVEYS[:, 0], _SURVEYS[:, 1:]
SMALL = {"n_draws": 8, "n_reference": 50, "n_test": 50, "n_particles": 200, "progress": False}
RARE = 1e-4
"""A seeded statistical test fails by chance about this often when its seed changes."""
Z = stats.norm.isf(RARE / 2)
N_FOR_SIZE = 200
"""As many p-values as `keeps_its_size` needs."""
PROMISED_ESS = 400
"""The effective sample size that a fit runs until."""
USUAL_SPREAD = 0.1
"""Of the log-likelihood that `particles` estimates for the tests' short series."""


def model_from(px0=None, px=None, py=None):
    """AR(1) plus noise, but for the methods given. Each takes the usual arguments, without self."""

    class Model(ssms.StateSpaceModel):
        def PX0(self):
            return px0() if px0 else dists.Normal()

        def PX(self, t, xp):
            return px(t, xp) if px else dists.Normal(loc=0.8 * xp, scale=0.6)

        def PY(self, t, xp, x):
            return py(t, xp, x) if py else dists.Normal(loc=x, scale=0.7)

    return Model()


def ar1_covariance(n_times, rho=0.8, sigma_x=0.6, sigma_y=0.7):
    lags = np.abs(np.subtract.outer(np.arange(n_times), np.arange(n_times)))
    return sigma_x**2 / (1 - rho**2) * rho**lags + sigma_y**2 * np.eye(n_times)


def gaussian_terms(y, cov):
    """z and the standardised innovations of a zero-mean Gaussian series, with gaps."""
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    z, innovations = np.zeros(len(y)), np.full(len(y), np.nan)
    innovations[seen] = np.linalg.solve(root, y[seen])
    z[seen] = stats.norm.logpdf(innovations[seen]) - np.log(np.diag(root))
    return z, innovations


def estimates(model, y, engine="auto", n_particles=2000, repeats=8):
    options = {"engine": engine, "n_particles": n_particles, "n_jobs": 1}
    return np.array(
        [ssm_dcc.log_likelihoods(model, [y], rng=k, **options).sum() for k in range(repeats)]
    )


def by_particles(model, data, n_particles=2000, repeats=16):
    np.random.seed(0)
    totals = []
    for _ in range(repeats):
        smc = particles.SMC(fk=ssms.Bootstrap(ssm=model, data=data), N=n_particles)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            smc.run()
        totals.append(smc.logLt)
    return np.array(totals)


def agree(estimated, reference, spread=None):
    """Whether log-likelihood estimates have the reference's value, or its estimates' mean.

    The tolerance never comes from the code under test, so noisier code fails. It rests on the
    standard deviation of one estimate: `spread`, or else that among the reference's own.
    """
    estimated, reference = np.atleast_1d(estimated), np.atleast_1d(reference)
    if spread is None:
        spread = reference.std(ddof=1) if len(reference) > 1 else USUAL_SPREAD
        # A spread from a few values is itself uncertain.
        spread *= stats.t.isf(RARE / 2, len(reference) - 1) / Z if len(reference) > 1 else 1
    shares = 1 / len(estimated) + (1 / len(reference) if len(reference) > 1 else 0)
    # An estimate of the likelihood itself has no bias.
    centres = [special.logsumexp(v) - np.log(len(v)) for v in (estimated, reference)]
    return abs(centres[0] - centres[1]) <= Z * spread * np.sqrt(shares) + 1e-5


def is_uniform(values):
    return stats.kstest(np.ravel(values), "uniform").pvalue > RARE


def keeps_its_size(p_values):
    """Whether at most 5% are rejections. There must be enough to catch a size of 0.15."""
    n = len(p_values)
    most = stats.binom.isf(RARE, n, 0.05)
    assert stats.binom.sf(most, n, 0.15) > 0.9, "Too few p-values for a test of size."
    return np.sum(np.asarray(p_values) <= 0.05) <= most


def follows(draws, law):
    """By the randomised probability integral transform."""
    upper = law.cdf(draws)
    lower = law.cdf(draws - 1) if hasattr(law, "pmf") else upper
    return is_uniform(lower + np.random.default_rng(0).random(len(draws)) * (upper - lower))


def engine_of(model, y, **options):
    sizes = {"n_draws": 1, "n_reference": 8, "n_test": 2, "n_particles": 50, "progress": False}
    return ssm_dcc.validate(model, y, rng=0, **sizes | options)


def verdict(model, y, **options):
    return ssm_dcc.validate(model, y, **{"rng": 1, "n_jobs": 1, **SMALL, **options})


def has_note(result, text):
    return any(text in note for note in result.notes)


class Level(ssms.StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(loc=xp, scale=0.5)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x)


class Regression(Level):
    def PY(self, t, xp, x):
        return dists.Normal(loc=x + 2 * self.u[t])


def level_total(y):
    """The log-likelihood of `Level`, in closed form."""
    t = np.arange(len(y))
    return gaussian_terms(y, 1 + np.minimum.outer(t, t) / 4 + np.eye(len(y)))[0].sum()


class Regimes(ssms.StateSpaceModel):
    default_params = {"first": np.full(2, 0.5), "moves": np.array([[0.9, 0.1], [0.2, 0.8]])}

    def PX0(self):
        return dists.Categorical(p=self.first)

    def PX(self, t, xp):
        return dists.Categorical(p=self.moves[xp])

    def PY(self, t, xp, x):
        return dists.Normal(loc=self.means[x])


def forward_in_logarithms(log_densities, first, moves):
    """z at each time. `moves` is one matrix, or the one that leads into each time."""
    moves = np.broadcast_to(moves, (len(log_densities), len(first), len(first)))
    z = np.empty(len(log_densities))
    with np.errstate(divide="ignore"):
        logs = np.log(first)
        for t, row in enumerate(log_densities):
            if t:
                logs = special.logsumexp(logs[:, None] + np.log(moves[t]), axis=0)
            z[t] = special.logsumexp(logs + row)
            logs = logs + row - z[t]
    return z


def engine_for(kind, model, theta, n_times, n_components=1):
    spec = replace(ModelSpec.for_shape(read_model(model), n_times, n_components), theta=theta)
    return kind(Traces(spec))


def matches(posterior, name, grid, density):
    """Whether the draws have the mean and the variance of a density on a grid.

    The tolerance comes from that density and the promised ESS, so chains that mix worse fail.
    """
    weights, draws = density / density.sum(), posterior.draws[name]
    for values, on_grid in (
        (draws, grid),
        ((draws - weights @ grid) ** 2, (grid - weights @ grid) ** 2),
    ):
        mean = weights @ on_grid
        if abs(values.mean() - mean) > Z * np.sqrt(weights @ (on_grid - mean) ** 2 / PROMISED_ESS):
            return False
    return True


def statistics_of(scores, t):
    """Those of the three checks that every run has, for one data set's normal scores."""
    panel = Panel(np.r_[np.flatnonzero(t == 0), len(t)])
    design = Design(panel, np.ones((len(t), 1), bool), ("number",), Output.RESIDUALS, False, {})
    y, z = scores[None, :, None], np.zeros((1, len(t)))
    bounds, rng = special.ndtr([y, y]), np.random.default_rng(0)
    batch = Batch(design, True, y, z, np.zeros(1), bounds, None, rng)
    found = (kind(design).compute(batch) for kind in (Dependence, Variance, Shape))
    return {statistic.name: value.item() for each in found for statistic, value in each.items()}


def grid_filter(y, mean, sd, log_density, reach=8.0, n_points=641):
    """z by quadrature, for a scalar state that starts as N(0, 1) and moves by normal noise."""
    grid, step = np.linspace(-reach, reach, n_points, retstep=True)
    moves = stats.norm.pdf(grid, mean(grid)[:, None], sd) * step
    law, z = stats.norm.pdf(grid) * step, np.zeros(len(y))
    for t, value in enumerate(y):
        law = law @ moves if t else law
        if not np.isnan(value):
            law = law * np.exp(log_density(value, grid))
            z[t] = np.log(law.sum())
            law /= law.sum()
    return z

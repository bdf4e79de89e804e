"""The benchmark's work, done by other libraries. Each function returns a call to time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import particles
from particles import distributions as dists
from particles import mcmc
from particles import state_space_models as ssms
from scipy import stats

from models.kangaroo import Kangaroo


class _Count(dists.DiscreteDist):
    def __init__(self, mean: Any, dispersion: float) -> None:
        self.size = 1 / dispersion
        self.p = 1 / (1 + dispersion * mean)

    def logpdf(self, x: Any) -> Any:
        return stats.nbinom.logpmf(x, self.size, self.p)


class PlainKangaroo(Kangaroo):
    """As one writes it without ssm_dcc, with SciPy's negative binomial density."""

    def PY(self, t: int, xp: Any, x: Any) -> dists.ProbDist:
        return dists.IID(_Count(np.exp(x), self.tau), 2)


def particles_filters(model: Any, datasets: Any, n_particles: int) -> Callable[[], Any]:
    def run() -> None:
        for y in datasets:
            particles.SMC(fk=ssms.Bootstrap(ssm=model, data=y[:, None]), N=n_particles).run()

    return run


def particles_pmmh(counts: Any, times: Any, n_particles: int, n_steps: int) -> Any:
    """Started at the posterior mean, which spares it the search that our time includes."""
    model = type("Surveyed", (PlainKangaroo,), {"times": times})
    prior = dists.StructDist({"sigma": dists.Uniform(0, 10), "tau": dists.Uniform(0, 10)})
    start = np.array([(0.5, 0.07)], prior.dtype)
    sampler = mcmc.PMMH(
        ssm_cls=model, prior=prior, data=counts[:, None], Nx=n_particles, niter=n_steps,
        theta0=start, rw_cov=np.diag([0.13, 0.017]) ** 2,
    )  # fmt: skip
    sampler.run()
    return sampler.chain.theta


def hmmlearn_scores(model: Any, datasets: Any) -> Callable[[], Any]:
    from hmmlearn import hmm

    if hasattr(model, "rates"):
        peer = hmm.PoissonHMM(2, implementation="scaling")
        peer.startprob_ = model.PX0().p
        peer.lambdas_ = model.rates[:, None]
        datasets = datasets.astype(int)
    else:
        peer = hmm.GaussianHMM(2, implementation="scaling")
        peer.startprob_ = np.full(2, 0.5)
        peer.means_ = model.means[:, None]
        peer.covars_ = model.scales[:, None] ** 2
    peer.transmat_ = model.transitions
    return lambda: [peer.score(y[:, None]) for y in datasets]


def statsmodels_filters(model: Any, datasets: Any) -> Callable[[], Any]:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    def total(y: Any) -> float:
        peer = KalmanFilter(
            k_endog=1, k_states=1, design=[[1.0]], obs_cov=[[model.sigma_y**2]], selection=[[1.0]],
            transition=[[model.rho]], state_cov=[[model.sigma_x**2]],
        )  # fmt: skip
        peer.initialize_known(np.zeros(1), np.array([[model.sigma_x**2 / (1 - model.rho**2)]]))
        peer.bind(np.ascontiguousarray(y))
        return peer.loglike()

    return lambda: [total(y) for y in datasets]


def pypomp_filters(counts: Any, times: Any, n_particles: int, repeats: int) -> Callable[[], Any]:
    """The kangaroo filter, `repeats` times over on the observed data. It returns their mean."""
    import jax
    import pypomp

    def start(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"x": 5.0 * jax.random.normal(key)}

    def move(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        return {"x": X_["x"] + theta_["sigma"] * jax.numpy.sqrt(dt) * jax.random.normal(key)}

    def weigh(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        size = 1 / theta_["tau"]
        p = 1 / (1 + theta_["tau"] * jax.numpy.exp(X_["x"]))
        return sum(jax.scipy.stats.nbinom.logpmf(Y_[name], size, p) for name in "ab")

    peer = pypomp.Pomp(
        ys=pd.DataFrame(counts, times - times[0] + 1e-6, ["a", "b"]), statenames=["x"], t0=0.0,
        theta=pypomp.PompParameters({"sigma": 0.5, "tau": 0.06}), nstep=1,
        rinit=start, rproc=move, dmeas=weigh,
    )  # fmt: skip

    def run() -> Any:
        peer.pfilter(J=n_particles, reps=repeats, key=jax.random.key(0))
        return float(np.mean(peer.results_history[-1].logLiks))

    return run

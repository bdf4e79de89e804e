"""What the layers above may ask of an engine: series in, named outputs out.

A data set is (row, component), with the series of the spec's panel standing end to end.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssm_dcc._inputs.draws import Draws, Theta, draw_at
from ssm_dcc._model.model_errors import skipping_undefined
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.head_start import Compilable
from ssm_dcc._runtime.parallel import stop_if_cancelled
from ssm_dcc._runtime.streams import key_for
from ssm_dcc._types import Array

CHUNK_NUMBERS = 2**21
"""Data sets are filtered in chunks whose working arrays hold about this many numbers."""
RANK_DRAWS = 48
"""If a law has no CDF, an observation is ranked among this many draws from it."""


@dataclass(frozen=True)
class FilterOptions:
    n_particles: int
    """An exact engine ignores it."""
    key: int
    n_with_cdf: int = 0
    """How many of the data sets, from the first on, need `cdf_bounds`."""
    n_predictive: int = 0
    """The fewest particles that may stand for the predictive law. An engine may take more."""
    n_state_rows: int = 0
    """For a finite chain: at how many of the first rows those data sets need `decoding`."""
    n_forecasts: int = 0
    is_stratified: bool = True
    """Whether the bootstrap filter may stratify its noise. A fit's filters do not: the gain fades
    in the posterior's tails, where particles counted at its centre would then be too few."""


@dataclass(frozen=True)
class LocalDecoding:
    n_states: int
    states: Array
    """(data set, row): the most probable state, given all of that data set."""
    cdf_bounds: Array
    """(2, data set, row, component), under those states. They are 0 and 1 if PY has no CDF."""

    def only(self, sets: slice) -> "LocalDecoding":
        return LocalDecoding(self.n_states, self.states[sets], self.cdf_bounds[:, sets])


@dataclass
class Filtered:
    z: Array
    """(data set, row): ln p(y_t | y_1..y_t-1)."""
    ess: Array | None = None
    """(row,): the first data set's effective sample size."""
    cdf_bounds: Array | None = None
    """(2, data set, row, component): predictive P(Y < y) and P(Y <= y)."""
    decoding: LocalDecoding | None = None
    forecasts: Array | None = None
    """(draw, row, component), from the first data set's predictive law at each row."""


@dataclass(frozen=True)
class Conditioning:
    """Simulated series begin with the first `n_times` observations of the observed ones."""

    observed: Array
    """(row, component): the observed data set."""
    n_times: int | Array
    """One number for all the series, or one for each."""
    n_particles: int


@dataclass(frozen=True)
class SmoothingOptions:
    n_particles: int
    key: int
    n_paths: int = 0
    n_filters: int = 1
    """How many independent filters a particle engine shares the paths among."""


@dataclass(frozen=True)
class Smoothed:
    """The states given all the data. At rows that the spec does not move, they are NaN or -1."""

    values: Array
    """(row, column): the means of the components, or the probabilities of a finite chain."""
    names: tuple[str, ...]
    """The names of the state's components. A finite chain has none."""
    paths: Array
    """(path, row, component): joint draws."""
    viterbi: Array | None = None
    """(row,): the likeliest path of a finite chain."""
    viterbi_log_density: float = 0.0
    """The joint log density of that path and the data."""

    @property
    def is_finite_state(self) -> bool:
        return not self.names


@dataclass(frozen=True)
class LawScores:
    """What all the data say of the noise of PX or of PY. All arrays are (data set, row, component).

    By Fisher's identity, the score for a shift of the law at one row is the smoothed mean of its
    noise, over that noise's variance. Where there is no noise to speak of, all three are zero.
    """

    scores: Array
    information: Array | None
    """The variance of each score under the model. None if only simulations can tell."""
    noise_variance: Array
    """The variance of the law's own noise, in the units of the shift."""
    predictor_scores: Array | None = None
    """(data set, row, predictor): the scores for a shift of PY's linear predictors, if known."""


@dataclass(frozen=True)
class AuxiliaryResiduals:
    """The smoothed noise of both laws (Harvey and Koopman 1992), for some data sets."""

    px: LawScores
    py: LawScores
    states: Array
    """(data set, row, column): the smoothed state, or the probabilities of a labelled chain."""
    px_names: tuple[str, ...]
    """The names of the components of `px`."""
    least_ess: float = np.inf
    """The lowest effective sample size of a bootstrap filter on the first data set."""


class Filter:
    """One model at one value of its parameters, ready to run."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.notes: list[str] = []
        """Notes on any slower route that the filter had to take."""

    def simulate(self, n_sets: int, key: int, given: Conditioning | None = None) -> Array:
        """(data set, row, component), with the spec's gaps."""
        raise NotImplementedError

    def smooth(self, data: Array, options: SmoothingOptions) -> Smoothed:
        raise NotImplementedError

    def normal_forecasts(self, data: Array) -> Array | None:
        """(2, row, component): the mean and the sd given the rows before, if that law is normal."""
        return None

    def auxiliary(self, datasets: Array, options: FilterOptions) -> AuxiliaryResiduals:
        """For data sets with the spec's gaps."""
        raise NotImplementedError

    def chunk_size(self, n_particles: int) -> int:
        raise NotImplementedError

    def run_chunk(self, datasets: Array, options: FilterOptions, first: int) -> Filtered:
        """`first` is the position of the chunk's first data set among all."""
        raise NotImplementedError

    def unbiased_z(self, datasets: Array, options: FilterOptions, offset: int = 0) -> Array:
        """(data set, row): z that sums to the log of an unbiased estimate of the likelihood."""
        return self.run(datasets, options, offset).z

    def repeat(self, data: Array, options: FilterOptions, n_filters: int) -> Array:
        """z as (filter, row), from independent filters of one data set."""
        each = (replace(options, key=key_for(options.key, k)) for k in range(n_filters))
        return np.vstack([self.run(data[None], filter_options).z for filter_options in each])

    def run(self, datasets: Array, options: FilterOptions, offset: int = 0) -> Filtered:
        size = max(self.chunk_size(options.n_particles), 1)
        parts = []
        for first in range(0, len(datasets), size):
            stop_if_cancelled()
            chunk = np.ascontiguousarray(datasets[first : first + size])
            wanted = min(max(options.n_with_cdf - first, 0), len(chunk))
            chunk_options = replace(options, n_with_cdf=wanted)
            with np.errstate(all="ignore"):
                parts.append(self.run_chunk(chunk, chunk_options, offset + first))
        if not parts:
            return Filtered(np.empty(datasets.shape[:2]))
        if len(parts) == 1:
            return replace(parts[0], z=np.ascontiguousarray(parts[0].z))
        bounds = [part.cdf_bounds for part in parts if part.cdf_bounds is not None]
        z = np.concatenate([part.z for part in parts])
        joined = replace(parts[0], z=z, cdf_bounds=np.hstack(bounds) if bounds else None)
        if found := [part.decoding for part in parts if part.decoding]:
            states = np.vstack([f.states for f in found])
            decoded_bounds = np.hstack([f.cdf_bounds for f in found])
            joined.decoding = LocalDecoding(found[0].n_states, states, decoded_bounds)
        return joined


class Engine:
    """Makes filters for a model class.

    It raises `UnsupportedError`, at first or for some later value of the parameters, if it cannot.
    It never hands over to another engine: `selection` alone does that.
    """

    name: str
    is_exact = False
    """Whether z is the model's own, so that a density of zero proves a value impossible."""
    has_noisy_z = False
    """Whether a filter's z is a Monte Carlo estimate, which more particles improve."""
    has_noisy_likelihood = False
    """Whether `likelihoods` are such estimates, which have no gradient. MCMC is then PMMH."""
    has_residuals = True
    randomises_residuals = False
    """Whether the model's own code picks the point between P(Y < y) and P(Y <= y)."""
    n_states = 0
    """The number of states of a finite chain, if its filters can give a local decoding."""
    state_width = 1
    """The number of the state's components, where that is known before a filter has run."""
    is_vectorised = False
    """Whether it works in compiled code, on many draws at once. Threads can then share the work."""
    has_cheap_differences = False
    """Whether its likelihood is smooth and quick enough for a search that has no gradient."""
    has_stand_ins = False
    """Whether its `approximation` follows another model, with normal draws for the true ones."""
    first_particles = 0
    """How many its filters start with, if that is not the count for a bootstrap filter."""
    batch_size = 1
    """So many likelihoods at once cost little more than one."""
    difference_step = 1e-7
    """The relative step at which a forward difference stands clear of the likelihood's errors."""

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec
        self.notes: list[str] = []
        self.effort = spec.n_rows
        """About how many passes over the particles one filter makes."""

    def at(self, theta: Theta) -> Filter:
        raise NotImplementedError

    @property
    def label(self) -> str:
        """It keeps this engine's part of a checkpoint apart."""
        return type(self).__name__

    def confirm(self, draws: Draws, datasets: Array) -> None:
        """Raises `UnsupportedError` if it would not be as exact as it says at these draws."""

    def likelihood_kernels(self) -> list[Compilable]:
        """The kernels that any of its filters needs, in the order of their first calls."""
        return []

    def fitting_kernels(self) -> list[Compilable]:
        """Those that a fit needs besides."""
        return []

    def checking_kernels(self) -> list[Compilable]:
        """Those that the simulations, the residuals and the states need besides."""
        return []

    @property
    def approximation(self) -> "Engine | None":
        """An engine with a noiseless likelihood that is close to this one's noisy one."""
        return None

    def for_spec(self, spec: ModelSpec) -> "Engine":
        """An engine of the same kind."""
        raise NotImplementedError

    def likelihood(self, theta: Theta, data: Array, options: FilterOptions) -> float:
        return self.at(theta).run(data[None], options).z[0, self.spec.is_free].sum()

    def likelihoods(self, draws: Draws, datasets: Array, n_particles: int, keys: Array) -> Array:
        """The log-likelihood of each draw, on its own data set or on the only one.

        It is that of the spec's free rows. NaN marks a draw at which the model is not defined.
        """
        totals = np.full(len(keys), np.nan)
        for c, key in enumerate(keys):
            options = FilterOptions(n_particles, int(key), is_stratified=False)
            with skipping_undefined():
                totals[c] = self.likelihood(draw_at(draws, c), datasets[c % len(datasets)], options)
        return totals

    def z_by_draw(self, draws: Draws, data: Array, n_particles: int, keys: Array) -> Array:
        """(draw, row), with NaN for a draw at which the model is not defined."""
        z = np.full((len(keys), len(data)), np.nan)
        for c, key in enumerate(keys):
            options = FilterOptions(n_particles, int(key))
            with skipping_undefined():
                z[c] = self.at(draw_at(draws, c)).run(data[None], options).z[0]
        return z

    @property
    def has_gradient(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        """About how many nanoseconds an exact likelihood takes. It never depends on a clock."""
        return 1e6

    @property
    def particle_cost(self) -> float:
        """About how many nanoseconds each particle adds to a filter."""
        return 4.0 * self.effort + 2.0 * self.state_width * self.spec.n_rows

    @property
    def working_numbers(self) -> int:
        """How many floats one filter's own arrays hold, where they grow with the state's size."""
        return 0

    @property
    def stepwise_parameters(self) -> set[str] | None:
        """Those at whose values the likelihood may jump. None if any of them may be such."""
        return None

    @property
    def has_free_waves(self) -> bool:
        """Whether a parameter or the state may enter a sine, and give the likelihood many peaks."""
        return True

    def gradients(self, draws: Draws, datasets: Array) -> tuple[Array, Array]:
        """The log-likelihoods, and their gradients (draw, parameter) in the spec's order."""
        raise NotImplementedError

    def starts(self, theta: Theta, data: Array, rng: np.random.Generator) -> "Starts | None":
        """Guesses at the hidden states, if this engine has any. `theta` is in no way special."""
        return None


class Starts:
    """Guesses at the hidden states of one data set, from which a search for a mode can start."""

    engine: Engine
    """An engine whose data sets are guesses, and whose likelihood is EM's expected one."""
    n_laws: int
    """How many distinct laws of the observations the guesses place."""

    def even(self) -> Array:
        """The guess under which all the states are alike."""
        raise NotImplementedError

    def from_data(self, count: int) -> list[Array]:
        raise NotImplementedError

    def from_mode(self, theta: Theta, count: int) -> list[Array]:
        """Rearrangements of the states at a mode that was found before."""
        raise NotImplementedError


def datasets_of(datasets: Array, positions: Array) -> Array:
    """The data sets of the draws at `positions`, or the one that all draws share."""
    return datasets if len(datasets) == 1 else datasets[positions]


def undefined_gradients(spec: ModelSpec, n_draws: int) -> tuple[Array, Array]:
    return np.full(n_draws, np.nan), np.zeros((n_draws, spec.n_parameters))

import matplotlib.pyplot as plt
import numpy as np
import pytest
from particles import kalman

import ssm_dcc
from models.gaussian import Gaussian
from models.kangaroo import Kangaroo
from models.poisson import Poisson
from tests.helpers import COUNTS, SMALL, YEARS, model_from


def test_trajectories_use_the_given_axes_real_times_and_a_log_scale():
    result = ssm_dcc.validate(Kangaroo(sigma=0.5, tau=0.06, times=YEARS), COUNTS, rng=0, **SMALL)
    axes = plt.subplots(2)[1]
    assert result.plot_trajectories(axes) is axes
    for ax, counts in zip(axes, COUNTS.T, strict=True):
        np.testing.assert_array_equal(ax.lines[-1].get_data(), [YEARS, counts])
        assert "log" in ax.get_yscale()
    with pytest.raises(ValueError, match="pass 2 axes"):
        result.plot_trajectories(axes[0])


CASES = {
    "one observation": (model_from(), [0.3]),
    "long": (model_from(), np.random.default_rng(0).normal(size=2000)),
    "impossible": (Poisson(2.0), [1, -1, np.nan, 3]),
    "constant": (Poisson(0.0), [0, 0, 0, 0]),
    "enormous": (model_from(), [0.0, 1e150, 0.0, 1.0]),
    "six components, one never seen": (
        kalman.MVLinearGauss_Guarniero_etal(dx=6),
        np.column_stack([np.random.default_rng(0).normal(size=(12, 5)), np.full(12, np.nan)]),
    ),
}


@pytest.mark.filterwarnings("error", "ignore:.*deprecated.* use ")  # Matplotlib 3.7's own.
@pytest.mark.parametrize("name", CASES)
def test_awkward_results_print_and_draw_without_warnings(name):
    result = ssm_dcc.validate(*CASES[name], rng=0, **SMALL)
    figure = result.plot()
    figure.canvas.draw()
    assert str(result).startswith(figure._suptitle.get_text())
    assert "nan" not in str(result).split("Worst fit")[0]


def test_a_label_leaves_the_neighbouring_worst_fit_in_view():
    y = np.random.default_rng(0).poisson(2.0, size=100)
    y[[40, 43]] = -1
    figure = ssm_dcc.validate(Poisson(2.0), y, rng=0, **SMALL).plot()
    figure.canvas.draw()
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == "z")
    (marks,) = (line for line in ax.lines if line.get_label() == "worst fit")
    points = ax.transData.transform(marks.get_xydata())
    assert set(marks.get_xdata()[:2]) == {40, 43}
    assert not any(ax.texts[0].get_window_extent().contains(*point) for point in points)


def test_a_short_logarithmic_axis_of_the_criterion_can_be_read():
    y = np.random.default_rng(0).normal(0, 2.2, size=100)
    figure = ssm_dcc.validate(Gaussian(mean=0.0, sd=1.0), y, rng=0, **SMALL).plot()
    (ax,) = (ax for ax in figure.axes if ax.get_xlabel() == "T")
    low, high = ax.get_xlim()
    assert ax.get_xscale() == "log"
    assert sum(low <= tick <= high for tick in ax.get_xticks()) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("rows", [[40, 41, 43], [0, 1, 2], [95, 98, 99], [10, 50, 52]])
@pytest.mark.parametrize("values", [[15, 20, 14], [-1, -1, -1]])
def test_every_worst_fit_is_named_and_left_in_view(rows, values):
    y = np.random.default_rng(0).poisson(2.0, size=100)
    y[rows] = values
    figure = ssm_dcc.validate(Poisson(2.0), y, rng=0, **SMALL).plot()
    figure.canvas.draw()
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == "z")
    (marks,) = (line for line in ax.lines if line.get_label() == "worst fit")
    points = ax.transData.transform(marks.get_xydata())
    names = [line.split()[0] for text in ax.texts for line in text.get_text().splitlines()]
    assert names == [f"t={t}" for t in rows]
    for text in ax.texts:
        assert not any(text.get_window_extent().contains(*point) for point in points)


def test_the_observed_criterion_is_drawn_where_the_verdict_puts_it():
    y = np.random.default_rng(0).normal(0, 1.2, size=100)
    result = ssm_dcc.validate(Gaussian(mean=0.0, sd=1.0), y, rng=0, **SMALL | {"n_draws": 2})
    (ax,) = (ax for ax in result.plot().axes if ax.get_xlabel() == "T")
    (line,) = (line for line in ax.lines if line.get_label() == "observed")
    assert line.get_xdata()[0] == result.checks["criterion"].observed

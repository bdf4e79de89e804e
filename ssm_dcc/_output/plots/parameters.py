"""A posterior's chains, and a profile log-likelihood."""

from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import scalars, unwound
from ssm_dcc._output.plots import style
from ssm_dcc._results.fit_summary import PosteriorData

MOST_PARAMETERS = 16


def plot_chains(posterior: PosteriorData, new_figure: style.NewFigure = style.new_figure) -> Any:
    columns = scalars(posterior.draws)
    ess = scalars(posterior.ess, leading=0)
    r_hat = scalars(posterior.r_hat, leading=0)
    worst = sorted(columns, key=lambda name: -r_hat[name])[:MOST_PARAMETERS]
    figure = new_figure(9, 0.6 + 1.5 * len(worst))
    axes = figure.subplots(len(worst), 2, squeeze=False, sharey="row", width_ratios=[3, 1])
    for name, (trace, histogram) in zip([k for k in columns if k in worst], axes, strict=True):
        values = unwound(columns[name], posterior._periods.get(name))
        for chain, colour in zip(np.unique(posterior._chain), style.PALETTE, strict=False):
            trace.plot(values[posterior._chain == chain], color=colour, lw=0.6, alpha=0.8)
        trace.set_ylabel(style.label(name), **style.PLAIN_TEXT)
        histogram.hist(values, bins=25, orientation="horizontal", color=style.SIMULATED)
        histogram.set_xticks([])
        histogram.set_title(f"ESS {ess[name]:.0f}, R-hat {r_hat[name]:.3f}", fontsize="small")
    axes[-1, 0].set_xlabel("draw within its chain; one colour a chain")
    style.finish(figure, figure.axes)
    return figure


def plot_profile(profile: Any, name: str, cut_off: float, ax: Any) -> Any:
    ax = ax or style.new_figure(5.5, 3.6).subplots()
    lower, upper = profile.attrs["interval"]
    shown = np.clip([lower, upper], profile.value.min(), profile.value.max())
    ax.axvspan(*shown, color=style.BAND, lw=0, label=f"95% interval: {lower:.4g} to {upper:.4g}")
    ax.axhline(cut_off, color=style.SIMULATED, lw=0.8, ls="--")
    ax.plot(profile.value, profile.log_likelihood, color=style.OBSERVED, marker=".")
    ax.set_xlabel(style.label(name), **style.PLAIN_TEXT)
    ax.set_ylabel("profile log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend_above(ax)
    style.finish(ax.figure, [ax])
    return ax

"""A posterior's chains."""

from typing import Any

import numpy as np

from ssm_dcc._inputs.draws import scalars, unwound
from ssm_dcc._output.plots import style
from ssm_dcc._output.plots.fonts import make_legible
from ssm_dcc._results.posterior import PosteriorData

MOST_ROWS = 16


def chains_size(posterior: PosteriorData) -> tuple[float, float]:
    return 9, 0.6 + 1.5 * min(len(scalars(posterior.draws)), MOST_ROWS)


def plot_chains(posterior: PosteriorData, figure: Any = None) -> Any:
    columns = {
        k: unwound(v, posterior._periods.get(k)) for k, v in scalars(posterior.draws).items()
    }
    ess = scalars(posterior.ess, leading=0)
    r_hat = scalars(posterior.r_hat, leading=0)
    worst = sorted(columns, key=lambda name: -r_hat[name])[:MOST_ROWS]
    figure = figure or style.new_figure(*chains_size(posterior))
    axes = figure.subplots(len(worst), 2, squeeze=False, sharey="row", width_ratios=[3, 1])
    for name, (trace, histogram) in zip([k for k in columns if k in worst], axes, strict=True):
        for chain, colour in zip(np.unique(posterior._chain), style.PALETTE, strict=False):
            trace.plot(columns[name][posterior._chain == chain], color=colour, lw=0.6, alpha=0.8)
        trace.set_ylabel(style.label(name), **style.PLAIN_TEXT)
        histogram.hist(columns[name], bins=25, orientation="horizontal", color=style.SIMULATED)
        histogram.set_xticks([])
        histogram.set_title(f"ESS {ess[name]:.0f}, R-hat {r_hat[name]:.3f}", fontsize="small")
        style.tidy(trace)
        style.tidy(histogram)
    axes[-1, 0].set_xlabel("draw within its chain; one colour a chain")
    make_legible(figure)
    return figure

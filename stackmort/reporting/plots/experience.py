"""A scheme's actual deaths over those expected at its nation's rates."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stackmort.reporting.palette import FORECAST, INK, MUTED
from stackmort.reporting.plots.canvas import legend, prepare, whole_numbers

#: A point's interval sets the limits of the picture only if this many deaths were expected.
_ENOUGH_DEATHS = 15


def draw_ratio(ax: Axes | None, title: str, points: pd.DataFrame, draws: xr.DataArray, label: str) -> Axes:
    """Points with their intervals, and the band of `draws`, whose second axis is the age or the year.

    `points` has the columns ``place``, ``expected``, ``ratio``, ``low`` and ``high``.
    """
    axis = str(draws.dims[1])
    ax = prepare(ax, title, "Age" if axis == "age" else "", "Share of the nation's rates")
    places, band = draws[axis].values, np.quantile(draws.values, [0.025, 0.5, 0.975], axis=0)
    if places.size == 1:  # A band needs a width to be seen.
        places, band = places + np.array([-0.35, 0.35]), np.repeat(band, 2, axis=1)
    reach = [points["ratio"] - points["low"], points["high"] - points["ratio"]]
    key: dict[str, Artist] = {
        "Actual over expected": ax.errorbar(
            points["place"],
            points["ratio"],
            reach,
            fmt="o",
            color=INK,
            markersize=3.2,
            linewidth=0.8,
            zorder=4,
        )[0],
        label: ax.plot(places, band[1], color=FORECAST, linewidth=1.5, zorder=3)[0],
        "95%": ax.fill_between(places, band[0], band[2], color=FORECAST, alpha=0.18, linewidth=0),
    }
    ax.axhline(1, color=MUTED, linewidth=0.7)
    enough = points[points["expected"] >= min(_ENOUGH_DEATHS, points["expected"].max())]
    low, high = min(1, band.min(), enough["low"].min()), max(1, band.max(), enough["high"].max())
    ax.set_ylim(max(0, low - (high - low) / 12), high + (high - low) / 12)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0 if high - low > 0.1 else 1))
    whole_numbers(ax.xaxis)
    legend(ax, list(key.values()), list(key), below=True)
    return ax

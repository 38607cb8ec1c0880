"""A chart on matplotlib's axes. The look is set on each, so that matplotlib's settings stay the user's."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import Locator

from stackmort.errors import InputError
from stackmort.reporting.chart import NORMAL, SMALL, Axis, Band, Bars, Chart, Line, Note, Rule
from stackmort.reporting.palette import INK, MISSING, MUTED, RULE


class _Shown:
    """A figure or its axes, which a notebook can show without pyplot."""

    figure: Any

    def _repr_png_(self) -> bytes:
        self.figure.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


class _Figure(Figure, _Shown):
    pass


class _Axes(Axes, _Shown):
    pass


class _Ticks(Locator):
    """The ticks of an `Axis`, at whatever limits the user sets later."""

    def __init__(self, side: Axis) -> None:
        self.side = side

    def __call__(self) -> list[float]:
        return list(self.side.ticks(*sorted(self.axis.get_view_interval())))  # type: ignore[union-attr]


def draw_all(charts: Sequence[Chart], axes: Any) -> list[Axes]:
    """Draw on the user's axes, or on a new figure with up to three in a row."""
    count = len(charts)
    if axes is None:
        columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        height = max(3.7, 1.6 + 0.24 * len(charts[0].y.names))
        figure = _Figure((min(6.4 * columns, 10), height * rows**0.85), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1, axes_class=_Axes) for place in range(count)]
    if len(given := np.array(axes, dtype=object).ravel()) < count:
        raise InputError(f"This plot has {count} panels, and axes has {len(given)}. Give as many.")
    return list(map(_draw, charts, given))


def _draw(chart: Chart, ax: Axes) -> Axes:
    if not isinstance(ax, Axes):
        raise InputError(f"Expected Axes, but got {type(ax).__name__}. Give one matplotlib Axes as ax.")
    ax.set_title(_plain(chart.title), loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
    for name, spine in ax.spines.items():
        spine.set(visible=name == "bottom", color=MUTED, linewidth=0.6)
    artists = {getattr(mark, "label", ""): _artist(mark, ax) for mark in chart.marks}
    if chart.y.is_log:
        ax.set_yscale("log", subs=[])
    elif chart.y.knee:
        ax.set_yscale("symlog", linthresh=chart.y.knee)
    for side, axis, set_limits in ((chart.x, ax.xaxis, ax.set_xlim), (chart.y, ax.yaxis, ax.set_ylim)):
        axis.set_label_text(_plain(side.label), fontsize=NORMAL, color=MUTED)
        axis.set(major_locator=_Ticks(side), major_formatter=lambda at, _, side=side: side.text(at))
        set_limits(*side.limits, auto=side.limits == (None, None))
    ax.tick_params(colors=MUTED, labelsize=SMALL, width=0.6, left=False, gridOn=False)
    if names := chart.y.names:
        ax.set_yticks(range(len(names)), list(map(_plain, names)), fontsize=NORMAL, color=INK)
    ax.grid(axis="x" if names else "y", color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)
    if key := chart.key:
        ax.legend(
            [artists[label] for label in key],
            list(map(_plain, key)),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            # An offset in font sizes, unlike one in fractions of the axes, clears the labels at any size.
            borderaxespad=4.0 if chart.x.label else 2.2,
            ncols=chart.key_columns(80 * ax.bbox.width / ax.figure.dpi),
            frameon=False,
            fontsize=SMALL,
            handlelength=1.5,
            columnspacing=1.0,
        )
    return ax


def _artist(mark: Any, ax: Axes) -> Any:
    match mark:
        case Line(x, y, colour, _, width, dashes, marker, size, is_hollow):
            face = "white" if is_hollow else colour
            return ax.plot(x, y, c=colour, lw=width, ls=dashes, marker=marker, ms=size, mfc=face, mew=0.8)[0]
        case Band(_, low, high, colour, _, opacity):
            return ax.fill_between(mark.places, low, high, color=colour, alpha=opacity, linewidth=0)
        case Bars(places, sizes, colour, _, starts, thickness):
            return ax.barh(places, sizes, thickness, starts, color=colour)
        case Rule(place, colour, _, width, dashes, is_upright):
            return (ax.axvline if is_upright else ax.axhline)(place, c=colour, lw=width, ls=dashes)
        case Note(x, y, text):
            return ax.annotate(_plain(text), (x, y), (5, -3), textcoords="offset points", size=SMALL, c=INK)
    x, y, values, colours, limit, unit = mark
    shades = LinearSegmentedColormap.from_list(unit, colours).with_extremes(bad=MISSING)
    mesh = ax.pcolormesh(x, y, values, cmap=shades, vmin=-limit, vmax=limit, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, extend="both", fraction=0.05, pad=0.03, aspect=24)
    bar.set_label(unit, fontsize=SMALL, color=MUTED)
    bar.ax.tick_params(labelsize=SMALL, colors=MUTED, length=0)
    return mesh


def _plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")

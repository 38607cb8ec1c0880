"""The look that all plots share. It is set on each axes, so that matplotlib's settings stay the user's."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stackmort.core.panel_forecast import ByPopulation
from stackmort.errors import InputError
from stackmort.reporting.palette import INK, MUTED, RULE, looks

T = TypeVar("T")
SMALL, NORMAL = 8.5, 9.5
PERCENT = "{x:.0%}"
AXIS_LABELS = {"horizon": "Years ahead", "age": "Age", "cohort": "Year of birth", "year": ""}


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


def new_axes(width: float = 6.4, height: float = 3.8, layout: Any = "constrained") -> Axes:
    """Axes on a figure of their own, of this size in inches."""
    return _Figure((width, height), layout=layout).add_subplot(axes_class=_Axes)


def several_axes(axes: Sequence[Axes] | None, count: int, height: float) -> list[Axes]:
    """The user's axes, or a new figure with so many in rows of this height."""
    if axes is None:
        columns = 2 if count == 4 else min(count, 3)
        rows = math.ceil(count / columns)
        figure = _Figure((min(4.6 * columns, 10), height * rows), layout="constrained")
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    if len(given := np.array(axes, dtype=object).ravel()) < count:
        raise InputError(f"This plot has {count} panels, and axes has {len(given)}. Give as many.")
    return list(given[:count])


def prepare(ax: Axes | None, title: str, x: str = "", y: str = "", *, grid: Any = "y") -> Axes:
    """Style and label the given axes, or new ones."""
    ax = new_axes() if ax is None else require(ax, Axes, "one matplotlib Axes as ax")
    ax.set_title(plain(title), loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
    ax.set_xlabel(plain(x), fontsize=NORMAL, color=MUTED)
    ax.set_ylabel(plain(y), fontsize=NORMAL, color=MUTED)
    for side, spine in ax.spines.items():
        spine.set(visible=side == "bottom", color=MUTED, linewidth=0.6)
    ax.tick_params(colors=MUTED, labelsize=SMALL, width=0.6, left=False, gridOn=False)
    if grid:
        ax.grid(axis=grid, color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def whole_numbers(axis: Axis) -> None:
    """Ticks for years and ages."""
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter("{x:.0f}")


def add_key(ax: Axes, entries: Mapping[str, Any]) -> Axes:
    """A legend of artists by their labels, in even rows under the axes."""
    labels, points = list(entries), 72 * ax.bbox.width / ax.figure.dpi
    most = max(1, int(1.15 * points / SMALL / (3 + 0.6 * np.mean(list(map(len, labels))))))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / most))
    labels = [label for column in range(columns) for label in labels[column::columns]]  # columns fill first
    ax.legend(
        [entries[label] for label in labels],
        list(map(plain, labels)),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        # An offset in font sizes, unlike one in fractions of the axes, clears the labels at any figure size.
        borderaxespad=4.0 if ax.get_xlabel() else 2.2,
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
        labelcolor=INK,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1.0,
    )
    return ax


def draw_band(ax: Axes, places: Any, low: Any, high: Any, colour: Any, alpha: float = 0.18) -> Any:
    """An interval at each place. One place alone is given a width, so that it can be seen."""
    places = np.add(places, [-0.35, 0.35]) if len(places) == 1 else places
    return ax.fill_between(places, low, high, color=colour, alpha=alpha, linewidth=0)


def draw_lines(ax: Axes, table: pd.DataFrame, level: float | None = None) -> Axes:
    """A line for each model's column that has values, with a legend, and a black one at the `level`."""
    if level is not None:
        ax.axhline(level, color=INK, linewidth=0.9)
    every = 1 + len(table) // 20
    lines = {
        name: ax.plot(table[name], color=colour, marker=marker, ms=4.6, mew=0, lw=1.4, markevery=every)[0]
        for name, (colour, marker) in looks(table.columns).items()
        if table[name].count()
    }
    whole_numbers(ax.xaxis)
    return add_key(ax, lines)


def name_rows(ax: Axes, names: Iterable[str]) -> Axes:
    """Label the rows 0, 1, ... from the top down."""
    labels = [plain(textwrap.fill(name, 28)) for name in names]
    ax.set_yticks(range(len(labels)), labels, fontsize=NORMAL, color=INK)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    return ax


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def require(value: object, kind: type[T], example: str) -> T:
    """Refuse a value of the wrong kind, and say what gives the right one."""
    if isinstance(value, kind):
        return value
    if isinstance(value, ByPopulation):
        example = f"one population, chosen by its key, such as {list(next(iter(value)))}"
    raise InputError(f"Expected {kind.__name__}, but got {type(value).__name__}. Give {example}.")

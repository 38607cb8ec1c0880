"""The look that all plots share. It is set on each axes, so that matplotlib's settings stay the user's."""

import io
import math
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from stackmort.errors import InputError
from stackmort.reporting.members import one_population
from stackmort.reporting.palette import INK, MUTED, RULE

T = TypeVar("T")
SMALL, NORMAL = 8.5, 9.5


class Picture(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


class _PictureAxes(Axes):
    def _repr_png_(self) -> bytes:
        return cast(Picture, self.figure)._repr_png_()


def new_axes(width: float = 6.4, height: float = 3.8) -> Axes:
    """Axes on a figure of their own, of this size in inches."""
    return Picture((width, height), layout="constrained").add_subplot(axes_class=_PictureAxes)


def prepare(ax: Axes | None, title: str, x: str = "", y: str = "", *, grid: str | None = "y") -> Axes:
    """Style and label the given axes, or new ones."""
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, but it is {type(ax).__name__}.")
    ax = new_axes() if ax is None else ax
    ax.set_title(plain(title), loc="left", fontsize=10.5, fontweight="bold", color=INK, pad=8)
    ax.set_xlabel(plain(x), fontsize=NORMAL, color=MUTED)
    ax.set_ylabel(plain(y), fontsize=NORMAL, color=MUTED)
    for side, spine in ax.spines.items():
        spine.set(visible=side == "bottom", color=MUTED, linewidth=0.6)
    ax.tick_params(which="both", colors=MUTED, labelsize=SMALL, width=0.6)
    ax.tick_params(axis="y", which="both", length=0)
    ax.grid(False)
    if grid:
        ax.grid(True, axis=cast(Any, grid), color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def whole_numbers(axis: Axis) -> None:
    """Ticks for years and ages."""
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(ScalarFormatter(useOffset=False))


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], *, below: bool = False) -> None:
    """A key with no frame, inside the axes or in even rows under them."""
    order, place = list(range(len(labels))), dict[str, Any](loc="best")
    if below:
        points = 72 * ax.bbox.width / ax.figure.dpi
        most = max(1, int(1.15 * points / SMALL / (3 + 0.6 * sum(map(len, labels)) / len(labels))))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / most))
        order.sort(key=lambda index: index % columns)  # matplotlib fills columns first
        # An offset in font sizes, unlike one in fractions of the axes, clears the labels at any figure size.
        gap = 4.0 if ax.get_xlabel() else 2.2
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": gap, "ncols": columns}
    ax.legend(
        [handles[index] for index in order],
        [plain(labels[index]) for index in order],
        frameon=False,
        fontsize=SMALL,
        labelcolor=INK,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1.0,
        **place,
    )


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def require(value: object, kind: type[T], example: str) -> T:
    """Refuse a value of the wrong kind, and say what gives the right one."""
    if not isinstance(value, kind):
        one_population(value)
        raise InputError(f"Expected a {kind.__name__}, but got {type(value).__name__}. Give {example}.")
    return value

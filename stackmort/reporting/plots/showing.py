"""What every plot does first and last: check its argument, and draw its chart."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from stackmort.core.panel_forecast import ByPopulation
from stackmort.errors import InputError
from stackmort.reporting.chart import Chart

if TYPE_CHECKING:
    import matplotlib.axes

#: By name, since only drawing on them may load matplotlib.
Axes: TypeAlias = "matplotlib.axes.Axes"
Canvas: TypeAlias = "matplotlib.axes.Axes | None"
T = TypeVar("T")
#: What a report gives a plot as its `ax`, to get the chart itself.
UNDRAWN: Any = object()


def show(chart: Chart, ax: Canvas) -> Any:
    """Draw a chart on the user's axes, or on new ones."""
    return chart if ax is UNDRAWN else show_all([chart], [ax] if ax else None)[0]


def show_all(charts: Sequence[Chart], axes: Sequence[Axes] | None) -> list[Axes]:
    """Draw a chart on each of the user's axes, or on those of a new figure."""
    from stackmort.reporting.plots.on_axes import draw_all

    return draw_all(charts, axes)


def require(value: object, kind: type[T], example: str) -> T:
    """Refuse a value of the wrong kind, and say what gives the right one."""
    if isinstance(value, kind):
        return value
    if isinstance(value, ByPopulation):
        example = f"one population, chosen by its key, such as {list(next(iter(value)))}"
    raise InputError(f"Expected {kind.__name__}, but got {type(value).__name__}. Give {example}.")

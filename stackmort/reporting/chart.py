"""A chart as plain values. `svg` draws it in a report, and `plots.on_axes` draws it with matplotlib.

A report does without matplotlib, because loading it and drawing with it take longer than the default's fit.
"""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort.reporting.palette import INK, MUTED, looks

#: Sizes of text in points, and the mean width of a small letter.
SMALL, NORMAL, LETTER = 8.5, 9.5, 4.9


class Axis(NamedTuple):
    """A side of a chart. A limit that is None follows from the marks."""

    label: str = ""
    text: Callable[[float], str] = "{:z,g}".format
    limits: tuple[float | None, float | None] = (None, None)
    #: The least distance between ticks.
    step: float = 0
    is_log: bool = False
    #: If set, the scale is linear near zero and logarithmic beyond this size.
    knee: float = 0
    #: If set, the labels of the rows 0, 1 and so on.
    names: Sequence[str] = ()

    def ticks(self, low: float, high: float) -> dict[float, str]:
        """Round places between two limits, with their labels."""
        if self.names:
            return dict(enumerate(self.names))
        powers = 10.0 ** np.arange(-12, 18)
        places = np.outer(powers, (1, 2, 5)).ravel()
        if self.knee:
            places = np.outer((-1, 1), (0, 1, 10, 100)).ravel() * self.knee
        elif not self.is_log or high < 6 * low:
            step = places[places >= max(self.step, (high - low) / 7)][0]
            places = np.round(step * np.arange(low // step, high // step + 2), 12)
        elif high > 1000 * low:
            places = powers
        return {at: self.text(at).replace("-", "\N{MINUS SIGN}") for at in places if low <= at <= high}


class Line(NamedTuple):
    """Points that are joined, marked or both. The dashes and the markers have matplotlib's names."""

    x: Any
    y: Any
    colour: str = INK
    label: str = ""
    width: float = 1.4
    dashes: str = "-"
    marker: str = ""
    size: float = 4.6
    is_hollow: bool = False


class Band(NamedTuple):
    """An interval at each place."""

    x: Any
    low: Any
    high: Any
    colour: str
    label: str = ""
    opacity: float = 0.18

    @property
    def places(self) -> Any:
        """One place alone is given a width, so that it can be seen."""
        return np.add(np.asarray(self.x), [-0.35, 0.35] if len(self.x) == 1 else 0)


class Bars(NamedTuple):
    """Bars that stand up, or that lie along the rows of a chart that has names."""

    places: Any
    sizes: Any
    colour: str
    label: str = ""
    starts: Any = 0
    thickness: float = 0.7


class Rule(NamedTuple):
    """A line across the whole chart."""

    place: float
    colour: str = MUTED
    label: str = ""
    width: float = 0.8
    dashes: str = "-"
    is_upright: bool = False


class Note(NamedTuple):
    """Text to the right of a point."""

    x: float
    y: float
    text: str


class Cells(NamedTuple):
    """A heat map of `values` by (y, x), between whole edges. The `colours` run from -`limit` to `limit`."""

    x: Any
    y: Any
    values: Any
    colours: Sequence[str]
    limit: float
    unit: str


class Chart(NamedTuple):
    """Later marks cover earlier ones. Those with a label are in the key."""

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Any]

    @property
    def key(self) -> dict[str, Any]:
        """A mark for each label."""
        return {mark.label: mark for mark in self.marks if getattr(mark, "label", "")}

    def key_columns(self, width: float) -> int:
        """How many entries of the key fit in a row of so many points."""
        return max(1, int(width / (27 + LETTER * max(map(len, self.key), default=0))))


YEAR = Axis(text="{:.0f}".format, step=1)
SHARE = Axis(text="{:z.0%}".format, step=0.01)
WHOLE_SHARE = SHARE._replace(limits=(0, 1))
#: The axis of each dimension that a chart can run over.
ALONG = {
    "year": YEAR,
    "age": YEAR._replace(label="Age"),
    "cohort": YEAR._replace(label="Year of birth"),
    "horizon": YEAR._replace(label="Years ahead"),
    "origin": YEAR._replace(label="Last year fitted"),
}


def rows(names: Iterable[str]) -> Axis:
    """Named rows, from the top down."""
    wrapped = [textwrap.fill(name, 28) for name in names]
    return Axis(limits=(len(wrapped) - 0.5, -0.5), names=wrapped)


def lines(table: pd.DataFrame) -> list[Line]:
    """A line for each model's column that has values. Markers would crowd a long one."""
    return [
        Line(table.index, table[name], colour, name, marker=marker, size=4.6 if len(table) <= 25 else 3)
        for name, (colour, marker) in looks(table.columns).items()
        if table[name].count()
    ]

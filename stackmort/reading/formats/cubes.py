"""Arrays of any number of labelled dimensions, as PC-Axis, JSON-stat and R hold them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import says
from stackmort.reading.formats.frames import read_frame
from stackmort.reading.sheet import Sheet, require_size


class Dimension(NamedTuple):
    """One side of an array. Each label may have its own unit, and a day on which it was counted."""

    name: str
    labels: Sequence[str]
    units: Sequence[str] = ()
    days: Sequence[str] = ()


def is_known(name: str) -> bool:
    """Whether a dimension's name is a word for the age, the year or the sex."""
    return says(name, "age", "year", "sex")


def as_time(name: str) -> str:
    """The name of a dimension that the format marks as time, in words that are understood."""
    return name if says(name, "year") else f"{name} (year)"


def cube_size(label: str, dimensions: list[Dimension]) -> int:
    """How many values there must be. This refuses too many before any memory is asked for."""
    size = math.prod(len(side.labels) for side in dimensions)
    require_size(label, size, len(dimensions) + 1)
    return size


def cube_sheet(label: str, title: str, dimensions: list[Dimension], values: Any) -> Sheet:
    """A long table whose row n is the nth value. The last dimension runs fastest.

    Values that do not fit the dimensions raise a ValueError, which `opening` reports as damage.
    """
    size = cube_size(label, dimensions)
    if len(values) != size:
        raise ValueError(f"it has {len(values):,} values, but its labels call for {size:,}")
    places = np.unravel_index(np.arange(size), [len(side.labels) for side in dimensions])
    columns = [
        pd.Series(pd.Categorical(texts)[place], name=name)
        for side, place in zip(dimensions, places, strict=True)
        for name, texts in zip([side.name, "unit", "reference"], side[1:], strict=True)
        if any(texts)
    ]
    frame = pd.concat([*columns, pd.Series(values, name="value")], axis=1)
    return read_frame(label, frame, " ".join(title.split()), index=False)

"""Arrays of any number of labelled dimensions, as PC-Axis, JSON-stat and R hold them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stackmort.data import vocabulary
from stackmort.errors import InputError
from stackmort.reading.sheet import Cells, Sheet, make_sheet, require_size


@dataclass
class Dimension:
    """One side of an array."""

    name: str
    labels: Sequence[str]
    extras: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """What else is known of each label, such as its unit."""


def is_known(name: str) -> bool:
    """Whether a dimension's name is a word for the age, the year or the sex."""
    return vocabulary.says(name, "age", "year", "sex")


def cube_size(label: str, dimensions: Sequence[Dimension]) -> int:
    """How many values there must be. This refuses too many before any memory is asked for."""
    size = math.prod(len(dimension.labels) for dimension in dimensions)
    require_size(label, size, 1 + sum(1 + len(dimension.extras) for dimension in dimensions))
    if not size or not dimensions:
        raise InputError(
            f"{label} holds no values. Download it again, with something chosen for each variable."
        )
    return size


def cube_sheet(
    label: str, title: str, dimensions: Sequence[Dimension], values: Sequence[str] | Cells
) -> Sheet:
    """A long table whose row n is the nth value. The last dimension runs fastest."""
    size = cube_size(label, dimensions)
    if len(values) != size:
        raise InputError(
            f"{label} has {len(values):,} values, but its labels call for {size:,}. It is damaged or cut "
            "short. Save or download it again."
        )
    names, columns, run = [], [], size
    for dimension in dimensions:
        run //= len(dimension.labels)
        positions = np.arange(size) // run % len(dimension.labels)
        for name, labels in [(dimension.name, dimension.labels), *dimension.extras.items()]:
            if any(labels):
                names.append(name.strip())
                columns.append(np.array([text.strip() for text in labels], dtype=object)[positions])
    top = [[" ".join(title.split()), *[""] * len(names)], [*names, "value"]]
    cells = np.vstack([np.array(top, dtype=object), np.column_stack([*columns, np.array(values, object)])])
    sheet = make_sheet(label, cells, np.arange(-1, size + 1))
    sheet.row_numbers = sheet.lines + 1
    return sheet

"""The tables in R data: data frames, matrices and arrays, in lists or not, StMoMoData and demogdata."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.ages import is_age
from stackmort.data.words import listing
from stackmort.reading.formats.cubes import Dimension, cube_sheet, is_known
from stackmort.reading.formats.frames import read_frame
from stackmort.reading.formats.r_parsing import Items, RArray, load_objects
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.sheet import NotATableError, Sheet, cell_text, opening
from stackmort.reading.values.years import is_recent_year

#: The vectors that describe the arrays beside them, under the names that R's packages give them.
_FACTS = {"x": "age", "t": "year", "series": "sex", "type": "type", "label": "label"}
_TITLES = {"male": "males", "female": "females", "total": "both sexes"}


def read_r(label: str, content: bytes, wanted: Wanted) -> list[Sheet]:
    """A sheet for each table in an uncompressed ``.rda`` or ``.rds`` file, named like ``france$Dxt``."""
    with opening(label, "an R data file", AttributeError, TypeError):
        objects = load_objects(label, content)
        makers = dict(_tables_in(objects, "", {}))
        if not makers:
            raise NotATableError(
                f"{label} has no mortality data in {listing(name or label for name, _ in objects)}. Save "
                "data frames, or matrices or arrays that have the ages and years as dimnames, or as vectors "
                "called ages and years beside them."
            )
        return wanted.sheets(label, makers, lambda label, name: makers[name](label))


def _tables_in(items: Items, path: str, outer: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The path of each table in a list, and what makes its sheet. `outer` is what the lists around it say."""
    facts = dict(outer)
    for name, value in items:
        role = next((role for role in ("age", "year", "sex") if vocabulary.terms(role).match(name)), None)
        if (role := role or _FACTS.get(name)) and isinstance(value, np.ndarray):
            facts[role] = [*map(cell_text, value)]
    # The demography package keeps births and migration in objects just like those of deaths.
    if facts.get("type") in (["fertility"], ["migration"]):
        return
    sexes = vocabulary.sexes_of([name for name, _ in items])
    has_both = {"male", "female"} <= {*sexes}  # Beside F, M is a sex; alone it may be the rates.
    for number, (name, value) in enumerate(items):
        here = f"{path}${name or number + 1}" if path or items[1:] else name
        known = facts | {"sex": [sexes[number]]} if has_both and sexes[number] else facts
        title = _TITLES.get(vocabulary.sex_of(" ".join(known.get("sex", []))), "")
        if isinstance(value, list):
            yield from _tables_in(value, here or "$", known)
        elif isinstance(value, pd.DataFrame):
            yield here.lstrip("$"), partial(read_frame, frame=value, title=title)
        elif isinstance(value, RArray) and (dimensions := _dimensions(value, here, known)):
            yield here.lstrip("$"), partial(_array_sheet, title, dimensions, value.values)


def _dimensions(array: RArray, path: str, facts: dict[str, Any]) -> list[Dimension]:
    """An array's sides, and then what is known of all its numbers. Empty unless two sides have labels."""
    sides = [_side(name, labels) for name, labels in array.sides]
    for role in ("age", "year"):
        for axis, size in enumerate(array.values.shape):
            is_lacking = not any(vocabulary.says(side.name, role) for side in sides if side.labels)
            if is_lacking and not sides[axis].labels and size == len(facts.get(role, ())):
                sides[axis] = Dimension(role, facts[role])
    if sum(bool(side.labels) for side in sides) < 2:
        return []
    sides = [
        Dimension(side.name or f"dimension {axis + 1}", side.labels or [*map(str, range(1, size + 1))])
        for axis, (side, size) in enumerate(zip(sides, array.values.shape, strict=True))
    ]
    if facts.get("type") == ["mortality"] and "pop" in path.split("$"):  # demogdata's name for the exposure
        sides.append(Dimension("basis", ["mid-year"]))
    if facts.get("type") == ["initial"] and vocabulary.quantity_of(path.rpartition("$")[2]) == "exposure":
        sides.append(Dimension("basis", ["initial"]))
    return [*sides, Dimension("location", [" ".join(facts.get("label", [])[:1])])]


def _side(name: str, dimnames: Any) -> Dimension:
    """A side under its own name, or else named for what its labels are."""
    labels = [] if dimnames is None else [*dimnames]
    if re.fullmatch(r"Var\d+|.?", name):
        looks = {"year": is_recent_year, "age": is_age}
        name = next((role for role, fits in looks.items() if 2 * sum(map(fits, labels)) > len(labels)), "")
    return Dimension(name, labels)


def _array_sheet(title: str, dimensions: list[Dimension], values: Any, label: str) -> Sheet:
    down, across, *_ = dimensions
    names = down.name, across.name
    if values.ndim == 2 and not all(map(is_known, names)) and not vocabulary.says(" ".join(names), "cohort"):
        # As a wide table, its ages and years are known by their looks, whatever they are called.
        sheet = read_frame(label, pd.DataFrame(values, down.labels, across.labels), title)
    else:
        sheet = cube_sheet(label, title, dimensions, values.ravel())
    sheet.published = True
    return sheet

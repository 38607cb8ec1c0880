"""The tables in R data: data frames, matrices and arrays, in lists or not, StMoMoData and demogdata."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data import vocabulary
from stackmort.data.ages import is_age
from stackmort.data.limits import MAX_TABLE_CELLS, require_within
from stackmort.data.vocabulary import sex_of
from stackmort.data.words import listing
from stackmort.reading.formats.cubes import Dimension, cube_sheet, cube_size, is_known
from stackmort.reading.formats.frames import read_frame
from stackmort.reading.formats.r_parsing import floats, load_objects
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.sheet import NotATableError, Sheet, cell_text, opening
from stackmort.reading.values.years import is_recent_year

_Maker = Callable[[str], Sheet]
"""Makes a sheet with the label that it is given."""

_DEEPEST = 8
_SAID = {"male": "males", "female": "females", "total": "both sexes"}


def read_r(label: str, content: bytes, wanted: Wanted) -> list[Sheet]:
    """A sheet for each table in an uncompressed ``.rda`` or ``.rds`` file, named like ``france$Dxt``."""
    with opening(label, "an R data file", AttributeError, TypeError):
        objects = load_objects(label, content)
    with opening(label, "an R data file"):
        makers = dict(_tables_in(objects, (), {}))
        sheets: list[Sheet] = []
        for name in wanted.among(label, list(makers)) if any(makers) else makers:
            sheets.append(makers[name](f"{label}::{name}" if len(makers) > 1 else label))
            sheets[-1].name = name
            require_within(MAX_TABLE_CELLS, sum(sheet.cells.size for sheet in sheets), label, "cells")
    if not sheets:
        raise NotATableError(
            f"{label} has no mortality data{f' in {listing(objects)}' if any(objects) else ''}. Save data "
            "frames, or matrices or arrays that have the ages and years as dimnames, or as vectors called "
            "ages and years beside them."
        )
    return sheets


def _tables_in(
    items: dict[str, Any], path: tuple[str, ...], outer: dict[str, Any]
) -> Iterator[tuple[str, _Maker]]:
    """The tables in a list. `outer` is what the lists around it say of them, such as their ages."""
    facts = outer | _facts(items)
    sexes = vocabulary.sexes_of(list(items))
    # Beside F, M is a sex; alone it may be the rates.
    sexes = sexes if {"male", "female"} <= set(sexes) else [""] * len(items)
    for (name, value), sex in zip(items.items(), sexes, strict=True):
        here, known = (*path, name) if name else path, facts | ({"sex": sex} if sex else {})
        if maker := _maker(value, here, known):
            yield "$".join(here), maker
        elif isinstance(value, dict | list) and len(here) < _DEEPEST:
            inner = value.items() if isinstance(value, dict) else enumerate(value, start=1)
            yield from _tables_in({str(key): item for key, item in inner}, here, known)


def _facts(items: dict[str, Any]) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for name, value in items.items():
        if not isinstance(value, np.ndarray | xr.DataArray) or value.ndim != 1 or not value.size:
            continue
        if vocabulary.AGE.match(name) or name == "x":
            facts["age"] = _labels(value)
        elif vocabulary.YEAR.match(name) or name == "t":
            facts["year"] = _labels(value)
        elif value.size == 1 and (vocabulary.SEX.match(name) or name == "series"):
            facts["sex"] = sex_of(_labels(value)[0])
        elif name in ("type", "label"):
            facts[name] = _labels(value)[0]
    return facts


def _labels(vector: Any) -> list[str]:
    return [cell_text(label) for label in np.asarray(vector).tolist()]


def _maker(value: Any, path: tuple[str, ...], facts: dict[str, Any]) -> _Maker | None:
    title = _SAID.get(facts.get("sex", ""), "")
    # The demography package keeps births and migration in objects just like those of deaths.
    if facts.get("type") in ("fertility", "migration"):
        return None
    if isinstance(value, pd.DataFrame):
        return partial(read_frame, frame=value, title=title)
    if not isinstance(value, np.ndarray | xr.DataArray) or value.ndim < 2 or value.dtype.kind not in "iuf":
        return None
    if not (dimensions := _dimensions(value, facts)):
        return None
    if facts.get("type") == "mortality" and "pop" in path:  # demogdata's name for the exposure
        dimensions.append(Dimension("basis", ["mid-year"]))
    if facts.get("type") == "initial" and vocabulary.quantity_of("".join(path[-1:])) == "exposure":
        dimensions.append(Dimension("basis", ["initial"]))
    if "label" in facts:
        dimensions.append(Dimension("location", [facts["label"]]))
    return partial(_array_sheet, title=title, dimensions=dimensions, array=value)


def _dimensions(array: Any, facts: dict[str, Any]) -> list[Dimension]:
    """An array's sides, labelled by its dimnames or by the vectors beside it. Empty if it has no ages."""
    sides: list[Dimension | None] = []
    for axis in range(array.ndim):
        name = str(array.dims[axis]) if isinstance(array, xr.DataArray) else ""
        labelled = name in getattr(array, "coords", ())
        sides.append(_side(name, _labels(array.coords[name]), axis) if labelled else None)
    for role, terms in (("age", vocabulary.AGE), ("year", vocabulary.YEAR)):
        free = [
            axis
            for axis, side in enumerate(sides)
            if not side and array.shape[axis] == len(facts.get(role, ()))
        ]
        if free and not any(side and terms.within(side.name) for side in sides):
            sides[free[0]] = Dimension(role, facts[role])
    if sum(side is not None for side in sides) < 2:
        return []
    return [
        side or Dimension(f"dimension {axis + 1}", [str(number + 1) for number in range(array.shape[axis])])
        for axis, side in enumerate(sides)
    ]


def _side(name: str, labels: list[str], axis: int) -> Dimension:
    """A dimension under its own name, or else named for what its labels are."""
    if is_known(name) or not re.fullmatch(r"dim_\d+|Var\d+|.", name):
        return Dimension(name, labels)
    for role, fits in (("year", is_recent_year), ("age", is_age)):
        if 2 * sum(map(fits, labels)) > len(labels):
            return Dimension(role, labels)
    return Dimension(f"dimension {axis + 1}", labels)


def _array_sheet(label: str, title: str, dimensions: list[Dimension], array: Any) -> Sheet:
    cube_size(label, dimensions)
    numbers = floats(array)
    if len(dimensions) == 2 and not all(
        is_known(side.name) or vocabulary.COHORT.within(side.name) for side in dimensions
    ):
        # As a wide table, its ages and years are known by their looks, whatever they are called.
        rows, columns = (pd.Index(side.labels) for side in dimensions)
        sheet = read_frame(label, pd.DataFrame(numbers, rows, columns), title)
    else:
        sheet = cube_sheet(
            label, title, dimensions, [cell_text(number) for number in numbers.ravel().tolist()]
        )
    sheet.published = True
    return sheet

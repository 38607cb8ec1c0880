"""What base tables and scales share: finding the one that is meant, its unit, and its ages and years."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.limits import MAX_AGE
from stackmort.data.vocabulary import rates_per, sex_in
from stackmort.data.words import fold, runs
from stackmort.errors import InputError
from stackmort.reading.opening import Source
from stackmort.reading.options import ReadOptions
from stackmort.reading.schema import Schema
from stackmort.reading.tables.runs import Run, named, runs_in
from stackmort.reading.tables.xtbml import open_table, table_in

_PER_THOUSAND = re.compile(r"‰|promille|(?<!\d)1,?[ .]?000 ?[x*·]? ?q|[x*] ?1,?[ .]?000(?![ ,.]?\d)")
_PER_CENT = re.compile(r"(?<!\d)(?<!\d )(%|per ?cent|pct|pro[csz]ent|pour cent|por ci?ento|yuzde)")


class Found(NamedTuple):
    """The table that was chosen from a file."""

    #: What messages call it, and what reports call it.
    label: str
    title: str
    #: The numbers by age, or by age and year.
    values: pd.Series
    #: The lines that describe it, the most telling first.
    remarks: str
    notes: list[str]
    #: Whether the Society of Actuaries vouches for what it is.
    is_published: bool


def find_table(
    source: Source,
    schema: Schema,
    options: ReadOptions,
    name: object,
    pick: Callable[..., tuple[Run, pd.Series]],
) -> Found:
    """The table with a name. Of the runs that have it, `pick` chooses one and gives its values.

    `pick` is also told the role that the user gave to the column of values, or an empty string.
    """
    name = "" if name is None else str(name)
    label, root, sheets = open_table(source, options)
    if root is not None:
        title, values, remarks = table_in(label, root, [*schema.roles], name)
        return Found(label, title, values / (options.rates_per or 1), remarks, [], is_published=True)
    every = runs_in(sheets, schema, options)
    role = next((role for role in options.columns if role not in schema.roles), "")
    if (column := options.columns.get(role, "all")) != "all":
        every = [run for run in every if run.column in run.block.find(column)] or named(every, column)
    run, values = pick(named(every, name), role)
    # The title carries the sex, so that a table for women is not applied to men.
    sex = "" if sex_in(name) else run.sex or sex_in(run.remarks)
    title = ", ".join(filter(None, [re.sub(r"\.\w+(?=::|$)", "", run.sheet.label), name, sex]))
    return Found(run.sheet.label, title, values, run.remarks, run.sheet.notes, is_published=False)


def units_stated(text: str) -> list[float]:
    """The bases that a text speaks of. A share such as ``95% of S3PMA`` is none."""
    text = fold(text).replace(", 000", ",000")
    units = [1000 * bool(_PER_THOUSAND.search(text)), 100 * bool(_PER_CENT.search(text))]
    return [*filter(None, [*units, *map(rates_per, text.splitlines())])]


def in_order(label: str, given: pd.Series | xr.DataArray, dims: list[str], remedy: str) -> pd.Series:
    """Numbers by the first of `dims` or by all, at whole ages and years, with none of those left out."""
    if isinstance(given, xr.DataArray):
        if not {*given.dims} == {*given.indexes} == {*dims[: given.ndim or 1]}:
            raise InputError(f"{label} has the dimensions {given.dims}, and needs labelled ages. {remedy}")
        given = given.transpose("age", ...).to_series()
    try:
        given = given.dropna().astype(float)
        keys = given.index.to_frame().to_numpy(float).T
        whole = np.nan_to_num(keys).clip(0, 9999).astype(np.int64)
        index = pd.MultiIndex.from_arrays(whole, names=dims[: len(keys)])
    except (TypeError, ValueError):
        raise InputError(f"{label} has ages, years or values that are not numbers. {remedy}") from None
    if not keys.size or (keys != whole).any() or whole[0].max() > MAX_AGE:
        raise InputError(f"{label} has no values at whole ages from 0 to {MAX_AGE}. {remedy}")
    for age, *_ in index[index.duplicated()]:
        raise InputError(
            f"{label} gives age {age} twice. Choose one table with --where or --cells (in Python, where= or "
            "cells=)."
        )
    for labels in index.levels:
        if (np.diff(labels) > 1).any():
            raise InputError(
                f"{label} has only the {labels.name}s {runs(labels)}. Give every single one, and not an "
                "abridged table."
            )
    return given.set_axis(index if keys[1:].size else index.get_level_values(0)).sort_index()

"""Reading an improvement scale: the share by which q falls each year, by age or by age and year."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.ages import intervals
from stackmort.data.limits import MAX_AGE
from stackmort.data.vocabulary import says, sex_in
from stackmort.data.words import listing
from stackmort.data.words import runs as spans_of
from stackmort.errors import InputError
from stackmort.reading.opening import Source
from stackmort.reading.options import WARNING, ReadOptions, column_option, option, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import Exact
from stackmort.reading.tables.functions import units_stated
from stackmort.reading.tables.runs import Run, named, only, runs_in, sexes_of
from stackmort.reading.tables.xtbml import NOT_A_SCALE, open_table, scale_in
from stackmort.reading.values.years import parse_year

SCALE = Schema(("age",), ("year",))
_FORMS = ("improvement", "change", "exponent")
#: A typical improvement above this is not a fraction.
_LARGE = 0.12


def read_improvements(
    source: Source,
    *,
    table_name: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    rates_per: float | None = None,
    base_year: int | None = None,
) -> xr.DataArray:
    """Read an improvement scale, such as MP-2020 or one that `write_improvements` wrote.

    Parameters
    ----------
    source
        An XTbML file, or anything that `read` opens. It may have a row for each age and a column for each
        year, or the reverse, or a row for each age and year, or no years.
    table_name, sheet, cells, where, encoding
        As for `read_table`.
    columns
        The column for ``age`` and for ``year``. The values' column is named by what it holds: ``improvement``
        for the share by which q falls, ``change`` for the share by which it rises, or ``exponent`` for the
        λ of q exp(-λt). ``"all"`` stands for every column.
    rates_per
        100 for values in per cent, and 1 for fractions. By default they are in per cent only if the file
        says so and the values agree.
    base_year
        For a scale whose years are counted as 1, 2 and so on: the calendar year that they are counted from.

    Returns
    -------
    1 - q(age, year) / q(age, year - 1), by ``age`` and ``year``. A scale that is the same in every year is by
    ``age`` alone. ``attrs["title"]`` is its name, and ``attrs["notes"]`` says what was assumed.

    Examples
    --------
    >>> scale = pd.DataFrame({"Age": [65, 66], "2024": ["1.5%", "1.4%"], "2025+": ["1%", "1%"]})
    >>> read_improvements(scale).sel(age=65).values.tolist()
    [0.015, 0.01]
    """
    options = ReadOptions(
        sheet=sheet,
        cells=cells,
        columns=columns or {},
        where=where or {},
        encoding=encoding,
        rates_per=rates_per,
        roles=(*SCALE.roles, *_FORMS),
    )
    name = None if table_name is None else str(table_name)
    form = next((form for form in _FORMS if form in options.columns), "")
    label, published, sheets = open_table(source, options)
    notes: list[str] = []
    if published is not None:
        values, title = scale_in(label, published, name)
        values /= rates_per or 1
    else:
        runs = runs_in(sheets, SCALE, options)
        run = _choose(runs, [options.columns.get(form), name])
        label, values = run.sheet.label, _fractions(run, options)
        title = ", ".join(filter(None, [re.sub(r"\.\w+(?=::|$)", "", label), name]))
        # The title carries the sex, so that a scale for women is not applied to men.
        if not sex_in(title) and (
            sex := sexes_of(runs)[run] or sex_in(" ".join([*run.remarks, run.sheet.name]))
        ):
            title += f", {sex}"
        form = form or "exponent" * says(" ".join([run.name, *run.table.block.title]), "exponent")
        notes += run.notes()
    if form == "exponent":
        values = -np.expm1(-values)
        notes.append(
            f"{label}: the values are taken as the λ of q exp(-λt), so q falls by 1 - exp(-λ) a year."
        )
    if base_year and values.index.nlevels == 2:
        values = values.rename(lambda year: year + base_year * (year < 1000), level=1)
    scale = _checked(label, -values if form == "change" else values, title)
    if not form and published is None and (scale < 0).mean() > 0.85:
        raise InputError(
            f"{label} would raise mortality at nearly every age. If its negative numbers are "
            f"improvements, use {column_option('change', 'all')}. If mortality does rise, use "
            f"{column_option('improvement', 'all')}."
        )
    notes.append(receipt("Improvements used", scale.size))
    warn_of(notes)
    return scale.assign_attrs(notes="\n".join(notes))


def as_scale(scale: Any) -> xr.DataArray:
    """A scale that the user made or changed, checked; or else one read from a file or DataFrame."""
    if isinstance(scale, pd.Series):
        return _checked("The scale", scale, str(scale.name or "Improvement scale"))
    if not isinstance(scale, xr.DataArray):
        return read_improvements(scale)
    if set(scale.dims) not in ({"age"}, {"age", "year"}) or not set(scale.dims) <= set(scale.coords):
        raise InputError(
            f"The scale's dimensions are {scale.dims}. It needs labelled ages, or ages and years."
        )
    values = scale.transpose("age", ...).to_series()
    checked = _checked("The scale", values, scale.attrs.get("title") or "Improvement scale")
    return checked.assign_attrs(notes=scale.attrs.get("notes", ""))


def _choose(runs: list[Run], names: list[str | None]) -> Run:
    for name in names:
        runs = runs if name in (None, "all") else named(runs, str(name))
    # A scale often stands beside its base table.
    runs = [run for run in runs if not run.rises()] or runs
    runs = [run for run in runs if says(" ".join([run.sheet.name, *run.remarks]), "scale")] or runs
    run = only([run for run in runs if says(run.heading, "scale", "exponent")] or runs)
    block = run.table.block
    if (
        run.table.is_wide
        and (others := [*filter(None, block.names[run.table.columns[-1] + 1 :])])
        and len(runs) == 1
    ):
        run.sheet.note(f"not used, as they are not of one year: {listing(others)}.", WARNING)
    return run


def _fractions(run: Run, options: ReadOptions) -> pd.Series:
    """The values by age, or by age and year."""
    label, notes, texts = run.sheet.label, run.sheet.notes, run.texts("age")
    spans = dict(zip(distinct := list(dict.fromkeys(texts)), intervals(distinct), strict=True))
    # A first row such as "<= 20" is that age's, and an open last row is held for all later ages anyway.
    ages = [
        [int(end) - 1] if start == 0 and end > 10 else range(start, start + 1 if np.isinf(end) else int(end))
        for start, end in (spans[text] or (-1, 0) for text in texts)
    ]
    table = pd.DataFrame(dict(zip(("age", "value", "shown"), (ages, *run.numbers()), strict=True)))
    if is_yearly := "year" in run.table.roles and len({*run.texts("year")}) > 1:
        table["year"] = [getattr(parse_year(text), "number", None) for text in run.texts("year")]
    table = table.explode("age").dropna(subset="value")
    plain = table["value"][~table["shown"]]
    typical = plain[plain != 0].abs().median()
    is_stated = 100 in units_stated(run.remarks)
    unit = options.rates_per or (100 if is_stated and typical > _LARGE else 1)
    if not options.rates_per and typical > _LARGE and not is_stated:
        if plain.between(0.85, 1.1).all() and plain.nunique() > 1:
            raise InputError(f"{label} seems to hold factors to multiply q by. {NOT_A_SCALE}")
        raise InputError(
            f"{label} has improvements of about {typical:.2g}, which would be {typical:.0%} a year. If they "
            f"are in per cent, use {option('rates_per', 100)}."
        )
    if not options.rates_per and is_stated and typical <= _LARGE:
        # A spreadsheet shows 3% and stores 0.03.
        is_stored = all(isinstance(cell, Exact) for cell in run.cells)
        notes.append(
            f"{'' if is_stored else WARNING}{label} speaks of per cent, but its values are so small that "
            f"they are taken as fractions. To change that, use {option('rates_per', 100)}."
        )
    elif unit != 1:
        notes.append(f"{label}: the values are per {unit:,.0f}, and were divided by that.")
    table["value"] = table["value"].where(table["shown"], table["value"] / unit)
    return table.set_index(["age", "year"] if is_yearly else "age")["value"]


def _checked(label: str, values: pd.Series, title: str) -> xr.DataArray:
    """Values by age, or by age and year, as a full grid."""
    dims = ["age", "year"][: values.index.nlevels]
    try:
        table = values.astype(float).rename("value").rename_axis(dims).dropna().reset_index().astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{label} has ages, years or values that are not numbers. {NOT_A_SCALE}") from None
    if table.empty or not table["age"].isin(range(MAX_AGE + 1)).all() or (table[dims] % 1).any(axis=None):
        raise InputError(f"{label} has no values at whole ages from 0 to {MAX_AGE}. {NOT_A_SCALE}")
    if (twice := table[table.duplicated(dims)]).size:
        raise InputError(
            f"{label} gives age {twice['age'].iloc[0]:g} twice. Choose one scale with --where or --cells (in "
            "Python, where= or cells=)."
        )
    if "year" in dims and table["year"].max() < 1000:
        raise InputError(
            f"{label} counts its years from a base year, as {table['year'].min():g} to "
            f"{table['year'].max():g}, and does not say which that is. Give it with "
            f"{option('base_year', 'YEAR')} to read_improvements, or to `stackmort inspect --kind scale "
            "--csv`, which prints a table that every command reads."
        )
    scale = table.astype(dict.fromkeys(dims, np.int64)).set_index(dims)["value"].sort_index().to_xarray()
    for dim in dims:
        if (np.diff(scale[dim]) > 1).any():
            raise InputError(
                f"{label} has only the {dim}s {spans_of(scale[dim].values.tolist())}. Give every one."
            )
    if (bad := scale.to_series().loc[lambda cells: ~(cells < 1)]).size:
        fault = "has no value" if np.isnan(bad.iloc[0]) else f"gives {bad.iloc[0]:g}, a fall of 100% or more,"
        raise InputError(f"{label} {fault} at {' and '.join(dims)} {bad.index.tolist()[0]}. {NOT_A_SCALE}")
    adult = scale.sel(age=slice(50, 100)).to_series().groupby("age").median().to_numpy()
    is_high = adult.size > 9 and adult.min() > 0 and (scale.ndim == 1 or adult.max() > 0.08)
    if is_high and (np.diff(np.log(adult)) > 0.03).mean() > 0.8:
        raise InputError(
            f"{label} rises with age as mortality does, so it seems to be a base table. {NOT_A_SCALE}"
        )
    return scale.rename("improvement").assign_attrs(title=title)

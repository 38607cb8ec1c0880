"""Reading an improvement scale: the share by which q falls each year, by age or by age and year."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.vocabulary import says
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.opening import Source
from stackmort.reading.options import WARNING, ReadOptions, column_option, option, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import each_label
from stackmort.reading.tables.finding import find_table, in_order, units_stated
from stackmort.reading.tables.runs import Run, growth, only, prefer
from stackmort.reading.tables.xtbml import NOT_A_SCALE
from stackmort.reading.values.years import parse_year

SCALE = Schema(("age",), ("year",))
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
        roles=(*SCALE.roles, "improvement", "change", "exponent"),
    )
    label, title, values, _, notes, _ = find_table(source, SCALE, options, table_name, _improvements)
    scale = _checked(label, values, base_year)
    notes.append(receipt("Improvements used", scale.size))
    warn_of(notes)
    return scale.assign_attrs(title=title, notes="\n".join(notes))


def as_scale(scale: Any) -> xr.DataArray:
    """A scale that the user made or changed, checked; or else one read from a file or DataFrame."""
    if not isinstance(scale, pd.Series | xr.DataArray):
        return read_improvements(scale)
    name = "Improvement scale" if scale.name in (None, "improvement") else str(scale.name)
    return _checked("The scale", scale).assign_attrs({"title": name, "notes": ""} | scale.attrs)


def _improvements(runs: list[Run], form: str) -> tuple[Run, pd.Series]:
    """The one scale among some runs, and its improvements. `form` is what the user says that it holds."""
    # A scale often stands beside its base table.
    runs = prefer(prefer(runs, lambda run: not run.rises()), lambda run: says(run.remarks, "scale"))
    run = only(prefer(runs, lambda run: says(run.name, "scale", "exponent")))
    values = run.fractions(_unit) * (-1 if form == "change" else 1)
    if form == "exponent" or (not form and says(f"{run.name} {run.table.title}", "exponent")):
        values = -np.expm1(-values)
        run.sheet.note("the values are taken as the λ of q exp(-λt), so q falls by 1 - exp(-λ) a year.")
    elif not form and (values < 0).sum() > 0.85 * np.isfinite(values).sum():
        raise InputError(
            f"{run} would raise mortality at nearly every age. If its negative numbers are improvements, use "
            f"{column_option('change', 'all')}. If mortality does rise, use "
            f"{column_option('improvement', 'all')}."
        )
    if run.table.is_wide and any(others := run.block.names[run.table.columns[-1] + 1 :]):
        run.sheet.note(f"not used, as they are not of one year: {listing(filter(None, others))}.", WARNING)
    # A first row such as "<= 20" is that age's, and an open last row is held for all later ages anyway.
    ages = [
        end - 1 if start == 0 and end > 10 else start if end == np.inf else range(int(start), int(end))
        for start, end in run.ages().tolist()
    ]
    keys: dict[str, Any] = {"age": ages}
    if "year" in run.table.roles and len({*run.texts("year")}) > 1:
        keys["year"] = each_label(
            run.texts("year"), lambda text: getattr(parse_year(text), "number", None), float
        )
    return run, pd.DataFrame(keys | {"value": values}).explode("age").set_index([*keys])["value"]


def _unit(run: Run) -> float:
    """Bare numbers are per cent if the file says so and their size agrees."""
    sizes = pd.Series(run.values).abs().loc[lambda size: size > 0]
    typical = sizes.median()
    is_stated = 100 in units_stated(run.remarks)
    remedy = option("rates_per", 100)
    if typical > _LARGE:
        if is_stated:
            return 100
        if sizes.between(0.85, 1.1).all() and sizes.nunique() > 1:
            raise InputError(f"{run} seems to hold factors to multiply q by. {NOT_A_SCALE}")
        raise InputError(f"{run} would be about {typical:.0%} a year. If it is in per cent, use {remedy}.")
    if is_stated:  # A spreadsheet shows 3% and stores 0.03, so only text is in doubt.
        run.sheet.note(
            "it speaks of per cent, but its values are so small that they are taken as fractions. To change "
            f"that, use {remedy}.",
            WARNING * bool(run.sheet.separator),
        )
    return 1


def _checked(label: str, given: pd.Series | xr.DataArray, base_year: int | None = None) -> xr.DataArray:
    """Values by age, or by age and year, as a full grid of improvements."""
    scale = in_order(label, given, ["age", "year"], NOT_A_SCALE).to_xarray()
    if "year" in scale.dims and scale["year"].max() < 1000:
        if not base_year:
            raise InputError(
                f"{label} counts its years from a base year, and does not say which that is. Give it with "
                f"{option('base_year', 'YEAR')} to read_improvements, or to `stackmort inspect --kind scale "
                "--csv`, which prints a table that every command reads."
            )
        scale["year"] = scale["year"] + base_year
    cells = scale.to_series()
    for place, value in cells[~(cells < 1)].items():
        fault = "has no value" if np.isnan(value) else f"gives {value:g}, a fall of 100% or more,"
        raise InputError(f"{label} {fault} at {' and '.join(cells.index.names)} {place}. {NOT_A_SCALE}")
    # In a scale by year, a generation that improves fast can make a rise over a few ages.
    if growth(cells.groupby("age").median(), 10) > 0.04 and (scale.ndim == 1 or cells.max() > 0.08):
        raise InputError(
            f"{label} rises with age as mortality does, so it seems to be a base table. {NOT_A_SCALE}"
        )
    return scale.rename("improvement")

"""Forecasts that were made elsewhere, from labelled arrays or from tables in any layout."""

from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data import vocabulary
from stackmort.data.ages import intervals
from stackmort.data.hdf5 import require_self_contained
from stackmort.data.limits import MAX_TABLE_CELLS
from stackmort.data.words import listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.choosing import tables_in
from stackmort.reading.labelling import is_place, sex_of_sheet, sexes
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import ReadOptions
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import opening
from stackmort.reading.table import Table
from stackmort.reading.values.numbers import read_numbers
from stackmort.reading.values.years import parse_year
from stackmort.runtime.files import expand

#: A forecast's population, sex and origin. An empty string stands for any population, or for any sex.
ForecastKey = tuple[str, str, int]
FORECAST = Schema(("age", "year"), ("draw", "origin"))
_LABELS = ("population", "sex", "origin")
_AXES = ("draw", "age", "year")
_VALUES = ("rate", "log_rate", "q")
#: What an array or a plain table may call each of those.
_NAMES = {
    "population": "country",
    "sex": "gender",
    "origin": "",
    "draw": "draws sim simulation sample path scenario",
    "age": "ages x",
    "year": "years t",
    "rate": "rates mx m mxt death_rate",
    "log_rate": "log_rates",
    "q": "qx qxt",
}
_ROLES = {words(name): role for role, names in _NAMES.items() for name in (role, *names.split())}
_HIGHEST_RATE = 50
_LARGE = 1_000_000
_NEEDS = (
    "A forecast needs one each of age, year and rate (or log_rate, or q), and may have draw, origin, "
    "population and sex."
)


def read_forecasts(
    source: object, labels: dict[str, object], options: ReadOptions
) -> dict[ForecastKey, xr.DataArray]:
    """Death rates by (draw, age, year) for each population, sex and origin in an array, a table or a file.

    `labels` holds those of the three that the user gave beside the source. Without an origin, it is the year
    before the first. An ``age_width`` is NaN where the source does not tell it.
    """
    array = _open(source, options) if isinstance(source, str | PathLike | pd.DataFrame) else source
    if not isinstance(array, xr.DataArray):
        raise InputError(f"Expected a DataArray of rates or a file of them, but got {type(array).__name__}.")
    array = array.rename({name: _role(name) for name in {*array.dims, *array.coords}})
    if not {"age", "year"} <= {*array.indexes} or {*array.dims} - {*_AXES, *_LABELS}:
        raise InputError(
            f"The rates have the dimensions {listing(array.dims)}, and labels for "
            f"{listing(array.indexes) or 'none'}. {_NEEDS}"
        )
    outer, found = [name for name in _LABELS if name in array.dims], []
    for place in np.ndindex(*(array.sizes[name] for name in outer)):
        one = array.isel(dict(zip(outer, place, strict=True)))
        # Forecasts that share an array are padded to each other's cells.
        for axis in one.dims if outer else ():
            one = one.dropna(axis, how="all")
        own = {name: one[name].item() for name in _LABELS if name in one.coords}
        if one.size and all(str(own.get(name) or wanted) == str(wanted) for name, wanted in labels.items()):
            found.append(_checked(one, **own | labels))
    if not found:
        raise InputError(
            f"There is no forecast for {labels}. Give the rates alone, without a dict around them."
        )
    return dict(found)


def _role(name: object) -> str:
    return _ROLES.get(words(str(name)), str(name))


def _open(source: Source, options: ReadOptions) -> xr.DataArray:
    """The array in a netCDF file or a table. A plain table of millions of draws never becomes text."""
    frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame()
    if frame is not source and (path := expand(source)).is_file():
        with path.open("rb") as file:
            start = file.read(4)
        if start.startswith((b"CDF", b"\x89HDF")):
            with opening(path.name, "netCDF"):
                if start == b"\x89HDF":
                    require_self_contained(path)
                arrays = xr.load_dataset(path, decode_times=False).data_vars
            named = [name for name in arrays if _role(name) in _VALUES] or list(arrays)
            if len(named) != 1:
                raise InputError(f"It has the variables {listing(arrays)}. Name the forecast's rates.")
            return arrays[named[0]]
        with suppress(ValueError, OSError):  # What pandas cannot read gets its message below.
            if start == b"PAR1":
                frame = pd.read_parquet(path)
            elif path.stat().st_size > _LARGE and not options.encoding:
                frame = pd.read_csv(path, keep_default_na=False)
    frame = frame.filter(regex="^(?!Unnamed)").rename(columns=_role)
    is_plain = {"age", "year"} < {*frame} <= _NAMES.keys() and not frame.columns.has_duplicates
    if not (is_plain and frame.filter(_VALUES).dtypes.tolist() == [float] and frame.notna().all(axis=None)):
        frame = pd.concat(map(_long, tables_in(open_sheets(source, options), FORECAST, options)))
    cells = frame.set_index([name for name in (*_LABELS, *_AXES) if name in frame]).iloc[:, 0]
    for twice in cells.index[cells.index.duplicated()]:
        raise InputError(
            f"Several rows have {', '.join(map('{} {}'.format, cells.index.names, twice))}. {_NEEDS} Give "
            "one forecast, or name its draws."
        )
    if np.prod(cells.index.levshape, dtype=float) > 2 * len(cells) + MAX_TABLE_CELLS:
        raise InputError(
            "Most combinations of draw, age and year have no row. Give every draw all the cells."
        )
    return cells.to_xarray()


def _long(table: Table) -> pd.DataFrame:
    """The rates of a table in any layout, with the labels that a forecast can have."""
    said = f"{table.title} {table.sheet.name}"
    kinds = {*map(_kind, table.texts(table.heading))}
    kind = next((kind for kind in _VALUES if kind in kinds), "")
    table = table.take(table.heading, lambda text: _kind(text) == kind)
    if not table.columns.size:
        raise InputError(f"The columns are {listing(table.block.names, 20)}. {_NEEDS}")
    labels = table.roles | {"sex": sexes(table)}
    for one in table.labels:
        if is_place(one) or _role(one.name) == "population":
            labels["population"] = one
    if "draw" in table.roles:  # Draws are used in their order, in which 10 does not come before 2.
        labels["draw"] = table.roles["draw"].translated(lambda text: text.zfill(20))
    frame = pd.DataFrame({role: table.spread(one, one.texts) for role, one in labels.items() if one})
    values = read_numbers(table.cells, "rates", table.sheet, None, table.at)
    unit = vocabulary.rates_per(" ".join([*table.texts(table.heading), said])) or 1
    frame[kind or _kind(said).removesuffix("other") or "rate"] = values / unit
    return frame[frame["sex"] != ""] if "sex" in frame else frame.assign(sex=sex_of_sheet(table))


def _kind(text: str) -> str:
    """Which of `_VALUES` a heading or a title names; ``other`` for another quantity."""
    if vocabulary.says(text, "logarithm"):
        return "log_rate"
    quantity = (
        "rates" if _role(text) == "rate" else vocabulary.function_of(text) or vocabulary.quantity_of(text)
    )
    return {"": "", "rates": "rate", "probability": "q"}.get(quantity, "other")


def _checked(
    given: xr.DataArray, population: Any = "", sex: Any = "", origin: Any = None
) -> tuple[ForecastKey, xr.DataArray]:
    """The rates after the origin, in order of age and year."""
    years = np.array([*map(_year, given["year"].values)])
    ages, widths = _ages(given)
    origin = _year(origin or years.min() - 1)
    key = str(population), sex and vocabulary.standard_sex(vocabulary.sex_of(str(sex)) or sex), origin
    rows = np.argsort(ages)
    columns = np.argsort(years)[np.sort(years) > origin]
    if not columns.size or (np.diff(years[columns], prepend=origin) != 1).any():
        raise InputError(
            f"The forecast from {origin} has the years {runs(sorted(years))}. The origin is the last year of "
            f"its data, so it needs each year once from {origin + 1} on."
        )
    values = (given if "draw" in given.dims else given.expand_dims("draw")).transpose(*_AXES).values
    values = values[np.ix_(np.arange(len(values)), rows, columns)].astype(float, copy=False)
    widths = widths[rows]
    with np.errstate(all="ignore"):
        if _role(given.name) == "log_rate":
            values = np.exp(values)
        elif _role(given.name) == "q":  # A bare last age is as wide as the one before it.
            values = -np.log1p(-values) / pd.DataFrame(widths).ffill().fillna(1).to_numpy()
    if (bad := ~((values > 0) & (values < _HIGHEST_RATE))).any():
        draw, age, year = np.argwhere(bad)[0]
        raise InputError(
            f"The forecast from {origin} has {bad.sum():,} cells that are missing or are no death rate, "
            f"such as {values[draw, age, year]:g} at age {ages[rows][age]} in {origin + 1 + year}. "
            "Give deaths per person-year, above zero, in every cell; name them log_rate or q if they are "
            "those."
        )
    coords = {"age": ages[rows], "age_width": ("age", widths), "year": years[columns]}
    return key, xr.DataArray(values, coords, _AXES, name="rates")


def _year(label: object) -> int:
    if not (year := parse_year(str(label))):
        raise InputError(f"{quote(label)} is not a calendar year. Label each single year.")
    return year.number


def _ages(rates: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The first age of each interval, and its width."""
    labels = [*map(str, rates["age"].values)]
    spans = [*filter(None, intervals(labels))]
    if len(dict(spans)) < len(labels):
        raise InputError(f"The ages are {listing(labels)}. Label each once, as in 65, 65-69 or 100+.")
    starts, ends = np.array(spans, dtype=float).T
    # A bare last age may be a single year, a group, or all the ages above.
    if labels[starts.argmax()].replace(".", "").isdigit():
        ends[starts.argmax()] = np.nan
    return starts.astype(int), np.array(rates.coords.get("age_width", ends - starts), dtype=float)

"""Forecasts that were made elsewhere, from labelled arrays or from tables in any layout."""

from collections.abc import Iterator
from contextlib import suppress
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data import vocabulary
from stackmort.data.ages import intervals
from stackmort.data.hdf5 import require_self_contained
from stackmort.data.vocabulary import sex_of
from stackmort.data.words import fold, listing, quote, runs
from stackmort.errors import InputError
from stackmort.reading.choosing import choose, tables_in
from stackmort.reading.labelling import is_place, sex_of_sheet, sexes
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import ReadOptions
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import opening
from stackmort.reading.table import Table
from stackmort.reading.values.numbers import read_numbers, small_number
from stackmort.reading.values.years import parse_year
from stackmort.runtime.files import expand

#: A forecast's population, sex and origin. An empty string stands for any population, or for any sex.
ForecastKey = tuple[str, str, int]
_LABELS = ("population", "sex", "origin")
_AXES = ("draw", "age", "year")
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
_ROLES = {name: role for role, names in _NAMES.items() for name in (role, *names.split())}
_VALUES = ("rate", "log_rate", "q")
_HIGHEST_RATE = 50
_LARGE = 1_000_000
_NEEDS = (
    "The columns are {}. A forecast needs one each of age, year and rate (or log_rate, or q), and may have "
    "draw, origin, population and sex."
)
FORECAST = Schema(("age", "year"), ("draw", "origin"))


def read_forecasts(
    source: object, labels: dict[str, object], options: ReadOptions
) -> dict[ForecastKey, xr.DataArray]:
    """Death rates by (draw, age, year) for each population, sex and origin in an array, a table or a file.

    `labels` holds those of the three that the user gave beside the source. Without an origin, it is the year
    before the first. An ``age_width`` is NaN where the source does not tell it.
    """
    if isinstance(source, str | PathLike | pd.DataFrame):
        opened = _open(source, options)
    elif isinstance(source, xr.DataArray):
        opened = source
    else:
        raise InputError(
            f"Expected a DataArray of rates by (draw, age, year), or a file of them, but got "
            f"{type(source).__name__}."
        )
    found = {}
    for own, rates in _from_array(opened) if isinstance(opened, xr.DataArray) else _from_table(opened):
        if all(str(own.get(name, wanted)) == str(wanted) for name, wanted in labels.items()):
            key, checked = _checked({**own, **labels}, rates)
            found[key] = checked
    if not found:
        wanted = ", ".join(f"{name} {value}" for name, value in labels.items()) or "any origin"
        raise InputError(
            f"There is no forecast for {wanted}. Give the rates alone, without a dict around them."
        )
    return found


def _open(source: Source, options: ReadOptions) -> xr.DataArray | pd.DataFrame:
    """A netCDF file's array, or a table with a row for each rate. Millions of draws keep their types."""
    frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame()
    if not isinstance(source, pd.DataFrame) and (path := expand(source)).is_file():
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
        if start == b"PAR1":
            with opening(path.name, "a Parquet file"):
                frame = pd.read_parquet(path)
        elif path.stat().st_size > _LARGE and not options.encoding:
            with suppress(ValueError):
                frame = pd.read_csv(path, keep_default_na=False)
    roles = {_role(name) for name in frame if not str(name).startswith("Unnamed")}
    if {"age", "year"} < roles <= _ROLES.keys() and {*map(_role, frame.select_dtypes(float))} & {*_VALUES}:
        return frame
    tables = choose(tables_in(open_sheets(source, options), FORECAST, options), options)
    return pd.concat(map(_long, tables))


def _long(table: Table) -> pd.DataFrame:
    """The rates of a table in any layout, with the labels that a forecast can have."""
    heading, said = table.heading, " ".join([*table.block.title, table.sheet.name])
    kinds = {text: _kind(text) for text in table.texts(heading)}
    kind = next((kind for kind in _VALUES if kind in kinds.values()), "")
    table = table.take(heading, lambda text: kinds.get(text) == kind)
    by_sex = sexes(table)
    if not table.columns.size or (not kind and not by_sex and not table.is_wide and table.columns.size > 1):
        raise InputError(_NEEDS.format(listing(table.block.names, 20)))
    labels = table.roles | ({"sex": by_sex} if by_sex else {})
    places = [one for one in table.labels if is_place(one) or _role(one.name) == "population"]
    labels |= {"population": places[-1]} if places else {}
    columns = {role: pd.Categorical.from_codes(table.spread(one), one.texts) for role, one in labels.items()}
    values = read_numbers(table.cells, "rates", table.sheet, table.block.options.decimal, table.at)
    values /= vocabulary.rates_per(" ".join([*table.texts(heading), said])) or 1
    frame = pd.DataFrame(columns | {kind or _kind(said).removesuffix("other") or "rate": values})
    frame["year"] = frame["year"].map(lambda text: getattr(parse_year(text), "number", 0))
    if "draw" in frame:  # Draws are used in their order, in which 10 does not come before 2.
        frame["draw"] = (
            frame["draw"]
            .map({text: n for n, text in enumerate(sorted(labels["draw"].texts, key=small_number))})
            .astype(int)
        )
    if not by_sex and (sex := sex_of_sheet(table)):
        frame["sex"] = sex
    return frame.astype({"age": str, "year": int})[frame.get("sex", frame["age"]) != ""]


def _kind(text: str) -> str:
    """Which of `_VALUES` a heading or a title names; ``other`` for another quantity."""
    if vocabulary.says(text, "logarithm"):
        return "log_rate"
    if vocabulary.function_of(text) == "probability":
        return "q"
    quantity = vocabulary.quantity_of(text) or vocabulary.function_of(text)
    return "rate" if quantity == "rates" or _role(text) == "rate" else "other" * bool(quantity)


def _role(name: object) -> str:
    return _ROLES.get(fold(str(name)).strip().replace(" ", "_"), str(name))


def _from_table(table: pd.DataFrame) -> Iterator[tuple[dict[str, object], xr.DataArray]]:
    headings, table = listing(table.columns, 20), table.rename(columns=_role)
    values = [name for name in _VALUES if name in table]
    if not values or not {"age", "year"} <= set(table) or table.columns.has_duplicates:
        raise InputError(_NEEDS.format(headings))
    labels = [name for name in _LABELS if name in table]
    for key, rows in table.groupby(labels, dropna=False, observed=True) if labels else [((), table)]:
        cells = rows.set_index([name for name in _AXES if name in table])[values[0]]
        if cells.index.has_duplicates:
            cell = ", ".join(map("{} {}".format, cells.index.names, cells.index[cells.index.duplicated()][0]))
            raise InputError(
                f"Several rows have {cell}. The columns are {headings}; only draw, origin, population "
                "and sex can tell such rows apart. Give one forecast, or name its draws."
            )
        if np.prod(cells.index.levshape, dtype=float) > 2 * len(cells) + 10_000:
            raise InputError(
                "Most combinations of draw, age and year have no row. Give every draw all the cells."
            )
        yield dict(zip(labels, key, strict=True)), cells.to_xarray()


def _from_array(array: xr.DataArray) -> Iterator[tuple[dict[str, object], xr.DataArray]]:
    array = array.rename({name: _role(name) for name in {*array.dims, *array.coords}})
    if not {"age", "year"} <= set(array.indexes) or set(array.dims) - {*_AXES, *_LABELS}:
        raise InputError(
            f"The rates have the dimensions {listing(array.dims)}, and labels for "
            f"{listing(array.indexes) or 'none'}. They need age and year with their labels, and may have "
            "draw, origin, population and sex."
        )
    outer = [name for name in _LABELS if name in array.dims]
    for place in np.ndindex(*(array.sizes[name] for name in outer)):
        one = array.isel(dict(zip(outer, place, strict=True)))
        # Forecasts that share an array are padded to each other's cells.
        for axis in one.dims if outer else ():
            one = one.dropna(axis, how="all")
        if one.size:
            yield {name: one[name].item() for name in _LABELS if name in one.coords}, one


def _checked(labels: dict[str, object], given: xr.DataArray) -> tuple[ForecastKey, xr.DataArray]:
    """The rates after the origin, in order of age and year."""
    given = (given if "draw" in given.dims else given.expand_dims("draw")).transpose(*_AXES)
    years, (ages, widths) = _years(given["year"].values), _ages(given)
    origin = int(_years([labels.get("origin", years.min() - 1)])[0])
    sex = str(labels.get("sex", ""))
    if sex and not sex_of(sex):
        raise InputError(f"The sex is {quote(sex)}. Write male, female or total.")
    key = str(labels.get("population", "")), sex and sex_of(sex), origin
    rows, columns = np.argsort(ages), np.argsort(years)[np.sort(years) > origin]
    if not columns.size or not np.array_equal(years[columns], origin + 1 + np.arange(columns.size)):
        raise InputError(
            f"The forecast from {origin} has the years {runs(sorted(years.tolist()))}. The origin is the "
            f"last year of its data, so it needs each year once from {origin + 1} on."
        )
    values = given.values[np.ix_(np.arange(len(given)), rows, columns)].astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        if _role(given.name) == "log_rate":
            values = np.exp(values)
        elif _role(given.name) == "q":
            values = (
                -np.log1p(-values)
                / np.nan_to_num(widths, nan=widths[rows[-2:][0]] if ages.size > 1 else 1)[rows, None]
            )
    if (bad := ~((values > 0) & (values < _HIGHEST_RATE))).any():
        draw, age, year = np.argwhere(bad)[0]
        raise InputError(
            f"The forecast from {origin} has {bad.sum():,} cells that are missing or are no death rate, "
            f"such as {values[draw, age, year]:g} at age {ages[rows][age]} in {origin + 1 + year}. Give "
            "deaths per person-year, above zero, in every cell; name them log_rate or q if they are those."
        )
    coords = {"age": ages[rows], "age_width": ("age", widths[rows]), "year": years[columns]}
    return key, xr.DataArray(values, coords, _AXES, name="rates")


def _years(labels: object) -> np.ndarray:
    years = pd.to_numeric(pd.Series(labels).astype(str), errors="coerce").to_numpy(dtype=float)
    if not (is_year := (years >= 1000) & (years < 3000) & (years % 1 == 0)).all():
        raise InputError(
            f"{quote(np.asarray(labels)[~is_year][0])} is not a calendar year. Label each single year."
        )
    return years.astype(int)


def _ages(rates: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The first age of each interval, and its width."""
    labels = [str(label) for label in rates["age"].values]
    spans = [span for span in intervals(labels) if span]
    if len({start for start, _ in spans}) < len(labels):
        raise InputError(f"The ages are {listing(labels)}. Label each once, as in 65, 65-69 or 100+.")
    starts, ends = np.array(spans, dtype=float).T
    widths = rates["age_width"].values.astype(float) if "age_width" in rates.coords else ends - starts
    # A bare last age may be a single year, a group, or all the ages above.
    if "age_width" not in rates.coords and labels[starts.argmax()].replace(".", "").isdigit():
        widths[starts.argmax()] = np.nan
    return starts.astype(int), widths

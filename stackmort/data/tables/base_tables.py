"""Reading a base table: the probability of dying within a year, by single age."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.data.ages import parse_age
from stackmort.data.limits import MAX_AGE
from stackmort.data.readers.fields import small_number, small_numbers
from stackmort.data.readers.formats.sources import Source, file_content, only_match
from stackmort.data.readers.options import ReadOptions, option
from stackmort.data.readers.records import Records, find_blocks, open_sheets
from stackmort.data.readers.values import vocabulary
from stackmort.data.tables.xtbml import NOT_A_BASE, is_xml, read_xtbml
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError
from stackmort.files import expand

_AGE = Synonyms("x, row column, attained age, exact age, age x, age years, age in years")
_Q = Synonyms("q, qx, qy, nqx, probability, probabilities, sterbewahrscheinlichkeit, quotient, quotients")
_ULTIMATE = Synonyms("ultimate, ult")
_NOT_Q = Synonyms(
    "mx, m x, nmx, mu, force, hazard, central, lx, l x, dx, d x, ex, e x, px, p x, ax, tx, survival, "
    "survivors, deaths, exposure, expectancy, year"
)
_SCALE = Synonyms(
    "improvement, improvements, projection scale, scale aa, scale bb, scale mp, reduction factor"
)
_PER_THOUSAND = re.compile(r"‰|(?<!\d)1[ ,.]?000 ?[x*]? ?q|[x*] ?1[ ,.]?000(?![ ,.]?\d)", re.IGNORECASE)


def read_table(
    source: Source, *, table_name: str | None = None, sheet: str | None = None, encoding: str | None = None
) -> xr.DataArray:
    """Read a base table: q, the probability of dying within a year, by single age.

    A select table gives its ultimate rates. An improvement scale, an abridged table, and a table of lapses,
    claims or survivors are refused.

    Parameters
    ----------
    source
        An XTbML file of up to 10 MB; or CSV, Excel or a DataFrame with a column of ages and one of q. A
        heading such as ``q per 1,000`` or ``q (%)`` gives the unit.
    table_name
        Where the file has several tables: a column's heading, or words from an XTbML table's description.
    sheet, encoding
        As for `read`.

    Returns
    -------
    q by ``age``. ``attrs["title"]`` is the table's name.

    Examples
    --------
    >>> read_table(pd.DataFrame({"Age": [65, 66], "1000 qx": [10.8, 11.7]})).values.round(4).tolist()
    [0.0108, 0.0117]
    """
    name = None if table_name is None else str(table_name)
    if isinstance(source, str | os.PathLike) and "::" not in os.fspath(source):
        path = expand(only_match(source))
        if is_xml(content := file_content(path)):
            return base_table(path.name, *read_xtbml(path.name, content, name), is_declared=True)
    options = ReadOptions(sheet=sheet, encoding=encoding)
    sheets = open_sheets(source, options)
    records = find_blocks(sheets, _is_header, "age and q", options)[0]
    return base_table(records.sheet.label, *_from_records(records, name))


def as_base_table(table: Any) -> xr.DataArray:
    """A table that the user made or changed, checked; or else one read from a file or DataFrame."""
    if isinstance(table, pd.Series):
        return base_table("The table", table.index, table, str(table.name or "Base table"))
    if not isinstance(table, xr.DataArray):
        return read_table(table)
    if table.dims != ("age",) or "age" not in table.coords:
        raise InputError(
            f"The table's dimensions are {table.dims}, and it needs one, labelled age. {NOT_A_BASE}"
        )
    title = table.attrs.get("title")
    return base_table("The table", table["age"], table, title or "Base table", is_declared=bool(title))


def base_table(
    label: str, ages: ArrayLike, values: ArrayLike, title: str, is_declared: bool = False
) -> xr.DataArray:
    """Check and label q by age. `is_declared` means that its publisher calls it a table of mortality."""
    try:
        series = pd.Series(np.asarray(values, dtype=float), np.asarray(ages, dtype=float)).sort_index()
    except (TypeError, ValueError):
        raise InputError(f"{label} has ages or values that are not numbers. {NOT_A_BASE}") from None
    if (repeated := series.index[series.index.duplicated()]).size:
        raise InputError(f"{label} gives age {repeated[0]:g} twice. Keep one table, of one sex and year.")
    series = series.dropna()
    age, q = series.index.to_numpy(), series.to_numpy()
    if not q.size or not np.isin(age, range(MAX_AGE + 1)).all():
        raise InputError(f"{label} has no values at whole ages from 0 to {MAX_AGE}. {NOT_A_BASE}")
    if (gaps := np.flatnonzero(np.diff(age) > 1)).size:
        raise InputError(
            f"{label} has no q at age {age[gaps[0]] + 1:g}. Give every single age, not age groups."
        )
    if q.max() > 1:
        raise InputError(
            f"{label} gives {q.max():g} at age {age[q.argmax()]:g}, which is not a probability. {NOT_A_BASE} "
            "If it is per 1,000 or per cent, say so in the column's heading."
        )
    if q.min() < 0 or (not is_declared and _is_like_a_scale(age, q)):
        reason = "has negative values" if q.min() < 0 else "does not rise with age as mortality does"
        raise InputError(f"{label} {reason}, so it seems to be an improvement scale. {NOT_A_BASE}")
    return xr.DataArray(q, {"age": age.astype(np.int64)}, "age", "death_probability", {"title": title})


def _is_like_a_scale(age: Array, q: Array) -> bool:
    adult = q[(age >= 50) & (age <= 100) & (q < 1)]
    if adult.size < 10:
        return False
    is_falling = adult[-5:].mean() < 0.99 * adult[:5].mean()
    return bool((is_falling and age[-1] >= 70) or (age[-1] >= 90 and adult.max() < 0.04))


def _is_age(heading: str) -> bool:
    return vocabulary.AGE.match(heading) or _AGE.match(heading)


def _is_header(names: list[str]) -> bool:
    return any(map(_is_age, names)) and sum(map(bool, names)) > 1


def _from_records(records: Records, name: str | None) -> tuple[list[int], Array, str]:
    sheet = records.sheet
    age_column = next(column for column, heading in enumerate(records.names) if _is_age(heading))
    # A note under the table has neither an age nor a number.
    end = len(records.cells)
    while end and not any(np.isfinite(small_number(cell)) for cell in records.cells[end - 1]):
        end -= 1
    above = sheet.cells[: len(sheet.cells) - len(records.cells) - 1]
    records.cells = records.cells[:end]
    if end > 10 * MAX_AGE:
        raise InputError(f"{sheet.label} has {end:,} rows. Keep one table, with a row for each age.")
    column = _q_column(records, age_column, name)
    heading, titles = records.names[column], [sheet.text(row) for row in above]
    if any(_SCALE.within(text) and not _Q.within(text) for text in (heading, *titles[:1], sheet.name)):
        raise InputError(
            f"{sheet.label} says that it is an improvement scale, not a base table. {NOT_A_BASE}"
        )
    labels = [parse_age(cell) for cell in records.cells[:, age_column]]
    is_bad = np.array([label is None or bool(label.strange) for label in labels])
    records.refuse(is_bad, age_column, "not a whole age")
    values, is_percent = small_numbers(records, column)
    unit = _unit(heading) or next(filter(None, map(_unit, titles[-2:])), 1)
    values = np.where(is_percent, values, values / unit)
    if unit == 100 and np.nanmax(values, initial=0) <= 0.01 and np.isfinite(values).sum() > 30:
        values *= 100  # A spreadsheet shows 3% and stores 0.03.
    stem = re.sub(r"\.\w+(?=::|$)", "", sheet.label)
    return [label.lower for label in labels if label], values, stem if name is None else f"{stem}, {heading}"


def _q_column(records: Records, age_column: int, name: str | None) -> int:
    label, headings = records.sheet.label, dict(enumerate(records.names))
    present = {
        column: heading
        for column, heading in headings.items()
        if column != age_column
        and heading
        and any(np.isfinite(small_number(cell)) for cell in records.cells[:, column])
    }
    chosen = [
        column for column, heading in present.items() if _Q.within(heading) or not _NOT_Q.within(heading)
    ]
    if not chosen:
        raise InputError(f"{label} has no column of q among {listing(records.names)}. {NOT_A_BASE}")
    if name is not None:
        named = [column for column in chosen if set(words(name)) <= set(words(present[column]))]
        chosen = [column for column in records.find(name) if column in chosen] or named
    for preferred in (_ULTIMATE, _Q):
        chosen = [column for column in chosen if preferred.within(present[column])] or chosen
    if len(chosen) == 1:
        return chosen[0]
    if name is None and all(re.fullmatch(r"(1[89]|2\d)\d\d\+?", present[column]) for column in chosen):
        # A scale is refused as one, before the user is asked to choose among its years.
        base_table(label, *_from_records(records, present[chosen[-1]]))
    example = present[chosen[0] if chosen else next(iter(present))]
    wrong = "has several tables" if name is None else f"has no single table {quote(name)}"
    raise InputError(
        f"{label} {wrong}: {listing(present.values())}. Choose with {option('table_name', example)}."
    )


def _unit(text: str) -> float | None:
    if _PER_THOUSAND.search(text):
        return 1000
    return vocabulary.rates_per(text) or (100 if re.search(r"(?<!\d)%|per ?cent", text.lower()) else None)

"""Which columns hold the numbers, and of what quantity and sex, as far as the header says."""

from dataclasses import dataclass

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.layout.axes import Axes
from stackmort.reading.readers.layout.header import Header, without_digits
from stackmort.reading.readers.layout.profiles import Label, Profiler, is_numeric
from stackmort.reading.readers.layout.rows import Rows, is_aside
from stackmort.reading.readers.options import CELLS, QUANTITIES, ReadOptions, column_option
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet
from stackmort.reading.readers.values.numbers import is_number


@dataclass
class ValueColumn:
    """A column of numbers. An empty quantity or sex is one that the header does not give."""

    index: int
    name: str
    quantity: str
    sex: str = ""


def find_values(
    sheet: Sheet, header: Header, axes: Axes, rows: Rows, options: ReadOptions, barred: set[int]
) -> list[ValueColumn]:
    """The columns of numbers to read, among those that are not `barred`."""
    names = {c: header.name(c) for c in range(len(header.parts)) if c not in axes.keys and c not in barred}
    given = {
        column: quantity
        for quantity in QUANTITIES
        if quantity in options.columns
        for column in header.find(options.columns[quantity])
        if column in names
    }
    if axes.across:
        values = [
            ValueColumn(column, names[column], _quantity(header, column))
            for column in axes.across
            if column in names
        ]
        _refuse_unread_headings(sheet, header, axes)
        _refuse_centred_headings(sheet, header, axes)
    else:
        numeric = {
            c: name
            for c, name in names.items()
            if header.parts[c] and c != axes.cohort and is_numeric(rows, c)
        }
        for column in _look_alikes(sheet, Profiler(axes, rows, options), numeric, given):
            del numeric[column], names[column]
        values = _long_values(sheet, header, names, numeric, given)
    if not values:
        raise NotPeriodDataError(f"{sheet.label} has no column of deaths, exposure, population or rates.")
    # A lone letter that the user had to explain is a symbol for the quantity, not for a sex.
    parts = ["" if v.index in given and len(v.name) == 1 else _sex_part(header, v.index) for v in values]
    sexes = vocabulary.sexes_of(parts, " ".join(rows.names[:50]))
    if {"male", "female"} & set(sexes):
        for value, sex in zip(values, sexes, strict=True):
            value.sex = sex or "total"
        if not {"male", "female"} <= set(sexes):
            # Beside one sex, a word that is not understood is more likely the other sex than everybody.
            known = {word for v in values if v.sex != "total" for word in words(v.name)}
            odd = [v for v, sex in zip(values, sexes, strict=True) if not sex and v.index not in given]
            odd = [v for v in odd if set(words(without_digits(vocabulary.without_quantity(v.name)))) - known]
            if odd:
                sheet.notes.append(
                    f"{sheet.label}: not used, as of no known sex: {listing(v.name for v in odd)}."
                )
            values = [value for value in values if value not in odd]
    _require_whole_rows(sheet, header, rows, max(axes.keys), values)
    return values


def _quantity(header: Header, column: int) -> str:
    parts = header.parts[column]
    return vocabulary.quantity_of(" ".join(parts)) or next(
        filter(None, map(vocabulary.quantity_of, parts)), ""
    )


def _sex_part(header: Header, column: int) -> str:
    return next((part for part in header.parts[column] if vocabulary.sex_of(part)), "")


def _look_alikes(
    sheet: Sheet, profiler: Profiler, numeric: dict[int, str], given: dict[int, str]
) -> list[int]:
    """The columns whose values show that their short heading does not mean a count."""
    columns = []
    for column, name in numeric.items():
        if column in given or words(name) not in (("n",), ("nx",), ("pop",), ("mortality",)):
            continue
        values = profiler.by_age(Label(name, [column]))[0]
        if len(values) < 3:
            continue
        whole = bool((values % 1 == 0).all())
        if words(name) == ("mortality",):
            counted = any(vocabulary.quantity_of(other) == "deaths" for other in numeric.values())
            is_settled = counted or profiler.options.rates_per or "deaths" in given.values()
            if whole and values.max() > 1 and not is_settled:
                raise InputError(
                    f"{sheet.label}: {quote(name)} holds whole numbers, which may be deaths or rates. For "
                    f"deaths, use {column_option('deaths', name)}. For rates, give their base with "
                    "--rates-per."
                )
        elif words(name) == ("pop",):
            if whole and values.nunique() == 1 and values.max() < 1000:
                columns.append(column)
                sheet.notes.append(
                    f"{sheet.label}: {quote(name)} is the same at every age, so it is taken as a code."
                )
        elif len(numeric) > 1 and (values.to_numpy()[:-1] == np.diff(values.index)).all():
            columns.append(column)
            sheet.notes.append(f"{sheet.label}: {quote(name)} is taken as the width of each age group.")
    return columns


def _long_values(
    sheet: Sheet, header: Header, names: dict[int, str], numeric: dict[int, str], given: dict[int, str]
) -> list[ValueColumn]:
    values = [ValueColumn(column, names[column], quantity) for column, quantity in given.items()]
    settled = set(given.values()) | (
        {"exposure", "population"} if {"exposure", "population"} & {*given.values()} else set()
    )
    plain = {
        column: name
        for column, name in names.items()
        if column not in given and not (vocabulary.DERIVED.within(name) or "%" in name)
    }
    for column, name in plain.items():
        quantity = _quantity(header, column)
        # A column that is named outright is read even if it is full of text, so that the text is reported.
        outright = not vocabulary.without_quantity(name) and quantity != "population"
        if quantity and quantity not in settled and (column in numeric or outright):
            values.append(ValueColumn(column, name, quantity))
    if values:
        return values
    rest = {
        column: name for column, name in plain.items() if column in numeric and not vocabulary.SEX.match(name)
    }
    chosen = (
        [column for column in rest if _sex_part(header, column)]
        or [column for column, name in rest.items() if vocabulary.VALUE.match(name)]
        or list(rest)
    )
    if not chosen or (len(chosen) > 1 and not _sex_part(header, chosen[0])):
        raise NotPeriodDataError(
            f"{sheet.label} does not say which column holds deaths, exposure, population or rates. Beside "
            f"the age and year it has {listing(names.values(), 12) or 'nothing'}. Name them with "
            f"{column_option('deaths')} and likewise for the others."
        )
    return [ValueColumn(column, names[column], "") for column in chosen]


def _refuse_unread_headings(sheet: Sheet, header: Header, axes: Axes) -> None:
    """In a wide table, a heading with digits that is no age or year would lose a column without a word."""
    role = "year" if axes.age is not None else "age"
    for column in range(max(axes.keys) + 1, len(header.parts)):
        name = " ".join(header.parts[column])
        damaged = name[:1].isdigit() or name.startswith("#") or name.lower() in ("nan", "na", "n/a", "inf")
        if column not in axes.across and damaged and not is_aside(name):
            raise InputError(
                f"{sheet.label}: the heading {quote(name)} is not a single {role}. If that column is no "
                f"part of the table, {CELLS}. A range may have several parts, as in A:D,F:K."
            )


def _refuse_centred_headings(sheet: Sheet, header: Header, axes: Axes) -> None:
    """A heading is taken to start at its own column. One in the middle of its span would shift the span."""
    for row in header.rows[:-1, sorted(axes.across)]:
        if not row[0] and len(headings := list(filter(None, row))) > 1:
            raise InputError(
                f"{sheet.label}: it is not clear which columns the headings {listing(headings)} cover. "
                f"For one of them, {CELLS}. A range may have several parts, as in A:A,E:G."
            )


def _require_whole_rows(
    sheet: Sheet, header: Header, rows: Rows, key: int, values: list[ValueColumn]
) -> None:
    """A cell too few or too many moves the numbers after it into the wrong columns."""
    first, last = min(key, *(value.index for value in values)), max(value.index for value in values)
    if (short := rows.lengths <= last).any():
        index = short.argmax()
        raise InputError(
            f"{sheet.at(rows.lines[index])}: there are {rows.lengths[index]} cells, but the header calls for "
            f"{last + 1}. The file may be cut short. If it is whole, {CELLS}."
        )
    for column in range(first, len(header.parts)):
        # A column of codes has its labels beside it, before the numbers start.
        is_code = column + 1 < min(value.index for value in values) and not is_numeric(rows, column + 1)
        if header.parts[column] or column == key or is_code:
            continue
        for index in np.flatnonzero(rows.cells[:, column] != ""):
            if is_number(cell := rows.cells[index, column]):
                raise InputError(
                    f"{sheet.at(rows.lines[index])}: there are more cells than the header names; "
                    f"{quote(cell)} has no heading. A number with a separator in it needs quotation marks. "
                    f"If the cell is no part of the table, {CELLS}."
                )

"""The base tables of a valuation, and what goes with them. Each may be given once, or for each sex."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from os import PathLike
from typing import Any

import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.errors import InputError
from stackmort.reading.members.book import Book
from stackmort.reading.tables.base_tables import read_table
from stackmort.reading.tables.scales import read_improvements
from stackmort.valuation.futures import Futures, known_sex
from stackmort.valuation.projection import project, require_suited

_NOUNS = {
    "table": "base table",
    "before_retirement": "table before retirement",
    "scale": "scale",
    "table_percent": "percentage",
}


@dataclass(frozen=True, kw_only=True)
class Bases:
    """`stackmort.value` describes each field."""

    table: Any = None
    base_year: int | None = None
    table_name: str | None = None
    table_percent: Any = None
    scale: Any = None
    before_retirement: Any = None
    before_retirement_name: str | None = None

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if given and "table" not in given:
            raise InputError(
                f"{_flag(given[0])} goes with a base table. Give it with --table FILE (in Python, table=)."
            )
        if given and "base_year" not in given:
            raise InputError(
                "A base table needs the year whose rates it gives, as in --base-year 2012 (in Python, "
                "base_year=2012)."
            )

    def by_sex(self, name: str, sexes: list[str]) -> dict[str, Any]:
        """One field for each of the sexes, unless it was not given. One plain number serves them all."""
        if (given := getattr(self, name)) is None:
            return {}
        if not isinstance(given, Mapping):
            if len(sexes) > 1 and not isinstance(given, int | float):
                raise InputError(
                    f"The book has {' and '.join(sexes)} lives, so say whose "
                    f"{_NOUNS[name].removeprefix('base ')} each is, as in {_flag(name)} {sexes[0]}=FILE (in "
                    "Python, a dict by sex)."
                )
            given = dict.fromkeys(sexes, given)
        found = {known_sex(key): value for key, value in given.items()}
        for sex in set(sexes) - found.keys():
            raise InputError(f"There is no {_NOUNS[name]} for {sex} lives. Add {_flag(name)} {sex}=...")
        return {sex: found[sex] for sex in sexes}

    def files(self, sexes: list[str]) -> dict[str, Any]:
        """What was given for each of the sexes, under a heading."""
        return {
            f"{noun.capitalize()}, {sex}": value
            for name, noun in _NOUNS.items()
            for sex, value in self.by_sex(name, sexes).items()
        }

    def projected(self, book: Book, forecasts: Mapping[str, Forecast], encoding: str | None) -> Futures:
        """The tables for a book, moved by each sex's forecast, or by its scale if there are no forecasts."""
        tables, early, scales, percents = (self.by_sex(name, book.sexes) for name in _NOUNS)
        read, projections = partial(named, encoding=encoding), {}
        for sex in book.sexes:
            moved_by = forecasts.get(sex) or read(read_improvements, scales[sex], sex, None, self.table_name)
            require_suited(moved_by, sex)
            projections[sex] = project(
                read(read_table, tables[sex], sex, self.table_name),
                moved_by,
                base_year=self.base_year,  # type: ignore[arg-type]
                first_year=None if forecasts else (book.date + timedelta(1)).year,
                percent=percents.get(sex, 100),
                before_retirement=read(read_table, early.get(sex), sex, self.before_retirement_name),
            )
        return Futures.of(book, projections)


def named(
    read: Callable[..., xr.DataArray], source: Any, sex: str, *names: str | None, **options: Any
) -> Any:
    """A file's table under the first name that fits, alone or with the sex. What is no file is kept."""
    if not isinstance(source, str | PathLike):
        return source
    errors = []
    # One file often has a column for each sex.
    for tried in dict.fromkeys(one for name in names for one in (name, f"{sex} {name or ''}".strip())):
        try:
            return read(source, table_name=tried or None, **options)
        except InputError as error:
            errors.append(str(error))
    if re.search("--(column|where|cells|rates-per|age-basis|no-check|sheet|encoding|decimal)", errors[0]):
        errors[0] += (
            " Give that option to `stackmort inspect FILE --csv --kind "
            f"{'table' if read is read_table else 'scale'}` (in Python, to {read.__name__}), and use the "
            "table that it gives."
        )
    raise InputError(errors[0])


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"

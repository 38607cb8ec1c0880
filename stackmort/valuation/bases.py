"""The base tables of a valuation, and what goes with them. Each may be given once, or for each sex."""

import re
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from os import PathLike
from typing import Any

from stackmort.core.forecast import Forecast
from stackmort.errors import InputError
from stackmort.reading.members.book import Book
from stackmort.reading.tables.base_tables import read_table
from stackmort.reading.tables.scales import read_improvements
from stackmort.valuation.futures import known_sex
from stackmort.valuation.projection import project, require_suited

#: The options that may differ by sex.
_NOUNS = {
    "table": "base table",
    "before_retirement": "table before retirement",
    "scale": "scale",
    "table_percent": "percentage",
}
OPTIONS = (*_NOUNS, "base_year", "table_name", "before_retirement_name")


def by_sex(given: dict[str, Any], sexes: list[str]) -> dict[str, Any]:
    """Those of the `OPTIONS` that were given, for each of the sexes. One plain number serves them all."""
    if not given:
        return {}
    if "table" not in given:
        raise InputError(
            f"{_flag(next(iter(given)))} goes with a base table. Give it with --table FILE (in Python, "
            "table=)."
        )
    if "base_year" not in given:
        raise InputError(
            "A base table needs the year whose rates it gives, as in --base-year 2012 (in Python, "
            "base_year=2012)."
        )
    bases = {sex: dict(given) for sex in sexes}
    for name, noun in _NOUNS.items():
        if isinstance(value := given.get(name), Mapping):
            found = {known_sex(key): one for key, one in value.items()}
            for sex in sexes:
                if sex not in found:
                    raise InputError(f"There is no {noun} for {sex} lives. Add {_flag(name)} {sex}=...")
                bases[sex][name] = found[sex]
        elif sexes[1:] and not isinstance(value, int | float | None):
            raise InputError(
                f"The book has {' and '.join(sexes)} lives, so say whose {noun.removeprefix('base ')} each "
                f"is, as in {_flag(name)} {sexes[0]}=FILE (in Python, a dict by sex)."
            )
    return bases


def files(bases: dict[str, Any]) -> dict[str, Any]:
    """What `by_sex` gave that may be a file, under headings."""
    return {
        f"{noun.capitalize()}, {sex}": bases[sex].get(name) for name, noun in _NOUNS.items() for sex in bases
    }


def projected(
    book: Book, bases: dict[str, Any], encoding: str | None, forecasts: Mapping[str, Forecast]
) -> dict[str, Forecast]:
    """Each sex's base table, moved by its forecast, or by its scale if there are no forecasts."""
    projections = {}
    for sex, basis in bases.items():
        read = partial(named, sex=sex, encoding=encoding)
        name = basis.get("table_name")
        moved_by = forecasts.get(sex) or read(read_improvements, basis["scale"], None, name)
        require_suited(moved_by, sex)
        projections[sex] = project(
            read(read_table, basis["table"], name),
            moved_by,
            base_year=basis["base_year"],
            first_year=None if forecasts else (book.date + timedelta(1)).year,
            percent=basis.get("table_percent", 100),
            before_retirement=read(
                read_table, basis.get("before_retirement"), basis.get("before_retirement_name")
            ),
        )
    return projections


def named(read: Callable[..., Any], source: Any, *names: str | None, sex: str, encoding: str | None) -> Any:
    """A file's table under the first name that fits, alone or with the sex. What is no file is kept."""
    if not isinstance(source, str | PathLike):
        return source
    errors = []
    # One file often has a column for each sex.
    for tried in dict.fromkeys(one for name in names for one in (name, f"{sex} {name or ''}".strip())):
        try:
            return read(source, table_name=tried or None, encoding=encoding)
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

"""From files and DataFrames to MortalityData."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

from stackmort.data.mortality_data import MortalityData, Selection
from stackmort.data.vocabulary import standard_sex
from stackmort.errors import InputError, StackmortWarning
from stackmort.reading.lives import LIVES_ROLES, holds_lives, starts_like_lives, tabulate
from stackmort.reading.readers.choice import choose_quantities
from stackmort.reading.readers.combine import combine
from stackmort.reading.readers.formats.sources import Source, matching
from stackmort.reading.readers.loading import Declared, Opened, load_tables, open_sources
from stackmort.reading.readers.options import QUANTITIES, ReadOptions, column_option, warn_of
from stackmort.reading.readers.sexes import require_sexes_stated
from stackmort.runtime.files import expand

_FOR_LIVES = (
    "start",
    "end",
    "status",
    "date_order",
    "drop_invalid",
    "male",
    "late_deaths",
    "pension_unit",
    "rate_by",
)
_FOR_COUNTS = ("population_date", "exposure_unit", "deaths_unit", "rates_per")


def read(
    *sources: Source,
    sex: str | None = None,
    age: Selection = None,
    year: Selection = None,
    deaths: Source | None = None,
    exposure: Source | None = None,
    population: Source | None = None,
    rates: Source | None = None,
    sheet: str | Sequence[str] | None = None,
    cells: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dash: Literal["zero", "missing"] | None = None,
    population_date: Literal["start", "mid", "end"] | None = None,
    exposure_unit: float | None = None,
    deaths_unit: float | None = None,
    rates_per: float | None = None,
    check: bool = True,
) -> MortalityData:
    """Read any two of deaths, exposure or population, and rates; or rates alone.

    The format and layout are found from the content. What was assumed is in the result's ``notes``. Where
    a file is ambiguous, the error names the option that settles it. A file with one row a life is passed
    on to `tabulate`.

    Parameters
    ----------
    *sources
        Paths or DataFrames, in any order: HMD text, long or wide tables in CSV, TSV, Excel, OpenDocument,
        Parquet or zip, PC-Axis, JSON-stat and R data. A path may have ``~`` and wildcards.
        ``"book.xlsx::Deaths"`` is one sheet of a file.
    sex
        ``"male"``, ``"female"`` or ``"total"``. By default the only one there is, or else the total.
    age, year
        What to keep, as in `MortalityData.sel`. The checks look only at what is kept.
    deaths, exposure, population, rates
        Sources that do not say themselves what they hold.
    sheet
        The sheets of a workbook, files of an archive or objects of an R file to read.
    cells
        The part of each sheet or text file to read, with its headings, as a spreadsheet writes it:
        ``"B7:F110"``. A path can have a range of its own, as in ``"book.xlsx::Deaths!B7:F110"``.
    columns
        The column for ``year``, ``age``, ``sex``, ``deaths``, ``exposure``, ``population`` or ``rates``.
    where
        The value to keep in a column, such as ``{"region": "North"}``. ``"total"`` adds up the
        groups of a column that has no total.
    encoding, decimal
        The encoding of text, and the decimal mark.
    dash
        Whether a dash in place of a number is zero or missing.
    population_date
        When in each year a population was counted. At the start or end, exposure is the mean of two counts.
    exposure_unit, deaths_unit, rates_per
        1000 for counts in thousands; 100000 for rates per 100,000. They override what a title says.
    check
        False turns off the checks of plausibility, and refusals that rest on a title alone.

    Raises
    ------
    InputError
        If the data are damaged, ambiguous or implausible.

    Warns
    -----
    StackmortWarning
        If the data were read but are doubtful, as when the last year seems incomplete.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = {"Year": 2020, "Age": ["60-64", "65+"], "Deaths": [8, 90], "Exposure": [1000, 2500]}
    >>> read(pd.DataFrame(rows))
    <MortalityData: ages 60-65+ in 2 groups, years 2020>
    """
    arguments = locals()
    (data,) = read_sexes(declared_sources(sources, arguments), [sex], arguments)
    warn_of(data.notes)
    return data


def declared_sources(sources: Iterable[Source], arguments: Mapping[str, Any]) -> list[Declared]:
    """Each source, with the quantity under which it is among a call's arguments, if any."""
    given = [*(("", source) for source in sources), *((name, arguments.get(name)) for name in QUANTITIES)]
    expanded = [
        (name, path) for name, source in given if source is not None or not name for path in matching(source)
    ]
    named = {_identity(source) for name, source in expanded if name}
    # A message advises --deaths FILE for a file that is on the command line already.
    return [(name, source) for name, source in expanded if name or _identity(source) not in named]


def _identity(source: Source) -> object:
    return os.path.abspath(expand(source)) if isinstance(source, str | os.PathLike) else id(source)  # noqa: PTH100


def read_sexes(
    sources: Sequence[Declared], sexes: Sequence[str | None], arguments: Mapping[str, Any]
) -> list[MortalityData]:
    """The data of each sex. `arguments` are those of `read` or `tabulate`. Doubts are left in the notes."""
    if not sources:
        raise InputError("There is nothing to read. Give files or DataFrames of deaths and exposure.")
    chosen = [None if sex is None else standard_sex(sex) for sex in sexes]
    roles = columns if isinstance(columns := arguments.get("columns"), Mapping) else {}
    if roles.keys() & LIVES_ROLES or any(arguments.get(name) for name in _FOR_LIVES):
        return _tabulated(sources, chosen, arguments)
    options = ReadOptions.among(arguments)
    # A user who names a quantity has counts, whatever else the table has.
    may_be_lives = not any(name for name, _ in sources) and not roles.keys() & set(QUANTITIES)
    whole = may_be_lives and options.cells is None
    if whole and any(starts_like_lives(source, options.encoding) for _, source in sources):
        return _tabulated(sources, chosen, arguments)
    if several := [name for name, value in {**roles, **options.where}.items() if isinstance(value, list)]:
        with suppress(InputError):
            several = [] if _hold_lives(open_sources(sources, options)) else several
        if several:
            raise InputError(f"There are two values for {several[0]!r}, but a table of counts takes one.")
        return _tabulated(sources, chosen, arguments)
    opened = open_sources(sources, options)
    notes: list[str] = []
    try:
        tables = load_tables(opened, options, notes)
        choose_quantities(tables, [])
    except InputError:
        if not (may_be_lives and _hold_lives(opened)):
            raise
    else:
        if len(chosen) > 1:
            require_sexes_stated(tables)
        return [combine(tables, sex, options, notes.copy()) for sex in chosen]
    return _tabulated(sources, chosen, arguments)


def _hold_lives(opened: list[Opened]) -> bool:
    return any(holds_lives(sheet) for _, sheets in opened for sheet in sheets)


def _tabulated(
    sources: Sequence[Declared], sexes: Sequence[str | None], arguments: Mapping[str, Any]
) -> list[MortalityData]:
    if idle := [name for name in (*QUANTITIES, *_FOR_COUNTS) if arguments.get(name) is not None]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} (in Python, {idle[0]}=) is for tables of counts, but these are "
            "records of lives. Leave it out."
        )
    names = ("age", "year", "sheet", "cells", "columns", "where", "encoding", *_FOR_LIVES)
    given = {name: arguments[name] for name in names if arguments.get(name) is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StackmortWarning)
        populations = [tabulate(*(source for _, source in sources), sex=sex, **given) for sex in sexes]
    # Lives whose sex is not stated are taken to be of whichever is asked for.
    if len(populations) > 1 and populations[0].exposure.equals(populations[1].exposure):
        raise InputError(
            "The lives do not say who is a man and who a woman. Name that column with "
            f"{column_option('sex')}, or leave --sex out."
        )
    return populations

"""From files and DataFrames to MortalityData."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Literal, overload

from stackmort.data.mortality_data import MortalityData, Selection
from stackmort.data.panel import Panel
from stackmort.data.vocabulary import standard_sex
from stackmort.errors import InputError, require_choice
from stackmort.reading.choosing import choose, tables_in
from stackmort.reading.counts.combining import combine
from stackmort.reading.counts.measures import COUNTS, best_of, parts_in
from stackmort.reading.counts.pairing import choose_quantities
from stackmort.reading.counts.part import Part
from stackmort.reading.formats.offices import spelled_out
from stackmort.reading.lives import LIVES_ROLES, holds_lives, starts_like_lives, tabulate_sexes
from stackmort.reading.opening import Source, matching, open_each
from stackmort.reading.options import QUANTITIES, ReadOptions, warn_of
from stackmort.reading.sheet import Sheet
from stackmort.runtime import progress
from stackmort.runtime.files import expand

#: A source, after the quantity that the user says it holds or an empty string.
Declared = tuple[str, Source]

SEXES = ("male", "female")
_FOR_LIVES = (
    *("start", "end", "status", "date_order", "drop_invalid", "male", "late_deaths", "pension_unit"),
    *("pension_increase", "rate_by"),
)
_FOR_COUNTS = {*QUANTITIES, "population_date", "exposure_unit", "deaths_unit", "rates_per"}


@overload
def read(*sources: Source, sex: Literal["both"], **options: Any) -> Panel: ...
@overload
def read(*sources: Source, sex: str | None = None, **options: Any) -> MortalityData: ...
def read(
    *sources: Source, sex: str | None = None, age: Selection = None, year: Selection = None, **options: Any
) -> MortalityData | Panel:
    """Read any two of deaths, exposure or population, and rates; or rates alone.

    The format and layout are found from the content. What was assumed is in the result's ``notes``. Where
    a file is ambiguous, the error names the option that settles it. A file with one row a life is passed
    on to `tabulate`, with any of its options.

    Parameters
    ----------
    *sources
        Paths or DataFrames, in any order: HMD text, long or wide tables in CSV, TSV, Excel, OpenDocument,
        Parquet or zip, SDMX-CSV, PC-Axis, JSON-stat and R data. A path may have ``~`` and wildcards.
        ``"book.xlsx::Deaths"`` is one sheet of a file.
    sex
        ``"male"``, ``"female"`` or ``"total"``; by default the only one there is, or else the total.
        ``"both"`` gives a `Panel` of men and women.
    age, year
        What to keep, as in `MortalityData.sel`. The checks look only at what is kept.

    Other Parameters
    ----------------
    deaths, exposure, population, rates : path or DataFrame
        Sources that do not say themselves what they hold.
    sheet : str or list of str
        The sheets of a workbook, files of an archive or objects of an R file to read.
    cells : str
        The part of each sheet or text file to read, with its headings, as a spreadsheet writes it:
        ``"B7:F110"``. A path can have a range of its own, as in ``"book.xlsx::Deaths!B7:F110"``.
    columns : dict
        The column for ``year``, ``age``, ``sex``, ``deaths``, ``exposure``, ``population`` or ``rates``.
    where : dict
        The value to keep in a column, such as ``{"region": "North"}``. ``"total"`` adds up the
        groups of a column that has no total.
    encoding, decimal : str
        The encoding of text that is neither Unicode nor Western European, and the decimal mark.
    dash : str
        ``"zero"`` or ``"missing"``: what a dash in place of a number means.
    population_date : str
        ``"start"``, ``"mid"`` or ``"end"``: when in each year a population was counted. At the start or end,
        exposure is the mean of two counts.
    exposure_unit, deaths_unit, rates_per : float
        1000 for counts in thousands; 100000 for rates per 100,000. They override what a title says.
    check : bool
        False turns off the checks of plausibility, and refusals that rest on a title alone.

    Raises
    ------
    InputError
        If the data are damaged, ambiguous or implausible.

    Warns
    -----
    StackmortWarning
        If the data were read but are doubtful.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = {"Year": 2020, "Age": ["60-64", "65+"], "Deaths": [8, 90], "Exposure": [1000, 2500]}
    >>> read(pd.DataFrame(rows))
    <MortalityData: ages 60-65+ in 2 groups, years 2020>
    """
    populations = read_sexes(sources, sexes_meant(sex), options | {"age": age, "year": year})
    warn_of(dict.fromkeys(note for data in populations for note in data.notes))
    return as_panel(populations) if populations[1:] else populations[0]


def sexes_meant(sex: object) -> list[str | None]:
    """The sexes that the option `sex` asks for."""
    return [*SEXES] if str(sex).strip().lower() == "both" else [None if sex is None else standard_sex(sex)]


def as_panel(populations: Sequence[MortalityData], unnamed: str = "Population") -> Panel:
    """The sexes of one population."""
    return Panel({(populations[0].name or unnamed, str(data.sex)): data for data in populations})


@progress.task("Reading")
def read_sexes(
    sources: Iterable[Source], sexes: Sequence[str | None], arguments: Mapping[str, Any]
) -> list[MortalityData]:
    """The data of each sex, from one reading. `arguments` are those of `read`. Doubts stay in the notes."""
    declared = declared_sources(sources, arguments)
    files = [source for _, source in declared]
    given = {name for name, value in arguments.items() if value is not None and value is not False}
    if isinstance(arguments.get("columns"), Mapping):
        given.update(arguments["columns"])
    # A user who names a quantity has counts, whatever else the table has.
    may_be_lives = given.isdisjoint(QUANTITIES)
    is_quick = may_be_lives and "cells" not in given
    if given.isdisjoint([*_FOR_LIVES, *LIVES_ROLES]):
        options = ReadOptions.among(arguments)
        if not (is_quick and any(starts_like_lives(file, options.encoding) for file in files)):
            opened = open_each(files, options)
            try:
                choose_quantities(parts := parts_of_files(declared, opened, options))
            except InputError:
                # An office's export has a status too, but of its numbers.
                plain = (sheet for sheet in chain(*opened) if spelled_out(sheet, {}) is sheet)
                if not (may_be_lives and any(map(holds_lives, plain))):
                    raise
            else:
                return combine(parts, sexes)
    for name in sorted(given & _FOR_COUNTS):
        raise InputError(
            f"--{name.replace('_', '-')} (in Python, {name}=) is for tables of counts, but these are records "
            "of lives. Leave it out."
        )
    return tabulate_sexes(files, sexes, arguments)


def declared_sources(sources: Iterable[Source], arguments: Mapping[str, Any]) -> list[Declared]:
    """Each source, after the argument of `read` that it was given as. Unknown ones are refused."""
    for name in arguments:
        require_choice(
            "An option", name, sorted({*_FOR_LIVES, *QUANTITIES, *ReadOptions.__annotations__} - {"roles"})
        )
    named = [
        (name, one)
        for name in QUANTITIES
        if arguments.get(name) is not None
        for one in matching(arguments[name])
    ]
    # A message advises --deaths FILE for a file that is on the command line already.
    taken = {_identity(source) for _, source in named}
    others = [("", one) for source in sources for one in matching(source) if _identity(one) not in taken]
    if not others + named:
        raise InputError("There is nothing to read. Give files or DataFrames of deaths and exposure.")
    return others + named


def _identity(source: Source) -> object:
    return os.path.abspath(expand(source)) if isinstance(source, str | os.PathLike) else id(source)  # noqa: PTH100


def parts_of_files(
    declared: Sequence[Declared], opened: list[list[Sheet]], options: ReadOptions
) -> list[Part]:
    """Take the sheets of each source through the steps, up to the choice of quantities."""
    for name, value in {**options.columns, **options.where}.items():
        if isinstance(value, list):
            raise InputError(f"There are two values for {name!r}, but a table of counts takes one.")
    for (name, _), (sheet, *_) in zip(declared, opened, strict=True):
        sheet.label = f"DataFrame {name}" if name and not sheet.file else sheet.label
    files = [tables_in(sheets, COUNTS, options) for sheets in opened]
    chosen = {table.block: table for table in choose([*chain(*files)], options)}
    parts = []
    for (name, _), tables in zip(declared, files, strict=True):
        parts += parts_in([chosen[table.block] for table in tables if table.block in chosen], name)
    return best_of(parts)

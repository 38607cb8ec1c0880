"""Opening and understanding all the sources of one call."""

from collections.abc import Iterable

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_SHEETS
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.readers.formats.sources import Source, open_source
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.reading.readers.layout.axes import find_axes
from stackmort.reading.readers.layout.blocks import make_blocks
from stackmort.reading.readers.layout.columns import find_values
from stackmort.reading.readers.layout.dimensions import find_places, measure_column, sex_column
from stackmort.reading.readers.layout.header import find_header
from stackmort.reading.readers.layout.life_tables import screen
from stackmort.reading.readers.layout.parts import apply_where
from stackmort.reading.readers.layout.periods import refuse_other_periods
from stackmort.reading.readers.layout.rows import find_rows
from stackmort.reading.readers.layout.sections import lift_sections, side_by_side
from stackmort.reading.readers.layout.table import Table
from stackmort.reading.readers.layout.who import with_ages_named
from stackmort.reading.readers.options import PASSED_OVER, ReadOptions, option
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet, sheet_list
from stackmort.reading.readers.values.numbers import is_number

Declared = tuple[str, Source]
"""A source, after the quantity that the user says it holds or an empty string."""
Opened = tuple[str, list[Sheet]]


def open_sources(sources: Iterable[Declared], options: ReadOptions) -> list[Opened]:
    """The sheets of some sources."""
    wanted = Wanted(options.sheets)
    opened = [
        (name, open_source(source, f"DataFrame {name or position}", wanted, options.encoding, options.cells))
        for position, (name, source) in enumerate(sources, start=1)
    ]
    wanted.require_met()
    return opened


def load_tables(opened: list[Opened], options: ReadOptions, notes: list[str]) -> list[Table]:
    """The tables in the sheets of some sources."""
    tables: list[Table] = []
    settled = {declared for declared, _ in opened} - {""}
    for declared, sheets in opened:
        understood = _understood(sheets, options, declared, notes)
        for table in understood if not declared and settled else ():
            # What the user gave by name is not looked for elsewhere.
            table.blocks = {key: block for key, block in table.blocks.items() if key[0] not in settled}
        tables += understood
    _require_options_used(tables, options)
    return tables


def _understood(sheets: list[Sheet], options: ReadOptions, declared: str, notes: list[str]) -> list[Table]:
    """The tables among one file's sheets. Covers and notes are passed over, but a damaged table is not."""
    if not sheets:
        raise InputError("A workbook has no worksheets. Check the files.")
    tables: list[Table] = []
    refusals = []
    for sheet in sheets:
        try:
            tables += _apart(sheet, options, declared) or [understand(sheet, options, declared)]
        except InputError as error:
            refusals.append((sheet, error))
    damaged = [pair for pair in refusals if not isinstance(pair[1], NotPeriodDataError)]
    if tables and not damaged:
        notes += [f"{PASSED_OVER}{str(refusal).partition('. ')[0]}." for _, refusal in refusals]
        return tables
    # The largest sheet is the one that was meant, if the others are covers and notes.
    sheet, refusal = damaged[0] if damaged else max(refusals, key=lambda pair: pair[0].cells.size)
    if len(sheets) == 1 or len(sheets) < len(sheet.siblings):
        raise refusal
    choice = f"Name each that you want with {option('sheet', 'NAME')}."
    if sum(map(_has_numbers, sheets)) <= 2:
        names = listing((sheet.name for sheet in sheets), MAX_SHEETS)
        raise type(refusal)(f"{refusal} The file's sheets are {names}. {choice}") from None
    readable = f"only {listing((table.sheet.name for table in tables), MAX_SHEETS)}" if tables else "none"
    raise InputError(
        f"{sheet.file} has {len(sheets)} sheets: {sheet_list(sheets)}. Of these, {readable} can be read as "
        f"deaths, exposure, population or rates by age and year. {choice} If one cannot be read, you are "
        "then told why."
    )


def _apart(sheet: Sheet, options: ReadOptions, declared: str) -> list[Table]:
    """The tables that stand side by side in a sheet, if each is whole and of another quantity or sex."""
    try:
        tables = [understand(block, options, declared) for block in side_by_side(sheet)]
    except InputError:
        return []
    held = [key for table in tables for key in table.blocks]
    return tables if len(set(held)) == len(held) else []


def _has_numbers(sheet: Sheet) -> bool:
    return sum(sum(map(is_number, row)) > 1 for row in sheet.cells[:200, :50]) > 1


def understand(sheet: Sheet, options: ReadOptions, declared: str = "") -> Table:
    """Find the parts of a sheet. `declared` is the quantity that the user says it holds."""
    sheet = with_ages_named(sheet, options)
    try:
        header = find_header(sheet, options)
        try:
            axes = find_axes(sheet, header, options)
        except NotPeriodDataError:
            if not lift_sections(sheet, header):
                raise
            axes = find_axes(sheet, header, options)
    except NotPeriodDataError:
        refuse_other_periods(sheet)
        raise
    rows, barred, are_probabilities = screen(
        sheet, header, axes, find_rows(sheet, header, axes), options, declared
    )
    values = find_values(sheet, header, axes, rows, options, barred)
    taken = {*axes.keys, *barred, *(value.index for value in values)}
    table = Table(sheet, header, axes, rows, values, [c for c in range(len(rows.names)) if c not in taken])
    table.has_probabilities = are_probabilities
    table.options_used = {f"columns {role}" for role, name in options.columns.items() if header.find(name)}
    apply_where(table, options)
    measures = measure_column(table)
    sexes = sex_column(table, options)
    find_places(table)
    make_blocks(table, measures, sexes, declared)
    spare = [rows.names[c] for c in table.others if c != axes.cohort and table.rows.cells[:, c].any()]
    if unused := [name for name in spare if not vocabulary.PLACE.within(name) and name not in options.where]:
        sheet.notes.append(f"{sheet.label}: columns not used: {listing(unused)}.")
    return table


def _require_options_used(tables: list[Table], options: ReadOptions) -> None:
    """A misspelt name that was ignored would leave the user sure of a choice that was never made."""
    used = set().union(*(table.options_used for table in tables))
    asked = {f"columns {role}": name for role, name in options.columns.items()}
    asked |= {f"where {name}": name for name in options.where}
    for key, name in asked.items():
        if key not in used:
            names = dict.fromkeys(column for table in tables for column in table.rows.names)
            purpose = "to pick rows by" if key.startswith("where") else f"for the {key.split()[1]}"
            raise InputError(
                f"There is no column {quote(name)} {purpose}. The columns are {listing(names, 15)}."
            )

"""Opening and understanding all the sources of one call."""

from collections.abc import Iterable

from stackmort.data.readers.formats.sources import Source, open_source
from stackmort.data.readers.formats.wanted import Wanted
from stackmort.data.readers.layout.axes import find_axes
from stackmort.data.readers.layout.blocks import make_blocks
from stackmort.data.readers.layout.columns import find_values
from stackmort.data.readers.layout.dimensions import apply_where, find_places, measure_column, sex_column
from stackmort.data.readers.layout.header import find_header
from stackmort.data.readers.layout.rows import find_rows
from stackmort.data.readers.layout.table import Table
from stackmort.data.readers.options import ReadOptions
from stackmort.data.readers.sheet import NotPeriodDataError, Sheet
from stackmort.data.readers.values import vocabulary
from stackmort.data.words import listing, quote
from stackmort.errors import InputError

Declared = tuple[str, Source]
"""A source, after the quantity that the user says it holds or an empty string."""


def load_tables(sources: Iterable[Declared], options: ReadOptions, notes: list[str]) -> list[Table]:
    """The tables in some sources."""
    wanted = Wanted(options.sheets)
    opened = [
        (declared, open_source(source, f"DataFrame {declared or position}", wanted, options.encoding))
        for position, (declared, source) in enumerate(sources, start=1)
    ]
    wanted.require_met()
    tables: list[Table] = []
    settled = {declared for declared, _ in opened} - {""}
    for declared, sheets in opened:
        understood, refusals = [], []
        for sheet in sheets:
            try:
                understood.append(understand(sheet, options, declared))
            except NotPeriodDataError as refusal:
                refusals.append((sheet, refusal))
        if not understood:
            if not refusals:
                raise InputError("A workbook has no worksheets. Check the files.")
            # The largest sheet is the one that was meant; the others are covers and notes.
            raise max(refusals, key=lambda pair: pair[0].cells.size)[1]
        notes += [f"Passed over: {str(refusal).partition('. ')[0]}." for _, refusal in refusals]
        for table in understood if not declared and settled else ():
            # What the user gave by name is not looked for elsewhere.
            table.blocks = {key: block for key, block in table.blocks.items() if key[0] not in settled}
        tables += understood
    _require_options_used(tables, options)
    return tables


def understand(sheet: Sheet, options: ReadOptions, declared: str = "") -> Table:
    """Find the parts of a sheet. `declared` is the quantity that the user says it holds."""
    header = find_header(sheet, options)
    axes = find_axes(sheet, header, options)
    rows = find_rows(sheet, header, axes)
    values = find_values(sheet, header, axes, rows, options)
    taken = {*axes.keys, *(value.index for value in values)}
    table = Table(sheet, header, axes, rows, values, [c for c in range(len(rows.names)) if c not in taken])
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

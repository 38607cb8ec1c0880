"""Show what was read from any kind of file, what was assumed, and totals to tick against the source."""

import argparse
import datetime
import sys
import warnings
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from stackmort.cli import inputs
from stackmort.errors import InputError, StackmortWarning

if TYPE_CHECKING:
    import pandas as pd

    from stackmort.data.mortality_data import MortalityData

_KINDS = {
    "members": "A file of members",
    "table": "A base table",
    "scale": "An improvement scale",
    "curve": "A yield curve",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort inspect``."""
    inputs.add_arguments(parser)
    add = parser.add_argument
    add("--ages", type=inputs.span, metavar="FIRST-LAST", help="the ages to keep")
    add("--years", type=inputs.span, metavar="FIRST-LAST", help="the years to keep")
    add("--csv", action="store_true", help="print all that was read, such as year,age,deaths,exposure")
    add = parser.add_argument_group("files for a valuation").add_argument
    add("--kind", choices=list(_KINDS), help="what the file is, if that is not recognised")
    add("--table-name", metavar="NAME", help="which base table or scale, if the file has several")
    add("--base-year", type=int, metavar="YEAR", help="the year from which a scale counts its years")
    add("--age-basis", choices=["exact", "last", "next"], help="the birthday that a base table's ages go by")
    add(
        "--valuation-date",
        type=datetime.date.fromisoformat,
        metavar="YYYY-MM-DD",
        help="the day on which to give members' ages (default: 1 January of this year)",
    )


def run(args: argparse.Namespace) -> None:
    """Print a summary of what was read, or all of it."""
    from stackmort.cli.terminal import notice_notes
    from stackmort.reading.members.member_file import holds_members
    from stackmort.reading.opening import first_rows
    from stackmort.reading.options import ReadOptions
    from stackmort.reading.sheet import NotATableError

    is_alone = len(args.files) == 1
    has_members = partial(holds_members, args.files and args.files[0], inputs.reader_arguments(args))
    kind = args.kind or ("table" if args.table_name or args.age_basis else None)
    # A text file shows its kind in its first rows. A workbook is opened a second time only if need be.
    if kind or (is_alone and first_rows(args.files[0], ReadOptions()) and has_members()):
        return _show_other(args, kind or "members")
    try:
        populations = inputs.load_each(args)
    except InputError as error:
        if is_alone and has_members():
            return _show_other(args, "members")
        if not (is_alone and isinstance(error, NotATableError)):
            raise
        for kind in ("table", "curve", "scale"):
            try:
                return _show_other(args, kind)
            except InputError as refusal:
                if kind == "table" and "--table-name" in str(refusal):
                    raise InputError(f"{error}\nIf it is a base table: {refusal}") from None
        raise InputError(f"{error} If the file is for a valuation, give --kind {'|'.join(_KINDS)}.") from None
    if args.csv:
        notice_notes(populations)
    for position, data in enumerate(populations):
        if args.csv:
            table = data.to_dataframe().drop(columns=["age_width", *["rate"] * data.has_counts])
            _print_csv(table.assign(sex=data.sex) if populations[1:] else table, header=not position)
        else:
            print(end="\n" if position else "")
            _summarise(data)


def _print_csv(table: "pd.DataFrame", header: bool = True) -> None:
    table.to_csv(sys.stdout, index=False, header=header, lineterminator="\n", float_format="%.15g")


def _show_other(args: argparse.Namespace, kind: str) -> None:
    if len(args.files) != 1:
        raise InputError(f"{_KINDS[kind]} is inspected by itself. Name one file.")
    with warnings.catch_warnings(action="ignore", category=StackmortWarning):  # They are among the notes.
        table, notes = _members(args) if kind == "members" else _rates(args, kind)
    if args.csv:
        print(*notes, sep="\n", file=sys.stderr)
        _print_csv(table)
    else:
        print(f"{_KINDS[kind]}\n\n{table.to_string(index=False, max_rows=10, na_rep='')}")
        _print_notes(notes)


def _members(args: argparse.Namespace) -> tuple["pd.DataFrame", list[str]]:
    import pandas as pd

    from stackmort.reading.members.member_file import pensions_by_sex, read_book
    from stackmort.reading.options import WARNING

    date = args.valuation_date or datetime.date.today().replace(month=1, day=1)
    book = read_book(args.files[0], date, **inputs.reader_arguments(args))
    lives = pd.DataFrame({"sex": book.sex, "age": book.age})
    members = lives[: book.size].assign(pension=book.pension, deferral=book.deferral, increase=book.increase)
    spouses = (
        lives[book.size :]
        .assign(pension=book.spouse_pension, married=book.married)
        .set_axis(book.partner.tolist())
    )
    table = members.join(spouses.add_prefix("spouse_")) if book.partner.size else members
    table.insert(0, "line", book.lines)
    notes = [
        f"The ages are those on {date}.",
        *book.notes,
        *pensions_by_sex(book.sex[: book.size], book.pension),
    ]
    return table, [*dict.fromkeys(notes), *(WARNING + doubt for doubt in book.doubts)]


def _rates(args: argparse.Namespace, kind: str) -> tuple["pd.DataFrame", list[str]]:
    from stackmort.reading import read_improvements, read_table
    from stackmort.reading.tables.curves import read_curve

    path = args.files[0]
    given = vars(args) | inputs.reader_arguments(args)
    options = {name: given[name] for name in ("sheet", "cells", "encoding")}
    if kind == "curve":
        curve = read_curve(path, **options)
        return curve.rename_axis("term").reset_index(name="rate"), curve.attrs["notes"].splitlines()
    options |= {name: given[name] for name in ("table_name", "columns", "where", "rates_per")}
    if kind == "scale":
        values = read_improvements(path, **options, base_year=args.base_year)
    else:
        values = read_table(path, **options, age_basis=args.age_basis, check=not args.no_check).rename("q")
    return values.to_series().reset_index(), values.attrs["notes"].splitlines()


def _summarise(data: "MortalityData") -> None:
    from stackmort.data.ages import age_label
    from stackmort.data.display import facts

    for heading, value in facts(data):
        print(f"{heading:<12}{value}")
    rates = data.rates.values
    print(f"\n{'Death rates':<12}{data.years[0]:>10}{data.years[-1]:>10}")
    for row in sorted({round(step * (data.ages.size - 1) / 5) for step in range(6)}):
        cells = "".join(f"{rate:>10.5f}" if rate >= 0 else f"{'missing':>10}" for rate in rates[row, [0, -1]])
        print(f"{'age ' + age_label(data.ages[row], data.age_widths[row]):<12}{cells}")
    _print_notes(data.notes)


def _print_notes(notes: Iterable[str]) -> None:
    from stackmort.reading.options import split_notes

    lines, others = split_notes(notes)
    if lines:
        width = max(len(what) + len(total) for what, total in lines) + 2
        print("\nReceipt", *(what + total.rjust(width - len(what)) for what, total in lines), sep="\n")
    if others:
        print("\nRead and assumed", *(f"- {note}" for note in others), sep="\n")

"""``stackmort project``: a base table, moved by a saved fit's improvements or by a scale."""

import argparse
from dataclasses import replace

from stackmort.cli import bases, saved_fit
from stackmort.errors import InputError, require_integer
from stackmort.runtime.files import expand

_READING = ("table_name", "sheet", "cells", "encoding", "rates_per", "age_basis", "check")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="q by age, in XTbML, CSV or Excel")
    bases.add_arguments(parser.add_argument, by_sex=False)
    parser.add_argument(
        "--first-year", type=int, metavar="YEAR", help="with --scale, the first year (default: the base year)"
    )
    parser.add_argument(
        "--out", type=expand, required=True, metavar="FILE", help="a .csv or .xlsx file for q by age and year"
    )
    saved_fit.add_arguments(parser, one_sex=True, required=False)
    add = parser.add_argument_group("when TABLE is ambiguous (a message says which you need)").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook that holds the table")
    add("--cells", metavar="B7:F110", help="the part of the file to read, with its headings")
    add("--column", action="append", metavar="ROLE=NAME", help="the column for a role; repeatable")
    add("--where", action="append", metavar="COLUMN=VALUE", help="the rows to keep; repeatable")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1250")
    add("--rates-per", type=float, metavar="N", help="1000 if q is per 1,000")
    add("--age-basis", choices=("exact", "last", "next"), help="whether ages are exact, or by a birthday")
    add(
        "--no-check",
        dest="check",
        action="store_false",
        help="accept a table that fails the checks of plausibility",
    )


def run(args: argparse.Namespace) -> None:
    """Write the mean of the projected q, and print the file's path."""
    import stackmort as sm
    from stackmort.valuation.bases import named

    if args.out.resolve() in [expand(path).resolve() for path in (args.table, args.scale) if path]:
        raise InputError("--out is the base table itself, or the scale. Choose another name.")
    if (args.fit is None) == (args.scale is None):
        raise InputError("Give either --fit FIT or --scale FILE, whose improvements move the table.")
    require_integer("--horizon", args.horizon)
    options = {name: getattr(args, name) for name in _READING}
    columns, where = (
        dict(text.partition("=")[::2] for text in pairs or ()) for pairs in (args.column, args.where)
    )
    table = sm.read_table(args.table, columns=columns, where=where, **options)
    moved_by = (
        saved_fit.forecast_of_one_sex(args)
        if args.fit
        else named(
            sm.read_improvements,
            bases.scale(args.scale),
            None,
            args.table_name,
            sex=args.sex or "",
            encoding=args.encoding,
        )
    )
    percent = bases.percent(args.table_percent or "100")
    projected = sm.project(
        table, moved_by, base_year=args.base_year, first_year=args.first_year, percent=percent
    )
    sm.write_death_probabilities(replace(projected, rates=projected.rates[:, :, : args.horizon]), args.out)
    print(args.out)

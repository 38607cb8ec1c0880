"""``stackmort project``: a base table, moved by a saved fit's improvements."""

import argparse

from stackmort.cli import saved_fit
from stackmort.errors import InputError
from stackmort.files import expand


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="q by age, in XTbML, CSV or Excel")
    saved_fit.add_table_arguments(parser.add_argument, required=True)
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook that holds the table")
    parser.add_argument("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1250")
    parser.add_argument(
        "--out", type=expand, required=True, metavar="FILE", help="a .csv or .xlsx file for q by age and year"
    )
    saved_fit.add_arguments(parser, one_sex=True)


def run(args: argparse.Namespace) -> None:
    """Write the mean of the projected q, and print the file's path."""
    from stackmort.actuarial import project, read_table, write_death_probabilities

    if args.out.resolve() == expand(args.table).resolve():
        raise InputError("--out is the base table itself. Choose another name.")
    table = read_table(args.table, table_name=args.table_name, sheet=args.sheet, encoding=args.encoding)
    forecast = saved_fit.forecast_of_one_sex(args)
    write_death_probabilities(project(table, forecast, base_year=args.base_year), args.out)
    print(args.out)

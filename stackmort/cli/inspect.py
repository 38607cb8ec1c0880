"""Show what was read from the data files, and what was assumed."""

import argparse
import sys

from stackmort.cli import inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort inspect``."""
    inputs.add_arguments(parser)
    parser.add_argument("--csv", action="store_true", help="print year,age,deaths,exposure for every cell")


def run(args: argparse.Namespace) -> None:
    """Print a summary of the data, or all of it."""
    data = inputs.load(args)
    if args.csv:
        table = data._to_dataset().to_dataframe(["year", "age"])[["deaths", "exposure"]]
        table.to_csv(sys.stdout, lineterminator="\n")
    else:
        print(f"{data.name}: ages {data.ages[0]}-{data.ages[-1]}, years {data.years[0]}-{data.years[-1]}")
    for note in data.notes:
        print(note, file=sys.stderr if args.csv else sys.stdout)

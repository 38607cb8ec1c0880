"""``stackmort improvements``: a saved fit's improvement scale, for a pricing system."""

import argparse

from stackmort.cli import saved_fit
from stackmort.runtime.files import expand


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=expand, required=True, metavar="FILE", help="an .xml (XTbML), .csv or .xlsx file"
    )
    saved_fit.add_arguments(parser, one_sex=True)


def run(args: argparse.Namespace) -> None:
    """Write the scale, and print the file's path."""
    import stackmort as sm

    sm.write_improvements(saved_fit.forecast_of_one_sex(args), args.out)
    print(args.out)

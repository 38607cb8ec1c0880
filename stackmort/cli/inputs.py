"""The arguments that say which data to read, shared by every command that takes data."""

import argparse
from typing import TYPE_CHECKING

from stackmort.errors import InputError

if TYPE_CHECKING:
    from stackmort.data.mortality_data import MortalityData


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE..., --example and the options of the readers."""
    parser.add_argument("files", nargs="*", metavar="FILE", help="deaths and exposure, in one file or two")
    parser.add_argument("--example", metavar="NAME", help="use the bundled data instead of files: denmark")
    parser.add_argument("--sex", help="male, female or total")


def load(args: argparse.Namespace) -> "MortalityData":
    """Read the data that the arguments name. What was assumed is in the result's notes."""
    from stackmort.data.example import load_example
    from stackmort.data.reading import read

    if bool(args.files) == bool(args.example):
        raise InputError("Give either data files or --example denmark.")
    return load_example(args.example, sex=args.sex) if args.example else read(*args.files, sex=args.sex)

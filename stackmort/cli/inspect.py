"""Show what was read from the data files, and what was assumed."""

import argparse
import sys
from typing import TYPE_CHECKING

from stackmort.cli import inputs

if TYPE_CHECKING:
    from stackmort.data.mortality_data import MortalityData


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort inspect``."""
    inputs.add_arguments(parser)
    parser.add_argument("--ages", type=inputs.span, metavar="FIRST-LAST", help="the ages to keep")
    parser.add_argument("--years", type=inputs.span, metavar="FIRST-LAST", help="the years to keep")
    parser.add_argument("--csv", action="store_true", help="print year,age,deaths,exposure for every cell")


def run(args: argparse.Namespace) -> None:
    """Print a summary of the data, or all of it."""
    both = inputs.wants_both(args)
    populations = list(inputs.load_sexes(args).values()) if both else [inputs.load(args)]
    if args.csv:
        _print_cells(populations)
        return
    for position, data in enumerate(populations):
        print(end="\n" if position else "")
        _summarise(data)


def _print_cells(populations: list["MortalityData"]) -> None:
    from stackmort.data.mortality_data import to_dataset

    for note in dict.fromkeys(note for data in populations for note in data.notes):
        print(note, file=sys.stderr)
    for position, data in enumerate(populations):
        table = to_dataset(data).to_dataframe(["year", "age"])
        table = table.filter(["deaths", "exposure", "rates"]).rename(columns={"rates": "rate"})
        if len(populations) > 1:
            table["sex"] = data.sex
        table.to_csv(sys.stdout, header=not position, lineterminator="\n", float_format="%.15g")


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
    if data.notes:
        print("\nRead and assumed", *(f"- {note}" for note in data.notes), sep="\n")

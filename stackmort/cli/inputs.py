"""The arguments that say which data to read, shared by every command that takes data."""

import argparse
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stackmort.errors import InputError

if TYPE_CHECKING:
    from stackmort.data.mortality_data import MortalityData
    from stackmort.data.panel import Panel

_QUANTITIES = ("deaths", "exposure", "population", "rates")
#: The readers' options, under their names in Python.
_OPTIONS = (
    "deaths exposure population rates sheet cells encoding decimal dash population_date exposure_unit "
    "deaths_unit rates_per date_order male pension_unit pension_increase late_deaths rate_by start end"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE..., --example, --sex and the options of the readers."""
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="any two of deaths, exposure or population, and rates; or lives",
    )
    parser.add_argument("--example", metavar="NAME", help="use the bundled data instead of files: denmark")
    parser.add_argument(
        "--sex",
        metavar="male|female|total|both",
        help="both is men and women side by side (default: the only one, or the total)",
    )
    add = parser.add_argument_group("when a file is ambiguous (a message says which you need)").add_argument
    for quantity in _QUANTITIES:
        add(f"--{quantity}", metavar="FILE", help=f"a file that holds the {quantity}")
    _add_layout_arguments(add)
    add("--dash", choices=["zero", "missing"], help="what a dash in place of a number means")
    add("--population-date", choices=["start", "mid", "end"], help="when in each year people were counted")
    add("--exposure-unit", type=float, metavar="N", help="1000 if exposure or population is in thousands")
    add("--deaths-unit", type=float, metavar="N", help="1000 if deaths are in thousands")
    add("--rates-per", type=float, metavar="N", help="100000 if rates are per 100,000")
    add(
        "--no-check",
        action="store_true",
        help="accept data that fail the checks of plausibility, or that a title seems to rule out",
    )
    add = parser.add_argument_group("files with one row a life").add_argument
    add(
        "--study-start",
        dest="start",
        metavar="DATE",
        help="the first day observed (default: the first entry)",
    )
    add("--study-end", dest="end", metavar="DATE", help="the last day observed (default: the latest date)")
    add(
        "--status",
        action="append",
        type=lambda text: _assignment(text, str.rpartition),
        metavar="VALUE=death|alive",
        help="what a reason for leaving means; repeatable",
    )
    add("--late-deaths", choices=["count", "ignore"], help="whether a death dated after the exit counts")
    add("--rate-by", metavar="COLUMN", help="a column of groups, or none (default: the pension, if any)")
    add(
        "--pension-increase",
        type=float,
        metavar="RATE",
        help="the yearly increase that the pensions of those who left have missed; 0 if none",
    )
    _add_people_arguments(add)


def add_member_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for a file of members."""
    add = parser.add_argument_group("when MEMBERS is ambiguous (a message says which you need)").add_argument
    _add_layout_arguments(add)
    _add_people_arguments(add)


def _add_layout_arguments(add: Callable[..., object]) -> None:
    add("--sheet", action="append", metavar="NAME", help="a sheet, zipped file or R object; repeatable")
    add("--cells", metavar="B7:F110", help="the part of the file to read, with its headings")
    for flag, metavar, text in (
        ("--column", "ROLE=NAME", "the column for a role, such as age or sex; repeatable"),
        ("--where", "COLUMN=VALUE", "the rows to keep, or COLUMN=total to add up counts; repeatable"),
    ):
        add(flag, action="append", type=_assignment, metavar=metavar, help=text)
    add(
        "--encoding",
        metavar="NAME",
        help="the encoding of text files, if neither Unicode nor Western European: cp1250, say",
    )
    add("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")


def _add_people_arguments(add: Callable[..., object]) -> None:
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year")
    add("--male", metavar="CODE", help="the code for men, where the sexes could be read either way")
    add("--pension-unit", type=float, metavar="N", help="12 if pensions are a month's, 1000 if in thousands")
    add("--drop-invalid", action="store_true", help="leave out rows with missing or impossible cells")


def reader_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The options of the readers under their names in Python, with None for those that were not given."""
    given = {name: getattr(args, name, None) for name in _OPTIONS.split()}
    given |= {"columns": _gathered(args.column), "where": _gathered(args.where)}
    return given | {
        "status": _gathered(getattr(args, "status", None)),
        "drop_invalid": args.drop_invalid or None,
    }


def load(args: argparse.Namespace) -> "MortalityData":
    """Read the data that the arguments name. What was assumed, or is in doubt, is in the result's notes.

    If the command has --ages or --years, they apply while reading, so that they can leave a faulty cell out.
    """
    return load_each(args)[0]


def wants_both(args: argparse.Namespace) -> bool:
    """Whether --sex asks for men and women side by side."""
    return str(args.sex).strip().lower() == "both"


def load_sexes(args: argparse.Namespace) -> "Panel":
    """`load` for men and for women, from one reading of the files."""
    from stackmort.reading.deaths import as_panel

    return as_panel(load_each(args), "Scheme" if getattr(args, "relative_to", None) else "Population")


def load_regions(args: argparse.Namespace) -> "Panel":
    """`load` for each region of the files, keyed by (region, sex)."""
    from stackmort.reading.deaths import sexes_meant
    from stackmort.reading.folders import read_regions

    return read_regions(args.files, sexes_meant(args.sex), _options(args))


def load_nation(args: argparse.Namespace, sex: str | None) -> "MortalityData | Panel":
    """All ages and years in the files of --relative-to, for a sex or for ``both``.

    The options that settle ambiguities are for the other files, so only --no-check and --encoding apply.
    """
    from stackmort.reading.deaths import as_panel, read_sexes, sexes_meant

    try:
        found = read_sexes(
            args.relative_to, sexes_meant(sex), {"check": not args.no_check, "encoding": args.encoding}
        )
    except InputError as error:
        hint = (
            " Options apply to the other files only. For these, give them to `stackmort inspect --csv`, and "
            "use the table that it prints."
        )
        raise InputError(f"--relative-to: {error}{hint * ('--' in str(error))}") from None
    return as_panel(found, "Nation") if found[1:] else found[0]


def load_each(args: argparse.Namespace) -> list["MortalityData"]:
    """`load` for each sex that --sex asks for."""
    from stackmort.reading.deaths import read_sexes, sexes_meant
    from stackmort.reading.example import load_example

    sexes, options = sexes_meant(args.sex), _options(args)
    is_given = args.files or any(value is not None for value in reader_arguments(args).values())
    if bool(is_given) == bool(args.example):
        raise InputError(
            "--example takes the place of data files and their options. Give one or the other."
            if is_given
            else "No data were given. Name files of deaths and exposure, or try --example denmark."
        )
    if is_given:
        return read_sexes(args.files, sexes, options)
    return [
        load_example(args.example, sex=sex).sel(age=options["age"], year=options["year"]) for sex in sexes
    ]


def _options(args: argparse.Namespace) -> dict[str, Any]:
    return reader_arguments(args) | {"age": args.ages, "year": args.years, "check": not args.no_check}


def span(text: str) -> slice:
    """Read ``50-90`` as a slice with both its ends."""
    ends = re.fullmatch(r"(\d{1,4})(?:\s*[-:\u2013]\s*(\d{1,4}))?\+?", text.strip())
    if not ends or int(ends[1]) > int(ends[2] or ends[1]):
        raise argparse.ArgumentTypeError(f"expected FIRST-LAST, such as 50-90, but found {text!r}")
    return slice(int(ends[1]), None if text.endswith("+") else int(ends[2] or ends[1]))


def _assignment(
    text: str, cut: Callable[[str, str], tuple[str, str, str]] = str.partition
) -> tuple[str, str]:
    name, equals, value = cut(text, "=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but found {text!r}")
    return name.strip(), value.strip()


def _gathered(pairs: list[tuple[str, str]] | None) -> dict[str, str | list[str]] | None:
    """The values of a repeated option by name, as a list where a name has several."""
    values: dict[str, list[str]] = {}
    for name, value in dict.fromkeys(pairs or ()):
        values.setdefault(name, []).append(value)
    return {name: some if len(some) > 1 else some[0] for name, some in values.items()} or None

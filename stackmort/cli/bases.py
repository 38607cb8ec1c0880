"""The arguments that describe a base table and what moves it, for ``value`` and ``project``."""

import argparse
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from stackmort.cli import choices
from stackmort.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from stackmort.core.forecast import Forecast

_NUMBER = re.compile(r"[-+]?[\d.]+ ?%?")


def add_arguments(add: Callable[..., Any], *, by_sex: bool) -> None:
    """Add what goes with a base table. With `by_sex`, men and women may each have their own."""
    sex, each = ("[SEX=]", {"action": "append"}) if by_sex else ("", {})
    add(
        "--base-year",
        type=int,
        required=not by_sex,
        metavar="YEAR",
        help="the year whose rates the table gives",
    )
    add("--table-name", metavar="NAME", help="the column or table to use, where the file has several")
    add(
        "--table-percent",
        **each,
        metavar=f"{sex}N",
        help="the percentage of the table's q to use (default 100)",
    )
    add(
        "--scale",
        **each,
        metavar=f"{sex}FILE",
        help="a prescribed improvement scale, or one rate such as 1.5%%",
    )
    if by_sex:
        add("--before-retirement", **each, metavar=f"{sex}FILE", help="a second table, for deferred members")
        add("--before-retirement-name", metavar="NAME", help="as --table-name, for that table")


@dataclass(frozen=True)
class Bases:
    """The base tables of a command, and what goes with them. Each mapping is by sex, and may be empty."""

    base_year: int
    tables: Mapping[str, "xr.DataArray"]
    early_tables: Mapping[str, "xr.DataArray"]
    scales: Mapping[str, "xr.DataArray | float"]
    percents: Mapping[str, float]
    #: The files that were read, by what they are.
    files: Mapping[str, str]

    @classmethod
    def read(cls, args: argparse.Namespace, sexes: list[str]) -> Self:
        """Read those of the sexes in a book."""
        from stackmort.reading.tables.base_tables import read_table

        describing = ("base_year", "table_name", "table_percent", "scale", "before_retirement")
        if not args.table and (given := [name for name in describing if getattr(args, name) is not None]):
            raise InputError(
                f"--{given[0].replace('_', '-')} goes with a base table. Give it with --table FILE."
            )
        if args.table and args.base_year is None:
            raise InputError("A base table needs the year whose rates it gives, as in --base-year 2012.")
        tables = _by_sex("--table", "base table", args.table, sexes)
        early = _by_sex("--before-retirement", "table before retirement", args.before_retirement, sexes)
        scales = _by_sex("--scale", "scale", args.scale, sexes)
        percents = _by_sex("--table-percent", "percentage", args.table_percent, sexes)
        kinds = {"Base table": tables, "Table before retirement": early, "Scale": scales}
        return cls(
            args.base_year,
            {sex: named(read_table, path, args.table_name, sex) for sex, path in tables.items()},
            {sex: named(read_table, path, args.before_retirement_name, sex) for sex, path in early.items()},
            {sex: scale(text, sex, args.table_name) for sex, text in scales.items()},
            {sex: percent(text) for sex, text in percents.items()},
            {
                f"{kind}, {sex}": path
                for kind, paths in kinds.items()
                for sex, path in paths.items()
                if not _NUMBER.fullmatch(path)
            },
        )

    def projected(self, sex: str, improvements: "Forecast | xr.DataArray | float", **more: int) -> "Forecast":
        """One sex's tables, moved by these improvements."""
        from stackmort.valuation import project

        options: dict[str, Any] = {
            "percent": self.percents.get(sex, 100),
            "before_retirement": self.early_tables.get(sex),
        }
        return project(self.tables[sex], improvements, base_year=self.base_year, **options, **more)


def scale(text: str, sex: str, name: str | None) -> "xr.DataArray | float":
    """The scale in a file, or one rate."""
    from stackmort.reading.tables.scales import read_improvements

    if _NUMBER.fullmatch(text):
        with suppress(ValueError, argparse.ArgumentTypeError):
            return choices.rate(text)
    try:
        return named(read_improvements, text, None, sex)
    except InputError:
        if name is None:
            raise
        return named(read_improvements, text, name, sex)


def percent(text: str) -> float:
    try:
        return float(text.removesuffix("%"))
    except ValueError:
        raise InputError(f"--table-percent is {text!r}. For 95% of a table, write 95.") from None


def _by_sex(flag: str, noun: str, texts: list[str] | None, sexes: list[str]) -> dict[str, str]:
    """What a repeatable flag gives for each of the sexes. One plain number serves them all."""
    from stackmort.valuation.futures import known_sex

    found: dict[str, str] = {}
    for text in texts or []:
        label, _, rest = text.partition("=")
        sex = known_sex(label) if rest and label.isalpha() else ""
        if not sex and len(sexes) > 1 and not _NUMBER.fullmatch(text):
            raise InputError(
                f"The book has {' and '.join(sexes)} lives, so say whose {noun.removeprefix('base ')} each "
                f"is, as in {flag} {sexes[0]}={text}."
            )
        for whose in [sex] if sex else sexes:
            if whose in found:
                raise InputError(f"{flag} is given twice for {whose} lives. Keep one.")
            found[whose] = rest if sex else text
    if found and (missing := [sex for sex in sexes if sex not in found]):
        value = "N" if noun == "percentage" else "FILE"
        raise InputError(f"There is no {noun} for {missing[0]} lives. Add {flag} {missing[0]}={value}.")
    return {sex: text for sex, text in found.items() if sex in sexes}


def named(read: Callable[..., "xr.DataArray"], path: str, name: str | None, sex: str) -> "xr.DataArray":
    """The table of that name in a file, or else the one for a sex."""
    try:
        return read(path, table_name=name)
    except InputError as error:
        # One file often has a column for each sex.
        with suppress(InputError):
            return read(path, table_name=f"{sex} {name or ''}".strip() or None)
        if re.search(
            "--(column|where|cells|rates-per|age-basis|no-check|sheet|encoding|decimal)", str(error)
        ):
            kind = "table" if read.__name__ == "read_table" else "scale"
            raise InputError(
                f"{error} Give that option to `stackmort inspect FILE --kind {kind} --csv`, and use the "
                "table that it prints."
            ) from None
        raise

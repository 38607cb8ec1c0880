"""The arguments that describe a base table and what moves it, for ``value`` and ``project``."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from stackmort.cli import choices
from stackmort.errors import InputError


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


def by_sex(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that may be given for each sex, as `stackmort.value` takes them."""
    from stackmort.data.vocabulary import sex_of

    options = {}
    for name, read in {
        "table": str,
        "before_retirement": str,
        "scale": scale,
        "table_percent": percent,
    }.items():
        found, texts = {}, getattr(args, name) or ()
        for text in texts:
            label, _, rest = text.partition("=")
            sex = sex_of(label) if rest and label.isalpha() else ""
            found[sex] = read(rest if sex else text)  # type: ignore[operator]
        if len(texts) > max(len(found.keys() - {""}), 1):
            raise InputError(
                f"--{name.replace('_', '-')} is given twice for the same lives. Give it once, or once with "
                "male= and once with female=."
            )
        options[name] = found.get("", found or None)
    return options


def scale(text: str) -> Any:
    """One rate, or else the text, which should name a file."""
    with suppress(argparse.ArgumentTypeError):
        return choices.rate(text)
    return text


def percent(text: str) -> Any:
    """A number with or without a per cent sign. Other text is kept, for `stackmort.project` to refuse."""
    return scale(text.removesuffix("%"))

"""``stackmort value``: from a file of members and a saved fit to values, cash flows and a report."""

import argparse
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stackmort.cli import choices, saved_fit
from stackmort.errors import InputError
from stackmort.files import expand, require_writable

if TYPE_CHECKING:
    import xarray as xr

    from stackmort.actuarial.appraisal import Appraisal
    from stackmort.actuarial.interest import YieldCurve

FILES = ("summary.csv", "values.csv", "cash_flows.csv", "values_by_model.csv", "report.html")
_MOST_INTEREST = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("members", metavar="MEMBERS", help="CSV or Excel, with at least sex, age and pension")
    parser.add_argument(
        "--out",
        type=expand,
        default=Path("stackmort-value"),
        metavar="DIR",
        help="folder for the results (default stackmort-value)",
    )
    add = parser.add_argument_group("valuation").add_argument
    add(
        "--interest",
        default="2%",
        metavar="RATE",
        help="a rate (default 2%%), spot rates such as 1:1%%,30:3%%, or a file of term and rate",
    )
    add("--frequency", type=int, default=1, metavar="N", help="payments in a year: 1 (default), 2, 4 or 12")
    add("--timing", choices=("due", "immediate"), default="due", help="in advance (default) or in arrears")
    add("--valuation-date", metavar="YYYY-MM-DD", help="default: the first day of the forecast")
    add(
        "--luck",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="whether to measure the chance of the individual lives, which is slow in a large book",
    )
    add = parser.add_argument_group("base tables, which take the fit's improvements").add_argument
    add("--table", action="append", metavar="[SEX=]FILE", help="q by age, in XTbML, CSV or Excel; one a sex")
    saved_fit.add_table_arguments(add, required=False)
    saved_fit.add_arguments(parser, one_sex=False)
    add = parser.add_argument_group("when MEMBERS is ambiguous (a message says which you need)").add_argument
    add("--column", action="append", metavar="ROLE=NAME", help="a column; repeatable")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1250")
    add("--decimal", choices=[".", ","], metavar=".|,", help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")


def run(args: argparse.Namespace) -> None:
    from stackmort.actuarial.appraisal import Appraisal
    from stackmort.actuarial.book import Payments
    from stackmort.actuarial.futures import horizon_needed, valuation_date
    from stackmort.cli.terminal import notice
    from stackmort.core import progress
    from stackmort.data.members.member_file import read_book
    from stackmort.data.readers.options import ReadOptions

    payments = Payments(_curve(args.interest), args.frequency, args.timing)
    require_writable(args.out, FILES)
    if (args.out / "fit.nc").exists() and (args.out / FILES[-1]).exists():
        raise InputError(f"{args.out} holds a forecast, whose report would be lost. Choose another --out.")
    basis = saved_fit.load(args)
    first_years = [int(fit.data.years[-1]) + 1 for fit in basis.fits.values()]
    book = read_book(
        args.members,
        valuation_date(args.valuation_date, first_years),
        columns=dict(text.partition("=")[::2] for text in args.column or []),
        date_order=args.date_order,
        options=ReadOptions(sheet=args.sheet, encoding=args.encoding, decimal=args.decimal),
    )
    if not book.pension.any():
        raise InputError(f"Every pension in {args.members} is 0, so there is nothing to value.")
    # A sex that the fit lacks is refused later, with its row.
    keys = {sex: key for sex, key in basis.keys.items() if sex in book.sexes} or basis.keys
    basis = replace(
        basis,
        options={"horizon": horizon_needed(book, min(first_years)), **basis.options},
        keys=keys,
        tables=_tables(args, list(keys)),
        base_year=args.base_year,
    )
    for note in book.notes:
        notice(note)
    with progress.bars():
        appraisal = Appraisal.of(book, basis, payments, luck=args.luck)
    _write(appraisal, Path(args.members).name, args.out)
    _print(appraisal)
    notice(f"Wrote {', '.join(FILES)} in {args.out}")


def _curve(text: str) -> "YieldCurve":
    from stackmort.actuarial.interest import YieldCurve
    from stackmort.data.tables.curves import read_curve

    if not re.fullmatch(r"[-+\d.,:=%e\s]+", text):
        return YieldCurve.of(read_curve(text))
    try:
        pairs = (
            [re.split("[:=]", part) for part in text.split(",")] if re.search("[:=]", text) else [["1", text]]
        )
        rates = {float(term): choices.rate(rate) for term, rate in pairs}
    except (ValueError, argparse.ArgumentTypeError):
        rates = {}
    if len(rates) < len(pairs):
        raise InputError(
            f"--interest is {text!r}. Give a rate such as 2.5%, or spot rates such as 1:1%,30:3%."
        )
    for (_, written), rate in zip(pairs, rates.values(), strict=True):
        if abs(rate) > _MOST_INTEREST and "%" not in written:
            raise InputError(f"--interest {written} means {rate:.0%} a year. For {rate:g}%, write {rate:g}%.")
    return YieldCurve.of(rates)


def _tables(args: argparse.Namespace, sexes: list[str]) -> dict[str, "xr.DataArray"]:
    """The base table of each sex in the book, if tables were given."""
    from stackmort.actuarial.futures import known_sex

    if not args.table:
        if args.base_year is not None or args.table_name is not None:
            raise InputError("--base-year and --table-name describe a base table. Give it with --table FILE.")
        return {}
    if args.base_year is None:
        raise InputError("A base table needs the year whose rates it gives, as in --base-year 2012.")
    tables = {}
    for text in args.table:
        label, _, path = text.partition("=")
        sex = known_sex(label) if path and label.isalpha() else ""
        if not sex and len(sexes) > 1:
            raise InputError(
                f"The book has {' and '.join(sexes)} lives, so say whose table each is, as in --table "
                f"{sexes[0]}={text}."
            )
        if (whose := sex if sex and sexes != [""] else sexes[0]) in tables:
            raise InputError(f"--table gives two tables for {whose or 'the same'} lives. Keep one.")
        tables[whose] = _table(path if sex else text, args.table_name, whose)
    if missing := [sex for sex in sexes if sex not in tables]:
        raise InputError(f"There is no base table for {missing[0]} lives. Add --table {missing[0]}=FILE.")
    return tables


def _table(path: str, name: str | None, sex: str) -> "xr.DataArray":
    from stackmort.actuarial import read_table

    try:
        return read_table(path, table_name=name)
    except InputError:
        # One file often has a column for each sex.
        with suppress(InputError):
            return read_table(path, table_name=f"{sex} {name or ''}".strip())
        raise


def _write(appraisal: "Appraisal", title: str, folder: Path) -> None:
    from stackmort.actuarial.spreadsheets import write_csv
    from stackmort.reporting.staging import staged
    from stackmort.reporting.value_page import value_page

    tables = (
        appraisal.summary().reset_index(),
        appraisal.values(),
        appraisal.cash_flows(),
        appraisal.by_model(),
    )
    page = value_page(appraisal, title)
    with staged(folder) as stage:
        for name, table in zip(FILES, tables, strict=False):
            write_csv(table, stage / name, digits=12)
        (stage / FILES[-1]).write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _print(appraisal: "Appraisal") -> None:
    import pandas as pd

    from stackmort.cli.terminal import notice, print_table
    from stackmort.reporting.remarks import problems
    from stackmort.reporting.value_page import describe_interest, notices

    book, best = appraisal.book, appraisal.best_estimate
    print(
        f"{book.size:,} member{'s' * (book.size > 1)} on {book.date}; "
        f"interest {describe_interest(appraisal)}; duration {appraisal.duration:.1f} years\n"
    )
    values = {"Best estimate": best, "99.5% run-off value": appraisal.run_off}
    values["Solvency II stress"] = appraisal.stressed
    values |= {f"Under {name}": draws.mean() for name, draws in appraisal.under_member.items()}
    table, money = pd.DataFrame({"value": values}), ",.0f" if best >= 1000 else ".3f"
    print_table(
        "Present value", table.assign(change=table["value"] / best - 1), {"value": money, "change": "+z.1%"}
    )
    risks = appraisal.risks().rename(columns={"sd": "standard deviation", "share": "share of variance"})
    print_table("Risk; a dash is not measured", risks, dict(zip(risks, (money, ".0%"), strict=True)))
    for problem in problems(appraisal.forecast):
        notice(f"Warning: a fit did not converge. {problem}")
    for sentence in notices(appraisal):
        notice(f"Warning: {sentence}")

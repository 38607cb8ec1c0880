"""``stackmort value``: from members, and a saved fit or a prescribed basis, to values and a report."""

import argparse
import datetime
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from stackmort.cli import bases, choices, inputs, saved_fit
from stackmort.errors import InputError, StackmortWarning
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.valuation.appraisal import Appraisal
    from stackmort.valuation.interest import YieldCurve

FILES = (
    *("summary.csv", "values.csv", "cash_flows.csv", "values_by_model.csv"),
    *("sensitivities.csv", "split.csv", "audit.csv", "report.html"),
)
_MOST_INTEREST = 0.25
_RATES = re.compile(r"[-+\d.,:=%e\s]+")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("members", metavar="MEMBERS", help="CSV or Excel, with at least sex, age and pension")
    parser.add_argument(
        "--out",
        type=expand,
        default=Path("stackmort-value"),
        metavar="DIR",
        help="folder for the results, which are all totals (default stackmort-value)",
    )
    parser.add_argument(
        "--by-row",
        type=expand,
        metavar="FILE",
        help="a .csv file for the best estimate of each row of MEMBERS",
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
    add = parser.add_argument_group(
        "base tables, which take the improvements of the fit or a scale"
    ).add_argument
    add("--table", action="append", metavar="[SEX=]FILE", help="q by age, in XTbML, CSV or Excel; one a sex")
    bases.add_arguments(add, by_sex=True)
    saved_fit.add_arguments(parser, one_sex=False, required=False)
    inputs.add_member_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from stackmort.cli.terminal import notice
    from stackmort.reporting.provenance import file_facts
    from stackmort.runtime import progress
    from stackmort.valuation import member_groups
    from stackmort.valuation.appraisal import appraisal_of
    from stackmort.valuation.book import Payments
    from stackmort.valuation.futures import Futures, horizon_needed, valuation_date
    from stackmort.valuation.valuation import Valuation

    payments = Payments(_curve(args.interest), args.frequency, args.timing)
    _check_places(args)
    saved = None if args.fit is None else saved_fit.load(args)
    if saved is None and not (args.table and args.scale and args.valuation_date):
        raise InputError(
            "Give a saved fit with --fit FIT. Or, for a prescribed basis, give all of --table, --scale, "
            "--base-year and --valuation-date."
        )
    first_years = saved.first_years if saved else [datetime.MINYEAR]
    fits = saved.by_sex.values() if saved and (args.scale or not args.table) else ()
    group = member_groups.group_column(fit.data for fit in fits)
    book = inputs.load_book(args, args.members, valuation_date(args.valuation_date, first_years), group)
    tables, first_year = bases.Bases.read(args, book.sexes), (book.date + datetime.timedelta(days=1)).year
    files = {"Members": args.members, "Fit": saved and saved.path, **tables.files}
    files["Yield curve"] = None if _RATES.fullmatch(args.interest) else args.interest
    trail = [
        ("Command", args.command_line),
        *file_facts({what: path for what, path in files.items() if path}),
    ]
    for note in book.notes:
        notice(note)
    with progress.bars(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StackmortWarning)
        scaled = {
            sex: tables.projected(sex, one, first_year=first_year) for sex, one in tables.scales.items()
        }
        futures, prescribed = Futures(scaled, book.date), None
        if saved:
            horizon = max(
                horizon_needed(book, min(first_years)), (args.base_year or 0) - min(first_years) + 1
            )
            drawn = Futures(saved.forecasts(book.sexes, horizon), book.date)
            if tables.tables:
                drawn.check_sexes(book)
                drawn = Futures(
                    {sex: tables.projected(sex, drawn.forecast(sex)) for sex in book.sexes}, book.date
                )
            futures, prescribed = drawn, futures if scaled else None
        appraisal = appraisal_of(Valuation(book, futures, payments, futures.seed), prescribed, luck=args.luck)
    appraisal.warnings.extend(str(one.message) for one in caught if one.category is StackmortWarning)
    for note in member_groups.notes(book, futures):
        notice(note)
    _write(appraisal, args, trail)
    _print(appraisal)
    notice(f"Wrote {', '.join(FILES)} in {args.out}{f', and {args.by_row}' if args.by_row else ''}")


def _check_places(args: argparse.Namespace) -> None:
    require_writable(args.out, FILES)
    if (args.out / "fit.nc").exists() and (args.out / FILES[-1]).exists():
        raise InputError(f"{args.out} holds a forecast, whose report would be lost. Choose another --out.")
    if args.by_row is None:
        return
    if args.by_row.suffix.lower() != ".csv":
        raise InputError(f"--by-row is {args.by_row}. End its name with .csv.")
    given = [
        args.members,
        args.interest,
        *(args.table or ()),
        *(args.scale or ()),
        *(args.before_retirement or ()),
    ]
    taken = [expand(path) for text in given for path in (text, text.partition("=")[2])]
    if args.by_row.resolve() in [path.resolve() for path in (*taken, *(args.out / name for name in FILES))]:
        raise InputError(
            f"--by-row would replace {args.by_row}, which this valuation needs. Choose another name."
        )
    require_writable(args.by_row.parent, [args.by_row.name])


def _curve(text: str) -> "YieldCurve":
    from stackmort.reading.tables.curves import read_curve
    from stackmort.valuation.interest import YieldCurve

    if not _RATES.fullmatch(text):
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


def _write(appraisal: "Appraisal", args: argparse.Namespace, trail: list[tuple[str, str]]) -> None:
    import pandas as pd

    from stackmort.life_tables.spreadsheets import write_csv
    from stackmort.reporting.value_page import audit_trail, value_page
    from stackmort.runtime.staging import staged

    tables = (
        appraisal.summary.reset_index(),
        appraisal.values,
        appraisal.cash_flows,
        appraisal.by_model,
        appraisal.sensitivities,
        appraisal.split.reset_index(),
        pd.DataFrame(audit_trail(appraisal, trail), columns=["item", "value"]),
    )
    page = value_page(appraisal, Path(args.members).name, trail)
    with staged(args.out) as stage:
        for name, table in zip(FILES, tables, strict=False):
            write_csv(table, stage / name, digits=12)
        (stage / FILES[-1]).write_text(page, encoding="utf-8", errors="replace", newline="\n")
    if args.by_row:
        write_csv(appraisal.by_row, args.by_row, digits=12)


def _print(appraisal: "Appraisal") -> None:
    import pandas as pd

    from stackmort.cli.terminal import notice, print_table
    from stackmort.reporting.value_page import describe_interest, main_results, remarks_on

    book, best, summary = appraisal.valuation.book, appraisal.best_estimate, appraisal.summary
    print(
        f"{book.size:,} member{'s' * (book.size > 1)} on {book.date}; "
        f"interest {describe_interest(appraisal)}; duration {summary['duration']:.1f} years\n"
    )
    rows = {row.label: (row.value, row.error) for row in main_results(appraisal)}
    for model in appraisal.by_model.itertuples():
        rows[f"Under {model.model} alone{' (implausible)' if model.doubts else ''}"] = (
            model.value,
            float("nan"),
        )
    table, money = pd.DataFrame(rows, ["value", "Monte Carlo error"]).T, ",.0f" if best >= 1000 else ".3f"
    table.insert(1, "change", table["value"] / best - 1)
    print_table("Present value", table, dict(zip(table, (money, "+z.1%", money), strict=True)))
    risks = appraisal.risks.rename(columns={"sd": "standard deviation", "share": "share of variance"})
    if risks.notna().any(axis=None):
        print_table("Risk; a dash is not measured", risks, dict(zip(risks, (money, ".0%"), strict=True)))
    problems, notices, doubts = remarks_on(appraisal)
    for sentence in (*(f"a fit did not converge. {problem}" for problem in problems), *doubts, *notices):
        notice(f"Warning: {sentence}")

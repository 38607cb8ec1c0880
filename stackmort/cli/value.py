"""``stackmort value``: from members, and a saved fit or a prescribed basis, to values and a report."""

import argparse
import re
from typing import TYPE_CHECKING

from stackmort.cli import bases, choices, inputs, saved_fit
from stackmort.errors import InputError
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.valuation.appraisal import Appraisal

_MOST_INTEREST = 0.25
#: The flags that `appraise` takes as they are.
_PASSED = (
    "frequency timing luck valuation_date population draws seed jump_off "
    "base_year table_name before_retirement_name"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("members", metavar="MEMBERS", help="CSV or Excel, with at least sex, age and pension")
    parser.add_argument(
        "--out",
        type=expand,
        default="stackmort-value",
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
        help="whether to measure the chance of the individual lives (default: yes)",
    )
    add = parser.add_argument_group(
        "base tables, which take the improvements of the fit or a scale"
    ).add_argument
    add("--table", action="append", metavar="[SEX=]FILE", help="q by age, in XTbML, CSV or Excel; one a sex")
    bases.add_arguments(add, by_sex=True)
    saved_fit.add_arguments(parser, one_sex=False, required=False)
    inputs.add_member_arguments(parser)


def run(args: argparse.Namespace) -> None:
    import stackmort as sm
    from stackmort.cli.terminal import notice
    from stackmort.reporting.value_page import FILES, write_valuation

    require_writable(args.out, FILES)
    if (args.out / "fit.nc").exists() and (args.out / "report.html").exists():
        raise InputError(f"{args.out} holds a forecast, whose report would be lost. Choose another --out.")
    options = inputs.reader_arguments(args) | {name: getattr(args, name) for name in _PASSED.split()}
    appraisal = sm.appraise(
        args.members, args.fit, interest=_interest(args.interest), **options, **bases.by_sex(args)
    )
    write_valuation(appraisal, args.out, command=args.command_line, by_row=args.by_row)
    for note in (*appraisal.valuation.notes, *appraisal.assumptions):
        notice(note)
    _print(appraisal)
    notice(f"Wrote {', '.join(FILES)} in {args.out}{f', and {args.by_row}' if args.by_row else ''}")


def _interest(text: str) -> dict[float, float] | str:
    """Spot rates by term, or the name of a file."""
    if not re.fullmatch(r"[-+\d.,:=%e\s]+", text):
        return text
    pairs = [re.split("[:=]", part) for part in text.split(",")] if re.search("[:=]", text) else [["1", text]]
    try:
        rates = {float(term): choices.rate(rate) for term, rate in pairs}
    except (ValueError, argparse.ArgumentTypeError):
        rates = {}
    if len(rates) < len(pairs):
        raise InputError(
            f"--interest is {text!r}. Give a rate such as 2.5%, or spot rates such as 1:1%,30:3%."
        )
    for term, written in pairs:
        if abs(rate := rates[float(term)]) > _MOST_INTEREST and "%" not in written:
            raise InputError(f"--interest {written} means {rate:.0%} a year. For {rate:g}%, write {rate:g}%.")
    return rates


def _print(appraisal: "Appraisal") -> None:
    from stackmort.cli.terminal import print_table
    from stackmort.reporting.value_page import main_results, scope

    print(f"{scope(appraisal)}; duration {appraisal.summary['duration']:.1f} years\n")
    money = ",.0f" if appraisal.best_estimate >= 1000 else ".3f"
    formats = {"value": money, "change": "+z.1%", "Monte Carlo error": money}
    print_table("Present value", main_results(appraisal, with_models=True), formats)
    lived = appraisal.life_expectancy.rename(columns="aged {} today".format)
    print_table("Life expectancy at 65, on the cohort basis", lived, dict.fromkeys(lived, ".1f"))
    if len(appraisal.values) > 1:
        risks = appraisal.risks.set_axis(["standard deviation", "share of variance"], axis=1)
        print_table("Risk; a dash is not measured", risks, dict(zip(risks, (money, ".0%"), strict=True)))

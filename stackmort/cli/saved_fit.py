"""The arguments of the commands that work from a saved fit: ``value``, ``project`` and ``improvements``."""

import argparse
from typing import TYPE_CHECKING

from stackmort.errors import InputError
from stackmort.runtime.files import expand

if TYPE_CHECKING:
    from stackmort.core.forecast import Forecast


def add_arguments(parser: argparse.ArgumentParser, *, one_sex: bool, required: bool = True) -> None:
    """Add --fit and the options of its forecast. With `one_sex`, the user chooses a sex and the horizon."""
    parser.add_argument(
        "--fit",
        type=expand,
        required=required,
        metavar="FIT",
        help="a saved fit, such as stackmort-output/fit.nc",
    )
    add = parser.add_argument_group("forecast").add_argument
    if one_sex:
        add("--sex", metavar="male|female", help="where the fit has both")
        add("--horizon", type=int, default=60, metavar="N", help="years to forecast (default 60)")
    add("--population", metavar="NAME", help="where the fit has several")
    add(
        "--draws",
        type=int,
        metavar="N",
        help="futures to draw (default: as when FIT was made, or 4000 or more)",
    )
    add("--seed", type=int, metavar="N", help="fixes the draws (default: as when FIT was made)")
    add(
        "--jump-off",
        choices=("fitted", "observed"),
        help="the rates that the forecast starts from (default: as when FIT was made)",
    )


def forecast_of_one_sex(args: argparse.Namespace) -> "Forecast":
    """The forecast that --sex and --horizon ask for. A fit that did not converge is warned of."""
    from stackmort.cli.terminal import notice
    from stackmort.valuation.futures import drawn, known_sex, outline

    parts, draws, _ = outline(
        args.fit, args.population, draws=args.draws, seed=args.seed, jump_off=args.jump_off
    )
    first, *others = parts
    sex = first if args.sex is None and not others else known_sex(args.sex) or None
    if sex not in parts:
        remedy = f"Choose with --sex {first}" if others else "Leave --sex out, or use another fit"
        raise InputError(f"This fit is for {' and '.join(parts) or 'no stated sex'}. {remedy}.")
    for problem in parts[sex].fit.diagnostics.problems:
        notice(f"Warning: A fit did not converge. {problem}")
    return drawn(parts[sex], args.horizon, draws)

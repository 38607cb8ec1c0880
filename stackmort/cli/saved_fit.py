"""The arguments of the commands that work from a saved fit: ``value``, ``project`` and ``improvements``."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stackmort.errors import InputError, require_choice
from stackmort.files import expand

if TYPE_CHECKING:
    from stackmort.actuarial.appraisal import MortalityBasis
    from stackmort.core.forecast import Forecast

#: Long enough to follow a life from 50 to 100.
TABLE_HORIZON = 60


def add_arguments(parser: argparse.ArgumentParser, *, one_sex: bool) -> None:
    """Add --fit and the options of its forecast. With `one_sex`, the user chooses a sex and the horizon."""
    parser.add_argument(
        "--fit",
        type=expand,
        required=True,
        metavar="FIT",
        help="a saved fit, such as stackmort-output/fit.nc",
    )
    add = parser.add_argument_group("forecast").add_argument
    if one_sex:
        add("--sex", metavar="male|female", help="where the fit has both")
        add("--horizon", type=int, default=TABLE_HORIZON, metavar="N", help="years to forecast (default 60)")
    add("--population", metavar="NAME", help="where the fit has several")
    add("--draws", type=int, metavar="N", help="futures to draw (default: as when FIT was made, or 4000)")
    add("--seed", type=int, metavar="N", help="fixes the draws (default: as when FIT was made)")
    add(
        "--jump-off",
        choices=("fitted", "observed"),
        help="the rates that the forecast starts from (default: as when FIT was made)",
    )


def add_table_arguments(add: Callable[..., Any], *, required: bool) -> None:
    """Add what goes with a base table."""
    add(
        "--base-year",
        type=int,
        required=required,
        metavar="YEAR",
        help="the year whose rates the table gives",
    )
    add("--table-name", metavar="NAME", help="the column or table to use, where the file has several")


def load(args: argparse.Namespace) -> "MortalityBasis":
    """The fit, with the options of its forecast but for the horizon."""
    import stackmort.api  # noqa: F401  A fit loads only once the classes that it names are defined.
    from stackmort.actuarial.appraisal import MortalityBasis
    from stackmort.actuarial.futures import known_sex
    from stackmort.core.panel_fit import PanelFit
    from stackmort.core.saved import load_fit

    fit, saved = load_fit(args.fit / "fit.nc" if args.fit.is_dir() else args.fit)
    defaults = {"draws": 4000, "seed": fit.seed, "jump_off": "fitted"}
    options = {
        name: saved.get(name, default) if getattr(args, name) is None else getattr(args, name)
        for name, default in defaults.items()
    }
    if not isinstance(fit, PanelFit):
        if args.population is not None:
            raise InputError("This fit is of one population. Leave --population out.")
        return MortalityBasis(fit, options, {known_sex(fit.data.sex): None})
    names = list(dict.fromkeys(name for name, _ in fit))
    if args.population is not None:
        require_choice("--population", args.population, names)
    elif len(names) > 1:
        raise InputError(f"This fit has {len(names)} populations. Choose one, as in --population {names[0]}.")
    keys = {known_sex(key[1]): key for key in fit if key[0] == (args.population or names[0])}
    return MortalityBasis(fit, options, keys)


def forecast_of_one_sex(args: argparse.Namespace) -> "Forecast":
    """The forecast that --sex and --horizon ask for. A fit that did not converge is warned of."""
    from stackmort.cli.terminal import notice
    from stackmort.data.readers.values.vocabulary import standard_sex

    basis = load(args)
    sexes = list(basis.keys)
    sex = sexes[0] if args.sex is None else standard_sex(args.sex)
    if sex not in sexes or (args.sex is None and len(sexes) > 1):
        remedy = f"Choose with --sex {sexes[0]}" if len(sexes) > 1 else "Leave --sex out, or use another fit"
        raise InputError(f"This fit is for {' and '.join(sexes) or 'no stated sex'}. {remedy}.")
    forecast = basis.by_sex(basis.fit.forecast(args.horizon, **basis.options))[sex]
    for problem in forecast.fit.diagnostics.problems:
        notice(f"Warning: a fit did not converge. {problem}")
    return forecast

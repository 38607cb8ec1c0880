"""The arguments of the commands that work from a saved fit: ``value``, ``project`` and ``improvements``."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackmort.errors import InputError, require_choice
from stackmort.runtime.files import expand

if TYPE_CHECKING:
    from stackmort.core.fit import Fit
    from stackmort.core.forecast import Forecast
    from stackmort.core.panel_fit import PanelFit

#: Long enough to follow a life from 50 to 100.
TABLE_HORIZON = 60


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
        add("--horizon", type=int, default=TABLE_HORIZON, metavar="N", help="years to forecast (default 60)")
    add("--population", metavar="NAME", help="where the fit has several")
    add("--draws", type=int, metavar="N", help="futures to draw (default: as when FIT was made, or 4000)")
    add("--seed", type=int, metavar="N", help="fixes the draws (default: as when FIT was made)")
    add(
        "--jump-off",
        choices=("fitted", "observed"),
        help="the rates that the forecast starts from (default: as when FIT was made)",
    )


@dataclass(frozen=True)
class SavedFit:
    """A fit, and the arguments of its forecast but for the horizon."""

    path: Path
    fit: "Fit | PanelFit"
    options: Mapping[str, Any]
    #: The chosen population's fit for each sex, which is an empty string if it is not stated.
    by_sex: Mapping[str, "Fit"]

    @property
    def first_years(self) -> list[int]:
        return [int(fit.data.years[-1]) + 1 for fit in self.by_sex.values()]

    def forecasts(self, sexes: list[str], horizon: int) -> dict[str, "Forecast"]:
        """Only these sexes' parts of the forecast; or all, if it has none of them."""
        from stackmort.core.fit import check_forecast
        from stackmort.core.panel_fit import PanelFit, draw_jointly
        from stackmort.core.plausibility import unchecked

        wanted = {sex: fit for sex, fit in self.by_sex.items() if sex in sexes} or self.by_sex
        if not isinstance(self.fit, PanelFit):
            with unchecked():  # The function that is given the forecast warns of it.
                return dict.fromkeys(wanted, self.fit.forecast(horizon, **self.options))
        check_forecast(horizon, ages=max(fit.all_data.ages.size for fit in wanted.values()), **self.options)
        keys = [key for fit in wanted.values() for key, one in self.fit.items() if one is fit]
        drawn = draw_jointly(self.fit, dict.fromkeys(keys, horizon), **self.options)
        return dict(zip(wanted, drawn.values(), strict=True))


def load(args: argparse.Namespace) -> SavedFit:
    """The fit that --fit and --population name."""
    import stackmort.api  # noqa: F401  A fit loads only once the classes that it names are defined.
    from stackmort.core.panel_fit import PanelFit
    from stackmort.core.saved import load_fit
    from stackmort.valuation.futures import known_sex

    fit, saved = load_fit(path := args.fit / "fit.nc" if args.fit.is_dir() else args.fit)
    defaults = {"draws": 4000, "seed": fit.seed, "jump_off": "fitted"}
    options = {
        name: saved.get(name, default) if getattr(args, name) is None else getattr(args, name)
        for name, default in defaults.items()
    }
    if not isinstance(fit, PanelFit):
        if args.population is not None:
            raise InputError("This fit is of one population. Leave --population out.")
        return SavedFit(path, fit, options, {known_sex(fit.data.sex): fit})
    names = list(dict.fromkeys(name for name, _ in fit))
    if args.population is not None:
        require_choice("--population", args.population, names)
    elif len(names) > 1:
        raise InputError(f"This fit has {len(names)} populations. Choose one, as in --population {names[0]}.")
    by_sex = {
        known_sex(sex): one for (name, sex), one in fit.items() if name == (args.population or names[0])
    }
    return SavedFit(path, fit, options, by_sex)


def forecast_of_one_sex(args: argparse.Namespace) -> "Forecast":
    """The forecast that --sex and --horizon ask for. A fit that did not converge is warned of."""
    from stackmort.cli.terminal import notice
    from stackmort.data.vocabulary import standard_sex

    saved = load(args)
    sexes = list(saved.by_sex)
    sex = sexes[0] if args.sex is None else standard_sex(args.sex)
    if sex not in sexes or (args.sex is None and len(sexes) > 1):
        remedy = f"Choose with --sex {sexes[0]}" if len(sexes) > 1 else "Leave --sex out, or use another fit"
        raise InputError(f"This fit is for {' and '.join(sexes) or 'no stated sex'}. {remedy}.")
    forecast = saved.forecasts([sex], args.horizon)[sex]
    for problem in forecast.fit.diagnostics.problems:
        notice(f"Warning: a fit did not converge. {problem}")
    return forecast

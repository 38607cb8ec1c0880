"""``stackmort forecast``: from files to a weighted forecast."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stackmort.cli import choices, inputs, modelling
from stackmort.errors import InputError
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.core.model import MortalityModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    group = parser.add_argument_group("forecast")
    group.add_argument(
        "--ages",
        type=inputs.span,
        metavar="FROM-TO",
        help="the only ages to use (default: forecast 50-90, and learn from the others too)",
    )
    group.add_argument(
        "--years", type=inputs.span, metavar="FROM-TO", help="years to fit (default the last 30)"
    )
    group.add_argument(
        "--models",
        type=choices.parse,
        default=choices.RECOMMENDED,
        metavar="NAMES",
        help="such as published, lc,rh:family=poisson:chains=2, published,stan:file=mine.stan, or relative "
        "for a file of regions (default: the recommended ensemble)",
    )
    group.add_argument(
        "--weighting",
        metavar="RULE",
        help="steady, stacking, hierarchical, hierarchical:by=horizon+age, pseudo-bma, "
        "pseudo-bma+, bma or equal",
    )
    group.add_argument(
        "--jump-off",
        choices=("fitted", "observed"),
        default="fitted",
        help="the rates that the forecast starts from (default fitted)",
    )
    group.add_argument(
        "--out",
        type=expand,
        default=Path("stackmort-output"),
        metavar="DIR",
        help="folder for the results (default stackmort-output)",
    )
    modelling.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from stackmort.catalogue.forecasting import forecast
    from stackmort.catalogue.window import populations_of
    from stackmort.cli import outputs, summary
    from stackmort.cli.terminal import notice, notice_notes
    from stackmort.core.saved import options_of
    from stackmort.reporting.report import FORECAST_FILES, write_results

    data = modelling.load(args)
    model = modelling.related(_ensemble(args), args, data)
    require_writable(args.out, FORECAST_FILES)
    names = ("ages", "years", "exclude_years", "horizon", "draws", "seed", "jump_off")
    result = forecast(data, model, **{name: getattr(args, name) for name in names})
    notice_notes([one.fit.data for one in populations_of(result)])
    with outputs.rescuing(result.fit, options_of(result), args.out):
        written = write_results(result, args.out)
    summary.print_forecast(result)
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _ensemble(args: argparse.Namespace) -> "MortalityModel":
    from stackmort.averaging.ensemble import Ensemble

    members, ensembles = modelling.chosen(args)
    if ensembles and len(members | ensembles) > 1:
        raise InputError("recommended is a whole ensemble. Give it alone, or compare it in a backtest.")
    if len(members) == 1 and not (args.weighting or args.validation_years or args.validation_origins):
        return Ensemble(members, weighting="equal", validation=None, exclude_shocks=not args.keep_shocks)
    ensemble = next(iter(ensembles.values())) if ensembles else Ensemble(members)
    return modelling.validated(replace(ensemble, weighting=args.weighting or ensemble.weighting), args)

"""``stackmort forecast``: from files to a weighted forecast."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stackmort.cli import choices, inputs, modelling, reference
from stackmort.errors import InputError, require_integer
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.core.model import MortalityModel
    from stackmort.data.mortality_data import MortalityData
    from stackmort.data.panel import Panel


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
        metavar="NAMES",
        help="such as lc,rh:family=poisson:chains=2,vaelc.paper (default: the recommended ensemble)",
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
    from stackmort.cli import outputs, summary
    from stackmort.cli.terminal import notice, notice_notes
    from stackmort.cli.window import usual_ages
    from stackmort.core.fit import check_forecast_size
    from stackmort.data.panel import Panel
    from stackmort.reporting.measures import remembering

    require_integer("seed", args.seed, minimum=0)
    data = _data(args)
    populations = list(data.values()) if isinstance(data, Panel) else [data]
    ages = None if args.ages or args.relative_to else usual_ages(populations)
    model: MortalityModel = _ensemble(args, ages)
    if args.relative_to:
        from stackmort.catalogue.relative import Relative

        nation = reference.load_nation(args, {population.sex for population in populations})
        model = Relative(reference=nation, model=model)
    for population in populations:
        check_forecast_size(args.horizon, args.draws, population.sel(age=ages and slice(*ages)).ages.size)
        model.check(population)
    require_writable(args.out, outputs.FILES)

    notice_notes(populations)
    fit = model.fit(data, seed=args.seed)
    options = {"horizon": args.horizon, "draws": args.draws, "seed": args.seed, "jump_off": args.jump_off}
    with remembering():
        with outputs.rescuing(fit, options, args.out):
            forecast = fit.forecast(**options)
            written = outputs.write_outputs(forecast, args.out)
        summary.print_forecast(forecast)
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _data(args: argparse.Namespace) -> "MortalityData | Panel":
    from stackmort.cli.window import choose_window
    from stackmort.data.panel import Panel

    choose = partial(
        choose_window,
        ages=args.ages,
        years=args.years,
        excluded=args.exclude_years,
        is_scheme=bool(args.relative_to),
    )
    if inputs.wants_both(args):
        sexes = inputs.load_sexes(args)
        return Panel({key: choose(data, beside=sexes.values()) for key, data in sexes.items()})
    return choose(inputs.load(args))


def _ensemble(args: argparse.Namespace, ages: tuple[int, int] | None) -> "Ensemble":
    from stackmort.averaging.ensemble import Ensemble

    chosen = args.models or choices.parse(choices.RECOMMENDED)
    if all(choice.name != choices.RECOMMENDED for choice in chosen):
        ensemble = Ensemble(modelling.members(chosen, args), ages=ages)
        if len(chosen) == 1 and not (modelling.validation(args, None) or args.weighting):
            return replace(ensemble, weighting="equal", validation=None)
    elif len(chosen) == 1:
        ensemble = modelling.with_flags(modelling.recommended(chosen[0], args, ages), args)
    else:
        raise InputError("recommended is a whole ensemble. Give it alone, or compare it in a backtest.")
    return replace(
        ensemble,
        weighting=args.weighting or ensemble.weighting,
        validation=modelling.validation(args, ensemble.validation),
    )

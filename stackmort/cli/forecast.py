"""``stackmort forecast``: from files to a weighted forecast."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, inputs, modelling
from stackmort.errors import require_integer
from stackmort.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.averaging.ensemble_fit import EnsembleFit
    from stackmort.data.mortality_data import MortalityData


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    group = parser.add_argument_group("forecast")
    group.add_argument("--ages", type=inputs.span, metavar="FROM-TO", help="ages to fit (default 50-90)")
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
        "--weighting", metavar="RULE", help="steady, stacking, pseudo-bma, pseudo-bma+, bma or equal"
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
    from stackmort.cli import outputs
    from stackmort.cli.terminal import notice, showing_progress
    from stackmort.core.fit import check_forecast_size

    require_integer("seed", args.seed, minimum=0)
    ensemble = _ensemble(args)
    data = _select(inputs.load(args), args)
    check_forecast_size(args.horizon, args.draws, data.ages.size)
    ensemble.check(data)
    require_writable(args.out, outputs.FILES)

    for note in data.notes:
        notice(note)
    with showing_progress():
        fit = ensemble.fit(data, seed=args.seed)
    options = {"horizon": args.horizon, "draws": args.draws, "seed": args.seed, "jump_off": args.jump_off}
    with outputs.rescuing(fit, options, args.out):
        forecast = fit.forecast(**options)
        written = outputs.write_outputs(forecast, args.out)
    _print_fit(fit)
    outputs.print_life_expectancy(forecast)
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _ensemble(args: argparse.Namespace) -> "Ensemble":
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.catalogue import recommended

    members: Any
    if args.models:
        members = modelling.members(args.models, args)
        ensemble = Ensemble(members)
    else:
        ensemble = recommended()
        members = modelling.configure(list(ensemble.named_members.values()), args)
    if len(members) == 1 and not (modelling.validation(args, None) or args.weighting):
        return Ensemble(members, weighting="equal", validation=None)
    return replace(
        ensemble,
        members=members,
        weighting=args.weighting or ensemble.weighting,
        validation=modelling.validation(args, ensemble.validation),
    )


def _select(data: "MortalityData", args: argparse.Namespace) -> "MortalityData":
    from stackmort.cli.window import choose_window

    return choose_window(data, ages=args.ages, years=args.years, excluded=args.exclude_years)


def _print_fit(fit: "EnsembleFit") -> None:
    from stackmort.cli.terminal import print_table

    data, rule = fit.data, fit.model.weighting
    population = " ".join(filter(None, [data.name, data.sex])) or "Data"
    print(f"{population}, ages {data.ages[0]}-{data.ages[-1]}, fitted to {data.years[0]}-{data.years[-1]}\n")

    weights = fit.all_weights.drop(columns=rule).assign(weight=fit.weights)
    formats = dict.fromkeys(["weight", *weights], ".3f")
    title = f"Weights ({rule}), and those of the other rules"
    if fit.validation_density is not None:
        scores = fit.validation_scores
        weights = weights.assign(**{"log score": scores["log_score"], "s.e.": scores["standard_error"]})
        formats |= {"log score": ".3f", "s.e.": ".3f"}
        years = fit.validation_density["year"].values
        title += f"; log score on {years[0]}-{years[-1]}"
    print_table(title, weights, formats)

    worst = {"max_rhat": "max", "min_ess_bulk": "min", "divergences": "max", "ok": "all"}
    table = fit.member_diagnostics
    table = table.groupby("model", sort=False).agg(
        {name: how for name, how in worst.items() if name in table}
    )
    table = table.rename(columns={"max_rhat": "R-hat", "min_ess_bulk": "bulk ESS"})
    table["converged"] = table["ok"].map({True: "yes", False: "NO"})
    formats = {"converged": "", "R-hat": ".3f", "bulk ESS": ".0f", "divergences": ".0f"}
    print_table("Diagnostics, the worst of each model's fits", table, formats)

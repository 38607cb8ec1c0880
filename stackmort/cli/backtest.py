"""``stackmort backtest``: which models and weighting rules forecast these populations best."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, inputs, modelling, reference
from stackmort.errors import InputError, require_choice
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.core.model import MortalityModel
    from stackmort.data.mortality_data import MortalityData


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    group = parser.add_argument_group("backtest", "FILE may also be one folder of HMD files.")
    group.add_argument(
        "--origins",
        type=modelling.year_list,
        required=True,
        metavar="YEARS",
        help="the last year to fit for each forecast, such as 1998,2008 or 2000-2005",
    )
    group.add_argument(
        "--window",
        type=_window,
        default=30,
        metavar="N",
        help="years to fit, or 'expanding' for all (default 30)",
    )
    group.add_argument("--countries", metavar="CODES", help="from a folder, such as FRATNP,USA (default all)")
    group.add_argument(
        "--ages",
        type=inputs.span,
        metavar="FROM-TO",
        help="the only ages to use (default: score 50-90, and learn from the others too)",
    )
    group.add_argument("--years", type=inputs.span, metavar="FROM-TO", help="years to use (default all)")
    group.add_argument(
        "--models",
        type=choices.parse,
        default="lc,rh,apc,cbd,m6",
        metavar="NAMES",
        help="such as recommended,lc,lc:family=poisson (default lc,rh,apc,cbd,m6)",
    )
    group.add_argument(
        "--weighting",
        type=modelling.names,
        metavar="RULES",
        help="ensembles of those models, such as stacking,hierarchical,hierarchical:by=horizon+age, or "
        "'none' (default stacking)",
    )
    group.add_argument(
        "--baseline", metavar="NAME", help="the model or rule to compare with (default the first)"
    )
    group.add_argument("--workers", type=int, metavar="N", help="local processes (default one for each core)")
    group.add_argument("--cluster", metavar="ADDRESS", help="run on the Dask scheduler at this address")
    group.add_argument(
        "--out",
        type=expand,
        default=Path("stackmort-backtest"),
        metavar="DIR",
        help="folder for the results (default stackmort-backtest)",
    )
    group.add_argument(
        "--cache", type=expand, metavar="DIR", help="folder that keeps the fits (default OUT/cache)"
    )
    modelling.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from stackmort.cli import backtest_outputs as outputs
    from stackmort.cli.terminal import notice, notice_notes
    from stackmort.cli.window import usual_ages
    from stackmort.evaluation.backtest import backtest

    populations = _populations(args)
    ages = None if args.ages or args.relative_to else usual_ages(populations.values())
    models = _models(args, ages)
    if args.relative_to:
        from stackmort.catalogue.relative import Relative

        nation = reference.load_nation(args, {data.sex for data in populations.values()})
        models = {name: Relative(reference=nation, model=model) for name, model in models.items()}
    by_lower_case = {name.lower(): name for name in models}
    baseline = (args.baseline or next(iter(models))).lower()
    require_choice("--baseline", baseline, by_lower_case)
    require_writable(args.out, outputs.FILES)
    notice_notes(populations.values())
    result = backtest(
        models,
        populations,
        origins=args.origins,
        horizon=args.horizon,
        window=args.window,
        ages=ages,
        seed=args.seed,
        draws=args.draws,
        cache=args.cache or args.out / "cache",
        workers=args.workers,
        cluster=args.cluster,
    )
    if (result.scores["status"] == "failed").all():
        raise InputError(f"No forecast could be made. {result.problems['notes'].iloc[0]}")
    written = outputs.write_backtest(result, by_lower_case[baseline], args.out)
    outputs.print_backtest(result, by_lower_case[baseline])
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _window(text: str) -> int | None:
    if text != "expanding" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a number of years or 'expanding', but found {text!r}")
    return None if text == "expanding" else int(text)


def _models(args: argparse.Namespace, ages: tuple[int, int] | None) -> dict[str, "MortalityModel"]:
    from stackmort.averaging.ensemble import Ensemble

    members = modelling.members(args.models, args)
    rules = args.weighting or (["stacking"] if len(members) > 1 else ["none"])
    ensembles = {rule: Ensemble(members, weighting=rule, ages=ages) for rule in rules if rule != "none"}
    for choice in args.models:
        if choice.name == choices.RECOMMENDED:
            ensembles[choice.name + choice.variant] = modelling.recommended(choice, args, ages)
    return members | {
        name: replace(ensemble, validation=modelling.validation(args, ensemble.validation))
        for name, ensemble in ensembles.items()
    }


def _populations(args: argparse.Namespace) -> dict[Any, "MortalityData"]:
    from stackmort.cli.window import choose_window
    from stackmort.reading import read_panel

    populations: Mapping[Any, MortalityData]
    if len(args.files) == 1 and expand(args.files[0]).is_dir():
        countries = [code.strip() for code in args.countries.split(",")] if args.countries else None
        sexes = ("male", "female") if not args.sex or inputs.wants_both(args) else args.sex
        populations = read_panel(args.files[0], country=countries, sex=sexes, check=not args.no_check)
    elif args.countries:
        raise InputError("--countries chooses from a folder of HMD files. Give one folder, or leave it out.")
    elif inputs.wants_both(args):
        populations = inputs.load_sexes(args)
    else:
        data = inputs.load(args)
        populations = {data.name or "data": data}
    window = {"ages": args.ages, "years": args.years or slice(None), "excluded": args.exclude_years}
    return {
        key: choose_window(data, **window, is_scheme=bool(args.relative_to))
        for key, data in populations.items()
    }

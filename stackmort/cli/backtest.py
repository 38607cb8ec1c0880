"""``stackmort backtest``: which models and weighting rules forecast these populations best."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, inputs, modelling
from stackmort.errors import InputError, require_choice
from stackmort.files import expand, require_writable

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
    group.add_argument("--ages", type=inputs.span, metavar="FROM-TO", help="ages to use (default 50-90)")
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
        help="ensembles of those models, such as stacking,equal, or 'none' (default stacking)",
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
    from stackmort.cli.outputs import BACKTEST_FILES, write_backtest
    from stackmort.cli.terminal import notice, print_table, showing_progress
    from stackmort.evaluation.backtest import backtest

    models = _models(args)
    by_lower_case = {name.lower(): name for name in models}
    baseline = (args.baseline or next(iter(models))).lower()
    require_choice("--baseline", baseline, by_lower_case)
    populations = _populations(args)
    require_writable(args.out, BACKTEST_FILES)
    for note in dict.fromkeys(note for data in populations.values() for note in data.notes):
        notice(note)
    with showing_progress():
        result = backtest(
            models,
            populations,
            origins=args.origins,
            horizon=args.horizon,
            window=args.window,
            seed=args.seed,
            draws=args.draws,
            cache=args.cache or args.out / "cache",
            workers=args.workers,
            cluster=args.cluster,
        )
    if (result.scores["status"] == "failed").all():
        raise InputError(f"No forecast could be made. {result.problems['notes'].iloc[0]}")
    summary = result.summary(by_lower_case[baseline])
    written = write_backtest(result, by_lower_case[baseline], args.out)
    figures = ("crps_ratio", "crps_ratio_low", "crps_ratio_high", "log_score", "cover80", "cover95")
    formats = {"cases": "d", "wins": "d", **dict.fromkeys(figures, ".3f"), "unconverged": "d", "failed": "d"}
    title = f"CRPS against {by_lower_case[baseline]}, with a 95% interval over {summary.attrs['resample']}s"
    shorter = {"crps_ratio_low": "low", "crps_ratio_high": "high"}
    print_table(title, summary.rename(columns=shorter), {shorter.get(k, k): v for k, v in formats.items()})
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _window(text: str) -> int | None:
    if text != "expanding" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a number of years or 'expanding', but found {text!r}")
    return None if text == "expanding" else int(text)


def _models(args: argparse.Namespace) -> dict[str, "MortalityModel"]:
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.catalogue import recommended

    models = members = modelling.members(
        [one for one in args.models if one.name != choices.RECOMMENDED], args
    )
    rules = args.weighting or (["stacking"] if len(members) > 1 else ["none"])
    ensembles = {rule: Ensemble(members, weighting=rule) for rule in rules if rule != "none"}
    if any(one.name == choices.RECOMMENDED for one in args.models):
        ensembles["recommended"] = recommended()
    return models | {
        name: replace(each, validation=modelling.validation(args, each.validation))
        for name, each in ensembles.items()
    }


def _populations(args: argparse.Namespace) -> dict[Any, "MortalityData"]:
    from stackmort.cli.window import choose_window
    from stackmort.data.panel import read_panel

    found: dict[Any, MortalityData]
    if len(args.files) == 1 and expand(args.files[0]).is_dir():
        countries = [code.strip() for code in args.countries.split(",")] if args.countries else None
        found = dict(read_panel(args.files[0], country=countries, **({"sex": args.sex} if args.sex else {})))
    elif args.countries:
        raise InputError("--countries chooses from a folder of HMD files. Give one folder, or leave it out.")
    else:
        data = inputs.load(args)
        found = {data.name or "data": data}
    years = args.years or slice(None)
    return {
        key: choose_window(data, ages=args.ages, years=years, excluded=args.exclude_years)
        for key, data in found.items()
    }

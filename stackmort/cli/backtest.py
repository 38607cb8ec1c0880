"""``stackmort backtest``: which models and weighting rules forecast these populations best."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stackmort.cli import choices, inputs, modelling
from stackmort.errors import InputError, require_choice
from stackmort.runtime.files import expand, require_writable

if TYPE_CHECKING:
    from stackmort.core.model import MortalityModel
    from stackmort.data.mortality_data import MortalityData
    from stackmort.data.panel import Panel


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
    from stackmort.catalogue.window import populations_of
    from stackmort.cli import backtest_outputs as outputs
    from stackmort.cli.terminal import notice, notice_notes
    from stackmort.evaluation.backtest import backtest
    from stackmort.reporting.report import BACKTEST_FILES, write_results

    data = _data(args)
    models = {name: modelling.related(model, args, data) for name, model in _models(args).items()}
    by_lower_case = {name.lower(): name for name in models}
    baseline = (args.baseline or next(iter(models))).lower()
    require_choice("--baseline", baseline, by_lower_case)
    require_writable(args.out, BACKTEST_FILES)
    names = ("origins", "horizon", "window", "years", "exclude_years", "seed", "draws", "workers", "cluster")
    options = {name: getattr(args, name) for name in names}
    result = backtest(
        models, data, ages=None if args.ages else "usual", cache=args.cache or args.out / "cache", **options
    )
    written = write_results(result, args.out, baseline=by_lower_case[baseline])
    notice_notes(populations_of(data))
    outputs.print_backtest(result, by_lower_case[baseline])
    notice(f"Wrote {', '.join(path.name for path in written)} in {args.out}")


def _window(text: str) -> int | None:
    if text != "expanding" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a number of years or 'expanding', but found {text!r}")
    return None if text == "expanding" else int(text)


def _models(args: argparse.Namespace) -> dict[str, "MortalityModel"]:
    from stackmort.averaging.ensemble import Ensemble

    members, ensembles = modelling.chosen(args)
    rules = args.weighting or (["stacking"] if len(members) > 1 else ["none"])
    ensembles = {rule: Ensemble(members, weighting=rule) for rule in rules if rule != "none"} | ensembles
    return members | {name: modelling.validated(ensemble, args) for name, ensemble in ensembles.items()}


def _data(args: argparse.Namespace) -> "MortalityData | Panel":
    from stackmort.reading import read_panel

    if len(args.files) == 1 and expand(args.files[0]).is_dir():
        countries = [code.strip() for code in args.countries.split(",")] if args.countries else None
        sexes = ("male", "female") if not args.sex or inputs.wants_both(args) else args.sex
        return read_panel(args.files[0], country=countries, sex=sexes, check=not args.no_check).sel(
            age=args.ages
        )
    if args.countries:
        raise InputError("--countries chooses from a folder of HMD files. Give one folder, or leave it out.")
    return modelling.load(args).sel(age=args.ages)

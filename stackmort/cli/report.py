"""``stackmort report``: the HTML report of a saved fit."""

import argparse
from pathlib import Path

from stackmort.errors import InputError
from stackmort.runtime.files import expand, require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort report``."""
    parser.add_argument(
        "fit", type=expand, metavar="FIT", help="a saved fit, such as stackmort-output/fit.nc"
    )
    parser.add_argument(
        "--out",
        type=expand,
        metavar="PATH",
        help="an .html file, or a folder (default report.html beside FIT)",
    )
    group = parser.add_argument_group(
        "forecast", "By default these are as in the stackmort forecast run that wrote FIT, if one did."
    )
    group.add_argument("--horizon", type=int, metavar="N", help="years to forecast (otherwise 10)")
    group.add_argument("--draws", type=int, metavar="N", help="futures to draw (otherwise 4000)")
    group.add_argument("--seed", type=int, metavar="N", help="fixes the draws (otherwise the fit's own)")
    group.add_argument(
        "--jump-off",
        choices=("fitted", "observed"),
        help="the rates that the forecast starts from (otherwise fitted)",
    )


def run(args: argparse.Namespace) -> None:
    """Forecast from the saved fit, with no refit, write the report and print its path."""
    import stackmort.api  # noqa: F401  A fit loads only once the classes that it names are defined.
    from stackmort.cli.terminal import notice
    from stackmort.core.saved import load_forecast
    from stackmort.reporting.report import write_report

    source = args.fit / "fit.nc" if args.fit.is_dir() else args.fit
    target = _target(args.out or source.parent)
    require_writable(target.parent, [target.name])
    forecast = load_forecast(
        source, horizon=args.horizon, draws=args.draws, seed=args.seed, jump_off=args.jump_off
    )
    for problem in forecast.fit.diagnostics.problems:
        notice(f"Warning: a fit did not converge. {problem}")
    print(write_report(forecast, target))


def _target(out: Path) -> Path:
    if out.is_dir():
        return out / "report.html"
    if out.suffix.lower() in (".html", ".htm"):
        return out
    if out.exists() or out.suffix[1:].isalpha():
        raise InputError(
            f"--out is {out}, and the report is HTML. Give a name that ends in .html, or a folder."
        )
    return out / "report.html"

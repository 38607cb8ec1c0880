"""``stackmort report``: the HTML report of a saved fit."""

import argparse
from pathlib import Path

from stackmort.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``stackmort report``."""
    parser.add_argument("fit", type=Path, metavar="FIT", help="a saved fit, such as stackmort-output/fit.nc")
    parser.add_argument(
        "--out", type=Path, metavar="PATH", help="an .html file, or a folder (default report.html beside FIT)"
    )
    parser.add_argument("--horizon", type=int, default=10, metavar="N", help="years to forecast (default 10)")
    parser.add_argument("--draws", type=int, default=4000, metavar="N", help="futures to draw (default 4000)")
    parser.add_argument("--seed", type=int, metavar="N", help="fixes the draws (default the fit's own)")
    parser.add_argument(
        "--jump-off",
        choices=("fitted", "observed"),
        default="fitted",
        help="the rates that the forecast starts from (default fitted)",
    )


def run(args: argparse.Namespace) -> None:
    """Forecast from the saved fit, with no refit, write the report and print its path."""
    from stackmort.cli.terminal import notice
    from stackmort.core.fit import load
    from stackmort.reporting.report import write_report

    source = args.fit / "fit.nc" if args.fit.is_dir() else args.fit
    target = _target(args.out or source.parent)
    fit = load(source)
    forecast = fit.forecast(args.horizon, draws=args.draws, seed=args.seed, jump_off=args.jump_off)
    for problem in fit.diagnostics.problems:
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

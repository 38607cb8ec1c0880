"""Other populations to learn from: ``--reference FOLDER``, and a scheme's nation, ``--relative-to FILE``."""

import argparse
from typing import TYPE_CHECKING

from stackmort.cli import inputs
from stackmort.errors import InputError
from stackmort.runtime.files import expand

if TYPE_CHECKING:
    from stackmort.data.mortality_data import MortalityData
    from stackmort.data.panel import Panel


def add_arguments(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--relative-to",
        action="append",
        metavar="FILE",
        help="the nation's data, to forecast a scheme or region as a ratio to it; repeatable",
    )
    group.add_argument(
        "--reference",
        type=expand,
        metavar="FOLDER",
        help="HMD files of other populations, for deeplc, acf and cae to learn from",
    )


def load_panel(args: argparse.Namespace) -> "Panel":
    """Both sexes of every country in the folder, without the years of --exclude-years."""
    from stackmort.cli.window import without_years
    from stackmort.data.panel import Panel
    from stackmort.reading import read_panel

    panel = read_panel(args.reference, check=not args.no_check)
    kept = {key: without_years(data, args.exclude_years) for key, data in panel.items()}
    return Panel(kept, regions=panel.regions)


def load_nation(args: argparse.Namespace, sexes: set[str | None]) -> "MortalityData | Panel":
    """The nation for a scheme of these sexes, without the years after --years or in --exclude-years."""
    from stackmort.cli.terminal import notice_notes
    from stackmort.cli.window import without_years
    from stackmort.data.panel import Panel

    last = args.years.stop if args.years else None

    def allowed(data: "MortalityData") -> "MortalityData":
        if last is not None and last < data.years[0]:
            raise InputError(
                f"--years ends in {last}, and the data of --relative-to start in {data.years[0]}. Give "
                "earlier data, or later years."
            )
        return without_years(data.sel(year=slice(None, last)), args.exclude_years)

    nation = inputs.load_nation(args, "both" if len(sexes) > 1 else next(iter(sexes)))
    notice_notes(nation.values() if isinstance(nation, Panel) else [nation], "--relative-to: ")
    if isinstance(nation, Panel):
        return Panel({key: allowed(data) for key, data in nation.items()})
    return allowed(nation)

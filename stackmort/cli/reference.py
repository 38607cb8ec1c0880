"""``--reference FOLDER``: other populations for the models that can learn from them."""

import argparse
from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from stackmort.errors import InputError
from stackmort.files import expand

if TYPE_CHECKING:
    from stackmort.core.model import MortalityModel
    from stackmort.data.panel import Panel


def add_argument(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--reference",
        type=expand,
        metavar="FOLDER",
        help="HMD files of other populations, for deeplc, acf and cae to learn from",
    )


def load(args: argparse.Namespace) -> "Panel | None":
    """Both sexes of every country in the folder, without the years of --exclude-years."""
    from stackmort.data.panel import Panel, read_panel

    if args.reference is None:
        return None
    panel, excluded = read_panel(args.reference, check=not args.no_check), args.exclude_years or []
    kept = {
        key: data.exclude_years(year for year in excluded if year in data.years)
        for key, data in panel.items()
    }
    return Panel(kept, regions=panel.regions)


def give(models: list["MortalityModel"], args: argparse.Namespace) -> list["MortalityModel"]:
    """The models, with the reference in those that take one."""
    if args.reference is None:
        return models
    if not any(map(_takes_reference, models)):
        raise InputError(
            "None of these models uses a reference. Add deeplc, acf or cae to --models, or leave "
            "--reference out."
        )
    panel = load(args)
    given: list[Any] = list(models)
    return [replace(model, reference=panel) if _takes_reference(model) else model for model in given]


def _takes_reference(model: object) -> bool:
    return is_dataclass(model) and "reference" in {field.name for field in fields(model)}

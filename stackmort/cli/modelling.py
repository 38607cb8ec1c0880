"""The arguments that choose models and their validation, shared by ``forecast`` and ``backtest``."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, reference
from stackmort.cli.choices import Choice
from stackmort.errors import InputError

if TYPE_CHECKING:
    from stackmort.averaging.validation import LeaveFutureOut
    from stackmort.core.model import MortalityModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--validation-years", type=int, metavar="N", help="years held out to find the weights (default 10)"
    )
    group.add_argument(
        "--validation-origins",
        type=int,
        metavar="N",
        help="forecasts made within those years (default 1 with --models)",
    )
    group.add_argument(
        "--family",
        choices=("negative_binomial", "poisson"),
        help="the likelihood, for models that offer a choice",
    )
    group.add_argument(
        "--engine", choices=("embedded", "cmdstan"), help="the sampler of the Stan models (default embedded)"
    )
    reference.add_argument(group)
    group.add_argument(
        "--exclude-years",
        type=year_list,
        metavar="YEARS",
        help="years that no model or validation may use, such as 2020-2022",
    )
    group.add_argument("--horizon", type=int, default=10, metavar="N", help="years to forecast (default 10)")
    group.add_argument("--draws", type=int, default=4000, metavar="N", help="futures to draw (default 4000)")
    group.add_argument("--seed", type=int, default=1, metavar="N", help="fixes the result (default 1)")


def year_list(text: str) -> list[int]:
    """Read years such as ``1918,2020-2022``."""
    years: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?", part)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise argparse.ArgumentTypeError(
                f"expected years such as 2020-2022 or 1998,2008, but found {text!r}"
            )
        years += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return sorted(set(years))


def names(text: str) -> list[str]:
    """Read a list such as ``lc,apc``."""
    parts = [part.strip().lower() for part in text.split(",") if part.strip()]
    if not parts or len(set(parts)) < len(parts):
        raise argparse.ArgumentTypeError(f"expected different names between commas, but found {text!r}")
    return parts


def members(chosen: Sequence[Choice], args: argparse.Namespace) -> dict[str, "MortalityModel"]:
    """The chosen models by name. An option of one model overrides a flag that is for all."""
    models = configure([choice.plain() for choice in chosen], args)
    return choices.labelled(chosen, [c.applied_to(model) for c, model in zip(chosen, models, strict=True)])


def configure(models: list["MortalityModel"], args: argparse.Namespace) -> list["MortalityModel"]:
    """Give --family, --engine and --reference to the models that take them."""
    for option in ("family", "engine"):
        if (value := getattr(args, option)) is None:
            continue
        takes = [
            is_dataclass(model) and option in {field.name for field in fields(model)} for model in models
        ]
        if not any(takes):
            raise InputError(f"None of these models has a choice of {option}. Leave --{option} out.")
        pairs: list[tuple[Any, bool]] = list(zip(models, takes, strict=True))
        models = [replace(model, **{option: value}) if it else model for model, it in pairs]
    return reference.give(models, args)


def validation(args: argparse.Namespace, default: "LeaveFutureOut | None") -> "LeaveFutureOut | None":
    """An ensemble's own validation, changed as the arguments ask."""
    from stackmort.averaging.validation import LeaveFutureOut

    years, origins = args.validation_years, args.validation_origins
    if years is None and origins is None:
        return default
    default = default or LeaveFutureOut()
    if years is None:
        return replace(default, origins=origins)
    return LeaveFutureOut(years, min(default.origins, years) if origins is None else origins)

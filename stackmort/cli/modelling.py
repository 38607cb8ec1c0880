"""The arguments that choose models and their validation, shared by ``forecast`` and ``backtest``."""

import argparse
import re
import warnings
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, reference
from stackmort.cli.choices import Choice
from stackmort.errors import InputError, StackmortWarning

if TYPE_CHECKING:
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.averaging.validation import LeaveFutureOut
    from stackmort.core.model import MortalityModel

_ASSUMPTIONS = ("long_term_improvement", "shock_half_life")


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
    group.add_argument(
        "--long-term-improvement",
        type=choices.rate,
        metavar="RATE",
        help="the yearly fall in death rates to tend to, such as 1.5%% (default: the models' own)",
    )
    group.add_argument(
        "--shock-half-life",
        type=float,
        metavar="YEARS",
        help="how fast excess deaths fade; 0 if nothing lasts (default: uncertain)",
    )
    reference.add_arguments(group)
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
    """Read a list such as ``stacking,equal``."""
    parts = [part.strip().lower() for part in text.split(",") if part.strip()]
    if not parts or len(set(parts)) < len(parts):
        raise argparse.ArgumentTypeError(f"expected different names between commas, but found {text!r}")
    return parts


def members(chosen: Sequence[Choice], args: argparse.Namespace) -> dict[str, "MortalityModel"]:
    """The chosen models by name. An option of one model overrides a flag that is for all."""
    plain = [choice for choice in chosen if choice.name != choices.RECOMMENDED]
    models = _with_flags([choice.plain() for choice in plain], args, len(plain) < len(chosen))
    return choices.labelled(plain, [c.applied_to(model) for c, model in zip(plain, models, strict=True)])


def recommended(choice: Choice, args: argparse.Namespace, ages: tuple[int, int] | None) -> "Ensemble":
    """The recommended ensemble, under the assumptions that the arguments make."""
    from stackmort.catalogue import default

    assumptions = {option: getattr(args, option) for option in _ASSUMPTIONS}
    return default.recommended(ages=ages, **assumptions | choice.arguments_of(default.recommended))


def with_flags(ensemble: "Ensemble", args: argparse.Namespace) -> "Ensemble":
    """The recommended ensemble with --family and --engine in its members."""
    flags = argparse.Namespace(**vars(args) | dict.fromkeys(_ASSUMPTIONS))
    return replace(ensemble, members=_with_flags(list(ensemble.named_members.values()), flags, False))


def _with_flags(models: list[Any], args: argparse.Namespace, has_recommended: bool) -> list[Any]:
    """Give each flag to the models that have such an option."""
    for option in ("family", "engine", *_ASSUMPTIONS, "reference"):
        if (value := getattr(args, option)) is None:
            continue
        flag, others = f"--{option.replace('_', '-')}", [m for m in models if not _has(m, option)]
        if len(others) == len(models) and not (has_recommended and option in _ASSUMPTIONS):
            from stackmort.catalogue import MODELS

            takers = ", ".join(name for name, model in MODELS.items() if _has(model, option))
            raise InputError(f"None of these models takes {flag}; {takers} would. Leave {flag} out.")
        if others and option in _ASSUMPTIONS:
            unmoved = ", ".join(dict.fromkeys(model.name for model in others))
            warnings.warn(f"{flag} does not reach {unmoved}.", StackmortWarning, stacklevel=1)
        value = reference.load_panel(args) if option == "reference" else value
        models = [replace(model, **{option: value}) if _has(model, option) else model for model in models]
    return models


def _has(model: Any, option: str) -> bool:
    return is_dataclass(model) and option in {field.name for field in fields(model)}


def validation(args: argparse.Namespace, default: "LeaveFutureOut | None") -> "LeaveFutureOut | None":
    """An ensemble's own validation, changed as the arguments ask."""
    from stackmort.averaging.validation import LeaveFutureOut

    years, origins = args.validation_years, args.validation_origins
    if years is None and origins is None:
        return default
    default = default or LeaveFutureOut()
    if years is None:
        return replace(default, origins=origins)
    origins = min(default.origins, years) if origins is None else origins
    return replace(default, years=years, origins=origins, shorten=False)

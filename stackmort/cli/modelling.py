"""The arguments that choose models and their validation, shared by ``forecast`` and ``backtest``."""

import argparse
import re
import warnings
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from stackmort.cli import choices, inputs
from stackmort.cli.choices import Choice
from stackmort.errors import InputError, StackmortWarning

if TYPE_CHECKING:
    from stackmort.averaging.ensemble import Ensemble
    from stackmort.core.model import MortalityModel
    from stackmort.data.mortality_data import MortalityData
    from stackmort.data.panel import Panel

_RELATIVE = "relative"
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
    group.add_argument(
        "--keep-shocks",
        action="store_true",
        help="fit years such as the pandemic's like any others, as the papers do",
    )
    group.add_argument(
        "--relative-to",
        action="append",
        metavar="FILE",
        help="the nation's data, to forecast a scheme or region as a ratio to it; repeatable",
    )
    group.add_argument(
        "--reference",
        metavar="FOLDER",
        help="HMD files of other populations, for deeplc, acf and cae to learn from",
    )
    group.add_argument(
        "--exclude-years",
        type=year_list,
        default=(),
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


def load(args: argparse.Namespace) -> "MortalityData | Panel":
    """The population, its two sexes, or for ``--models relative`` its regions."""
    if _wants_regions(args):
        return inputs.load_regions(args)
    return inputs.load_sexes(args) if inputs.wants_both(args) else inputs.load(args)


def chosen(args: argparse.Namespace) -> tuple[dict[str, "MortalityModel"], dict[str, "Ensemble"]]:
    """The single models of --models by name, and its recommended ensembles. An option overrides a flag."""
    from stackmort.catalogue.default import recommended

    listed = [choice for choice in args.models if choice.name != _RELATIVE] or choices.parse(
        choices.RECOMMENDED
    )
    plain = [choice for choice in listed if choice.name != choices.RECOMMENDED]
    assumptions = {option: getattr(args, option) for option in _ASSUMPTIONS}
    ensembles = {
        choice.name + choice.variant: recommended(**assumptions | choice.arguments_of(recommended))
        for choice in listed
        if choice not in plain
    }
    models = _with_flags([choice.plain() for choice in plain], args, bool(ensembles))
    models = [replace(model, exclude_shocks=False) if args.keep_shocks else model for model in models]
    return choices.labelled(plain, list(map(Choice.applied_to, plain, models))), ensembles


def validated(ensemble: "Ensemble", args: argparse.Namespace) -> "Ensemble":
    """The ensemble, with its validation and its treatment of shocks changed as the arguments ask."""
    from stackmort.averaging.validation import LeaveFutureOut

    years = args.validation_years
    origins = args.validation_origins
    validation = ensemble.validation or LeaveFutureOut()
    if years is not None:
        validation = replace(
            validation, years=years, origins=min(validation.origins, max(years, 1)), shorten=False
        )
    if origins is not None:
        validation = replace(validation, origins=origins)
    return replace(
        ensemble, validation=validation, exclude_shocks=ensemble.exclude_shocks and not args.keep_shocks
    )


def related(
    model: "MortalityModel", args: argparse.Namespace, data: "MortalityData | Panel"
) -> "MortalityModel":
    """The model, or `Relative` on it: to the nation of --relative-to, or to the total of the regions."""
    from stackmort.catalogue.relative import Relative
    from stackmort.catalogue.window import populations_of
    from stackmort.cli.terminal import notice_notes

    if not (args.relative_to or _wants_regions(args)):
        return model
    if args.relative_to and "nation" not in args:  # It is read once, for all the models of a backtest.
        sexes = {population.sex for population in populations_of(data)}
        args.nation = inputs.load_nation(args, "both" if len(sexes) > 1 else sexes.pop())
        notice_notes(populations_of(args.nation), "--relative-to: ")
    return Relative(getattr(args, "nation", None), model, exclude_shocks=not args.keep_shocks)


def _wants_regions(args: argparse.Namespace) -> bool:
    return any(choice.name == _RELATIVE for choice in args.models)


def _with_flags(models: list[Any], args: argparse.Namespace, has_recommended: bool) -> list[Any]:
    """Give each flag to the models that have such an option."""
    from stackmort.catalogue import MODELS
    from stackmort.catalogue.window import without_years
    from stackmort.reading import read_panel

    for option in ("family", "engine", *_ASSUMPTIONS, "reference"):
        if (value := getattr(args, option)) is None:
            continue
        flag = f"--{option.replace('_', '-')}"
        others = [m for m in models if not _has(m, option)]
        if len(others) == len(models) and not (has_recommended and option in _ASSUMPTIONS):
            takers = ", ".join(name for name, model in MODELS.items() if _has(model, option))
            raise InputError(f"None of these models takes {flag}; {takers} would. Leave {flag} out.")
        if others and option in _ASSUMPTIONS:
            unmoved = ", ".join(dict.fromkeys(model.name for model in others))
            warnings.warn(f"{flag} does not reach {unmoved}.", StackmortWarning, stacklevel=1)
        if option == "reference":
            value = without_years(read_panel(value, check=not args.no_check), args.exclude_years)
        models = [replace(model, **{option: value}) if _has(model, option) else model for model in models]
    return models


def _has(model: Any, option: str) -> bool:
    return option in {field.name for field in fields(model)}

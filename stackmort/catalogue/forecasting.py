"""From data to a forecast in one call, with every choice that ``stackmort forecast`` makes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from stackmort.averaging.ensemble import Ensemble
from stackmort.catalogue import MODELS, PUBLISHED
from stackmort.catalogue.default import recommended
from stackmort.catalogue.relative import Relative
from stackmort.catalogue.window import choose_window, for_each, populations_of, usual_ages, without_years
from stackmort.core.fit import check_forecast
from stackmort.core.fitting import require_data
from stackmort.core.forecast import JumpOff
from stackmort.core.model import MortalityModel, Purpose
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError

Span = slice | tuple[int | None, int | None] | None


def published() -> list[MortalityModel]:
    """LC, RH, APC, CBD, M6, StateSpace and VAELC: the models to stack a new one with."""
    return [MODELS[name]() for name in PUBLISHED]


def forecast(
    data: MortalityData | Panel,
    models: MortalityModel | Sequence[MortalityModel] | Mapping[str, MortalityModel] | None = None,
    *,
    ages: Span = None,
    years: Span = None,
    exclude_years: Iterable[int] = (),
    horizon: int = 10,
    draws: int = 4000,
    seed: int = 1,
    jump_off: JumpOff = "fitted",
) -> Any:
    """Choose the ages and years, fit, and forecast, just as the command ``stackmort forecast`` does.

    It returns a `Forecast`, or a `PanelForecast` for a `Panel`. The notes of its ``fit.data`` say what was
    chosen. To make every choice yourself, use ``model.fit(data).forecast()``.

    Parameters
    ----------
    models
        One model, or several to stack. By default `recommended`.
    ages
        The first and the last of the only ages to use. By default 50-90 are forecast, and a model that can
        learn from other ages does. A scheme is forecast at all its ages, and so is a table that has fewer
        than 20 of the ages 50-90.
    years
        The first and the last year to fit. By default the last 30.
    exclude_years
        Years that nothing may use. The reference of `Relative` loses these too, and those after `years`.
    horizon, draws, seed, jump_off
        As for `Fit.forecast`. The seed is also the fit's.
    """
    model = _as_model(recommended() if models is None else models)
    for population in populations_of(data):
        require_data(population)
    excluded, is_scheme = list(exclude_years), isinstance(model, Relative)
    data = choose_window(
        data, as_slice("ages", ages), as_slice("years", years), excluded, is_scheme=is_scheme
    )
    model = with_allowed_years(model, years, excluded)
    usual = None if ages or is_scheme else usual_ages(data)
    model = model.adapted_to(Purpose(ages=usual))
    widest = max(one.sel(age=usual and slice(*usual)).ages.size for one in populations_of(data))
    check_forecast(horizon, draws, widest, seed, jump_off)
    if isinstance(data, Panel) and (not isinstance(model, Relative) or model.reference is not None):
        for population in data.values():  # A fit would go on without one that does not suit the model.
            model.check(population)
    return model.fit(data, seed=seed).forecast(horizon, draws=draws, jump_off=jump_off)


def with_allowed_years(model: MortalityModel, years: Span, excluded: list[int]) -> MortalityModel:
    """The model, where any nation in it lacks the excluded years and those after `years`."""
    if not isinstance(model, Relative) or model.reference is None:
        return model
    last = (as_slice("years", years) or slice(None)).stop
    return replace(
        model, reference=without_years(for_each(model.reference, lambda one: _up_to(one, last)), excluded)
    )


def _as_model(models: Any) -> MortalityModel:
    """A wrapper of the models, since that can forecast fewer ages than it is given."""
    if isinstance(models, MortalityModel):
        return models if models.is_wrapper else _as_model([models])
    stacked = Ensemble(models)
    return stacked if len(models) > 1 else replace(stacked, weighting="equal", validation=None)


def as_slice(name: str, span: Span) -> slice | None:
    """A first and a last age or year, as `MortalityData.sel` takes them."""
    if span is None or isinstance(span, slice):
        return span
    if not isinstance(span, tuple | list) or len(span) != 2:
        raise InputError(f"{name} is {span!r}. Give the first and the last, as a pair.")
    return slice(*span)


def _up_to(nation: MortalityData, last: int | None) -> MortalityData:
    if last is not None and last < nation.years[0]:
        raise InputError(
            f"The years end in {last}, and the nation's data start in {nation.years[0]}. Give earlier data, "
            "or later years."
        )
    return nation.sel(year=slice(None, last))

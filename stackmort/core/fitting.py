"""What happens around every model's `estimate`: screening the data, a backtest's cache, and the warnings."""

import contextvars
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from stackmort.core.fit import Fit
from stackmort.core.options import is_thread_safe, turn_of
from stackmort.core.panel_fit import PanelFit, with_tied_sexes
from stackmort.core.screening import Screened, screen, with_every_age
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.runtime.parallel import available_cores, limit_cores, map_cores, serial_blas

Prepared = TypeVar("Prepared")
#: Given a model, its data, the seed and the way to fit them, it returns the fit.
Cache = Callable[[Any, MortalityData, int, Callable[[], Fit]], Fit]
_cache: contextvars.ContextVar[Cache | None] = contextvars.ContextVar("cache", default=None)


def fit_quietly(model: Any, data: MortalityData, seed: int) -> Fit:
    """Screen, check and fit one population, with no warnings."""
    require_data(data)
    screened = _screen_for(model, data)
    return _told(_estimate(model, screened.calm, seed), screened)


def fit_panel_quietly(model: Any, panel: Panel, seed: int) -> PanelFit:
    """Screen and fit the populations of a panel, and tie the sexes, with no warnings."""
    screened = {key: _screen_for(model, data) for key, data in panel.items()}
    calm = Panel({key: one.calm for key, one in screened.items()}, regions=panel.regions)
    with serial_blas, turn_of(model):
        fits = model.estimate_panel(calm, seed)
        told = {key: _told(fit, screened[key]) for key, fit in fits.items()}
        return with_tied_sexes(fits.with_fits(told))


def estimate_each(models: Mapping[Key, Any], panel: Panel, seed: int, name: str) -> PanelFit:
    """Fit each population of a screened panel with its model, as it would be alone."""
    suited, left_out = suitable(panel, name, lambda key, data: models[key].check(data))
    cores = available_cores()

    def estimate(key: Key) -> Fit:
        with limit_cores(cores):
            return _estimate(models[key], panel[key], seed)

    # While a user's model is fitted, no other population may be: nobody knows what it touches.
    with limit_cores(cores if is_thread_safe(models) else 1):
        return PanelFit(dict(zip(suited, map_cores(estimate, suited), strict=True)), left_out)


@contextmanager
def caching(cache: Cache) -> Iterator[None]:
    """Have every fit inside the block go through the `cache`, but for those of wrappers."""
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


def suitable(
    panel: Panel, model: str, prepare: Callable[[Key, MortalityData], Prepared]
) -> tuple[dict[Key, Prepared], dict[Key, str]]:
    """What `prepare` gives for each population that suits a model, and why each of the others does not."""
    suited, left_out = {}, {}
    for key, data in panel.items():
        try:
            suited[key] = prepare(key, data)
        except UnsuitableDataError as error:
            left_out[key] = str(error)
    if not suited:
        key, reason = next(iter(left_out.items()))
        raise UnsuitableDataError(f"{model} suits no population of the panel. {' '.join(key)}: {reason}")
    return suited, left_out


def require_data(data: object) -> None:
    """Refuse anything but `MortalityData`."""
    if not isinstance(data, MortalityData):
        raise InputError(
            f"Expected MortalityData, but got {type(data).__name__}. Make it with stackmort.read(...) or "
            "stackmort.MortalityData(deaths, exposure)."
        )


def _screen_for(model: Any, data: MortalityData) -> Screened:
    # A wrapper's parts are screened in their turn, and some models find shocks themselves.
    return screen(data, shocks=model.exclude_shocks and not (model.is_wrapper or model.finds_shocks))


def _estimate(model: Any, data: MortalityData, seed: int) -> Fit:
    data, notes = (data, ()) if model.fills_ages else with_every_age(data)
    model.check(data)
    estimate, cache = partial(model.estimate, data, seed), _cache.get()
    with serial_blas, turn_of(model):
        fit = cache(model, data, seed, estimate) if cache and not model.is_wrapper else estimate()
    return _told(fit, Screened(data, None, notes))


def _told(fit: Fit, screened: Screened) -> Fit:
    """The fit, knowing what was kept from it."""
    if not screened.notes:
        return fit
    notes = tuple(dict.fromkeys(screened.notes + fit.diagnostics.notes))
    fit = replace(fit, diagnostics=replace(fit.diagnostics, notes=notes))
    if screened.excess is None or screened.with_shocks is None:
        return fit
    ages = fit.data.ages.tolist()
    return replace(fit, excess=screened.excess.sel(age=ages), with_shocks=screened.with_shocks.sel(age=ages))

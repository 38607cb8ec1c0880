"""The members' forecasts as the mixture uses them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.anchor import Anchor
from stackmort.core.fit import Fit
from stackmort.core.forecast import JumpOff
from stackmort.core.marginals import Marginals, mixture_log_density
from stackmort.data.mortality_data import MortalityData

Mixture = list[tuple[float, Marginals]]
_OLDEST = 110  # a member's own improvements fade out between its last age and this one


@dataclass(frozen=True)
class Pool:
    """Each member's own forecast, at the ages of `data` and at any older ones that all of them have.

    The members were fitted to the same years, and may have learned from younger ages. Those that were
    `spared` the years of a shock get the fading excess of the member that found it.
    """

    fits: Mapping[str, Fit]
    data: MortalityData
    spared: bool = False

    @cached_property
    def all_data(self) -> MortalityData:
        last = min(self.drawn_by(name).all_data.ages[-1] for name in self.fits)
        if last == self.data.ages[-1]:
            return self.data
        widest = max((fit.all_data for fit in self.fits.values()), key=lambda data: data.ages[-1])
        return widest.sel(age=slice(self.data.ages[0], last))

    @property
    def shock_finder(self) -> Fit | None:
        return next((fit for fit in self.fits.values() if fit.model.finds_shocks), None)

    def drawn_by(self, name: str) -> Fit:
        """The fit whose rates and whose chance are behind a member's draws."""
        return self.fits[name]

    def draw_rates(
        self, chosen: NDArray[np.int64], horizon: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> Array:
        """Rates (draw, age, year), each draw from the member at the `chosen` position."""
        rates = np.empty((chosen.size, self.all_data.ages.size, horizon))
        streams = rng.spawn(len(self.fits))
        for position, (name, fit) in enumerate(self.fits.items()):
            if count := int((rows := chosen == position).sum()):
                stream = joint.for_draws(streams[position], rows)
                drawn = fit._draw_rates(horizon, count, stream, jump_off).values[:, self._ages(fit)]
                if excess := self._excess(name, horizon):
                    luck = joint.shared_normal(stream, "world", "excess", (count, 1, 1))
                    drawn = drawn * np.exp(excess[0] + excess[1] * luck)
                rates[rows] = drawn
        return rates

    def mixture(self, name: str, horizon: int, jump_off: JumpOff) -> Mixture:
        fit = self.drawn_by(name)
        parts = [(weight, part._at(self._ages(fit))) for weight, part in fit._mixture(horizon, jump_off)]
        if excess := self._excess(name, horizon):
            mean, sd = excess
            return [(w, replace(part, mean=part.mean + mean, sd=np.hypot(part.sd, sd))) for w, part in parts]
        return parts

    def central_log_rates(self, weights: Mapping[str, float], horizon: int, jump_off: JumpOff) -> Array:
        centre = np.zeros((self.all_data.ages.size, horizon))
        for name, weight in weights.items():
            fit, excess = self.drawn_by(name), self._excess(name, horizon)
            centre += weight * fit._central_log_rates(horizon, jump_off).values[self._ages(fit)]
            centre += weight * excess[0] if excess else 0.0
        return centre

    def log_density(self, name: str, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        """Of tables at the ages of `data`."""
        fit = self.fits[name]
        if fit.data.ages.size == len(deaths) and not self._excess(name, 1):
            return fit._log_density(deaths, exposure, jump_off)  # which ensembles that share the fit share
        return mixture_log_density(self.mixture(name, deaths.shape[1], jump_off), deaths, exposure)

    def past_log_rates(self, name: str, *, shocks: bool) -> Array | None:
        """The fitted log rates: with shocks at the ages of `data`, or without them at those of `all_data`."""
        fit = self.drawn_by(name)
        if (rates := fit.fitted_rates if shocks else fit.underlying_rates) is None:
            return None
        return np.log(rates.sel(age=(self.data if shocks else self.all_data).ages).values)

    def _ages(self, fit: Fit) -> slice:
        first = int(np.searchsorted(fit.all_data.ages, self.data.ages[0]))
        return slice(first, first + self.all_data.ages.size)

    def _excess(self, name: str, horizon: int) -> tuple[Array, Array] | None:
        finder = self.shock_finder
        if not self.spared or finder is None or self.drawn_by(name).model.finds_shocks:
            return None
        anchor, ages = finder.model._anchor(finder, horizon), self._ages(finder)
        mean, sd = (
            np.broadcast_to(part, anchor.trend.shape)[ages] for part in (anchor.excess, anchor.excess_sd)
        )
        return (mean, sd) if mean.any() else None


@dataclass(frozen=True, kw_only=True)
class AnchoredPool(Pool):
    """The anchor's futures, moved onto each member's own improvements from the first year on.

    The classical models start off the latest rates, and much of their error is that start. So a member
    brings its view of how fast rates fall, and the anchor brings the level, the shocks and the spread.
    """

    anchor: str
    _departures: dict[tuple[str, int], Array] = field(default_factory=dict, init=False)

    def drawn_by(self, name: str) -> Fit:
        return self.fits[self.anchor]

    def draw_rates(
        self, chosen: NDArray[np.int64], horizon: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> Array:
        fit, stream = self.fits[self.anchor], joint.for_draws(rng, np.full(chosen.size, True))
        rates = fit._draw_rates(horizon, chosen.size, stream, jump_off).values[:, self._ages(fit)].copy()
        for position, name in enumerate(self.fits):
            if name != self.anchor and (rows := chosen == position).any():
                rates[rows] *= np.exp(self._departure(name, horizon))
        return rates

    def mixture(self, name: str, horizon: int, jump_off: JumpOff) -> Mixture:
        departure = self._departure(name, horizon)
        parts = super().mixture(name, horizon, jump_off)
        return [(weight, replace(part, mean=part.mean + departure)) for weight, part in parts]

    def central_log_rates(self, weights: Mapping[str, float], horizon: int, jump_off: JumpOff) -> Array:
        departures = [weight * self._departure(name, horizon) for name, weight in weights.items()]
        return super().central_log_rates({self.anchor: 1.0}, horizon, jump_off) + np.sum(departures, axis=0)

    def log_density(self, name: str, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        return mixture_log_density(self.mixture(name, deaths.shape[1], jump_off), deaths, exposure)

    def _departure(self, name: str, horizon: int) -> Array:
        """What a member adds to the anchor's log rates, by (age, year)."""
        ages, count = self.all_data.ages, self.data.ages.size
        if name == self.anchor:
            return np.zeros((ages.size, horizon))
        if (name, horizon) not in self._departures:
            anchor, member = (self._outlook(self.fits[which], horizon) for which in (self.anchor, name))
            gap = member.trend - anchor.trend
            departure = np.cumsum(np.diff(gap, prepend=gap[:, :1]) * anchor.freedom, axis=1)
            taper = np.interp(ages[count:], [ages[count - 1], max(_OLDEST, ages[-1] + 1)], [1, 0])
            self._departures[name, horizon] = np.vstack([departure, np.outer(taper, departure[-1])])
        return self._departures[name, horizon]

    def _outlook(self, fit: Fit, horizon: int) -> Anchor:
        anchor = fit.model._anchor(fit, horizon)
        return replace(anchor, trend=anchor.trend[self._ages(fit)][: self.data.ages.size])


def make_pool(fits: Mapping[str, Fit], data: MortalityData, anchor: str | None, spared: bool) -> Pool:
    """The pool of these fits. Where the anchor was left out, each member stands on its own."""
    if anchor is not None and anchor in fits:
        return AnchoredPool(fits, data, anchor=anchor)
    return Pool(fits, data, spared)

"""Other forecasts than a book's own: those of an ensemble's members, or a scheme's without basis risk."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from stackmort.actuarial.futures import Futures
from stackmort.actuarial.projection import projected_again, source_of
from stackmort.arrays import Array
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.parallel import map_cores
from stackmort.core.predictive import Predictive, Shifted
from stackmort.data.mortality_data import MortalityData

#: A population, and its first forecast year's rates by (draw, age).
NextYear = tuple[MortalityData, Array]


def mixture_in(distribution: Predictive) -> Mixture | None:
    """The ensemble behind a distribution, if it has several members."""
    return next((one for one in distribution.each(Mixture) if len(one.members) > 1), None)


def is_scheme(distribution: Predictive) -> bool:
    """Whether it is a nation's distribution times a ratio."""
    parts = distribution.parts
    return is_scheme(parts["base"]) if "base" in parts else "nation" in parts


def redrawn(
    futures: Futures, change: Callable[[Predictive], Predictive], draws: int | None = None
) -> tuple[Futures, dict[str, NextYear]]:
    """The futures of changed distributions, on the same base tables. A scheme's nation comes too, by sex."""

    def draw(forecast: Forecast) -> tuple[Forecast, list[NextYear]]:
        source, nation = source_of(forecast), list[NextYear]()
        other = redraw(source, _watching(change(source.distribution), nation), draws=draws)
        return projected_again(forecast, other), nation

    drawn = dict(zip(futures.forecasts, map_cores(draw, list(futures.forecasts.values())), strict=True))
    others = replace(futures, forecasts={sex: forecast for sex, (forecast, _) in drawn.items()})
    return others, {sex: nation[0] for sex, (_, nation) in drawn.items() if nation}


@dataclass(frozen=True, eq=False, repr=False)
class _Watched(Shifted):
    """A nation whose first year is kept when it is drawn, since a scheme's draws do not show it."""

    seen: list[NextYear] = field(default_factory=list)

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        log_rates = self.base.sample(horizon, draws, rng)
        self.seen.append((self.data, np.exp(log_rates.values[:, :, 0])))
        return log_rates


def _watching(distribution: Predictive, seen: list[NextYear]) -> Predictive:
    if not is_scheme(distribution):
        return distribution
    ((name, part),) = distribution.parts.items()
    watched = _Watched(part.data, part, seen=seen) if name == "nation" else _watching(part, seen)
    return replace(distribution, **{name: watched})  # type: ignore[arg-type]

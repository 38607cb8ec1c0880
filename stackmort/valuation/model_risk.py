"""Other forecasts than a book's own: those of an ensemble's members, or a scheme's without basis risk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.plausibility import Doubt, doubts
from stackmort.core.predictive import Predictive, Shifted
from stackmort.errors import StackmortError
from stackmort.runtime.parallel import map_cores
from stackmort.valuation.capital import NextYear, Outcomes
from stackmort.valuation.futures import Futures
from stackmort.valuation.projection import projected_again, source_of
from stackmort.valuation.valuation import Valuation

_DRAWS = 1000
_COLUMNS = ["value", "q025", "q975", "run_off_995", "one_year_995", "mc_error_one_year_995", "doubts"]
#: A member's outcomes, or None if it cannot value the book, and the reasons not to rely on them.
Verdict = tuple[Outcomes | None, list[str]]


@dataclass(frozen=True)
class Members:
    """The models that the ensembles of all the sexes have. There are none if some sex has no ensemble."""

    valuation: Valuation
    mixtures: Mapping[str, Mixture]
    names: list[str]

    @classmethod
    def of(cls, valuation: Valuation, distributions: Mapping[str, Predictive]) -> Self:
        mixtures = {
            sex: found for sex, one in distributions.items() if (found := next(one.each(Mixture), None))
        }
        held = [list(mixture.members) for mixture in mixtures.values()]
        if len(held) < len(distributions) or len(held[0]) == 1:
            return cls(valuation, mixtures, [])
        return cls(valuation, mixtures, [name for name in held[0] if all(name in other for other in held)])

    def drawn_already(self, name: str) -> NDArray[np.bool_] | None:
        """Which of the ensemble's draws are a member's plain ones. Only an anchor can have enough."""
        if not all(one.anchor == name and one.keeps_draws_whole for one in self.mixtures.values()):
            return None
        forecasts = self.valuation.futures.forecasts.values()
        rows = np.all([one.rates["member"].values == name for one in forecasts], axis=0)
        return rows if rows.sum() >= min(rows.size, _DRAWS) else None

    def alone(self, name: str) -> Verdict:
        """Value the book on the forecast that one member would make alone."""
        valuation, draws = self.valuation, min(self.valuation.futures.draws.size, _DRAWS)
        try:
            futures, nations = redrawn(valuation.futures, methodcaller("only", name, plain=True), draws)
            futures.check(valuation.book)
            outcomes = Outcomes.of(valuation, futures, nations, valuation.values_on(futures))
        except StackmortError as error:
            return None, [f"It cannot value this book alone. {error}"]
        # A book adds the sexes up, so each is judged by itself, and the gap between them is not.
        found = [(sex, doubt) for (_, sex), one in futures.sources.items() for doubt in doubts(one)]
        return outcomes, [f"{sex}: {doubt.text}".removeprefix(": ") for sex, doubt in found if doubt.members]

    def table(self, verdicts: Mapping[str, Verdict], own: Outcomes, doubted: list[Doubt]) -> pd.DataFrame:
        """A row for each member. One drawn already has its share of the ensemble's outcomes and doubts."""
        rows: list[dict[str, object]] = []
        for name in self.names:
            if (drawn := self.drawn_already(name)) is None:
                outcomes, reasons = verdicts[name]
            else:
                outcomes = own.among(np.flatnonzero(drawn))
                reasons = [doubt.text for doubt in doubted if name in doubt.members and doubt.kind != "sexes"]
            rows.append({"doubts": " ".join(reason.partition(" That comes from")[0] for reason in reasons)})
            if outcomes:
                low, high = np.quantile(outcomes.values, [0.025, 0.975])
                rows[-1] |= {"value": outcomes.values.mean(), "q025": low, "q975": high}
                rows[-1] |= outcomes.figures(self.valuation.seed, resamples=30)
        weights = {
            f"weight_{sex}" if len(self.mixtures) > 1 else "weight": mixture.weights[self.names].to_numpy()
            for sex, mixture in self.mixtures.items()
        }
        return pd.DataFrame({"model": self.names, **weights}).join(pd.DataFrame(rows, columns=_COLUMNS))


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

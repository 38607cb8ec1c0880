"""A book on other forecasts than its own: those of single models and hypotheses, or of a scheme's nation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.fitting import fit_quietly
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.model import MortalityModel
from stackmort.core.plausibility import doubts
from stackmort.core.predictive import Predictive, Shifted
from stackmort.errors import StackmortError
from stackmort.valuation.capital import NextYear, Outcomes, high_quantile
from stackmort.valuation.futures import Futures
from stackmort.valuation.valuation import Valuation

#: A model that is valued alone gets so many draws.
_DRAWS = 1000
_COLUMNS = ["value", "q025", "q975", "run_off_995", "one_year_995", "mc_error_one_year_995", "doubts"]
Change = Callable[[Predictive], Predictive]
Row = dict[str, Any]


def is_scheme(distribution: Predictive) -> bool:
    """Whether it is a nation's distribution times a ratio."""
    parts = distribution.parts
    return is_scheme(parts["base"]) if "base" in parts else "nation" in parts


def redrawn(futures: Futures, change: Change, **options: int) -> tuple[Futures, list[NextYear]]:
    """The futures of changed distributions, with options of `redraw`; and the next year of any nations."""
    seen: dict[str, list[Any]] = {sex: [] for sex in futures.forecasts}

    def draw(sex: str, source: Forecast) -> Forecast:
        distribution = change(futures.distributions[sex])
        if is_scheme(distribution):
            distribution = _in_nation(
                lambda nation: _Watched(nation.data, nation, seen=seen[sex]), distribution
            )
        return redraw(source, distribution, **options)

    return futures.with_sources(draw), [(sex, *years[0]) for sex, years in seen.items() if years]


@dataclass(frozen=True)
class Rivals:
    """The members that the ensembles of all the sexes have, and the classical models beside a default."""

    valuation: Valuation
    #: By (member, sex).
    weights: pd.DataFrame
    #: For the members that are views of the long run on one fit, a sentence on each.
    hypotheses: dict[str, str]
    #: For each of the others, how to get its distribution from the ensemble's.
    models: dict[str, Change]

    @classmethod
    def of(cls, valuation: Valuation) -> "Rivals":
        futures = valuation.futures
        mixtures = {sex: next(one.each(Mixture), None) for sex, one in futures.distributions.items()}
        weights = pd.DataFrame(
            {sex: one.weights if one else pd.Series() for sex, one in mixtures.items()}
        ).dropna()
        if len(weights) < 2:
            return cls(valuation, weights[:0], {}, {})
        fit = next(iter(futures.sources.values())).fit
        model = getattr(fit, "nation", fit).model
        hypotheses = {
            name: text
            for name, text in (getattr(model, "hypotheses", None) or {}).items()
            if name in weights.index
        }
        models: dict[str, Change] = {
            name: methodcaller("only", name, plain=True) for name in weights.index if name not in hypotheses
        }
        for one in getattr(model, "yardsticks", ()):
            models.setdefault(one.name, partial(_in_nation, partial(_fitted_instead, one, fit.seed)))
        return cls(valuation, weights, hypotheses, models)

    def alone(self, name: str) -> Row:
        """The book on the forecast that one of the `models` would make alone."""
        valuation = self.valuation
        try:
            futures, nations = redrawn(
                valuation.futures, self.models[name], draws=min(valuation.futures.draws.size, _DRAWS)
            )
            futures.doubts()
            outcomes = Outcomes.of(futures, nations, valuation.values_on(futures))
        except StackmortError as error:
            return {"doubts": f"It cannot value this book alone. {error}"}
        # A book adds the sexes up, so each is judged by itself, and the gap between them is not.
        found = [
            (sex, doubt) for sex, one in futures.sources.items() for doubt in doubts(one) if doubt.members
        ]
        reasons = (f"{sex}: {doubt.text.partition(' That comes from')[0]}" for sex, doubt in found)
        return self._row(outcomes) | {"doubts": " ".join(reasons)}

    def under_hypotheses(self, own: Outcomes) -> list[Row]:
        """Hypotheses share their chance. So every draw serves each, once it is scaled by their centres."""
        if not self.hypotheses:
            return []
        futures = self.valuation.futures
        horizon = max(one.rates.sizes["year"] for one in futures.sources.values())
        centres = pd.Series(
            self.valuation.values_on(futures.central(horizon, self.hypotheses)), list(self.hypotheses)
        )
        drawn = centres[own.members].to_numpy()
        return [self._row(replace(own, values=own.values * centre / drawn)) for centre in centres]

    def table(self, rows: list[Row]) -> pd.DataFrame:
        """From the rows of the hypotheses, and then of the models."""
        names = [*self.hypotheses, *self.models]
        weights = self.weights.reindex(names, fill_value=0).add_prefix("weight_")
        if weights.shape[1] == 1:
            weights.columns = pd.Index(["weight"])
        return weights.join(pd.DataFrame(rows, names, _COLUMNS)).rename_axis("model").reset_index()

    def _row(self, outcomes: Outcomes) -> Row:
        values = outcomes.values
        _, margin, error = outcomes.one_year(self.valuation.book, self.valuation.seed, 20)
        figures = values.mean(), *np.quantile(values, [0.025, 0.975]), high_quantile(values)
        return dict(zip(_COLUMNS, (*figures, values.mean() + margin, error, ""), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class _Watched(Shifted):
    """A nation whose first year is kept when it is drawn, since a scheme's draws do not show it."""

    seen: list[Any] = field(default_factory=list)

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        log_rates = self.base.sample(horizon, draws, rng)
        self.seen.append((self.data, np.exp(log_rates.values[:, :, 0])))
        return log_rates


def _in_nation(change: Change, distribution: Predictive) -> Predictive:
    """A scheme's distribution with that of its nation changed; any other is changed itself."""
    if not is_scheme(distribution):
        return change(distribution)
    ((name, part),) = distribution.parts.items()
    return replace(distribution, **{name: change(part) if name == "nation" else _in_nation(change, part)})  # type: ignore[arg-type]


def _fitted_instead(model: MortalityModel, seed: int, distribution: Predictive) -> Predictive:
    return fit_quietly(model, distribution.data, seed).distribution()

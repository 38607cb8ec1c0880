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
from stackmort.runtime.parallel import map_cores
from stackmort.valuation.capital import NextYear, Outcomes, high_quantile
from stackmort.valuation.futures import Futures
from stackmort.valuation.valuation import Valuation

#: A model that is valued alone gets so many draws.
_DRAWS = 1000
_FIGURES = ["value", "q025", "q975", "run_off_995", "one_year_995", "mc_error_one_year_995"]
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

    return futures.with_sources(draw), [(sex, *years[0]) for sex, years in seen.items() if years]  # type: ignore[misc]


def models_alone(valuation: Valuation) -> dict[str, Row]:
    """The book on the forecast that each member of an ensemble, or classical model beside it, makes alone."""
    changes: dict[str, Change] = {
        name: methodcaller("only", name, plain=True)
        for name in _weights(valuation.futures).index.difference(list(hypotheses(valuation)), sort=False)
    }
    fit = _national_fit(valuation)
    for model in getattr(fit.model, "yardsticks", ()) if valuation.modelled else ():
        changes[model.name] = partial(_in_nation, partial(_fitted_instead, model, fit.seed))

    def alone(change: Change) -> Row:
        try:
            futures, nations = redrawn(
                valuation.futures, change, draws=min(valuation.futures.draws.size, _DRAWS)
            )
            futures.doubts()
            figures = _figures(valuation, Outcomes.of(futures, nations, valuation.values_on(futures)))
        except StackmortError as error:
            return {"doubts": f"It cannot value this book alone. {error}"}
        # A book adds the sexes up, so each is judged by itself, and the gap between them is not.
        reasons = (
            f"{sex}: {doubt.text.partition(' That comes from')[0]}"
            for sex, forecast in futures.sources.items()
            for doubt in doubts(forecast)
            if doubt.members
        )
        return {**figures, "doubts": " ".join(reasons)}

    return dict(zip(changes, map_cores(alone, list(changes.values())), strict=True))


def hypotheses(valuation: Valuation) -> dict[str, str]:
    """A sentence on each member that is a view of the long run, on a fit that all of them share."""
    sentences = getattr(_national_fit(valuation).model, "hypotheses", {})
    return {name: sentences[name] for name in _weights(valuation.futures).index if name in sentences}


def by_model(valuation: Valuation, own: Outcomes, alone: dict[str, Row]) -> pd.DataFrame:
    """A row for each hypothesis, and then those of the `models_alone`."""
    rows = {}
    if names := list(hypotheses(valuation)):
        # Hypotheses share their chance, so every draw serves each once it is scaled by their centres.
        centres = valuation.values_on(valuation.futures.central(valuation.long_horizon, names))
        drawn = pd.Series(centres, names)[own.members].to_numpy()
        unit = _figures(valuation, replace(own, values=own.values / drawn))
        rows = {name: {**centre * unit, "doubts": ""} for name, centre in zip(names, centres, strict=True)}
    table = pd.DataFrame.from_dict(rows | alone, "index", columns=[*_FIGURES, "doubts"])
    weights = _weights(valuation.futures).reindex(table.index, fill_value=0)
    weights = weights.add_prefix("weight_") if weights.shape[1] > 1 else weights.set_axis(["weight"], axis=1)
    return weights.join(table).rename_axis("model").reset_index()


def _figures(valuation: Valuation, outcomes: Outcomes) -> pd.Series:
    values, (_, margin, error) = outcomes.values, outcomes.one_year(valuation.book, valuation.seed, 20)
    figures = values.mean(), *np.quantile(values, [0.025, 0.975]), high_quantile(values)
    return pd.Series([*figures, values.mean() + margin, error], _FIGURES)


def _weights(futures: Futures) -> pd.DataFrame:
    """By (member, sex), for the members that the ensembles of all the sexes have, if those are several."""
    mixtures = {sex: next(one.each(Mixture), None) for sex, one in futures.distributions.items()}
    weights = pd.DataFrame({sex: one.weights if one else {} for sex, one in mixtures.items()}).dropna()
    return weights if len(weights) > 1 else weights[:0]


def _national_fit(valuation: Valuation) -> Any:
    fit = next(iter(valuation.futures.sources.values())).fit
    return getattr(fit, "nation", fit)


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

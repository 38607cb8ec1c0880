"""A book on other forecasts than its own: those of single models and hypotheses, or of a scheme's nation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.fitting import fit_quietly
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.plausibility import doubts
from stackmort.core.predictive import Predictive, Shifted
from stackmort.errors import StackmortError
from stackmort.runtime.parallel import map_cores
from stackmort.valuation.capital import high_quantile, one_year, outcomes_of
from stackmort.valuation.futures import Futures
from stackmort.valuation.valuation import Valuation

#: A model that is valued alone gets so many draws, and their errors so many resamples.
_DRAWS, _RESAMPLES = 1000, 20
_FIGURES = ["value", "q025", "q975", "run_off_995", "one_year_995", "mc_error_one_year_995"]
Change = Callable[[Predictive], Predictive]


def is_scheme(distribution: Predictive) -> bool:
    """Whether it is a nation's distribution times a ratio."""
    return (
        is_scheme(distribution.base) if isinstance(distribution, Shifted) else "nation" in distribution.parts
    )


def redrawn(futures: Futures, change: Change = lambda same: same, **options: int) -> Futures:
    """The futures of changed distributions, with the next year of any nations. `redraw` takes the options."""
    nations = {}

    def draw(sex: str, source: Forecast) -> Forecast:
        class Watched(Shifted):
            """A nation whose first year is kept when it is drawn, since a scheme's draws do not show it."""

            def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
                log_rates = self.base.sample(horizon, draws, rng)
                nations[sex] = sex, self.data, np.exp(log_rates.values[..., 0])
                return log_rates

        if is_scheme(distribution := change(futures.distributions[sex])):
            distribution = _in_nation(lambda nation: Watched(nation.data, nation), distribution)
        return redraw(source, distribution, **options)

    return replace(futures.with_sources(draw), nations=tuple(nations.values()))


class ModelRisk:
    """The members of a valuation's ensemble, and the classical models that stand beside it."""

    def __init__(self, valuation: Valuation) -> None:
        self.valuation, futures = valuation, valuation.futures
        mixtures = {sex: next(one.each(Mixture), None) for sex, one in futures.distributions.items()}
        weights = pd.DataFrame({sex: one.weights if one else {} for sex, one in mixtures.items()}).dropna()
        #: By (member, sex), for the members that the ensembles of all the sexes have, if those are several.
        self.weights = weights if len(weights) > 1 else weights[:0]
        fit = next(iter(futures.sources.values())).fit
        fit = getattr(fit, "nation", fit)
        sentences = getattr(fit.model, "hypotheses", {})
        #: A sentence on each member that is a view of the long run, on a fit that all of them share.
        self.hypotheses = {name: sentences[name] for name in self.weights.index if name in sentences}
        changes: dict[str, Change] = {
            name: methodcaller("only", name, plain=True)
            for name in self.weights.index
            if name not in sentences
        }
        for model in getattr(fit.model, "yardsticks", ()) if valuation.modelled else ():
            changes[model.name] = partial(
                _in_nation,
                lambda nation, model=model: fit_quietly(model, nation.data, fit.seed).distribution(),  # type: ignore[misc]
            )
        #: The figures of each model that is no hypothesis, on the forecast that it would make alone.
        self._alone = dict(zip(changes, map_cores(self._valued, changes.values()), strict=True))

    def table(self, outcomes: pd.DataFrame) -> pd.DataFrame:
        """A row for each hypothesis, from the valuation's outcomes, and then one for each other model."""
        valuation, rows = self.valuation, {}
        if names := list(self.hypotheses):
            # Hypotheses share their chance, so every draw serves each once it is scaled by their centres.
            centres = pd.Series(valuation.values_on(valuation.futures.central(names)), names)
            unit = self._figures(outcomes.assign(value=outcomes["value"] / outcomes["member"].map(centres)))
            rows = {name: {**centres[name] * unit, "doubts": ""} for name in names}
        table = pd.DataFrame.from_dict(rows | self._alone, "index", columns=[*_FIGURES, "doubts"])
        weights = self.weights.reindex(table.index, fill_value=0)
        weights.columns = "weight_" + weights.columns if weights.shape[1] > 1 else ["weight"]
        return weights.join(table).reset_index(names="model")

    def _valued(self, change: Change) -> dict[str, Any]:
        valuation = self.valuation
        try:
            futures = redrawn(valuation.futures, change, draws=min(valuation.futures.draws.size, _DRAWS))
            futures.doubts()
            figures = self._figures(outcomes_of(futures, valuation.payments, valuation.values_on(futures)))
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

    def _figures(self, outcomes: pd.DataFrame) -> pd.Series:
        _, margin, error = one_year(outcomes, self.valuation.seed, _RESAMPLES)
        values = outcomes["value"].to_numpy()
        figures = values.mean(), *np.quantile(values, [0.025, 0.975]), high_quantile(values)
        return pd.Series([*figures, values.mean() + margin, error], _FIGURES)


def _in_nation(change: Change, distribution: Predictive) -> Predictive:
    """A scheme's distribution with that of its nation changed; any other is changed itself."""
    if not is_scheme(distribution):
        return change(distribution)
    ((name, part),) = distribution.parts.items()
    return replace(distribution, **{name: change(part) if name == "nation" else _in_nation(change, part)})  # type: ignore[arg-type]

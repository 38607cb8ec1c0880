"""How the members of an ensemble compare: in validation, and in what they forecast."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import EnsembleFit, mixture_scores, rule_called, validation_table
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.panel_forecast import ByPopulation
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, StackmortError
from stackmort.models.relative import RelativeFit
from stackmort.reporting.measures import Measure, only_years

_MEMBER_DRAWS = 500
_REPLICATES = 60


def nation_or_own(fit: Fit) -> Fit:
    """The fit that sets the course of a forecast: for a scheme, its nation's."""
    return fit.nation if isinstance(fit, RelativeFit) else fit


def ensemble_of(fit: Fit) -> EnsembleFit | None:
    """The ensemble behind a fit, if there is one."""
    return ensemble if isinstance(ensemble := nation_or_own(fit), EnsembleFit) else None


def anchor_of(fit: Fit) -> str | None:
    """The name of the member that the others start from, if they do."""
    ensemble = ensemble_of(fit)
    return ensemble.distribution().anchor if ensemble else None


def single_fits(fit: Fit) -> list[Fit]:
    """The fits of single models behind a fit."""
    return list(ensemble.members.values()) if (ensemble := ensemble_of(fit)) else [nation_or_own(fit)]


def one_population(source: object) -> None:
    """Refuse a joint fit or forecast, and say how to choose from it."""
    if isinstance(source, ByPopulation):
        raise InputError(
            f"This plot is of one population, and the {type(source).__name__} has {len(source)}. Choose one "
            f"by its key, such as [{repr(next(iter(source)))[1:-1]}]."
        )


def require_ensemble(source: object) -> EnsembleFit:
    """The ensemble's fit, from itself or from its forecast."""
    one_population(source)
    fit = source.fit if isinstance(source, Forecast) else source
    fit = nation_or_own(fit) if isinstance(fit, Fit) else fit
    if not isinstance(fit, EnsembleFit):
        raise InputError(
            f"Expected the fit of an ensemble, but got {type(fit).__name__}. Make one with "
            "Ensemble([...]).fit(data)."
        )
    return fit


def empty_years(data: MortalityData) -> list[int]:
    """The years that are missing or were left out."""
    return data.years[data.rates.isnull().all("age").values].tolist()


def withheld_years(fit: Fit) -> list[int]:
    """The years with data that an ensemble kept from some of its members."""
    empty = {year for member in single_fits(fit) for year in empty_years(member.data)}
    return sorted(empty - {*empty_years(nation_or_own(fit).data)})


def weight_range(fit: EnsembleFit, weighting: str) -> pd.DataFrame | None:
    """The 5% and 95% points of each resampled weight, or None if validation gives it no range."""
    if fit.validation_density is None or fit.validation_density.sizes["year"] < 2 or len(fit.members) < 2:
        return None
    if rule_called(fit, weighting).needs not in ("lpd", "prior"):
        return None
    try:
        resampled = fit.resampled_weights(weighting, replicates=_REPLICATES)
    except InputError:
        return None
    return resampled.quantile([0.05, 0.95]).T.set_axis(["low", "high"], axis=1)


def validation_gaps(fit: EnsembleFit, by: str) -> pd.DataFrame:
    """Each member's mean held-out log density less the mixture's, by ``"horizon"`` or band of ``"age"``."""
    table = validation_table(fit)
    cells = table.index.to_frame()
    groups = cells["year"] - cells["origin"] if by == "horizon" else age_bands(cells["age"])
    return table.sub(mixture_scores(fit), axis=0).groupby(groups.to_numpy()).mean().rename_axis(by)


def age_bands(ages: pd.Series) -> pd.Series:
    """Each age replaced by the middle of its band. Single ages are too noisy to compare models on."""
    distinct = np.unique(ages)
    if distinct.size <= 12:
        return ages
    band = (distinct - distinct[0]) // (5 if np.ptp(distinct) <= 60 else 10)
    if (band == band[-1]).sum() == 1:
        band[-1] = band[-2]
    return ages.map(pd.Series(distinct, distinct).groupby(band).transform("mean"))


def member_values(forecast: Forecast, measure: Measure, values: xr.DataArray) -> dict[str, Array]:
    """Each member's draws of a measure in the last year, given the ensemble's own `values` of it."""
    fit, last = require_ensemble(forecast), values.isel(year=-1)
    distribution, horizon, by_member = forecast.distribution, values.sizes["year"], {}
    are_whole = all(mixture.keeps_draws_whole for mixture in distribution.each(Mixture))
    if are_whole and isinstance(distribution, Mixture) and distribution.anchor:
        # Every draw is moved onto each member's improvements in turn, so that all meet the same chance.
        final, ages = only_years(forecast, [int(last["year"])]), forecast.rates.sizes["age"]
        shifts = np.zeros((len(fit.members), distribution.data.ages.size, horizon))
        for shift, member in zip(shifts, distribution.members.values(), strict=True):
            shift += member.shift(horizon)[0]
        own = shifts[fit.weights.index.get_indexer(last["member"].values), :ages, -1:]
        moved = (replace(final, rates=final.rates * np.exp(shift[:ages, -1:] - own)) for shift in shifts)
        return {name: measure.of(alone).values[:, 0] for name, alone in zip(fit.members, moved, strict=True)}
    for name in fit.members:
        drawn = last.values[last["member"].values == name]
        if are_whole and drawn.size >= min(_MEMBER_DRAWS, last.size):
            by_member[name] = drawn
            continue
        # A member with no weight never has to forecast, so nothing has yet shown that it can.
        with suppress(StackmortError):
            alone = redraw(forecast, distribution.only(name), draws=_MEMBER_DRAWS)
            by_member[name] = measure.of(only_years(alone, [int(last["year"])])).values[:, 0]
    return by_member


def disagreement_share(values: xr.DataArray) -> xr.DataArray:
    """By year, the share of the variance over draws that lies between the members' means."""
    members = values["member"].values
    between = sum(
        (members == name).mean() * (values[members == name].mean("draw") - values.mean("draw")) ** 2
        for name in np.unique(members)
    )
    total = values.var("draw")
    return between / total.where(total > 0, np.inf)

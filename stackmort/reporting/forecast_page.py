"""The numbers and pictures in the report of a forecast. Its words are in ``templates/forecast.html``."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort import actuarial
from stackmort.actuarial.lives import years_followed
from stackmort.actuarial.schedule import Schedule
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.reporting import ensemble_page, plots, provenance
from stackmort.reporting.measures import (
    Measure,
    caveat,
    caveat_stated,
    last_observed,
    measures,
    only_years,
    population_label,
)
from stackmort.reporting.members import empty_years, withheld_years
from stackmort.reporting.page import number, panel, picture, render, runs
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.fans import draw_measure
from stackmort.reporting.plots.posteriors import draw_parameter, panels

INTEREST = 0.02
_MOST_PARAMETERS = 4
_FIGURES = {
    "max_rhat": ("R-hat", "max", 3),
    "min_ess_bulk": ("Bulk ESS", "min", 0),
    "min_ess_tail": ("Tail ESS", "min", 0),
    "divergences": ("Diver\N{SOFT HYPHEN}gences", "max", 0),
}


class Interval(NamedTuple):
    """The median of some draws, and their central 95% interval."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: xr.DataArray) -> Self:
        return cls(*np.quantile(draws.values, [0.5, 0.025, 0.975]))


def forecast_page(forecast: Forecast) -> str:
    """The whole page."""
    fit, data = forecast.fit, forecast.fit.data
    years = forecast.rates["year"].values
    headline, *others = measures(data)
    step = next(step for step in (1, 5, 10, 25) if years.size <= 12 * step)
    tabled = sorted({years[0], years[-1], *years[years % step == 0]})
    values = {headline: headline.of(forecast)} | {
        each: each.of(only_years(forecast, tabled)) for each in others
    }
    observed = {measure: measure.of(data) for measure in values}
    pictures = {
        "headline": picture(draw_measure(panel(3.5), headline, observed[headline], values[headline])),
        "fan": picture(plots.fan(forecast, ax=panel(3.7))),
        "improvement": picture(plots.improvement(forecast, ax=panel(3.7))) if data.years.size > 1 else None,
    }
    is_mixture = isinstance(fit, EnsembleFit) and len(fit.members) > 1
    models = [each.model for each in fit.members.values()] if isinstance(fit, EnsembleFit) else [fit.model]
    return render(
        "forecast.html",
        population=population_label(data),
        ages=display.age_range(data),
        data_years=display.year_range(data),
        years=years.tolist(),
        draws=forecast.rates.sizes["draw"],
        jump_off=forecast.jump_off,
        problems=fit.diagnostics.problems,
        notices=_notices(fit),
        withheld=withheld_years(fit),
        shock_finders=sorted({model.name for model in models if model.finds_shocks}),
        has_gaps=bool(data.rates.isnull().any()),
        headline=headline,
        rows=_summary(only_years(forecast, tabled[-1:]), values, observed),
        by_year=_by_year(values, tabled),
        cohort=_cohort(forecast, headline),
        interest=INTEREST,
        closure=Schedule.of(data).closure(headline.until),
        method=values[headline].attrs["method"],
        pictures=pictures,
        model=next(iter(fit.members)) if isinstance(fit, EnsembleFit) else fit.model.name,
        mixture=ensemble_page.sections(forecast, headline, values[headline]) if is_mixture else None,
        diagnostics=_diagnostics(fit),
        fitted=_fitted(fit, headline, observed[headline]),
        parameters=_parameters(fit),
        has_counts=data.has_counts,
        facts=provenance.data_facts(data),
        data_notes=data.notes,
        populations=provenance.populations_used(fit),
        recipe=provenance.recipe(forecast),
    )


def _summary(
    forecast: Forecast, values: Mapping[Measure, xr.DataArray], observed: Mapping[Measure, xr.DataArray]
) -> list[dict[str, Any]]:
    """Each measure and an annuity: as last observed, and in the last year of the forecast."""
    series = {measure.label: (observed[measure], values[measure]) for measure in values}
    age, until = (headline := next(iter(values))).age, headline.until
    if until is None and age >= 50:
        with caveat_stated():
            past, future = (
                actuarial.annuity(each, age, interest=INTEREST) for each in (forecast.fit.data, forecast)
            )
        series[f"Annuity due at {age}, {INTEREST:.0%}"] = past, future
    return [
        {"label": label, "observed": last_observed(past), "forecast": Interval.of(future[:, -1])}
        for label, (past, future) in series.items()
    ]


def _by_year(values: Mapping[Measure, xr.DataArray], years: list[int]) -> dict[str, Any]:
    values = dict(sorted(values.items(), key=lambda item: item[0].age))
    rows = {year: [Interval.of(each.sel(year=year)) for each in values.values()] for year in years}
    return {"labels": [measure.label for measure in values], "rows": rows}


def _cohort(forecast: Forecast, headline: Measure) -> dict[str, Any] | None:
    """The values for those who reach the headline's age in the first year, or the horizon that they need."""
    if headline.until is not None or headline.age < 50:
        return None
    needed = years_followed(headline.age, None)
    if needed > forecast.rates.sizes["year"]:
        return {"needed": needed, "expectancy": None}
    with caveat_stated():
        expectancy = actuarial.life_expectancy(forecast, headline.age, basis="cohort")
        annuity = actuarial.annuity(forecast, headline.age, interest=INTEREST, basis="cohort")
    return {"expectancy": Interval.of(expectancy[:, 0]), "annuity": Interval.of(annuity[:, 0])}


def _diagnostics(fit: Fit) -> dict[str, Any]:
    """A row for each model, with the worst of its fits' figures where any model was sampled."""
    if isinstance(fit, EnsembleFit):
        table = fit.member_diagnostics
    else:
        table = pd.DataFrame([{"model": fit.model.name, "ok": fit.diagnostics.ok, **fit.diagnostics.figures}])
    shown = {name: how for name, how in _FIGURES.items() if name in table}
    rows = [
        {
            "model": model,
            "fits": len(fits),
            "converged": fits["ok"].sum(),
            "figures": [number(fits[name].agg(worst), digits) for name, (_, worst, digits) in shown.items()],
        }
        for model, fits in table.groupby("model", sort=False)
    ]
    return {"headings": [heading for heading, *_ in shown.values()], "rows": rows, "fits": len(table)}


def _notices(fit: Fit) -> list[str]:
    """What a reader must know before using the numbers, short of a fit that did not converge."""
    notices = [caveat(fit.data)]
    notices += [note.removeprefix("Warning: ") for note in fit.data.notes if note.startswith("Warning: ")]
    if empty := empty_years(fit.data):
        notices.append(f"The data of {runs(empty)} are missing or were left out, so no model has seen them.")
    return [*filter(None, notices), *fit.diagnostics.notes]


def _fitted(fit: Fit, headline: Measure, observed: xr.DataArray) -> dict[str, Any] | None:
    """The residuals, and how far the model is from the last observed value of the headline."""
    if (rates := fit.fitted_rates) is None:
        return None
    found: dict[str, Any] = {"picture": picture(plots.residuals(fit, ax=panel())), "last": None}
    if last := last_observed(observed):
        year = rates.sel(year=[last[0]])
        fitted = headline.of(MortalityData.from_rates(year, age_width=fit.data.age_widths, sex=fit.data.sex))
        found["last"] = {"year": last[0], "observed": last[1], "fitted": fitted.item()}
    return found


def _parameters(fit: Fit) -> dict[str, Any]:
    """The parameters of the model, or of the member with the most weight."""
    name, names = fit.model.name, [fit.model.name]
    if isinstance(fit, EnsembleFit):
        name, names = str(fit.weights.idxmax()), list(fit.members)
        fit = fit.members[name]
    pictures = []
    for variable, factor in panels(fit)[:_MOST_PARAMETERS]:
        ax = draw_parameter(panel(2.7), fit, variable, factor, looks(names)[name].colour)
        pictures.append({"variable": variable, "title": ax.get_title("left"), "source": picture(ax)})
    return {"model": name, "pictures": pictures}

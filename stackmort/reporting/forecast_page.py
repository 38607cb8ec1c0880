"""The numbers and pictures in the report of a forecast.

Its words are in ``templates/forecast.html`` and, below the first screen, in ``templates/detail.html``.
"""

from typing import Any

import pandas as pd
import xarray as xr
from markupsafe import Markup

from stackmort import life_tables, valuation
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.plausibility import doubts
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.life_tables.lives import data_of, years_followed
from stackmort.reading.readers.options import split_notes
from stackmort.reporting import ensemble_page, plots, provenance, relative_page, remarks
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.measures import (
    INTEREST,
    Interval,
    Measure,
    caveat_stated,
    last_observed,
    measures,
    only_years,
    pension_measure,
    population_label,
    tabled_years,
)
from stackmort.reporting.members import anchor_of, ensemble_of, nation_or_own, single_fits, withheld_years
from stackmort.reporting.page import number, panel, picture, render, runs
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.fans import Fan, draw_excess, draw_years
from stackmort.reporting.plots.posteriors import draw_parameter, panels

_MOST_PARAMETERS = 4
_SHOWN_AS_EXCESS = ("shock", "shock_probability")
_FIGURES = {
    "max_rhat": ("R-hat", "max", 3),
    "min_ess_bulk": ("Bulk ESS", "min", 0),
    "min_ess_tail": ("Tail ESS", "min", 0),
    "divergences": ("Diver\N{SOFT HYPHEN}gences", "max", 0),
}


def forecast_page(forecast: Forecast) -> str:
    """The whole page."""
    data, assumptions = data_of(forecast), Assumptions.of(forecast)
    headline = measures(data)[0]
    observed, draws = headline.of(data), headline.of(forecast)
    return render(
        "forecast.html",
        population=population_label(data),
        scope=scope(forecast),
        headline=headline,
        main=result(headline, forecast),
        fitted=_last_fitted(forecast.fit, headline) if assumptions.ratio else None,
        problems=remarks.problems(forecast),
        doubts=[doubt.text for doubt in doubts(forecast)],
        notices=remarks.notices(forecast),
        picture=picture(draw_years(panel(3.2), headline.label, {"": Fan(observed, draws)})),
        assumptions=assumptions,
        detail=detail(forecast, assumptions),
        populations=provenance.populations_used(forecast.fit),
        saved_data=provenance.saved_data(forecast.fit),
        recipe=provenance.recipe(forecast),
    )


def scope(*forecasts: Forecast) -> str:
    """The ages and years, for the line under the title."""
    spans = {
        "Ages": [display.age_range(forecast.fit.data) for forecast in forecasts],
        "data": [display.year_range(forecast.fit.data) for forecast in forecasts],
        "forecast": [runs(forecast.rates["year"].values.tolist()) for forecast in forecasts],
    }
    parts = []
    for label, texts in spans.items():
        distinct = dict.fromkeys(texts)
        parts.append(f"{label} {' and '.join(distinct) if len(distinct) <= 2 else 'of several spans'}")
    return " \N{MIDDLE DOT} ".join(parts).replace("-", "\N{EN DASH}")


def result(measure: Measure, forecast: Forecast) -> dict[str, Any]:
    """A measure as last observed, and in the last year of the forecast."""
    return _row(measure.label, measure.of(data_of(forecast)), measure.of(forecast))


def detail(forecast: Forecast, assumptions: Assumptions, anchor: str = "") -> Markup:
    """All that follows the first screen. The `anchor` keeps apart the sections of two populations."""
    fit, data, ensemble = forecast.fit, data_of(forecast), ensemble_of(forecast.fit)
    years, headline = forecast.rates["year"].values.tolist(), measures(data)[0]
    excess = assumptions.excess if assumptions.has_excess else None
    pictures = {
        "fan": picture(plots.fan(forecast, ax=panel(3.7))),
        "age_profile": picture(plots.age_profile(forecast, ax=panel(3.7))),
        "improvement": picture(plots.improvement(forecast, ax=panel(3.7))) if data.years.size > 1 else None,
        "excess": picture(draw_excess(panel(2.8), excess)) if excess else None,
    }
    is_mixture = ensemble is not None and len(ensemble.members) > 1
    page = render(
        "detail.html",
        anchor=anchor,
        years=years,
        draws=forecast.rates.sizes["draw"],
        jump_off=forecast.jump_off,
        converged=fit.diagnostics.ok,
        withheld=withheld_years(fit),
        shock_finders=sorted({one.model.name for one in single_fits(fit) if one.model.finds_shocks}),
        has_gaps=bool(fit.data.rates.isnull().any()),
        headline=headline,
        rows=[result(measure, forecast) for measure in measures(data)] + _annuity(forecast),
        by_year=_by_year(forecast, tabled_years(years)),
        cohort=_cohort(forecast),
        assumptions=assumptions,
        interest=INTEREST,
        method=headline.of(forecast).attrs["method"],
        pictures=pictures,
        model=single_fits(fit)[0].model.name,
        relative=relative_page.sections(forecast),
        short_chains=bool(ensemble and ensemble.model.validation and ensemble.model.validation.quick),
        mixture=ensemble_page.sections(forecast, headline, headline.of(forecast)) if is_mixture else None,
        diagnostics=_diagnostics(nation_or_own(fit)),
        fitted=_fitted(fit, headline),
        parameters=_parameters(nation_or_own(fit)),
        has_counts=data.has_counts,
        facts=provenance.fit_facts(fit),
        receipt=split_notes(fit.data.notes)[0],
        data_notes=split_notes(fit.data.notes)[1],
    )
    return Markup(page)


def _row(label: str, observed: xr.DataArray, draws: xr.DataArray) -> dict[str, Any]:
    last = {"year": int(draws["year"][-1]), "forecast": Interval.of(draws[:, -1])}
    return {"label": label, "observed": last_observed(observed), **last}


def _annuity(forecast: Forecast) -> list[dict[str, Any]]:
    if not (pension := pension_measure(data_of(forecast))):
        return []
    sources = data_of(forecast), only_years(forecast, forecast.rates["year"].values[-1:].tolist())
    with caveat_stated():
        values = [valuation.annuity(source, pension.age, interest=INTEREST) for source in sources]
    return [_row(f"Annuity due at {pension.age}, {INTEREST:.0%}", *values)]


def _by_year(forecast: Forecast, years: list[int]) -> dict[str, Any]:
    columns = sorted(measures(data_of(forecast)), key=lambda measure: measure.age)
    values = [measure.of(forecast) for measure in columns]
    rows = {year: [Interval.of(draws.sel(year=year)) for draws in values] for year in years}
    return {"labels": [measure.label for measure in columns], "rows": rows}


def _cohort(forecast: Forecast) -> dict[str, Any] | None:
    """The values for those who reach the pension's age in the first year, or the horizon that they need."""
    if not (pension := pension_measure(data_of(forecast))):
        return None
    needed = years_followed(age := pension.age, None)
    if needed > forecast.rates.sizes["year"]:
        return {"age": age, "needed": needed, "expectancy": None}
    with caveat_stated():
        expectancy = life_tables.life_expectancy(forecast, age, basis="cohort")
        annuity = valuation.annuity(forecast, age, interest=INTEREST, basis="cohort")
    return {"age": age, "expectancy": Interval.of(expectancy[:, 0]), "annuity": Interval.of(annuity[:, 0])}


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


def _fitted(fit: Fit, headline: Measure) -> dict[str, Any] | None:
    """The residuals, and how far the model is from the last observed value of the headline."""
    if (rates := fit.fitted_rates) is None:
        return None
    data, last = fit.all_data, None
    if observed := last_observed(headline.of(data)):
        # Any older ages keep their observed rates, so that both life tables are closed alike.
        year = data.rates.sel(year=[observed[0]]).copy()
        year[: rates.sizes["age"]] = rates.sel(year=[observed[0]]).values
        fitted = headline.of(MortalityData.from_rates(year, age_width=data.age_widths, sex=data.sex))
        last = {"year": observed[0], "observed": observed[1], "fitted": fitted.item()}
    return {"picture": picture(plots.residuals(fit, ax=panel())), "last": last}


def _last_fitted(fit: Fit, headline: Measure) -> tuple[int, float] | None:
    """The headline on the underlying rates, for a population whose observed value is mostly chance."""
    if (rates := fit.underlying_rates) is None:
        return None
    data = MortalityData.from_rates(rates[:, -1:], age_width=fit.all_data.age_widths, sex=fit.data.sex)
    return last_observed(headline.of(data))


def _parameters(fit: Fit) -> dict[str, Any]:
    """The parameters of the model, or of the anchor, or of the member with the most weight."""
    name, names = fit.model.name, [fit.model.name]
    if isinstance(fit, EnsembleFit):
        name, names = anchor_of(fit) or str(fit.weights.idxmax()), list(fit.members)
        fit = fit.members[name]
    pictures = []
    for variable, factor in [one for one in panels(fit) if one[0] not in _SHOWN_AS_EXCESS][:_MOST_PARAMETERS]:
        ax = draw_parameter(panel(2.7), fit, variable, factor, looks(names)[name].colour)
        pictures.append({"variable": variable, "title": ax.get_title("left"), "source": picture(ax)})
    return {"model": name, "pictures": pictures}

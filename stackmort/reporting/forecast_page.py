"""The numbers and pictures in the report of a forecast, of one population or many.

Its words are in ``templates/forecast.html`` and, for each population, in ``templates/detail.html``.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from stackmort import life_tables, valuation
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast, gathered
from stackmort.core.plausibility import doubts
from stackmort.data import display
from stackmort.data.panel import Key
from stackmort.data.words import runs
from stackmort.errors import InputError
from stackmort.life_tables.lives import years_followed
from stackmort.models.smooth_apc import sexes
from stackmort.reading.options import split_notes
from stackmort.reporting import plots, provenance
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.ensemble_page import mixture_section
from stackmort.reporting.measures import (
    INTEREST,
    Course,
    Interval,
    Population,
    as_table,
    by_population,
    caveat,
    only_years,
    pension_measure,
    sex_gaps,
    shared_headline,
)
from stackmort.reporting.members import convergence, ensemble_of, hypotheses_of, is_default, single_fits
from stackmort.reporting.methods import methods
from stackmort.reporting.page import render
from stackmort.reporting.palette import SEXES
from stackmort.reporting.plots.fans import excess_chart, years_chart
from stackmort.reporting.plots.posteriors import panels
from stackmort.reporting.plots.showing import UNDRAWN
from stackmort.reporting.relative_page import scheme_section
from stackmort.runtime.parallel import map_cores

#: Up to this many populations each have their whole report. More have a row each.
_MOST_IN_DETAIL = 2
_MOST_PARAMETERS = 4


def forecast_page(source: Forecast | PanelForecast, populations: Mapping[Key, Population]) -> str:
    """The whole page."""
    key, first = next(iter(populations.items()))
    if not (shared := shared_headline(populations)):
        raise InputError(
            "These populations have no ages in common to compare. Report on each apart, as in "
            f"write_report(forecast{list(key)}, path)."
        )
    headline, courses = shared
    gaps = sex_gaps(courses)
    in_detail = len(populations) <= _MOST_IN_DETAIL
    is_couple = in_detail and bool(gaps)
    rows = [
        {
            "name": SEXES[key[1]][0] if is_couple else ", ".join(key) if any(key) else one.label,
            "course": courses[key],
            "last": courses[key].at(),
            "ages": display.age_range(one.fit.data),
            "facts": provenance.fit_facts(one.fit),
            "assumptions": (assumptions := Assumptions(one.forecast)),
            **vars(one),
            **(_detail(one, assumptions) if in_detail else {}),
        }
        for key, one in populations.items()
    ]
    fans = {", ".join(key): course for key, course in courses.items()}
    diagnostics = source.fit.diagnostics
    is_mixture = all(ensemble_of(one.fit) is one.fit for one in populations.values())
    return render(
        "forecast.html",
        rows=rows,
        key=list(key) if any(key) else "",
        in_detail=in_detail,
        is_couple=is_couple,
        headline=headline,
        interest=INTEREST,
        # The weights are the result where the user named the models.
        weights_first=is_mixture and len(first.fit.members) > 1 and not is_default(first.fit),
        weights=is_mixture and not in_detail and plots.weights(source.fit, ax=UNDRAWN),
        problems=list(diagnostics.problems),
        doubts=[doubt.text for doubt in doubts(source)],
        notices=[*gathered(populations, _notices), *diagnostics.notes],
        picture=years_chart(headline.label, fans),
        gaps=gaps,
        gap_picture=gaps and years_chart("Women less men", gaps),
        correlation=is_couple and xr.corr(*(one.draws for one in courses.values()), "draw").values[-1],  # type: ignore[call-arg]
        is_tied=any(sexes.is_tied(one.posterior) for one in single_fits(first.fit).values()),
        methods=methods(by_population(source)),
        saved_data=provenance.saved_data(first.fit),
        recipe=provenance.recipe(source),
    )


def _notices(one: Population) -> list[str]:
    """What a reader must know of the data before using the numbers."""
    data = one.fit.data
    empty = sorted({*data.years[data.rates.isnull().all("age")]} - {*one.fit.shocks})
    return [
        caveat(one.data),
        *(note.removeprefix("Warning: ") for note in data.notes if note.startswith("Warning: ")),
        f"The data of {runs(empty)} are missing or were left out, so no model has seen them." * bool(empty),
    ]


def _detail(one: Population, assumptions: Assumptions) -> dict[str, Any]:
    """What only a population's whole report has."""
    forecast, fit, excess = one.forecast, one.fit, assumptions.excess
    results = {measure.label: course for measure, course in one.courses.items()}
    detail = {"results": results, "notes": split_notes(fit.data.notes), "verdicts": convergence(fit)}
    if pension := pension_measure(one.data):
        age, sources = pension.age, (one.data, only_years(forecast))
        annuities = (valuation.annuity(source, age, interest=INTEREST) for source in sources)
        results[f"Annuity due at {age}, {INTEREST:.0%}"] = Course(*annuities)
        detail |= {"pension_age": age, "needed": (needed := years_followed(age))}
        if needed <= len(one.years):
            values: Any = life_tables.life_expectancy, partial(valuation.annuity, interest=INTEREST)
            detail["cohort"] = map_cores(
                lambda value: Interval.of(value(forecast, age, basis="cohort")[:, 0]), values
            )

    drawn: dict[str, Any] = {
        "fan": plots.fan(forecast, ax=UNDRAWN),
        "age_profile": plots.age_profile(forecast, ax=UNDRAWN),
    }
    if one.data.years.size > 1:
        drawn["improvement"] = plots.improvement(forecast, ax=UNDRAWN)
    if excess and (assumptions.last_excess or excess.found.size):
        drawn["excess"] = excess_chart(excess)
    if (fitted := fit.distribution().past(shocks=not assumptions.ratio)) is not None:
        drawn["residuals"] = plots.residuals(fit, ax=UNDRAWN)
        rates = one.data.rates.copy(data=np.exp(fitted[: one.data.ages.size]))
        detail["fitted"] = one.headline.of(as_table(rates, one.data)).to_series()
    main = single_fits(fit)[assumptions.main]
    inside = [] if hypotheses_of(fit) else [one for one in panels(main) if "shock" not in one[0]]
    return detail | {
        "pictures": drawn,
        "parameters": [
            (name, plots.parameter(main, name, factor=factor, ax=UNDRAWN))
            for name, factor in inside[:_MOST_PARAMETERS]
        ],
        "mixture": mixture_section(one),
        "relative": scheme_section(forecast),
    }

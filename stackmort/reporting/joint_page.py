"""The numbers and pictures in the report of a panel's forecast. Its words are in ``templates/joint.html``."""

from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.plausibility import doubts
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.life_tables.lives import data_of
from stackmort.models.smooth_apc import sexes
from stackmort.reporting import forecast_page, plots, provenance, remarks
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.measures import (
    PEOPLE,
    Interval,
    Measure,
    SexGap,
    last_observed,
    sex_gap,
    shared_measures,
    tabled_years,
)
from stackmort.reporting.members import ensemble_of, single_fits
from stackmort.reporting.page import panel, picture, render
from stackmort.reporting.plots.fans import Fan, draw_years

#: Up to this many populations each have their whole report. More have a row each.
_MOST_IN_DETAIL = 2
_MOST_REMARKS = 8


def joint_page(futures: PanelForecast) -> str:
    """The whole page."""
    if not (shared := shared_measures(futures)):
        raise InputError(
            "These populations have no ages in common to compare. Report on each apart, as in "
            f"write_report(forecast[{repr(next(iter(futures)))[1:-1]}], path)."
        )
    headline, countries = shared[0], list(dict.fromkeys(country for country, _ in futures))
    gaps = {country: gap for country in countries if (gap := sex_gap(futures, country, headline))}
    is_couple, in_detail = len(futures) == 2 and bool(gaps), len(futures) <= _MOST_IN_DETAIL
    names = {key: PEOPLE[key[1]] if is_couple else ", ".join(key) for key in futures}
    assumptions = {names[key]: Assumptions.of(forecast) for key, forecast in futures.items()}
    fans = {", ".join(key): Fan(headline.of(data_of(one)), headline.of(one)) for key, one in futures.items()}
    gap_fans = {country: Fan(gap.observed, gap.draws) for country, gap in gaps.items()}
    with_weights = not in_detail and all(ensemble_of(fit) for fit in futures.fit.values())
    return render(
        "joint.html",
        subject=f"{countries[0]}, men and women" if is_couple else _subject(list(names.values())),
        scope=forecast_page.scope(*futures.values()),
        headline=headline,
        is_couple=is_couple,
        results={names[key]: forecast_page.result(headline, forecast) for key, forecast in futures.items()},
        problems=remarks.problems(futures),
        doubts=[doubt.text for doubt in doubts(futures)],
        is_tied=any(sexes.is_tied(one.posterior) for fit in futures.fit.values() for one in single_fits(fit)),
        notices=remarks.notices(futures),
        most_remarks=_MOST_REMARKS,
        assumptions=assumptions,
        pictures={
            "headline": picture(draw_years(panel(3.2), headline.label, fans)),
            "gap": gaps and picture(draw_years(panel(3.2), "Women less men", gap_fans)),
            "weights": with_weights and picture(plots.weights(futures.fit, ax=panel(1.5 + 0.2 * len(fans)))),
        },
        gaps={country: _gap(futures, country, gap) for country, gap in gaps.items()},
        correlations=_correlations(futures, headline),
        details={
            names[key]: forecast_page.detail(forecast, assumptions[names[key]], f"-{place + 1}")
            for place, (key, forecast) in enumerate(futures.items())
            if in_detail
        },
        facts={names[key]: dict(provenance.fit_facts(fit)) for key, fit in futures.fit.items()},
        first_key=repr(next(iter(futures)))[1:-1],
        saved_data=provenance.saved_data(next(iter(futures.fit.values()))),
        recipe=provenance.recipe(futures),
    )


def _subject(names: list[str]) -> str:
    return "; ".join(names) if len(names) <= _MOST_IN_DETAIL else f"{len(names)} populations"


def _gap(futures: PanelForecast, country: str, gap: SexGap) -> dict[str, Any]:
    years = tabled_years(gap.draws["year"].values.tolist())
    series = [*(gap.measure.of(futures[country, sex]) for sex in PEOPLE), gap.draws]
    return {
        "observed": last_observed(gap.observed),
        "year": years[-1],
        "forecast": Interval.of(gap.draws[:, -1]),
        "crossed": float((gap.draws[:, -1] < 0).mean()),
        "rows": {year: [Interval.of(draws.sel(year=year)) for draws in series] for year in years},
    }


def _correlations(futures: PanelForecast, headline: Measure) -> dict[str, float]:
    """The mean correlation over draws within countries and between them, in the last year that all have."""
    values = xr.align(*(headline.of(forecast).reset_coords(drop=True) for forecast in futures.values()))
    last: dict[Key, Any] = {key: draws.values[:, -1:] for key, draws in zip(futures, values, strict=True)}
    varying = [key for key, draws in last.items() if draws.size > 2 and np.ptp(draws) > 0]
    if len(varying) < 2:
        return {}
    matrix, pairs = np.corrcoef([last[key][:, 0] for key in varying]), dict[str, list[float]]()
    for (row, one), (column, other) in combinations(enumerate(varying), 2):
        pairs.setdefault("within" if one[0] == other[0] else "between", []).append(matrix[row, column])
    return {kind: float(np.mean(correlations)) for kind, correlations in pairs.items()}

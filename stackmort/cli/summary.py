"""What ``stackmort forecast`` prints."""

from collections.abc import Mapping

import pandas as pd

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.cli.terminal import notice, print_table
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.words import runs
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import overall_ratio
from stackmort.reporting import measures, members

_NAMES = {
    "log_score": "log score",
    "difference": "gap",
    "lasting_error": "lasting error",
    "max_rhat": "R-hat",
    "min_ess_bulk": "bulk ESS",
}


@measures.caveat_stated()
def print_forecast(source: Forecast | PanelForecast) -> None:
    """Each population's weights, diagnostics and life expectancy, and the gap between the sexes."""
    populations = {
        key: measures.Population(measures.only_years(one))
        for key, one in measures.by_population(source).items()
    }
    for one in populations.values():
        fit, data = one.fit, one.fit.data
        name = " ".join(filter(None, [data.name, data.sex])) or "Data"
        print(f"{name}, ages {data.ages[0]}-{data.ages[-1]}, fitted to {data.years[0]}-{data.years[-1]}\n")
        if ensemble := members.ensemble_of(fit):
            _print_members(ensemble, "Weights" if ensemble is fit else "The nation's weights")
        if isinstance(fit, RelativeFit):
            ratio = "Death rates in {} were {:.0%} of the nation's (95% interval {:.0%} to {:.0%})\n"
            print(ratio.format(data.years[-1], *measures.Interval.of(overall_ratio(fit))))
        courses = {measure.label: course for measure, course in one.courses.items()}
        _print_values("Period life expectancy in years; the forecast is the median", courses)
        notice(f"{measures.closure(one.data)} {measures.caveat(one.data)}".strip())
    if shared := measures.shared_headline(populations):
        for country, gap in measures.sex_gaps(shared[1]).items():
            _print_values(f"Women less men, in years ({country})", {shared[0].label: gap})


def _print_values(title: str, courses: Mapping[str, measures.Course]) -> None:
    rows = [
        {
            "observed": one.last_observed and "{1:.2f} in {0}".format(*one.last_observed),
            "forecast": f"{one.at().median:.2f} in {one.year}",
            "95% interval": "{1:.2f} to {2:.2f}".format(*one.at()),
        }
        for one in courses.values()
    ]
    print_table(title, pd.DataFrame(rows, list(courses)), dict.fromkeys(rows[0], ""))


def _print_members(fit: EnsembleFit, heading: str) -> None:
    table = members.weight_table(fit)
    hypotheses = members.hypotheses_of(fit)
    title = f"{heading} ({fit.weighting}), and those of the other rules"
    if hypotheses:
        table, title = table[["weight"]], f"{heading} of the hypotheses about improvement"
    elif anchor := members.anchor_of(fit):
        title += f"; {anchor} gives every draw its start and its spread"
    if fit.validation_density is not None:
        table = table.join(fit.validation_scores.filter(_NAMES).rename(columns=_NAMES))
        title += (
            f"; log score on {runs(fit.validation_density.dropna('year', how='all')['year'].values.tolist())}"
        )
    print_table(title, table, dict.fromkeys(table, ".3f"))
    if not (hypotheses and fit.diagnostics.ok):
        formats = {"verdict": "", "R-hat": ".3f", "bulk ESS": ".0f", "divergences": ".0f"}
        title = "Diagnostics, the worst of each model's fits"
        if fit.model.validation and fit.model.validation.quick:
            title += " (validation has short chains, with looser limits)"
        print_table(title, members.convergence(fit).rename(columns=_NAMES), formats)

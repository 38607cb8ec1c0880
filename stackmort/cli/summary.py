"""What ``stackmort forecast`` prints."""

import pandas as pd
import xarray as xr

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.cli.terminal import notice, print_table
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import overall_ratio
from stackmort.reporting.measures import Interval, caveat, closure, last_observed, measures, sex_gap
from stackmort.reporting.members import anchor_of, ensemble_of


def print_forecast(source: Forecast | PanelForecast) -> None:
    """Each population's weights, diagnostics and life expectancy, and the gap between the sexes."""
    for forecast in [source] if isinstance(source, Forecast) else source.values():
        data = forecast.fit.data
        population = " ".join(filter(None, [data.name, data.sex])) or "Data"
        print(
            f"{population}, ages {data.ages[0]}-{data.ages[-1]}, fitted to {data.years[0]}-{data.years[-1]}\n"
        )
        if ensemble := ensemble_of(forecast.fit):
            _print_members(ensemble, "Weights" if ensemble is forecast.fit else "The nation's weights")
        if isinstance(forecast.fit, RelativeFit):
            ratio = Interval.of(xr.DataArray(overall_ratio(forecast.fit)))
            print(
                f"Death rates in {data.years[-1]} were {ratio.median:.0%} of the nation's "
                f"(95% interval {ratio.low:.0%} to {ratio.high:.0%})\n"
            )
        print_life_expectancy(forecast)
    if isinstance(source, PanelForecast) and (gap := sex_gap(source)):
        _print_values("Women less men, in years", {gap.measure.label: (gap.observed, gap.draws)})


def print_life_expectancy(forecast: Forecast) -> None:
    """Print life expectancy as last observed and at the end of the forecast, and say how it was closed."""
    data = forecast.fit.all_data
    values = {measure.label: (measure.of(data), measure.of(forecast)) for measure in measures(data)}
    _print_values("Period life expectancy in years; the forecast is the median", values)
    for sentence in filter(None, [closure(data), caveat(data)]):
        notice(sentence)


def _print_values(title: str, values: dict[str, tuple[xr.DataArray, xr.DataArray]]) -> None:
    rows = {}
    for label, (past, draws) in values.items():
        observed, last = last_observed(past), Interval.of(draws[:, -1])
        rows[label] = {
            "observed": f"{observed[1]:.2f} in {observed[0]}" if observed else None,
            "forecast": f"{last.median:.2f} in {draws['year'].values[-1]}",
            "95% interval": f"{last.low:.2f} to {last.high:.2f}",
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print_table(title, table, dict.fromkeys(table, ""))


def _print_members(fit: EnsembleFit, heading: str) -> None:
    weights = fit.all_weights.drop(columns=fit.weighting).assign(weight=fit.weights)
    formats = dict.fromkeys(["weight", *weights], ".3f")
    title = f"{heading} ({fit.weighting}), and those of the other rules"
    if fit.validation_density is not None:
        scores = fit.validation_scores
        shown = {"log_score": "log score", "difference": "gap", "lasting_error": "lasting error"}
        weights = weights.join(scores[list(shown)].rename(columns=shown))
        formats |= dict.fromkeys(shown.values(), ".3f")
        years = fit.validation_density["year"].values
        title += f"; log score on {years[0]}-{years[-1]}"
    if anchor := anchor_of(fit):
        title += f"\nEach model brings its improvements, and {anchor} the start and the spread"
    print_table(title, weights, formats)

    worst = {"max_rhat": "max", "min_ess_bulk": "min", "divergences": "max", "ok": "all"}
    table = fit.member_diagnostics
    table = table.groupby("model", sort=False).agg(
        {name: how for name, how in worst.items() if name in table}
    )
    table = table.rename(columns={"max_rhat": "R-hat", "min_ess_bulk": "bulk ESS"})
    table["converged"] = table["ok"].map({True: "yes", False: "NO"})
    formats = {"converged": "", "R-hat": ".3f", "bulk ESS": ".0f", "divergences": ".0f"}
    short = (
        " (short chains, with looser limits)" if fit.model.validation and fit.model.validation.quick else ""
    )
    print_table(f"Diagnostics, the worst of each model's fits{short}", table, formats)

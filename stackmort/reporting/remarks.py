"""What a reader must know before using the numbers."""

from collections.abc import Callable, Iterable

from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import regions_notes
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.words import runs
from stackmort.reporting.measures import by_population, caveat
from stackmort.reporting.palette import SEXES


def problems(source: Forecast | PanelForecast) -> list[str]:
    """Why a fit has not converged."""
    return gathered(source, lambda one: one.fit.diagnostics.problems)


def notices(source: Forecast | PanelForecast) -> list[str]:
    """All else."""
    if isinstance(source, Forecast):
        return gathered(source, _notices)
    left_out = [f"{' '.join(key)} is left out. {reason}" for key, reason in source.left_out.items()]
    return [*left_out, *regions_notes(source.fit), *gathered(source, _notices)]


def gathered(source: Forecast | PanelForecast, sentences: Callable[[Forecast], Iterable[str]]) -> list[str]:
    """Each sentence once, with the populations that it is about unless it is about all."""
    forecasts, about = by_population(source), dict[str, list[str]]()
    for (country, sex), forecast in forecasts.items():
        name = SEXES[sex][0] if sex in SEXES and len(dict(forecasts.keys())) == 1 else f"{country} {sex}"
        for sentence in dict.fromkeys(filter(None, sentences(forecast))):
            about.setdefault(sentence, []).append(name)
    return [
        text if len(names) == len(forecasts) else f"{', '.join(names)}: {text}"
        for text, names in about.items()
    ]


def _notices(forecast: Forecast) -> list[str]:
    fit, data = forecast.fit, forecast.fit.data
    empty = sorted({*data.years[data.rates.isnull().all("age")]} - {*fit.shocks})
    return [
        caveat(fit.all_data),
        *(note.removeprefix("Warning: ") for note in data.notes if note.startswith("Warning: ")),
        f"The data of {runs(empty)} are missing or were left out, so no model has seen them." * bool(empty),
        *fit.diagnostics.notes,
    ]

"""What a reader must know before using the numbers."""

from collections.abc import Callable

from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import joint_notes, regions_notes
from stackmort.core.panel_forecast import PanelForecast
from stackmort.reporting.measures import PEOPLE, caveat
from stackmort.reporting.members import empty_years
from stackmort.reporting.page import runs


def problems(source: Forecast | PanelForecast) -> list[str]:
    """Why a fit has not converged."""
    return _gathered(source, lambda fit: list(fit.diagnostics.problems))


def notices(source: Forecast | PanelForecast) -> list[str]:
    """All else."""
    if isinstance(source, Forecast):
        return _notices(source.fit)
    left_out = [f"{' '.join(key)} is left out. {reason}" for key, reason in source.left_out.items()]
    return [*left_out, *joint_notes(source.fit), *regions_notes(source.fit), *_gathered(source, _notices)]


def _gathered(source: Forecast | PanelForecast, sentences: Callable[[Fit], list[str]]) -> list[str]:
    """Each sentence once, with the populations that it is about unless it is about all."""
    if isinstance(source, Forecast):
        return sentences(source.fit)
    one_country = len({country for country, _ in source}) == 1
    about: dict[str, list[str]] = {}
    for (country, sex), forecast in source.items():
        for sentence in dict.fromkeys(sentences(forecast.fit)):
            about.setdefault(sentence, []).append(PEOPLE.get(sex, sex) if one_country else f"{country} {sex}")
    return [
        text if len(names) == len(source) else f"{', '.join(names)}: {text}"
        for text, names in sorted(about.items(), key=lambda item: len(item[1]))
    ]


def _notices(fit: Fit) -> list[str]:
    sentences = [caveat(fit.all_data)]
    sentences += [note.removeprefix("Warning: ") for note in fit.data.notes if note.startswith("Warning: ")]
    if empty := empty_years(fit.data):
        sentences.append(
            f"The data of {runs(empty)} are missing or were left out, so no model has seen them."
        )
    return [*filter(None, sentences), *fit.diagnostics.notes]

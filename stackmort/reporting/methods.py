"""What a referee asks for: each model's equations, priors and source, and how they were fitted and weighted.

The words are in ``templates/methods.html``.
"""

import re
import textwrap
from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import Any

from markupsafe import Markup

from stackmort.core.forecast import Forecast
from stackmort.core.model import MortalityModel
from stackmort.core.panel_forecast import gathered
from stackmort.data.panel import Key
from stackmort.reporting.members import (
    convergence,
    ensemble_of,
    hypotheses_of,
    keeping_shocks,
    replicates,
    single_fits,
)
from stackmort.reporting.page import render

#: The sections of a docstring that are for programmers.
_FOR_PROGRAMMERS = ("Parameters", "Attributes", "Examples", "Returns", "Raises", "See Also")


def methods(forecasts: Mapping[Key, Forecast]) -> dict[str, Any]:
    """The context of the template. Populations that were treated alike share their sentences."""
    fits = [one.fit for one in forecasts.values()]
    models = {name: member.model for fit in fits for name, member in single_fits(fit).items()}
    if hypotheses_of(fits[0]):  # They are one model's.
        models = {"SmoothAPC": models["typical"]}
    years = gathered(forecasts, partial(_text, "years"))
    return {
        "models": {name: (model, described(model)) for name, model in models.items()},
        "years": years,
        # One paragraph can serve populations whose years differ, if it leaves those to the list.
        "paragraphs": gathered(forecasts, partial(_text, "general" if years[1:] else "exact")),
    }


def described(model: MortalityModel) -> dict[str, list[tuple[bool, str]]]:
    """The sections of a model's description by heading, as blocks of text that are indented or not."""
    opening, *parts = re.split(r"^(\S.*)\n-{3,}\n", model.description, flags=re.MULTILINE)
    if opening.startswith(f"{type(model).__name__}("):  # A dataclass with no docstring gives its signature.
        return {}
    return {
        heading: [
            (is_indented, textwrap.dedent(text).strip("\n"))
            for is_indented, run in groupby(re.split(r"\n\s*\n", body), lambda text: text[:1].isspace())
            for text in (["\n\n".join(run)] if is_indented else run)
            if text.strip(": \n")
        ]
        for heading, body in zip(["", *parts[::2]], [opening, *parts[1::2]], strict=True)
        if heading not in _FOR_PROGRAMMERS
    }


def _text(part: str, forecast: Forecast) -> list[str]:
    """A part of the template as plain text."""
    fit, ensemble = forecast.fit, ensemble_of(forecast.fit)
    density = ensemble.validation_density if ensemble else None
    scored = {} if density is None else density.notnull().any(("member", "age")).to_pandas().T
    text = render(
        "methods.html",
        part=part,
        forecast=forecast,
        ensemble=ensemble,
        hypotheses=hypotheses_of(fit),
        members=single_fits(fit),
        shocks=fit.shocks,
        keeping_shocks=keeping_shocks(fit),
        known=fit.data.rates.dropna("year", how="all")["year"].values.tolist(),
        held_out={origin: years.index[years] for origin, years in scored.items()},
        verdicts=convergence(fit),
        replicates=replicates,
    )
    return [Markup(text).striptags()]

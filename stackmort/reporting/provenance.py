"""What a reviewer needs to make the same numbers again."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from stackmort.averaging.ensemble_fit import populations_pooled
from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of
from stackmort.data import display
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.models.relative import RelativeModel
from stackmort.reading.readers.formats.sources import only_match
from stackmort.reporting.members import ensemble_of, nation_or_own, single_fits
from stackmort.runtime.files import PathLike, expand


def data_facts(data: MortalityData) -> list[tuple[str, str]]:
    """What the data are, as (heading, value), with a fingerprint that changes if any cell does."""
    tables = (data.deaths, data.exposure) if data.has_counts else (data.rates,)
    return [
        *display.facts(data),
        ("Fingerprint", fingerprint(data.ages, data.age_widths, data.years, *tables)[:16]),
    ]


def file_facts(files: Mapping[str, PathLike]) -> list[tuple[str, str]]:
    """The name and the SHA-256 of each file. A path may go on to name a sheet, after two colons."""
    facts = []
    for what, given in files.items():
        path, digest = (
            expand(only_match(os.fspath(given).partition("::")[0])),
            "not a plain file, so it has no hash",
        )
        if path.is_file():
            with path.open("rb") as file:
                digest = f"SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
        facts.append((what, f"{Path(given).name}, {digest}"))
    return facts


def fit_facts(fit: Fit) -> list[tuple[str, str]]:
    """`data_facts` of all that a fit learned from, which may be more ages than it forecasts."""
    learned = _widest(fit)[1]
    if nation_or_own(fit) is fit:
        return data_facts(learned)
    nation = dict(data_facts(learned))
    about = ", ".join(f"{name.lower()} {nation[name]}" for name in ("Ages", "Years", "Fingerprint"))
    return [*data_facts(fit.data), ("Nation", f"{nation['Population']}, {about}")]


def saved_data(fit: Fit) -> str:
    """Where a loaded fit holds the data that make it again, as Python."""
    name = _widest(fit)[0] if nation_or_own(fit) is fit else None
    return ".data" if name is None else f".members[{name!r}].data"


def _widest(fit: Fit) -> tuple[str | None, MortalityData]:
    """The data with the most ages, and the member that holds them unless the fit itself does."""
    members = ensemble.members if (ensemble := ensemble_of(fit)) else {}
    held = [(None, nation_or_own(fit).data), *((name, member.data) for name, member in members.items())]
    return max(held, key=lambda item: item[1].ages.size)


def populations_used(fit: Fit) -> int:
    """How many populations the fit, or any of its members, learned from."""
    return max(int(one.diagnostics.figures.get("populations", 1)) for one in single_fits(fit))


def recipe(forecast: Forecast | PanelForecast) -> str:
    """Python that makes the forecast again from `data`, or from `panel`."""
    fit = forecast.fit
    try:
        names = sorted(set(_class_names(options.encode(fit.model))))
    except InputError:  # A user's model need not be one that can be saved.
        names = []
    ours = ", ".join(name for name in names if "." not in name and f"{name}(" in repr(fit.model))
    lines = [f"from stackmort import {ours}", ""] if ours else []
    if isinstance(forecast, PanelForecast):
        call = f"fit(panel, seed={fit.seed})"
    elif _needs_its_panel(fit):
        call = f"fit(panel, seed={fit.seed})[population, sex]"
    else:
        call = f"fit(data, seed={fit.seed})"
    arguments = ", ".join(f"{name}={value!r}" for name, value in options_of(forecast).items())
    model = repr(fit.model)
    if isinstance(fit.model, RelativeModel):
        model = model.replace(repr(fit.model.reference), "nation", 1)
        lines.append("# nation is also in a saved fit, as fit.model.reference")
    lines += [f"model = {model}", f"fit = model.{call}", f"forecast = fit.forecast({arguments})"]
    return "\n".join(lines)


def _needs_its_panel(fit: Fit) -> bool:
    if ensemble := ensemble_of(fit):
        return populations_pooled(ensemble) > 1
    return populations_used(fit) > 1 and getattr(fit.model, "reference", None) is None


def _class_names(encoded: Any) -> Iterator[str]:
    if isinstance(encoded, dict):
        if "options" in encoded and isinstance(encoded.get("class"), str):
            yield encoded["class"]
        encoded = list(encoded.values())
    if isinstance(encoded, list):
        for item in encoded:
            yield from _class_names(item)

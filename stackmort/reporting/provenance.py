"""What a reviewer needs to make the same numbers again."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError


def data_facts(data: MortalityData) -> list[tuple[str, str]]:
    """What the data are, as (heading, value), with a fingerprint that changes if any cell does."""
    tables = (data.deaths, data.exposure) if data.has_counts else (data.rates,)
    digest = hashlib.sha256()
    for values in (data.ages, data.age_widths, data.years, *tables):
        digest.update(np.nan_to_num(np.asarray(values, dtype="<f8"), nan=-1).tobytes())
    return [*display.facts(data), ("Fingerprint", digest.hexdigest()[:16])]


def populations_used(fit: Fit) -> int:
    """How many populations the fit, or any of its members, learned from."""
    fits = fit.members.values() if isinstance(fit, EnsembleFit) else [fit]
    return max(int(each.diagnostics.figures.get("populations", 1)) for each in fits)


def recipe(forecast: Forecast) -> str:
    """Python that makes the forecast again from `data`."""
    fit, sizes = forecast.fit, forecast.rates.sizes
    try:
        names = sorted(set(_class_names(options.encode(fit.model))))
    except InputError:  # A user's model need not be one that can be saved.
        names = []
    ours = ", ".join(name for name in names if "." not in name and f"{name}(" in repr(fit.model))
    lines = [f"from stackmort import {ours}", ""] if ours else []
    has_reference = isinstance(fit, EnsembleFit) or getattr(fit.model, "reference", None) is not None
    from_panel = populations_used(fit) > 1 and not has_reference
    lines += [
        f"model = {fit.model!r}",
        f"fit = model.fit(panel, seed={fit.seed})[population, sex]"
        if from_panel
        else f"fit = model.fit(data, seed={fit.seed})",
        f"forecast = fit.forecast(horizon={sizes['year']}, draws={sizes['draw']}, seed={forecast.seed}, "
        f"jump_off={forecast.jump_off!r})",
    ]
    return "\n".join(lines)


def _class_names(encoded: Any) -> Iterator[str]:
    if isinstance(encoded, dict):
        if "options" in encoded and isinstance(encoded.get("class"), str):
            yield encoded["class"]
        encoded = list(encoded.values())
    if isinstance(encoded, list):
        for item in encoded:
            yield from _class_names(item)

"""What a reviewer needs to make the same numbers again."""

import re

import stackmort
from stackmort.averaging.ensemble_fit import populations_pooled
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of
from stackmort.data import display
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.models.relative import RelativeModel
from stackmort.reporting.members import ensemble_of, nation_or_own, single_fits


def data_facts(data: MortalityData) -> list[tuple[str, str]]:
    """What the data are, as (heading, value), with a fingerprint that changes if any cell does."""
    tables = (data.deaths, data.exposure) if data.has_counts else (data.rates,)
    return [
        *display.facts(data),
        ("Fingerprint", fingerprint(data.ages, data.age_widths, data.years, *tables)[:16]),
    ]


def fit_facts(fit: Fit) -> list[tuple[str, str]]:
    """`data_facts` of all that a fit learned from, which may be more ages than it forecasts."""
    facts = data_facts(_widest(fit)[1])
    if nation_or_own(fit) is fit:
        return facts
    nation = "{Population}, ages {Ages}, years {Years}, fingerprint {Fingerprint}".format_map(dict(facts))
    return [*data_facts(fit.data), ("Nation", nation)]


def saved_data(fit: Fit) -> str:
    """Where a loaded fit holds the data that make it again, as Python."""
    return _widest(fit)[0] if nation_or_own(fit) is fit else ".data"


def _widest(fit: Fit) -> tuple[str, MortalityData]:
    held = {"": nation_or_own(fit)} | {f".members[{name!r}]": one for name, one in single_fits(fit).items()}
    place, one = max(held.items(), key=lambda item: item[1].data.ages.size)
    return (f"{place}.with_shocks", one.with_shocks) if one.with_shocks else (f"{place}.data", one.data)


def recipe(source: Forecast | PanelForecast) -> str:
    """Python that makes the forecast again from `data`, or from `panel`."""
    fit, model, lines = source.fit, repr(source.fit.model), []
    if isinstance(fit.model, RelativeModel) and fit.model.reference is not None:
        model = model.replace(repr(fit.model.reference), "nation", 1)
        lines.append("# nation is also in a saved fit, as fit.model.reference")
    call = f"fit(data, seed={fit.seed})"
    if isinstance(source, PanelForecast) or _needs_its_panel(fit):
        call = f"fit(panel, seed={fit.seed})" + "[population, sex]" * isinstance(source, Forecast)
    arguments = ", ".join(f"{name}={value!r}" for name, value in options_of(source).items())
    lines += [f"model = {model}", f"fit = model.{call}", f"forecast = fit.forecast({arguments})"]
    if ours := sorted(set(re.findall(r"(\w+)[(.]", model)) & set(stackmort.__all__)):
        lines.insert(0, f"from stackmort import {', '.join(ours)}")
    return "\n".join(lines)


def _needs_its_panel(fit: Fit) -> bool:
    ensemble = ensemble_of(fit)
    return bool(ensemble and populations_pooled(ensemble) > 1) or any(
        one.diagnostics.figures.get("populations", 1) > 1 and getattr(one.model, "reference", None) is None
        for one in single_fits(fit).values()
    )

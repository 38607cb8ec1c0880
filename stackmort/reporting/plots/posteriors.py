"""A model's own parameters. They are found by their dimensions, so a new model is plotted unasked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.core.fit import Fit
from stackmort.errors import InputError, require_choice
from stackmort.reporting.chart import (
    ALONG,
    Axis,
    Band,
    Chart,
    Line,
    Rule,
)
from stackmort.reporting.palette import INK, looks
from stackmort.reporting.plots.showing import UNDRAWN, Axes, Canvas, require, show, show_all
from stackmort.reporting.plots.surfaces import surface_chart

#: Title and unit, by a variable's name and main dimension, in the order of the panels.
_TITLES = {
    "level age": ("Age pattern", "Log rate"),
    "age_level age": ("Age pattern", "Log rate"),
    "period year": ("Period index", ""),
    "level year": ("Level", "Log rate"),
    "trend year": ("Trend", "Log rate a year"),
    "latent year": ("Latent path", ""),
    "loading age": ("Age loading", ""),
    "sensitivity surface": ("Decoder sensitivity", "Log rate per latent unit"),
    "improvement surface": ("Underlying improvement", "% a year"),
    "cohort_effect cohort": ("Cohort effect", "Log rate"),
    "drift age": ("Drift", "Log rate a year"),
    "shock surface": ("Passing shocks", "% more deaths"),
    "shock_probability year": ("Probability of a large shock", ""),
    "step_sd age": ("Size of a yearly step", "Standard deviation"),
    "noise_sd age": ("Noise about the fit", "Standard deviation"),
}
#: Working values of a forecast, and the fitted rates, which `residuals` shows better.
_HIDDEN = ("log_rate", "last_", "output_", "linear_", "start_sd", "drift_sd")
#: With fewer draws than this, their 5% and 95% points are ragged and too close, so a normal band is drawn.
_FEW_DRAWS = 100
_NORMAL_95 = 1.6448536269514722


def parameter(fit: Fit, name: str, *, factor: int | None = None, ax: Canvas = None) -> Axes:
    """One variable of ``fit.posterior`` over age, year or cohort, with its 90% interval where it has one.

    Parameters
    ----------
    factor
        For a variable with several factors, draw only this one.
    """
    require_choice("name", name, dict(panels(_single(fit))))
    if factor is not None and factor not in (known := _factors(fit, name)):
        remedy = f"Choose among {known}." if known else "Leave factor out."
        raise InputError(f"{name} has no factor {factor!r}. {remedy}")
    posterior = fit.posterior if factor is None else fit.posterior.sel(factor=factor)
    values, kind = posterior[name], _kind(posterior[name])
    title, unit = _TITLES.get(f"{name} {kind}", (name.replace("_", " ").capitalize(), ""))
    title += "" if factor is None else f" {factor}"
    sample = [dim for dim in ("chain", "draw") if dim in values.dims]
    centre = values.mean(sample)
    if kind == "surface":
        if name == "improvement":
            return show(surface_chart(title, -100 * np.expm1(-centre), unit, 2, is_good=True), ax)
        centre, least = (100 * np.expm1(centre), 5) if name == "shock" else (centre, 1e-12)
        return show(surface_chart(title, centre, unit, max(least, abs(centre).max().item())), ax)

    if values.size >= _FEW_DRAWS * centre.size:
        low, high = values.quantile([0.05, 0.95], sample, skipna=False)
    else:
        sd = posterior[f"{name}_sd"].mean(sample) if f"{name}_sd" in posterior else values.std(sample)
        low, high = centre - _NORMAL_95 * sd, centre + _NORMAL_95 * sd
    marks: list[Any] = [Rule(0)] if low.min() < 0 < high.max() else []
    other = next((dim for dim in centre.dims if dim != kind), None)
    curves = [{other: label} for label in centre[other].values] if other else [{}]
    for index, at in enumerate(curves):
        shade = INK if index % 2 else looks([fit.model.name])[fit.model.name].colour
        label = f"{other} {at[other]}" if curves[1:] else ""
        dashes = ("-", "--", ":", "-.")[index % 4]
        marks += [
            Band(centre[kind], low.sel(at), high.sel(at), shade, opacity=0.14 if other else 0.28),
            Line(centre[kind], centre.sel(at), shade, label, dashes=dashes),
        ]
    return show(Chart(title, ALONG[kind], Axis(unit), marks), ax)


def parameters(fit: Fit, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """A panel for each of the model's parameters that runs over age, year or cohort."""
    charts: Any = [parameter(fit, name, factor=one, ax=UNDRAWN) for name, one in panels(_single(fit))]
    return show_all(charts, axes)


def panels(fit: Fit) -> list[tuple[str, int | None]]:
    """The name and factor of each panel. Period indexes differ in scale, so each has its own."""
    kinds = {
        f"{name} {_kind(values)}": str(name)
        for name, values in fit.posterior.items()
        if _kind(values)
        and not str(name).startswith(_HIDDEN)
        and not (str(name).endswith("_sd") and (str(name)[:-3] in fit.posterior or not values.any()))
        and not str(name).endswith("_error_sd")
    }
    return [
        (name, factor)
        for name in filter(None, map(kinds.get, _TITLES | kinds))
        for factor in (_factors(fit, name) if name == "period" and _factors(fit, name)[1:] else [None])
    ]


def _factors(fit: Fit, name: str) -> list[int]:
    return fit.posterior["factor"].values.tolist() if "factor" in fit.posterior[name].dims else []


def _kind(values: xr.DataArray) -> str:
    """``"age"``, ``"year"`` or ``"cohort"`` for a few curves, ``"surface"``, or nothing for anything else."""
    dims = set(map(str, values.dims)) - {"chain", "draw"}
    main = dims & {"age", "year", "cohort"}
    if len(main) == 1 and len(dims) <= 2 and all(values.sizes[dim] <= 8 for dim in dims - main):
        return main.pop()
    return "surface" if dims == {"age", "year"} else ""


def _single(fit: Fit) -> Fit:
    if isinstance(require(fit, Fit, "the result of model.fit(data)"), EnsembleFit):
        raise InputError("An ensemble's parameters are its members'. Give one of fit.members, by its name.")
    if not panels(fit):
        raise InputError(f"{fit.model.name} has no parameter over age, year or cohort. See fit.posterior.")
    return fit

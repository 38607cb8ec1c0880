"""A model's own parameters. They are found by their dimensions, so a new model is plotted unasked."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.core.fit import Fit
from stackmort.errors import InputError, require_choice
from stackmort.reporting.palette import INK, MUTED, legible, looks
from stackmort.reporting.plots.canvas import SMALL, Picture, legend, prepare, require, whole_numbers
from stackmort.reporting.plots.surfaces import draw_surface

_AXES = {"age": "Age", "year": "", "cohort": "Year of birth"}
#: Title and unit, by a variable's name and main dimension, in the order of the panels.
_TITLES = {
    ("level", "age"): ("Age pattern", "Log rate"),
    ("age_level", "age"): ("Age pattern", "Log rate"),
    ("period", "year"): ("Period index", ""),
    ("level", "year"): ("Level", "Log rate"),
    ("trend", "year"): ("Trend", "Log rate a year"),
    ("latent", "year"): ("Latent path", ""),
    ("loading", "age"): ("Age loading", ""),
    ("sensitivity", "surface"): ("Decoder sensitivity", "Log rate per latent unit"),
    ("improvement", "surface"): ("Underlying improvement", "% a year"),
    ("cohort_effect", "cohort"): ("Cohort effect", "Log rate"),
    ("drift", "age"): ("Drift", "Log rate a year"),
    ("shock", "surface"): ("Passing shocks", "% more deaths"),
    ("shock_probability", "year"): ("Probability of a large shock", ""),
    ("step_sd", "age"): ("Size of a yearly step", "Standard deviation"),
    ("noise_sd", "age"): ("Noise about the fit", "Standard deviation"),
}
#: Working values of a forecast, and the fitted rates, which `residuals` shows better.
_HIDDEN = (
    "log_rate",
    "last_sd",
    "last_drift_covariance",
    "output_weight",
    "output_bias",
    "linear_weight",
    "start_sd",
    "drift_sd",
    "step_error_sd",
    "last_shock",
    "level_error_sd",
    "trend_error_sd",
)
#: With fewer draws than this, their 5% and 95% points are ragged and too close, so a normal band is drawn.
_FEW_DRAWS = 100
_DASHES = ("-", "--", ":", "-.")


def parameter(fit: Fit, name: str, *, factor: int | None = None, ax: Axes | None = None) -> Axes:
    """One variable of ``fit.posterior`` over age, year or cohort, with its 90% interval where it has one.

    Parameters
    ----------
    factor
        For a variable with several factors, draw only this one.
    """
    require_choice("name", name, parameter_names(_single(fit)))
    if factor is not None and factor not in (known := _factors(fit, name)):
        remedy = f"Choose among {known}." if known else "Leave factor out."
        raise InputError(f"{name} has no factor {factor!r}. {remedy}")
    return draw_parameter(ax, fit, name, factor, looks([fit.model.name])[fit.model.name].colour)


def parameters(fit: Fit, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """A panel for each of the model's parameters that runs over age, year or cohort."""
    wanted = panels(_single(fit))
    if axes is None:
        columns = len(wanted) if len(wanted) <= 3 else 2 if len(wanted) == 4 else 3
        rows = -(-len(wanted) // columns)
        figure = Picture((min(4.2 * columns, 10), 2.9 * rows), layout="constrained")
        figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
        axes = [figure.add_subplot(rows, columns, panel + 1) for panel in range(len(wanted))]
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) < len(wanted):
        raise InputError(
            f"{fit.model.name} has {len(wanted)} panels, and axes has {len(given)}. Give as many."
        )
    return [
        parameter(fit, name, factor=factor, ax=ax) for (name, factor), ax in zip(wanted, given, strict=False)
    ]


def panels(fit: Fit) -> list[tuple[str, int | None]]:
    """The name and factor of each panel. Period indexes differ in scale, so each has its own."""
    wanted: list[tuple[str, int | None]] = []
    for name in parameter_names(fit):
        factors = _factors(fit, name) if name == "period" else []
        wanted += [(name, factor) for factor in factors] if len(factors) > 1 else [(name, None)]
    return wanted


def parameter_names(fit: Fit) -> list[str]:
    """The variables that can be drawn."""
    keys = [
        (name, kind)
        for name in map(str, fit.posterior.data_vars)
        if (kind := _kind(fit.posterior[name]))
        and name not in _HIDDEN
        and not (name.endswith("_sd") and not fit.posterior[name].any())
        and not (name.endswith("_sd") and name.removesuffix("_sd") in fit.posterior)
    ]
    order = {key: place for place, key in enumerate(_TITLES)}
    return [name for name, _ in sorted(keys, key=lambda key: order.get(key, len(order)))]


def draw_parameter(ax: Axes | None, fit: Fit, name: str, factor: int | None, colour: str) -> Axes:
    """One of `panels`, in the colour that its member has."""
    posterior = fit.posterior if factor is None else fit.posterior.sel(factor=factor)
    values = posterior[name]
    kind = cast(str, _kind(values))
    title, unit = _TITLES.get((name, kind), (name.replace("_", " ").capitalize(), ""))
    title += "" if factor is None else f" {factor}"
    if name == "sensitivity" and kind == "surface":  # It changes slowly, so three years tell it best.
        values, kind = values.isel(year=np.linspace(0, values.sizes["year"] - 1, 3).astype(int)), "age"
    sample = [dim for dim in ("chain", "draw") if dim in values.dims]
    centre = values.mean(sample)
    if kind == "surface":
        ax = prepare(ax, title, y="Age", grid=None)
        if name == "improvement":
            return draw_surface(ax, 100 * (1 - np.exp(-centre)), fit.data, unit, "RdBu", 2.0)
        centre, least = (100 * (np.exp(centre) - 1), 5.0) if name == "shock" else (centre, 1e-12)
        return draw_surface(ax, centre, fit.data, unit, "RdBu_r", max(least, float(abs(centre).max())))

    if values.size >= _FEW_DRAWS * centre.size:
        low, high = values.quantile([0.05, 0.95], sample, skipna=False)
    else:
        stated = posterior[f"{name}_sd"].mean(sample) if f"{name}_sd" in posterior else 0
        spread = ndtri(0.95) * (values.std(sample) if values.size > centre.size else stated)
        low, high = centre - spread, centre + spread
    ax = prepare(ax, title, _AXES[kind], unit)
    positions = centre[kind].values
    curves = [curve.transpose(..., kind).values.reshape(-1, positions.size) for curve in (centre, low, high)]
    if np.nanmin(curves[1]) < 0 < np.nanmax(curves[2]):
        ax.axhline(0, color=MUTED, linewidth=0.6)
    lines = []
    for index, (middle, lower, upper) in enumerate(zip(*curves, strict=True)):
        shade = INK if index % 2 else colour
        ax.fill_between(positions, lower, upper, color=shade, alpha=0.28 / len(curves[0]) ** 0.7, linewidth=0)
        lines += ax.plot(
            positions,
            middle,
            color=legible(shade),
            linewidth=1.5 - 0.4 * (index % 2),
            linestyle=_DASHES[index % 4],
        )
    if len(lines) > 1:
        other = next(dim for dim in centre.dims if dim != kind)
        legend(
            ax,
            lines,
            [f"{label}" if other == "year" else f"{other} {label}" for label in centre[other].values],
            below=True,
        )
    if name.endswith("probability"):
        ax.set_ylim(-0.02, 1.02)
    ax.yaxis.get_offset_text().set_fontsize(SMALL)
    whole_numbers(ax.xaxis)
    return ax


def _factors(fit: Fit, name: str) -> list[int]:
    return fit.posterior["factor"].values.tolist() if "factor" in fit.posterior[name].dims else []


def _kind(values: xr.DataArray) -> str | None:
    """``"age"``, ``"year"`` or ``"cohort"`` for a few curves, ``"surface"``, or None for anything else."""
    dims = {str(dim) for dim in values.dims} - {"chain", "draw"}
    if dims == {"age", "year"}:
        return "surface"
    main, others = dims & set(_AXES), dims - set(_AXES)
    few = len(others) <= 1 and all(values.sizes[dim] <= 8 for dim in others)
    return main.pop() if len(main) == 1 and few else None


def _single(fit: Fit) -> Fit:
    if isinstance(require(fit, Fit, "the result of model.fit(data)"), EnsembleFit):
        first = next(iter(cast(EnsembleFit, fit).members))
        raise InputError(
            f"An ensemble's parameters are its members'. Give one, such as fit.members[{first!r}]."
        )
    if not parameter_names(fit):
        raise InputError(f"{fit.model.name} has no parameter over age, year or cohort. See fit.posterior.")
    return fit

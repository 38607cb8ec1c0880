"""The model's options, and what it says about a fit."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, require_integer, require_number
from stackmort.models.smooth_apc.constants import LEARNED, Constants
from stackmort.models.smooth_apc.inference import Mode, Population, infer
from stackmort.models.smooth_apc.posterior import draw_posterior, unpack_states
from stackmort.models.smooth_apc.projection import Projection
from stackmort.models.smooth_apc.shocks import Shocks
from stackmort.models.smooth_apc.structure import build

_RECENT_YEARS = 5


@dataclass(frozen=True, kw_only=True, repr=False)
class SmoothAPC(MortalityModel):
    """The log death rate as one Gaussian field over age, period and cohort.

    ::

        deaths(x, t) ~ Poisson(exposure(x, t) rate(x, t))
        log rate(x, t) = level(x, t) + cohort(t - x, t) + fluctuation(x, t) + shock(x, t) + noise(x, t)
        level(x, t) = level(x, t - 1) - typical(x) - drift(x, t) - trend(x, t) - wave(x, t) + walk(x, t)

    ``typical`` is the improvement usual at an age. ``drift`` and ``trend`` are smooth departures from it that
    fade, slowly and quickly, and ``wave`` is one that lasts and moves to older ages. ``shock`` is zero in
    most years; the model finds the others itself, and does not carry them into the forecast. Each population
    learns how large its parts are, and the uncertainty of those scales is part of the forecast.

    ``fit.posterior`` holds ``improvement``, ``shock`` and ``log_rate`` by age and year, ``cohort_effect``,
    ``shock_probability`` by year, and ``scale`` by part.

    Parameters
    ----------
    long_term_improvement
        The yearly fall in death rates that the forecast tends to, such as 0.015. It holds up to age 85, and
        tapers to zero at 110. By default the forecast tends to the typical improvement, about 2% at 45-75.
    convergence_years
        The years that `long_term_improvement` takes to replace the model's own.
    draws
        Posterior draws, an even number. Forecasts integrate the field exactly, so a few dozen are enough for
        them. Ask for hundreds to get intervals for the parts.

    Examples
    --------
    >>> import stackmort as sm
    >>> data = sm.load_example("denmark", sex="female").sel(age=slice(60, 89), year=slice(1980, 2009))
    >>> fit = sm.SmoothAPC(long_term_improvement=0.015).fit(data, seed=1)
    >>> fit.posterior["improvement"].mean(("chain", "draw")).dims
    ('age', 'year')
    """

    long_term_improvement: float | None = None
    convergence_years: int = 20
    draws: int = 32

    finds_shocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.long_term_improvement is not None:
            require_number("long_term_improvement", self.long_term_improvement)
            if abs(self.long_term_improvement) > 0.1:
                raise InputError(
                    "long_term_improvement must lie between -0.1 and 0.1, but it is "
                    f"{self.long_term_improvement!r}. Give a fraction, such as 0.015 for 1.5% a year."
                )
        require_integer("convergence_years", self.convergence_years)
        require_integer("draws", self.draws, minimum=8)
        if self.draws % 2:
            raise InputError(f"draws must be even, as they come in mirrored pairs, but it is {self.draws}.")

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        population = as_population(data)
        mode, histories = infer(population)
        posterior = draw_posterior(data, population, mode, histories, self.draws, seed)
        posterior.attrs["constants"] = LEARNED.to_json()
        return Fit(self, data, posterior, _diagnose(data, mode, posterior), seed)

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        projection, centres = self._project(fit, horizon)
        return projection.sample(centres, draws, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        projection, centres = self._project(fit, horizon)
        return projection.marginals(centres)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return fit.posterior["log_rate"].values.mean(axis=(0, 1), dtype=float)

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        return tuple(_named_shocks(fit.data, fit.posterior))

    def _project(self, fit: Fit, horizon: int) -> tuple[Projection, Array]:
        constants = Constants.from_json(fit.posterior.attrs["constants"])
        structure = build(fit.data.ages, fit.data.age_widths, constants)
        projection = Projection(structure, *unpack_states(fit.posterior))
        return projection, projection.centres(horizon, self.long_term_improvement, self.convergence_years)


def as_population(data: MortalityData) -> Population:
    """The data as plain arrays, with their model."""
    structure = build(data.ages, data.age_widths, LEARNED)
    deaths, exposure = (
        np.where(data.observed, table, 0.0).T.copy() for table in (data.deaths, data.exposure)
    )
    return Population(deaths, exposure, structure, Shocks.at(structure.age))


def _diagnose(data: MortalityData, mode: Mode, posterior: xr.Dataset) -> Diagnostics:
    figures = {"newton_steps": mode.steps, "remaining_gain": mode.remaining_gain}
    problem = (
        f"Its scales had not settled after {mode.steps} Newton steps. "
        "Look for wrong cells in the data, or leave out ages with almost nobody in them."
    )
    return Diagnostics(figures, () if mode.converged else (problem,), _shock_notes(data, posterior))


def _named_shocks(data: MortalityData, posterior: xr.Dataset) -> dict[int, float]:
    """The excess deaths of the shocks that were large, and of smaller ones recent enough to matter."""
    mean = posterior[["shock", "shock_probability", "log_rate"]].mean(("chain", "draw"))
    observed = data.observed.values
    known = np.flatnonzero(observed.any(axis=0))
    fitted = (np.where(observed, data.exposure, 0) * np.exp(mean["log_rate"].values))[:, known]
    excess = fitted.sum(axis=0) / np.sum(fitted * np.exp(-mean["shock"].values[:, known]), axis=0) - 1
    probability, recent = mean["shock_probability"].values[known], known > known[-1] - _RECENT_YEARS
    named = np.where(
        recent, (probability > 0.5) & (abs(excess) > 0.04), (probability > 0.9) & (abs(excess) > 0.09)
    )
    return dict(zip(data.years[known][named].tolist(), excess[named].tolist(), strict=True))


def _shock_notes(data: MortalityData, posterior: xr.Dataset) -> tuple[str, ...]:
    if not (shocks := _named_shocks(data, posterior)):
        return ()
    found = ", ".join(f"{year} ({size:+.0%})" for year, size in shocks.items())
    recent = max(shocks) > data.years[-1] - _RECENT_YEARS
    advice = " If part of the change will last, the forecast misses that part." if recent else ""
    return (
        f"The deaths of {found} look like a passing shock, so SmoothAPC does not carry them into the "
        f"forecast.{advice}",
    )

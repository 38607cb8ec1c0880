"""A random walk with drift for each age, seen through Poisson noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.joint import Kind, shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.models.baselines import crude
from stackmort.models.baselines.walk_filter import filter_walks

# Wide enough to leave a real trend alone; it holds back an age with only a few deaths.
_DRIFT_PRIOR = (-0.01, 0.03)


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomWalk(MortalityModel):
    """Each age's log rate is a random walk with a drift of its own.

        log rate[age, year] = log rate[age, year - 1] + drift[age] + step_sd[age] * e[age, year]

    The steps of any two ages in a year have one correlation. A Kalman filter separates the walk from the
    Poisson noise in the crude rates, so that with many deaths the forecast starts from the last observed
    rate, and with few from a smoothed one. Rates alone are enough to fit it.

    Each drift has a normal prior with mean -0.01 and sd 0.03, and each `step_sd` a log-normal one with median
    0.02. The forecast carries the uncertainty in the drift and in the starting rate.

    The `correlation` sets the spread of life expectancy and annuities. It is poorly estimated where the
    Poisson noise exceeds the steps, and there, with rates alone, too low. The log of a small count is
    corrected for its bias, but at half a death a cell the rates still come out about 7% too high.
    """

    needs_counts: ClassVar[bool] = False
    has_joint_form: ClassVar[bool] = True

    def check(self, data: MortalityData) -> None:
        super().check(data)
        crude.require_some_deaths(self.name, data)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        if data.has_counts:
            log_rates, noise = crude.unbiased_log_rates(data)
        else:
            log_rates = crude.crude_log_rates(data)
            noise = crude.zigzag_variance(log_rates)
        walks = filter_walks(log_rates, noise, drift_prior=_DRIFT_PRIOR)
        detrended = log_rates - walks.drift[:, None] * data.years
        posterior = xr.Dataset(
            {
                "log_rate": (("age", "year"), walks.level),
                "last_sd": ("age", walks.last_sd),
                "drift": ("age", walks.drift),
                "drift_sd": ("age", walks.drift_sd),
                "last_drift_covariance": ("age", walks.covariance),
                "step_sd": ("age", walks.step_sd),
                "correlation": _correlation(detrended, noise, walks.step_sd),
            },
            {"age": data.ages, "year": data.years},
        )
        return Fit(self, data, posterior.expand_dims(chain=[0], draw=[0]), Diagnostics(), seed)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return fit.posterior["log_rate"].values[0, 0]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        estimates = _by_age(fit)
        correlation, ages = fit.posterior["correlation"].item(), fit.data.ages.size

        def over_ages(by_age: Array, common: Array) -> Array:
            return np.sqrt(1 - correlation) * by_age + np.sqrt(correlation) * common

        def shared(kind: Kind, label: str, years: int, year_axis: int | None = None) -> Array:
            return over_ages(
                shared_normal(rng, kind, f"{label} by age", (draws, ages, years), year_axis),
                shared_normal(rng, kind, label, (draws, 1, years), year_axis),
            )

        drift_error = estimates["drift_sd"] * shared("trend", "drift", 1)
        covariance = estimates["last_drift_covariance"]
        slope = covariance / estimates["drift_sd"] ** 2
        unexplained_sd = np.sqrt(np.maximum(estimates["last_sd"] ** 2 - slope * covariance, 0))
        # What the drift leaves of the error in the last rate is the population's own Poisson noise.
        noise = over_ages(rng.standard_normal((draws, ages, 1)), rng.standard_normal((draws, 1, 1)))
        start = self.fitted_log_rates(fit)[:, -1:] + slope * drift_error + unexplained_sd * noise
        steps = estimates["drift"] + drift_error + estimates["step_sd"] * shared("walk", "period", horizon, 2)
        return start + steps.cumsum(axis=2)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        estimates, ahead = _by_age(fit), np.arange(1, horizon + 1)
        mean = self.fitted_log_rates(fit)[:, -1:] + estimates["drift"] * ahead
        variance = (
            estimates["last_sd"] ** 2
            + (estimates["step_sd"] ** 2 + 2 * estimates["last_drift_covariance"]) * ahead
            + (estimates["drift_sd"] * ahead) ** 2
        )
        return Marginals(mean[None], np.sqrt(variance))


def _by_age(fit: Fit) -> dict[str, Array]:
    """The estimates that have one value for each age, as columns."""
    variables = fit.posterior.data_vars.items()
    return {
        str(name): values.values[0, 0, :, None] for name, values in variables if values.dims[2:] == ("age",)
    }


def _correlation(detrended: Array, noise: Array, step_sd: Array) -> float:
    """The correlation between ages' steps. Poisson noise is independent, so it adds to no covariance."""
    years = np.flatnonzero(np.isfinite(detrended).any(axis=0))
    steps, noise = np.diff(detrended[:, years]), noise[:, years]
    real = step_sd[:, None] * np.sqrt(np.diff(years))
    weight = real / (real**2 + noise[:, 1:] + noise[:, :-1])

    def over_pairs(values: Array) -> float:
        values = np.where(np.isfinite(steps), weight * values, 0)
        return float((values.sum(axis=0) ** 2).sum() - (values**2).sum())

    full = over_pairs(real)
    return float(np.clip(over_pairs(steps) / full, 0, 1)) if full > 1e-9 else 0.0

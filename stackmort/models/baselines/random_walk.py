"""A random walk with drift for each age, seen through Poisson noise."""

from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array
from stackmort.core.counts import require_some_deaths
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.joint import Kind, shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.point import estimates_of, point_fit
from stackmort.data.mortality_data import MortalityData
from stackmort.models.baselines.crude import Walks, filter_walks, noisy_log_rates

# Wide enough to leave a real trend alone; it holds back an age with only a few deaths.
_DRIFT_PRIOR = (-0.01, 0.03)


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomWalk(MortalityModel):
    """Each age's log rate is a random walk with a drift of its own.

    ::

        log rate[age, year] = log rate[age, year - 1] + drift[age] + step_sd[age] * e[age, year]

    The steps of any two ages in a year have one correlation. A Kalman filter separates the walk from the
    Poisson noise in the crude rates, so that with many deaths the forecast starts from the last observed
    rate, and with few from a smoothed one. Rates alone are enough to fit it.

    The `correlation` sets the spread of life expectancy and annuities. It is poorly estimated where the
    Poisson noise exceeds the steps, and there, with rates alone, too low. The log of a small count is
    corrected for its bias, but at half a death a cell the rates still come out about 7% too high.

    Priors
    ------
    Each drift is normal with mean -0.01 and standard deviation 0.03, and each `step_sd` is log-normal with
    median 0.02. The forecast carries the uncertainty in the drift and in the starting rate.
    """

    needs_counts = False
    has_joint_form = True

    def check(self, data: MortalityData) -> None:
        super().check(data)
        require_some_deaths(self.name, data)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        log_rates, noise = noisy_log_rates(data)
        walks = filter_walks(log_rates, noise, _DRIFT_PRIOR)
        correlation = _correlation(log_rates - np.outer(walks.drift, data.years), noise, walks.step_sd)
        variables = {name: (("age", "year")[: part.ndim], part) for name, part in walks._asdict().items()}
        return point_fit(self, data, {**variables, "correlation": correlation}, Diagnostics(), seed)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return estimates_of(fit)["log_rate"]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        last, last_sd, drift, drift_sd, step_sd, covariance = _columns(fit)
        correlation = fit.posterior["correlation"].item()
        # Each age has chance of its own, and chance that all have in common.
        parts = [(np.sqrt(1 - correlation), len(last), " by age"), (np.sqrt(correlation), 1, "")]

        def shared(kind: Kind, label: str, years: int, year_axis: int | None = None) -> Array:
            return sum(  # type: ignore[return-value]
                size * shared_normal(rng, kind, label + suffix, (draws, rows, years), year_axis)
                for size, rows, suffix in parts
            )

        drift_error = drift_sd * shared("trend", "drift", 1)
        slope = covariance / drift_sd**2
        # What the drift leaves of the error in the last rate is the population's own Poisson noise.
        noise = sum(size * rng.standard_normal((draws, rows, 1)) for size, rows, _ in parts)
        start = last + slope * drift_error + np.sqrt((last_sd**2 - slope * covariance).clip(0)) * noise
        return start + (drift + drift_error + step_sd * shared("walk", "period", horizon, 2)).cumsum(axis=2)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        last, last_sd, drift, drift_sd, step_sd, covariance = _columns(fit)
        ahead = np.arange(1, horizon + 1)
        variance = last_sd**2 + (step_sd**2 + 2 * covariance) * ahead + (drift_sd * ahead) ** 2
        return Marginals((last + drift * ahead)[None], np.sqrt(variance))


def _columns(fit: Fit) -> list[Array]:
    """The fields of `Walks` by (age, 1), with the log rate of the last year."""
    found = estimates_of(fit)
    return [found[name].reshape(fit.data.ages.size, -1)[:, -1:] for name in Walks._fields]


def _correlation(detrended: Array, noise: Array, step_sd: Array) -> float:
    """The correlation between ages' steps. Poisson noise is independent, so it adds to no covariance."""
    years = np.flatnonzero(np.isfinite(detrended).any(axis=0))
    steps = np.diff(detrended[:, years])
    noise = noise[:, years]
    real = np.outer(step_sd, np.sqrt(np.diff(years)))
    weighted = np.where(
        np.isnan(steps), 0, np.array([steps, real]) * real / (real**2 + noise[:, 1:] + noise[:, :-1])
    )
    found, full = (weighted.sum(axis=1) ** 2 - (weighted**2).sum(axis=1)).sum(axis=1)
    return np.clip(found / full, 0, 1) if full > 1e-9 else 0.0

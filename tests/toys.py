"""Models that fit in microseconds and whose forecasts have closed forms."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import xarray as xr

import stackmort as sm
from stackmort.core.forecast import draw_forecast


@dataclass(frozen=True)
class Trend(sm.MortalityModel):
    """The last rates, moved by a random walk with a given drift that all ages share."""

    drift: float = -0.015
    scale: float = 0.02
    #: A folder that gets one file for each fit, to count them across processes.
    log: str = ""
    #: What goes wrong in a fit that ends in `trouble_in`: "raise", "exit" or "wander".
    trouble: str = ""
    trouble_in: int = 0

    def estimate(self, data, seed):
        if self.log:
            (Path(self.log) / f"{data.years[-1]}-{os.urandom(8).hex()}").touch()
        trouble = self.trouble if data.years[-1] == self.trouble_in else ""
        if trouble == "raise":
            raise ZeroDivisionError("a bug in the model")
        if trouble == "exit":
            os._exit(1)
        level = np.log(data.rates.dropna("year", how="all").values[:, -1])
        posterior = xr.Dataset({"level": (("chain", "draw", "age"), level[None, None])})
        return sm.Fit(
            self, data, posterior, sm.Diagnostics(problems=("It wandered.",) if trouble else ()), seed
        )

    def sample_log_rates(self, fit, horizon, draws, rng):
        walk = rng.normal(self.drift, self.scale, (draws, 1, horizon)).cumsum(axis=-1)
        return fit.posterior["level"].values[0, 0, :, None] + walk

    def marginals(self, fit, horizon):
        ahead = np.arange(1, horizon + 1)
        mean = fit.posterior["level"].values[0, :, :, None] + self.drift * ahead
        return sm.Marginals(mean, self.scale * np.sqrt(ahead))

    def fitted_log_rates(self, fit):
        return np.log(fit.data.rates.values) - 0.1


@dataclass(frozen=True)
class Wary(Trend):
    """A trend that takes a year for a shock when its rates are 30% above the median year's."""

    finds_shocks: ClassVar[bool] = True

    def passing_shocks(self, fit):
        level = np.log(fit.data.rates).mean("age")
        return tuple(fit.data.years[level > level.median() + 0.3].tolist())


def under(fit, member, horizon=10, draws=4000):
    """The forecast of an ensemble's or a scheme's fit, with all the weight on one member."""
    return draw_forecast(fit, fit.distribution().only(member), horizon, draws, fit.seed, "fitted")

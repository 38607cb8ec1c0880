"""Data and forecasts whose rates are given outright, so that the right answer is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stackmort import Diagnostics, Fit, Forecast, MortalityData, MortalityModel


@dataclass(frozen=True, repr=False)
class Trend(MortalityModel):
    """Each age's mean log rate, moved along a line of known slope, with a walk that all ages share."""

    drift: float = -0.015
    step: float = 0.015
    problem: str = ""
    needs_counts = False

    def estimate(self, data, seed):
        since = data.years - data.years[-1]
        level = (np.log(data.rates.where(data.rates > 0)) - self.drift * since).mean("year")
        posterior = xr.Dataset({"level": level.reset_coords(drop=True)}).expand_dims(chain=[0], draw=[0])
        return Fit(self, data, posterior, Diagnostics(problems=(self.problem,) if self.problem else ()), seed)

    def fitted_log_rates(self, fit):
        return fit.posterior["level"].values[0].T + self.drift * (fit.data.years - fit.data.years[-1])

    def sample_log_rates(self, fit, horizon, draws, rng):
        walk = rng.normal(self.drift, self.step, (draws, 1, horizon)).cumsum(axis=-1)
        return self.fitted_log_rates(fit)[:, -1:] + walk


def from_rates(rates, ages, years=(2000,), *, is_open=False, **labels):
    ages, years = list(ages), list(years)
    rates = np.asarray(rates, dtype=float)
    table = np.broadcast_to(rates[:, None] if rates.ndim == 1 else rates, (len(ages), len(years)))
    widths = [*np.diff(ages), np.inf] if is_open else None
    return MortalityData.from_rates(pd.DataFrame(table, ages, years), age_width=widths, **labels)


def forecast_of(rates, data):
    """A forecast that continues `data` with exactly these (draw, age, year) rates."""
    fit = Trend().estimate(data, 1)
    return Forecast(
        fit.distribution().label(np.asarray(rates, dtype=float)).rename("rates"), fit, 1, "fitted"
    )


def logistic(ages, level=-2.9, slope=0.12):
    """Rates on a Kannisto curve, with the logit `level` at age 80."""
    return 1 / (1 + np.exp(-level - slope * (np.asarray(ages) - 80)))

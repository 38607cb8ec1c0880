"""The data as the networks see them."""

import numpy as np

from stackmort.data.mortality_data import MortalityData


class LogRates:
    """The years that have data, as (year, age) tables.

    Attributes
    ----------
    filled_log_rates
        The log rates, with a value in each cell that is zero or not `known`.
    level, precision
        Each age's mean log rate, and roughly how precisely one cell measures it.
    components
        The principal components of the centred log rates, (year, component), each of length one. They hold
        all that the log rates do, and an encoder learns from them much faster.
    loading
        Each age's change in log rate for one standard deviation of the first component.
    spread
        The typical size of that change.
    """

    def __init__(self, data: MortalityData) -> None:
        rates = data.rates.values.T
        used = np.isfinite(rates).any(axis=1)
        self.years, self.has_counts, rates = data.years[used], data.has_counts, rates[used]
        self.ages, known = data.ages, np.isfinite(rates)
        self.known = known
        if self.has_counts:
            deaths, exposure = (
                np.where(known, table.values.T[used], 0) for table in (data.deaths, data.exposure)
            )
            self.deaths, self.exposure = deaths, exposure
            overall = (deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0)
            log_rates = np.where(known, np.log(overall * (deaths + 1) / (exposure * overall + 1)), np.nan)
            self.precision = 1 / (1 / (deaths.mean(axis=0) + 0.1) + 0.03**2)
        else:
            least = np.where(rates > 0, rates, np.inf).min(axis=0)
            log_rates = np.log(np.where(rates == 0, least / 2, rates))

        self.level = np.nanmean(log_rates, axis=0)
        # A missing cell is filled from its own age's other years, for the encoder's input only.
        columns = zip((log_rates - self.level).T, known.T, strict=True)
        centred = np.stack([np.interp(self.years, self.years[ok], row[ok]) for row, ok in columns], axis=1)
        crude = np.log(np.where(rates > 0, rates, 1))
        self.filled_log_rates = np.where(rates > 0, crude, self.level + centred)
        centred -= centred.mean(axis=0)
        if not self.has_counts:
            self.precision = 1 / (np.diff(centred, axis=0).var(axis=0) / 2 + 0.02**2)

        components = np.linalg.svd(centred * np.sqrt(self.precision), full_matrices=False)[0]
        self.components = components[:, : self.years.size - 1]
        self.loading = self.components[:, 0] @ centred / np.sqrt(self.years.size)
        if self.loading @ self.precision < 0:
            self.components, self.loading = -self.components, -self.loading
        self.spread = max(float(np.sqrt(np.average(self.loading**2, weights=self.precision))), 0.02)

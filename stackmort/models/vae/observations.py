"""The data as the networks see them."""

import numpy as np

from stackmort.core.counts import counts, known_years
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
        used = np.isin(data.years, known_years(data))
        rates = data.rates.values.T[used]
        deaths, exposure = counts(data).mT[:, used]
        self.years, self.ages, self.has_counts = data.years[used], data.ages, data.has_counts
        self.known = np.isfinite(rates)
        self.deaths = deaths
        self.exposure = exposure
        if self.has_counts:
            overall = (deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0)
            log_rates = np.log(overall * (deaths + 1) / (exposure * overall + 1))
        else:
            log_rates = np.log(rates.clip(rates.min(axis=0, where=rates > 0, initial=np.inf) / 2))

        self.level = log_rates.mean(axis=0, where=self.known)
        # A missing cell is filled from its own age's other years, for the encoder's input only.
        columns = zip(log_rates.T, self.known.T, strict=True)
        filled = np.transpose([np.interp(self.years, self.years[ok], row[ok]) for row, ok in columns])
        centred = filled - filled.mean(axis=0)
        self.filled_log_rates = np.log(rates, out=filled, where=rates > 0)
        if self.has_counts:
            self.precision = 1 / (1 / (deaths.mean(axis=0) + 0.1) + 0.03**2)
        else:
            self.precision = 1 / (np.diff(centred, axis=0).var(axis=0) / 2 + 0.02**2)

        left = np.linalg.svd(centred * np.sqrt(self.precision), full_matrices=False)[0]
        components = left[:, : len(rates) - 1]
        self.components = components * np.copysign(1, components[:, 0] @ centred @ self.precision)
        self.loading = self.components[:, 0] @ centred / np.sqrt(len(rates))
        self.spread = np.sqrt(np.average(self.loading**2, weights=self.precision)).clip(0.02)

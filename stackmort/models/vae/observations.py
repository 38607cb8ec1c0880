"""The data as the networks see them: the encoder's input, and the likelihood of the decoder's output."""

import math

import numpy as np
import torch
from torch import Tensor

from stackmort.core.torch_runtime import tensor
from stackmort.data.mortality_data import MortalityData


class Observations:
    """The years that have data, as (year, age) tables.

    Attributes
    ----------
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
        self._known = tensor(known)
        if self.has_counts:
            deaths, exposure = (
                np.where(known, each.values.T[used], 0) for each in (data.deaths, data.exposure)
            )
            self._deaths, self._exposure = tensor(deaths), tensor(exposure)
            self._constant = (
                torch.xlogy(self._deaths, self._exposure) - torch.lgamma(self._deaths + 1)
            ).sum()
            overall = (deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0)
            log_rates = np.where(known, np.log(overall * (deaths + 1) / (exposure * overall + 1)), np.nan)
            self.precision = 1 / (1 / (deaths.mean(axis=0) + 0.1) + 0.03**2)
        else:
            least = np.where(rates > 0, rates, np.inf).min(axis=0)
            log_rates = np.log(np.where(rates == 0, least / 2, rates))
            self._log_rates = tensor(np.nan_to_num(log_rates))

        self.level = np.nanmean(log_rates, axis=0)
        # A missing cell is filled from its own age's other years, for the encoder's input only.
        columns = zip((log_rates - self.level).T, known.T, strict=True)
        centred = np.stack([np.interp(self.years, self.years[ok], each[ok]) for each, ok in columns], axis=1)
        centred -= centred.mean(axis=0)
        if not self.has_counts:
            self.precision = 1 / (np.diff(centred, axis=0).var(axis=0) / 2 + 0.02**2)

        components = np.linalg.svd(centred * np.sqrt(self.precision), full_matrices=False)[0]
        self.components = components[:, : self.years.size - 1]
        self.loading = self.components[:, 0] @ centred / np.sqrt(self.years.size)
        if self.loading @ self.precision < 0:
            self.components, self.loading = -self.components, -self.loading
        self.spread = max(float(np.sqrt(np.average(self.loading**2, weights=self.precision))), 0.02)

    def log_likelihood(self, log_rates: Tensor, noise_sd: Tensor) -> Tensor:
        """Of log rates (seed, node, year, age) with noise (seed, age), as (seed, node).

        With counts the noise is a gamma factor on each cell's rate, so that deaths are negative binomial.
        With rates alone it is Gaussian on the log rate.
        """
        sd = noise_sd[:, None, None]
        if not self.has_counts:
            each = ((self._log_rates - log_rates) / sd) ** 2 / 2 + sd.log() + math.log(2 * math.pi) / 2
            return -(self._known * each).sum((2, 3))
        shape, deaths = sd**-2, self._deaths
        fixed = (torch.lgamma(deaths + shape) - torch.lgamma(shape) - deaths * shape.log()).sum((2, 3))
        moving = deaths * log_rates - (deaths + shape) * torch.log1p(self._exposure / shape * log_rates.exp())
        return self._constant + fixed + moving.sum((2, 3))

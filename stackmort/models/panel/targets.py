"""What a network is trained to predict, and by which loss: our choice, and the paper's. It loads torch."""

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from stackmort.arrays import Array
from stackmort.errors import UnsuitableDataError
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import DISPERSION, Trend, nearness

#: The size of a typical departure from the common trend, which the network's output is a multiple of.
OUTPUT_SCALE = 0.2
YEAR_SCALE = 25
#: How far each network is asked to extrapolate. After that, its slope gives way to the common drift.
YEARS_AHEAD, PAPER_YEARS_AHEAD = 20, 100
#: With this many deaths a year, a slope over eight years is known to 0.5%, about as much as slopes vary.
_HALF_CREDIBLE = 1000


class Departures:
    """Departures from the panel's common trend, judged by the deaths.

    Like `ScaledLogRates` it has `years` as the network sees them, the flat indexes of the cells that were
    `observed`, the mean `loss` of the output at some cells, and the `log_rates` of the output at all.
    """

    def __init__(self, populations: Populations, trend: Trend) -> None:
        years = populations.years[0] + np.arange(populations.years.size + YEARS_AHEAD)
        self.years, self._populations = (years - populations.years.mean()) / YEAR_SCALE, populations
        self._baseline, self._deaths = trend.log_rates(years), _flat(populations.deaths, YEARS_AHEAD)
        self._expected = _flat(populations.exposure * np.exp(self._baseline[:, :-YEARS_AHEAD]), YEARS_AHEAD)
        self.observed = self._expected.nonzero()[:, 0]

    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        """The negative binomial deviance, which for many deaths is a squared error of the log rate."""
        deaths, mean = self._deaths[cells], self._expected[cells] * (OUTPUT_SCALE * output).exp()
        poisson = deaths * (deaths.clamp(min=1e-9) / mean).log()
        return 2 * (poisson - (deaths + DISPERSION) * ((deaths - mean) / (mean + DISPERSION)).log1p()).mean()

    def log_rates(self, output: Array) -> Array:
        """Where the whole panel has few deaths the network follows their noise, so its changes are shrunk."""
        populations, past = self._populations, output[..., :-YEARS_AHEAD]
        yearly = nearness(populations.middles, 8) @ populations.deaths.sum(axis=0).mean(axis=1, keepdims=True)
        centre = past.mean(axis=2, keepdims=True, where=populations.known_years[:, None])
        return self._baseline + OUTPUT_SCALE * (
            centre + yearly / (yearly + _HALF_CREDIBLE) * (output - centre)
        )


class ScaledLogRates:
    """The paper's: the squared error of a sigmoid output.

    The paper does not say how rates are brought into the sigmoid's range. As in Richman's published scripts,
    the log rates and the years are each scaled to run from 0 to 1.
    """

    def __init__(self, populations: Populations) -> None:
        self.years = np.arange(populations.years.size + PAPER_YEARS_AHEAD) / np.ptp(populations.years)
        rates = imputed_rates(populations)
        self.observed = _flat(rates, PAPER_YEARS_AHEAD).nonzero()[:, 0]
        if len(self.observed) < 2:
            raise UnsuitableDataError("The paper's network needs deaths in some cells. Use DeepLC().")
        known = np.log(rates[rates > 0])
        self._least, self._range = known.min(), np.ptp(known).clip(1e-6)
        self._scaled = _flat((np.log(rates.clip(1e-300)) - self._least) / self._range, PAPER_YEARS_AHEAD)

    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        return torch.nn.functional.mse_loss(output.sigmoid(), self._scaled[cells])

    def log_rates(self, output: Array) -> Array:
        return self._least + self._range * expit(output)


def imputed_rates(populations: Populations) -> Array:
    """By the paper's rule, a zero or missing rate is the mean over the countries that have one, by sex.

    It stays zero where none has, and in a year that the population lacks altogether.
    """
    rates = populations.deaths / np.where(populations.exposure > 0, populations.exposure, np.inf)
    sexes = np.array([sex for _, sex in populations.keys])
    same_sex = (sexes[:, None] == sexes).astype(float)
    means = np.tensordot(same_sex, rates, 1) / np.maximum(np.tensordot(same_sex, rates > 0, 1), 1)
    return np.where(rates > 0, rates, means * populations.known_years[:, None])


def _flat(table: Array, years_ahead: int) -> Tensor:
    return torch.nn.functional.pad(torch.tensor(table, dtype=torch.float32), (0, years_ahead)).flatten()

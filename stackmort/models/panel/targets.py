"""What a network is trained to predict, and by which loss: our choice, and the paper's. It loads torch."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stackmort.arrays import Array
from stackmort.errors import UnsuitableDataError
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.surfaces import credible
from stackmort.models.panel.trend import DISPERSION, common_trend

#: The size of a typical departure from the common trend, which the network's output is a multiple of.
OUTPUT_SCALE = 0.2
YEAR_SCALE = 25


class Target(ABC):
    """Every (population, age, year) up to `years_ahead` after the data, flattened, as a network's inputs."""

    #: How far the network is asked to extrapolate. After that, its slope gives way to the common drift.
    years_ahead: int
    #: The cells that can be trained on.
    observed: Tensor

    def __init__(self, populations: Populations) -> None:
        self.populations, self.trend = populations, common_trend(populations)
        self.years = np.arange(populations.years[0], populations.years[-1] + 1 + self.years_ahead)
        self.shape = (len(populations), populations.ages.size, self.years.size)
        row, age, year = np.indices(self.shape).reshape(3, -1)
        country, sex = (
            np.unique(part, return_inverse=True)[1] for part in zip(*populations.keys, strict=True)
        )
        self.labels = torch.tensor(np.array([age, country[row], sex[row]]))
        self.year = _flat(self.scaled_years()[year])

    @abstractmethod
    def scaled_years(self) -> Array:
        """The years as the network sees them."""

    @abstractmethod
    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        """The mean loss of the network's output at these cells."""

    @abstractmethod
    def log_rates(self, output: NDArray[np.float32]) -> Array:
        """From the network's output at every (population, age, year)."""

    def _padded(self, table: Array) -> Array:
        return np.pad(table, ((0, 0), (0, 0), (0, self.years_ahead)))


class Departures(Target):
    """Departures from the panel's common trend, judged by the deaths."""

    years_ahead = 20

    def __init__(self, populations: Populations) -> None:
        super().__init__(populations)
        self._baseline = self.trend.log_rates(self.years)
        self._deaths = _flat(self._padded(populations.deaths))
        self._expected = _flat(self._padded(populations.exposure) * np.exp(self._baseline))
        self.observed = self._expected.nonzero()[:, 0]

    def scaled_years(self) -> Array:
        return (self.years - self.populations.years.mean()) / YEAR_SCALE

    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        """The negative binomial deviance, which for many deaths is a squared error of the log rate."""
        deaths, mean = self._deaths[cells], self._expected[cells] * (OUTPUT_SCALE * output).exp()
        poisson = deaths * (deaths.clamp(min=1e-9) / mean).log()
        return 2 * (poisson - (deaths + DISPERSION) * ((deaths - mean) / (mean + DISPERSION)).log1p()).mean()

    def log_rates(self, output: NDArray[np.float32]) -> Array:
        return self._baseline + credible(OUTPUT_SCALE * output, self.populations)


class ScaledLogRates(Target):
    """The paper's: the squared error of a sigmoid output.

    The paper does not say how rates are brought into the sigmoid's range. As in Richman's published scripts,
    the log rates and the years are each scaled to run from 0 to 1.
    """

    years_ahead = 100

    def __init__(self, populations: Populations) -> None:
        super().__init__(populations)
        rates = imputed_rates(populations)
        if (rates > 0).sum() < 2:
            raise UnsuitableDataError("The paper's network needs deaths in some cells. Use DeepLC().")
        log_rates = np.log(np.where(rates > 0, rates, np.nan))
        self._least = np.nanmin(log_rates)
        self._range = max(np.nanmax(log_rates) - self._least, 1e-6)
        self._scaled = _flat(self._padded((log_rates - self._least) / self._range))
        self.observed = _flat(self._padded(rates)).nonzero()[:, 0]

    def scaled_years(self) -> Array:
        return (self.years - self.years[0]) / np.ptp(self.populations.years)

    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        return torch.nn.functional.mse_loss(output.sigmoid(), self._scaled[cells])

    def log_rates(self, output: NDArray[np.float32]) -> Array:
        return self._least + self._range * (1 + np.tanh(output / 2)) / 2


def imputed_rates(populations: Populations) -> Array:
    """By the paper's rule, a zero or missing rate is the mean over the countries that have one, by sex.

    It stays zero where none has, and in a year that the population lacks altogether.
    """
    rates = populations.deaths / np.where(populations.exposure > 0, populations.exposure, np.inf)
    sexes = np.array([sex for _, sex in populations.keys])
    same_sex = (sexes[:, None] == sexes).astype(float)
    means = np.tensordot(same_sex, rates, 1) / np.maximum(np.tensordot(same_sex, rates > 0, 1), 1)
    return np.where(rates > 0, rates, means * populations.known_years[:, None])


def _flat(table: Array) -> Tensor:
    return torch.tensor(table.ravel(), dtype=torch.float32)

"""The network of Richman and Wüthrich, what it is to predict, and its training. It loads torch."""

import math
from copy import deepcopy
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import expit
from torch import Tensor, nn

from stackmort.arrays import Array
from stackmort.errors import FitError, UnsuitableDataError
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import DISPERSION, Trend, nearness
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch

WIDTH, EMBEDDING, DROPOUT, VALIDATION_SHARE = 128, 5, 0.05, 0.05
BATCH, FEWEST_STEPS, LEARNING_RATE = 1024, 16, 0.01
#: The paper trains by Adam with the defaults of Keras.
PAPER_LEARNING_RATE, PAPER_EPSILON = 0.001, 1e-7
#: At that rate, a table much smaller than the paper's would hardly be learned in as many epochs.
PAPER_FEWEST_STEPS = 80
#: Our training multiplies matrices in half the time where the processor has bfloat16. The paper's training
#: and the forecasts never use it.
HALF_PRECISION = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())
#: The size of a typical departure from the common trend, which the network's output is a multiple of.
OUTPUT_SCALE = 0.2
YEAR_SCALE = 25
#: How far each network is asked to extrapolate. After that, its slope gives way to the common drift.
YEARS_AHEAD, PAPER_YEARS_AHEAD = 20, 100
#: With this many deaths a year, a slope over eight years is known to 0.5%, about as much as slopes vary.
_HALF_CREDIBLE = 1000


class Network(nn.Module):
    """The paper's DEEP5, from the year and embeddings of age, country and sex to one number.

    It has five layers with batch normalisation and dropout, of which the last also sees the inputs.
    """

    def __init__(self, sizes: list[int], *, paper: bool) -> None:
        super().__init__()
        self.embeddings = nn.ParameterList(0.1 * torch.randn(size, EMBEDDING) for size in sizes)
        features = 1 + EMBEDDING * len(sizes)
        self.hidden = nn.ModuleList(
            nn.Linear(size, WIDTH) for size in (features, *[WIDTH] * 3, features + WIDTH)
        )
        keras = {"momentum": 0.01, "eps": 1e-3} if paper else dict[str, Any]()
        self.norms = nn.ModuleList(nn.BatchNorm1d(WIDTH, **keras) for _ in self.hidden)
        self.output = nn.Linear(WIDTH, 1)
        for values in self.output.parameters():
            nn.init.zeros_(values)
        # Drawing a dropout mask costs more than the layer it follows, so masks are cut from one long draw.
        masks = (torch.rand(2 * BATCH * WIDTH) >= DROPOUT) / (1 - DROPOUT)
        self.masks = masks.bfloat16() if HALF_PRECISION and not paper else masks
        if paper:  # it starts as Keras does
            for table in self.embeddings:
                nn.init.uniform_(table, -0.05, 0.05)
            for layer in list[Any]([*self.hidden, self.output]):
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)

    def forward(self, year: Tensor, labels: Tensor) -> Tensor:
        embedded = (
            table.index_select(0, label) for table, label in zip(self.embeddings, labels, strict=True)
        )
        values = features = torch.cat([year[:, None], *embedded], dim=1)
        for layer, norm in zip(self.hidden, self.norms, strict=True):
            if layer is self.hidden[-1]:
                values = torch.cat([features.to(values.dtype), values], dim=1)
            values = norm(layer(values).relu_())
            if self.training:
                start = int(torch.randint(len(self.masks) - values.numel(), ()))
                values = values * self.masks.narrow(0, start, values.numel()).view_as(values)
        return self.output(values)[:, 0].float()

    @torch.no_grad()
    def predict(self, year: Tensor, labels: Tensor) -> Tensor:
        return torch.cat(list(map(self.eval(), year.split(BATCH), labels.split(BATCH, dim=1))))


def train(model: Any, populations: Populations, trend: Trend, seed: int) -> tuple[Any, ...]:
    """Train one network of a `DeepLC`, and keep the epoch that did best on a random 5% of the cells.

    Returns
    -------
    Its log rates by (population, age, year), up to some years after the data; its embeddings, as variables
    of a posterior; that epoch; and its loss on those cells.
    """
    paper = model.training == "paper"
    target = ScaledLogRates(populations) if paper else Departures(populations, trend)
    shape = (*populations.deaths.shape[:2], target.years.size)
    row, age, column = np.indices(shape).reshape(3, -1)
    (countries, country), (sexes, sex) = (
        np.unique(part, return_inverse=True) for part in np.transpose(populations.keys)
    )
    names = {"age": populations.ages, "country": countries, "sex": sexes}
    year = torch.tensor(target.years[column]).float()
    labels = torch.tensor(np.array([age, country[row], sex[row]]))
    with isolated_torch(seed):
        network = Network(list(map(len, names.values())), paper=paper).float()
        shuffled = target.observed[torch.randperm(len(target.observed))]
        held_out, training = shuffled.tensor_split([math.ceil(VALIDATION_SHARE * len(shuffled))])
        steps = max(PAPER_FEWEST_STEPS if paper else FEWEST_STEPS, math.ceil(len(training) / BATCH))
        # A table too small to fill an epoch's batches is gone through several times.
        training = training.repeat(math.ceil(steps * 64 / len(training)))
        optimiser = torch.optim.Adam(network.parameters(), eps=PAPER_EPSILON if paper else 1e-8, fused=True)
        least, best = math.inf, None
        for epoch in range(model.epochs):
            network.train()
            for step, batch in enumerate(training[torch.randperm(len(training))].tensor_split(steps)):
                checkpoint()
                done = (epoch + (step + 0.5) / steps) / model.epochs
                ours = LEARNING_RATE * min(done / 0.05, (1 - done) / 0.95)
                optimiser.param_groups[0]["lr"] = PAPER_LEARNING_RATE if paper else ours
                optimiser.zero_grad()
                with torch.autocast("cpu", torch.bfloat16, enabled=HALF_PRECISION and not paper):
                    output = network(year[batch], labels[:, batch])
                target.loss(output, batch).backward()
                optimiser.step()
            loss = target.loss(network.predict(year[held_out], labels[:, held_out]), held_out).item()
            if loss < least:
                least, best = loss, (deepcopy(network), epoch + 1)
        if best is None:
            raise FitError(
                f"The training of {model.name} diverged. Check the exposures, or try another seed."
            )
        log_rates = target.log_rates(best[0].predict(year, labels).numpy().reshape(shape))
    embeddings = {
        f"{name}_embedding": xr.DataArray(table.numpy(force=True), {name: names[name]}, (name, "dimension"))
        for name, table in zip(names, best[0].embeddings, strict=True)
    }
    return log_rates.astype(np.float32), embeddings, best[1], least


class Departures:
    """Departures from the panel's common trend, judged by the deaths.

    Like `ScaledLogRates` it has `years` as the network sees them, the flat indexes of the cells that were
    `observed`, the mean `loss` of the output at some cells, and the `log_rates` of the output at all.
    """

    def __init__(self, populations: Populations, trend: Trend) -> None:
        years = populations.years[0] + np.arange(populations.years.size + YEARS_AHEAD)
        self.years = (years - populations.years.mean()) / YEAR_SCALE
        self._populations = populations
        self._baseline = trend.log_rates(years)
        self._deaths = _flat(populations.deaths, YEARS_AHEAD)
        self._expected = _flat(populations.exposure * np.exp(self._baseline[:, :-YEARS_AHEAD]), YEARS_AHEAD)
        self.observed = self._expected.nonzero()[:, 0]

    def loss(self, output: Tensor, cells: Tensor) -> Tensor:
        """The negative binomial deviance, which for many deaths is a squared error of the log rate."""
        deaths = self._deaths[cells]
        mean = self._expected[cells] * (OUTPUT_SCALE * output).exp()
        poisson = deaths * (deaths.clamp(min=1e-9) / mean).log()
        return 2 * (poisson - (deaths + DISPERSION) * ((deaths - mean) / (mean + DISPERSION)).log1p()).mean()

    def log_rates(self, output: Array) -> Array:
        """Where the whole panel has few deaths the network follows their noise, so its changes are shrunk."""
        populations = self._populations
        past = output[..., :-YEARS_AHEAD]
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
        self._least = known.min()
        self._range = np.ptp(known).clip(1e-6)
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

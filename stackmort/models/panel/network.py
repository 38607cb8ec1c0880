"""The network of Richman and Wüthrich, and its training. Only a fit imports this, since it loads torch."""

import math
from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from stackmort.core.parallel import checkpoint
from stackmort.core.torch_runtime import isolated_torch
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.surfaces import YEARS_AHEAD, Settings, Surfaces, credible
from stackmort.models.panel.trend import DISPERSION, common_trend

WIDTH, EMBEDDING, DROPOUT, VALIDATION_SHARE = 128, 5, 0.05, 0.05
BATCH, FEWEST_STEPS, LEARNING_RATE = 1024, 16, 0.01
#: The size of a typical departure from the common trend, which the network's output is a multiple of.
OUTPUT_SCALE = 0.2
YEAR_SCALE = 25
#: Training multiplies matrices in half the time where the processor has bfloat16. Forecasts never use it.
HALF_PRECISION = bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())


class Network(nn.Module):
    """From the year and embeddings of age, country and sex to a departure from the common trend."""

    def __init__(self, settings: Settings, sizes: list[int]) -> None:
        super().__init__()
        self.settings = settings
        self.embeddings = nn.ParameterList(0.1 * torch.randn(size, EMBEDDING) for size in sizes)
        features = 1 + EMBEDDING * len(sizes)
        inputs = [features] + [WIDTH] * (settings.layers - 1)
        inputs[-1] += features * settings.skip
        self.hidden = nn.ModuleList(nn.Linear(size, WIDTH) for size in inputs)
        self.norms = nn.ModuleList(
            nn.BatchNorm1d(WIDTH) if settings.layers > 2 else nn.Identity() for _ in inputs
        )
        self.output = nn.Linear(WIDTH, 1)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        # Drawing a dropout mask costs more than the layer it follows, so masks are cut from one long draw.
        masks = (torch.rand(2 * BATCH * WIDTH) >= DROPOUT) / (1 - DROPOUT)
        self.masks = masks.to(torch.bfloat16 if HALF_PRECISION else torch.float32)

    def forward(self, year: Tensor, labels: Tensor) -> Tensor:
        embedded = (
            table.index_select(0, label) for table, label in zip(self.embeddings, labels, strict=True)
        )
        values = features = torch.cat([year[:, None], *embedded], dim=1)
        for layer, norm in zip(self.hidden, self.norms, strict=True):
            if self.settings.skip and layer is self.hidden[-1]:
                values = torch.cat([features.to(values.dtype), values], dim=1)
            values = norm(self._activate(layer(values)))
            if self.training:
                start = int(torch.randint(len(self.masks) - values.numel(), ()))
                values = values * self.masks[start : start + values.numel()].view_as(values)
        return OUTPUT_SCALE * self.output(values)[:, 0].float()

    def _activate(self, values: Tensor) -> Tensor:
        if self.settings.activation == "relu":
            return values.relu_()
        return 2 * (2 * values).sigmoid_() - 1  # tanh, in a third of the time

    def predict(self, year: Tensor, labels: Tensor) -> Tensor:
        self.eval()
        with torch.no_grad():
            pieces = zip(year.split(BATCH), labels.split(BATCH, dim=1), strict=True)
            return torch.cat([self(*piece) for piece in pieces])


class Cells:
    """Every (population, age, year) up to `YEARS_AHEAD` after the data, as the network's inputs."""

    def __init__(self, populations: Populations) -> None:
        years = np.arange(populations.years[0], populations.years[-1] + 1 + YEARS_AHEAD)
        self.shape = (len(populations), populations.ages.size, years.size)
        row, age, year = np.indices(self.shape).reshape(3, -1)
        country, sex = (
            np.unique(part, return_inverse=True)[1] for part in zip(*populations.keys, strict=True)
        )
        self.labels = torch.tensor(np.array([age, country[row], sex[row]]))
        self.year = torch.tensor((years[year] - populations.years.mean()) / YEAR_SCALE, dtype=torch.float32)

        self.trend = common_trend(populations)
        self.baseline = self.trend.log_rates(years)
        future = ((0, 0), (0, 0), (0, YEARS_AHEAD))
        self.deaths = torch.tensor(np.pad(populations.deaths, future).ravel(), dtype=torch.float32)
        expected = np.pad(populations.exposure, future) * np.exp(self.baseline)
        self.expected = torch.tensor(expected.ravel(), dtype=torch.float32)
        self.observed = self.expected.nonzero()[:, 0]

    def deviance(self, departure: Tensor, cells: Tensor) -> Tensor:
        """The mean negative binomial deviance, which for many deaths is a squared error of the log rate."""
        deaths, mean = self.deaths[cells], self.expected[cells] * departure.exp()
        own = deaths * (deaths.clamp(min=1e-9) / mean).log()
        return 2 * (own - (deaths + DISPERSION) * ((deaths - mean) / (mean + DISPERSION)).log1p()).mean()


def train(populations: Populations, settings: Settings, seed: int, advance: Callable[[], None]) -> Surfaces:
    """Train one network, and keep the epoch that did best on a random 5% of the cells."""
    with isolated_torch(seed):
        cells = Cells(populations)
        network = Network(settings, (cells.labels.amax(dim=1) + 1).tolist()).float()
        shuffled = cells.observed[torch.randperm(len(cells.observed))]
        held_out, training = shuffled.tensor_split([math.ceil(VALIDATION_SHARE * len(shuffled))])
        steps = max(FEWEST_STEPS, math.ceil(len(training) / BATCH))
        # A table too small to fill an epoch's batches is gone through several times.
        training = training.repeat(math.ceil(steps * 64 / len(training)))
        optimiser = torch.optim.Adam(network.parameters(), fused=True)
        best, losses = deepcopy(network.state_dict()), []
        for epoch in range(settings.epochs):
            network.train()
            for step, batch in enumerate(training[torch.randperm(len(training))].tensor_split(steps)):
                checkpoint()
                done = (epoch + (step + 0.5) / steps) / settings.epochs
                optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(done / 0.05, (1 - done) / 0.95)
                optimiser.zero_grad()
                with torch.autocast("cpu", torch.bfloat16, enabled=HALF_PRECISION):
                    departure = network(cells.year[batch], cells.labels[:, batch])
                cells.deviance(departure, batch).backward()
                optimiser.step()
            departure = network.predict(cells.year[held_out], cells.labels[:, held_out])
            losses.append(cells.deviance(departure, held_out).nan_to_num(math.inf).item())
            if losses[-1] == min(losses):
                best = deepcopy(network.state_dict())
            advance()
        network.load_state_dict(best)
        departures = network.predict(cells.year, cells.labels).numpy().reshape(cells.shape)
        embeddings = tuple(table.detach().numpy().astype(float) for table in network.embeddings)
    log_rates = (cells.baseline + credible(departures, populations)).astype(np.float32)
    return Surfaces(log_rates, cells.trend, embeddings, int(np.argmin(losses)) + 1, min(losses))

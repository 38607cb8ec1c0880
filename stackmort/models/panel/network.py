"""The network of Richman and Wüthrich, and its training. Only a fit imports this, since it loads torch."""

import math
from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from stackmort.models.panel.populations import Populations
from stackmort.models.panel.surfaces import Settings, Surfaces
from stackmort.models.panel.targets import Departures, ScaledLogRates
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


class Network(nn.Module):
    """From the year and embeddings of age, country and sex to one number, which a `Target` reads."""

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
        self.half_precision = HALF_PRECISION and not settings.paper
        self.masks = masks.to(torch.bfloat16 if self.half_precision else torch.float32)
        if settings.paper:
            self._start_as_keras_does()

    def _start_as_keras_does(self) -> None:
        for table in self.embeddings:
            nn.init.uniform_(table, -0.05, 0.05)
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)
            elif isinstance(layer, nn.BatchNorm1d):
                layer.momentum, layer.eps = 0.01, 1e-3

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
        return self.output(values)[:, 0].float()

    def _activate(self, values: Tensor) -> Tensor:
        if self.settings.activation == "relu":
            return values.relu_()
        return 2 * (2 * values).sigmoid_() - 1  # tanh, in a third of the time

    def predict(self, year: Tensor, labels: Tensor) -> Tensor:
        self.eval()
        with torch.no_grad():
            pieces = zip(year.split(BATCH), labels.split(BATCH, dim=1), strict=True)
            return torch.cat([self(*piece) for piece in pieces])


def train(populations: Populations, settings: Settings, seed: int, advance: Callable[[], None]) -> Surfaces:
    """Train one network, and keep the epoch that did best on a random 5% of the cells."""
    with isolated_torch(seed):
        target = ScaledLogRates(populations) if settings.paper else Departures(populations)
        network = Network(settings, (target.labels.amax(dim=1) + 1).tolist()).float()
        shuffled = target.observed[torch.randperm(len(target.observed))]
        held_out, training = shuffled.tensor_split([math.ceil(VALIDATION_SHARE * len(shuffled))])
        fewest = PAPER_FEWEST_STEPS if settings.paper else FEWEST_STEPS
        steps = max(fewest, math.ceil(len(training) / BATCH))
        # A table too small to fill an epoch's batches is gone through several times.
        training = training.repeat(math.ceil(steps * 64 / len(training)))
        optimiser = torch.optim.Adam(
            network.parameters(), eps=PAPER_EPSILON if settings.paper else 1e-8, fused=True
        )
        best, losses = deepcopy(network.state_dict()), []
        for epoch in range(settings.epochs):
            network.train()
            for step, batch in enumerate(training[torch.randperm(len(training))].tensor_split(steps)):
                checkpoint()
                done = (epoch + (step + 0.5) / steps) / settings.epochs
                ours = LEARNING_RATE * min(done / 0.05, (1 - done) / 0.95)
                optimiser.param_groups[0]["lr"] = PAPER_LEARNING_RATE if settings.paper else ours
                optimiser.zero_grad()
                with torch.autocast("cpu", torch.bfloat16, enabled=network.half_precision):
                    output = network(target.year[batch], target.labels[:, batch])
                target.loss(output, batch).backward()
                optimiser.step()
            output = network.predict(target.year[held_out], target.labels[:, held_out])
            losses.append(target.loss(output, held_out).nan_to_num(math.inf).item())
            if losses[-1] == min(losses):
                best = deepcopy(network.state_dict())
            advance()
        network.load_state_dict(best)
        outputs = network.predict(target.year, target.labels).numpy().reshape(target.shape)
        embeddings = tuple(table.detach().numpy().astype(float) for table in network.embeddings)
    log_rates = target.log_rates(outputs).astype(np.float32)
    return Surfaces(log_rates, target.trend, embeddings, int(np.argmin(losses)) + 1, min(losses))

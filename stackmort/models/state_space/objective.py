"""All the parameters in one vector: where they start, and the loss that they minimise."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.bound import Bound, evidence_bound
from stackmort.models.state_space.modules import build_module
from stackmort.runtime.torch_runtime import Layout, count_density, tensor

Values = dict[str, Tensor]

# Weak priors, without which an age with no deaths or a factor with no trend has no finite optimum.
_DYNAMICS_SD, _NOISE = 1.5, 0.02
_NEIGHBOUR_LEVEL_SD, _NEIGHBOUR_MOVEMENT_SD = 1.0, 0.1


class Objective:
    """The negative of the evidence lower bound of a `StateSpace`, plus the log priors.

    The emission sees ``inputs = levels @ mixing + offset``, and it is the inputs that are parameters. The
    deaths fix those tightly, while only the dynamics say how to unmix them into independent factors. With the
    two kept apart, the optimiser has no narrow curved valley to follow.
    """

    def __init__(self, model: Any, data: MortalityData) -> None:
        tables, factors = counts(data).mT, model.factor_count
        self.model, self.module = model, build_module(model, data.ages)
        (self.deaths, self.exposure), self.age_gaps = tensor(tables), tensor(np.diff(data.ages))
        self.weights = {n: w.detach().numpy() for n, w in self.module.named_parameters() if w.requires_grad}
        age_level, inputs = _principal_components(tables[0], tables[1], factors)
        #: The parameters by name. The emission's come first, then its inputs, then those of the dynamics.
        start = {f"emission.{name}": weight for name, weight in self.weights.items()} | {
            "age_level": age_level,
            "inputs": inputs,
            "unmixing": np.diag(1 / np.diff(inputs, axis=0).std(axis=0).clip(0.02)),
            "offset": inputs[0],
            # Each factor's trend share, each one's persistence, and the noise of a negative binomial.
            "dynamics": np.zeros(2 * factors + (model.family == "negative_binomial")),
        }
        self.layout = Layout(start)
        self.start = self.layout.pack(start)
        self.of_emission = age_level.size + sum(weight.size for weight in self.weights.values())

    def module_weights(self, values: Values) -> Values:
        """The module's part of the parameters, by the module's own names."""
        return {name: values[f"emission.{name}"] for name in self.weights}

    def log_rates(self, values: Values, inputs: Tensor) -> Tensor:
        return values["age_level"] + torch.func.functional_call(
            self.module, self.module_weights(values), inputs
        )

    def dynamics(self, values: Values) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The mean of the levels, each factor's trend share and persistence, and any dispersion."""
        share, persistence, *noise = values["dynamics"].split(self.model.factor_count)
        levels = (values["inputs"] - values["offset"]) @ values["unmixing"]
        dispersion = (_NOISE * noise[0][0].exp()) ** -2 if noise else None
        return levels, (share - 1).sigmoid(), (persistence + 1).sigmoid(), dispersion

    def bound(self, values: Values) -> Bound:
        mixing = values["unmixing"].inverse()
        return evidence_bound(
            self.deaths,
            self.exposure,
            lambda levels: self.log_rates(values, levels @ mixing + values["offset"]),
            *self.dynamics(values),
        )

    def loss(self, point: Tensor) -> Tensor:
        values = self.layout.unpack(point)
        try:
            bound = self.bound(values)
        except torch.linalg.LinAlgError:
            # A trial step went too far. An infinite loss sends the line search back.
            return point.sum() + torch.inf
        penalty = (values["dynamics"] / _DYNAMICS_SD).square().sum() / 2
        return penalty + self._roughness(bound.log_rates) - bound.elbo

    def emission_loss(self, point: Tensor) -> Tensor:
        """The Poisson misfit of the log rates at the inputs, which is enough to start the emission."""
        values = self.layout.unpack(point)
        log_rates = self.log_rates(values, values["inputs"])
        return self._roughness(log_rates) - count_density(self.deaths, self.exposure, log_rates, None)

    def _roughness(self, log_rates: Tensor) -> Tensor:
        """Ties each age loosely to its neighbours, with the weight of about a hundred deaths."""
        differences = log_rates.diff() / self.age_gaps
        level = differences.mean(dim=0)
        movement = (differences - level).square().mean(dim=0)
        return (level**2 / _NEIGHBOUR_LEVEL_SD**2 + movement / _NEIGHBOUR_MOVEMENT_SD**2).sum() / 2


def _principal_components(deaths: Array, exposure: Array, factors: int) -> tuple[Array, Array]:
    """Each age's log rate, and the leading time series of an SVD in which noisy ages count for less."""
    level = np.log((deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0))
    used = np.flatnonzero(exposure.any(axis=1))
    centred = np.log((deaths + 1) / (exposure * np.exp(level) + 1))[used]
    weighted = (centred - centred.mean(axis=0)) / np.sqrt(1 / (deaths[used].mean(axis=0) + 0.5) + 0.03**2)
    series = np.linalg.svd(weighted, full_matrices=False)[0].T[:factors] * np.sqrt(used.size)
    return level, np.transpose([np.interp(range(len(deaths)), used, row) for row in series])

"""All the parameters in one vector: where they start, and the loss that they minimise."""

import numpy as np
import torch
from torch import Tensor

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.bound import Bound, count_density
from stackmort.models.state_space.modules import build_module
from stackmort.models.state_space.parts import Specification
from stackmort.runtime.torch_runtime import Layout, tensor

Values = dict[str, Tensor]

# Weak priors, without which an age with no deaths or a factor with no trend has no finite optimum.
_LOGIT_SD = 1.5
_NOISE, _LOG_NOISE_SD = 0.02, 1.5
_NEIGHBOUR_LEVEL_SD, _NEIGHBOUR_MOVEMENT_SD = 1.0, 0.1


class Objective:
    """The negative of the evidence lower bound plus the log priors.

    The emission sees ``inputs = levels @ mixing + offset``, and it is the inputs that are parameters. The
    deaths fix those tightly, while only the dynamics say how to unmix them into independent factors. With the
    two kept apart, the optimiser has no narrow curved valley to follow.
    """

    def __init__(self, model: Specification, data: MortalityData) -> None:
        observed = data.observed.values
        deaths, exposure = (np.where(observed, table.values, 0).T for table in (data.deaths, data.exposure))
        self.deaths, self.exposure = tensor(deaths), tensor(exposure)
        self.module, self.linear = build_module(model, data.ages), isinstance(model.emission, str)
        self.age_gaps = tensor(np.diff(data.ages))
        weights = {n: w.detach().numpy() for n, w in self.module.named_parameters() if w.requires_grad}
        self.weight_names = {f"emission.{name}": name for name in weights}

        factors = model.factors
        age_level, inputs = _principal_components(deaths, exposure, factors)
        start = {key: weights[name] for key, name in self.weight_names.items()} | {
            "age_level": age_level,
            "inputs": inputs,
            "unmixing": np.diag(1 / np.maximum(np.diff(inputs, axis=0).std(axis=0), 0.02)),
            "offset": inputs[0],
            "trend_share": np.zeros(factors),
            "persistence": np.zeros(factors),
            "noise": np.zeros(int(model.family == "negative_binomial")),
        }
        self.layout = Layout(start)
        self.start = self.layout.pack(start)
        self.of_emission = self.layout.indices(*self.weight_names, "age_level")
        self.of_inputs = self.layout.indices("inputs")
        self.of_dynamics = self.layout.indices("unmixing", "offset", "trend_share", "persistence", "noise")

    def weights(self, values: Values) -> Values:
        """The module's part of the parameters, by the module's own names."""
        return {name: values[key] for key, name in self.weight_names.items()}

    def log_rates(self, values: Values, inputs: Tensor) -> Tensor:
        return values["age_level"] + torch.func.functional_call(self.module, self.weights(values), (inputs,))

    def bound(self, values: Values) -> Bound:
        mixing = torch.linalg.inv(values["unmixing"])
        return Bound(
            deaths=self.deaths,
            exposure=self.exposure,
            emit=lambda levels: self.log_rates(values, levels @ mixing + values["offset"]),
            linear=self.linear,
            trend_share=torch.sigmoid(values["trend_share"] - 1),
            persistence=torch.sigmoid(values["persistence"] + 1),
            dispersion=(_NOISE * values["noise"][0].exp()) ** -2 if len(values["noise"]) else None,
            mean=(values["inputs"] - values["offset"]) @ values["unmixing"],
        )

    def loss(self, point: Tensor) -> Tensor:
        values = self.layout.unpack(point)
        logits = torch.cat([values["trend_share"], values["persistence"]])
        penalty = ((logits / _LOGIT_SD) ** 2).sum() / 2 + ((values["noise"] / _LOG_NOISE_SD) ** 2).sum() / 2
        try:
            bound = self.bound(values)
            return penalty + self._roughness(bound.log_rates) - bound.elbo()
        except torch.linalg.LinAlgError:
            # A trial step went too far. An infinite loss sends the line search back.
            return point.sum() + torch.inf

    def emission_loss(self, point: Tensor) -> Tensor:
        """The Poisson misfit of the log rates at the inputs, which is enough to start the emission."""
        values = self.layout.unpack(point)
        log_rates = self.log_rates(values, values["inputs"])
        return self._roughness(log_rates) - count_density(self.deaths, self.exposure, log_rates, None)

    def _roughness(self, log_rates: Tensor) -> Tensor:
        """Ties each age loosely to its neighbours, with the weight of about a hundred deaths."""
        differences = log_rates.diff(dim=1) / self.age_gaps
        level = differences.mean(dim=0)
        movement = ((differences - level) ** 2).mean(dim=0)
        return (level**2 / _NEIGHBOUR_LEVEL_SD**2 + movement / _NEIGHBOUR_MOVEMENT_SD**2).sum() / 2


def _principal_components(deaths: Array, exposure: Array, factors: int) -> tuple[Array, Array]:
    """Each age's log rate, and the leading time series of an SVD in which noisy ages count for less."""
    level = np.log((deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0))
    used = exposure.any(axis=1)
    centred = np.log((deaths + 1) / (exposure * np.exp(level) + 1))[used]
    weighted = (centred - centred.mean(axis=0)) / np.sqrt(1 / (deaths[used].mean(axis=0) + 0.5) + 0.03**2)
    series = np.linalg.svd(weighted, full_matrices=False)[0][:, :factors] * np.sqrt(used.sum())
    years = np.arange(len(deaths))
    return level, np.stack([np.interp(years, years[used], column) for column in series.T], axis=1)

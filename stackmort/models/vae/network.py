"""Our autoencoder and its evidence lower bound, in torch."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.models.vae.observations import LogRates
from stackmort.runtime.torch_runtime import Layout, count_density, isolated_torch, minimise, tensor

#: Training has converged when this many steps raise the bound by less than the tolerance.
_WINDOW = 20
# Gauss-Hermite with three nodes stands in for the paper's ten random draws of each year's latent.
_NODES, _NODE_WEIGHTS = tensor([[-math.sqrt(3)], [0.0], [math.sqrt(3)]]), tensor([1, 4, 1]) / 6
# Log-normal priors. Without them a small population's walk and noise both shrink to nothing.
_STEP_SD, _LOG_STEP_SD = 0.015, 0.5
_NOISE_SD, _LOG_NOISE_SD = 0.03, 1.0
_NEIGHBOUR_SD = 0.1


def train(model: Any, seen: LogRates, seed: int) -> tuple[dict[str, Array], Diagnostics]:
    """What a `VAELC` learns from a random start, under the names of the posterior; and how training ended."""
    with isolated_torch(seed):
        networks = Autoencoder(seen, model.encoder_width, model.decoder_width, model.flexibility, seed)
        point, _, gain, steps = minimise(
            lambda point: networks.run(point)["loss"],
            networks.start,
            steps=model.max_steps,
            window=_WINDOW,
            tolerance=model.tolerance,
        )
        learned = {name: values.numpy() for name, values in networks.run(tensor(point)).items()}
    problem = f"After {steps:,} steps the evidence lower bound had not stopped rising. Raise max_steps."
    figures = {"elbo": learned["elbo"].item(), "steps": steps, "last_gain": gain}
    return learned, Diagnostics(figures, () if gain < model.tolerance else (problem,))


def walk_divergence(mean: Tensor, sd: Tensor, gaps: Tensor, drift: Tensor, step_sd: Tensor) -> Tensor:
    """KL from independent Gaussians by year to a random walk whose first value is N(mean[0], step_sd^2).

    `gaps` are the years between values. Under the Gaussians a step's error has the mean
    ``mean[t] - mean[t-1] - gap * drift`` and the variance ``sd[t]^2 + sd[t-1]^2``. Year t's entropy brings
    ``log sd[t]``, where the paper prints ``log sd[t-1]``.
    """
    variance = sd**2
    squares = variance[0] + ((mean.diff() - gaps * drift) ** 2 + variance[1:] + variance[:-1]) @ (1 / gaps)
    return (squares / step_sd**2 + (step_sd**2 / variance).log().sum() + gaps.log().sum() - len(sd)) / 2


class Autoencoder:
    """Networks of given widths on given data. Parameters are scaled so that a unit of each matters alike.

    `start` has random networks that together imitate Lee-Carter.
    """

    def __init__(self, seen: LogRates, encoder: int, decoder: int, flexibility: float, seed: int) -> None:
        self._seen, rng, (years, ages) = seen, np.random.default_rng(seed), seen.known.shape
        self._tables = tensor(
            [seen.deaths, seen.exposure] if seen.has_counts else [seen.filled_log_rates, seen.known]
        )
        self._inputs, self._gaps = tensor(seen.components), tensor(np.diff(seen.years))
        self._inputs[:, 0] *= np.sqrt(years)
        self._level, self._cell_sd = tensor(seen.level), tensor(seen.precision**-0.5)
        self._latent_sd = (seen.precision.sum() + _STEP_SD**-2) ** -0.5
        # The output weights' prior spread: each tanh unit's about zero, then the linear path's about one.
        self._output_sd = tensor([flexibility * 0.2 / np.sqrt(decoder)] * decoder + [1])
        self._ridge = (self._output_sd**-2).diag() / np.median(seen.precision)
        # The linear path's prior ties neighbouring ages, so it is trained in a basis that unties them.
        # The leverage is about the square of the change in a weight for a unit of its whitened parameter.
        ties = np.diff(np.eye(ages)) / (_NEIGHBOUR_SD * np.diff(seen.ages))
        leverage = (np.median(seen.precision) * (0.1 * flexibility) ** 2 + 1 / years) / seen.spread**2
        untying = np.linalg.cholesky(np.diag(seen.precision) + leverage * ties @ ties.T)
        self._ties, self._smoothing = tensor(ties), tensor(untying).inverse()

        first = rng.normal(0, 0.02, (self._inputs.shape[1], encoder))
        first[0] = rng.normal(0, 0.15, encoder)
        sharp, per_year = self._latent_sd / seen.spread, years**-0.5
        #: Each parameter's starting values, and its unit.
        start: dict[str, tuple[ArrayLike, Any]] = {
            "encoder_weight": (first, 0.15 * np.sqrt(encoder) * sharp),
            "encoder_bias": (rng.normal(0, 0.1, encoder), np.sqrt(encoder) * sharp * per_year),
            "mean_weight": (first[0] / (first[0] @ first[0]), 10 * sharp * per_year),
            "sd_weight": (np.zeros(encoder), per_year / np.sqrt(encoder)),
            "sd_bias": (0, per_year),
            "hidden_weight": (rng.uniform(0.3, 1.3, decoder), 0.1),
            "hidden_bias": (rng.uniform(-1, 1, decoder), 0.1),
            "output": (np.zeros((decoder + 1, ages)), 1),
            "level": (np.zeros(ages), per_year),
            "noise": (np.zeros(ages), per_year),
            "step": (0, per_year),
        }
        values = {name: tensor(array) for name, (array, _) in start.items()}
        latent = self._encode(values)[0]
        moved = self._features(values, latent.expand(3, -1))[0][1].T @ latent
        target = np.outer(moved, seen.loading / seen.spread - 1)
        values["output"] = tensor([*target[:-1] * np.sqrt(seen.precision), target[-1] @ untying])
        self._layout = Layout(values)
        self._units = tensor(np.hstack([np.full(np.size(array), unit) for array, unit in start.values()]))
        self.start = self._layout.pack(values) / self._units.numpy()

    def run(self, point: Tensor) -> dict[str, Tensor]:
        """Everything that one pass through the networks finds. The ``loss`` has the priors too."""
        values = self._layout.unpack(point * self._units)
        mean, sd = self._encode(values)
        latent = mean + sd * _NODES
        features, centre, whitening, weight, bias = self._features(values, latent)
        output = torch.cat([values["output"][:-1] * self._cell_sd, values["output"][-1:] @ self._smoothing])
        level = self._level + values["level"] * self._cell_sd
        log_rates = level + features @ output + latent[..., None]

        noise_sd, step_sd = _NOISE_SD * values["noise"].exp(), _STEP_SD * values["step"].exp()
        if self._seen.has_counts:
            # Each cell's rate has a gamma factor, which makes the deaths negative binomial.
            fit = count_density(self._tables[0], self._tables[1], log_rates, noise_sd**-2)
        else:
            law = torch.distributions.Normal(log_rates, noise_sd, validate_args=False)
            fit = (law.log_prob(self._tables[0]) * self._tables[1]).sum((1, 2))
        # The best start and drift of the walk have closed forms.
        drift = (mean[-1] - mean[0]) / self._gaps.sum()
        elbo = fit @ _NODE_WEIGHTS - walk_divergence(mean, sd, self._gaps, drift, step_sd)

        output_weight = whitening @ output
        # The linear path carries a long forecast. Untied, it takes on the zigzag that cohorts leave.
        standardised = [(output_weight.T / self._output_sd).flatten(), output_weight[-1] @ self._ties]
        standardised += values["noise"] / _LOG_NOISE_SD, values["step"] / _LOG_STEP_SD
        return {
            "latent": mean,
            "latent_sd": sd,
            "drift": drift,
            "step_sd": step_sd,
            "hidden_weight": weight,
            "hidden_bias": bias,
            "linear_weight": 1 + output_weight[-1],
            "output_weight": output_weight[:-1],
            "output_bias": level - centre @ output_weight,
            "noise_sd": noise_sd,
            "elbo": elbo,
            "loss": torch.hstack(standardised).square().sum() / 2 - elbo,
        }

    def _encode(self, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        hidden = torch.tanh(self._inputs @ values["encoder_weight"] + values["encoder_bias"])
        # The decoder could undo any shift or stretch of the latent, so its centre and spread are fixed.
        mean = torch.layer_norm(hidden @ values["mean_weight"], hidden.shape[:1], eps=0) * self._seen.spread
        return mean, self._latent_sd * torch.exp(hidden @ values["sd_weight"] + values["sd_bias"])

    def _features(self, values: dict[str, Tensor], latent: Tensor) -> tuple[Tensor, ...]:
        """The decoder's units by (node, year), centred and whitened; the centre, whitening, weight and bias.

        The units are nearly collinear. Whitening them changes nothing but the speed of training.
        """
        # Left free, the weights grow until each unit is a step that memorises a few years. The paper prevents
        # that by stopping early. Bounds prevent it too, and leave an optimum to converge to: each unit turns
        # within the range of the fitted latents, and is flat soon after it.
        bounded, latent = values["hidden_weight"].sin(), latent[..., None]
        weight, bias = 2 / self._seen.spread * bounded, 3 * bounded * values["hidden_bias"].sin()
        hidden = torch.cat([torch.tanh(latent * weight + bias), latent], dim=-1)
        centred = hidden - (centre := hidden[1].mean(dim=0))
        root = torch.linalg.cholesky_ex(centred[1].T @ centred[1] + self._ridge, upper=True)[0]
        whitening = torch.linalg.inv_ex(root)[0]
        return centred @ whitening, centre, whitening, weight, bias

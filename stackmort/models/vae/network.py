"""Our autoencoder and its evidence lower bound, in torch."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import diags_array
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.models.vae.observations import LogRates
from stackmort.runtime.torch_runtime import count_density, isolated_torch, minimise, tensor

#: Training has converged when this many steps raise the bound by less than the tolerance.
_WINDOW = 20
# Gauss-Hermite with three nodes stands in for the paper's ten random draws of each year's latent.
_NODES = tensor([[-1], [0], [1]]) * 3**0.5
_NODE_WEIGHTS = tensor([1, 4, 1]) / 6
# Log-normal priors. Without them a small population's walk and noise both shrink to nothing.
_STEP_SD, _LOG_STEP_SD = 0.015, 0.5
_NOISE_SD = 0.03  # its log has a standard deviation of one
_NEIGHBOUR_SD = 0.1


def train(model: Any, seen: LogRates, seed: int) -> tuple[dict[str, Any], Diagnostics]:
    """What a `VAELC` learns from a random start, under the names of the posterior; and how training ended."""
    with isolated_torch(seed):
        networks = Autoencoder(model, seen, seed)
        gain, steps = minimise(
            lambda: networks.run()["loss"],
            networks.parameters,
            diags_array(np.hstack(networks.units)),
            steps=model.max_steps,
            window=_WINDOW,
            tolerance=model.tolerance,
        )
        learned = {name: values.detach().numpy() for name, values in networks.run().items()}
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
    """The networks of a `VAELC` on some data. They start at random, and together imitate Lee-Carter.

    Training changes the `parameters` in place. A step of one of their `units` matters alike for each.
    """

    def __init__(self, model: Any, seen: LogRates, seed: int) -> None:
        encoder, decoder, flexibility = model.encoder_width, model.decoder_width, model.flexibility
        self._seen = seen
        rng = np.random.default_rng(seed)
        years, ages = seen.known.shape
        self._observed, self._sizes = tensor(
            [seen.deaths, seen.exposure] if seen.has_counts else [seen.filled_log_rates, seen.known]
        )
        self._inputs = tensor(seen.components)
        self._gaps = tensor(np.diff(seen.years))
        self._inputs[:, 0] *= np.sqrt(years)
        self._latent_sd = (seen.precision.sum() + _STEP_SD**-2) ** -0.5
        # The output weights' prior spread: each tanh unit's about zero, then the linear path's about one.
        self._output_sd = tensor([flexibility * 0.2 / np.sqrt(decoder)] * decoder + [1])
        self._ridge = (self._output_sd**-2).diag() / np.median(seen.precision)
        # The linear path's prior ties neighbouring ages, so it is trained in a basis that unties them.
        # The leverage is about the square of the change in a weight for a unit of its whitened parameter.
        ties = np.diff(np.eye(ages)) / (_NEIGHBOUR_SD * np.diff(seen.ages))
        leverage = (np.median(seen.precision) * (0.1 * flexibility) ** 2 + 1 / years) / seen.spread**2
        untying = np.linalg.cholesky(np.diag(seen.precision) + leverage * ties @ ties.T)
        self._ties = tensor(ties)
        self._smoothing = tensor(untying).inverse()

        first = rng.normal(0, 0.02, (self._inputs.shape[1], encoder))
        first[0] = rng.normal(0, 0.15, encoder)
        sharp = self._latent_sd / seen.spread
        per_year = years**-0.5
        self.parameters = list[Tensor]()
        self.units = list[Array]()
        self._encoder_weight = self._add(first, 0.15 * np.sqrt(encoder) * sharp)
        self._encoder_bias = self._add(rng.normal(0, 0.1, encoder), np.sqrt(encoder) * sharp * per_year)
        self._mean_weight = self._add(first[0] / (first[0] @ first[0]), 10 * sharp * per_year)
        self._sd_weight = self._add(np.zeros(encoder), per_year / np.sqrt(encoder))
        self._sd_bias = self._add(0, per_year)
        self._hidden_weight = self._add(rng.uniform(0.3, 1.3, decoder), 0.1)
        self._hidden_bias = self._add(rng.uniform(-1, 1, decoder), 0.1)
        latent = self._encode()[0]
        moved = self._features(latent.expand(3, -1))[0][1].T @ latent
        target = np.outer(moved.detach(), seen.loading / seen.spread - 1)
        self._output = self._add(target[:-1], seen.precision**-0.5)
        self._linear = self._add(target[-1:] @ untying, 1)
        self._level = self._add(seen.level, per_year * seen.precision**-0.5)
        self._noise = self._add(np.zeros(ages), per_year)
        self._step = self._add(0, per_year)

    def run(self) -> dict[str, Tensor]:
        """Everything that one pass through the networks finds. The ``loss`` has the priors too."""
        mean, sd = self._encode()
        latent = mean + sd * _NODES
        features, centre, whitening, weight, bias = self._features(latent)
        output = torch.cat([self._output, self._linear @ self._smoothing])
        log_rates = self._level + features @ output + latent[..., None]

        noise_sd = _NOISE_SD * self._noise.exp()
        step_sd = _STEP_SD * self._step.exp()
        if self._seen.has_counts:
            # Each cell's rate has a gamma factor, which makes the deaths negative binomial.
            fit = count_density(self._observed, self._sizes, log_rates, noise_sd**-2)
        else:
            law = torch.distributions.Normal(log_rates, noise_sd, validate_args=False)
            fit = (law.log_prob(self._observed) * self._sizes).sum((1, 2))
        # The best start and drift of the walk have closed forms.
        drift = (mean[-1] - mean[0]) / self._gaps.sum()
        elbo = fit @ _NODE_WEIGHTS - walk_divergence(mean, sd, self._gaps, drift, step_sd)

        output_weight = whitening @ output
        # The linear path carries a long forecast. Untied, it takes on the zigzag that cohorts leave.
        standardised = [(output_weight.T / self._output_sd).flatten(), output_weight[-1] @ self._ties]
        standardised += self._noise, self._step / _LOG_STEP_SD
        return {
            "latent": mean,
            "latent_sd": sd,
            "drift": drift,
            "step_sd": step_sd,
            "hidden_weight": weight,
            "hidden_bias": bias,
            "linear_weight": 1 + output_weight[-1],
            "output_weight": output_weight[:-1],
            "output_bias": self._level - centre @ output_weight,
            "noise_sd": noise_sd,
            "elbo": elbo,
            "loss": torch.hstack(standardised).square().sum() / 2 - elbo,
        }

    def _add(self, start: Any, unit: Any) -> Tensor:
        """A new parameter."""
        self.parameters.append(values := tensor(start).requires_grad_())
        self.units.append(np.full(values.shape, unit).ravel())
        return values

    def _encode(self) -> tuple[Tensor, Tensor]:
        hidden = torch.tanh(self._inputs @ self._encoder_weight + self._encoder_bias)
        # The decoder could undo any shift or stretch of the latent, so its centre and spread are fixed.
        mean = torch.layer_norm(hidden @ self._mean_weight, hidden.shape[:1], eps=0) * self._seen.spread
        return mean, self._latent_sd * torch.exp(hidden @ self._sd_weight + self._sd_bias)

    def _features(self, latent: Tensor) -> tuple[Tensor, ...]:
        """The decoder's units by (node, year), centred and whitened; the centre, whitening, weight and bias.

        The units are nearly collinear. Whitening them changes nothing but the speed of training.
        """
        # Left free, the weights grow until each unit is a step that memorises a few years. The paper prevents
        # that by stopping early. Bounds prevent it too, and leave an optimum to converge to: each unit turns
        # within the range of the fitted latents, and is flat soon after it.
        bounded = self._hidden_weight.sin()
        latent = latent[..., None]
        weight = 2 / self._seen.spread * bounded
        bias = 3 * bounded * self._hidden_bias.sin()
        hidden = torch.cat([torch.tanh(latent * weight + bias), latent], dim=-1)
        centred = hidden - (centre := hidden[1].mean(dim=0))
        root = torch.linalg.cholesky_ex(centred[1].T @ centred[1] + self._ridge, upper=True)[0]
        whitening = torch.linalg.inv_ex(root)[0]
        return centred @ whitening, centre, whitening, weight, bias

"""Our autoencoder and its evidence lower bound, in torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.models.vae.observations import LogRates
from stackmort.runtime.torch_runtime import Descent, Layout, isolated_torch, minimise, tensor

#: Training has converged when this many steps raise the bound by less than the tolerance.
_WINDOW, TOLERANCE = 50, 0.02
# Gauss-Hermite with three nodes stands in for the paper's ten random draws of each year's latent.
_NODES, _NODE_WEIGHTS = (-math.sqrt(3), 0.0, math.sqrt(3)), (1 / 6, 2 / 3, 1 / 6)
# Log-normal priors. Without them a small population's walk and noise both shrink to nothing.
_STEP_SD, _LOG_STEP_SD = 0.015, 0.5
_NOISE_SD, _LOG_NOISE_SD = 0.03, 1.0
_NEIGHBOUR_SD = 0.1


def walk_divergence(
    mean: Tensor, sd: Tensor, gaps: Tensor, start: Tensor, drift: Tensor, step_sd: Tensor
) -> Tensor:
    """KL from independent Gaussians (..., year) to a random walk whose first value is N(start, step_sd^2).

    `gaps` are the years between values. Under the Gaussians a step's error has the mean
    ``mean[t] - mean[t-1] - gap * drift`` and the variance ``sd[t]^2 + sd[t-1]^2``. Year t's entropy brings
    ``log sd[t]``, where the paper prints ``log sd[t-1]``.
    """
    first = (mean[..., :1] - start) ** 2 + sd[..., :1] ** 2
    later = ((mean.diff() - gaps * drift) ** 2 + sd[..., 1:] ** 2 + sd[..., :-1] ** 2) / gaps
    by_year = torch.cat([first, later], dim=-1) / (2 * step_sd**2) + torch.log(step_sd / sd) - 0.5
    return by_year.sum(dim=-1) + gaps.log().sum() / 2


@dataclass(frozen=True)
class Pass:
    """Everything that one pass through the networks finds."""

    latent: Tensor
    latent_sd: Tensor
    drift: Tensor
    step_sd: Tensor
    hidden_weight: Tensor
    hidden_bias: Tensor
    linear_weight: Tensor
    output_weight: Tensor
    output_bias: Tensor
    noise_sd: Tensor
    elbo: Tensor
    log_prior: Tensor


class Autoencoder:
    """Networks of given widths on given data. Parameters are scaled so that a unit of each matters alike."""

    def __init__(
        self,
        seen: LogRates,
        encoder_width: int,
        decoder_width: int,
        linear_path: bool,
        flexibility: float,
    ) -> None:
        self._seen, self._widths, self._linear_path = seen, (encoder_width, decoder_width), linear_path
        self._likelihood = _of_counts(seen) if seen.has_counts else _of_log_rates(seen)
        # The output weights' prior spread: each tanh unit's about zero, then the linear path's about one.
        unit_sd = flexibility * (0.2 if linear_path else 1.0) / np.sqrt(decoder_width)
        output_sd = np.array([unit_sd] * decoder_width + [1.0] * linear_path)
        self._output_sd = tensor(output_sd)[:, None]
        self._neighbour_sd = tensor(_NEIGHBOUR_SD * np.diff(seen.ages))
        years = seen.years.size
        inputs = seen.components.copy()
        inputs[:, 0] *= np.sqrt(years)
        self._inputs, self._gaps = tensor(inputs), tensor(np.diff(seen.years))
        self._level, self._cell_sd = tensor(seen.level), tensor(seen.precision**-0.5)
        self._latent_sd = (seen.precision.sum() + _STEP_SD**-2) ** -0.5
        self._ridge = tensor(np.diag(output_sd**-2) / np.median(seen.precision))
        self._nodes, self._node_weights = tensor(_NODES)[:, None], tensor(_NODE_WEIGHTS)

        self._smoothing = tensor(_untying_basis(seen, flexibility))

        example = self._random_weights(np.random.default_rng(0))
        self._layout = Layout(example)
        sharp, per_year = self._latent_sd / seen.spread, years**-0.5
        units = {
            "encoder_weight": 0.15 * np.sqrt(encoder_width) * sharp,
            "encoder_bias": np.sqrt(encoder_width) * sharp * per_year,
            "mean_weight": 10 * sharp * per_year,
            "sd_weight": per_year / np.sqrt(encoder_width),
            "sd_bias": per_year,
            "hidden_weight": 0.1,
            "hidden_bias": 0.1,
            "output": 1.0,
            "level": per_year,
            "noise": per_year,
            "step": per_year,
        }
        self._units = self._layout.pack({name: np.full(example[name].shape, units[name]) for name in example})
        self._scale = tensor(self._units)

    def train(self, seed: int, max_steps: int) -> tuple[dict[str, Array], Descent]:
        """What is learned from a random start, under the names of the posterior; and how training ended."""
        with isolated_torch(seed):
            descent = minimise(
                self.loss, self.start(seed), steps=max_steps, window=_WINDOW, tolerance=TOLERANCE
            )
            if not math.isfinite(descent.loss):
                raise FitError(
                    "VAELC's bound is not finite at its starting values. Check the data for impossible cells."
                )
            last = self.run(tensor(descent.point))
        return {name: values.numpy().copy() for name, values in vars(last).items()}, descent

    def start(self, seed: int) -> Array:
        """Random networks that together imitate Lee-Carter."""
        weights = self._random_weights(np.random.default_rng(seed))
        values = {name: tensor(array) for name, array in weights.items()}
        latent = self._encode(values)[0]
        features = self._features(values, latent[None])[0][0].numpy()
        target = np.outer(latent.numpy(), self._seen.loading / self._seen.spread - self._linear_path)
        weights["output"] = features.T @ target * np.sqrt(self._seen.precision)
        if self._linear_path:
            weights["output"][-1] = np.linalg.solve(self._smoothing.numpy().T, features[:, -1] @ target)
        return self._layout.pack(weights) / self._units

    def loss(self, point: Tensor) -> Tensor:
        result = self.run(point)
        return -result.elbo - result.log_prior

    def run(self, point: Tensor) -> Pass:
        values = self._layout.unpack(point * self._scale)
        mean, sd = self._encode(values)
        latent = mean + sd * self._nodes
        features, centre, whitening = self._features(values, latent)
        output = values["output"] * self._cell_sd
        if self._linear_path:
            output = torch.cat([output[:-1], values["output"][-1:] @ self._smoothing])
        level = self._level + values["level"] * self._cell_sd
        log_rates = level + features @ output + self._linear_path * latent[..., None]

        noise_sd, step_sd = _NOISE_SD * values["noise"].exp(), _STEP_SD * values["step"].exp()
        # The best start and drift of the walk have closed forms.
        drift = (mean[-1] - mean[0]) / self._gaps.sum()
        divergence = walk_divergence(mean, sd, self._gaps, mean[:1], drift, step_sd)
        elbo = self._likelihood(log_rates, noise_sd) @ self._node_weights - divergence

        output_weight = whitening @ output
        standardised = [
            (output_weight / self._output_sd).flatten(),
            values["noise"] / _LOG_NOISE_SD,
            values["step"] / _LOG_STEP_SD,
        ]
        if self._linear_path:
            # This path carries a long forecast. Left free, it takes on the zigzag that cohorts leave.
            standardised.append(output_weight[-1].diff() / self._neighbour_sd)
        weight, bias = self._hidden_layer(values)
        return Pass(
            latent=mean,
            latent_sd=sd,
            drift=drift,
            step_sd=step_sd[0],
            hidden_weight=weight,
            hidden_bias=bias,
            linear_weight=self._linear_path * (1 + output_weight[-1]),
            output_weight=output_weight[: self._widths[1]],
            output_bias=level - centre @ output_weight,
            noise_sd=noise_sd,
            elbo=elbo,
            log_prior=-(torch.cat(standardised) ** 2).sum() / 2,
        )

    def _encode(self, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        hidden = torch.tanh(self._inputs @ values["encoder_weight"] + values["encoder_bias"])
        mean = hidden @ values["mean_weight"]
        # The decoder could undo any shift or stretch of the latent, so its centre and spread are fixed.
        mean = mean - mean.mean()
        mean = self._seen.spread * mean / (mean**2).mean().sqrt()
        return mean, self._latent_sd * torch.exp(hidden @ values["sd_weight"] + values["sd_bias"])

    def _hidden_layer(self, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The weights and biases into the decoder's units.

        Left free, they grow until each unit is a step that memorises a few years. The paper prevents that by
        stopping early; bounds prevent it too, and leave an optimum to converge to.
        """
        weight, bias = values["hidden_weight"].sin(), values["hidden_bias"].sin()
        if not self._linear_path:
            return weight, bias
        # Each unit turns within the range of the fitted latents, and is flat soon after it.
        return 2 * weight / self._seen.spread, 3 * weight * bias

    def _features(self, values: dict[str, Tensor], latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The decoder's hidden units at (node, year), centred and whitened; the centre; the whitening.

        The units are nearly collinear. Whitening them changes nothing but the speed of training.
        """
        weight, bias = self._hidden_layer(values)
        hidden = torch.tanh(latent[..., None] * weight + bias)
        if self._linear_path:
            hidden = torch.cat([hidden, latent[..., None]], dim=-1)
        middle = hidden[len(latent) // 2]
        centre = middle.mean(dim=0)
        root = torch.linalg.cholesky_ex((middle - centre).mT @ (middle - centre) + self._ridge)[0]
        whitening = torch.linalg.solve_triangular(
            root, torch.eye(root.shape[-1], dtype=root.dtype), upper=False
        ).mT
        return (hidden - centre) @ whitening, centre, whitening

    def _random_weights(self, rng: np.random.Generator) -> dict[str, Array]:
        (encoder, decoder), ages = self._widths, self._seen.level.size
        first = rng.normal(0, 0.02, (self._inputs.shape[1], encoder))
        first[0] = rng.normal(0, 0.15, encoder)
        return {
            "encoder_weight": first,
            "encoder_bias": rng.normal(0, 0.1, encoder),
            "mean_weight": first[0] / (first[0] @ first[0]),
            "sd_weight": np.zeros(encoder),
            "sd_bias": np.zeros(1),
            "hidden_weight": rng.uniform(0.3, 1.3, decoder),
            "hidden_bias": rng.uniform(-1, 1, decoder),
            "output": np.zeros((len(self._output_sd), ages)),
            "level": np.zeros(ages),
            "noise": np.zeros(ages),
            "step": np.zeros(1),
        }


def _of_counts(seen: LogRates) -> Callable[[Tensor, Tensor], Tensor]:
    """The likelihood of log rates (node, year, age) with a gamma factor on each: a negative binomial."""
    deaths, exposure = tensor(seen.deaths), tensor(seen.exposure)
    constant = (torch.xlogy(deaths, exposure) - torch.lgamma(deaths + 1)).sum()

    def log_likelihood(log_rates: Tensor, noise_sd: Tensor) -> Tensor:
        shape = noise_sd**-2
        fixed = (torch.lgamma(deaths + shape) - torch.lgamma(shape) - deaths * shape.log()).sum()
        moving = deaths * log_rates - (deaths + shape) * torch.log1p(exposure / shape * log_rates.exp())
        return constant + fixed + moving.sum((1, 2))

    return log_likelihood


def _of_log_rates(seen: LogRates) -> Callable[[Tensor, Tensor], Tensor]:
    """The same for rates alone, where the noise is Gaussian on the log rate."""
    observed, known = tensor(seen.filled_log_rates), tensor(seen.known)

    def log_likelihood(log_rates: Tensor, noise_sd: Tensor) -> Tensor:
        misfit = ((observed - log_rates) / noise_sd) ** 2 / 2 + noise_sd.log() + math.log(2 * math.pi) / 2
        return -(known * misfit).sum((1, 2))

    return log_likelihood


def _untying_basis(seen: LogRates, flexibility: float) -> Array:
    """A basis over ages in which the linear path trains quickly, though its prior ties neighbours."""
    ties = np.diff(np.eye(seen.ages.size), axis=0) / (_NEIGHBOUR_SD * np.diff(seen.ages))[:, None]
    # About the square of the change in a weight for a unit of its whitened parameter.
    leverage = (np.median(seen.precision) * (0.1 * flexibility) ** 2 + 1 / seen.years.size) / seen.spread**2
    return np.linalg.inv(np.linalg.cholesky(np.diag(seen.precision) + leverage * ties.T @ ties))

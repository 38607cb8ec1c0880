"""The autoencoder as Miyata and Matsuyama give it: their network, their loss, and plain gradient descent.

The gradient is written out, because tens of thousands of tiny steps take torch several times as long.
"""

from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.errors import FitError
from stackmort.models.vae.observations import LogRates
from stackmort.runtime.parallel import checkpoint

#: The paper's L: how many times each year's latent is drawn in an epoch.
SAMPLES = 10
#: The starting weights of the decoder's two layers, as multiples of the usual size. The fit stops early, so
#: they matter: at the usual size its forecasts are far worse. benchmarks/vae.py chose them.
DECODER_START = 0.1, 0.3


class Layer:
    """An affine map, whose Gaussian weights start with a spread of `size` over the root of its inputs."""

    def __init__(self, rng: np.random.Generator, inputs: int, outputs: int, size: float = 1) -> None:
        self.weight = size * rng.normal(0, inputs**-0.5, (inputs, outputs)).astype(np.float32)
        self.bias = np.zeros(outputs, np.float32)

    def __call__(self, inputs: Array) -> Array:
        self._inputs = inputs
        return inputs.dot(self.weight) + self.bias

    def descend(self, by_outputs: Array, rate: float) -> Array:
        """Take a step, given the loss's derivatives by the last outputs. It returns those by the inputs."""
        by_inputs = by_outputs @ self.weight.T
        self.weight -= rate * (self._inputs.T @ by_outputs)
        self.bias -= rate * by_outputs.sum(axis=0)
        return by_inputs


@np.errstate(all="ignore")
def train(model: Any, seen: LogRates, seed: int) -> tuple[dict[str, Any], Diagnostics]:
    """Descend the paper's equation (5.3), the negative bound, over all the years at once.

    The network is the log rates less a learned level for each age, a tanh layer, one latent, a tanh layer,
    and the level. The paper gives no starting values but the level's. Here biases and the drift start at
    zero, and standard deviations at one.
    """
    rng = np.random.default_rng(seed)
    rate = model.learning_rate
    years, ages = seen.known.shape
    log_rates, known, level, gaps = (
        np.array(table, np.float32, order="C")
        for table in (seen.filled_log_rates, seen.known, seen.level, np.r_[1, np.diff(seen.years)])
    )
    encoder = Layer(rng, ages, model.encoder_width)
    moments = Layer(rng, model.encoder_width, 2)
    hidden = Layer(rng, 1, model.decoder_width, DECODER_START[0])
    output = Layer(rng, model.decoder_width, ages, DECODER_START[1])
    start = drift = log_step_sd = np.float32(0)
    log_noise_sd = 0 * level

    for epoch in range(model.epochs + 1):
        checkpoint()
        encoded = np.tanh(encoder(log_rates - level))
        mean, log_sd = moments(encoded).T
        sd = np.exp(log_sd)
        noise = rng.standard_normal((SAMPLES, years), np.float32)
        if epoch == model.epochs:
            break
        latent = mean + sd * noise
        units = np.tanh(hidden(latent.reshape(-1, 1)))
        errors = output(units).reshape(SAMPLES, years, ages) - (log_rates - level)
        steps = mean - np.c_[np.full(SAMPLES, start), latent[:, :-1] + gaps[1:] * drift]

        # Each `by_` is the derivative of the loss by something, from the output back to the input.
        variance = gaps * np.exp(2 * log_step_sd)
        by_error = errors * (known * np.exp(-2 * log_noise_sd) / SAMPLES)
        by_step = steps / (SAMPLES * variance)
        by_units = output.descend(by_error.reshape(-1, ages), rate)
        by_latent = hidden.descend(by_units * (1 - units**2), rate).reshape(SAMPLES, years)
        by_latent[:, :-1] -= by_step[:, 1:]
        by_log_sd = sd * (by_latent * noise).sum(axis=0) + sd**2 / variance - 1
        by_encoded = moments.descend(np.c_[(by_latent + by_step).sum(axis=0), by_log_sd], rate)
        by_input = encoder.descend(by_encoded * (1 - encoded**2), rate)
        level -= rate * (by_error.sum(axis=0) - by_input).sum(axis=0)
        log_noise_sd -= rate * (known - np.einsum("sya,sya->ya", by_error, errors)).sum(axis=0)
        log_step_sd -= rate * (years - np.vdot(by_step, steps) - (sd**2 / variance).sum())
        start += rate * by_step[:, 0].sum()
        drift += rate * (by_step[:, 1:] @ gaps[1:]).sum()

    learned = {
        "latent": mean,
        "latent_sd": sd,
        "drift": drift,
        "step_sd": np.exp(log_step_sd),
        "hidden_weight": hidden.weight[0],
        "hidden_bias": hidden.bias,
        "linear_weight": 0 * level,
        "output_weight": output.weight,
        "output_bias": output.bias + level,
        "noise_sd": np.exp(log_noise_sd),
    }
    if not all(np.isfinite(values**2).all() for values in learned.values()):
        raise FitError("VAELC's gradient descent diverged. Lower learning_rate.")
    return {name: values.astype(float) for name, values in learned.items()}, Diagnostics({"epochs": epoch})

"""The autoencoder as Miyata and Matsuyama give it: their network, their loss, and plain gradient descent.

The gradient is written out, because tens of thousands of tiny steps take torch several times as long.
"""

import math

import numpy as np

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.models.vae.observations import LogRates
from stackmort.runtime.parallel import checkpoint

#: The paper's L: how many times each year's latent is drawn in an epoch.
SAMPLES = 10
#: The starting weights of the decoder's two layers, as multiples of the usual size. The fit stops early, so
#: they matter: at the usual size its forecasts are far worse. benchmarks/vae.py chose them.
DECODER_START = {"hidden_weight": 0.1, "output_weight": 0.3}


class PaperAutoencoder:
    """Log rates less a learned level for each age, a tanh layer, one latent, a tanh layer, and the level.

    The paper gives no starting values but the level's. Here weights are Gaussian with a variance of one over
    their layer's inputs, and those of the decoder are then multiplied by `DECODER_START`. Biases
    and the drift are zero, and standard deviations are one.
    """

    def __init__(self, seen: LogRates, encoder_width: int, decoder_width: int, seed: int) -> None:
        self._rng, ages = np.random.default_rng(seed), seen.ages.size
        gaps = np.diff(seen.years, prepend=seen.years[0] - 1)
        self._log_rates, self._known, self._gaps = (
            np.ascontiguousarray(table, np.float32) for table in (seen.filled_log_rates, seen.known, gaps)
        )
        start = {
            "level": seen.level,
            "log_noise_sd": np.zeros(ages),
            "start": 0,
            "drift": 0,
            "log_step_sd": 0,
        }
        layers = {
            "encoder": (ages, encoder_width),
            "latent": (encoder_width, 2),
            "hidden": (1, decoder_width),
            "output": (decoder_width, ages),
        }
        for layer, (inputs, outputs) in layers.items():
            start[f"{layer}_weight"] = self._rng.normal(0, inputs**-0.5, (inputs, outputs))
            start[f"{layer}_bias"] = np.zeros(outputs)
        self.weights: dict[str, Array] = {
            name: np.array(values, np.float32) for name, values in start.items()
        }
        for name, multiple in DECODER_START.items():
            self.weights[name] *= multiple

    def train(self, epochs: int, learning_rate: float) -> dict[str, Array]:
        """Take steps down the gradient of all the years at once, and return the `estimates`."""
        shape = SAMPLES, self._gaps.size
        for epoch in range(1, epochs + 1):
            checkpoint()
            with np.errstate(all="ignore"):
                loss, gradient = self.loss_and_gradient(self._rng.standard_normal(shape, np.float32))
            if not math.isfinite(loss):
                raise FitError(f"VAELC's gradient descent diverged in epoch {epoch:,}. Lower learning_rate.")
            for name, slope in gradient.items():
                self.weights[name] -= learning_rate * slope
        return self.estimates()

    def loss_and_gradient(self, noise: Array) -> tuple[float, dict[str, Array]]:
        """The paper's equation (5.3), the negative bound, at standard normal draws by (sample, year)."""
        weights, (samples, years) = self.weights, noise.shape
        centred, encoded, mean, log_sd = self._encode()
        sd = np.exp(log_sd)
        latent = mean + sd * noise
        inputs = latent.reshape(-1, 1)
        hidden = np.tanh(inputs * weights["hidden_weight"] + weights["hidden_bias"])
        errors = (hidden @ weights["output_weight"]).reshape(samples, years, -1)
        errors += weights["output_bias"] - centred
        by_output = errors * (self._known * np.exp(-2 * weights["log_noise_sd"]) / samples)
        squares, cells = np.einsum("sya,sya->a", by_output, errors), self._known.sum(axis=0)
        misfit = squares.sum() / 2 + cells @ (weights["log_noise_sd"] + math.log(2 * math.pi) / 2)

        steps = np.empty_like(latent)
        steps[:, 0] = mean[0] - weights["start"]
        steps[:, 1:] = mean[1:] - latent[:, :-1] - self._gaps[1:] * weights["drift"]
        variance = self._gaps * np.exp(2 * weights["log_step_sd"])
        by_step = steps / (samples * variance)
        surprise = (by_step * steps).sum(axis=0) + sd**2 / variance
        divergence = ((surprise + np.log(variance) - 1) / 2 - log_sd).sum()

        by_output = by_output.reshape(samples * years, -1)
        by_hidden = (by_output @ weights["output_weight"].T) * (1 - hidden * hidden)
        by_latent = (by_hidden @ weights["hidden_weight"][0]).reshape(samples, years)
        by_latent[:, :-1] -= by_step[:, 1:]
        by_mean, by_log_sd = by_latent + by_step, sd * (by_latent * noise).sum(axis=0) + sd**2 / variance - 1
        by_moments = np.array([by_mean.sum(axis=0), by_log_sd]).T
        by_encoded = (by_moments @ weights["latent_weight"].T) * (1 - encoded * encoded)
        gradient = {
            "log_noise_sd": cells - squares,
            "start": -by_step[:, 0].sum(),
            "drift": -(by_step[:, 1:] @ self._gaps[1:]).sum(),
            "log_step_sd": years - surprise.sum(),
        }
        for layer, below, above in (
            ("encoder", centred, by_encoded),
            ("latent", encoded, by_moments),
            ("hidden", inputs, by_hidden),
            ("output", hidden, by_output),
        ):
            gradient[f"{layer}_weight"], gradient[f"{layer}_bias"] = below.T @ above, above.sum(axis=0)
        gradient["level"] = gradient["output_bias"] - weights["encoder_weight"] @ gradient["encoder_bias"]
        return float(misfit + divergence), gradient

    def estimates(self) -> dict[str, Array]:
        """What has been learned, under the names of the posterior."""
        weights, (*_, mean, log_sd) = self.weights, self._encode()
        noise = np.random.default_rng(0).standard_normal((10 * SAMPLES, mean.size))
        learned = {
            "latent": mean,
            "latent_sd": np.exp(log_sd),
            "drift": weights["drift"],
            "step_sd": np.exp(weights["log_step_sd"]),
            "hidden_weight": weights["hidden_weight"][0],
            "hidden_bias": weights["hidden_bias"],
            "linear_weight": 0 * weights["level"],
            "output_weight": weights["output_weight"],
            "output_bias": weights["output_bias"] + weights["level"],
            "noise_sd": np.exp(weights["log_noise_sd"]),
            "elbo": -self.loss_and_gradient(noise)[0],
        }
        return {name: np.array(values, dtype=float) for name, values in learned.items()}

    def _encode(self) -> tuple[Array, Array, Array, Array]:
        """The encoder's input and hidden units; each year's mean of the latent, and its log spread."""
        centred = self._log_rates - self.weights["level"]
        encoded = np.tanh(centred @ self.weights["encoder_weight"] + self.weights["encoder_bias"])
        mean, log_sd = (encoded @ self.weights["latent_weight"] + self.weights["latent_bias"]).T
        return centred, encoded, mean, log_sd

"""The options of the variational autoencoder, and its forecasts."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from stackmort.core.fit import Fit
from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer, require_number
from stackmort.models.vae.decoder import Decoder
from stackmort.models.vae.selection import VAESelection, earlier_years, fit_seeds, select_and_fit

# The latent's Gaussian is a weighted sum of narrower ones on a grid. Each is as wide as the grid's spacing,
# which makes the sum smooth, and narrow enough for the decoder to be linear across it.
_WIDTH = 0.2
_GRID = _WIDTH * np.arange(-40, 41)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / (2 * (1 - _WIDTH**2)))


@dataclass(frozen=True, kw_only=True, repr=False)
class VAELC(MortalityModel):
    """Lee-Carter with a neural network in place of loading x index (Miyata and Matsuyama).

        log rate[age, year] = age_level[age] + decoder(latent[year])[age] + noise_sd[age] * e
        latent[year] = latent[year - 1] + drift + step_sd * e

    An encoder turns each year's log rates into a Gaussian for its latent. Both networks have one hidden layer
    of tanh units, and everything is estimated in one stage, by maximising an evidence lower bound. Rates
    alone are enough to fit it. Its intervals are too narrow to price on, so use it in an ensemble.

    Parameters
    ----------
    encoder_width, decoder_width
        The numbers of hidden units. The paper's 50-1-3 is ``encoder_width=50, decoder_width=3``.
    linear_path
        Add a linear path from the latent to the log rates, beside the tanh units. The paper has none, but
        tanh units alone level off, and a long forecast with them stops improving.
    flexibility
        Scales the prior spread of the tanh units' output weights. With the linear path, the model becomes
        Lee-Carter as this nears zero.
    selection
        Choose the widths and the flexibility on the last years of the data, as the paper does.
    max_steps
        Training stops when it has converged. If it gets this far instead, the fit says so.
    """

    needs_counts: ClassVar[bool] = False

    encoder_width: int = 10
    decoder_width: int = 10
    linear_path: bool = True
    flexibility: float = 1.0
    selection: VAESelection | None = None
    max_steps: int = 6000

    def __post_init__(self) -> None:
        for option in ("encoder_width", "decoder_width", "max_steps"):
            require_integer(option, getattr(self, option))
        require_number("flexibility", self.flexibility, positive=True)
        if not isinstance(self.linear_path, bool):
            raise InputError(f"linear_path must be True or False, but it is {self.linear_path!r}.")
        if not (self.selection is None or isinstance(self.selection, VAESelection)):
            raise InputError(f"selection must be None or a VAESelection(), but it is {self.selection!r}.")

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if not data.has_counts and (empty := data.ages[(data.rates.values > 0).sum(axis=1) == 0]).size:
            raise UnsuitableDataError(
                f"Every rate at age {empty[0]} is zero, so {self.name} has no log rate to fit. "
                "Leave the age out, or give deaths and exposures."
            )
        if self.selection:
            replace(self, selection=None).check(earlier_years(self, self.selection, data))

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        if self.selection:
            return select_and_fit(self, self.selection, data, seed)
        return fit_seeds(self, data, [seed])[0]

    def fitted_log_rates(self, fit: Fit) -> Array:
        return Decoder.from_posterior(fit.posterior).log_rates(fit.posterior["latent"].values[0, 0]).T

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        found = fit.posterior.isel(chain=0, draw=0, year=-1)
        start = rng.normal(found["latent"].item(), found["latent_sd"].item(), (draws, 1))
        drift = rng.normal(found["drift"].item(), found["drift_sd"].item(), (draws, 1))
        latent = start + rng.normal(drift, found["step_sd"].item(), (draws, horizon)).cumsum(axis=1)
        log_rates = Decoder.from_posterior(fit.posterior).log_rates(latent).mT
        return log_rates + found["noise_sd"].values[:, None] * rng.standard_normal(log_rates.shape)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        found, ahead = fit.posterior.isel(chain=0, draw=0, year=-1), np.arange(1, horizon + 1)
        last_sd, drift_sd, step_sd = (found[name].item() for name in ("latent_sd", "drift_sd", "step_sd"))
        sd = np.sqrt(last_sd**2 + step_sd**2 * ahead + (drift_sd * ahead) ** 2)
        latent = found["latent"].item() + found["drift"].item() * ahead + _GRID[:, None] * sd
        decoder = Decoder.from_posterior(fit.posterior)
        spread = np.hypot(_WIDTH * sd * decoder.slopes(latent).mT, found["noise_sd"].values[:, None])
        return Marginals(decoder.log_rates(latent).mT, spread, weights=_GRID_WEIGHTS / _GRID_WEIGHTS.sum())

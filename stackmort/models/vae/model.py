"""The options of the variational autoencoder, and its forecasts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import spread
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice, require_integer, require_number
from stackmort.models.vae.calibration import ERROR_STEP, calibrated_errors, error_spread
from stackmort.models.vae.decoder import Decoder
from stackmort.models.vae.observations import LogRates
from stackmort.models.vae.paper import PaperAutoencoder
from stackmort.models.vae.posterior import pace_kept, to_posterior
from stackmort.models.vae.selection import VAESelection, earlier_years, select
from stackmort.runtime.optional import require_torch

# The latent's Gaussian is a weighted sum of narrower ones on a grid. Each is as wide as the grid's spacing,
# which makes the sum smooth, and narrow enough for the decoder to be linear across it.
_WIDTH = 0.2
_GRID = _WIDTH * np.arange(-40, 41)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / (2 * (1 - _WIDTH**2)))


@dataclass(frozen=True, kw_only=True, repr=False)
class VAELC(MortalityModel):
    """Lee-Carter with a neural network in place of loading x index: our variant of Miyata and Matsuyama's.

        log rate[age, year] = age_level[age] + decoder(latent[year])[age] + noise_sd[age] * e
        latent[year] = latent[year - 1] + drift + step_sd * e

    An encoder turns each year's log rates into a Gaussian for its latent. Both networks have one hidden layer
    of tanh units, and everything is estimated in one stage, by maximising an evidence lower bound. Rates
    alone are enough to fit it. `paper` gives the model as it was published.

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
    calibrate
        Fit again without the last ten years, and add errors of the size that it then makes. One latent moves
        every age, so without them the intervals are far too narrow.
    training
        ``"lbfgs"`` is ours: a likelihood of the counts, with priors, and training until it converges.
        ``"paper"`` is the paper's loss and gradient descent. It has no linear path, `flexibility` or
        `max_steps`.
    epochs, learning_rate
        Of the paper's gradient descent. Stopping early is all that holds back its overfitting.
    """

    needs_counts: ClassVar[bool] = False

    encoder_width: int = 10
    decoder_width: int = 10
    linear_path: bool = True
    flexibility: float = 1.0
    selection: VAESelection | None = None
    max_steps: int = 6000
    calibrate: bool = True
    training: Literal["lbfgs", "paper"] = "lbfgs"
    epochs: int = 15_000
    learning_rate: float = 5e-6

    def __post_init__(self) -> None:
        for option in ("encoder_width", "decoder_width", "max_steps", "epochs"):
            require_integer(option, getattr(self, option))
        for option in ("flexibility", "learning_rate"):
            require_number(option, getattr(self, option), positive=True)
        for option in ("linear_path", "calibrate"):
            if not isinstance(getattr(self, option), bool):
                raise InputError(f"{option} must be True or False, but it is {getattr(self, option)!r}.")
        require_choice("training", self.training, ("lbfgs", "paper"))
        if self.training == "paper" and self.linear_path:
            raise InputError(
                "The paper's training has no linear path. Use VAELC.paper(), which is vaelc.paper on the "
                "command line."
            )
        for option in (
            ("flexibility", "max_steps") if self.training == "paper" else ("epochs", "learning_rate")
        ):
            if getattr(self, option) != getattr(VAELC, option):
                raise InputError(f"{option} has no effect with training={self.training!r}. Leave it out.")
        if not (self.selection is None or isinstance(self.selection, VAESelection)):
            raise InputError(f"selection must be None or a VAESelection(), but it is {self.selection!r}.")

    @classmethod
    def paper(cls, **options: Any) -> Self:
        """The paper's network, loss, gradient descent and intervals, with 50 units on either side.

        `options` replace any of that; ``decoder_width=3`` gives their 50-1-3. The paper chooses the widths,
        epochs and learning rate for each country, which a `selection` does here.
        """
        paper: dict[str, Any] = {"training": "paper", "linear_path": False, "calibrate": False}
        paper.update(encoder_width=50, decoder_width=50)
        return cls(**paper | options)

    def check(self, data: MortalityData) -> None:
        if self.training != "paper":
            require_torch(self.name)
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
            return self._select_and_fit(self.selection, data, seed)
        fit = self._train(data, seed)
        if not self.calibrate:
            return fit
        errors = calibrated_errors(self, lambda earlier: self._train(earlier, seed), data)
        posterior = xr.Dataset(errors.variables(ERROR_STEP)).expand_dims(chain=[0], draw=[0])
        return replace(fit, posterior=fit.posterior.merge(posterior.copy(deep=True)))

    def fitted_log_rates(self, fit: Fit) -> Array:
        return Decoder.from_posterior(fit.posterior).log_rates(fit.posterior["latent"].values[0, 0]).T

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        last = fit.posterior.isel(chain=0, draw=0, year=-1)
        start = rng.normal(last["latent"].item(), last["latent_sd"].item(), (draws, 1))
        drift = rng.normal(last["drift"].item(), last["drift_sd"].item(), (draws, 1))
        latent = start + rng.normal(drift, last["step_sd"].item(), (draws, horizon)).cumsum(axis=1)
        log_rates = Decoder.from_posterior(fit.posterior).log_rates(latent).mT
        log_rates = log_rates + last["noise_sd"].values[:, None] * rng.standard_normal(log_rates.shape)
        if calibrated := error_spread(fit, horizon):
            errors, ahead = calibrated
            log_rates += errors.draw(
                spread.typical_ages(fit.data.ages, fit.data.age_widths), ahead, draws, rng
            )
        return log_rates

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        last, ahead = fit.posterior.isel(chain=0, draw=0, year=-1), np.arange(1, horizon + 1)
        last_sd, drift_sd, step_sd = (last[name].item() for name in ("latent_sd", "drift_sd", "step_sd"))
        latent_sd = np.sqrt(last_sd**2 + step_sd**2 * ahead + (drift_sd * ahead) ** 2)
        latent = last["latent"].item() + last["drift"].item() * ahead + _GRID[:, None] * latent_sd
        decoder = Decoder.from_posterior(fit.posterior)
        mean, weights = decoder.log_rates(latent).mT, _GRID_WEIGHTS / _GRID_WEIGHTS.sum()
        sd = np.hypot(_WIDTH * latent_sd * decoder.slopes(latent).mT, last["noise_sd"].values[:, None])
        if not (calibrated := error_spread(fit, horizon)):
            return Marginals(mean, sd, weights=weights)
        errors, since_observed = calibrated
        sd = np.concatenate(np.sqrt(sd**2 + errors.variances(since_observed)[:, None]))
        mean = np.tile(mean, (spread.SCALE_WEIGHTS.size, 1, 1))
        return Marginals(mean, sd, weights=np.outer(spread.SCALE_WEIGHTS, weights).ravel())

    def _train(self, data: MortalityData, seed: int) -> Fit:
        """One fit, with neither selection nor calibration."""
        seen, widths, problems = LogRates(data), (self.encoder_width, self.decoder_width), []
        if self.training == "paper":
            learned = PaperAutoencoder(seen, *widths, seed).train(self.epochs, self.learning_rate)
            figures = {"epochs": float(self.epochs)}
        else:
            from stackmort.models.vae.network import TOLERANCE, Autoencoder

            networks = Autoencoder(seen, *widths, self.linear_path, self.flexibility)
            learned, descent = networks.train(seed, self.max_steps)
            figures = {"steps": float(descent.steps), "last_gain": descent.gain}
            if not descent.gain < TOLERANCE:
                problems.append(
                    f"After {descent.steps:,} steps the evidence lower bound had not stopped rising. "
                    "Raise max_steps."
                )
        posterior = to_posterior(learned, seen, data, paper=self.training == "paper")
        notes = tuple(self._notes(posterior, seen))
        diagnostics = Diagnostics({"elbo": float(learned["elbo"]), **figures}, tuple(problems), notes)
        return Fit(self, data, posterior, diagnostics, seed)

    def _notes(self, posterior: xr.Dataset, seen: LogRates) -> Iterator[str]:
        if not seen.has_counts:
            yield (
                f"Without counts, {self.name} cannot tell Poisson noise from real change. Its intervals are "
                "those of crude rates, which are wider than those of the underlying rates."
            )
        if not self.calibrate:
            yield (
                f"The intervals of {self.name} are too narrow, since they leave out the model's own error. "
                "Use calibrate=True before pricing on them."
            )
        if (kept := pace_kept(posterior, seen)) < 0.5:
            remedy = "Lower flexibility" if self.linear_path else "VAELC() has a linear path, which goes on"
            yield (
                f"Fifty years on, the decoder of {self.name} keeps {max(kept, 0):.0%} of the past pace of "
                f"change, so long forecasts level off and their intervals are too narrow. {remedy}."
            )

    def _select_and_fit(self, selection: VAESelection, data: MortalityData, seed: int) -> Fit:
        """Fit the best candidate, and keep every candidate's errors in the posterior."""
        others: Mapping[str, Sequence[float]] = {"flexibility": selection.flexibility}
        if self.training == "paper":
            others = {
                "epochs": selection.epochs or (self.epochs,),
                "learning_rate": selection.learning_rates or (self.learning_rate,),
            }

        def train(options: dict[str, Any], earlier: MortalityData, start: int) -> Fit:
            return replace(self, **options)._train(earlier, start)

        best, errors, unsettled = select(self, selection, others, train, data, seed)
        final = replace(self, selection=None, **best).estimate(data, seed)
        figures = {**final.diagnostics.figures, **{name: float(value) for name, value in best.items()}}
        note = f"{unsettled} fits that chose the settings of {self.name} did not converge. Raise max_steps."
        notes = final.diagnostics.notes + ((note,) if unsettled else ())
        diagnostics = Diagnostics(figures, final.diagnostics.problems, notes)
        return Fit(self, data, final.posterior.assign(validation_error=errors), diagnostics, seed)

"""The variational autoencoder's options, what a fit keeps, and its forecasts, which need no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core import spread
from stackmort.core.counts import counts, known_years, require_some_deaths
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.options import Count, Positive
from stackmort.core.point import estimates_of, point_fit
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.models.vae.observations import LogRates
from stackmort.models.vae.selection import VAESelection
from stackmort.runtime.optional import require_torch

# The latent's Gaussian is a weighted sum of narrower ones on a grid. Each is as wide as the grid's spacing,
# which makes the sum smooth, and narrow enough for the decoder to be linear across it.
_WIDTH = 0.2
_GRID = _WIDTH * np.arange(-40, 41)
_GRID_WEIGHTS = softmax(_GRID**2 / (2 * (_WIDTH**2 - 1)))
#: The tolerance of a fit that is only scored. Longer training hardly changes the size of its errors.
_ROUGH = 0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class VAELC(MortalityModel):
    """Lee-Carter with a neural network in place of loading x index: our variant of Miyata and Matsuyama's.

    ::

        log rate[age, year] = age_level[age] + decoder(latent[year])[age] + noise_sd[age] * e
        latent[year] = latent[year - 1] + drift + step_sd * e

    An encoder turns each year's log rates into a Gaussian for its latent. Both networks have one hidden layer
    of tanh units, and the decoder has a linear path beside them, without which a long forecast would stop
    improving. Everything is estimated in one stage, by maximising an evidence lower bound. Rates alone are
    enough to fit it. `paper` gives the model as it was published.

    Parameters
    ----------
    encoder_width, decoder_width
        The numbers of hidden units. The paper's 50-1-3 is ``encoder_width=50, decoder_width=3``.
    flexibility
        Scales the prior spread of the tanh units' output weights. The model becomes Lee-Carter as this nears
        zero.
    selection
        Choose the widths and the flexibility on the last years of the data, as the paper does.
    tolerance, max_steps
        Training stops when 20 steps raise the bound by less than the tolerance. If it reaches `max_steps`
        instead, the fit says so.
    calibrate
        Fit again without the last ten years, and add errors of the size that it then makes. One latent moves
        every age, so without them the intervals are far too narrow.
    training
        ``"lbfgs"`` is ours: a likelihood of the counts, with priors, and training until it converges.
        ``"paper"`` is the paper's loss and gradient descent, with no linear path.
    epochs, learning_rate
        Of the paper's gradient descent. Stopping early is all that holds back its overfitting.

    Priors
    ------
    The decoder's output weights are normal, and those of its linear path are tied between neighbouring ages.
    `step_sd` is log-normal about 1.5%, and `noise_sd` about 3%. The paper's training has no priors.

    References
    ----------
    Miyata and Matsuyama (2022). Extending the Lee-Carter model with variational autoencoder: a fusion of
    neural network and Bayesian approach. ASTIN Bulletin.
    """

    needs_counts = False

    encoder_width: Count = 10
    decoder_width: Count = 10
    flexibility: Positive = 1.0
    selection: VAESelection | None = None
    tolerance: Positive = 0.1
    max_steps: Count = 6000
    calibrate: bool = True
    training: Literal["lbfgs", "paper"] = "lbfgs"
    epochs: Count = 15_000
    learning_rate: Positive = 5e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in (
            ("flexibility", "max_steps") if self.training == "paper" else ("epochs", "learning_rate")
        ):
            if getattr(self, option) != getattr(VAELC, option):
                raise InputError(f"{option} has no effect with training={self.training!r}. Leave it out.")
        if not isinstance(self.selection, VAESelection | None):
            raise InputError(f"selection must be None or a VAESelection(), but it is {self.selection!r}.")
        for options in self.selection.candidates(self) if self.selection else ():
            replace(self, selection=None, **options)  # which checks their values

    @classmethod
    def paper(cls, **options: Any) -> Self:
        """The paper's network, loss, gradient descent and intervals, with 50 units on either side.

        `options` replace any of that; ``decoder_width=3`` gives their 50-1-3. The paper chooses the widths,
        epochs and learning rate for each country, which a `selection` does here.
        """
        paper = cls(
            encoder_width=50, decoder_width=50, calibrate=False, training="paper", exclude_shocks=False
        )
        return replace(paper, **options)

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        options.pop("linear_path", None)
        return super().migrate(options)

    def adapted_to(self, purpose: Purpose) -> Self:
        return replace(self, tolerance=_ROUGH) if purpose.quick else self

    def check(self, data: MortalityData) -> None:
        super().check(data)
        require_some_deaths(self.name, data)
        if self.training != "paper":
            require_torch(self.name)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        if self.selection:
            return self.selection.fit(self, data, seed)
        if is_paper := self.training == "paper":
            from stackmort.models.vae.paper import train
        else:
            from stackmort.models.vae.network import train

        seen, notes = LogRates(data), []
        learned, diagnostics = train(self, seen, seed)
        variables = to_posterior(learned, seen, data.years, paper=is_paper)
        if not seen.has_counts:
            notes.append(
                f"Without counts, {self.name} cannot tell Poisson noise from real change. Its intervals are "
                "those of crude rates, which are wider than those of the underlying rates."
            )
        if self.calibrate:
            variables |= self._error_variables(data, seed)
        else:
            notes.append(
                f"The intervals of {self.name} are too narrow, since they leave out the model's own error. "
                "Use calibrate=True before pricing on them."
            )
        latents = np.append(learned["latent"], learned["latent"][-1] + 50 * learned["drift"])
        *past, later = decode(learned, latents)[1] @ seen.precision
        if (kept := later / np.mean(past)) < 0.5:
            remedy = "VAELC() has a linear path, which goes on" if is_paper else "Lower flexibility"
            notes.append(
                f"Fifty years on, the decoder of {self.name} keeps {max(kept, 0):.0%} of the past pace of "
                f"change, so long forecasts level off and their intervals are too narrow. {remedy}."
            )
        return point_fit(self, data, variables, replace(diagnostics, notes=tuple(notes)), seed)

    def fitted_log_rates(self, fit: Fit) -> Array:
        found = estimates_of(fit)
        return decode(found, found["latent"])[0].T

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        found = estimates_of(fit)
        start = rng.normal(found["latent"][-1], found["latent_sd"][-1], (draws, 1))
        drift = rng.normal(found["drift"], found["drift_sd"], (draws, 1))
        latent = start + rng.normal(drift, found["step_sd"], (draws, horizon)).cumsum(axis=1)
        log_rates = rng.normal(decode(found, latent)[0].mT, found["noise_sd"][:, None])
        return (
            log_rates + spread.Spread(fit, horizon).draw(draws, rng)
            if "step_error_sd" in found
            else log_rates
        )

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        found = estimates_of(fit)
        ahead = np.arange(1, horizon + 1)
        sd = np.sqrt(
            np.polyval(np.square([found["drift_sd"], found["step_sd"], found["latent_sd"][-1]]), ahead)
        )
        mean, slopes = decode(found, found["latent"][-1] + found["drift"] * ahead + _GRID[:, None] * sd)
        sd = np.hypot(_WIDTH * sd * slopes.mT, found["noise_sd"][:, None])
        if "step_error_sd" in found:
            return spread.Spread(fit, horizon).widen(mean.mT, sd, _GRID_WEIGHTS)
        return Marginals(mean.mT, sd, weights=_GRID_WEIGHTS)

    def _error_variables(self, data: MortalityData, seed: int) -> dict[str, Any]:
        """From a trial fit without the last years. If the data are too short for one, of a usual size."""
        ages = spread.typical_ages(data.ages, data.age_widths)
        first = spread.first_held_out(known_years(data))
        earlier = data.sel(year=slice(first - 1))
        later = data.sel(year=slice(first, None))
        is_usable = earlier.observed | (earlier.rates > 0)
        if known_years(earlier).size < self.min_years or not is_usable.any("year").all():
            return spread.error_variables(*spread.calibrate([], ages), None)
        fit = replace(self, calibrate=False, tolerance=_ROUGH).estimate(earlier, seed)
        trial = self.marginals(fit, later.years.size)
        mean = np.average(trial.mean, 0, _GRID_WEIGHTS)
        variance = np.average(trial.sd**2 + (trial.mean - mean) ** 2, 0, _GRID_WEIGHTS)
        if data.has_counts:
            deaths, exposure = counts(later)
            errors = spread.Errors.of(deaths, exposure * np.exp(mean), variance)
        else:
            known = later.rates.values > 0
            errors = spread.Errors(
                np.log(np.where(known, later.rates, 1)) - mean, np.where(known, variance, np.inf)
            )
        return spread.error_variables(*spread.calibrate([errors], ages), errors)


def decode(found: Mapping[str, Array], latent: Array) -> tuple[Array, Array]:
    """For values of the latent, of any shape: the log rates by (..., age), and their derivatives."""
    latent, linear, output = latent[..., None], found["linear_weight"], found["output_weight"]
    hidden = np.tanh(latent * found["hidden_weight"] + found["hidden_bias"])
    log_rates = hidden @ output + latent * linear + (found.get("age_level", 0) + found["output_bias"])
    return log_rates, (1 - hidden**2) * found["hidden_weight"] @ output + linear


def to_posterior(
    learned: Mapping[str, Array], seen: LogRates, years: np.ndarray, *, paper: bool
) -> dict[str, Any]:
    """The variables that a forecast needs, for all the `years`. The `paper` takes the drift as known."""
    drift, step_sd, noise_sd = learned["drift"], learned["step_sd"], learned["noise_sd"]
    bias = 0 * noise_sd
    if seen.has_counts and paper:
        # The paper's noise is that of crude rates. A forecast is of the rates behind them.
        noise_sd = np.sqrt((noise_sd**2 - seen.known.sum(axis=0) / seen.deaths.sum(axis=0).clip(0.5)).clip(0))
    elif seen.has_counts:
        # The log-normal factor with the mean and variance of the gamma one.
        noise_sd = np.sqrt(np.log1p(noise_sd**2))
        bias = -(noise_sd**2) / 2

    # A year with no data lies on the walk's bridge between its neighbours, or on the walk from the nearest.
    share = np.transpose([np.interp(years, seen.years, row) for row in np.eye(seen.years.size)])
    latent = share @ (learned["latent"] - drift * seen.years) + drift * years
    distance = np.vecdot(share, np.abs(years[:, None] - seen.years)) / np.count_nonzero(share, axis=1)
    log_rates, slopes = decode(learned, latent)
    level = log_rates.mean(axis=0)
    return {
        "age_level": ("age", level + bias),
        "noise_sd": ("age", noise_sd),
        "latent": ("year", latent),
        "latent_sd": ("year", np.sqrt(share**2 @ learned["latent_sd"] ** 2 + step_sd**2 * distance)),
        "sensitivity": (("age", "year"), slopes.T),
        "drift": drift,
        "drift_sd": 0.0 if paper else step_sd / np.sqrt(np.ptp(seen.years)),
        "step_sd": step_sd,
        "hidden_weight": ("unit", learned["hidden_weight"]),
        "hidden_bias": ("unit", learned["hidden_bias"]),
        "output_weight": (("unit", "age"), learned["output_weight"]),
        "linear_weight": ("age", learned["linear_weight"]),
        "output_bias": ("age", learned["output_bias"] - level),
    }

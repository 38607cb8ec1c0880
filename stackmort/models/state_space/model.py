"""The options of the state-space model, and its forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.likelihood import FAMILIES, Family, add_overdispersion
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice, require_integer, require_number
from stackmort.models.state_space.dynamics import Dynamics
from stackmort.models.state_space.parts import Emission, LatentProcess, Likelihood, Specification
from stackmort.runtime.optional import require_torch


@dataclass(frozen=True, kw_only=True, repr=False)
class StateSpace(MortalityModel):
    """A few latent factors, each a level with a trend that reverts to a drift (Andersson and Lindholm).

        deaths[age, year] ~ Poisson(exposure * exp(age_level[age] + emission(level[year])[age]))
        level[year] = level[year - 1] + trend[year - 1] + level_step_sd * e
        trend[year] = drift + persistence * (trend[year - 1] - drift) + trend_step_sd * e

    Everything is estimated in one step, by maximising an evidence lower bound.

    Parameters
    ----------
    emission
        ``"affine"`` gives each age a free loading on each factor. ``"radial"`` makes the loadings smooth sums
        of Gaussian bumps over age. An `Emission` supplies a torch module of your own.
    factors
        The latent dimension. By default the paper's choice: 4 for ``"radial"``, otherwise 3.
    bases, sharpness
        The number of bumps, and the paper's tau: a bump falls to 1/e over 1/sharpness of the range of ages.
    family
        ``"negative_binomial"`` adds overdispersion. Poisson intervals are too narrow for a large country.
        Under SVI, a `Likelihood` supplies your own.
    max_steps
        Training stops when it has converged. If it gets this far instead, the fit says so.
    inference
        ``"exact"`` works out the bound without sampling, and takes seconds. ``"svi"`` is the paper's method:
        its Pyro model and guide, trained by stochastic variational inference.
    process
        Under SVI, a `LatentProcess` of your own in place of the level and the trend.
    """

    emission: Literal["affine", "radial"] | Emission = "affine"
    factors: int | None = None
    bases: int = 15
    sharpness: float = 10.0
    family: Family | Likelihood = "poisson"
    max_steps: int = 4000
    inference: Literal["exact", "svi"] = "exact"
    process: LatentProcess | None = None

    def __post_init__(self) -> None:
        if isinstance(self.emission, str):
            require_choice("emission", self.emission, ("affine", "radial"))
        elif not isinstance(self.emission, Emission):
            raise InputError(
                f"emission must be 'affine', 'radial' or an Emission, but it is of the type "
                f"{type(self.emission).__name__}. To use a torch module, return it from the build method of "
                "a subclass of Emission."
            )
        if self.factors is not None:
            require_integer("factors", self.factors)
        require_integer(
            "bases", self.bases, minimum=max(2, self._factor_count if self.emission == "radial" else 0)
        )
        require_number("sharpness", self.sharpness, positive=True)
        if not isinstance(self.family, Likelihood):
            require_choice("family", self.family, FAMILIES)
        require_integer("max_steps", self.max_steps)
        require_choice("inference", self.inference, ("exact", "svi"))
        if not isinstance(self.process, LatentProcess | None):
            raise InputError(f"process must be an instance of a LatentProcess, but it is {self.process!r}.")
        if self._has_users_part and self.inference != "svi":
            raise InputError("A process or a likelihood of your own needs inference='svi'. Add that.")

    @property
    def _has_users_part(self) -> bool:
        """Whether the model has a part that only Pyro can fit and forecast."""
        return self.process is not None or isinstance(self.family, Likelihood)

    @property
    def _structure(self) -> Specification:
        return Specification(
            self.emission, self._factor_count, self.bases, self.sharpness, self.family, self.process
        )

    @property
    def _factor_count(self) -> int:
        return self.factors or (4 if self.emission == "radial" else 3)

    def check(self, data: MortalityData) -> None:
        require_torch(self.name, pyro=self.inference == "svi")
        super().check(data)
        factors, years = self._factor_count, int(data.observed.any("age").sum())
        if data.ages.size < factors or years < 2 * factors + 2:
            raise UnsuitableDataError(
                f"{self.name} with {factors} factors needs at least {factors} ages and {2 * factors + 2} "
                f"years, and the data have {data.ages.size} and {years}. Give it more, or lower factors."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        if self.inference == "svi":
            from stackmort.models.state_space.svi import train
        else:
            from stackmort.models.state_space.training import train

        posterior, diagnostics = train(self._structure, data, seed, self.max_steps)
        fit = Fit(self, data, posterior.expand_dims(chain=[0], draw=[0]).copy(deep=True), diagnostics, seed)
        return replace(fit, diagnostics=replace(diagnostics, notes=tuple(self._notes(fit))))

    def fitted_log_rates(self, fit: Fit) -> Array:
        return self._emit(fit, fit.posterior["level"].values[0, 0])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        if self._has_users_part:
            require_torch(f"{self.name} with a part of your own", pyro=True)
            from stackmort.models.state_space.svi import draw_levels, draw_log_factors

        learned = fit.posterior.isel(chain=0, draw=0)
        if self.process is None:
            levels = Dynamics.from_posterior(fit.posterior).sample(horizon, draws, rng)
        else:
            levels = draw_levels(self.process, learned, horizon, draws, int(rng.integers(2**63)))
        log_rates = self._emit(fit, levels)
        if isinstance(self.family, Likelihood):
            return log_rates + draw_log_factors(
                self.family, learned, horizon, draws, int(rng.integers(2**63))
            )
        if self.family == "poisson":
            return log_rates
        return add_overdispersion(log_rates, np.full(draws, fit.posterior["dispersion"].item()), rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        if self._has_users_part:
            return super().marginals(fit, horizon)
        mean, variance = Dynamics.from_posterior(fit.posterior).moments(horizon)
        if isinstance(self.emission, str):
            centres = self._emit(fit, mean[None])
            sd = np.sqrt(fit.posterior["loading"].values[0, 0] ** 2 @ variance.T)
        else:
            centres, sd = self._linear_pieces(fit, mean, np.sqrt(variance))
        if self.family == "poisson":
            return Marginals(centres, sd)
        return Marginals(centres, sd, np.full(len(centres), fit.posterior["dispersion"].item()))

    def _notes(self, fit: Fit) -> Iterator[str]:
        expected = fit.data.exposure.values * np.exp(self.fitted_log_rates(fit))
        # In a cell that expects less than one death, a single death would swamp the average.
        counted = fit.data.observed.values & (expected >= 1)
        if self.family != "poisson" or not counted.any():
            return
        if (ratio := ((fit.data.deaths.values - expected)[counted] ** 2 / expected[counted]).mean()) > 2:
            yield (
                f"The deaths vary {ratio:.1f} times as much about the fit of {self.name} as Poisson counts "
                "would, so its intervals are too narrow. Use family='negative_binomial'."
            )

    def _linear_pieces(self, fit: Fit, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Split the levels' Gaussian into narrower ones, and take the emission as linear within each."""
        from scipy.stats.qmc import Sobol

        width, factors = 0.3, mean.shape[1]
        points = ndtri(Sobol(factors, scramble=False).random_base2(10) + 2.0**-11)
        centres = mean + np.sqrt(1 - width**2) * sd * points[:, None]
        variance = sum(
            (self._emit(fit, centres + step) - self._emit(fit, centres - step)) ** 2 / 4
            for step in width * sd * np.eye(factors)[:, None]
        )
        return self._emit(fit, centres), np.sqrt(variance)

    def _emit(self, fit: Fit, levels: Array) -> Array:
        """From levels (..., year, factor) to log rates (..., age, year)."""
        learned = {name: values.values[0, 0] for name, values in fit.posterior.data_vars.items()}
        if isinstance(self.emission, str):
            return learned["age_level"][:, None] + learned["loading"] @ levels.mT
        require_torch(f"{self.name} with an emission of your own")
        from stackmort.models.state_space.modules import apply_trained

        inputs = levels @ learned["mixing"] + learned["offset"]
        changes = apply_trained(self._structure, fit.data.ages, learned["emission_state"], fit.seed, inputs)
        return (learned["age_level"] + changes).mT

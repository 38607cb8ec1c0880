"""The options of the state-space model, and its forecasts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from stackmort.core.fit import Fit
from stackmort.core.likelihood import FAMILIES, Array, Family, add_overdispersion
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice, require_integer, require_number
from stackmort.models.state_space.dynamics import Dynamics
from stackmort.models.state_space.emission import Emission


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
    max_steps
        Training stops when it has converged. If it gets this far instead, the fit says so.
    """

    emission: Literal["affine", "radial"] | Emission = "affine"
    factors: int | None = None
    bases: int = 15
    sharpness: float = 10.0
    family: Family = "poisson"
    max_steps: int = 4000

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
        require_choice("family", self.family, FAMILIES)
        require_integer("max_steps", self.max_steps)

    @property
    def _factor_count(self) -> int:
        return self.factors or (4 if self.emission == "radial" else 3)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        factors, years = self._factor_count, int(data.observed.any("age").sum())
        if data.ages.size < factors or years < 2 * factors + 2:
            raise UnsuitableDataError(
                f"{self.name} with {factors} factors needs at least {factors} ages and {2 * factors + 2} "
                f"years, and the data have {data.ages.size} and {years}. Give it more, or lower factors."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        from stackmort.models.state_space.training import train

        return Fit(self, data, *train(self, data, seed), seed)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return self._emit(fit, fit.posterior["level"].values[0, 0])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        log_rates = self._emit(fit, Dynamics.from_posterior(fit.posterior).sample(horizon, draws, rng))
        if self.family == "poisson":
            return log_rates
        return add_overdispersion(log_rates, np.full(draws, fit.posterior["dispersion"].item()), rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        mean, variance = Dynamics.from_posterior(fit.posterior).moments(horizon)
        if isinstance(self.emission, str):
            centres = self._emit(fit, mean[None])
            sd = np.sqrt(fit.posterior["loading"].values[0, 0] ** 2 @ variance.T)
        else:
            centres, sd = self._linear_pieces(fit, mean, np.sqrt(variance))
        if self.family == "poisson":
            return Marginals(centres, sd)
        return Marginals(centres, sd, np.full(len(centres), fit.posterior["dispersion"].item()))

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
        found = {name: values.values[0, 0] for name, values in fit.posterior.data_vars.items()}
        if isinstance(self.emission, str):
            return found["age_level"][:, None] + found["loading"] @ levels.mT
        from stackmort.models.state_space.modules import apply_trained

        inputs = levels @ found["mixing"] + found["offset"]
        return (
            found["age_level"] + apply_trained(self, fit.data.ages, found["emission_state"], fit.seed, inputs)
        ).mT

"""The options of the state-space model, and its forecasts."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np

from stackmort.arrays import Array
from stackmort.core.counts import counts, known_years, overdispersion_notes
from stackmort.core.fit import Fit
from stackmort.core.likelihood import Family, add_overdispersion
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.options import Count, Positive
from stackmort.core.point import estimates_of, point_fit
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice, require_integer
from stackmort.models.state_space.dynamics import future_levels
from stackmort.models.state_space.parts import Emission, LatentProcess, Likelihood
from stackmort.runtime.optional import require_torch


@dataclass(frozen=True, kw_only=True, repr=False)
class StateSpace(MortalityModel):
    """A few latent factors, each a level with a trend that reverts to a drift.

    ::

        deaths[age, year] ~ NegativeBinomial(exposure * exp(age_level[age] + emission(level[year])[age]))
        level[year] = level[year - 1] + trend[year - 1] + level_step_sd * e
        trend[year] = drift + persistence * (trend[year - 1] - drift) + trend_step_sd * e

    Everything is estimated in one step, by maximising an evidence lower bound. `paper` gives the model as it
    was published, with Poisson deaths.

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
        ``"poisson"`` leaves out the overdispersion. Under SVI, a `Likelihood` supplies your own.
    max_steps
        Training stops when it has converged. If it gets this far instead, the fit says so.
    inference
        ``"exact"`` works out the bound without sampling, and takes a second. ``"svi"`` is the paper's method:
        its Pyro model and guide, trained by stochastic variational inference.
    process
        Under SVI, a `LatentProcess` of your own in place of the level and the trend.

    Priors
    ------
    Each drift is nearly flat. The persistence is logit-normal about 0.73, and the trend's share of the yearly
    change about 0.27. Each cell's noise is log-normal about 2%, and each age is tied loosely to its
    neighbours. Under SVI there are no priors, as in the paper.

    References
    ----------
    Andersson and Lindholm. Mortality forecasting using variational inference.
    """

    emission: Literal["affine", "radial"] | Emission = "affine"
    factors: Count | None = None
    bases: int = 15
    sharpness: Positive = 10.0
    family: Family | Likelihood = "negative_binomial"
    max_steps: Count = 4000
    inference: Literal["exact", "svi"] = "exact"
    process: LatentProcess | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.emission, str):
            require_choice("emission", self.emission, ("affine", "radial"))
        elif not isinstance(self.emission, Emission):
            raise InputError(
                f"emission must be 'affine', 'radial' or an Emission, but it is {self.emission!r:.80}. To "
                "use a torch module, return it from the build method of a subclass of Emission."
            )
        require_integer("bases", self.bases, max(2, self.factor_count * (self.emission == "radial")))
        if not isinstance(self.family, Likelihood):
            require_choice("family", self.family, get_args(Family))
        if not isinstance(self.process, LatentProcess | None):
            raise InputError(f"process must be an instance of a LatentProcess, but it is {self.process!r}.")
        if self._needs_pyro and self.inference != "svi":
            raise InputError("A process or a likelihood of your own needs inference='svi'. Add that.")

    @classmethod
    def paper(cls, **options: Any) -> Self:
        """The paper's model and training: Poisson deaths, SVI, and shocks fitted like any year.

        `options` replace any of that; ``inference="exact"`` fits the same model much faster.
        """
        return cls(**{"family": "poisson", "inference": "svi", "exclude_shocks": False, **options})

    @property
    def factor_count(self) -> int:
        """The number of factors, with the default filled in."""
        return self.factors or (4 if self.emission == "radial" else 3)

    @property
    def _needs_pyro(self) -> bool:
        """Whether the model has a user's part that only Pyro can fit and forecast."""
        return self.process is not None or isinstance(self.family, Likelihood)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        factors = self.factor_count
        years = known_years(data).size
        if data.ages.size < factors or years < 2 * factors + 2:
            raise UnsuitableDataError(
                f"{self.name} with {factors} factors needs at least {factors} ages and {2 * factors + 2} "
                f"years, and the data have {data.ages.size} and {years}. Give it more, or lower factors."
            )
        require_torch(self.name, pyro=self.inference == "svi")

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        if self.inference == "svi":
            from stackmort.models.state_space.svi import train
        else:
            from stackmort.models.state_space.training import train

        fit = point_fit(self, data, *train(self, data, seed), seed)
        if self.family != "poisson":
            return fit
        deaths, exposure = counts(data)
        expected = exposure * np.exp(self.fitted_log_rates(fit))
        notes = overdispersion_notes(self.name, deaths, expected, "The default family allows for that.")
        return replace(fit, diagnostics=replace(fit.diagnostics, notes=notes))

    def fitted_log_rates(self, fit: Fit) -> Array:
        return self._emit(fit, estimates_of(fit)["level"])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        if self._needs_pyro:
            require_torch(f"{self.name} with a part of your own", pyro=True)
            from stackmort.models.state_space.svi import draw_levels, draw_log_factors

        found = estimates_of(fit)
        if self.process:
            levels = draw_levels(fit, horizon, draws, rng)
        else:
            levels = future_levels(found, rng.standard_normal((horizon + 1, self.factor_count, 3, draws)))
        log_rates = self._emit(fit, levels)
        if self.family == "negative_binomial":
            return add_overdispersion(log_rates, found["dispersion"].repeat(draws), rng)
        return log_rates if self.family == "poisson" else log_rates + draw_log_factors(fit, log_rates, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        if self._needs_pyro or isinstance(self.emission, Emission):
            return super().marginals(fit, horizon)
        # The levels are linear in the noise. So the last path, which has none, is their mean, and the others
        # each show what one unit of it adds.
        found, size = estimates_of(fit), 3 * (horizon + 1)
        paths = future_levels(found, np.eye(size, size + 1).reshape(horizon + 1, 1, 3, -1))
        sd = np.sqrt(found["loading"] ** 2 @ np.sum((paths - paths[-1]) ** 2, axis=0).T)
        dispersion = None if self.family == "poisson" else found["dispersion"][None]
        return Marginals(self._emit(fit, paths[-1:]), sd, dispersion)

    def _emit(self, fit: Fit, levels: Array) -> Array:
        """From levels (..., year, factor) to log rates (..., age, year)."""
        found = estimates_of(fit)
        if isinstance(self.emission, str):
            return found["age_level"][:, None] + found["loading"] @ levels.mT
        require_torch(f"{self.name} with an emission of your own")
        from stackmort.models.state_space.modules import apply_trained

        return (found["age_level"] + apply_trained(fit, levels @ found["mixing"] + found["offset"])).mT

"""The model's options, and what it says about a fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from stackmort.arrays import Array
from stackmort.core.counts import counts, known_ages, known_years
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.options import Count
from stackmort.core.outlook import Outlook
from stackmort.core.screening import shock_notes
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, require_choice, require_integer, require_number
from stackmort.models.smooth_apc.constants import Constants, known_in
from stackmort.models.smooth_apc.excess import describe, mean_of, named_shocks
from stackmort.models.smooth_apc.exposure import implied_exposure
from stackmort.models.smooth_apc.hypotheses import HYPOTHESES
from stackmort.models.smooth_apc.inference import Population, infer
from stackmort.models.smooth_apc.posterior import draw_posterior
from stackmort.models.smooth_apc.projection import Projection
from stackmort.models.smooth_apc.screening import screen
from stackmort.models.smooth_apc.sexes import tie_fits
from stackmort.models.smooth_apc.shocks import Shocks
from stackmort.models.smooth_apc.structure import build

_FEWEST_DRAWS = 8
# Besides the ages to forecast it learns from so many younger ones, whose cohorts are about to arrive, and
# from older ones up to this age. Others cost time and add nothing.
_YOUNGER, _OLDEST = 20, 105


@dataclass(frozen=True, kw_only=True, repr=False)
class SmoothAPC(MortalityModel):
    """The log death rate as one Gaussian field over age, period and cohort.

    ::

        deaths(x, t) ~ Poisson(exposure(x, t) rate(x, t))
        log rate(x, t) = level(x, t) + cohort(t - x, t) + fluctuation(x, t) + shock(x, t) + noise(x, t)
        level(x, t) = level(x, t - 1) - typical(x) - drift(x, t) - trend(x, t) - wave(x, t) + walk(x, t)

    ``typical`` is the improvement usual at an age. ``drift`` and ``trend`` are smooth departures from it that
    fade, slowly and quickly, and ``wave`` is one that lasts and moves to older ages. ``shock`` is zero in
    most years; the model finds the others itself, and one in the last year fades in the forecast. Each
    population learns how large its parts are, and the uncertainty of those scales is part of the forecast.

    Cells and ages whose data look wrong get little or no weight, and ``fit.diagnostics.notes`` names them.
    Rates without counts are fitted with the exposure that would make them as noisy as they are.

    Fitted to a `Panel` with both sexes of a country, it ties them together: they share every change of trend,
    and the ratio of their rates reverts toward today's over some decades.

    ``fit.posterior`` holds ``improvement``, ``shock`` and ``log_rate`` by age and year, ``cohort_effect``,
    ``shock_probability`` by year, and ``scale`` by part.

    Parameters
    ----------
    long_term_improvement
        The yearly fall in death rates that the forecast tends to, such as 0.015. It holds up to age 85, and
        tapers to zero at 110. By default it tends to the countries' mean since 1950, 1.5% at 75.
    convergence_years
        The years that `long_term_improvement` takes to replace the model's own.
    draws
        Posterior draws, an even number. Forecasts integrate the field exactly, so a few dozen are enough for
        them. Ask for hundreds to get intervals for the parts.
    shock_half_life
        The years in which what is left of a shock halves; 0 if nothing lasts. By default it is uncertain:
        a year leaves a share with the distribution Beta(2.5, 2), so the median half-life is 1.2 years.
    hypothesis
        The pace of the years to come: ``"typical"``, ``"slower"`` or ``"faster"`` by 30%, or
        ``"catching up"`` with the median country. `recommended` averages them.
    exclude_shocks
        False fits every year alike, with no ``shock``.

    Priors
    ------
    The logs of the scales are normal. Their prior, the shape of each part and the typical improvement were
    learned from 37 countries, up to 1998, 2006 or 2016. A fit uses the latest set that ends no later than its
    data, or else the first.

    References
    ----------
    Durbin and Koopman (2002). A simple and efficient simulation smoother for state space time series
    analysis. Biometrika.

    Examples
    --------
    >>> import stackmort as sm
    >>> data = sm.load_example("denmark", sex="female").sel(age=slice(60, 89), year=slice(1980, 2009))
    >>> fit = sm.SmoothAPC(long_term_improvement=0.015).fit(data, seed=1)
    >>> fit.posterior["improvement"].mean(("chain", "draw")).dims
    ('age', 'year')
    """

    long_term_improvement: float | None = None
    convergence_years: Count = 20
    draws: int = 32
    shock_half_life: float | None = None
    hypothesis: str = "typical"

    needs_counts: ClassVar[bool] = False
    has_joint_form: ClassVar[bool] = True
    finds_shocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.long_term_improvement is not None:
            require_number("long_term_improvement", self.long_term_improvement)
            if abs(self.long_term_improvement) > 0.1:
                raise InputError(
                    "long_term_improvement must lie between -0.1 and 0.1, but it is "
                    f"{self.long_term_improvement!r}. Give a fraction, such as 0.015 for 1.5% a year."
                )
        if self.shock_half_life is not None:
            require_number("shock_half_life", self.shock_half_life)
            if self.shock_half_life < 0:
                raise InputError(
                    f"shock_half_life is {self.shock_half_life!r}. Give years, or 0 if nothing lasts."
                )
        require_choice("hypothesis", self.hypothesis, list(HYPOTHESES))
        require_integer("draws", self.draws, minimum=_FEWEST_DRAWS)
        if self.draws % 2:
            raise InputError(f"draws must be even, as they come in mirrored pairs, but it is {self.draws}.")

    def tie_sexes(self, men: Fit, women: Fit) -> tuple[Fit, Fit]:
        return tie_fits(men, women)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        return self.estimate_with(known_in(known_years(data)[-1]), data, seed)

    def estimate_with(self, constants: Constants, data: MortalityData, seed: int) -> Fit:
        """As `estimate`, with constants that are still being learned."""
        population, notes = screen(as_population(data, constants), data)
        mode, histories = infer(population, self.exclude_shocks)
        posterior = draw_posterior(data, population, mode, histories, self.draws, seed)
        posterior.attrs["constants"] = constants.to_json()
        fit = Fit(self, data, posterior, mode.diagnostics, seed)
        notes += shock_notes(named_shocks(fit), known_years(data)[-1], self.shock_half_life)
        return replace(fit, diagnostics=replace(mode.diagnostics, notes=tuple(notes)))

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return Projection(self, fit, horizon).sample(draws, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        return Projection(self, fit, horizon).marginals()

    def fitted_as(self) -> Self:
        return replace(self, hypothesis="typical")

    def fitted_log_rates(self, fit: Fit) -> Array:
        return mean_of(fit, "log_rate")

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        return tuple(named_shocks(fit).index)

    def adapted_to(self, purpose: Purpose) -> Self:
        return replace(self, draws=_FEWEST_DRAWS) if purpose.quick else self

    def data_to_learn(self, data: MortalityData, wanted: MortalityData) -> MortalityData:
        """The unbroken run of ages with data that holds those `wanted`, within reach of them."""
        ages = data.ages
        is_useful = np.isin(ages, known_ages(data)) & (ages >= wanted.ages[0] - _YOUNGER) & (ages <= _OLDEST)
        is_useful |= np.isin(ages, wanted.ages)
        run = np.cumsum(~is_useful)
        return data.sel(age=ages[is_useful & (run == run[ages == wanted.ages[0]])].tolist())

    def outlook(self, fit: Fit, horizon: int) -> Outlook:
        projection = Projection(self, fit, horizon)
        return Outlook(
            projection.centres(by_draw=False)[0],
            *projection.fading.moments(horizon),
            mean_of(fit, "shock"),
            projection.assumed,
            partial(describe, fit, projection.fading, horizon),
        )


def as_population(data: MortalityData, constants: Constants) -> Population:
    """The data as plain arrays, with their model."""
    structure = build(data.ages, data.age_widths, constants)
    shocks = Shocks(structure.age, np.isin(data.years, constants.pandemic_years))
    deaths, exposure = counts(data, implied_exposure).mT.copy()
    return Population(deaths, exposure, structure, shocks)

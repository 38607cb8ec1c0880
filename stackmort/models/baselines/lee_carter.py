"""Lee-Carter in two stages: estimate the period index, then fit a random walk to it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core.counts import counts, overdispersion_notes, require_some_deaths
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.joint import shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.point import estimates_of, point_fit
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.errors import UnsuitableDataError
from stackmort.models.baselines.decomposition import TOLERANCE, Decomposition, decompose

_FEWEST_DEATHS = 30


class Walk(NamedTuple):
    """The second stage: the index in every year, the error in the last one, and how it moves on."""

    period: Array
    last_sd: float
    drift: float
    drift_sd: float
    step_sd: float


#: Both stages, the scatter of each age's real rates about the fitted ones, and any notes.
Stages = tuple[Decomposition, Walk, Array, tuple[str, ...]]


@dataclass(frozen=True, kw_only=True, repr=False)
class TwoStageLeeCarter(MortalityModel):
    """What both estimators share: the ages that are too thin to use, and the forecast."""

    drift_uncertainty: bool = False

    has_joint_form = True

    def check(self, data: MortalityData) -> None:
        super().check(data)
        require_some_deaths(self.name, data)
        if not self._sound_ages(data).any():
            raise UnsuitableDataError(
                f"No age has enough deaths for {self.name} to estimate a trend. Give it more years or wider "
                "age groups, or choose a Bayesian model such as LC."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        sound = self._sound_ages(data)
        rates = data.rates.values
        cells = np.ix_(sound, np.isfinite(rates[sound]).any(axis=0))
        first, walk, noise_sd, notes = self._stages(data, cells)
        # A thin age takes an average over the sound ones, since the nearest of those is noisy too.
        lent = softmax(abs(data.ages[:, None] - data.ages[sound]) / -5, axis=1)
        lent[sound] = np.eye(sound.sum())
        loading = lent @ first.loading
        # Its fitted deaths sum to the observed ones, or to half a death if there are none.
        movement = np.exp(np.outer(loading, walk.period))
        deaths, exposure = counts(data)
        if data.has_counts:
            level = np.log(deaths.sum(axis=1).clip(0.5) / np.vecdot(exposure, movement))
        else:
            level = np.log(np.nanmean(rates / movement, axis=1))
        level[sound] = first.level
        if thin := data.ages[~sound].tolist():
            notes += (
                f"{self.name} found too few deaths at age {runs(thin)} to estimate a trend, and took it from "
                "the neighbouring ages.",
            )

        total = loading.sum() or 1.0
        centre = walk.period.mean()
        variables = {
            "age_level": ("age", level + loading * centre),
            "loading": ("age", loading / total),
            "noise_sd": ("age", lent @ noise_sd),
            "period": ("year", (walk.period - centre) * total),
            "last_period_sd": abs(walk.last_sd * total),
            "drift": walk.drift * total,
            "drift_sd": abs(walk.drift_sd * total) * self.drift_uncertainty,
            "step_sd": abs(walk.step_sd * total),
        }
        problem = (
            "The estimates had not settled, so the best fit may lie at infinity. Leave out the ages or years "
            "with almost no deaths."
        )
        problems = () if first.change < TOLERANCE else (problem,)
        return point_fit(
            self, data, variables, Diagnostics({"last_change": first.change}, problems, notes), seed
        )

    def fitted_log_rates(self, fit: Fit) -> Array:
        found = estimates_of(fit)
        return found["age_level"][:, None] + np.outer(found["loading"], found["period"])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        found = estimates_of(fit)
        start = rng.normal(found["period"][-1], found["last_period_sd"], (draws, 1, 1))
        # The loadings sum to one, so a higher index is higher mortality in every population.
        drift = found["drift"] + found["drift_sd"] * shared_normal(rng, "trend", "drift", start.shape)
        steps = drift + found["step_sd"] * shared_normal(rng, "walk", "period", (draws, 1, horizon), 2)
        log_rates = found["age_level"][:, None] + found["loading"][:, None] * (start + steps.cumsum(axis=2))
        if found["noise_sd"].any():
            log_rates += found["noise_sd"][:, None] * rng.standard_normal(log_rates.shape)
        return log_rates

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        found = estimates_of(fit)
        ahead = np.arange(1, horizon + 1)
        mean = self.fitted_log_rates(fit)[:, -1:] + np.outer(found["loading"], found["drift"] * ahead)
        of_index = np.polyval(
            np.square([found["drift_sd"], found["step_sd"], found["last_period_sd"]]), ahead
        )
        sd = np.hypot(np.outer(found["loading"], np.sqrt(of_index)), found["noise_sd"][:, None])
        return Marginals(mean[None], sd)

    @abstractmethod
    def _stages(self, data: MortalityData, cells: Any) -> Stages:
        """The estimates from the sound ages, in the years for which any has data. `cells` picks those."""

    def _sound_ages(self, data: MortalityData) -> np.ndarray:
        """The ages with enough deaths to have a loading of their own."""
        sound = (data.rates.values > 0).sum(axis=1) >= self.min_years
        return sound & (counts(data)[0].sum(axis=1) >= _FEWEST_DEATHS) if data.has_counts else sound


class LeeCarterPoisson(TwoStageLeeCarter):
    """Lee and Carter's model, fitted to the deaths by Poisson maximum likelihood.

    ::

        deaths[age, year] ~ Poisson(exposure * exp(age_level[age] + loading[age] * period[year]))
        period[year] = period[year - 1] + drift + step_sd * e

    The loadings sum to one and the period index to zero. An age with under 30 deaths in all, or with deaths
    in under 5 years, borrows its neighbours' loading. The fit warns of that, and if the deaths vary over
    twice as much as Poisson counts would.

    Parameters
    ----------
    drift_uncertainty
        Add the standard error of the drift to the forecast. The classical intervals leave it out.

    Priors
    ------
    None. The estimates are taken as known, so the intervals are too narrow.

    References
    ----------
    Brouhns, Denuit and Vermunt (2002). A Poisson log-bilinear regression approach to the construction of
    projected lifetables. Insurance: Mathematics and Economics 31.
    """

    def _stages(self, data: MortalityData, cells: Any) -> Stages:
        deaths, exposure = counts(data)[:, *cells]

        def linearised(log_rates: Array) -> tuple[Array, Array]:
            expected = exposure * np.exp(log_rates * (exposure > 0))
            return deaths - expected, expected

        first = decompose(np.log((deaths + 0.5) / np.where(exposure, exposure, np.nan)), linearised)
        notes = overdispersion_notes(
            self.name, deaths, exposure * np.exp(first.log_rates), "LC allows for that."
        )
        return first, classical_walk(data, cells, first.period), 0 * first.level, notes


def classical_walk(data: MortalityData, cells: Any, period: Array) -> Walk:
    """The textbook estimates, which take the index as exact."""
    years = data.years[cells[1][0]]
    gaps, steps, span = np.diff(years), np.diff(period), np.ptp(years)
    drift = steps.sum() / span
    step_sd = np.sqrt(((steps - drift * gaps) ** 2 / gaps).sum() / (gaps.size - 1))
    period = np.interp(data.years, years, period - drift * years) + drift * data.years
    return Walk(
        period, step_sd * np.sqrt(data.years[-1] - years[-1]), drift, step_sd / np.sqrt(span), step_sd
    )

"""Lee-Carter in two stages: estimate the period index, then fit a random walk to it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.joint import shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.baselines import crude
from stackmort.models.baselines.decomposition import TOLERANCE, Decomposition, by_poisson

Cells = tuple[NDArray[np.intp], ...]
_FEWEST_DEATHS = 30


@dataclass(frozen=True)
class Walk:
    """The second stage: the index in every year, the error in the last one, and how it moves on."""

    index: Array
    last_sd: float
    drift: float
    drift_sd: float
    step_sd: float


@dataclass(frozen=True, kw_only=True, repr=False)
class TwoStageLeeCarter(MortalityModel):
    """What both estimators share: the ages that are too thin to use, the walk, and the forecast."""

    drift_uncertainty: bool = False

    has_joint_form: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.drift_uncertainty, bool):
            raise InputError(
                f"drift_uncertainty must be True or False, but it is {self.drift_uncertainty!r}."
            )

    def check(self, data: MortalityData) -> None:
        super().check(data)
        crude.require_some_deaths(self.name, data)
        if not self._sound_ages(data).any():
            raise UnsuitableDataError(
                f"No age has enough deaths for {self.name} to estimate a trend. Give it more years or wider "
                "age groups, or choose a Bayesian model such as LC."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        sound = self._sound_ages(data)
        cells = _cells(data, sound)
        first_stage = self._decompose(data, cells)

        walk = self._walk(data, cells, first_stage)
        loading = _lend(first_stage.loading, data.ages, sound)
        level = _matching_level(data, np.outer(loading, walk.index))
        level[sound] = first_stage.level

        total = loading.sum() or 1.0
        posterior = xr.Dataset(
            {
                "age_level": ("age", level + loading * walk.index.mean()),
                "loading": ("age", loading / total),
                "noise_sd": ("age", _lend(self._noise_sd(data, cells, first_stage), data.ages, sound)),
                "period": ("year", (walk.index - walk.index.mean()) * total),
                "last_period_sd": walk.last_sd * abs(total),
                "drift": walk.drift * total,
                "drift_sd": walk.drift_sd * abs(total) * self.drift_uncertainty,
                "step_sd": walk.step_sd * abs(total),
            },
            {"age": data.ages, "year": data.years},
        )
        diagnostics = self._diagnose(data, first_stage, sound)
        return Fit(self, data, posterior.expand_dims(chain=[0], draw=[0]), diagnostics, seed)

    def fitted_log_rates(self, fit: Fit) -> Array:
        estimates = _estimates(fit)
        return estimates["age_level"][:, None] + np.outer(estimates["loading"], estimates["period"])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        estimates = _estimates(fit)
        start = rng.normal(estimates["period"][-1], estimates["last_period_sd"], (draws, 1))
        # The loadings sum to one, so a higher index is higher mortality in every population.
        drift = estimates["drift"] + estimates["drift_sd"] * shared_normal(rng, "trend", "drift", (draws, 1))
        noise = shared_normal(rng, "walk", "period", (draws, horizon), year_axis=1)
        index = start + (drift + estimates["step_sd"] * noise).cumsum(axis=1)
        log_rates = estimates["age_level"][:, None] + estimates["loading"][:, None] * index[:, None]
        if estimates["noise_sd"].any():
            log_rates += estimates["noise_sd"][:, None] * rng.standard_normal(log_rates.shape)
        return log_rates

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        estimates, ahead = _estimates(fit), np.arange(1, horizon + 1)
        mean = self.fitted_log_rates(fit)[:, -1:] + np.outer(estimates["loading"], estimates["drift"] * ahead)
        of_index = (
            estimates["last_period_sd"] ** 2
            + estimates["step_sd"] ** 2 * ahead
            + (estimates["drift_sd"] * ahead) ** 2
        )
        variance = np.outer(estimates["loading"] ** 2, of_index) + estimates["noise_sd"][:, None] ** 2
        return Marginals(mean[None], np.sqrt(variance))

    @abstractmethod
    def _decompose(self, data: MortalityData, cells: Cells) -> Decomposition:
        """The first stage, on some rows and columns of the data."""

    def _walk(self, data: MortalityData, cells: Cells, first_stage: Decomposition) -> Walk:
        """The classical estimates, which take the index as exact."""
        years = data.years[cells[1].ravel()]
        gaps, steps = np.diff(years), np.diff(first_stage.index)
        drift = steps.sum() / gaps.sum()
        step_sd = np.sqrt(((steps - drift * gaps) ** 2 / gaps).sum() / (gaps.size - 1))
        index = np.interp(data.years, years, first_stage.index - drift * years) + drift * data.years
        last_sd = step_sd * np.sqrt(data.years[-1] - years[-1])
        return Walk(index, last_sd, drift, step_sd / np.sqrt(gaps.sum()), step_sd)

    def _noise_sd(self, data: MortalityData, cells: Cells, first_stage: Decomposition) -> Array:
        """The scatter of each age's real rates about the fitted ones."""
        return np.zeros(first_stage.level.size)

    def _sound_ages(self, data: MortalityData) -> NDArray[np.bool_]:
        """The ages with enough deaths to have a loading of their own."""
        sound = (data.rates.values > 0).sum(axis=1) >= self.min_years
        return sound & (crude.counts(data)[0].sum(axis=1) >= _FEWEST_DEATHS) if data.has_counts else sound

    def _notes(
        self, data: MortalityData, first_stage: Decomposition, sound: NDArray[np.bool_]
    ) -> tuple[str, ...]:
        if sound.all():
            return ()
        return (
            f"{self.name} found too few deaths at {crude.name_ages(data, ~sound)} to estimate a trend, and "
            "took it from the neighbouring ages.",
        )

    def _diagnose(
        self, data: MortalityData, first_stage: Decomposition, sound: NDArray[np.bool_]
    ) -> Diagnostics:
        problem = (
            f"After {first_stage.sweeps:,} sweeps a log rate still moved by {first_stage.change:.2g}, "
            "so the best fit may lie at infinity. Leave out the ages or years with almost no deaths."
        )
        figures = {"sweeps": float(first_stage.sweeps), "last_change": first_stage.change}
        problems = () if first_stage.change < TOLERANCE else (problem,)
        return Diagnostics(figures, problems, self._notes(data, first_stage, sound))


@dataclass(frozen=True, kw_only=True, repr=False)
class LeeCarterPoisson(TwoStageLeeCarter):
    """Lee and Carter's model, fitted to the deaths by Poisson maximum likelihood.

        deaths[age, year] ~ Poisson(exposure * exp(age_level[age] + loading[age] * period[year]))
        period[year] = period[year - 1] + drift + step_sd * e

    The loadings sum to one and the period index to zero. The posterior holds the estimates under these
    names, as one draw. A missing cell is left out. An age with under 30 deaths in all, or with deaths in
    under 5 years, borrows its neighbours' loading. The fit warns of that, and if the deaths vary over twice
    as much as Poisson counts would.

    Parameters
    ----------
    drift_uncertainty
        Add the standard error of the drift to the forecast. The classical intervals leave it out.
    """

    def _decompose(self, data: MortalityData, cells: Cells) -> Decomposition:
        deaths, exposure = crude.counts(data)
        return by_poisson(deaths[cells], exposure[cells])

    def _notes(
        self, data: MortalityData, first_stage: Decomposition, sound: NDArray[np.bool_]
    ) -> tuple[str, ...]:
        notes = super()._notes(data, first_stage, sound)
        deaths, exposure = (table[_cells(data, sound)] for table in crude.counts(data))
        expected = exposure * np.exp(first_stage.log_rates)
        # In a cell that expects less than one death, a single death would swamp the average.
        large = expected >= 1
        if large.any() and (ratio := np.mean((deaths - expected)[large] ** 2 / expected[large])) > 2:
            notes += (
                f"The deaths vary {ratio:.1f} times as much about the fit of {self.name} as Poisson counts "
                "would, so its intervals are too narrow. LC allows for that.",
            )
        return notes


def _cells(data: MortalityData, sound: NDArray[np.bool_]) -> Cells:
    """The sound ages, in the years for which any of them has data."""
    used = np.isfinite(data.rates.values[sound]).any(axis=0)
    return np.ix_(np.flatnonzero(sound), np.flatnonzero(used))


def _estimates(fit: Fit) -> dict[str, Array]:
    return {str(name): values.values[0, 0] for name, values in fit.posterior.data_vars.items()}


def _lend(values: Array, ages: NDArray[np.int64], sound: NDArray[np.bool_]) -> Array:
    """Extend the sound ages' values to the others. The nearest sound age is noisy too, so take an average."""
    weights = np.exp(-np.abs(ages[:, None] - ages[sound]) / 5)
    extended = weights @ values / weights.sum(axis=1)
    extended[sound] = values
    return extended


def _matching_level(data: MortalityData, movement: Array) -> Array:
    """The level at which each age's fitted deaths sum to the observed ones, or to half a death if none."""
    if data.has_counts:
        deaths, exposure = crude.counts(data)
        return np.log(np.maximum(deaths.sum(axis=1), 0.5) / (exposure * np.exp(movement)).sum(axis=1))
    return np.log(np.nanmean(data.rates.values * np.exp(-movement), axis=1))

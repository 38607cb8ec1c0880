"""Lee-Carter on crude log rates, with the Poisson noise kept out of its intervals."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.baselines import crude
from stackmort.models.baselines.decomposition import Decomposition, by_least_squares, with_equal_loadings
from stackmort.models.baselines.lee_carter import Cells, TwoStageLeeCarter, Walk
from stackmort.models.baselines.walk_filter import filter_walks


@dataclass(frozen=True, kw_only=True, repr=False)
class LeeCarterSVD(TwoStageLeeCarter):
    """Lee and Carter's model, fitted to crude log rates by singular value decomposition.

        log rate[age, year] = age_level[age] + loading[age] * period[year] + noise_sd[age] * e
        period[year] = period[year - 1] + drift + step_sd * e

    The loadings sum to one and the period index to zero. With counts, `noise_sd` and `step_sd` leave out
    the scatter that is Poisson noise. Rates alone are enough to fit it, but that noise then stays in.

    A missing cell is left out, by least squares on the others. A cell with no deaths counts as half a death,
    or without counts as half the age's least rate. An age with under 30 deaths in all, under 5 a year, or
    deaths in under 5 years borrows its neighbours' loading. If the first singular value is no larger than
    Poisson noise would give, all ages get one trend. The fit warns of both, and of ages with under 10 deaths
    a year, whose logs are biased.

    Parameters
    ----------
    drift_uncertainty
        Add the standard error of the drift to the forecast. The classical intervals leave it out.
    """

    needs_counts: ClassVar[bool] = False

    def _decompose(self, data: MortalityData, cells: Cells) -> Decomposition:
        log_rates = crude.crude_log_rates(data)[cells]
        first_stage = by_least_squares(log_rates)
        if data.has_counts:
            # About the largest singular value that a table of pure Poisson noise would have.
            noise = _poisson_variance(data, cells, first_stage)
            by_chance = np.sqrt(noise.sum(axis=0).mean()) + np.sqrt(noise.sum(axis=1).max())
            if (
                np.linalg.norm(first_stage.loading)
                * np.linalg.norm(first_stage.index - first_stage.index.mean())
                < by_chance
            ):
                return with_equal_loadings(log_rates)
        return first_stage

    def _walk(self, data: MortalityData, cells: Cells, first_stage: Decomposition) -> Walk:
        classical = super()._walk(data, cells, first_stage)
        if not data.has_counts:
            return classical
        squares, used = first_stage.loading**2, cells[1].ravel()
        variance = (
            squares
            @ _poisson_variance(data, cells, first_stage)
            / (squares @ data.observed.values[cells]) ** 2
        )
        # The filter's prior on the steps is on the scale of a log rate.
        unit = np.sqrt(squares.mean())
        index, noise = np.full((2, 1, data.years.size), np.nan)
        index[0, used], noise[0, used] = unit * first_stage.index, unit**2 * variance
        walks = filter_walks(index, noise, drift_prior=(0, 1))
        scalars = (walks.last_sd, walks.drift, walks.drift_sd, walks.step_sd)
        filtered = Walk(walks.level[0] / unit, *(scalar.item() / unit for scalar in scalars))
        if _all_equal(first_stage):
            return filtered
        # The central forecast stays the classical one, which starts from the last index and its error.
        gap, span = data.years.size - 1 - used[-1], np.ptp(used)
        return replace(
            classical,
            last_sd=np.sqrt(variance[-1] + gap * filtered.step_sd**2),
            drift_sd=np.sqrt(variance[0] + variance[-1] + span * filtered.step_sd**2) / span,
            step_sd=filtered.step_sd,
        )

    def _noise_sd(self, data: MortalityData, cells: Cells, first_stage: Decomposition) -> Array:
        squares = (crude.crude_log_rates(data)[cells] - first_stage.log_rates) ** 2
        known = np.isfinite(squares).sum(axis=1)
        variance = np.nansum(squares, axis=1) / (known - 2)
        if data.has_counts:
            variance -= _poisson_variance(data, cells, first_stage).sum(axis=1) / known
        return np.sqrt(np.maximum(variance, 0))

    def _sound_ages(self, data: MortalityData) -> NDArray[np.bool_]:
        # The logs of smaller counts are mostly noise, and that noise would become the first singular vector.
        if data.has_counts:
            return super()._sound_ages(data) & (_deaths_a_year(data) >= 5)
        rates = data.rates.values
        return super()._sound_ages(data) & ((rates > 0).sum(axis=1) >= (rates == 0).sum(axis=1))

    def _notes(
        self, data: MortalityData, first_stage: Decomposition, sound: NDArray[np.bool_]
    ) -> tuple[str, ...]:
        notes = super()._notes(data, first_stage, sound)
        if not data.has_counts:
            notes += (
                f"Without counts, {self.name} cannot tell Poisson noise from real change, so its intervals "
                "are too wide where deaths are few.",
            )
        if _all_equal(first_stage):
            notes += (
                f"No pattern of change over age stands out from the Poisson noise, so {self.name} gave "
                "every age the same trend, and smoothed it.",
            )
        if data.has_counts and (few := sound & (_deaths_a_year(data) < 10)).any():
            notes += (
                f"There are under 10 deaths a year at {crude.name_ages(data, few)}. The log of so small a "
                f"count is biased, and the rates of {self.name} may be 5 to 12% too low there. "
                "LeeCarterPoisson has no such bias.",
            )
        return notes


def _poisson_variance(data: MortalityData, cells: Cells, first_stage: Decomposition) -> Array:
    """Of each crude log rate; zero in a cell that is left out."""
    exposure = crude.counts(data)[1][cells]
    return np.where(exposure > 0, crude.crude_variance(exposure * np.exp(first_stage.log_rates)), 0)


def _all_equal(first_stage: Decomposition) -> bool:
    """Whether the SVD found only noise, and was replaced by equal loadings."""
    return first_stage.loading.size > 1 and bool((first_stage.loading == 1).all())


def _deaths_a_year(data: MortalityData) -> Array:
    return data.deaths.where(data.observed).mean("year").values

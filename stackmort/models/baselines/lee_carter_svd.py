"""Lee-Carter on crude log rates, with the Poisson noise kept out of its intervals."""

from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.models.baselines.crude import crude_log_rates, crude_variance, filter_walks
from stackmort.models.baselines.decomposition import Decomposition, decompose
from stackmort.models.baselines.lee_carter import Stages, TwoStageLeeCarter, Walk, classical_walk


class LeeCarterSVD(TwoStageLeeCarter):
    """Lee and Carter's model, fitted to crude log rates by singular value decomposition.

    ::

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

    Priors
    ------
    With counts, `step_sd` is log-normal about 2% of the rate. The other estimates are taken as known, so the
    intervals are too narrow.

    References
    ----------
    Lee and Carter (1992). Modeling and forecasting U.S. mortality. Journal of the American Statistical
    Association 87.
    """

    needs_counts = False

    def _stages(self, data: MortalityData, cells: Any) -> Stages:
        log_rates = crude_log_rates(data)[cells]
        exposure = counts(data)[1][cells]
        known, notes = np.isfinite(log_rates), []
        first = decompose(log_rates, lambda fitted: (np.nan_to_num(log_rates - fitted), known))
        poisson = crude_variance(exposure * np.exp(first.log_rates))
        # About the largest singular value that a table of pure Poisson noise would have.
        by_chance = np.sqrt(poisson.sum(axis=0).mean()) + np.sqrt(poisson.sum(axis=1).max())
        if (
            is_noise := np.linalg.norm(np.outer(first.loading, first.period - first.period.mean()))
            < by_chance
        ):
            level = np.nanmean(log_rates, axis=1)
            first = Decomposition(level, np.ones(level.size), np.nanmean(log_rates.T - level, axis=1))
            poisson = crude_variance(exposure * np.exp(first.log_rates))
            notes.append(
                f"No pattern of change over age stands out from the Poisson noise, so {self.name} gave "
                "every age the same trend, and smoothed it."
            )
        walk = classical_walk(data, cells, first.period)
        variance = np.nansum((log_rates - first.log_rates) ** 2, axis=1) / (known.sum(axis=1) - 2)
        noise_sd = np.sqrt((variance - poisson.mean(axis=1, where=known)).clip(0))

        if not data.has_counts:
            notes.append(
                f"Without counts, {self.name} cannot tell Poisson noise from real change, so its intervals "
                "are too wide where deaths are few."
            )
            return first, walk, noise_sd, tuple(notes)
        if few := data.ages[self._sound_ages(data) & (_deaths_a_year(data) < 10)].tolist():
            notes.append(
                f"There are under 10 deaths a year at age {runs(few)}. The log of so small a count is "
                f"biased, and the rates of {self.name} may be 5 to 12% too low there. LeeCarterPoisson has "
                "no such bias."
            )
        squares, used = first.loading**2, cells[1][0]
        errors = squares @ poisson / (squares @ known) ** 2
        # The filter's prior on the steps is on the scale of a log rate.
        unit = np.sqrt(squares.mean())
        period, noise = np.full((2, 1, data.years.size), np.nan)
        period[0, used] = unit * first.period
        noise[0, used] = unit**2 * errors
        filtered = Walk(*(part[0] / unit for part in filter_walks(period, noise, (0, 1))[:5]))
        # The central forecast stays the classical one, which starts from the last index and its error.
        gap = data.years.size - 1 - used[-1]
        span = np.ptp(used)
        step_sd = filtered.step_sd
        last_sd = np.sqrt(errors[-1] + gap * step_sd**2)
        drift_sd = np.sqrt(errors[0] + errors[-1] + span * step_sd**2) / span
        walk = filtered if is_noise else Walk(walk.period, last_sd, walk.drift, drift_sd, step_sd)
        return first, walk, noise_sd, tuple(notes)

    def _sound_ages(self, data: MortalityData) -> np.ndarray:
        # The logs of smaller counts are mostly noise, and that noise would become the first singular vector.
        rates = data.rates.values
        are_large = (
            _deaths_a_year(data) >= 5 if data.has_counts else np.nanmean(np.sign(rates), axis=1) >= 0.5
        )
        return super()._sound_ages(data) & are_large


def _deaths_a_year(data: MortalityData) -> Array:
    return data.deaths.where(data.observed).mean("year").values

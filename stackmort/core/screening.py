"""What is kept from a model, whoever wrote it: passing shocks, and last years whose deaths are not all in.

Both are found in one number a year, the log of deaths over those that the average rates would give::

    index(t) = level + drift t + slow bend(t) + random walk(t) + winter(t) + Poisson noise(t)

Given all the other years, a run of years has a normal distribution. It is taken for a shock if a rise of a
shock's size explains it better, by more than shocks are rare. The likeliest run is set aside, and the search
goes on among the rest. A rise that lasts is left in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import beta, betaincinv

from stackmort.arrays import Array
from stackmort.core.counts import counts, known_ages, known_years
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs

PANDEMIC = (2020, 2021, 2022)
#: The beta distribution of the share of an excess that is left after a year. Its median half-life is 1.2.
LASTING = (2.5, 2.0)
#: Evenly spread quantiles of that share, by (bin, point).
QUANTILES = (np.arange(128).reshape(8, -1) + 0.5) / 128
_LONGEST_SHOCK, _LONGEST_OPEN_SHOCK, _LONGEST_DELAY = 6, 4, 2
#: The least that counts, in logs: as a shock's worst year, as one of the pandemic's, and as a shortfall.
#: `python -m benchmarks.screening series` shows how rarely real years go beyond these.
_LEAST_SHOCK, _LEAST_PANDEMIC, _LEAST_SHORTFALL = 0.09, 0.03, 0.13
#: The mean and standard deviation of a year's departure, for each kind: epidemic and war, or shortfall.
_RISES, _SHORTFALLS = ((0.09, 0.06), (0.3, 0.3)), ((-0.25, 0.1), (-0.8, 1.0))
#: The odds of a run's first year and of each further one, and of any year of the pandemic.
_ODDS_FIRST, _ODDS_NEXT, _ODDS_PANDEMIC = 0.003, 0.5, 0.7
_USUAL_STEP, _BEND = 0.02, 0.002  # standard deviations of a year's change in the index, and in its drift
_FEWEST_CALM_YEARS = 4


@dataclass(frozen=True)
class Screened:
    """Data as a model should see them."""

    #: The data, with the years that are set aside marked as missing.
    calm: MortalityData
    #: What shocks added to the log rates, by (age, year of a shock); None if there were none.
    excess: xr.DataArray | None = None
    notes: tuple[str, ...] = ()
    #: Where there were shocks, the data with their years still in.
    with_shocks: MortalityData | None = None


@dataclass(frozen=True)
class Fading:
    """What is left of the last shock: the same share of it remains after each year."""

    #: What it added to the log rates, by (posterior draw, age, 1).
    excess: Array
    #: The years from the shock to the end of the data.
    lag: int
    #: Without a half-life, the share has the beta distribution of these `shapes`.
    half_life: float | None = None
    shapes: tuple[float, ...] = LASTING

    def shares(self, quantiles: Array) -> Array:
        """The share that remains after a year, at these quantiles."""
        if self.half_life is None:
            return betaincinv(*self.shapes, quantiles)
        return np.full(quantiles.shape, self.half_life and 0.5 ** (1 / self.half_life))

    def remaining(self, quantiles: Array, horizon: int) -> Array:
        """The share that is left by (..., year after the data)."""
        return self.shares(quantiles)[..., None] ** (self.lag + 1 + np.arange(horizon))

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and the standard deviation of what is left, by (age, year)."""
        powers = np.outer([1, 2], self.lag + 1 + np.arange(horizon))
        kept, lost = self.shapes
        left = (
            beta(kept + powers, lost) / beta(kept, lost)
            if self.half_life is None
            else self.shares(np.zeros(1)) ** powers
        )
        mean, square = np.mean([self.excess, self.excess**2], axis=1) * left[:, None]
        return mean, np.sqrt(abs(square - mean**2))


def screen(data: MortalityData, *, shocks: bool = True) -> Screened:
    """Set aside last years that are too low to be complete and, if asked, the years of passing `shocks`."""
    deaths, exposure = counts(data, _stationary_exposure)
    expected = deaths.sum(axis=1) / exposure.sum(axis=1).clip(1e-300) @ exposure
    known = expected > 0
    deaths, exposure, years = deaths[:, known], exposure[:, known], data.years[known]
    noise = 1 / (expected[known] + 0.5)
    departures = _departures(years, np.log((deaths.sum(axis=0) + 0.5) * noise), noise)
    shares = pd.Series(np.expm1(departures), years)
    notes: tuple[str, ...] = ()
    if (short := shares[shares < 0]).size:
        data = data.exclude_years(short.index.tolist())
        notes = (
            f"The deaths of {_listed(short)} are lower than those of any real year, so they are taken to be "
            "incomplete and are left out.",
        )
    if not shocks or (high := shares[shares > 0]).empty:
        return Screened(data, None, notes)
    columns = [
        _excess_by_age(data.ages, deaths, exposure, departures, at) for at in np.flatnonzero(shares > 0)
    ]
    excess = xr.DataArray(np.transpose(columns), {"age": data.ages, "year": high.index}, name="excess")
    notes += shock_notes(high, years[shares >= 0][-1])
    return Screened(data.exclude_years(high.index.tolist()), excess, notes, data)


def shock_notes(excess: pd.Series, last_year: int, half_life: float | None = None) -> tuple[str, ...]:
    """What the user is told of any shocks, given by year as the share by which they raised the deaths."""
    note = f"The deaths of {_listed(excess)} look like a passing shock, and are kept out of the trend."
    if last_year in excess and half_life != 0:
        speed = f"halving every {half_life:g} years" if half_life else "at an uncertain speed"
        note += f" The excess of {last_year} fades, {speed}."
    return (note,) if excess.size else ()


def _listed(shares: pd.Series) -> str:
    return ", ".join(f"{year} ({share:+.0%})" for year, share in shares.items())


def fading(excess: xr.DataArray, data: MortalityData, horizon: int) -> tuple[Array, Array]:
    """The mean and the standard deviation of what is left of a shock, by (age, year) after the `data`.

    Nothing is left once a calm year has followed it.
    """
    last = excess["year"].values[-1]
    left = excess.values[None, :, -1:] * (known_years(data)[-1] < last)
    return Fading(left, data.years[-1] - last).moments(horizon)


def without_empty_ends(data: MortalityData) -> tuple[MortalityData, list[str]]:
    """The data from the first age that has any to the last, and a note if that is not all of them."""
    known = known_ages(data)
    if not known.size or (known[0], known[-1]) == (data.ages[0], data.ages[-1]):
        return data, []
    note = f"Only ages {known[0]}-{known[-1]} have data, so the others are not forecast."
    return data.sel(age=slice(known[0], known[-1])), [note]


def with_every_age(data: MortalityData) -> tuple[MortalityData, tuple[str, ...]]:
    """Data with no empty age, and what was done: those at the ends are cut, and others are interpolated."""
    data, cut = without_empty_ends(data)
    known = known_ages(data)
    if known.size in (0, data.ages.size):
        return data, tuple(cut)
    empty = runs(np.setdiff1d(data.ages, known).tolist())
    notes = *cut, f"Ages with no data are filled in from those beside them: {empty}."
    is_known = data.rates["age"].isin(known)

    def filled(table: Any) -> xr.DataArray:
        return table.where(is_known, table.where(is_known).interpolate_na("age"))

    usual = np.exp(filled(np.log(data.rates.mean("year") + 1e-9)))
    rates = filled(data.rates / usual) * usual
    exposure = filled(data.exposure)
    labels: dict[str, Any] = {"name": data.name, "sex": data.sex, "notes": data.notes}
    if not data.has_counts:
        return MortalityData.from_rates(rates, **labels), notes
    return MortalityData(data.deaths.where(is_known, rates * exposure), exposure, **labels), notes


def _stationary_exposure(data: MortalityData) -> Array:
    """Rates alone are weighted as in a large stationary population, so that the oldest do not decide."""
    widths = data.age_widths.clip(max=10)
    hazard = data.rates.mean("year").fillna(0).values * widths
    return (1e7 * widths * np.exp(hazard / 2 - hazard.cumsum()))[:, None]


def _departures(years: NDArray[np.int64], index: Array, noise: Array) -> Array:
    """How far each year that is set aside lies from the calm years' course. It is zero for a calm year."""
    found = np.zeros(years.size)
    if years.size <= _FEWEST_CALM_YEARS:
        return found
    # The median change measures calm years' steps whatever the shocks were. Few years say little, though.
    steps = np.diff(index) / np.sqrt(np.diff(years))
    measured = (1.4826 * np.median(abs(steps - np.median(steps)))) ** 2 - 2 * np.median(noise)
    step = (steps.size * max(measured, _USUAL_STEP**2 / 4) + 5 * _USUAL_STEP**2) / (steps.size + 5)
    time = years - years[0]
    early = np.minimum.outer(time, time)
    late = np.maximum.outer(time, time)
    bends = _BEND**2 * early**2 * (3 * late - early) / 6
    # The level and the drift have wide priors. The walk and the winters share the steps.
    covariance = 100 + 0.03**2 * early * late + bends + step / 3 * early + np.diag(step / 3 + noise)
    index = index - np.median(np.diff(index) / np.diff(years)) * time
    while unusual := list(_unusual_runs(years, index, covariance, found)):
        odds, run, departures = max(unusual, key=itemgetter(0))
        if odds <= 0:
            break
        found[run] = departures
    return found


def _unusual_runs(years: NDArray[np.int64], index: Array, covariance: Array, found: Array) -> Iterator[Any]:
    """The log odds, the positions and the departures of each run of calm years that may not be calm."""
    calm = np.flatnonzero(found == 0)
    precision = np.linalg.inv(covariance[calm][:, calm])
    index = index[calm]
    pull = precision @ index
    padded = np.r_[index, -np.inf]
    in_pandemic = np.isin(years[calm], PANDEMIC)
    least = np.where(in_pandemic, _LEAST_PANDEMIC, _LEAST_SHOCK)
    beside_shock = np.convolve(found > 0, [1, 1, 1], "same")[calm]
    for length in range(1, min(_LONGEST_SHOCK, calm.size - _FEWEST_CALM_YEARS) + 1):
        runs = sliding_window_view(range(calm.size), length)
        spreads = np.linalg.inv(precision[runs[..., None], runs[:, None]])
        departures = np.vecdot(spreads, pull[runs[:, None]])
        odds = np.log([_ODDS_FIRST, *[_ODDS_NEXT] * (length - 1)])
        for first in np.flatnonzero((abs(departures) > least[runs]).any(axis=1)):
            run, errors, end = runs[first], departures[first], first + length
            if (
                all(errors > 0)
                # It stands above the years on both sides, which a lasting step up or down does not.
                and index[run].mean() - max(padded[first - 1], padded[end]) > errors.mean() / 2
                # Otherwise a long rise could be taken for one shock after another.
                and all(in_pandemic[run] | (beside_shock[run] == 0))
                and (end < calm.size or length <= _LONGEST_OPEN_SHOCK)
                # High first years are more likely a quick fall, or a shock whose start is unknown.
                and (first or length <= 2 or in_pandemic[0])
            ):
                prior = np.where(in_pandemic[run], np.log(_ODDS_PANDEMIC), odds).sum()
                yield prior + _evidence(errors, spreads[first], _RISES), calm[run], errors
            elif (
                all(errors < -_LEAST_SHORTFALL)
                # Only years that are incomplete follow it.
                and all(found[calm[end - 1] + 1 :] < 0)
                and calm[first] >= years.size - _LONGEST_DELAY
                # It lies well below each of the years before, which a return to normal after a rise does not.
                and max(index[run]) < min(index[:first][-7:]) - _LEAST_SHORTFALL / 2
            ):
                yield odds.sum() + _evidence(errors, spreads[first], _SHORTFALLS), calm[run], errors


def _evidence(errors: Array, spread: Array, kinds: tuple[Any, ...]) -> float:
    """The log of how much likelier a run's errors are if it is of a usual or a rare kind, than if calm."""

    def log_density(mean: float, sd: float) -> float:
        total = spread + sd**2 * np.eye(errors.size)
        return -((errors - mean) @ np.linalg.solve(total, errors - mean) + np.linalg.slogdet(total)[1]) / 2

    usual, rare = kinds
    return np.logaddexp(log_density(*usual), log_density(*rare) - np.log(4)) + np.log(0.8) - log_density(0, 0)


def _excess_by_age(
    ages: NDArray[np.int64], deaths: Array, exposure: Array, departures: Array, year: np.intp
) -> Array:
    """A year's departure, shared out smoothly over the ages by comparison with the nearest calm years."""
    calm = np.flatnonzero(departures == 0)
    near = calm[np.argsort(abs(calm - year), kind="stable")[:3]]
    lived = exposure[:, near].sum(axis=1)
    expected = exposure[:, year] * deaths[:, near].sum(axis=1) / lived.clip(1e-300)
    observed = deaths[:, year] * (lived > 0)
    expected *= observed.sum() / max(expected.sum(), 1e-300)
    kernel = np.exp(-(((ages[:, None] - ages) / 6) ** 2) / 2)
    # The 300 deaths on each side keep thin ages near the excess of all ages.
    return departures[year] + np.log((kernel @ observed + 300) / (kernel @ expected + 300))

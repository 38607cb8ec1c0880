"""What is kept from a model, whoever wrote it: passing shocks, and last years whose deaths are not all in.

Both are found in one number a year, the log of deaths over those that the average rates would give::

    index(t) = level + drift t + slow bend(t) + random walk(t) + winter(t) + Poisson noise(t)

Given all the other years, a run of years has a normal distribution. It is taken for a shock if a rise of a
shock's size explains it better, by more than shocks are rare. The likeliest run is set aside, and the search
goes on among the rest. A rise that lasts is left in.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import betaln, logsumexp

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData

PANDEMIC = (2020, 2021, 2022)
#: The beta distribution of the share of an excess that is left after a year. Its median half-life is 1.2.
_LASTING = (2.5, 2.0)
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


def screen(data: MortalityData, *, shocks: bool = True) -> Screened:
    """Set aside last years that are too low to be complete and, if asked, the years of passing `shocks`."""
    deaths, exposure = _counts(data)
    expected = exposure * (deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300))[:, None]
    known = expected.sum(axis=0) > 0
    deaths, exposure, years = deaths[:, known], exposure[:, known], data.years[known]
    expected_deaths = expected.sum(axis=0)[known]
    index = np.log((deaths.sum(axis=0) + 0.5) / (expected_deaths + 0.5))
    departures = _departures(years, index, 1 / (expected_deaths + 0.5))
    short, high = np.flatnonzero(departures < 0), np.flatnonzero(shocks & (departures > 0))
    if not short.size + high.size:
        return Screened(data)

    def sizes(found: NDArray[np.intp]) -> str:
        return ", ".join(f"{years[year]} ({np.expm1(departures[year]):+.0%})" for year in found)

    notes, excess = [], None
    if short.size:
        notes.append(
            f"The deaths of {sizes(short)} are lower than those of any real year, so they are taken to be "
            "incomplete and are left out."
        )
    if high.size:
        is_open = high[-1] + 1 + short.size == years.size
        fades = f" The excess of {years[high[-1]]} fades, at an uncertain speed." if is_open else ""
        notes.append(
            f"The deaths of {sizes(high)} look like a passing shock, and are kept out of the trend.{fades}"
        )
        columns = [_excess_by_age(data.ages, deaths, exposure, departures, year) for year in high.tolist()]
        excess = xr.DataArray(np.transpose(columns), {"age": data.ages, "year": years[high]}, name="excess")
    complete = data.exclude_years(years[short].tolist())
    return Screened(
        complete.exclude_years(years[high].tolist()), excess, tuple(notes), complete if high.size else None
    )


def fading(excess: xr.DataArray, data: MortalityData, horizon: int) -> tuple[Array, Array]:
    """The mean and the standard deviation of what is left of a shock, by (age, year) after the `data`.

    Nothing is left once a calm year has followed it.
    """
    last = excess[:, -1]
    is_over = data.rates.sel(year=slice(last["year"] + 1, None)).notnull().any()
    passed = data.years[-1] - int(last["year"]) + np.arange(1, horizon + 1)
    mean, square = (
        np.exp(betaln(_LASTING[0] + power * passed, _LASTING[1]) - betaln(*_LASTING)) for power in (1, 2)
    )
    size = last.values[:, None] * (not is_over)
    return size * mean, size * np.sqrt(square - mean**2)


def without_empty_ends(data: MortalityData) -> tuple[MortalityData, list[str]]:
    """The data from the first age that has any to the last, and a note if that is not all of them."""
    known = data.ages[np.isfinite(data.rates.values).any(axis=1)]
    if not known.size or (known[0], known[-1]) == (data.ages[0], data.ages[-1]):
        return data, []
    note = f"Only ages {known[0]}-{known[-1]} have data, so the others are not forecast."
    return data.sel(age=slice(known[0], known[-1])), [note]


def with_every_age(data: MortalityData) -> tuple[MortalityData, tuple[str, ...]]:
    """Data with no empty age, and what was done: those at the ends are cut, and others are interpolated."""
    data, notes = without_empty_ends(data)
    known = data.ages[np.isfinite(data.rates.values).any(axis=1)]
    if known.size in (0, data.ages.size):
        return data, tuple(notes)
    empty = ", ".join(map(str, np.setdiff1d(data.ages, known)))
    notes.append(f"Ages with no data are filled in from those beside them: {empty}.")

    def filled(table: xr.DataArray) -> xr.DataArray:
        between = table.where(table["age"].isin(known)).interpolate_na("age")
        return table.where(table["age"].isin(known), between)

    usual = np.exp(filled(np.log(data.rates.mean("year") + 1e-9)))
    rates, labels = (
        filled(data.rates / usual) * usual,
        {"name": data.name, "sex": data.sex, "notes": data.notes},
    )
    if not data.has_counts:
        return MortalityData.from_rates(rates, **labels), tuple(notes)  # type: ignore[arg-type]
    exposure = filled(data.exposure)
    deaths = data.deaths.where(data.deaths["age"].isin(known), rates * exposure)
    return MortalityData(deaths, exposure, **labels), tuple(notes)  # type: ignore[arg-type]


def _counts(data: MortalityData) -> tuple[Array, Array]:
    """Deaths and exposure, zero where missing. Rates alone get those of a large stationary population."""
    rates = data.rates.values
    known = np.isfinite(rates)
    exposure = data.exposure.values
    if not data.has_counts:
        hazard = np.nansum(rates, axis=1) / np.maximum(known.sum(axis=1), 1) * np.minimum(data.age_widths, 10)
        exposure = (1e7 * np.minimum(data.age_widths, 10) * np.exp(hazard / 2 - hazard.cumsum()))[:, None]
    return np.where(known, rates * exposure, 0), np.where(known, exposure, 0)


def _departures(years: NDArray[np.int64], index: Array, noise: Array) -> Array:
    """How far each year that is set aside lies from the calm years' course. It is zero for a calm year."""
    found = np.zeros(years.size)
    if years.size <= _FEWEST_CALM_YEARS:
        return found
    # The median change measures calm years' steps whatever the shocks were. Few years say little, though.
    steps = np.diff(index) / np.sqrt(np.diff(years))
    measured = (1.4826 * np.median(abs(steps - np.median(steps)))) ** 2 - 2 * np.median(noise)
    step = (steps.size * max(measured, _USUAL_STEP**2 / 4) + 5 * _USUAL_STEP**2) / (steps.size + 5)
    time = (years - years[0]).astype(float)
    early, late = np.minimum.outer(time, time), np.maximum.outer(time, time)
    bends = _BEND**2 * early**2 * (3 * late - early) / 6
    # The level and the drift have wide priors. The walk and the winters share the steps.
    covariance = 100 + 0.03**2 * early * late + bends + step / 3 * early + np.diag(step / 3 + noise)
    index = index - np.median(np.diff(index) / np.diff(years)) * time
    while (calm := np.flatnonzero(found == 0)).size > _FEWEST_CALM_YEARS:
        precision = np.linalg.inv(covariance[np.ix_(calm, calm)])
        odds, run, departures = _likeliest_run(years, calm, found, precision, index[calm])
        if odds <= 0:
            break
        found[run] = departures
    return found


def _likeliest_run(
    years: NDArray[np.int64], calm: NDArray[np.intp], found: Array, precision: Array, index: Array
) -> tuple[float, NDArray[np.intp], Array]:
    """The log odds, the positions and the departures of the run of calm years that looks least calm."""
    best, pull, padded = (-np.inf, calm[:0], index[:0]), precision @ index, np.r_[index, -np.inf]
    last_complete = np.flatnonzero(found >= 0)[-1]
    beside_shock = np.convolve(found > 0, [1, 1, 1], "same") > 0
    for length in range(1, min(_LONGEST_SHOCK, calm.size - _FEWEST_CALM_YEARS) + 1):
        runs = sliding_window_view(np.arange(calm.size), length)
        spread = np.linalg.inv(precision[runs[:, :, None], runs[:, None]])
        errors, places = np.einsum("rab,rb->ra", spread, pull[runs]), calm[runs]
        in_pandemic = np.isin(years[places], PANDEMIC)
        odds = np.log([_ODDS_FIRST, *[_ODDS_NEXT] * (length - 1)])
        is_shock = (
            (errors > 0).all(axis=1)
            & (errors > np.where(in_pandemic, _LEAST_PANDEMIC, _LEAST_SHOCK)).any(axis=1)
            # It stands above the years on both sides, which a lasting step up or down does not.
            & (
                index[runs].mean(axis=1) - padded[[runs[:, 0] - 1, runs[:, -1] + 1]].max(axis=0)
                > errors.mean(axis=1) / 2
            )
            # Otherwise a long rise could be taken for one shock after another.
            & (in_pandemic | ~beside_shock[places]).all(axis=1)
            & ((runs[:, -1] < calm.size - 1) | (length <= _LONGEST_OPEN_SHOCK))
            # High first years are more likely a quick fall, or a shock whose start is unknown.
            & ((runs[:, 0] > 0) | (length <= 2) | in_pandemic[:, 0])
        )
        is_short = (errors < -_LEAST_SHORTFALL).all(axis=1) & (places[:, -1] == last_complete)
        # It lies well below each of the years before, which a return to normal after a rise does not.
        is_short &= index[-length:].max() < index[-length - 7 : -length].min() - _LEAST_SHORTFALL / 2
        is_short &= places[:, 0] >= years.size - _LONGEST_DELAY
        for kinds, is_possible, prior in (
            (_RISES, is_shock, np.where(in_pandemic, np.log(_ODDS_PANDEMIC), odds).sum(axis=1)),
            (_SHORTFALLS, is_short, odds.sum()),
        ):
            moved = [_log_normal(errors - mean, spread + sd**2 * np.eye(length)) for mean, sd in kinds]
            evidence = logsumexp(moved, axis=0, b=[[0.8], [0.2]]) - _log_normal(errors, spread)
            scores = np.where(is_possible, prior + evidence, -np.inf)
            if scores[top := scores.argmax()] > best[0]:
                best = scores[top], places[top], errors[top]
    return best


def _log_normal(errors: Array, covariance: Array) -> Array:
    """For each row of errors, its log density up to a constant."""
    square = (errors * np.linalg.solve(covariance, errors[..., None])[..., 0]).sum(axis=1)
    return -(square + np.linalg.slogdet(covariance)[1]) / 2


def _excess_by_age(
    ages: NDArray[np.int64], deaths: Array, exposure: Array, departures: Array, year: int
) -> Array:
    """A year's departure, shared out smoothly over the ages by comparison with the nearest calm years."""
    calm = np.flatnonzero(departures == 0)
    near = calm[np.argsort(abs(calm - year), kind="stable")[:3]]
    lived = exposure[:, near].sum(axis=1)
    expected = exposure[:, year] * deaths[:, near].sum(axis=1) / np.maximum(lived, 1e-300)
    observed = deaths[:, year] * (lived > 0)
    expected *= observed.sum() / max(expected.sum(), 1e-300)
    kernel = np.exp(-(((ages[:, None] - ages) / 6) ** 2) / 2)
    # The 300 deaths on each side keep thin ages near the excess of all ages.
    return departures[year] + np.log((kernel @ observed + 300) / (kernel @ expected + 300))

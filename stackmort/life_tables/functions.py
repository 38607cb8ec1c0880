"""Life tables, life expectancy and the probabilities of surviving and dying."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.errors import require_integer
from stackmort.life_tables.lives import Basis, Lives, Source, data_of
from stackmort.survival.intervals import remaining, years_lived
from stackmort.survival.schedule import Schedule

#: A life table's variables, and their usual headings.
HEADINGS = {
    "rates": "mx",
    "death_probability": "qx",
    "fraction_lived": "ax",
    "survivors": "lx",
    "deaths": "dx",
    "years_lived": "Lx",
    "years_left": "Tx",
    "life_expectancy": "ex",
}


def life_expectancy(
    source: Source,
    age: int = 65,
    *,
    basis: Basis = "period",
    until: int | None = None,
    include_observed: bool = False,
) -> xr.DataArray:
    """The years that a life aged exactly `age` can expect to live.

    Parameters
    ----------
    source
        Data, which give values by year, or a forecast, which gives them by (draw, year).
    basis
        ``"period"`` uses one year's rates at every age. ``"cohort"`` follows those who are `age` in that
        year as they grow older, and gives only the years from which they can be followed to age 100.
    until
        Count only the years lived before this birthday.
    include_observed
        For a forecast, put the observed years first. A cohort then runs on from the data into the forecast.

    Returns
    -------
    NaN in a year that lacks a rate it needs. ``attrs["method"]`` says how the table was closed.

    Examples
    --------
    >>> from stackmort.reading.example import load_example
    >>> round(life_expectancy(load_example("denmark", sex="female"), 65).sel(year=2012).item(), 1)
    20.1
    """
    lives = Lives(source, age, until, basis, include_observed)
    return lives.value("life_expectancy", lambda *columns: remaining(*columns)[0])


def life_disparity(
    source: Source,
    age: int = 0,
    *,
    basis: Basis = "period",
    until: int | None = None,
    include_observed: bool = False,
) -> xr.DataArray:
    """e-dagger: the life expectancy that those now aged exactly `age` will lose, on average, when they die.

        sum over ages x of d(x) [e(x) + a(x) (e(x + 1) - e(x))] / l(age)

    It is small where most die at about the same age. The parameters are those of `life_expectancy`.

    Examples
    --------
    >>> from stackmort.reading.example import load_example
    >>> round(life_disparity(load_example("denmark", sex="female")).sel(year=2012).item(), 1)
    9.7
    """

    def lost(rates: Array, probability: Array) -> Array:
        table = _columns(rates, probability)
        left = table["life_expectancy"]
        change = np.diff(left, axis=0, append=left[-1:] * (until is None))
        return np.sum(table["deaths"] * (left + table["fraction_lived"] * change), axis=0)

    return Lives(source, age, until, basis, include_observed).value("life_disparity", lost)


def survival_probability(
    source: Source, age: int = 50, *, until: int = 90, basis: Basis = "period", include_observed: bool = False
) -> xr.DataArray:
    """The probability that a life aged exactly `age` reaches the birthday `until`.

    The other parameters, and the result's dimensions, are those of `life_expectancy`.
    """
    require_integer("until", until)
    lives = Lives(source, age, until, basis, include_observed)
    return lives.value("survival_probability", lambda _, probability: (1 - probability).prod(axis=0))


def death_probability(
    source: Source, age: int | None = None, *, basis: Basis = "period", include_observed: bool = False
) -> xr.DataArray:
    """q, the probability of dying within a year, at every single age from `age` (by default the first).

    The result is (age, year) for data and (draw, age, year) for a forecast. It runs to the open age 120,
    where q is 1; from data that stop before age 80, it stops where they do. The other parameters are those
    of `life_expectancy`.
    """
    lives = _as_far_as_is_sound(source, age, basis, include_observed)
    return lives.value("death_probability", lambda _, probability: probability, lives.ages)


def life_table(
    source: Source,
    age: int | None = None,
    *,
    basis: Basis = "period",
    until: int | None = None,
    include_observed: bool = False,
) -> xr.Dataset:
    """The life table of each year and draw, at single ages from `age` (by default the first) to 120+.

    On the cohort basis, ``year`` is the year in which the cohort is `age`. The parameters are those of
    `life_expectancy`. `summarise` makes it a DataFrame with the usual headings.

    Returns
    -------
    The variables ``rates`` (mx), ``death_probability`` (qx), ``fraction_lived`` (ax: the part of the year
    lived by those who die in it), ``survivors`` (lx, starting from 1), ``deaths`` (dx), ``years_lived`` (Lx),
    ``years_left`` (Tx) and ``life_expectancy`` (ex).
    """
    lives = Lives(source, data_of(source).ages[0] if age is None else age, until, basis, include_observed)
    return lives.tables(_columns, lives.ages)


def period_summary(source: Source, ages: Sequence[int] = ()) -> tuple[xr.DataArray, xr.DataArray]:
    """Period life expectancy by (draw, age, year) at some ages, and the mean q by (age, year), in one pass.

    Both stop where `death_probability` does.
    """
    lives, sums = _as_far_as_is_sound(source, None, "period", False), []

    def expectancy(rates: Array, probability: Array) -> Array:
        sums.append(probability.sum(axis=1))
        return remaining(rates, probability)[np.searchsorted(lives.ages, ages)]

    values = lives.value("life_expectancy", expectancy, list(ages))
    mean = sum(sums) / values.sizes.get("draw", 1)
    return values, xr.DataArray(mean, {"age": lives.ages, "year": lives.years}, attrs=lives.attrs)


def _as_far_as_is_sound(source: Source, age: int | None, basis: Basis, include_observed: bool) -> Lives:
    """Lives from an age, by default the first: to their death, or to where data stop that stop young."""
    schedule = Schedule(data_of(source))
    require_integer("age", age := schedule.first if age is None else age, minimum=0)
    until = None if schedule.reaches_old_age else max(schedule.end, age + 1)
    return Lives(source, age, until, basis, include_observed)


def _columns(rates: Array, probability: Array) -> dict[str, Array]:
    """A life table's variables, in the order of `HEADINGS`."""
    survivors = np.ones_like(rates)
    np.cumprod(1 - probability[:-1], axis=0, out=survivors[1:])
    lived = years_lived(rates, probability)
    left = remaining(rates, probability)
    # Where next to nobody dies, the quotient would be rounding alone.
    fraction = np.where(probability < 1e-9, 0.5, 1 - (1 - lived) / np.maximum(probability, 1e-9))
    of_survivors = (survivors * column for column in (probability, lived, left))
    return dict(zip(HEADINGS, (rates, probability, fraction, survivors, *of_survivors, left), strict=True))

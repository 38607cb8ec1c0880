"""Life tables, life expectancy and the probabilities of surviving and dying."""

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.errors import require_integer
from stackmort.life_tables.intervals import remaining
from stackmort.life_tables.lives import Basis, Lives, Source, data_of
from stackmort.life_tables.schedule import Schedule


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

    def expectancy(rates: Array, probability: Array) -> Array:
        return remaining(rates, probability)[0].copy()

    return Lives(source, age, until, basis, include_observed).value("life_expectancy", expectancy)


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
    schedule = Schedule.of(data_of(source))
    age = schedule.first if age is None else age
    require_integer("age", age, minimum=0)
    lives = Lives(source, age, schedule.end_of_probabilities(age), basis, include_observed)
    return lives.tables(["death_probability"], lambda _, probability: [probability])["death_probability"]


def life_table(
    source: Source,
    age: int | None = None,
    *,
    basis: Basis = "period",
    until: int | None = None,
    include_observed: bool = False,
) -> xr.Dataset:
    """The life table of each year and draw, at single ages from `age` (by default the first) to 120+.

    Its variables are ``rates`` (m), ``death_probability`` (q), ``survivors`` (l, starting from 1) and
    ``life_expectancy`` (e). On the cohort basis, ``year`` is the year in which the cohort is `age`. The
    parameters are those of `life_expectancy`.
    """

    def columns(rates: Array, probability: Array) -> list[Array]:
        survivors = np.ones_like(rates)
        for row in range(1, len(rates)):
            np.multiply(survivors[row - 1], 1 - probability[row - 1], out=survivors[row])
        return [rates, probability, survivors, remaining(rates, probability)]

    age = int(data_of(source).ages[0]) if age is None else age
    names = ["rates", "death_probability", "survivors", "life_expectancy"]
    return Lives(source, age, until, basis, include_observed).tables(names, columns)

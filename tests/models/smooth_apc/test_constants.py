import json

import numpy as np
import pytest

import stackmort as sm
from stackmort.models.smooth_apc.constants import LAST_YEARS, known_in
from stackmort.models.smooth_apc.structure import build
from tests.synthetic import from_arrays, population


def learned_through(data):
    fit = sm.SmoothAPC(draws=8).fit(data, seed=1)
    return json.loads(fit.posterior.attrs["constants"])["last_year"]


@pytest.mark.parametrize(
    ("last", "expected"), [(1970, 1998), (2005, 1998), (2006, 2006), (2015, 2006), (2016, 2016), (2019, 2016)]
)
def test_a_fit_uses_the_latest_constants_that_end_no_later_than_its_data(last, expected):
    assert learned_through(population(ages=range(60, 65), years=range(last - 9, last + 1))) == expected


def test_years_without_data_bring_no_later_constants():
    data = population(ages=range(60, 65), years=range(1996, 2008))
    deaths = np.where(data.years > 2005, np.nan, data.deaths.values)
    assert learned_through(from_arrays(deaths, data.exposure.values, data.ages, data.years)) == 1998


@pytest.mark.parametrize("year", LAST_YEARS)
def test_fifty_years_of_expected_improvement_have_no_corner_over_age(year):
    structure = build(np.arange(101), np.ones(101), known_in(year))
    state, level = np.zeros(len(structure.transition)), structure.blocks["level"]
    state[structure.blocks["wave"]] = 0.005
    for _ in range(50):
        state = structure.transition @ state + structure.intercept
    # A corner is a spike in the second differences, and so shows in the third.
    assert np.abs(np.diff(state[level][15:], 3)).max() < 0.002

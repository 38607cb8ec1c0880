import json

import numpy as np
import pytest

import stackmort as sm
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

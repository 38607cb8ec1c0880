import re
import warnings

import numpy as np
import pytest

import stackmort as sm
from tests.synthetic import population

CLEAN = population(ages=range(70, 91), years=range(1985, 2010), exposure=1e5)
YEARS = np.arange(CLEAN.years.size)
SPOILERS = {
    "noise": np.exp(np.random.default_rng(0).normal(0, 0.3, (2, YEARS.size))),
    "drift": np.exp(-0.03 * YEARS),
    "step": np.where(YEARS < 17, 1, 0.6),
}


def faults(data):
    """The notes of a fit that ask for the data to be checked."""
    with warnings.catch_warnings(action="ignore", category=sm.StackmortWarning):
        fit = sm.SmoothAPC(draws=8, exclude_shocks=False).fit(data, seed=1)
    return [note for note in fit.diagnostics.notes if "Check the deaths" in note]


def spoiled(data, where, factor):
    deaths = data.deaths.copy()
    deaths.values[where] *= factor
    return sm.MortalityData(deaths, data.exposure)


def spread(fit):
    """The standard deviation of the log rates at the sound ages, by (age, year)."""
    cells = fit.model.marginals(fit, 30)
    square = cells.sd**2 + (cells.mean - np.average(cells.mean, axis=0, weights=cells.weights)) ** 2
    return np.sqrt(np.average(square, axis=0, weights=cells.weights))[fit.data.ages <= 88]


@pytest.fixture(scope="module")
def clean():
    return sm.SmoothAPC().fit(CLEAN, seed=1)


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_two_spoiled_ages_are_named_and_hardly_widen_the_others(clean, spoiler):
    with pytest.warns(
        sm.StackmortWarning, match="at ages 89-90 move|at age 89 in 2002-2009; age 90 in 2002-2009 are"
    ):
        fit = sm.SmoothAPC().fit(spoiled(CLEAN, slice(-2, None), SPOILERS[spoiler]), seed=1)
    assert (spread(fit) / spread(clean)).max() < 1.2
    assert not clean.diagnostics.notes


def test_a_wrong_cell_in_the_last_year_is_named_and_moves_nothing(clean):
    with pytest.warns(sm.StackmortWarning, match="deaths at age 80 in 2009 are far out"):
        fit = sm.SmoothAPC().fit(spoiled(CLEAN, (10, -1), 10), seed=1)
    assert np.abs(np.log(fit.fitted_rates / clean.fitted_rates)).max() < 0.01
    assert fit.shocks == ()


@pytest.mark.parametrize("seed", range(8))
def test_exactly_the_wrong_cells_are_found_wherever_they_are(seed):
    rng = np.random.default_rng(seed)
    wrong = np.zeros(CLEAN.deaths.shape, bool)
    wrong.flat[rng.choice(wrong.size, 3, replace=False)] = True
    (note,) = faults(spoiled(CLEAN, wrong, rng.choice([0, 0.1, 0.5, 2, 10], 3)))
    named = {
        (age, year)
        for age, years in re.findall(r"age (\d+) in ([\d, -]+)", note)
        for year in re.findall(r"\d+", years)
    }
    assert named == {(str(CLEAN.ages[age]), str(CLEAN.years[year])) for age, year in np.argwhere(wrong)}


@pytest.mark.parametrize("exposure", [15.0, 1e3, 1e9])
def test_chance_and_an_epidemic_are_no_faults(exposure):
    data = spoiled(population(exposure=exposure), (slice(None), -3), 1.5)
    assert not faults(data)


@pytest.mark.parametrize("country", ["BEL", "FRATNP", "GBR_NP", "ISL", "JPN", "SWE", "USA"])
def test_sound_national_data_give_no_note(shared, country):
    data = sm.read(*(shared / "data/hmd").glob(f"{country}.*"), sex="male")
    data = data.sel(age=slice(0, 100), year=slice(1989, 2018))
    assert not faults(data)


def test_the_drifting_centenarians_of_australia_do_not_widen_the_other_ages(shared):
    data = sm.read(shared / "data/small/AUS.csv", sex="male").sel(age=slice(60, 100), year=slice(1974, 2003))
    with pytest.warns(sm.StackmortWarning, match=r"death rates at ages? (9\d-)?100 move"):
        fit = sm.SmoothAPC().fit(data, seed=1)
    assert (spread(fit) / spread(sm.SmoothAPC().fit(data.sel(age=slice(60, 97)), seed=1))).max() < 1.2

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.averaging.validation import validation_scores
from tests.synthetic import from_arrays, population

DATA = population(years=range(1979, 2009))


def spans(splits):
    return [
        (each.train.years[0], each.train.years[-1], each.test.years[0], each.test.years[-1])
        for each in splits
    ]


def test_origins_are_spread_over_the_held_out_years():
    assert spans(sm.LeaveFutureOut()._splits(DATA)) == [(1979, 1998, 1999, 2008)]
    assert [span[1:] for span in spans(sm.LeaveFutureOut(years=10, origins=3)._splits(DATA))] == [
        (1998, 1999, 2008),
        (2001, 2002, 2008),
        (2004, 2005, 2008),
    ]


def test_excluded_years_are_neither_counted_nor_scored():
    (split,) = sm.LeaveFutureOut(years=5)._splits(DATA.exclude_years([2003, 2007, 2008]))
    assert spans([split]) == [(1979, 2000, 2001, 2006)]
    assert not split.test.observed.sel(year=2003).any()


def test_an_age_that_was_empty_until_after_the_origin_is_not_validated():
    deaths = DATA.deaths.values.copy()
    deaths[-1, :25] = np.nan
    (split,) = sm.LeaveFutureOut()._splits(from_arrays(deaths, 1e4, DATA.ages, DATA.years))
    assert split.train.ages[-1] == split.test.ages[-1] == 70


def test_more_origins_than_years_are_refused():
    with pytest.raises(sm.InputError, match="at most 3 origins"):
        sm.LeaveFutureOut(years=3, origins=4)


def test_the_standard_error_takes_years_as_the_unit():
    by_year = np.array([-5.0, -7, -6, -10])
    index = pd.MultiIndex.from_product([[0], range(4), range(50)], names=["origin", "year", "age"])
    table = pd.DataFrame({"a": np.repeat(by_year, 50), "b": np.repeat(by_year - 1, 50)}, index)
    scores = validation_scores(table)
    assert scores.loc["b"].tolist() == pytest.approx([-8, by_year.std(ddof=1) / 2, -1, 0, 0])


def test_the_lasting_error_is_what_neighbouring_cells_share_and_not_their_chance():
    index = pd.MultiIndex.from_product([[0], range(80), range(10)], names=["origin", "age", "year"])
    shared = np.repeat([0.5, -0.5], 400)
    chance = np.random.default_rng(0).normal(0, 0.5, 800)
    table = pd.DataFrame({"best": 0.0, "lasting": shared + chance - 1, "chance": chance - 1}, index)
    errors = validation_scores(table)["lasting_error"]
    assert errors["lasting"] == pytest.approx(0.5, rel=0.1)
    assert errors["chance"] < 0.15


@pytest.mark.parametrize("bias", [0.005, 0.01, 0.02, 0.06])
def test_the_lasting_error_is_the_simulated_change_of_small_and_large_gaps(bias):
    rng, ages, ahead = np.random.default_rng(0), np.arange(30), np.arange(1, 11)
    index = pd.MultiIndex.from_product([[0], ages, ahead], names=["origin", "age", "year"])
    # Each age follows a random walk, which is much like those of the ages within ten years of it.
    alike = np.exp(-(((ages[:, None] - ages) / 10) ** 2) / 2)
    walks = 0.02 * rng.multivariate_normal(0 * ages, alike, (150, 10), method="eigh").cumsum(axis=1).swapaxes(
        1, 2
    )
    variance, rows = 0.02**2 * (ahead + 1), []
    for error in walks + rng.normal(0, 0.02, walks.shape):
        scores = {
            name: (-((error - off * ahead) ** 2) / variance / 2).ravel()
            for name, off in (("true", 0), ("off", bias))
        }
        table = pd.DataFrame(scores, index)
        rows.append(((table["off"] - table["true"]).mean(), validation_scores(table)["lasting_error"].max()))
    gaps, errors = np.transpose(rows)
    assert 0.5 < np.sqrt(np.mean(errors**2)) / (np.sqrt(2) * gaps.std()) < 1.3

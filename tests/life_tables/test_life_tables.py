import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

from stackmort import (
    InputError,
    MortalityData,
    PlausibilityWarning,
    StackmortWarning,
    death_probability,
    life_disparity,
    life_expectancy,
    life_table,
    load_example,
    read,
    summarise,
    survival_probability,
)
from tests.synthetic import from_arrays
from tests.valuation.toys import Trend, forecast_of, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def belgium(shared):
    files = [shared / "data/hmd" / f"BEL.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    return read(*files, sex="total")


@pytest.fixture(scope="module")
def hmd(shared):
    path = shared / "data/shapes/hmd-life-table/Belgium.txt"
    table = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
    return table.assign(Age=table["Age"].str.rstrip("+").astype(int)).set_index(["Age", "Year"]).sort_index()


def largest_error(data, hmd, age):
    errors = (life_expectancy(data, age).to_series() - hmd.loc[age, "ex"]).loc[1950:2020]
    assert errors.notna().sum() == 71
    return errors.abs().max()


def grouped(data, starts):
    tables = (
        pd.DataFrame(np.add.reduceat(x.values, starts), starts, data.years)
        for x in (data.deaths, data.exposure)
    )
    return MortalityData(*tables, age_width=[*np.diff(starts), np.inf])


def years_lived(rates):
    """By numerical integration of the survival curve, with the last rate held for ever."""
    times = np.linspace(0, 400, 400_001)
    hazard = np.interp(
        times, [*range(len(rates)), 400], np.cumsum([0, *rates[:-1], rates[-1] * (401 - len(rates))])
    )
    return integrate.simpson(np.exp(-hazard), x=times)


@pytest.mark.parametrize("age", [0, 65])
def test_belgian_life_expectancy_is_within_three_hundredths_of_the_hmd(belgium, hmd, age):
    assert largest_error(belgium, hmd, age) < 0.03


def test_closing_belgium_at_ninety_still_matches_the_hmd(belgium, hmd):
    assert largest_error(belgium.sel(age=slice(50, 90)), hmd, 65) < 0.03


def test_five_year_groups_stay_near_the_single_age_table(belgium, hmd):
    assert largest_error(grouped(belgium, [0, 1, *range(5, 111, 5)]), hmd, 0) < 0.07


def test_infant_deaths_are_timed_as_the_hmd_times_them(belgium, hmd):
    # Infant mortality ran from 20% to 0.3%, so this covers every piece of the rule.
    ours = death_probability(belgium).sel(age=0).to_series()
    assert (ours - hmd.loc[0, "qx"]).abs().max() < 1e-4


def test_years_with_missing_cells_are_nan_and_leave_the_others_alone(belgium):
    values = life_expectancy(belgium, 0).to_series()
    assert values.index[values.isna()].tolist() == list(range(1914, 1919))


def test_a_tiny_population_has_a_plausible_value_in_every_year(shared):
    files = [shared / "data/hmd" / f"ISL.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    values = life_expectancy(read(*files, sex="male").sel(year=slice(1900, None)), 65)
    assert ((values > 8) & (values < 22)).all()


@pytest.mark.parametrize(
    ("ages", "is_open"),
    [
        (range(111), True),
        (range(50, 91), False),
        ([0, 1, *range(5, 91, 5)], True),
        (range(0, 100, 10), False),
    ],
)
@pytest.mark.parametrize("rate", [0.02, 0.3])
def test_a_constant_hazard_gives_its_reciprocal_for_any_ages(ages, is_open, rate):
    data = from_rates(rate, ages, is_open=is_open)
    assert life_expectancy(data, data.ages[0]).item() == pytest.approx(1 / rate, rel=1e-6)
    assert life_expectancy(data, 50, until=90).item() == pytest.approx(-np.expm1(-40 * rate) / rate, rel=1e-6)
    assert survival_probability(data, 50, until=90).item() == pytest.approx(np.exp(-40 * rate), rel=1e-5)


@given(st.floats(-4, -2), st.floats(0.05, 0.2), st.integers(90, 110))
def test_rates_on_a_kannisto_curve_are_continued_along_it(level, slope, end):
    truth = logistic(range(60, 121), level, slope)
    table = life_table(from_rates(truth[: end - 60], range(60, end))).squeeze()
    np.testing.assert_allclose(table["rates"], truth, rtol=1e-6)
    assert table["life_expectancy"][0] == pytest.approx(years_lived(truth), abs=1e-5)


def test_the_curve_is_the_poisson_maximum_likelihood_fit():
    ages, exposure = np.arange(80, 91), np.linspace(300, 20, 11)
    deaths = np.random.default_rng(3).poisson(exposure * logistic(ages)).astype(float)
    deaths[-1] = 0

    def loss(point):
        rates = logistic(ages, *point)
        return (exposure * rates - deaths * np.log(rates)).sum()

    best = optimize.minimize(loss, [-3, 0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x
    table = life_table(from_arrays(deaths[:, None], exposure[:, None], ages, [2000]), 91).squeeze()
    np.testing.assert_allclose(table["rates"], logistic(range(91, 121), *best), rtol=1e-5)


def test_the_result_says_how_the_table_was_closed_only_where_it_was():
    data = from_rates(logistic(range(50, 91)), range(50, 91))
    assert "stop at age 90" in life_expectancy(data).attrs["method"]
    assert "Kannisto curve fitted to ages 80-90" in life_table(data).attrs["method"]
    assert "Kannisto" not in life_expectancy(data, until=90).attrs["method"]


def test_the_open_group_lives_the_reciprocal_of_its_rate_with_mortality_still_rising():
    data = load_example("denmark", sex="female")
    table = life_table(data, 99)
    np.testing.assert_allclose(table["life_expectancy"].sel(age=99), 1 / data.rates.sel(age=99), rtol=1e-6)
    assert (table["rates"].diff("age") > 0).all()


def test_an_open_group_with_no_deaths_takes_the_curve():
    truth = logistic(range(60, 121))
    data = from_rates([*truth[:40], 0], range(60, 101), is_open=True)
    np.testing.assert_allclose(life_table(data)["rates"].squeeze(), truth, rtol=1e-6)


def test_a_missing_rate_is_filled_in_old_age_but_not_before():
    rates = np.tile(logistic(range(60, 101))[:, None], 3)
    rates[37, 1] = rates[10, 2] = np.nan
    data = from_rates(rates, range(60, 101), [2000, 2001, 2002])
    for until in (None, 100):
        whole, old_gap, young_gap = life_expectancy(data, 65, until=until).values
        assert old_gap == pytest.approx(whole)
        assert np.isnan(young_gap)


def test_split_groups_keep_their_rates_and_recover_the_single_ages():
    fine = life_table(from_rates(logistic(range(50, 100)), range(50, 100))).squeeze().sel(age=slice(50, 99))

    def group_rates(table):
        deaths = table["survivors"] * table["death_probability"]
        return deaths.coarsen(age=5).sum() / (deaths / table["rates"]).coarsen(age=5).sum()

    split = life_table(from_rates(group_rates(fine), range(50, 100, 5)), until=100).squeeze()
    np.testing.assert_allclose(group_rates(split), group_rates(fine), rtol=1e-6)
    np.testing.assert_allclose(split["rates"], fine["rates"], rtol=0.02)


@given(st.integers(0, 2**32 - 1))
def test_the_columns_of_a_table_agree_whatever_the_rates(seed):
    rng = np.random.default_rng(seed)
    rates = logistic(range(101))[:, None] * rng.lognormal(0, 1, (101, 2)) * (rng.random((101, 2)) > 0.1)
    data = from_rates(rates, range(101), [2000, 2001], is_open=True)
    table = life_table(data)
    deaths = table["survivors"] * table["death_probability"]
    np.testing.assert_allclose(deaths.sum("age"), 1)
    lived = (deaths / table["rates"]).where(table["rates"] > 0, table["survivors"])
    np.testing.assert_allclose(lived.sum("age"), life_expectancy(data, 0))
    split = life_expectancy(data, 30, until=70) + survival_probability(data, 30, until=70) * life_expectancy(
        data, 70
    )
    np.testing.assert_allclose(split, table["life_expectancy"].sel(age=30))


def test_each_draw_gets_the_value_of_its_own_rates():
    rng = np.random.default_rng(0)
    rates = logistic(range(60, 91))[:, None] * rng.lognormal(0, 0.2, (700, 31, 5))
    forecast = forecast_of(rates, from_rates(rates[0, :, 0], range(60, 91)))
    values, table = life_expectancy(forecast), life_table(forecast)
    assert values.dims == ("draw", "year")
    assert table["survivors"].dims == ("draw", "age", "year")
    for draw in (0, 599, 600, 699):
        alone = from_rates(rates[draw], range(60, 91), range(2001, 2006))
        np.testing.assert_allclose(values[draw], life_expectancy(alone), rtol=1e-7)
        np.testing.assert_allclose(table["survivors"][draw], life_table(alone)["survivors"], rtol=1e-5)


def improving(years):
    return np.array([logistic(range(60, 121), -2.9 - 0.02 * (year - 2000)) for year in years]).T


def joined(horizon):
    past = from_rates(improving(range(1990, 2001))[:41], range(60, 101), range(1990, 2001))
    return forecast_of(improving(range(2001, 2001 + horizon))[None, :41], past)


def test_a_cohort_follows_the_diagonal_from_the_data_into_the_forecast():
    values = life_expectancy(joined(60), 65, basis="cohort", include_observed=True).squeeze()
    for year in (1990, 2000, 2003):
        diagonal = np.diag(improving(range(year - 5, year + 56)))[5:]
        assert values.sel(year=year) == pytest.approx(years_lived(diagonal), abs=1e-5)
    surviving = survival_probability(joined(25), 65, until=90, basis="cohort")
    assert surviving.item() == pytest.approx(np.exp(-np.diag(improving(range(1996, 2026)))[5:].sum()))


def test_observed_years_joined_to_a_forecast_keep_their_own_values():
    forecast = joined(3)
    values = life_expectancy(forecast, include_observed=True).squeeze()
    assert values["year"].values.tolist() == list(range(1990, 2004))
    np.testing.assert_allclose(values[:11], life_expectancy(forecast.fit.data))
    np.testing.assert_allclose(values[11:], life_expectancy(forecast)[0])


def test_the_horizon_that_the_error_asks_for_is_the_least_that_works():
    with pytest.raises(InputError, match=r"horizon is 35.*horizon=36"):
        life_expectancy(joined(35), 65, basis="cohort")
    least, ample = (life_expectancy(joined(horizon), 65, basis="cohort") for horizon in (36, 60))
    assert least["year"].values.tolist() == [2001]
    assert 0 < ample[0, 0] - least.item() < 0.01


def test_data_too_short_for_a_cohort_point_to_a_forecast():
    with pytest.raises(InputError, match=r"36 years.*the data have 11.*include_observed"):
        life_expectancy(joined(1).fit.data, basis="cohort")


def test_young_ages_alone_give_truncated_values_but_no_whole_life():
    data = from_rates(0.01, range(61))
    assert death_probability(data)["age"].values[-1] == 60
    assert life_expectancy(data, 20, until=61).item() == pytest.approx(100 * -np.expm1(-0.41))
    with pytest.raises(InputError, match="until=61"):
        life_expectancy(data, 20)


def test_a_table_closed_too_young_warns_where_it_was_called():
    data = from_rates(logistic(range(60, 76)), range(60, 76))
    with pytest.warns(StackmortWarning, match="from age 76 on, so this value is rough") as caught:
        life_expectancy(data)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 0}, "ages 60-120"),
        ({"age": 65.5}, "whole number"),
        ({"until": 65}, "at least 66"),
        ({"until": 130}, "ends at age 120"),
        ({"basis": "cohrot"}, "Did you mean 'cohort'"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        life_expectancy(joined(1), **options)


def test_a_fit_is_refused_with_the_way_to_a_forecast():
    with pytest.raises(InputError, match=r"fit\.forecast"):
        life_expectancy(joined(1).fit)


def test_an_observed_jump_off_starts_from_the_last_observed_life_table():
    data = load_example("denmark", sex="male").sel(age=slice(60, 99))
    fit = Trend(drift=0, step=0).fit(data, seed=1)
    observed = life_expectancy(data).values[-1]
    moved = life_expectancy(fit.forecast(1, draws=1, jump_off="observed")).item()
    with pytest.warns(PlausibilityWarning, match="below today's"):  # it starts from the mean of all the years
        plain = life_expectancy(fit.forecast(1, draws=1)).item()
    assert moved == pytest.approx(observed, abs=1e-4)
    assert abs(plain - observed) > 1


@pytest.mark.parametrize(
    ("sex", "rate", "age_at_death"),
    [
        ("male", 0.01, 0.14929 - 1.99545 * 0.01),
        ("male", 0.05, 0.02832 + 3.26021 * 0.05),
        ("male", 0.2, 0.29915),
        ("female", 0.01, 0.14903 - 2.05527 * 0.01),
        ("female", 0.05, 0.04667 + 3.88089 * 0.05),
        ("female", 0.2, 0.31411),
    ],
)
def test_each_sexs_infants_follow_the_published_lines(sex, rate, age_at_death):
    q = death_probability(from_rates(rate, range(5), sex=sex))[0].item()
    assert 1 - (1 / q - 1 / rate) == pytest.approx(age_at_death, abs=1e-4)


def test_infants_stand_out_of_a_first_group_and_do_not_bend_the_next():
    hidden = life_table(from_rates([0.004, 0.0002, 0.0002], [0, 5, 10]), until=15)["rates"].squeeze()
    np.testing.assert_allclose(hidden[0] / hidden[1:5], 20)
    apart = life_table(from_rates([0.02, 0.0002, 0.0002], [0, 1, 5]), until=9)["rates"].squeeze()
    np.testing.assert_allclose(apart[1:], 0.0002, rtol=1e-6)


def test_sparse_ages_do_not_steer_the_curve_and_from_105_give_way_to_it():
    truth = logistic(range(60, 121))
    rates = np.concatenate([truth[:40], 3 * truth[40:51]])
    table = life_table(from_rates(rates, range(60, 111), is_open=True))["rates"].squeeze()
    np.testing.assert_allclose(table, [*rates[:45], *truth[45:]], rtol=1e-6)


@pytest.mark.parametrize(("slope", "bound"), [(-0.05, 0), (0.4, 0.25)])
def test_the_curves_slope_is_held_within_its_bounds(slope, bound):
    tail = life_table(from_rates(logistic(range(80, 91), -4, slope), range(80, 91)), 91)[
        "rates"
    ].values.ravel()
    np.testing.assert_allclose(np.diff(np.log(tail / (1 - tail))), bound, atol=1e-6)


def test_without_exposures_the_curve_weights_ages_much_as_real_ones_do():
    data = load_example("denmark", sex="female").sel(age=slice(80, 98), year=[2012])
    bent = data.rates * np.where(data.ages >= 95, 1.5, 1)[:, None]
    counted, bare = MortalityData(bent * data.exposure, data.exposure), MortalityData.from_rates(bent)
    np.testing.assert_allclose(life_table(bare, 99)["rates"], life_table(counted, 99)["rates"], rtol=0.015)


def test_every_column_agrees_with_the_hmds_belgian_table(belgium, hmd):
    theirs = hmd.query("1950 <= Year <= 2020").rename_axis(["age", "year"])
    theirs[["lx", "dx", "Lx", "Tx"]] /= 100_000

    def worst(data, last_age):
        ours = summarise(life_table(data)).set_index(["age", "year"]).sort_index()
        return (ours - theirs).loc[:last_age].abs().max()

    # The HMD smooths the oldest rates, from 80 at the earliest, and puts deaths in the middle of the year.
    limits = {"mx": 1e-5, "qx": 2e-4, "ax": 0.01, "lx": 2e-4, "dx": 5e-5, "Lx": 3e-4, "Tx": 0.01, "ex": 0.02}
    assert (worst(belgium, 79) < pd.Series(limits)).all()
    assert (worst(belgium, 109)[["lx", "dx", "Lx"]] < 0.003).all()
    smoothed = MortalityData.from_rates(theirs["mx"].unstack(), age_width=[*[1] * 110, np.inf])
    limits = {"mx": 1e-9, "qx": 0.02, "ax": 0.06, "lx": 6e-4, "dx": 2e-4, "Lx": 4e-4, "Tx": 0.01, "ex": 0.03}
    assert (worst(smoothed, 100) < pd.Series(limits)).all()


@pytest.mark.parametrize("basis", ["period", "cohort"])
def test_a_tables_columns_fit_together_in_every_draw(basis):
    rates = logistic(range(60, 100))[:, None] * np.random.default_rng(0).lognormal(0, 0.3, (3, 40, 45))
    rates[0, 2] = 0
    table = life_table(forecast_of(rates, from_rates(0.1, range(60, 100))), basis=basis)
    alive, deaths, lived = table["survivors"], table["deaths"], table["years_lived"]
    np.testing.assert_allclose(deaths.sum("age"), 1)
    np.testing.assert_allclose(deaths / lived, table["rates"], atol=1e-12)
    np.testing.assert_allclose(alive - deaths * (1 - table["fraction_lived"]), lived)
    np.testing.assert_allclose(lived[:, ::-1].cumsum("age")[:, ::-1], table["years_left"])
    assert (table["fraction_lived"][0, 2] == 0.5).all()


@pytest.mark.parametrize(("age", "until"), [(0, None), (65, None), (30, 80)])
def test_life_disparity_is_the_integral_of_survival_times_the_hazard_so_far(age, until):
    data = load_example("denmark", sex="male").sel(year=[2012])
    rates = life_table(data, age, until=until)["rates"].values[:, 0]
    times = np.linspace(0, rates.size, 100_001)
    hazard = np.interp(times, range(rates.size + 1), np.cumsum([0, *rates]))
    expected = integrate.simpson(np.exp(-hazard) * hazard, x=times)
    assert life_disparity(data, age, until=until).item() == pytest.approx(expected, abs=0.01)


def test_under_a_constant_hazard_life_disparity_is_life_expectancy():
    forecast = forecast_of(np.full((2, 41, 3), 0.05), from_rates(0.1, range(50, 91)))
    np.testing.assert_allclose(life_disparity(forecast, 50), np.full((2, 3), 20), rtol=1e-5)

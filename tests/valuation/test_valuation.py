import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort import InputError, StackmortWarning, annuity, project, value
from tests.valuation.books import futures_of, looped, mixed_book, steady
from tests.valuation.toys import forecast_of, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("error")

FUTURES = futures_of()
MEN = FUTURES["Toy", "male"]


def one(sex="male", age=65, pension=1, **more):
    return pd.DataFrame([{"sex": sex, "age": age, "pension": pension, **more}])


@pytest.mark.parametrize(
    ("frequency", "timing"), [(1, "due"), (1, "immediate"), (12, "due"), (4, "immediate")]
)
def test_a_small_book_equals_a_plain_loop_over_lives_and_draws(frequency, timing):
    book = mixed_book(12)
    means, *_ = looped(
        book, FUTURES, lambda t: (1.01 + 0.001 * np.clip(t - 1, 0, 20)) ** -t, frequency, timing
    )
    values = value(book, FUTURES, interest={1: 0.01, 21: 0.03}, frequency=frequency, timing=timing)
    assert values.dims == ("draw",)
    np.testing.assert_allclose(values, means.sum(axis=1), rtol=1e-8)


@pytest.mark.parametrize("timing", ["due", "immediate"])
def test_one_life_is_worth_its_cohort_annuity(timing):
    expected = annuity(MEN, 58, interest=0.03, basis="cohort", timing=timing, deferral=7).sel(year=2001)
    values = value(one(age=58, pension=100, retirement_age=65), MEN, interest=0.03, timing=timing)
    np.testing.assert_allclose(values, 100 * expected, rtol=1e-8)


@settings(max_examples=8, deadline=None)
@given(
    rates=st.tuples(st.floats(0.12, 0.5), st.floats(0.12, 0.5)),
    age=st.floats(50, 120),
    increase=st.floats(-0.02, 0.04),
    frequency=st.sampled_from([1, 2, 4, 12]),
)
def test_constant_hazards_give_geometric_series_that_run_past_the_last_age(rates, age, increase, frequency):
    def series(force):
        ratio = np.exp(-force) / 1.02
        return (1 - ratio) / (1 - ratio ** (1 / frequency)) / frequency / (1 - ratio * (1 + increase))

    futures = {"male": steady(rates[0], "male"), "female": steady(rates[1], "female")}
    book = one(age=age, increase=increase, spouse_share=0.6, spouse_age=70.3)
    expected = series(rates[0]) + 0.6 * (series(rates[1]) - series(sum(rates)))
    assert value(book, futures, frequency=frequency).item() == pytest.approx(expected, rel=1e-6)


def test_a_fixed_table_agrees_with_actuarialmath():
    with warnings.catch_warnings(action="ignore"):  # It imports a deprecated part of SciPy.
        from actuarialmath import UDD, LifeTable

    ages = range(50, 121)
    q = {
        sex: np.append(1 - np.exp(-logistic(ages[:-1], level)), 1)
        for sex, level in (("male", -2.7), ("female", -3.1))
    }
    futures = {sex: project(pd.Series(q[sex], ages), steady(0.05, sex), base_year=2001) for sex in q}

    def life(q, interest=0.03, udd=False):
        table = dict(enumerate(q.tolist(), start=50))
        return LifeTable(udd=udd).set_interest(i=interest).set_table(q=table, radix=10**12)

    def ours(frequency=1, timing="due", **more):
        return value(one(**more), futures, interest=0.03, frequency=frequency, timing=timing).item()

    man, woman = life(q["male"]), life(q["female"])
    # The first death of a man and of a woman three years younger, by his age.
    couple = life(1 - (1 - q["male"]) * (1 - np.append([0, 0, 0], q["female"][:-3])))
    pairs = [
        (ours(), man.whole_life_annuity(65)),
        (ours(sex="female", timing="immediate"), woman.immediate_annuity(65)),
        (ours(age=55, retirement_age=67), man.deferred_annuity(55, u=12)),
        (ours(increase=0.02), life(q["male"], 1.03 / 1.02 - 1).whole_life_annuity(65)),
        (
            ours(spouse_share=0.5, spouse_age=62),
            man.whole_life_annuity(65) + 0.5 * (woman.whole_life_annuity(62) - couple.whole_life_annuity(65)),
        ),
        (ours(12), sum(man.p_r(65, t=month / 12) / 1.03 ** (month / 12) for month in range(660)) / 12),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=1e-6)
    # Deaths spread evenly over the year, instead of a constant force, change a monthly value only slightly.
    assert ours(12) == pytest.approx(
        UDD(m=12, life=life(q["male"], udd=True)).whole_life_annuity(65), rel=5e-4
    )


def repeated(futures, draws):
    return {key: forecast_of(f.rates.values[:1].repeat(draws, 0), f.fit.data) for key, f in futures.items()}


@pytest.mark.parametrize(("size", "timing"), [(1, "due"), (30, "immediate"), (400, "due")])
def test_the_mean_and_spread_from_luck_match_their_closed_form(size, timing):
    book, futures, draws = mixed_book(size, seed=5, ages=(60, 80)), futures_of(draws=1, horizon=45), 2000
    book.loc[0, "spouse_share"] = 0.9
    means, variances, _ = looped(book, futures, lambda t: 1.02**-t, timing=timing, years=75)
    values = value(book, repeated(futures, draws), timing=timing, luck=True, seed=1).values
    spread = np.sqrt(variances.sum())
    assert values.mean() == pytest.approx(means.sum(), abs=3.5 * spread / draws**0.5)
    assert values.std() == pytest.approx(spread, rel=3.5 / (2 * draws) ** 0.5)


def test_luck_in_a_large_book_stays_close_to_each_draws_own_value():
    book, futures = mixed_book(20_000).assign(pension=1), futures_of(draws=200)
    book["increase"] = np.random.default_rng(0).uniform(0, 0.03, len(book))
    options = {"frequency": 4, "timing": "immediate"}
    error = value(book, futures, luck=True, **options) / value(book, futures, **options) - 1
    assert 0.002 < error.std() < 0.0035
    assert abs(error.mean()) < 3.5 * error.std() / 200**0.5


def mean_with_luck(book, futures, **terms):
    """The mean of 10,000 lucky values over what is expected, in one future."""
    futures = dict(enumerate(futures))
    return (
        value(book, repeated(futures, 10_000), luck=True, **terms).mean()
        / value(book, futures, **terms).item()
    )


def test_luck_times_deaths_within_the_year_by_the_age_before_and_after_the_birthday():
    rates = np.where(np.arange(50, 91) < 71, 0.2, 5.0)[None, :, None].repeat(40, axis=2)
    men = forecast_of(rates, from_rates(0.1, range(50, 91), sex="male"))
    assert mean_with_luck(one(age=70.3), [men], frequency=12) == pytest.approx(1, rel=0.015)


def test_luck_follows_a_lifes_own_cohort_however_fast_the_next_one_dies():
    rates = np.where(np.arange(50, 91)[:, None] - np.arange(40) == 71, 2.0, 0.1)[None]
    men = forecast_of(rates, from_rates(0.1, range(50, 91), sex="male"))
    assert mean_with_luck(one(age=70), [men]) == pytest.approx(1, rel=0.04)


def test_luck_follows_the_seed_which_is_by_default_the_forecasts():
    first, same, other = (value(mixed_book(5), FUTURES, luck=True, seed=seed) for seed in (None, 1, 2))
    assert first.equals(same)
    assert (first != other).all()


def test_a_later_valuation_date_skips_the_years_before_it():
    later = forecast_of(MEN.rates[:, :, 2:], MEN.fit.data)
    np.testing.assert_allclose(value(one(), MEN, valuation_date="2003-01-01"), value(one(), later))
    np.testing.assert_allclose(
        value(one(), MEN, valuation_date=datetime.date(2000, 12, 31)), value(one(), MEN)
    )


def test_a_valuation_date_within_a_year_weights_the_two_years_by_time():
    rates = np.full((1, 41, 40), 0.1)
    rates[..., 0] = 0.5
    men = forecast_of(rates, from_rates(0.1, range(50, 91), sex="male"))
    first_year = np.exp(-0.5 * 0.2 - 0.1 * 0.8)
    expected = 1 + first_year / (1 - np.exp(-0.1))
    assert value(one(), men, interest=0, valuation_date="2001-10-20").item() == pytest.approx(expected)


def test_a_pension_grows_by_its_revaluation_until_it_starts_and_then_by_its_increase():
    deferred = one(age=55, retirement_age=65, increase=0.01)
    ratio = value(deferred.assign(revaluation=0.04), MEN) / value(deferred, MEN)
    np.testing.assert_allclose(ratio, (1.04 / 1.01) ** 10)
    assert value(one(increase=0.01, revaluation=0.04), MEN).equals(value(one(increase=0.01), MEN))


@pytest.mark.parametrize("heading", ["Year of retirement", "retirement_year", "Normal retirement year"])
def test_a_column_of_retirement_years_defers_the_pension(heading):
    members = one(age=50).assign(**{heading: int(MEN.rates["year"][0]) + 15})
    assert np.allclose(value(members, MEN), value(one(age=50, retirement_age=65.5), MEN), rtol=2e-3)


def test_luck_follows_both_increases_for_members_and_for_spouses_before_retirement():
    terms = {"age": 56.2, "retirement_age": 64.7, "revaluation": 0.08, "spouse_share": 0.9, "spouse_age": 60}
    futures = [steady(0.09, "male", horizon=45), steady(0.07, "female", horizon=45)]
    assert mean_with_luck(one(**terms), futures, frequency=4) == pytest.approx(1, rel=0.02)


def test_a_spouse_younger_than_the_forecast_meets_rates_that_go_on_along_their_slope():
    def gompertz(first):
        ages = np.arange(first, 105)
        rates = np.tile(0.003 * np.exp(0.09 * (ages - 50))[:, None], (1, 1, 66))
        return forecast_of(rates, from_rates(0.1, ages, sex="male"))

    book = one(spouse_share=0.5, spouse_age=37.5, spouse_sex="male")
    short = value(book, gompertz(50))
    np.testing.assert_allclose(short, value(book, gompertz(30)), rtol=1e-9)
    assert "start at age 50. They are extrapolated to younger ages for 1 of" in short.attrs["notes"]


@pytest.fixture(scope="module")
def danes():
    """A fit that forecasts from age 50 and has learned from 30, and the same draws from 30."""
    data = sm.load_example("denmark", sex="male").sel(age=slice(30, 98), year=slice(1993, None))
    with warnings.catch_warnings(action="ignore"):
        return data, sm.Ensemble(
            [sm.SmoothAPC()], weighting="equal", validation=None, ages=(50, 90), anchor="SmoothAPC"
        ).fit(data, seed=1)


def test_life_tables_use_the_older_ages_of_a_forecast_that_lists_fewer(danes):
    _, fit = danes
    narrow, whole = (one.forecast(3, draws=2) for one in (fit, fit.members["SmoothAPC"]))
    assert narrow.rates["age"][-1] == 90
    np.testing.assert_allclose(sm.life_expectancy(narrow), sm.life_expectancy(whole))
    cut = sm.life_expectancy(sm.Forecast(narrow.rates, fit, 1, "fitted"))
    assert abs(cut - sm.life_expectancy(whole)).min() > 1e-4


YOUNG = pd.concat([one(age=31.5, retirement_age=65), one(age=47, retirement_age=60)])


@pytest.mark.filterwarnings("ignore::stackmort.PlausibilityWarning")
def test_a_member_below_the_forecast_meets_the_rates_that_the_fit_learned(danes):
    _, fit = danes
    ours, whole = (value(YOUNG, one, draws=100) for one in (fit, fit.members["SmoothAPC"]))
    assert fit.forecast(1, draws=2).rates["age"][0] == 50
    assert ours.values.mean() == pytest.approx(whole.values.mean(), rel=0.005)
    assert "From 30 they meet the rates that the fit learned" in ours.attrs["notes"]
    # The same draws with nobody dying under 50 show what those ages take off.
    future = fit.forecast(70, draws=100)
    to_fifty = sm.survival_probability(
        fit.members["SmoothAPC"].forecast(20, draws=400), 31, until=50, basis="cohort"
    )
    at_fifty = value(one(age=50, retirement_age=65), future, valuation_date="2032-01-01") / 1.02**19
    ratio = value(one(age=31, retirement_age=65), future).values.mean() / at_fifty.values.mean()
    assert 1 - ratio == pytest.approx(1 - to_fifty.values[:, 0].mean(), rel=0.05)
    assert "extrapolated" in value(one(age=22, retirement_age=65), fit, draws=5).attrs["notes"]


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_a_young_member_is_valued_on_a_scheme_and_on_a_base_table_too(danes):
    data, fit = danes
    recent = data.sel(age=slice(60, 98), year=slice(2005, None))
    scheme = sm.Relative(data, fit.model).fit(
        sm.MortalityData(recent.deaths, recent.exposure, sex="male"), seed=1
    )
    table = sm.death_probability(data).sel(year=slice(2008, 2012)).mean("year")
    national = value(YOUNG, fit, draws=300).values.mean()
    assert value(YOUNG, scheme, draws=300).values.mean() == pytest.approx(national, rel=0.015)
    on_table, by_hand = (
        value(YOUNG, one, table=table, base_year=2010, draws=300).values.mean()
        for one in (fit, fit.members["SmoothAPC"])
    )
    assert on_table == pytest.approx(by_hand, rel=0.005)


@pytest.mark.parametrize("luck", [False, True])
def test_the_proportion_married_scales_the_spouses_pension(luck):
    couple, futures = one(spouse_share=1, spouse_age=55), repeated(FUTURES, 4000 if luck else 1)
    alone, always = (value(book, futures).values.mean() for book in (one(), couple))
    ours = value(couple.assign(married=0.6), futures, luck=luck)
    assert ours.values.mean() == pytest.approx(0.4 * alone + 0.6 * always, rel=0.015 if luck else 1e-9)
    if luck:
        single, married = (value(book, futures, luck=True) for book in (one(), couple))
        variance = 0.4 * single.values.var() + 0.6 * married.values.var() + 0.24 * (always - alone) ** 2
        assert ours.values.var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize(("frequency", "timing"), [(1, "due"), (12, "due"), (4, "immediate")])
def test_a_book_too_large_to_follow_in_every_draw_is_close_to_a_plain_loop_in_each(frequency, timing):
    members, futures = mixed_book(40), futures_of(draws=4)
    means, *_ = looped(members, futures, lambda t: 1.02**-t, frequency, timing, years=80)
    copies = 3000 // frequency
    values = value(members.assign(count=copies), futures, frequency=frequency, timing=timing) / copies
    error = np.abs(values / means.sum(axis=1) - 1).max()
    assert 1e-7 < error < 5e-5 < 0.005 < values.std() / values.mean()


def test_a_horizon_a_little_short_warns_and_the_one_asked_for_does_not():
    with pytest.warns(StackmortWarning, match=r"only to age 95.*horizon=36"):
        value(one(), steady(0.1, horizon=30))
    value(one(), steady(0.1, horizon=36))
    with pytest.raises(InputError, match=r"horizon is 26.*horizon=39"):
        value(one(), steady(0.1, horizon=26), valuation_date="2003-06-30")
    value(one(), steady(0.1, horizon=39), valuation_date="2003-06-30")


def test_sexes_that_were_drawn_apart_are_warned_of_on_a_base_table_too():
    both = sm.Panel({("DNK", sex): sm.load_example("denmark", sex=sex) for sex in ("male", "female")})
    fit = sm.RandomWalk().fit(both.sel(age=slice(80, 98)), seed=1)
    book = pd.concat([one("male", 90), one("female", 90)])
    table = pd.Series(np.linspace(0.1, 0.5, 11), range(90, 101))
    joint, other = (fit.forecast(12, draws=20, seed=seed) for seed in (1, 2))
    men = project(table, joint["DNK", "male"], base_year=2012)
    value(book, {"male": men, "female": joint["DNK", "female"]})
    alone = fit["DNK", "female"].forecast(12, draws=20, seed=1)
    value(one("female", 90), alone)
    for women in (alone, project(table, alone, base_year=2012), other["DNK", "female"]):
        with pytest.warns(StackmortWarning, match="drawn apart"):
            value(book, {"male": men, "female": women})


def test_a_forecast_of_no_stated_sex_serves_a_book_of_one_sex():
    assert value(one("F"), steady(0.1, sex=None)).equals(value(one("M"), steady(0.1)))
    assert value(one("unisex"), steady(0.1, sex="total")).equals(value(one("M"), steady(0.1)))


def test_a_table_closed_too_young_is_warned_of():
    men = forecast_of(np.full((1, 31, 40), 0.1), from_rates(0.1, range(50, 81), sex="male"))
    with pytest.warns(StackmortWarning, match="from age 81 on, so this value is rough"):
        value(one(), men)


@pytest.mark.parametrize(
    ("book", "futures", "options", "message"),
    [
        (pd.concat([one(), one(age=41.5)]), MEN, {}, r"row 2: the member is aged 41.*--ages 41-100"),
        (one("F"), MEN, {}, "is female, and the forecast is for male.*--sex both"),
        (one(spouse_share=0.5, spouse_age=60), MEN, {}, "the spouse is female"),
        (one(spouse_share=0.5, spouse_age=60), steady(0.1, sex=None), {}, "no stated sex"),
        (one(), steady(0.1, sex="total"), {}, "For a unisex value"),
        (one(), MEN.fit.data, {}, r"fit\.forecast"),
        (one(), MEN, {"draws": 5}, "go with a fit"),
        (one(), MEN, {"intrest": 0.03}, "no option 'intrest'"),
        (one(), MEN, {"base_year": 2000}, "goes with a base table"),
        (one(), {"female": MEN}, {}, "Check the keys"),
        (one(), {("A", "male"): MEN, ("B", "male"): MEN}, {}, "several male forecasts"),
        (pd.concat([one(), one("F")]), {"male": MEN, "female": steady(0.1, "female")}, {}, "1 and 3 draws"),
        (one(), steady(0.1, horizon=10), {}, "horizon=36"),
        (one(), MEN, {"frequency": 5}, "1, 2, 4 or 12"),
        (one(), MEN, {"timing": "arrears"}, "due, immediate"),
        (one(), MEN, {"interest": 2}, "For 2%, give 0.02"),
        (one(), MEN, {"seed": -1}, "seed must be"),
        (one(), MEN, {"valuation_date": "2000-06-30"}, "fit the years up to 1999"),
        (one(), MEN, {"valuation_date": "1/2/2003"}, "in the form 2024-12-31"),
        (one(increase=0.2), steady(0.02), {}, "no finite value"),
    ],
)
def test_what_cannot_be_valued_is_refused_with_the_remedy(book, futures, options, message):
    with pytest.raises(InputError, match=message):
        value(book, futures, **options)

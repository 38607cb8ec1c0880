import numpy as np
import pytest

import stackmort as sm
from tests.synthetic import from_arrays, population

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")

NAMES = ["typical", "slower", "faster", "catching up"]


def danes(sex="female", last=2012):
    return sm.load_example("denmark", sex=sex).sel(age=slice(60, 84), year=slice(last - 19, last))


def late_improvement(distribution):
    """By age, the yearly fall in the log rate in years 30-50."""
    centre = distribution.centre(50)
    return (centre[:, 29] - centre[:, 49]).values / 20


@pytest.fixture(scope="module")
def fit():
    return sm.recommended().fit(danes(), seed=1)


def test_every_hypothesis_has_weight_and_a_held_out_score_and_all_share_one_fit(fit):
    assert list(fit.weights.index) == NAMES
    assert fit.weights.min() > 0.05
    assert fit.weights.to_numpy() == pytest.approx(fit.prior_weights.to_numpy(), abs=1e-5)
    assert fit.validation_scores["log_score"].nunique() == 4
    assert len({id(member.posterior) for member in fit.members.values()}) == 1


def test_the_weights_are_those_that_were_known_in_the_last_year(fit):
    earlier = sm.recommended().fit(danes(last=2000), seed=1)
    assert (earlier.weights - fit.weights).abs().max() > 0.005


def test_slower_and_faster_are_those_shares_of_the_typical_pace(fit):
    typical, slower, faster = (late_improvement(fit.distribution().only(name)) for name in NAMES[:3])
    assert (slower / typical).mean() == pytest.approx(0.7, abs=0.05)
    assert (faster - typical) / (typical - slower) == pytest.approx(1)


@pytest.mark.parametrize(("factor", "gain"), [(3, 0.5), (0.01, -0.5)])
def test_catching_up_closes_a_gap_from_either_side_and_no_more_than_a_nations(factor, gain):
    data = danes()
    data = sm.MortalityData(data.deaths, data.exposure / factor, sex="female")
    mixture = sm.recommended().fit(data, seed=1).distribution()
    closed = mixture.only("typical").centre(300) - mixture.only("catching up").centre(300)
    assert closed.values[:, -1] == pytest.approx(gain, abs=0.005)


def test_each_draw_is_what_its_hypothesis_would_draw_alone(fit):
    rates = np.log(fit.forecast(30, draws=1200).rates[:, 10, -1])
    for name, drawn in rates.groupby("member"):
        alone = sm.SmoothAPC(hypothesis=name).fit(danes(), seed=1) if name == "slower" else fit.members[name]
        error = 3.5 * float(drawn.std()) / np.sqrt(drawn.size)
        assert float(drawn.mean()) == pytest.approx(alone.distribution().centre(30).values[10, -1], abs=error)


def test_a_long_term_rate_is_the_centre_and_the_hypotheses_lie_around_it():
    mixture = sm.recommended(long_term_improvement=0.012).fit(danes(), seed=1).distribution()
    typical = late_improvement(mixture.only("typical"))
    # What is left of the last cohorts' effects moves it a little.
    assert -np.expm1(-typical[:10]) == pytest.approx(0.012, abs=3e-4)
    assert late_improvement(mixture) == pytest.approx(typical, abs=1e-7)
    slower, faster = (late_improvement(mixture.only(name))[:10].mean() for name in ("slower", "faster"))
    assert slower < 0.009 < 0.015 < faster


def test_both_sexes_follow_one_hypothesis_in_each_future_and_are_saved_once(tmp_path):
    fits = sm.recommended().fit(sm.Panel({("DNK", sex): danes(sex) for sex in ("male", "female")}), seed=1)
    fits.save(tmp_path / "fit.nc")
    for one in fits, sm.load(tmp_path / "fit.nc"):
        men, women = (forecast.rates for forecast in one.forecast(50, draws=400).values())
        assert (men["member"] == women["member"]).all()
        assert len({id(member.posterior) for member in one["DNK", "male"].members.values()}) == 1
        slower, faster = (np.log(men[men["member"] == name, 10, -1]).mean() for name in ("slower", "faster"))
        assert slower - faster > 0.25


@pytest.mark.parametrize("country", ["SWE", "USA"])
def test_from_today_the_long_run_lies_within_the_record(shared, country):
    data = sm.read(*(shared / "data/hmd-recent").glob(f"{country}.*"), sex="male")
    fit = sm.recommended().fit(data.sel(age=slice(50, 100), year=slice(1994, 2023)), seed=1)
    improvement = late_improvement(fit.distribution())
    assert 0.013 < improvement[20:30].mean() < 0.019
    assert 0.005 < improvement[40:45].mean() < 0.0105


@pytest.mark.parametrize(("first", "first_held_out"), [(2001, 2009), (1995, 2007)])
def test_a_short_series_of_children_holds_out_a_third_of_its_years(first, first_held_out):
    data = sm.load_example("denmark", sex="male").sel(age=slice(0, 5), year=slice(first, 2012))
    fit = sm.recommended().fit(data, seed=1)
    assert fit.diagnostics.ok
    assert fit.validation_density["year"].values.tolist() == list(range(first_held_out, 2013))


def test_rates_without_counts_get_every_hypothesis(fit):
    rates = sm.recommended().fit(sm.MortalityData.from_rates(danes().rates, sex="female"), seed=1)
    assert rates.weights.to_numpy() == pytest.approx(fit.weights.to_numpy(), abs=1e-5)
    assert abs(rates.distribution().centre(10) - fit.distribution().centre(10)).max() < 0.02


def test_a_pandemic_in_the_last_years_fades_unless_shocks_are_kept():
    calm = population(ages=range(70, 76), years=range(2010, 2022), exposure=1e6)
    data = from_arrays(calm.deaths.values * np.r_[np.ones(10), 1.2, 1.17], 1e6, calm.ages, calm.years)
    faded, kept = (
        (model.fit(data, seed=1).distribution().centre(12) - np.log(calm.rates.values[:, -1:])).mean("age")
        for model in (sm.recommended(), sm.recommended(exclude_shocks=False))
    )
    assert 0.04 < faded[0] < 0.11
    assert faded[-1] < -0.08
    assert kept[-1] > faded[-1] + 0.1


def test_the_sex_may_be_spelled_in_any_way_and_tells_whom_to_catch_up_with(fit):
    women, unknown = (
        sm.recommended().fit(sm.MortalityData(danes().deaths, danes().exposure, sex=sex), seed=1)
        for sex in ("Women", None)
    )
    centre = fit.distribution().centre(20)
    assert abs(women.distribution().centre(20) - centre).max() < 1e-6
    assert (unknown.distribution().centre(20) - centre).mean() > 0.002


def test_absent_years_and_ages_hardly_move_the_forecast(fit):
    deaths = danes().deaths.copy()
    deaths.loc[70:71] = deaths.loc[:, [2000, 2001]] = np.nan
    holed = sm.recommended().fit(sm.MortalityData(deaths, danes().exposure, sex="female"), seed=1)
    assert abs(holed.distribution().centre(10) - fit.distribution().centre(10)).mean() < 0.02

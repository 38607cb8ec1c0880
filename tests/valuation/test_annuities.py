import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stackmort import InputError, annuity, death_probability, load_example, survival_probability
from tests.valuation.toys import forecast_of, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("error")

DENMARK = load_example("denmark", sex="male").sel(year=[2012])


@given(
    rate=st.floats(0.02, 0.6),
    interest=st.floats(-0.01, 0.15),
    deferral=st.integers(0, 20),
    timing=st.sampled_from(["due", "immediate"]),
    until=st.sampled_from([None, 86, 120]),
    is_open=st.booleans(),
)
def test_a_constant_hazard_gives_the_geometric_series(rate, interest, deferral, timing, until, is_open):
    ratio = np.exp(-rate) / (1 + interest)
    count = np.inf if until is None else until - 65 - deferral
    if until is not None and abs(ratio - 1) < 1e-6:
        return
    expected = ratio ** (deferral + (timing == "immediate")) * (1 - ratio**count) / (1 - ratio)
    data = from_rates(rate, range(50, 91), is_open=is_open)
    value = annuity(data, 65, interest=interest, timing=timing, deferral=deferral, until=until)
    assert value.item() == pytest.approx(expected, rel=1e-6)


def test_a_yield_curve_discounts_each_payment_at_its_own_spot_rate():
    spot = [0.01, 0.02, 0.03, 0.035, 0.04]
    expected = sum(np.exp(-0.05 * t) / (1 + spot[min(t, 5) - 1]) ** t for t in range(1, 2000))
    data = from_rates(0.05, range(50, 91))
    by_term = {5: 0.04, 1: 0.01, 3: 0.03}
    for curve in (spot, np.array(spot), by_term, pd.Series(by_term)):
        assert annuity(data, interest=curve, timing="immediate").item() == pytest.approx(expected)


def test_a_curve_that_outlasts_the_table_is_used_to_its_end():
    spot = np.linspace(0.03, 0.0, 150)
    expected = 1 + sum(np.exp(-0.02 * t) / (1 + spot[min(t, 150) - 1]) ** t for t in range(1, 4000))
    assert annuity(from_rates(0.02, range(50, 91)), interest=spot).item() == pytest.approx(expected)


def test_annuity_and_insurance_obey_the_identity_of_the_textbooks():
    q = death_probability(DENMARK, 65).values[:, 0]
    dying = q * np.cumprod([1, *(1 - q[:-1])])
    insurance = (dying / 1.03 ** np.arange(1, q.size + 1)).sum()
    assert annuity(DENMARK, interest=0.03).item() == pytest.approx((1 - insurance) * 1.03 / 0.03, abs=1e-6)


def test_a_deferred_annuity_is_the_later_one_discounted_for_interest_and_survival():
    later = annuity(DENMARK, 67) * survival_probability(DENMARK, 50, until=67) / 1.02**17
    assert annuity(DENMARK, 50, deferral=17).item() == pytest.approx(later.item())


def test_a_cohort_annuity_pays_along_each_draws_diagonal():
    rates = logistic(range(65, 91))[:, None] * np.random.default_rng(1).lognormal(0, 0.3, (3, 26, 21))
    forecast = forecast_of(rates, from_rates(0.1, range(65, 91)))
    values = annuity(forecast, basis="cohort", timing="immediate", until=85)
    assert values["year"].values.tolist() == [2001, 2002]
    for draw in range(3):
        alive = np.exp(-np.diag(rates[draw], 1).cumsum())
        assert values[draw, 1] == pytest.approx((alive / 1.02 ** np.arange(1, 21)).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interest": 2}, "For 2%, give 0.02"),
        ({"interest": "two"}, "Give a rate such as 0.02"),
        ({"interest": []}, "Give a rate such as 0.02"),
        ({"interest": [0.01, np.nan]}, "Give a rate such as 0.02"),
        ({"interest": pd.Series([0.01, 0.02])}, "Index the curve by term"),
        ({"interest": {2030: 0.02}}, "Index the curve by term"),
        ({"interest": -0.2}, "no finite value"),
        ({"deferral": 67}, "not an age"),
        ({"timing": "arrears"}, "due, immediate"),
    ],
)
def test_a_wrong_option_is_refused_with_its_remedy(options, message):
    with pytest.raises(InputError, match=message):
        annuity(from_rates(0.05, range(50, 91)), **options)

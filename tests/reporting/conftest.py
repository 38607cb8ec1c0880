import pytest

from stackmort import Ensemble, LeaveFutureOut, backtest
from tests.reporting.pages import HOSTILE, old_ages
from tests.valuation.toys import Trend

MEMBERS = {
    HOSTILE: Trend(drift=-0.012, step=0.006),
    "=1+1": Trend(drift=-0.03, step=0.006),
    "$a_$": Trend(drift=0.05, step=0.006),
}


class Slow(Trend):
    min_years = 12


@pytest.fixture(scope="package")
def fit():
    """An ensemble in which two members share the weight, with names that must stay text."""
    return Ensemble(MEMBERS, validation=LeaveFutureOut(years=4)).fit(old_ages(name=HOSTILE), seed=1)


@pytest.fixture(scope="package")
def forecast(fit):
    return fit.forecast(5, draws=600)


@pytest.fixture(scope="package")
def study():
    """A backtest in which the ensemble fails at the first origin, for want of years."""
    mix = Ensemble([Slow(), Slow(drift=0.03)], validation=LeaveFutureOut(years=3))
    models = {"bad": Trend(drift=0.03), HOSTILE: Trend(), "mix": mix}
    data = {name: old_ages(seed=seed).sel(age=slice(70, 73)) for seed, name in enumerate([HOSTILE, "=1+1"])}
    with pytest.warns(UserWarning, match="2 of 12"):
        return backtest(models, data, origins=[1998, 2005], horizon=3, draws=200, cache=None, workers=1)

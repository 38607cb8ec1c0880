"""The report's sections on a scheme."""

import numpy as np
import pytest
from scipy import stats

import stackmort as sm
from stackmort.reporting.relative_page import scheme_section as sections
from tests.reporting.pages import HOSTILE, text_of
from tests.synthetic import from_arrays
from tests.toys import Trend

AGES, YEARS = np.arange(60, 96), np.arange(2000, 2010)
RATES = np.exp(-4.5 + 0.1 * (AGES[:, None] - 60)) * np.ones(YEARS.size)
NATION = from_arrays(1e7 * RATES, 1e7, AGES, YEARS, name=HOSTILE, sex="male")


def forecast_of(exposure, scale=0.02, years=slice(-3, None)):
    deaths = np.round(0.8 * exposure * RATES[:25, years])
    scheme = from_arrays(deaths, exposure, AGES[:25], YEARS[years], sex="male")
    return sm.Relative(NATION, Trend(scale=scale)).fit(scheme, seed=1).forecast(5, draws=200)


def test_actual_over_expected_has_the_interval_of_a_poisson_count():
    forecast = forecast_of(100.0)
    tables = sections(forecast)["tables"]
    year, expected = tables["Year"].loc[2009], 100 * RATES[:25, -1].sum()
    assert year["ratio"] == pytest.approx(forecast.fit.data.deaths[:, -1].sum().item() / expected, rel=1e-3)
    assert stats.poisson.sf(year["actual"] - 1, year["low"] * year["expected"]) == pytest.approx(0.025)
    assert stats.poisson.cdf(year["actual"], year["high"] * year["expected"]) == pytest.approx(0.025)
    assert tables["Age"].index[-1] == "80\N{EN DASH}84"
    assert tables["Age"]["expected"].iloc[-1] == pytest.approx(100 * RATES[20:25, -3:].sum(), rel=1e-3)


def test_the_uncertainty_is_the_schemes_when_it_is_small_and_the_nations_when_that_is_unsure():
    forecast = forecast_of(20.0, 0.001)
    small, large = (sections(one)["splits"] for one in (forecast, forecast_of(1e5, 0.1)))
    assert all(nation**2 < 0.05 * (nation**2 + scheme**2) for nation, scheme in small.values())
    assert all(scheme**2 < 0.2 * (nation**2 + scheme**2) for nation, scheme in large.values())
    whole = sm.life_expectancy(forecast, 65)[:, 0].std().item()
    assert np.hypot(*small["Life expectancy at 65 in 2010"]) == pytest.approx(whole, rel=0.15)


def test_the_page_of_one_year_of_a_scheme_has_the_sections_and_keeps_names_as_text(tmp_path):
    path = sm.write_report(forecast_of(50.0, years=slice(-1, None)), tmp_path / "report.html")
    assert f"The scheme beside {HOSTILE}" in text_of(path)
    assert "Annuity due at 65 in 2010" in text_of(path)
    assert HOSTILE not in path.read_text(encoding="utf-8")

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from pymort import MortXML

from stackmort import (
    Ensemble,
    Forecast,
    InputError,
    Panel,
    StackmortWarning,
    annuity,
    death_probability,
    project,
    read_table,
    write_improvements,
    write_report,
)
from stackmort.core.outlook import Outlook
from tests.valuation.toys import Trend, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("error")

AGES, YEARS = np.arange(60, 101), np.arange(1990, 2001)
PAST = logistic(AGES)[:, None] * np.exp(-0.015 * (YEARS - 2000))
DATA = from_rates(PAST, AGES, YEARS, name="Ørn & <Co>", sex="male")
FORECAST = Trend().fit(DATA, seed=1).forecast(45, draws=20)
TABLE = pd.Series(np.append(np.minimum(0.003 * 1.1 ** np.arange(65), 0.45), 1), range(50, 116), name="Ours")


def q(rates):
    return 1 - np.exp(-np.asarray(rates))


@dataclass(frozen=True, repr=False)
class Shocked(Trend):
    """Its fitted rates hold a shock in 1995, which the underlying ones do not."""

    def fitted_log_rates(self, fit):
        return Trend.fitted_log_rates(self, fit) + 0.3 * (fit.data.years == 1995)

    def outlook(self, fit, horizon):
        return Outlook(0, 0, 0, 0.3 * (fit.data.years == 1995), 0, None)


@dataclass(frozen=True, repr=False)
class TooHigh(Trend):
    def fitted_log_rates(self, fit):
        return Trend.fitted_log_rates(self, fit) + 0.2


@pytest.mark.parametrize("model", [Trend(), Shocked()])
def test_a_table_moves_by_each_draws_improvement_since_the_base_year_without_its_shock(model):
    forecast = model.fit(DATA, seed=1).forecast(5, draws=3)
    projected = project(TABLE, forecast, base_year=1995)
    assert isinstance(projected, Forecast)
    assert projected.rates["age"].values.tolist() == list(range(60, 116))
    expected = TABLE.loc[60:100].to_numpy()[:, None] * q(forecast.rates) / q(PAST[:, [5]])
    np.testing.assert_allclose(death_probability(projected).sel(age=AGES), expected)


@pytest.mark.parametrize("year", [1995, 2003])
def test_in_the_base_year_the_table_stands_at_every_age_and_nobody_outlives_it(year):
    ours = death_probability(project(TABLE, FORECAST, base_year=year), include_observed=True).sel(year=year)
    np.testing.assert_allclose(ours, np.tile([*TABLE.loc[60:], 1, 1, 1, 1, 1], (20, 1)))


def test_a_table_that_stops_short_of_certain_death_stands_to_its_end_and_is_then_closed():
    ours = death_probability(project(TABLE.loc[:112], FORECAST, base_year=2001))[0, :, 0]
    np.testing.assert_allclose(ours.sel(age=slice(112)), TABLE.loc[60:112])
    assert 0.45 < ours.sel(age=113) < ours.sel(age=119) < 1


def test_a_table_from_birth_keeps_its_infant_deaths():
    forecast = (
        Trend().fit(from_rates(logistic(range(101)) + 0.01, range(101), YEARS), seed=1).forecast(1, draws=1)
    )
    table = pd.Series([0.08, *q(logistic(range(1, 111)))])
    np.testing.assert_allclose(death_probability(project(table, forecast, base_year=2001))[0, :111, 0], table)


def test_a_gap_between_models_or_to_the_observed_rates_is_no_improvement():
    def young_q(fit, **options):
        return q(project(TABLE, fit.forecast(2, draws=4, **options), base_year=2000).rates.sel(age=60))

    expected = np.tile(TABLE[60] * np.exp([-0.015, -0.03]), (4, 1))
    ensemble = Ensemble([Trend(step=0), TooHigh(step=0)], weighting="equal", validation=None)
    np.testing.assert_allclose(young_q(ensemble.fit(DATA, seed=1)), expected, rtol=1e-4)
    np.testing.assert_allclose(
        young_q(TooHigh(step=0).fit(DATA, seed=1), jump_off="observed"), expected, rtol=1e-4
    )


def test_a_lighter_table_gives_a_dearer_annuity_and_has_a_report(tmp_path):
    table = read_table(TABLE.rename_axis("age").reset_index())
    plain, light = (project(one, FORECAST, base_year=2000) for one in (table, 0.8 * table))
    assert (annuity(light, basis="cohort") > annuity(plain, basis="cohort")).all()
    assert "with the improvements of Trend" in write_report(plain, tmp_path / "r.html").read_text("utf-8")


def test_the_scale_is_the_same_in_every_format_and_to_pymort(tmp_path):
    for suffix in ("xml", "csv", "xlsx"):
        write_improvements(FORECAST, tmp_path / f"scale.{suffix}")
    with warnings.catch_warnings(action="ignore"):  # about pymort's use of pandas
        theirs = MortXML((tmp_path / "scale.xml").read_text("ascii"))
    scale = theirs.Tables[0].Values["vals"].unstack()
    assert theirs.ContentClassification.ContentType == "Projection Scale"
    assert "Ørn & <Co>" in theirs.ContentClassification.TableName
    assert (scale.index.tolist(), scale.columns.tolist()) == (list(range(60, 121)), list(range(1991, 2046)))
    mean = np.c_[q(PAST), q(FORECAST.rates).mean(axis=0)]
    np.testing.assert_allclose(scale.loc[:100], 1 - mean[:, 1:] / mean[:, :-1], atol=1e-9)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scale.csv", index_col="age"), scale)
    np.testing.assert_allclose(
        pd.read_excel(tmp_path / "scale.xlsx", index_col="age", engine="openpyxl"), scale
    )
    for suffix in ("xml", "csv", "xlsx"):
        with pytest.raises(InputError, match="improvement scale"):
            read_table(tmp_path / f"scale.{suffix}")


def test_wrong_requests_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(InputError, match="--years 1980-2000"):
        project(TABLE, FORECAST, base_year=1980)
    with pytest.raises(InputError, match="Forecast the table's ages"):
        project(TABLE.loc[:55], FORECAST, base_year=2000)
    with pytest.raises(InputError, match="need a forecast"):
        project(TABLE, DATA, base_year=2000)
    with pytest.raises(InputError, match="horizon of at most"):
        project(TABLE, FORECAST, base_year=2000).fit.forecast(200, draws=1)
    with pytest.raises(InputError, match=r"\.xml, \.csv or \.xlsx"):
        write_improvements(FORECAST, tmp_path / "scale.txt")
    with pytest.raises(InputError, match=r"futures\['A', 'male'\]"):
        annuity(Trend().fit(Panel({("A", "male"): DATA}), seed=1).forecast(draws=2))
    with pytest.warns(StackmortWarning, match="is for female lives"):
        project(TABLE.rename("Female retiree"), FORECAST, base_year=2000)

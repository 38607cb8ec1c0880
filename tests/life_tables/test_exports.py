from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

from stackmort import InputError, life_expectancy, life_table, summarise, write_death_probabilities
from tests.valuation.toys import forecast_of, from_rates, logistic

RATES = logistic(range(60, 91))[:, None] * np.random.default_rng(0).lognormal(0, 0.2, (101, 31, 3))
DATA = from_rates(RATES[0, :, 0], range(60, 91), name="=1+1")
FORECAST = forecast_of(RATES, DATA)
read_excel = partial(pd.read_excel, engine="openpyxl")


@pytest.mark.parametrize(("suffix", "read"), [(".csv", pd.read_csv), (".xlsx", read_excel)])
@pytest.mark.parametrize(("quantile", "statistic"), [(None, np.mean), (0.5, np.median)])
def test_the_table_holds_q_by_age_and_year_down_to_certain_death(tmp_path, suffix, read, quantile, statistic):
    write_death_probabilities(FORECAST, tmp_path / f"q{suffix}", quantile=quantile)
    table = read(tmp_path / f"q{suffix}", index_col="age")
    assert table.index.tolist() == list(range(60, 121))
    assert table.columns.astype(int).tolist() == [2001, 2002, 2003]
    np.testing.assert_allclose(table.loc[:90], statistic(1 - np.exp(-RATES), axis=0))
    assert (table.loc[120] == 1).all()


def test_a_name_that_looks_like_a_formula_stays_text_in_excel(tmp_path):
    write_death_probabilities(FORECAST, tmp_path / "q.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "q.xlsx") for row in sheet for cell in row]
    assert [cell.data_type for cell in cells if cell.value == "=1+1"] == ["s"]
    assert any("Kannisto" in str(cell.value) for cell in cells)


def test_an_excluded_year_is_an_empty_column(tmp_path):
    data = from_rates(RATES[0], range(60, 91), range(2000, 2003)).exclude_years([2001])
    write_death_probabilities(data, tmp_path / "q.xlsx")
    assert read_excel(tmp_path / "q.xlsx", index_col="age").count().tolist() == [61, 0, 61]


def test_a_summary_has_a_row_for_each_year_and_age():
    values = life_expectancy(FORECAST)
    table = summarise(values, quantiles=[0.005]).set_index("year")
    np.testing.assert_allclose(table, np.c_[values.values.mean(0), np.quantile(values, 0.005, axis=0)])
    assert summarise(values.sel(year=2002))["year"].tolist() == [2002]
    assert summarise(life_expectancy(DATA)).columns.tolist() == ["year", "life_expectancy"]
    rates = summarise(life_table(FORECAST)["rates"]).set_index(["year", "age"])
    assert rates.loc[(2003, 61), "mean"] == pytest.approx(RATES[:, 1, 2].mean())


def test_wrong_requests_are_refused_and_write_nothing(tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.xlsx"):
        write_death_probabilities(FORECAST, tmp_path / "q.xls")
    with pytest.raises(InputError, match="between 0 and 1"):
        write_death_probabilities(FORECAST, tmp_path / "q.csv", quantile=95)
    with pytest.raises(InputError, match="Expected a result such as"):
        summarise(DATA)
    assert not list(tmp_path.iterdir())


def test_a_whole_table_gets_the_usual_headings_and_the_mean_over_draws():
    table = summarise(life_table(FORECAST))
    assert table.columns.tolist() == ["year", "age", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    row = table.set_index(["year", "age"]).loc[2002, 61]
    assert row["lx"] == pytest.approx(np.exp(-RATES[:, 0, 1]).mean())
    assert row["mx"] == pytest.approx(RATES[:, 1, 1].mean())
    assert summarise(life_table(FORECAST).sel(year=2002)).equals(
        table.query("year == 2002").reset_index(drop=True)
    )

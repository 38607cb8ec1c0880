"""No column of a life table is a count, and real counts under the same headings still are."""

import numpy as np
import pandas as pd
import pytest

from stackmort import InputError, StackmortWarning, read
from tests.data.sample import assert_is_sample, long, noted
from tests.data.test_formats import workbook
from tests.data.writers import r_array, rda

pytestmark = pytest.mark.filterwarnings("ignore:.*belong to a life table")


def life_table(year):
    ages = np.arange(60, 101)
    mx = 0.01 * np.exp(0.1 * (ages - 60) - 0.02 * (year - 2001))
    qx = mx / (1 + mx / 2)
    lx = 100_000 * np.cumprod([1, *(1 - qx[:-1])])
    lived = lx * (1 - qx / 2)
    left = lived[::-1].cumsum()[::-1]
    counts = pd.DataFrame({"lx": lx, "dx": lx * qx, "Lx": lived, "Tx": left}).round()
    return counts.assign(year=year, age=ages, mx=mx, qx=qx, ex=(left / lx).round(2))[:25]


TABLE = pd.concat(map(life_table, (2001, 2002, 2003)), ignore_index=True)
REAL = TABLE[["year", "age"]].assign(population=40_000 - 7 * TABLE["age"] ** 2 // 2)
SPELLED = {
    "mx": "Death rate",
    "qx": "Probability of death",
    "lx": "Survivors",
    "dx": "Deaths",
    "Lx": "Person-years lived",
    "Tx": "Total person-years lived above this age",
    "ex": "Life expectancy",
}
NAMES = {
    "symbols": {},
    "capitals": {"mx": "Mx", "qx": "Qx", "dx": "Dx", "ex": "Ex"},
    "brackets": {name: f"{name[0]}(x)" for name in SPELLED if name != "mx"},
    "words": SPELLED,
    "words and symbols": {symbol: f"{name} ({symbol})" for symbol, name in SPELLED.items()},
}
LAYOUTS = {
    "columns": lambda table: table,
    "rows": lambda table: table.melt(["year", "age"], var_name="measure"),
    "rows, years across": lambda table: table.melt(["year", "age"]).pivot(
        index=["variable", "age"], columns="year", values="value"
    ),
    "side by side": lambda table: table.pivot(index="age", columns="year"),
}


def attempt(*sources, **options):
    try:
        return read(*sources, **options)
    except InputError as error:
        return str(error)


def assert_rates_alone(data):
    assert not data.has_counts
    np.testing.assert_allclose(data.rates.values.T.ravel(), TABLE["mx"])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("kept", ["mx qx lx dx Lx Tx ex", "mx ex", "mx lx dx", "mx dx ex"])
def test_a_life_table_gives_its_rates_alone_or_nothing(layout, names, kept):
    table = LAYOUTS[layout](TABLE[["year", "age", *kept.split()]].rename(columns=NAMES[names]))
    for sources, options, may_refuse in (([table], {}, True), ([], {"rates": table}, False)):
        outcome = attempt(*sources, **options)
        if isinstance(outcome, str):
            assert (may_refuse, "life table" in outcome) == (True, True)
        else:
            assert_rates_alone(outcome)


@pytest.mark.parametrize("names", ["symbols", "words"])
def test_a_life_tables_deaths_do_not_go_with_a_real_population(names):
    with pytest.raises(InputError, match="life table"):
        read(TABLE[["year", "age", "lx", "dx"]].rename(columns=NAMES[names]), REAL)


@pytest.mark.parametrize("columns", [{"deaths": "dx", "exposure": "Lx"}, {"rates": "mx", "exposure": "ex"}])
def test_naming_a_life_tables_column_does_not_make_it_a_count(columns):
    with pytest.raises(InputError, match="life table"):
        read(TABLE, columns=columns)


def test_turning_the_checks_off_does_not_make_counts_of_a_life_table():
    assert_rates_alone(read(TABLE, check=False))


def test_dx_and_lx_are_known_by_their_values_under_any_name():
    with pytest.raises(InputError, match="life table"):
        read(TABLE[["year", "age", "dx", "Lx"]].set_axis(["year", "age", "deaths", "exposure"], axis=1))


def test_a_life_table_with_a_sheet_or_a_matrix_for_each_column_gives_rates_alone(save):
    sheets = {name: TABLE.pivot(index="age", columns="year", values=name) for name in SPELLED}
    matrices = {name: r_array(sheet, [sheet.index, sheet.columns]) for name, sheet in sheets.items()}
    assert_rates_alone(read(save(workbook(sheets))))
    assert_rates_alone(read(save(rda(table=matrices))))


@pytest.mark.parametrize(("dead", "living"), [("Dx", "Ex"), ("Dx", "Nx"), ("Deaths", "Population")])
def test_real_counts_beside_a_life_table_are_read(dead, living):
    deaths = (REAL["population"] * TABLE["mx"]).round()
    data = read(TABLE.assign(**{dead: deaths, living: REAL["population"]}))
    np.testing.assert_array_equal(data.deaths.values.T.ravel(), deaths)
    np.testing.assert_array_equal(data.exposure.values.T.ravel(), REAL["population"])


@pytest.mark.parametrize("names", [["dx", "ex"], ["Dx", "Ex"]])
def test_a_small_schemes_exposure_is_not_taken_for_an_expectation_of_life(names):
    table = pd.DataFrame(
        {"year": 2001, "age": [60, 61, 62], names[0]: [0, 1, 0], names[1]: [21.5, 17, 19], "qx": 0.01}
    )
    assert read(table).exposure.values.ravel().tolist() == [21.5, 17, 19]


def test_probabilities_are_not_taken_for_rates_or_deaths(save):
    with pytest.raises(InputError, match="life table"):
        read(rates=TABLE[["year", "age", "lx", "qx"]].rename(columns={"qx": "Mortality rate"}))
    for name in ("q", "Probability of death"):
        with pytest.raises(InputError, match="probabilities"):
            read(save(TABLE[["year", "age", "qx"]].rename(columns={"qx": name}).to_csv(), "rates.csv"))
    with pytest.warns(StackmortWarning, match="probabilities"):
        read(TABLE, columns={"rates": "qx"})


def test_commutation_columns_are_neither_counts_nor_rates():
    discounted = TABLE[["lx", "dx"]].mul(1.03 ** -TABLE["age"], axis=0)
    sums = discounted[::-1].groupby(TABLE["year"]).cumsum()
    table = TABLE[["year", "age", "qx", "lx"]].assign(Dx=discounted["lx"], Nx=sums["lx"], Mx=sums["dx"])
    assert "life table" in attempt(table)


@pytest.mark.parametrize("name", ["Mortality rate", "mx"])
@pytest.mark.parametrize("has_p", [False, True])
def test_the_survivors_show_that_a_rate_is_a_probability(name, has_p):
    table = TABLE[["year", "age", "lx"]].assign(**{name: TABLE["qx"]})
    if has_p:
        table["Probability of surviving"] = 1 - TABLE["qx"]
    assert "life table" in attempt(table)
    with pytest.warns(StackmortWarning, match="converted to rates"):
        data = read(table, columns={"rates": name})
    np.testing.assert_allclose(data.rates.values.T.ravel(), -np.log1p(-TABLE["qx"]))


def test_a_rate_in_a_life_table_that_nothing_shows_to_be_central_is_not_taken():
    assert "life table" in attempt(TABLE[["year", "age", "qx", "lx"]].assign(**{"Interest rate": 0.02}))
    message = attempt(TABLE[["year", "age", "qx", "ex"]].rename(columns={"qx": "Mortality rate"}))
    assert ("life table" in message, "--rates" in message) == (True, False)


@pytest.mark.parametrize(("title", "base"), [("Survivors per 100,000 born", 1), ("", 100), ("", 1000)])
def test_the_survivors_show_the_unit_of_the_rates(save, title, base):
    table = TABLE[["year", "age", "qx", "lx"]].assign(mx=TABLE["mx"] * base)
    assert_rates_alone(read(save(f'"{title}"\n{table.to_csv(index=False)}')))


@pytest.mark.parametrize("title", ["Cohort life tables", "Generationensterbetafeln"])
def test_a_life_table_of_generations_gives_no_rates(save, title):
    assert "cohort data" in attempt(save(f"{title}\n{TABLE.to_csv(index=False)}"))


def test_n_is_a_count_unless_it_is_the_width_of_the_ages(save):
    deaths, exposure = long().drop(columns="exposure"), long().drop(columns="deaths")
    assert_is_sample(
        read(save(deaths.rename(columns={"deaths": "n"}).to_csv(index=False), "deaths"), exposure)
    )
    widths = deaths.rename(columns={"deaths": "cases"}).assign(n=1)
    assert_is_sample(read(save(widths.to_csv(index=False), "deaths"), exposure))


def test_pop_is_a_count_unless_it_is_a_code():
    assert_is_sample(read(long().rename(columns={"exposure": "pop"})))
    data = read(TABLE[["year", "age", "mx"]].assign(pop=752))
    assert_rates_alone(data)
    assert noted(data, "not used: 'pop'")

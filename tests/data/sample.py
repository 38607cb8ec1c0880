"""One small made-up population, and the means to write it down."""

import numpy as np
import pandas as pd

AGES = [60, 61, 62, 63]
YEARS = [2001, 2002, 2003]
_MALE = np.array([[1203, 1187, 998], [1350, 1299, 1270], [1502, 1467, 1433], [1710, 1655, 1601]])
_LIVED = 100_000.25 + 1234 * np.arange(12).reshape(4, 3)
DEATHS = {"male": _MALE, "female": _MALE - 500, "total": 2 * _MALE - 500}
EXPOSURE = {"male": _LIVED, "female": _LIVED + 7000, "total": 2 * _LIVED + 7000}


def long(*sexes):
    """The sample with a row for each cell; with a column for the sex if any is named."""
    rows = [
        (year, age, sex, DEATHS[sex][i, j], EXPOSURE[sex][i, j])
        for sex in sexes or ["male"]
        for j, year in enumerate(YEARS)
        for i, age in enumerate(AGES)
    ]
    frame = pd.DataFrame(rows, columns=["year", "age", "sex", "deaths", "exposure"])
    return frame if sexes else frame.drop(columns="sex")


def wide(numbers, sex="male"):
    return pd.DataFrame(numbers[sex], index=AGES, columns=YEARS)


def lines(template, sexes=("male",), **labels):
    """A line for each cell. `labels` gives what to write for each sex."""
    return "".join(
        template.format(y=row.year, a=row.age, s=labels.get(row.sex, row.sex), d=row.deaths, e=row.exposure)
        + "\n"
        for row in long(*sexes).itertuples()
    )


def by_age(template, numbers, sex="male"):
    """A line for each age, with the three years as {0}, {1} and {2}."""
    return "".join(template.format(*row, a=age) + "\n" for age, row in zip(AGES, numbers[sex], strict=True))


def hmd(what, numbers, country="Testland", years=YEARS):
    title = f"{country}, {what} (period 1x1), \tLast modified: 01 Dec 2020;  Methods Protocol: v6 (2017)\n\n"
    rows = [
        f"  {year}{age:>12}" + "".join(f"{numbers[sex][i, j]:16.2f}" for sex in ("female", "male", "total"))
        for j, year in enumerate(years)
        for i, age in enumerate(AGES)
    ]
    return (
        title
        + "  Year          Age             Female            Male           Total\n"
        + "\n".join(rows)
        + "\n"
    )


def assert_is_sample(data, sex="male"):
    assert (data.ages.tolist(), data.years.tolist()) == (AGES, YEARS)
    np.testing.assert_allclose(data.deaths, DEATHS[sex], rtol=1e-12)
    np.testing.assert_allclose(data.exposure, EXPOSURE[sex], rtol=1e-12)


def noted(data, text):
    return any(text in note for note in data.notes)

"""Random tables come back as written, and random damage never gives a traceback."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError, read
from stackmort.data.mortality_data import from_dataset, to_dataset
from tests.data.test_layouts import DEATHS_ONLY, WHOLE

TEXTS = [*WHOLE.values(), *DEATHS_ONLY.values()]


@st.composite
def populations(draw):
    """Deaths and exposure with any ages, years, sizes and holes, but with numbers in the first row."""
    start, step = draw(st.integers(0, 90)), draw(st.sampled_from([1, 5]))
    ages = list(range(start, start + step * draw(st.integers(2, 6)), step))
    labels = [str(age) if step == 1 else f"{age}-{age + 4}" for age in ages]
    widths = [step] * len(ages)
    if draw(st.booleans()):
        labels[-1], widths[-1] = f"{ages[-1]}+", np.inf
    first = draw(st.integers(1750, 2030))
    years = range(first, first + draw(st.integers(2, 5)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    # Counts that look like ages, or like years, are the ones that could mislead.
    low, high = draw(st.sampled_from([(0, 4), (0, 120), (1950, 2030), (0, 10**6)]))
    deaths = rng.integers(low, high, (len(ages), len(years))) + draw(st.sampled_from([0.0, 0.25]))
    exposure = deaths * 3 + rng.integers(1, 10**6, deaths.shape) + 0.5
    deaths[1:][rng.random(deaths[1:].shape) < 0.2] = np.nan
    return pd.DataFrame(deaths, labels, years), pd.DataFrame(exposure, labels, years), ages, widths


@st.composite
def styles(draw):
    decimal, thousands = draw(st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]))
    separator, missing = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["", "NA", ".", ".."]))
    layout = draw(st.sampled_from(["long", "years across", "ages across"]))
    title, footer = (
        draw(st.sampled_from(["", "Table 3\n\n"])),
        draw(st.sampled_from(["", "\nSource: a, b\n"])),
    )
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))

    def number(value):
        marks = str.maketrans({".": decimal, ",": thousands})
        return missing if np.isnan(value) else f"{value:,.2f}".translate(marks)

    def write(frame):
        cells = frame.map(number)
        if layout == "long":
            rows = [["Age", "Year", "Value"], *([*key, cell] for key, cell in cells.stack().items())]
        else:
            cells = cells.T if layout == "ages across" else cells
            rows = [["", *cells.columns], *cells.itertuples()]
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(rows)
        return (title + text.getvalue() + footer).encode(encoding)

    return write


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@settings(max_examples=120)
@given(populations(), styles(), styles())
def test_a_random_table_in_random_styles_comes_back_as_written(folder, population, one, other):
    deaths, exposure, ages, widths = population
    (folder / "deaths.txt").write_bytes(one(deaths))
    (folder / "exposure.txt").write_bytes(other(exposure))
    data = read(folder / "exposure.txt", folder / "deaths.txt", check=False)
    assert (data.ages.tolist(), data.age_widths.tolist(), list(data.years)) == (ages, widths, list(deaths))
    np.testing.assert_array_equal(data.deaths, deaths)
    np.testing.assert_array_equal(data.exposure, exposure)


@given(populations(), st.booleans())
def test_random_frames_come_back_as_given(population, transposed):
    deaths, exposure, ages, _ = population
    data = read(deaths=deaths.T if transposed else deaths, exposure=exposure, check=False)
    assert data.ages.tolist() == ages
    np.testing.assert_array_equal(data.deaths, deaths)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
@settings(max_examples=150)
@given(
    st.sampled_from(TEXTS),
    st.lists(
        st.tuples(st.integers(0, 600), st.integers(0, 30), st.text('0129,.;-+"\n\t x²', max_size=4)),
        max_size=4,
    ),
)
def test_a_damaged_table_gives_sound_data_or_a_message(folder, text, edits):
    for start, length, inserted in edits:
        text = text[:start] + inserted + text[start + length :]
    (folder / "damaged.csv").write_text(text, encoding="utf-8")
    with suppress(InputError):
        data = read(folder / "damaged.csv", sex="male")
        assert from_dataset(to_dataset(data)).rates.equals(data.rates)

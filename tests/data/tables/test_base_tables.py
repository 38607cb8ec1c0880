from contextlib import suppress
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymort import MortXML

from stackmort import InputError, read_table

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # pymort's use of pandas

AGES = np.arange(50, 101)
Q = (0.004 * 1.09 ** (AGES - 50)).round(6)


def shipped(number):
    return files("pymort.table_xml") / f"t{number}.xml"


def xtbml(ages=AGES, values=Q, before=""):
    cells = "".join(f'<Y t="{age}">{value}</Y>' for age, value in zip(ages, values, strict=True))
    axis = '<MetaData><AxisDef id="Age"/></MetaData>'
    return f"{before}<XTbML><Table>{axis}<Values><Axis>{cells}</Axis></Values></Table></XTbML>"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read_text(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(path, **options)

    return read_text


# Aggregate; select in three layouts; axes typed as dates; and one of several.
@pytest.mark.parametrize(
    ("number", "name", "index"),
    [
        (3534, None, 0),
        (3215, None, 1),
        (2360, None, 1),
        (851, None, 1),
        (1135, None, 1),
        (3124, "healthy", 1),
    ],
)
def test_a_published_table_has_the_numbers_that_pymort_finds(number, name, index):
    theirs = MortXML(shipped(number).read_text(encoding="utf-8")).Tables[index].Values["vals"]
    ours = read_table(shipped(number), table_name=name, age_basis="exact")
    assert ours.to_series().to_dict() == theirs.to_dict()


def test_a_table_by_age_last_birthday_comes_close_to_its_twin_by_age_nearest():
    twin, moved = (read_table(shipped(number)).sel(age=slice(50, 100)) for number in (3287, 3289))
    np.testing.assert_allclose(moved, twin, rtol=0.012)
    assert "moved half a year" in moved.attrs["notes"]
    assert (read_table(shipped(3289), age_basis="exact") / twin).median() > 1.04


@pytest.mark.parametrize("number", [2383, 2379])  # a pension scheme's and a nation's
def test_a_table_that_counts_deaths_by_age_last_birthday_is_not_moved(number):
    np.testing.assert_array_equal(read_table(shipped(number)), read_table(shipped(number), age_basis="exact"))


@pytest.mark.parametrize(
    ("number", "message"),
    [
        (3610, "is an improvement scale"),
        (3139, "holds factors"),
        (2756, "not a probability"),
        (1501, "no XTbML table by age alone"),
        (3124, "Healthy Annuitant.*--table-name"),
        (2979, "abridged"),
        (2034, "holds these tables"),
    ],
)
def test_a_published_table_of_something_else_is_refused_with_the_reason(number, message):
    with pytest.raises(InputError, match=message):
        read_table(shipped(number))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"x": AGES, "lx": 1000 - AGES, "qx": Q, "ex": 30}, {}),
        ({"Alter": AGES, "q (‰)": 1000 * Q}, {}),
        ({"Age": AGES, "Mortality per 100,000": 1e5 * Q}, {}),
        ({"Age": AGES, "q %": 100 * Q}, {}),
        ({"Age": AGES, "q %": Q}, {}),
        ({"Age": AGES, "Male": [f"{q:.4%}" for q in Q], "Smokers": "20%"}, {}),
        ({"Alter": AGES, "Gestorbene": 1e5 * Q, "Sterbewahrscheinlichkeit": Q}, {}),
        ({"Age": AGES[::-1], "Duration 1": Q[::-1] / 2, "Ultimate": Q[::-1]}, {}),
        ({"Age": AGES, "Female qx": Q / 2, "Male qx": Q}, {"table_name": "male"}),
    ],
)
def test_a_column_of_q_is_found_with_its_unit(read, columns, options):
    table = read(
        "A title\n" + pd.DataFrame(columns).to_csv(index=False, sep=";", decimal=",") + "A note", **options
    )
    assert table["age"].values.tolist() == AGES.tolist()
    np.testing.assert_allclose(table, Q)


def test_a_workbook_in_the_home_folder_is_read(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    pd.DataFrame({"age": AGES, "q": Q}).to_excel(tmp_path / "t.xlsx", index=False)
    (tmp_path / "t.xml").write_text(xtbml(), encoding="utf-16")
    np.testing.assert_allclose([read_table("~/t.xlsx"), read_table("~/t.xml")], [Q, Q])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"age": AGES, "improvement": Q}, "no column of q.*improvement scale"),
        ({"age": AGES, "male": 0.015}, "no column of q.*improvement scale"),
        ({"age": AGES[:30], "q": np.linspace(0.02, 0.01, 30)}, "seems to be an improvement scale"),
        ({"age": AGES, "q": Q - 0.005}, "negative values"),
        ({"age": AGES, 2030: 0.02, 2031: 0.01}, "improvement scale"),
        ({"age": AGES, "male": Q, "female": Q}, "--table-name male"),
        ({"age": AGES, "Smoker": 2 * Q, "q": Q}, "'q', 'Smoker'.*--table-name q"),
        ({"age": [60, 61], "q": ["1%", "0.5"]}, "row 2.*without the %"),
        ({"age": AGES, "q": 0.015}, "seems to be an improvement scale"),
        ({"age": AGES, "Death": Q, "Retirement": 3 * Q}, "several tables: 'Death', 'Retirement'"),
        ({"age": AGES, "dx": Q}, "no column of q"),
        ({"age": AGES, "5qx": Q}, "no column of q"),
        ({"age": AGES, "Cumulative probability of death": Q}, "no column of q"),
        ({"age": AGES, "Lapse rate": Q}, "no column of q"),
        ({"age": AGES, "q": 1000 * Q}, "If it is per 1,000"),
        ({"age": AGES[::5], "q": Q[::5]}, "only the ages 50, 55.*abridged"),
        ({"age": [60, 60], "q": 0.01}, "age 60 twice"),
        ({"age": [60, "sixty-one"], "q": 0.01}, "row 2.*not an age"),
        ({"age": [60, 61], "q": [0.01, "x"]}, "row 2.*not a number"),
    ],
)
def test_a_column_that_is_not_q_by_single_age_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        read_table(pd.DataFrame(columns))


def test_entities_are_never_expanded_nor_other_files_opened(read, tmp_path):
    (tmp_path / "other.txt").write_text("0.5")
    for entity in ('"0.5"', f'SYSTEM "{(tmp_path / "other.txt").as_uri()}"'):
        with pytest.raises(InputError, match="DOCTYPE"):
            read(xtbml([60], ["&q;"], before=f"<!DOCTYPE XTbML [<!ENTITY q {entity}>]>"))


def test_attributes_cannot_be_declared_either(read):
    with pytest.raises(InputError, match="DOCTYPE"):
        read(xtbml(before='<!DOCTYPE XTbML [<!ATTLIST Y note CDATA "long">]>').encode("utf-16"))


def test_a_doctype_that_declares_nothing_is_accepted(read):
    assert read(xtbml([60], ["0.01"], before="<!DOCTYPE XTbML>")).values.tolist() == [0.01]


def test_xml_over_the_limit_is_refused(read):
    with pytest.raises(InputError, match="10,000,000 bytes"):
        read(xtbml() + " " * 10_000_000)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 100), st.lists(st.floats(0, 1), min_size=1, max_size=50))
def test_any_probabilities_are_read_back_exactly(read, first, values):
    table = read(xtbml(range(first, first + len(values)), values))
    assert (table["age"][0], table.values.tolist()) == (first, values)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from([xtbml([60, 61], [0.1, 0.2]), "age,q\n60,0.1\n61,0.2"]),
    st.integers(0, 150),
    st.binary(max_size=4),
)
def test_a_damaged_file_gives_probabilities_or_a_message(read, text, place, junk):
    content, place = text.encode(), place % len(text)
    with suppress(InputError):
        table = read(content[:place] + junk + content[place + 1 :])
        assert ((table >= 0) & (table <= 1)).all()

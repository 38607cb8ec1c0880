import datetime
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError
from stackmort.reading.members.member_file import read_book

DATE = datetime.date(2025, 1, 1)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("members") / "members.csv"

    def read_text(text, date=DATE, **options):
        path.write_text(text, encoding="utf-8")
        return read_book(path, date, **options)

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "sex,age,pension,increase\nM,65.125,12000,0.03\nF,70,1500,0\n",
        'Gender,Member\'s Age,Annual Pension (£),Escalation\nmale,65.125,"£12,000",3%\nfemale,70,"£1,500",\n',
        "Geschlecht;Alter;Jahresrente;Dynamik %\nmännlich;65,125;12.000,00 €;3\nweiblich;70;1.500,00 €;0\n",
        "Our scheme\n\nSEX\tAGE\tpension_pa\tIncrease (%)\n1\t65.125\t$12,000\t0.03\n2\t70\t$1,500\t-\n",
        "id,sex,age,Monthly pension,COLA\n7,m,65.125,1000,3 %\n8,f,70,125,n/a\n"
        "Total,,,1125,\nSource: our own records\n",
    ],
)
def test_the_same_book_is_read_however_it_is_written(read, text):
    book = read(text)
    assert book.sex.tolist() == ["male", "female"]
    np.testing.assert_allclose(
        [book.age, book.pension, book.increase], [[65.125, 70], [12000, 1500], [0.03, 0]]
    )


def test_a_workbook_in_the_home_folder_is_read_with_its_typed_dates(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    frame = pd.DataFrame({"Sex": ["F"], "DOB": [datetime.date(1960, 1, 1)], "Pension": [900.5]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    book = read_book("~/book.xlsx", DATE)
    assert (book.age.tolist(), book.pension.tolist()) == ([65], [900.5])


def test_dates_of_birth_give_exact_ages_on_the_valuation_date(read):
    text = "sex,date of birth,pension\nM,01/07/60,1\nM,02/07/1960,1\nF,29/02/1956,1\nF,01/07/26,1\n"
    ages = read(text, datetime.date(2025, 7, 1)).age
    np.testing.assert_allclose(ages, [65, 64 + 364 / 365, 69 + 122 / 365, 99])
    leap = read("sex,dob,pension\nM,1960-12-01,1\n", datetime.date(2024, 3, 1))
    assert leap.age[0] == pytest.approx(63 + 91 / 366)
    assert read("sex,dob,pension\nM,01/02/1960,1\n", date_order="mdy").age[0] == pytest.approx(64 + 365 / 366)


def test_spouses_follow_the_members_as_lives_of_their_own(read):
    book = read(
        "sex,age,pension,NRA,Spouse's pension,Spouse DOB,Partner gender\n"
        "M,60,900,65,2/3,1965-01-01,\nF,70,100,65,0,,\nF,71,100,,50%,1950-01-01,F\n"
    )
    assert book.sex.tolist() == ["male", "female", "female", "female", "female"]
    assert (book.age[3:].tolist(), book.partner.tolist()) == ([60, 75], [0, 2])
    np.testing.assert_allclose(book.spouse_pension, [600, 50])
    assert book.deferral.tolist() == [5, 0, 0]


def test_whatever_is_passed_over_and_could_matter_is_a_doubt(read):
    book = read("sex,age,pension,incrase,Date of death,Postcode\nM,65,10,3%,2020-01-01,AB1\nTotal,,10,,,\n")
    assert "line 3" in book.doubts[0]
    assert "'incrase', 'Date of death'." in book.doubts[1]
    assert any("not used: 'Postcode'" in note for note in book.notes)


def test_a_column_can_be_named(read):
    assert read("sex,age,pension,Sum B\nM,65,1,7\n", columns={"pension": "sum b"}).pension.tolist() == [7]


def test_notes_quote_no_members_pension(read):
    book = read('sex,age,pension\nM,65,"12,345"\nM,66,"23,456"\n')
    assert book.pension.tolist() == [12345, 23456]
    assert book.notes
    assert "345" not in " ".join(book.notes)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("X,65,1,,,", "line 3: 'sex' is 'X', which is not a sex"),
        (",65,1,,,", "line 3: 'sex' is empty"),
        ("0,65,1,,,", "not a sex"),
        ("M,,1,,,\nM,,1,,,", "line 3: 'age' is empty.*line 4"),
        ("M,1958,1,,,", "not an age from 0 to 120"),
        ("M,sixty,1,,,", "not a number"),
        ("M,65,,,,", "line 3: 'pension' is empty"),
        ("M,65,-5,,,", "line 3.*negative"),
        ("M,65,£5,,,\nM,65,€5,,,", "line 4.*mixes the currencies"),
        ("M,65,1,3,,", "write 3% or 0.03"),
        ("M,65,1,,50,60", "write 50% or 0.5"),
        ("M,65,1,,-0.5,60", "negative"),
        ("M,65,1,,0.5,", "spouse has no age"),
        ("M,65,1,,,60", "spouse has no share"),
        ("M,65,1,000,,,", "line 3: it has more cells than the header"),
    ],
)
def test_a_bad_row_is_named(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(f"sex,age,pension,increase,spouse_share,spouse_age\nF,70,1,,,\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex,age,pension\n", "no members"),
        ("sex,age,Sum B\nM,65,12\n", "no column for the pension"),
        ("sex,age,pension,annuity\nM,65,1,2\n", "may be the pension: 'pension', 'annuity'"),
        ("sex,age,dob,pension\nM,60,1960-01-01,1\n", "--valuation-date"),
        ("sex,dob,pension\nM,2030-01-01,1\n", "no age from 0 to 120"),
        ("sex,dob,pension\nM,01/02/1960,1\n", "--date-order dmy"),
        ("sex,age,pension\nM,65,1\nM,66,12,000\nM,67,5\n", "line 3: it has more cells"),
    ],
)
def test_a_file_that_could_mean_two_things_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr("stackmort.reading.opening.MAX_FILE_BYTES", 20)
    with pytest.raises(InputError, match="too large"):
        read("sex,age,pension\nM,65,1000\n")


@settings(max_examples=40, deadline=None)
@given(
    rows=st.lists(
        st.tuples(st.sampled_from("MF"), st.integers(0, 120_000), st.integers(0, 10**9)), min_size=1
    ),
    separator=st.sampled_from(";\t|"),
    decimal=st.sampled_from(".,"),
    sign=st.sampled_from(["{}", "£{}", "{} kr", "EUR {}"]),
)
def test_any_book_survives_any_notation(read, rows, separator, decimal, sign):
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    lines = [
        (sex, f"{age / 1000}".translate(marks), sign.format(f"{cents / 100:,.2f}".translate(marks)))
        for sex, age, cents in rows
    ]
    book = read("\n".join(map(separator.join, [("sex", "age", "pension"), *lines])))
    np.testing.assert_allclose(np.c_[book.age * 1000, book.pension * 100], [row[1:] for row in rows])


@settings(max_examples=60, deadline=None)
@given(st.lists(st.lists(st.sampled_from(["M", "65", ""]) | st.text(max_size=5), min_size=5, max_size=5)))
def test_any_cells_give_a_sound_book_or_a_message(rows):
    frame = pd.DataFrame(rows, columns=["sex", "age", "pension", "increase", "spouse dob"])
    with suppress(InputError):
        book = read_book(frame, DATE)
        assert np.isfinite([*book.age, *book.pension, *book.increase]).all()
        assert book.size == sum(any(cell.strip() for cell in row) for row in rows) or book.doubts

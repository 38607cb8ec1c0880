"""Whatever could change a book's value is used, warned of or refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError
from stackmort.reading.members.member_file import read_book
from stackmort.reading.options import split_notes
from tests.data.people_files import clean_book, follow_advice, harmless_columns

DATE = datetime.date(2025, 1, 1)
QUICK = settings(max_examples=40, derandomize=True, deadline=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("members") / "members.csv"

    def read_text(text, columns=None, **options):
        path.write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return read_book(path, DATE, columns=columns, **options)

    return read_text


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Pension/month", 12),
        ("Pension (£000)", 1000),
        ("Monatsrente in TEUR", 12_000),
        ("Weekly pension", 52),
        ("Pensión trimestral", 4),
        ("Half-yearly annuity", 2),
        ("Pension (pence)", 0.01),
        ("Pension|,,per month", 12),
    ],
)
def test_a_headings_unit_is_honoured_whether_or_not_the_column_is_named(read, heading, factor):
    for columns in (None, {"pension": "column C"}):
        book = read(f"sex,age,{heading}|M,70,300", columns)
        assert (book.pension.tolist(), book.doubts) == ([300 * factor], ())


MAN_AND_WOMAN = {"sex": ["male", "female"]}


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("Sexo,Edad,Pensión|V,70,1|M,70,1", MAN_AND_WOMAN),
        ("Geslacht,Leeftijd,Pensioen|M,70,1|V,70,1", MAN_AND_WOMAN),
        ("Sex code,age,pension|M,70,1|F,70,1", MAN_AND_WOMAN),
        ("sex,age,pension,NRD|M,52,1,2035-01-01|M,70,1,2020-05-01", {"deferral": [10, 0]}),
        ("sex,age,pension,Retirement,NRA|M,40,1,13/01/50,60|M,50,1,,60", {"deferral": [25 + 12 / 366, 10]}),
        ("sex,age,pension,Number of members|M,70,100,2|F,71,200,1", {"pension": [100, 100, 200]}),
        ("sex,age,pension,Count|M,70,100,1.5|F,71,200,0", {"pension": [75, 75], "lines": [2, 2]}),
        (
            "sex,age,pension,spouse share,spouse age,% married|M,70,8,.5,66,80|M,70,8,.5,,0",
            {"married": [0.8], "spouse_pension": [4]},
        ),
        *(
            (f"sex,age,pension,spouse share,spouse age,{heading}|M,70,8,.5,66,{cell}", {"married": chance})
            for heading, cell, chance in [
                ("Proportion married", "0.85", [0.85]),
                ("Proportion married", "85", [0.85]),
                ("Prop. married", "1%", [0.01]),
                ("Proportion with spouse", "85%", [0.85]),
                ("Married", "Y", [1]),
                ("Married", "single", []),
            ]
        ),
        (
            "sex,age,pension,spouse_age,spouse_pension|M,70,900,66,600|M,70,80,66,40|M,70,8,,0|M,9,800,9,400",
            {"spouse_pension": [600, 40, 400]},
        ),
        ("sex,age,pension,Spouse age,Widow's pension|M,70,£900,66,£450", {"spouse_pension": [450]}),
        ("sex,Age last birthday,pension|M,70,1", {"age": [70.5]}),
        ("sex,Year of birth,pension|M,1950,1", {"age": [74 + 183 / 365]}),
        ("sex,age,pension,increase,Revaluation|M,50,1,3%,2%|M,50,1,3%,", {"revaluation": [0.02, 0.03]}),
        (
            "Member,,,Spouse,|Sex,Age,Pension,Age,Share|M,70,10,65,50%",
            {"age": [70, 65], "spouse_pension": [5]},
        ),
        ("Sex,Date of,Annual|,birth,pension|M,1950-01-01,1", {"age": [75]}),
        ("Sex,Age,Pension,,Sex,Age,Pension|M,70,1,,F,60,2|M,71,3,,,,", {"pension": [1, 3, 2]}),
        ("sex,age,pension|M,70,1|sex,age,pension|F,70,2", {"pension": [1, 2]}),
    ],
)
def test_what_the_file_says_is_honoured_without_a_warning(read, text, facts):
    book = read(text)
    assert {name: getattr(book, name).tolist() for name in facts} == {
        name: pytest.approx(values) for name, values in facts.items()
    }
    assert not book.doubts


@pytest.mark.parametrize(
    ("text", "message", "options", "facts"),
    [
        (
            "Monthly pensions|sex,age,pension|M,70,5",
            "--pension-unit 12",
            {"pension_unit": 12},
            {"pension": [60]},
        ),
        (
            "sex,age,pension|M,70,5|All in £000",
            "--pension-unit 1000",
            {"pension_unit": 1000},
            {"pension": [5000]},
        ),
        ("sex,age,pension|V,70,1|M,70,1", "--male CODE", {"male": "V"}, MAN_AND_WOMAN),
        ("sex,age,pension|0,70,1|1,70,1", "--male CODE", {"male": 0}, MAN_AND_WOMAN),
        ("Nem,age,pension|F,70,1|N,70,1", "--male CODE", {"male": "F"}, MAN_AND_WOMAN),
        ("Sexo,Edad,Pensión|M,70,1", "--male CODE", {"male": "V"}, {"sex": ["female"]}),
        ("age,pension|70,1", "all male", {"columns": {"sex": "all male"}}, {"sex": ["male"]}),
        ("sex,age,pension|,70,1", "all male", {"columns": {"sex": "all male"}}, {"sex": ["male"]}),
        (
            "sex,age,pension,Z|M,70,5,Monthly|F,70,5,Annual",
            "period=Z",
            {"columns": {"period": "Z"}},
            {"pension": [60, 5]},
        ),
        (
            "sex,age,pension,Freq|M,70,5,12|F,70,5,4",
            "ignore=Freq",
            {"columns": {"ignore": "Freq"}},
            {"pension": [5, 5]},
        ),
        (
            "sex,age,pension,Z|M,70,5,EUR|F,70,9,JPY",
            "--where Z=EUR",
            {"where": {"Z": "eur"}},
            {"pension": [5]},
        ),
        ("sex,age,pension,NRA|M,52,1,#N/A|M,52,2,62", "'#N/A'", {"drop_invalid": True}, {"deferral": [10]}),
        ("sex,age,pension,NRD|M,52,1,#REF!|M,52,2,", "'#REF!'", {"drop_invalid": True}, {"pension": [2]}),
        (
            "sex,age,pension,increase|M,70,1,3",
            "increase_percent=",
            {"columns": {"increase_percent": "increase"}},
            {"increase": [0.03]},
        ),
        (
            "sex,age,pension,Spouse pension,Spouse age|M,70,90,30,60",
            "spouse_pension=",
            {"columns": {"spouse_pension": "Spouse pension"}},
            {"spouse_pension": [30]},
        ),
        (
            "sex,age,pension,Spouse pension,Spouse age|M,70,900,50,60|M,70,900,50,60|M,70,900,500,60",
            "spouse_pension=",
            {"columns": {"spouse_pension": "Spouse pension"}},
            {"spouse_pension": [50, 50, 500]},
        ),
        (
            "sex,age,pension,Spouse share,Spouse age|M,70,900,150,60",
            "over 100%",
            {"columns": {"spouse_pension": "Spouse share"}},
            {"spouse_pension": [150]},
        ),
        (
            "sex,age,pension,pension|M,70,1,3",
            "their sum",
            {"columns": {"pension": ["column C", "column D"]}},
            {"pension": [4]},
        ),
        ("sex,age,pension|M,70,1||age,pension,sex|50,3,F", "--cells", {"cells": "A4:C5"}, {"age": [50]}),
        (
            "M,70,1|F,71,2",
            "'column C'",
            {"columns": {"sex": "column A", "age": "column B", "pension": "column C"}},
            {"age": [70, 71]},
        ),
    ],
)
def test_a_doubt_stops_the_run_and_an_option_settles_it(read, text, message, options, facts):
    with pytest.raises(InputError, match=message):
        read(text)
    book = read(text, **options)
    assert {name: getattr(book, name).tolist() for name in facts} == facts


def test_pointing_at_the_table_does_not_hide_the_unit_in_its_title(read):
    with pytest.raises(InputError, match="--pension-unit 12"):
        read("Monthly pensions|sex,age,pension|M,70,5", cells="A2:C3")


def test_a_spouse_aged_0_is_a_placeholder(read):
    with pytest.raises(InputError, match=r"line 2.*placeholder"):
        read("sex,age,pension,spouse share,spouse age|M,70,1,50%,0")
    assert read("sex,age,pension,spouse share,spouse age|M,70,1,0,0").age.tolist() == [70]


@pytest.mark.parametrize(
    ("text", "doubt", "size"),
    [
        ("Member ID,sex,age,pension|1,M,70,1|1,M,71,1|1,F,60,2", "in 2 of the rows", 3),
        ("Qz,sex,age,pension|A101,M,70,1|A102,F,60,2|A101,M,70,1", "in 1 of the rows", 3),
        ("sex,age,pension,Proportion married|M,70,1,0.8|M,71,1,0.8", "'Proportion married'", 2),
        ("sex,age,pension|total,70,1|total,72,2|Total,71,3", "line 4", 2),
        ("sex,age,pension|M,70,1|Subtotal,,1|F,70,2", "line 3", 2),
        ("sex,age,pension|M,70,1|M,70,2|F,70,4|F,70,7", "sum of the others", 4),
    ],
)
def test_repeated_members_and_totals_are_warned_of(read, text, doubt, size):
    book = read(text)
    assert book.size == size
    assert doubt in book.doubts[0]


def test_all_the_bad_rows_are_named_at_once(read):
    with pytest.raises(InputError) as refusal:
        read("sex,age,pension|" + "M,70,1|F,70,-1|M,old,1|?,70,1|" * 20)
    lines = {
        int(word) for word in str(refusal.value).replace(",", " ").replace(":", " ").split() if word.isdigit()
    }
    assert lines == {line for line in range(3, 82) if line % 4 != 2}


def test_the_receipt_adds_up(read):
    rows = "M,70,10,a|M,70,20,b|F,70,30,a|F,70,40,a|F,70,5,c|M,old,1,a|Total,,106,"
    book = read(f"sex,age,Monthly pension,Z|{rows}", where={"Z": ["a", "b"]}, drop_invalid=True)
    assert dict(split_notes(book.notes)[0]) == {
        "Rows in members.csv": "7",
        "Rows left out as headings, totals or notes": "1",
        "Rows left out by their 'Z'": "1",
        "Sum of 'Monthly pension'": "101",
        "Rows left out because 'age' is not a number": "1",
        "Rows used": "4",
        "Members": "4",
        "A year's pensions of men": "360",
        "A year's pensions of women": "840",
    }


@QUICK
@given(st.integers(2, 60), st.integers(0, 10**6), st.booleans())
def test_names_addresses_and_identifiers_raise_no_warning(read, size, seed, as_text):
    frame = clean_book(size, seed).assign(**harmless_columns(size, seed), Wolb="Our scheme")
    book = (
        read(frame.to_csv(index=False))
        if as_text
        else read_book(frame.sample(frac=1, random_state=0).sort_values("Vrat"), DATE)
    )
    assert (book.pension.tolist(), book.doubts) == (frame["pension"].tolist(), ())


MEANINGFUL = {
    "dates": lambda rng, size: (
        np.datetime64("2026-01-01") + rng.integers(0, 5000, size).astype("m8[D]")
    ).astype(str),
    "a few dates": lambda rng, size: np.where(np.arange(size) % 4 == 1, "13/05/2023", ""),
    "serial dates": lambda rng, size: rng.integers(46_000, 52_000, size),
    "years": lambda rng, size: rng.integers(2026, 2050, size),
    "counts": lambda rng, size: rng.integers(2, 500, size),
    "ages": lambda rng, size: np.resize([60, 65], size),
    "rates": lambda rng, size: rng.integers(1, 50, size) / 1000,
    "one rate": lambda rng, size: ["3%"] * size,
    "money": lambda rng, size: rng.integers(10**4, 10**6, size) / 100,
    "flags": lambda rng, size: np.resize(["J", "N", "N"], size),
    "many codes": lambda rng, size: np.resize([f"SEC{letter}" for letter in "ABCDEFGHIJKLMNOP"], size),
    "words": lambda rng, size: np.resize(["Kuussa", "Vuodessa"], size),
    "currencies": lambda rng, size: np.resize(["EUR", "THB"], size),
}


@QUICK
@given(
    st.sampled_from(list(MEANINGFUL)),
    st.text("bgjqvwxz", min_size=4, max_size=8),
    st.integers(6, 80),
    st.integers(0, 3),
)
def test_a_meaningful_column_under_an_unknown_name_is_never_passed_over_in_silence(
    read, kind, name, size, place
):
    frame = clean_book(size, size)
    frame.insert(place, name, MEANINGFUL[kind](np.random.default_rng(size), size))
    assert f"--column ignore={name}" in read(text := frame.to_csv(index=False)).doubts[0]
    assert not read(text, {"ignore": name}).doubts


@QUICK
@given(
    st.text("bgjqvwxz", min_size=4, max_size=8),
    st.sampled_from(["unit", "note", "total", "means"]),
    st.integers(3, 30),
)
def test_a_unit_or_a_footer_in_unknown_words_is_never_passed_over_in_silence(read, word, kind, size):
    frame = clean_book(size, size)
    text, total = frame.to_csv(index=False), frame["pension"].sum()
    text = {
        "unit": text.replace("pension", f"pension ({word})"),
        "note": text + f"{word} {word} {word}",
        "total": text + f"{word},,{total}",
        "means": text + f"M,{frame['age'].mean():.1f},{total}",
    }[kind]
    try:
        doubts = read(text, {"pension": "pension"}).doubts
    except InputError as error:
        doubts = [str(error)]
    assert any(word in doubt or f"line {size + 2}" in doubt or "sum of" in doubt for doubt in doubts)


@QUICK
@given(
    st.sampled_from(
        [("", 1), ("Monthly pensions", 12), ("Amounts in thousands", 1000), ("Our scheme, 2024", 1)]
    ),
    st.sampled_from([("M", "F"), ("V", "M"), ("1", "0"), ("E", "K"), ("Mann", "Frau")]),
    st.sampled_from([{}, {"sex": "Qa"}, {"age": "Qb"}, {"pension": "Qc"}]),
    st.permutations(["sex", "age", "pension"]),
    st.sampled_from(",;\t"),
)
def test_following_the_advice_ends_in_the_right_book(read, title, codes, renamed, order, separator):
    clean = clean_book(6, 0)
    frame = clean.assign(sex=clean["sex"].map(dict(zip("MF", codes, strict=True))))[order].rename(
        columns=renamed
    )
    text = f"{title[0]}|{frame.to_csv(index=False, sep=separator)}"
    book = follow_advice(lambda **options: read(text, **options), {"male": codes[0], **renamed})
    expected = clean.assign(sex=np.resize(["male", "female"], 6), pension=clean["pension"] * title[1])
    found = pd.DataFrame({"sex": book.sex, "age": book.age, "pension": book.pension})
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("p.m.", 12),
        ("Bruttomonatsrente", 12),
        ("in T€", 1e3),
        ("KUSD", 1e3),
        ("MSEK", 1e6),
        ("in 100 EUR", 100),
    ],
)
def test_an_abbreviated_unit_in_a_title_is_asked_about(read, unit, factor):
    with pytest.raises(InputError, match=f"--pension-unit {factor:.0f} "):
        read(f"Pensions {unit}|sex,age,pension|M,70,5")


@pytest.mark.parametrize(
    "title", ["Pensijos per mėnesį", "Μηνιαίες συντάξεις", "Pensions in lakhs", "每月年金"]
)
def test_a_title_in_an_unknown_language_may_be_a_unit(read, title):
    text = f"{title}|sex,age,pension|M,70,5"
    assert "--pension-unit" in read(text).doubts[0]
    book = read(text, pension_unit=12)
    assert (book.pension.tolist(), book.doubts) == ([60], ())


@pytest.mark.parametrize("title", ["Acme Pensions", "Extract run at 3:15 p.m.", "Bestand zum 31.12.2024"])
def test_an_ordinary_title_raises_no_warning(read, title):
    assert not read(f"{title}|sex,age,pension|M,70,5").doubts


@pytest.mark.parametrize(
    ("cell", "matters"),
    [
        *((cell, True) for cell in ("12", "0.03", "Tod", "M", "kuus", "2099-01-01")),
        *((cell, False) for cell in ("1", "EUR", "Acme", "2020-12-31")),
    ],
)
def test_a_column_that_never_changes_is_judged_by_its_value(read, cell, matters):
    assert bool(read(f"sex,age,pension,Qz|M,70,5,{cell}|F,71,6,{cell}").doubts) == matters


def test_a_row_with_only_a_sex_is_a_member_whose_figures_are_missing(read):
    with pytest.raises(InputError, match="line 3: 'age'"):
        read("sex,age,pension|M,70,1|M,tbc,tbc|F,71,2")


def test_a_word_of_an_address_does_not_hide_a_column_of_ages(read):
    assert "State pension age" in read("sex,age,pension,State pension age|M,50,5,67|F,61,6,66").doubts[0]


def test_a_total_in_the_first_row_is_warned_of(read):
    assert "first pension is the sum" in read("sex,age,pension|M,70,7|M,70,1|M,70,2|F,70,4").doubts[0]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("cell", ["+49 30 24952{}", "SW1 {}AB"])
def test_spaces_in_telephone_numbers_and_postcodes_do_not_split_the_rows(read, separator, cell):
    frame = clean_book(9, 0).assign(Id=range(9), Qz=[cell.format(row) for row in range(9)])
    book = read(frame.to_csv(index=False, sep=separator))
    assert (book.pension.tolist(), book.doubts) == (frame["pension"].tolist(), ())


@pytest.mark.parametrize(("separator", "mark"), [(" ", '"'), (",", '"'), ("\t", "")])
def test_the_row_names_that_r_writes_without_a_heading_shift_no_column(read, separator, mark):
    text = "'sex' 'age' 'pension'|'1' 'M' 66 120|'2' 'F' 71 80"
    book = read(text.replace(" ", separator).replace("'", mark))
    assert (book.age.tolist(), book.pension.tolist(), list(book.doubts)) == ([66, 71], [120, 80], [])


def test_rows_that_end_with_a_separator_have_no_row_names(read):
    book = read('"age","pension","sex"|"66",120,"M",|"71",80,"F",')
    assert (book.age.tolist(), book.pension.tolist()) == ([66, 71], [120, 80])


def test_numbered_members_with_a_cell_too_many_are_not_taken_for_rs_row_names(read):
    with pytest.raises(InputError, match="more cells than the header"):
        read("id,age,pension|1,66,70,5|2,71,80,6", columns={"sex": "all male"})

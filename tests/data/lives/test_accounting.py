"""Whatever could change a table from lives is used, warned of or refused."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort import InputError, StackmortWarning
from stackmort.reading.options import split_notes
from tests.data.lives.test_tabulate import assert_same, cells
from tests.data.people_files import clean_lives, follow_advice, harmless_columns

pytestmark = pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
QUICK = settings(max_examples=15, derandomize=True, deadline=None)
LIVES = clean_lives(30, 0)
DIED = LIVES["status"] == "died"
TABLE = sm.tabulate(LIVES)
DATED = LIVES.drop(columns=["exit", "status"]).assign(dod=LIVES["exit"].where(DIED))


def later(dates, days):
    return (pd.to_datetime(dates) + pd.Timedelta(days=days)).dt.strftime("%Y-%m-%d")


def test_a_death_after_the_exit_is_warned_of_with_both_counts_and_an_option_for_each_meaning():
    late = DIED & (LIVES.index < 9)
    lives = DATED.assign(exit=LIVES["exit"].where(~late, later(LIVES["exit"], -1)))
    with pytest.warns(
        StackmortWarning, match="14 of the 20 deaths.*--late-deaths count.*--late-deaths ignore"
    ):
        sm.tabulate(lives)
    assert_same(sm.tabulate(lives, late_deaths="count"), TABLE)
    assert sm.tabulate(lives, late_deaths="ignore").deaths.sum() == 14
    assert sm.tabulate(lives.assign(status=LIVES["status"].where(~late, "transferred"))).deaths.sum() == 14


def test_each_way_to_leave_can_have_its_own_column():
    first, exits = LIVES.index < 15, LIVES["exit"].where(~DIED)
    assert_same(
        sm.tabulate(
            DATED.assign(**{"Transfer out date": exits.where(first), "Lapse date": exits.where(~first)})
        ),
        TABLE,
    )
    lives = DATED.assign(exit=exits.where(first), Qz=exits.where(~first))
    with pytest.warns(StackmortWarning, match="taken of 'Qz'.*such as exit"):
        sm.tabulate(lives)
    assert_same(sm.tabulate(lives, columns={"exit": "Qz"}), TABLE)


def test_one_late_date_does_not_set_the_end_of_the_study():
    lives = pd.concat([clean_lives(200, 1), LIVES.assign(exit="", status="active")], ignore_index=True)
    sm.tabulate(lives)
    lives.loc[0, "exit"] = "2013-12-15"
    with pytest.raises(InputError, match=r"2013-12-15.*--study-end"):
        sm.tabulate(lives)
    assert sm.tabulate(lives, end=2011).years[-1] == 2011


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exit": "", "status": "transferred"}, "the life left, but the date is blank"),
        ({"exit": "#N/A", "status": "active"}, "'#N/A', which is not a date"),
        ({"status": "#VALUE!"}, "spreadsheet's error"),
    ],
)
def test_a_gap_is_not_taken_to_mean_still_there(change, message):
    lives = LIVES.copy()
    lives.loc[[4, 9], list(change)] = list(change.values())
    with pytest.raises(InputError, match=f"row 5.*{message}.*row 10"):
        sm.tabulate(lives)


def test_unknown_labels_on_lives_that_seem_to_be_still_there_are_warned_of():
    lives = DATED.assign(status=np.where(DIED, "Morto", np.resize(["Attivo", "Trasferito"], len(LIVES))))
    with pytest.warns(StackmortWarning, match="--status Trasferito=alive"):
        sm.tabulate(lives)


def test_lives_are_not_guessed_at_under_unknown_headings_or_from_a_current_age():
    with pytest.raises(InputError, match="birth, entry, exit and status of each life"):
        sm.read(LIVES.set_axis(["Qa", "Qb", "Qc", "Qd", "Qe"], axis=1))
    with pytest.raises(InputError, match="no column for the date of birth"):
        sm.read(LIVES.drop(columns="birth").assign(**{"Current age": 70}))


def test_a_row_with_a_count_is_that_many_rows():
    counts = np.arange(len(LIVES)) % 4
    assert_same(
        sm.tabulate(LIVES.assign(**{"Number of lives": counts})),
        sm.tabulate(LIVES.loc[LIVES.index.repeat(counts)]),
    )


def test_codes_for_the_sexes_are_settled_by_the_language_or_asked_about():
    lives, men = LIVES.assign(sex=np.resize(["V", "M"], len(LIVES))), sm.tabulate(LIVES[::2], end=2012)
    with pytest.raises(InputError, match="--male CODE"):
        sm.tabulate(lives, sex="male")
    assert_same(sm.tabulate(lives, sex="male", male="V"), men)
    assert_same(sm.tabulate(lives.rename(columns={"sex": "Sexo"}), sex="male"), men)
    assert_same(sm.tabulate(lives.rename(columns={"sex": "Geslacht"}), sex="female"), men)


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ({"issue_date": "2015-03-01", "age": 65, "term_date": "2017-09-01"}, {}),
        ({"dob": "1950-03-01", "Age at entry": 65, "Age at exit": 67.504}, {}),
        ({"dob": 1950.162, "entry": 2015.162, "exit": 2017.667}, {}),
        ({"entry": "2015-03-01", "Entry age": 65, "t": 915}, {"days": "t"}),
    ],
)
def test_ages_durations_and_decimal_years_stand_for_dates(row, columns):
    data = sm.read(pd.DataFrame([row | {"status": "Death"}]), columns=columns)
    assert cells(data.deaths) == {(67, 2017): 1}
    assert data.exposure.sum() == pytest.approx(915 / 365.25, abs=0.005)


def test_numbers_are_days_from_the_workbooks_own_start_and_a_bare_year_is_not_one(tmp_path):
    import openpyxl

    book, start = openpyxl.Workbook(), datetime.date(1904, 1, 1)
    book.epoch = datetime.datetime(1904, 1, 1)
    book.active.append(list(LIVES))
    for row in LIVES.to_numpy():
        book.active.append([*((datetime.date.fromisoformat(day) - start).days for day in row[:3]), *row[3:]])
    book.save(path := tmp_path / "lives.xlsx")
    assert_same(sm.tabulate(path), TABLE)
    book.active["A3"] = 1938
    book.save(path)
    with pytest.raises(InputError, match="row 3: 'birth' is '1938', which is not a date"):
        sm.tabulate(path)


def test_the_receipt_gives_a_reason_for_every_death_that_is_not_counted():
    lives = LIVES.assign(sex=np.resize(["M", "F"], len(LIVES)))
    data = sm.tabulate(lives, sex="male", end=2009, year=2009)
    lines, men = dict(split_notes(data.notes)[0]), DIED & (lives["sex"] == "M")
    assert lines["Deaths in those rows"] == str(DIED.sum())
    assert lines["Deaths counted"] == str((men & lives["exit"].between("2009", "2010")).sum())
    reasons = [int(total) for what, total in lines.items() if what.startswith("Deaths left out")]
    assert (len(reasons), sum(reasons) + int(lines["Deaths counted"])) == (3, DIED.sum())


def test_the_columns_of_a_large_file_are_judged_too(tmp_path):
    lives = clean_lives(1500, 2).assign(**harmless_columns(1500, 2), Qz=np.resize(["a", "b"], 1500))
    pd.concat([lives, lives[:3]]).to_csv(path := tmp_path / "lives.csv", index=False)
    with pytest.warns(StackmortWarning) as caught:
        sm.tabulate(path, check=False)
    *repeats, codes = (str(one.message) for one in caught if one.category is StackmortWarning)
    assert all("in 3 of the rows" in text for text in repeats)
    assert (len(repeats), "taken of 'Qz'." in codes) == (3, True)


@QUICK
@given(st.integers(8, 40), st.integers(0, 10**6))
def test_names_addresses_identifiers_and_pensions_raise_no_warning(size, seed):
    lives = clean_lives(size, size)
    extra = harmless_columns(size, seed) | {
        "Pension": np.arange(size) * 100,
        "Age": np.resize([70, 80], size),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nobody died")
        assert_same(sm.tabulate(lives.assign(**extra)), sm.tabulate(lives))


@QUICK
@given(
    st.sampled_from(["exit", "serial", "count", "status"]),
    st.text("bgjqvwxz", min_size=4, max_size=8),
    st.integers(2, 7),
)
def test_a_meaningful_column_under_an_unknown_name_is_never_passed_over_in_silence(kind, name, every):
    some = LIVES.index % every == 0
    values = {
        "exit": later(LIVES["entry"], 1).where(some),
        "serial": pd.Series(40_001 + LIVES.index * 7).where(some),
        "count": 1 + some * every,
        "status": np.where(some, "Siirto", "Voimassa"),
    }[kind]
    with pytest.warns(StackmortWarning, match=f"--column ignore={name}"):
        sm.tabulate(LIVES.assign(**{name: values}))
    assert_same(sm.tabulate(LIVES.assign(**{name: values}), columns={"ignore": [name]}), TABLE)


@QUICK
@given(
    st.sets(st.sampled_from(["birth", "entry", "exit", "status"]), max_size=2),
    st.sampled_from([("M", "F"), ("V", "M"), ("2", "1")]),
    st.sampled_from(["", "Our lives\n\n"]),
    st.sampled_from(["", "Source: our own records"]),
)
def test_following_the_advice_ends_in_the_right_table(tmp_path_factory, unknown, codes, title, footer):
    renamed = {role: f"Qz{role[::-1]}" for role in unknown}
    lives = LIVES.assign(sex=np.resize(codes, len(LIVES))).rename(columns=renamed)
    (path := tmp_path_factory.getbasetemp() / "advised.csv").write_text(
        title + lives.to_csv(index=False) + footer
    )
    data = follow_advice(
        lambda **options: sm.tabulate(path, sex="male", **options), {"male": codes[0], **renamed}
    )
    assert_same(data, sm.tabulate(LIVES[::2]))


@pytest.mark.parametrize("counts", [5, 2500 + LIVES.index**3 % 9001 * 7])
def test_large_or_equal_counts_under_an_unknown_name_are_warned_of(counts):
    with pytest.warns(StackmortWarning, match="taken of 'Kpl'"):
        sm.tabulate(LIVES.assign(Kpl=counts))


def test_a_footnote_under_the_lives_is_warned_of(save):
    with pytest.warns(StackmortWarning, match="Check that it does not bear on the other rows"):
        sm.tabulate(save(LIVES.to_csv(index=False) + "Jokainen rivi on 10 henkeä"))

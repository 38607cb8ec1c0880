"""Tables from files of lives, against a count of every day."""

import calendar
import datetime as dt
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError, StackmortWarning, read, tabulate

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
DAY, DATES = dt.timedelta(1), ["birth", "entry", "exit"]


def age_on(birth, day):
    return day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day))


def count_by_day(lives, start=dt.date.min, end=dt.date.max):
    deaths, days = Counter(), Counter()
    for birth, day, exit, status in lives[[*DATES, "status"]].itertuples(index=False):
        while day != exit and day <= end:
            days[age_on(birth, day), day.year] += day >= start
            day += DAY
        if status == "died" and start <= exit <= end:
            deaths[age_on(birth, exit), exit.year] += 1
    return deaths, {
        cell: (days[cell] or deaths[cell]) / (365 + calendar.isleap(cell[1])) for cell in +days | deaths
    }


def cells(table):
    series = table.to_series()
    return series[series > 0].to_dict()


def assert_same(first, second):
    assert cells(first.deaths) == cells(second.deaths)
    assert cells(first.exposure) == pytest.approx(cells(second.exposure), rel=1e-12)


def random_lives(count=60, seed=0):
    rng = np.random.default_rng(seed)
    birth = np.datetime64("1925-01-01") + rng.integers(0, 11_000, count).astype("m8[D]")
    entry = np.datetime64("1998-01-01") + rng.integers(0, 1500, count).astype("m8[D]")
    dates = {"birth": birth, "entry": entry, "exit": entry + rng.integers(0, 1500, count).astype("m8[D]")}
    lives = pd.DataFrame({name: days.tolist() for name, days in dates.items()})
    return lives.assign(sex=rng.choice(["M", "F"], count), status=rng.choice(["died", "left"], count))


LIVES = random_lives()
MEN = tabulate(LIVES, sex="male")
awkward = st.sampled_from([(1, 1), (2, 28), (2, 29), (3, 1), (12, 31)])


def days_in(first, last):
    special = st.tuples(st.integers(first, last), awkward).filter(
        lambda d: d[1] != (2, 29) or calendar.isleap(d[0])
    )
    return st.dates(dt.date(first, 1, 1), dt.date(last, 12, 31)) | special.map(lambda d: dt.date(d[0], *d[1]))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            days_in(1940, 1948) | days_in(1999, 2000),
            days_in(1999, 2002),
            days_in(1999, 2004),
            st.integers(0, 2),
        ),
        max_size=6,
    ),
    days_in(1998, 2000),
    days_in(2001, 2005),
)
def test_the_table_agrees_with_a_count_of_every_day(rows, start, end):
    rows = [(*sorted(row[:3]), row[3]) for row in rows] + [(dt.date(1944, 2, 29), start, end, 0)]
    lives = pd.DataFrame(
        [
            (birth, entry, exit if kind < 2 else None, ["died", "left", ""][kind])
            for birth, entry, exit, kind in rows
        ],
        columns=[*DATES, "status"],
    )
    data, (deaths, exposure) = tabulate(lives, start=start, end=end), count_by_day(lives, start, end)
    assert cells(data.deaths) == deaths
    assert cells(data.exposure) == pytest.approx(exposure, rel=1e-12)


def test_each_sex_is_counted_alone_and_gets_the_same_years():
    lives = LIVES.copy()
    lives.loc[lives["sex"].eq("F").idxmax(), "exit"] = dt.date(2010, 6, 1)
    men, women, both = (tabulate(lives, sex=sex) for sex in ("male", "female", None))
    assert cells(men.exposure) == pytest.approx(count_by_day(lives[lives["sex"] == "M"])[1])
    assert men.years.tolist() == women.years.tolist() == list(range(1998, 2011))
    assert (men.sex, both.sex) == ("male", "total")
    assert both.deaths.sum() == men.deaths.sum() + women.deaths.sum() == lives["status"].eq("died").sum()


def spelled(spell, lives=LIVES):
    return lives.assign(**{name: lives[name].map(spell) for name in DATES})


def serial(day):
    return (day - dt.date(1899, 12, 30)).days


SPELLINGS = [
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y%m%d",
    "%d%m%Y",
    "%d/%m/%y",
    "%d-%b-%y",
    "%d%b%Y",
]
SPELLINGS += ["%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT13:45:00Z", "%m/%d/%Y 12:00:00 AM", "%Y年%m月%d日"]


@pytest.mark.parametrize("spelling", [*SPELLINGS, serial, lambda day: serial(day) + 0.75])
def test_every_spelling_of_dates_gives_the_same_table(spelling, tmp_path):
    lives = spelled(spelling if callable(spelling) else lambda day: day.strftime(spelling))
    lives.to_csv(tmp_path / "lives.csv", sep=";", index=False)
    assert_same(tabulate(tmp_path / "lives.csv", sex="male"), MEN)


def test_dates_that_read_the_same_both_ways_are_not_taken_for_swapped_ones():
    lives = random_lives(1000)
    assert_same(tabulate(spelled(lambda day: f"{day:%d/%m/%Y}", lives)), tabulate(lives))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "csv.gz"])
def test_other_formats_give_the_same_table_and_are_recognised(suffix, tmp_path):
    write = {"xlsx": LIVES.to_excel, "parquet": LIVES.to_parquet, "csv.gz": LIVES.to_csv}[suffix]
    write(path := tmp_path / f"lives.{suffix}", index=False)
    assert_same(tabulate(path, sex="male"), MEN)
    assert_same(read(path, sex="male"), MEN)


def test_files_that_a_wildcard_matches_are_counted_together(tmp_path):
    for status, lives in LIVES.groupby("status"):
        lives.to_csv(tmp_path / f"lives-{status}.csv", index=False)
    assert_same(tabulate(tmp_path / "lives-*.csv", sex="male"), MEN)


def test_a_table_of_births_and_deaths_is_not_taken_for_lives():
    assert_same(read(spelled(pd.Timestamp), sex="male"), MEN)
    counts = pd.DataFrame({"year": [2010, 2011], "age": 60, "death": [10, 12], "exposure": 1000})
    assert read(counts).deaths.sum() == 22
    with pytest.raises(InputError) as refusal:
        read(pd.DataFrame({"birth": [1950, 1951], "age": 60, "death": [10, 12]}))
    assert "entry" not in str(refusal.value)


def test_an_offices_export_with_a_status_is_not_taken_for_lives():
    export = pd.DataFrame({"REF_DATE": "last year", "Age": [60, 61], "Sex": "M", "STATUS": "E", "VALUE": 5})
    with pytest.raises(InputError) as refusal:
        read(export)
    assert "entry" not in str(refusal.value)


def test_an_unknown_option_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'rate_by'"):
        tabulate(LIVES, rateby="none")


@pytest.mark.parametrize("year", [1900, 1936, 1937, 2000])
def test_a_birth_is_refused_if_and_only_if_the_calendar_lacks_that_day(year):
    days = [(month, day) for month in range(1, 14) for day in (0, 28, 29, 30, 31, 32)]
    real = sum(month < 13 and 0 < day <= calendar.monthrange(year, month)[1] for month, day in days)
    births = [f"{day}/{month}/{year}" for month, day in days]
    lives = pd.DataFrame({"birth": births, "entry": "2001-01-01", "exit": "2002-01-01", "status": "died"})
    assert tabulate(lives, drop_invalid=True, check=False).deaths.sum() == real


def test_a_large_file_is_read_alike_by_the_quick_way_and_names_the_right_line(tmp_path):
    lives = random_lives(2500).assign(name='Smith, "J"')
    lines = ["Members at the last valuation", *lives.to_csv(index=False).splitlines()]
    lines.insert(2000, "")
    (path := tmp_path / "lives.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    assert_same(read(path), tabulate(lives))
    lines[2200] = re.sub("died|left", "gone", lines[2200])
    for footer in ([], ["Source: our records"]):  # a footer sends it the general way
        path.write_text("\n".join(lines + footer))
        with pytest.raises(InputError, match="line 2201"):
            tabulate(path)


@pytest.mark.parametrize(
    "names",
    [
        ["DateOfBirth", "DateIn", "DateOut", "Gender", "Status"],
        ["DOB", "Date joined", "Date left (blank if none)", "Sex", "Reason for leaving"],
        ["birth_date", "start_date", "end_date", "sex", "exit_reason"],
        ["Geburtsdatum", "Eintrittsdatum", "Austrittsdatum", "Geschlecht", "Abgangsgrund"],
        ["Date de naissance", "Date d'entrée", "Date de sortie", "Sexe", "Motif de sortie"],
    ],
)
def test_usual_headings_are_known(names):
    assert_same(tabulate(LIVES.set_axis(names, axis=1), sex="male"), MEN)


DIED = LIVES["status"] == "died"
WITHOUT = LIVES.drop(columns="status")


@pytest.mark.parametrize(
    "lives",
    [
        WITHOUT.assign(dead=DIED.astype(int)),
        WITHOUT.assign(died=np.where(DIED, "Y", "")),
        WITHOUT.assign(alive=~DIED),
        WITHOUT.assign(status=np.where(DIED, "D", "W")),
        WITHOUT.assign(died=LIVES["exit"].where(DIED), exit=LIVES["exit"].where(~DIED)),
        # Those who died after leaving are not the scheme's deaths.
        WITHOUT.assign(date_of_death=LIVES["exit"].where(DIED, LIVES["exit"] + 400 * DAY)),
    ],
)
def test_other_ways_to_mark_a_death_give_the_same_table(lives):
    assert_same(tabulate(lives, sex="male"), MEN)


@pytest.mark.parametrize("blank", ["", "NULL", "9999-12-31", "31/12/2099", 2958465])
def test_a_life_with_no_exit_stays_to_the_latest_date(blank):
    last = LIVES["exit"].max()
    stays = ~DIED & (LIVES["exit"] < last)
    staying = LIVES.assign(status=LIVES["status"].where(~stays, "active"))
    data = tabulate(staying.assign(exit=LIVES["exit"].where(~stays, blank)))
    assert_same(data, tabulate(LIVES.assign(exit=LIVES["exit"].where(~stays, last))))
    assert any("--study-end" in note for note in data.notes)


def changed(**cells):
    lives = LIVES.astype(object)
    for name, value in cells.items():
        lives.loc[6, name] = value
    return lives


FIRSTS = LIVES.assign(**{name: LIVES[name].map(lambda day: day.replace(day=2)) for name in DATES})
BY_YEAR = LIVES.assign(birth=[day.year for day in LIVES["birth"]])
MID_YEAR = LIVES.assign(birth=[dt.date(year, 1, 1) + 182 * DAY for year in BY_YEAR["birth"]])
STATE = LIVES.rename(columns={"status": "State"})
SWAPPED = spelled(lambda day: f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%d/%m/%Y}")


@pytest.mark.parametrize(
    ("lives", "message", "options", "right"),
    [
        (spelled(lambda day: f"{day:%m/%d/%Y}", FIRSTS), "row .*order mdy", {"date_order": "mdy"}, FIRSTS),
        (changed(status="X"), "row 7.*--status X=death", {"status": {"X": "death"}}, changed(status="died")),
        (changed(status=""), "row 7.*blank", {"status": {"": "alive"}}, changed(status="left")),
        (changed(status="D"), "row 7.*--status D=alive", {"status": {"D": "alive"}}, changed(status="left")),
        (WITHOUT.assign(status=DIED + 1), "--status 1=alive", {"status": {1: "alive", 2: "death"}}, LIVES),
        (changed(exit="1990-01-01"), "row 7: the exit.*--drop-inv", {"drop_invalid": True}, LIVES.drop(6)),
        (changed(entry="1900-01-01"), "row 7: the entry is before", {"drop_invalid": True}, LIVES.drop(6)),
        (changed(birth="1801-01-01"), "row 7: the life would be over", {"drop_invalid": True}, LIVES.drop(6)),
        (changed(exit="", status="died"), "row 7: the life died", {"drop_invalid": True}, LIVES.drop(6)),
        (changed(birth="1931-02-29"), "row 7.*not a date", {"drop_invalid": True}, LIVES.drop(6)),
        (changed(sex="?"), "row 7: the sex", {"drop_invalid": True}, LIVES.drop(6)),
        (LIVES.assign(sex=LIVES["sex"].map({"M": 7, "F": 8})), "--male CODE", {"male": 7}, LIVES),
        (LIVES.assign(retired="2001-01-01"), "--column entry=entry", {"columns": {"entry": "entry"}}, LIVES),
        (LIVES.rename(columns={"entry": "t0"}), "--column entry=NAME", {"columns": {"entry": "t0"}}, LIVES),
        (BY_YEAR, "birth_year=NAME", {"columns": {"birth_year": "birth"}}, MID_YEAR),
        (STATE, "--column status=NAME", {"columns": {"status": "State"}}, LIVES),
        (LIVES.drop(columns="entry"), "--study-start", {"start": 1997}, LIVES.assign(entry="1997-01-01")),
    ],
)  # fmt: skip
def test_a_doubt_is_refused_and_the_option_that_it_names_settles_it(lives, message, options, right):
    with pytest.raises(InputError, match=message):
        tabulate(lives, sex="male")
    assert_same(tabulate(lives, sex="male", **options), tabulate(right, sex="male"))


@pytest.mark.parametrize(
    ("lives", "message"),
    [
        (changed(birth="13/01/1930", entry="01/13/1999"), "not all in one order"),
        (SWAPPED, "swapped their day and month"),
        (LIVES.head(0), "no lives"),
    ],
)
def test_dates_that_no_option_can_mend_are_refused(lives, message):
    with pytest.raises(InputError, match=message):
        tabulate(lives)


def test_years_in_which_deaths_were_not_recorded_are_left_out():
    lives = LIVES.assign(entry=dt.date(1980, 1, 1))
    assert 1998 <= tabulate(lives).years[0] <= 2001
    assert tabulate(lives, check=False).years[0] == 1980


def test_one_person_dying_twice_is_pointed_out():
    with pytest.warns(StackmortWarning, match=f"in {len(LIVES)} of the rows, 'Member ID' repeats"):
        tabulate(pd.concat([LIVES.rename_axis("Member ID").reset_index()] * 2))


def test_nothing_of_one_life_is_in_the_result():
    lives = changed(exit="1990-01-01").assign(id=[f"QQ{index}Z" for index in LIVES.index], name="Lovelace")
    lives.loc[~DIED & (lives.index > 30), "exit"] = ""
    text = str(tabulate(lives, drop_invalid=True).notes)
    assert "left out 1 of 60 rows" in text
    assert not re.search(r"QQ\d|Lovelace|\d{4}-\d\d-\d\d|row \d", text)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 4), st.text("0123456789-/.: TDec", max_size=12) | st.text(max_size=5)),
        max_size=3,
    ),
    st.booleans(),
)
def test_any_cell_gives_a_table_or_a_message(edits, drop):
    lives = LIVES.head(4).astype(object)
    for row, (column, text) in enumerate(edits):
        lives.iat[row, column] = text
    try:
        data = tabulate(lives, drop_invalid=drop)
    except InputError:
        return
    assert data.exposure.sum() > 0

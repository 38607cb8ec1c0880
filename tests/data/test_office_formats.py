"""PC-Axis, JSON-stat and OpenDocument: random tables come back as written, and damage gets a message."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError, read
from tests.data.sample import AGES, DEATHS, EXPOSURE, YEARS, assert_is_sample, long, noted, wide
from tests.data.writers import json_stat, ods, ods_cell, ods_rows, pc_axis

SIDES = {"age": AGES, "year": YEARS}
LIVED = long("male").drop(columns="deaths")
PX, JSON = (write("Deaths", SIDES, DEATHS["male"]) for write in (pc_axis, json_stat))
KEYED = pc_axis("Deaths", SIDES, DEATHS["male"], keys=True)
ROWS = ods_rows([long().columns, *long().to_numpy().tolist()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("offices")


@st.composite
def cubes(draw):
    """Counts by (contents, sex, age, year), and the same with the dimensions in any order."""
    ages, years = range(60, 60 + draw(st.integers(1, 4))), range(2001, 2001 + draw(st.integers(1, 3)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    counts = rng.integers(0, draw(st.sampled_from([2, 3000])), (2, 2, len(ages), len(years))).astype(float)
    counts[1] += 1.125
    counts[0, :, 1:][rng.random(counts[0, :, 1:].shape) < 0.2] = np.nan
    sides = [
        ("contents", ["Deaths", "Mean population; all"]),
        ("sex", ["men", "women"]),
        ("age", [f"{age} years" for age in ages]),
        ("year", list(years)),
    ]
    order = draw(st.permutations(range(4)))
    return counts, dict(sides[axis] for axis in order), counts.transpose(order)


def assert_comes_back(path, content, counts):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    data = read(path, sex="female", check=False)
    np.testing.assert_array_equal([data.deaths, data.exposure], counts[:, 1])


@settings(max_examples=40)
@given(cubes(), st.integers(0, 4), st.booleans(), st.sampled_from([" ", "\t", ",", "\r\n"]))
def test_a_random_pc_axis_table_comes_back_as_written(folder, cube, stub, keys, gap):
    text = pc_axis("Table 1", *cube[1:], stub=stub, keys=keys, gap=gap)
    assert_comes_back(folder / "t.px", text, cube[0])


@settings(max_examples=40)
@given(cubes(), st.sampled_from([1, 2]), st.booleans(), st.booleans())
def test_a_random_json_stat_table_comes_back_as_written(folder, cube, version, sparse, listed):
    text = json_stat("Table 1", *cube[1:], version=version, sparse=sparse, listed=listed)
    assert_comes_back(folder / "t.json", text, cube[0])


@settings(max_examples=30)
@given(cubes(), st.integers(0, 3))
def test_a_random_spreadsheet_comes_back_as_written(folder, cube, margin):
    counts, sides, _ = cube
    sheets = {"Cover": ods_rows([["Made today"]])}
    for name, numbers in zip(["Deaths", "Exposure"], counts[:, 1], strict=True):
        rows = [
            ["Age", *sides["year"]],
            *([age, *row] for age, row in zip(sides["age"], numbers, strict=True)),
        ]
        sheets[name] = ods_rows([[None]] * margin + [[None] * margin + row for row in rows])
    assert_comes_back(folder / "t.ods", ods(sheets), counts)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
@settings(max_examples=120)
@given(
    st.sampled_from([PX, KEYED, JSON, ROWS]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.text('019,.;-="[]{}() ', max_size=3)), max_size=3
    ),
)
def test_damage_gives_data_or_a_message(folder, whole, edits):
    text = whole
    for share, length, inserted in edits:
        text = text[: (start := int(share * len(text)))] + inserted + text[start + length :]
    (folder / "damaged").write_bytes(ods({"a": text}) if whole is ROWS else text.encode())
    with suppress(InputError):
        assert read(folder / "damaged", exposure=LIVED).has_counts


@pytest.mark.parametrize("content", [PX.encode(), JSON.encode(), ods({"a": ROWS})], ids=["px", "json", "ods"])
@pytest.mark.parametrize("lost", [4, 20, 150])
def test_a_file_that_is_cut_short_is_refused(save, content, lost):
    with pytest.raises(InputError, match="cut short"):
        read(save(content[:-lost]), exposure=LIVED)


def test_pc_axis_is_decoded_by_its_code_page_and_long_labels_are_joined(save):
    sides = {"region": ['Δελ"\n"φοί'], **SIDES}
    text = pc_axis("Deaths", sides, DEATHS["male"], more='CODEPAGE="iso-8859-7";\n')
    data = read(save(text.encode("iso-8859-7")), LIVED)
    assert_is_sample(data)
    assert data.name == "Δελφοί"


def test_pc_axis_in_a_language_that_is_not_known_is_read_by_its_english(save):
    english = (
        'TITLE[en]="Deaths";STUB[en]="age";HEADING[en]="time";VALUES[en]("age")="60","61","62","63";'
        'TIMEVAL[en]("time")=TLIST(A1, "2001"-"2003");'
    )
    text = pc_axis("Toqusut", {"ukiut": AGES, "piffissaq": YEARS}, DEATHS["male"], more=english)
    assert_is_sample(read(save(text), LIVED))


def test_pc_axis_gives_the_unit_and_the_day_of_a_count(save):
    more = 'UNITS="thousands";\nREFPERIOD="31 December each year";\n'
    data = read(save(PX), save(pc_axis("Population", SIDES, EXPOSURE["male"] / 1000, more=more), "b"))
    assert data.years.tolist() == YEARS[1:]
    np.testing.assert_allclose(data.exposure, (EXPOSURE["male"][:, 1:] + EXPOSURE["male"][:, :-1]) / 2)


def test_a_dash_in_pc_axis_is_nil(save):
    data = read(save(PX.replace("1299", '"-"')), LIVED)
    assert (data.deaths.sel(age=61, year=2002), noted(data, "--dash missing")) == (0, True)


def test_eurostats_json_stat_is_read_with_its_open_age(save):
    sides = {
        "Time frequency": ["Annual"],
        "Age class": ["Total", "60 years", "61 years", "62 years", "Open-ended age class", "Unknown"],
        "Geopolitical entity (reporting)": ["Malta"],
        "Time": YEARS,
    }
    text = json_stat("Deaths by age and sex", sides, [[9] * 3, *DEATHS["male"], [0] * 3], sparse=True)
    data = read(save(text), exposure=wide(EXPOSURE).rename(index={63: "63+"}))
    assert_is_sample(data)
    assert (data.name, data.age_widths[-1]) == ("Malta", np.inf)


def test_the_datasets_of_a_collection_are_its_sheets(save):
    items = [json.loads(JSON), json.loads(json_stat("Exposure", SIDES, EXPOSURE["male"])), {"href": "x.json"}]
    assert_is_sample(read(save(json.dumps({"class": "collection", "link": {"item": items}}))))


def test_a_fault_in_a_spreadsheet_is_named_by_its_row(save):
    rows = [[None]] * 3 + [["year", "age", "deaths", "exposure"], [2001, 60, "#REF!", 900]]
    with pytest.raises(InputError, match="Data, row 5: '#REF!'"):
        read(save(ods({"Data": ods_rows(rows)})))


HUGE = {name: range(1000, 1200) for name in ("age", "year", "region", "cause")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json_stat("Deaths", HUGE, [1], sparse=True), "limit of 2,000,000 rows"),
        (pc_axis("Deaths", HUGE, [1], stub=0), "limit of 2,000,000 rows"),
        (pc_axis("Deaths", {f"v{n}": [1] for n in range(31)}, [1]), "limit of 30 variables"),
        (json_stat("Deaths", {f"v{n}": [1] for n in range(31)}, [1]), "limit of 30 dimensions"),
        (ods({"a": f"<table:table-row>{ods_cell(1, 10**9)}</table:table-row>"}), "limit of 20,000 columns"),
        (
            ods({"a": ods_rows([[1]]).replace('rows-repeated="1"', 'rows-repeated="999999999"')}),
            "2,000,000 rows",
        ),
        (
            ods({"a": ods_rows([[1] * 999]).replace('rows-repeated="1"', 'rows-repeated="99999"')}),
            "20,000,000 cells",
        ),
        ('TITLE="a";STUB=' + "," * 300_001 + ";DATA=1;", "limit of 300,000 labels"),
        (JSON.replace("[4, 3]", "[3, 4]"), "sizes are not those"),
        (json_stat("Deaths", SIDES, [1] * 13, sparse=True), "outside its dimensions"),
        (KEYED.replace("DATA=", 'DATA=\n"60",1 2 3'), "repeated or not among the KEYS"),
        (KEYED.replace("DATA=", 'DATA=\n"59",1 2 3'), "repeated or not among the KEYS"),
        (KEYED[: KEYED.rindex(",")] + ";", "is empty"),
        (PX.replace("1299", "1299 5"), "13 values, but its labels call for 12"),
        (ods({"a": ROWS.replace("</table:table-row>", "</table:row>", 1)}), "damaged"),
        ('{"rows": [1, 2]}', "no JSON-stat dataset"),
        ('{"a":' + "[" * 100_000, "cannot be opened as JSON-stat"),
    ],
    ids=lambda value: str(value)[:25].encode("ascii", "ignore").decode(),
)
def test_a_small_file_cannot_ask_for_too_much_or_contradict_itself(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_a_keyed_pc_axis_file_that_stops_at_a_line_end_is_not_filled_with_zeros(save):
    text = pc_axis("Deaths", SIDES, DEATHS["male"], keys=True)
    with pytest.raises(InputError, match="cut short"):
        read(save(text[: text.rindex("\n", 0, -1) + 1]), LIVED)


@pytest.mark.parametrize("status", [{"0": "-", "1": ".."}, ["-", "..", *[None] * 10]])
def test_json_stat_s_status_tells_nil_from_missing(save, status):
    dataset = json.loads(JSON) | {"status": status}
    dataset["value"][:2] = None, None
    deaths = read(save(json.dumps(dataset)), LIVED, check=False).deaths
    np.testing.assert_array_equal(deaths[0], [0, np.nan, 998])


@pytest.mark.parametrize(("power", "label"), [(2, "persons"), (3, "thousands"), (6, ""), ("-1", "")])
def test_json_stat_s_multiplier_is_applied_once(save, power, label):
    numbers = EXPOSURE["male"] / 10 ** int(power)
    dataset = json.loads(json_stat("Exposure", SIDES | {"contents": ["all"]}, numbers))
    dataset["dimension"]["d2"]["category"]["unit"] = {"c0": {"label": label, "multiplier": power}}
    assert_is_sample(read(long("male").drop(columns="exposure"), save(json.dumps(dataset))))


def test_what_lies_under_a_merged_cell_is_not_read(save):
    hidden = ods_cell(1203).replace("table-cell", "covered-table-cell")
    deaths = read(save(ods({"Sheet": ROWS.replace(ods_cell(1203.0), hidden)}))).deaths
    np.testing.assert_array_equal(deaths[0], [np.nan, 1187, 998])

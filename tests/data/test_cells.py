"""Pointing at a table with a range works in every format."""

import io

import openpyxl
import pandas as pd
import pytest

from stackmort import InputError, read
from tests.data.sample import DEATHS, EXPOSURE, assert_is_sample, long, noted, wide
from tests.data.writers import ods, ods_rows


def page(*placed):
    """Rows in which each table starts at its (row, column), counted from 0."""
    rows = [[None] * 40 for _ in range(40)]
    for (top, left), table in placed:
        for offset, row in enumerate([list(table.columns), *table.astype(object).to_numpy().tolist()]):
            rows[top + offset][left : left + len(row)] = row
    return rows


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


WRITERS = {
    "csv": lambda rows: pd.DataFrame(rows, dtype=object).to_csv(header=False, index=False),
    "xlsx": xlsx,
    "ods": lambda rows: ods({"Sheet": ods_rows(rows)}),
}
WOMEN = long("female").drop(columns="sex")
CROWDED = page(((2, 1), WOMEN), ((6, 26), long()), ((19, 26), WOMEN))


@pytest.mark.parametrize("kind", WRITERS)
def test_a_range_picks_one_table_of_several(save, kind):
    path = save(WRITERS[kind](CROWDED))
    data = read(path, cells="AA7:AD19")
    assert_is_sample(data)
    assert noted(data, "Rows below them that are not empty: 13")
    assert_is_sample(read(path, cells="$b$3:$e$15"), "female")


@pytest.mark.parametrize("cells", ["B:E", "B3:E", "E15:B3", "B3:C15,D3:E15", "Sheet!B3:E15"])
def test_a_range_may_be_written_as_in_a_spreadsheet(save, cells):
    assert_is_sample(read(save(xlsx(CROWDED)), cells=cells), "female")


def test_a_range_of_a_dataframe_counts_its_own_headings_but_not_those_made_up():
    assert_is_sample(read(pd.DataFrame(CROWDED), cells="AA7:AD19"))
    assert_is_sample(read(pd.concat([long(), WOMEN], ignore_index=True), cells="A1:D13"))


def test_rows_of_text_are_counted_as_a_spreadsheet_shows_them_and_named_by_their_line(save):
    text = '"A title\nof two lines"\n' + pd.concat([long(), WOMEN]).to_csv(index=False)
    assert_is_sample(read(save(text), cells="A2:D14"))
    with pytest.raises(InputError, match="line 4: 'many'"):
        read(save(text.replace("1203", "many")), cells="A2:D14")


def test_each_source_may_have_its_own_range(save):
    deaths, exposure = (wide(numbers).reset_index(names="age") for numbers in (DEATHS, EXPOSURE))
    path = save(xlsx(page(((0, 0), deaths), ((0, 5), exposure))), "book.xlsx")
    assert_is_sample(read(deaths=f"{path}::Sheet!A1:D5", exposure=f"{path}::F1:I5"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [("B7", "such as B7:F110"), ("H1:K9", "Its cells are B3:AD32"), ("X!A:B", "no sheet")],
)
def test_a_range_that_is_wrong_is_refused(save, cells, message):
    with pytest.raises(InputError, match=message):
        read(save(xlsx(CROWDED)), cells=cells)

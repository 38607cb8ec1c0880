"""Containers and encodings: the content decides, and damage or excess gets a message."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
import xlwt

from stackmort import InputError, read
from stackmort.data.limits import MAX_FILE_BYTES
from stackmort.reading import opening as sources
from tests.data.sample import AGES, DEATHS, EXPOSURE, YEARS, assert_is_sample, lines, long, wide

CSV = long().to_csv(index=False).encode()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(sheets, **options):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, **options)
    return buffer.getvalue()


def old_workbook():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet1")
    for row, cells in enumerate([long().columns, *long().to_numpy().tolist()]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    book.save(buffer)
    return buffer.getvalue()


def r_file(tmp_path, **objects):
    rdata.write_rda(tmp_path / "objects.rda", objects, compression=None)
    return tmp_path / "objects.rda"


CONTAINERS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"a/t.csv": CSV, "__MACOSX/._t.csv": b"\0\5", "readme.txt": "Read me", "a.pdf": "%PDF"}),
    "zip of two": zipped({"deaths.csv": wide(DEATHS).to_csv(), "exposure.csv": wide(EXPOSURE).T.to_csv()}),
    "xlsx": workbook({"Sheet1": long()}, index=False, startrow=3, startcol=2),
    "xlsx with merged cells": workbook({"Sheet1": long().set_index(["year", "age"])}),
    "a sheet each": workbook(
        {"Cover": pd.DataFrame({"Made": ["today"]}), "Exposure": wide(EXPOSURE), "Deaths": wide(DEATHS)}
    ),
    "a sheet a sex": workbook({"Females": long("female").drop(columns="sex"), "Males": long()}),
    "xls": old_workbook(),
    "parquet": long().to_parquet(),
    "parquet with an index": long().set_index(["age", "year"]).to_parquet(),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_format_is_found_from_the_content(save, kind):
    assert_is_sample(read(save(CONTAINERS[kind], "download.dat"), sex="male"))


@pytest.mark.parametrize("kind", CONTAINERS)
def test_half_a_file_gets_a_message(save, kind):
    with pytest.raises(InputError, match=r"half.dat.*damaged"):
        read(save(CONTAINERS[kind][: len(CONTAINERS[kind]) // 2], "half.dat"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_western_encodings_are_recognised(save, encoding, newline):
    text = "Année,Âge,Décès,Exposition\n" + lines("{y},{a},{d},{e}")
    assert_is_sample(read(save(text.replace("\n", newline).encode(encoding))))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp932", "年,年齢,死亡数,人口"),
        ("cp1251", "год,возраст,умершие,население"),
        ("mac_roman", "Année,Âge,Décès,Exposition"),
        ("utf-16-be", "Année,Âge,Décès,Exposition"),
    ],
)
def test_a_rarer_encoding_is_asked_for(save, encoding, header):
    path = save((header + "\n" + lines("{y},{a},{d},{e}")).encode(encoding))
    with pytest.raises(InputError, match="--encoding"):
        read(path)
    assert_is_sample(read(path, encoding=encoding))


def test_an_encoding_can_be_named(save):
    path = save(long().assign(region="Αθήνα").to_csv().encode("cp1253"))
    assert read(path, encoding="cp1253").name == "Αθήνα"


def test_a_quoted_cell_may_hold_separators_and_line_breaks_and_lines_are_still_counted(save):
    text = long().assign(region='Isle of "Man",\nand Calf').to_csv(index=False)
    data = read(save(text))
    assert_is_sample(data)
    assert data.name == 'Isle of "Man", and Calf'
    with pytest.raises(InputError, match=r"line 12: .*'12x9'"):
        read(save(text.replace("1299", "12x9")))


def test_two_stray_quotation_marks_do_not_swallow_the_rows_between(save):
    rows = long().assign(note="a").to_csv(index=False).splitlines()
    rows[2], rows[6] = rows[2].replace(",a", ',"a'), rows[6] + '"'
    with pytest.raises(InputError, match="line 3: a cell does not end"):
        read(save("\n".join(rows)))


def test_a_stored_number_is_never_taken_for_thousands(save):
    frame = long().assign(deaths=1.234)
    assert read(save(workbook({"Sheet1": frame})), check=False).deaths.max() == 1.234


def test_an_age_group_that_excel_made_a_date_is_named_as_such(save):
    frame = long().astype({"age": object})
    frame.loc[1, "age"] = datetime.datetime(2024, 1, 4)
    with pytest.raises(InputError, match=r"row 3.*into a date"):
        read(save(workbook({"Sheet1": frame})))


def test_a_data_frame_saved_by_r_is_read(tmp_path):
    rdata.write_rds(tmp_path / "table.rds", long().astype(float))
    assert_is_sample(read(tmp_path / "table.rds"))
    assert_is_sample(read(r_file(tmp_path, table=long().astype(float), other=np.arange(3.0))))


def test_an_r_file_with_no_table_lists_its_objects(tmp_path):
    with pytest.raises(InputError, match="no mortality data in 'ages', 'years'"):
        read(r_file(tmp_path, ages=np.array(AGES, float), years=np.array(YEARS, float)))


def test_a_pickle_is_refused_and_never_run(save, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(InputError):
        read(save(f"cos\nmkdir\n(V{marker}\ntR.", "table.pkl"))
    assert not marker.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"\x89PNG\0\0\0" + bytes(range(1, 99)), "binary"),
    ],
)
def test_what_is_no_table_is_named(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_a_wrong_kind_of_source_is_named(tmp_path):
    for source, message in (
        (tmp_path / "none.csv", "does not exist"),
        (tmp_path, "folder"),
        (["a"], "not list"),
    ):
        with pytest.raises(InputError, match=message):
            read(source)


def test_wildcards_are_expanded_but_a_name_that_exists_is_taken_as_it_is(save, tmp_path):
    save(wide(DEATHS).to_csv(), "run[1]/deaths.csv")
    save(wide(EXPOSURE).to_csv(), "run[1]/exposure.csv")
    save(b"\0\5", "run[1]/~$deaths.csv")
    assert_is_sample(read(tmp_path / "run[1]" / "*.csv"))
    assert_is_sample(read(save(CSV, "t[1].csv")))
    save(workbook({"Old": long().assign(deaths=1), "New": long()}), "book-2024.xlsx")
    assert_is_sample(read(f"{tmp_path}/book-*.xlsx::New"))
    with pytest.raises(InputError, match="matches no file"):
        read(tmp_path / "*.tsv")


LIVES = pd.DataFrame(
    {
        "Born": "1 March 1950",
        "Joined": "1 March 2020",
        "Left": ["2 March 2020", "4 March 2020"],
        "Status": "died",
    }
)


@pytest.mark.parametrize(
    "content",
    [
        "Our members\n" + LIVES.to_csv(sep=";", index=False),
        workbook({"Cover": pd.DataFrame({"Made": ["today"]}), "Members": LIVES}),
        gzip.compress(LIVES.to_csv(index=False).encode()),
        LIVES.to_parquet(),
    ],
    ids=["text", "xlsx", "gzip", "parquet"],
)
def test_a_file_of_lives_is_recognised_in_any_format(save, content):
    data = read(save(content))
    assert (data.deaths.item(), data.exposure.item()) == pytest.approx((2, 4 / 366))


def test_counts_are_preferred_to_the_lives_beside_them(save):
    assert_is_sample(read(save(workbook({"Members": LIVES, "Summary": long()}))))


def test_a_strict_open_xml_workbook_is_read(save):
    with zipfile.ZipFile(io.BytesIO(workbook({"Sheet1": long()}))) as usual:
        parts = {name: usual.read(name).decode() for name in usual.namelist()}
    for old, new in (
        ("schemas.openxmlformats.org/spreadsheetml/2006/main", "purl.oclc.org/ooxml/spreadsheetml/main"),
        ("schemas.openxmlformats.org/officeDocument/2006/rel", "purl.oclc.org/ooxml/officeDocument/rel"),
        ("<workbook ", '<workbook conformance="strict" '),
    ):
        assert old in parts["xl/workbook.xml"]
        parts = {name: text.replace(old, new) for name, text in parts.items()}
    assert_is_sample(read(save(zipped(parts))))


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100,000,000 bytes"):
        read(tmp_path / "huge.csv")


def test_a_zip_is_refused_by_the_size_it_states(save):
    content = bytearray(zipped({"t.csv": CSV}))
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 3_000_000_000)
    with pytest.raises(InputError, match="once unpacked"):
        read(save(bytes(content)))


def test_a_stream_that_unpacks_beyond_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="once unpacked"):
        read(save(gzip.compress(CSV * 100)))


def test_archives_within_archives_end(save):
    content = CSV
    for _ in range(5):
        content = gzip.compress(content)
    with pytest.raises(InputError, match="within archives"):
        read(save(content))


def test_a_few_rows_cannot_ask_for_a_huge_grid():
    years = np.arange(1000, 9999)
    with pytest.raises(InputError, match="ages x years"):
        read(pd.DataFrame({"year": years, "age": years % 150, "deaths": 1, "exposure": 100}))

"""Reading the Society of Actuaries' database of tables: XTbML, and the same laid out as CSV or Excel."""

import os
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

import numpy as np
import pandas as pd

from stackmort.data.limits import require_within
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.opening import Source, file_content, only_match, open_sheets
from stackmort.reading.options import ReadOptions, option
from stackmort.reading.sheet import Sheet
from stackmort.reading.values.numbers import small_number
from stackmort.runtime.files import expand

MAX_XML_BYTES = 10_000_000
NOT_A_BASE = "Give a table of q, the probability of dying within a year, by age."
NOT_A_SCALE = "Give the share by which q falls each year, by age or by age and year."

SCALE_CODE = "22"
#: The kinds of mortality table whose names lack that word: life table, group life, and CSO/CET.
_MORTALITY_CODES = ("57", "83", "85")
_MORTALITY = re.compile(r"(?i)mortality|life table|group life|\bCSO\b")


def open_table(source: Source, options: ReadOptions) -> tuple[str, Element | None, list[Sheet]]:
    """A source's label, and either its XTbML or its sheets."""
    if isinstance(source, str | os.PathLike) and "::" not in os.fspath(source):
        content = file_content(path := expand(only_match(source)))
        if re.match(rb"[\s\xef\xbb\xbf\xff\xfe]*<", content[:200].replace(b"\0", b"")):
            if options.cells or options.columns or options.where:
                raise InputError(
                    f"{path.name} is XML, which has no cells or columns. Use --table-name alone."
                )
            return path.name, _parse(path.name, content), []
    sheets = open_sheets(source, options)
    is_export = len(sheets) == 1 and {"Table Name:", "Row\\Column"} <= set(sheets[0].cells[:, :1].ravel())
    return (sheets[0].label, _from_export(sheets[0]), []) if is_export else ("", None, sheets)


def base_table_in(label: str, root: Element, name: str | None) -> tuple[pd.Series, str, list[str]]:
    """The file's one table by age alone, or that with `name`; its title; and the texts that describe it."""
    title, kind = _text(root, "ContentClassification/TableName") or label, _content_type(root)
    if _is_scale(root):
        raise InputError(
            f"{label} is an improvement scale, {quote(title)}, and not a base table. {NOT_A_BASE}"
        )
    if {"scale", "factors"} & set(words(title)[:1] + words(title)[-1:]):
        raise InputError(f"{label} holds factors to apply to a table, {quote(title)}. {NOT_A_BASE}")
    if kind[1] and kind[0] not in _MORTALITY_CODES and not _MORTALITY.search(kind[1]):
        raise InputError(f"{label} is a table of {quote(kind[1])}, and not of all deaths. {NOT_A_BASE}")
    tables = root.findall("Table")
    by_age = [
        table for table in tables if _axes(table) == ["age"] and table.find("Values/Axis/Y") is not None
    ]
    if not by_age:
        axes = " and ".join(_axes(tables[0])) if tables else ""
        held = f"its values are by {quote(axes)}" if axes not in ("", "age") else "it has no values"
        raise InputError(f"{label} has no table by age alone, nor ultimate rates: {held}. {NOT_A_BASE}")
    if any(_text(table, "MetaData/AxisDef/Increment") not in ("", "0", "1") for table in by_age):
        raise InputError(f"{label} is abridged to age groups. Give a table with every single age.")
    table = _choose(label, by_age, name)
    remarks = [title, _description(table), _text(root, "ContentClassification/TableDescription"), kind[1]]
    return _values(label, table), _description(table) if name and len(by_age) > 1 else title, remarks


def scale_in(label: str, root: Element, name: str | None) -> tuple[pd.Series, str]:
    """The file's one improvement scale, or that with `name`, by age or by age and year; and its title."""
    title, kind = _text(root, "ContentClassification/TableName") or label, _content_type(root)[1]
    if kind and not _is_scale(root):
        raise InputError(f"{label} is a table of {quote(kind)}, not an improvement scale. {NOT_A_SCALE}")
    tables = [
        table
        for table in root.findall("Table")
        if _axes(table) in (["age"], ["age", "year"], ["year", "age"])
    ]
    if not tables:
        raise InputError(f"{label} has no values by age, or by age and year. {NOT_A_SCALE}")
    values = _values(label, table := _choose(label, tables, name))
    return values.swaplevel() if _axes(table)[0] == "year" else values, title


def _content_type(root: Element) -> tuple[str, str]:
    """The code and the name of the kind of table."""
    kind = root.find("ContentClassification/ContentType")
    return ("", "") if kind is None else (kind.get("tc", ""), _text(kind, "."))


def _is_scale(root: Element) -> bool:
    code, name = _content_type(root)
    return code == SCALE_CODE or bool({"scale", "improvement"} & set(words(name)))


def _values(label: str, table: Element) -> pd.Series:
    """A table's values, by one axis or by two."""
    if small_number(scaling := _text(table, "MetaData/ScalingFactor") or "0") != 0:
        raise InputError(f"{label} has the ScalingFactor {quote(scaling)}, and only tables with 0 are read.")
    keys, values = [], []
    for outer in table.iterfind("Values/Axis"):
        for cell in outer.iter("Y"):
            key = [
                element.get("t", "").strip()
                for element in ((outer, cell) if outer.get("t") and outer.find("Y") is None else (cell,))
            ]
            value = small_number(text := _text(cell, "."))
            if not all(re.fullmatch("[0-9]{1,4}", part) for part in key) or np.isinf(value):
                raise InputError(f"{label} gives {quote(text)} at {listing(key)}. All must be numbers.")
            keys.append(tuple(map(int, key)))
            values.append(value)
    if len(set(map(len, keys))) != 1:
        raise InputError(f"{label} has no values, or mixes axes. Save or download it again.")
    return pd.Series(values, pd.MultiIndex.from_tuples(keys) if len(keys[0]) > 1 else np.ravel(keys))


def _from_export(sheet: Sheet) -> Element:
    """The XTbML of an export, which has a row for each tag, and then the values under ``Row\\Column``."""
    root = Element("XTbML")
    about, values, across = SubElement(root, "ContentClassification"), None, None
    for first, *rest in sheet.cells.tolist():
        tag = re.sub(r".*->|[\s:]", "", first)
        if tag == "Table#":
            about, across = SubElement(table := SubElement(root, "Table"), "MetaData"), None
            values = SubElement(table, "Values")
        elif first == "Row\\Column" and values is not None:
            across = list(filter(None, rest))
        elif across is not None and values is not None:
            is_grid = len(_axes(root[-1])) > 1
            axis = SubElement(SubElement(values, "Axis", t=first) if is_grid else values, "Axis")
            for key, text in zip(across if is_grid else [first], rest, strict=False):
                SubElement(axis, "Y", t=key).text = text
        elif "->" in first:
            axes = about.findall("AxisDef") or [SubElement(about, "AxisDef") for text in rest if text]
            for axis, text in zip(axes, rest, strict=False):
                SubElement(axis, tag).text = text
        else:
            SubElement(about, tag).text = " ".join(rest)
    return root


def _parse(label: str, content: bytes) -> Element:
    """Entities and outside files can only be declared in a DOCTYPE, so only a bare one is accepted."""

    def refuse(_name: str, *declarations: object) -> None:
        if any(declarations):
            raise InputError(f"{label} has a DOCTYPE with declarations. Give the table as it was published.")

    require_within(MAX_XML_BYTES, len(content), label, "bytes")
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler, parser.CharacterDataHandler = builder.end, builder.data
    try:
        parser.Parse(content.lstrip(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{label} is not well-formed XML ({error}). Save or download it again.") from None
    if (root := builder.close()).tag != "XTbML":
        raise InputError(f"{label} is XML, but it starts with {quote(root.tag)}. Give XTbML, CSV or Excel.")
    return root


def _choose(label: str, tables: list[Element], name: str | None) -> Element:
    if name is not None:
        chosen = [
            table
            for number, table in enumerate(tables, start=1)
            if name == str(number)
            or (not name.isdigit() and set(words(name)) <= set(words(_description(table))))
        ]
    else:
        # A select table with one year of selection is also by age alone.
        chosen = [
            table for table in tables if "minimum select age" not in _description(table).lower()
        ] or tables
        chosen = [table for table in tables if "ultimate age" in _description(table).lower()] or chosen
    if len(chosen) != 1:
        names = listing(f"{number}: ...{_description(table)[-50:]}" for number, table in enumerate(tables, 1))
        raise InputError(
            f"{label} holds these tables: {names}. Choose one by its number or by words from its name, as "
            f"with {option('table_name', str(len(tables)))}."
        )
    return chosen[0]


def _axes(table: Element) -> list[str]:
    """The axes along which values vary. Ultimate rates may have one of duration, with a single value."""
    axes = table.findall("MetaData/AxisDef")
    varying = [axis for axis in axes if _text(axis, "MinScaleValue") != _text(axis, "MaxScaleValue")]
    names = [(_text(axis, "AxisName") or axis.get("id", "")).lower() for axis in varying or axes]
    return ["age" if name == "attained age" else name for name in names]


def _description(table: Element) -> str:
    return _text(table, "MetaData/TableDescription")


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())
